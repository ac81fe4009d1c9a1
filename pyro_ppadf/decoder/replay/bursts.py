"""Candidate events: bursts of the whole population's activity, while the animal is not running."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...recording.arrays import Floats, Integers
from ...recording.containers import Behavior
from ...recording.intervals import as_intervals
from ..tracking import Frame, Untracked, read_track
from ..window import Window, log

BIN, BLUR = 0.002, 0.015
"""The population's spikes are counted in bins, and smoothed by a Gaussian of this sd, both in seconds."""

LONGEST_SEARCH = 2e5
"""Seconds. A longer range would not fit in memory."""

RESTING = 0.15
"""By default an animal runs when it covers more than this share of the behaviour's spread in a second."""


@dataclass(frozen=True)
class Criteria:
    """What counts as a burst. :meth:`Decoder.replay` documents the fields."""

    threshold: float
    min_units: int
    min_duration: float
    max_duration: float
    max_speed: float

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be a finite number from 0 up, not {value}")
        if not self.min_duration < self.max_duration:
            raise ValueError(f"min_duration, {self.min_duration:g} s, must be below max_duration")


def running(behavior: Behavior | None, window: Window, frame: Frame, max_speed: float) -> Floats:
    """The stretches ``[k, 2]`` of the window in which the animal is tracked, and faster than ``max_speed``."""
    if behavior is None:
        return np.empty((0, 2))
    try:
        track = read_track(behavior, window._replace(trials=None), frame.period, frame)[0]
    except Untracked as reason:
        log.warning("no time is taken for running, since %s", reason)
        return np.empty((0, 2))
    fast = np.flatnonzero(track.valid & (np.linalg.norm(track.velocity * frame.scale, axis=1) > max_speed))
    return as_intervals(np.column_stack([fast, fast + 1]) * track.step)


def find_bursts(times: Floats, units: Integers, resting: Window, criteria: Criteria) -> Floats:
    """``[k, 2]``: each runs while the rate is above its mean, and lies whole in the time that ``resting`` covers."""
    if resting.duration > LONGEST_SEARCH:
        raise ValueError(
            f"bursts are sought in at most {LONGEST_SEARCH:g} s at once; shorten --range, or give --events"
        )
    counts = np.bincount((times / BIN).astype(np.int64), minlength=int(resting.duration / BIN) + 1)
    clock: Any = np.arange(len(counts)) * BIN
    rate, rests = gaussian_filter1d(counts.astype(np.float32), BLUR / BIN), resting.covers(clock)
    if not rests.any():
        raise ValueError("the animal runs throughout the range; choose another, or raise --max-speed")
    mean, sd, found = rate[rests].mean(), rate[rests].std(), []
    edges = np.flatnonzero(np.diff(rate > mean, prepend=False, append=False)).reshape(-1, 2)
    lasting = np.round(np.diff(edges)[:, 0] * BIN, 6)
    for first, stop in edges[(lasting >= criteria.min_duration) & (lasting <= criteria.max_duration)]:
        if rate[first:stop].max() > mean + criteria.threshold * sd and rests[first : stop + 1].all():
            active = np.unique(units[slice(*np.searchsorted(times, [first * BIN, stop * BIN]))])
            found += [(first * BIN, min(stop * BIN, resting.duration))] * (len(active) >= criteria.min_units)
    if not found:
        raise ValueError(
            f"no burst of {criteria.min_units} units passes {criteria.threshold:g} sd and lasts from "
            f"{criteria.min_duration:g} to {criteria.max_duration:g} s; "
            "lower --threshold or --min-units, or give --events"
        )
    return np.array(found)
