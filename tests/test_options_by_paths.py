"""Every combination of the mixture's options, on every path through the package.

The track has cells with two fields each. Each path is held against the exact grid filter, or against another path.
"""

import itertools
import math
from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

import pyro_ppadf as ppadf
from tests.cases import double, mixed, normal

LENGTH, DURATION = 6.0, 1.5
TIMES = torch.linspace(0, DURATION, 61, dtype=torch.float64)
CENTERS = torch.linspace(0, LENGTH, 13, dtype=torch.float64)[:-1]
CELLS = ppadf.Neurons(
    double([25.0] * 12 + [4.0] * 12), 0.15, torch.cat([CENTERS, CENTERS.roll(3)])[:, None],
    owner=[*range(12)] * 2, background=0.2,
)  # fmt: skip
OPTIONS = {
    "components": {"num_components": 4},
    "restarts": {"restart_rate": 0.2, "restart_dist": mixed([0.5, 0.5], [[1.5], [4.0]], 0.5)},
    "period": {"period": [LENGTH]},
    "mixed start": {"initial_dist": mixed([0.7, 0.3], [[0.3], [2.0]], 0.1)},
}
COMBINATIONS = [names for size in range(5) for names in itertools.combinations(OPTIONS, size)]


def arguments(names, noise=0.6):
    given = {"initial_dist": normal(0.3, 0.1), "dynamics": ppadf.ornstein_uhlenbeck(0.0, noise)}
    return given | {key: value for name in names for key, value in OPTIONS[name].items()}


def build(names, noise=0.6, **more):
    return ppadf.PointProcessHMM(population=CELLS, duration=DURATION, **arguments(names, noise), **more)


@cache
def case(names):
    """Spikes from a path that crosses zero and never restarts, and the exact filter's answer."""
    if "components" in names:  # the exact filter has none
        return case(names[1:])
    pyro.set_rng_seed(1)
    path = (0.3 - 0.6 * TIMES)[:, None]
    spikes = ppadf.MarkedPoisson(CELLS, path, TIMES, period=arguments(names).get("period")).sample()
    spikes = ppadf.unpack_spikes(spikes)
    return spikes, ppadf.exact_filter(build(names), spikes, TIMES, bounds=[[-4.0, 9.0]], cells=400)


def apart(a, b, names):
    return (a - b + LENGTH / 2) % LENGTH - LENGTH / 2 if "period" in names else a - b


def assert_components_play_no_part(names, run):
    """They belong to the filter, so the results must be those that are checked without them."""
    results = []
    for given in (names, names[1:]):
        pyro.set_rng_seed(0)
        results.append(run(given))
    torch.testing.assert_close(*results, atol=0, rtol=0, equal_nan=True)


def check_simulate(names):
    """The states' mean cosine has a closed form, and the counts follow the grid's prior."""
    if "components" in names:
        return assert_components_play_no_part(names, lambda given: build(given).simulate([DURATION], (20,)))
    states, spikes = build(names).simulate([DURATION], (4000,))
    wave, given = 2 * math.pi / LENGTH, arguments(names)

    def cosine(origin, time):
        origin = origin if isinstance(origin, dist.MixtureSameFamily) else mixed([1.0], [[0.3]], 0.1)
        part = origin.component_distribution
        terms = (wave * part.mean).cos() * (-(wave**2) * (part.variance + 0.36 * time) / 2).exp()
        return float(origin.mixture_distribution.probs @ terms[:, 0])

    rate, ages = given.get("restart_rate", 0.0), (TIMES[1:] + TIMES[:-1]) / 2
    truth = math.exp(-rate * DURATION) * cosine(given["initial_dist"], DURATION)
    truth += sum(rate * math.exp(-rate * age) * cosine(given["restart_dist"], age) * 0.025 for age in ages if rate)
    assert float((wave * states).cos().mean()) == pytest.approx(truth, abs=0.04)
    assert ((states >= 0) & (states < LENGTH)).all() == ("period" in names)
    if "period" in names:  # the cells tile the circle, so the total rate is the same everywhere
        count = (12 * 29 * math.sqrt(2 * math.pi * 0.15) / LENGTH + 2.4) * DURATION
        assert float(spikes[..., 0].isfinite().sum(-1).double().mean()) == pytest.approx(count, rel=0.01)


def check_sample(names):
    process = build(names)
    assert process.log_prob(process.sample((3,))).isfinite().all()


def check_log_prob(names):
    (spikes, exact), noise = case(names), double(0.6).requires_grad_()
    found = build(names, noise, engine="numba").log_prob(spikes)
    up, down = (build(names, 0.6 + step).log_prob(spikes) for step in (1e-7, -1e-7))
    assert float(found.detach()) == pytest.approx(float(exact.log_likelihood), abs=0.3 if "components" in names else 5)
    assert float(torch.autograd.grad(found, noise)[0]) == pytest.approx(float(up - down) / 2e-7, abs=1e-4)


def check_filter_path(names):
    spikes, exact = case(names)
    error = apart(build(names).filter_path(spikes, TIMES).mean, exact.mean, names) / exact.stddev
    assert error.abs().mean() < (0.05 if "components" in names else 0.5)


def check_smooth_path(names):
    spikes, exact = case(names)
    smoothed, filtered = build(names).smooth_path(spikes, TIMES), build(names).filter_path(spikes, TIMES)
    assert apart(smoothed.mean[-1], filtered.mean[-1], names).abs() < 0.1 * exact.stddev[-1]
    assert smoothed.stddev.mean() < 0.9 * filtered.stddev.mean()
    assert apart(smoothed.mean[:, 0], 0.3 - 0.6 * TIMES, names).abs().mean() < 0.2


def check_posterior(names):
    """Draws have the smoother's moments, and the density is theirs: it integrates to one over two times."""
    spikes, _ = case(names)
    smoothed, paths = build(names).smooth_path(spikes, TIMES), build(names).posterior(spikes, TIMES).sample((2000,))
    errors = apart(paths, smoothed.mean, names) / smoothed.stddev
    assert errors.mean(0).abs().max() < 0.12
    assert float(errors.square().mean()) == pytest.approx(1, abs=0.1)
    axis = torch.arange(0, LENGTH, 0.03).double() if "period" in names else torch.arange(-3, 7, 0.03).double()
    pairs, early = torch.cartesian_prod(axis, axis)[..., None], build(names).posterior(spikes, [0.0, 0.3])
    mass = early.log_prob(pairs).exp() * 0.03**2
    assert float(mass.sum()) == pytest.approx(1, abs=5e-3)
    assert (mass @ apart(pairs, early.mean, names)[..., 0]).abs().max() < 0.01


def check_guide(names):
    """The ELBO lies a little below the evidence, and has a gradient."""
    spikes, exact = case(names)
    times, noise = torch.linspace(0, DURATION, 301, dtype=torch.float64), double(0.6).requires_grad_()
    given = arguments(names, noise)
    options = {"num_components": given.pop("num_components")} if "components" in names else {}

    def model():
        path = pyro.sample("path", ppadf.DiffusionPath(times=times, **given))
        pyro.sample("spikes", ppadf.MarkedPoisson(CELLS, path, times, period=given.get("period")), obs=spikes)

    guide = ppadf.AutoADF(model, **options)
    elbo = -Trace_ELBO(100, max_plate_nesting=0, vectorize_particles=True).differentiable_loss(model, guide)
    assert -0.5 < float(exact.log_likelihood - elbo.detach()) < 5
    assert torch.autograd.grad(elbo, noise)[0].isfinite()


def check_online(names, folder):
    spikes, _ = case(names)
    process, online = build(names), ppadf.OnlineFilter(build(names))
    online.observe(spikes[:20], until=float(spikes[19:21, 0].mean()))
    online.save(folder / "state")
    online = ppadf.OnlineFilter.load(folder / "state", process)
    online.observe(spikes[20:], until=DURATION)
    truth = process.filter_path(spikes, [DURATION])
    torch.testing.assert_close(
        (online.mean, online.covariance, online.log_likelihood),
        (truth.mean[0], truth.covariance[0], float(truth.log_likelihood)),
    )


def check_stretches(names):
    spikes, _ = case(names)
    found, truth = ppadf.filter_in_stretches(build(names), spikes, TIMES, 3), build(names).filter_path(spikes, TIMES)
    assert (apart(found.mean, truth.mean, names) / truth.stddev).abs().max() < 0.01
    assert float(found.log_likelihood) == pytest.approx(float(truth.log_likelihood), abs=0.01)
    assert found.components.weights.shape == truth.components.weights.shape


def check_references(names):
    spikes, exact = case(names)
    if "components" in names:

        def briefly(given):
            brief = ppadf.PointProcessHMM(population=CELLS, duration=0.1, **arguments(given))
            early = spikes[spikes[:, 0] < 0.1]
            grid = ppadf.exact_filter(brief, early, [0.1], bounds=[[-4.0, 9.0]], cells=400)
            return grid.mean, ppadf.particle_filter(brief, early, [0.1], 200).mean

        return assert_components_play_no_part(names, briefly)
    found = ppadf.particle_filter(build(names), spikes, TIMES, 4000)
    assert (apart(found.mean, exact.mean, names) / exact.stddev).abs().mean() < 0.1
    assert float(found.log_likelihood) == pytest.approx(float(exact.log_likelihood), abs=0.7)


PATHS = [value for name, value in list(globals().items()) if name.startswith("check_")]


@pytest.mark.filterwarnings("error:the stretches still disagreed")
@pytest.mark.parametrize("check", PATHS, ids=lambda check: check.__name__.removeprefix("check_"))
@pytest.mark.parametrize("names", COMBINATIONS, ids=lambda names: "+".join(names) or "plain")
def test_option_on_path(names, check, tmp_path):
    check(names, tmp_path) if check is check_online else check(names)


@pytest.mark.parametrize("custom", ["population", "dynamics"])
def test_a_users_own_functions_get_mixtures_too(custom):
    names = tuple(OPTIONS)
    spikes, exact = case(names)
    given = arguments(names) | {"population": CELLS}
    if custom == "population":
        given["population"] = ppadf.CustomPopulation(CELLS.on_circles(double([LENGTH])).rate)
    else:
        given["dynamics"] = ppadf.NonlinearDynamics(lambda x: 0 * x, 0.6, step=0.05)
    found = ppadf.PointProcessHMM(duration=0.4, **given).filter_path(spikes[spikes[:, 0] < 0.4], TIMES[:16])
    assert (apart(found.mean, exact.mean[:16], names) / exact.stddev[:16]).abs().mean() < 0.1
    assert (found.stddev / exact.stddev[:16] - 1).abs().mean() < 0.15


def test_a_custom_cell_with_two_peaks_splits_the_belief():
    cell = ppadf.Neurons(5.0, 0.1, [[-1.2], [1.0]], owner=[0, 0])
    found, truth = (
        ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), population, 0.0, num_components=2)
        .filter_path(double([[0.0, 0]]), [0.0])
        .components
        for population in (ppadf.CustomPopulation(cell.rate, degree=127), cell)
    )
    torch.testing.assert_close(found, truth, atol=0.01, rtol=0)
