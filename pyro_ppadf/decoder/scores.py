"""How far an estimate is from the truth."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch

from ..recording.arrays import Floats


def squared_distance(error: Floats, cov: Floats) -> Floats:
    """The squared Mahalanobis length of each ``error [T, d]``."""
    return (error * np.linalg.solve(cov, error[..., None])[..., 0]).sum(-1)


@cache
def threshold(dim: int, level: float = 0.95) -> float:
    """The squared Mahalanobis length within which a Gaussian has this share of its mass."""
    half, low, high = torch.tensor(dim / 2, dtype=torch.float64), 0.0, 10.0 * dim
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if torch.special.gammainc(half, half.new_tensor(middle / 2)) < level else (low, middle)
        )
    return low
