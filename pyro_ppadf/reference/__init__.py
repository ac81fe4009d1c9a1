"""Slower filters that make no Gaussian assumption, and the comparison against them."""

from .comparison import Comparison, compare
from .grid import GridEstimate, exact_filter
from .particles import ParticleEstimate, particle_filter
from .posterior import compare_posterior
from .reweighting import PosteriorComparison
from .smc import ADFGuide, BootstrapGuide, SMCModel

__all__ = [
    "ADFGuide",
    "BootstrapGuide",
    "Comparison",
    "GridEstimate",
    "ParticleEstimate",
    "PosteriorComparison",
    "SMCModel",
    "compare",
    "compare_posterior",
    "exact_filter",
    "particle_filter",
]
