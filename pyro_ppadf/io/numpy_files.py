"""NumPy's .npy and .npz files, including those that pynapple saves. Pickled arrays are never loaded."""

from __future__ import annotations

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from ..recording.choices import Choices, log
from ..recording.containers import SortedSpikes, Spikes
from ..recording.table import label_codes
from . import guards
from .variables import VariableFile, Variables

_PICKLED = (
    "it holds Python objects, which could run code if they were loaded; "
    "save plain arrays instead, as in numpy.savez(path, time=..., unit=...)"
)


def load_npy(path: Path) -> np.ndarray:
    with guards.parsing(f"NumPy's format, in {path.name}"), path.open("rb") as file:
        array = _read_array(file, path.stat().st_size)
    if array is None:
        raise ValueError(_PICKLED)
    return array


def _read_array(file: IO[bytes], size: int) -> np.ndarray | None:
    """Check the header before any memory is taken. Returns None for an array of objects."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return None
    needed = math.prod(shape) * max(dtype.itemsize, 1)
    guards.check_size(needed, guards.MAX_ARRAY_BYTES, "bytes of arrays")
    if needed > size:
        raise EOFError("the array is shorter than its header says")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


class NumpyFile(VariableFile):
    kind = "a NumPy file"

    def load(self) -> Variables:
        variables: Variables = {}
        for name, array in self._arrays().items():
            fields = {f"{name}.{key}": array[key] for key in array.dtype.names or ()} or {name: array}
            variables |= {key: np.atleast_1d(value.squeeze()) for key, value in fields.items()}
        return _from_pynapple(variables) if _is_pynapple(variables) else variables

    def spikes(self, choices: Choices) -> Spikes:
        found = self.variables
        if not {"type", "time", "unit", "keys", "start", "end"} <= set(found):
            return super().spikes(choices)
        times = np.asarray(found["time"], dtype=np.float64)
        codes, names = label_codes(pd.Series(np.concatenate([found["unit"], found["keys"]])))
        spikes = SortedSpikes(choices.to_seconds(times, ""), codes[: len(times)], names)
        return replace(spikes, observed=choices.to_seconds(np.column_stack([found["start"], found["end"]]), ""))

    def _arrays(self) -> dict[str, np.ndarray]:
        with self.path.open("rb") as start:
            if start.read(2) != b"PK":
                return {"array": load_npy(self.path)}
        found = {}
        with guards.parsing(self.kind), zipfile.ZipFile(self.path) as archive:
            guards.check_archive(self.path, guards.MAX_ARRAY_BYTES)
            for member in archive.infolist():
                with archive.open(member) as file:
                    found[member.filename.removesuffix(".npy")] = _read_array(file, member.file_size)
        arrays = {name: array for name, array in found.items() if array is not None}
        if not arrays:
            raise ValueError(_PICKLED)
        for name in sorted(found.keys() - arrays.keys() - {"_metadata"}):
            log.warning("skipped %r, since loading Python objects could run code", name)
        return arrays


def _is_pynapple(variables: Variables) -> bool:
    return {"type", "t", "start", "end"} <= set(variables) and str(variables["type"][0]).startswith("Ts")


def _from_pynapple(variables: Variables) -> Variables:
    """Give pynapple's arrays the names that a table would have."""
    rest: Variables = {key: variables[key] for key in ("type", "start", "end", "keys") if key in variables}
    if "index" in variables:
        return {"time": variables["t"], "unit": variables["index"], **rest}
    values = np.asarray(variables.get("d", []))
    names = [str(name) for name in variables.get("columns", [])]
    if names and names != [str(index) for index in range(len(names))]:
        columns = dict(zip(names, values.reshape(-1, len(names)).T, strict=True))
        return {**rest, **columns, "time": variables["t"]}
    return {"time": variables["t"], "x": values, **rest}
