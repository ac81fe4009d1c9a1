"""Pictures of what a population does, and of how well candidates encode."""

import numpy as np
import torch
from matplotlib.axes import Axes

from ..engines.batched.quadrature import curve_rate
from ..engines.batched.updates import View, field_rate, interval_rate
from ..model.population import Population
from ..model.table import Field
from ..ops.arguments import TensorLike, as_tensor
from .axes import to_array, use_axes


def plot_silence(
    population: Population,
    means: TensorLike,
    variance: float,
    ax: Axes | None = None,
    *,
    of: str = "mean",
    label: str | None = None,
) -> Axes:
    """Draw how fast the absence of spikes changes a belief about a scalar state, against where that belief lies.

    :param population: of one dimension, without batch dimensions.
    :param means: ``[K]``, the belief's means, in the state's units.
    :param variance: the belief's variance, in those units squared.
    :param of: ``"mean"`` or ``"variance"``, whose change a second is drawn.

    Silence pushes the belief away from a neuron's field, which here lies at 0:

    >>> ax = ppadf.plots.plot_silence(ppadf.Neurons(10.0, 0.25, [[0.0]]), torch.linspace(-3, 3, 61), 0.5)
    >>> np.sign(ax.lines[0].get_ydata()[[20, 40]]).tolist()  # at -1 and at 1
    [-1.0, 1.0]
    """
    if of not in ("mean", "variance"):
        raise ValueError(f'of must be "mean" or "variance", not {of!r}')
    if population.dim != 1 or population.batch_shape:
        raise ValueError("population must sense one dimension and have no batch dimensions")
    points = as_tensor("means", means).reshape(-1, 1)
    table, cov = population.table().to(points), torch.full_like(points, variance)[..., None]
    seen = View(points, cov, cov)
    rates = [field_rate(seen, Field.unpack(table.fields, 1)), interval_rate(seen, table.intervals)]
    rates += [curve_rate(seen, curves) for curves in table.curves]
    terms = [variance * rate.gradient if of == "mean" else variance**2 * rate.hessian[..., 0] for rate in rates]
    ax = use_axes(ax)
    ax.plot(to_array(points), to_array(-torch.stack(terms).sum(0)), label=label)
    ax.set(xlabel="posterior mean", ylabel=f"change of the {of} per unit time")
    if label:
        ax.legend(fontsize="small")
    return ax


def plot_sweep(
    values: TensorLike,
    rows: TensorLike,
    columns: TensorLike,
    ax: Axes | None = None,
    *,
    xlabel: str = "second parameter",
    ylabel: str = "first parameter",
    label: str = "squared error",
    limit: float | None = None,
) -> Axes:
    """Draw a map of an error over two parameters, with a star on the lowest.

    :param values: ``[R, C]``, such as the ``squared_error`` of an :class:`.Evaluation`.
    :param rows: ``[R]``, the first parameter, drawn upwards in its own units.
    :param columns: ``[C]``, the second, drawn across.
    :param limit: values above it are left white.

    >>> ax = ppadf.plots.plot_sweep([[3.0, 2.0], [1.0, 4.0]], rows=[0.1, 0.2], columns=[10.0, 20.0])
    >>> ax.lines[0].get_xydata().tolist()  # the star
    [[10.0, 0.2]]
    """
    table, down, across = to_array(values), to_array(rows).ravel(), to_array(columns).ravel()
    if table.shape != (len(down), len(across)):
        raise ValueError(f"values must have shape [{len(down)}, {len(across)}], not {list(table.shape)}")
    ax = use_axes(ax)
    shown = np.ma.masked_greater(table, np.inf if limit is None else limit)
    ax.figure.colorbar(ax.pcolormesh(across, down, shown, shading="nearest"), ax=ax, label=label)
    row, column = np.unravel_index(np.nanargmin(table), table.shape)
    ax.plot(across[column], down[row], "*", color="white", markeredgecolor="black", markersize=12)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
