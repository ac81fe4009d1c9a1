"""Find the columns that change what a table's rows mean: a trial, a probe, an animal.

The rows decide whether a column matters. Its header only says how to use it; if it does not, reading stops.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from . import headers
from .arrays import Floats, Integers, is_whole
from .choices import Choices, log
from .headers import listing
from .overlap import LEAST_ROWS, MIXING, Samples, is_leap, overlaid, spikes_restart, takes_turns
from .table import Table
from .trials import Trials, end_to_end

FEW_LABELS = 16
"""A column with more distinct numbers than this may be a measurement."""

_PROBE_ROWS, _MOST_PAIRED = 1000, 4


def split_trials(table: Table, times: Floats, choices: Choices) -> tuple[Table, Trials | None]:
    """If time restarts with some columns, the table without them, whose rows are moved onto one clock."""
    columns = [table.find(name, choices.option("trials")) for name in choices.trials]
    asked, stated = {headers.words(name) for name in choices.columns}, bool(columns)
    named = {
        index: table.labels([index])[0]
        for index, name in enumerate(table.names)
        if headers.names_a("trial", name) and headers.words(name) not in asked and index not in columns
    }
    group = table.labels(columns)[0] if stated else np.zeros(len(times), np.int64)
    for index, codes in sorted(named.items(), key=lambda item: item[1].max()):
        if 2 * (codes.max() + 1) <= len(codes) and overlaid(codes, times, group):
            columns.append(index)
            group = table.labels(columns)[0]
    if not stated and len(columns) > 1 and named[columns[-1]].max() == group.max():
        columns = columns[-1:]  # Trials that are numbered throughout need no session beside them.
    if not columns:
        return table, None
    codes, names = table.labels(sorted(columns))
    table.complete_rows(np.isnan(times) | (codes < 0), "a time and a trial")
    shift, trials = end_to_end(times, codes, names)
    log.info("trials: %d, by %s; time restarts in each", len(trials.names), listing([table.names[k] for k in columns]))
    placed = ~np.isnan(times + shift)
    table = table.select(placed)
    table.shift = shift[placed]
    table.roles = ["counter" if k in columns else role for k, role in enumerate(table.roles)]
    return table, trials


def source_columns(table: Table, time: int, sources: list[int], used: Sequence[int], choices: Choices) -> list[int]:
    """The columns that name a spike's unit, or its group if marks are ``used``: ``sources``, and their sites."""
    key = "groups" if used else "units"
    stated, option, what = bool(getattr(choices, key)), choices.option(key), listing([table.names[k] for k in sources])
    codes, names = table.labels(sources)
    sites = table.with_role("group") or table.with_role("channel")
    times = table.seconds(time, choices, quiet=True)
    spare = dict(_label_columns(table, [time, *sources, *sites, *used]))
    sites += [k for k, name in enumerate(table.names) if headers.names_a("site", name) and _is_site(table, k, times)]
    for site in (k for k in sites if k not in (*sources, *used) and not (used and table.roles[k] == "channel")):
        if len((split := table.labels([site, *sources]))[1]) > len(names):
            if stated:
                log.warning("the same %s occurs on more than one %r, and counts as one", what, table.names[site])
            else:
                log.warning("each %s on each %r counts apart; %s overrides this", what, table.names[site], option)
                (codes, names), sources = split, [site, *sources]
    for index, labels in spare.items():
        if index in sites or not (overlaid(labels, times, codes) and overlaid(labels, times)):
            continue
        name, own = table.names[index], ",".join(table.names[k] for k in sources)
        found = f"the same {what} occurs with several values of {name!r} over the same times"
        remedy = (
            f"If {name!r} tells {key} apart, as a probe does, give '{name},{own}' as {option}; "
            f"if time restarts with it, give it as {choices.option('trials')}"
        )
        if not stated and not _is_measurement(table, index, labels):
            raise ValueError(f"{found}. {remedy}; if it means neither, give {own!r} as {option}")
        log.warning("%s, and is not split by it. %s", found, remedy)
        stated = True
    if not stated and (row := spikes_restart(times, codes)) is not None:
        raise _restart_error(table, row)
    return sources


def check_one_path(table: Table, times: Floats, values: Floats, used: Sequence[int], choices: Choices) -> None:
    """Refuse tracked rows that are several paths over the same times: of animals, body parts or trials."""
    coordinates = [
        index
        for index, column in zip(used, values.T, strict=True)
        if choices.columns or headers.split_axis(table.names[index]) or not is_whole(column)
    ]
    labels = {
        index: codes
        for index, codes in _label_columns(table, coordinates)
        if not _is_measurement(table, index, codes) and not headers.names_a("trial", table.names[index])
    }
    tracked = times[~np.isnan(times) & np.isfinite(values).any(1)]
    if len(tracked) < 2 or (not labels and (np.diff(tracked) > 0).all()):
        return
    samples = Samples(times, values)
    rows, steps = samples.rows, samples.steps
    clash = (np.diff(times[rows]) == 0) & (steps > 0)
    for columns in [*([index] for index in labels), *map(list, combinations(list(labels)[:_MOST_PAIRED], 2))]:
        codes = labels[columns[0]] if len(columns) == 1 else table.labels(columns)[0]
        name, rest = table.names[columns[0]], [k not in columns for k in used]
        explains = clash.sum() > (not headers.names_a("animal", name)) and np.diff(codes[rows])[clash].all()
        if any(rest) and (explains or samples.several_paths(codes, rest)):
            names = table.labels(columns[:1])[1]
            raise ValueError(
                f"rows with different {' and '.join(repr(table.names[k]) for k in columns)} cover the same times. "
                f"Choose one of {listing(names, 6)} with {choices.option('animal')}, as in '{name}={names[0]}'; "
                f"or give the column with which time restarts as {choices.option('trials')}"
            )
    if (row := samples.restart()) is not None:
        raise _restart_error(table, row)
    if clash.mean() > MIXING and len(onward := samples.onward()) and is_leap(steps[clash], onward):
        first, second = table.frame.index[rows[clash.argmax() :][:2]]
        raise ValueError(
            f"many rows share a time but lie far apart, such as rows {first} and {second}; "
            "add a column 'animal' or 'trial' that tells them apart"
        )


def check_one_row_per_bin(table: Table, time: int, times: Floats, choices: Choices) -> None:
    """Name the column that tells apart rows of counts at the same time, if there is one."""
    order = np.argsort(times, kind="stable")
    if (clash := np.diff(times[order]) == 0).sum() > MIXING * len(times):
        for index, codes in _label_columns(table, [time]):
            if np.diff(codes[order])[clash].all():
                raise ValueError(
                    f"rows with different {table.names[index]!r} share a time; if time restarts with it, give it as "
                    f"{choices.option('trials')}, or if it is the unit, as {choices.option('units')}"
                )


def check_not_binned(table: Table, times: Floats, units: Integers, used: Sequence[int]) -> None:
    """Refuse rows that hold a unit's count or rate in a bin: a column says so, or every unit has every time."""
    spare = [k for k, role in enumerate(table.roles) if k not in used and role is None and table.is_numeric(k)]
    named = [k for k in spare if headers.names_a("count", table.names[k])]
    found = [k for k in named if table.frame.iloc[:, k].groupby(units).nunique().max() > 1]
    if not found and spare and 2 <= (count := units.max() + 1) <= len(times) / LEAST_ROWS and not len(times) % count:
        order = np.lexsort((units, times)).reshape(-1, count)
        found = spare if (units[order] == np.arange(count)).all() and not np.ptp(times[order], 1).any() else []
    if found and len(pd.unique(times)) < len(times):
        raise ValueError(
            f"its rows are bins of {table.names[found[0]]!r} rather than spikes; "
            "give counts in a table with a column 'time' and a column per unit"
        )


def check_one_animal(table: Table, choices: Choices) -> None:
    """Refuse to time rows by their number, if they belong to a few animals."""
    for index, codes in _label_columns(table, []):
        if headers.names_a("animal", name := table.names[index]) and LEAST_ROWS * (codes.max() + 1) <= len(codes):
            names = table.labels([index])[1]
            raise ValueError(
                f"the rows have no times and belong to several {name!r}; "
                f"choose one of {listing(names, 6)} with {choices.option('animal')}"
            )


def warn_of_joined_intervals(table: Table, pairs: Floats) -> None:
    """Say if stretches that belong to one trial, probe, unit or animal overlap another's, and so hold for all."""
    order = np.argsort(pairs[:, 0], kind="stable")
    overlap = np.round(pairs[order[:-1], 1] - pairs[order[1:], 0], 6) > 0
    for index, name in enumerate(table.names):
        owns = (
            any(headers.names_a(kind, name) for kind in ("trial", "site", "animal")) and table.roles[index] != "label"
        )
        if not (owns or table.roles[index] in ("unit", "group", "channel")):
            continue
        codes = table.labels([index])[0]
        alike = len({frozenset(map(tuple, own.to_numpy())) for _, own in pd.DataFrame(pairs).groupby(codes)}) == 1
        if not alike and (overlap & (np.diff(codes[order]) != 0)).any():
            log.warning(
                "rows with different %r cover the same times, and are joined into one set of stretches that holds "
                "for all; keep only the rows that should",
                name,
            )
            return


def one_animal(table: Table, choices: Choices) -> Table:
    """The rows that the user chose, by ``column=value`` or by a value alone."""
    for entry in choices.animal:
        column, _, value = entry.rpartition("=")
        if column:
            places = [table.find(column, choices.option("animal"))]
        else:
            places = [k for k, n in enumerate(table.names) if headers.names_a("animal", n) or not table.is_numeric(k)]
        labels = {index: table.labels([index]) for index in places}
        holding = [index for index, (_, names) in labels.items() if value in names]
        if len(holding) != 1:
            offered = [f"{table.names[k]}={name}" for k, (_, names) in labels.items() for name in names[:8]]
            raise ValueError(
                f"{choices.option('animal')} must single out rows, as 'column=value' does, but {entry!r} does not; "
                f"there are {listing(offered)}"
            )
        codes, names = labels[holding[0]]
        table = table.select(codes == names.index(value))
        table.roles[holding[0]] = "label"
    return table


def _label_columns(table: Table, used: Sequence[int]) -> Iterator[tuple[int, Integers]]:
    """The unused columns whose values recur, those with fewest values first, with a code for each row."""
    found = []
    for index, role in enumerate(table.roles):
        column = table.frame.iloc[:, index]
        if index in used or role in ("time", "mark") or headers.split_confidence(table.names[index]):
            continue
        probe = column.iloc[:: len(column) // _PROBE_ROWS + 1].dropna()
        if column.dtype.kind == "f" and (probe % 1).any() and probe.nunique() > FEW_LABELS:
            continue
        codes, distinct = pd.factorize(column)
        if 2 <= len(distinct) <= max(len(codes) / 2, len(codes) * headers.names_a("animal", table.names[index])):
            found.append((len(distinct), index, codes))
    return ((index, codes) for _, index, codes in sorted(found, key=lambda entry: entry[:2]))


def _is_site(table: Table, index: int, times: Floats) -> bool:
    """Whether a column with a header such as "area" is where units are, and neither a waveform's nor the animal's."""
    column = table.frame.iloc[:, index]
    measured = column.dtype.kind == "f" and column.nunique() > FEW_LABELS and not is_whole(column.to_numpy(np.float64))
    codes = pd.factorize(column)[0]
    return not (measured or _is_measurement(table, index, codes) or takes_turns(codes, times))


def _is_measurement(table: Table, index: int, codes: Integers) -> bool:
    """Whether a column has many numbers, some far rarer than others, that do not come in blocks of rows."""
    counts = np.bincount(codes[codes >= 0])
    in_blocks = np.count_nonzero(np.diff(codes)) < len(counts)
    uneven = np.quantile(counts, 0.1) < MIXING * np.quantile(counts, 0.9)
    return table.is_numeric(index) and len(counts) > FEW_LABELS and bool(uneven) and not in_blocks


def _restart_error(table: Table, row: int) -> ValueError:
    return ValueError(
        f"time restarts at row {table.frame.index[row]}, and no column says why; add a column 'trial', "
        "or sort the rows by time if all are on one clock"
    )
