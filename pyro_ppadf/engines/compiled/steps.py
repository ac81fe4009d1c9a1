"""The step rule and its adjoint. :mod:`..batched.steps` defines it."""

import math

import numpy as np

from ..problem import (
    CROSSING,
    FORESEEN,
    JUMP_DELAY,
    JUMP_DOSE,
    LOOSEST,
    RARE,
    SHAKING,
    SHIFT,
    SPANNING_SHIFT,
    SPLITS_PER_DECADE,
    STRAIN,
    TOLERANCE,
    WIDENING,
)
from . import tape
from .algebra import dot, eye_like, formula, routine
from .inverse import invert
from .layout import Belief, Pointer
from .matrix import Matrix
from .memory import zeros_like
from .regimes import regime_of
from .silence import weight_of
from .splitting import tearing
from .tape import note, pop, push
from .updates import View, expect, expect_adjoint, speed_adjoint, squared_speed, symmetric, view, view_adjoint

_BELIEFS, _DYNAMICS, _IDLE, _FIXED = range(4)  # what set the pace
_TINY = np.finfo(float).tiny ** 0.5


@formula
def _urgency(run: Pointer) -> float:
    gain = run.problem.gain[run.edge]
    return (gain / (gain + run.problem.laxity[0])) ** 2


@routine
def _urgency_adjoint(run: Pointer, log_bar: float) -> None:
    """Given the gradient in the urgency's log. The gain is positive wherever that matters."""
    gain, laxity = run.problem.gain[run.edge], run.problem.laxity[0]
    run.problem_bar.laxity[0] -= 2 * log_bar / (gain + laxity)
    run.problem_bar.gain[run.edge] += 2 * log_bar * laxity / (gain * (gain + laxity))


@formula
def _motion(run: Pointer, regime: int, belief: Belief, seen: View) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The mean velocity and its second moment, and the metric as the view blurs it, with the factor that does so."""
    drift, metric = run.problem.drift[regime], run.problem.metric[0]
    velocity = drift @ belief.mean + run.problem.forcing[run.edge * run.sizes.regimes + regime]
    shrink = invert(eye_like(metric) + metric @ seen.cov)[0]
    return velocity, drift @ belief.cov @ drift.T + velocity @ velocity.T, shrink @ metric, shrink


@formula
def _crossing(run: Pointer, regime: int, order: int, moment: Matrix, blurred: Matrix) -> tuple[float, float]:
    """The pace that one term of the path's series demands, and its power that is linear in the moment."""
    ahead = run.problem.foresight[regime * run.sizes.orders + order]
    linear = max(dot(blurred @ ahead, ahead @ moment) * _urgency(run) / CROSSING**2, 0.0) + _TINY
    return linear if order == 0 else math.sqrt(linear) if order == 1 else linear ** (1 / (order + 1)), linear


@routine
def _own_pace(run: Pointer, k: int, span: float) -> float:
    row, regime = run.bank + k, regime_of(run, k)
    seen = view(run, row.belief)
    _, moment, blurred, _ = _motion(run, regime, row.belief, seen)
    pace = squared_speed(expect(row.model, seen), seen.cov, SHIFT * max(1 / span**2, SPANNING_SHIFT))
    pace *= (run.problem.gain[run.edge] * run.controls.heed / TOLERANCE) ** 2
    for order in range(run.sizes.orders):
        pace += _crossing(run, regime, order, moment, blurred)[0]
    return pace


@routine
def _own_pace_adjoint(run: Pointer, k: int, weight_bar: float) -> None:
    row, problem_bar, gain, regime = run.bank + k, run.problem_bar, run.problem.gain[run.edge], regime_of(run, k)
    drift, first = run.problem.drift[regime], regime * run.sizes.orders
    seen, pace_bar, strictness = (
        view(run, row.belief),
        weight_bar * weight_of(run, k),
        (run.controls.heed / TOLERANCE) ** 2,
    )
    velocity, moment, blurred, shrink = _motion(run, regime, row.belief, seen)
    rate = expect(row.model, seen)
    speed = squared_speed(rate, seen.cov, SHIFT) * strictness
    pace, moment_bar, blurred_bar = speed * gain**2, zeros_like(moment), zeros_like(blurred)
    for order in range(run.sizes.orders):
        (own, linear), ahead = _crossing(run, regime, order, moment, blurred), run.problem.foresight[first + order]
        linear_bar = pace_bar * own / linear / (order + 1) * (linear > _TINY) * _urgency(run) / CROSSING**2
        pace += own
        moment_bar += ahead.T @ blurred @ ahead * linear_bar
        blurred_bar += ahead @ moment @ ahead.T * linear_bar
        problem_bar.foresight[first + order] += blurred @ ahead @ moment * (2 * linear_bar)
    (run.bank_bar + k).log_weight += pace_bar * pace
    problem_bar.gain[run.edge] += 2 * pace_bar * speed * gain
    _urgency_adjoint(run, dot(blurred_bar, blurred))
    problem_bar.metric[0] += shrink.T @ blurred_bar @ shrink
    velocity_bar, bent = moment_bar @ velocity * 2, moment_bar @ drift
    problem_bar.drift[regime] += bent @ row.belief.cov * 2 + velocity_bar @ row.belief.mean.T
    problem_bar.forcing[run.edge * run.sizes.regimes + regime] += velocity_bar
    (run.bank_bar + k).belief += Belief(drift.T @ velocity_bar, symmetric(drift.T @ bent))
    rate_bar, cov_bar = speed_adjoint(rate, seen.cov, SHIFT, pace_bar * gain**2 * strictness)
    cov_bar = symmetric(cov_bar - blurred @ blurred_bar @ blurred)
    seen_bar = View(zeros_like(seen.mean), cov_bar, zeros_like(seen.cross))
    view_adjoint(run, k, seen_bar + expect_adjoint(run, k, seen, rate_bar))


@routine
def _adapt_span(run: Pointer) -> None:
    clock, sensing, allowed, noise = run.clock, run.problem.sensing[0], 0.0, 0.0
    for k in range(run.count):
        rate = expect((run.bank + k).model, view(run, (run.bank + k).belief))
        slope = sensing.T @ rate.gradient
        allowed += weight_of(run, k) * rate.value
        noise += weight_of(run, k) * dot(slope, run.problem.noise_cov[regime_of(run, k)] @ slope)
    clock.strain, allowed = clock.strain + SHAKING * noise / allowed**2, STRAIN * allowed
    if clock.strain > allowed:
        clock.span = np.ceil(clock.span / 2)
    elif clock.spanned >= clock.span and 2 * clock.strain < allowed:
        clock.span = min(np.ceil(1.5 * clock.span), run.controls.span)


@formula
def _rounded(speed: float) -> float:
    return 10 ** (2 * np.rint(SPLITS_PER_DECADE * math.log10(speed)) / SPLITS_PER_DECADE)


@routine
def _jump_pace(run: Pointer) -> float:
    low, high, restarts, heard = np.inf, -np.inf, 0.0, run.problem.gain[run.edge] * run.controls.heed
    for k in range(run.count):
        rate = expect((run.bank + k).model, view(run, (run.bank + k).belief)).value * heard
        low, high = min(low, rate), max(high, rate)
    for regime in range(run.sizes.regimes):
        restarts = max(restarts, run.problem.restart_rate[regime])
    speed = min(high / JUMP_DOSE, restarts / RARE)
    if run.sizes.regimes > 1:
        delay = min(1 / (JUMP_DELAY * (run.clock.time - run.clock.quiet)), math.sqrt(run.problem.pace[0]))
        speed = max(speed, (high - low) / JUMP_DOSE, delay)
    return _rounded(speed) if speed > 0 else 0.0


@routine
def open_step(run: Pointer, mixed: bool | None) -> None:
    """Open a step, whose end is NaN if the pace is not finite."""
    clock, problem, pace, cause = run.clock, run.problem, 0.0, _BELIEFS
    if run.controls.adaptive:
        _adapt_span(run)
    for k in range(run.count):
        pace += weight_of(run, k) * _own_pace(run, k, clock.span)
    pace /= min(clock.span, LOOSEST) ** 2
    steady = problem.pace[0] * _urgency(run) / clock.span**2
    if pace <= steady:
        pace, cause = steady, _DYNAMICS
    if clock.span > 1 and pace > 0:
        pace, cause = _rounded(math.sqrt(pace)), _FIXED
    gain = problem.gain[run.edge]
    if pace < run.controls.least_pace or not gain > 0:
        pace, cause = run.controls.least_pace * (gain > 0), _FIXED
    if pace <= problem.idle_pace[0]:
        pace, cause = problem.idle_pace[0], _IDLE
    if mixed is not None and (run.sizes.regimes > 1 or run.sizes.restarts) and clock.span == 1:
        jumping = _jump_pace(run)
        pace, cause = (jumping, _FIXED) if pace < jumping else (pace, cause)
    clock.end = clock.time + 1 / math.sqrt(pace) if pace < np.inf else np.nan
    clock.paced, clock.spanned, clock.strain = 1.0, 0.0, 0.0
    if mixed is not None:
        widening, heard = 0.0, gain * run.controls.heed
        for k in range(run.count if run.controls.slots > 1 and clock.span == 1 else 0):
            widening = max(widening, heard * tearing(run, k, heard * (clock.end - clock.quiet) / FORESEEN))
        if widening > 0:
            k = np.rint(SPLITS_PER_DECADE * math.log10(max(FORESEEN * WIDENING / widening, clock.time - clock.quiet)))
            due = clock.quiet + 10 ** ((k + 0.5) / SPLITS_PER_DECADE)
            due = due if due > clock.time else clock.quiet + 10 ** ((k + 1.5) / SPLITS_PER_DECADE)
            if due < clock.end:
                clock.end, clock.paced = due, 0.0
    push(run, (pace,))
    note(run, tape.OPEN, run.edge, cause)


@routine
def open_step_adjoint(run: Pointer, edge: int, cause: int) -> None:
    """The adjoint of :func:`open_step`. The end has a gradient only if the pace set it, and a move reached it."""
    (pace,), end_bar = pop(run, (0.0,)), run.clock_bar.end
    if end_bar == 0:
        return
    run.edge, run.clock_bar.end = edge, 0.0
    run.clock_bar.time += end_bar
    pace_bar = -end_bar / (2 * pace * math.sqrt(pace))
    if cause == _IDLE:
        run.problem_bar.idle_pace[0] += pace_bar
    elif cause == _DYNAMICS:
        run.problem_bar.pace[0] += pace_bar * _urgency(run)
        _urgency_adjoint(run, pace_bar * pace)
    for k in range(run.count if cause == _BELIEFS else 0):
        _own_pace_adjoint(run, k, pace_bar)
