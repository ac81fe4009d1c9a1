"""Spikes and behaviour together, checked before any long work. It needs no torch."""

from __future__ import annotations

from typing import NamedTuple

from ..recording.arrays import Floats
from ..recording.containers import Behavior, Spikes, on_clock_of
from ..recording.headers import listing
from ..recording.intervals import subtract
from .alignment import Clock, best_clock, warn_of_clock
from .checks import warn_of_angles, warn_of_pauses
from .events import Events, read_events, shifted_names
from .tracking import Circular, Frame, Track, read_periods, read_track, tracked_extent
from .window import CLOCK_ADVICE, Scope, Window, extent, log, open_window, span

MAX_COLUMNS = 8
MOST_SAMPLES = 0.95
"""Fewer tracked samples than this share inside their trials are worth a warning; a few fall out at any edge."""

MOST_STRETCH = 200.0
"""Spikes and behaviour whose lengths differ by more than this factor are in different units."""


class Pair(NamedTuple):
    """Spikes and behaviour in one window, and what the checks found: other clocks, pauses and unstated angles."""

    window: Window
    events: Events
    track: Track
    frame: Frame
    clock: Clock
    pauses: Floats
    angles: list[str]


def read_pair(spikes: Spikes, behavior: Behavior, scope: Scope, circular: Circular, lag: float = 0.0) -> Pair:
    """By default, the window is the time that the two share. ``lag`` is one that the user has set."""
    if len(behavior.columns) > MAX_COLUMNS:
        raise ValueError(
            f"the behaviour has {len(behavior.columns)} columns, above the limit of {MAX_COLUMNS}; "
            "choose those to decode with --columns"
        )
    period = read_periods(behavior, circular)
    moved = on_clock_of(behavior, spikes.restarts)
    fired, tracked = extent(spikes), tracked_extent(moved)
    shared = max(fired[0], tracked[0]), min(fired[1], tracked[1])
    ratio = (fired[1] - fired[0]) / (tracked[1] - tracked[0])
    if shared[0] >= shared[1] or not 1 / MOST_STRETCH < ratio < MOST_STRETCH:
        raise ValueError(f"the spikes run from {span(fired)}, but the behaviour from {span(tracked)}; {CLOCK_ADVICE}")
    _check_trials(spikes, behavior, len(moved.times))
    window = open_window(spikes, scope, shared)
    angles = warn_of_angles(behavior, window, period)
    track, frame = read_track(behavior, window, period)
    events = read_events(spikes, window)
    pauses = warn_of_pauses(events, window)
    live = window._replace(observed=subtract(window.observed, pauses))
    clock = best_clock(events, live, moved, period, fired, lag)
    warn_of_clock(clock)
    return Pair(window, events, track, frame, clock, pauses, angles)


def _check_trials(spikes: Spikes, behavior: Behavior, kept: int) -> None:
    if spikes.restarts is None or behavior.restarts is None:
        return
    fired, tracked = spikes.restarts.names, behavior.restarts.names
    untracked, unheard = (
        [n for n in own if n not in other] for own, other in ((fired, {*tracked}), (tracked, {*fired}))
    )
    if untracked and unheard and len(fired) == len(tracked) and shifted_names(fired, tracked):
        raise ValueError(
            f"the spikes have the trials {listing(fired, 3)}, and the behaviour {listing(tracked, 3)}, the same "
            "numbers shifted; they are matched by name, so number them alike"
        )
    for names, lacking in ((untracked, "behaviour"), (unheard, "spikes")):
        if names:
            log.warning("left out the trial(s) %s, which have no %s", listing(names), lacking)
    if not unheard and kept < MOST_SAMPLES * len(behavior.times):
        counts = len(behavior.times) - kept, len(behavior.times)
        log.warning("left out %d of %d tracked samples, which lie before or after their trial's spikes", *counts)
