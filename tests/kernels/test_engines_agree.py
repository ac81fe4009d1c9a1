"""The kernel against the torch engine, and both against finite differences."""

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_ppadf as ppadf
from pyro_ppadf.adf.problem import Options, lower
from pyro_ppadf.kernels import engine as kernel
from tests.cases import ENGINES, double, normal, random_parameters, random_process

TIMES = [0.1, 0.35, 0.9]


def loss(parameters, spikes, method="filter_path", **options):
    found = getattr(random_process(parameters, **options), method)(spikes, TIMES)
    return (found.log_likelihood + found.mean.sin().sum((-1, -2)) + found.covariance.square().sum((-1, -2, -3))).sum()


def value_and_gradient(parameters, spikes, **options):
    leaves = {name: value.clone().requires_grad_() for name, value in parameters.items()}
    value = loss(leaves, spikes, **options)
    return value, torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)


def draw(seed, n, m, trials=2):
    parameters = random_parameters(seed, n, m)
    torch.manual_seed(seed)
    return parameters, random_process(parameters).simulate([], (trials,))[1]


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(1, 1), (2, 1), (2, 2), (3, 2)]),
    st.sampled_from([{}, {"max_step": 0.05}, {"max_step": 9.0}, {"spikes_per_step": 3}, {"ignore_silence": True}]),
)
def test_value_and_gradient_agree_on_random_models(seed, sizes, options):
    parameters, spikes = draw(seed, *sizes)
    found, truth = (value_and_gradient(parameters, spikes, engine=engine, **options) for engine in ENGINES)
    torch.testing.assert_close(found, truth, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize(("n", "m", "method"), [(1, 1, "smooth_path"), (7, 2, "filter_path")])
def test_they_agree_in_the_smoother_and_with_matrices_on_the_heap(n, m, method):
    parameters, spikes = draw(0, n, m)
    found, truth = (value_and_gradient(parameters, spikes, engine=engine, method=method) for engine in ENGINES)
    torch.testing.assert_close(found, truth, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2)])
def test_every_parameter_matches_finite_differences(n, m):
    parameters, spikes = draw(3, n, m)
    _, gradients = value_and_gradient(parameters, spikes)
    for (name, value), gradient in zip(parameters.items(), gradients, strict=True):
        direction = torch.randn_like(value)
        up, down = (loss(parameters | {name: value + step * direction}, spikes) for step in (1e-6, -1e-6))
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
    start = dist.MultivariateNormal(torch.zeros(3).double(), double([[1, -1, 0], [-1, 2, 0], [0, 0, 1]]))
    population = ppadf.Neurons(5.0, center=[[0.3, 0.2, 0.1]], tuning_precision=[[1, 2, 0], [2, 5, 0], [0, 0, 1]])
    found, truth = (
        ppadf.PointProcessHMM(start, ppadf.LinearDynamics(0.0, torch.zeros(3, 1)), population, 0.1, engine=engine)
        .filter(double([[0.0, 0]]))
        .covariance_matrix
        for engine in ENGINES
    )
    torch.testing.assert_close(found, truth)


def test_threads_and_a_remade_tape_change_nothing(monkeypatch):
    parameters, spikes = draw(0, 1, 1, trials=5)
    truth = value_and_gradient(parameters, spikes, spikes_per_step=3)
    monkeypatch.setattr(kernel, "SEGMENT_BYTES", 1500)
    monkeypatch.setattr(kernel, "TAPE_BYTES", 9000)
    monkeypatch.setattr(kernel, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(value_and_gradient(parameters, spikes, spikes_per_step=3), truth, atol=1e-11, rtol=0)


def lowered():
    model = random_process(random_parameters(0, 1, 1))._model
    spikes = double([[0.1, 0, 0.0], [0.2, 1, 0.0]])
    return lower(model, model.population.table(), model.timeline.stops(double([])), spikes, Options())


@pytest.mark.parametrize("source", [-1.0, 6.0, 1e18, torch.inf, torch.nan])
def test_the_kernel_itself_refuses_a_source_out_of_bounds(source):
    problem, numbers = lowered()
    problem.spikes[1, 1] = source
    assert kernel.Run(problem, numbers, keep_tape=False).take_solution()[2].isnan()


@pytest.mark.parametrize("name", ["mean", "cov", "fields", "spike_fields", "gain", "forcing", "marked", "reset"])
def test_the_kernel_itself_refuses_wrong_sizes(name):
    problem, numbers = lowered()
    with pytest.raises(ValueError, match="sizes"):
        kernel.Run(problem._replace(**{name: getattr(problem, name)[..., :-1]}), numbers, keep_tape=False)
