"""Named columns, from a file or a data frame, read as numbers, seconds or labels on demand."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import headers
from .arrays import Floats, Integers, is_whole
from .choices import Choices, log
from .headers import MISSING, listing

_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")


class Table:
    """A frame whose columns are addressed by position, and whose index numbers the rows for messages.

    ``names`` is None for a table without a header. ``decimal`` is the mark seen in the source, if any.
    """

    def __init__(self, frame: pd.DataFrame, names: Sequence[str] | None, decimal: str | None = None) -> None:
        self.frame = frame
        self.has_header = names is not None
        self.names = list(names) if names is not None else [str(i + 1) for i in range(frame.shape[1])]
        self.roles = [headers.role(name) for name in self.names]
        self.decimal = decimal
        self.shift: Floats | float = 0.0  # added to each row's time, to lay trials end to end

    def select(self, rows: Any) -> Table:
        """The rows at a mask, under their old numbers."""
        table = Table(self.frame[rows], self.names if self.has_header else None, self.decimal)
        table.roles = list(self.roles)
        return table

    @classmethod
    def from_frame(cls, frame: pd.DataFrame | pd.Series) -> Table:
        """Take a user's data frame, whose index is the time if it is named so or is not whole numbers."""
        frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
        names = [str(name) for name in frame.columns]
        named = list(frame.columns) != list(range(len(names)))
        if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
            names = [str(name) for name in frame.index.names] + names
            frame = frame.reset_index()
        elif frame.index.dtype.kind in "fmM" and "time" not in map(headers.role, names):
            names = ["time", *names]
            frame = frame.reset_index(allow_duplicates=True)
        return cls(frame.reset_index(drop=True), names if named else None)

    def find(self, name: str, option: str) -> int:
        return headers.find_column(self.names, name, option)

    def with_role(self, *roles: str) -> list[int]:
        return [index for index, role in enumerate(self.roles) if role in roles]

    def only(self, role: str, option: str) -> int | None:
        """The column with this role, if there is one."""
        found = self.with_role(role)
        if len(found) > 1:
            names = listing([self.names[index] for index in found])
            raise ValueError(f"each of the columns {names} could be the {role}; choose with {option}")
        return found[0] if found else None

    def time_column(self, choices: Choices) -> int | None:
        if choices.times is not None:
            return self.find(choices.times, choices.option("times"))
        found = self.with_role("time")
        explicit = [index for index in found if "time" in headers.words(self.names[index])]
        return explicit[0] if len(explicit) == 1 else self.only("time", choices.option("times"))

    def is_numeric(self, index: int, share: float = 0.5) -> bool:
        """Whether a column is meant as numbers, going by a ``share`` of its cells."""
        column = self.frame.iloc[:, index]
        if column.dtype.kind in "iuf":
            return True
        column = column.dropna()
        cells = [str(cell).strip() for cell in column.iloc[:: 1 + len(column) // 200]]
        cells = [cell for cell in cells if cell not in MISSING]
        return sum(map(headers.is_number, cells)) >= share * len(cells)

    def numbers(self, index: int, choices: Choices) -> Floats:
        """A column as numbers, with NaN for missing cells."""
        column = self.frame.iloc[:, index]
        if column.dtype.kind in "iufb":
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        codes, distinct = pd.factorize(column)
        cells = [str(cell).strip() for cell in distinct]
        point, comma = (
            [np.nan if cell in MISSING else headers.parse_number(cell, mark) for cell in cells] for mark in ".,"
        )
        decimal = self.decimal or choices.decimal
        if None in point and None in comma:
            first = max(point.index(None), comma.index(None))
            raise ValueError(
                f"{self._place(index, codes == first)} holds {cells[first][:60]!r}, which is not a number "
                "like the others; correct it, or write NaN for a missing value"
            )
        if None in point or None in comma:
            decimal = "," if None in point else "."
        elif decimal is None and (unclear := [i for i, cell in enumerate(cells) if "," in cell]):
            first = unclear[0]
            raise ValueError(
                f"{self._place(index, codes == first)} holds {cells[first]!r}, which is {comma[first]} or "
                f"{point[first]}; give the decimal mark with {choices.option('decimal')}"
            )
        return np.array([*(comma if decimal == "," else point), np.nan], dtype=np.float64)[codes]

    def seconds(self, index: int, choices: Choices, *, spikes: bool = False, quiet: bool = False) -> Floats:
        """A column of numbers, durations (``1:02:03.5``) or ISO dates, as seconds."""
        column, name = self.frame.iloc[:, index], self.names[index]
        if column.dtype.kind not in "iuf" and (times := self._clock_times(column)) is not None:
            if not quiet:
                log.info("times: column %r, as clock times", name)
            return times + self.shift
        values = self.numbers(index, choices)
        if np.isinf(values).any():
            raise ValueError(f"{self._place(index, np.isinf(values))} is an infinite time; correct or remove it")
        if not quiet and choices.sample_rate and (sign := self.sign_of_clock(index, choices)):
            log.warning("%r has %s, yet %s makes it count samples", name, sign, choices.option("sample_rate"))
        if not quiet:
            unit = "samples" if choices.sample_rate else choices.time_unit or headers.split_time_unit(name)[1]
            log.info("times: column %r, in %s", name, unit or "s")
        return (choices.spike_seconds(values, name) if spikes else choices.to_seconds(values, name)) + self.shift

    def sign_of_clock(self, index: int, choices: Choices) -> str:
        """What shows that a column of times does not count samples, or "" if nothing does."""
        if not self.is_numeric(index) or not is_whole(self.numbers(index, choices)):
            return "fractions"
        return "a unit of time" * (headers.split_time_unit(self.names[index])[1] in headers.TIME_UNITS)

    def labels(self, indices: Sequence[int]) -> tuple[Integers, tuple[str, ...]]:
        """Each row's position among the names, or -1. Several columns give names such as ``"3:12"``."""
        codes, names = label_codes(self.frame.iloc[:, indices[0]])
        for index in indices[1:]:
            inner, inner_names = label_codes(self.frame.iloc[:, index])
            known = (codes >= 0) & (inner >= 0)
            pairs, positions = np.unique((codes * len(inner_names) + inner)[known], return_inverse=True)
            codes = np.full(len(codes), -1)
            codes[known] = positions
            outer, within = np.divmod(pairs, len(inner_names))
            names = tuple(f"{names[a]}:{inner_names[b]}" for a, b in zip(outer, within, strict=True))
        return codes, names

    def complete_rows(self, missing: Any, what: str) -> Any:
        """Select the rows that are not ``missing`` their ``what``, and say which were left out."""
        if not missing.any():
            return slice(None)
        if missing.all():
            raise ValueError(f"no row has {what}; check that the right columns are filled")
        first = self.frame.index[missing.argmax()]
        log.warning("left out %d row(s) without %s, the first being row %s", missing.sum(), what, first)
        return ~missing

    def _place(self, index: int, rows: Any) -> str:
        return f"row {self.frame.index[rows.argmax()]} of column {self.names[index]!r}"

    @staticmethod
    def _clock_times(column: pd.Series) -> Floats | None:
        first = str(next(iter(column.dropna()), "")).strip()
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy(dtype=np.float64)
        if column.dtype.kind == "M" or _DATE.fullmatch(first):
            dates = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
            if dates.isna().equals(column.isna()):
                return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=np.float64)
        elif _CLOCK.fullmatch(first) and first.count(":") + len(re.findall("[.,]", first)) > 1:
            codes, distinct = pd.factorize(column)
            cells = [str(cell).strip().replace(",", ".") for cell in distinct]
            if all(map(_CLOCK.fullmatch, cells)):
                times = [np.polyval([float(part) for part in cell.split(":")], 60) for cell in cells]
                return np.array([*times, np.nan])[codes]
        return None


def label_codes(column: pd.Series) -> tuple[Integers, tuple[str, ...]]:
    """Number a column's distinct names in natural order, with -1 where the name is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, distinct = pd.factorize(column)
    known = [index for index, value in enumerate(distinct) if str(value).strip() not in MISSING]
    labels = [headers.unguard(label) for label in headers.unit_labels([distinct[index] for index in known])]
    names = tuple(sorted(set(labels), key=headers.natural_order))
    position = {name: index for index, name in enumerate(names)}
    lookup = np.full(len(distinct) + 1, -1, dtype=np.int64)
    lookup[known] = [position[label] for label in labels]
    return lookup[codes], names
