"""Still, slow and fast: regimes read off the tracked speed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..recording.arrays import Floats, Integers
from .tracking import Track

BORDERS = {1: (), 2: (0.5,), 3: (0.3, 1.2)}
"""For each number of regimes, the speeds between them, over the mean speed."""

SECONDS = 1.0
"""Speed is averaged over this long, so that the turn of a stride is no rest."""

LEAST_PACE = 0.03
"""Even at rest the state must move enough for the filter to mend a wrong estimate."""


class Regimes(NamedTuple):
    """Slowest first: each one's ``pace [R]``, a factor on the variance of the movement, and its ``share`` of the time.

    ``mean_speed`` is that of the training range, in the state's units.
    """

    pace: Floats
    share: Floats
    switch_rate: Floats
    mean_speed: Floats


def label_regimes(track: Track, count: int, mean_speed: Floats) -> Integers:
    """The regime in each bin of the track."""
    width, speed = max(round(SECONDS / track.step), 1), np.linalg.norm(track.velocity, axis=1) * track.valid
    speed = uniform_filter1d(speed, width) / (uniform_filter1d(1.0 * track.valid, width) + 1e-9)
    return np.searchsorted(BORDERS[count], speed / mean_speed)


def fit_regimes(track: Track, count: int) -> Regimes:
    """Count the time and the switches. Each regime gets one imagined second and switch, so none is impossible."""
    usable, mean_speed = track.valid, np.linalg.norm(track.velocity[track.valid], axis=1).mean() + 1e-12
    labels = label_regimes(track, count, mean_speed)
    squares, own = (track.velocity[usable] ** 2).sum(1), labels[usable]
    seconds, pairs = np.bincount(own, minlength=count) * track.step + 1, usable[1:] & usable[:-1]
    pace = (np.bincount(own, squares / (squares.mean() + 1e-24), count) * track.step + 1) / seconds
    switches = np.bincount(labels[:-1][pairs] * count + labels[1:][pairs], minlength=count**2).reshape(count, count)
    rates = (switches + (np.abs(np.arange(count)[:, None] - np.arange(count)) == 1)) / seconds[:, None]
    return Regimes(np.maximum(pace, LEAST_PACE), seconds / seconds.sum(), rates * (1 - np.eye(count)), mean_speed)
