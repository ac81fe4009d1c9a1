"""Each population's terms, against quadrature over the state and over the sensors' centres."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate

import pyro_ppadf as ppadf
from pyro_ppadf.engines.batched.updates import Belief, field_outcomes, field_rate, interval_rate, view
from pyro_ppadf.model.table import Field, fields_of_spike
from tests.cases import double

RIDGE = double([[2.0, 1.0], [1.0, 0.5]])
WIDTH = double([[0.5, 0.2], [0.2, 0.3]])


def bump(z, center, precision):
    offset = z - double(center)
    return torch.exp(-torch.einsum("...i,ij,...j->...", offset, precision, offset) / 2)


def grid(dim, points, reach=7.0):
    axis = torch.linspace(-reach, reach, points, dtype=torch.float64)
    return torch.cartesian_prod(*[axis] * dim).reshape(-1, dim), float(axis[1] - axis[0]) ** dim


def over_centers(z, density, precision):
    centers, cell = grid(z.size(-1), 61)
    return bump(z[:, None], centers, precision) @ density(centers) * cell


def over_interval(z, low, high, variance):
    def rate(point):
        return integrate.quad(lambda c: math.exp(-((point - c) ** 2) / 2 / variance), low, high)[0]

    return double([rate(float(point)) for point in z])


CENTERS = torch.distributions.MultivariateNormal(double([0.5, -0.5]), double([[1.0, -0.3], [-0.3, 0.8]]))
CASES = {
    "single sensor": (ppadf.Neurons(7.0, 0.3, 0.4), lambda z: 7 * bump(z, [0.4], double([[1 / 0.3]]))),
    "fields and backgrounds": (
        ppadf.Neurons([3.0, 5.0], WIDTH, [[0.0, 1.0], [1.0, -1.0]], owner=[0, 0], background=[0.5, 2.0]),
        lambda z: 3 * bump(z, [0, 1], WIDTH.inverse()) + 5 * bump(z, [1, -1], WIDTH.inverse()) + 2.5,
    ),
    "singular": (
        ppadf.Neurons(4.0, center=[[0.3, 0.1]], tuning_precision=RIDGE),
        lambda z: 4 * bump(z, [0.3, 0.1], RIDGE),
    ),
    "log-linear": (
        ppadf.Neurons(4.0, center=[[0.0, 0.0]], tuning_precision=0.0, slope=[0.5, -0.3]),
        lambda z: 4 * torch.exp(z @ double([0.5, -0.3])),
    ),
    "uniform": (ppadf.UniformPopulation(3.0, 0.4), lambda z: 3 * math.sqrt(2 * math.pi * 0.4) + 0 * z[:, 0]),
    "gaussian": (
        ppadf.GaussianPopulation(9.0, WIDTH, CENTERS.mean, CENTERS.covariance_matrix),
        lambda z: 9 * over_centers(z, lambda c: CENTERS.log_prob(c).exp(), WIDTH.inverse()),
    ),
    "singular gaussian": (
        ppadf.GaussianPopulation(9.0, None, CENTERS.mean, CENTERS.covariance_matrix, tuning_precision=RIDGE),
        lambda z: 9 * over_centers(z, lambda c: CENTERS.log_prob(c).exp(), RIDGE),
    ),
    "interval": (ppadf.IntervalPopulation(6.0, 0.2, -1.0, 0.7), lambda z: 6 * over_interval(z, -1.0, 0.7, 0.2)),
    "flat interval": (
        ppadf.IntervalPopulation(6.0, None, -1.0, 0.5, tuning_precision=0.0),
        lambda z: 9.0 + 0 * z[:, 0],
    ),
    "mixture": (
        ppadf.MixturePopulation([ppadf.IntervalPopulation(6.0, 0.2, -1.0, 0.7), ppadf.Neurons(7.0, 0.3, 0.4)], [2, 3]),
        lambda z: 12 * over_interval(z, -1.0, 0.7, 0.2) + 21 * bump(z, [0.4], double([[1 / 0.3]])),
    ),
}


def belief_on_grid(dim):
    belief = Belief(double([0.3, -0.2])[:dim], double([[0.6, 0.25], [0.25, 0.5]])[:dim, :dim])
    z, cell = grid(dim, 57)
    return belief, z, torch.distributions.MultivariateNormal(*belief).log_prob(z).exp() * cell


@pytest.mark.parametrize("name", CASES)
def test_silence_terms_match_quadrature(name):
    population, total_rate = CASES[name]
    belief, z, mass = belief_on_grid(population.dim)
    rate, table, seen = total_rate(z), population.table(), view(belief, torch.eye(population.dim).double())
    torch.testing.assert_close(population.rate(z).sum(-1), rate, atol=1e-5, rtol=1e-5)
    assert (population.rate(z) <= population.rate_bound() * (1 + 1e-9)).all()

    parts = [field_rate(seen, Field.unpack(table.fields, population.dim))]
    if len(table.intervals):
        parts.append(interval_rate(seen, table.intervals))
    value, gradient, hessian = (sum(part[k] for part in parts) for k in range(3))
    expected, offset = mass @ rate, z - belief.mean
    excess = mass * (rate - expected)
    torch.testing.assert_close(value + table.background.sum(), expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(belief.cov @ gradient, excess @ offset, atol=1e-5, rtol=0)
    torch.testing.assert_close(belief.cov @ hessian @ belief.cov, (offset.T * excess) @ offset, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_spike_matches_the_moments_of_bayes_rule(name):
    population, _ = CASES[name]
    belief, z, mass = belief_on_grid(population.dim)
    source, mark = torch.tensor(0), double([0.2, 0.6])[: population.dim]
    if population.continuous:
        part = getattr(population, "components", [population])[0]
        likelihood = bump(z, mark, part.tuning_precision) * part.peak_rate * (2 if name == "mixture" else 1)
    else:
        likelihood = population.rate(z)[:, 0]
    field = fields_of_spike(population.table(), source, mark)
    outcomes = field_outcomes(belief, torch.eye(population.dim).double(), field)
    found, log_rate = outcomes.together(), outcomes.log_rate
    weights = mass * likelihood / (mass @ likelihood)
    offset = z - weights @ z
    torch.testing.assert_close(log_rate, (mass @ likelihood).log(), atol=1e-6, rtol=0)
    torch.testing.assert_close(found.mean, weights @ z, atol=1e-6, rtol=0)
    torch.testing.assert_close(found.cov, (offset.T * weights) @ offset, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["uniform", "interval", "gaussian", "singular gaussian", "mixture"])
def test_marks_integrate_to_the_rate_and_are_drawn_from_that_density(name):
    population, _ = CASES[name]
    point, source = double([0.4, -0.3])[: population.dim], torch.tensor(0)
    marks, cell = grid(population.dim, 14001 if population.dim == 1 else 141)
    density = population.log_intensity(point, source.expand(len(marks)), marks).exp() * cell
    assert float(density.sum()) == pytest.approx(float(population.rate(point)[0]), rel=2e-3)
    _, drawn = population.propose(point.expand(40_000, -1), source.expand(40_000))
    weights = density / density.sum()
    np.testing.assert_allclose(drawn.mean(0), weights @ marks, atol=0.015)
    np.testing.assert_allclose(drawn.square().mean(0), weights @ marks**2, atol=0.025)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: ppadf.Neurons(1.0, [[1.0, 2.0], [2.0, 1.0]], [[0.0, 0.0]]), "tuning_cov"),
        (lambda: ppadf.Neurons(1.0, [[1.0, 0.5], [0.0, 1.0]], [[0.0, 0.0]]), "tuning_cov"),
        (lambda: ppadf.Neurons(1.0, RIDGE, [[0.0, 0.0]]), "tuning_cov"),
        (lambda: ppadf.Neurons(1.0, WIDTH, [[0.0]]), "tuning_cov"),
        (lambda: ppadf.Neurons(1.0, center=0.0, tuning_precision=-1.0), "tuning_precision"),
        (lambda: ppadf.Neurons(1.0, 1.0, 0.0, tuning_precision=1.0), "exactly one"),
        (lambda: ppadf.Neurons(-1.0, 1.0, 0.0), "peak_rate"),
        (lambda: ppadf.Neurons([1.0, 2.0], 1.0, [[0.0], [1.0], [2.0]]), "peak_rate"),
        (lambda: ppadf.Neurons(1.0, 1.0, [0.0, 1.0]), "center"),
        (lambda: ppadf.Neurons(1.0, 1.0, math.nan), "center"),
        (lambda: ppadf.Neurons(1.0, 1.0), "center"),
        (lambda: ppadf.Neurons(1.0, 1.0, 0.0, background=-1.0), "background"),
        (lambda: ppadf.Neurons(1.0, 1.0, [[0.0], [1.0]], background=[1.0, 2.0, 3.0]), "background"),
        (lambda: ppadf.Neurons(1.0, 1.0, [[0.0], [1.0]], owner=[0, -1]), "owner"),
        (lambda: ppadf.Neurons(1.0, 1.0, [[0.0], [1.0]], owner=[0, 3], num_neurons=2), "num_neurons"),
        (lambda: ppadf.UniformPopulation(1.0, tuning_precision=RIDGE), "tuning_precision"),
        (lambda: ppadf.GaussianPopulation(1.0, 1.0, 0.0, -1.0), "center_cov"),
        (lambda: ppadf.IntervalPopulation(1.0, 1.0, 1.0, 0.0), "low"),
        (lambda: ppadf.IntervalPopulation(1.0, WIDTH, 0.0, 1.0), "tuning_cov"),
        (lambda: ppadf.MixturePopulation([CASES["uniform"][0], CASES["gaussian"][0]]), "components"),
        (lambda: ppadf.MixturePopulation([CASES["uniform"][0]], [-1.0]), "weights"),
        (lambda: ppadf.MixturePopulation([CASES["uniform"][0]], [1.0, 1.0]), "weights"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises(ValueError, match=named):
        build()
