"""Compiling small loops over NumPy arrays. Importing this imports numba, which is slow."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: _Function) -> _Function:
    """Compile at the first call, to run without the GIL, and keep the result on disk if any folder is writable."""
    njit: Any = numba.njit
    try:
        return njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:
        return njit(function, nogil=True, error_model="numpy")
