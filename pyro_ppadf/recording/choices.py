"""What the user said about a source."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import headers
from .arrays import Floats, is_whole, refuse_counts
from .headers import TIME_UNITS, listing

#: How a source was understood is logged at INFO, and anything left out at WARNING.
log = logging.getLogger("pyro_ppadf.io")


@dataclass(frozen=True)
class Choices:
    """What the user said about a source. The fields are documented in :func:`pyro_ppadf.io.read_spikes`."""

    subject: str  # the prefix of its options: "spike", "behavior", "observed", "exclude", "trials" or "events"
    source: str | None = None
    times: str | None = None
    units: Sequence[str] = ()
    groups: Sequence[str] = ()
    columns: Sequence[str] = ()  # marks, or behaviour columns
    layout: str | None = None
    labels: Sequence[str] = ()
    time_unit: str | None = None
    sample_rate: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    trials: Sequence[str] = ()
    animal: Sequence[str] = ()
    parts: Sequence[str] = ()
    heading: Sequence[str] = ()
    lost: Sequence[float] = ()
    min_likelihood: float | None = None
    frame_times: pd.Series | None = None  # seconds, by frame number

    def __post_init__(self) -> None:
        allowed = {
            "layout": ["events", "columns", "counts"],
            "time_unit": [*TIME_UNITS],
            "decimal": [".", ","],
        }
        for key, values in allowed.items():
            if getattr(self, key) not in (None, *values):
                raise ValueError(f"{self.option(key)} must be one of {listing(values)}")
        if self.sample_rate is not None and not 0 < self.sample_rate < np.inf:
            raise ValueError(f"{self.option('sample_rate')} must be a positive number of hertz")
        if self.sample_rate and self.time_unit:
            raise ValueError(f"give {self.option('sample_rate')} or {self.option('time_unit')}, not both")
        if self.sample_rate and self.frame_times is not None:
            raise ValueError(f"give {self.option('sample_rate')} or {self.option('frame_times')}, not both")
        if self.heading and not len(self.heading) == len(set(self.heading)) == 2:
            raise ValueError(f"{self.option('heading')} takes two body parts, from the rear one to the front one")
        if self.min_likelihood is not None and not 0 <= self.min_likelihood < np.inf:
            raise ValueError(f"{self.option('min_likelihood')} must be a number from 0 up")

    def option(self, key: str) -> str:
        """Spell an option for a message, for the command line and for Python."""
        bare = key in ("columns", "marks", "labels", "decimal", "encoding")
        bare |= key in ("animal", "parts", "heading", "lost", "min_likelihood", "frame_times")
        bare |= key == "sample_rate" and self.subject == "spike"
        return f"--{'' if bare else self.subject + '-'}{key.replace('_', '-')} ({key}= in Python)"

    def to_seconds(self, values: Floats, header: str) -> Floats:
        """Convert times from the unit that the user gave, or else the one in their header."""
        unit = self.time_unit or headers.split_time_unit(header)[1]
        if self.sample_rate:
            log.info("times are sample numbers at %g Hz", self.sample_rate)
            return values / self.sample_rate
        if unit == "samples":
            raise ValueError(f"{header!r} counts samples; give their rate with {self.option('sample_rate')}")
        bracket = re.search(r"[(\[]\s*[^\W\d].*[)\]]", header)
        if unit is None and bracket and headers.role(header) in ("time", "start", "stop"):
            raise ValueError(f"the unit of {header!r} is unknown; give {self.option('time_unit')}")
        return values if unit is None else values / TIME_UNITS[unit]

    def spike_seconds(self, values: Floats, header: str) -> Floats:
        """As :meth:`to_seconds`, but many times that are all whole numbers are not taken for seconds."""
        refuse_counts(values)
        stated = self.time_unit or self.sample_rate or headers.split_time_unit(header)[1]
        if not stated and is_whole(values) and np.isfinite(values).sum() >= 10:
            raise ValueError(
                "every spike time is a whole number, so they may be samples or milliseconds; give "
                f"{self.option('sample_rate')} or {self.option('time_unit')}, or a header such as 'time (ms)'"
            )
        return self.to_seconds(values, header)
