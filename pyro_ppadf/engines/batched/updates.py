"""What a spike and a stretch of silence do to one Gaussian.

With ``z = H x``, the belief over ``z`` is ``N(nu, P)``, and ``U = Sigma H'`` carries changes back to ``x``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.geometry import shortest
from ...model.mixture import match_moments
from ...model.table import Field, weigh
from ...ops.linalg import eye_like, inner, invert, matmul, matvec, outer, pick, sandwich, symmetric
from ..problem import SPANNING_SHIFT, SQUARINGS


class Belief(NamedTuple):
    """A Gaussian over the state."""

    mean: Tensor
    cov: Tensor


class View(NamedTuple):
    """A belief as the sensors see it: ``nu``, ``P`` and ``U``."""

    mean: Tensor
    cov: Tensor
    cross: Tensor


class Tilt(NamedTuple):
    """The product of a belief and a field: ``L / height = exp(exponent)``, ``gamma``, ``S`` and ``M``."""

    exponent: Tensor
    pull: Tensor
    sharpness: Tensor
    shrink: Tensor


class Rate(NamedTuple):
    """The expected total rate ``L``, with its gradient and Hessian in ``nu``, at ``nu = center``."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor
    center: Tensor


class Outcomes(NamedTuple):
    """What a spike may have meant: the ``share [F, ...]`` of each cause, and the belief that it leads to.

    ``ambiguity [...]`` measures how far they differ, and ``log_rate [...]`` is that of the spike.
    """

    share: Tensor
    belief: Belief
    ambiguity: Tensor
    log_rate: Tensor

    def together(self) -> Belief:
        """The two moments of all the outcomes."""
        return Belief(*match_moments(self.share, *self.belief))

    def beside(self, other: "Outcomes", factor: Tensor) -> "Outcomes":
        """With further causes, whose rate is multiplied by ``factor``. They alone say how ambiguous it is, if any."""
        logs = torch.stack(torch.broadcast_tensors(self.log_rate, other.log_rate), -1)
        heights = torch.stack([torch.ones_like(factor), factor], -1) * (logs != -torch.inf)
        log_rate, parts = weigh(heights, torch.where(heights != 0, logs, logs.nan_to_num(0.0, neginf=0.0)))
        share = torch.cat([self.share * parts[..., 0], other.share * parts[..., 1]])
        belief = Belief(*(torch.cat(pair) for pair in zip(self.belief, other.belief, strict=True)))
        return Outcomes(share, belief, torch.where(factor > 0, other.ambiguity, self.ambiguity), log_rate)


def view(belief: Belief, sensing: Tensor) -> View:
    """Project a belief through ``H``."""
    cross = matmul(belief.cov, sensing.mT)
    return View(matvec(sensing, belief.mean), matmul(sensing, cross), cross)


def tilt(offset: Tensor, cov: Tensor, slope: Tensor, precision: Tensor) -> Tilt:
    """Multiply ``N(e, P)`` by ``exp(b'z - z'R z / 2)``, without inverting ``P`` or ``R``.

    ``M = (I + R P)^-1``, ``S = M R`` and ``gamma = M b - S e``. The exponent is arranged so that
    no large terms cancel when the tuning is far narrower than the belief.
    """
    shrink, determinant = invert(eye_like(cov) + matmul(precision, cov))
    sharpness, ramp = matmul(shrink, precision), matvec(shrink, slope)
    pull = ramp - matvec(sharpness, offset)
    exponent = (offset * (pull + ramp) + slope * matvec(cov, ramp)).sum(-1) - determinant.log()
    return Tilt(exponent / 2, pull, sharpness, shrink)


def _tilt_fields(seen: View, field: Field, period: Tensor | None) -> Tilt:
    offset = shortest(seen.mean[..., None, :] - field.center, None if period is None else period[..., None, :])
    return tilt(offset, seen.cov[..., None, :, :], field.slope, field.precision)


def field_rate(seen: View, field: Field, period: Tensor | None = None) -> Rate:
    """The rate of fields ``[..., F]``: each gives ``L``, ``L gamma`` and ``L (gamma gamma' - S)``."""
    exponent, pull, sharpness, _ = _tilt_fields(seen, field, period)
    rate = field.height * exponent.exp()
    hessian = (rate[..., None, None] * (outer(pull, pull) - sharpness)).sum(-3)
    return Rate(rate.sum(-1), (rate[..., None] * pull).sum(-2), hessian, seen.mean)


def interval_rate(seen: View, intervals: Tensor, factor: Tensor | float = 1.0) -> Rate:
    """The rate of intervals ``[..., I, 4]``: ``factor plateau (Phi(beta) - Phi(alpha))``, in double precision."""
    intervals = intervals.double()
    scale = (intervals[..., 1] + seen.cov[..., 0]).rsqrt()[..., None]
    edge = (intervals[..., 2:] - seen.mean[..., None]) * scale
    density = torch.exp(-(edge**2) / 2) * scale / math.sqrt(2 * math.pi)
    value, gradient, hessian = (
        (intervals[..., 0] * factor * (part[..., 0] - part[..., 1])).sum(-1).to(seen.mean.dtype)
        for part in (torch.special.erfc(edge / math.sqrt(2)) / 2, density, density * edge * scale)
    )
    return Rate(value, gradient[..., None], hessian[..., None, None], seen.mean)


def squared_speed(rate: Rate, cov: Tensor, shift_weight: Tensor | float = 1.0) -> Tensor:
    """How fast silence changes the belief, in standard deviations per unit time, squared."""
    bend = matmul(cov, rate.hessian)
    return shift_weight * (rate.gradient * matvec(cov, rate.gradient)).sum(-1) + inner(bend, bend.mT) / 2


def expect(model: Rate, seen: View) -> Rate:
    """The rate that a view expects under a quadratic ``model``, whose value is that at its centre."""
    moved = seen.mean - model.center
    gradient = model.gradient + matvec(model.hessian, moved)
    value = model.value + (((model.gradient + gradient) * moved).sum(-1) + inner(model.hessian, seen.cov)) / 2
    return Rate(value, gradient, model.hessian, seen.mean)


def absorb(belief: Belief, seen: View, rate: Rate, dose: Tensor, heed: float) -> tuple[Belief, Tensor]:
    """Multiply by ``exp(-dose * q(z))``, where the view expects ``rate`` of the quadratic ``q``.

    Also returns minus the log of the mass that is left. ``q`` acts as a field whose precision may be negative.
    Its dose is capped smoothly, well beyond what a step allows, so that the covariance stays positive definite.
    """
    change = (dose * heed) ** 2 * squared_speed(rate, seen.cov, SPANNING_SHIFT)
    tamed = dose * heed * ((1 + (4 * change.double()) ** 4) ** -0.125).to(dose.dtype)
    slope, precision = -tamed[..., None] * rate.gradient, tamed[..., None, None] * rate.hessian
    exponent, pull, sharpness, _ = tilt(torch.zeros_like(slope), seen.cov, slope, precision)
    cov = symmetric(belief.cov - sandwich(seen.cross, sharpness))
    loss = dose * rate.value - exponent - inner(precision, seen.cov) / 2
    return Belief(belief.mean + matvec(seen.cross, pull), cov), loss


def field_outcomes(belief: Belief, sensing: Tensor, field: Field, period: Tensor | None = None) -> Outcomes:
    """A spike whose rate is the sum of fields ``[..., F]``. Each posterior is in Joseph's form."""
    seen = view(belief, sensing)
    exponent, pull, sharpness, shrink = _tilt_fields(seen, field, period)
    log_rate, share = weigh(field.height, exponent)
    cross = seen.cross[..., None, :, :]
    keep = eye_like(belief.cov) - matmul(matmul(cross, sharpness), sensing[..., None, :, :])
    covs = symmetric(sandwich(keep, belief.cov[..., None, :, :]) + sandwich(matmul(cross, shrink), field.precision))
    means = belief.mean[..., None, :] + matvec(cross, pull)
    weight, cov, pull = share.detach()[..., None], seen.cov.detach(), pull.detach()
    apart = pull - (weight * pull).sum(-2, keepdim=True)
    narrowing = matmul((weight[..., None] * sharpness.detach()).sum(-3), cov)
    ambiguity = inner(matmul(apart.mT, weight * apart), cov) + inner(narrowing, narrowing.mT)
    covs = covs.expand(*means.shape, -1)
    return Outcomes(share.movedim(-1, 0), Belief(means.movedim(-2, 0), covs.movedim(-3, 0)), ambiguity, log_rate)


def leading_direction(matrix: Tensor) -> Tensor:
    """Roughly, the eigenvector of the largest eigenvalue, of any length. All must lie from 0.5 to 1.5."""
    for _ in range(SQUARINGS):
        matrix = matmul(matrix, matrix)
    return pick(matrix.mT, matrix.diagonal(dim1=-2, dim2=-1).argmax(-1), 1)
