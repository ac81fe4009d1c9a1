"""The filter's loop. :mod:`..batched.stepper` defines the same moves.

``mixed`` is None for a belief that is always one Gaussian, and then no code for mixtures is compiled.
"""

import numpy as np

from ..problem import CHECK, CURRENT, DISTINCT, REFIT, STEPS_PER_EVENT, Status
from . import tape
from .algebra import dot, formula, routine
from .jumps import draw, restart, switch, wait
from .layout import Pointer
from .links import relink
from .memory import zeros_like
from .moves import ARRIVES, CARRIED, PACED, advance, fork, prepare_trial, report
from .reduction import lump, reduce
from .silence import is_stale, normalize, refit
from .spikes import branch, gather, is_possible, source_of
from .splitting import halve
from .steps import open_step
from .tape import copy, drop, note


@routine
def filter_trials(run: Pointer, mixed: bool | None) -> None:
    """Move on from wherever the run stands, until its trials are done or its budget of tape is spent."""
    sizes, clock = run.sizes, run.clock
    while run.trial < run.trials and run.top < run.budget:
        if not run.moves:
            _begin(run, mixed)
        run.moves += 1
        if not run.status:
            _move(run, mixed)
        if not run.status and run.moves > run.controls.allowance + STEPS_PER_EVENT * (
            run.spike + run.edge + run.reading
        ):
            run.status = Status.TOO_MANY_STEPS.value
        if run.status or run.edge == sizes.edges or (run.controls.streaming and run.reading == sizes.times):
            if run.controls.smoothing and not run.status:
                report(run)
            if run.reports:
                run.solution.log_likelihood[0] = clock.log_likelihood
                run.solution.status[0], run.solution.reached[0] = run.status, clock.time
            if run.controls.streaming:
                run.trial += 1
                return
            for k in range(run.count):
                drop(run, k)
            note(run, tape.FINISH, 0, 0)
            run.trial, run.moves, run.problem, run.solution = run.trial + 1, 0, run.problem + 1, run.solution + 1


@formula
def _begin(run: Pointer, mixed: bool | None) -> None:
    prepare_trial(run)
    run.clock[0] = zeros_like(run.clock[0])
    run.clock.span, run.clock.due = 1.0 if run.controls.adaptive else run.controls.span, CHECK
    run.count = run.spike = run.edge = run.reading = run.status = 0
    note(run, tape.BEGIN, 0, 0)
    draw(run, 0)
    if mixed is not None:
        normalize(run, 0)
        reduce(run)
        for k in range(run.count if run.controls.smoothing else 0):
            relink(run, k)
    _check(run, Status.BAD_BELIEF.value)


@formula
def _move(run: Pointer, mixed: bool | None) -> None:
    clock, problem, sizes = run.clock, run.problem, run.sizes
    spike_time = problem.spikes[run.spike * sizes.columns] if run.spike < sizes.spikes else np.inf
    request = problem.times[run.reading] if run.reading < sizes.times else np.inf
    event = spike_time if spike_time < problem.edges[run.edge] else problem.edges[run.edge]
    if min(event, request) > clock.time and clock.time == clock.began:
        for k in range(run.count):
            if clock.due == REFIT or (clock.due == CHECK and is_stale(run, k)):
                refit(run, k, 0)
        clock.due = CURRENT
        if not clock.end > clock.time:
            open_step(run, mixed)
        if not clock.end > clock.time:
            run.status = Status.BAD_RATE.value if np.isnan(clock.end) else Status.TOO_MANY_STEPS.value
            return
    is_open = clock.end > clock.began
    arrival, paced = (clock.end, PACED * int(clock.paced)) if is_open and clock.end < event else (event, 0)
    if request <= arrival and request < spike_time:
        _read(run, request, arrival, paced, is_open)
        return

    if arrival > clock.began:
        advance(run, arrival, arrival, ARRIVES | CARRIED | paced)
    clock.began, fires = clock.time, spike_time <= clock.time
    at_edge = not fires and problem.edges[run.edge] <= clock.time
    closes = is_open and (clock.end <= clock.time or at_edge or (fires and clock.spanned + 1 >= clock.span))
    corrects = closes and (clock.span == 1 or not at_edge)
    if corrects:
        _correct(run)
    _check(run, Status.BAD_BELIEF.value)
    if fires and not 0 <= source_of(run) < sizes.sources:
        run.status = Status.UNKNOWN_SOURCE.value
    if run.status:
        return
    _receive(run, fires, closes, mixed)
    if fires or (at_edge and (closes or sizes.gains)):
        clock.due = max(clock.due, CHECK if fires and clock.span > 1 else REFIT)
    if closes:
        clock.end = clock.time
    if fires or (at_edge and problem.gain[run.edge] == 0):
        clock.quiet = clock.time
    clock.spanned += fires
    run.spike, run.edge = run.spike + fires, run.edge + at_edge


@formula
def _read(run: Pointer, time: float, arrival: float, paced: int, is_open: bool) -> None:
    """The smoother passes through a requested time on its way. The filter sends a copy there."""
    slots, kept = run.room, run.clock[0]
    if run.controls.smoothing:
        if time > kept.time:
            advance(run, time, arrival, CARRIED | paced)
        report(run)
        for k in range(run.count):
            relink(run, k)
    else:
        for k in range(run.count):
            copy(run, k, slots + k, tape.COPY)
        fork(run, slots)
        if time > kept.time:
            advance(run, time, time, ARRIVES)
        if is_open and kept.span == 1:
            _correct(run)
        _check(run, Status.BAD_BELIEF.value)
        report(run)
        for k in range(run.count):
            drop(run, k)
        fork(run, -slots)
        run.clock[0], run.clock.reported = kept, run.clock.reported
    run.reading += 1


@routine
def _correct(run: Pointer) -> None:
    for k in range(run.count):
        refit(run, k, 1)
    normalize(run, 1)


@formula
def _receive(run: Pointer, fires: bool, closes: bool, mixed: bool | None) -> None:
    """Split, jump, take in a spike and reduce, wherever each is due."""
    clock, waiting, grows = run.clock, 0.0, fires
    if mixed is not None:
        quiet = closes and not fires and clock.end <= clock.time and (clock.span > 1 or not clock.paced)
        if quiet and run.controls.slots > 1:
            grows = halve(run, run.problem.gain[run.edge] * run.controls.heed * (clock.time - clock.quiet))
            clock.quiet = clock.time if grows else clock.quiet
        if run.sizes.restarts or run.sizes.regimes > 1:
            waiting = wait(run, fires, closes)
        if waiting > 0 and run.sizes.regimes > 1:
            switch(run, waiting)
    if fires:
        gather(run, 0)
    elders, possible = run.count, fires and is_possible(run)
    if fires and not possible:
        clock.log_likelihood = -np.inf
    if mixed is not None:
        grows = grows or waiting > 0
        for regime in range(run.sizes.regimes if waiting > 0 else 0):
            first = run.count
            restart(run, regime, elders, waiting)
            for k in range(first, run.count if possible else first):
                branch(run, k, mixed)
            lump(run, first, DISTINCT / run.controls.slots)
    for k in range(elders if possible else 0):
        branch(run, k, mixed)
    if grows:
        normalize(run, 1)
        if mixed is not None:
            reduce(run)
            clock.due = max(clock.due, REFIT if clock.span == 1 else CHECK)
        _check(run, Status.BAD_SPIKE.value if fires else Status.BAD_BELIEF.value)


@routine
def _check(run: Pointer, reason: int) -> None:
    """Fail for this reason if a belief or the likelihood has stopped being a number."""
    total = 0.0
    for k in range(run.count):
        mean, cov = (run.bank + k).belief
        total += dot(mean, zeros_like(mean)) + dot(cov, zeros_like(cov))
    if not (run.count and total == 0 and run.clock.log_likelihood < np.inf) and not run.status:
        run.status = reason
