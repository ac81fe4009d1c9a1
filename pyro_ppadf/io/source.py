"""What every file format offers, and the formats that hold a single table."""

from __future__ import annotations

from pathlib import Path

from ..recording.arrays import Floats
from ..recording.choices import Choices, log
from ..recording.containers import Behavior, Spikes
from ..recording.headers import listing
from ..recording.layouts import behavior_from_table, intervals_from_table, spikes_from_table
from ..recording.table import Table
from .text import read_text_table


class Source:
    """A file or folder. A format overrides :meth:`table`, or else the three readers."""

    kind = ""
    subjects: tuple[str, ...] = ("spike", "behavior", "observed")  # what it might hold

    def __init__(self, path: Path) -> None:
        self.path = path

    def contents(self) -> list[str]:
        """Describe what is inside, a line for each part."""
        return []

    def table(self, choices: Choices) -> Table:
        raise ValueError(f"{self.kind} holds only spikes; give the {choices.subject} file itself")

    def spikes(self, choices: Choices) -> Spikes:
        ignore(choices, "labels")
        return spikes_from_table(self.table(choices), choices)

    def behavior(self, choices: Choices) -> Behavior:
        return behavior_from_table(self.table(choices), choices)

    def intervals(self, choices: Choices) -> Floats:
        return intervals_from_table(self.table(choices), choices)


class TextFile(Source):
    kind = "a text table"

    def table(self, choices: Choices) -> Table:
        ignore(choices, "source")
        table = read_text_table(self.path, choices)
        log.info("columns: %s", listing(table.names) if table.has_header else f"{len(table.names)}, unnamed")
        return table


def ignore(choices: Choices, *keys: str) -> None:
    """Warn of options that were given but mean nothing for this source."""
    for key in keys:
        if getattr(choices, "columns" if key == "marks" else key):
            log.warning("%s does not apply to this file and has no effect", choices.option(key))
