"""A table of events in any order, as trials: each gets a copy of its spikes, so they may overlap."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...recording.arrays import Floats, Integers
from ...recording.containers import BinnedCounts, Spikes
from ...recording.intervals import as_intervals, intersect, length
from ...recording.trials import Trials, apart
from ..events import Events
from ..window import CLOCK_ADVICE, Window, extent, span

LONGEST_EVENT = 10.0
"""Seconds. A longer one is no replay, and its shuffles would take hours."""

WIDEST_BIN = 0.025


class Candidates(NamedTuple):
    """The table's ``spans [k, 2]`` on the recording's clock, with each one's count of ``spikes`` and ``notes``.

    The ``rows`` that can be analysed are the trials of the ``window``, in their order, and hold the ``events``.
    """

    spans: Floats
    spikes: Integers
    notes: list[str]
    rows: Integers
    events: Events
    window: Window


def check_spikes(spikes: Spikes) -> Spikes:
    """Refuse spikes in which no brief event can be placed."""
    if spikes.restarts is not None:
        raise ValueError("time restarts in each trial, so an event's start names no moment; give spikes on one clock")
    if isinstance(spikes, BinnedCounts) and spikes.bin_width > WIDEST_BIN:
        raise ValueError(
            f"counts in bins of {spikes.bin_width:g} s do not show the order of an event's spikes; "
            f"give the spikes' times, or bins of at most {WIDEST_BIN:g} s"
        )
    return spikes


def worth_reading(spans: Floats, spikes: Spikes) -> Floats:
    """The stretches that hold the events which may be analysed."""
    recorded = extent(spikes)
    near = (spans[:, 1] >= recorded[0]) & (spans[:, 0] <= recorded[1])
    if not np.diff(np.searchsorted(spikes.times, spans)).any():
        raise ValueError(
            f"no event holds a spike: they run from {span((spans.min(), spans.max()))}, and the spikes from "
            f"{span(recorded)}. Check that they share one clock, and are in seconds (--events-time-unit)"
        )
    if not len(stretches := as_intervals(spans[near & (np.diff(spans)[:, 0] <= LONGEST_EVENT)])):
        raise ValueError(
            f"every event lasts no time or over {LONGEST_EVENT:g} s; give a start and a later stop for each, "
            "in seconds (--events-time-unit)"
        )
    return stretches


def gather(spans: Floats, events: Events, window: Window, running: Floats) -> Candidates:
    """Mark each event, and lay those with spikes end to end. ``running`` is on the window's clock."""
    own = window.clock(spans)
    duration, first, stop = np.round(np.diff(own)[:, 0], 6), *np.searchsorted(events.times, own).T
    recorded = np.round([length(intersect(window.observed, each[None])) for each in own], 6)
    brief, timed = duration <= LONGEST_EVENT, duration > 0
    spikes = (stop - first) * brief
    ends = np.sort(own[timed & brief], 0).T
    shared = np.searchsorted(ends[0], own[:, 1], "left") - np.searchsorted(ends[1], own[:, 0], "right")
    marks = {
        "too long": ~brief,
        "no duration": ~timed,
        "outside the recorded time": brief & timed & (recorded == 0),
        "no spikes": brief & (recorded > 0) & (spikes == 0),
        "partly recorded": brief & (recorded > 0) & (recorded < duration - 1e-5),
        "overlaps another": brief & timed & (shared > 1),
        "running": np.array([length(intersect(running, each[None])) > 0 for each in own]),
    }
    notes = ["; ".join(name for name, marked in marks.items() if marked[k]) for k in range(len(spans))]
    if not len(rows := np.flatnonzero(spikes)):
        raise ValueError(f"none of the {len(spans)} event(s) holds a spike of the decoder's units; {CLOCK_ADVICE}")
    shift = apart(own[rows]) - own[rows[0], 0]
    laid = np.round(own[rows] + shift[:, None], 6)
    copied = events.select(np.concatenate([np.arange(first[k], stop[k]) for k in rows]))
    copied = copied._replace(times=np.round(copied.times + np.repeat(shift, spikes[rows]), 6))
    trials = Trials(tuple(map(str, rows)), laid, shift - window.start)
    return Candidates(spans, spikes, notes, rows, copied, Window(0.0, laid[-1, 1], laid, trials))
