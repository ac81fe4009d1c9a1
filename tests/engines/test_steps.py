"""The step rule: it must not jump a field, nor trade the likelihood for speed."""

import math
from itertools import product

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy.integrate import quad

import pyro_ppadf as ppadf
from tests.cases import ENGINES, REFERENCE, double, mixture_errors, normal

SILENCE = torch.zeros(0, 2, dtype=torch.float64)
CELL, RUN = ppadf.Neurons(40.0, 0.04, 0.3), ppadf.LinearDynamics(0.0, 0.05, offset=3.0)
BOUNDS = [{}, {"max_step": 5.0}, {"spikes_per_step": 32}]
SLOW_BOUNDS = BOUNDS[1:]  # for the torch engine: a bound longer than the trial leaves it the default steps
bounds = pytest.mark.parametrize("options", BOUNDS, ids=str)
MODELS = {
    "fields": (RUN, CELL),
    "custom": (RUN, ppadf.CustomPopulation(CELL.rate)),
    "nonlinear": (ppadf.NonlinearDynamics(lambda x: 3 + 0 * x, 0.05, step=5.0), CELL),
}


@pytest.mark.parametrize(
    ("model", "options"), [*product(["fields"], BOUNDS), *product(["custom", "nonlinear"], SLOW_BOUNDS)], ids=str
)
def test_a_step_does_not_jump_a_field(model, options):
    truth = ppadf.PointProcessHMM(normal(-3, 0.05**2), RUN, CELL, 2.0, max_step=1e-3).log_prob(SILENCE)
    found = ppadf.PointProcessHMM(normal(-3, 0.05**2), *MODELS[model], 2.0, **options).log_prob(SILENCE)
    assert float(truth) == pytest.approx(-40 * math.sqrt(2 * math.pi * 0.04) / 3, abs=0.02)
    assert float(found) == pytest.approx(float(truth), abs=0.02)


@pytest.mark.parametrize(
    ("engine", "options"), [*product(["numba"], BOUNDS), *product(["torch"], SLOW_BOUNDS)], ids=str
)
def test_nor_does_one_that_starts_from_rest(engine, options):
    start = dist.MultivariateNormal(double([-3.0, 0.0]), 1e-12 * torch.eye(2).double())
    pushed = ppadf.LinearDynamics([[0.0, 1.0], [0.0, 0.0]], 0.0, offset=[0.0, 3.0])
    process = ppadf.PointProcessHMM(start, pushed, CELL, 2.0, observation_matrix=[[1.0, 0.0]], engine=engine, **options)
    truth = quad(lambda t: 40 * math.exp(-((1.5 * t * t - 3.3) ** 2) / 0.08), 0, 2, points=[1.48])[0]
    assert float(process.log_prob(SILENCE)) == pytest.approx(-truth, abs=0.02)


@bounds
def test_nor_does_a_narrow_field_hide_among_flat_ones(options):
    precision = double([25.0] + [0.0] * 100)[:, None, None]
    cells = ppadf.Neurons(double([40.0] + [1e4] * 100), center=0.3, tuning_precision=precision)
    found = ppadf.PointProcessHMM(normal(-3, 0.05**2), RUN, cells, 2.0, **options).log_prob(SILENCE)
    assert float(found) + 2e6 == pytest.approx(-6.6725, abs=0.02)


@bounds
def test_nor_does_a_belief_that_is_wide_in_another_direction(options):
    start = dist.MultivariateNormal(double([-3.0, 0.0]), double([0.05**2, 400.0]).diag())
    cell, run = ppadf.Neurons(40.0, 0.04, [[0.3, 0.0]]), ppadf.LinearDynamics(0.0, torch.zeros(2, 1), offset=[3.0, 0.0])
    found, truth = (
        ppadf.PointProcessHMM(start, run, cell, 2.0, **x).log_prob(SILENCE) for x in (options, {"max_step": 1e-3})
    )
    assert truth < -0.05
    assert float(found) == pytest.approx(float(truth), rel=0.02)


def log_linear(slope, decay, bias=0.0):
    slopes = bias + slope * torch.randn(600, 2, generator=torch.Generator().manual_seed(0)).double()
    cells = ppadf.Neurons(2.0, center=torch.zeros(600, 2), tuning_precision=0.0, slope=slopes)
    return ppadf.ornstein_uhlenbeck(decay, math.sqrt(2 * decay), dim=2), cells


def place_cells(noise):
    centers = 3 * torch.rand(600, 2, generator=torch.Generator().manual_seed(0)).double() - 1.5
    return ppadf.ornstein_uhlenbeck(2.0, noise, dim=2), ppadf.Neurons(20.0, 0.12, centers, background=0.1)


def fire(start, dynamics, cells, duration, step=5e-4):
    """One trial's spikes, with the state held over short steps. For so many cells, that is far quicker to draw."""
    path = ppadf.DiffusionPath(start, dynamics, torch.arange(0, duration, step).double()).sample()
    counts = torch.poisson(cells.rate(path) * step).long()
    steps, units = counts.nonzero().repeat_interleave(counts[counts > 0], 0).double().T
    spikes = torch.stack([(steps + torch.rand_like(steps)) * step, units], -1)
    return spikes[spikes[:, 0].argsort()]


@pytest.mark.parametrize(
    "parts",
    [
        log_linear(0.5, 20.0),
        log_linear(0.5, 0.5),
        log_linear(0.1, 20.0),
        log_linear(0.02, 100.0, 0.1),
        place_cells(0.3),
        place_cells(2.0),
    ],
)
def test_the_default_span_costs_under_a_tenth_of_a_nat_in_a_thousand_spikes(parts):
    start = dist.Normal(torch.zeros(2).double(), 1.0).to_event(1)
    default, exact = (ppadf.PointProcessHMM(start, *parts, 2.0, spikes_per_step=span) for span in (None, 1))
    spikes = ppadf.pack_spikes([fire(start, *parts, 2.0) for _ in range(3)])
    error = (default.log_prob(spikes) - exact.log_prob(spikes)).abs()
    assert (error < 1e-4 * spikes[..., 0].isfinite().sum(-1).clamp(min=1000)).all()


def test_both_engines_choose_the_same_spans():
    start, (dynamics, cells) = dist.Normal(torch.zeros(2).double(), 0.3).to_event(1), log_linear(0.2, 1.0)
    processes = [ppadf.PointProcessHMM(start, dynamics, cells, 0.1, engine=engine) for engine in ENGINES]
    spikes = processes[0].simulate([])[1]
    found, truth = (process.log_prob(spikes) for process in processes)
    assert (
        abs(found - truth)
        < 1e-9
        < abs(truth - ppadf.PointProcessHMM(start, dynamics, cells, 0.1, spikes_per_step=1).log_prob(spikes))
    )


@pytest.mark.parametrize("num_components", [2, 3, 6])
@pytest.mark.parametrize("name", [name for name in REFERENCE if name != "uniform"])
def test_mixtures_are_as_accurate_and_of_second_order_too(name, num_components):
    """A mixture solves other equations than the paper's, so it is held against its own limit."""
    default, coarse, fine = mixture_errors(name, num_components, (None, 5e-4, 1.25e-4))
    assert (default < [0.01, 0.01, 0.02]).all()
    assert (np.log(coarse / fine) / math.log(4) > 1.8).all()


@pytest.mark.parametrize("noise", [3.0, 5.0])
def test_the_gradient_is_sound_where_the_dynamics_set_the_length_of_a_step_that_spans_spikes(noise):
    def process(noise, **options):
        cells = ppadf.Neurons(30.0, 0.15, torch.linspace(-3, 3, 12)[:, None], background=0.5)
        return ppadf.PointProcessHMM(
            normal(0, 1), ppadf.ornstein_uhlenbeck(noise**2 / 2, noise), cells, 60.0, **options
        )

    def slope(**options):
        leaf = double(noise).requires_grad_()
        return float(torch.autograd.grad(process(leaf, **options).log_prob(spikes), leaf)[0])

    spikes = process(double(2.0)).sample()
    assert slope(spikes_per_step=32) == pytest.approx(slope(spikes_per_step=1), rel=0.2)
