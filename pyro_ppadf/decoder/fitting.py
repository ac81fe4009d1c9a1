"""From a recording to all that a decoder knows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..recording.arrays import Integers
from ..recording.containers import Behavior, Spikes, UnsortedSpikes
from .calibration import inflation
from .events import Events, source_names
from .marks import fit_cells
from .motion import squared_displacement
from .pair import read_pair
from .selection import guessing_error, mean_error, search, validate
from .storage import Fitted
from .tracking import Circular
from .training import Training
from .window import CLOCK_ADVICE, Scope, log

LEAST_SPIKES = 10
LEAST_SECONDS = 5.0
UNINFORMATIVE = 0.9


def fit(
    spikes: Spikes,
    behavior: Behavior,
    scope: Scope,
    circular: Circular,
    fixed: Mapping[str, Any],
    workers: int,
    progress: bool,
) -> Fitted:
    """See :meth:`Decoder.fit`."""
    window, events, track, frame, *_ = read_pair(spikes, behavior, scope, circular, fixed.get("lag", 0.0))
    names = source_names(spikes)
    usable = track.valid & window.covers(track.times)
    tracked = events.select(track.rows_at(events.times, usable) >= 0)
    counts = np.bincount(tracked.sources, minlength=len(names))
    if (seconds := float(usable.sum() * track.step)) < LEAST_SECONDS or counts.max() < LEAST_SPIKES:
        raise ValueError(
            f"the range has {seconds:.3g} s that were both tracked and recorded, with at most "
            f"{counts.max()} spikes a unit; fitting needs {LEAST_SECONDS:g} s and {LEAST_SPIKES} spikes. "
            f"Lengthen the range, or {CLOCK_ADVICE}"
        )
    left_out = _left_out(tracked, counts, names) | dict.fromkeys(window.partial, "not recorded throughout the range")
    used = tuple(name for name in names if name not in left_out)
    events = events.renumber(names, used)
    cells = fit_cells(events, len(used))

    training = Training(cells.assign(events), cells, window, track, workers)
    settings, choices = search(training, fixed, progress)
    filtered, smoothed = validate(training, settings), validate(training, settings, smooth=True)
    error, guessing = mean_error(filtered), guessing_error(training)
    factors = {"filter": inflation(filtered, seconds), "smoother": inflation(smoothed, seconds)}
    model = training.model(settings, None)
    if error > UNINFORMATIVE * guessing:
        log.warning(
            "the spikes say almost nothing about the behaviour: the held-out error is %.0f%% of that of always "
            "guessing the mean. Check the columns, and that the two share one clock: its start (--behavior-offset), "
            "its rate (--behavior-sample-rate, --sample-rate) and its unit",
            100 * error / guessing,
        )
    displacement = squared_displacement(track.position, track.valid, track.step) * frame.scale**2
    report = {
        "range": [window.start, window.start + window.duration],
        "choices": choices,
        "held_out_error": error,
        "guessing_error": guessing,
        "overdispersion": training.firing(settings, None)[1],
        "inflation": factors,
        "caused_by_history": float(
            np.mean(model.firing.history.weights.sum(1)[cells.units[training.events.sources, 0]])
        ),
        "left_out": left_out,
        "tracked_diffusion": dict(zip(behavior.columns, displacement.tolist(), strict=True)),
    }
    marks = spikes.mark_names if isinstance(spikes, UnsortedSpikes) else ()
    arena, factor = training.arena(None), np.array([*factors.values()])
    by_place = training.firing(replace(settings, directional=False, regimes=1), None)[0].tuning
    return Fitted(
        behavior.columns,
        names,
        used,
        marks,
        frame,
        model,
        arena,
        factor,
        report,
        by_place,
        training.readout(settings, None),
    )


def _left_out(events: Events, counts: Integers, names: Sequence[str]) -> dict[str, str]:
    """The sources that are not to be modelled, and why. A copy of a unit would count its evidence twice."""
    trains = np.split(events.times[np.argsort(events.sources, kind="stable")], np.cumsum(counts)[:-1])
    first: dict[bytes, str] = {}
    reasons = {}
    for name, train in zip(names, trains, strict=True):
        if len(train) < LEAST_SPIKES:
            reasons[name] = f"{len(train)} spike(s) while the behaviour was tracked"
        elif (twin := first.setdefault(train.tobytes(), name)) != name:
            reasons[name] = f"the same spikes as {twin!r}"
    return reasons
