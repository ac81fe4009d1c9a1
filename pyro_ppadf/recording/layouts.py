"""Tell how a table is laid out, and take spikes or intervals from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import grouping, headers
from .arrays import Floats, Integers, is_whole, refuse_counts, rises
from .choices import Choices, log
from .containers import BinnedCounts, SortedSpikes, Spikes, UnsortedSpikes
from .headers import listing
from .intervals import common
from .overlap import LEAST_ROWS, MIXING, spikes_restart
from .table import Table
from .trials import end_to_end

NamedPairs = tuple[Floats, list[str] | None]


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
    table, trials = grouping.split_trials(table, table.seconds(time, choices, quiet=True), choices)
    spikes = _timed_rows(table, time, choices)
    if trials is None:
        return spikes
    if isinstance(spikes, BinnedCounts):
        first = spikes.times[np.searchsorted(spikes.times, trials.spans[:, 0]).clip(max=len(spikes.times) - 1)]
        last = spikes.times[np.searchsorted(spikes.times, trials.spans[:, 1] + spikes.bin_width) - 1]
        spans = np.column_stack([first - spikes.bin_width / 2, last + spikes.bin_width / 2])
        trials = trials._replace(spans=spans).select(last >= first)
    return replace(spikes, trials=trials.spans, restarts=trials)


def _timed_rows(table: Table, time: int, choices: Choices) -> Spikes:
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
    refuse_counts(times := np.concatenate([np.empty(0), *trains]))
    warn_of_restart(times, units, names)
    if len(trains) > 1 and all(len(own) == len(trains[0]) >= LEAST_ROWS and _is_jumbled(own) for own in trains):
        log.warning(
            "every unit has %d values, in no order, as rates or counts would; they are taken as spike times",
            len(trains[0]),
        )
    return SortedSpikes(times, units, tuple(names), **intervals)


def _is_jumbled(values: Floats) -> bool:
    return bool(MIXING < (np.diff(values) < 0).mean() < 1 - MIXING)


def warn_of_restart(times: Floats, units: Integers, names: Sequence[str]) -> None:
    """Say if trains go over their times again. They may be trials, or only clusters that were merged unsorted."""
    if (row := spikes_restart(times, units)) is not None:
        log.warning(
            "the times of most units restart, first those of %r, and are laid over each other; "
            "if they are trials, give a table with a row per spike and the columns 'trial', 'time' and 'unit'",
            names[units[row]],
        )


def spikes_from_trials(trains: Sequence[Sequence[Floats]], names: Sequence[str], trials: Sequence[str]) -> SortedSpikes:
    """Join each unit's ``trains``, one for every trial, in seconds from that trial's own zero."""
    cells = [(unit, trial, len(train)) for unit, row in enumerate(trains) for trial, train in enumerate(row)]
    units, trial = np.repeat([cell[:2] for cell in cells], [cell[2] for cell in cells], axis=0).T
    times = np.concatenate([train for row in trains for train in row])
    if not (known := ~np.isnan(times)).any():
        return SortedSpikes(times[known], units[known], tuple(names))
    shift, laid = end_to_end(times, trial, trials)
    return SortedSpikes((times + shift)[known], units[known], tuple(names), trials=laid.spans, restarts=laid)


def with_shared_intervals(spikes: SortedSpikes, what: str) -> SortedSpikes:
    """Set ``observed`` from the units' own stretches, and keep those only if they differ."""
    if not (each := spikes.unit_observed):
        return spikes
    if all(np.array_equal(own, each[0]) for own in each):
        return replace(spikes, observed=each[0], unit_observed=None)
    log.warning("the units' %s differ; outside its own, a unit counts as not recorded, rather than as silent", what)
    return replace(spikes, observed=common(each))


def intervals_from_table(table: Table, choices: Choices) -> NamedPairs:
    """Read columns of starts and stops, with their names if a column gives them."""
    starts, stops = (table.with_role(role) or _prefixed(table, role) for role in ("start", "stop"))
    named = [k for k, name in enumerate(table.names) if headers.names_a("trial", name)] or table.with_role("label")
    numeric = [index for index in range(len(table.names)) if table.is_numeric(index) and index not in named]
    lengths = any("dur" in name.lower() or "len" in name.lower() for name in table.names)
    if len(starts) == len(stops) == 1:
        pair = starts + stops
    elif len(numeric) == 2 and not lengths and len(table.with_role("time")) != 1:
        pair = numeric
    else:
        raise ValueError(f"intervals need columns 'start' and 'stop', but these are {listing(table.names)}")
    stated = {headers.split_time_unit(table.names[index])[1] for index in pair}
    if None in stated and len(stated) == 2:  # One header speaks for both.
        unit = next(filter(None, stated))
        given = choices.sample_rate or choices.time_unit or unit not in headers.TIME_UNITS
        choices = choices if given else replace(choices, time_unit=unit)
    pairs = np.column_stack([table.seconds(index, choices) for index in pair])
    if choices.subject not in ("trials", "events"):
        grouping.warn_of_joined_intervals(table, pairs)
    codes, names = table.labels(named) if named else (np.array([-1]), ())
    return pairs, [names[code] for code in codes] if (codes >= 0).all() else None


def _prefixed(table: Table, role: str) -> list[int]:
    """The columns such as "trial_start" or "lapEnd (ms)"."""
    split = [headers.words(name).partition(" ") for name in table.names]
    return [k for k, (own, _, rest) in enumerate(split) if headers.names_a("trial", own) and headers.role(rest) == role]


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
    return all(rises(values[first:]) for values in columns)


def _numbered_header(table: Table, columns: list[Floats]) -> bool:
    """Whether the first row holds distinct whole numbers, the units' names, above times with fractions."""
    first = np.array([values[0] for values in columns])
    distinct = len(np.unique(first[np.isfinite(first)])) == len(first) > 1
    return not table.has_header and distinct and is_whole(first) and not all(map(is_whole, columns))


def _unit_columns(table: Table, choices: Choices) -> SortedSpikes:
    log.info("layout: a column of spike times per unit")
    if trials := [name for name in table.names if headers.names_a("trial", name)]:
        raise ValueError(f"{trials[0]!r} is no unit; for trials, give a row per spike with its trial, time and unit")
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
    times = table.seconds(time, choices, spikes=True)
    grouping.check_not_binned(table, times, table.labels(units)[0], [time, *units])
    units = grouping.source_columns(table, time, units, [], choices)
    codes, names = table.labels(units)
    log.info("layout: a row per spike, with the unit in %s", listing([table.names[i] for i in units]))
    keep = table.complete_rows(np.isnan(times) | (codes < 0), "a time and a unit")
    return SortedSpikes(times[keep], codes[keep], names)


def _unsorted(table: Table, time: int, choices: Choices) -> UnsortedSpikes | None:
    """Read a marks table, or return None if this is not one."""
    units = table.with_role("unit", "label")
    asked = bool(choices.groups or choices.columns)
    sources = [table.find(name, choices.option("groups")) for name in choices.groups]
    if sources:
        group: int | None = sources[0]
    elif (group := table.only("group", choices.option("groups"))) is None and (asked or not units):
        group = table.only("channel", choices.option("groups"))
    marks = [table.find(name, choices.option("marks")) for name in choices.columns] or table.with_role("mark")
    if not marks and (asked or (group is not None and not units)):
        free = [
            index for index, role in enumerate(table.roles) if role is None and index not in (time, group, *sources)
        ]
        marks = [k for k in free if table.is_numeric(k) and not _is_identity(table.names[k])]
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
    times = table.seconds(time, choices, spikes=True)
    if group is not None:
        sources = grouping.source_columns(table, time, sources or [group], [*marks, *units], choices)
    known = (time, *sources, *marks, *units, *table.with_role("counter"))
    if ignored := [name for index, name in enumerate(table.names) if index not in known]:
        log.warning("not used as marks: %s; choose marks with %s", listing(ignored), choices.option("marks"))
    codes, groups = table.labels(sources) if sources else (np.zeros(len(times), np.int64), ("0",))
    values = np.column_stack([table.numbers(index, choices) for index in marks])
    keep = table.complete_rows(np.isnan(times) | (codes < 0), "a time and an electrode group")
    return UnsortedSpikes(times[keep], codes[keep], values[keep], groups, tuple(names))


def _without_unit_header(table: Table, time: int, others: list[int], choices: Choices) -> Spikes:
    """No header says "unit": the rest may be counts in regular bins, or one column of labels."""
    others = [k for k in others if table.roles[k] != "counter" and not headers.names_a("trial", table.names[k])]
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
    if len(others) > 2 and choices.layout is None:
        grouping.check_one_row_per_bin(table, time, table.seconds(time, choices, quiet=True), choices)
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
    units = [k for k in units if table.roles[k] not in ("counter", "time") and not _is_identity(table.names[k])]
    times = table.seconds(time, choices)
    grouping.check_one_row_per_bin(table, time, times, choices)
    if not units or (width := _bin_width(times)) is None:
        raise ValueError("counts need a column per unit and two or more evenly spaced times; check the table")
    if "start" in headers.words(table.names[time]):
        times = times + width / 2
    log.info("layout: a row of counts per bin of %g s", width)
    names = [table.names[index] if table.has_header else str(n) for n, index in enumerate(units)]
    counts = np.column_stack([table.numbers(index, choices) for index in units])
    keep = table.complete_rows(np.isnan(times) | np.isnan(counts).all(axis=1), "a time and counts")
    return BinnedCounts(times[keep], width, counts[keep], tuple(names))


def _is_identity(header: str) -> bool:
    return headers.names_a("trial", header) or headers.names_a("site", header)
