import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_ppadf as ppadf
from pyro_ppadf.model.transition import Propagator
from pyro_ppadf.ops.linalg import affine_scan, root
from tests.cases import double


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.0, 1e-6, 0.1, 3.0]), st.sampled_from([0.0, 1.0]))
def test_transition_matches_van_loan(seed, n, elapsed, strength):
    rng = np.random.default_rng(seed)
    drift, diffusion = strength * rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    noise, zero = diffusion @ diffusion.T, np.zeros((n, n))
    block = scipy.linalg.expm(np.block([[-drift, noise], [zero, drift.T]]) * elapsed)
    response = scipy.linalg.expm(np.block([[drift, np.eye(n)], [zero, zero]]) * elapsed)[:n, n:]
    found = Propagator(double(drift), double(noise), double(5.0))(double(elapsed))
    for part, truth in zip(found, (block[n:, n:].T, response, block[n:, n:].T @ block[:n, n:]), strict=True):
        np.testing.assert_allclose(part, truth, atol=1e-8 * np.abs(truth).max())


@pytest.mark.parametrize("outer", [torch.func.jacfwd, torch.func.jacrev])
def test_a_transition_over_no_time_has_its_second_derivative(outer):
    """The variance is (1 - exp(-2 t)) / 2."""
    propagate = Propagator(double([[-1.0]]), double([[1.0]]), double(1.0))
    assert float(outer(torch.func.jacfwd(lambda t: propagate(t).cov.sum()))(double(0.0))) == pytest.approx(-2)


def test_a_long_transition_reaches_the_stationary_variance():
    found = Propagator(double([[-50.0]]), double([[4.0]]), double(1e6))(double(1e6))
    assert float(found.cov) == pytest.approx(4 / 100, rel=1e-12)
    assert abs(float(found.matrix)) < 1e-12


def test_constructors_write_the_documented_matrices():
    decay = double([1.0, 2.0])
    pulled = ppadf.ornstein_uhlenbeck(decay, 0.5, dim=2, mean=[3.0, 4.0])
    assert pulled.batch_shape == (2,)
    assert pulled.drift[1].tolist() == [[-2, 0], [0, -2]]
    assert pulled.offset[1].tolist() == [6, 8]
    moving = ppadf.position_velocity(decay, 0.5, stiffness=3.0)
    assert moving.drift[1].tolist() == [[0, 1], [-3, -2]]
    assert moving.diffusion.tolist() == [[0], [0.5]]


@given(st.integers(1, 40))
def test_scan_matches_a_loop(length):
    torch.manual_seed(length)
    matrix, shift, half = torch.randn(3, length, 2, 2, dtype=torch.float64) * 0.6
    means, covs = affine_scan(matrix, shift[..., 0], half @ half.mT)
    mean, cov = torch.zeros(2).double(), torch.zeros(2, 2).double()
    for k in range(length):
        mean, cov = matrix[k] @ mean + shift[k, :, 0], matrix[k] @ cov @ matrix[k].T + half[k] @ half[k].T
        torch.testing.assert_close((means[k], covs[k]), (mean, cov))


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_root_takes_any_rank(rank):
    half = torch.randn(3, rank, dtype=torch.float64)
    found = root(half @ half.T)
    torch.testing.assert_close(found @ found.T, half @ half.T)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: ppadf.LinearDynamics(torch.zeros(2, 3), 1.0), "drift"),
        (lambda: ppadf.LinearDynamics(torch.zeros(2, 2), torch.zeros(3, 1)), "diffusion"),
        (lambda: ppadf.LinearDynamics(torch.zeros(2, 2), 1.0, offset=torch.zeros(3)), "offset"),
        (lambda: ppadf.LinearDynamics(torch.zeros(2, 1, 1), torch.zeros(3, 1, 1)), "diffusion"),
        (lambda: ppadf.ornstein_uhlenbeck(torch.nan, 1.0), "decay"),
        (lambda: ppadf.NonlinearDynamics(torch.zeros(1, 1), 1.0), "drift"),
        (lambda: ppadf.NonlinearDynamics(torch.sin, 1.0, degree=1), "degree"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises(ValueError, match=named):
        build()
