"""Slower filters that make no Gaussian assumption, and the comparison against them."""

from .comparison import Comparison, compare
from .grid import GridEstimate, exact_filter
from .particles import ParticleEstimate, particle_filter
from .smc import ADFGuide, BootstrapGuide, SMCModel

__all__ = [
    "ADFGuide",
    "BootstrapGuide",
    "Comparison",
    "GridEstimate",
    "ParticleEstimate",
    "SMCModel",
    "compare",
    "exact_filter",
    "particle_filter",
]
