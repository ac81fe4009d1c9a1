"""What a spike and a stretch of silence do to a Gaussian belief.

With ``z = H x``, the belief over ``z`` is ``N(nu, P)``, and ``U = Sigma H'`` carries changes back to ``x``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.linalg import eye_like, inner, invert, matmul, matvec, outer, sandwich, symmetric
from ..model.table import Field, weigh
from .problem import SPANNING_SHIFT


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


def _tilt_fields(seen: View, field: Field) -> Tilt:
    return tilt(seen.mean[..., None, :] - field.center, seen.cov[..., None, :, :], field.slope, field.precision)


def field_rate(seen: View, field: Field) -> Rate:
    """The rate of fields ``[..., F]``: each gives ``L``, ``L gamma`` and ``L (gamma gamma' - S)``."""
    exponent, pull, sharpness, _ = _tilt_fields(seen, field)
    rate = field.height * exponent.exp()
    hessian = (rate[..., None, None] * (outer(pull, pull) - sharpness)).sum(-3)
    return Rate(rate.sum(-1), (rate[..., None] * pull).sum(-2), hessian, seen.mean)


def interval_rate(seen: View, intervals: Tensor) -> Rate:
    """The rate of intervals ``[..., I, 4]``: ``plateau (Phi(beta) - Phi(alpha))``, in double precision."""
    intervals = intervals.double()
    scale = (intervals[..., 1] + seen.cov[..., 0]).rsqrt()[..., None]
    edge = (intervals[..., 2:] - seen.mean[..., None]) * scale
    density = torch.exp(-(edge**2) / 2) * scale / math.sqrt(2 * math.pi)
    value, gradient, hessian = (
        (intervals[..., 0] * (part[..., 0] - part[..., 1])).sum(-1).to(seen.mean.dtype)
        for part in (torch.special.erfc(edge / math.sqrt(2)) / 2, density, density * edge * scale)
    )
    return Rate(value, gradient[..., None], hessian[..., None, None], seen.mean)


def squared_speed(rate: Rate, cov: Tensor, shift_weight: float = 1.0) -> Tensor:
    """How fast silence changes the belief, in standard deviations per unit time, squared."""
    bend = matmul(cov, rate.hessian)
    return shift_weight * (rate.gradient * matvec(cov, rate.gradient)).sum(-1) + inner(bend, bend.mT) / 2


def absorb(belief: Belief, seen: View, rate: Rate, dose: Tensor) -> Belief:
    """Condition on silence: multiply by ``exp(-dose * q(z))``, with ``q`` the rate's quadratic model.

    That is a field of precision ``dose * hessian``, which may be negative. The dose is capped smoothly, well
    beyond what a step allows, so that ``I + R P`` and the new covariance stay positive definite.
    """
    change = dose**2 * squared_speed(rate, seen.cov, SPANNING_SHIFT)
    dose = dose * ((1 + (4 * change.double()) ** 4) ** -0.125).to(dose.dtype)
    slope, precision = -dose[..., None] * rate.gradient, dose[..., None, None] * rate.hessian
    _, pull, sharpness, _ = tilt(seen.mean - rate.center, seen.cov, slope, precision)
    return Belief(belief.mean + matvec(seen.cross, pull), symmetric(belief.cov - sandwich(seen.cross, sharpness)))


def condition(belief: Belief, sensing: Tensor, field: Field) -> tuple[Belief, Tensor]:
    """The belief after a spike whose rate is the sum of fields ``[..., K]``, and the log of its expected rate.

    Each field's posterior is in Joseph's form, a sum of positive terms, and so is their moment match.
    """
    seen = view(belief, sensing)
    exponent, pull, sharpness, shrink = _tilt_fields(seen, field)
    log_rate, share = weigh(field.height, exponent)
    cross = seen.cross[..., None, :, :]
    keep = eye_like(belief.cov) - matmul(matmul(cross, sharpness), sensing[..., None, :, :])
    covs = sandwich(keep, belief.cov[..., None, :, :]) + sandwich(matmul(cross, shrink), field.precision)
    return mix(belief, share, matvec(cross, pull), covs), log_rate


def mix(belief: Belief, share: Tensor, shifts: Tensor, covs: Tensor) -> Belief:
    """The two moments of a mixture ``[..., K]`` of shifted beliefs. With no share at all, the belief stays."""
    shift = (share[..., None] * shifts).sum(-2)
    spread = shifts - shift[..., None, :]
    cov = (share[..., None, None] * (covs + outer(spread, spread))).sum(-3)
    return Belief(belief.mean + shift, torch.where((share == 0).all(-1)[..., None, None], belief.cov, symmetric(cov)))
