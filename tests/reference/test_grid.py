import math

import pyro.distributions as dist
import pytest
import torch
from scipy.integrate import quad

import pyro_ppadf as ppadf
from tests.cases import double, normal, reference_case
from tests.reference.exact import SCALAR, exact_errors

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SILENCE = double([]).reshape(0, 2)


def static(population, **options):
    return ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), population, 1.0, **options)


@pytest.mark.parametrize("name", SCALAR)
def test_matches_the_stored_answers(name):
    mean, sd, evidence = exact_errors(name, ppadf.exact_filter(*reference_case(name)))
    assert mean.abs().max() < 0.005 and sd.abs().max() < 0.005 and evidence.abs() < 0.01


def test_two_dimensions_match_the_closed_form_of_a_uniform_population():
    process = ppadf.PointProcessHMM(
        dist.MultivariateNormal(double([0.5, -0.2]), double([[0.5, 0.1], [0.1, 0.4]])),
        ppadf.LinearDynamics([[-0.3, 1.0], [-0.5, -0.4]], [[0.3], [0.6]], control_matrix=[[0.0], [1.0]]),
        ppadf.UniformPopulation(4.0, 0.5),
        1.0,
        observation_matrix=[[1.0, 0.0]],
        observed=[[0.0, 0.4], [0.6, 1.0]],
        control=([0.0, 0.5], [[1.0], [-1.0]]),
        gain=([0.0, 0.7], [1.0, 2.0]),
    )
    spikes, times = double([[0.1, 0, 0.9], [0.3, 0, 0.2], [0.3, 0, 0.4], [0.8, 0, 1.0]]), [0.0, 0.3, 0.3, 0.5, 1.2]
    found, truth = ppadf.exact_filter(process, spikes, times), process.filter_path(spikes, times)
    for name in ("mean", "covariance", "log_likelihood"):
        torch.testing.assert_close(getattr(found, name), getattr(truth, name), atol=3e-3, rtol=0)


@pytest.mark.parametrize("peak", [10.0, 1e6])
def test_silence_splits_a_static_posterior_as_quadrature_says(peak):
    def unnormalised(x):
        return math.exp(-(x**2) / 2 - peak * math.exp(-(x**2) / 0.2)) / math.sqrt(2 * math.pi)

    evidence = 2 * quad(unnormalised, 0, 8)[0]
    found = ppadf.exact_filter(static(ppadf.Neurons(peak, 0.1, 0.0)), SILENCE, [1.0], cells=800, keep_density=True)
    assert found.log_likelihood == pytest.approx(math.log(evidence), abs=1e-4)
    expected = double([unnormalised(x) / evidence for x in found.axes[0].tolist()])
    torch.testing.assert_close(found.density[0], expected, atol=1e-4, rtol=0)


def test_nonlinear_dynamics_settle_to_their_stationary_density():
    dynamics = ppadf.NonlinearDynamics(lambda x: x - x**3, 1.0)
    process = ppadf.PointProcessHMM(normal(0.0, 0.3), dynamics, ppadf.Neurons(0.0, 1.0, 0.0), 5.0)
    found = ppadf.exact_filter(process, SILENCE, [5.0], bounds=[-3.5, 3.5], cells=100, keep_density=True)
    x = found.axes[0]
    torch.testing.assert_close(found.density[0] * 0.07, (x**2 - x**4 / 2).softmax(0), atol=1e-4, rtol=0)


def test_a_batch_is_its_trials():
    def process(peak, duration):
        dynamics = ppadf.ornstein_uhlenbeck(1.0, 1.0)
        return ppadf.PointProcessHMM(normal(), dynamics, ppadf.GaussianPopulation(peak, 0.3, 0.0, 2.0), duration)

    peaks, durations, grid = double([5.0, 20.0]), double([1.0, 0.5]), {"bounds": [-6, 6], "cells": 100}
    _, spikes = process(peaks, durations).simulate([0.5], (2,))
    whole = ppadf.exact_filter(process(peaks, durations), spikes, [0.2, 0.5], **grid)
    part = ppadf.exact_filter(process(peaks[1], durations[1]), spikes[0, 1], [0.2, 0.5], **grid)
    torch.testing.assert_close((whole.mean[0, 1], whole.log_likelihood[0, 1]), (part.mean, part.log_likelihood))


@pytest.mark.parametrize(("grid", "words"), [({"bounds": [-2, 2]}, "edge"), ({"cells": 9}, "too coarse")])
def test_warns_of_a_poor_grid(grid, words):
    with pytest.warns(RuntimeWarning) as caught:
        ppadf.exact_filter(static(ppadf.Neurons(1.0, 1.0, 0.0)), SILENCE, [1.0], **grid)
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.parametrize("grid", [{"bounds": [1, -1]}, {"bounds": [1, 2, 3]}, {"cells": 3}, {"cells": 10**7}])
def test_a_bad_grid_is_named(grid):
    with pytest.raises(ValueError, match=next(iter(grid))):
        ppadf.exact_filter(static(ppadf.Neurons(1.0, 1.0, 0.0)), SILENCE, [1.0], **grid)


def test_what_a_grid_cannot_do_is_refused():
    with pytest.raises(ValueError, match="one or two dimensions"):
        ppadf.exact_filter(*reference_case("hidden_velocity_neurons"))
    with pytest.raises(ValueError, match="impossible"):
        ppadf.exact_filter(static(ppadf.Neurons(0.0, 1.0, 0.0)), double([[0.5, 0]]), [1.0])
    stiff = ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, 1.0), ppadf.Neurons(1e12, 1.0, 0.0), 1.0)
    with pytest.raises(ValueError, match="too stiff"):
        ppadf.exact_filter(stiff, SILENCE, [1.0], bounds=[-9, 9], cells=100)
