"""The tape: each operation on the state pushes what it overwrites, and then its name.

The adjoint pops them, so it sees the state as each operation left it, and then as it found it.
"""

from typing import Any

import numpy as np

from .algebra import formula, routine
from .layout import Pointer
from .memory import cast, words, zeros_like

(BEGIN, FINISH, REFIT, OPEN, ADVANCE, NORMALIZE, SPIKE, REPORT, FORK, RELINK, DRAW, COPY, MOVE, DROP) = range(14)
WAIT, SWITCH, RESTART, FORGET, HALVE, ALIGN, MERGE = range(14, 21)


@formula
def push(run: Pointer, value: Any) -> None:
    """Append a value, if the tape has room."""
    top = run.top
    run.top = top + words(value)
    if top + words(value) <= run.capacity:
        cast(run.tape + top, value)[0] = value


@formula
def pop(run: Pointer, like: Any) -> Any:
    """Remove the last value, which has the type of ``like``."""
    run.top -= words(like)
    return cast(run.tape + run.top, like)[0]


@routine
def note(run: Pointer, operation: int, i: int, j: int) -> None:
    """Name the operation that has just been done, with two numbers of its own and the count of components."""
    push(run, (operation, run.count, i, j))


@routine
def save(run: Pointer, k: int) -> None:
    """Push a whole component."""
    push(run, run.bank[k])
    if run.controls.smoothing:
        push(run, run.links[k])
        for i in range(run.room):
            push(run, run.descent[k * run.room + i])


@routine
def restore(run: Pointer, k: int) -> None:
    """Pop a whole component."""
    if run.controls.smoothing:
        for i in range(run.room - 1, -1, -1):
            run.descent[k * run.room + i] = pop(run, 0.0)
        run.links[k] = pop(run, run.links[k])
    run.bank[k] = pop(run, run.bank[k])


@routine
def drop(run: Pointer, k: int) -> None:
    """Give up a component, so that its slot may be overwritten."""
    save(run, k)
    note(run, DROP, k, 0)
    (run.bank + k).log_weight = -np.inf


@routine
def _assign(run: Pointer, source: int, target: int) -> None:
    run.bank[target] = run.bank[source]
    if run.controls.smoothing:
        run.links[target], slots = run.links[source], run.room
        for i in range(slots):
            run.descent[target * slots + i] = run.descent[source * slots + i]


@routine
def copy(run: Pointer, source: int, target: int, operation: int) -> None:
    """Fill a free slot. After a ``MOVE``, unlike a ``COPY``, the source is free."""
    _assign(run, source, target)
    note(run, operation, source, target)


@routine
def copy_adjoint(run: Pointer, source: int, target: int, operation: int) -> None:
    """The adjoint of :func:`copy`. A free slot always has a gradient of zero."""
    if operation == MOVE:
        _assign(run, target, source)
    run.bank_bar[source] += run.bank_bar[target]
    run.bank_bar[target] = zeros_like(run.bank[0])
    if run.controls.smoothing:
        slots = run.room
        run.links_bar[source] += run.links_bar[target]
        for i in range(slots):
            run.descent_bar[source * slots + i] += run.descent_bar[target * slots + i]
        clear_link_bar(run, target)


@routine
def clear_link_bar(run: Pointer, k: int) -> None:
    """Set the gradient in a component's link to zero."""
    run.links_bar[k] = zeros_like(run.links[0])
    for i in range(run.room):
        run.descent_bar[k * run.room + i] = 0.0
