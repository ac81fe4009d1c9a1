"""The file that holds an online filter's state. docs/inference.md describes each version."""

import os
import zipfile
from typing import Any

import numpy as np

from ..atomic import atomic_path

FORMAT, VERSION = "pyro_ppadf.OnlineFilter", 2
_LARGEST = 2**28  # bytes

ENTRIES = {
    1: ("time", "log_likelihood", "gain", "forcing", "mean", "cov", "pending"),
    2: ("time", "log_likelihood", "gain", "forcing", "weights", "means", "covs", "known", "columns", "clock", "bank"),
}
"""What is read of each version."""


def write_state(path: str | os.PathLike[str], entries: dict[str, Any]) -> None:
    """Write the present version, atomically."""
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, format=FORMAT, version=VERSION, **{name: entries[name] for name in ENTRIES[VERSION]})


def read_state(path: str | os.PathLike[str]) -> tuple[int, dict[str, np.ndarray]]:
    """The version and its entries. Reading runs no code from the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST:
                raise ValueError("it is too large")
        with np.load(path, allow_pickle=False) as file:
            if file["format"] != FORMAT or (version := file["version"].item()) not in ENTRIES:
                raise ValueError(f"it is {file['format']} version {file['version']}; if newer, upgrade pyro_ppadf")
            return version, {name: file[name].astype(np.float64, order="C") for name in ENTRIES[version]}
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a whole state saved by this OnlineFilter: {error}") from None
