"""CPU time that leaves out compilation, so that a method's first call is timed like a later one."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

Result = TypeVar("Result")


class _Clock(event.Listener):
    """It stands still while numba holds its lock, which numba does to compile and to load what it compiled before."""

    def __init__(self) -> None:
        self.depth, self.stopped_at, self.left_out = 0, 0.0, 0.0

    def on_start(self, _: Any = None) -> None:
        if not self.depth:
            self.stopped_at = time.process_time()
        self.depth += 1

    def on_end(self, _: Any = None) -> None:
        self.depth -= 1
        if not self.depth:
            self.left_out += time.process_time() - self.stopped_at

    def now(self) -> float:
        return time.process_time() - self.left_out


_CLOCK = _Clock()


@contextmanager
def compiling() -> Iterator[None]:
    """Stop the clock for a compiler other than numba."""
    _CLOCK.on_start()
    try:
        yield
    finally:
        _CLOCK.on_end()


def running_time(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of one call, and its CPU seconds."""
    with event.install_listener("numba:compiler_lock", _CLOCK):
        began = _CLOCK.now()
        return work(), _CLOCK.now() - began
