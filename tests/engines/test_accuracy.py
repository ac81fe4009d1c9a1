"""Both engines, against the reference answers, stiff ODE solutions and closed forms."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy.integrate import solve_ivp

import pyro_ppadf as ppadf
from tests.cases import ENGINES, REFERENCE, double, normal, reference_case, reference_errors

OU = ppadf.ornstein_uhlenbeck(1.0, 1.0)
SILENCE = torch.zeros(0, 2, dtype=torch.float64)
both = pytest.mark.parametrize("engine", ENGINES)


@pytest.mark.parametrize(
    ("name", "engine"),
    [(name, "numba") for name in REFERENCE]
    + [(name, "torch") for name in ("uniform", "gaussian_sparse", "hidden_velocity_gaussian")],
)
def test_defaults_match_the_reference(name, engine):
    mean, sd, log_likelihood = reference_errors(name, engine=engine)
    assert mean < 0.01
    assert sd < 0.01
    assert log_likelihood < 0.02


@pytest.mark.parametrize(
    ("name", "step"), [*((name, None) for name in REFERENCE), ("gaussian_sparse", 0.04), ("interval", 0.01)]
)
def test_the_torch_engine_takes_the_kernels_steps_in_each_reference_case(name, step):
    """So it has the kernel's accuracy and order. It is slow, so each case ends at the first reading after a spike."""
    results = []
    for engine in ENGINES:
        whole, spikes, times = reference_case(name)
        options = {"observation_matrix": whole.observation_matrix, "max_step": step, "engine": engine}
        end = min(time for time in times if time > spikes[0, 0])
        first = ppadf.PointProcessHMM(whole.initial_dist, whole.dynamics, whole.population, end, **options)
        found = first.filter_path(spikes[spikes[:, 0] <= end], [end])
        results.append((found.mean, found.covariance, found.log_likelihood))
    torch.testing.assert_close(*results, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "step"), [("gaussian_sparse", 0.04)] + [(name, 5e-4) for name in REFERENCE if name != "uniform"]
)
def test_the_error_is_of_second_order(name, step):
    coarse, fine = (np.array(reference_errors(name, max_step=step / k)) for k in (1, 4))
    assert (np.log(coarse / fine) / math.log(4) > 1.8).all()


def silence_by_ode(mean, peak, times, decay=1.0):
    """The paper's scalar equations for one sensor of variance 0.25 at 0, under unit noise."""

    def slope(_, state):
        mean, variance, _ = state
        width = variance + 0.25
        rate = peak * math.sqrt(0.25 / width) * math.exp(-(mean**2) / width / 2)
        spread = variance**2 / width * (1 - mean**2 / width) * rate
        return [-decay * mean + variance / width * mean * rate, 1 - 2 * decay * variance + spread, -rate]

    return double(solve_ivp(slope, (0, times[-1]), [mean, 1.0, 0.0], "Radau", times, rtol=1e-9, atol=1e-12).y)


@both
@pytest.mark.parametrize("mean", [0.0, 0.3, 4.0])
def test_silence_at_a_peak_rate_of_a_million_is_resolved(mean, engine):
    times = [1e-3, 0.1, 1.0]
    process = ppadf.PointProcessHMM(normal(mean), OU, ppadf.Neurons(1e6, 0.25, 0.0), 1.0, engine=engine)
    found, (means, variances, log_likelihoods) = process.filter_path(SILENCE, times), silence_by_ode(mean, 1e6, times)
    assert ((found.mean[:, 0] - means).abs() < 0.02 * variances.sqrt()).all()
    torch.testing.assert_close(found.stddev[:, 0], variances.sqrt(), rtol=0.02, atol=0)
    assert float(found.log_likelihood) == pytest.approx(float(log_likelihoods[-1]), abs=0.05)


@both
@pytest.mark.parametrize("max_step", [0.01, 10.0])
def test_stiff_silence_stays_definite_at_any_step(max_step, engine):
    start = dist.MultivariateNormal(double([0.1, 0.0]), double([[1.0, 0.9], [0.9, 1.0]]))
    population = ppadf.Neurons(1e6, 0.05, torch.randn(5, 2, dtype=torch.float64))
    dynamics = ppadf.ornstein_uhlenbeck(1.0, 1.0, dim=2)
    end = 0.05 if engine == "torch" and max_step < 1 else 1.0  # the start is the stiff part
    process = ppadf.PointProcessHMM(start, dynamics, population, end, max_step=max_step, engine=engine)
    assert (torch.linalg.eigvalsh(process.filter_path(SILENCE, [0.01, end / 2, end]).covariance) > 0).all()


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variance", [1.0, 1e-10])
def test_a_spike_50_sd_away_has_its_closed_form(variance, dtype, engine):
    start = dist.Normal(torch.zeros(1, dtype=dtype), 1.0).to_event(1)
    process = ppadf.PointProcessHMM(start, OU, ppadf.Neurons(3.0, variance, 50.0), 0.0, engine=engine)
    found, total = process.filter_path(double([[0.0, 0]]), [0.0]), 1 + variance
    assert found.mean.dtype == dtype
    assert float(found.mean) == pytest.approx(50 / total, rel=1e-5)
    assert float(found.covariance) == pytest.approx(variance / total, rel=1e-3)
    assert float(found.log_likelihood) == pytest.approx(
        math.log(3 * (variance / total) ** 0.5) - 1250 / total, rel=1e-5
    )


def test_an_hour_of_spikes_stays_definite_and_calibrated():
    start = dist.MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double())
    population = ppadf.Neurons(10.0, 0.2, 3 * torch.rand(30, 2).double() - 1.5, background=0.1)
    process = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(0.5, 0.5, dim=2), population, 3600.0)
    times = torch.arange(1, 3601.0)
    states, spikes = process.simulate(times)
    found = process.filter_path(spikes, times)
    assert len(spikes) > 100_000
    assert (torch.linalg.eigvalsh(found.covariance) > 0).all()
    assert float(((states - found.mean) / found.stddev).std()) == pytest.approx(1, abs=0.05)


def test_the_answer_does_not_depend_on_the_requested_times():
    process, spikes, times = reference_case("mixture")
    sparse = process.filter_path(spikes, times)
    dense = process.filter_path(spikes, torch.arange(1, 301).double() / 100)
    torch.testing.assert_close(dense.mean[29::30], sparse.mean, atol=1e-3, rtol=0)
    torch.testing.assert_close(dense.log_likelihood, process.log_prob(spikes), atol=0.01, rtol=0)


def test_the_default_steps_are_free_of_units():
    def run(second, metre):
        population = ppadf.Neurons(20 / second, 0.3 * metre**2, double([[-1.0], [0.5]]) * metre)
        dynamics = ppadf.ornstein_uhlenbeck(1 / second, metre / math.sqrt(second))
        process = ppadf.PointProcessHMM(normal(0.0, metre**2), dynamics, population, 2 * second)
        return process.filter(double([[0.3 * second, 0], [0.9 * second, 1]])).mean / metre

    torch.testing.assert_close(run(1000.0, 1e-3), run(1.0, 1.0), atol=1e-9, rtol=0)


def test_log_prob_has_no_jumps_where_the_number_of_steps_changes():
    """Zoom in on the place where the slope explains the values worst. A kink fades then; a jump would stay."""
    low, high, population = 0.3, 3.0, ppadf.Neurons(20.0, 0.3, [[-1.0], [0.5]])
    for _ in range(4):
        noise = torch.linspace(low, high, 101, dtype=torch.float64, requires_grad=True)
        process = ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(1.0, noise), population, 2.0)
        value = process.log_prob(double([[0.3, 0], [0.9, 1]]))
        (slope,) = torch.autograd.grad(value.sum(), noise)
        unexplained, worst = (value.diff() - (slope[1:] + slope[:-1]) / 2 * noise.diff()).abs().max(0)
        low, high = noise[worst : worst + 2].tolist()
    assert unexplained < 1e-8


@both
def test_the_uniform_coding_filter_ignores_silence(engine):
    _, spikes, times = reference_case("gaussian_sparse")
    blind, *_ = reference_case("gaussian_sparse", ignore_silence=True, engine=engine)
    uniform = ppadf.PointProcessHMM(blind.initial_dist, blind.dynamics, ppadf.UniformPopulation(1.0, 0.25), 10.0)
    found, truth = blind.filter_path(spikes, times), uniform.filter_path(spikes, times)
    torch.testing.assert_close((found.mean, found.covariance), (truth.mean, truth.covariance))
