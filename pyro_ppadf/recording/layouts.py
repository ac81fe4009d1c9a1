"""Tell how a table is laid out, and take spikes, behaviour or intervals from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import headers
from .arrays import Floats, is_whole
from .choices import Choices, log
from .containers import Behavior, BinnedCounts, SortedSpikes, Spikes, UnsortedSpikes
from .headers import listing
from .intervals import as_intervals
from .table import Table

_NOT_BEHAVIOR = ("time", "counter", "unit", "label", "group")


def spikes_from_table(table: Table, choices: Choices) -> Spikes:
    """Read a row per spike (sorted, or with marks), a column of times per unit, or a row per bin."""
    if choices.layout == "columns":
        return _unit_columns(table, choices)
    time = table.time_column(choices)
    if time is None:
        time = _guess_time(table, choices)
    if time is None:
        if choices.layout is None and _holds_unit_columns(table, choices):
            return _unit_columns(table, choices)
        raise ValueError(
            f"cannot tell which of the columns {listing(table.names)} holds spike times; name it with "
            f"{choices.option('times')}, or set {choices.option('layout')} to 'columns' if each is a unit"
        )
    table.check_one_clock(time, choices)
    others = [index for index in range(len(table.names)) if index != time]
    if choices.layout == "counts":
        return _counts(table, time, others, choices)
    if choices.units:
        units = [table.find(name, choices.option("units")) for name in choices.units]
        return _sorted(table, time, units, choices)
    if (unsorted := _unsorted(table, time, choices)) is not None:
        return unsorted
    for role in ("unit", "label"):
        if (unit := table.only(role, choices.option("units"))) is not None:
            return _sorted(table, time, [unit], choices)
    return _without_unit_header(table, time, others, choices)


def spikes_from_trains(trains: Sequence[Floats], names: Sequence[str], **intervals: Any) -> SortedSpikes:
    """Join one array of times per unit. NaN, which pads short arrays, is no spike."""
    trains = [train[~np.isnan(train)] for train in trains]
    units = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    return SortedSpikes(np.concatenate([np.empty(0), *trains]), units, tuple(names), **intervals)


def behavior_from_table(table: Table, choices: Choices) -> Behavior:
    """Read the chosen columns, or all those of numbers that are neither a time nor a counter."""
    time = table.time_column(choices)
    if time is None and table.names and (not table.has_header or table.roles[0] == "counter"):
        in_samples = choices.sample_rate or not table.has_header
        time = 0 if in_samples and table.is_numeric(0) and _rises(table.numbers(0, choices)) else None
    if time is not None:
        table.check_one_clock(time, choices)
        times = table.seconds(time, choices)
    elif choices.sample_rate:
        log.info("times: a row per sample at %g Hz, from 0 s", choices.sample_rate)
        times = np.arange(len(table.frame)) / choices.sample_rate
    else:
        raise ValueError(
            f"cannot tell which of the columns {listing(table.names)} holds the time; name it with "
            f"{choices.option('times')}, or give {choices.option('sample_rate')} for frames counted from 0 s"
        )
    indices, names = _behavior_columns(table, time, choices)
    values = np.column_stack([table.numbers(index, choices) for index in indices])
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"column {name!r} has no values; choose others with {choices.option('columns')}")
    keep = table.complete_rows(np.isnan(times), "a time")
    return Behavior(times[keep], values[keep], tuple(names))


def intervals_from_table(table: Table, choices: Choices) -> Floats:
    """Read columns of starts and stops."""
    starts, stops = table.with_role("start"), table.with_role("stop")
    numeric = [index for index in range(len(table.names)) if table.is_numeric(index)]
    lengths = any("dur" in name.lower() or "len" in name.lower() for name in table.names)
    if len(starts) == len(stops) == 1:
        pair = starts + stops
    elif len(numeric) == 2 and not lengths and len(table.with_role("time")) != 1:
        pair = numeric
    else:
        raise ValueError(f"intervals need columns 'start' and 'stop', but these are {listing(table.names)}")
    return as_intervals(np.column_stack([table.seconds(index, choices) for index in pair]), "the table")


def default_columns(count: int) -> list[str]:
    """Names for behaviour columns that have none."""
    return list("xyz"[:count]) if count <= 3 else [f"x{index + 1}" for index in range(count)]


def select_columns(behavior: Behavior, choices: Choices) -> Behavior:
    """Keep the chosen columns, under the names they were asked for by."""
    if not choices.columns:
        return behavior
    indices = [headers.find_column(behavior.columns, name, choices.option("columns")) for name in choices.columns]
    names = [behavior.columns[i] if n.isdecimal() else n for i, n in zip(indices, choices.columns, strict=True)]
    return Behavior(behavior.times, behavior.values[:, indices], tuple(names))


def _behavior_columns(table: Table, time: int | None, choices: Choices) -> tuple[list[int], list[str]]:
    rest = [index for index in range(len(table.names)) if index != time]
    usable = [i for i in rest if table.is_numeric(i, 0.1) and table.roles[i] not in _NOT_BEHAVIOR]
    names = [headers.plain_name(name) for name in table.names]
    if len(set(names)) < len(names):
        names = list(table.names)
    if not table.has_header:
        for index, name in zip(usable, default_columns(len(usable)), strict=True):
            names[index] = name
    if wanted := list(choices.columns):
        if not table.has_header and len(wanted) == len(usable) and not {*wanted} & {*names, *table.names}:
            return usable, wanted
        known = table.names if table.has_header else names
        indices = [headers.find_column(known, name, choices.option("columns")) for name in wanted]
        return indices, [names[i] if n.isdecimal() else n for i, n in zip(indices, wanted, strict=True)]
    if not usable:
        raise ValueError(f"there is no column of behaviour beside the time; the columns are {listing(table.names)}")
    if ignored := [table.names[index] for index in rest if index not in usable]:
        log.info("columns not used: %s", listing(ignored))
    if {names[index] for index in usable} <= {"x", "y", "z"}:
        usable.sort(key=names.__getitem__)
    return usable, [names[index] for index in usable]


def _rises(values: Floats) -> bool:
    """Whether values go up as a clock does, allowing for a few glitches."""
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps < 0).sum() <= 0.002 * len(steps) and (steps > 0).sum() >= 0.25 * len(steps))


def _guess_time(table: Table, choices: Choices) -> int | None:
    """The one column with fractions among labels; or, of two whole-numbered ones, the far more varied."""
    free = [index for index, role in enumerate(table.roles) if role in (None, "counter", "start")]
    if table.with_role("stop"):
        return None
    columns = {index: table.numbers(index, choices) for index in free if table.is_numeric(index)}
    if len(table.names) < 2 or (table.has_header and len(table.names) > 2 and len(columns) > 1):
        return None
    fractional = [index for index, values in columns.items() if not is_whole(values)]
    if len(fractional) == 1 and not any(np.isnan(values).mean() >= 0.5 for values in columns.values()):
        return fractional[0]
    if len(columns) == 1:
        return next(iter(columns))
    if len(columns) == 2 and not fractional and not any(np.isnan(v).any() for v in columns.values()):
        (few, _), (many, index) = sorted((len(np.unique(values)), i) for i, values in columns.items())
        return index if many >= 2 * few else None
    return None


def _holds_unit_columns(table: Table, choices: Choices) -> bool:
    """Whether the columns of numbers are all named like units, or all rise as spike times do."""
    indices = [index for index in range(len(table.names)) if table.is_numeric(index)]
    if table.with_role("unit", "label", "group", "start", "stop") or len(indices) < 2:
        return False
    columns = [table.numbers(index, choices) for index in indices]
    named = all(headers.role(table.names[index].rstrip("0123456789")) == "unit" for index in indices)
    if named and not all(map(is_whole, columns)):
        return True
    first = int(_numbered_header(table, columns))
    return all(_rises(values[first:]) for values in columns)


def _numbered_header(table: Table, columns: list[Floats]) -> bool:
    """Whether the first row holds distinct whole numbers, the units' names, above times with fractions."""
    first = np.array([values[0] for values in columns])
    distinct = len(np.unique(first[np.isfinite(first)])) == len(first) > 1
    return not table.has_header and distinct and is_whole(first) and not all(map(is_whole, columns))


def _unit_columns(table: Table, choices: Choices) -> SortedSpikes:
    log.info("layout: a column of spike times per unit")
    indices = [index for index in range(len(table.names)) if table.is_numeric(index)]
    if text := [name for index, name in enumerate(table.names) if index not in indices]:
        log.warning("left out the columns of text %s", listing(text))
    columns = [table.numbers(index, choices) for index in indices]
    names = [table.names[index] if table.has_header else str(index) for index in indices]
    if _numbered_header(table, columns):
        names, columns = [str(int(values[0])) for values in columns], [values[1:] for values in columns]
        log.warning("took the first row for the units' numbers: %s", listing(names))
    # A unit of time is in a bracket, or else in every header, since "cell_h" is a name.
    stated = {name[name.replace("[", "(").rfind("(") :] for name in names if name.endswith((")", "]"))}
    stated = {unit for unit in stated if headers.split_time_unit(unit)[1]}
    if len(stated) > 1:
        raise ValueError(f"the columns are in different units, {listing(sorted(stated))}; convert them to one")
    unit = stated.pop() if stated else ""
    common = {headers.split_time_unit(name)[1] or "" for name in names}
    measure = unit or (common.pop() if common in ({"ms"}, {"us"}, {"ns"}) else "")
    spikes = spikes_from_trains(columns, [name.removesuffix(unit).strip() for name in names])
    return replace(spikes, times=choices.spike_seconds(spikes.times, measure))


def _sorted(table: Table, time: int, units: list[int], choices: Choices) -> SortedSpikes:
    codes, names = table.labels(units)
    sites = [i for i in table.with_role("group") or table.with_role("channel") if i not in units][:1]
    if sites and len(units) == 1 and len((split := table.labels(sites + units))[1]) > len(names):
        unit, site = table.names[units[0]], table.names[sites[0]]
        if choices.units:
            log.warning("the same %r occurs on more than one %r, and counts as one unit", unit, site)
        else:
            log.warning("each %r on each %r is a unit; %s overrides this", unit, site, choices.option("units"))
            (codes, names), units = split, sites + units
    log.info("layout: a row per spike, with the unit in %s", listing([table.names[i] for i in units]))
    times = table.seconds(time, choices, spikes=True)
    keep = table.complete_rows(np.isnan(times) | (codes < 0), "a time and a unit")
    return SortedSpikes(times[keep], codes[keep], names)


def _unsorted(table: Table, time: int, choices: Choices) -> UnsortedSpikes | None:
    """Read a marks table, or return None if this is not one."""
    units = table.with_role("unit", "label")
    asked = bool(choices.groups or choices.columns)
    if choices.groups:
        group: int | None = table.find(choices.groups, choices.option("groups"))
    elif (group := table.only("group", choices.option("groups"))) is None and (asked or not units):
        group = table.only("channel", choices.option("groups"))
    marks = [table.find(name, choices.option("marks")) for name in choices.columns] or table.with_role("mark")
    if not marks and (asked or (group is not None and not units)):
        free = [index for index, role in enumerate(table.roles) if role is None and index not in (time, group)]
        marks = [index for index in free if table.is_numeric(index)]
    if asked and not marks:
        raise ValueError(f"there are no waveform features; name their columns with {choices.option('marks')}")
    if not marks or (group is None and units and not asked):
        return None
    if not choices.columns:
        marks.sort(key=lambda index: headers.natural_order(table.names[index].casefold()))
    names = [headers.plain_name(table.names[index]) for index in marks]
    log.info("layout: a row per unsorted spike, with marks %s", listing(names))
    if units and not asked:
        log.warning(
            "read as unsorted spikes with marks, without using column %r; for sorted spikes give %s",
            table.names[units[0]],
            choices.option("units"),
        )
    if ignored := [name for i, name in enumerate(table.names) if i not in (time, group, *marks, *units)]:
        log.warning("not used as marks: %s; choose marks with %s", listing(ignored), choices.option("marks"))
    times = table.seconds(time, choices, spikes=True)
    codes, groups = (np.zeros(len(times), np.int64), ("0",)) if group is None else table.labels([group])
    values = np.column_stack([table.numbers(index, choices) for index in marks])
    keep = table.complete_rows(np.isnan(times) | (codes < 0), "a time and an electrode group")
    return UnsortedSpikes(times[keep], codes[keep], values[keep], groups, tuple(names))


def _without_unit_header(table: Table, time: int, others: list[int], choices: Choices) -> Spikes:
    """No header says "unit": the rest may be counts in regular bins, or one column of labels."""
    others = [index for index in others if table.roles[index] != "counter"]
    numeric = [index for index in others if table.is_numeric(index)]
    whole = all(is_whole(table.numbers(index, choices)) for index in numeric)
    regular = False
    if numeric and choices.layout is None and not table.with_role("group"):
        regular = _bin_width(table.seconds(time, choices, quiet=True)) is not None
    if regular and len(numeric) > 1 and whole:
        return _counts(table, time, numeric, choices)
    # A few spikes can be evenly spaced by chance.
    if len(others) == 1 and whole and not (regular and len(table.frame) >= 20):
        return _sorted(table, time, others, choices)
    if not others:
        raise ValueError("there are times but no units; add a column 'unit' that says which unit fired")
    raise ValueError(
        f"cannot tell which of the columns {listing([table.names[index] for index in others])} says which "
        f"unit fired; name it with {choices.option('units')}, or set {choices.option('layout')} to "
        "'counts' for whole numbers of spikes per bin"
    )


def _bin_width(times: Floats) -> float | None:
    """The spacing of times that are regular but for jitter and gaps, or None."""
    steps = np.diff(np.sort(times[~np.isnan(times)]))
    if len(steps) == 0 or (typical := np.sort(steps)[(len(steps) - 1) // 2]) <= 0:
        return None
    regular = np.abs(steps - typical) <= 0.1 * typical
    return float(f"{steps[regular].mean():.9g}") if regular.mean() >= 0.75 else None


def _counts(table: Table, time: int, units: list[int], choices: Choices) -> BinnedCounts:
    units = [index for index in units if table.roles[index] not in ("counter", "time")]
    times = table.seconds(time, choices)
    if not units or (width := _bin_width(times)) is None:
        raise ValueError("counts need a column per unit and two or more evenly spaced times; check the table")
    if "start" in headers.words(table.names[time]):
        times = times + width / 2
    log.info("layout: a row of counts per bin of %g s", width)
    names = [table.names[index] if table.has_header else str(n) for n, index in enumerate(units)]
    counts = np.column_stack([table.numbers(index, choices) for index in units])
    keep = table.complete_rows(np.isnan(times) | np.isnan(counts).all(axis=1), "a time and counts")
    return BinnedCounts(times[keep], width, counts[keep], tuple(names))
