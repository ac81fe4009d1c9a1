"""New components: those of the start, and those that have switched or restarted. See :mod:`..batched.jumps`."""

import math

import numpy as np

from ..problem import REDUNDANT, RESTART_CHANCE, RESTART_SPAN
from . import tape
from .algebra import formula, routine
from .layout import Belief, Pointer
from .links import forget, relink
from .memory import zeros_like
from .reduction import lump
from .regimes import regime_of
from .tape import copy, drop, note, pop, push


@formula
def _origin(problem: Pointer, restarting: int) -> tuple[Pointer, Pointer, Pointer]:
    if restarting:
        return problem.restart_weights, problem.restart_means, problem.restart_covs
    return problem.start_weights, problem.start_means, problem.start_covs


@routine
def draw(run: Pointer, restarting: int) -> None:
    """Append the Gaussians of the start, or of a restart, which share out the spare slot and take its link."""
    weights, means, covs = _origin(run.problem, restarting)
    for index in range(run.sizes.restarts if restarting else run.sizes.starts):
        if weights[index] != 0:
            row, log_weight, regime = run.bank + run.count, 0.0, float(index % run.sizes.regimes)
            if restarting:
                copy(run, run.spare, run.count, tape.COPY)
                log_weight, regime = row.log_weight, row.regime
            row[0] = zeros_like(row[0])
            row.log_weight, row.regime = log_weight + math.log(weights[index]), regime
            row.belief = Belief(means[index], covs[index])
            note(run, tape.DRAW, restarting, index)
            if run.controls.smoothing and not restarting:
                relink(run, run.count)
            run.count += 1
    if restarting:
        drop(run, run.spare)


@routine
def draw_adjoint(run: Pointer, restarting: int, index: int) -> None:
    """The adjoint of drawing one Gaussian, into the first free slot."""
    (weights_bar, means_bar, covs_bar), row_bar = _origin(run.problem_bar, restarting), run.bank_bar + run.count
    log_weight_bar = row_bar.log_weight
    weights_bar[index] += log_weight_bar / _origin(run.problem, restarting)[0][index]
    means_bar[index] += row_bar.belief.mean
    covs_bar[index] += row_bar.belief.cov
    row_bar[0] = zeros_like(row_bar[0])
    row_bar.log_weight = log_weight_bar * restarting


@routine
def _leaving(run: Pointer, regime: int) -> float:
    """The rate of all switches from a regime."""
    total = 0.0
    for other in range(run.sizes.regimes):
        total += run.problem.switch_rate[regime * run.sizes.regimes + other]
    return total


@routine
def wait(run: Pointer, fires: bool, closes: bool) -> float:
    """The time whose jumps are now due, which is zero if none are."""
    clock, rate = run.clock, 0.0
    for regime in range(run.sizes.regimes):
        rate = max(rate, abs(run.problem.restart_rate[regime] + _leaving(run, regime)))
    waiting = clock.time - clock.restarted
    chance = -math.expm1(-rate * waiting)
    clock.waited += fires or (closes and clock.spanned == 0)
    due = (fires or closes) and clock.waited >= min(clock.span, RESTART_SPAN)
    if not (due or (closes and chance >= RESTART_CHANCE / 2)) or chance == 0:
        return 0.0
    clock.restarted, clock.waited = clock.time, 0.0
    clock.floor = REDUNDANT * min(chance, RESTART_CHANCE) * (run.sizes.regimes == 1)
    note(run, tape.WAIT, 0, 0)
    return waiting


@formula
def wait_adjoint(run: Pointer) -> None:
    """The adjoint of :func:`wait`."""
    run.clock_bar.time += run.waiting_bar + run.clock_bar.restarted
    run.clock_bar.restarted, run.waiting_bar = -run.waiting_bar, 0.0


@routine
def _weigh(run: Pointer, k: int, operation: int, target: int, waiting: float) -> None:
    """Multiply a weight by the chance of a ``SWITCH`` to the ``target`` regime, or of a ``RESTART``.

    A target of -1 stands for the chance that there is none.
    """
    row, regime = run.bank + k, regime_of(run, k)
    rate = _leaving(run, regime) if operation == tape.SWITCH else run.problem.restart_rate[regime]
    push(run, (row.log_weight, row.regime, waiting))
    if target < 0:
        row.log_weight -= rate * waiting
    else:
        share = run.problem.switch_rate[regime * run.sizes.regimes + target] / rate if operation == tape.SWITCH else 1.0
        row.log_weight, row.regime, row.valid = (
            row.log_weight + math.log(-math.expm1(-rate * waiting) * share),
            target,
            0,
        )
    note(run, operation, k, target)


@routine
def weigh_adjoint(run: Pointer, k: int, operation: int, target: int) -> None:
    """The adjoint of :func:`_weigh`."""
    row, bar, count = run.bank + k, (run.bank_bar + k).log_weight, run.sizes.regimes
    row.log_weight, row.regime, waiting = pop(run, (0.0, 0.0, 0.0))
    regime = regime_of(run, k)
    rate = _leaving(run, regime) if operation == tape.SWITCH else run.problem.restart_rate[regime]
    exposure_bar = -bar if target < 0 else bar / math.expm1(rate * waiting)
    run.waiting_bar += exposure_bar * rate
    if operation == tape.RESTART:
        run.problem_bar.restart_rate[regime] += exposure_bar * waiting
        return
    for other in range(count):
        run.problem_bar.switch_rate[regime * count + other] += exposure_bar * waiting - (
            0 if target < 0 else bar / rate
        )
    if target >= 0:
        run.problem_bar.switch_rate[regime * count + target] += bar / run.problem.switch_rate[regime * count + target]


@routine
def switch(run: Pointer, waiting: float) -> None:
    """Each component stays, and sends a copy to every other regime."""
    for k in range(run.count):
        for target in range(run.sizes.regimes):
            if run.problem.switch_rate[regime_of(run, k) * run.sizes.regimes + target] != 0:
                copy(run, k, run.count, tape.COPY)
                _weigh(run, run.count, tape.SWITCH, target, waiting)
                run.count += 1
        _weigh(run, k, tape.SWITCH, -1, waiting)


@routine
def restart(run: Pointer, regime: int, elders: int, waiting: float) -> None:
    """Take the chance of a restart from a regime's components among the ``elders``, and append the fresh draws."""
    first = run.count
    for k in range(elders if run.problem.restart_rate[regime] != 0 else 0):
        if regime_of(run, k) == regime:
            copy(run, k, run.count, tape.COPY)
            run.count += 1
            _weigh(run, k, tape.RESTART, -1, waiting)
    if run.count > first:
        lump(run, first, np.inf)
        run.count = first
        copy(run, first, run.spare, tape.MOVE)
        _weigh(run, run.spare, tape.RESTART, regime, waiting)
        if run.controls.smoothing:
            forget(run, run.spare)
        draw(run, 1)
