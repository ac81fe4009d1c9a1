"""Find lost tracking that was written as a number: a placeholder, a brief excursion or a frozen position.

No rule depends on the unit of length or on where its zero is.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .angles import centered, is_turn, looks_circular, spanned_period
from .arrays import Floats

LONGEST_GAP = 0.5
"""Seconds of lost tracking that are bridged by a straight line. An excursion is briefer, and a freeze longer."""

LONGEST_REST = 120.0
"""Seconds for which a tracker may give the very same position for an animal that it sees."""

JUMP, LEAST_JUMP = 6.0, 0.1
"""A jump is this many times a fast step (the 90th percentile), and this share of the column's range."""

RECURRING_JUMP, RECURRENCES = 3.0, 3
"""A value that recurs this often needs less of a jump: this many times a fast step. That is a placeholder if it is
mostly reached and left so, and a stalled tracker if it is held and then left so."""


class _Steps(NamedTuple):
    """From each sample to the next: the ``size``, the ``frames`` passed, and whether both are in one trial."""

    size: Floats
    frames: Floats
    joined: Any

    @classmethod
    def between(cls, times: Floats, size: Floats, trial: Any) -> _Steps:
        interval = np.diff(times)
        return cls(size, np.maximum(interval / (np.median(interval) or np.inf), 1), np.diff(trial) == 0)

    def fast(self, among: Any = True) -> float:
        """The 90th percentile, unless jumps are so many that they reach it. Infinite if nothing moves."""
        moves = self.size[(self.size > 0) & self.joined & among]
        return min(np.quantile(moves, 0.9), 10 * np.median(moves)) if len(moves) else np.inf


def longest_gap(times: Floats) -> float:
    """The longest interval between these samples that is no gap in the tracking."""
    return max(LONGEST_GAP, 2.5 * float(np.median(np.diff(times))))


def lost_samples(times: Floats, values: Floats, period: Floats, trial: Any) -> Any:
    """A mask of the lost ones among complete samples at rising times. Between trials, a jump means nothing."""
    lost = placeholders(times, values, _turns(values, period, trial), trial)
    times, values, trial = times[~lost], values[~lost], trial[~lost]
    if len(times) > 2 and (width := np.ptp(values, axis=0)).any():
        width = np.where(width > 0, width, 1.0)
        lost[~lost] = _glitches(times, np.round(values / width, 9), _turns(values, period, trial) / width, trial)
    return lost


def placeholders(times: Floats, values: Floats, period: Floats, trial: Any) -> Any:
    """Samples at one exact value, such as 0, -1 or a sensor's extreme, that the path jumps to and back from."""
    lost = np.zeros(len(times), bool)
    for column, turn in zip(values.T, period, strict=True):
        for value in _suspects(column) if len(column) > 2 else ():
            rows = np.flatnonzero(~lost)
            if 0 < (held := column[rows] == value).sum() < len(rows) - 2:
                size = np.abs(centered(np.diff(column[rows]), turn))
                width = np.ptp(np.quantile(column[rows][~held], [0.01, 0.99]))
                lost[rows] = _jumped_to(held, _Steps.between(times[rows], size, trial[rows]), width)
    return lost


def _turns(values: Floats, period: Floats, trial: Any) -> Floats:
    """The periods, with those of angles that were not given as such. Where one wraps, no tracking is lost."""
    found = [spanned_period(own) if is_turn(own) and looks_circular(own, trial) else 0.0 for own in values.T]
    return np.where(period > 0, period, found)


def _suspects(column: Floats) -> list[float]:
    """The extremes, and the values that are most often come back to."""
    distinct, visits = np.unique(column[np.r_[True, np.diff(column) != 0]], return_counts=True)
    common = distinct[np.argsort(-visits, kind="stable")[:3]]
    return list(dict.fromkeys([*common, distinct[0], distinct[-1], 0.0, -1.0]))


def _jumped_to(held: Any, steps: _Steps, width: float) -> Any:
    first, last = _runs(np.diff(held) | ~steps.joined)
    run, own = np.repeat(np.arange(len(first)), last - first + 1), held[first]
    fast = steps.fast(~held[1:] & ~held[:-1]) * steps.frames
    recurs = own.sum() >= RECURRENCES
    jump = steps.joined & (steps.size > (RECURRING_JUMP * fast if recurs else np.maximum(JUMP * fast, width)))
    before, after = np.r_[False, jump][first], np.r_[jump, False][last]
    opens, closes = np.r_[True, ~steps.joined][first], np.r_[~steps.joined, True][last]
    isolated = (before | after) & (before | opens) & (after | closes)
    return (own & (before | after) & (2 * isolated[own].sum() > own.sum()))[run]


def _glitches(times: Floats, values: Floats, period: Floats, trial: Any) -> Any:
    """Samples in a brief excursion between two jumps, or frozen until a jump or for too long."""
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    moves = np.abs(centered(np.diff(values, axis=0), period)) / np.where(high > low, high - low, 1.0)
    steps = _Steps.between(times, moves.max(1), trial)
    jump = steps.joined & (steps.size > np.maximum(LEAST_JUMP, JUMP * steps.fast() * steps.frames))

    def runs(breaks: Any) -> tuple[Floats, Any]:
        """For each sample, how long its run lasts, and whether a jump bounds it."""
        first, last = _runs(breaks | ~steps.joined)
        bounded = np.r_[jump, False][last] | np.r_[False, jump][first]
        return np.repeat(times[last] - times[first], last - first + 1), np.repeat(bounded, last - first + 1)

    (stay, cut_off), (rest, ends_in_jump) = runs(jump), runs(steps.size > 0)
    first, last = _runs((steps.size > 0) | ~steps.joined)
    catches_up = np.r_[steps.joined & (steps.size > RECURRING_JUMP * steps.fast() * steps.frames), False][last]
    stalled = np.repeat(catches_up & (last - first >= RECURRENCES), last - first + 1)
    return (cut_off & (stay < LONGEST_GAP)) | (ends_in_jump & (rest >= LONGEST_GAP)) | (rest > LONGEST_REST) | stalled


def _runs(breaks: Any) -> tuple[Any, Any]:
    """The first and last sample of each run, from a mask of the steps that end one."""
    return np.flatnonzero(np.r_[True, breaks]), np.flatnonzero(np.r_[breaks, True])
