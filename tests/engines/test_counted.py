"""The filter that counts the spikes of log-linear cells in steps."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS

import pyro_ppadf as ppadf
from pyro_ppadf.latents import stable_dynamics

TIMES = torch.tensor([0.0, 0.013, 0.1, 0.1, 0.2371, 0.33, 0.5, 0.6], dtype=torch.float64)
NEURONS = 12


def parameters(dim, seed=0):
    random = torch.Generator().manual_seed(seed)
    free, loading, offset = (
        torch.randn(*shape, generator=random).double() for shape in [(dim, dim), (NEURONS, dim), (dim,)]
    )
    gains = 0.5 + torch.rand(2, NEURONS, generator=random).double()
    return [0.3 * free, 0.6 * loading / dim**0.5, torch.full((NEURONS,), 10.0).double(), offset, gains]


def process(free, loading, base_rate, offset, gains, duration=0.5, plain=False, **options):
    dim, own = free.size(-1), stable_dynamics(free)
    dynamics = ppadf.LinearDynamics(own.drift, own.diffusion, offset=offset, control_matrix=torch.ones(dim, 1).double())
    inputs = {
        "control": ([0.0, 0.14], [[0.0], [3.0]]),
        "gain": ([0.0, 0.4], gains[:, 0]),
        "neuron_gain": ([0.0, 0.1], gains),
        "observed": [[0.0, 0.2], [0.26, 1.0]],
    }
    start, cells = dist.Normal(0.3 * offset, 1.0).to_event(1), ppadf.LogLinearNeurons(base_rate, loading)
    return ppadf.PointProcessHMM(
        start, dynamics, cells, duration, **{"spikes_per_step": 2} | ({} if plain else inputs) | options
    )


def drawn(values, shape=(), **options):
    return process(*values, **options).simulate([], shape)[1]


def counted(spikes, width=0.02, bins=25):
    real = spikes[spikes[:, 0].isfinite()]
    index = (real[:, 0] / width).long(), real[:, 1].long()
    return torch.zeros(bins, NEURONS).double().index_put(index, torch.ones(len(real)).double(), accumulate=True)


def summary(hmm, value):
    paths = hmm.filter_path(value, TIMES), hmm.smooth_path(value, TIMES)
    return [hmm.log_prob(value), *(part for path in paths for part in (path.mean, path.covariance))]


def test_short_steps_give_the_filter_that_takes_each_spike_alone():
    values = parameters(2)
    spikes = drawn(values, (3,))
    exact = summary(process(*values, spikes_per_step=1, max_step=1e-4), spikes)
    for options, tolerance in (({"max_step": 1e-4}, 3e-3), ({}, 0.5)):
        for ours, theirs in zip(summary(process(*values, **options), spikes), exact, strict=True):
            torch.testing.assert_close(ours, theirs, atol=tolerance if ours.dim() == 1 else tolerance / 4, rtol=0)


@pytest.mark.parametrize(("drift", "noise", "offset", "first"), [(0, 0, 0, 0), (0, 0.01, 0.5, -1), (-1, 1.4, 0, -4)])
def test_the_steps_follow_a_state_that_is_still_or_driven_or_starts_low(drift, noise, offset, first):
    dynamics = ppadf.LinearDynamics(drift * torch.eye(4), noise, offset=offset)
    parts = dist.Normal(torch.full((4,), 1.0 * first).double(), 0.1).to_event(1), dynamics
    parts += (ppadf.LogLinearNeurons(5.0, 0.3 + 0.1 * torch.randn(NEURONS, 4)), 4.0)
    spikes = ppadf.PointProcessHMM(*parts).simulate([])[1]
    ours, fine = (ppadf.PointProcessHMM(*parts, max_step=step).filter_path(spikes, [4.0]) for step in (None, 1e-3))
    torch.testing.assert_close(ours.log_likelihood, fine.log_likelihood, atol=0.5, rtol=0)
    torch.testing.assert_close(ours.mean, fine.mean, atol=0.05, rtol=0)


def test_times_in_float32_name_the_same_bins():
    values, counts = parameters(4), torch.poisson(torch.full((60, NEURONS), 0.5))
    found = []
    for dtype in (torch.float32, torch.float64):
        ends = torch.arange(1, 61, dtype=dtype) * 0.02
        path = process(*values, torch.tensor(1.2, dtype=dtype), plain=True).binned(0.02).filter_path(counts, ends)
        found.append((path.mean, path.log_likelihood))
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_a_negative_rate_is_named_where_validation_is_off():
    values = parameters(4)
    spikes, values[2][0] = torch.tensor([[0.05, 0.0]]).double(), -1.0
    with pyro.validation_enabled(False), pytest.warns(RuntimeWarning, match="rate is negative"):
        assert process(*values).log_prob(spikes).isnan()


def test_counts_have_the_probability_that_quadrature_gives():
    """The state stands still, so the bins' rates are exact. Only the Gaussian shape is assumed."""
    cells = ppadf.LogLinearNeurons([30.0, 50.0], [[0.3], [-0.2]])
    hmm = ppadf.PointProcessHMM(
        dist.Normal(torch.zeros(1).double(), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0), cells, 0.3
    )
    counts, grid = torch.tensor([[4.0, 3], [6, 5], [2, 2]]).double(), torch.linspace(-7, 7, 2001).double()
    joint = dist.Poisson(0.1 * cells.rate(grid[:, None, None])).log_prob(counts).sum((1, 2)) + dist.Normal(
        0, 1
    ).log_prob(grid)
    assert float(hmm.binned(0.1).log_prob(counts)) == pytest.approx(
        float(joint.logsumexp(0)) + math.log(0.007), abs=0.02
    )
    assert float(hmm.binned(0.1).filter_path(counts, [0.3]).mean) == pytest.approx(
        float(joint.softmax(0) @ grid), abs=0.02
    )


def test_counts_and_their_spikes_differ_by_a_constant():
    values = parameters(4)
    spikes = drawn(values)
    counts, hmm = counted(spikes), process(*values, spikes_per_step=10**6, max_step=0.02)
    constant = counts.sum() * math.log(0.02) - (counts + 1).lgamma().sum()
    torch.testing.assert_close(hmm.binned(0.02).log_prob(counts), hmm.log_prob(spikes) + constant)
    torch.testing.assert_close(hmm.binned(0.02).smooth_path(counts, TIMES).mean, hmm.smooth_path(spikes, TIMES).mean)
    ends = torch.arange(30).double() * 0.02
    torch.testing.assert_close(hmm.binned(0.02).filter_path(counts, ends).mean, hmm.filter_path(spikes, ends).mean)


@pytest.mark.parametrize("binned", [False, True])
def test_the_kernel_and_its_adjoint_agree_with_torch(binned):
    values = [part.requires_grad_() for part in parameters(5)]
    spikes = drawn(values, (2,))
    found = []
    for engine in ("numba", "torch"):
        hmm = process(*values, engine=engine)
        parts = summary(hmm.binned(0.02), torch.stack([*map(counted, spikes)])) if binned else summary(hmm, spikes)
        found.append([*parts, *torch.autograd.grad(sum(part.sin().sum() for part in parts), values)])
    torch.testing.assert_close(*found, atol=1e-8, rtol=1e-7)


def test_the_gradient_agrees_with_finite_differences_where_a_bin_is_taken_in_portions():
    values = [part.requires_grad_() for part in parameters(3)]
    counts = counted(drawn(values))
    counts[3, 0] += 12
    assert torch.autograd.gradcheck(lambda *x: process(*x).binned(0.02).log_prob(counts), values, fast_mode=True)


def test_zero_loadings_have_their_gradient():
    values = parameters(4)
    spikes, loading = drawn(values), torch.zeros_like(values[1], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: process(values[0], x, *values[2:]).log_prob(spikes), [loading], fast_mode=True
    )


@given(st.integers(1, 32), st.integers(0, 99))
def test_a_batch_gives_what_each_trial_gives_alone_in_any_dimension(dim, seed):
    pyro.set_rng_seed(seed)
    values, durations = parameters(dim, seed), torch.tensor([0.0, 0.11, 0.5]).double()
    spikes = drawn(parameters(2, seed), duration=durations)  # any spikes will do, and these are quick to draw
    scales = torch.tensor([1.0, 2.0]).double()[:, None, None, None]
    together = summary(process(values[0] * scales, *values[1:], durations), spikes)
    alone = summary(process(values[0] * 2, *values[1:], durations[1]), spikes[1])
    torch.testing.assert_close([part[1, 1] for part in together], alone, atol=1e-7, rtol=1e-7)


def test_a_reading_sees_no_later_spike_and_changes_no_step():
    values = parameters(4)
    spikes, hmm = drawn(values), process(*values)
    whole, early = hmm.filter_path(spikes, TIMES), hmm.filter_path(spikes[spikes[:, 0] <= TIMES[5]], TIMES[5:6])
    torch.testing.assert_close(whole.mean[5], early.mean[0])
    torch.testing.assert_close(whole.log_likelihood, hmm.log_prob(spikes))


def test_vmap_and_a_second_derivative_work():
    values = parameters(4)
    spikes, scales = drawn(values, duration=0.1), torch.tensor([0.9, 1.0, 1.1]).double()

    def value(scale):
        return process(values[0] * scale, values[1] * scale, *values[2:], 0.1).log_prob(spikes)

    torch.testing.assert_close(torch.func.vmap(value)(scales), torch.stack([*map(value, scales)]))
    assert torch.autograd.gradgradcheck(value, [scales[1].clone().requires_grad_()])


def test_nuts_gives_the_same_draws_with_and_without_a_trace():
    values = parameters(4)
    counts = counted(drawn(values, plain=True))

    def model():
        scale = pyro.sample("scale", dist.LogNormal(torch.zeros(()).double(), 0.3))
        pyro.sample("counts", process(values[0], values[1] * scale, *values[2:], plain=True).binned(0.02), obs=counts)

    draws = []
    for traced in (False, True):
        pyro.set_rng_seed(1)
        (mcmc := MCMC(NUTS(model, jit_compile=traced, ignore_jit_warnings=True), 4, 4, disable_progbar=True)).run()
        draws.append(mcmc.get_samples()["scale"])
    torch.testing.assert_close(*draws)
    assert len(draws[0].unique()) > 1
    assert ppadf.sample_paths(model, mcmc.get_samples(), [0.1, 0.2]).shape == (4, 2, 4)


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_a_trial_that_overflows_is_named_and_spoils_no_other(engine):
    values = parameters(4)
    counts, loading = counted(drawn(values)), torch.stack([values[1], 1e3 * values[1]])
    hmm = process(values[0], loading, *values[2:], engine=engine).binned(0.02)
    with pytest.warns(RuntimeWarning, match=r"first in \[1\].*overflowed"):
        found = hmm.log_prob(counts)
    assert found[1].isnan()
    torch.testing.assert_close(found[0], process(*values).binned(0.02).log_prob(counts))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda counts: counts[:, 1:], "shape"),
        (lambda counts: counts[:20], "less than the duration"),
        (lambda counts: counts + 0.5, "whole numbers"),
        (lambda counts: counts - 1, "whole numbers"),
        (lambda counts: counts * math.nan, "whole numbers"),
        (lambda counts: counts + 1, "outside the observed"),
        (lambda counts: torch.cat([counts, counts[:1] + 1]), "past the duration"),
    ],
)
def test_counts_that_do_not_fit_are_refused(spoil, message):
    values = parameters(4)
    with pytest.raises(ValueError, match=message):
        process(*values).binned(0.02).log_prob(spoil(counted(drawn(values))))


def test_a_process_that_cannot_be_binned_says_why():
    with pytest.raises(ValueError, match="a mixture"):
        process(*parameters(2), num_components=2).binned(0.02)
    with pytest.raises(ValueError, match="multiples of"):
        process(*parameters(2)).binned(0.03)


def test_sampled_counts_have_the_mean_of_the_closed_form():
    free, loading, base_rate, *_ = parameters(4)
    cells, start = ppadf.LogLinearNeurons(base_rate, loading), dist.Normal(torch.zeros(4).double(), 1.0).to_event(1)
    counts = ppadf.PointProcessHMM(start, stable_dynamics(free), cells, 0.2).binned(0.1).sample((800,))
    expected = 0.1 * cells.mean_rate(torch.zeros(1, 4).double(), torch.eye(4).double()[None])
    torch.testing.assert_close(counts.mean((0, 1)), expected[0], rtol=0.15, atol=0)


@pytest.mark.parametrize("engine", ["numba", "torch"])
def test_online_it_takes_the_same_steps_and_resumes(engine, tmp_path):
    values = parameters(4)
    spikes, hmm = drawn(values), process(*values, engine=engine)
    times = torch.cat([TIMES[:5], torch.tensor([0.26, 0.261, 0.4, 0.5]).double()])
    whole, online = hmm.filter_path(spikes, times), ppadf.OnlineFilter(hmm)
    for k, time in enumerate(times):
        online.observe(spikes[(spikes[:, 0] > online.time) & (spikes[:, 0] <= time)], until=time)
        online.save(tmp_path / "state.npz")
        online = ppadf.OnlineFilter.load(tmp_path / "state.npz", hmm)
        torch.testing.assert_close((online.mean, online.covariance), (whole.mean[k], whole.covariance[k]))
    assert online.log_likelihood == pytest.approx(float(whole.log_likelihood))


def test_an_input_that_is_set_online_acts_as_one_known_before():
    values = parameters(4)
    options = {"plain": True, "spikes_per_step": 10**6, "max_step": 0.03}
    known = process(*values, control=([0.0, 0.2], [[0.0], [5.0]]), gain=([0.0, 0.2], [1.0, 2.0]), **options)
    spikes, online = known.simulate([])[1], ppadf.OnlineFilter(process(*values, **options))
    online.observe(spikes[spikes[:, 0] < 0.2], until=0.2)
    online.set_inputs(control=5.0, gain=2.0)
    online.observe(spikes[spikes[:, 0] >= 0.2], until=0.5)
    torch.testing.assert_close(online.mean, known.filter(spikes).mean)
