"""One page on spikes and behaviour together: what will be fitted, and what is left out."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..decoder.pair import Pair
from ..decoder.tracking import samples_in
from ..recording.arrays import Floats
from ..recording.containers import Behavior
from ..recording.lost import lost_samples
from .recordings import broken, time_label

RASTER_COLUMNS = 1200
MOST_POINTS = 20_000
MOST_NAMES = 30


def pair_figure(pair: Pair, behavior: Behavior, names: tuple[str, ...]) -> Figure:
    """A raster, each column of the tracking with what was dropped, and the recorded time."""
    window, count = pair.window, len(behavior.columns)
    figure = Figure(figsize=(12, 4.6 + 1.5 * count), layout="constrained")
    raster, *paths, recorded = figure.subplots(count + 2, sharex=True, height_ratios=[3, *[1.5] * count, 1])
    _raster(raster, pair, names)
    times, values, trial = samples_in(behavior, window)
    lost = lost_samples(times, values, pair.frame.period, trial)
    kept, dropped = (rows[:: len(rows) // MOST_POINTS + 1] for rows in map(np.flatnonzero, (~lost, lost)))
    for ax, name, column, period in zip(paths, behavior.columns, values.T, pair.frame.period, strict=True):
        at, shown = broken(period, window.trials, times[kept], column[kept])
        at, shown = np.insert(at, cuts := _after_gaps(pair, at), np.nan), np.insert(shown, cuts, np.nan)
        ax.plot(window.start + at, shown, color="black", linewidth=0.7)
        edges = column[dropped].clip(column[kept].min(), column[kept].max())  # so that an extreme hides nothing
        ax.plot(window.start + times[dropped], edges, ".", color="C3", markersize=3)
        ax.set_ylabel(name, parse_math=False)
    paths[0].set_title(
        f"Tracking: {lost.sum():,} of {len(lost):,} samples dropped (red)", loc="left", fontsize="medium"
    )
    changes = np.flatnonzero(np.diff(np.r_[False, pair.track.valid, False]))
    bars = {"silent": pair.pauses, "tracked": changes.reshape(-1, 2) * pair.track.step, "recorded": window.observed}
    for row, (intervals, color) in enumerate(zip(bars.values(), ("C3", "0.4", "C0"), strict=True)):
        stretches: Any = np.column_stack([window.start + intervals[:, 0], np.diff(intervals)])
        recorded.broken_barh(stretches, (row - 0.35, 0.7), color=color, linewidth=0)
    recorded.set(
        ylim=(-0.6, 2.6), xlim=(window.start, window.start + window.duration), xlabel=time_label(window.trials)
    )
    recorded.set_yticks(range(len(bars)), [f"{name}, {np.diff(spans).sum():.0f} s" for name, spans in bars.items()])
    return figure


def _raster(ax: Axes, pair: Pair, names: tuple[str, ...]) -> None:
    """Counts in narrow bins, each unit on its own scale, since single ticks would blacken a long recording."""
    window, events = pair.window, pair.events
    column = (events.times / window.duration * RASTER_COLUMNS).astype(np.int64).clip(max=RASTER_COLUMNS - 1)
    counts = np.bincount(events.sources * RASTER_COLUMNS + column, minlength=len(names) * RASTER_COLUMNS)
    counts = counts.reshape(len(names), -1)
    shade = counts / np.maximum(np.quantile(counts, 0.99, axis=1, keepdims=True), 1)
    limits = (window.start, window.start + window.duration, len(names) - 0.5, -0.5)
    ax.imshow(shade, cmap="Greys", vmin=0, vmax=1, aspect="auto", extent=limits, interpolation="nearest")
    rows = range(0, len(names), len(names) // MOST_NAMES + 1)
    ax.set_yticks(rows, [names[row][:20] for row in rows], fontsize="x-small", parse_math=False)
    ax.set_ylabel("unit" if events.marks is None else "electrode group")
    ax.set_title(f"{len(events.times):,} spikes", loc="left", fontsize="medium")


def _after_gaps(pair: Pair, times: Floats) -> Any:
    """The samples that follow untracked time, to which no line is drawn."""
    untracked = np.interp(times, pair.track.times, np.cumsum(~pair.track.valid))
    return np.flatnonzero(np.diff(untracked) >= 1) + 1
