"""The mixture filter's two engines, its gradient, its closed forms and its errors."""

import math
from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_ppadf as ppadf
from tests.cases import ENGINES, double, mixed, normal, random_parameters, random_process

TIMES = [0.0, 0.1, 0.35, 0.5, 0.7]
SILENCE = torch.zeros(0, 2, dtype=torch.float64)


def random_case(n, m, seed=0):
    parameters = random_parameters(seed, n, m)
    pyro.set_rng_seed(seed)
    return parameters, random_process(parameters).simulate([0.0])[1]


def cells(unit=1.0, second=1.0, duration=0.6, **options):
    """Two cells with narrow fields far apart, on a line or a circle."""
    population = ppadf.Neurons(
        20.0 / second, 0.05 * unit**2, double([[0.2], [2.0], [4.1], [3.1], [5.9]]) * unit,
        owner=[0, 0, 0, 1, 1], background=0.5 / second,
    )  # fmt: skip
    dynamics = ppadf.ornstein_uhlenbeck(0.0, 0.5 * unit / math.sqrt(second))
    options.setdefault("initial_dist", normal(3.0 * unit, 2.0 * unit**2))
    return ppadf.PointProcessHMM(dynamics=dynamics, population=population, duration=duration * second, **options)


CELL_SPIKES = double([[0.02, 0], [0.05, 0], [0.05, 0], [0.42, 1], [0.5, 0]])


def assert_same(a, b, tolerance=1e-9):
    for name in ("mean", "covariance", "log_likelihood"):
        torch.testing.assert_close(getattr(a, name), getattr(b, name), atol=tolerance, rtol=tolerance)


SPLITTING = {"num_components": 3}
SPANNING = {"num_components": 5, "restart_rate": 0.3, "spikes_per_step": 3, "max_step": 0.05}
DEAF = {"restart_rate": 0.1, "ignore_silence": True}


@pytest.mark.parametrize(
    ("n", "m", "options", "method"),
    [
        (1, 1, SPLITTING, "filter_path"),
        (1, 1, SPANNING, "smooth_path"),
        (2, 2, SPLITTING, "smooth_path"),
        (2, 2, DEAF, "filter_path"),
        (3, 2, SPANNING, "filter_path"),
        (3, 2, DEAF, "smooth_path"),
        (4, 4, SPANNING, "smooth_path"),
    ],
)
def test_engines_agree(n, m, options, method):
    parameters, spikes = random_case(n, m)
    assert_same(*(getattr(random_process(parameters, engine=e, **options), method)(spikes, TIMES) for e in ENGINES))


@pytest.mark.parametrize("method", ["filter_path", "smooth_path"])
@pytest.mark.parametrize("period", [None, [6.0]])
def test_engines_agree_on_components(period, method):
    homes = mixed([0.5, 0.3, 0.15, 0.03, 0.02], [[0.1], [2.0], [3.0], [4.4], [5.8]], 0.3)
    options = {"num_components": 4, "restart_rate": 0.2, "restart_dist": homes, "period": period, "max_step": 0.03}
    a, b = (getattr(cells(engine=engine, **options), method)(CELL_SPIKES, TIMES) for engine in ENGINES)
    assert_same(a, b)
    torch.testing.assert_close(a.components, b.components)
    weights, means, _ = b.components
    assert (weights[1:, 1] > 0).all() and (weights.diff() <= 0).all()
    torch.testing.assert_close(weights.sum(-1), torch.ones(5).double())
    if period is None:
        torch.testing.assert_close((weights[..., None] * means).sum(-2), b.mean)


def test_a_spike_of_many_fields_gives_their_exact_mixture():
    centers = torch.linspace(-4, 4, 50).double()
    peaks = torch.where(torch.isin(torch.arange(50), torch.tensor([5, 20, 47])), 1.0, 1e-9).double()
    population = ppadf.Neurons(peaks, 0.01, centers[:, None], owner=[0] * 50)
    process = ppadf.PointProcessHMM(normal(0, 16), ppadf.ornstein_uhlenbeck(0, 0), population, 0.0, num_components=6)
    found = process.filter_path(double([[0.0, 0]]), [0.0])
    rates = peaks * 0.1 / math.sqrt(16.01) * (-(centers**2) / (2 * 16.01)).exp()
    best = rates.argsort(descending=True)[:3]
    torch.testing.assert_close(found.log_likelihood, rates.sum().log())
    torch.testing.assert_close(found.components.weights[0, :3], rates[best] / rates.sum())
    torch.testing.assert_close(found.components.means[0, :3, 0], centers[best] * 16 / 16.01)


def short_run(method, engine, **options):
    """The torch engine, which is slow, gets the same spikes in a fifth of the time."""
    share = 0.2 if engine == "torch" else 1.0
    process = cells(duration=0.6 * share, engine=engine, **options)
    return getattr(process, method)(CELL_SPIKES * double([share, 1]), double(TIMES) * share)


plain_run = cache(short_run)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "options",
    [
        {"restart_rate": torch.tensor(0.0)},
        {"restart_rate": [0.0]},
        {"restart_dist": normal(5.0)},
        {"period": [0.0]},
        {"period": [1e6]},
        {"initial_dist": mixed([1.0], [[3.0]], 2.0)},
        {"initial_dist": mixed([0.4, 0.6], [[3.0], [3.0]], 2.0)},
        {"gain": ([0.0], [1.0]), "observed": [[0.0, 9.0]]},
        {"max_step": 1e3, "spikes_per_step": 1},
    ],
    ids=lambda options: "-".join(options),
)
def test_arguments_that_mean_the_same_give_the_same(options, engine):
    for method in ("filter_path", "smooth_path"):
        found, truth = short_run(method, engine, **options), plain_run(method, engine)
        for name in ("mean", "covariance", "log_likelihood"):
            torch.testing.assert_close(
                getattr(found, name).flatten(), getattr(truth, name).flatten(), atol=1e-9, rtol=0
            )


def test_rare_restarts_come_close_to_none():
    found, truth = (cells(restart_rate=rate).filter_path(CELL_SPIKES, TIMES) for rate in (1e-20, 0.0))
    torch.testing.assert_close(
        (found.mean, found.log_likelihood), (truth.mean, truth.log_likelihood), atol=1e-3, rtol=0
    )


def test_restarts_relax_to_their_distribution():
    flat = ppadf.Neurons(0.0, 1.0, 0.0)
    process = ppadf.PointProcessHMM(
        normal(0, 0.1), ppadf.ornstein_uhlenbeck(0, 0), flat, 0.5, num_components=3,
        restart_rate=double([0.5, 2.0]), restart_dist=normal(5, 0.2),
    )  # fmt: skip
    found = process.filter_path(SILENCE, [0.5, 1.0])
    moved = -torch.expm1(-double([[0.5], [2.0]]) * double([0.5, 1.0]))
    torch.testing.assert_close(found.mean[..., 0], 5 * moved, atol=0.05, rtol=0)
    assert found.components.covariances.shape == (2, 2, 3, 1, 1)


@pytest.mark.parametrize("method", ["filter_path", "smooth_path"])
def test_units_do_not_matter(method):
    results = []
    for unit, second in [(1.0, 1.0), (1000.0, 0.001)]:
        process = cells(unit, second, num_components=4, restart_rate=0.1 / second, period=[6.0 * unit])
        found = getattr(process, method)(CELL_SPIKES * double([second, 1]), double(TIMES) * second)
        results.append((found.mean / unit, found.stddev / unit, found.log_likelihood + 5 * math.log(second)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("engine", ENGINES)
def test_turning_a_circle_turns_the_answer(engine):
    """The angle is the second of three coordinates, driven by the third and sensed at twice its scale."""

    def run(turn):
        population = ppadf.Neurons(15.0, 0.3, double([[0.0, 1.0], [0.5, 7.0], [0.2, 11.0]]) + double([0, 2 * turn]))
        process = ppadf.PointProcessHMM(
            dist.MultivariateNormal(double([0, 5.9 + turn, 1]), 0.1 * torch.eye(3).double()),
            ppadf.LinearDynamics(double([[-1, 0, 0], [0, 0, 1], [0, 0, -1]]), 0.4),
            population, 0.6, observation_matrix=double([[1, 0, 0], [0, 2, 0]]),
            period=[0, 6, 0], num_components=2, max_step=0.05, engine=engine,
        )  # fmt: skip
        return process.smooth_path(double([[0.05, 2], [0.3, 0], [0.5, 0]]), TIMES)

    here, there = run(0.0), run(14.5)
    assert here.mean[0, 1] > 5 and here.mean[-1, 1] < 1
    torch.testing.assert_close((there.mean[:, 1] - 14.5) % 6, here.mean[:, 1])
    torch.testing.assert_close(there.covariance, here.covariance)


def test_the_filter_does_not_look_ahead():
    process = cells(num_components=4, restart_rate=0.1, spikes_per_step=4, max_step=0.2)
    whole, early = (process.filter_path(spikes, [0.1, 0.4]) for spikes in (CELL_SPIKES, CELL_SPIKES[:3]))
    assert torch.equal(whole.mean, early.mean)


def test_trials_in_a_batch_are_independent():
    shorter = torch.cat([CELL_SPIKES[:2], double([[math.inf, 0]] * 3)])
    process = cells(num_components=3, restart_rate=double([[0.1], [1.0]]))
    found = process.smooth_path(torch.stack([CELL_SPIKES, shorter]), TIMES)
    alone = cells(num_components=3, restart_rate=1.0).smooth_path(CELL_SPIKES[:2], TIMES)
    torch.testing.assert_close(found.components.means[1, 1], alone.components.means)


def test_the_requested_times_change_nothing():
    process = cells(num_components=4, restart_rate=0.1)
    sparse, dense = (process.filter_path(CELL_SPIKES, times) for times in ([0.5], torch.arange(71).double() / 100))
    assert torch.equal(sparse.mean[0], dense.mean[50])
    assert (
        sparse.log_likelihood == process.log_prob(CELL_SPIKES) == pytest.approx(float(dense.log_likelihood), abs=1e-12)
    )


def test_prefix_condition_keeps_the_components_and_the_restarts():
    process = cells(num_components=4, restart_rate=0.5, max_step=0.002)
    rest = process.prefix_condition(CELL_SPIKES[:3], 0.05)
    later = rest.filter_path(CELL_SPIKES[3:] - double([0.05, 0]), [0.55])
    torch.testing.assert_close(later.mean, process.filter_path(CELL_SPIKES, [0.6]).mean, atol=0.02, rtol=0)


def test_a_mixture_at_the_start_is_simulated():
    process = cells(initial_dist=mixed([0.8, 0.2], [[0.0], [10.0]], 0.01), num_components=2)
    states, _ = process.simulate([0.0], (2000,))
    assert float((states > 5).double().mean()) == pytest.approx(0.2, abs=0.03)
    assert ((states - 5).abs() > 4).all()


def test_components_outlast_a_change_of_the_inputs():
    spikes = CELL_SPIKES.clone()
    found = cells(num_components=3).filter_path(spikes, TIMES)
    spikes[0, 1] = 1
    torch.testing.assert_close(found.components, cells(num_components=3).filter_path(CELL_SPIKES, TIMES).components)


@pytest.mark.parametrize("engine", ENGINES)
def test_impossible_spikes_and_broken_parameters(engine):
    def log_prob(peak, noise):
        population, dynamics = ppadf.Neurons(peak, 1.0, 0.0), ppadf.ornstein_uhlenbeck(1.0, noise)
        process = ppadf.PointProcessHMM(normal(), dynamics, population, 0.1, num_components=3, engine=engine)
        return process.log_prob(double([[0.05, 0]]))

    assert log_prob(0.0, 1.0) == -math.inf
    with pyro.validation_enabled(False):
        for peak, noise in [(1.0, math.nan), (math.nan, 1.0), (math.inf, 1.0), (-1.0, 1.0)]:
            with pytest.warns(RuntimeWarning, match="NaN"):
                assert log_prob(peak, noise).isnan()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_components": 0}, "num_components"),
        ({"num_components": 2.5}, "num_components"),
        ({"restart_rate": -1.0}, "restart_rate"),
        ({"restart_rate": double(0.0).requires_grad_()}, "no gradient at zero"),
        ({"restart_dist": dist.Gamma(1.0, 1.0)}, "restart_dist must be"),
        ({"restart_dist": mixed([1.0], [[0.0, 0.0]], 1.0)}, "restart_dist has 2"),
        ({"period": [1.0, 2.0]}, "period must have shape"),
        ({"period": [-1.0]}, "period must be finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cells(**options)


def test_what_has_no_meaning_says_why():
    walk, cell = ppadf.ornstein_uhlenbeck(0.0, 1.0), ppadf.Neurons(1.0, 1.0, 0.0)
    for dynamics, population, message in [
        (ppadf.ornstein_uhlenbeck(1.0, 1.0), cell, "would jump at each turn"),
        (walk, ppadf.IntervalPopulation(1.0, 1.0, 0.0, 1.0), "IntervalPopulation has ends"),
    ]:
        with pytest.raises(ValueError, match=message):
            ppadf.PointProcessHMM(normal(), dynamics, population, 1.0, period=[6.0])


def test_vmap_and_second_derivatives():
    def log_prob(log_rate):
        process = cells(duration=0.12, num_components=2, restart_rate=log_rate.exp(), max_step=0.05)
        return process.log_prob(CELL_SPIKES[:4] * double([0.25, 1]))

    start, other = double(-3.0), double(-2.5)
    torch.testing.assert_close(torch.vmap(log_prob)(torch.stack([start, other]))[1], log_prob(other))
    curvature = (log_prob(start + 1e-4) - 2 * log_prob(start) + log_prob(start - 1e-4)) / 1e-8
    assert float(torch.autograd.functional.hessian(log_prob, start)) == pytest.approx(float(curvature), abs=1e-4)
