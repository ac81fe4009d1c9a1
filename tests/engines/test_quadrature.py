"""Nonlinear dynamics and custom tuning, against closed forms and the moment equations."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy.integrate import solve_ivp

import pyro_ppadf as ppadf
from pyro_ppadf.ops.quadrature import standard_rule
from tests.cases import double, normal, reference_case

OU = ppadf.ornstein_uhlenbeck(1.0, 1.0)
SPIKES = double([[0.1, 0], [0.15, 1], [0.3, 1], [0.35, 2]])


@pytest.mark.parametrize("degree", [3, 5, 9])
def test_the_rule_is_exact_up_to_its_degree_and_no_further(degree):
    nodes, weights = standard_rule(2, degree, double(0.0))

    def moment(power):
        return 0 if power % 2 else math.prod(range(1, power, 2))

    for a in range(degree + 1):
        for b in range(degree + 1):
            assert float(weights @ (nodes[:, 0] ** a * nodes[:, 1] ** b)) == pytest.approx(
                moment(a) * moment(b), abs=1e-9
            )
    assert float(weights @ nodes[:, 0] ** (degree + 1)) != pytest.approx(moment(degree + 1))


def test_a_double_well_with_state_dependent_noise_follows_its_moment_equations_at_second_order():
    def slope(_, state):
        mean, variance = state
        noise = 0.25 + 0.09 * (mean**2 + variance)
        return [mean - mean**3 - 3 * mean * variance, 2 * variance * (1 - 3 * mean**2 - 3 * variance) + noise]

    truth, errors = double(solve_ivp(slope, (0, 1), [0.5, 0.2], rtol=1e-11, atol=1e-12).y[:, -1]), []
    for step in (0.1, 0.025):
        dynamics = ppadf.NonlinearDynamics(
            lambda x: x - x**3, lambda x: torch.stack([0.5 + 0 * x, 0.3 * x], -1), step=step
        )
        process = ppadf.PointProcessHMM(normal(0.5, 0.2), dynamics, ppadf.UniformPopulation(1.0, 1.0), 1.0)
        final = process.filter(torch.zeros(0, 3).double())
        errors.append(float((torch.cat([final.mean, final.variance]) - truth).abs().max()))
    assert errors[1] < errors[0] / 12 < 1e-3


@pytest.mark.parametrize("method", ["filter_path", "smooth_path"])
def test_a_linear_network_matches_linear_dynamics(method):
    linear, spikes, _ = reference_case("hidden_velocity_neurons")
    network = torch.nn.Linear(3, 3, bias=False).double()
    network.weight.data = linear.dynamics.drift.clone()
    drift, steering = linear.dynamics.drift.clone().requires_grad_(), double([[1.0], [0.0], [2.0]])
    pair = (
        ppadf.NonlinearDynamics(network, linear.dynamics.diffusion, control_matrix=steering),
        ppadf.LinearDynamics(drift, linear.dynamics.diffusion, control_matrix=steering),
    )
    results = []
    for dynamics, leaf in zip(pair, (network.weight, drift), strict=True):
        inputs = {"observation_matrix": linear.observation_matrix, "control": ([0.0, 0.2], [[1.0], [-1.0]])}
        process = ppadf.PointProcessHMM(linear.initial_dist, dynamics, linear.population, 0.4, **inputs, engine="torch")
        found = getattr(process, method)(spikes[spikes[:, 0] < 0.4], [0.1, 0.3])
        results.append((found.mean, found.covariance, torch.autograd.grad(found.log_likelihood, leaf)))
    torch.testing.assert_close(*results, atol=5e-3, rtol=0)


def test_a_rate_function_alone_matches_the_closed_form_inside_a_mixture():
    peak = double([[9.0, 4.0], [2.0, 7.0]]).requires_grad_()
    neurons, results = ppadf.Neurons(peak, 0.6, [[-0.5], [0.7]], background=0.3), []
    start = dist.MultivariateNormal(double([0.1, 0.0]), double([[0.8, 0.2], [0.2, 0.5]]))
    for population in (ppadf.CustomPopulation(neurons.rate), neurons):
        mixture = ppadf.MixturePopulation([ppadf.Neurons(5.0, 1.0, 0.0), population], [1.0, 2.0])
        options = {"observation_matrix": [[1.0, 0.0]], "max_step": 0.004}
        found = ppadf.PointProcessHMM(start, ppadf.position_velocity(1.0, 1.0), mixture, 0.4, **options).filter_path(
            SPIKES, [0.2, 0.4]
        )
        results.append((found.mean, found.covariance, torch.autograd.grad(found.log_likelihood.sum(), peak)))
    torch.testing.assert_close(*results, atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rate_function_may_multiply_by_weights_of_either_type(dtype):
    weights, start = torch.tensor([[0.5, -0.5, 0.2]], dtype=dtype), dist.Normal(torch.zeros(1), 1.0).to_event(1)
    pair = (
        ppadf.CustomPopulation(lambda z: 5 * torch.exp(z @ weights), degree=15),
        ppadf.Neurons(5.0, center=0.0, tuning_precision=0.0, slope=weights.T),
    )
    found, truth = (ppadf.PointProcessHMM(start, OU, part, 0.4, max_step=0.02).log_prob(SPIKES) for part in pair)
    torch.testing.assert_close(found, truth, atol=1e-4, rtol=0)


def test_default_steps_suit_a_custom_population():
    population = ppadf.CustomPopulation(lambda z: 20 * torch.sigmoid(2 * z * double([1, -1, 0.5])))
    coarse, fine = (
        ppadf.PointProcessHMM(normal(), OU, population, 0.4, max_step=step).filter(SPIKES) for step in (None, 2e-3)
    )
    torch.testing.assert_close((coarse.mean, coarse.stddev), (fine.mean, fine.stddev), atol=3e-3, rtol=0)


def test_batched_parameters_inside_the_functions_become_batch_dimensions():
    decay, neurons = double([[0.5], [3.0]]), ppadf.Neurons(9.0, 0.5, [[-1.0], [0.0], [1.0]])
    dynamics = ppadf.NonlinearDynamics(lambda x: -decay[..., None] * x, 1.0)
    process = ppadf.PointProcessHMM(normal(), dynamics, neurons, 0.4)
    truth = ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(decay, 1.0), neurons, 0.4).log_prob(SPIKES)
    torch.testing.assert_close(process.log_prob(SPIKES), truth, atol=2e-3, rtol=0)
    assert (
        process.sample().shape[:2] == ppadf.DiffusionPath(normal(), dynamics, [0.0, 0.1]).sample().shape[:2] == (2, 1)
    )


def test_the_nonlinear_path_prior_is_euler_maruyama():
    dynamics = ppadf.NonlinearDynamics(lambda x: x - x**3, 0.5)
    prior = ppadf.DiffusionPath(normal(), dynamics, [0.0, 0.1, 0.3])
    paths = prior.sample((20_000,))[..., 0]
    steps = dist.Normal(paths[:, :2] + (paths - paths**3)[:, :2] * double([0.1, 0.2]), 0.5 * double([0.1, 0.2]).sqrt())
    truth = dist.Normal(0.0, 1.0).log_prob(paths[:, 0]) + steps.log_prob(paths[:, 1:]).sum(-1)
    torch.testing.assert_close(prior.log_prob(paths[..., None]), truth)
    assert float(((paths[:, 1:] - steps.mean) / steps.stddev).std()) == pytest.approx(1, abs=0.02)
