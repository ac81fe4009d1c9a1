"""The part of a recording that is used: its range, its trials, and what was recorded in it.

Times are rounded to a microsecond, so that no result depends on where the recording's clock starts.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..recording.arrays import Floats, Integers, as_seconds
from ..recording.containers import BinnedCounts, SortedSpikes, Spikes
from ..recording.headers import listing
from ..recording.intervals import as_intervals, common, intersect, length, subtract
from ..recording.trials import Trials, as_trials

log = logging.getLogger("pyro_ppadf.decoder")

MAX_SECONDS = 1e7
MAX_ROWS = 20_000_000
CLOCK_ADVICE = (
    "check that they share one clock (--behavior-offset) and are in seconds (--spike-time-unit, --behavior-time-unit)"
)


class Scope(NamedTuple):
    """What the user chose of a recording. :class:`Decoder` documents the fields."""

    time_range: Any = None
    observed: Any = None
    exclude: Any = None
    trials: Any = None


class Window(NamedTuple):
    """A range of the recording. ``observed [k, 2]`` and ``trials`` count from its ``start``.

    Without ``trials``, the range is one trial. The ``partial`` units were not recorded throughout ``observed``.
    """

    start: float
    duration: float
    observed: Floats
    trials: Trials | None = None
    partial: tuple[str, ...] = ()

    @property
    def spans(self) -> Floats:
        """The start and stop of each trial."""
        return np.array([[0.0, self.duration]]) if self.trials is None else self.trials.spans

    def clock(self, times: Floats) -> Floats:
        """Times of the recording, counted from the start."""
        return np.round(times - self.start, 6)

    def trial(self, times: Floats) -> Integers:
        """The trial at each of the ``times``, counted from the start; -1 between trials."""
        return np.zeros(len(times), np.int64) if self.trials is None else self.trials.at(times)

    def covers(self, times: Floats, lag: float = 0.0) -> Any:
        """Whether the moment ``lag`` before each time was recorded, in the same trial."""
        starts, stops = self.observed.T
        recorded = np.searchsorted(starts, times - lag, "right") > np.searchsorted(stops, times - lag, "left")
        return recorded & (self.trial(times - lag) == self.trial(times)) if lag else recorded

    def part(self, start: float, stop: float) -> Window:
        """The window between two of its times, on a clock of its own."""
        observed = intersect(self.observed, np.array([[start, stop]])) - start
        if self.trials is None:
            return Window(0.0, stop - start, observed)
        trials = self.trials.within(start, stop).counted_from(start)
        return Window(0.0, stop - start, np.round(observed, 6), trials)

    def widened(self, start: float, stop: float, seconds: float) -> tuple[float, float]:
        """Two times, moved apart by so many recorded ``seconds`` each, or to the ends of the window."""
        edges = self.observed.ravel()
        recorded = np.r_[0.0, np.cumsum(np.diff(edges) * (1 - np.arange(len(edges) - 1) % 2))]
        reached = np.interp([start, stop], edges, recorded) + np.array([-seconds, seconds])
        first, last = np.interp(reached, recorded, edges, left=0.0, right=self.duration).tolist()
        return first, last

    def sampled(self, seconds: float, longest: float) -> Window:
        """Evenly spread pieces of the recorded time as trials: about so many ``seconds``, none over ``longest``."""
        cuts = [np.linspace(a, b, int(np.ceil((b - a) / longest)) + 1) for a, b in self.observed]
        pieces = np.round(np.concatenate([np.column_stack([each[:-1], each[1:]]) for each in cuts]), 6)
        count = int(np.ceil(len(pieces) * min(seconds / length(pieces), 1)))
        pieces = pieces[(np.arange(count) * 2 + 1) * len(pieces) // (2 * count)]
        return self._replace(observed=pieces, trials=Trials(tuple(map(str, range(count))), pieces))

    def in_each_trial(self, times: Floats) -> Floats:
        """Sorted ``times`` from a trial's start, in every trial that lasts as long, counted from the window's start."""
        if self.trials is None:
            return times
        counts = np.searchsorted(times, np.round(np.diff(self.spans)[:, 0], 6), "right")
        trial = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(trial)) - (np.cumsum(counts) - counts)[trial]
        moved = np.round(self.spans[trial, 0] + times[rank], 6)
        return moved[self.trial(moved) == trial]

    def describe(self, start: float, stop: float) -> str:
        """A stretch of the window in the recording's own time, for a message."""
        if self.trials is None or self.trials.zeros is None:
            return span(np.round([self.start + start, self.start + stop], 2).tolist())
        trial = self.trial(np.array([(start + stop) / 2]))[0]
        return f"{span(np.round([start, stop] - self.trials.zeros[trial], 2))} of trial {self.trials.names[trial]!r}"


def extent(spikes: Spikes) -> tuple[float, float]:
    """The first and last time of the spikes."""
    if not len(spikes.times):
        raise ValueError("there are no spikes at all; check the input")
    margin = spikes.bin_width / 2 if isinstance(spikes, BinnedCounts) else 0.0
    return float(spikes.times[0] - margin), float(spikes.times[-1] + margin)


def span(pair: Sequence[float] | Floats) -> str:
    """A range, for a message."""
    return f"{pair[0]:.12g} to {pair[1]:.12g} s"


def whole_window(spikes: Spikes, scope: Scope, default: tuple[float, float] | None = None) -> Window:
    """The range and its trials, taken as recorded throughout. An end that is None takes its ``default``."""
    whole, trials = extent(spikes), _trials(spikes, scope.trials)
    start, stop = _range(scope.time_range, (-np.inf, np.inf) if trials else default or whole)
    if trials is not None:
        zeros = 0.0 if trials.zeros is None else trials.zeros
        if not (trials := trials.within(start + zeros, stop + zeros)).names:
            own = "" if spikes.restarts is None else ". Since time restarts, the range applies within each trial"
            raise ValueError(f"no trial has any time in the range, {span((start, stop))}; choose another{own}")
        start, stop = float(trials.spans[0, 0]), float(trials.spans[-1, 1])
    if not 0 < stop - start <= MAX_SECONDS:
        raise ValueError(
            f"the range, {span((start, stop))}, must stop after it starts and last at most {MAX_SECONDS:g} s; "
            f"the spikes run from {span(whole)}. Check the range and the unit of the times"
        )
    if start > whole[1] or stop < whole[0]:
        raise ValueError(
            f"the range, {span((start, stop))}, holds no spikes: they run from {span(whole)}. "
            "Give the range in seconds, on the recording's own clock"
        )
    window = Window(start, round(stop - start, 6), np.empty((0, 2)), trials and trials.counted_from(start))
    return window._replace(observed=window.spans)


def open_window(spikes: Spikes, scope: Scope, default: tuple[float, float] | None = None) -> Window:
    """The range, and what was recorded in it."""
    window, whole = whole_window(spikes, scope, default), extent(spikes)
    start, stop, recorded = window.start, window.start + window.duration, window.observed

    def given(intervals: Any, name: str) -> Floats:
        own = as_intervals(intervals, name)
        return window.clock(own if spikes.restarts is None else spikes.restarts.in_each(own))

    if scope.exclude is not None:
        recorded = subtract(recorded, given(scope.exclude, "exclude"))
    stated = given(scope.observed, "observed") if scope.observed is not None else None
    if stated is None and (each := _own_intervals(spikes)):
        stated, partial = _best_shared([window.clock(own) for own in each.values()], recorded)
        window = window._replace(partial=tuple(list(each)[k] for k in partial))
    elif stated is None and spikes.observed is not None:
        stated = window.clock(spikes.observed)
    if stated is not None:
        recorded = intersect(recorded, stated)
    else:  # A long stretch beyond the ends of the file is no silence.
        margin = max(10.0, 20 * (whole[1] - whole[0]) / len(spikes.times))
        if start < whole[0] - margin or stop > whole[1] + margin:
            log.warning("the spikes run from %s only; the rest of the range counts as not recorded", span(whole))
            recorded = intersect(recorded, window.clock(np.array([whole])))
    if isinstance(spikes, BinnedCounts):
        first = np.r_[True, np.diff(spikes.times) > 1.5 * spikes.bin_width]
        runs = np.column_stack([spikes.times[first], spikes.times[np.roll(first, -1)]])
        recorded = intersect(recorded, window.clock(runs + np.array([-0.5, 0.5]) * spikes.bin_width))
    if not len(recorded):
        held = whole if stated is None or not len(stated) else np.round(start + stated[[0, -1], [0, 1]], 6)
        raise ValueError(
            f"nothing was recorded in the range, {span((start, stop))}: the observed stretches lie within "
            f"{span(held)}. Choose another range, or check their clock and unit (--observed-time-unit) and --exclude"
        )
    if window.partial:
        log.warning("left out the unit(s) %s, which were not recorded throughout the range", listing(window.partial))
    return window._replace(observed=recorded)


def output_times(window: Window, step: float) -> Floats:
    """Times from the start of each trial of the window to its end."""
    if not 1e-6 <= step < np.inf:
        raise ValueError(f"the step must be a number of seconds, at least 1e-6, not {step}")
    durations = np.diff(window.spans)
    if (rows := np.floor(durations / step + 1e-6) + 1).sum() > MAX_ROWS:
        raise ValueError(
            f"{durations.sum():g} s in steps of {step:g} s are {rows.sum():.0f} rows, above the limit of {MAX_ROWS}; "
            "lengthen --step or shorten --range"
        )
    return window.in_each_trial(np.round(np.arange(rows.max()) * step, 6))


def with_dense_times(window: Window, times: Floats, step: float) -> tuple[Floats, Integers]:
    """The ``times`` joined with one every ``step`` and each trial's end, and the places of the former among them.

    The smoother traces a regime's past from one time to the next, so it needs many to a dwell time.
    """
    dense = np.unique(np.r_[times, output_times(window, step), window.spans[:, 1]])
    return dense, np.searchsorted(dense, times)


def _range(time_range: Any, default: tuple[float, float]) -> tuple[float, float]:
    try:
        edges = zip((None, None) if time_range is None else time_range, default, strict=True)
        start, stop = (float(end if edge is None else as_seconds(edge, "the range")) for edge, end in edges)
    except (TypeError, ValueError):
        raise ValueError(f"the range must be a pair (start, stop) in seconds, not {time_range!r}") from None
    return start, stop


def _trials(spikes: Spikes, given: Any) -> Trials | None:
    if spikes.restarts is not None:
        return spikes.restarts if given is None or isinstance(given, bool) else spikes.restarts.named(given)
    if given is True and spikes.trials is None:
        raise ValueError("these spikes state no trials; give their starts and stops as trials")
    return None if given is None or given is False else as_trials(spikes.trials if given is True else given)


def _own_intervals(spikes: Spikes) -> dict[str, Floats]:
    """Each unit's recorded stretches, if they differ and ``observed`` has not been set to something else."""
    if not isinstance(spikes, SortedSpikes) or not (each := spikes.unit_observed):
        return {}
    overridden = spikes.observed is not None and not np.array_equal(spikes.observed, common(each))
    return {} if overridden else dict(zip(spikes.unit_names, each, strict=True))


def _best_shared(each: list[Floats], wanted: Floats) -> tuple[Floats, list[int]]:
    """The time to use, and the units to leave out since they were not recorded throughout it.

    It maximises units times seconds squared: time without any unit costs more than time with fewer.
    """
    within = [intersect(own, wanted) for own in each]
    order = sorted(range(len(each)), key=lambda unit: -length(within[unit]))
    shared = list(accumulate((within[unit] for unit in order), intersect))
    kept = int(np.argmax([(k + 1) * length(intervals) ** 2 for k, intervals in enumerate(shared)]))
    return shared[kept], sorted(order[kept + 1 :])
