"""Trials, and the one clock on which those whose time restarts are laid end to end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import Floats, Integers
from .headers import listing, split_names, unit_labels
from .intervals import as_intervals, as_pairs, intersect

PLAUSIBLE_WAIT = 10.0
"""A trial reaches the start or stop that the trials have in common if its nearest spike is within this many mean
intervals. A Poisson population waits longer once in 20,000 times."""


class Trials(NamedTuple):
    """The ``names`` and sorted, disjoint ``spans [k, 2]`` of trials, on one clock.

    If time restarts in each trial, ``zeros [k]`` is where each one's own time is 0 on that clock.
    """

    names: tuple[str, ...]
    spans: Floats
    zeros: Floats | None = None

    def at(self, times: Floats) -> Integers:
        """The trial at each time, or -1. A time on a boundary belongs to the later trial."""
        trial = np.searchsorted(self.spans[:, 0], times, "right") - 1
        return np.where(times <= self.spans[trial, 1], trial, -1)

    def own_time(self, times: Floats) -> Floats:
        """Times on the one clock, as the recording has them."""
        return times if self.zeros is None else np.round(times - self.zeros[self.at(times)], 6)

    def select(self, keep: Any) -> Trials:
        """The trials at a mask."""
        names = tuple(name for name, kept in zip(self.names, keep, strict=True) if kept)
        return Trials(names, self.spans[keep], None if self.zeros is None else self.zeros[keep])

    def within(self, start: Any, stop: Any) -> Trials:
        """The parts between two times, which may differ by trial."""
        spans = np.column_stack([np.maximum(self.spans[:, 0], start), np.minimum(self.spans[:, 1], stop)])
        return self._replace(spans=spans).select(spans[:, 1] > spans[:, 0])

    def counted_from(self, start: float) -> Trials:
        """The same trials on a clock that is 0 at ``start``, to a microsecond."""
        return Trials(self.names, np.round(self.spans - start, 6), None if self.zeros is None else self.zeros - start)

    def in_each(self, intervals: Floats) -> Floats:
        """Intervals of the recording's own time, on the one clock. If time restarts, they hold in every trial."""
        if self.zeros is None:
            return intervals
        return np.concatenate([intersect(intervals + z, s[None]) for z, s in zip(self.zeros, self.spans, strict=True)])

    def require_alike(self, intervals: Floats, names: Sequence[str]) -> None:
        """Refuse intervals that are named after trials and differ by trial, since :meth:`in_each` would join them."""
        each: dict[str, set[tuple[float, float]]] = {name: set() for name in self.names}
        for name, (start, stop) in zip(names, intervals, strict=True):
            each.get(name, set()).add((start, stop))
        if len(set(map(frozenset, each.values()))) > 1:
            raise ValueError(
                "its stretches differ by trial, but where time restarts each would hold in every trial; give stretches "
                "that hold in all, without names, and leave out whole trials with --trials"
            )

    def named(self, wanted: str | Sequence[object]) -> Trials:
        """The trials with these names. ``"1:40"`` stands for those from the first name to the second."""
        place, keep = {name: k for k, name in enumerate(self.names)}, np.zeros(len(self.names), bool)
        for entry in split_names(wanted if isinstance(wanted, str) else unit_labels(list(wanted))):
            first, _, last = entry.partition(":")
            if entry in place:
                keep[place[entry]] = True
            elif first in place and last in place and place[first] <= place[last]:
                keep[place[first] : place[last] + 1] = True
            else:
                raise ValueError(
                    f"time restarts in each trial, so --trials (trials= in Python) takes their names, or a range "
                    f"such as {self.names[0]}:{self.names[-1]}; {entry!r} is not among {listing(self.names)}"
                )
        return self.select(keep)


def as_trials(trials: Any, names: Sequence[str] | None = None) -> Trials:
    """Trials on the recording's clock, from anything that holds intervals. Without names, they count from 0."""
    if isinstance(trials, Trials):
        return trials
    pairs = as_pairs(trials, "trials")
    order = np.argsort(pairs[:, 0], kind="stable")
    names = [str(k) for k in range(len(pairs))] if names is None or len(set(names)) < len(names) else names
    spans = as_intervals(pairs, "trials", merge=False)
    found = Trials(tuple(names[k] for k in order), spans).select(spans[:, 1] > spans[:, 0])
    if not found.names:
        raise ValueError("there is no trial of any length; give starts and later stops")
    if len(late := np.flatnonzero(np.round(found.spans[1:, 0] - found.spans[:-1, 1], 6) < 0)):
        first, second = found.names[late[0] :][:2]
        raise ValueError(f"the trials {first!r} and {second!r} overlap; end each before the next starts")
    return found


def apart(spans: Floats, gap: float = 1.0) -> Floats:
    """Whole seconds to add to each of the ``spans``, so that they follow each other at least ``gap`` apart."""
    return np.r_[0.0, np.cumsum(np.ceil(spans[:-1, 1] - spans[1:, 0] + gap))]


def end_to_end(times: Floats, trial: Integers, names: Sequence[str]) -> tuple[Floats, Trials]:
    """What to add to each row's own time to lay the trials apart on one clock; NaN for a row of no trial."""
    known = (trial >= 0) & ~np.isnan(times)
    seen = pd.Series(times[known]).groupby(trial[known]).agg(["min", "max", "size"])
    first, last, count = seen.to_numpy().T
    interval = (last - first).sum() / max((count - 1).sum(), 1)
    wait = PLAUSIBLE_WAIT * interval
    start = 0.0 if 0 <= first.min() <= wait else first.min()
    spans = np.column_stack(
        [np.where(first - start <= wait, start, first), np.where(last.max() - last <= wait, last.max(), last)]
    )
    zeros = apart(spans, max(1.0, 3 * interval))  # so that not even bins touch
    shift = np.full(len(names) + 1, np.nan)
    shift[seen.index] = zeros
    return shift[trial], Trials(tuple(names[k] for k in seen.index), spans + zeros[:, None], zeros)
