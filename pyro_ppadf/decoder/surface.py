"""A costly log density of a few variables, mapped once so that a sampler can read it cheaply.

A sampler would take thousands of gradients, and the map takes some dozens. It is fitted to gradients alone: where the
filter loses the animal for a while the likelihood drops by a cliff, but its slope is much the same on both sides.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

Gradient = Callable[[Tensor], Tensor]
"""From points ``[P, D]`` to the log density's gradient at each; NaN where there is none."""

SPACING = 1.6
"""The slopes are taken on two shells about the peak, this many standard deviations apart."""

REACH = 4.0
"""What the density has beyond a normal one is a polynomial, and level beyond so many sd."""

ROUNDS, LONGEST_MOVE = 12, 1.5
"""The search for the peak makes at most so many moves, none longer than this."""

TELLING = 5.0
"""Only a move of over this many sd says more of the curvature than the slopes' own scatter does."""


class Surface(NamedTuple):
    """The log density at ``center + scale white``: a standard normal's, plus a polynomial if it has ``coefficients``.

    ``misfit`` is how far the typical slope lies from the map's, in nats to a standard deviation. It is ``settled``
    if the peak was found.
    """

    center: Tensor
    scale: Tensor
    misfit: float
    settled: bool
    coefficients: Tensor | None = None

    def place(self, white: Tensor) -> Tensor:
        """The variables at ``white [..., D]``."""
        return self.center + white @ self.scale.T

    def __call__(self, white: Tensor) -> Tensor:
        """The log density, but for a constant."""
        normal = -white.square().sum(-1) / 2
        return normal if self.coefficients is None else normal + _powers(white) @ self.coefficients


def _monomials(white: Tensor, degree: int) -> Tensor:
    """The products of up to ``degree`` of the variables, those of one first."""
    terms = torch.tensor(list(combinations_with_replacement(range(white.size(-1) + 1), degree))[1:])
    return torch.nn.functional.pad(white, (1, 0), value=1.0)[..., terms].prod(-1)


def _powers(white: Tensor) -> Tensor:
    """Beyond two variables, the slopes on the shells would not pin down a fourth degree."""
    bounded = white / white.square().sum(-1, keepdim=True).clamp(min=REACH**2).sqrt() * REACH / SPACING
    return _monomials(bounded, 4 if white.size(-1) <= 2 else 3)


def _slopes_of(features: Callable[[Tensor], Tensor], white: Tensor) -> Tensor:
    return torch.func.vmap(torch.func.jacrev(features))(white).mT


def _shell(count: int, radius: float, like: Tensor) -> Tensor:
    """Points spread evenly over a sphere, by pushing each away from the others."""
    points = torch.randn(count, len(like), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    for _ in range(200):
        points = points / points.norm(dim=1, keepdim=True)
        points = points - 0.2 * (4 * points @ points.T).softmax(1) @ points
    return (radius * points / points.norm(dim=1, keepdim=True)).to(like)


def _regress(design: Tensor, slopes: Tensor) -> tuple[Tensor, float]:
    """Fit ``slopes [P, D]`` by ``design [P, D, F]``, heeding outliers little, and say how far the typical one is."""
    if not (known := slopes.isfinite().all(1)).any():
        raise ValueError("the filter failed at every value of the dynamics; check the spikes' units and their range")
    design, slopes, ridge = design[known], slopes[known], 1e-3 * torch.eye(design.size(-1)).to(design)
    residual = slopes.norm(dim=1)
    for _ in range(8):
        weighted = design / (1 + (residual / (3 * residual.median() + 0.1)) ** 2)[:, None, None]
        fitted = torch.linalg.solve((weighted.mT @ design).sum(0) + ridge, (weighted * slopes[..., None]).sum((0, 1)))
        residual = (design @ fitted - slopes).norm(dim=1)
    return fitted, float(residual.median()) * (2 / slopes.size(1)) ** 0.5


def locate(gradient: Gradient, center: Tensor) -> Surface:
    """The normal density about the peak, by Newton's method on patches of about its size.

    Each round also uses the earlier slopes that lie near, so a search that wavers gains in evidence.
    """
    dim, misfit = len(center), torch.inf
    patch, scale = _shell(dim + 3, SPACING, center), 0.25 * torch.eye(dim).to(center)
    curvatures = torch.func.jacrev(torch.func.jacrev(lambda white: _monomials(white, 2)))(center)
    earlier, points, slopes = center, patch[:0], patch[:0]
    for _ in range(ROUNDS):
        points = torch.cat([points, center + patch @ scale.T])
        slopes = torch.cat([slopes, gradient(points[len(slopes) :])])
        white = torch.linalg.solve(scale, (points - center).T).T
        if (near := (white.norm(dim=1) < REACH) & slopes.isfinite().all(1)).sum() < dim + 2:
            center, scale = (center + earlier) / 2, scale / 2
            continue
        fitted, misfit = _regress(_slopes_of(lambda white: _monomials(white, 2), white[near]), slopes[near] @ scale)
        bend, axes = torch.linalg.eigh(-torch.einsum("f,fij->ij", fitted, curvatures))
        white = axes @ (axes.T @ fitted[:dim] / bend.abs().clamp(min=0.25))
        move, settled = scale @ white, bool(((bend > 0.33) & (bend < 3)).all() and white.norm() < 2)
        earlier, center = center, center + move / (move.norm() / LONGEST_MOVE).clamp(min=1)
        if settled or white.norm() < 6:  # far from the peak, a wide patch averages the roughness away
            scale = scale @ axes / bend.clamp(0.25, 9).sqrt()
        if settled:
            return Surface(center, scale, misfit, True)
    return Surface(center, scale, misfit, False)


def refine(gradient: Gradient, normal: Surface) -> Surface:
    """Fit the slopes around the peak, for what the density has beyond a ``normal`` one."""
    center, scale = normal[:2]
    knots = torch.cat([0 * center[None], *(_shell(3 * k * len(center), k * SPACING, center) for k in (1, 2))])
    coefficients, misfit = _regress(_slopes_of(_powers, knots), gradient(normal.place(knots)) @ scale + knots)
    return normal._replace(coefficients=coefficients, misfit=misfit)


def extend(gradient: Gradient, pilot: Surface, share: float, prior_sd: Tensor) -> Surface:
    """The normal density given all the data, from that of a ``pilot`` which had this ``share`` of them.

    It takes one gradient a move, until a move is under one sd for each variable. The pilot's curvature is scaled up,
    and mended along each long move (BFGS).
    """
    root = pilot.scale / prior_sd[:, None]
    spread, axes = torch.linalg.eigh(root @ root.T)
    precision = (axes * (1 + (1 / spread - 1).clamp(min=0) / share)) @ axes.T / prior_sd / prior_sd[:, None]
    center, slope, settled = pilot.center, gradient(pilot.center[None])[0], False
    for _ in range(ROUNDS if slope.isfinite().all() else 0):
        move = torch.linalg.solve(precision, slope)
        move = move / (move.norm() / LONGEST_MOVE).clamp(min=1)
        expected = precision @ move
        if settled := bool(move @ expected < len(move)):
            center = center + move
            break
        if not (found := gradient((center + move)[None])[0]).isfinite().all():
            break
        center, slope, fall = center + move, found, slope - found
        if move @ fall > move @ expected / 10 and move @ expected > TELLING**2:
            precision = precision + fall.outer(fall) / (move @ fall) - expected.outer(expected) / (move @ expected)
    return Surface(center, torch.linalg.cholesky(precision.inverse()), pilot.misfit, settled)
