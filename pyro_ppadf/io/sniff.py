"""Work out a text table's separator, header and decimal mark from its first lines."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass
from functools import lru_cache

from ..recording import headers
from ..recording.choices import log
from . import guards

_SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**14  # once there are 30 lines that start as data does
_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d[T ])?\d+:\d\d[\d:.,+Z-]*")

Row = list[str]


@dataclass(frozen=True)
class Dialect:
    separator: str  # " " stands for any run of white space
    decimal: str | None  # None if no cell shows it
    names: Row | None
    width: int
    line: int  # the first line of data, counted from 1
    offset: int  # and its first byte


def sniff(data: bytes, separator: str | None, *, numbered: bool) -> Dialect:
    """With ``numbered``, a first row of 0, 1, 2, ... is the header that pandas gives to unnamed columns."""
    sample = _sample(data)
    if sample and (declared := re.fullmatch(r'"?sep=([,;|\t])"?', sample[0][2], re.I)):
        separator, sample = declared[1], sample[1:]
    if not sample:
        raise ValueError("it is empty; export it again")
    lines = [line for *_, line in sample]
    if re.match(r"\s*(\{|\[\s*[\[{]|<\?xml|<!doctype|<html|version https://git-lfs)", lines[0], re.I):
        raise ValueError("it holds JSON, XML, a web page or a Git LFS pointer; give the data as a table")
    separator = separator or _separator(lines)
    rows = [_split(line, separator) for line in lines]
    guards.check_size(max(map(len, rows)), guards.MAX_COLUMNS, "columns")
    names, first = _header(rows)
    if names is None and numbered and _numbers_columns(rows[first : first + 2]):
        log.warning("took line %d for a header of column numbers", sample[first][0])
        first += 1
    body = [row for row in rows[first:] if not _is_comment(row)]
    if not body:
        raise ValueError("there are no rows of data below the header; export it again")
    cells = [cell for row in body[:50] for cell in row[:50]]
    width = max(len(names or ()), *map(len, body))
    return Dialect(separator, _decimal(cells), names, width, *sample[first][:2])


def _sample(data: bytes) -> list[tuple[int, int, str]]:
    """The number, offset and text of the first lines that are not blank."""
    sample: list[tuple[int, int, str]] = []
    number, position, numeric = 1, 0, 0
    for found in re.finditer(rb"[^\n]+", data):
        number += found.start() - position
        position = found.end()
        guards.check_size(position - found.start(), 100 * guards.MAX_COLUMNS, "bytes in a line")
        line = found[0].decode()
        if line.strip(' \t,;|"') and not line.startswith("```"):
            sample.append((number, found.start(), line))
            numeric += line[0].isdigit()
        if len(sample) == _SAMPLE_LINES or (numeric >= 30 and position > _SAMPLE_BYTES):
            break
    return sample


def _split(line: str, separator: str) -> Row:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    return headers.is_number(cell) or bool(_CLOCK.fullmatch(cell))


def _is_word(cell: str) -> bool:
    return cell not in headers.MISSING and not _is_value(cell)


def _is_comment(row: Row) -> bool:
    return bool(row) and bool(re.match(r"[#%]( |$)", row[0]))


def _separator(lines: list[str]) -> str:
    """The separator that frees the most numbers; on a tie, the one less likely to be inside a cell."""
    tail = [line[:2000] for line in lines if not _is_comment([line])][-20:]

    def score(separator: str) -> int:
        rows = [_split(line, separator) for line in tail]
        return sum(sum(map(_is_value, row)) for row in rows if len(row) > 1)

    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 0:
        return " " if score(" ") or not any("," in line for line in tail) else ","
    if best == ",":
        # In "0,5 3" the comma is a decimal mark, whereas in "0.5, 3" and "0.5,unit 3" it separates.
        for other in "\t;| ":
            rows = [_split(line, other) for line in tail[len(tail) // 2 :]]
            commas = [cell for row in rows for cell in row if "," in cell]
            if min(map(len, rows)) > 1 and all(_is_value(cell) and cell[-1] != "," for cell in commas):
                return other
    return best


def _decimal(cells: list[str]) -> str | None:
    for mark, other in (".,", ",."):
        for cell in cells:
            if mark in cell and headers.parse_number(cell, other) is None and headers.is_number(cell):
                return mark
    return None


def _header(rows: list[Row]) -> tuple[Row | None, int]:
    """Find the columns' names, if any, and the first row of data."""
    filled = [row for row in rows if any(map(_is_value, row)) and not _is_comment(row)]
    if not filled:
        raise ValueError("it is empty, or has no rows of numbers; give rows of times, with a unit in the header only")
    tail = filled[-min(20, (len(filled) + 1) // 2) :]
    width = max(map(len, tail))
    numeric = [
        index
        for index in range(width)
        if (cells := [row[index] for row in tail if row[index:] and row[index] not in headers.MISSING])
        and 2 * sum(map(_is_value, cells)) >= len(cells)
    ]

    def is_data(row: Row) -> bool:
        cells = [row[index] for index in numeric if index < len(row)]
        return any(map(_is_value, row)) and not any(map(_is_word, cells)) and not _is_comment(row)

    def names_a_time(row: Row) -> bool:
        wide = sum(map(bool, row)) >= min(2, len(numeric))
        timed = [cell for cell in row[:50] if _is_word(cell) and headers.role(cell) in ("time", "start")]
        return wide and any(headers.split_time_unit(cell)[0] for cell in timed)

    # Details above the header, such as "rate,30000", can look like data, but never for long.
    data = [index for index, row in enumerate(rows) if is_data(row)]
    wordless = [index for index in data if len(rows[index]) >= width and not any(map(_is_word, rows[index]))]
    limit = min([*wordless[:1], *data[12:13], len(rows)])
    timed = [index for index in range(limit) if names_a_time(_uncomment(rows[index], width))]
    first = next((index for index in data if index > min(timed, default=-1)), None)
    if first is None:
        first = min(timed, default=0) + 1
        if first >= len(rows):
            raise ValueError("there are no rows of data below the header; export it again")
    above = [index for index in timed if index < first]
    if not above:
        above = [i for i in range(first) if _could_name(_uncomment(rows[i], width), numeric, width)]
        if len(above) > 1 and all(map(_is_measure, rows[above[-1]])):
            above.pop()
    if not above:
        return None, _without_header(rows, first)
    at = above[-1]
    names = _join_brackets([headers.unguard(cell) for cell in _uncomment(rows[at], width)], width)
    below = next(i for i in range(at + 1, first + 1) if i == first or not _is_comment(rows[i]))
    if below < first and not any(re.search(r"\d", cell) and _is_value(cell) for cell in rows[below]):
        if all(map(_is_measure, rows[below])):
            units = [cell.strip("()[]") for cell in rows[below]] + [""] * len(names)
            return [_with_unit(name, unit) for name, unit in zip(names, units, strict=False)], below + 1
    elif at and len(rows[at - 1]) == len(names) > len(set(names)) + names.count(""):
        return [f"{group} {name}".strip() for group, name in zip(rows[at - 1], names, strict=True)], below
    return names, below


def _uncomment(row: Row, width: int) -> Row:
    """``numpy.savetxt`` writes its header as a comment."""
    if row and row[0] in ("#", "%") and len(row) > width:
        return row[1:]
    return [re.sub(r"^[#%] *(?=[^\W\d])", "", row[0]), *row[1:]] if row else row


def _join_brackets(names: Row, width: int) -> Row:
    """Spaces as the separator cut ``time (ms)`` in two."""
    joined: Row = []
    for name in names:
        if joined and len(names) > width and re.fullmatch(r"[(\[].*[)\]]", name):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    return joined


def _could_name(row: Row, numeric: list[int], width: int) -> bool:
    """Whether a row is a header rather than a title: a word, or an index's gap, above each number."""
    row = _join_brackets(row, width)
    if len(row) == width - 1 > 1:
        row = ["", *row]
    if len(row) < width or (len(row) > width and any(row[width:]) and _is_comment(row)):
        return False
    return all(_is_word(row[i]) or (i == 0 and not row[0]) for i in numeric) and any(map(_is_word, row))


def _is_measure(cell: str) -> bool:
    """Whether a cell could state a unit of measurement, as in a row of them below the header."""
    return not re.search(r"\d", cell) and len(cell) <= 16


def _with_unit(name: str, unit: str) -> str:
    timed = headers.role(name) in ("time", "start", "stop")
    stated = unit not in headers.MISSING and (timed or headers.split_time_unit(unit)[1] in ("ms", "us"))
    return f"{name} ({unit})" if stated else name


def _numbers_columns(rows: list[Row]) -> bool:
    counting = rows[0] == [str(index) for index in range(max(2, len(rows[0])))]
    return counting and len(rows) == 2 and _decimal(rows[1]) is not None


def _without_header(rows: list[Row], first: int) -> int:
    """The first row of data, below any title."""
    for index, title in enumerate(rows[:first]):
        if any(map(_is_value, title)) and not _is_comment(title):
            if len(title) == len(rows[first]) and (_is_value(title[0]) or re.search(r"^#|\d", title[0])):
                return index  # Data with a bad cell, which is reported where the column is read.
            log.warning("took %r for a title, not for data", " ".join(title)[:80])
    return first
