"""Neurodata Without Borders files, through pynwb."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..recording.arrays import Floats
from ..recording.choices import Choices, log
from ..recording.containers import Behavior, SortedSpikes
from ..recording.headers import listing, unit_labels
from ..recording.intervals import as_intervals, subtract
from ..recording.labels import LABEL_COLUMNS, first_label, keep_labelled
from ..recording.layouts import NamedPairs, spikes_from_trains, with_shared_intervals
from . import guards
from .hdf5 import is_hdf5_with, read_array
from .nwb_parts import choose, find, is_a
from .nwb_series import read_series
from .source import EVENT_NAMES, Source, ignore


class NwbFile(Source):
    kind = "an NWB file"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_hdf5_with(path, head, lambda file: "nwb_version" in file.attrs)

    def contents(self) -> list[str]:
        with self._open() as nwb:
            lines = [f"units table {path!r}: {len(units)} units" for path, units in find(nwb, "Units").items()]
            for path, series in find(nwb, "TimeSeries").items():
                lines.append(f"series {path!r}: {list(np.shape(series.data))}, in {series.unit!r}")
            tables = find(nwb, "TimeIntervals")
            return lines + [f"intervals {path!r}: {len(table)} rows" for path, table in tables.items()]

    def spikes(self, choices: Choices) -> SortedSpikes:
        ignore(choices, "times", "groups", "marks", "layout", "trials")
        with self._open() as nwb:
            tables = find(nwb, "Units")
            main = [path for path in tables if tables[path] is nwb.units] or list(tables)
            units = choose(tables, main, "units table", choices.source, choices)
            if "spike_times" not in units.colnames:
                raise ValueError("its units table has no spike_times; give a file with sorted spikes")
            spikes = _kept_units(units, choices)
            trials = None if nwb.trials is None else _trials(nwb.trials, choices)[0]
            return _without_invalid(replace(spikes, trials=trials), _invalid(nwb, choices))

    def behavior(self, choices: Choices) -> Behavior:
        ignore(choices, "times", "trials", "animal", "frame_times")
        with self._open() as nwb:
            return read_series(nwb, choices)

    def intervals(self, choices: Choices) -> NamedPairs:
        with self._open() as nwb:
            tables, invalid = find(nwb, "TimeIntervals"), _invalid(nwb, choices)
            own = {"trials": nwb.trials, "exclude": nwb.invalid_times}.get(choices.subject)
            likely = [path for path, table in tables.items() if table is own]
            if choices.subject == "observed":
                likely = [path for path, table in tables.items() if table is not nwb.invalid_times]
                stated = nwb.units is not None and ("obs_intervals" in nwb.units.colnames or (tables and not likely))
                if stated and choices.source in (None, "obs_intervals"):
                    observed = _without_invalid(_kept_units(nwb.units, choices), invalid).observed
                    if observed is not None:
                        return observed, None
            if choices.subject == "events":
                likely = [path for path in tables if re.search(EVENT_NAMES, path, re.IGNORECASE)]
            table = choose(tables, likely, "table of intervals", choices.source, choices)
            if choices.subject == "events":
                return _pairs(table, choices), None
            if choices.subject == "trials":
                return _trials(table, choices)
            pairs = as_intervals(_pairs(table, choices), repr(table.name))
            is_recorded = choices.subject == "observed" and table is not nwb.invalid_times
            return subtract(pairs, invalid) if is_recorded else pairs, None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        pynwb = guards.require("pynwb", "nwb")
        with guards.parsing(self.kind), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern schema versions and metadata.
            with pynwb.NWBHDF5IO(str(self.path), "r", load_namespaces=True) as io:
                yield io.read()


def _kept_units(units: Any, choices: Choices) -> SortedSpikes:
    """The units with wanted labels, and when those were observed."""
    trains = [choices.to_seconds(train.astype(np.float64), "") for train in _ragged(units["spike_times"])]
    spikes = spikes_from_trains(trains, _unit_names(units, choices))
    if "obs_intervals" in units.colnames:
        each = [choices.to_seconds(pairs.astype(np.float64), "") for pairs in _ragged(units["obs_intervals"])]
        spikes = replace(spikes, unit_observed=tuple(each))
    if columns := [_column_text(units[name]) for name in LABEL_COLUMNS if name in units.colnames]:
        spikes = keep_labelled(spikes, [first_label(*row) for row in zip(*columns, strict=True)], choices)
    else:
        ignore(choices, "labels")
    if not (stated := [pairs for pairs in spikes.unit_observed or () if len(pairs)]):
        return replace(spikes, unit_observed=None)
    anytime = as_intervals(np.concatenate(stated))  # for the units that state nothing
    filled = tuple(pairs if len(pairs) else anytime for pairs in spikes.unit_observed or ())
    return with_shared_intervals(replace(spikes, unit_observed=filled), "obs_intervals")


def _without_invalid(spikes: SortedSpikes, invalid: Floats) -> SortedSpikes:
    if not len(invalid) or not len(spikes.times):
        return spikes
    log.warning("its invalid_times count as not observed; --observed overrides this")
    whole = np.array([[min(0.0, spikes.times[0]), spikes.times[-1]]])
    each = spikes.unit_observed and tuple(subtract(own, invalid) for own in spikes.unit_observed)
    observed = subtract(whole if spikes.observed is None else spikes.observed, invalid)
    return replace(spikes, observed=observed, unit_observed=each)


def _ragged(index: Any, values: Any = None) -> list[np.ndarray]:
    ends = read_array(index.data).astype(np.int64)
    values = read_array(index.target.data) if values is None else np.asarray(values)
    if (np.diff(ends, prepend=0) < 0).any() or ends.max(initial=0) != len(values):
        raise ValueError(f"its {index.name} does not match the {len(values)} values; export it again")
    return np.split(values, ends[:-1]) if len(ends) else []


def _column_text(column: Any) -> list[str]:
    """Each row as text. A reference gives the name or id of what it points to, and a list is joined by "+"."""
    if is_a(column, "VectorIndex"):
        return ["+".join(row) for row in _ragged(column, _column_text(column.target))]
    guards.check_size(len(column.data), guards.MAX_CELLS, "cells")
    values = column.data[:]
    if is_a(column, "DynamicTableRegion"):
        values = read_array(column.table.id.data)[values]
    if getattr(values, "ndim", 1) > 1:
        return ["+".join(unit_labels(list(np.ravel(row)))) for row in values]
    return unit_labels([getattr(value, "name", value) for value in values])


def _unit_names(units: Any, choices: Choices) -> list[str]:
    if missing := [name for name in choices.units if name not in (*units.colnames, "id")]:
        raise ValueError(
            f"there is no column {missing[0]!r} for {choices.option('units')}; "
            f"the units table has {listing(units.colnames)}"
        )
    parts = [_column_text(units.id if name == "id" else units[name]) for name in choices.units or ["id"]]
    names = [":".join(part) for part in zip(*parts, strict=True)]
    if len(set(names)) == len(names):
        return names
    if choices.units:
        raise ValueError(f"several units share their {listing(choices.units)}; add 'id' to {choices.option('units')}")
    log.warning("the units' ids repeat, so they are numbered by row instead")
    return [str(index) for index in range(len(names))]


def _pairs(table: Any, choices: Choices) -> Floats:
    pairs = np.column_stack([read_array(table[name].data) for name in ("start_time", "stop_time")])
    return choices.to_seconds(pairs.astype(np.float64), "")


def _invalid(nwb: Any, choices: Choices) -> Floats:
    return as_intervals([] if nwb.invalid_times is None else _pairs(nwb.invalid_times, choices), "invalid_times")


def _trials(table: Any, choices: Choices) -> NamedPairs:
    pairs = _pairs(table, choices)
    valid = np.isfinite(pairs).all(axis=1) & (pairs[:, 0] <= pairs[:, 1])
    if not valid.all():
        log.warning("left out %d trial(s) without a start and a later stop", (~valid).sum())
    return pairs[valid], unit_labels(list(read_array(table.id.data)[valid]))
