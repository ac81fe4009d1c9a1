"""Tell whether rows with different labels cover the same times, and where time restarts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, Integers

MIXING = 0.25
"""Labels are interleaved in time if they alternate this share as often as shuffled ones would. Stretches that
follow each other on one clock give nearly 0, and stretches laid over each other give 0.5 or more."""

LEAP, LEAST_LEAP = 3.0, 0.03
"""Rows belong to different paths if they lie this many times as far apart as those of one path, and this share
of the samples lies between them. Ranks are compared, so that no placeholder sets the scale."""

LEAST_ROWS = 20
"""In fewer rows, an order can look like a pattern by chance."""

_NEARLY_A_FRAME, _MOST_AT_ONCE = 0.75, 8


def interleaved(codes: Integers, times: Floats, within: Integers | None = None) -> bool:
    """Whether rows with different codes are mixed in time, inside each group of ``within``."""
    within = np.zeros_like(codes) if within is None else within
    known = (codes >= 0) & (within >= 0) & ~np.isnan(times)
    codes, times, within = codes[known], times[known], within[known]
    if not len(codes):
        return False
    ties = np.random.default_rng(0).random(len(times))  # Rows at one time have no order.
    order = np.lexsort((ties, times, within))
    changes = ((np.diff(codes[order]) != 0) & (np.diff(within[order]) == 0)).sum()
    pairs, counts = np.unique(within * (codes.max() + 1) + codes, return_counts=True)
    sizes = np.bincount(within)
    least = len(pairs) - np.count_nonzero(sizes)
    shuffled = len(codes) - (counts**2 / sizes[pairs // (codes.max() + 1)]).sum()
    return bool(changes > least and changes - least >= MIXING * (shuffled - least))


def overlaid(codes: Integers, times: Floats, within: Integers | None = None) -> bool:
    """Whether the codes are :func:`interleaved`, or the rows go back over some time in which two codes alternate."""
    if interleaved(codes, times, within):
        return True
    if not (np.diff(times) < 0).any():
        return False
    rows = np.lexsort((times,) if within is None else (times, within))
    codes = codes[rows[(codes[rows] >= 0) & ~np.isnan(times[rows])]]
    changes, returns = np.diff(codes) != 0, codes[2:] == codes[:-2]
    alternations = (changes[2:] & returns[1:] & returns[:-1]).sum()  # At random, a quarter of the changes.
    return bool(alternations >= max(LEAST_ROWS, MIXING**2 * changes.sum()))


def takes_turns(codes: Integers, times: Floats) -> bool:
    """Whether each code holds for a while and comes back, as a state of the animal does."""
    changes = np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")]))
    return bool(changes > 2 * (codes.max() + 1)) and not overlaid(codes, times)


def spikes_restart(times: Floats, sources: Integers) -> int | None:
    """The first row at which most sources go over their times again, among rows that are otherwise in order."""
    if not _nearly_in_order(times):
        return None
    order = np.argsort(sources, kind="stable")
    back = np.r_[False, (np.diff(times[order]) < 0) & (np.diff(sources[order]) == 0)]
    most = 2 * len(pd.unique(sources[order][back])) > len(pd.unique(sources))
    return int(order[back].min()) if most and overlaid(np.cumsum(back), times[order], sources[order]) else None


class Samples:
    """Tracked ``rows`` in the order of time, with their values as ``ranks`` and the ``steps`` between those."""

    def __init__(self, times: Floats, values: Floats) -> None:
        known = np.isfinite(values)
        rows = np.flatnonzero(~np.isnan(times) & known.any(1))
        self.times, self.rows = times, rows[np.argsort(times[rows], kind="stable")]
        self.ranks = pd.DataFrame(np.where(known, values, np.nan)).rank(pct=True).to_numpy()
        self.steps = distances(self.ranks, self.rows)

    def crowded(self, codes: Integers, least: int = LEAST_ROWS) -> Any:
        """The steps from one code to another that take less than a frame, or none if they are few."""
        apart, same = self._by(codes)
        frames = np.diff(self.times[apart])[same]
        changes = np.diff(codes[self.rows]) != 0
        frame = np.quantile(frames, 0.02) if len(frames) else 0.0
        found = changes & (self.steps > 0) & (np.diff(self.times[self.rows]) < _NEARLY_A_FRAME * frame)
        return found & (found.sum() >= max(least, MIXING * changes.sum()))

    def several_paths(self, codes: Integers, columns: Any) -> bool:
        """Whether each code has a path of its own in these ``columns``, at times that another covers too."""
        crowded, mixed = self.crowded(codes), interleaved(codes, self.times)
        if not (mixed or crowded.any()):
            return False
        (apart, same), points = self._by(codes), self.ranks[:, columns]
        own, steps = distances(points, apart)[same], distances(points, self.rows)
        return len(own) >= LEAST_ROWS and is_leap(steps[crowded] if crowded.any() else steps, own)

    def restart(self) -> int | None:
        """The first row at which the path goes over its times again, among rows that are otherwise in order."""
        if not _nearly_in_order(self.times):
            return None
        back = np.r_[False, np.diff(self.times) < 0]
        passes = np.cumsum(back)
        leaps = (self.steps > LEAST_LEAP).mean() > MIXING and interleaved(passes, self.times)
        least = max(LEAST_ROWS, 4 * back.sum())  # A misplaced timestamp crowds only its neighbours.
        return int(back.argmax()) if leaps or self.crowded(passes, least).any() else None

    def onward(self) -> Floats:
        """From a row at each time to the nearest at the next, since trackers list animals in any order."""
        first = np.flatnonzero(np.diff(self.times[self.rows], prepend=-np.inf) > 0)
        points, last = self.ranks[self.rows], np.r_[first[1:], len(self.rows)] - 1
        later = (points[np.minimum(first + k, last)[1:]] for k in range(_MOST_AT_ONCE))
        return np.min([np.nan_to_num(np.abs(each - points[first[:-1]])).max(1) for each in later], axis=0)

    def _by(self, codes: Integers) -> tuple[Integers, Any]:
        """The rows by code and then by time, and which steps between them stay with one code."""
        apart = self.rows[np.argsort(codes[self.rows], kind="stable")]
        return apart, np.diff(codes[apart]) == 0


def require_one_clock(times: Floats, values: Floats) -> None:
    """Refuse a series whose time restarts, where no column could name its trials."""
    if not _nearly_in_order(times) or not np.isfinite(values).any():
        return
    if (row := Samples(times, values.reshape(len(times), -1)).restart()) is not None:
        raise ValueError(
            f"the behaviour's time restarts at sample {row}; give it as a table with a column 'trial', "
            "or sort the samples by time if all are on one clock"
        )


def distances(points: Floats, rows: Integers) -> Any:
    """From each of the rows to the next."""
    return np.nan_to_num(np.abs(np.diff(points[rows], axis=0))).max(1)


def is_leap(steps: Floats, usual: Floats) -> bool:
    """Whether these steps are typically too long to be those of one path."""
    return bool(np.median(steps) > max(LEAP * np.median(usual), LEAST_LEAP))


def _nearly_in_order(times: Floats) -> bool:
    return len(times) >= LEAST_ROWS and bool(0 < (np.diff(times) < 0).mean() <= 0.1)
