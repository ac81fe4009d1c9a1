"""A static state under a uniform population: its expected error is a sum over a Poisson count."""

import math

import torch

import pyro_ppadf as ppadf
from tests.cases import normal


def static_uniform(peak, width):
    population = ppadf.UniformPopulation(peak, width[..., None, None])
    return ppadf.PointProcessHMM(normal(), ppadf.LinearDynamics(0.0, 0.0), population, 1.0)


def static_error(peak, width):
    count, mean = torch.arange(200.0, dtype=torch.float64), peak * (2 * math.pi * width).sqrt()
    return (torch.distributions.Poisson(mean[..., None]).log_prob(count).exp() / (1 + count / width[..., None])).sum(-1)
