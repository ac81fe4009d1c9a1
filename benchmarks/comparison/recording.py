"""A recording's folder, and its spikes in bins."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numba
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

Floats, Integers, Mask = NDArray[np.floating], NDArray[np.integer], NDArray[np.bool_]

STEP = 0.02
"""The width of a bin in seconds, unless the recording comes as counts."""
LOST = 0.5
"""Behaviour is not interpolated for training across a gap in the tracking of so many seconds."""


@dataclass(frozen=True)
class Bins:
    """Spikes in consecutive bins, with one estimate due for each. The bins of a test range hold no behaviour."""

    times: Floats  # [bins], the times of the estimates
    step: float
    observed: Mask  # [bins]; in the others nothing was recorded, which is not silence
    units: int
    spike_bin: Integers  # [spikes], in rising order
    spike_unit: Integers
    spike_time: Floats | None  # None where the recording comes as counts
    circular: bool

    def counts(self) -> Floats:
        """``[bins, units]``."""
        flat = np.bincount(self.spike_bin * self.units + self.spike_unit, minlength=len(self.times) * self.units)
        return flat.reshape(-1, self.units).astype(np.float32)

    def rows(self, start: int, stop: int) -> Bins:
        """The bins from ``start`` up to ``stop``, without any behaviour."""
        own = slice(*np.searchsorted(self.spike_bin, [start, stop]))
        spike_time = None if self.spike_time is None else self.spike_time[own]
        spikes = self.spike_bin[own] - start, self.spike_unit[own], spike_time
        return Bins(self.times[start:stop], self.step, self.observed[start:stop], self.units, *spikes, self.circular)

    def without_bursts(self, dead_time: float) -> Bins:
        """Drop each spike that comes within ``dead_time`` of the last one that its unit kept."""
        if not dead_time or self.spike_time is None:
            return self
        kept = _after_dead_time(self.spike_time, self.spike_unit, self.units, dead_time)
        return replace(
            self, spike_bin=self.spike_bin[kept], spike_unit=self.spike_unit[kept], spike_time=self.spike_time[kept]
        )


@numba.njit
def _after_dead_time(times: Floats, unit: Integers, units: int, dead_time: float) -> Mask:
    ready, kept = np.full(units, -np.inf), np.zeros(len(times), np.bool_)
    for spike in range(len(times)):
        if times[spike] >= ready[unit[spike]]:
            ready[unit[spike]], kept[spike] = times[spike] + dead_time - 1e-9, True
    return kept


@dataclass(frozen=True)
class Training:
    """Bins with the behaviour at their times."""

    bins: Bins
    behavior: Floats  # [bins, columns]: all that was tracked, which a method may model
    scored: list[int]  # the columns that it must estimate
    usable: Mask  # observed, and tracked
    moving: Mask  # usable, and of the kind that is scored

    @property
    def target(self) -> Floats:
        return self.behavior[:, self.scored]

    @property
    def extent(self) -> float:
        return 2 * np.pi if self.bins.circular else float(np.ptp(self.target[self.usable], axis=0).max())

    def rows(self, start: int, stop: int) -> Training:
        own = slice(start, stop)
        return Training(
            self.bins.rows(start, stop), self.behavior[own], self.scored, self.usable[own], self.moving[own]
        )

    def split(self) -> tuple[Training, Training]:
        """The time with the first 70% of the movement, to fit on, and the rest, to validate on."""
        moving = np.flatnonzero(self.moving)
        cut = moving[round(0.7 * len(moving))]
        return self.rows(0, cut), self.rows(cut, len(self.moving))

    def loss(self, estimate: Floats) -> float:
        """What validation minimises: the mean distance from the truth, during movement."""
        errors = difference(estimate[self.moving], self.target[self.moving], self.bins.circular)
        return float(np.nan_to_num(np.linalg.norm(errors, axis=1).mean(), nan=np.inf))

    def step_variance(self) -> float:
        """The variance per bin and column of a random walk that strays as far in a second as the animal does."""
        lag = round(1 / self.bins.step)
        strayed = difference(self.target[lag:], self.target[:-lag], self.bins.circular)
        return float(np.mean(strayed[self.moving[:-lag] & self.usable[lag:]] ** 2)) / lag


class Recording:
    """A folder with recording.json, behavior.csv, and spikes.csv or counts.csv.

    recording.json has the behaviour's ``columns`` and the ``train`` and ``test`` ranges. Under ``scored`` it may name a
    file of the only intervals to use; otherwise any observed.csv says when spikes were recorded. A column called
    ``angle`` is circular. Where there are ``vx`` and ``vy``, only those are scored.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.name = folder, folder.name
        about = json.loads((folder / "recording.json").read_text())
        self.columns: list[str] = about["columns"]
        self.train, self.test = tuple(about["train"]), tuple(about["test"])
        self.circular, self.of_velocity = self.columns == ["angle"], "vx" in self.columns
        self.scored = [k for k, name in enumerate(self.columns) if name in ("vx", "vy") or not self.of_velocity]
        self.counted = (folder / "counts.csv").exists()
        self.spike_file = folder / ("counts.csv" if self.counted else "spikes.csv")
        intervals = folder / about.get("scored", "observed.csv")
        self.interval_file = intervals if intervals.exists() else None
        self.scored_in_intervals = "scored" in about

    @cached_property
    def tracking(self) -> tuple[Floats, Floats]:
        """The times of the tracked samples, and their ``[samples, columns]`` values."""
        table = pd.read_csv(self.folder / "behavior.csv").dropna(subset=self.columns)
        times, first = np.unique(table["time"].to_numpy(), return_index=True)
        return times, table[self.columns].to_numpy(float)[first]

    @cached_property
    def _spikes(self) -> tuple[Floats, Integers, int]:
        """Their times in order, their units, and the number of units. Counted spikes lie at their bin's centre."""
        table = pd.read_csv(self.spike_file).sort_values("time", kind="stable")
        times = table.pop("time").to_numpy()
        if not self.counted:
            names, unit = np.unique(table["unit"], return_inverse=True)
            return times, unit, len(names)
        counts = table.to_numpy(int)
        row, unit = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        return times[row], unit, counts.shape[1]

    @cached_property
    def _centres(self) -> Floats:
        return pd.read_csv(self.spike_file, usecols=["time"])["time"].to_numpy()

    @cached_property
    def _intervals(self) -> Floats:
        return pd.read_csv(self.interval_file)[["start", "stop"]].to_numpy()

    @property
    def step(self) -> float:
        return round(float(np.median(np.diff(self._centres))), 6) if self.counted else STEP

    def is_observed(self, times: Floats) -> Mask:
        if self.interval_file is None:
            return np.ones(len(times), bool)
        starts, stops = self._intervals.T
        return np.searchsorted(starts, times, "right") > np.searchsorted(stops, times, "left")

    def times(self, time_range: tuple[float, float]) -> Floats:
        """When every method must give an estimate: every 20 ms, or as each bin of counts ends."""
        start, stop = time_range
        if self.counted:
            ends = np.round(self._centres + self.step / 2, 6)
            return ends[(ends >= start) & (ends <= stop)]
        return np.round(start + STEP * np.arange(int((stop - start) / STEP + 1e-6) + 1), 6)

    def bins(self, time_range: tuple[float, float], centred: float | None = None) -> Bins:
        """The bins that end at the :meth:`times`.

        :param centred: instead take bins of this width (counts keep theirs), and date each estimate at its bin's
            centre. That is a common practice, and lets a method see half a bin into the future.
        """
        ends, step = self.times(time_range), self.step
        if centred and not self.counted:
            ends, step = np.round(np.arange(time_range[0], time_range[1], centred) + centred, 6), centred
        times, unit, units = self._spikes
        edges = np.r_[ends[0] - step, ends] + 1e-9  # a spike on an edge belongs to the bin that ends there
        first = np.searchsorted(times, edges)
        row, own = np.repeat(np.arange(len(ends)), np.diff(first)), slice(first[0], first[-1])
        observed = self.is_observed(ends - step / 2)
        kept = observed[row]
        spikes = row[kept], unit[own][kept], None if self.counted else times[own][kept]
        return Bins(ends - step / 2 if centred else ends, step, observed, units, *spikes, self.circular)

    def training(self, centred: float | None = None) -> Training:
        """The training range, made with no behaviour from after it."""
        bins, (times, values) = self.bins(self.train, centred), self.tracking
        times, values = times[times <= self.train[1]], values[times <= self.train[1]]
        behavior = interpolate(bins.times, times, np.unwrap(values, axis=0) if self.circular else values)
        gaps = np.r_[np.inf, np.diff(times), np.inf]
        moving = usable = bins.observed & (gaps[np.searchsorted(times, bins.times)] < LOST)
        if not (self.circular or self.of_velocity):
            moving = usable & is_moving(bins.times, behavior, np.ptp(behavior[usable], axis=0).max())
        return Training(bins, behavior % (2 * np.pi) if self.circular else behavior, self.scored, usable, moving)


def interpolate(wanted: Floats, times: Floats, values: Floats) -> Floats:
    return np.column_stack([np.interp(wanted, times, column) for column in values.T])


def is_moving(times: Floats, position: Floats, extent: float) -> Mask:
    """Whether the path, smoothed by a Gaussian of 0.25 s, covers more than 5% of the arena's extent a second."""
    even = np.arange(times[0], times[-1], STEP)
    path = gaussian_filter1d(interpolate(even, times, position), 0.25 / STEP, axis=0)
    speed = np.linalg.norm(np.gradient(path, STEP, axis=0), axis=1)
    return np.interp(times, even, speed) > 0.05 * extent


def difference(one: Floats, other: Floats, circular: bool) -> Floats:
    """For angles, by the shorter way round."""
    return (one - other + np.pi) % (2 * np.pi) - np.pi if circular else one - other


def to_plane(values: Floats, circular: bool) -> Floats:
    """Coordinates that can be averaged: an angle becomes its cosine and sine."""
    return np.column_stack([np.cos(values), np.sin(values)]) if circular else values


def from_plane(points: Floats, circular: bool) -> Floats:
    return np.arctan2(points[:, 1:], points[:, :1]) % (2 * np.pi) if circular else points


def hold(estimates: Floats, observed: Mask) -> Floats:
    """Spread the estimates of the observed bins over all bins, by keeping the last one through each gap."""
    return estimates[np.maximum(np.cumsum(observed) - 1, 0)]
