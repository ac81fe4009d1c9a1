"""Write CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..atomic import atomic_path
from ..recording.headers import needs_guard

_ROWS_AT_ONCE = 50_000


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, ArrayLike] | Iterable[tuple[str, ArrayLike]]) -> None:
    """Write named columns of equal length as UTF-8, atomically.

    Numbers keep every digit. A name or text cell that a spreadsheet would run as a formula, or take for a
    date or another number, gets a leading apostrophe, which this package's readers remove again.

    :param columns: an array ``[rows]`` under each name, such as :meth:`.Decoded.to_dict` gives.

    >>> from pathlib import Path
    >>> from pyro_ppadf.io import write_csv
    >>> write_csv("table.csv", {"time": [0.5, 1.25], "unit": ["a", "=b"]})
    >>> Path("table.csv").read_text().splitlines()
    ['time,unit', '0.5,a', "1.25,'=b"]
    """
    pairs = columns.items() if isinstance(columns, Mapping) else columns
    named = [(str(name), np.asarray(values)) for name, values in pairs]
    shapes = {values.shape for _, values in named}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise ValueError("columns must be one or more flat arrays of the same length")
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(_text(name) for name, _ in named) + "\n")
        for start in range(0, shape[0], _ROWS_AT_ONCE):
            block = [_cells(values[start : start + _ROWS_AT_ONCE]) for _, values in named]
            file.writelines(",".join(row) + "\n" for row in zip(*block, strict=True))


def _cells(values: Any) -> list[str]:
    return list(map(repr if values.dtype.kind in "iufb" else _text, values.tolist()))


def _text(value: object) -> str:
    text = str(value)
    if needs_guard(text):
        text = "'" + text
    # Semicolons and tabs are quoted too: they are the separator for spreadsheets in many locales.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text
