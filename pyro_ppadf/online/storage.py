"""The file that holds an online filter's state. docs/reference/stored_files.md describes each version."""

import os
import zipfile
from typing import Any

import numpy as np

from ..atomic import atomic_path
from ..engines.problem import Clock

FORMAT, VERSION = "pyro_ppadf.OnlineFilter", 2
_LARGEST = 2**28  # bytes

ENTRIES = {
    1: ("time", "log_likelihood", "gain", "forcing", "mean", "cov", "pending"),
    2: (
        *("time", "log_likelihood", "gain", "forcing", "neuron_gain", "weights", "means", "covs"),
        *("known", "pending", "columns", "clock", "bank"),
    ),
}
"""What is read of each version."""


def write_state(path: str | os.PathLike[str], entries: dict[str, Any], **more: Any) -> None:
    """Write the present version, atomically, with any ``more`` numbers that its owner keeps."""
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, format=FORMAT, version=VERSION, **{name: entries[name] for name in ENTRIES[VERSION]}, **more)


def read_state(path: str | os.PathLike[str], fresh: dict[str, Any], *more: str) -> dict[str, np.ndarray]:
    """The entries in the present version, which must have the sizes of the ``fresh`` ones. It runs no code."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST:
                raise ValueError("it is too large")
        with np.load(path, allow_pickle=False) as file:
            if file["format"] != FORMAT or (version := file["version"].item()) not in ENTRIES:
                raise ValueError(f"it is {file['format']} version {file['version']}; if newer, upgrade pyro_ppadf")
            saved = {name: file[name].astype(np.float64, order="C") for name in (*ENTRIES[version], *more)}
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a whole state saved by this kind of filter: {error}") from None
    saved = _upgrade(saved, fresh) if version == 1 else saved
    if saved["columns"] != fresh["columns"] or any(np.shape(fresh[name]) != np.shape(saved[name]) for name in fresh):
        raise ValueError(f"{path} was saved for a process of other sizes; pass the process that it was made with")
    if not np.isin(saved["bank"][:, -1], range(len(saved["forcing"]))).all() or not _is_orderly(saved):
        raise ValueError(f"{path} is not a whole state saved by this kind of filter: its components are damaged")
    return saved


def _is_orderly(saved: dict[str, np.ndarray]) -> bool:
    """Whether the full slots come first, and fit their regimes. The kernel relies on both."""
    full, regimes = saved["bank"][:, 0] > -np.inf, len(saved["forcing"])
    counts = np.bincount(saved["bank"][full, -1].astype(int), minlength=1)
    return bool(full[0] and full[: full.sum()].all() and counts.max() * regimes <= len(full))


def _upgrade(saved: dict[str, np.ndarray], fresh: dict[str, Any]) -> dict[str, Any]:
    """A state of version 1 as one of version 2: its present belief, with no step open. ``fresh`` gives the rest."""
    time, mean, cov = saved["time"], saved["mean"], saved["cov"]
    clock = Clock(*fresh["clock"])._replace(time=time, began=time, quiet=time, restarted=time)
    row, slots = np.concatenate([[0.0], mean.ravel(), cov.ravel()]), len(fresh["bank"])
    bank = np.tile(np.pad(row, (0, max(fresh["bank"].shape[1] - len(row), 0))), (slots, 1))
    bank[1:, 0] = -np.inf
    components = {"weights": np.exp(bank[:, 0]), "means": np.stack([mean] * slots), "covs": np.stack([cov] * slots)}
    rest = {"known": saved["log_likelihood"], "clock": np.array(clock), "bank": bank, "forcing": saved["forcing"][None]}
    rest |= {"columns": np.atleast_2d(saved["pending"]).shape[1], "pending": fresh["pending"]}
    return fresh | saved | components | rest
