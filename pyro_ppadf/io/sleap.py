"""SLEAP's analysis HDF5 file. Its analysis CSV is an ordinary table."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..recording.choices import Choices
from ..recording.table import Table
from . import guards
from .hdf5 import is_hdf5_with, open_hdf5, read_array, text
from .source import TrackerFile, choose_animal, ignore

_TRANSPOSED = ("track", "xy", "node", "frame")
"""The order of the axes, unless the file states another."""


class SleapAnalysis(TrackerFile):
    kind = "a SLEAP analysis file"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_hdf5_with(path, head, lambda file: "tracks" in file and "node_names" in file)

    def table(self, choices: Choices) -> Table:
        ignore(choices, "source")
        with open_hdf5(self.path, self.kind) as file:
            nodes = [text(name) for name in read_array(file["node_names"])]
            guards.check_size(3 * len(nodes), guards.MAX_COLUMNS, "columns")
            points = _in_order(file, "tracks", _TRANSPOSED)
            scores = _in_order(file, "point_scores", ("track", "node", "frame")) if "point_scores" in file else None
            names = [text(name) for name in read_array(file["track_names"])] if "track_names" in file else []
        if points.shape[1:3] != (2, len(nodes)):
            raise ValueError(f"its tracks, of shape {list(points.shape)}, do not fit its nodes; export it again")
        names = names if len(names) == len(points) else [f"track_{k}" for k in range(len(points))]
        seen = ~np.isnan(points).all((1, 2))
        track = seen.argmax(0)  # Tracks that are never seen together are pieces of one path, as in the CSV file.
        if choices.animal or (seen.sum(0) > 1).any():
            track[:] = names.index(choose_animal(names, choices))
        frames = np.arange(len(track))
        columns = {"frame_idx": frames}
        for k, node in enumerate(nodes):
            columns |= {f"{node}.x": points[track, 0, k, frames], f"{node}.y": points[track, 1, k, frames]}
            if scores is not None:
                columns[f"{node}.score"] = scores[track, k, frames]
        return Table(pd.DataFrame(columns), list(columns))


def _in_order(file: Any, name: str, wanted: tuple[str, ...]) -> np.ndarray:
    stored = list(wanted if file.attrs.get("transpose", True) else reversed(wanted))
    if "dims" in file[name].attrs:
        stored = json.loads(text(file[name].attrs["dims"]))
    return read_array(file[name]).transpose([stored.index(axis) for axis in wanted])
