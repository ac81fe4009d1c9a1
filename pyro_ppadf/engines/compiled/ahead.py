"""Compiling filters in a second process, since numba compiles one function at a time in each."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .compile import filter_kernel, is_missing


@contextmanager
def compiling_ahead(kinds: Sequence[tuple[int, int, bool]]) -> Iterator[None]:
    """Meanwhile, put the missing filters of these ``kinds`` on disk. One that comes too late is compiled as usual."""
    if not (missing := [kind for kind in kinds if is_missing(*kind)]) or not sys.executable:
        yield
        return
    program = f"from {filter_kernel.__module__} import filter_kernel\nfor kind in {missing}: filter_kernel(*kind)"
    paths = {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with subprocess.Popen([sys.executable, "-c", program], env=os.environ | paths, stderr=subprocess.DEVNULL) as other:
        try:
            yield
        finally:
            other.kill()  # numba writes each file atomically
