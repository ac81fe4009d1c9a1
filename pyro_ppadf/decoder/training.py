"""The training range, from which a model can be fitted with any settings and with any fold held out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..recording.arrays import Floats, Integers
from .events import Events
from .marks import Cells
from .model import Model
from .motion import fit_motion
from .occupancy import fit_arena, fit_support
from .settings import Settings
from .tracking import Track
from .tuning import Places, Tuning, fit_fields, fit_log_linear, pool, temper
from .window import Window

FOLDS = 4
FOLD_SECONDS, FOLD_SPIKES = 300.0, 100_000
"""Validation decodes no more of a fold than this."""

VELOCITY_COARSENESS = 3.0
"""Tuning is taken to be this many times broader in velocity than in position, each in its own spread."""

RESTING_WEIGHT = 0.15
"""What a second of rest counts for, against one of movement. At rest, cells often fire for other places."""

_Part = TypeVar("_Part")


class Training:
    """Fits models, and keeps each part for the next settings that share it. A ``fold`` of None holds nothing out."""

    def __init__(self, events: Events, cells: Cells, window: Window, track: Track) -> None:
        self.events, self.cells, self.window, self.track = events, cells, window, track
        self.usable = track.valid & window.covers(track.times)
        self.weight = np.where(track.moving, 1.0, RESTING_WEIGHT)
        done = np.cumsum(self.weight * self.usable)
        self.progress = done / done[-1]
        self.folds = np.minimum((FOLDS * self.progress).astype(np.int64), FOLDS - 1)
        self._parts: dict[tuple[Any, ...], Any] = {}

    def model(self, settings: Settings, fold: int | None) -> Model:
        """The model fitted on all but ``fold``."""
        track, velocity, rows = self.track, settings.velocity, self.usable & (self.folds != fold)
        key = (settings.tuning, velocity, settings.lag, settings.dead_time, settings.smoothing, settings.recency, fold)
        tuning, dispersion = self._keep(("tuning", *key), lambda: self._tuning(settings, fold))
        power, places, flat = settings.temper / dispersion, self._places(velocity), self._places(False)
        seconds = self._seconds(places, rows)
        tempered = self._keep(("tempered", power, *key), lambda: temper(tuning, places, seconds, power))
        state, period = track.state(velocity)
        motion = self._keep(("motion", velocity), lambda: fit_motion(state, track.valid, track.step, period))
        support = self._keep(("support", velocity, fold), lambda: fit_support(places, seconds, len(track.period)))
        arena = self._keep(("arena", fold), lambda: fit_arena(flat, self._seconds(flat, rows)))
        return Model(settings, self.cells, tuning, tempered, power, motion, support, arena, period, track.speed)

    def held_out(self, settings: Settings, fold: int, *, smooth: bool = False) -> tuple[Integers, Floats, Floats]:
        """Decode a fold with the model of the others: rows of the track, and the mean and covariance at them."""
        step, rate = self.track.step, len(self.events.times) / np.diff(self.window.observed).sum()
        rows = np.flatnonzero(self.usable & (self.folds == fold))
        rows = rows[: int(np.clip(FOLD_SPIKES / rate, FOLD_SECONDS / 10, FOLD_SECONDS) / step) + 1]
        start, stop = np.round(np.array([rows[0], rows[-1] + 1]) * step, 6)
        rows = rows[:: max(round(0.1 / step), 1)]
        window = self.window.part(start, stop)
        events = self._without_bursts(settings.dead_time)
        events = events.select(slice(*np.searchsorted(events.times, [start, stop])))
        events = events._replace(times=events.times - start)
        events = events.select(window.covers(events.times))
        return rows, *self.model(settings, fold).estimate(events, window, self.track.times[rows] - start, smooth=smooth)

    def _without_bursts(self, dead_time: float) -> Events:
        return self._keep(
            ("without bursts", dead_time), lambda: self.cells.drop_bursts(self.events, dead_time, self.window)
        )

    def _keep(self, key: tuple[Any, ...], make: Callable[[], _Part]) -> _Part:
        if key not in self._parts:
            self._parts[key] = make()
        return self._parts[key]

    def _places(self, velocity: bool) -> Places:
        def make() -> Places:
            state, period = self.track.state(velocity)
            state = np.where(self.track.valid[:, None], state, state[self.track.valid][0])
            return pool(state, period, np.repeat([1.0, VELOCITY_COARSENESS][: 1 + velocity], len(self.track.period)))

        return self._keep(("places", velocity), make)

    def _seconds(self, places: Places, weight: Any) -> Floats:
        return np.bincount(places.visited, weight, len(places.points)).astype(float) * self.track.step

    def _tuning(self, settings: Settings, fold: int | None) -> tuple[Tuning, float]:
        """The tuning, and how many times a Poisson unit's variance the typical unit's counts have about it."""
        track, places, events = self.track, self._places(settings.velocity), self._without_bursts(settings.dead_time)
        rows = track.valid & (self.folds != fold) & self.window.covers(track.times, settings.lag)
        if not rows.any():
            raise ValueError(f"with a lag of {settings.lag:g} s, no tracked time has spikes; shorten the lag")
        nearness = np.exp(-settings.recency * np.abs(self.progress - (1.0 if fold is None else (fold + 0.5) / FOLDS)))
        weight = rows * self.weight * nearness / nearness[rows].mean()
        row = track.rows_at(events.times + settings.lag, rows)
        row, cell = row[row >= 0], events.sources[row >= 0]
        unit, place, seconds = self.cells.units[cell], places.visited[row, None], self._seconds(places, weight)
        units = len(self.cells.unit_groups)

        def tally(index: Integers, size: int, weights: Floats) -> Any:
            return np.bincount((unit * size + index).ravel(), weights.ravel(), units * size).reshape(units, size)

        # Which unit fired is judged by the marks alone at first, and then by the marks and the state together.
        sizes = np.bincount(self.events.sources, minlength=len(self.cells.group)) + 1.0
        rates = np.bincount(self.cells.units.ravel(), (self.cells.share * sizes[:, None]).ravel())[unit]
        for _ in range(1 + (unit.shape[1] > 1)):
            blame = self.cells.share[cell] * rates
            blame /= blame.sum(1, keepdims=True)
            counts = tally(place, len(seconds), blame * weight[row, None])
            if settings.tuning == "fields":
                tuning = fit_fields(places, seconds, counts, settings.smoothing)
            else:
                tuning = fit_log_linear(places, seconds, counts)
            by_place = tuning.rates(places.points, places.period)
            rates = by_place[unit, place] + 1e-12

        second = (track.times // 1.0).astype(np.int64)
        seen = tally(second[row, None], second[-1] + 1, blame)
        index, second = places.visited[rows], second[rows]
        expected = np.array([np.bincount(second, rate[index], seen.shape[1]) for rate in by_place]) * track.step
        dispersion = (((seen - expected) ** 2).sum(1) + 10) / (expected.sum(1) + 10)
        return tuning, max(float(np.median(dispersion)), 1.0)
