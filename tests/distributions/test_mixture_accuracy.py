"""The mixture filter and smoother against an exact filter and smoother on a grid."""

import math
from functools import cache

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_ppadf as ppadf
from tests.cases import double, normal

TURN = 2 * math.pi


def exact(start, transition, rates, spikes, steps, dt, jump=None):
    """Filtered and smoothed masses ``[steps + 1, points]``, and the log likelihood. Spikes lie on multiples of dt."""
    evidence = np.tile(np.exp(-dt * rates.sum(1) / 2), (steps + 1, 1))
    half = evidence[0].copy()
    for time, source in spikes.tolist():
        evidence[round(time / dt)] *= rates[:, int(source)]
    transition = transition / transition.sum(1, keepdims=True)
    if jump is not None:
        stay = math.exp(-jump[0] * dt)
        transition = stay * transition + (1 - stay) * jump[1] / jump[1].sum()
    filtered, log_likelihood = [start / start.sum()], 0.0
    for k in range(1, steps + 1):
        mass = (filtered[-1] * half) @ transition * evidence[k]
        log_likelihood += math.log(mass.sum())
        filtered.append(mass / mass.sum())
    message, smoothed = np.ones_like(start), [filtered[-1]]
    for k in range(steps, 0, -1):
        message = half * (transition @ (evidence[k] * message))
        message /= filtered[k - 1] @ message
        smoothed.append(filtered[k - 1] * message)
    return np.array(filtered), np.array(smoothed[::-1]), log_likelihood


def bell(offset, variance):
    return np.exp(-(offset**2) / (2 * variance))


def moments(mass, grid):
    mean = mass @ grid
    return mean, np.sqrt(mass @ grid**2 - mean**2)


def fire(rates, path, dt, generator):
    step, source = (generator.random((len(path), rates.shape[1])) < rates[path] * dt).nonzero()
    return double(np.stack([(step + 1) * dt, source], -1))


def walk(start, transition, steps, generator):
    cumulative = (transition / transition.sum(1, keepdims=True)).cumsum(1)
    path = [start]
    for u in generator.random(steps):
        path.append(min(int(cumulative[path[-1]].searchsorted(u)), len(cumulative) - 1))
    return np.array(path)


def silence_ratios(num_components, spread):
    """The sd over the exact one during 2 s of silence, with a wide prior and a narrow central population."""
    grid, dt = np.linspace(-16, 16, 801), 0.005
    rates = 50 / math.sqrt(1 + spread) * bell(grid, 1 + spread)[:, None]
    transition = bell(grid - math.exp(-0.05 * dt) * grid[:, None], dt)
    none = torch.zeros(0, 3, dtype=torch.float64)
    filtered, _, log_likelihood = exact(bell(grid, 10), transition, rates, none, 400, dt)
    population = ppadf.GaussianPopulation(50.0, 1.0, 0.0, spread)
    process = ppadf.PointProcessHMM(
        normal(0, 10), ppadf.ornstein_uhlenbeck(0.05, 1.0), population, 2.0, num_components=num_components
    )
    found = process.filter_path(none, np.arange(0, 401, 10) * dt)
    return found.stddev[:, 0].numpy() / moments(filtered[::10], grid)[1], float(found.log_likelihood) - log_likelihood


@pytest.mark.parametrize("spread", [0.01, 0.25])
@pytest.mark.parametrize("num_components", [2, 4, 6])
def test_silence_splits_a_wide_belief(num_components, spread):
    assert np.abs(silence_ratios(num_components, spread)[0] - 1).max() < 0.15


def test_one_gaussian_fails_in_that_silence():
    assert silence_ratios(1, 0.01)[0].max() > 2


@cache
def corridor(restart_rate, seed=0):
    """Cells with three fields each and a background, so that one spike says little about which field it was."""
    generator, grid, dt, steps = np.random.default_rng(seed), np.linspace(-7, 7, 281), 0.005, 8000
    centers, owner = generator.uniform(-4, 4, 30), np.arange(30) % 10
    rates = 0.2 + 10 * bell(grid[:, None] - centers, 0.08) @ np.eye(10)[owner]
    transition = bell(grid - math.exp(-0.1 * dt) * grid[:, None], 0.64 * dt)
    homes = bell(grid + 2, 0.5) + bell(grid - 2, 0.5)
    moving = transition / transition.sum(1, keepdims=True) + restart_rate * dt * homes / homes.sum()
    path = walk(140, moving, steps, generator)
    spikes = fire(rates, path[1:], dt, generator)
    *masses, log_likelihood = exact(bell(grid, 3.2), transition, rates, spikes, steps, dt, (restart_rate, homes))

    def process(**options):
        return ppadf.PointProcessHMM(
            normal(0, 3.2),
            ppadf.ornstein_uhlenbeck(0.1, 0.8),
            ppadf.Neurons(10.0, 0.08, centers[:, None], owner=owner, background=0.2),
            steps * dt,
            restart_rate=restart_rate,
            restart_dist=dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), normal([-2.0, 2.0], 0.5)),
            **options,
        )

    truths = [moments(mass[::10], grid) for mass in masses]
    return process, spikes, np.arange(0, steps + 1, 10) * dt, grid[path[::10]], truths, log_likelihood


def corridor_errors(restart_rate, seed=0, **options):
    """For filter and smoother: mean error in exact sd, median sd ratio, and RMSE. Then the likelihood's error."""
    process, spikes, times, path, truths, log_likelihood = corridor(restart_rate, seed)
    rows = []
    for method, (mean, sd) in zip(("filter_path", "smooth_path"), truths, strict=True):
        found = getattr(process(**options), method)(spikes, times)
        own = found.mean[:, 0].numpy()
        ratio = np.median(found.stddev[:, 0].numpy() / sd)
        rows.append((np.abs((own - mean) / sd).mean(), ratio, np.sqrt(np.mean((own - path) ** 2))))
    return *rows, float(found.log_likelihood) - log_likelihood


@pytest.mark.parametrize("restart_rate", [0.0, 0.2])
def test_ambiguous_spikes_match_the_grid(restart_rate):
    filtered, smoothed, excess = corridor_errors(restart_rate, num_components=8)
    single = corridor_errors(restart_rate)
    assert filtered[0] < min(0.1, single[0][0] / 3)
    assert smoothed[0] < min(0.3, single[1][0] / 2)
    assert filtered[1] == pytest.approx(1, abs=0.1)
    assert smoothed[1] == pytest.approx(1, abs=0.2)
    assert smoothed[2] < 0.8 * filtered[2]
    assert abs(excess) < 3


def circle_errors(num_components):
    """For filter and smoother: the mean error in exact sd, and the median sd ratio. Then the likelihood's error."""
    generator, grid, dt, steps = np.random.default_rng(1), np.arange(200) * TURN / 200, 0.005, 3000

    def around(angle):
        return (angle + math.pi) % TURN - math.pi

    centers = np.arange(12) * TURN / 12
    rates = 0.3 + 15 * bell(around(grid[:, None] - centers), 0.15)
    transition = bell(around(grid - grid[:, None] - 1.5 * dt), 0.5 * dt)
    spikes = fire(rates, walk(0, transition, steps, generator)[1:], dt, generator)
    *masses, log_likelihood = exact(bell(around(grid), 0.2), transition, rates, spikes, steps, dt)
    process = ppadf.PointProcessHMM(
        normal(0, 0.2),
        ppadf.LinearDynamics(0.0, math.sqrt(0.5), offset=1.5),
        ppadf.Neurons(15.0, 0.15, centers[:, None], background=0.3),
        steps * dt,
        period=[TURN],
        num_components=num_components,
    )
    rows = []
    for method, mass in zip((process.filter_path, process.smooth_path), masses, strict=True):
        found = method(spikes, np.arange(0, steps + 1, 10) * dt)
        for means in (found.mean, found.components.means):
            assert ((means >= 0) & (means < TURN)).all()
        offset = around(grid - found.mean.numpy())
        sd = np.sqrt((mass[::10] * offset**2).sum(1))
        rows.append((np.abs((mass[::10] * offset).sum(1) / sd).mean(), np.median(found.stddev[:, 0].numpy() / sd)))
    return *rows, float(found.log_likelihood) - log_likelihood


@pytest.mark.parametrize("num_components", [1, 4])
def test_a_circle_matches_the_grid(num_components):
    *rows, excess = circle_errors(num_components)
    for error, ratio in rows:
        assert error < 0.1
        assert ratio == pytest.approx(1, abs=0.1)
    assert abs(excess) < 2
