"""The kernels' entry points, compiled once for each pair of dimensions and kept on disk."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from ..adf.problem import CROSSING, NUM_PARAMETERS, SPANNING_CAUTION, SPANNING_SHIFT, STEPS_PER_EVENT
from ..adf.stepper import SLACK
from ..model.transition import REACH, TERMS
from .algebra import borrow, zeros
from .backward import differentiate_trial
from .forward import LOG_LIKELIHOOD, MOVES, PLACE, filter_trial
from .trial import Arrays, Controls, data_of, parameters_of

_lock = threading.Lock()


@cache
def _fingerprint() -> str:
    """Numba notices changes to one file only, so each entry point is named after all that it depends on."""
    constants = CROSSING, SPANNING_CAUTION, SPANNING_SHIFT, STEPS_PER_EVENT, SLACK, REACH, TERMS, NUM_PARAMETERS
    digest = hashlib.sha256(repr(constants).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Announcer(event.Listener):
    """Says so when compiling starts, which it does not if the code is on disk."""

    def __init__(self, what: str) -> None:
        self.what = what

    def on_start(self, _: Any) -> None:
        if self.what:
            print(
                f"pyro_ppadf: compiling {self.what}; the result is kept for later runs",
                file=sys.stderr,
                flush=True,
            )
        self.what = ""

    def on_end(self, _: Any) -> None:
        pass


def entry_point(function: Callable[..., Any], label: str, what: str) -> Callable[..., Any]:
    """Compile ``function`` at its first call, to run without the GIL. ``label`` tells its variants apart."""
    function.__qualname__ = f"{function.__name__}_{label}_{_fingerprint()}"
    try:
        kernel = numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        kernel = numba.njit(function, nogil=True, error_model="numpy")

    def call(*arguments: Any) -> Any:
        if not kernel.overloads:
            with _lock, event.install_listener("numba:compile", _Announcer(what)):
                kernel.compile(tuple(map(numba.typeof, arguments)))
        return kernel(*arguments)

    return call


@cache
def forward_kernel(n: int, m: int) -> Callable[..., int]:
    """The filter for a state of size ``n`` sensed in ``m`` dimensions."""

    def forward(
        arrays: Arrays,
        rows: np.ndarray,
        members: np.ndarray,
        columns: int,
        numbers: tuple[float, float, float, float],
        trials: np.ndarray,
        cursor: np.ndarray,
        tape: np.ndarray,
        budget: int,
        series: np.ndarray,
        outputs: Arrays,
    ) -> int:
        """Filter ``trials`` from the cursor on, for about ``budget`` moves, and return how many were made."""
        like, row = (zeros(m, n), zeros(n, 1)), np.intp(0)
        while cursor[PLACE] < len(trials) and row < budget:
            trial = trials[int(cursor[PLACE])]
            row, ended = filter_trial(
                trial,
                parameters_of(arrays, rows[trial]),
                data_of(arrays, rows[trial], members, columns),
                Controls(*numbers),
                like,
                borrow(series),
                cursor,
                borrow(tape),
                row,
                budget,
                borrow(outputs[0][trial]),
                borrow(outputs[1][trial]),
            )
            if ended:
                outputs[2][trial, 0] = cursor[LOG_LIKELIHOOD]
                cursor[PLACE] += 1
                for k in range(MOVES, len(cursor)):
                    cursor[k] = 0.0
        return int(row)

    return entry_point(forward, f"{n}x{m}", f"the filter for a state of size {n} sensed in {m}")


@cache
def backward_kernel(n: int, m: int) -> Callable[..., None]:
    """The adjoint of :func:`forward_kernel`."""

    def backward(
        arrays: Arrays,
        rows: np.ndarray,
        members: np.ndarray,
        columns: int,
        numbers: tuple[float, float, float, float],
        tape: np.ndarray,
        carry: np.ndarray,
        series: np.ndarray,
        outputs_bar: Arrays,
        gradients: Arrays,
    ) -> None:
        """Add the gradients of the tape's moves to their trials' rows of ``gradients``."""
        like, end = (zeros(m, n), zeros(n, 1)), len(tape)
        while end:
            trial, start = int(tape[end - 1, 0]), end - 1
            while start and tape[start - 1, 0] == trial:
                start -= 1
            differentiate_trial(
                parameters_of(arrays, rows[trial]),
                data_of(arrays, rows[trial], members, columns),
                Controls(*numbers),
                like,
                borrow(series),
                np.zeros(len(series)),
                borrow(tape[start:end]),
                carry,
                (borrow(outputs_bar[0][trial]), borrow(outputs_bar[1][trial]), outputs_bar[2][trial, 0]),
                parameters_of(gradients, np.full(NUM_PARAMETERS, trial)),
            )
            end = start

    return entry_point(backward, f"{n}x{m}", f"the gradient for a state of size {n} sensed in {m}")
