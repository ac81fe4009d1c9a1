"""MATLAB files: up to v7 through SciPy, and v7.3 through pymatreader."""

from __future__ import annotations

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from . import guards
from .hdf5 import SIGNATURE, open_hdf5
from .variables import Grid, Variable, VariableFile, Variables

_COMPRESSED = 15  # miCOMPRESSED, in MathWorks' "MAT-File Format"


class MatlabFile(VariableFile):
    kind = "a MATLAB file"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        stamped = head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")
        other = head.startswith((SIGNATURE, b"\x93NUMPY", b"PK", b"\x80"))
        return stamped or (path.suffix.lower() == ".mat" and b"\0" in head[:128] and not other)

    def load(self) -> Variables:
        from scipy.io import loadmat
        from scipy.io.matlab import matfile_version

        with guards.parsing(self.kind), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern objects, which are skipped.
            with self.path.open("rb") as file:
                version = matfile_version(file)[0]
            if version == 2:
                pymatreader = guards.require("pymatreader", "matlab")
                guards.check_size(self._hdf5_size(), guards.MAX_ARRAY_BYTES, "bytes when unpacked")
                content = pymatreader.read_mat(self.path, ignore_fields=["#subsystem#"])
                with open_hdf5(self.path, self.kind) as file:
                    content = _as_in_v7(content, file)
            else:
                size = self._v5_size() if version else self.path.stat().st_size
                guards.check_size(size, guards.MAX_ARRAY_BYTES, "bytes when unpacked")
                content = loadmat(self.path, appendmat=False, simplify_cells=True)
            names = sorted(name for name in content if not name.startswith("__"))
            variables = dict(pair for name in names for pair in _flatten(name, content[name]))
        if not variables:
            raise ValueError(
                "it holds no arrays, cell arrays or structs of numbers; convert MATLAB tables and objects "
                "with table2array, or export them with writetable"
            )
        return variables

    def _v5_size(self) -> int:
        """Add up the sizes that the variables declare, unpacking only the first bytes of each."""
        total = 0
        with self.path.open("rb") as file:
            tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
            while head := file.read(tag.size):
                kind, size = tag.unpack(head)
                end = file.tell() + size
                if end > self.path.stat().st_size or size == 0:
                    raise EOFError("a variable is incomplete")
                if kind == _COMPRESSED:
                    _, size = tag.unpack(zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size))
                total += size
                file.seek(end)
        return total

    def _hdf5_size(self) -> int:
        sizes: list[int] = []
        with open_hdf5(self.path, self.kind) as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        return sum(sizes)


def _as_in_v7(value: Any, stored: Any) -> Any:
    """Give cell and struct arrays their rows and columns back, which pymatreader lists in one run."""
    if isinstance(value, dict) and hasattr(stored, "keys"):
        return {key: _as_in_v7(field, stored[key]) if key in stored else field for key, field in value.items()}
    if not isinstance(value, list) or getattr(stored, "dtype", None) != np.dtype(object) or stored.size != len(value):
        return value
    cells = np.empty(len(value), dtype=object)
    for k, (cell, reference) in enumerate(zip(value, stored[()].flat, strict=True)):
        cells[k] = _as_in_v7(cell, stored.file[reference]) if isinstance(cell, list | dict) else cell
    return np.atleast_1d(cells.reshape(stored.shape).T.squeeze()).tolist()


def _plain(value: Any) -> Any:
    """Cell arrays as lists and structs as dicts. SciPy leaves some nested ones as objects."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if type(value).__name__ == "mat_struct":
        return {key: field for key, field in vars(value).items() if not key.startswith("_")}
    return [_plain(cell) for cell in value] if isinstance(value, list) else value


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """Name each array by its path. A field of a struct array counts as a cell array."""
    value = _plain(value)
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _flatten(f"{name}.{key}", value[key])
    elif isinstance(value, list):
        yield from _flatten_cell(name, value)
    elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "iufbU":
        yield name, np.atleast_1d(np.squeeze(value))


def _flatten_cell(name: str, cells: list[Any]) -> Iterator[tuple[str, Variable]]:
    cells = _plain(cells)
    structs = [cell for cell in cells if isinstance(cell, dict)]
    if structs and all(isinstance(cell, dict) or _is_empty(cell) for cell in cells):
        for key in sorted({key for cell in structs for key in cell}):
            field = [cell.get(key, np.empty(0)) if isinstance(cell, dict) else np.empty(0) for cell in cells]
            yield from _flatten_cell(f"{name}.{key}", field)
    elif cells and all(isinstance(cell, str) for cell in cells):
        yield name, np.array(cells)
    elif cells and all(map(_is_vector, cells)):
        vectors = [np.ravel(cell) for cell in cells]
        yield name, np.concatenate(vectors) if all(len(vector) == 1 for vector in vectors) else vectors
    elif cells and all(isinstance(row, list) and row and all(isinstance(c, dict) for c in row) for row in cells):
        for key in sorted({key for row in cells for cell in row for key in cell}):
            yield from _flatten_cell(f"{name}.{key}", [[cell.get(key, np.empty(0)) for cell in row] for row in cells])
    else:
        if cells and all(isinstance(row, list) and all(map(_is_vector, row)) for row in cells):
            yield name, Grid([[np.ravel(cell).astype(np.float64) for cell in row] for row in cells])
        for index, cell in enumerate(cells):
            yield from _flatten(f"{name}{{{index + 1}}}", cell)


def _is_empty(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.size == 0


def _is_vector(cell: Any) -> bool:
    if isinstance(cell, np.ndarray):
        return cell.size == 0 or (cell.dtype.kind in "iuf" and cell.squeeze().ndim <= 1)
    return isinstance(cell, int | float | np.number)
