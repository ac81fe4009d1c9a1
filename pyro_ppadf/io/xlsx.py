"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..recording.choices import Choices, log
from ..recording.headers import is_number, listing
from ..recording.table import Table
from . import guards
from .source import EVENT_NAMES, Source
from .text import parse_table

_SHEET_NAMES = {
    "spike": "spike|unit|count|mark",
    "behavior": "behav|pos|track",
    "observed": "observ|interval",
    "exclude": "exclu|invalid",
    "trials": "trial",
    "events": EVENT_NAMES,
}


class Workbook(Source):
    kind = "an Excel workbook"

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return any(name.startswith("xl/") for name in guards.zip_members(path, head))

    def contents(self) -> list[str]:
        with self._sheets() as sheets:
            return [f"sheet {name!r}" for name in sheets]

    def table(self, choices: Choices) -> Table:
        """A sheet goes through the text parser, so titles, headers and numbers as text mean the same."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        with self._sheets() as sheets:
            name = _choose(list(sheets), choices)
            cells = 0
            for row in sheets[name].iter_rows(values_only=True):
                cells += len(row) or 1
                guards.check_size(cells, guards.MAX_SHEET_CELLS, "cells in a sheet")
                writer.writerow(map(_cell, row))
                guards.check_size(text.tell(), guards.MAX_TEXT_BYTES, "bytes of text")
        log.info("sheet: %r", name)
        return parse_table(text.getvalue().encode(), choices, "\t")

    @contextmanager
    def _sheets(self) -> Iterator[dict[str, Any]]:
        """The sheets that hold numbers."""
        openpyxl = guards.require("openpyxl", "excel")
        with guards.parsing(self.kind), self.path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles and extensions.
            guards.check_archive(self.path, guards.MAX_TEXT_BYTES)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            try:
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # A wrongly stated size would cut rows off.
                yield {sheet.title: sheet for sheet in book.worksheets if _has_numbers(sheet)}
            finally:
                book.close()


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=10_000, values_only=True)
    return any(is_number(str(cell)) for row in rows for cell in row if cell is not None)


def _choose(names: list[str], choices: Choices) -> str:
    if not names:
        raise ValueError("no sheet holds numbers; if they are formulas, open it in a spreadsheet and save it")
    if choices.source is not None:
        found = [name for name in names if name.casefold() == choices.source.casefold()]
    else:
        found = [n for n in names if len(names) == 1 or re.search(_SHEET_NAMES[choices.subject], n, re.I)]
    if len(found) != 1:
        raise ValueError(f"choose one of the sheets {listing(names)} with {choices.option('source')}")
    return found[0]


def _cell(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(value).replace("\r", " ").replace("\n", " ")
