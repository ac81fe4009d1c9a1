"""Warn of what would make a decode wrong though it looks right: time that was not recorded, and unstated angles."""

from __future__ import annotations

import numpy as np

from ..recording.angles import looks_circular
from ..recording.arrays import Floats
from ..recording.containers import Behavior
from ..recording.intervals import intersect, length
from ..recording.lost import placeholders
from .events import Events
from .tracking import samples_in
from .window import Window, log

SHORTEST_PAUSE = 2.0
"""Seconds. Whole populations do fall silent for less, as in slow-wave sleep."""

IMPLAUSIBLE = {0.9: 75.0, 0.99: 15.0}
"""A pause is this many times these quantiles of the intervals between spikes. For a Poisson population the two are
170 and 70 mean intervals, which leaves room for rates that swing; the first holds where pauses are many."""

_MOST_LISTED = 5


def pauses(events: Events, window: Window) -> Floats:
    """The recorded stretches in which the whole population is silent for implausibly long, as ``[k, 2]``."""
    edges = np.r_[0.0, events.times, window.duration]
    intervals = np.diff(edges)
    if len(usual := intervals[1:-1][intervals[1:-1] > 0]) < 2:
        return np.empty((0, 2))
    limits = [factor * np.quantile(usual, level, method="lower") for level, factor in IMPLAUSIBLE.items()]
    limit = max(SHORTEST_PAUSE, min(limits))
    silent = intersect(np.column_stack([edges[:-1], edges[1:]])[intervals > limit], window.observed)
    return silent[np.diff(silent)[:, 0] > limit]


def warn_of_pauses(events: Events, window: Window) -> Floats:
    """Say when the population falls silent, and return those stretches."""
    if len(silent := pauses(events, window)):
        longest = np.sort(np.argsort(-np.diff(silent)[:, 0])[:_MOST_LISTED])
        when = ", ".join(window.describe(*silent[k]) for k in longest)
        more = f" and in {len(silent) - len(longest)} more stretches" * (len(silent) > len(longest))
        log.warning(
            "no unit fires from %s%s, %.0f s in all, and this silence counts as evidence. If nothing was recorded "
            "then, give the recorded stretches with --observed, or leave these out with --exclude",
            when,
            more,
            length(silent),
        )
    return silent


def warn_of_angles(behavior: Behavior, window: Window, period: Floats) -> list[str]:
    """Say which columns look circular though they are not given as such, and return their names."""
    times, values, trial = samples_in(behavior, window)
    found = []
    for k in np.flatnonzero(period == 0):
        good = ~placeholders(times, values[:, [k]], np.zeros(1), trial)
        if looks_circular(values[good, k], trial[good]):
            found.append(name := behavior.columns[k])
            log.warning(
                "%r passes from one end of its range to the other, as an angle does, but is taken as a line; "
                "if it is an angle or a looped track, give --circular %s",
                name,
                name,
            )
    return found
