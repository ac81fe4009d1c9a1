"""The parts of a move that concern the whole bank, each beside its adjoint: passing time, and reading."""

from . import tape
from .algebra import formula, routine, rows
from .dynamics import predict, predict_adjoint, prepare_series
from .layout import Belief, Link, Pointer
from .memory import cast
from .regimes import slot_of
from .silence import listen, listen_adjoint, normalize, weight_of
from .tape import note, pop, push
from .updates import symmetric

LEAVES, ARRIVES, CARRIED, PACED = 1, 2, 4, 8
"""A stretch of time begins a move; it ends one; it is no copy's; and the move ends where the pace said."""


@routine
def prepare_trial(run: Pointer) -> None:
    """Work out the constants of the present trial."""
    prepare_series(run)
    run.factored = -1
    for period, frequency, size in (
        (cast(run.problem.period, 0.0), cast(run.frequency, 0.0), rows(run.frequency[0])),
        (cast(run.problem.sensed_period, 0.0), cast(run.sensed_frequency, 0.0), rows(run.sensed_frequency[0])),
    ):
        for i in range(size):
            frequency[i] = 1 / period[i] if period[i] > 0 else 0.0


@routine
def advance(run: Pointer, time: float, arrival: float, flags: int) -> None:
    """Go to ``time``, in a move that ends at ``arrival``: half its silence at each of its ends, and the dynamics."""
    clock = run.clock
    half, elapsed = (arrival - clock.began) / 2, time - clock.time
    flags |= LEAVES * (clock.time == clock.began)
    if flags & LEAVES:
        listen(run, run.problem.gain[run.edge] * half)
    for regime in range(run.sizes.regimes):
        predict(run, regime, elapsed)
    if flags & ARRIVES:
        listen(run, run.problem.gain[run.edge] * half)
    clock.time = time
    push(run, (half, elapsed))
    note(run, tape.ADVANCE, run.edge, flags)
    normalize(run, 1)


@routine
def advance_adjoint(run: Pointer, edge: int, flags: int) -> None:
    """The adjoint of :func:`advance`. The clock's gradient in ``time`` is that in the end of the last whole move."""
    (half, elapsed), run.edge, clock_bar = pop(run, (0.0, 0.0)), edge, run.clock_bar
    gain = run.problem.gain[edge]
    dose_bar = listen_adjoint(run, gain * half) if flags & ARRIVES else 0.0
    elapsed_bar = 0.0
    for regime in range(run.sizes.regimes - 1, -1, -1):
        elapsed_bar += predict_adjoint(run, regime, elapsed)
    dose_bar += listen_adjoint(run, gain * half) if flags & LEAVES else 0.0
    run.problem_bar.gain[edge] += dose_bar * half
    arrival_bar = dose_bar * gain / 2
    if flags & ARRIVES and flags & CARRIED:
        arrival_bar += elapsed_bar + clock_bar.time
        clock_bar.time = 0.0
    clock_bar.time -= dose_bar * gain / 2 + (elapsed_bar if flags & LEAVES else 0.0)
    if flags & PACED:
        clock_bar.end += arrival_bar


@routine
def report(run: Pointer) -> None:
    """Write the components as the next reading."""
    solution, slots = run.solution, run.room
    for k in range(run.count if run.reports else 0):
        place = run.reading * slots + slot_of(run, k)
        solution.weights[place] = weight_of(run, k)
        solution.means[place], solution.covs[place] = (run.bank + k).belief
        if run.controls.smoothing:
            solution.link_matrix[place], solution.link_shift[place], solution.link_cov[place] = run.links[k]
            for i in range(slots):
                solution.descent[place * slots + i] = run.descent[k * slots + i]
    run.clock.reported = run.clock.log_likelihood
    note(run, tape.REPORT, run.reading, 0)


@routine
def report_adjoint(run: Pointer, reading: int) -> None:
    """The adjoint of :func:`report`."""
    bar, slots = run.solution_bar, run.room
    for k in range(run.count):
        place = reading * slots + slot_of(run, k)
        (run.bank_bar + k).log_weight += bar.weights[place] * weight_of(run, k)
        (run.bank_bar + k).belief += Belief(bar.means[place], symmetric(bar.covs[place]))
        if run.controls.smoothing:
            run.links_bar[k] += Link(bar.link_matrix[place], bar.link_shift[place], symmetric(bar.link_cov[place]))
            for i in range(slots):
                run.descent_bar[k * slots + i] += bar.descent[place * slots + i]


@formula
def fork(run: Pointer, shift: int) -> None:
    """Work on the copy of the bank that lies ``shift`` slots on."""
    run.bank += shift
    note(run, tape.FORK, shift, 0)


@formula
def fork_adjoint(run: Pointer, shift: int) -> None:
    """The adjoint of :func:`fork`. A copy's likelihood counts for nothing."""
    run.bank, run.bank_bar = run.bank + -shift, run.bank_bar + -shift
    run.clock_bar.log_likelihood = run.solution_bar.log_likelihood[0] * (shift > 0)
