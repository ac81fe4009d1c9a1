"""Stretches of time, as ``[k, 2]`` starts and stops."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .arrays import Floats, as_seconds


def as_pairs(intervals: Any, name: str) -> Floats:
    """``[k, 2]`` starts and stops in seconds, in the order given."""
    if hasattr(intervals, "start") and hasattr(intervals, "end"):
        intervals = np.column_stack([as_seconds(intervals.start, name), as_seconds(intervals.end, name)])
    elif hasattr(intervals, "durations"):
        starts = as_seconds(intervals.times, name)
        intervals = np.column_stack([starts, starts + as_seconds(intervals.durations, name)])
    pairs = as_seconds(intervals, name)
    if pairs.shape == (2,) or pairs.size == 0:
        pairs = pairs.reshape(-1, 2)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"{name} must be (start, stop) pairs, of shape [k, 2], not {list(pairs.shape)}")
    return pairs


def as_intervals(intervals: Any, name: str = "intervals", *, merge: bool = True) -> Floats:
    """Return ``[k, 2]`` starts and stops, sorted by start.

    ``intervals`` is one ``(start, stop)`` pair, several, a pynapple ``IntervalSet`` or a Neo ``Epoch``. With
    ``merge``, those that touch or overlap are joined and empty ones are removed. ``name`` is for error messages.
    """
    pairs = _forward(as_pairs(intervals, name), name)
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    if not merge:
        return pairs
    pairs = pairs[pairs[:, 1] > pairs[:, 0]]
    if len(pairs) == 0:
        return pairs
    reach = np.maximum.accumulate(pairs[:, 1])
    gap = pairs[1:, 0] > reach[:-1]
    return np.column_stack([pairs[np.r_[True, gap], 0], reach[np.r_[gap, True]]])


def as_events(events: Any) -> Floats:
    """``[k, 2]`` starts and stops in the order given, from pairs or from a table with those columns."""
    if hasattr(events, "keys") and {"start", "stop"} <= set(events.keys()):
        events = np.column_stack([as_seconds(events[name], "events") for name in ("start", "stop")])
    if not len(pairs := as_pairs(events, "events")):
        raise ValueError("the table of events is empty; give starts and stops, or leave it out to search for bursts")
    return _forward(pairs, "the table of events")


def _forward(pairs: Floats, name: str) -> Floats:
    wrong = ~np.isfinite(pairs).all(axis=1) | (pairs[:, 1] < pairs[:, 0])
    if wrong.any():
        start, stop = pairs[wrong][0]
        raise ValueError(f"{name} has an interval from {start} to {stop}; give a finite start, then its stop")
    return pairs


def intersect(first: Floats, second: Floats) -> Floats:
    """The stretches that lie in both sets of sorted, disjoint intervals."""
    edges = np.concatenate([first[:, 1], second[:, 1], first[:, 0], second[:, 0]])
    order = np.argsort(edges, kind="stable")
    both = np.flatnonzero(np.cumsum(np.where(order < len(edges) // 2, -1, 1)) == 2)
    return np.column_stack([edges[order][both], edges[order][both + 1]])


def subtract(intervals: Floats, removed: Floats) -> Floats:
    """What is left of sorted, disjoint ``intervals`` without the ``removed`` ones."""
    return intersect(intervals, np.r_[-np.inf, removed.ravel(), np.inf].reshape(-1, 2))


def length(intervals: Floats) -> float:
    """The seconds in all."""
    return float(np.diff(intervals).sum())


def common(each: Sequence[Floats]) -> Floats:
    """The stretches that all sets share, or those of any if they share none."""
    shared = reduce(intersect, each)
    return shared if len(shared) else as_intervals(np.concatenate(each))
