"""Switches and restarts against closed forms, where the time of a jump within its step matters."""

import math

import pytest
import torch

import pyro_ppadf as ppadf
from tests.cases import ENGINES, double, mixed, normal

STILL = ppadf.LinearDynamics(0.0, 0.0)


def modulated_poisson(spikes, duration, rates, switch_rate):
    """The exact log likelihood of a cell whose rate flips between two values."""
    generator = double([[-1, 1], [1, -1]]) * switch_rate - rates.diag()
    belief, total = double([0.5, 0.5]), 0.0
    for gap in spikes[:, 0].diff(prepend=double([0.0])):
        belief = belief @ torch.matrix_exp(generator * gap) * rates
        belief, total = belief / belief.sum(), total + belief.sum().log()
    return total + (belief @ torch.matrix_exp(generator * (duration - spikes[-1, 0]))).sum().log()


def flipping(kind, rate):
    if kind == "regimes":
        dynamics = ppadf.SwitchingDynamics([STILL, STILL], rate, gain=[0.01, 1.0])
        return ppadf.PointProcessHMM(normal(), dynamics, ppadf.Neurons(200.0, center=0.0, tuning_precision=0.0), 20.0)
    homes, cell = mixed([0.5, 0.5], [[-20.0], [0.0]], 1e-4), ppadf.Neurons(198.0, 4.0, 0.0, background=2.0)
    return ppadf.PointProcessHMM(homes, STILL, cell, 20.0, restart_rate=2 * rate, num_components=2)


@pytest.mark.parametrize("kind", ["regimes", "restarts"])
def test_jumps_between_silence_and_bustle_have_the_exact_likelihood(kind):
    torch.manual_seed(0)
    spikes, rate = flipping("regimes", 0.5).simulate([])[1], double(0.5).requires_grad_()
    found, truth = flipping(kind, rate).log_prob(spikes), modulated_poisson(spikes, 20.0, double([2, 200]), rate)
    assert found.item() == pytest.approx(truth.item(), abs=0.3)
    assert torch.autograd.grad(found, rate)[0].item() == pytest.approx(torch.autograd.grad(truth, rate)[0], abs=1.5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_rare_switch_widens_a_forecast(engine):
    dynamics = ppadf.SwitchingDynamics([STILL, ppadf.LinearDynamics(0.0, 1.0)], 0.01, initial_probs=[1.0, 0.0])
    process = ppadf.PointProcessHMM(normal(0.0, 1e-6), dynamics, ppadf.Neurons(9.0, 0.25, 0.0), 0.0, engine=engine)
    found = process.filter_path(torch.zeros(0, 2), [4.0])
    moving = 2 - (1 - math.exp(-0.08)) / 0.04  # the expected time in the second regime
    assert found.covariance.item() == pytest.approx(moving, rel=0.2)
    assert found.regime_probs[0, 1].item() == pytest.approx(0.04, rel=0.2)


def test_stretches_wait_for_the_regime_to_be_forgotten():
    cells = ppadf.Neurons(20.0, center=0.0, tuning_precision=0.0)
    process = ppadf.PointProcessHMM(normal(), ppadf.SwitchingDynamics([STILL] * 2, 0.01, gain=[1.0, 1.2]), cells, 30.0)
    torch.manual_seed(0)
    spikes, times = process.simulate([])[1], torch.arange(31.0)
    with pytest.warns(RuntimeWarning, match="does not forget"):
        found = ppadf.filter_in_stretches(process, spikes, times)
    torch.testing.assert_close(found.regime_probs, process.filter_path(spikes, times).regime_probs)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_smoother_carries_spikes_back_to_the_far_side_of_a_circle(engine):
    cell, options = ppadf.Neurons(20.0, 0.01, 3.1), {"period": [2 * math.pi], "num_components": 2, "engine": engine}
    process = ppadf.PointProcessHMM(
        normal(0.0, 0.01), ppadf.LinearDynamics(0.0, 1.0), cell, 4.01, observed=[[4.0, 4.01]], **options
    )
    found = process.smooth_path(double([[4.005, 0]]), [3.9, 4.0, 4.01])
    assert found.mean[:, 0].tolist() == pytest.approx([3.02, 3.1, 3.1], abs=0.05) and found.stddev.max() < 0.4


def test_a_gain_of_zero_refuses_a_gradient():
    with pytest.raises(ValueError, match="gain has no gradient at zero"):
        ppadf.SwitchingDynamics([STILL, STILL], 1.0, gain=double([0.0, 1.0]).requires_grad_())
