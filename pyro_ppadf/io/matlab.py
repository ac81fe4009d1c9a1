"""MATLAB files: up to v7 through SciPy, and v7.3 through pymatreader."""

from __future__ import annotations

import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import guards
from .variables import VariableFile, Variables

_COMPRESSED = 15  # miCOMPRESSED, in MathWorks' "MAT-File Format"


class MatlabFile(VariableFile):
    kind = "a MATLAB file"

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
        with guards.require("h5py", "matlab").File(self.path, "r") as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        return sum(sizes)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | list[np.ndarray]]]:
    """Name each array by its path. A field of a struct array counts as a cell array."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if type(value).__name__ == "mat_struct":  # SciPy leaves some nested structs as objects.
        value = {key: field for key, field in vars(value).items() if not key.startswith("_")}
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _flatten(f"{name}.{key}", value[key])
    elif isinstance(value, list):
        yield from _flatten_cell(name, value)
    elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "iufbU":
        yield name, np.atleast_1d(np.squeeze(value))


def _flatten_cell(name: str, cells: list[Any]) -> Iterator[tuple[str, np.ndarray | list[np.ndarray]]]:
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
    else:
        for index, cell in enumerate(cells):
            yield from _flatten(f"{name}{{{index + 1}}}", cell)


def _is_empty(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.size == 0


def _is_vector(cell: Any) -> bool:
    if isinstance(cell, np.ndarray):
        return cell.size == 0 or (cell.dtype.kind in "iuf" and cell.squeeze().ndim <= 1)
    return isinstance(cell, int | float | np.number)
