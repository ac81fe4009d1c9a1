"""From tracked behaviour to a clean state on an even grid of times, in units of its own spread."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..recording.angles import centered, spanned_period
from ..recording.arrays import Floats, Integers
from ..recording.containers import Behavior, on_clock_of
from ..recording.headers import find_column, split_names
from ..recording.lost import longest_gap, lost_samples
from .window import CLOCK_ADVICE, Window, log, span

Circular = str | Sequence[str] | Mapping[str, float] | None

VELOCITY_WINDOW = 0.15
"""The standard deviation, in seconds, of the Gaussian that smooths the path before it is differentiated."""


class Frame(NamedTuple):
    """The behaviour is ``center + scale * state``. ``period`` is 0 for a column that is not circular."""

    center: Floats
    scale: Floats
    period: Floats


class Track(NamedTuple):
    """The state ``[T, d]`` and its ``velocity`` per second, at the centres of bins of length ``step``.

    Both mean something only where ``valid``. Circular columns are unwrapped, with ``period`` in the state's units.
    """

    step: float
    position: Floats
    velocity: Floats
    valid: Any
    moving: Any
    period: Floats

    @property
    def times(self) -> Floats:
        """The centre of each bin."""
        return (np.arange(len(self.valid)) + 0.5) * self.step

    def rows_at(self, times: Floats, allowed: Any) -> Any:
        """The bin of each time, or -1 where that is not ``allowed``."""
        rows = np.minimum(np.floor(times / self.step + 1e-6), len(allowed)).astype(np.int64)
        return np.where(np.r_[allowed, False][rows], rows, -1)

    def state(self, velocity: bool) -> tuple[Floats, Floats]:
        """The state, with or without the velocities in units of their own spread, and its periods."""
        if not velocity:
            return self.position, self.period
        return np.hstack([self.position, self.velocity / self.speed]), np.r_[self.period, 0 * self.period]

    @property
    def speed(self) -> Floats:
        """The root mean square of each velocity."""
        return np.sqrt((self.velocity[self.valid] ** 2).mean(0)) + 1e-9


def read_periods(behavior: Behavior, circular: Circular) -> Floats:
    """The period of each column. One that is not stated is the source's, or 2 pi or 360, whichever the values span."""
    period = np.zeros(len(behavior.columns)) if behavior.period is None else behavior.period.copy()
    entries = [f"{k}={v}" for k, v in circular.items()] if isinstance(circular, Mapping) else split_names(circular)
    for entry in entries:
        name, _, stated = entry.partition("=")
        column = find_column(behavior.columns, name, "--circular")
        values = behavior.values[:, column]
        width = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0.0
        try:
            period[column] = float(stated) if stated else period[column] or spanned_period(values)
        except ValueError:
            period[column] = 0
        if not 0 < period[column] < np.inf:
            raise ValueError(
                f"the period of {name!r} is not plain from its values, which span {width:.4g}; "
                f"state a positive one, as in --circular {name}=360"
            )
    return period


def tracked_extent(behavior: Behavior) -> tuple[float, float]:
    """The first and last time at which every column was tracked."""
    times = behavior.times[np.isfinite(behavior.values).all(1)]
    if len(times) < 2 or times[0] == times[-1]:
        raise ValueError("the behaviour has fewer than two complete samples; choose tracked columns with --columns")
    return float(times[0]), float(times[-1])


class Untracked(ValueError):
    """The range holds no tracked movement."""


def samples_in(behavior: Behavior, window: Window) -> tuple[Floats, Floats, Integers]:
    """The time, values and trial of the complete samples in the window. Of a repeated timestamp, the first is kept."""
    moved = on_clock_of(behavior, window.trials and window.trials.counted_from(-window.start))
    times = window.clock(moved.times)
    inside = (times >= 0) & (times <= window.duration) & (window.trial(times) >= 0)
    rows = np.flatnonzero(np.isfinite(moved.values).all(1) & inside)
    rows = rows[np.diff(times[rows], prepend=-1.0) > 0]
    if len(rows) < 2:
        raise Untracked(
            f"the range, {span((window.start, window.start + window.duration))}, holds no tracked behaviour: "
            f"that runs from {span(tracked_extent(behavior))}. Choose another range, or {CLOCK_ADVICE}"
        )
    return times[rows], moved.values[rows], window.trial(times[rows])


def find_lost(times: Floats, values: Floats, trial: Integers, period: Floats) -> Any:
    """Which samples are lost tracking, with a warning that says how many."""
    if (lost := lost_samples(times, values, period, trial)).any():
        log.warning(
            "left out %d of %d tracked samples (%.1f%%), where tracking jumps or froze; "
            "if lost tracking is written as a fixed value, --lost states it",
            lost.sum(),
            len(lost),
            100 * lost.mean(),
        )
    return lost


def read_track(behavior: Behavior, window: Window, period: Floats, frame: Frame | None = None) -> tuple[Track, Frame]:
    """Clean the tracking in the window, and put it on an even grid, in the given ``frame`` or else its own."""
    times, values, trial = samples_in(behavior, window)
    _require_change(values, behavior.columns)
    good, longest = ~find_lost(times, values, trial, period), longest_gap(times)
    times, values, trial = times[good], values[good], trial[good]
    _require_change(values, behavior.columns)
    lowest = np.where(values.min(0) < -0.05 * period, 0.0, period / 2)
    frame = frame or Frame(
        np.where(period > 0, lowest, values.mean(0)), np.where(period > 0, period / (2 * np.pi), values.std(0)), period
    )
    turn = np.where(period > 0, 2 * np.pi, 0.0)
    state = np.round((values - frame.center) / frame.scale * 2**20) / 2**20  # the same in any unit of length
    state = np.cumsum(np.vstack([state[:1], centered(np.diff(state, axis=0), turn)]), axis=0)

    step = max(0.02, window.duration / 1e6)
    grid = (np.arange(max(int(window.duration / step + 1e-6), 2)) + 0.5) * step
    position = np.column_stack([np.interp(grid, times, column) for column in state.T])
    after = np.searchsorted(times, grid).clip(1, len(times) - 1)
    valid = (times[after] - times[after - 1] <= longest) & (grid >= times[0]) & (grid <= times[-1])
    own = window.trial(grid)
    valid &= (trial[after] == own) & (trial[after - 1] == own) & (np.diff(own, prepend=own[0]) == 0)
    velocity = _velocity(position, valid, step, np.maximum.accumulate(own).clip(0))
    if not valid.any():
        raise Untracked(f"the range holds no stretch of unbroken tracking; lengthen it, or {CLOCK_ADVICE}")
    width = np.where(period > 0, turn, np.ptp(position[valid], axis=0) + 1e-9)
    moving = np.linalg.norm(velocity / width, axis=1) > 0.05
    return Track(step, position, velocity, valid, moving, turn), frame


def _require_change(values: Floats, columns: Sequence[str]) -> None:
    for name, column in zip(columns, values.T, strict=True):
        if len(column) < 2 or np.ptp(column) == 0:
            raise Untracked(
                f"{name!r} never changes in the range, so there is nothing to learn of it; "
                "choose a range in which it was tracked, or other columns with --columns"
            )


def _velocity(position: Floats, valid: Any, step: float, trial: Integers) -> Floats:
    """The smoothed derivative, which neither lost tracking nor another trial enters."""
    reach = int(4 * VELOCITY_WINDOW / step) + 1
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / VELOCITY_WINDOW) ** 2)
    weight = (valid & np.roll(valid, 1) & np.roll(valid, -1)).astype(float)
    slopes = np.gradient(position, step, axis=0) * weight[:, None]
    apart = np.arange(len(valid)) + reach * trial
    total, *sums = (np.convolve(np.bincount(apart, column), kernel)[reach + apart] for column in (weight, *slopes.T))
    return np.column_stack(sums) / (total[:, None] + 1e-9)
