import math

import pytest
import torch
from torch.distributions.constraints import positive

import pyro_ppadf as ppadf
from pyro_ppadf import encoding
from pyro_ppadf.encoding.gradient import error_with_gradient
from tests.cases import double, normal
from tests.encoding.closed_form import static_error, static_uniform

TIMES = double([1.0])


def gradient(build, values, trials=2000):
    """The estimate and its standard error, from 10 repeats."""
    found = []
    for _ in range(10):
        leaves = double(values).requires_grad_()
        error = error_with_gradient(build(*leaves), TIMES, double([1.0]), trials, 4).mean()
        found.append(torch.autograd.grad(error, leaves)[0])
    return torch.stack(found).mean(0), torch.stack(found).std(0) / 10**0.5


@pytest.mark.parametrize("peak", [0.5, 8.0])
def test_the_gradient_is_that_of_the_closed_form(peak):
    """The peak rate acts only through the distribution of the spikes, so the filter's own gradient in it is zero."""
    values = double([peak, 0.5]).requires_grad_()
    (truth,) = torch.autograd.grad(static_error(*values), values)
    found, stderr = gradient(static_uniform, [peak, 0.5])
    assert ((found - truth).abs() < 4 * stderr).all() and (stderr < 0.15 * truth.abs()).all()


POPULATIONS = {
    "edge of an interval": lambda x: ppadf.IntervalPopulation(6.0, 0.3, x - 0.8, 3.0),
    "centre of a Gaussian": lambda x: ppadf.GaussianPopulation(8.0, 1.0, x[..., None], 0.3),
    "neuron in a mixture": lambda x: ppadf.MixturePopulation(
        [ppadf.Neurons(8.0, 1.0, x[..., None, None], background=0.3), ppadf.UniformPopulation(0.3, 1.0)]
    ),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_the_gradient_matches_differences_of_simulated_errors(name):
    def build(x):
        return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(0.2, 0.5), POPULATIONS[name](x), 1.0)

    ends = encoding.evaluate(build(double([0.35, 0.65])), TIMES, 25_000)
    slope, noise = ends.squared_error.diff() / 0.3, ends.squared_error_stderr.norm() / 0.3
    found, stderr = gradient(build, [0.5], 1000)
    assert (found - slope).abs() < 3.5 * stderr.hypot(noise) < slope.abs()


def test_the_search_finds_the_best_width():
    widths = torch.logspace(-3, 1, 400).double()
    design = encoding.optimize(
        lambda width: static_uniform(double(2.0), width), {"width": 3.0}, TIMES, constraints={"width": positive}
    )
    assert static_error(double(2.0), design.parameters["width"]) < 1.02 * static_error(double(2.0), widths).min()
    assert design.history["width"].shape == design.errors.shape == (80,) and design.num_simulations == 20_000


def test_the_budget_binds_at_the_constrained_optimum():
    """With the rate fixed, narrower tuning is always better, so the width goes to its floor."""
    limits = {"peak": positive, "width": torch.distributions.constraints.greater_than(0.3)}
    start = {"peak": 10.0, "width": 2.0}
    design = encoding.optimize(static_uniform, start, TIMES, constraints=limits, max_rate=5.0, num_steps=60)
    peak, width = design.parameters.values()
    assert 4.9 < peak * (2 * math.pi * width).sqrt() < 5.005 and width < 0.33


def test_custom_tuning_under_nonlinear_dynamics_has_the_gradient_of_the_same_model_in_closed_form():
    def plain(x):
        return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(0.2, 0.5), ppadf.Neurons(x, 4.0, 2.0), 1.0)

    def general(x):
        population = ppadf.CustomPopulation(lambda z: x * (-((z - 2) ** 2) / 8).exp(), degree=15)
        return ppadf.PointProcessHMM(
            normal(), ppadf.NonlinearDynamics(lambda z: -0.2 * z, 0.5, step=0.2), population, 1
        )

    (truth, noise), (found, stderr) = gradient(plain, [1.0]), gradient(general, [1.0], 400)
    assert (found - truth).abs() < 3.5 * stderr.hypot(noise) < truth.abs()


def drifting(x):
    return ppadf.PointProcessHMM(normal(), ppadf.ornstein_uhlenbeck(x, 1.0), ppadf.UniformPopulation(x, 1.0), 1.0)


@pytest.mark.parametrize(
    ("build", "options", "words"),
    [
        (drifting, {}, "only the population"),
        (lambda x: static_uniform(x.detach(), double(1.0)), {}, "no gradient reaches"),
        (lambda x: static_uniform(x.expand(2), double(1.0)), {}, "batch"),
        (lambda x: static_uniform(x, double(1.0)), {"constraints": {"y": positive}}, "constraints"),
        (lambda x: static_uniform(9 + x.sigmoid(), double(1.0)), {"max_rate": 1.0}, "max_rate"),
    ],
)
def test_what_would_mislead_the_search_is_refused(build, options, words):
    with pytest.raises(ValueError, match=words):
        encoding.optimize(build, {"x": 1.0}, TIMES, **options)
