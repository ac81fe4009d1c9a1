"""DeepLabCut's output: a column for each individual, body part and coordinate, and a row for each frame."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..recording.choices import Choices
from ..recording.table import Table
from . import guards
from .hdf5 import is_hdf5_with, open_hdf5, read_array, text
from .pickled_names import strings_in
from .source import TrackerFile, choose_animal, ignore
from .text import head_lines, parse_table, read_utf8

_LEVELS = ("scorer", "individuals", "bodyparts", "coords")
_SHARED = "single"
"""The individual under which DeepLabCut files the points that belong to no animal."""

_LEVEL_LINE = re.compile(rf'\s*"?({"|".join(_LEVELS)})"?\s*([,;\t|]| )', re.I)
_MOST_HEADER_LINES = 30

Column = dict[str, str]  # its name at each level


class DeepLabCutCsv(TrackerFile):
    kind = "a DeepLabCut table"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        levels = [found[1].lower() for line in head_lines(head) if (found := _LEVEL_LINE.match(line))]
        return levels[:1] == ["scorer"] or "bodyparts" in levels

    def table(self, choices: Choices) -> Table:
        ignore(choices, "source")
        *lines, rest = read_utf8(self.path, choices).split(b"\n", _MOST_HEADER_LINES)
        found = {k: match for k, line in enumerate(lines) if (match := _LEVEL_LINE.match(line.decode()))}
        if not found or (last := found[max(found)])[1].lower() != "coords":
            raise ValueError("its header lacks the row 'coords'; give DeepLabCut's file with all its header rows")
        rows = {
            match[1].lower(): next(csv.reader([match.string.strip()], delimiter=last[2], skipinitialspace=True))
            for match in found.values()
        }
        width = max(k for k, cell in enumerate(rows["coords"]) if cell.strip()) + 1
        guards.check_size(width, guards.MAX_COLUMNS, "columns")
        # Blank lines keep the rows' numbers, and plain names keep every column in its place.
        names = last[2].join(["frame", *(f"c{k}" for k in range(1, width))]).encode()
        body = b"\n".join([*[b""] * max(found), names, *lines[max(found) + 1 :], rest])
        table = parse_table(body, choices, last[2])
        if not table.is_numeric(0):
            raise ValueError("its rows are labelled images, not frames; give the file that analyze_videos wrote")
        filled = {level: _filled(cells[1:], width - 1) for level, cells in rows.items()}
        columns = [{level: cells[k] for level, cells in filled.items()} for k in range(width - 1)]
        return _one_animal(table.frame, columns, choices, table.decimal)


class DeepLabCutHdf5(TrackerFile):
    """pandas' HDF5 layouts, "table" and "fixed". pandas' own reader would unpickle the file's attributes."""

    kind = "a DeepLabCut HDF5 file"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_hdf5_with(path, head, _frames)

    def table(self, choices: Choices) -> Table:
        with open_hdf5(self.path, self.kind) as file:
            groups = _frames(file)
            if (name := choices.source or next(iter(groups))) not in groups or (len(groups) > 1 and not choices.source):
                raise ValueError(f"choose one of the tables {list(groups)} with {choices.option('source')}")
            group = groups[name]
            frames, blocks, columns = (_appendable if "table" in group else _fixed)(group, _levels(group))
        guards.check_size(len(columns), guards.MAX_COLUMNS, "columns")
        if frames.dtype.kind not in "iuf":
            raise ValueError("its rows are labelled images, not frames; give the file that analyze_videos wrote")
        frame = pd.DataFrame(np.column_stack([frames, *blocks]))
        if frame.shape[1] != len(columns) + 1:
            raise ValueError("its columns do not match their names; export it from DeepLabCut as CSV")
        return _one_animal(frame, columns, choices)


def _filled(cells: Sequence[str], width: int) -> list[str]:
    """A spreadsheet that merges equal neighbours leaves all but the first of them empty."""
    return pd.Series([cell.strip() or None for cell in cells]).reindex(range(width)).ffill().fillna("").tolist()


def _one_animal(frame: pd.DataFrame, columns: list[Column], choices: Choices, decimal: str | None = None) -> Table:
    """``frame`` holds the frame numbers, and then the ``columns``."""
    if "bodyparts" not in columns[0]:
        raise ValueError("its header lacks the row 'bodyparts'; give DeepLabCut's file with all its header rows")
    owners = [column.get("individuals", "") for column in columns]
    animals = [name for name in dict.fromkeys(owners) if name != _SHARED or name in choices.animal] or [_SHARED]
    animal = choose_animal(animals, choices)
    own = [k for k, owner in enumerate(owners) if owner == animal]
    names = [f"{columns[k]['bodyparts']}_{columns[k]['coords'].lower()}" for k in own]
    return Table(frame.iloc[:, [0, *(k + 1 for k in own)]], ["frame", *names], decimal)


def _frames(file: Any) -> dict[str, Any]:
    return {name: group for name, group in file.items() if group is not None and "coords" in _levels(group)}


def _levels(group: Any) -> list[str]:
    """The names of the levels of a stored frame's columns."""
    if "pandas_type" not in group.attrs:
        return []
    if "table" in group:
        return [name for name in dict.fromkeys(strings_in(bytes(group.attrs["info"]))) if name in _LEVELS]
    return [text(group[f"axis0_level{k}"].attrs["name"]) for k in range(group.attrs.get("axis0_nlevels", 0))]


def _appendable(group: Any, levels: list[str]) -> tuple[np.ndarray, list[np.ndarray], list[Column]]:
    rows, attributes = read_array(group["table"]), group["table"].attrs
    blocks = [name for name in rows.dtype.names or () if name.startswith("values_block")]
    names = [name for block in blocks for name in strings_in(bytes(attributes[f"{block}_kind"]))]
    columns = [dict(zip(levels, names[k:], strict=False)) for k in range(0, len(names), len(levels))]
    return rows["index"], [rows[block] for block in blocks], columns


def _fixed(group: Any, levels: list[str]) -> tuple[np.ndarray, list[np.ndarray], list[Column]]:
    blocks, columns = [], []
    for block in (f"block{k}" for k in range(group.attrs["nblocks"])):
        if group[f"{block}_values"].dtype.kind not in "iuf":
            raise ValueError("it holds Python objects, which could run code if they were loaded; give the CSV file")
        blocks.append(read_array(group[f"{block}_values"]))
        names = (
            read_array(group[f"{block}_items_level{k}"])[read_array(group[f"{block}_items_label{k}"])]
            for k in range(len(levels))
        )
        columns += [dict(zip(levels, map(text, row), strict=True)) for row in zip(*names, strict=True)]
    return read_array(group["axis1"]) if "axis1" in group else np.array([""]), blocks, columns
