"""The kernel against the torch engine, and both against finite differences."""

import pyro.distributions as dist
import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.engines.compiled import launch
from pyro_ppadf.engines.problem import Status
from tests.cases import ENGINES, double, lowered, normal, random_parameters, random_process

TIMES = [0.1, 0.35, 0.65]  # between spikes, in the gap, and past the end


MIXTURES = [
    {"num_components": 3, "split": True},
    {"restarts": True},
    {"circle": True},
    {"num_components": 3, "restarts": True, "circle": True},
    {"num_components": 2, "restarts": True, "spikes_per_step": 3, "max_step": 0.03},
    {"num_components": 2, "restarts": True, "ignore_silence": True},
]

PARTS = [
    {"bursts": True, "covariates": True},
    {"bursts": True, "walls": True, "num_components": 2, "spikes_per_step": 3},
    {"regimes": True, "restarts": True, "covariates": True},
]


def loss(parameters, spikes, method="filter_path", **options):
    found = getattr(random_process(parameters, **options), method)(spikes, double(TIMES) * options.get("squeeze", 1))
    if method == "posterior":
        return found.log_prob(double(TIMES)[:, None].expand(found.event_shape)).sum()
    return (found.log_likelihood + found.mean.sin().sum((-1, -2)) + found.covariance.square().sum((-1, -2, -3))).sum()


def value_and_gradient(parameters, spikes, **options):
    leaves = {name: value.clone().requires_grad_() for name, value in parameters.items()}
    value = loss(leaves, spikes, **options)
    return value, torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)


def draw(seed, n, m, trials=2, squeeze=1.0, **options):
    """A squeezed trial has all the spikes of a whole one, with fewer steps between them."""
    parameters = random_parameters(seed, n, m)
    if options:  # narrow fields far apart, which split components
        parameters |= {"width": parameters["width"] / 2, "center": 2 * parameters["center"]}
    torch.manual_seed(seed)
    spikes = random_process(parameters, **options).simulate([], (trials,))[1]
    spikes[..., 0] *= squeeze
    return parameters, spikes


@pytest.mark.parametrize(
    ("seed", "sizes", "options"),
    [
        (1, (1, 1), {}),
        (2, (2, 1), {"max_step": 0.05}),
        (3, (2, 2), {"max_step": 9.0}),
        (4, (2, 1), {"spikes_per_step": 3}),
        (5, (2, 2), {"ignore_silence": True}),
    ],
    ids=str,
)
def test_value_and_gradient_agree_on_random_models(seed, sizes, options):
    parameters, spikes = draw(seed, *sizes)
    found, truth = (value_and_gradient(parameters, spikes, engine=engine, **options) for engine in ENGINES)
    torch.testing.assert_close(found, truth, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize(
    ("n", "m", "options"),
    [(1, 1, {"method": "smooth_path"}), (7, 3, {"squeeze": 0.4}), (4, 2, {"num_components": 2, "spikes_per_step": 3})],
    ids=str,
)
def test_they_agree_in_the_smoother_and_with_larger_matrices(n, m, options):
    """From 3 rows up an inverse has no closed form, and from 7 up a square matrix lives on the heap."""
    parameters, spikes = draw(0, n, m, squeeze=options.get("squeeze", 1))
    found, truth = (value_and_gradient(parameters, spikes, engine=engine, **options) for engine in ENGINES)
    torch.testing.assert_close(found, truth, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        *zip(MIXTURES, ["posterior", "smooth_path"] * 3, strict=True),
        *((x, "filter_path") for x in (MIXTURES[0], *MIXTURES[2:5])),
    ],
    ids=str,
)
def test_they_agree_on_mixtures(options, method):
    """Both kinds of smoothing run the whole filter first, but only a path's estimate carries the likelihood."""
    parameters, spikes = draw(1, 2, 2, **options)
    found, truth = (value_and_gradient(parameters, spikes, engine=e, method=method, **options) for e in ENGINES)
    torch.testing.assert_close(found, truth, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("options", [*PARTS[:2], PARTS[2] | {"squeeze": 0.25}], ids=str)
def test_they_agree_with_bursts_covariates_walls_and_regimes(options):
    parameters, spikes = draw(1, 2, 2, trials=1, **options)
    found, truth = (value_and_gradient(parameters, spikes, engine=e, method="smooth_path", **options) for e in ENGINES)
    torch.testing.assert_close(found, truth, atol=1e-7, rtol=1e-7)


def test_they_agree_where_silence_splits_in_a_plane():
    def run(engine):
        cov, width = (double(x).requires_grad_() for x in ([[2.0, 0.4], [0.4, 1.0]], [[0.6, -0.1], [-0.1, 0.9]]))
        process = ppadf.PointProcessHMM(
            dist.MultivariateNormal(double([0.2, -0.1]), (cov + cov.T) / 2),
            ppadf.ornstein_uhlenbeck(0.3, 0.5, dim=2),
            ppadf.Neurons(30.0, (width + width.T) / 2, [[0.0, 0.0]]),
            0.3,
            num_components=3,
            engine=engine,
        )
        found = process.filter_path(torch.zeros(0, 2).double(), [0.3])
        assert (found.components.weights > 0).sum() > 1
        return torch.autograd.grad(found.log_likelihood + found.covariance.square().sum(), (cov, width))

    torch.testing.assert_close(*map(run, ENGINES))


@pytest.mark.parametrize(
    ("n", "m", "options"),
    [(1, 1, {}), (7, 3, {}), (4, 2, MIXTURES[0])] + [(2, 2, x) for x in MIXTURES + PARTS],
    ids=str,
)
def test_every_parameter_matches_finite_differences(n, m, options):
    """The steps are far too small to flip a discrete choice."""
    parameters, spikes = draw(3, n, m, **options)
    _, gradients = value_and_gradient(parameters, spikes, **options)
    for (name, value), gradient in zip(parameters.items(), gradients, strict=True):
        direction = torch.randn_like(value)
        up, down = (loss(parameters | {name: value + step * direction}, spikes, **options) for step in (1e-6, -1e-6))
        assert float((gradient * direction).sum()) == pytest.approx(float(up - down) / 2e-6, abs=1e-5, rel=1e-5), name


@pytest.mark.parametrize("engine", ENGINES)
def test_a_background_of_zero_has_its_one_sided_gradient(engine):
    def log_prob(background):
        population = ppadf.Neurons(9.0, 0.5, 0.3, background=background)
        process = ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, 1.0), population, 0.5, engine=engine)
        return process.log_prob(double([[0.1, 0], [0.3, 0]]))

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(log_prob(zero), zero)
    assert float(slope) == pytest.approx(float(log_prob(double(1e-7)) - log_prob(double(0.0))) / 1e-7, abs=1e-5)


def test_the_inverse_pivots():
    """Here the first diagonal entry of I + R P is exactly zero."""
    start = dist.MultivariateNormal(torch.zeros(7).double(), torch.block_diag(double([[1, -1], [-1, 2]]), torch.eye(5)))
    population = ppadf.Neurons(5.0, center=[[0.3, 0.2, 0.1]], tuning_precision=[[1, 2, 0], [2, 5, 0], [0, 0, 1]])
    still = ppadf.LinearDynamics(0.0, torch.zeros(7, 1))
    found, truth = (
        ppadf.PointProcessHMM(start, still, population, 0.1, observation_matrix=torch.eye(3, 7), engine=engine)
        .filter(double([[0.0, 0]]))
        .covariance_matrix
        for engine in ENGINES
    )
    torch.testing.assert_close(found, truth)


@pytest.mark.parametrize("options", [{"spikes_per_step": 3}, {"method": "smooth_path", **MIXTURES[3]}], ids=str)
def test_threads_and_a_remade_tape_change_nothing(monkeypatch, options):
    parameters, spikes = draw(0, 1, 1, trials=5, circle="circle" in options)
    truth = value_and_gradient(parameters, spikes, **options)
    monkeypatch.setattr(launch, "SEGMENT_BYTES", 1500)
    monkeypatch.setattr(launch, "TAPE_BYTES", 9000)
    monkeypatch.setattr(launch, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(value_and_gradient(parameters, spikes, **options), truth, atol=1e-11, rtol=0)


def small_problem():
    return lowered(random_process(random_parameters(0, 1, 1)), double([[0.1, 0, 0.0], [0.2, 1, 0.0]]))


@pytest.mark.parametrize("source", [-1.0, 6.0, 1e18, torch.inf, torch.nan])
def test_the_kernel_itself_refuses_a_source_out_of_bounds(source):
    problem, plan = small_problem()
    problem.spikes[1, 1] = source
    solution = launch.Launch(problem, plan, keep_tape=False).take_solution()
    assert solution.log_likelihood.isnan() and solution.status == Status.UNKNOWN_SOURCE


@pytest.mark.parametrize(
    "name",
    ["start_means", "start_covs", "restart_covs", "fields", "spike_fields", "gain", "forcing", "marked", "period"],
)
def test_the_kernel_itself_refuses_wrong_sizes(name):
    problem, plan = small_problem()
    with pytest.raises(ValueError, match="sizes"):
        launch.Launch(problem._replace(**{name: getattr(problem, name)[..., :-1]}), plan, keep_tape=False)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_field_whose_share_of_a_spike_underflows_changes_nothing(engine):
    def run(centers):
        cell = ppadf.Neurons(9.0, 0.01, double(centers)[:, None], owner=[0] * len(centers))
        mean, still = double(0.1).requires_grad_(), ppadf.ornstein_uhlenbeck(0.0, 0.0)
        process = ppadf.PointProcessHMM(normal(mean), still, cell, 0.0, num_components=4, engine=engine)
        value = process.filter_path(double([[0.0, 0]]), [0.0]).mean.sum()
        return value, torch.autograd.grad(value, mean)

    torch.testing.assert_close(run([-1.0, 1.0, 38.2]), run([-1.0, 1.0]))
