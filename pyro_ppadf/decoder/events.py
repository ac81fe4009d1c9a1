"""Spikes of any kind as one stream of events, on the clock of a window."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..recording.arrays import Floats, Integers
from ..recording.containers import BinnedCounts, Spikes, UnsortedSpikes
from ..recording.headers import listing
from .window import Window, extent, log, span

MAX_SPIKES = 500_000_000


class Events(NamedTuple):
    """Sorted ``times``, each with its unit or electrode group, and its ``marks`` if the spikes are unsorted."""

    times: Floats
    sources: Integers
    marks: Floats | None = None

    def select(self, keep: Any) -> Events:
        """The events at a mask or an index."""
        return Events(self.times[keep], self.sources[keep], None if self.marks is None else self.marks[keep])

    def during(self, window: Window, start: float, stop: float) -> tuple[Events, Window]:
        """These spikes of a ``window``, and that window, between two of its times and on a clock of their own."""
        part, events = window.part(start, stop), self.select(slice(*np.searchsorted(self.times, [start, stop])))
        events = events._replace(times=events.times - start)
        return events.select(part.covers(events.times)), part

    def renumber(self, names: Sequence[str], wanted: Sequence[str]) -> Events:
        """Number the sources, called ``names``, by their place in ``wanted``, and leave out the others."""
        place = {name: k for k, name in enumerate(wanted)}
        sources = np.array([place.get(name, -1) for name in names], dtype=np.int64)[self.sources]
        return self._replace(sources=sources).select(sources >= 0)


def source_names(spikes: Spikes) -> tuple[str, ...]:
    """The names of the units, or of the electrode groups."""
    return spikes.group_names if isinstance(spikes, UnsortedSpikes) else spikes.unit_names


def read_events(spikes: Spikes, window: Window) -> Events:
    """The spikes in the window. The spikes of a bin are spread evenly over it."""
    margin = spikes.bin_width if isinstance(spikes, BinnedCounts) else 1e-6
    rows = slice(*np.searchsorted(spikes.times, [window.start - margin, window.start + window.duration + margin]))
    times = window.clock(spikes.times[rows])
    if isinstance(spikes, BinnedCounts):
        events = _spread(times, spikes.counts[rows], round(spikes.bin_width, 6))
    elif isinstance(spikes, UnsortedSpikes):
        events = Events(times, spikes.groups[rows], spikes.marks[rows])
    else:
        events = Events(times, spikes.units[rows])
    if window.partial:
        events = events.select(~np.isin(source_names(spikes), window.partial)[events.sources])
    inside = (events.times >= 0) & (events.times <= window.duration) & (window.trial(events.times) >= 0)
    recorded = window.covers(events.times)
    if not recorded.any():
        raise ValueError(
            f"the range, {span((window.start, window.start + window.duration))}, holds no recorded spikes, "
            f"though the file runs from {span(extent(spikes))}; choose another range"
        )
    if outside := int((inside & ~recorded).sum()):
        log.warning("left out %d spike(s) that lie outside the observed stretches, or in excluded ones", outside)
    return events.select(recorded)


def _spread(centres: Floats, counts: Integers, width: float) -> Events:
    if (total := counts.sum(dtype=float)) > MAX_SPIKES:
        raise ValueError(f"the counts add up to {total:.3g} spikes, above the limit of {MAX_SPIKES}; shorten the range")
    bins, units = np.nonzero(counts)
    number = counts[bins, units]
    entry = np.repeat(np.arange(len(number)), number)
    rank = np.arange(len(entry)) - (np.cumsum(number) - number)[entry]
    phase = (units[entry] * 0.618034 + 0.5) % 1 * 0.98 + 0.01  # differs by unit, so that no spikes pile up
    times = np.round(centres[bins[entry]] + ((rank + phase) / number[entry] - 0.5) * width, 6)
    return Events(times, units[entry]).select(np.argsort(times, kind="stable"))


def check_names(events: Events, names: Sequence[str], known: Sequence[str], used: Sequence[str], what: str) -> None:
    """Refuse sources that are plainly named otherwise than in training, and warn of new and missing ones."""
    counts, trained, present = np.bincount(events.sources, minlength=len(names)), set(known), set(names)
    strangers = {name: int(count) for name, count in zip(names, counts, strict=True) if count and name not in trained}
    absent = [name for name in known if name not in present]
    shifted = absent and present - trained and shifted_names(names, known)
    if shifted or sum(strangers.values()) == len(events.times):
        raise ValueError(
            f"the {what}s are named differently: the decoder has {listing(known)}, and the spikes have "
            f"{listing(names)}{', the same numbers shifted' if shifted else ''}. They are matched by name, "
            "so name them as in training, or fit again"
        )
    if strangers:
        count, which = sum(strangers.values()), listing(list(strangers))
        log.warning("left out %d spike(s) of %s(s) that the decoder has not seen: %s", count, what, which)
    if idle := [k for k, name in enumerate(names) if counts[k] and name in trained and name not in used]:
        which = listing([names[k] for k in idle])
        log.warning("left out %d spike(s) of %s(s) that fitting left out: %s", counts[idle].sum(), what, which)
    if absent:
        log.warning("the spikes have no %s named %s; taken as lost, not as silent", what, listing(absent))


def shifted_names(names: Sequence[str], known: Sequence[str]) -> bool:
    """Whether one list counts from 0 and the other from 1, or the like."""
    if not all(name.isdecimal() for name in (*names, *known)):
        return False
    new, old = set(map(int, names)), set(map(int, known))
    return any({number - shift for number in new} <= old for shift in (1, -1, min(new) - min(old)))


def outside_bursts(times: Floats, units: Integers, dead_time: float) -> Any:
    """An index of the spikes that come at least ``dead_time`` after the last kept spike of their unit."""
    if not dead_time or not len(times):
        return slice(None)
    order = np.argsort(units, kind="stable")
    ticks, dead = np.rint(times[order] * 1e6).astype(np.int64), max(round(dead_time * 1e6), 1)
    ticks += units[order] * (ticks.max() + dead + 1)
    following = np.searchsorted(ticks, ticks + dead)
    opens = np.r_[True, np.diff(ticks) >= dead, True]  # kept, whatever came before
    keep, front = opens[:-1].copy(), np.flatnonzero(opens[:-1])
    while len(front):
        front = following[front]
        front = front[~opens[front]]
        keep[front] = True
    return np.sort(order[keep])
