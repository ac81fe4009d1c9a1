"""New components: those of the start, and those that have restarted."""

import math

import numpy as np

from ..problem import REDUNDANT, RESTART_CHANCE, RESTART_SPAN
from . import tape
from .algebra import formula, routine
from .layout import Belief, Pointer
from .links import forget, relink
from .memory import zeros_like
from .reduction import lump
from .tape import copy, drop, note, pop, push


@formula
def _origin(problem: Pointer, restarting: int) -> tuple[Pointer, Pointer, Pointer]:
    if restarting:
        return problem.restart_weights, problem.restart_means, problem.restart_covs
    return problem.start_weights, problem.start_means, problem.start_covs


@routine
def draw(run: Pointer, chance: float, past: int) -> None:
    """Append the Gaussians of the start, or with a ``past`` other than -1 those of a restart, which take its link."""
    weights, means, covs = _origin(run.problem, np.intp(past >= 0))
    for index in range(run.sizes.restarts if past >= 0 else run.sizes.starts):
        if weights[index] != 0:
            row = run.bank + run.count
            if run.controls.smoothing and past >= 0:
                copy(run, past, run.count, tape.COPY)
            row[0] = zeros_like(row[0])
            row.log_weight, row.belief = math.log(weights[index] * chance), Belief(means[index], covs[index])
            note(run, tape.DRAW, np.intp(past >= 0), index)
            if run.controls.smoothing and past < 0:
                relink(run, run.count)
            run.count += 1
    if run.controls.smoothing and past >= 0:
        drop(run, past)


@routine
def draw_adjoint(run: Pointer, restarting: int, index: int) -> None:
    """The adjoint of drawing one Gaussian, into the first free slot."""
    (weights_bar, means_bar, covs_bar), row_bar = _origin(run.problem_bar, restarting), run.bank_bar + run.count
    weights_bar[index] += row_bar.log_weight / _origin(run.problem, restarting)[0][index]
    means_bar[index] += row_bar.belief.mean
    covs_bar[index] += row_bar.belief.cov
    run.log_chance_bar += row_bar.log_weight * restarting
    row_bar[0] = zeros_like(row_bar[0])


@routine
def restart(run: Pointer, fires: bool, closes: bool, past: int) -> float:
    """Where restarts are due, take their chance from the components, and return it.

    For the smoother, slot ``past`` receives a link with all that the components say of the last reading.
    """
    clock, rate = run.clock, run.problem.restart_rate[0]
    waiting = clock.time - clock.restarted
    chance = -math.expm1(-rate * waiting)
    clock.waited += fires or (closes and clock.spanned == 0)
    due = (fires or closes) and clock.waited >= min(clock.span, RESTART_SPAN)
    if not (due or (closes and chance >= RESTART_CHANCE / 2)) or chance == 0:
        return 0.0
    count = run.count
    if run.controls.smoothing:
        for k in range(count):
            copy(run, k, count + k, tape.COPY)
        run.count += count
        lump(run, count, np.inf)
        run.count = count
        copy(run, count, past, tape.MOVE)
        forget(run, past)
    for k in range(count):
        (run.bank + k).log_weight -= rate * waiting
    clock.restarted, clock.waited, clock.floor = clock.time, 0.0, REDUNDANT * min(chance, RESTART_CHANCE)
    push(run, waiting)
    note(run, tape.RESTART, 0, 0)
    return chance


@routine
def restart_adjoint(run: Pointer) -> None:
    """The adjoint of the weights and the clock in :func:`restart`."""
    waiting, rate, clock_bar = pop(run, 0.0), run.problem.restart_rate[0], run.clock_bar
    exposure_bar, run.log_chance_bar = run.log_chance_bar / math.expm1(rate * waiting), 0.0
    for k in range(run.count):
        exposure_bar -= (run.bank_bar + k).log_weight
        (run.bank + k).log_weight += rate * waiting
    run.problem_bar.restart_rate[0] += exposure_bar * waiting
    clock_bar.time += exposure_bar * rate + clock_bar.restarted
    clock_bar.restarted = -exposure_bar * rate
