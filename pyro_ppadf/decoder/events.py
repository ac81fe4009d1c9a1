"""Spikes of any kind as one stream of events, on a clock that starts with the range.

Times are rounded to a microsecond, so that no result depends on where the recording's clock starts.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..recording.arrays import Floats, Integers
from ..recording.containers import BinnedCounts, Spikes, UnsortedSpikes
from ..recording.headers import listing
from ..recording.intervals import as_intervals, intersect

log = logging.getLogger("pyro_ppadf.decoder")

MAX_SPIKES = 500_000_000
MAX_SECONDS = 1e7
CLOCK_ADVICE = "check that they share one clock and are in seconds (--spike-time-unit, --behavior-time-unit)"


class Window(NamedTuple):
    """A range of the recording. ``observed [k, 2]`` counts from its ``start``."""

    start: float
    duration: float
    observed: Floats

    def clock(self, times: Floats) -> Floats:
        """Times of the recording, counted from the start."""
        return np.round(times - self.start, 6)

    def covers(self, times: Floats) -> Any:
        """Whether each of the ``times``, counted from the start, was recorded."""
        starts, stops = self.observed.T
        return np.searchsorted(starts, times, "right") > np.searchsorted(stops, times, "left")


class Events(NamedTuple):
    """Sorted ``times``, each with its unit or electrode group, and its ``marks`` if the spikes are unsorted."""

    times: Floats
    sources: Integers
    marks: Floats | None = None

    def select(self, keep: Any) -> Events:
        """The events at a mask or an index."""
        return Events(self.times[keep], self.sources[keep], None if self.marks is None else self.marks[keep])

    def renumber(self, names: Sequence[str], wanted: Sequence[str]) -> Events:
        """Number the sources, called ``names``, by their place in ``wanted``, and leave out the others."""
        place = {name: k for k, name in enumerate(wanted)}
        sources = np.array([place.get(name, -1) for name in names], dtype=np.int64)[self.sources]
        return self._replace(sources=sources).select(sources >= 0)


def source_names(spikes: Spikes) -> tuple[str, ...]:
    """The names of the units, or of the electrode groups."""
    return spikes.group_names if isinstance(spikes, UnsortedSpikes) else spikes.unit_names


def extent(spikes: Spikes) -> tuple[float, float]:
    """The first and last time of the spikes."""
    if not len(spikes.times):
        raise ValueError("there are no spikes at all; check the input")
    margin = spikes.bin_width / 2 if isinstance(spikes, BinnedCounts) else 0.0
    return float(spikes.times[0] - margin), float(spikes.times[-1] + margin)


def span(pair: Sequence[float]) -> str:
    """A range, for a message."""
    return f"{pair[0]:.12g} to {pair[1]:.12g} s"


def whole_window(spikes: Spikes, time_range: Any, default: tuple[float, float] | None = None) -> Window:
    """The range, taken as recorded throughout. An end of the range that is None takes its ``default``."""
    whole = extent(spikes)
    try:
        given = (None, None) if time_range is None else time_range
        start, stop = (float(end if edge is None else edge) for edge, end in zip(given, default or whole, strict=True))
    except (TypeError, ValueError):
        raise ValueError(f"the range must be a pair (start, stop) in seconds, not {time_range!r}") from None
    if not 0 < stop - start <= MAX_SECONDS:
        raise ValueError(
            f"the range, {span((start, stop))}, must stop after it starts and last at most {MAX_SECONDS:g} s; "
            f"the spikes run from {span(whole)}. Check the range and the unit of the times"
        )
    if start > whole[1] or stop < whole[0]:
        raise ValueError(
            f"the range, {span((start, stop))}, holds no spikes: they run from {span(whole)}. "
            "Give the range in seconds, on the recording's own clock"
        )
    return Window(start, round(stop - start, 6), np.array([[0.0, round(stop - start, 6)]]))


def open_window(spikes: Spikes, time_range: Any, observed: Any, default: tuple[float, float] | None = None) -> Window:
    """The range, and what was recorded in it."""
    window, whole = whole_window(spikes, time_range, default), extent(spikes)
    start, stop, recorded = window.start, window.start + window.duration, window.observed
    stated = spikes.observed if observed is None else as_intervals(observed, "observed")
    if stated is not None:
        recorded = intersect(recorded, window.clock(stated))
    else:  # A long stretch beyond the ends of the file is no silence.
        margin = max(10.0, 20 * (whole[1] - whole[0]) / len(spikes.times))
        if start < whole[0] - margin or stop > whole[1] + margin:
            log.warning("the spikes run from %s only; the rest of the range counts as not recorded", span(whole))
            recorded = intersect(recorded, window.clock(np.array([whole])))
    if isinstance(spikes, BinnedCounts):
        first = np.r_[True, np.diff(spikes.times) > 1.5 * spikes.bin_width]
        runs = np.column_stack([spikes.times[first], spikes.times[np.roll(first, -1)]])
        recorded = intersect(recorded, window.clock(runs + np.array([-0.5, 0.5]) * spikes.bin_width))
    if not len(recorded):
        held = whole if stated is None or not len(stated) else (stated[0, 0], stated[-1, 1])
        raise ValueError(
            f"nothing was recorded in the range, {span((start, stop))}: the observed stretches lie within "
            f"{span(held)}. Choose another range, or check their clock and unit (--observed-time-unit)"
        )
    return window._replace(observed=recorded)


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
    inside = (events.times >= 0) & (events.times <= window.duration)
    recorded = window.covers(events.times)
    if not recorded.any():
        raise ValueError(
            f"the range, {span((window.start, window.start + window.duration))}, holds no recorded spikes, "
            f"though the file runs from {span(extent(spikes))}; choose another range"
        )
    if outside := int((inside & ~recorded).sum()):
        log.warning("left out %d spike(s) that lie outside the observed stretches", outside)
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
    shifted = absent and present - trained and _shifted(names, known)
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


def _shifted(names: Sequence[str], known: Sequence[str]) -> bool:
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
