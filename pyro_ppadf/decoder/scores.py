"""How far an estimate is from the truth, and how well the tuning describes the spikes."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch

from .recording import Floats


def squared_distance(error: Floats, cov: Floats) -> Floats:
    """The squared Mahalanobis length of each ``error [T, d]``."""
    return (error * np.linalg.solve(cov, error[..., None])[..., 0]).sum(-1)


@cache
def threshold(dim: int) -> float:
    """The squared Mahalanobis length within which a Gaussian has 95% of its mass."""
    half, low, high = torch.tensor(dim / 2, dtype=torch.float64), 0.0, 10.0 * dim
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if torch.special.gammainc(half, half.new_tensor(middle / 2)) < 0.95 else (low, middle)
        )
    return low


def rescaling_distance(expected: Floats) -> float:
    """The Kolmogorov-Smirnov distance of rescaled intervals from the unit exponential.

    ``expected`` is the integral of a unit's fitted rate up to each of its spikes.
    """
    uniform = np.sort(-np.expm1(-np.diff(expected)))
    rank = np.arange(len(uniform))
    return float(np.maximum(uniform - rank / len(uniform), (rank + 1) / len(uniform) - uniform).max())
