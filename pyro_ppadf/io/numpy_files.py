"""NumPy's .npy and .npz files, including those that pynapple saves. Pickled arrays are never loaded."""

from __future__ import annotations

import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..recording.choices import Choices, log
from ..recording.containers import Behavior, SortedSpikes, Spikes
from ..recording.layouts import spikes_from_table
from ..recording.table import Table, label_codes
from ..recording.tracked import behavior_from_table, default_columns, given_names
from . import guards
from .pickled_names import MAX_BYTES, strings_in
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

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        members = guards.zip_members(path, head)
        return head.startswith(b"\x93NUMPY") or (bool(members) and all(name.endswith(".npy") for name in members))

    def load(self) -> Variables:
        variables: Variables = {}
        for name, array in self._arrays().items():
            fields = {f"{name}.{key}": array[key] for key in array.dtype.names or ()} or {name: array}
            variables |= {key: np.atleast_1d(value.squeeze()) for key, value in fields.items()}
        return _from_pynapple(variables) if _is_pynapple(variables) else variables

    def spikes(self, choices: Choices) -> Spikes:
        found: dict[str, Any] = self.variables
        if not _is_pynapple(found, "time"):
            return super().spikes(choices)
        support = choices.to_seconds(np.column_stack([found["start"], found["end"]]), "")
        if "keys" not in found:
            return replace(spikes_from_table(self._pynapple_table(), choices), observed=support)
        times = np.asarray(found["time"], dtype=np.float64)
        codes, names = label_codes(pd.Series(np.concatenate([found["unit"], found["keys"]])))
        return SortedSpikes(choices.to_seconds(times, ""), codes[: len(times)], names, observed=support)

    def behavior(self, choices: Choices) -> Behavior:
        if not _is_pynapple(self.variables, "time"):
            return super().behavior(choices)
        table = self._pynapple_table()
        names = table.names[1:]
        if "columns" not in self.variables:
            names = default_columns(len(names))
        if not {name.casefold() for name in names} >= {name.casefold() for name in choices.columns}:
            names = list(given_names(names, choices))
        return behavior_from_table(Table(table.frame, ["time", *names]), replace(choices, times="1"))

    def _pynapple_table(self) -> Table:
        found: dict[str, Any] = self.variables
        values = np.asarray(found.get("values", ()))
        if values.ndim > 2 or not values.size:
            raise ValueError(f"this pynapple {found['type'][0]} has no columns of values; save a Tsd or a TsdFrame")
        frame = pd.DataFrame(np.column_stack([found["time"], values.reshape(np.size(found["time"]), -1)]))
        return Table(frame, ["time", *map(str, found.get("columns", range(frame.shape[1] - 1)))])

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
            if {"t", "d", "type", "columns"} <= found.keys() and found["columns"] is None:
                found["columns"] = _pickled_columns(archive, found["d"])
        arrays = {name: array for name, array in found.items() if array is not None}
        if not arrays:
            raise ValueError(_PICKLED)
        for name in sorted(found.keys() - arrays.keys() - {"_metadata"}):
            log.warning("skipped %r, since loading Python objects could run code", name)
        return arrays


def _pickled_columns(archive: zipfile.ZipFile, values: np.ndarray | None) -> np.ndarray | None:
    """The names of a pynapple frame's columns, if they are all text. They follow the array's byte order, "|"."""
    guards.check_size(archive.getinfo("columns.npy").file_size, MAX_BYTES, "bytes of names")
    with archive.open("columns.npy") as file:
        _read_array(file, 0)
        strings = strings_in(file.read())
    names = strings[strings.index("|") + 1 :] if "|" in strings else []
    return np.array(names) if values is not None and values.shape[1:] == (len(names),) else None


def _is_pynapple(variables: dict[str, Any], time: str = "t") -> bool:
    return {"type", time, "start", "end"} <= set(variables) and str(np.ravel(variables["type"])[0])[:2] == "Ts"


def _from_pynapple(variables: dict[str, Any]) -> Variables:
    """Give pynapple's arrays plain names. Columns that are only numbered have no names."""
    plain = {"t": "time", "index": "unit", "d": "values"}
    found = {plain.get(name, name): value for name, value in variables.items()}
    if (names := [str(name) for name in found.get("columns", ())]) == [str(k) for k in range(len(names))]:
        found.pop("columns", None)
    return found
