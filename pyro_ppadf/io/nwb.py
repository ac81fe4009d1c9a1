"""Neurodata Without Borders files, through pynwb."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from ..recording.arrays import Floats
from ..recording.choices import Choices, log
from ..recording.containers import Behavior, SortedSpikes
from ..recording.headers import listing, unit_labels
from ..recording.intervals import as_intervals, intersect, subtract
from ..recording.layouts import default_columns, select_columns, spikes_from_trains
from . import guards
from .labels import keep_labelled
from .source import Source, ignore


class NwbFile(Source):
    kind = "an NWB file"

    def contents(self) -> list[str]:
        with self._open() as nwb:
            lines = [f"units table {path!r}: {len(units)} units" for path, units in _find(nwb, "Units").items()]
            for path, series in _find(nwb, "TimeSeries").items():
                lines.append(f"series {path!r}: {list(np.shape(series.data))}, in {series.unit!r}")
            tables = _find(nwb, "TimeIntervals")
            return lines + [f"intervals {path!r}: {len(table)} rows" for path, table in tables.items()]

    def spikes(self, choices: Choices) -> SortedSpikes:
        ignore(choices, "times", "groups", "marks", "layout")
        with self._open() as nwb:
            tables = _find(nwb, "Units")
            units = _choose(tables, [path for path in tables if tables[path] is nwb.units], "units table", choices)
            if "spike_times" not in units.colnames:
                raise ValueError("its units table has no spike_times; give a file with sorted spikes")
            trains = [choices.to_seconds(train, "") for train in _ragged(units["spike_times"])]
            spikes = spikes_from_trains(
                trains,
                _unit_names(units, choices),
                observed=_observed(nwb, units, trains),
                trials=None if nwb.trials is None else _trials(nwb.trials),
            )
            for column in ("quality", "KSLabel"):
                if column in units.colnames:
                    return keep_labelled(spikes, unit_labels(list(_read(units[column].data))), choices)
        ignore(choices, "labels")
        return spikes

    def behavior(self, choices: Choices) -> Behavior:
        ignore(choices, "times")
        with self._open() as nwb:
            spatial = _find(nwb, "SpatialSeries")
            positions = [path for path in spatial if _is_a(spatial[path].parent, "Position")]
            series = _choose(_find(nwb, "TimeSeries"), positions or list(spatial), "series", choices)
            if np.ndim(series.data) > 2:
                raise ValueError(f"{series.name!r} holds images; choose another with {choices.option('source')}")
            values = _read(series.data).astype(np.float64) * series.conversion + series.offset
            if series.timestamps is None:
                times = series.starting_time + np.arange(len(values)) / series.rate
            else:
                times = _read(series.timestamps).astype(np.float64)
            count = values.shape[1] if values.ndim == 2 else 1
            if _is_a(series, "SpatialSeries") and not _is_a(series.parent, "CompassDirection"):
                names = default_columns(count)
            else:
                names = [series.name] if count == 1 else [f"{series.name}{i + 1}" for i in range(count)]
            log.info("values are in %r", series.unit)
        if len(times) != len(values):
            raise ValueError(f"the series has {len(times)} times for {len(values)} values; export it again")
        if len(choices.columns) == count and not any(n.lower() in names or n.isdecimal() for n in choices.columns):
            names = list(choices.columns)  # NWB gives the columns no names, so the user may.
        if not (timed := np.isfinite(times)).all():
            log.warning("left out %d sample(s) without a time", (~timed).sum())
        return select_columns(Behavior(choices.to_seconds(times[timed], ""), values[timed], tuple(names)), choices)

    def intervals(self, choices: Choices) -> Floats:
        with self._open() as nwb:
            tables = _find(nwb, "TimeIntervals")
            if choices.source in (None, "obs_intervals") and (stated := _unit_intervals(nwb.units)) is not None:
                return stated
            valid = {path: table for path, table in tables.items() if table is not nwb.invalid_times}
            table = _choose(valid, [], "table of intervals", choices)
            return as_intervals(choices.to_seconds(_pairs(table), ""), repr(table.name))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        pynwb = guards.require("pynwb", "nwb")
        with guards.parsing(self.kind), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern schema versions and metadata.
            with guards.require("h5py", "nwb").File(self.path, "r") as file:
                if "nwb_version" not in file.attrs:
                    raise ValueError("it is an HDF5 file but not NWB 2; save its arrays with numpy.savez, or as CSV")
            with pynwb.NWBHDF5IO(str(self.path), "r", load_namespaces=True) as io:
                yield io.read()


def _is_a(item: Any, kind: str) -> bool:
    return any(base.__name__ == kind for base in type(item).__mro__)


def _find(nwb: Any, kind: str) -> dict[str, Any]:
    """The parts of one neurodata type, by their paths in the file."""
    io = nwb.get_read_io()
    parts = [item for item in nwb.all_children() if _is_a(item, kind)]
    paths = {io.manager.get_builder(item).path.removeprefix("root/"): item for item in parts}
    return dict(sorted(paths.items()))


def _choose(parts: dict[str, Any], likely: list[str], what: str, choices: Choices) -> Any:
    if not parts:
        raise ValueError(f"it holds no {what}; give another file, and see `ppadf inspect` for what this one holds")
    found = likely or list(parts)
    if choices.source is not None:
        wanted = f"/{choices.source.strip('/')}"
        found = [path for path in parts if f"/{path}".endswith(wanted)]
        found = found or [path for path in parts if f"{wanted}/".casefold() in f"/{path}/".casefold()]
    if len(found) != 1:
        raise ValueError(f"choose a {what} among {listing(list(parts), 30)} with {choices.option('source')}")
    log.info("%s: %r", what, found[0])
    return parts[found[0]]


def _read(dataset: Any) -> np.ndarray:
    guards.check_size(8 * math.prod(np.shape(dataset)), guards.MAX_ARRAY_BYTES, "bytes of arrays")
    return np.asarray(dataset[:])


def _ragged(index: Any) -> list[Floats]:
    ends, values = _read(index.data).astype(np.int64), _read(index.target.data).astype(np.float64)
    if (np.diff(ends, prepend=0) < 0).any() or ends.max(initial=0) != len(values):
        raise ValueError(f"its {index.name} does not match the {len(values)} values; export it again")
    return np.split(values, ends[:-1]) if len(ends) else []


def _unit_names(units: Any, choices: Choices) -> list[str]:
    if missing := [name for name in choices.units if name not in units.colnames]:
        raise ValueError(
            f"there is no column {missing[0]!r} for {choices.option('units')}; "
            f"the units table has {listing(units.colnames)}"
        )
    columns = [units[name] for name in choices.units] or [units.id]
    parts = [unit_labels(list(_read(column.data))) for column in columns]
    names = [":".join(part) for part in zip(*parts, strict=True)]
    if len(set(names)) < len(names) and not choices.units:
        log.warning("the units' ids repeat, so they are numbered by row instead")
        return [str(index) for index in range(len(names))]
    return names


def _pairs(table: Any) -> Floats:
    return np.column_stack([_read(table[name].data) for name in ("start_time", "stop_time")]).astype(np.float64)


def _trials(table: Any) -> Floats:
    pairs = _pairs(table)
    valid = np.isfinite(pairs).all(axis=1) & (pairs[:, 0] <= pairs[:, 1])
    if not valid.all():
        log.warning("left out %d trial(s) without a start and a later stop", (~valid).sum())
    return pairs[valid]


def _unit_intervals(units: Any) -> Floats | None:
    """The times at which every unit was observed, since only then does silence mean something."""
    if units is None or "obs_intervals" not in units.colnames:
        return None
    each = [as_intervals(pairs, "obs_intervals") for pairs in _ragged(units["obs_intervals"]) if len(pairs)]
    if not each:
        return None
    if all(np.array_equal(intervals, each[0]) for intervals in each):
        return each[0]
    common = reduce(intersect, each)
    union = as_intervals(np.concatenate(each))
    log.warning(
        "the units' obs_intervals differ, so the times at which %s unit was observed count as observed "
        "(%.6g s of %.6g s); --observed overrides this",
        "every" if len(common) else "any",
        np.diff(common if len(common) else union).sum(),
        np.diff(union).sum(),
    )
    return common if len(common) else union


def _observed(nwb: Any, units: Any, trains: list[Floats]) -> Floats | None:
    observed = _unit_intervals(units)
    times = np.concatenate([np.empty(0), *trains])
    if nwb.invalid_times is None or len(nwb.invalid_times) == 0 or len(times) == 0:
        return observed
    if observed is None:
        observed = np.array([[min(0.0, np.nanmin(times)), np.nanmax(times)]])
    log.warning("its invalid_times count as not observed; --observed overrides this")
    return subtract(observed, as_intervals(_pairs(nwb.invalid_times), "invalid_times"))
