"""Behaviour from the series of an open NWB file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..recording.angles import is_turn, spanned_period
from ..recording.arrays import is_whole
from ..recording.choices import Choices, log
from ..recording.containers import Behavior
from ..recording.headers import split_names, words
from ..recording.overlap import require_one_clock
from ..recording.pose import doubted, warn_of_no_likelihood, without_stated
from ..recording.tracked import default_columns, given_names, joined, select_columns
from .hdf5 import read_array
from .nwb_parts import choose, ending_in, find, is_a

_NOT_POSITION = {"eye", "pupil", "gaze", "speed", "velocity", "acceleration"}


def read_series(nwb: Any, choices: Choices) -> Behavior:
    """The series that the source or the columns name, joined; by default, the one that tracks the animal."""
    every = find(nwb, "TimeSeries")
    spatial = [path for path, series in every.items() if _may_track_the_animal(series)]
    likely = [path for path in spatial if is_a(every[path].parent, "Position")] or spatial
    names = (choices.source,) if choices.source and ending_in(every, choices.source) else split_names(choices.source)
    asked = (*choices.parts, *choices.heading) or choices.columns
    by_name = not names and bool(asked) and all(len(ending_in(every, name)) == 1 for name in asked)
    chosen = [choose(every, likely, "series", n, choices) for n in dict.fromkeys(asked if by_name else names or [None])]
    own_names = by_name or len(chosen) > 1 or bool(choices.parts)
    if choices.min_likelihood and all(getattr(series, "confidence", None) is None for series in chosen):
        warn_of_no_likelihood(choices)
    behavior = joined([_one_series(series, own_names, choices) for series in chosen])
    if not by_name:  # NWB gives the columns no names, so the user may.
        behavior = replace(behavior, columns=given_names(behavior.columns, choices))
    return select_columns(behavior, replace(choices, lost=()))


def _may_track_the_animal(series: Any) -> bool:
    """Whether this is a spatial series whose group, name and unit show neither an eye nor a speed."""
    of_eye = is_a(series.parent, "EyeTracking") or is_a(series.parent, "PupilTracking")
    other = _NOT_POSITION & {*words(series.name).split()} or "/s" in series.unit.lower()
    return is_a(series, "SpatialSeries") and not (of_eye or other)


def _one_series(series: Any, own_names: bool, choices: Choices) -> Behavior:
    if np.ndim(series.data) > 2:
        raise ValueError(f"{series.name!r} holds images; choose another with {choices.option('source')}")
    values = read_array(series.data).astype(np.float64) * series.conversion + series.offset
    if series.timestamps is None:
        times = series.starting_time + np.arange(len(values)) / series.rate
    else:
        times = read_array(series.timestamps).astype(np.float64)
    if len(times) != len(values):
        raise ValueError(f"the series has {len(times)} times for {len(values)} values; export it again")
    count, compass = values.shape[1] if values.ndim == 2 else 1, is_a(series.parent, "CompassDirection")
    names = [series.name] if count == 1 else [f"{series.name}{k + 1}" for k in range(count)]
    if is_a(series, "SpatialSeries") and not compass and not (own_names and count == 1):
        names = [f"{series.name}_{axis}" if own_names else axis for axis in default_columns(count)]
    log.info("values are in %r", series.unit)
    if (confidence := getattr(series, "confidence", None)) is not None:  # NWB's pose extension
        values[doubted(read_array(confidence), f"{series.name}/confidence", "likelihood", choices)] = np.nan
    if not (timed := np.isfinite(times)).all():
        log.warning("left out %d sample(s) without a time", (~timed).sum())
    require_one_clock(times, values)
    if choices.sample_rate and not is_whole(times):
        log.warning("its times have fractions, yet %s makes them count samples", choices.option("sample_rate"))
    behavior = Behavior(choices.to_seconds(times[timed], ""), values[timed], tuple(names))
    converted = [value * series.conversion + series.offset for value in choices.lost]  # It may be given as stored.
    behavior = without_stated(behavior, replace(choices, lost=list(dict.fromkeys([*choices.lost, *converted]))))
    return replace(behavior, period=np.full(count, _period(series.unit, behavior))) if compass else behavior


def _period(unit: str, compass: Behavior) -> float:
    """A compass's period. The unit is often left at its default, "meters", and degrees are often called radians."""
    stated = {"deg": 360.0, "rad": 2 * np.pi}.get(unit.lower()[:3])
    spanned = spanned_period(compass.values)
    if stated is None or is_turn(compass.values):
        return spanned
    if spanned > stated:
        name = compass.columns[0]
        log.warning("%r spans many turns in its unit, radians; if it is in degrees, give --circular %s=360", name, name)
    return stated
