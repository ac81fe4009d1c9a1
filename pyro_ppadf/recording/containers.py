"""What a recording holds: spikes, behaviour and intervals, as NumPy arrays that are checked once.

Times are float64 seconds on the recording's own clock. Every container sorts itself by time, keeping the
order of ties, and holds read-only copies of the arrays it was given.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Floats, Integers, as_floats, as_seconds
from .headers import listing
from .intervals import as_intervals
from .trials import Trials


@dataclass(frozen=True, eq=False)
class SortedSpikes:
    """Spikes that are each assigned to a unit. They are put in order of time.

    :param times: ``[spikes]``, in seconds. Repeated rows are separate spikes.
    :param units: ``[spikes]``, the position of each spike's unit in ``unit_names``.
    :param unit_names: every unit's name, silent units included. Units are matched across files by name.
    :param observed: ``[k, 2]``, the stretches that were recorded, in seconds, if the source states them.
    :param trials: ``[k, 2]``, the start and stop of each trial in seconds, if the source states them.
    :param restarts: if the source's time restarts in each trial, the trials' ``names``, and their ``spans`` and
        ``zeros`` on the clock of ``times``, where they lie end to end. The readers set it.
    :param unit_observed: each unit's own ``[k, 2]`` stretches, where they differ; ``observed`` is then what they share.

    >>> spikes = ppadf.SortedSpikes([0.30, 0.10, 0.25], [1, 0, 1], ("tt1_a", "tt1_b"))
    >>> spikes.times.tolist(), spikes.units.tolist()
    ([0.1, 0.25, 0.3], [0, 1, 1])
    """

    times: Floats
    units: Integers
    unit_names: tuple[str, ...]
    _: KW_ONLY
    observed: Floats | None = None
    trials: Floats | None = None
    restarts: Trials | None = None
    unit_observed: tuple[Floats, ...] | None = None

    def __post_init__(self) -> None:
        times = _times(self.times, "spike times")
        names = _names(self.unit_names, "unit_names")
        units = _indices(self.units, len(times), len(names), "units")
        _store(self, times, units=units)
        if self.unit_observed is not None:
            if len(self.unit_observed) != len(names):
                raise ValueError(f"unit_observed must have the stretches of each of the {len(names)} units")
            each = tuple(as_intervals(own, "unit_observed") for own in self.unit_observed)
            object.__setattr__(self, "unit_observed", each)
        object.__setattr__(self, "unit_names", names)
        _store_intervals(self)


@dataclass(frozen=True, eq=False)
class UnsortedSpikes:
    """Spikes that carry waveform features (marks) in place of a unit, for decoding without spike sorting.

    :param times: ``[spikes]``, in seconds.
    :param groups: ``[spikes]``, the position of each spike's electrode group in ``group_names``.
    :param marks: ``[spikes, features]``, all finite, in any units that training and decoding share.
    :param group_names: every electrode group's name.
    :param mark_names: a name for each feature.
    :param observed: like ``trials`` and ``restarts``, as in :class:`SortedSpikes`.

    >>> peaks = [[80.0, 35.0], [42.0, 110.0], [78.0, 31.0]]  # microvolts on two channels
    >>> ppadf.UnsortedSpikes([0.1, 0.2, 0.3], [0, 0, 0], peaks, ("shank1",), ("ch1", "ch2")).marks.shape
    (3, 2)
    """

    times: Floats
    groups: Integers
    marks: Floats
    group_names: tuple[str, ...]
    mark_names: tuple[str, ...]
    _: KW_ONLY
    observed: Floats | None = None
    trials: Floats | None = None
    restarts: Trials | None = None

    def __post_init__(self) -> None:
        times = _times(self.times, "spike times")
        group_names = _names(self.group_names, "group_names")
        mark_names = _names(self.mark_names, "mark_names")
        groups = _indices(self.groups, len(times), len(group_names), "groups")
        marks = _matrix(self.marks, len(times), len(mark_names), "marks")
        if not np.isfinite(marks).all():
            row, column = np.argwhere(~np.isfinite(marks))[0]
            raise ValueError(
                f"mark {mark_names[column]!r} of the spike at {times[row]} s is {marks[row, column]}; "
                "marks must be finite, so write 0 for a dead channel"
            )
        _store(self, times, groups=groups, marks=marks)
        object.__setattr__(self, "group_names", group_names)
        object.__setattr__(self, "mark_names", mark_names)
        _store_intervals(self)


@dataclass(frozen=True, eq=False)
class BinnedCounts:
    """Spike counts in bins of one width. Bins may have gaps between them, where nothing was recorded.

    :param times: ``[bins]``, the centre of each bin, in seconds.
    :param bin_width: in seconds.
    :param counts: ``[bins, units]``, whole numbers.
    :param unit_names: a name for each column of ``counts``.
    :param observed: like ``trials`` and ``restarts``, as in :class:`SortedSpikes`.

    >>> binned = ppadf.BinnedCounts([0.025, 0.075], 0.05, [[0, 2], [1, 3]], ("a", "b"))
    >>> binned.counts.mean(0) / binned.bin_width  # spikes a second
    array([10., 50.])
    """

    times: Floats
    bin_width: float
    counts: Integers
    unit_names: tuple[str, ...]
    _: KW_ONLY
    observed: Floats | None = None
    trials: Floats | None = None
    restarts: Trials | None = None

    def __post_init__(self) -> None:
        times = _times(self.times, "bin times")
        names = _names(self.unit_names, "unit_names")
        object.__setattr__(self, "bin_width", float(as_seconds(self.bin_width, "bin_width")))
        if not 0 < self.bin_width < np.inf:
            raise ValueError(f"bin_width must be a positive number of seconds, not {self.bin_width}")
        counts = _matrix(self.counts, len(times), len(names), "counts")
        wrong = ~((counts >= 0) & (counts < 2**53) & (counts == np.floor(counts)))
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ValueError(
                f"the count of unit {names[column]!r} at {times[row]} s is {counts[row, column]}; "
                "give whole numbers of spikes, not rates, and leave out bins that were not recorded"
            )
        _store(self, times, counts=counts.astype(np.int64))
        overlapping = np.flatnonzero(np.diff(self.times) < 0.5 * self.bin_width)
        if len(overlapping):
            first, second = self.times[overlapping[0] :][:2]
            raise ValueError(
                f"the bins at {first} s and {second} s overlap, being {self.bin_width:g} s wide; "
                "give each bin once, with all trials on one clock"
            )
        object.__setattr__(self, "unit_names", names)
        _store_intervals(self)


@dataclass(frozen=True, eq=False)
class Behavior:
    """A tracked variable, such as position.

    :param times: ``[samples]``, in seconds. Repeated timestamps are kept.
    :param values: ``[samples, columns]``, in any units; a decoder answers in the same. NaN marks lost tracking, and an
        infinite value becomes NaN.
    :param columns: a name for each column.
    :param period: ``[columns]``, a full turn in the column's units, such as 360, for an angle; 0 for the others.
    :param restarts: as in :class:`SortedSpikes`.

    >>> heading = ppadf.Behavior([0.0, 0.04, 0.08], [350.0, np.inf, 10.0], ("heading",), period=[360.0])
    >>> heading.values.tolist()
    [[350.0], [nan], [10.0]]
    """

    times: Floats
    values: Floats
    columns: tuple[str, ...]
    _: KW_ONLY
    period: Floats | None = None
    restarts: Trials | None = None

    def __post_init__(self) -> None:
        times = _times(self.times, "behaviour times")
        columns = _names(self.columns, "columns")
        values = _matrix(self.values, len(times), len(columns), "values")
        _store(self, times, values=np.where(np.isinf(values), np.nan, values))
        object.__setattr__(self, "columns", columns)
        if self.period is not None:
            period = as_floats(self.period, "period").copy()
            if period.shape != (len(columns),) or not ((period >= 0) & (period < np.inf)).all():
                raise ValueError(f"period must be a number for each of the {len(columns)} columns, 0 if it is no angle")
            object.__setattr__(self, "period", period)


Spikes = SortedSpikes | UnsortedSpikes | BinnedCounts


def _times(values: ArrayLike, name: str) -> Floats:
    times = as_seconds(values, name)
    if times.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {list(times.shape)}")
    if not np.isfinite(times).all():
        index = np.flatnonzero(~np.isfinite(times))[0]
        raise ValueError(f"{name} must be finite, but entry {index} is {times[index]}; correct or remove it")
    return times


def _names(values: Iterable[object], name: str) -> tuple[str, ...]:
    names = (values,) if isinstance(values, str) else tuple(str(value) for value in values)
    repeated = [text for text, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"{name} has {repeated[0]!r} more than once; give each its own name")
    return names


def _indices(values: ArrayLike, length: int, limit: int, name: str) -> Integers:
    indices = np.asarray(values)
    if indices.shape != (length,):
        raise ValueError(f"{name} must have one entry per spike, [{length}], not {list(indices.shape)}")
    if length and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= limit):
        raise ValueError(f"{name} must be integers from 0 to {limit - 1}: positions in the list of names")
    return indices.astype(np.int64, copy=False)


def _matrix(values: ArrayLike, rows: int, columns: int, name: str) -> Floats:
    matrix = as_floats(values, name)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.shape != (rows, columns) or columns == 0:
        raise ValueError(
            f"{name} must have a row per time and a column per name (at least one), "
            f"[{rows}, {columns}], not {list(matrix.shape)}"
        )
    return matrix


def _store(container: object, times: Floats, **rows: NDArray[Any]) -> None:
    """Set the times, and arrays with a row per time, as sorted read-only copies."""
    order = np.argsort(times, kind="stable") if (times[1:] < times[:-1]).any() else None
    for name, array in {"times": times, **rows}.items():
        array = array.copy() if order is None else array[order]
        array.flags.writeable = False
        object.__setattr__(container, name, array)


def _store_intervals(spikes: Spikes) -> None:
    for name in ("observed", "trials"):
        if (value := getattr(spikes, name)) is not None:
            intervals = as_intervals(value, name, merge=name == "observed")
            intervals.flags.writeable = False
            object.__setattr__(spikes, name, intervals)


def on_clock_of(behavior: Behavior, trials: Trials | None) -> Behavior:
    """The behaviour on the clock on which these trials lie, matching restarting trials by name."""
    own, zeros = behavior.restarts, None if trials is None else trials.zeros
    if own is None and zeros is None:
        return behavior
    if own is None or own.zeros is None or trials is None or zeros is None:
        has, lacks = ("spikes", "behavior") if own is None else ("behavior", "spike")
        raise ValueError(
            f"time restarts in each trial of the {has} only; name the other's column of trials with "
            f"--{lacks}-trials (trials= of its reader in Python), or put both on one clock"
        )
    place = {name: k for k, name in enumerate(trials.names)}
    if not place.keys() & set(own.names):
        raise ValueError(
            f"the spikes have the trials {listing(trials.names)}, and the behaviour {listing(own.names)}; "
            "they are matched by name, so name them alike"
        )
    source = own.at(behavior.times)
    target = np.array([*(place.get(name, -1) for name in own.names), -1])[source]
    times = behavior.times - own.zeros[source] + zeros[target]
    start, stop = trials.spans[target].T
    keep = (target >= 0) & (np.round(times - start, 6) >= 0) & (np.round(stop - times, 6) >= 0)
    return replace(behavior, times=times.clip(start, stop)[keep], values=behavior.values[keep], restarts=trials)
