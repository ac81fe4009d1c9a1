"""Pictures of replay: single events, and all of them against chance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..decoder.replay.analysis import Replayed
from ..decoder.result import Decoded
from ..recording.angles import centered
from ..recording.arrays import Floats
from .recordings import broken, plot_regimes

MOST_EVENTS = 6


def plot_replay(replayed: Replayed, event: int, *, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw one event of replay: its raster, its decoded path, and the probability of each kind of dynamics.

    The units are ordered by the peaks of their fields; in a plane, along the main direction of the event's path.

    :param replayed: what :meth:`.Decoder.replay` returns.
    :param event: its row in ``replayed.events``, from 0. Time is drawn in milliseconds from its start.
    :param axes: three to draw on, which are returned; by default, those of a new figure.

    >>> sweep = ppadf.SortedSpikes(np.linspace(0, 0.2, 40), np.arange(40) // 2, range(20))
    >>> known = {"stationary_speed": 20.0, "continuous_speed": 1000.0, "gain": 4.0}
    >>> replayed = ppadf.Decoder.load("decoder.npz").replay(sweep, [[0.0, 0.2]], shuffles=19, **known)
    >>> [ax.get_ylabel() for ax in ppadf.plots.plot_replay(replayed, 0)]
    ['unit, by field', 'x', 'probability']
    """
    table, (arena, peaks, spikes) = replayed.events, replayed.backdrop
    if event not in spikes:
        reason = f"is marked {table['note'][event]!r}" if event in table.index else "is not in the table"
        raise ValueError(f"event {event} {reason}; give the row, from 0 to {len(table) - 1}, of one that has a score")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(3, figsize=(3.6, 7), height_ratios=[3, 3, 1.5], layout="constrained")[1].tolist()
    (raster, place, kinds), row = axes, table.loc[event]
    path, (times, units) = replayed.decoded.at(replayed.decoded.trial == str(event)), spikes[event]
    rank = np.argsort(np.argsort(peaks @ _direction(path), kind="stable"))
    raster.vlines(1000 * (times - row["start"]), rank[units] - 0.5, rank[units] + 0.5 + len(rank) / 60, color="black")
    raster.set(ylim=(-1, 1.02 * len(rank)), ylabel="unit, by field")
    speed = np.format_float_positional(row["speed"], 3, fractional=False, trim="-")
    figures = f"p = {row['p_value']:.2g}, score {row['score']:.1f}, speed {speed}"
    raster.set_title(f"event {event}, at {row['start']:.2f} s\n{figures}", fontsize="medium")
    clock = 1000 * (path.times - row["start"])
    plot_regimes(path, times=clock, ax=kinds)
    _path(path, clock, arena, place)
    for ax in (raster, kinds, place)[: 2 + (len(path.columns) == 1)]:
        ax.set_xlim(0, 1000 * (row["stop"] - row["start"]))
    kinds.set_xlabel("time (ms)")
    return axes


def best_events_figure(replayed: Replayed) -> Figure:
    """The events with the least p-values, and among those the highest scores, side by side."""
    best = replayed.events.dropna().sort_values(["p_value", "score"], ascending=[True, False]).index[:MOST_EVENTS]
    figure = Figure(figsize=(2.9 * len(best) + 1.5, 7), layout="constrained")
    axes = figure.subplots(3, len(best), squeeze=False, height_ratios=[3, 3, 1.5])
    for event, column in zip(best, axes.T, strict=True):
        plot_replay(replayed, event, axes=column)
    axes[-1, -1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    return figure


def overview_figure(replayed: Replayed) -> Figure:
    """The p-values beside those of chance, and the share of continuous dynamics and the speed of each event."""
    table, level = replayed.events.dropna(), replayed.summary["level"]
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    chance, *others = figure.subplots(1, 3)
    p_values = np.r_[0, np.sort(table["p_value"]), 1]
    chance.step(p_values, np.arange(len(p_values)).clip(max=len(table)) / len(table), where="post", label="events")
    chance.plot([0, 1], [0, 1], color="black", linestyle=":", label="chance")
    chance.set(xlabel="p-value", ylabel="share of events at or below it")
    chance.legend(frameon=False)
    passed = table["p_value"] <= level
    for ax, name, label in zip(
        others, ("p_continuous", "speed"), ("share of continuous dynamics", "speed"), strict=True
    ):
        parts = [table[name][passed], table[name][~passed]]
        ax.hist(parts, 20, stacked=True, color=["C1", "0.7"], label=[f"p ≤ {level:g}", "the others"])
        ax.set(xlabel=label, ylabel="events")
    ax.legend(frameon=False)
    figure.suptitle(
        "{significant} of {tested} events are significant; chance gives {chance_share:.1%}".format(**replayed.summary)
    )
    return figure


def _direction(path: Decoded) -> Floats:
    """The axis along which a path spreads most, pointing from its start to its end; for one column, that column."""
    if len(path.columns) == 1:
        return np.ones(1)
    moved = centered(path.mean - path.mean[0], path.period)
    axis = np.linalg.svd(moved - moved.mean(0))[2][0]
    return np.asarray(axis if axis @ moved[-1] >= 0 else -axis)


def _path(path: Decoded, clock: Floats, arena: Floats, ax: Axes) -> None:
    """One column against time, or the first two over the arena."""
    if len(path.columns) == 1:
        times, mean, sd = broken(path.period[0], None, clock, path.mean[:, 0], path.stddev[:, 0])
        ax.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.25, linewidth=0)
        ax.plot(times, mean)
        ax.set_ylim(arena.min(), arena.max())
    else:
        x, y = path.mean[:, :2].T
        ax.scatter(arena[:, 0], arena[:, 1], s=14, color="0.88", linewidths=0)
        ax.plot(x, y, color="0.4", linewidth=0.6)
        dots = ax.scatter(x, y, c=clock, s=16, cmap="plasma", zorder=3)
        ax.figure.colorbar(dots, ax=ax, location="top", aspect=30, pad=0.02, label="time (ms)")
        ax.set_aspect("equal", "datalim")
        ax.set_xlabel(path.columns[0], parse_math=False)
    ax.set_ylabel(path.columns[:2][-1], parse_math=False)
