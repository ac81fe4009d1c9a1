"""The start, the stable dynamics and the score."""

import math

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_ppadf as ppadf
from pyro_ppadf.latents import bits_per_spike, stable_dynamics, start_from_counts
from pyro_ppadf.latents.dynamics import free_matrix


@given(st.integers(1, 8), st.integers(0, 99))
def test_any_matrix_gives_stable_dynamics_that_keep_a_standard_normal(dim, seed):
    free = torch.randn(dim, dim, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    drift, noise_cov = stable_dynamics(free).matrices(free)
    assert (torch.linalg.eigvals(drift).real < 0).all()
    torch.testing.assert_close(drift + drift.T, -noise_cov)
    torch.testing.assert_close(free_matrix(drift, 0.0), free, atol=1e-4, rtol=0)


def test_the_start_is_near_the_truth():
    drift, loading = torch.tensor([[-3.0, 8], [-8, -3]]), 0.4 * torch.randn(40, 2)
    cells, initial = ppadf.LogLinearNeurons(15.0, loading), dist.Normal(torch.zeros(2), 1.0).to_event(1)
    counts = ppadf.PointProcessHMM(initial, ppadf.LinearDynamics(drift, 6**0.5), cells, 2.0).binned(0.02).sample((60,))
    start = start_from_counts(counts, 0.02, 2)
    found, true = start.loading @ start.loading.T, loading @ loading.T
    assert (found - true).norm() < 0.35 * true.norm()
    assert float(start.base_rate.median()) == pytest.approx(15.0, rel=0.1)
    value = torch.linalg.eigvals(stable_dynamics(start.free).drift)[0]
    assert abs(complex(value.real, value.imag.abs()) - complex(-3, 8)) < 2.5


def test_silent_and_copied_neurons_leave_the_start_finite():
    counts = torch.poisson(torch.ones(3, 30, 1)) * torch.tensor([1.0, 1.0, 0.0, 0.0])
    assert all(part.isfinite().all() for part in start_from_counts(counts, 0.05, 4))


def test_the_score_is_the_gain_in_poisson_log_likelihood():
    expected = torch.rand(5, 7, 3).double() + 0.1
    counts = torch.poisson(expected)
    gain = dist.Poisson(expected).log_prob(counts) - dist.Poisson(counts.mean((0, 1))).log_prob(counts)
    torch.testing.assert_close(bits_per_spike(expected, counts), gain.sum() / counts.sum() / math.log(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ones: start_from_counts(ones, 0.05, 4), "dim must be"),
        (lambda ones: start_from_counts(ones[:2], 0.05, 1), "at least 4 bins"),
        (lambda ones: start_from_counts(ones, 0.0, 1), "bin_width"),
        (lambda ones: start_from_counts(0 * ones, 0.05, 1), "no spike"),
        (lambda ones: bits_per_spike(ones, ones[1:]), "one shape"),
        (lambda ones: bits_per_spike(-ones, ones), "not negative"),
        (lambda ones: stable_dynamics(ones), "shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(9, 3))
