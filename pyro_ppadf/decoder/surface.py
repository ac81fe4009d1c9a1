"""A costly log density of two variables, mapped once so that a sampler can read it cheaply.

A sampler would take thousands of gradients, each five passes over all the spikes. The map takes about a hundred passes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]

REACH, SIDE = 3.3, 7
"""The map's knots reach out this many standard deviations, on a round piece of a grid with this many a side."""

DEPTH = 12.0
"""No knot counts as more than this many nats below a Gaussian's density, so that a cliff makes no waves."""

ROUNDS = 10


class Surface(NamedTuple):
    """The log density at ``center + scale white``: a standard normal's, plus a bump of some ``height`` at each knot."""

    center: Tensor
    scale: Tensor
    knots: Tensor
    heights: Tensor

    def place(self, white: Tensor) -> Tensor:
        """The variables at ``white [..., 2]``."""
        return self.center + white @ self.scale.T

    def __call__(self, white: Tensor) -> Tensor:
        """The log density, but for a constant."""
        return _bumps(white, self.knots) @ self.heights - white.square().sum(-1) / 2


def _bumps(white: Tensor, knots: Tensor) -> Tensor:
    spacing = 2 * REACH / (SIDE - 1)
    return (-(white[..., None, :] - knots).square().sum(-1) / (2 * spacing**2)).exp()


def map_surface(log_density: LogDensity, start: Tensor) -> Surface:
    """Find the peak from ``start [2]``, and interpolate the density around it."""
    axis = torch.linspace(-REACH, REACH, SIDE).to(start)
    knots = torch.cartesian_prod(axis, axis)
    knots = knots[knots.norm(dim=1) < 1.1 * REACH]
    center, scale = _locate(log_density, start, 0.5 * torch.eye(2).to(start))
    values = log_density(center + knots @ scale.T).nan_to_num(-torch.inf)
    excess = values + knots.square().sum(1) / 2
    excess = (excess - excess[values.argmax()]).clamp(min=-DEPTH)
    heights = torch.linalg.solve(_bumps(knots, knots) + 1e-4 * torch.eye(len(knots)).to(start), excess)
    return Surface(center, scale, knots, heights)


def _locate(log_density: LogDensity, center: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The peak, and a square root of the covariance about it, from quadratics through ever smaller patches.

    A move that leads downhill gives way to the best point so far, with a smaller patch.
    """
    angles = torch.arange(6).to(center) * torch.pi / 3
    patch = torch.cat([center.new_zeros(1, 2), 1.5 * torch.stack([angles.cos(), angles.sin()], 1)])
    design = torch.cat([patch[:, :1] * 0 + 1, patch, patch**2 / 2, patch.prod(1, keepdim=True)], 1)
    best, highest = center, -torch.inf
    for _ in range(ROUNDS):
        points = center + patch @ scale.T
        values = log_density(points).nan_to_num(-torch.inf, neginf=-torch.inf)
        if (top := float(values.max())) > highest:
            best, highest = points[values.argmax()], top
        if not values.isfinite().all() or top < highest - 3:
            center, scale = best, scale / 2
            continue
        fitted = torch.linalg.pinv(design) @ (values - top)
        bend, axes = torch.linalg.eigh(-fitted[torch.tensor([[3, 5], [5, 4]])])
        settled, bend = bool(((bend > 0.4) & (bend < 2.5)).all()), bend.clamp(min=0.4)
        move = axes @ (axes.T @ fitted[1:3] / bend)
        center, scale = (
            center + scale @ (move / (move.norm() / 4).clamp(min=1)),
            scale @ axes / bend.sqrt().clamp(max=4),
        )
        if settled and move.norm() < 1.5:
            return center, scale
    if highest == -torch.inf:
        raise ValueError("the filter failed at every value of the dynamics; check the spikes' units and their range")
    return best, scale
