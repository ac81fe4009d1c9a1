"""Find spikes, behaviour or intervals among the named arrays of a MATLAB or NumPy file."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..recording import headers
from ..recording.choices import Choices, log
from ..recording.containers import Behavior, Spikes
from ..recording.headers import listing
from ..recording.layouts import (
    NamedPairs,
    intervals_from_table,
    spikes_from_table,
    spikes_from_trains,
    spikes_from_trials,
)
from ..recording.table import Table
from ..recording.tracked import behavior_from_table, default_columns, frame_times_from_table
from .source import Source, ignore


@dataclass(frozen=True)
class Grid:
    """A cell array with rows and columns of vectors, such as units by trials."""

    rows: list[list[np.ndarray]]

    def __len__(self) -> int:
        return len(self.rows)


#: An array, one vector of numbers per unit, or a grid of vectors.
Variable = np.ndarray | list[np.ndarray] | Grid

#: By name, such as ``"session.position.x"``.
Variables = dict[str, Variable]

_POSITION = re.compile("pos|xy", re.I)
_SPIKY = re.compile("spike|spk|unit|neuron|cell|clu|^st$", re.I)


class VariableFile(Source):
    def load(self) -> Variables:
        raise NotImplementedError

    @cached_property
    def variables(self) -> Variables:
        return self.load()

    def contents(self) -> list[str]:
        return [f"variable {name!r}: {_shape(value)}" for name, value in self.variables.items()]

    def spikes(self, choices: Choices) -> Spikes:
        ignore(choices, "labels")
        found = self._within(choices)
        grids = tuple(f"{name}{{" for name, value in found.items() if isinstance(value, Grid))
        if choices.times is None:  # A grid's rows are listed too, for the user to name.
            found = {name: value for name, value in found.items() if not name.startswith(grids)}
        ragged = [name for name, value in found.items() if isinstance(value, list | Grid)]
        if choices.times is not None:
            ragged = [name for name in ragged if name == _lookup(found, choices.times)]
        elif len(found) > 1:
            timed = [name for name in ragged if _role(name) == "time"]
            if len(seconds := [name for name in timed if _leaf(name) == "times"]) == 1:
                timed = [n for n in timed if n != f"{_parent(seconds[0])}.ts"]  # CellExplorer's, in samples
            rivals = [name for name in found if name not in ragged and _is_spike_times(name)]
            ragged = [] if rivals and not timed else timed or [n for n in ragged if _SPIKY.search(n)] or ragged
        if len(ragged) > 1:
            raise ValueError(f"each of {listing(ragged)} could hold the spikes; choose with {choices.option('times')}")
        if ragged:
            return _trains(found, ragged[0], choices)
        vectors = {
            name: np.ravel(value) for name, value in found.items() if isinstance(value, np.ndarray) and value.ndim < 2
        }
        if (
            len(vectors) == len(found) > 1
            and not choices.times
            and (choices.layout == "columns" or _one_per_unit(vectors))
        ):
            log.info("layout: a variable of spike times per unit")
            spikes = spikes_from_trains([v.astype(np.float64) for v in vectors.values()], list(vectors))
            return replace(spikes, times=choices.spike_seconds(spikes.times, ""))
        return spikes_from_table(*self._table(found, choices))

    def behavior(self, choices: Choices) -> Behavior:
        return behavior_from_table(*self._table(self._within(choices), choices))

    def frame_times(self, choices: Choices) -> pd.Series:
        vectors = {n: v for n, v in self.variables.items() if isinstance(v, np.ndarray) and v.ndim == 1 and len(v) > 1}
        name = next(iter(vectors)) if len(vectors) == 1 else _time_variable(vectors, choices)
        if name is None:
            raise ValueError(f"cannot tell which of {listing(list(self.variables))} holds the times; call it 'time'")
        return frame_times_from_table(Table(pd.DataFrame(vectors[name]), [_leaf(name)]), choices)

    def intervals(self, choices: Choices) -> NamedPairs:
        arrays = {n: v for n, v in self._within(choices).items() if isinstance(v, np.ndarray)}
        edges = {name: np.ravel(value) for name, value in arrays.items() if _role(name) in ("start", "stop")}
        pairs = [value for value in arrays.values() if value.ndim in (1, 2) and value.shape[-1] == 2]
        if len(edges) == 2 and len({len(value) for value in edges.values()}) == 1:
            table = Table(pd.DataFrame(edges), [_leaf(name) for name in edges])
        elif len(pairs) == 1:
            table = Table(pd.DataFrame(np.atleast_2d(pairs[0])), None)
        else:
            raise self._unclear("one [k, 2] array of starts and stops", choices.option("source"))
        return intervals_from_table(table, choices)

    def _within(self, choices: Choices) -> Variables:
        if choices.source is None:
            return self.variables
        prefix = f"{choices.source}.".casefold()
        found = {name: value for name, value in self.variables.items() if f"{name}.".casefold().startswith(prefix)}
        if not found:
            raise self._unclear(repr(choices.source), choices.option("source"))
        return found

    def _table(self, found: Variables, choices: Choices) -> tuple[Table, Choices]:
        """Lay a vector of times beside the arrays of its length; or take a matrix as a table of its own."""
        arrays = {n: v for n, v in found.items() if isinstance(v, np.ndarray) and v.ndim in (1, 2) and v.size}
        time = _time_variable(arrays, choices)
        if time is None:
            matrices = [name for name, value in arrays.items() if value.ndim == 2]
            by_frame = choices.subject == "behavior" and (choices.sample_rate or choices.frame_times is not None)
            if by_frame and not matrices and len(arrays) > 1:
                return _row_per_frame(arrays), choices
            fitting = [n for n in matrices if bool(_SPIKY.search(n)) == (choices.subject == "spike")]
            if len(fitting := fitting or matrices or list(arrays)) != 1:
                options = f"{choices.option('times')}, or a matrix with {choices.option('source')}"
                raise self._unclear("the times", options)
            log.info("variable: %r", fitting[0])
            matrix = arrays[fitting[0]]
            frame = pd.DataFrame(matrix.T if matrix.ndim == 2 and _is_sideways(matrix, choices) else matrix)
            frame.index += 1
            return Table(frame, None), choices
        length = len(arrays[time])
        asked = [_lookup(arrays, name) for name in (*choices.units, *choices.columns, *choices.groups, *choices.trials)]
        near = _near(arrays, time, choices)
        beside = {
            name: value if len(value) == length else value.T
            for name, value in arrays.items()
            if name != time and length in value.shape and (name in asked or name in near)
        }
        if wrong := [name for name in asked if name is not None and name != time and name not in beside]:
            raise ValueError(f"{wrong[0]!r} is not as long as {time!r}; name its times with {choices.option('times')}")
        if not beside:
            raise self._unclear(f"values to go with the {length} times in {time!r}", choices.option("times"))
        columns = {_leaf(time): arrays[time]}
        parts: dict[str | None, list[str]] = {}
        for name, value in sorted(beside.items(), key=lambda item: not _in_position(item[0])):
            parts[name] = _column_names(name, value, beside, choices)
            if set(parts[name]) & set(columns):
                parts[name] = [f"{name}.{part}" for part in parts[name]]
            columns |= zip(parts[name], value.reshape(length, -1).T, strict=True)
        log.info("variables: %s", listing([time, *beside]))

        def expand(names: Sequence[str]) -> list[str]:
            return [part for name in names for part in parts.get(_lookup(arrays, name), [name])]

        named = {key: expand(getattr(choices, key)) for key in ("units", "columns", "groups", "trials")}
        choices = replace(choices, times=_leaf(time), **named)  # type: ignore[arg-type]
        return Table(pd.DataFrame(columns, index=range(1, length + 1)), list(columns)), choices

    def _unclear(self, what: str, option: str) -> ValueError:
        names = listing(list(self.variables), 30)
        return ValueError(f"cannot find {what} among the variables {names}; name the right one with {option}")


def _row_per_frame(vectors: dict[str, np.ndarray]) -> Table:
    """The longest vectors, side by side."""
    length = max(map(len, vectors.values()))
    columns = {name: value for name, value in vectors.items() if len(value) == length}
    leaves = [_leaf(name) for name in columns]
    log.info("variables: %s", listing(list(columns)))
    return Table(pd.DataFrame(columns, range(1, length + 1)), leaves if len({*leaves}) == len(leaves) else [*columns])


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _role(name: str) -> str | None:
    return headers.role(_leaf(name))


def _in_position(name: str) -> bool:
    return bool(_POSITION.match(_leaf(_parent(name)))) and _leaf(name).lower() in ("x", "y", "z")


def _near(arrays: dict[str, np.ndarray], time: str, choices: Choices) -> list[str]:
    """The arrays that go with these times: those beside them, or CellExplorer's ``position.x`` and so on below."""
    beside = [name for name in arrays if _parent(name) == _parent(time)]
    below = [name for name in arrays if _in_position(name) and _parent(_parent(name)) == _parent(time)]
    below = [name for name in below if len(arrays[name]) == len(arrays[time]) and not pd.isna(arrays[name]).all()]
    if choices.subject != "behavior" or not below:
        return beside
    return below + (beside if choices.columns else [name for name in beside if headers.names_a("trial", _leaf(name))])


def _shape(value: Variable) -> str:
    if isinstance(value, Grid):
        return f"{len(value)} by {max(map(len, value.rows))} vectors"
    return f"{len(value)} vectors" if isinstance(value, list) else f"{value.dtype.name} {list(value.shape)}"


def _lookup(variables: Mapping[str, object], name: str) -> str | None:
    """The one variable with this full name or last part."""
    found = [key for key in variables if f".{key}".casefold().endswith(f".{name}".casefold())]
    return name if name in variables else found[0] if len(found) == 1 else None


def _is_spike_times(name: str) -> bool:
    return _role(name) == "time" and bool(_SPIKY.search(name))


def _one_per_unit(vectors: dict[str, np.ndarray]) -> bool:
    """Whether vectors such as ``unit1`` and ``unit2`` each hold rising times."""
    return all(
        re.search(r"\d$", name) and v.dtype.kind in "iuf" and (v[1:] > v[:-1]).all() for name, v in vectors.items()
    )


def _is_sideways(matrix: np.ndarray, choices: Choices) -> bool:
    """Whether a matrix has its times in a row. A table of few spikes or bins may be wider than it is long."""
    return matrix.shape[0] < matrix.shape[1] and choices.layout is None


def _time_variable(arrays: dict[str, np.ndarray], choices: Choices) -> str | None:
    vectors = {name: value for name, value in arrays.items() if value.ndim == 1}
    if choices.times is not None:
        time = _lookup(vectors, choices.times)
        if time is None and not choices.times.isdecimal():
            raise ValueError(
                f"there is no single vector {choices.times!r} for {choices.option('times')}; "
                f"the vectors are {listing(list(vectors), 30)}"
            )
        return time
    timed = [name for name in vectors if _role(name) == "time"]
    fitting = [name for name in timed if _is_spike_times(name) == (choices.subject == "spike")]
    if choices.subject == "spike" and not any(_SPIKY.search(n) and v.ndim == 2 for n, v in arrays.items()):
        fitting = fitting or timed
    elif choices.subject == "spike":  # A matrix of counts beside its times, or else a table of its own.
        lengths = {size for name, value in arrays.items() if _SPIKY.search(name) for size in value.shape}
        fitting = fitting or [name for name in timed if len(vectors[name]) in lengths]
    if len(fitting) > 1:
        raise ValueError(f"each of {listing(fitting)} could be the time; choose with {choices.option('times')}")
    return fitting[0] if fitting else None


def _column_names(name: str, value: np.ndarray, beside: dict[str, np.ndarray], choices: Choices) -> list[str]:
    if value.ndim == 1:
        return [_leaf(name)]
    count = value.shape[1]
    if choices.subject == "behavior" and (len(beside) == 1 or _POSITION.match(_leaf(name))):
        return default_columns(count)
    if choices.subject == "spike" and _role(name) != "mark":
        return [str(index) for index in range(count)]
    return [f"{_leaf(name)}{index + 1}" for index in range(count)]


def _trains(found: Variables, name: str, choices: Choices) -> Spikes:
    """One vector per unit, named by a variable of as many ids beside it, or else numbered from 0."""
    value = found[name]
    by_trial = _by_unit_and_trial(value, name, choices) if isinstance(value, Grid) else None
    trains = [] if isinstance(value, Grid) else [np.asarray(train, dtype=np.float64) for train in value]
    count = len(by_trial or trains)
    ids = {key: v for key, v in found.items() if isinstance(v, np.ndarray) and v.shape == (count,)}
    if trains and (table := _by_listed_trial(trains, name, ids, choices)) is not None:
        units, trials = ([_leaf(key) for key in keys] for keys in (choices.units, choices.trials))
        return spikes_from_table(table, replace(choices, times="1", units=units, trials=trials))
    if choices.units:
        keys = [_lookup(ids, key) or "" for key in choices.units]
        if not all(keys):
            raise ValueError(f"{choices.option('units')} must name a variable of {count} ids, one per unit")
    else:
        keys = [key for key in ids if _parent(key) == _parent(name) and _role(key) in ("unit", "label")]
        keys = [key for key in keys if len(set(ids[key].tolist())) == count][:1]
    parts = [headers.unit_labels(ids[key].tolist()) for key in keys] or [list(map(str, range(count)))]
    log.info("layout: a vector of times per unit in %r, named by %s", name, listing(keys) if keys else "position")
    names = [":".join(part) for part in zip(*parts, strict=True)]
    if by_trial is None:
        spikes = spikes_from_trains(trains, names)
        return replace(spikes, times=choices.spike_seconds(spikes.times, _leaf(name)))
    cells = [cell for row in by_trial for cell in row]
    seconds = choices.spike_seconds(np.concatenate(cells), _leaf(name))
    each = iter(np.split(seconds, np.cumsum([len(cell) for cell in cells])))
    trials = [str(k + 1) for k in range(max(map(len, by_trial)))]
    return spikes_from_trials([[next(each) for _ in row] for row in by_trial], names, trials)


def _by_listed_trial(trains: list[np.ndarray], name: str, ids: dict[str, np.ndarray], choices: Choices) -> Table | None:
    """A row per spike, if the variables beside the trains give each a unit and a trial."""
    beside = pd.DataFrame({_leaf(key): value for key, value in ids.items() if _parent(key) == _parent(name)})
    asked = {_leaf(key).casefold() for key in choices.units}
    units = [key for key in beside if (key.casefold() in asked if asked else _role(key) == "unit")]
    sites = [key for key in beside if _role(key) in ("group", "channel") or headers.names_a("site", key)]
    stated = {_leaf(key).casefold() for key in choices.trials}
    trials = [key for key in beside if key.casefold() in stated or headers.names_a("trial", key)]
    if not units or not (stated or beside.duplicated(units + sites).any()):
        return None
    if not (trials or stated):
        if not asked:
            option = choices.option("trials")
            log.warning("%r repeats, yet each vector counts as a unit; if some are trials, give %s", units[0], option)
        return None
    rows = beside[list(dict.fromkeys(units + sites + trials))].loc[beside.index.repeat(list(map(len, trains)))]
    rows.insert(0, _leaf(name), np.concatenate(trains))
    return Table(rows.reset_index(drop=True), list(rows))


def _by_unit_and_trial(grid: Grid, name: str, choices: Choices) -> list[list[np.ndarray]]:
    if list(choices.trials) not in (["rows"], ["columns"]):
        raise ValueError(
            f"{name!r} holds {_shape(grid)}; if they are units and trials, say whether the trials are its 'rows' or "
            f"its 'columns' with {choices.option('trials')}. Or name one row with {choices.option('times')}"
        )
    if choices.trials[0] == "columns":
        return grid.rows
    if len(set(map(len, grid.rows))) > 1:
        raise ValueError(f"the trials of {name!r} differ in their number of units; give every unit in each")
    return [list(column) for column in zip(*grid.rows, strict=True)]
