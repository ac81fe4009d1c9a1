"""Expectations under a Gaussian by Gauss-Hermite quadrature."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

MAX_NODES = 100_000


def check_degree(degree: int, dim: int) -> int:
    """Refuse a rule that cannot match two moments, or that is too large to run."""
    if not isinstance(degree, int) or not 3 <= degree <= 199:
        raise ValueError(f"degree must be a whole number from 3 to 199, not {degree!r}")
    if (degree // 2 + 1) ** dim > MAX_NODES:
        raise ValueError(f"degree {degree} needs over {MAX_NODES:,} nodes in {dim} dimensions; lower it")
    return degree


@lru_cache
def _rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.hermite_e.hermegauss(degree // 2 + 1)
    index = np.indices([len(points)] * dim).reshape(dim, -1).T
    return points[index], (weights / weights.sum())[index].prod(-1)


def standard_rule(dim: int, degree: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes ``[K, dim]`` and weights ``[K]`` for the standard normal.

    The rule is exact for polynomials of up to ``degree`` in each coordinate, and its weights are positive.
    """
    nodes, weights = (torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in _rule(dim, degree))
    return nodes, weights


@lru_cache
def _even_points(dim: int) -> np.ndarray:
    half = max(16, 2 ** math.ceil(math.log2(2 * dim)))
    cube = torch.quasirandom.SobolEngine(dim).draw(half, dtype=torch.float64) + 0.5 / half
    cube[:, 0] /= 2
    points = torch.special.ndtri(cube).numpy()
    points = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / half)).T
    return np.concatenate([points, -points])


def even_points(dim: int, like: Tensor) -> Tensor:
    """A few dozen points ``[K, dim]`` of equal weight that stand for the standard normal, to three moments."""
    return torch.as_tensor(_even_points(dim), dtype=like.dtype, device=like.device)
