"""The picture that ``ppadf demo`` saves."""

from matplotlib.figure import Figure
from torch import Tensor

from ..reference import Comparison, demo
from .axes import to_array
from .estimates import plot_errors, plot_path, plot_spikes


def draw_demo(comparison: Comparison, states: Tensor, spikes: Tensor, draws: dict[str, Tensor]) -> Figure:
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
