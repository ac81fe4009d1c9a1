"""Silence under a held fit of the rate, the renewal of that fit, and what both do to the weights."""

import math

import numpy as np

from ..problem import STALE
from . import tape
from .algebra import dot, eye_like, formula, routine
from .inverse import invert_covariance
from .layout import Pointer, Rate
from .memory import zeros_like
from .rates import rate_adjoint, total_rate
from .regimes import regime_of
from .tape import note, pop, push
from .updates import View, absorb, absorb_adjoint, expect, expect_adjoint, squared_speed, view, view_adjoint


@formula
def weight_of(run: Pointer, k: int) -> float:
    """A component's weight."""
    log_weight = (run.bank + k).log_weight
    return 1.0 if log_weight == 0 else math.exp(log_weight)


@routine
def normalize(run: Pointer, credit: int) -> None:
    """Make the weights sum to one. With ``credit``, their former sum enters the likelihood."""
    total = run.bank.log_weight
    if run.count > 1:
        top, mass = -np.inf, 0.0
        for k in range(run.count):
            top = max(top, (run.bank + k).log_weight)
        for k in range(run.count):
            mass += math.exp((run.bank + k).log_weight - top)
        total = top + math.log(mass)
    for k in range(run.count):
        (run.bank + k).log_weight -= total
    run.clock.log_likelihood += total * credit
    push(run, total)
    note(run, tape.NORMALIZE, credit, 0)


@routine
def normalize_adjoint(run: Pointer, credit: int) -> None:
    """The adjoint of :func:`normalize`."""
    total, total_bar = pop(run, 0.0), run.clock_bar.log_likelihood * credit
    for k in range(run.count):
        total_bar -= (run.bank_bar + k).log_weight
    for k in range(run.count):
        (run.bank_bar + k).log_weight += total_bar * weight_of(run, k)
        (run.bank + k).log_weight += total


@formula
def _charge(run: Pointer, k: int, loss: float) -> None:
    """Charge a component its loss, or where silence is ignored, the likelihood its share of it."""
    if run.controls.heed:
        (run.bank + k).log_weight -= loss
    else:
        run.clock.log_likelihood -= weight_of(run, k) * loss
    push(run, loss)


@routine
def _charge_adjoint(run: Pointer, k: int) -> tuple[float, float]:
    """The loss, and the gradient in it."""
    loss = pop(run, 0.0)
    if run.controls.heed:
        (run.bank + k).log_weight += loss
        return loss, -(run.bank_bar + k).log_weight
    loss_bar = -weight_of(run, k) * run.clock_bar.log_likelihood
    (run.bank_bar + k).log_weight += loss * loss_bar
    return loss, loss_bar


@routine
def listen(run: Pointer, dose: float) -> None:
    """Take in silence under the fits. Far from where one was made it can be negative, but silence never pays."""
    for k in range(run.count):
        row = run.bank + k
        seen = view(run, row.belief)
        push(run, row.belief)
        loss = absorb(run, k, seen, expect(row.model, seen), dose)
        _charge(run, k, 0.0 if loss < 0 else loss)
        push(run, np.intp(loss >= 0))
        row.dose += dose


@routine
def listen_adjoint(run: Pointer, dose: float) -> float:
    """The gradient in the dose."""
    dose_bar = 0.0
    for k in range(run.count - 1, -1, -1):
        row, charged = run.bank + k, pop(run, k)
        loss_bar = _charge_adjoint(run, k)[1] * charged
        row.belief = pop(run, row.belief)
        seen = view(run, row.belief)
        seen_bar, rate_bar, own_dose_bar = absorb_adjoint(run, k, seen, expect(row.model, seen), dose, loss_bar)
        view_adjoint(run, k, seen_bar + expect_adjoint(run, k, seen, rate_bar))
        dose_bar += own_dose_bar + (run.bank_bar + k).dose
    return dose_bar


@routine
def is_stale(run: Pointer, k: int) -> bool:
    """Whether a component has no fit, or has left the region that its fit was made on."""
    row = run.bank + k
    seen = view(run, row.belief)
    moved, reshaped = seen.mean - row.model.center, row.precision @ seen.cov - eye_like(seen.cov)
    return not (row.valid and dot(moved, row.precision @ moved) + 2 * dot(reshaped, reshaped.T) <= STALE)


@formula
def _change(rate: Rate, held: Rate) -> Rate:
    return Rate(
        rate.value - max(held.value, 0.0), rate.gradient - held.gradient, rate.hessian - held.hessian, rate.center
    )


@routine
def refit(run: Pointer, k: int, corrects: int) -> None:
    """Fit a component's model anew. If it ``corrects``, the component takes in half its dose of the change."""
    row = run.bank + k
    seen = view(run, row.belief)
    rate, corrects = total_rate(run, seen, regime_of(run, k)), corrects * (row.valid != 0)
    push(run, row.model)
    if corrects or (run.controls.adaptive and row.valid):
        change = _change(rate, expect(row.model, seen))
        if run.controls.adaptive:
            run.clock.strain += weight_of(run, k) * math.sqrt(change.value**2 + squared_speed(change, seen.cov, 1.0))
        if corrects:
            push(run, (row.belief, row.dose))
            _charge(run, k, absorb(run, k, seen, change, row.dose / 2))
    row.model = Rate(rate.value - dot(rate.hessian, seen.cov) / 2, rate.gradient, rate.hessian, rate.center)
    row.precision, row.dose, row.valid = invert_covariance(seen.cov)[0], 0.0, 1.0
    push(run, run.edge)
    note(run, tape.REFIT, k, corrects)


@routine
def refit_adjoint(run: Pointer, k: int, corrects: int) -> None:
    """The adjoint of :func:`refit`."""
    row, row_bar, dose, loss_bar = run.bank + k, run.bank_bar + k, 0.0, 0.0
    model, bar, run.edge = row.model, row_bar.model, pop(run, k)
    if corrects:
        loss_bar = _charge_adjoint(run, k)[1]
        row.belief, dose = pop(run, (row.belief, dose))
    row.model, row_bar.model, row_bar.dose = pop(run, model), zeros_like(model), 0.0
    seen = view(run, row.belief)
    rate_bar = Rate(bar.value, bar.gradient, bar.hessian - seen.cov * (bar.value / 2), bar.center)
    seen_bar = View(zeros_like(seen.mean), model.hessian * (-bar.value / 2), zeros_like(seen.cross))
    if corrects:
        rate = Rate(model.value + dot(model.hessian, seen.cov) / 2, model.gradient, model.hessian, model.center)
        held = expect(row.model, seen)
        own_bar, bar, dose_bar = absorb_adjoint(run, k, seen, _change(rate, held), dose / 2, loss_bar)
        held_bar = Rate(-bar.value * (held.value >= 0), bar.gradient * -1.0, bar.hessian * -1.0, bar.center)
        seen_bar += own_bar + expect_adjoint(run, k, seen, held_bar)
        rate_bar, row_bar.dose = rate_bar + bar, dose_bar / 2
    view_adjoint(run, k, seen_bar + rate_adjoint(run, seen, regime_of(run, k), rate_bar))
