"""Pictures of spikes, of estimated paths, and of their errors against a reference."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from ..engines.estimate import PathEstimate
from ..ops.arguments import TensorLike
from .axes import to_array, use_axes

if TYPE_CHECKING:
    from ..reference import Comparison


def plot_path(
    estimate: PathEstimate,
    ax: Axes | None = None,
    *,
    states: TensorLike | None = None,
    trial: int = 0,
    coordinate: int = 0,
    width: float = 2.0,
    label: str = "estimate",
    color: str | None = None,
) -> Axes:
    """Draw the mean of one coordinate against time, in a band of ``width`` standard deviations to either side.

    :param estimate: a :class:`.PathEstimate`, drawn in the units of its times and of the state.
    :param states: ``[..., T, n]``, the true states, shaped as the mean.
    :param trial: which trial of a batch, counted in row-major order.

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.UniformPopulation(10.0, 0.25), 2.0)
    >>> states, spikes = process.simulate(times := torch.linspace(0, 2, 101))
    >>> ppadf.plots.plot_path(process.filter_path(spikes, times), states=states).get_legend_handles_labels()[1]
    ['true state', 'estimate ± 2 sd']
    """
    shape = estimate.mean.shape
    if not -shape[-1] <= coordinate < shape[-1]:
        raise ValueError(f"coordinate is {coordinate}, but the state has {shape[-1]}")
    if states is not None and to_array(states).shape != shape:
        raise ValueError(f"states must have the shape of the mean, {list(shape)}, not {list(to_array(states).shape)}")
    times = _one(estimate.times.expand(shape[:-1])[..., None], trial)[:, 0]
    mean, sd = (_one(part, trial)[:, coordinate] for part in (estimate.mean, estimate.stddev))
    ax = use_axes(ax)
    if states is not None:
        ax.plot(times, _one(states, trial)[:, coordinate], color="black", linewidth=0.8, label="true state", zorder=3)
    (line,) = ax.plot(times, mean, color=color, linewidth=1.2, label=f"{label} ± {width:g} sd" if width else label)
    ax.fill_between(times, mean - width * sd, mean + width * sd, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel="state" if shape[-1] == 1 else f"state, coordinate {coordinate}")
    ax.legend(loc="upper right", fontsize="small", ncols=3)
    return ax


def plot_spikes(
    spikes: Tensor, ax: Axes | None = None, *, centers: TensorLike | None = None, trial: int = 0, coordinate: int = 0
) -> Axes:
    """Draw a raster: a dot for each spike, at the tuning centre of its sensor, or else at the number of its source.

    :param spikes: ``[..., events, columns]``, as from :func:`.pack_spikes`.
    :param centers: ``[N, m]``, the centres of neurons in the state's units, since their spikes do not carry them.
    :param trial: like ``coordinate``, as for :func:`plot_path`.

    >>> spikes = ppadf.pack_spikes({0: [0.25], 1: [0.5, 0.75]})
    >>> ppadf.plots.plot_spikes(spikes, centers=[[40.0], [60.0]]).lines[0].get_xydata().tolist()
    [[0.25, 40.0], [0.5, 60.0], [0.75, 60.0]]
    """
    rows = _one(spikes, trial)
    rows = rows[np.isfinite(rows[:, 0])]
    if centers is not None:
        height = to_array(centers)[rows[:, 1].astype(int), coordinate]
    else:
        height = rows[:, 2 + coordinate] if rows.shape[1] > 2 else rows[:, 1]
    ax = use_axes(ax)
    ax.plot(rows[:, 0], height, ".", color="0.55", markersize=3, zorder=1)
    ax.set(xlabel="time", ylabel="source" if centers is None and rows.shape[1] == 2 else "tuning centre")
    return ax


def plot_comparison(comparison: "Comparison", ax: Axes | None = None, *, trial: int = 0, coordinate: int = 0) -> Axes:
    """Draw the filter (ADF) and its reference against time, each as :func:`.plot_path` does.

    :param comparison: what :func:`.compare` returns.

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.Neurons(10.0, 0.25, [[-0.5], [1.0]]), 1.0)
    >>> comparison = ppadf.compare(process, ppadf.pack_spikes({0: [0.2], 1: [0.6]}), torch.linspace(0, 1, 51))
    >>> ppadf.plots.plot_comparison(comparison).get_legend_handles_labels()[1]
    ['reference ± 2 sd', 'ADF ± 2 sd']
    """
    ax = plot_path(comparison.reference, ax, trial=trial, coordinate=coordinate, label="reference", color="C1")
    return plot_path(comparison.adf, ax, trial=trial, coordinate=coordinate, label="ADF", color="C0")


def plot_errors(comparison: "Comparison", ax: Axes | None = None, *, of: str = "mean") -> Axes:
    """Draw the filter's error against how far the true posterior is from Gaussian, to see if that is the cause.

    There is a dot for every trial, time and coordinate.

    :param comparison: what :func:`.compare` returns.
    :param of: ``"mean"`` for its error in the reference's standard deviations, or ``"sd"`` for the ratio of the two.

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.Neurons(10.0, 0.25, [[-0.5], [1.0]]), 1.0)
    >>> comparison = ppadf.compare(process, ppadf.pack_spikes({0: [0.2], 1: [0.6]}), torch.linspace(0, 1, 51))
    >>> ppadf.plots.plot_errors(comparison, of="sd").get_ylabel()
    'ratio of the sd'
    """
    if of not in ("mean", "sd"):
        raise ValueError(f'of must be "mean" or "sd", not {of!r}')
    errors = to_array(comparison.mean_error if of == "mean" else comparison.sd_ratio).ravel()
    ax = use_axes(ax)
    ax.axhline(0 if of == "mean" else 1, color="black", linewidth=0.6)
    alpha = float(np.clip(30 / np.sqrt(len(errors)), 0.15, 0.8))
    ax.plot(to_array(comparison.ks_distance).ravel(), errors, ".", markersize=3, alpha=alpha, mew=0, rasterized=True)
    ax.set(
        xlabel="distance from Gaussian (KS)", ylabel="error of the mean, in sd" if of == "mean" else "ratio of the sd"
    )
    return ax


def _one(values: TensorLike, trial: int) -> np.ndarray:
    array = to_array(values)
    count = int(np.prod(array.shape[:-2]))
    if not -count <= trial < count:
        raise ValueError(f"trial is {trial}, but the batch has {count}")
    return array.reshape(count, *array.shape[-2:])[trial]
