"""The formulas for one Gaussian, each beside its adjoint. :mod:`..batched.updates` defines them.

Gradients with respect to symmetric matrices are kept symmetric.
"""

import math
from typing import NamedTuple

from ..problem import SPANNING_SHIFT
from .algebra import dot, eye_like, formula, mirrored, rint, routine, sqrt
from .inverse import invert
from .layout import Belief, Pointer, Rate, Tilt
from .matrix import Matrix
from .memory import zeros_like


class View(NamedTuple):
    """``nu``, ``P`` and ``U``."""

    mean: Matrix
    cov: Matrix
    cross: Matrix


@formula
def symmetric(a: Matrix) -> Matrix:
    """``(a + a') / 2``."""
    return (a + a.T) * 0.5


@formula
def whole_turns(run: Pointer, offset: Matrix) -> Matrix:
    """The part of an offset between two states that goes all the way round a circle."""
    return run.problem.period[0] * rint(offset * run.frequency[0])


@formula
def view(run: Pointer, belief: Belief) -> View:
    """Project a belief through ``H``."""
    sensing = run.problem.sensing[0]
    cross = belief.cov @ sensing.T
    return View(sensing @ belief.mean, mirrored(sensing @ cross), cross)


@routine
def view_adjoint(run: Pointer, k: int, seen_bar: View) -> None:
    """Add the gradient that reaches component ``k`` through its view."""
    sensing, belief = run.problem.sensing[0], (run.bank + k).belief
    through_cov = sensing.T @ seen_bar.cov
    run.problem_bar.sensing[0] += seen_bar.mean @ belief.mean.T + (seen_bar.cross + through_cov * 2).T @ belief.cov
    (run.bank_bar + k).belief += Belief(sensing.T @ seen_bar.mean, symmetric((seen_bar.cross + through_cov) @ sensing))


@formula
def tilt(offset: Matrix, cov: Matrix, slope: Matrix, precision: Matrix) -> Tilt:
    """Multiply ``N(e, P)`` by ``exp(b'z - z'R z / 2)``."""
    shrink, determinant = invert(eye_like(cov) + precision @ cov)
    sharpness, ramp = mirrored(shrink @ precision), shrink @ slope
    pull = ramp - sharpness @ offset
    return Tilt(sqrt(determinant), (dot(offset, pull + ramp) + dot(slope, cov @ ramp)) * 0.5, pull, sharpness, shrink)


@formula
def tilt_belief_adjoint(field: Tilt, log_bar: Matrix, pull_bar: Matrix, sharp_bar: Matrix) -> tuple[Matrix, Matrix]:
    """The gradients in ``e`` and (not yet symmetric) in ``P``, given those in ``log L``, ``gamma`` and ``S``."""
    pull, sharpness = field.pull, field.sharpness
    resisted = sharpness @ pull_bar
    half = log_bar * 0.5
    cov_bar = (pull * half - resisted) @ pull.T - sharpness * half - sharpness @ sharp_bar @ sharpness
    return pull * log_bar - resisted, cov_bar


@formula
def tilt_field_adjoint(
    field: Tilt, offset: Matrix, cov: Matrix, log_bar: Matrix, pull_bar: Matrix, sharp_bar: Matrix
) -> tuple[Matrix, Matrix]:
    """The gradients in ``b`` and (not yet symmetric) in ``R``."""
    shrink, half = field.shrink, log_bar * 0.5
    landing, carried = offset + cov @ field.pull, shrink.T @ pull_bar
    precision_bar = shrink.T @ sharp_bar @ shrink - (landing * half + carried) @ landing.T - cov @ shrink * half
    return carried + landing * log_bar, precision_bar


@formula
def expect(model: Rate, seen: View) -> Rate:
    """The rate that a view expects under a quadratic model."""
    moved = seen.mean - model.center
    gradient = model.gradient + model.hessian @ moved
    value = model.value + (dot(model.gradient + gradient, moved) + dot(model.hessian, seen.cov)) / 2
    return Rate(value, gradient, model.hessian, seen.mean)


@routine
def expect_adjoint(run: Pointer, k: int, seen: View, bar: Rate) -> View:
    """Add the gradient in component ``k``'s model, and return that in the view."""
    model, half = (run.bank + k).model, bar.value / 2
    moved = seen.mean - model.center
    moved_bar = model.gradient * bar.value + model.hessian @ (bar.gradient + moved * bar.value)
    hessian_bar = bar.hessian + symmetric((bar.gradient + moved * half) @ moved.T) + seen.cov * half
    (run.bank_bar + k).model += Rate(bar.value, bar.gradient + moved * bar.value, hessian_bar, moved_bar * -1.0)
    return View(moved_bar, model.hessian * half, zeros_like(seen.cross))


@formula
def squared_speed(rate: Rate, cov: Matrix, shift_weight: float) -> float:
    """How fast silence changes the belief, in standard deviations per unit time, squared."""
    bend = cov @ rate.hessian
    return shift_weight * dot(rate.gradient, cov @ rate.gradient) + dot(bend, bend.T) / 2


@formula
def speed_adjoint(rate: Rate, cov: Matrix, shift_weight: float, speed_bar: float) -> tuple[Rate, Matrix]:
    """The gradients in the rate and in ``P``."""
    gradient, hessian = rate.gradient, rate.hessian
    gradient_bar = cov @ gradient * (2 * shift_weight * speed_bar)
    rate_bar = Rate(0.0, gradient_bar, cov @ hessian @ cov * speed_bar, zeros_like(gradient))
    return rate_bar, (gradient @ gradient.T * shift_weight + hessian @ cov @ hessian) * speed_bar


@formula
def _taming(change: float) -> float:
    """The factor that caps a dose of silence, given the square of the change that it would make."""
    excess = (4 * change) ** 4
    if excess < 1e-5:  # the series is exact to rounding here, and spares three square roots
        return 1 - excess / 8 * (1 - 9 / 16 * excess)
    return 1 / math.sqrt(math.sqrt(math.sqrt(1 + excess)))


@routine
def absorb(run: Pointer, k: int, seen: View, rate: Rate, dose: float) -> float:
    """Condition component ``k`` on a dose of silence, and return minus the log of the mass that is left."""
    row, tamed = run.bank + k, dose * run.controls.heed
    tamed *= _taming(tamed * tamed * squared_speed(rate, seen.cov, SPANNING_SHIFT))
    field = tilt(zeros_like(seen.mean), seen.cov, rate.gradient * -tamed, rate.hessian * tamed)
    cov = mirrored(row.belief.cov - seen.cross @ field.sharpness @ seen.cross.T)
    row.belief = Belief(row.belief.mean + seen.cross @ field.pull, cov)
    return dose * rate.value - field.exponent - math.log(field.scale) - tamed * dot(rate.hessian, seen.cov) / 2


@routine
def absorb_adjoint(
    run: Pointer, k: int, seen: View, rate: Rate, dose: float, loss_bar: float
) -> tuple[View, Rate, float]:
    """The gradients in the view, the rate and the dose. That in the belief itself passes through unchanged."""
    bar, heeded, origin = (run.bank_bar + k).belief, dose * run.controls.heed, zeros_like(seen.mean)
    speed = squared_speed(rate, seen.cov, SPANNING_SHIFT)
    change = heeded * heeded * speed
    factor = _taming(change)
    tamed = heeded * factor
    field = tilt(origin, seen.cov, rate.gradient * -tamed, rate.hessian * tamed)

    weighted = bar.cov @ seen.cross
    pull_bar, sharp_bar = seen.cross.T @ bar.mean, seen.cross.T @ weighted * -1.0
    cov_bar = tilt_belief_adjoint(field, -loss_bar, pull_bar, sharp_bar)[1] - rate.hessian * (tamed * loss_bar / 2)
    slope_bar, precision_bar = tilt_field_adjoint(field, origin, seen.cov, -loss_bar, pull_bar, sharp_bar)
    precision_bar = symmetric(precision_bar) - seen.cov * (loss_bar / 2)
    tamed_bar = dot(precision_bar, rate.hessian) - dot(slope_bar, rate.gradient)
    change_bar = -128 * tamed_bar * heeded * change**3 * factor**9
    rate_bar, speed_cov_bar = speed_adjoint(rate, seen.cov, SPANNING_SHIFT, change_bar * heeded * heeded)
    return (
        View(origin, symmetric(cov_bar + speed_cov_bar), bar.mean @ field.pull.T - weighted @ field.sharpness * 2),
        rate_bar + Rate(dose * loss_bar, slope_bar * -tamed, precision_bar * tamed, origin),
        (tamed_bar * factor + 2 * change_bar * heeded * speed) * run.controls.heed + rate.value * loss_bar,
    )


@formula
def combine(a: Belief, b: Belief, share: float) -> Belief:
    """The two moments of a pair, in which ``b`` has the given share."""
    apart = b.mean - a.mean
    return Belief(a.mean + apart * share, (a.cov + apart @ apart.T * share) * (1 - share) + b.cov * share)


@routine
def combine_adjoint(a: Belief, b: Belief, share: float, bar: Belief) -> tuple[Belief, Belief, float]:
    """The gradients in both beliefs and in the share."""
    apart = b.mean - a.mean
    apart_bar = (bar.mean + bar.cov @ apart * (2 * (1 - share))) * share
    share_bar = dot(bar.mean, apart) + dot(bar.cov, b.cov - a.cov + apart @ apart.T * (1 - 2 * share))
    return Belief(bar.mean - apart_bar, bar.cov * (1 - share)), Belief(apart_bar, bar.cov * share), share_bar
