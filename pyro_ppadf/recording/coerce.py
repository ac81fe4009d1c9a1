"""Turn the objects that people have in memory into spikes and behaviour.

pynapple, Neo and SpikeInterface objects are known by their attributes, so none of these libraries is imported.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, as_seconds
from .choices import Choices
from .containers import Behavior, SortedSpikes, Spikes
from .headers import role, split_names, unit_labels
from .intervals import as_intervals
from .labels import LABEL_COLUMNS, first_label, keep_labelled
from .layouts import spikes_from_table, spikes_from_trains, warn_of_restart, with_shared_intervals
from .overlap import require_one_clock
from .table import Table, label_codes
from .tracked import behavior_from_table, default_columns, select_columns
from .trials import Trials, apart


def as_spikes(spikes: Any) -> Spikes:
    """Return ``spikes`` as one of the spike containers. Plain numbers are seconds.

    Takes a container; a dict from unit names to times; a list of times per unit, numbered from 0; a tuple
    ``(times, units)``; a pandas frame laid out as a file would be; a pynapple ``TsGroup``, or ``TsdFrame`` of
    counts; Neo spike trains, or a ``Segment`` or ``Block`` of them; and a SpikeInterface sorting.

    :return: :class:`.SortedSpikes`, :class:`.UnsortedSpikes` or :class:`.BinnedCounts`, with times in seconds.

    >>> from pyro_ppadf.decoder.coerce import as_spikes
    >>> spikes = as_spikes({"left": [0.5, 2.5], "silent": []})  # each unit's times, in seconds
    >>> spikes.unit_names, spikes.units.tolist()
    (('left', 'silent'), [0, 0])
    """
    if isinstance(spikes, Spikes):
        return spikes
    _refuse_path(spikes, "read_spikes")
    if isinstance(spikes, pd.DataFrame):
        return spikes_from_table(Table.from_frame(spikes), Choices("spike"))
    if hasattr(spikes, "time_support"):
        return _pynapple_spikes(spikes)
    if hasattr(sorting := getattr(spikes, "sorting", spikes), "get_unit_spike_train"):
        return _sorting(sorting)
    if hasattr(spikes, "segments"):
        if len(spikes.segments) != 1:
            return _segments([as_spikes(segment) for segment in spikes.segments])
        spikes = spikes.segments[0]
    spikes = getattr(spikes, "spiketrains", spikes)
    if isinstance(spikes, Mapping):
        if {"time", "unit"} <= {role(str(key)) for key in spikes}:
            return as_spikes(_frame(spikes))
        return _trains(list(spikes.values()), list(spikes))
    if hasattr(spikes, "t_stop") and hasattr(spikes, "rescale"):
        spikes = [spikes]
    if isinstance(spikes, tuple) and len(spikes) == 2 and not hasattr(spikes[1], "t_stop"):
        return _pair(*spikes)
    if isinstance(spikes, np.ndarray) and spikes.ndim == 2 and spikes.shape[1] == 2:
        return spikes_from_table(Table(pd.DataFrame(spikes), None), Choices("spike"))
    if not isinstance(spikes, Iterable):
        raise ValueError(f"cannot take spikes from a {type(spikes).__name__}; give a dict of times per unit")
    trains = list(spikes)
    names = [getattr(train, "name", None) if hasattr(train, "t_stop") else None for train in trains]
    return _trains(trains, names if all(names) and len(set(names)) == len(names) else range(len(trains)))


def as_behavior(behavior: Any, columns: str | Sequence[str] | None = None) -> Behavior:
    """Return ``behavior``, or the given ``columns`` of it, as a :class:`.Behavior`.

    Takes a :class:`.Behavior`; a pair ``(times, values)``; a pandas frame or series, or a dict of columns,
    with the time as a column or the index; a pynapple ``Tsd`` or ``TsdFrame``; and a Neo signal. Columns
    without names are called x, y and z.

    :return: a :class:`.Behavior`, with ``times [samples]`` in seconds and ``values [samples, columns]``.

    >>> from pyro_ppadf.decoder.coerce import as_behavior
    >>> behavior = as_behavior(([0.0, 0.1], [3.1, 3.2]), columns="angle")  # times in seconds, and values
    >>> behavior.columns, behavior.values.shape
    (('angle',), (2, 1))
    """
    _refuse_path(behavior, "read_behavior")
    choices = Choices("behavior", columns=split_names(columns))
    if isinstance(behavior, Behavior):
        return select_columns(behavior, choices)
    if isinstance(behavior, Mapping):
        behavior = _frame(behavior)
    if isinstance(behavior, pd.DataFrame | pd.Series):
        return behavior_from_table(Table.from_frame(behavior), choices)
    if hasattr(behavior, "time_support") and hasattr(behavior, "d"):
        times, values = behavior.t, behavior.d
    elif hasattr(behavior, "times") and hasattr(behavior, "magnitude"):
        times, values = behavior.times, behavior.magnitude
    elif isinstance(behavior, tuple | list) and len(behavior) == 2:
        times, values = behavior
        behavior = values
    else:
        raise ValueError(f"cannot take behaviour from a {type(behavior).__name__}; give a pair (times, values)")
    values = np.asarray(values)
    count = values.shape[1] if values.ndim > 1 else 1
    names: list[Any] = list(getattr(behavior, "columns", range(count)))
    if names == list(range(count)):
        names = default_columns(count)
        if len(choices.columns) == count and not set(choices.columns) & set(names):
            names = list(choices.columns)
    found = Behavior(times := _seconds(times, "behaviour times"), values, tuple(names))
    require_one_clock(times, values.astype(np.float64))
    return select_columns(found, choices)


def _refuse_path(value: Any, reader: str) -> None:
    if isinstance(value, str | os.PathLike):
        raise ValueError(f"{str(value)!r} is a path; read it first with pyro_ppadf.io.{reader}")


def _frame(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A frame would drop the unit of a quantity of time."""
    timed = [key for key, values in columns.items() if role(str(key)) == "time" and hasattr(values, "rescale")]
    return pd.DataFrame({**columns, **{key: pd.to_timedelta(_seconds(columns[key], key), unit="s") for key in timed}})


def _seconds(times: Any, name: str) -> Floats:
    if hasattr(times, "time_support"):
        times = times.t
    array = np.asarray(times)
    first = times[0] if isinstance(times, list | tuple) and times else times
    if hasattr(first, "rescale") or array.dtype.kind == "m":
        array = as_seconds(array if array.dtype.kind == "m" else times, name)
    if array.ndim == 0 or array.size not in (0, max(array.shape)) or (array.size and array.dtype.kind not in "iufO"):
        raise ValueError(f"{name} must be a list of numbers, not {array.dtype} of shape {list(array.shape)}")
    try:
        return array.astype(np.float64).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a list of numbers, in seconds") from None


def _trains(trains: list[Any], keys: Iterable[object]) -> SortedSpikes:
    names = unit_labels(list(keys))
    if not trains:
        raise ValueError("there are no units; give the spike times of at least one")
    times = [_seconds(train, f"the times of unit {name!r}") for train, name in zip(trains, names, strict=True)]
    if not all(hasattr(train, "t_stop") for train in trains):
        return spikes_from_trains(times, names)
    each = tuple(as_intervals((train.t_start, train.t_stop)) for train in trains)
    return with_shared_intervals(spikes_from_trains(times, names, unit_observed=each), "t_start or t_stop")


def _segments(segments: list[Any]) -> SortedSpikes:
    """A Neo block's segments as trials, numbered from 0. Unless they follow each other on one clock, time restarts."""
    if len({each.unit_names for each in segments}) != 1 or any(
        e.unit_observed or not len(e.observed) for e in segments
    ):
        raise ValueError(
            f"this Block has {len(segments)} segments, which are trials only if each has the same units, "
            "with one t_start and a later t_stop; pass one of block.segments"
        )
    spans, zeros = np.concatenate([each.observed for each in segments]), np.zeros(len(segments))
    if restart := (spans[1:, 0] < spans[:-1, 1]).any():
        zeros = apart(spans)
    trials = Trials(tuple(map(str, range(len(segments)))), spans + zeros[:, None], zeros)
    times = np.concatenate([each.times + zero for each, zero in zip(segments, zeros, strict=True)])
    spikes = SortedSpikes(times, np.concatenate([each.units for each in segments]), segments[0].unit_names)
    return replace(spikes, observed=trials.spans, trials=trials.spans, restarts=trials if restart else None)


def _sorting(sorting: Any) -> SortedSpikes:
    if (segments := sorting.get_num_segments()) != 1:
        raise ValueError(f"this sorting has {segments} segments; pass one, from select_segment_sorting")
    units = list(sorting.get_unit_ids())
    spikes = _trains([sorting.get_unit_spike_train(unit, segment_index=0, return_times=True) for unit in units], units)
    columns = [values for name in LABEL_COLUMNS if (values := sorting.get_property(name)) is not None]
    labels = [first_label(*row) for row in zip(*columns, strict=True)]
    return keep_labelled(spikes, labels, Choices("spike")) if columns else spikes


def _pair(times: Any, units: Any) -> SortedSpikes:
    times, units = _seconds(times, "spike times"), np.asarray(units).ravel()
    if len(units) != len(times) or (units.dtype.kind == "f" and (units != np.floor(units)).any()):
        raise ValueError(
            "a tuple is read as (times, units), with a whole number or a name for every spike; "
            "give the times of two units as a list"
        )
    codes, names = label_codes(pd.Series(units))
    if (codes < 0).any():
        raise ValueError(f"spike {np.argmax(codes < 0)} has no unit; name it or remove it")
    warn_of_restart(times, codes, names)
    return SortedSpikes(times, codes, names)


def _pynapple_spikes(spikes: Any) -> Spikes:
    if hasattr(spikes, "columns"):
        table = Table(pd.DataFrame(np.column_stack([spikes.t, spikes.d])), ["time", *map(str, spikes.columns)])
        return spikes_from_table(table, Choices("spike", layout="counts"))
    if hasattr(spikes, "keys"):
        keys = list(spikes.keys())
        found = _trains([spikes[key] for key in keys], keys)
    elif hasattr(spikes, "d"):
        found = _pair(spikes.t, spikes.d)
    else:
        found = _trains([spikes], [0])
    return SortedSpikes(found.times, found.units, found.unit_names, observed=as_intervals(spikes.time_support))
