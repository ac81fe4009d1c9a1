"""Shapes, ragged data and bad input."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_ppadf as ppadf
from tests.cases import ENGINES, double, normal

OU = ppadf.ornstein_uhlenbeck(1.0, 1.0)
NEURONS = ppadf.Neurons(10.0, 0.5, [[-1.0], [1.0]], background=0.5)
TRIALS = [double([[0.1, 0], [0.4, 1], [0.4, 0], [0.5, 1]]), torch.zeros(0, 2).double(), double([[0.0, 1], [0.7, 1]])]
both = pytest.mark.parametrize("engine", ENGINES)


def process(duration=1.0, dynamics=OU, population=NEURONS, **options):
    return ppadf.PointProcessHMM(normal(), dynamics, population, duration, **options)


@both
def test_a_ragged_batch_equals_its_trials_alone(engine):
    durations, spikes = [0.5, 0.3, 1.0], ppadf.pack_spikes(TRIALS, max_events=6)
    spikes[spikes[..., 0].isinf(), 1] = math.nan
    batch = process(durations, engine=engine)
    alone = [process(duration, engine=engine) for duration in durations]
    torch.testing.assert_close(
        batch.log_prob(spikes), torch.stack([p.log_prob(s) for p, s in zip(alone, TRIALS, strict=True)])
    )
    means = torch.stack([p.filter(s).mean for p, s in zip(alone, TRIALS, strict=True)])
    torch.testing.assert_close(batch.filter(spikes).mean, means)


@both
def test_padding_leaves_gradients_finite(engine):
    width = double(0.5).requires_grad_()
    spikes = double([[[0.1, 0, 0.2], [math.inf] * 3], [[math.inf, math.nan, math.nan]] * 2])
    process(population=ppadf.GaussianPopulation(9.0, width, 0.0, width), engine=engine).log_prob(
        spikes
    ).sum().backward()
    assert width.grad.isfinite()


@both
def test_parameters_and_data_broadcast_both_ways(engine):
    noise, spikes = double([[0.5], [2.0]]), ppadf.pack_spikes(TRIALS)
    found = process(dynamics=ppadf.ornstein_uhlenbeck(1.0, noise), engine=engine).filter_path(spikes, [0.2, 0.9])
    assert found.covariance.shape == (2, 3, 2, 1, 1)
    alone = process(dynamics=ppadf.ornstein_uhlenbeck(1.0, 2.0), engine=engine).filter_path(TRIALS[2], [0.2, 0.9])
    torch.testing.assert_close((found.mean[1, 2], found.log_likelihood[1, 2]), (alone.mean, alone.log_likelihood))


@both
def test_an_empty_batch_gives_empty_results(engine):
    assert process(engine=engine).log_prob(torch.zeros(0, 3, 2).double()).shape == (0,)


def test_expand_keeps_every_method():
    wide = process(max_events=90).expand([4, 3])
    assert wide.sample((2,)).shape == (2, 4, 3, 90, 2) == wide.shape((2,))
    assert wide.log_prob(TRIALS[0]).shape == wide.filter(TRIALS[0]).batch_shape == (4, 3)
    assert not torch.equal(*wide.sample()[:2])
    with pytest.raises(ValueError, match="batch_shape"):
        wide.expand([3])


@both
def test_the_filter_at_a_time_has_seen_its_tied_spikes(engine):
    static = process(
        dynamics=ppadf.LinearDynamics(0.0, 0.0), population=ppadf.UniformPopulation(1.0, 1.0), engine=engine
    )
    found = static.filter_path(double([[0.5, 0, 1.0], [0.5, 0, 2.0], [1.0, 0, 5.0]]), [0.499, 0.5, 0.5, 1.0])
    torch.testing.assert_close(found.mean[:, 0], double([0, 1, 1, 2]))
    torch.testing.assert_close(found.covariance[:, 0, 0], double([1, 1 / 3, 1 / 3, 1 / 4]))


@both
def test_in_a_gap_and_past_the_end_only_the_dynamics_act(engine):
    gapped = process(60.0, observed=[[0.0, 0.5], [math.inf, math.inf]], engine=engine)
    found = gapped.filter_path(TRIALS[0], [0.5, 1.5, 100.0])
    torch.testing.assert_close(found.log_likelihood, process(0.5).log_prob(TRIALS[0]))
    torch.testing.assert_close(found.mean[1], found.mean[0] / math.e)
    assert float(found.covariance[2]) == pytest.approx(0.5)
    torch.testing.assert_close(process(0.5).filter_path(TRIALS[0], [1.5]).mean[0], found.mean[1])


@both
def test_a_constant_gain_is_a_higher_rate_and_a_constant_control_an_offset(engine):
    steered = ppadf.LinearDynamics(-1.0, 1.0, control_matrix=2.0)
    driven = process(dynamics=steered, control=([0.0], [[0.7]]), gain=([0.0], [3.0]), max_step=0.02, engine=engine)
    louder = ppadf.MixturePopulation([NEURONS], [3.0])
    plain = process(dynamics=ppadf.LinearDynamics(-1.0, 1.0, offset=1.4), population=louder, max_step=0.02)
    torch.testing.assert_close(driven.log_prob(TRIALS[0]), plain.log_prob(TRIALS[0]))


@both
def test_an_impossible_spike_has_probability_zero(engine):
    assert process(population=ppadf.Neurons(0.0, 1.0, 0.0), engine=engine).log_prob(double([[0.1, 0]])) == -math.inf
    interval = ppadf.IntervalPopulation(1.0, 1.0, 0.0, 1.0)
    assert process(population=interval, engine=engine).log_prob(double([[0.1, 0, 2.0]])) == -math.inf


@both
def test_prefix_condition_obeys_the_chain_rule(engine):
    inputs = {"gain": ([0.0, 0.2, 0.45], [1.0, 2.0, 0.5]), "observed": [[0.0, 0.6], [0.8, 1.0]], "engine": engine}
    head, tail = TRIALS[0][:1], TRIALS[0][1:] - double([0.2, 0])
    rest = process(**inputs).prefix_condition(head, 0.2)
    assert float(rest.duration) == 0.8
    total = process(0.2, **inputs).log_prob(head) + rest.log_prob(tail)
    torch.testing.assert_close(total, process(**inputs).log_prob(TRIALS[0]))


@both
@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    ("spikes", "cause"),
    [
        ([[0.2, 0], [0.1, 0]], "sorted"),
        ([[math.inf, 0], [0.1, 0]], "sorted"),
        ([[-0.1, 0]], "negative"),
        ([[math.nan, 0]], "NaN"),
        ([[1.1, 0]], "duration"),
        ([[0.1, 2]], "source"),
        ([[0.1, -1]], "source"),
        ([[0.1, 0.5]], "source"),
        ([[0.1, math.nan]], "source"),
        ([[0.1, 0, 0.3]], "shape"),
        ([0.1, 0], "shape"),
        ([[0.6, 0]], "observed"),
    ],
)
def test_bad_spikes_raise_with_validation_on_or_off(spikes, cause, validate, engine):
    with pyro.validation_enabled(validate), pytest.raises(ValueError, match=f"spikes.*{cause}"):
        process(observed=[[0.0, 0.5], [0.7, 2.0]], engine=engine).log_prob(double(spikes))


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: process(-1.0), "duration"),
        (lambda: process(double(1.0).requires_grad_()), "duration"),
        (lambda: process(max_step=0.0), "max_step"),
        (lambda: process(engine="cuda"), "engine"),
        (lambda: process(observed=[[1.0, 0.0]]), "observed"),
        (lambda: process(observed=[0.0, 1.0]), "observed"),
        (lambda: process(observation_matrix=torch.ones(1, 2)), "observation_matrix"),
        (lambda: process(population=ppadf.UniformPopulation(1.0, torch.eye(2))), "observation_matrix"),
        (lambda: process(dynamics=ppadf.position_velocity(1.0, 1.0)), "initial_dist"),
        (lambda: process(control=([0.0], [[1.0]])), "control_matrix"),
        (lambda: process(gain=([0.5], [1.0])), "gain"),
        (lambda: process(gain=([0.0], [-1.0])), "gain"),
        (lambda: ppadf.PointProcessHMM(dist.Normal(0.0, 1.0), OU, NEURONS, 1.0), "initial_dist"),
        (lambda: process().filter_path(TRIALS[0], [0.5, 0.1]), "times"),
        (lambda: process().filter_path(TRIALS[0], [-0.5]), "times"),
        (lambda: process([1.0, 1.0]).log_prob(ppadf.pack_spikes(TRIALS)), "spikes"),
        (lambda: process(3600.0).log_prob(torch.tensor([[3000.0, 0]])), "float64"),
        (lambda: process(population=ppadf.UniformPopulation(1, 1)).log_prob(double([[0, 0, math.nan]])), "centre"),
        (lambda: process(population=ppadf.CustomPopulation(torch.exp), engine="numba").log_prob(TRIALS[1]), "engine"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()


@pytest.mark.parametrize(("decay", "engine"), [(math.nan, "torch"), (math.nan, "numba"), (-1e4, "numba")])
def test_wild_parameters_give_a_loud_nan_and_no_exception(decay, engine):
    with pyro.validation_enabled(False):
        wild = process(dynamics=ppadf.ornstein_uhlenbeck(decay, 1.0), engine=engine)
        with pytest.warns(RuntimeWarning, match="NaN"):
            assert wild.log_prob(TRIALS[0]).isnan()
        with pytest.raises(ValueError, match="dynamics"):
            wild.filter(TRIALS[0])
