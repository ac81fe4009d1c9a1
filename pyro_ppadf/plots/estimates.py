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
    """The mean of one coordinate over time, in a band of ``width`` standard deviations.

    :param states: the true states, shaped as the mean.
    :param trial: which trial of a batch, counted in row-major order.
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
    """A dot for each spike, at the tuning centre of its sensor, or else at the number of its source.

    :param centers: ``[sources, m]``, the centres of neurons, whose spikes do not carry them.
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
    """The filter and its reference over time, for one coordinate of one trial."""
    ax = plot_path(comparison.reference, ax, trial=trial, coordinate=coordinate, label="reference", color="C1")
    return plot_path(comparison.adf, ax, trial=trial, coordinate=coordinate, label="ADF", color="C0")


def plot_errors(comparison: "Comparison", ax: Axes | None = None, *, of: str = "mean") -> Axes:
    """The error of the ``"mean"`` or of the ``"sd"``, against the reference's distance from Gaussian.

    There is a dot for every trial, time and coordinate.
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
