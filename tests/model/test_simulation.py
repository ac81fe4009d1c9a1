import math

import pyro
import pytest
import torch
from scipy import stats

import pyro_ppadf as ppadf
from tests.cases import double, normal, random_parameters, random_process

OU = ppadf.ornstein_uhlenbeck(1.0, math.sqrt(2))
NEURONS = ppadf.Neurons([20.0, 5.0], 0.5, [[0.0], [1.0]], background=1.0)
MEAN_RATES = [1 + 20 / math.sqrt(3), 1 + 5 / math.sqrt(3) * math.exp(-1 / 3)]
VARIANTS = {
    "exact": (OU, NEURONS),
    "custom": (OU, ppadf.CustomPopulation(NEURONS.rate)),
    "nonlinear": (ppadf.NonlinearDynamics(torch.neg, math.sqrt(2)), NEURONS),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_states_and_counts_have_their_closed_forms(name):
    states, spikes = ppadf.PointProcessHMM(normal(), *VARIANTS[name], 1.0).simulate([0.0, 0.3, 1.0], (3000,))
    lags = double([0.0, 0.3, 1.0])
    torch.testing.assert_close(states[..., 0].T.cov(), torch.exp(-(lags - lags[:, None]).abs()), atol=0.08, rtol=0)
    for unit, rate in enumerate(MEAN_RATES):
        counts = (spikes[..., 0].isfinite() & (spikes[..., 1] == unit)).sum(-1).double()
        assert abs(counts.mean() - rate) < 4 * counts.std() / math.sqrt(3000)


def test_spikes_fall_in_continuous_time_and_follow_the_returned_states():
    process = ppadf.PointProcessHMM(normal(), OU, ppadf.UniformPopulation(400.0, 0.01), 10.0)
    times = torch.linspace(0, 10, 100_001, dtype=torch.float64)
    states, spikes = process.simulate(times)
    rate = 400 * math.sqrt(2 * math.pi * 0.01)
    assert stats.kstest(spikes[:, 0].diff() * rate, "expon").pvalue > 0.01
    assert stats.kstest((spikes[:, 2] - states[(spikes[:, 0] * 1e4).round().long(), 0]) / 0.1, "norm").pvalue > 0.01


def test_windows_join_into_one_path(monkeypatch):
    monkeypatch.setattr("pyro_ppadf.model.simulation._WINDOW", 5000)
    states, _ = ppadf.PointProcessHMM(normal(), OU, NEURONS, 1.0).simulate([0.0, 1.0], (3000,))
    assert float(states[..., 0].T.cov()[0, 1]) == pytest.approx(math.exp(-1), abs=0.06)


def test_the_seed_decides_the_sample():
    process, samples = ppadf.PointProcessHMM(normal(), OU, NEURONS, 1.0), []
    for seed in (1, 1, 2):
        pyro.set_rng_seed(seed)
        samples.append(process.sample())
    assert torch.equal(samples[0], samples[1])
    assert not torch.equal(samples[0], samples[2])


def test_durations_gaps_gain_and_control_are_obeyed():
    process = ppadf.PointProcessHMM(
        normal(0.0, 1e-12),
        ppadf.LinearDynamics(0.0, 0.0, control_matrix=2.0),
        ppadf.Neurons(0.0, 1.0, 0.0, background=1000.0),
        [3.0, 4.0],
        observed=[[0.0, 1.0], [2.0, 9.0]],
        control=([0.0, 1.0], [[1.0], [-0.5]]),
        gain=([0.0, 2.0], [1.0, 3.0]),
    )
    states, spikes = process.simulate([1.0, 3.0])
    torch.testing.assert_close(states[..., 0], double([[2.0, 0.0]] * 2), atol=1e-5, rtol=0)
    counts = torch.stack([torch.histc(trial[:, 0].clamp(max=9), 4, 0, 4) for trial in spikes])
    torch.testing.assert_close(counts, double([[1e3, 0, 3e3, 0], [1e3, 0, 3e3, 3e3]]), rtol=0.1, atol=0)


def test_the_score_of_simulated_spikes_has_mean_zero():
    """This holds only if the simulator and the likelihood describe the same model, marks included."""
    parameters = random_parameters(1, 1, 1)
    _, spikes = random_process(parameters, slope=0.0).simulate([], (4000,))
    for name in ("log_peak", "log_weights", "center", "spread", "log_gain", "log_background"):
        shift = 1e-4 * torch.ones_like(parameters[name])
        up, down = (
            random_process(parameters | {name: parameters[name] + sign * shift}, slope=0.0).log_prob(spikes)
            for sign in (1, -1)
        )
        assert abs(stats.ttest_1samp(up - down, 0).statistic) < 4, name


def test_overflow_and_runaway_sizes_are_refused():
    with pytest.raises(ValueError, match=r"max_events.*Predictive"):
        ppadf.PointProcessHMM(normal(), OU, NEURONS, 10.0, max_events=3).sample()
    with pytest.raises(ValueError, match="shorten the duration"):
        ppadf.PointProcessHMM(normal(), OU, NEURONS, 1e12).simulate([])
    with pytest.raises(ValueError, match="unstable"):
        ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(1e3, 1.0), NEURONS, 10.0).sample()
