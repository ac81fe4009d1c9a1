"""Compiling filters in a second process, since numba compiles one function at a time in each."""

import multiprocessing
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from subprocess import DEVNULL

from .compile import filter_kernel, is_missing


@contextmanager
def compiling_ahead(kinds: Sequence[tuple[int, int, bool]]) -> Iterator[None]:
    """Meanwhile, put the missing filters of these ``kinds`` on disk. One that comes too late is compiled as usual."""
    other = _start([kind for kind in kinds if is_missing(*kind)])
    try:
        yield
    finally:
        if other is not None:
            other.kill()  # numba writes each file atomically
            other.wait()


def _start(missing: Sequence[tuple[int, int, bool]]) -> subprocess.Popen[bytes] | None:
    """None where there is nothing to compile, no interpreter to start, or a pool that keeps the cores busy."""
    if not missing or not sys.executable or getattr(sys, "frozen", False) or multiprocessing.parent_process():
        return None
    program = f"from {filter_kernel.__module__} import filter_kernel\nfor kind in {missing}: filter_kernel(*kind)"
    command = [sys.executable, "-P", "-c", program]  # it imports from this process's path, and no other folder
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        return subprocess.Popen(command, env=environment, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
    except OSError:
        return None
