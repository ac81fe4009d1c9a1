"""Describe a file by reading it in each way that the commands can."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..recording.arrays import Floats
from ..recording.choices import log
from ..recording.containers import Behavior, BinnedCounts, SortedSpikes, Spikes
from ..recording.headers import listing
from .reading import opened, read_behavior, read_intervals, read_spikes

_MOST_PARTS = 60


def describe(path: str | os.PathLike[str], options: dict[str, dict[str, Any]]) -> str:
    """``options`` holds each reader's keywords. Raises ValueError if the file cannot be read in any way."""
    with opened(path) as file, _notes():
        parts = file.contents()
    lines = [f"{path}: {file.kind}", *(f"  {part}" for part in parts[:_MOST_PARTS])]
    if len(parts) > _MOST_PARTS:
        lines.append(f"  and {len(parts) - _MOST_PARTS} more")
    readers: dict[str, tuple[str, Callable[..., Any], Callable[[Any], list[str]]]] = {
        "spike": ("SPIKES", read_spikes, spike_lines),
        "behavior": ("--behavior", read_behavior, behavior_lines),
        "observed": ("--observed", read_intervals, lambda intervals: [_intervals(intervals)]),
    }
    results, failures = [], dict[str, list[str]]()
    for subject in file.subjects:
        title, read, summarise = readers[subject]
        try:
            with _notes() as notes:
                summary = summarise(read(path, **options[subject]))
            results += ["", f"As {title}:", *(f"  {line}" for line in (*summary, *notes))]
        except ValueError as error:
            failures.setdefault(str(error), []).append(title)
    refusals = [f"Not as {' or '.join(titles)}: {why}" for why, titles in failures.items()]
    if not results and len(failures) == 1 and not parts:
        raise ValueError(next(iter(failures)))
    text = "\n".join([*lines, *results, *([""] if refusals else []), *refusals])
    text = text.replace(f": {path}: ", ": ").replace(f"  {path}: ", "  ")
    if not results:
        raise ValueError(text)
    return text


@contextmanager
def _notes() -> Iterator[list[str]]:
    """Collect what the readers log, in place of printing it."""
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append(record.getMessage())

    handler, level, propagate = Collector(), log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield notes
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def _span(times: Floats) -> str:
    return f"from {times.min():.3f} s to {times.max():.3f} s"


def _intervals(intervals: Floats) -> str:
    if len(intervals) == 0:
        return "no intervals"
    return f"{len(intervals):,} interval(s) {_span(intervals)}, {np.diff(intervals).sum():.3f} s in all"


def spike_lines(spikes: Spikes) -> list[str]:
    if isinstance(spikes, SortedSpikes | BinnedCounts):
        if isinstance(spikes, SortedSpikes):
            counts, bins = np.bincount(spikes.units, minlength=len(spikes.unit_names)), ""
        else:
            counts, bins = spikes.counts.sum(axis=0), f" in {len(spikes.times):,} bins"
        lines = [
            f"{counts.sum():,} spikes of {len(counts):,} units{bins}, {_span(spikes.times)}",
            f"units: {listing(spikes.unit_names)}",
            f"spikes per unit: {counts.min():,} to {counts.max():,}; {(counts == 0).sum()} silent",
        ]
    else:
        lines = [
            f"{len(spikes.times):,} unsorted spikes, {_span(spikes.times)}",
            f"electrode groups: {listing(spikes.group_names)}",
        ]
    stated = {"observed": spikes.observed, "trials": spikes.trials}
    if spikes.restarts is not None:
        return [
            *lines,
            f"{len(spikes.restarts.names):,} trials, here laid end to end: {listing(spikes.restarts.names)}",
        ]
    return lines + [f"{name}: {_intervals(value)}" for name, value in stated.items() if value is not None]


def behavior_lines(behavior: Behavior) -> list[str]:
    steps = np.diff(behavior.times)
    spacing = f", typically {np.median(steps):.4g} s apart" if len(steps) else ""
    lines = [f"{len(behavior.times):,} samples {_span(behavior.times)}{spacing}"]
    for name, values in list(zip(behavior.columns, behavior.values.T, strict=True))[:8]:
        known = values[~np.isnan(values)]
        extent = f"{known.min():.6g} to {known.max():.6g}" if len(known) else "no values"
        lines.append(f"column {name!r}: {extent}; {len(values) - len(known):,} missing")
    if behavior.period is not None and behavior.period.any():
        lines.append(
            f"angles: {listing([name for name, p in zip(behavior.columns, behavior.period, strict=True) if p])}"
        )
    if len(behavior.columns) > 8:
        lines.append(f"and {len(behavior.columns) - 8} more columns")
    return lines
