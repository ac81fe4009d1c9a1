"""Summaries of a weighted set of points, be they particles or the cells of a grid."""

import torch
from torch import Tensor

from ..model.geometry import nearest, wrap


def gathered(points: Tensor, weights: Tensor, period: Tensor | None) -> Tensor:
    """The images of ``points [P, n]`` that lie nearest their circular mean."""
    if period is None:
        return points
    turn = torch.where(period > 0, period, 1.0) / (2 * torch.pi)
    return nearest(points, turn * torch.atan2(weights @ (points / turn).sin(), weights @ (points / turn).cos()), period)


def moments(points: Tensor, weights: Tensor, period: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and covariance of ``points [P, n]``, under ``weights [P]`` that sum to 1."""
    points = gathered(points, weights, period)
    mean = weights @ points
    offset = points - mean
    return mean if period is None else wrap(mean, period), (offset.T * weights) @ offset


def ks_distance(values: Tensor, weights: Tensor, *, cells: bool = False) -> Tensor:
    """The Kolmogorov-Smirnov distance of sorted ``values [..., P]`` from the Gaussian with their moments.

    Particles put each weight at a point. ``cells`` spread it evenly, half of it below the value.
    """
    offset = values - (weights * values).sum(-1, keepdim=True)
    spread = (weights * offset**2).sum(-1, keepdim=True).sqrt()
    gaussian = torch.special.ndtr((offset / spread).nan_to_num(0.0))
    gap = (weights.cumsum(-1) - weights / 2 - gaussian).abs()
    return (gap if cells else gap + weights / 2).amax(-1)
