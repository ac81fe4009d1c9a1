"""A costly log density of two variables, mapped once so that a sampler can read it cheaply.

A sampler would take thousands of gradients, and the map takes about forty. It is fitted to gradients alone: where the
filter loses the animal for a while the likelihood drops by a cliff, but its slope is much the same on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Gradient = Callable[[Tensor], Tensor]
"""From points ``[P, 2]`` to the log density's gradient at each; NaN where there is none."""

SPACING = 1.6
"""The slopes are taken on two rings about the peak, this many standard deviations apart."""

DEGREE, REACH = 4, 4.0
"""What the density has beyond a normal one is a polynomial of this degree, and level beyond so many sd."""

ROUNDS, LONGEST_MOVE = 12, 1.5
"""The search for the peak makes at most so many moves, none longer than this."""


class Surface(NamedTuple):
    """The log density at ``center + scale white``: a standard normal's, plus a polynomial with these ``coefficients``.

    ``misfit`` is how far the typical slope lies from the map's, in nats to a standard deviation. It is ``settled``
    if the peak was found.
    """

    center: Tensor
    scale: Tensor
    coefficients: Tensor
    misfit: float
    settled: bool

    def place(self, white: Tensor) -> Tensor:
        """The variables at ``white [..., 2]``."""
        return self.center + white @ self.scale.T

    def __call__(self, white: Tensor) -> Tensor:
        """The log density, but for a constant."""
        return _powers(white) @ self.coefficients - white.square().sum(-1) / 2


def _powers(white: Tensor) -> Tensor:
    x, y = (white / white.square().sum(-1, keepdim=True).clamp(min=REACH**2).sqrt() * REACH / SPACING).unbind(-1)
    return torch.stack([x**i * y ** (order - i) for order in range(1, DEGREE + 1) for i in range(order + 1)], -1)


def _ring(count: int, radius: float, like: Tensor) -> Tensor:
    angles = torch.arange(count).to(like) * 2 * torch.pi / count
    return radius * torch.stack([angles.cos(), angles.sin()], 1)


def map_surface(gradient: Gradient, start: Tensor) -> Surface:
    """Find the peak from ``start [2]``, and fit the slopes around it."""
    center, scale, settled = _locate(gradient, start, 0.25 * torch.eye(2).to(start))
    knots = torch.cat([_ring(count, k * SPACING, start) for k, count in enumerate((1, 6, 12))])
    design = torch.func.vmap(torch.func.jacrev(_powers))(knots).mT
    coefficients, misfit = _regress(design, gradient(center + knots @ scale.T) @ scale + knots)
    return Surface(center, scale, coefficients, misfit, settled)


def _regress(design: Tensor, slopes: Tensor) -> tuple[Tensor, float]:
    """Fit ``slopes [P, 2]`` by ``design [P, 2, F]``, heeding outliers little, and say how far the typical one is."""
    if not (known := slopes.isfinite().all(1)).any():
        raise ValueError("the filter failed at every value of the dynamics; check the spikes' units and their range")
    design, slopes, ridge = design[known], slopes[known], 1e-3 * torch.eye(design.size(-1)).to(design)
    residual = slopes.norm(dim=1)
    for _ in range(8):
        weighted = design / (1 + (residual / (3 * residual.median() + 0.1)) ** 2)[:, None, None]
        fitted = torch.linalg.solve((weighted.mT @ design).sum(0) + ridge, (weighted * slopes[..., None]).sum((0, 1)))
        residual = (design @ fitted - slopes).norm(dim=1)
    return fitted, float(residual.median())


def _locate(gradient: Gradient, center: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, bool]:
    """The peak, and a square root of the covariance about it, by Newton's method on patches of about that size.

    Each round also uses the earlier slopes that lie near, so a search that wavers gains in evidence.
    """
    patch, pairs, basis = _ring(5, SPACING, center), torch.tensor([[2, 3], [3, 4]]), torch.eye(5).to(center)
    earlier, points, slopes = center, patch[:0], patch[:0]
    for _ in range(ROUNDS):
        points = torch.cat([points, center + patch @ scale.T])
        slopes = torch.cat([slopes, gradient(points[len(slopes) :])])
        white = torch.linalg.solve(scale, (points - center).T).T
        if (near := (white.norm(dim=1) < REACH) & slopes.isfinite().all(1)).sum() < 4:
            center, scale = (center + earlier) / 2, scale / 2
            continue
        fitted = _regress(basis[:2] - torch.einsum("pj,ijf->pif", white[near], basis[pairs]), slopes[near] @ scale)[0]
        bend, axes = torch.linalg.eigh(fitted[pairs])
        white = axes @ (axes.T @ fitted[:2] / bend.abs().clamp(min=0.25))
        move, settled = scale @ white, bool(((bend > 0.33) & (bend < 3)).all() and white.norm() < 2)
        earlier, center = center, center + move / (move.norm() / LONGEST_MOVE).clamp(min=1)
        if settled or white.norm() < 6:  # far from the peak, a wide patch averages the roughness away
            scale = scale @ axes / bend.clamp(0.25, 9).sqrt()
        if settled:
            return center, scale, True
    return center, scale, False
