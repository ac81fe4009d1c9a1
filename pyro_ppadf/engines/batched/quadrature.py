"""The filter's terms where they have no closed form: a user's own tuning, and nonlinear dynamics."""

import torch
from torch import Tensor

from ...model.dynamics import NonlinearDynamics
from ...model.mixture import match_moments
from ...model.table import Curves, weigh
from ...ops.linalg import eye_like, inner, invert, matmul, matvec, outer, pick, root, sandwich, symmetric
from ...ops.quadrature import check_degree, standard_rule
from .updates import Belief, Outcomes, Rate, View, leading_direction, view

TWO_PEAKS = 0.75
"""A posterior has two peaks if its two sides hold more than this share of its variance between them.

They hold 0.64 of a Gaussian's, and this much of a uniform distribution's.
"""


def _nodes(mean: Tensor, cov: Tensor, degree: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Points ``[K, ..., d]``, their weights, the standard nodes, and the inverse of the root that maps them."""
    dim = mean.size(-1)
    nodes, weights = standard_rule(dim, check_degree(degree, dim), mean)
    scale = root(cov)
    nodes = nodes.reshape(-1, *[1] * (mean.dim() - 1), dim)
    return mean + matvec(scale, nodes), weights.reshape(nodes.shape[:-1]), nodes, invert(scale)[0]


def curve_rate(seen: View, curves: Curves, factor: Tensor | float = 1.0) -> Rate:
    """The expected total of the rates times their ``factor``, with its derivatives by Stein's identity."""
    points, weights, nodes, whiten = _nodes(seen.mean, seen.cov, curves.degree)
    rates = (curves.rate(points) * factor).sum(-1)
    value = (weights * rates).sum(0)
    excess = weights * (rates - value)
    gradient = matvec(whiten.mT, (excess[..., None] * nodes).sum(0))
    hessian = sandwich(whiten.mT, (excess[..., None, None] * outer(nodes, nodes)).sum(0))
    return Rate(value, gradient, hessian, seen.mean)


def curve_outcomes(belief: Belief, sensing: Tensor, curves: Curves, source: Tensor) -> Outcomes:
    """A spike of ``source``, counted among the curves. Its outcomes are the two sides of the posterior."""
    seen = view(belief, sensing)
    points, weights, nodes, whiten = _nodes(seen.mean, seen.cov, curves.degree)
    terms = (weights * pick(curves.rate(points), source)).movedim(0, -1)
    log_rate, share = weigh(terms, torch.zeros_like(terms))
    share, lift = share.movedim(-1, 0), matmul(seen.cross, whiten.mT)
    unseen = symmetric(sandwich(eye_like(belief.cov) - matmul(lift, matmul(whiten, sensing)), belief.cov))

    center, spread = match_moments(share.detach(), nodes, nodes.new_zeros(()))
    size = inner(spread, spread).sqrt()[..., None, None]
    direction = leading_direction((eye_like(spread) + spread / size).nan_to_num(0.0) / 2)
    along = ((nodes - center) * direction).sum(-1)
    sides = torch.stack([share * (along > 0), share * ~(along > 0)], 1)
    total = sides.sum(0)
    sides = sides / torch.where(total == 0, 1.0, total)
    between = (total * (sides * along[:, None]).sum(0) ** 2).sum(0) / (share * along**2).sum(0)
    means, covs = match_moments(sides, (belief.mean + matvec(lift, nodes))[:, None], unseen)
    return Outcomes(total, Belief(means, covs), torch.where(between > TWO_PEAKS, torch.inf, 0.0), log_rate)


def linearize(dynamics: NonlinearDynamics, belief: Belief) -> tuple[Tensor, Tensor, Tensor]:
    """The expected drift, its expected Jacobian and the expected covariance of the noise."""
    points, weights, nodes, whiten = _nodes(belief.mean, belief.cov, dynamics.degree)
    drift, diffusion = dynamics.coefficients(points)
    velocity = (weights[..., None] * drift).sum(0)
    jacobian = matmul((weights[..., None, None] * outer(drift - velocity, nodes)).sum(0), whiten)
    return velocity, jacobian, (weights[..., None, None] * matmul(diffusion, diffusion.mT)).sum(0)


def predict_nonlinear(
    dynamics: NonlinearDynamics, belief: Belief, forcing: Tensor, elapsed: Tensor
) -> tuple[Belief, Tensor]:
    """A second-order step of the moment equations, and its matrix: linearised half way, then a Cayley transform."""

    def solve(around: Belief, dt: Tensor) -> tuple[Belief, Tensor]:
        velocity, jacobian, noise_cov = linearize(dynamics, around)
        identity = eye_like(jacobian)
        resolvent = invert(identity - jacobian * dt[..., None] / 2)[0]
        velocity, matrix = velocity + forcing + matvec(jacobian, belief.mean - around.mean), 2 * resolvent - identity
        cov = sandwich(matrix, belief.cov) + sandwich(resolvent, noise_cov) * dt[..., None]
        return Belief(belief.mean + matvec(resolvent, velocity) * dt, symmetric(cov)), matrix

    elapsed = elapsed.to(belief.mean.dtype)[..., None]
    return solve(solve(belief, elapsed / 2)[0], elapsed)
