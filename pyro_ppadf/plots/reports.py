"""The pictures that ``ppadf demo`` and ``ppadf compare`` save."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from torch import Tensor

from ..reference import Comparison, demo
from .axes import to_array
from .estimates import plot_comparison, plot_errors, plot_path, plot_spikes


def comparison_figure(comparison: Comparison, columns: Sequence[str], start: float) -> Figure:
    """The named coordinates over time, above the errors of all of them."""
    figure = Figure(figsize=(10, 2.2 * len(columns) + 3), layout="constrained")
    layout = figure.add_gridspec(len(columns) + 1, 2)
    for row, name in enumerate(columns):
        ax = plot_comparison(comparison, figure.add_subplot(layout[row, :]), coordinate=row)
        ax.set(xlabel=f"seconds after {start:g}", ylabel=name)
    for column, of in enumerate(("mean", "sd")):
        plot_errors(comparison, figure.add_subplot(layout[-1, column]), of=of)
    figure.suptitle(f"Against {comparison.method}: {comparison.grade}")
    return figure


def demo_figure(comparison: Comparison, states: Tensor, spikes: Tensor, draws: dict[str, Tensor]) -> Figure:
    """The first trial decoded, the posterior of the dynamics, and the errors against the exact filter."""
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    axes = figure.subplot_mosaic([["path"] * 3, [*draws, "errors"]], height_ratios=[3, 2])
    plot_spikes(spikes, axes["path"], centers=demo.CENTERS)
    plot_path(comparison.adf, axes["path"], states=states, label="decoded")
    axes["path"].set(title="A hidden state, decoded from spikes (dots, at each neuron's centre)", xlabel="time (s)")
    axes["path"].margins(x=0, y=0.12)
    for name, values in draws.items():
        axes[name].hist(to_array(values), bins=20, alpha=0.6)
        axes[name].axvline(demo.TRUTH[name], color="black", label="truth")
        axes[name].set(title=f"The {name}, by NUTS", xlabel=name, ylabel="draws")
        axes[name].legend(fontsize="small")
    plot_errors(comparison, axes["errors"]).set_title("Against the exact filter")
    axes["errors"].locator_params(axis="x", nbins=4)
    return figure
