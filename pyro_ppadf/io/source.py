"""What every file format offers, and the formats that hold a single table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..recording.choices import Choices, log
from ..recording.containers import Behavior, Spikes
from ..recording.headers import listing
from ..recording.layouts import NamedPairs, intervals_from_table, spikes_from_table
from ..recording.table import Table
from ..recording.tracked import behavior_from_table, frame_times_from_table
from .text import read_text_table

EVENT_NAMES = "event|ripple|swr|replay|burst|candidate"
"""What a sheet or table of candidate events is called."""


class Source:
    """A file or folder. A format overrides :meth:`recognises`, and :meth:`table` or else the readers."""

    kind = ""
    subjects: tuple[str, ...] = ("spike", "behavior", "observed")  # what it might hold

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether this is the format of a path. ``head`` is a file's first bytes."""
        return False

    def contents(self) -> list[str]:
        """Describe what is inside, a line for each part."""
        return []

    def table(self, choices: Choices) -> Table:
        raise ValueError(f"{self.kind} holds only spikes; give the {choices.subject} file itself")

    def spikes(self, choices: Choices) -> Spikes:
        if "spike" not in self.subjects:
            raise ValueError(f"{self.kind} holds only tracking; give it as --behavior")
        ignore(choices, "labels")
        return spikes_from_table(self.table(choices), choices)

    def behavior(self, choices: Choices) -> Behavior:
        return behavior_from_table(self.table(choices), choices)

    def intervals(self, choices: Choices) -> NamedPairs:
        return intervals_from_table(self.table(choices), choices)

    def frame_times(self, choices: Choices) -> pd.Series:
        return frame_times_from_table(self.table(choices), choices)


class TextFile(Source):
    kind = "a text table"

    def table(self, choices: Choices) -> Table:
        ignore(choices, "source")
        table = read_text_table(self.path, choices)
        log.info("columns: %s", listing(table.names) if table.has_header else f"{len(table.names)}, unnamed")
        return table


class TrackerFile(Source):
    """A tracker's file, whose :meth:`table` holds the one animal that :func:`choose_animal` chose."""

    subjects = ("behavior",)

    def behavior(self, choices: Choices) -> Behavior:
        return behavior_from_table(self.table(choices), replace(choices, animal=()))


def choose_animal(names: Sequence[str], choices: Choices) -> str:
    """The animal that the user named, or the only one."""
    if list(names) == [""]:
        ignore(choices, "animal")
        return ""
    wanted = [entry.rpartition("=")[2] for entry in choices.animal] or list(names)
    if len(wanted) != 1 or wanted[0] not in names:
        raise ValueError(f"choose one of the animals {listing(names)} with {choices.option('animal')}")
    log.info("animal: %r", wanted[0])
    return wanted[0]


def ignore(choices: Choices, *keys: str) -> None:
    """Warn of options that were given but mean nothing for this source."""
    for key in keys:
        given = getattr(choices, "columns" if key == "marks" else key)
        if given is not None and not (isinstance(given, Sequence) and not given):
            log.warning("%s does not apply to this file and has no effect", choices.option(key))
