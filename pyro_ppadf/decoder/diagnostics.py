"""How well the fitted tuning describes spikes whose behaviour is known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..recording.angles import centered
from ..recording.arrays import Floats
from .events import Events
from .model import Model
from .regimes import label_regimes
from .tracking import Frame, Track
from .window import Window

BINS = 20


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How well the fitted tuning describes each of ``N`` units, as :meth:`.Decoder.diagnose` finds it.

    The test is by time rescaling: measured in expected spikes, the intervals between a unit's spikes are exponential if
    the whole fitted model is right. For unsorted spikes, each cluster of marks counts as a unit.

    :ivar names: ``[N]``; a cluster is named ``group/number``.
    :ivar ks_distance: ``[N]``, the Kolmogorov-Smirnov distance of those intervals from exponential, from 0 to 1; NaN
        below two spikes.
    :ivar ks_limit: ``[N]``, the distance that a true model exceeds one time in twenty.
    :ivar columns: the one or two columns that the maps are drawn over.
    :ivar edges: ``[bins + 1]`` for each of those columns, the edges of the maps' bins in its units.
    :ivar raw: ``[N, bins]`` or ``[N, bins, bins]``, the rate maps in spikes a second; NaN where the animal never was.
    :ivar fitted: likewise, the fitted rate averaged over the same visits.

    >>> spikes, behavior = ppadf.datasets.simulated_track()
    >>> checked = ppadf.Decoder.load("decoder.npz").diagnose(spikes, behavior, time_range=(120, 240))
    >>> checked.raw.shape
    (20, 40)
    >>> peak = checked.edges[0][np.nanargmax(checked.fitted[checked.names.index("10")])]
    >>> print(abs(peak - 105) < 10)  # unit 10 was simulated with its field at 105 cm
    True
    """

    names: tuple[str, ...]
    ks_distance: Floats
    ks_limit: Floats
    columns: tuple[str, ...]
    edges: tuple[Floats, ...]
    raw: Floats
    fitted: Floats


def diagnose(
    model: Model,
    frame: Frame,
    events: Events,
    window: Window,
    track: Track,
    groups: tuple[str, ...],
    columns: tuple[str, ...],
) -> Diagnostics:
    """Rescale time by each unit's fitted rate, in the regimes that the tracking shows. Bin its spikes and that rate."""
    lag, dead_time, step = model.settings.lag, model.settings.dead_time, track.step
    usable = track.valid & window.covers(track.times, lag)
    times, units = events.times + lag, model.cells.units[events.sources, 0]
    rows = track.rows_at(times, usable)
    state = np.hstack([track.position, track.velocity / model.speed][: 1 + model.settings.senses_velocity])[usable]
    shown = (frame.center + centered(track.position * frame.scale, frame.period))[:, :2]
    edges = tuple(np.histogram_bin_edges(column[usable], BINS * (3 - shown.shape[1])) for column in shown.T)
    seconds = np.histogramdd(shown[usable], edges)[0] * step
    seconds[seconds == 0] = np.nan
    owners, clock, results = model.cells.unit_groups, np.arange(len(usable) + 1) * step, []
    tuning, history, gain = model.firing
    regime = label_regimes(track, model.settings.regimes, model.regimes.mean_speed)[usable]
    for unit in range(len(owners)):
        own, rate = (units == unit) & (rows >= 0), np.zeros(len(usable))
        fields = tuning.select(tuning.owner == unit)
        rate[usable] = fields.background[unit] + fields.field_rates(state, model.period[: state.shape[1]]).sum(0)
        rate[usable] *= gain[regime, unit]
        # The fitted rate counts the dead time too, so the rate of a unit that can fire is higher.
        total = np.r_[0.0, np.cumsum(rate / np.maximum(1 - rate * dead_time, 0.05)) * step]
        intervals = np.interp(times[own][1:], clock, total) - np.interp(times[own][:-1] + dead_time, clock, total)
        caused = history.caused_by(unit, times[units == unit], np.r_[clock, times[own]])
        bursts = np.diff(caused[: len(clock)]) / step
        unseen = np.r_[0.0, np.cumsum(bursts * ~usable) * step]
        intervals += np.diff(caused[len(clock) :] - np.interp(times[own], clock, unseen))
        rate += bursts
        raw = np.histogramdd(shown[rows[own]], edges)[0] / seconds
        fitted = np.histogramdd(shown[usable], edges, weights=rate[usable])[0] * step / seconds
        results.append((*kolmogorov_smirnov(intervals), raw, fitted))
    names = [groups[group] for group in owners]
    if model.cells.scale.size:
        names = [f"{name}/{k - np.searchsorted(owners, owners[k])}" for k, name in enumerate(names)]
    distance, limit, raw, fitted = (np.array(part) for part in zip(*results, strict=True))
    return Diagnostics(tuple(names), distance, limit, columns[:2], edges, raw, fitted)


def kolmogorov_smirnov(intervals: Floats) -> tuple[float, float]:
    """The distance of the intervals from the unit exponential, and its 95% limit."""
    if not (count := len(intervals)):
        return np.nan, np.nan
    excess = np.sort(-np.expm1(-intervals)) - np.arange(count) / count
    return max(excess.max(), 1 / count - excess.min()), 1.358 / (count**0.5 + 0.12 + 0.11 / count**0.5)
