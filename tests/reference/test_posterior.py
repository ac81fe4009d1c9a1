"""``compare_posterior`` on draws that are the exact quantiles of the filter's posterior."""

import json
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.reference.reweighting import reweight
from tests.cases import double, normal

UNIFORM = ppadf.UniformPopulation(8.0, 0.25)
SILENCE = torch.zeros(0, 2, dtype=torch.float64)


def exact_process(log_noise):
    return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, log_noise.exp()), UNIFORM, 0.5)


def wrong_process(log_peak):
    """Silence splits the true posterior in two, which one Gaussian cannot follow."""
    neuron = ppadf.Neurons(log_peak.exp()[..., None] * 30, 0.25, 0.0)
    return ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), neuron, 1.0)


def model(build, spikes, step=None, cells=None):
    assert step == cells
    pyro.sample("spikes", build(pyro.sample("theta", dist.Normal(double(0.0), 0.3))), obs=spikes)


def quantiles(build, spikes, count, trials=1):
    theta = torch.linspace(-2.5, 2.5, 401).double()
    mass = (trials * build(theta).log_prob(spikes) - (theta / 0.3) ** 2 / 2).softmax(0)
    return {"theta": double(np.interp((np.arange(count) + 0.5) / count, mass.cumsum(0) - mass / 2, theta))}


def test_no_shift_where_the_filter_is_exact():
    spikes = exact_process(double(0.0)).simulate([])[1]
    draws = quantiles(exact_process, spikes, 100)
    found = ppadf.compare_posterior(
        model, draws, exact_process, spikes, step=3, cells=3, compare_options={"max_draws": 25}
    )
    assert found.grade == "good" and "exact" in found.method and len(found.log_weights) == 25
    assert abs(found.shift["theta"]) < 0.01 and found.ess > 24.9 and found.pareto_k < 0.5
    assert "theta" in str(found) and json.dumps(found.summary())


def test_particles_find_no_shift_either_and_say_when_they_are_too_few():
    spikes = exact_process(double(0.0)).simulate([])[1]
    draws = quantiles(exact_process, spikes, 25)
    many, few = (
        ppadf.compare_posterior(model, draws, exact_process, spikes, compare_options={"num_particles": n, "step": 0.1})
        for n in (1000, 2)
    )
    assert many.grade == "good" and 0 < many.reference_noise < 0.2
    assert few.grade == "unsure" and "too noisy" in few.verdict and few.reference_noise > 0.5


@pytest.mark.long
def test_a_planted_failure_is_flagged_with_its_true_shift():
    trials = SILENCE.expand(4, 0, 2)

    def plated(keep):
        process = wrong_process(pyro.sample("theta", dist.Normal(double(0.0), 0.3)))
        with pyro.plate("trials", 4):
            pyro.sample("spikes", process.mask(keep), obs=trials)

    theta, x = torch.linspace(-2.5, 2.5, 401).double(), torch.linspace(-8, 8, 2001).double()
    exact = ((-30 * theta.exp()[:, None] * (-2 * x**2).exp()).exp() @ (-(x**2) / 2).softmax(0)).log()
    draws = quantiles(wrong_process, SILENCE, 200, trials=3)
    found = ppadf.compare_posterior(plated, draws, torch.tensor([True, True, False, True]))
    truth = (draws["theta"].mean() - (3 * exact - (theta / 0.3) ** 2 / 2).softmax(0) @ theta) / draws["theta"].std()
    assert found.grade == "poor" and abs(found.shift["theta"] - truth) < 2 * found.shift_error["theta"]
    gaps = double(np.interp(draws["theta"], theta, exact)) - wrong_process(draws["theta"]).log_prob(SILENCE)
    torch.testing.assert_close(found.log_weights, 3 * gaps, atol=0.01, rtol=0)
    scaled = pyro.poutine.scale(pyro.poutine.mask(plated, mask=torch.tensor([True, True, False, True])), scale=0.5)
    found = ppadf.compare_posterior(
        scaled, draws, torch.tensor([True, False, True, True]), compare_options={"max_draws": 25}
    )
    torch.testing.assert_close(found.log_weights, gaps[::8], atol=0.01, rtol=0)


def test_shifts_and_their_errors_are_those_of_a_tilted_gaussian():
    values = torch.randn(400, 300).double()
    found = [reweight({"x": x, "fixed": torch.ones(300)}, 0.5 * x, 0.0, "", ()) for x in values]
    shift, error, ratio, ratio_error = (
        torch.stack([getattr(one, name)["x"] for one in found])
        for name in ("shift", "shift_error", "sd_ratio", "sd_ratio_error")
    )
    assert float(shift.mean()) == pytest.approx(-0.5, abs=0.02) and float(ratio.mean()) == pytest.approx(1, abs=0.02)
    assert float(ratio_error.mean() / ratio.std()) == pytest.approx(1, abs=0.25)
    assert float(error.mean() / shift.std()) == pytest.approx(1, abs=0.25)
    assert found[0].grade == "fair" and found[0].shift["fixed"] == 0
    assert found[0].ess == pytest.approx(300 * math.exp(-0.25), rel=0.1)
    far = reweight({"x": values[0]}, 500 * values[0], 0.0, "", ())
    assert far.grade == "poor" and far.pareto_k > 0.7
    assert "too noisy" in reweight({"x": values[0]}, 2 * values[1], 2.0, "", ()).verdict


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [(10, {}, "too few"), (30, {"particles": 5}, "does not take"), (30, {"reference": "smc"}, "must be one of")],
)
def test_bad_arguments_are_named(count, options, message):
    with pytest.raises(ValueError, match=message):
        ppadf.compare_posterior(model, {"theta": torch.zeros(count)}, wrong_process, SILENCE, compare_options=options)


def test_a_model_without_spikes_is_refused():
    with pytest.raises(ValueError, match="observes no PointProcessHMM"):
        ppadf.compare_posterior(lambda: pyro.sample("theta", dist.Normal(0.0, 1.0)), {"theta": torch.zeros(30)})
