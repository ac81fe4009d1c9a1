"""What the formats that are built on HDF5 share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from . import guards

SIGNATURE = b"\x89HDF"


@contextmanager
def open_hdf5(path: Path, kind: str = "an HDF5 file") -> Iterator[Any]:
    """The file, through h5py, which never unpickles."""
    h5py = guards.require("h5py", "nwb")
    with guards.parsing(kind), h5py.File(path, "r") as file:
        yield file


def is_hdf5_with(path: Path, head: bytes, test: Callable[[Any], object]) -> bool:
    """Whether this is an HDF5 file that passes a test of its contents."""
    if not head.startswith(SIGNATURE):
        return False
    with open_hdf5(path) as file:
        return bool(test(file))


def read_array(dataset: Any) -> np.ndarray:
    """A whole dataset, if the size that it declares is within the limit."""
    width = max(8, getattr(getattr(dataset, "dtype", None), "itemsize", 8))
    guards.check_size(width * math.prod(np.shape(dataset)), guards.MAX_ARRAY_BYTES, "bytes of arrays")
    return np.asarray(dataset[:])


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
