"""PointProcessHMM under Pyro's handlers and inference algorithms."""

import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoLaplaceApproximation, AutoNormal
from pyro.infer.inspect import get_model_relations
from pyro.optim import Adam, ClippedAdam

import pyro_ppadf as ppadf
from tests.cases import ENGINES, double

START = dist.Normal(torch.zeros(1), 1.0).to_event(1)
NEURONS = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 8)[:, None])
TRUTH = {"decay": torch.tensor(2.0), "noise": torch.tensor(1.5)}
both = pytest.mark.parametrize("engine", ENGINES)
tracing = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")


def process(decay, noise, duration=5.0, **options):
    return ppadf.PointProcessHMM(START, ppadf.ornstein_uhlenbeck(decay, noise), NEURONS, duration, **options)


def simulate(trials, duration=5.0):
    return process(**TRUTH, duration=duration).simulate([], (trials,))[1]


def model(spikes, subsample=None, mask=True, **options):
    decay = pyro.sample("decay", dist.LogNormal(0.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    with pyro.plate("trials", len(spikes), subsample=subsample), poutine.mask(mask=mask):
        pyro.sample("spikes", process(decay, noise, **options), obs=pyro.subsample(spikes, event_dim=2))


def site_log_prob(*args, **kwargs):
    trace = poutine.trace(pyro.condition(model, TRUTH)).get_trace(*args, **kwargs)
    trace.compute_log_prob()
    return trace.nodes["spikes"]["log_prob"]


def assert_recovered(draws):
    for name, truth in TRUTH.items():
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std() < 0.7 * truth, name


def test_subsampling_rescales_and_masks_drop_trials():
    spikes = simulate(4)
    each = process(**TRUTH).log_prob(spikes)
    torch.testing.assert_close(site_log_prob(spikes, subsample=torch.tensor([3, 1])), 2 * each[[3, 1]])
    mask = torch.tensor([True, False, True, False])
    torch.testing.assert_close(site_log_prob(spikes, mask=mask), each * mask)
    torch.testing.assert_close(process(**TRUTH).mask(mask).log_prob(spikes), each * mask)


def test_svi_with_vectorised_particles_recovers_the_dynamics():
    spikes, guide = simulate(12), AutoNormal(model)
    elbo = Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, ClippedAdam({"lr": 0.1, "lrd": 0.99, "betas": (0.8, 0.9)}), elbo)
    for _ in range(200):
        svi.step(spikes)
    assert_recovered(Predictive(guide, num_samples=200)(spikes))


@pytest.mark.long
def test_nuts_recovers_the_dynamics():
    mcmc = MCMC(NUTS(model, max_tree_depth=3), 60, 40, disable_progbar=True)
    mcmc.run(simulate(12))
    assert_recovered(mcmc.get_samples())


@tracing
def test_nuts_takes_the_same_steps_under_a_trace():
    spikes, draws = simulate(3), []
    for jit_compile in (False, True):
        pyro.set_rng_seed(1)
        mcmc = MCMC(NUTS(model, jit_compile=jit_compile, max_tree_depth=3), 6, 6, disable_progbar=True)
        mcmc.run(spikes)
        draws.append(mcmc.get_samples())
    torch.testing.assert_close(*draws)
    assert len(draws[0]["noise"].unique()) > 1


FORKED = """
import torch
from pyro.infer import MCMC, NUTS
from tests.distributions.test_pyro import TRUTH, model, process, simulate

torch.set_num_threads(2)
spikes, noise = simulate(24), torch.tensor(1.0, requires_grad=True)
process(1.0, noise).log_prob(spikes).sum().backward()  # the parent has used its threads before it forks
torch.set_num_threads(1)
torch.multiprocessing.cpu_count = lambda: 8  # on two cores Pyro would run the chains one after another
mcmc = MCMC(NUTS(model, max_tree_depth=3), 8, 8, num_chains=2, mp_context="fork", disable_progbar=True)
mcmc.run(spikes[:2])
draws = mcmc.get_samples(group_by_chain=True)["noise"]
print(type(mcmc.sampler).__name__, list(draws.shape), bool(draws.isfinite().all()))
"""


def test_forked_chains_finish(pytestconfig):
    command = [sys.executable, "-c", FORKED]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=pytestconfig.rootpath)
    assert done.stdout.strip() == "_MultiSampler [2, 8] True", done.stderr


@tracing
@both
def test_a_trace_follows_new_data_and_new_parameters(engine):
    def loss(noise, spikes):
        return process(1.0, noise, 0.12, engine=engine).log_prob(spikes).sum()

    first, second = simulate(2, 0.08), simulate(2, 0.12)
    traced = torch.jit.trace(loss, (torch.tensor(0.5, requires_grad=True), first), check_trace=False)
    noise = torch.tensor(2.0, requires_grad=True)
    found, truth = traced(noise, second), loss(noise, second)
    torch.testing.assert_close((found, torch.autograd.grad(found, noise)), (truth, torch.autograd.grad(truth, noise)))
    with pytest.raises(Exception, match="sorted"):
        traced(noise, second.flip(-2))


@tracing
def test_the_jit_elbo_equals_the_plain_one():
    spikes, guide = simulate(3), AutoDelta(model)
    plain = Trace_ELBO().loss(model, guide, spikes)
    assert JitTrace_ELBO(ignore_jit_warnings=True).loss(model, guide, spikes) == pytest.approx(plain, rel=1e-5)


def generative(scale=1.0):
    height = pyro.sample("height", dist.LogNormal(2.0, scale))
    population = ppadf.Neurons(height[..., None], 1.0, 0.0)
    with pyro.plate("trials", 3):
        pyro.sample(
            "spikes", ppadf.PointProcessHMM(START, ppadf.ornstein_uhlenbeck(1, 1), population, 1.0, max_events=60)
        )


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_stacks_its_draws_and_a_wide_prior_has_a_way_round(parallel):
    draws = {"height": torch.tensor([1.0, 30.0] * 10)}
    with pytest.raises(ValueError, match=r"pyro\.condition"):
        for _ in range(50):
            Predictive(generative, draws, parallel=parallel)(3.0)
    pinned = pyro.condition(generative, {"height": draws["height"][0]})
    spikes = Predictive(pinned, draws, parallel=parallel)(3.0)["spikes"]
    assert spikes.shape == (20, 3, 60, 2)
    counts = spikes[..., 0].isfinite().sum((1, 2))
    assert counts[0::2].max() < 10 < counts[1::2].min()


def test_laplace_finds_the_true_curvature():
    spikes = simulate(8, 1.0)

    def narrow():
        pyro.sample("spikes", process(2.0, pyro.sample("log_noise", dist.Normal(0.0, 1.0)).exp(), 1.0), obs=spikes[0])

    guide = AutoLaplaceApproximation(narrow)
    svi = SVI(narrow, guide, Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(60):
        svi.step()
    around = guide.loc.detach().double() + double([-0.02, 0, 0.02])
    curvature = -process(2.0, around.exp(), 1.0).log_prob(spikes[0]).diff(n=2) / 0.02**2
    width = guide.laplace_approximation().get_posterior().stddev
    assert float(width.detach()) == pytest.approx(float((curvature + 1).rsqrt()), rel=0.02)
    assert width < 0.6


@both
def test_higher_derivatives_and_function_transforms(engine):
    spikes = double([[0.01, 3], [0.025, 5]])

    def log_prob(noise):
        return process(double(1.0), noise, 0.04, engine=engine).log_prob(spikes)

    noises = double([0.7, 1.3]).requires_grad_()
    assert torch.autograd.gradgradcheck(log_prob, noises[0].detach().requires_grad_(), atol=1e-4)
    (slopes,) = torch.autograd.grad(log_prob(noises).sum(), noises, create_graph=True)
    (curvatures,) = torch.autograd.grad(slopes.sum(), noises)
    torch.testing.assert_close(torch.vmap(log_prob)(noises), log_prob(noises))
    torch.testing.assert_close(torch.vmap(torch.func.grad(log_prob))(noises), slopes)
    torch.testing.assert_close(torch.func.hessian(log_prob)(noises[0]), curvatures[0])


@both
def test_render_model_draws_the_edges(engine):
    arguments = {"model_args": (simulate(2, 0.1),), "model_kwargs": {"duration": 0.1, "engine": engine}}
    assert sorted(get_model_relations(model, **arguments)["sample_sample"]["spikes"]) == ["decay", "noise"]
    assert "noise -> spikes" in pyro.render_model(model, **arguments).source
