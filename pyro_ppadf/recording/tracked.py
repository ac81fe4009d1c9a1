"""Take behaviour from a table, and choose among a behaviour's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from . import grouping, headers, pose
from .angles import centered
from .arrays import Floats, is_whole, rises
from .choices import Choices, log
from .containers import Behavior
from .headers import listing
from .lost import longest_gap
from .overlap import LEAST_ROWS
from .table import Table

_NOT_BEHAVIOR = ("time", "counter", "unit", "label", "group")
_MOST_SKIPPED = 5
"""Whole numbers that rise evenly by more than this are a clock rather than the frames that were kept."""


def behavior_from_table(table: Table, choices: Choices) -> Behavior:
    """Read the chosen columns, or all those of numbers that are neither a time, a counter nor a likelihood."""
    table = grouping.one_animal(table, choices)
    time, times = _times(table, choices)
    kept, trials = grouping.split_trials(table, times, choices)
    if trials is not None:
        table, times = kept, times[table.frame.index.isin(kept.frame.index)] + kept.shift
    derived = bool(choices.parts or choices.heading)
    wanted = replace(choices, columns=pose.needed_columns(table.names, choices)) if derived else choices
    indices, names = _behavior_columns(table, time, wanted)
    values = np.column_stack([table.numbers(index, choices) for index in indices])
    grouping.check_one_path(table, times, values, indices, wanted)
    values = pose.without_unlikely(table, indices, values, choices)
    if (empty := np.isnan(values).all(0)).all() or (empty.any() and not pose.confidence_columns(table)):
        raise ValueError(
            f"column {names[empty.argmax()]!r} has no values; choose others with {choices.option('columns')}"
        )
    keep = table.complete_rows(np.isnan(times), "a time")
    behavior = Behavior(times[keep], values[keep], tuple(names), restarts=trials)
    return select_columns(behavior, choices if derived else replace(choices, columns=()))


def frame_times_from_table(table: Table, choices: Choices) -> pd.Series:
    """The time of each frame, by the table's own frame numbers if it has them."""
    time, frame = table.time_column(choices), _frame_column(table, choices)
    numeric = [index for index in range(len(table.names)) if index != frame and table.is_numeric(index)]
    if time is None and len(numeric) > 1:
        raise ValueError(f"cannot tell which of the columns {listing(table.names)} holds the time; call it 'time'")
    if time is None:
        time, frame = (numeric[0], frame) if numeric else (0, None)
    times = pd.Series(table.seconds(time, choices), None if frame is None else table.numbers(frame, choices))
    if frame is None and len(holes := np.flatnonzero(np.diff(table.frame.index) > 1)):
        log.warning("the row after row %d is empty, and counts as no frame", table.frame.index[holes[0]])
    if not times.index.is_unique or not rises(times.sort_index().to_numpy()):
        raise ValueError("the frames' times must rise, with one for each frame; check that this is the right file")
    return times


def default_columns(count: int) -> list[str]:
    """Names for behaviour columns that have none."""
    return list("xyz"[:count]) if count <= 3 else [f"x{index + 1}" for index in range(count)]


def given_names(names: Sequence[str], choices: Choices) -> tuple[str, ...]:
    """The user's names in place of ``names``, if there is one for each column and none of them picks another."""
    own, given = [name.casefold() for name in names], [name.casefold() for name in choices.columns]
    picks = any(name.isdecimal() or name in own[:k] + own[k + 1 :] for k, name in enumerate(given))
    renames = len(given) == len(own) and not picks and not (choices.parts or choices.heading)
    return tuple(choices.columns if renames else names)


def select_columns(behavior: Behavior, choices: Choices) -> Behavior:
    """Keep the chosen columns under the names they were asked for by, after making any from body parts."""
    derived = choices.parts or choices.heading
    if derived:
        behavior = pose.from_parts(pose.without_stated(behavior, choices), choices)
    if choices.columns:
        indices, names = _find_columns(behavior.columns, behavior.columns, choices)
        period = None if behavior.period is None else behavior.period[indices]
        behavior = replace(behavior, values=behavior.values[:, indices], columns=tuple(names), period=period)
    return behavior if derived else pose.without_stated(behavior, choices)


def first_time(behavior: Behavior) -> float:
    """The time of the first sample, on the source's own clock."""
    trials = behavior.restarts
    own = behavior.times if trials is None else trials.own_time(behavior.times)
    return float(own.min())


def shifted(behavior: Behavior, seconds: float) -> Behavior:
    """The behaviour with every time this much later."""
    if not np.isfinite(seconds):
        raise ValueError(f"the behaviour's start or offset must be a number of seconds, not {seconds}")
    trials = behavior.restarts and behavior.restarts._replace(spans=behavior.restarts.spans + seconds)
    return replace(behavior, times=behavior.times + seconds, restarts=trials)


def joined(parts: Sequence[Behavior]) -> Behavior:
    """Several behaviours as one, at the times of the first. The others are interpolated, but not across gaps."""
    times = parts[0].times
    periods = [np.zeros(len(part.columns)) if part.period is None else part.period for part in parts]
    values = [_at_times(part, period, times) for part, period in zip(parts, periods, strict=True)]
    names, period = tuple(name for part in parts for name in part.columns), np.concatenate(periods)
    return Behavior(times, np.hstack(values), names, period=period if period.any() else None)


def _at_times(part: Behavior, period: Floats, times: Floats) -> Floats:
    if np.array_equal(part.times, times):
        return part.values
    if len(part.times) < 2:
        raise ValueError(f"{listing(part.columns)} has fewer than two samples; choose another series")
    log.warning("%s has other times than the first series, and is interpolated to those", listing(part.columns))
    own = pose.without_placeholders(part, period)
    after = np.searchsorted(part.times, times).clip(1, len(part.times) - 1)
    start, interval = part.times[after - 1], np.diff(part.times)[after - 1]
    share = (times - start) / np.where(interval > 0, interval, np.inf)
    values = own[after - 1] + share[:, None] * centered(own[after] - own[after - 1], period)
    bridged = (share >= 0) & (share <= 1) & (interval <= longest_gap(part.times))
    lowest = np.nanmin(own, axis=0, initial=0.0)
    values = np.where(period > 0, lowest + (values - lowest) % np.where(period > 0, period, 1.0), values)
    return np.where(bridged[:, None], values, np.nan)


def timed_by_frames(frames: Floats, stated: pd.Series) -> Floats:
    """Look up each frame's time. Both count their frames alike, unless it fits only if one counts from 1."""
    if isinstance(stated.index, pd.RangeIndex) and np.nanmin(frames) >= 1 and np.nanmax(frames) == len(stated):
        frames = frames - 1
    elif np.nanmin(frames) == 0 and (stated.index.min(), stated.index.max()) == (1, np.nanmax(frames) + 1):
        frames = frames + 1
    if (absent := ~np.isin(frames, stated.index) & ~np.isnan(frames)).any():
        raise ValueError(
            f"frame {frames[absent][0]:.0f} is not among the {len(stated)} frame times; "
            "give the times that were saved with this video as --frame-times"
        )
    if len(np.unique(frames)) == np.nanmax(frames) + 1 < len(stated):
        counts = len(stated), np.nanmax(frames) + 1
        log.warning(
            "there are %d frame times for %d frames; if the video dropped frames, later times are wrong", *counts
        )
    return stated.reindex(frames).to_numpy(dtype=np.float64)


def _times(table: Table, choices: Choices) -> tuple[int | None, Floats]:
    """The column that times the rows, if one does, and their times."""
    time = table.time_column(choices) if choices.frame_times is None or choices.times else None
    if time is None and (choices.sample_rate or choices.frame_times is not None):
        time = _frame_column(table, choices)
    elif time is not None and choices.sample_rate and not choices.times and table.sign_of_clock(time, choices):
        time = _frames_beside(table, time, choices)
    if time is None and choices.frame_times is None and table.names and not table.has_header:
        time = 0 if table.is_numeric(0) and rises(table.numbers(0, choices)) else None
    if time is None and (choices.sample_rate or choices.frame_times is not None):
        _check_row_per_frame(table, choices)
    if choices.frame_times is not None:
        frames = _row_numbers(table, choices) if time is None else table.numbers(time, choices)
        return time, timed_by_frames(frames, choices.frame_times)
    if time is not None:
        return time, table.seconds(time, choices)
    if not choices.sample_rate:
        raise ValueError(
            f"cannot tell which of the columns {listing(table.names)} holds the time; name it with "
            f"{choices.option('times')}, or for frames give {choices.option('sample_rate')} or "
            f"{choices.option('frame_times')}"
        )
    log.info("times: a row per sample at %g Hz, from 0 s", choices.sample_rate)
    return None, _row_numbers(table, choices) / choices.sample_rate


def _frames_beside(table: Table, clock: int, choices: Choices) -> int:
    """The column that a rate is meant for: one of frame numbers, if there is one beside this clock."""
    frames = [k for k, name in enumerate(table.names) if k != clock and headers.names_a("frame", name)]
    if len(frames) != 1:
        return clock
    names = table.names[frames[0]], choices.option("sample_rate"), table.names[clock]
    log.warning("the rows are timed by %r and %s; leave that out to use %r", *names)
    return frames[0]


def _check_row_per_frame(table: Table, choices: Choices) -> None:
    """Stop or warn where a column shows that the rows are not one animal's consecutive frames."""
    if not choices.trials:
        grouping.check_one_animal(table, choices)
    asked = {name.casefold() for name in choices.columns}
    for index, name in enumerate(table.names):
        if name.casefold() in asked or headers.split_axis(name) or table.frame.dtypes.iloc[index].kind not in "iuf":
            continue
        steps = np.diff(values := table.numbers(index, choices))
        if len(steps) < LEAST_ROWS or not is_whole(values) or not (steps > 0).all():
            continue
        if (usual := np.median(steps)) <= _MOST_SKIPPED or steps.max() > 1.5 * usual:
            log.warning(
                "each row counts as the next frame, though %r rises by up to %g a row; if it counts frames or time, "
                "give it as %s",
                name,
                steps.max(),
                choices.option("times"),
            )


def _row_numbers(table: Table, choices: Choices) -> Floats:
    """Rows counted from 0, anew in each trial if the user named trials."""
    columns = [table.find(name, choices.option("trials")) for name in choices.trials]
    trial = table.labels(columns)[0] if columns else np.zeros(len(table.frame))
    return pd.Series(trial).groupby(trial).cumcount().to_numpy(dtype=np.float64)


def _frame_column(table: Table, choices: Choices) -> int | None:
    """The column that numbers the frames: one that says so, or else one that counts up by 1 but for gaps."""
    asked = {name.casefold() for name in choices.columns}
    whole = [
        index
        for index, name in enumerate(table.names)
        if name.casefold() not in asked and table.is_numeric(index) and is_whole(table.numbers(index, choices))
    ]
    if len(named := [index for index in whole if headers.names_a("frame", table.names[index])]) > 1:
        options = listing([table.names[index] for index in named])
        raise ValueError(f"each of {options} could number the frames; choose with {choices.option('times')}")
    if named:
        return named[0]
    for index in whole:
        name, values = table.names[index], table.numbers(index, choices)
        if headers.split_axis(name) or headers.names_a("trial", name) or len(table.names) < 2:
            continue
        steps = np.diff(np.unique(values))
        counts_up = len(steps) == len(values) - 1 > 2 and np.median(steps) == 1
        if counts_up or (index == 0 and table.roles[0] == "counter" and rises(values)):
            log.info("frames: numbered by column %r", name)
            return index
    return None


def _find_columns(known: Sequence[str], names: Sequence[str], choices: Choices) -> tuple[list[int], list[str]]:
    """Where the chosen columns are among ``known``, and what to call them. A body part stands for its columns."""
    plain = {headers.words(headers.plain_name(name)) for name in known}
    wanted = [
        column
        for name in choices.columns
        for column in (headers.words(name) not in plain and pose.part_columns(known, name)) or [name]
    ]
    indices = [headers.find_column(known, name, choices.option("columns")) for name in wanted]
    return indices, [names[k] if name.isdecimal() else name for k, name in zip(indices, wanted, strict=True)]


def _behavior_columns(table: Table, time: int | None, choices: Choices) -> tuple[list[int], list[str]]:
    rest, rated = [index for index in range(len(table.names)) if index != time], pose.confidence_columns(table)
    usable = [k for k in rest if table.is_numeric(k, 0.1) and table.roles[k] not in _NOT_BEHAVIOR and k not in rated]
    usable = [k for k in usable if not _is_identity(table, k, choices) and "likelihood" not in table.names[k].lower()]
    names = [headers.plain_name(name) for name in table.names]
    if len(set(names)) < len(names):
        names = list(table.names)
    if not table.has_header:
        for index, name in zip(usable, default_columns(len(usable)), strict=True):
            names[index] = name
    if wanted := list(choices.columns):
        if not table.has_header and len(wanted) == len(usable) and not {*wanted} & {*names, *table.names}:
            return usable, wanted
        return _find_columns(table.names if table.has_header else names, names, choices)
    if not usable:
        raise ValueError(f"there is no column of behaviour beside the time; the columns are {listing(table.names)}")
    if ignored := [table.names[index] for index in rest if index not in usable]:
        log.info("columns not used: %s", listing(ignored))
    if {names[index] for index in usable} <= {"x", "y", "z"}:
        usable.sort(key=names.__getitem__)
    return usable, [names[index] for index in usable]


def _is_identity(table: Table, index: int, choices: Choices) -> bool:
    """Whether a column numbers trials, animals or frames, and so is no behaviour."""
    named = any(headers.names_a(kind, table.names[index]) for kind in ("trial", "animal", "frame"))
    return named and (not table.is_numeric(index) or is_whole(table.numbers(index, choices)))
