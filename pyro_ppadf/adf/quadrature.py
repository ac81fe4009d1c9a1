"""The filter's terms where they have no closed form: a user's own tuning, and nonlinear dynamics."""

import torch
from torch import Tensor

from ..model.dynamics import NonlinearDynamics
from ..model.linalg import eye_like, invert, matmul, matvec, outer, pick, root, sandwich, symmetric
from ..model.quadrature import check_degree, standard_rule
from ..model.table import Curves, weigh
from .updates import Belief, Rate, View, mix, view


def _nodes(mean: Tensor, cov: Tensor, degree: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Points ``[K, ..., d]``, their weights, the standard nodes, and the inverse of the root that maps them."""
    dim = mean.size(-1)
    nodes, weights = standard_rule(dim, check_degree(degree, dim), mean)
    scale = root(cov)
    nodes = nodes.reshape(-1, *[1] * (mean.dim() - 1), dim)
    return mean + matvec(scale, nodes), weights.reshape(nodes.shape[:-1]), nodes, invert(scale)[0]


def curve_rate(seen: View, curves: Curves) -> Rate:
    """The expected total rate, with its derivatives by Stein's identity."""
    points, weights, nodes, whiten = _nodes(seen.mean, seen.cov, curves.degree)
    rates = curves.rate(points).sum(-1)
    value = (weights * rates).sum(0)
    excess = weights * (rates - value)
    gradient = matvec(whiten.mT, (excess[..., None] * nodes).sum(0))
    hessian = sandwich(whiten.mT, (excess[..., None, None] * outer(nodes, nodes)).sum(0))
    return Rate(value, gradient, hessian, seen.mean)


def curve_condition(belief: Belief, sensing: Tensor, curves: Curves, source: Tensor) -> tuple[Belief, Tensor]:
    """The belief after a spike of ``source``, counted among the curves, and the log of its expected rate."""
    seen = view(belief, sensing)
    points, weights, nodes, whiten = _nodes(seen.mean, seen.cov, curves.degree)
    terms = (weights * pick(curves.rate(points), source)).movedim(0, -1)
    log_rate, share = weigh(terms, torch.zeros_like(terms))
    lift = matmul(seen.cross, whiten.mT)
    unseen = sandwich(eye_like(belief.cov) - matmul(lift, matmul(whiten, sensing)), belief.cov)
    return mix(belief, share, matvec(lift, nodes).movedim(0, -2), unseen[..., None, :, :]), log_rate


def linearize(dynamics: NonlinearDynamics, belief: Belief, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The expected drift, its expected Jacobian and the expected covariance of the noise.

    Only the first ``dim`` coordinates move; the others are a smoother's copy of an earlier state.
    """
    points, weights, nodes, whiten = _nodes(belief.mean[..., :dim], belief.cov[..., :dim, :dim], dynamics.degree)
    drift, diffusion = dynamics.coefficients(points)
    velocity = (weights[..., None] * drift).sum(0)
    jacobian = matmul((weights[..., None, None] * outer(drift - velocity, nodes)).sum(0), whiten)
    noise_cov = (weights[..., None, None] * matmul(diffusion, diffusion.mT)).sum(0)
    pad, extra = torch.nn.functional.pad, (0, belief.mean.size(-1) - dim)
    return pad(velocity, extra), pad(jacobian, extra * 2), pad(noise_cov, extra * 2)


def predict_nonlinear(
    dynamics: NonlinearDynamics, belief: Belief, forcing: Tensor, elapsed: Tensor, dim: int
) -> Belief:
    """A second-order step of the moment equations: linearised half way, and solved by the Cayley transform."""

    def solve(around: Belief, dt: Tensor) -> Belief:
        velocity, jacobian, noise_cov = linearize(dynamics, around, dim)
        identity = eye_like(jacobian)
        resolvent = invert(identity - jacobian * dt[..., None] / 2)[0]
        velocity = velocity + forcing + matvec(jacobian, belief.mean - around.mean)
        cov = sandwich(2 * resolvent - identity, belief.cov) + sandwich(resolvent, noise_cov) * dt[..., None]
        return Belief(belief.mean + matvec(resolvent, velocity) * dt, symmetric(cov))

    elapsed = elapsed.to(belief.mean.dtype)[..., None]
    return solve(solve(belief, elapsed / 2), elapsed)
