"""The simulated models that the speed benchmarks share."""

import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf


def start(dim, dtype=torch.float64, device=None):
    return dist.Normal(torch.zeros(dim, dtype=dtype, device=device), 1.0).to_event(1)


def dense(dtype=torch.float64, device=None, **options):
    """The dense setting of the paper's Figure 3: about 200 spikes in a trial of 1 s."""
    population = ppadf.GaussianPopulation(1000.0, 0.25, 0.0, 4.0)
    return ppadf.PointProcessHMM(
        start(1, dtype, device), ppadf.ornstein_uhlenbeck(0.1, 1.0), population, 1.0, **options
    )


def place_cells(units, duration, noise=0.5, peak=10.0, dtype=torch.float64, **options):
    """Place cells in a plane, at about 1 spike a second each."""
    centers = 3 * torch.rand(units, 2, generator=torch.Generator().manual_seed(0)).to(dtype) - 1.5
    population = ppadf.Neurons(peak, 0.12, centers, background=0.1)
    dynamics = ppadf.ornstein_uhlenbeck(0.5, noise, dim=2)
    return ppadf.PointProcessHMM(start(2, dtype), dynamics, population, duration, **options)


def cortex(duration, noise=0.5, **options):
    """1,000 units with broad tuning to all of a six-dimensional state, at about 5.6 spikes a second each."""
    centers = 0.7 * torch.randn(1000, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    population = ppadf.Neurons(13.0, 2.0, centers, background=0.5)
    return ppadf.PointProcessHMM(start(6), ppadf.ornstein_uhlenbeck(0.5, noise, dim=6), population, duration, **options)


def track(duration, noise=0.8, **options):
    """15 cells with three fields each on a line, at about 50 spikes a second in all."""
    centers = 8 * torch.rand(45, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64) - 4
    population = ppadf.Neurons(12.0, 0.08, centers, owner=torch.arange(45) % 15, background=0.2)
    return ppadf.PointProcessHMM(start(1), ppadf.ornstein_uhlenbeck(0.2, noise), population, duration, **options)


def head_direction(duration, noise=0.8, **options):
    """24 cells around a circle, at about 110 spikes a second in all."""
    population = ppadf.Neurons(25.0, 0.2, torch.arange(24.0).double()[:, None] * torch.pi / 12, background=0.2)
    dynamics = ppadf.ornstein_uhlenbeck(0.0, noise)
    return ppadf.PointProcessHMM(start(1), dynamics, population, duration, period=[2 * torch.pi], **options)
