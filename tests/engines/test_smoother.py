"""For a uniform population the posterior is Gaussian, so dense conditioning is its oracle."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import scipy.linalg
import torch

import pyro_ppadf as ppadf
from tests.cases import ENGINES, double, normal, reference_case

DRIFT, DIFFUSION = np.array([[-0.2, 1.0], [-1.0, -0.7]]), np.array([[0.3, 0.0], [0.2, 0.9]])
START = dist.MultivariateNormal(double([0.3, -0.2]), double([[1.0, 0.3], [0.3, 0.5]]))
DYNAMICS = ppadf.LinearDynamics(DRIFT, DIFFUSION)
SPIKES = double([[0.05, 0, 0.4], [0.3, 0, 0.9], [0.3, 0, 0.1], [0.62, 0, -0.3], [0.95, 0, 0.2]])
TIMES = double([0.1, 0.3, 0.5, 0.8])
both = pytest.mark.parametrize("engine", ENGINES)


def dense_prior(times):
    """The joint Gaussian of the states at any times, from the Lyapunov equation."""
    steady = scipy.linalg.solve_continuous_lyapunov(DRIFT, -DIFFUSION @ DIFFUSION.T)

    def flow(time):
        return scipy.linalg.expm(DRIFT * time)

    def cov(s, t):
        stationary = flow(s - t) @ steady if s >= t else steady @ flow(t - s).T
        return stationary + flow(s) @ (START.covariance_matrix.numpy() - steady) @ flow(t).T

    mean = np.concatenate([flow(t) @ START.mean.numpy() for t in times])
    return double(mean), double(np.block([[cov(s, t) for t in times] for s in times]))


def dense_posterior(times):
    mean, cov = dense_prior([*times.tolist(), *SPIKES[:, 0].tolist()])
    kept, seen = slice(2 * len(times)), slice(2 * len(times), None, 2)
    marks = dist.MultivariateNormal(mean[seen], cov[seen, seen] + 0.2 * torch.eye(len(SPIKES)).double())
    gain = cov[kept, seen] @ marks.precision_matrix
    rate = 3 * math.sqrt(2 * math.pi * 0.2)
    evidence = marks.log_prob(SPIKES[:, 2]) + len(SPIKES) * math.log(rate) - rate
    posterior = mean[kept] + gain @ (SPIKES[:, 2] - mean[seen]), cov[kept, kept] - gain @ cov[seen, kept]
    return dist.MultivariateNormal(*posterior), evidence


def process(**options):
    population = ppadf.UniformPopulation(3.0, 0.2)
    return ppadf.PointProcessHMM(START, DYNAMICS, population, 1.0, observation_matrix=[[1.0, 0.0]], **options)


@both
@pytest.mark.parametrize("times", [TIMES, double([0.4]), double([0.0, 1.0, 1.5])])
def test_smoother_and_path_density_equal_dense_conditioning(times, engine):
    truth, evidence = dense_posterior(times)
    found, posterior = (
        process(engine=engine).smooth_path(SPIKES, times),
        process(engine=engine).posterior(SPIKES, times),
    )
    blocks = [truth.covariance_matrix[k : k + 2, k : k + 2] for k in range(0, 2 * len(times), 2)]
    paths = truth.sample((5,))
    torch.testing.assert_close(
        (found.mean.flatten(), found.covariance, found.log_likelihood, posterior.log_prob(paths.reshape(5, -1, 2))),
        (truth.mean, torch.stack(blocks), evidence, truth.log_prob(paths)),
        atol=1e-9,
        rtol=0,
    )


def test_drawn_paths_have_the_joint_covariance():
    truth, _ = dense_posterior(TIMES)
    paths = process().posterior(SPIKES, TIMES).expand([2]).rsample((20_000,)).reshape(-1, 8)
    torch.testing.assert_close(
        (paths.mean(0), paths.T.cov()), (truth.mean, truth.covariance_matrix), atol=0.015, rtol=0
    )


def test_the_path_prior_equals_the_dense_one():
    prior, truth = ppadf.DiffusionPath(START, DYNAMICS, TIMES), dist.MultivariateNormal(*dense_prior(TIMES.tolist()))
    paths = prior.sample((40_000,))
    torch.testing.assert_close(prior.log_prob(paths[:5]), truth.log_prob(paths[:5].flatten(1)))
    torch.testing.assert_close(paths.flatten(1).T.cov(), truth.covariance_matrix, atol=0.03, rtol=0)


def test_draws_are_reparameterised():
    def draw(noise):
        torch.manual_seed(0)
        population = ppadf.GaussianPopulation(9.0, 0.3, 0.0, 1.0)
        hmm = ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, noise), population, 1.0)
        return hmm.posterior(SPIKES, TIMES).rsample()

    assert torch.autograd.gradcheck(draw, double(0.8).requires_grad_())


def test_smoothing_ends_on_the_filter_and_takes_repeated_times():
    hmm, spikes, _ = reference_case("neurons")
    smoothed, filtered = hmm.smooth_path(spikes, [1.0, 1.0, 3.0]), hmm.filter_path(spikes, [1.0, 1.0, 3.0])
    torch.testing.assert_close(smoothed.mean[0], smoothed.mean[1])
    torch.testing.assert_close(smoothed.mean[2], filtered.mean[2])
    assert smoothed.covariance[0] < 0.8 * filtered.covariance[0]


def test_a_static_state_smooths_to_its_final_belief_even_where_silence_widens_it():
    hmm = ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), ppadf.Neurons(3.0, 0.5, 0.1), 1.0)
    found = hmm.smooth_path(SPIKES[:0, :2], [0.0, 0.5, 1.0])
    assert found.covariance[-1] > 1
    torch.testing.assert_close(found.covariance, found.covariance[-1].expand(3, 1, 1))
    with pytest.raises(ValueError, match="no density"):
        hmm.posterior(SPIKES[:0, :2], [0.5, 0.5]).log_prob(found.mean[:2])


def test_smoothed_errors_are_calibrated_for_neurons():
    hmm, _, times = reference_case("neurons")
    states, spikes = hmm.simulate(times, (400,))
    found = hmm.smooth_path(spikes, times)
    assert float(((states - found.mean) / found.stddev).std()) == pytest.approx(1, abs=0.05)
