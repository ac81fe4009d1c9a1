"""The training range, from which a model can be fitted with any settings and with any fold held out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .events import Events, Window, intersect, thin_bursts
from .model import Model
from .motion import fit_motion
from .occupancy import Blobs, fit_blobs
from .recording import Floats, Integers
from .settings import Settings
from .tracking import Track
from .tuning import Places, Tuning, fit_fields, fit_log_linear, pool, temper

FOLDS = 3
LONGEST_FOLD = 300.0
"""No more seconds of a fold than this are decoded in validation."""

VELOCITY_COARSENESS = 3.0
"""Tuning is taken to be this many times broader in velocity than in position, each in its own spread."""

BLOBS = 12
_Part = TypeVar("_Part")


class Training:
    """Fits models, and keeps each part for the next settings that share it. A ``fold`` of None holds nothing out."""

    def __init__(self, events: Events, units: int, window: Window, track: Track) -> None:
        self.events, self.units, self.window, self.track = events, units, window, track
        self.usable = track.valid & window.covers(track.times)
        self.folds = np.minimum(FOLDS * (np.cumsum(self.usable) - self.usable) // max(self.usable.sum(), 1), FOLDS - 1)
        self._parts: dict[tuple[Any, ...], Any] = {}

    def model(self, settings: Settings, fold: int | None) -> Model:
        """The model fitted on all but ``fold``."""
        state, period = self.track.state(settings.velocity)
        key = (settings.tuning, settings.velocity, settings.lag, settings.dead_time, settings.smoothing, fold)
        tuning, dispersion = self._keep(("tuning", *key), lambda: self._tuning(settings, fold))
        power = settings.temper / dispersion
        places, seconds = self._places(settings.velocity), self._seconds(settings.velocity, self._rows(fold))
        tempered = self._keep(("tempered", settings.temper, *key), lambda: temper(tuning, places, seconds, power))
        motion = self._keep(
            ("motion", settings.velocity), lambda: fit_motion(state, self.track.valid, self.track.step, period)
        )
        occupancy = self._keep(("occupancy", settings.velocity, fold), lambda: self._occupancy(settings, seconds))
        return Model(settings, tuning, tempered, power, motion, occupancy, period)

    def held_out(self, settings: Settings, fold: int, *, smooth: bool = False) -> tuple[Integers, Floats, Floats]:
        """Decode a fold with the model of the others: rows of the track, and the mean and covariance at them."""
        rows = np.flatnonzero(self.usable & (self.folds == fold))[: int(LONGEST_FOLD / self.track.step)]
        start, stop = np.round(np.array([rows[0], rows[-1] + 1]) * self.track.step, 6)
        rows = rows[:: max(round(0.1 / self.track.step), 1)]
        window = Window(0.0, stop - start, intersect(self.window.observed, np.array([[start, stop]])) - start)
        events = self.thinned(settings.dead_time)
        events = events.select(slice(*np.searchsorted(events.times, [start, stop])))
        events = events._replace(times=events.times - start)
        events = events.select(window.covers(events.times))
        return rows, *self.model(settings, fold).estimate(events, window, self.track.times[rows] - start, smooth=smooth)

    def thinned(self, dead_time: float) -> Events:
        """The events without bursts."""
        return self._keep(("thinned", dead_time), lambda: thin_bursts(self.events, dead_time))

    def _keep(self, key: tuple[Any, ...], make: Callable[[], _Part]) -> _Part:
        if key not in self._parts:
            self._parts[key] = make()
        return self._parts[key]

    def _rows(self, fold: int | None) -> Any:
        return self.usable & (self.folds != fold)

    def _coarseness(self, velocity: bool) -> Floats:
        return np.repeat([1.0, VELOCITY_COARSENESS][: 1 + velocity], len(self.track.period))

    def _places(self, velocity: bool) -> Places:
        def make() -> Places:
            state, period = self.track.state(velocity)
            state = np.where(self.track.valid[:, None], state, state[self.track.valid][0])
            return pool(state, period, self._coarseness(velocity))

        return self._keep(("places", velocity), make)

    def _seconds(self, velocity: bool, rows: Any) -> Floats:
        places = self._places(velocity)
        return np.bincount(places.index[rows], minlength=len(places.points)) * self.track.step

    def _tuning(self, settings: Settings, fold: int | None) -> tuple[Tuning, Floats]:
        """The tuning, and how much more than a Poisson unit's each unit's counts vary about it."""
        track, places, events = self.track, self._places(settings.velocity), self.thinned(settings.dead_time)
        rows = track.valid & (self.folds != fold) & self.window.covers(track.times - settings.lag)
        row = np.floor((events.times + settings.lag) / track.step + 1e-6).astype(np.int64)
        keep = np.r_[rows, False][np.minimum(row, len(rows))]
        row, unit, size = row[keep], events.sources[keep], len(places.points)
        seconds = self._seconds(settings.velocity, rows)
        counts = np.bincount(unit * size + places.index[row], minlength=self.units * size).reshape(-1, size) * 1.0
        if settings.tuning == "fields":
            tuning = fit_fields(places, seconds, counts, self._coarseness(settings.velocity), settings.smoothing)
        else:
            tuning = fit_log_linear(places, seconds, counts)

        second = (track.times // 1.0).astype(np.int64)
        rates, length = tuning.rates(places.points, places.period) * track.step, second[-1] + 1
        seen = np.bincount(unit * length + second[row], minlength=self.units * length).reshape(-1, length)
        index, second = places.index[rows], second[rows]
        expected = np.array([np.bincount(second, rate[index], length) for rate in rates])
        dispersion = (((seen - expected) ** 2).sum(1) + 10) / (expected.sum(1) + 10)
        return tuning, np.maximum(dispersion, 1.0)

    def _occupancy(self, settings: Settings, seconds: Floats) -> Blobs:
        """Where the animal went. The root of the time spent keeps its resting places from outweighing its paths."""
        floor = (0.1 * self._coarseness(settings.velocity)) ** 2
        return fit_blobs(self._places(settings.velocity).points, np.sqrt(seconds), BLOBS, floor)
