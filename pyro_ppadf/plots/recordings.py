"""Pictures of a decoder and of what it decoded. Names from users' files are never read as mathtext."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..decoder.diagnostics import Diagnostics
from ..decoder.result import Decoded
from ..recording.arrays import Floats
from ..recording.coerce import as_behavior
from ..recording.containers import on_clock_of
from ..recording.headers import find_column, listing
from ..recording.lost import lost_samples
from ..recording.trials import Trials
from .axes import use_axes

MOST_POINTS = 4000
MOST_BLOCKS = 1200
MOST_MAPS = 64
SHOWN_BAND = 0.98
"""The axes hold the band at this share of the times. Before the first spikes it would dwarf the path."""


def plot_decoded(decoded: Decoded, column: str | None = None, behavior: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw one decoded column against time with its 95% band, over the tracked ``behavior`` if that is given.

    The widest 2% of the band may leave the axes.

    :param decoded: what :meth:`.Decoder.decode` returns. It is drawn in its own units, against seconds.
    :param column: its name; by default, the first.

    >>> spikes, behavior = ppadf.datasets.simulated_track()
    >>> decoded = ppadf.Decoder.load("decoder.npz").decode(spikes, time_range=(120, 150))
    >>> ppadf.plots.plot_decoded(decoded, "x", behavior).get_legend_handles_labels()[1]
    ['95% band', 'decoded', 'tracked']
    """
    ax = use_axes(ax)
    k = 0 if column is None else find_column(decoded.columns, column, "column")
    clock, trials, rows = (
        decoded.on_one_clock(),
        decoded.trials,
        slice(None, None, len(decoded.times) // MOST_POINTS + 1),
    )
    times, mean, sd = broken(decoded.period[k], trials, clock[rows], decoded.mean[rows, k], decoded.stddev[rows, k])
    limits = ax.dataLim.frozen()
    ax.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, color="C0", alpha=0.25, linewidth=0, label="95% band")
    if np.isfinite(mean + sd).any():
        reach = 1.96 * np.minimum(sd, np.nanquantile(sd, SHOWN_BAND, method="lower"))
        ax.dataLim.set(limits)
        ax.update_datalim([(times[0], np.nanmin(mean - reach)), (times[0], np.nanmax(mean + reach))])
    ax.plot(times, mean, color="C0", linewidth=0.9, label="decoded")
    if behavior is not None:
        tracked = on_clock_of(as_behavior(behavior, [decoded.columns[k]]), trials)
        rows = slice(*np.searchsorted(tracked.times, clock[[0, -1]]))
        line: Any = (
            tracked.times[rows],
            _without_lost(tracked.times[rows], tracked.values[rows], decoded.period[[k]], trials),
        )
        line = broken(decoded.period[k], trials, *(part[:: len(part) // MOST_POINTS + 1] for part in line))
        ax.plot(*line, color="black", linewidth=0.7, label="tracked")
    ax.margins(x=0)
    ax.set_xlabel(time_label(trials))
    ax.set_ylabel(decoded.columns[k], parse_math=False)
    return ax


def plot_regimes(decoded: Decoded, *, times: Floats | None = None, ax: Axes | None = None) -> Axes:
    """Stack the regimes' probabilities against time in seconds. A long range is averaged in blocks.

    :param decoded: a path with ``regime_probs [T, regimes]``, as from :meth:`.Decoder.infer` with ``regimes``, or from
        :meth:`.Decoder.replay`.
    :param times: ``[T]``, to draw against in place of the path's own.

    >>> times, probs = np.arange(3.0), np.array([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
    >>> path = ppadf.Decoded(times, np.zeros((3, 1)), np.ones((3, 1, 1)), ("x",), np.zeros(1), regime_probs=probs)
    >>> ppadf.plots.plot_regimes(path).get_legend_handles_labels()[1]
    ['regime_0', 'regime_1']
    """
    if decoded.regime_probs is None:
        raise ValueError("this path has no regimes; take that of infer(regimes=...) or of replay")
    ax, clock = use_axes(ax), decoded.on_one_clock() if times is None else times
    trial = np.zeros(len(clock)) if decoded.trial is None else decoded.trial
    opens = np.r_[True, trial[1:] != trial[:-1]]
    firsts = np.flatnonzero(opens | (np.arange(len(clock)) % (len(clock) // MOST_BLOCKS + 1) == 0))
    sums = np.add.reduceat(np.column_stack([clock, decoded.regime_probs]), firsts)
    middles, *probs = np.insert(sums.T / np.diff(firsts, append=len(clock)), np.flatnonzero(opens[firsts]), np.nan, 1)
    ax.stackplot(middles, probs, labels=decoded.regimes or [f"regime_{k}" for k in range(len(probs))], linewidth=0)
    ax.margins(x=0)
    ax.set(xlabel=time_label(decoded.trials), ylabel="probability", ylim=(0, 1))
    return ax


def plot_fields(diagnostics: Diagnostics, unit: str | int, *, ax: Axes | None = None) -> Axes:
    """Draw a unit's fitted rate over its raw rate map: as contours in a plane, or as a line over bars on a track.

    :param diagnostics: what :meth:`.Decoder.diagnose` returns. Rates are in spikes a second.
    :param unit: its name.

    >>> checked = ppadf.Decoder.load("decoder.npz").diagnose(*ppadf.datasets.simulated_track())
    >>> ax = ppadf.plots.plot_fields(checked, "10")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x', 'spikes/s')
    """
    if str(unit) not in diagnostics.names:
        raise ValueError(f"there is no unit {str(unit)!r}; the decoder models {listing(diagnostics.names)}")
    ax, k = use_axes(ax), diagnostics.names.index(str(unit))
    raw, fitted, edges = diagnostics.raw[k], diagnostics.fitted[k], diagnostics.edges
    centres, low, peak = [(edge[1:] + edge[:-1]) / 2 for edge in edges], np.nanmin(fitted), np.nanmax(fitted)
    if raw.ndim == 1:
        ax.stairs(np.nan_to_num(raw), edges[0], fill=True, color="0.8", label="raw")
        ax.plot(centres[0], fitted, color="C3", label="fitted")
    else:
        ax.pcolormesh(*edges, raw.T, cmap="Blues", vmin=0, vmax=1.3 * peak)
        ax.set_facecolor("0.85")
        if peak > 1.01 * low:
            ax.contour(*centres, fitted.T, np.linspace(low, peak, 5)[1:-1], colors="C3", linewidths=0.9)
    ax.set_title(f"{unit}: peak {peak:.1f}/s, KS {diagnostics.ks_distance[k]:.2f}", fontsize="small", parse_math=False)
    ax.set_xlabel(diagnostics.columns[0], parse_math=False)
    ax.set_ylabel((*diagnostics.columns, "spikes/s")[1], parse_math=False)
    return ax


def fields_figure(diagnostics: Diagnostics) -> Figure:
    """The maps of all the units, or of those with the highest peaks where there are many."""
    peaks = np.nanmax(diagnostics.fitted.reshape(len(diagnostics.names), -1), axis=1)
    shown = np.sort(np.argsort(-peaks)[:MOST_MAPS])
    across = int(np.ceil(len(shown) ** 0.5))
    down = -(-len(shown) // across)
    figure = Figure(figsize=(max(2.4 * across, 6), 2.2 * down + 0.4), layout="constrained")
    for place, k in enumerate(shown):
        plot_fields(diagnostics, diagnostics.names[k], ax=figure.add_subplot(down, across, place + 1))
    figure.suptitle(f"Fitted rates (red) over raw rates: {len(shown)} of {len(peaks)} units")
    return figure


def path_figure(decoded: Decoded, behavior: Any = None) -> Figure:
    """Every decoded column, one below the other."""
    height = 0.8 + 2.2 * len(decoded.columns)
    figure = Figure(figsize=(12, height))
    margins = {"left": 0.07, "right": 0.985, "bottom": 0.55 / height, "top": 1 - 0.4 / height, "hspace": 0.08}
    axes = figure.subplots(len(decoded.columns), squeeze=False, sharex=True, gridspec_kw=margins)[:, 0]
    for ax, column in zip(axes, decoded.columns, strict=True):
        plot_decoded(decoded, column, behavior, ax=ax).label_outer()
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    return figure


def regimes_figure(decoded: Decoded) -> Figure:
    """The regimes over the whole range."""
    figure = Figure(figsize=(12, 2.6), layout="constrained")
    plot_regimes(decoded, ax=figure.add_subplot())
    figure.legend(loc="outside upper right", ncols=len(decoded.regimes), frameon=False, title="slowest first")
    return figure


def posterior_figure(draws: Mapping[str, Floats], tracked: Mapping[str, float], rows: int = 1) -> Figure:
    """A histogram of each parameter's ``draws [chains, draws]``, with its tracked value where it has one."""
    figure = Figure(figsize=(3.2 * len(draws) / rows, 3 * rows), layout="constrained")
    axes = figure.subplots(rows, len(draws) // rows, squeeze=False)
    for ax, (name, chains) in zip(axes.flat, draws.items(), strict=True):
        for k, chain in enumerate(chains):
            ax.hist(chain, np.histogram_bin_edges(chains, 20).tolist(), alpha=0.6, label=f"chain {k}")
        if name in tracked:
            ax.axvline(tracked[name], color="black", label="tracked")
        ax.set_xlabel(name, parse_math=False)
        ax.set_ylabel("draws")
        ax.locator_params(axis="x", nbins=4)
    ax.legend(frameon=False)
    return figure


def time_label(trials: Trials | None) -> str:
    """What the axis of time shows."""
    return "time (s)" if trials is None or trials.zeros is None else "time (s), with the trials end to end"


def broken(period: float, trials: Trials | None, times: Floats, values: Floats, *others: Floats) -> list[Floats]:
    """Break the line between trials, and where a circular value passes from one end to the other."""
    breaks = np.abs(np.diff(values)) > (period / 2 or np.inf)
    cuts = np.flatnonzero(breaks if trials is None else breaks | (np.diff(trials.at(times)) != 0)) + 1
    return [np.insert(part, cuts, np.nan) for part in (times, values, *others)]


def _without_lost(times: Floats, values: Floats, period: Floats, trials: Trials | None) -> Floats:
    """One column, with NaN where tracking was lost or there is no trial."""
    trial = np.zeros(len(times)) if trials is None else trials.at(times)
    rows = np.flatnonzero(~np.isnan(values[:, 0]) & (trial >= 0) & (np.diff(times, prepend=-np.inf) > 0))
    rows = rows[~lost_samples(times[rows], values[rows], period, trial[rows])]
    shown = np.full(len(times), np.nan)
    shown[rows] = values[rows, 0]
    return shown
