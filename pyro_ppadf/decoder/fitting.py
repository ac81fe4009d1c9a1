"""From a recording to all that a decoder knows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .events import CLOCK_ADVICE, Window, extent, log, open_window, read_events, source_names, span
from .motion import squared_displacement
from .recording import Behavior, Spikes
from .selection import search, validate
from .storage import Fitted
from .tracking import Circular, read_periods, read_track, tracked_extent
from .training import Training

LEAST_SPIKES = 10
LEAST_SECONDS = 5.0
MAX_COLUMNS = 8


def fit(
    spikes: Spikes,
    behavior: Behavior,
    time_range: Any,
    observed: Any,
    circular: Circular,
    fixed: Mapping[str, Any],
    progress: bool,
) -> Fitted:
    """See :meth:`Decoder.fit`."""
    if len(behavior.columns) > MAX_COLUMNS:
        raise ValueError(
            f"the behaviour has {len(behavior.columns)} columns, above the limit of {MAX_COLUMNS}; "
            "choose those to decode with --columns"
        )
    period = read_periods(behavior, circular)
    window = _training_window(spikes, behavior, time_range, observed)
    track, frame = read_track(behavior, window, period)
    events, names = read_events(spikes, window), source_names(spikes)
    usable = track.valid & window.covers(track.times)
    tracked = np.r_[usable, False][np.minimum(events.times // track.step, len(usable)).astype(np.int64)]
    counts = np.bincount(events.sources[tracked], minlength=len(names))
    enough = counts >= LEAST_SPIKES
    if usable.sum() * track.step < LEAST_SECONDS or not enough.any():
        raise ValueError(
            f"the range has {usable.sum() * track.step:.3g} s that were both tracked and recorded, with at most "
            f"{counts.max()} spikes a unit; fitting needs {LEAST_SECONDS:g} s and {LEAST_SPIKES} spikes. "
            f"Lengthen the range, or {CLOCK_ADVICE}"
        )
    left_out = {names[k]: f"{counts[k]} spike(s) in training" for k in np.flatnonzero(~enough)}
    events = events.select(enough[events.sources])
    events = events._replace(sources=(np.cumsum(enough) - 1)[events.sources])
    used = tuple(name for name in names if name not in left_out)

    training = Training(events, len(used), window, track)
    settings, choices = search(training, fixed, progress)
    filtered = validate(training, settings)
    inflation = np.array([filtered.inflation, filtered.inflation])
    displacement = squared_displacement(track.position, track.valid, track.step) * frame.scale**2
    report = {
        "range": [window.start, window.start + window.duration],
        "choices": choices,
        "left_out": left_out,
        "tracked_diffusion": dict(zip(behavior.columns, displacement.tolist(), strict=True)),
    }
    log.info("fitted")
    return Fitted(behavior.columns, names, used, frame, training.model(settings, None), inflation, report)


def _training_window(spikes: Spikes, behavior: Behavior, time_range: Any, observed: Any) -> Window:
    fired, tracked = extent(spikes), tracked_extent(behavior)
    shared = max(fired[0], tracked[0]), min(fired[1], tracked[1])
    ratio = (fired[1] - fired[0]) / (tracked[1] - tracked[0])
    if shared[0] >= shared[1] or not 1 / 200 < ratio < 200:
        raise ValueError(f"the spikes run from {span(fired)}, but the behaviour from {span(tracked)}; {CLOCK_ADVICE}")
    return open_window(spikes, time_range, observed, shared)
