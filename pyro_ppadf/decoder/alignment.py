"""Check that spikes and behaviour share a clock, by how much the spikes say of the behaviour on other clocks.

The measure is the log likelihood that coarse rate maps gain over constant rates. It only ever leads to a warning,
so it may look at behaviour outside the range.
"""

from __future__ import annotations

from fractions import Fraction
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import xlogy

from ..recording.angles import centered
from ..recording.arrays import Floats, Integers
from ..recording.containers import Behavior
from ..recording.lost import longest_gap, placeholders
from .events import Events
from .window import Window, log

BIN, MOST_BINS, MOST_UNITS, REACH = 0.1, 6000, 32, 300.0
"""Seconds a bin, how much of the spikes is looked at, and the largest offset. These hold the check to a few seconds."""

PLACES = {1: 12, 2: 5}
"""Parts along each column, for one column or the first two."""

NATURAL_LAG = 0.5
"""Seconds by which spikes may lead or follow the behaviour of themselves."""

ABOVE_REVERSED, ABOVE_TYPICAL = 1.5, 3.0
"""A clock is better than chance if it gives this many times the best gain of the behaviour played backwards, or, since
a steady oscillation looks the same backwards, this many times the gain of the typical offset."""

NEAR, NEAR_DISCOUNT = REACH / 10, 0.8
"""A coincidence falls this near the given clock only one time in ten, so there less is asked of the best offset."""

ABOVE_GIVEN, FAR_ABOVE_GIVEN, TIE = 1.05, 1.5, 0.99
"""A near offset, and any other clock, must give this many times the gain of the clock as given. Of rates that reach
``TIE`` of the best gain, the simplest is named."""

RATES = ((15, 20, 25, 29.97, 30, 39.0625, 40, 50, 60, 100, 120), (20e3, 24414.0625, 25e3, 30e3, 32e3, 40e3), (1, 60))
"""Common rates of cameras, of amplifiers, and of seconds in a minute, one of which may have been given for another."""


class Clock(NamedTuple):
    """The behaviour's times fit the spikes best as ``scale * time + offset``."""

    scale: float = 1.0
    offset: float = 0.0


class _Path:
    """The behaviour's first two columns, to be read at any time."""

    def __init__(self, behavior: Behavior, period: Floats) -> None:
        rows = np.flatnonzero(np.isfinite(behavior.values).all(1))
        times, values, self.period = behavior.times[rows], behavior.values[rows, :2], period[:2]
        good = ~placeholders(times, values, self.period, 0 * times)
        self.times, self.values, self.gap = times[good], values[good], longest_gap(times)

    def at(self, times: Floats) -> Floats:
        """The sample nearest to each time, or NaN where there is none."""
        rows = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        return np.where(np.abs(self.times[rows] - times)[:, None] <= self.gap / 2, self.values[rows], np.nan)

    def velocity(self, times: Floats) -> Floats:
        """In proportion to the velocity."""
        return centered(self.at(times + 2 * BIN) - self.at(times - 2 * BIN), self.period)


def best_clock(
    events: Events, window: Window, behavior: Behavior, period: Floats, fired: tuple[float, float], lag: float = 0.0
) -> Clock:
    """The clock as given, unless another is plainly better. ``fired`` is the extent of all the spikes."""
    first = events.times[0]
    bins = np.arange(min(int((window.duration - first) / BIN), MOST_BINS))
    reach = int((REACH if window.trials is None else np.median(np.diff(window.spans)) / 2) / BIN)
    if min(reach, len(bins) / 2) * BIN <= 2 * NATURAL_LAG + lag:
        return Clock()
    recorded, path = window.covers(first + (bins + 0.5) * BIN).astype(float), _Path(behavior, period)
    counts = _counts(events.times - first, events.sources, len(bins)) * recorded
    times = window.start + first + (np.arange(-reach, len(bins) + reach) + 0.5) * BIN
    offsets, place = np.arange(-reach, reach + 1) * BIN, _places(path.at(times))
    # Cells that are tuned to velocity say most about the position a little later, so velocity is tried too.
    gains = np.maximum(*(_by_offset(each, recorded, counts) for each in (place, _places(path.velocity(times)))))
    given = gains[(offsets >= -NATURAL_LAG - lag - BIN / 2) & (offsets <= NATURAL_LAG + BIN / 2)].max()
    if window.trials is None:

        def places(clock: Clock, own: Floats) -> Integers:
            return _places(path.at((own - clock.offset) / clock.scale))

        others = _other_clocks(fired, path.times[[0, -1]])
        found = np.array([_as_aligned(places(clock, times[reach:-reach]), recorded, counts) for clock in others])
        clock = others[np.argmax(found >= TIE * found.max())]
        better = found.max() > max(FAR_ABOVE_GIVEN * given, ABOVE_GIVEN * gains.max())
        if better and found.max() > _chance(places(clock, times), recorded, counts):
            return clock
    offset = round(float(offsets[gains.argmax()]), 6)
    margin, discount = (ABOVE_GIVEN, NEAR_DISCOUNT) if abs(offset) <= NEAR else (FAR_ABOVE_GIVEN, 1.0)
    if gains.max() > margin * given and gains.max() > discount * _chance(place, recorded, counts):
        return Clock(offset=offset)
    return Clock()


def warn_of_clock(clock: Clock) -> None:
    """Say what to give, if another clock is better."""
    if clock.scale != 1:
        log.warning(
            "the spikes say far more about the behaviour if its times are multiplied by %.5g, so a rate or a unit of "
            "time is probably wrong. Multiply --behavior-sample-rate by %.5g, or --sample-rate by %.5g, or check "
            "--behavior-time-unit and --spike-time-unit",
            clock.scale,
            1 / clock.scale,
            clock.scale,
        )
    elif clock.offset:
        log.warning(
            "the spikes say most about the behaviour if its times are %g s %s, so the two clocks probably differ; "
            "give --behavior-offset %g (offset= of read_behavior in Python), or add that to the offset or start given",
            abs(clock.offset),
            "later" if clock.offset > 0 else "earlier",
            clock.offset,
        )


def _places(state: Floats) -> Integers:
    """The part of its range that each row of the state is in, or -1 where it is NaN."""
    place, known = np.zeros(len(state), np.int64), ~np.isnan(state).any(1)
    for column in state.T if known.any() else ():
        parts, (low, high) = PLACES[state.shape[1]], np.quantile(column[known], [0.01, 0.99])
        place = place * parts + np.searchsorted(np.linspace(low, high, parts + 1)[1:-1], column)
    return np.where(known, place, -1)


def _counts(times: Floats, sources: Integers, bins: int) -> Floats:
    """``[units, bins]``, for units spread over the more active ones."""
    index = (times / BIN).astype(np.int64)
    index, sources = index[index < bins], sources[index < bins]
    units = np.argsort(-np.bincount(sources), kind="stable")[: len(np.unique(sources))]
    units = units[: 2 * MOST_UNITS][:: 1 + (len(units) > MOST_UNITS)]
    return np.array([np.bincount(index[sources == unit], minlength=bins) for unit in units], dtype=float)


def _gain(spikes: Floats, seconds: Floats) -> Floats:
    """For ``spikes`` and ``seconds`` at each place, which leads both shapes."""
    by_place = xlogy(spikes, spikes / np.maximum(seconds, 1)).sum(0)
    return by_place - xlogy(spikes.sum(0), spikes.sum(0) / np.maximum(seconds.sum(0), 1))


def _visits(place: Integers) -> Floats:
    return (place == np.arange(max(place.max(), 0) + 1)[:, None]).astype(float)


def _as_aligned(place: Integers, recorded: Floats, counts: Floats) -> float:
    visits = _visits(place)
    return float(_gain(visits @ counts.T, (visits @ recorded)[:, None]).sum())


def _by_offset(place: Integers, recorded: Floats, counts: Floats) -> Floats:
    """The gain at every offset, the lowest first. ``place`` reaches equally far beyond either end of the bins."""
    size = next_fast_len(len(place), real=True)
    visits = rfft(_visits(place), size)

    def at_places(series: Floats) -> Floats:
        return np.rint(irfft(visits * rfft(series, size).conj(), size)[:, len(place) - len(series) :: -1])

    seconds = at_places(recorded)
    return np.sum([_gain(at_places(own), seconds) for own in counts], axis=0)


def _chance(place: Integers, recorded: Floats, counts: Floats) -> float:
    """The gain that these places must exceed, to be more than a coincidence."""
    gains = _by_offset(place[::-1], recorded, counts)
    overlap = np.convolve(place[::-1] >= 0, recorded[::-1], "valid")[::-1]
    return float(min(ABOVE_REVERSED * gains.max(), ABOVE_TYPICAL * np.median(gains[overlap >= overlap.max() / 2])))


def _other_clocks(fired: tuple[float, float], tracked: Floats) -> list[Clock]:
    """Mistaken rates, which stretch time from 0, the simplest first; then the clocks on which the extents agree."""
    scales = {round(a / b, 9) for rates in RATES for a, b in permutations(rates, 2)}
    stretch = float((fired[1] - fired[0]) / (tracked[1] - tracked[0]))
    worst = max(abs(np.log(stretch)), np.log(2))  # A rate is no explanation if it makes the lengths differ much more.
    scales = {scale for scale in scales if abs(np.log(stretch / scale)) <= worst}
    simplest = sorted(scales, key=lambda scale: (Fraction(scale).limit_denominator().denominator, scale))
    return [*map(Clock, simplest), *(Clock(k, round(float(fired[0] - k * tracked[0]), 2)) for k in (1.0, stretch))]
