"""All that sets a unit's rate, fitted together: its tuning, its bursts, and its gain in each regime.

It is expectation-maximisation. Each spike is shared among its possible causes, by their rates at that moment, and
each cause is then fitted to its share.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from ..model.history import Excitation, Fired
from ..parallel import in_threads
from ..recording.arrays import Floats, Integers
from .events import Events
from .marks import Cells
from .placing import Sites
from .tuning import Places, Tuning, fit_fields, fit_log_linear
from .window import Window

TIME_CONSTANTS = (0.006, 0.025, 0.1)
"""Of the history, in seconds: a burst, a gamma cycle and a theta cycle."""

MOST_CAUSED = 0.9
"""A unit's weights sum to no more than this, so that its simulated rate stays finite."""

GAIN_PRIOR = 10.0
"""A gain is pulled towards 1 as if by this many spikes."""

SWEEPS = 4
"""The history and the gains are cheap to fit, so they take this many turns for each of the tuning's."""

UNITS_AT_ONCE = 64
"""Sorted units are fitted apart, at most so many together, however many threads share the work."""


class History(NamedTuple):
    """Each unit's ``weights [N, J]`` and the ``time_constants [J]``, as :class:`SpikeHistory` takes them."""

    weights: Floats
    time_constants: Floats

    def excitation(self, cells: Cells, device: Any = None) -> Excitation:
        """A spike counts for the likeliest unit of its cell, and excites all the cells of which that is true."""
        unit, share = cells.units[:, 0], cells.share[:, 0]
        parts = (*self, unit, share / np.bincount(unit, share)[unit], np.zeros(self.weights.shape[-2:]))
        return Excitation(*(torch.as_tensor(np.ascontiguousarray(part), device=device) for part in parts))

    def rate_at(self, cells: Cells, events: Events, window: Window) -> Floats:
        """The rate ``[..., events]`` that history adds at each spike. None reaches into another trial."""
        if not self.time_constants.size or not len(events.times):
            return np.zeros((*self.weights.shape[:-2], len(events.times)))
        times = events.times + 100 * self.time_constants.max() * window.trial(events.times)
        fired = Fired(*map(torch.as_tensor, (np.ones(len(times), bool), times, events.sources)))
        return self.excitation(cells).rate_at(fired).numpy()

    def caused_by(self, unit: int, fired: Floats, times: Floats) -> Floats:
        """The integral of the rate that a unit's spikes, ``fired`` in order, have added up to each of the ``times``."""
        count, total = np.searchsorted(fired, times), np.zeros(len(times))
        for weight, constant in zip(self.weights[unit], self.time_constants, strict=True):
            due = np.r_[-np.inf, np.logaddexp.accumulate(fired / constant)][count] - times / constant
            total += weight * (count - np.exp(due))
        return total


class Firing(NamedTuple):
    """A unit fires at ``gain [R, N]`` times its ``tuning``, plus its ``history``."""

    tuning: Tuning
    history: History
    gain: Floats


class Seen(NamedTuple):
    """For each training spike: its cell, place, regime and weight, and the ``traces [J, spikes]`` of its history."""

    cell: Integers
    place: Integers
    regime: Integers
    weight: Floats
    traces: Floats


def traces_of(cells: Cells, events: Events, window: Window, time_constants: Floats) -> Floats:
    """The rate ``[J, events]`` that a weight of 1 at each time constant would add at each spike."""
    ones = np.repeat(np.eye(len(time_constants))[:, None], len(cells.unit_groups), 1)
    return History(ones, time_constants).rate_at(cells, events, window)


class Causes:
    """The present estimates of all but the tuning. ``seconds [R, P]`` is the weighted time in each regime and place.

    :ivar blame: ``[spikes, k]``, each spike's share that the tuning of each of its cell's units explains.
    """

    def __init__(self, cells: Cells, seen: Seen, seconds: Floats) -> None:
        self.cells, self.seen, self.seconds = cells, seen, seconds
        self.unit, self.share, self.groups = cells.units[seen.cell], cells.share[seen.cell], cells.unit_groups
        self.weights = np.full((len(self.groups), len(seen.traces)), 0.1)
        self.gain = np.ones((len(seconds), len(self.groups)))
        sizes = np.bincount(seen.cell, minlength=len(cells.group)) + 1.0
        self.blame = self.share * np.bincount(cells.units.ravel(), (cells.share * sizes[:, None]).ravel())[self.unit]
        self.blame /= self.blame.sum(1, keepdims=True)  # at first, by the marks alone

    def split(self) -> list[Causes]:
        """Those of a few units each. Clusters of marks stay together, since they share spikes."""
        units, parts = np.arange(len(self.groups)), []
        if self.cells.scale.size or len(units) <= UNITS_AT_ONCE:
            return [self]
        for own in np.array_split(units, -(-len(units) // UNITS_AT_ONCE)):
            rows = np.flatnonzero((own[0] <= self.seen.cell) & (self.seen.cell <= own[-1]))
            seen = Seen._make(part[..., rows] for part in self.seen)
            parts.append(Causes(Cells.of_units(len(own)), seen._replace(cell=seen.cell - own[0]), self.seconds))
        return parts

    def join(self, parts: list[Causes]) -> None:
        """Take over the estimates of the parts that :meth:`split` gave."""
        part_of = np.repeat(np.arange(len(parts)), [len(part.groups) for part in parts])[self.unit[:, 0]]
        self.blame[np.argsort(part_of, kind="stable")] = np.vstack([part.blame for part in parts])
        self.weights, self.gain = np.vstack([part.weights for part in parts]), np.hstack([part.gain for part in parts])

    def tally(self, index: Integers, size: int, weights: Floats) -> Any:
        """The blame ``[N, size]`` of each unit, summed by an ``index`` of the spikes."""
        cells, total = self.unit * size + index[:, None], len(self.groups) * size
        return np.bincount(cells.ravel(), (self.blame * weights[:, None]).ravel(), total).reshape(-1, size)

    def data(self) -> tuple[Floats, Floats]:
        """What the tuning is fitted to: each unit's exposure and spikes ``[N, P]`` at the places."""
        return self.gain.T @ self.seconds, self.tally(self.seen.place, self.seconds.shape[1], self.seen.weight)

    def update(self, rates: Floats) -> tuple[Floats, Floats]:
        """Fit the history and the gains, given the tuning's ``rates [N, P]``, and return the new :meth:`data`."""
        seen, first, units, regimes = self.seen, self.unit[:, 0], len(self.groups), len(self.seconds)
        tuned = self.share * rates[self.unit, seen.place[:, None]] + 1e-12
        parents, expected = np.bincount(first, seen.weight, units) + 1, self.seconds @ rates.T + 1e-12
        pooled = self.groups[:, None] == self.groups  # the clusters of one electrode group share a gain
        level = np.ones(units)  # what the tuning still lacks, which the gains must not take up
        for _ in range(SWEEPS):
            own = tuned * (self.gain * level)[seen.regime[:, None], self.unit]
            caused = self.weights.T[:, first] * seen.traces
            total = own.sum(1) + caused.sum(0)
            self.blame = own / total[:, None]
            for j, part in enumerate(caused):
                self.weights[:, j] = np.bincount(first, part * seen.weight / total, units) / parents
            self.weights /= np.maximum(self.weights.sum(1, keepdims=True) / MOST_CAUSED, 1)
            found = self.tally(seen.regime, regimes, seen.weight).T
            level = found.sum(0) / expected.sum(0)
            self.gain = (found @ pooled + GAIN_PRIOR) / ((level * expected) @ pooled + GAIN_PRIOR)
        return self.data()


def fit_firing(
    causes: Causes, places: Places, time_constants: Floats, kind: str, smoothing: float, workers: int
) -> Firing:
    """Fit the tuning of this ``kind``, and the other ``causes`` by turns with it."""
    sites = Sites(places, causes.seconds.sum(0)) if kind == "fields" else None
    alone = not causes.weights.size and len(causes.seconds) == causes.unit.shape[1] == 1

    def fit(own: Causes) -> Tuning:
        if sites is None:
            for _ in range(1 if alone else 3):
                tuning = fit_log_linear(places, *own.data())
                own.update(tuning.rates(places.points, places.period))
            return tuning
        tuning = sites.place_fields(own.data()[1])
        if not alone:
            tuning = sites.place_fields(own.update(tuning.rates(places.points, places.period))[1])
        return fit_fields(tuning, places, *own.data(), smoothing, None if alone else own.update)

    tuning = Tuning.of_all(in_threads(fit, parts := causes.split(), workers))
    causes.join(parts)
    return Firing(tuning, History(causes.weights, time_constants), causes.gain)
