"""The kernels' entry points, compiled once for each pair of dimensions and kept on disk."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ...model import transition
from ...ops.jit import jit
from .. import problem
from .backward import differentiate_trials
from .forward import filter_trials
from .layout import Run, kind_of
from .memory import opener

_open_run = opener(lambda n, m: kind_of(Run, n, m))
_lock = threading.Lock()
_UNCOMPILED = ("ahead", "launch", "workspace")


@cache
def _fingerprint() -> str:
    """Numba notices changes to one file only, so each entry point is named after all that it depends on."""
    digest = hashlib.sha256()
    for path in [*sorted(Path(__file__).parent.glob("*.py")), Path(problem.__file__), Path(transition.__file__)]:
        digest.update(b"" if path.stem in _UNCOMPILED else path.read_bytes())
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


def entry_point(function: Callable[[int], None], label: str, what: str) -> Callable[[int], None]:
    """Compile a ``function`` of an address, to run without the GIL. ``label`` tells its variants apart."""
    function.__qualname__ = f"{function.__name__}_{label}_{_fingerprint()}"
    kernel: Any = jit(function)
    with _lock, event.install_listener("numba:compile", _Announcer(what)):
        kernel.compile((numba.int64,))
    return kernel


@cache
def filter_kernel(n: int, m: int, mixture: bool, *, adjoint: bool = False) -> Callable[[int], None]:
    """The filter or its ``adjoint``, for a state of size ``n`` sensed in ``m``. It takes the address of a ``Run``."""
    mixed = mixture or None

    def forward(address: int) -> None:
        filter_trials(_open_run(address, n, m), mixed)

    def backward(address: int) -> None:
        differentiate_trials(_open_run(address, n, m), mixed)

    what = f"the {'mixture ' * mixture}{'gradient' if adjoint else 'filter'} for a state of size {n} sensed in {m}"
    return entry_point(backward if adjoint else forward, _label(n, m, mixture), what)


def is_missing(n: int, m: int, mixture: bool) -> bool:
    """Whether compiled code is kept on disk, but that of this filter is not yet there."""
    probe: Any = jit(_label)
    folder = probe.stats.cache_path
    return bool(folder) and not any(Path(folder).glob(f"*.forward_{_label(n, m, mixture)}_{_fingerprint()}-*.nbi"))


def _label(n: int, m: int, mixture: bool) -> str:
    return f"{n}x{m}{'_mixed' * mixture}"
