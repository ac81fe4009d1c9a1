"""Learning history and regimes, and the likelihood given the path."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, Trace_ELBO
from pyro.infer.autoguide import init_to_median

import pyro_ppadf as ppadf
from tests.cases import double, normal

CENTERS, DELAYS = torch.linspace(-3, 3, 13).double()[:, None], [0.01, 0.1]
OU = ppadf.ornstein_uhlenbeck(0.5, 1.0)
GAINS = ([0.0, 0.5], double([[1.0, 0.0], [0.5, 2.0]]))


def assert_recovered(build, truth, guess):
    """The logs of the true values lie within three posterior sds, which are far narrower than the prior's."""
    spikes = build(double(truth)).simulate([])[1]

    def model():
        log_values = pyro.sample("log_values", dist.Normal(double(guess).log(), 1.0).to_event(1))
        pyro.sample("spikes", build(log_values.exp()), obs=spikes)

    kernel = NUTS(model, step_size=0.05, max_tree_depth=3, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_samples=60, warmup_steps=40, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()["log_values"]
    assert ((draws.mean(0) - double(truth).log()).abs() < 3 * draws.std(0)).all() and (draws.std(0) < 0.45).all()


def test_nuts_recovers_history_weights():
    def build(weights):
        neurons = ppadf.Neurons(10.0, 0.25, CENTERS, history=ppadf.SpikeHistory(weights, DELAYS))
        return ppadf.PointProcessHMM(normal(), OU, neurons, 30.0)

    assert_recovered(build, [0.3, 0.15], [0.1, 0.1])


@pytest.mark.long
def test_nuts_recovers_two_diffusions_and_the_switch_rate():
    def build(values):
        dynamics = ppadf.SwitchingDynamics([ppadf.ornstein_uhlenbeck(0.5, noise) for noise in values[:2]], values[2])
        return ppadf.PointProcessHMM(normal(), dynamics, ppadf.UniformPopulation(200.0, 0.01), 40.0)

    assert_recovered(build, [0.2, 1.5, 0.6], [0.4, 1.0, 1.0])


def given_path(weights, gains=GAINS[1], **options):
    neurons = ppadf.Neurons([3.0, 5.0], 1.0, [[0.0], [1.0]], history=ppadf.SpikeHistory(weights, 0.1))
    return ppadf.MarkedPoisson(
        neurons, torch.zeros(2, 1).double(), [0.0, 1.0], neuron_gain=(GAINS[0], gains), **options
    )


def test_the_likelihood_given_a_path_is_its_formula_and_has_its_gradient():
    spikes, other = double([[0.2, 0], [0.6, 1], [0.6, 1], [0.7, 0], [math.inf, 0]]), 5 * math.exp(-0.5)
    rates = [3.0, 2 * other, 2 * other + 0.2 / 0.1, 1.5 + 0.4 * math.exp(-5) / 0.1]
    caused = sum(-weight * math.expm1((time - 1) / 0.1) for time, weight in ((0.2, 0.4), (0.6, 0.4), (0.7, 0.4)))
    weights = double([[0.4], [0.2]])
    assert float(given_path(weights).log_prob(spikes)) == pytest.approx(
        sum(map(math.log, rates)) - 2.25 - other - caused
    )
    inputs = weights.expand(3, 2, 1).clone().requires_grad_(), (GAINS[1] + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(lambda *parts: given_path(*parts).log_prob(spikes), inputs)


def test_samples_given_a_path_have_a_score_of_zero():
    spikes = given_path([[0.4], [0.2]], observed=[[0.0, 0.6], [0.65, 1.0]]).sample((3000,))
    weights, gains = (part.repeat(3000, 1, 1).requires_grad_() for part in (double([[0.4], [0.2]]), GAINS[1]))
    log_prob = given_path(weights, gains, observed=[[0.0, 0.6], [0.65, 1.0]]).log_prob(spikes[:, :60])
    by_weight, by_gain = torch.autograd.grad(log_prob.sum(), (weights, gains))
    for score in (by_weight, by_gain * gains.detach()):
        assert (score.mean(0).abs() <= 4 * score.std(0) / math.sqrt(3000)).all()


def test_the_guide_smooths_with_history_and_each_neurons_gain():
    neurons = ppadf.Neurons(20.0, 2.0, [[-1.0], [1.0]], history=ppadf.SpikeHistory(0.3, 0.02))
    process = ppadf.PointProcessHMM(normal(), OU, neurons, 1.0, neuron_gain=GAINS)
    spikes, times = process.simulate([])[1], torch.linspace(0, 1, 101).double()

    def model():
        path = pyro.sample("path", ppadf.DiffusionPath(normal(), OU, times))
        pyro.sample("spikes", ppadf.MarkedPoisson(neurons, path, times, neuron_gain=GAINS), obs=spikes)

    guide = ppadf.AutoADF(model)
    torch.testing.assert_close(guide.median()["path"], process.smooth_path(spikes, times).mean)
    loss = Trace_ELBO(200, max_plate_nesting=0, vectorize_particles=True).loss(model, guide)
    assert -loss == pytest.approx(float(process.log_prob(spikes)), abs=0.3)
