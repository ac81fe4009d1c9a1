"""Halving a component that silence pulls apart. :mod:`..batched.splitting` defines the rule."""

import math

from ..problem import SEPARATION, SQUARINGS, WIDENING
from . import tape
from .algebra import dot, eye_like, formula, routine, rows, unit
from .layout import Belief, Pointer, Rate
from .matrix import Matrix
from .memory import zeros_like
from .silence import weight_of
from .tape import copy, note, pop, push
from .updates import View, symmetric, view, view_adjoint


@routine
def _squared(bend: Matrix, times: int) -> Matrix:
    power = eye_like(bend) - bend / (2 * math.sqrt(dot(bend, bend.T)))
    for _ in range(times):
        power = power @ power
    return power


@routine
def _widest(bend: Matrix, seen: View) -> tuple[Matrix, float, Matrix]:
    """The ``u`` with ``u'P u = 1`` along which a view widens fastest; the factor and the column that gave it."""
    power, column = _squared(bend, SQUARINGS), unit(seen.mean, 0)
    for i in range(1, rows(bend)):
        other = unit(seen.mean, i)
        column = other if dot(other, power @ other) > dot(column, power @ column) else column
    direction = power @ column
    factor = 1 / math.sqrt(dot(direction, seen.cov @ direction))
    return direction * factor, factor, column


@routine
def tearing(run: Pointer, k: int, dose: float) -> float:
    """The most that a unit dose of silence widens a component, or zero if even this ``dose`` would not split it."""
    seen = view(run, (run.bank + k).belief)
    bend = (run.bank + k).model.hessian @ seen.cov
    if not dose * math.sqrt(dot(bend, bend.T)) > WIDENING:
        return 0.0
    direction = _widest(bend, seen)[0]
    widening = -dot(seen.cov @ direction, bend @ direction)
    return widening if widening * dose > WIDENING else 0.0


@formula
def _geometry(run: Pointer, k: int) -> tuple[View, Matrix, tuple[Matrix, float, Matrix], Matrix]:
    seen = view(run, (run.bank + k).belief)
    bend = (run.bank + k).model.hessian @ seen.cov
    widest = _widest(bend, seen)
    return seen, bend, widest, seen.cross @ widest[0] * SEPARATION


@routine
def halve(run: Pointer, dose: float) -> bool:
    """Split the component that a ``dose`` of silence tears most, and say whether there was one."""
    torn, most = 0, 0.0
    for k in range(run.count):
        urge = tearing(run, k, dose) * weight_of(run, k)
        if urge > most:
            torn, most = k, urge
    if not most:
        return False
    (mean, cov), shift = (run.bank + torn).belief, _geometry(run, torn)[3]
    copy(run, torn, run.count, tape.COPY)
    push(run, ((run.bank + torn).belief, (run.bank + torn).log_weight))
    for k, side in ((torn, -1.0), (run.count, 1.0)):
        row = run.bank + k
        row.belief, row.valid = Belief(mean + shift * side, symmetric(cov - shift @ shift.T)), 0.0
        row.log_weight -= math.log(2)
    note(run, tape.HALVE, torn, run.count)
    run.count += 1
    return True


@routine
def halve_adjoint(run: Pointer, k: int, other: int) -> None:
    """The adjoint of :func:`halve`, but for its copy."""
    row, low, high = run.bank + k, (run.bank_bar + k).belief, (run.bank_bar + other).belief
    row.belief, row.log_weight = pop(run, (row.belief, row.log_weight))
    seen, bend, (direction, factor, column), shift = _geometry(run, k)
    reach_bar = (high.mean - low.mean - (low.cov + high.cov) @ shift * 2) * SEPARATION
    direction_bar = seen.cross.T @ reach_bar
    along = dot(direction_bar, direction)
    power_bar = (direction_bar - seen.cov @ direction * along) @ column.T * factor
    for times in range(SQUARINGS - 1, -1, -1):
        power = _squared(bend, times)
        power_bar = power_bar @ power.T + power.T @ power_bar
    size = dot(bend, bend.T)
    bend_bar = (bend.T * (dot(power_bar, bend) / size) - power_bar) / (2 * math.sqrt(size))
    cov_bar = symmetric(row.model.hessian @ bend_bar) - direction @ direction.T * (along / 2)
    nothing = zeros_like(seen.mean)
    (run.bank_bar + k).model += Rate(0.0, nothing, symmetric(bend_bar @ seen.cov), nothing)
    view_adjoint(run, k, View(nothing, cov_bar, reach_bar @ direction.T))
