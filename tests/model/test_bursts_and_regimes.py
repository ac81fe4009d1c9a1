"""Simulations with history, gains and regimes against closed forms, and the errors of those parts."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import expm

import pyro_ppadf as ppadf
from pyro_ppadf.model.history import Excitation
from pyro_ppadf.model.simulation import simulate
from tests.cases import double, normal, random_parameters, random_process

STILL, OU = ppadf.LinearDynamics(0.0, 0.0), ppadf.ornstein_uhlenbeck(1.0, 1.0)
SWITCH = np.array([[0.0, 2.0, 0.5], [1.0, 0.0, 0.0], [3.0, 1.0, 0.0]])
GENERATOR, FIRST = SWITCH - np.diag(SWITCH.sum(1)), np.array([0.2, 0.0, 0.8])


def steady(rates, history=None):
    """Neurons that ignore the state."""
    return ppadf.Neurons(rates, center=[[0.0]] * len(rates), tuning_precision=0.0, history=history)


def counts(spikes, units):
    return (spikes[..., :1].isfinite() & (spikes[..., 1:2] == torch.arange(units))).sum(-2).double()


def assert_mean(values, expected):
    assert ((values.mean(0) - double(expected)).abs() <= 4 * values.std(0) / math.sqrt(len(values))).all()


def dwelling(start, stop):
    """The mean time spent in each regime."""
    block = np.block([[GENERATOR, np.eye(3)], [np.zeros((3, 6))]])
    return FIRST @ (expm(block * stop) - expm(block * start))[:3, 3:]


def bursting_count(rate, weight, delay, length):
    """The mean count of a neuron that starts without history."""
    return rate / (1 - weight) * (length + weight * delay / (1 - weight) * math.expm1(-(1 - weight) * length / delay))


@pytest.mark.parametrize("window", [2**19, 20_000])
@pytest.mark.parametrize("bounded", [True, False])
def test_regimes_states_and_counts_have_their_closed_forms(window, bounded, monkeypatch):
    monkeypatch.setattr("pyro_ppadf.model.simulation._WINDOW", window * (1 if bounded else 4))
    monkeypatch.setattr("pyro_ppadf.model.simulation._GRID", 16)
    noise, offset, gain = np.array([0.1, 2.0, 1.0]), np.array([1.0, -2.0, 0.0]), np.array([1.0, 0.2, 3.0])
    each, timed = np.array([[1.0, 2.0], [0.0, 1.0], [0.5, 1.0]]), np.array([[2.0, 0.5], [0.3, 1.5]])
    regimes = [ppadf.LinearDynamics(0.0, scale, offset=push) for scale, push in zip(noise, offset, strict=True)]
    dynamics = ppadf.SwitchingDynamics(regimes, SWITCH, initial_probs=FIRST, gain=gain, neuron_gain=each)
    population = steady([2.0, 1.0]) if bounded else ppadf.CustomPopulation(steady([2.0, 1.0]).rate)
    process = ppadf.PointProcessHMM(normal(0.0, 1e-12), dynamics, population, 1.0, neuron_gain=([0.0, 0.4], timed))
    states, path, spikes = process.simulate_with_regimes([0.0, 0.3, 1.0], (3000,))
    assert_mean(torch.eye(3)[path].double(), np.stack([FIRST @ expm(GENERATOR * t) for t in (0.0, 0.3, 1.0)]))
    assert_mean(states[:, -1, 0], dwelling(0, 1) @ offset)
    exposure = np.stack([dwelling(0, 0.4), dwelling(0.4, 1)]) @ (gain[:, None] * each)
    assert_mean(counts(spikes, 2), (exposure * timed).sum(0) * [2.0, 1.0])


def test_each_regime_has_its_own_noise_and_restarts():
    regimes = [ppadf.LinearDynamics(0.0, scale) for scale in (0.1, 2.0, 1.0)]
    dynamics = ppadf.SwitchingDynamics(regimes, SWITCH, initial_probs=FIRST)
    states, _ = ppadf.PointProcessHMM(normal(0.0, 1e-12), dynamics, steady([1.0]), 1.0).simulate([1.0], (4000,))
    assert_mean(states[:, 0, 0] ** 2, dwelling(0, 1) @ [0.01, 4.0, 1.0])
    dynamics = ppadf.SwitchingDynamics([STILL] * 3, SWITCH, initial_probs=FIRST, restart_rate=[0.0, 3.0, 0.5])
    states, _ = ppadf.PointProcessHMM(normal(), dynamics, steady([1.0]), 1.0).simulate([0.0, 1.0], (4000,))
    assert_mean((states[:, 0] == states[:, 1]).double(), (FIRST @ expm(GENERATOR - np.diag([0.0, 3.0, 0.5]))).sum())


def test_bursts_have_their_mean_count_and_end_in_a_gap():
    population = steady([5.0, 8.0], ppadf.SpikeHistory([[0.7, 0.0], [0.0, 0.5]], [0.01, 0.03]))
    process = ppadf.PointProcessHMM(
        normal(), STILL, population, 1.0, observed=[[0.0, 0.1], [0.8, 1.0]], gain=([0], [2])
    )
    expected = [
        sum(bursting_count(*own, length) for length in (0.1, 0.2)) for own in ((10, 0.7, 0.01), (16, 0.5, 0.03))
    ]
    spikes = process.sample((4000,))
    assert_mean(counts(spikes, 2), expected)
    assert process.log_prob(spikes[:3]).isfinite().all()


def test_pending_spikes_fall_to_the_sources_of_their_group():
    model = ppadf.PointProcessHMM(normal(), STILL, steady([0.0] * 3), 50.0).model
    parts = double([[0.5], [0.0]]), double([0.1]), torch.tensor([0, 1, 0]), double([0.25, 1.0, 0.75])
    model = replace(model, excitation=Excitation(*parts, double([[4.0], [1.0]])))
    assert_mean(counts(simulate(model, double([]), torch.Size([3000]))[1], 3), [2.0, 1.0, 6.0])


def test_rescaled_intervals_of_bursts_are_exponential():
    weights, delays = np.array([0.4, 0.3]), np.array([0.005, 0.1])
    process = ppadf.PointProcessHMM(normal(), STILL, steady([3.0], ppadf.SpikeHistory(weights, delays)), 150.0)
    times = process.simulate([])[1][:, 0].numpy()
    ages = np.maximum(times[:, None] - times, 0)[..., None]
    rescaled = 3.0 * times + (-np.expm1(-ages / delays) @ weights).sum(1)
    assert stats.kstest(np.diff(rescaled), "expon").pvalue > 0.01
    assert stats.kstest(np.diff(times) / np.diff(times).mean(), "expon").pvalue < 1e-6


def test_the_default_rows_hold_long_bursts_and_a_runaway_is_named():
    process = ppadf.PointProcessHMM(normal(), STILL, steady([2.0], ppadf.SpikeHistory(0.9, 0.001)), 1.0)
    assert counts(process.sample((500,)), 1).max() > 200
    with pytest.raises(ValueError, match="bursts ran away"):
        ppadf.PointProcessHMM(normal(), STILL, steady([2.0], ppadf.SpikeHistory(1.5, 0.001)), 10.0).sample()


def test_a_batch_of_every_feature_simulates_spikes_that_it_accepts():
    features = dict.fromkeys(("bursts", "covariates", "regimes", "walls", "restarts", "split"), True)
    process = random_process(random_parameters(0, 1, 1), duration=[0.6, 0.2], slope=0.0, **features)
    states, regimes, spikes = process.simulate_with_regimes([0.1, 0.2, 0.7], (4,))
    assert states.shape == (4, 2, 3, 1) and regimes.shape == (4, 2, 3)
    assert process.log_prob(spikes).isfinite().all()
    assert process.sample((0,)).shape[:2] == (0, 2)


def test_a_closed_loop_carries_bursts_and_the_regime_past_its_decisions():
    steered = ppadf.LinearDynamics(0.0, 0.0, control_matrix=1.0)
    dynamics = ppadf.SwitchingDynamics([STILL, steered], [[0.0, 20.0], [0.0, 0.0]], initial_probs=[1.0, 0.0])
    population = steady([200.0, 200.0], ppadf.SpikeHistory(0.75, 0.05))
    process = ppadf.PointProcessHMM(normal(), dynamics, population, 1.0, neuron_gain=([0, 0.51], [[1, 0], [1, 1]]))
    run = ppadf.simulate_closed_loop(process, lambda time, belief: (1.0 if time else None, None), 0.02)
    assert (run.regimes.diff() >= 0).all() and run.regimes[[0, -1]].tolist() == [0, 1]
    assert float(run.states[-1] - run.states[-2]) == pytest.approx(0.02)
    assert float(counts(run.spikes, 1)) == pytest.approx(bursting_count(200, 0.75, 0.05, 1.0), rel=0.35)
    assert 0.51 < run.spikes[run.spikes[:, 1] == 1, 0].min() < 0.56


def _process(dynamics=OU, **options):
    return ppadf.PointProcessHMM(normal(), dynamics, steady([1.0, 1.0]), 1.0, **options)


def _search(width):
    return ppadf.PointProcessHMM(
        normal(), OU, ppadf.Neurons(5.0, width, 0.0, history=ppadf.SpikeHistory(0.1, 0.1)), 1.0
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ppadf.SpikeHistory([[0.1, 0.2]], [0.1]), "a column for each time constant"),
        (lambda: ppadf.SpikeHistory(-0.1, 0.1), "weights must be finite and not negative"),
        (lambda: ppadf.SpikeHistory(0.1, 0.0), "time_constants must be positive"),
        (lambda: steady([1.0, 1.0], ppadf.SpikeHistory([[0.1]] * 3, 0.1)), "a row for each neuron"),
        (lambda: steady([1.0], 0.1), "must be a SpikeHistory"),
        (lambda: _process(neuron_gain=([0.0], [[1.0] * 3])), "a column for each neuron"),
        (lambda: _process(neuron_gain=([0.0], [[1.0, -1.0]])), "not negative"),
        (lambda: ppadf.MarkedPoisson(steady([1.0]), double([[0], [0]]), [0, 1], neuron_gain=([0], [[1, 1]])), "column"),
        (lambda: ppadf.SwitchingDynamics(OU, 1.0), "list of LinearDynamics"),
        (lambda: ppadf.SwitchingDynamics([OU, ppadf.position_velocity(1.0, 1.0)], 1.0), "one size"),
        (lambda: ppadf.SwitchingDynamics([OU, OU], SWITCH), "switch_rate must be a number or"),
        (lambda: ppadf.SwitchingDynamics([OU, OU], 1.0, initial_probs=[0.5, 0.6]), "sum to 1"),
        (lambda: _process(ppadf.SwitchingDynamics([OU, OU], 1.0, neuron_gain=np.ones((2, 3)))), "each neuron"),
        (lambda: _process(ppadf.SwitchingDynamics([OU, OU], 1e12)).sample(), "would switch over"),
        (lambda: ppadf.DiffusionPath(normal(), ppadf.SwitchingDynamics([OU, OU], 1.0), [0.0]), "use PointProcessHMM"),
        (lambda: ppadf.Confinement(1.0, 1.0), "needs a center"),
        (lambda: ppadf.Confinement(1.0, 1.0, 0.0, rate=0.0), "rate of checks"),
        (lambda: _process(confinement=ppadf.Confinement(1.0, 1.0, [[0.0, 0.0]])), "has 2 dimensions"),
        (lambda: ppadf.encoding.evaluate(_process(confinement=ppadf.Confinement(1.0, 1.0, 0.0)), [1.0]), "confinement"),
        (lambda: ppadf.encoding.optimize(_search, {"width": 1.0}, [1.0]), "no gradient under spike history"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
