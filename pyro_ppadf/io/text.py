"""From the bytes of a text file to a table."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from ..recording import headers
from ..recording.choices import Choices, log
from ..recording.table import Table
from . import guards
from .sniff import Dialect, sniff

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(rb"^(?:[#%](?: .*)?|```.*)$", re.M)
_TOTAL = re.compile(r"((grand )?totals?|sum|average):?", re.I)
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
#: From 3.1 on, pandas always reads numbers exactly, and deprecates this option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def read_text_table(path: Path, choices: Choices) -> Table:
    return parse_table(read_utf8(path, choices), choices)


def read_utf8(path: Path, choices: Choices) -> bytes:
    """The text of a plain or gzipped file, in UTF-8 with Unix line ends."""
    guards.check_size(path.stat().st_size, guards.MAX_TEXT_BYTES, "bytes of text")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with guards.parsing("a gzip file"), gzip.open(io.BytesIO(data)) as file:
            while file.read(2**16):  # Measure first, so that a refusal takes no memory.
                guards.check_size(file.tell(), guards.MAX_TEXT_BYTES, "bytes when unpacked")
            data = gzip.decompress(data)
    data = _to_utf8(data, choices)
    if b"\0" in data:
        raise ValueError(
            "it is damaged, or is neither text nor a known format; give a CSV, xlsx, NWB, MATLAB or NumPy "
            "file, or a Phy or Neuroscope folder"
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def head_lines(head: bytes) -> list[str]:
    """The lines in a file's first bytes, well enough to tell its format by words in ASCII."""
    if head.startswith(b"\x1f\x8b"):
        with guards.parsing("a gzip file"):
            head = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, 2**16)
    return head.replace(b"\0", b"").decode("ascii", "ignore").splitlines()


def parse_table(data: bytes, choices: Choices, separator: str | None = None) -> Table:
    """Parse UTF-8 text with Unix line ends. Rows are numbered by their lines."""
    dialect = sniff(data, separator, numbered=choices.subject in ("spike", "behavior"))
    if choices.subject == "events":
        _refuse_missing_rows(data, dialect.offset)
    log.info("table: separated by %s, with data from line %d", _SEPARATORS[dialect.separator], dialect.line)
    frame = _parse_body(data[dialect.offset :], dialect, choices)
    empty = frame.isna().to_numpy()
    names = None if dialect.names is None else list(dialect.names)
    if names is not None:
        names = _align_header(names, frame, empty)
    keep = [i for i in range(frame.shape[1]) if (names and names[i]) or not empty[:, i].all()]
    if names is None and len(keep) > 2:  # An empty column among many may be a silent unit.
        keep = list(range(keep[-1] + 1))
    blank = empty.all(axis=1)
    frame = frame[~blank] if blank.any() else frame
    if len(frame) and any(_TOTAL.fullmatch(str(cell).strip()) for cell in frame.tail(1).to_numpy()[0]):
        log.warning("took line %d for a row of totals, not for data", frame.index[-1])
        frame = frame.iloc[:-1]
    if frame.empty:
        raise ValueError("there are no rows of data; export it again")
    if names is not None and not names[keep[0]]:
        # pandas and R write the row labels under an empty header.
        untimed = not any(headers.role(name) == "time" or headers.names_a("frame", name) for name in names)
        numbered = _counts_rows(frame[keep[0]])
        if numbered and untimed and choices.subject == "behavior" and np.ptp(frame[keep[0]]) >= len(frame):
            names[keep[0]] = "frame"  # Some rows were taken out, and the labels say which.
        elif numbered or "time" in map(headers.role, names):
            keep = keep[1:]
        else:
            names[keep[0]] = "time"
    kept_names = None if names is None else [names[i] or f"column {i + 1}" for i in keep]
    return Table(frame[keep], kept_names, dialect.decimal)


def _refuse_missing_rows(data: bytes, offset: int) -> None:
    """Results are matched to events by their rows, so none may vanish unseen."""
    first, last = data.count(b"\n", 0, offset), data.rstrip(b',;\t "\n').count(b"\n")
    for k, line in enumerate(data.decode(errors="replace").split("\n")):
        cells = {cell.strip('"') for cell in re.split(r"[,;\s]", line.strip())}
        if line.strip() and cells <= {"", *headers.MISSING}:
            if any(cells):
                raise ValueError(f"line {k + 1} has no start or stop; give both, or remove it")
            if first < k < last:
                log.warning("line %d is empty and counts as no event, so later ones move up a row", k + 1)


def _to_utf8(data: bytes, choices: Choices) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and len(head) > 3:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None:
        try:
            return data if data.isascii() else data.decode().encode()
        except UnicodeDecodeError:
            encoding = choices.encoding
    if encoding is None:
        if b"\0" in data:
            return data
        option = choices.option("encoding")
        if not data.decode(errors="ignore").isascii():
            raise ValueError(f"the text is only partly UTF-8; give its encoding with {option}, or save it as UTF-8")
        log.warning("the text is not UTF-8; if names look wrong, give %s", option)
        try:
            return data.decode("cp1252").encode()
        except UnicodeDecodeError:
            return data.decode("latin-1").encode()
    try:
        return data.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"it cannot be read as {encoding} text ({error}); check {choices.option('encoding')}, or save it as UTF-8"
        ) from None


def _parse_body(body: bytes, dialect: Dialect, choices: Choices) -> pd.DataFrame:
    if any(sign in body for sign in (b"#", b"%", b"`")):
        body, comments = _COMMENT.subn(b"", body)
        if comments:
            log.info("skipped %d comment line(s)", comments)
    lines = body.count(b"\n") + (not body.endswith(b"\n"))
    guards.check_size(lines * dialect.width, guards.MAX_CELLS, "cells")
    # Units stay text, since 1.1 and 1.10 are different units.
    asked = {name.casefold() for name in (*choices.units, *choices.groups, *choices.trials) if name}
    labels = [
        index
        for index, name in enumerate(dialect.names or [""] * dialect.width)
        if headers.role(name) in ("unit", "label", "group") or {name.casefold(), str(index + 1)} & asked
    ]
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if dialect.separator == " " else dialect.separator,
            decimal="," if dialect.decimal == "," != dialect.separator else ".",
            header=None,
            names=range(dialect.width),
            dtype=dict.fromkeys(labels, object),
            na_values=headers.MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise ValueError(
                f"line {int(found[1]) + dialect.line - 1} has {found[2]} cells, more than those above; "
                "remove the extra ones, or put quotes around a cell that holds the separator"
            ) from None
        if "out of memory" in str(error):
            raise MemoryError from None
        raise ValueError(f"it is not a table ({str(error).strip()}); look for an unclosed quote") from None
    frame.index = pd.RangeIndex(dialect.line, dialect.line + len(frame))
    if len(frame) < lines and b'"' in body:
        _check_quotes(frame, dialect)
    if dialect.separator == " ":
        _check_short_rows(body, frame, labels)
    return frame


def _check_quotes(frame: pd.DataFrame, dialect: Dialect) -> None:
    """A note may run over several lines, but a stray quote must not swallow rows of data."""
    for _, column in frame.select_dtypes(exclude="number").items():
        for row, cell in column.dropna().items():
            for line in str(cell).split("\n")[1:]:
                cells = line.split(None if dialect.separator == " " else dialect.separator)
                if len(cells) > 1 and any(map(headers.is_number, cells)):
                    raise ValueError(f"a quote in row {row} runs over the rows below it; close or remove it")


def _check_short_rows(body: bytes, frame: pd.DataFrame, labels: list[int]) -> None:
    """Between spaces an empty cell leaves no trace, and the cells after it would shift to the left."""
    filled = [index for index in sorted({*frame.select_dtypes("number"), *labels}) if frame[index].notna().any()]
    if filled and (suspects := np.flatnonzero(frame[filled[-1]].isna())).size:
        lines = body.split(b"\n")
        for row in suspects:
            if 0 < len(lines[row].split()) <= filled[-1]:
                raise ValueError(f"line {frame.index[row]} has fewer cells than others; write NaN for missing ones")


def _align_header(names: list[str], frame: pd.DataFrame, empty: np.ndarray) -> list[str]:
    """Give the header a cell per column. Only R's row numbers may lack one."""
    extra = ~empty[:, len(names) :]
    if extra.any():
        if extra.shape[1] == 1 and extra[~empty[:, 0]].all() and _counts_rows(frame[0].dropna(), step=1):
            return ["", *names]
        raise ValueError(
            f"line {frame.index[extra.any(axis=1).argmax()]} has more cells than the header; "
            "name every column, and separate cells with semicolons if numbers have decimal commas"
        )
    return names + [""] * extra.shape[1]


def _counts_rows(column: pd.Series, step: int | None = None) -> bool:
    if column.dtype.kind not in "iuf" or not (column % 1 == 0).all():
        return False
    return bool(column.is_unique if step is None else (np.diff(column) == step).all())
