"""The training range, from which a model can be fitted with any settings and with any fold held out."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..recording.arrays import Floats, Integers
from .batches import Beliefs
from .events import Events
from .firing import TIME_CONSTANTS, Causes, Firing, Seen, fit_firing, traces_of
from .latent_states import BIN, MOST_BINS, Ramps, fit_latents
from .marks import Cells
from .model import Model
from .motion import Motion, fit_motion
from .occupancy import Blobs, fit_arena, fit_support
from .output import Placement
from .readout import Readout, fit_readout
from .regimes import Regimes, fit_regimes, label_regimes
from .settings import Settings
from .tracking import Track
from .tuning import Places, pool, temper
from .window import Window

FOLDS = 4
FOLD_SECONDS, FOLD_SPIKES = 300.0, 100_000
"""Validation decodes no more of a fold than this."""

STRIDE = 0.1
"""It reads the belief every so many seconds."""

LATENT_SECONDS = 2.0
"""Latents need this much tracking for each coordinate of the state."""

VELOCITY_COARSENESS = 3.0
"""Tuning is taken to be this many times broader in velocity than in position, each in its own spread."""

RESTING_WEIGHT = 0.15
"""What a second of rest counts for, against one of movement. At rest, cells often fire for other places.

Angles are exempt: a head that is still points somewhere all the same.
"""

_FIRING = ("tuning", "senses_velocity", "lag", "dead_time", "smoothing", "recency", "history", "regimes")
_Part = TypeVar("_Part")


class Training:
    """Fits models, and keeps each part for the next settings that share it. A ``fold`` of None holds nothing out.

    Threads may share one.
    """

    def __init__(self, events: Events, cells: Cells, window: Window, track: Track, workers: int = 1) -> None:
        self.workers = workers
        self.events, self.cells, self.window, self.track = events, cells, window, track
        self.usable = track.valid & window.covers(track.times)
        self.weight = np.where(track.moving | track.period.all(), 1.0, RESTING_WEIGHT)
        done = np.cumsum(self.weight * self.usable)
        self.progress = done / done[-1]
        self.folds = np.minimum((FOLDS * self.progress).astype(np.int64), FOLDS - 1)
        self._parts: dict[tuple[Any, ...], Any] = {}
        self._locks: dict[tuple[Any, ...], threading.Lock] = {}

    def model(self, settings: Settings, fold: int | None) -> Model:
        """The model fitted on all but ``fold``."""
        track, velocity, places = self.track, settings.velocity, self._places(settings.senses_velocity)
        firing, dispersion = self.firing(settings, fold)
        seconds, tempered, power = self._seconds(places, self.usable & (self.folds != fold)), firing.tuning, 1.0
        if settings.temper:
            power = settings.temper / dispersion
            tempered = self._keep(
                ("tempered", power, id(firing)), lambda: temper(firing.tuning, places, seconds, power)
            )
        state, period = track.state(velocity)
        ramps = Ramps(np.zeros(0), np.zeros((0, len(period))))
        motion = self._keep(("motion", velocity), lambda: fit_motion(state, track.valid, track.step, period))
        if settings.latents:
            key = "latents", settings.latents, settings.lag, settings.dead_time, fold
            ramps, motion = self._keep(key, lambda: self._latents(settings, fold))
            period = np.zeros(len(motion.drift))
        regimes = self._regimes(settings.regimes)
        support = self._keep(
            ("support", settings.senses_velocity, settings.preference, fold),
            lambda: fit_support(places, seconds, len(track.period), settings.preference),
        )
        return Model(
            settings, self.cells, firing, motion, regimes, support, period, track.speed, tempered, power, ramps
        )

    def obstacle_to_latents(self, count: int) -> str | None:
        """What the recording lacks for so many latents, if anything."""
        seconds = LATENT_SECONDS * (count + len(self.track.period))
        lacks = {
            "sorted units": bool(self.cells.scale.size),
            "columns that are not circular": self.track.period.any(),
            f"at least {count} units": len(self.cells.group) < count,
            f"at least {seconds:g} s of tracking": self.usable.sum() * self.track.step < seconds,
        }
        return next((f"needs {name}" for name, lacking in lacks.items() if lacking), None)

    def arena(self, fold: int | None) -> Blobs:
        """Where the animal went, outside a fold."""
        flat, rows = self._places(False), self.usable & (self.folds != fold)
        return self._keep(("arena", fold), lambda: fit_arena(flat, self._seconds(flat, rows)))

    def readout(self, settings: Settings, fold: int | None) -> Readout:
        """How the columns follow from the filter's state, outside a fold."""
        if not settings.latents:
            return Readout.none(len(self.track.period))

        def make() -> Readout:
            rows = np.flatnonzero(self.usable & (self.folds != fold))[-int(MOST_BINS * BIN / self.track.step) :]
            rows, beliefs = self._decode(self.model(settings, fold), rows, False)
            return fit_readout(beliefs.mean, beliefs.cov, self.track.position[rows], max(STRIDE, self.track.step))

        return self._keep(("readout", replace(settings, lead=0.0, snap=0.0), fold), make)

    def firing(self, settings: Settings, fold: int | None) -> tuple[Firing, float]:
        """The firing, and how many times a Poisson unit's variance the typical unit's counts have about it."""
        key = ("firing", fold, *(getattr(settings, name) for name in _FIRING))
        return self._keep(key, lambda: self._firing(settings, fold))

    def held_out(self, settings: Settings, fold: int, *, smooth: bool = False) -> tuple[Integers, Floats, Floats]:
        """Decode a fold with the model of the others: rows of the track, and the mean and covariance at them."""
        step, rate = self.track.step, len(self.events.times) / np.diff(self.window.observed).sum()
        rows = np.flatnonzero(self.usable & (self.folds == fold))
        rows = rows[: int(np.clip(FOLD_SPIKES / rate, FOLD_SECONDS / 10, FOLD_SECONDS) / step) + 1]
        model, key = self.model(settings, fold), ("beliefs", replace(settings, lead=0.0, snap=0.0), fold, smooth)
        (rows, beliefs), readout = (
            self._keep(key, lambda: self._decode(model, rows, smooth)),
            self.readout(settings, fold),
        )
        cov = beliefs.cov[:, : len(readout.scale), : len(readout.scale)] * np.outer(readout.scale, readout.scale)
        return rows, Placement(model, self.arena(fold), readout)(beliefs.mean), cov

    def _decode(self, model: Model, rows: Integers, smooth: bool) -> tuple[Integers, Beliefs]:
        """Some of the ``rows``, and the beliefs at them, from the spikes between the first and the last."""
        start, stop = np.round(np.array([rows[0], rows[-1] + 1]) * self.track.step, 6)
        rows = rows[:: max(round(STRIDE / self.track.step), 1)]
        events, window = self._without_bursts(model.settings.dead_time).during(self.window, start, stop)
        return rows, model.estimate(events, window, self.track.times[rows] - start, smooth=smooth)

    def _regimes(self, count: int) -> Regimes:
        return self._keep(("regimes", count), lambda: fit_regimes(self.track, count))

    def _without_bursts(self, dead_time: float) -> Events:
        return self._keep(
            ("without bursts", dead_time), lambda: self.cells.drop_bursts(self.events, dead_time, self.window)
        )

    def _keep(self, key: tuple[Any, ...], make: Callable[[], _Part]) -> _Part:
        with self._locks.setdefault(key, threading.Lock()):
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

    def _rows(self, settings: Settings, fold: int | None) -> Any:
        rows = self.track.valid & (self.folds != fold) & self.window.covers(self.track.times, settings.lag)
        if not rows.any():
            raise ValueError(f"with a lag of {settings.lag:g} s, no tracked time has spikes; shorten the lag")
        return rows

    def _latents(self, settings: Settings, fold: int | None) -> tuple[Ramps, Motion]:
        events = self._without_bursts(settings.dead_time)
        events, rows = events._replace(times=events.times + settings.lag), self._rows(settings, fold)
        return fit_latents(events, len(self.cells.group), self.track, rows, settings.latents)

    def _firing(self, settings: Settings, fold: int | None) -> tuple[Firing, float]:
        track, places = self.track, self._places(settings.senses_velocity)
        events = self._without_bursts(settings.dead_time)
        rows = self._rows(settings, fold)
        nearness = np.exp(-settings.recency * np.abs(self.progress - (1.0 if fold is None else (fold + 0.5) / FOLDS)))
        weight = rows * self.weight * nearness / nearness[rows].mean()
        labels = label_regimes(track, settings.regimes, self._regimes(settings.regimes).mean_speed)
        constants = np.array(TIME_CONSTANTS * settings.history)
        traces = self._keep(
            ("traces", settings.dead_time, settings.history),
            lambda: traces_of(self.cells, events, self.window, constants),
        )
        row = track.rows_at(events.times + settings.lag, rows)
        row, cell, traces = row[row >= 0], events.sources[row >= 0], traces[:, row >= 0]
        seconds = np.array([self._seconds(places, weight * (labels == k)) for k in range(settings.regimes)])
        causes = Causes(self.cells, Seen(cell, places.visited[row], labels[row], weight[row], traces), seconds)
        workers = self.workers if fold is None else self.workers // FOLDS  # the folds have threads of their own
        fitted = fit_firing(causes, places, constants, settings.tuning, settings.smoothing, workers)
        second = (track.times // 1.0).astype(np.int64)
        counts = causes.tally(second[row], second[-1] + 1, np.ones(len(row)))
        index, regime, second = places.visited[rows], labels[rows], second[rows]
        each = zip(fitted.tuning.rates(places.points, places.period), fitted.gain.T, strict=True)
        expected = np.array([np.bincount(second, rate[index] * gain[regime], counts.shape[1]) for rate, gain in each])
        dispersion = (((counts - expected * track.step) ** 2).sum(1) + 10) / (expected.sum(1) * track.step + 10)
        return fitted, max(float(np.median(dispersion)), 1.0)
