"""The adjoint of :mod:`.forward`: it undoes the tape's operations, last first, step lengths included."""

from . import tape
from .algebra import routine
from .dynamics import series_adjoint
from .jumps import draw_adjoint, wait_adjoint, weigh_adjoint
from .layout import Pointer
from .links import forget_adjoint, relink_adjoint
from .memory import zeros_like
from .merging import align_adjoint, merge_adjoint
from .moves import advance_adjoint, fork_adjoint, prepare_trial, report_adjoint
from .silence import normalize_adjoint, refit_adjoint
from .spikes import branch_adjoint
from .splitting import halve_adjoint
from .steps import open_step_adjoint
from .tape import copy_adjoint, pop, restore


@routine
def differentiate_trials(run: Pointer, mixed: bool | None) -> None:
    """Undo the whole tape, from the state in which it left the run."""
    while run.top:
        operation, run.count, i, j = pop(run, (run.top, run.top, run.top, run.top))
        if operation == tape.NORMALIZE:
            normalize_adjoint(run, i)
        elif operation == tape.REFIT:
            refit_adjoint(run, i, j)
        elif operation == tape.ADVANCE:
            advance_adjoint(run, i, j)
        elif operation == tape.OPEN:
            open_step_adjoint(run, i, j)
        elif operation == tape.SPIKE:
            branch_adjoint(run, i, j)
        elif operation == tape.COPY or operation == tape.MOVE:
            copy_adjoint(run, i, j, operation)
        elif operation == tape.DROP:
            restore(run, i)
        elif operation == tape.FORK:
            fork_adjoint(run, i)
        elif operation == tape.REPORT:
            report_adjoint(run, i)
        elif operation == tape.RELINK:
            relink_adjoint(run, i)
        elif operation == tape.DRAW:
            draw_adjoint(run, i, j)
        elif operation == tape.BEGIN:
            for regime in range(run.sizes.regimes):
                series_adjoint(run, regime)
        elif operation == tape.FINISH:
            run.problem, run.problem_bar, run.solution_bar = (
                run.problem + -1,
                run.problem_bar + -1,
                run.solution_bar + -1,
            )
            prepare_trial(run)
            run.clock_bar[0] = zeros_like(run.clock[0])
            run.clock_bar.log_likelihood, run.waiting_bar = run.solution_bar.log_likelihood[0], 0.0
        elif mixed is not None:
            if operation == tape.MERGE:
                merge_adjoint(run, i, j)
            elif operation == tape.ALIGN:
                align_adjoint(run, i)
            elif operation == tape.SWITCH or operation == tape.RESTART:
                weigh_adjoint(run, i, operation, j)
            elif operation == tape.WAIT:
                wait_adjoint(run)
            elif operation == tape.FORGET:
                forget_adjoint(run, i)
            elif operation == tape.HALVE:
                halve_adjoint(run, i, j)
