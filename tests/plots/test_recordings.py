import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from pyro_ppadf.decoder.diagnostics import Diagnostics
from pyro_ppadf.decoder.result import Decoded
from pyro_ppadf.plots.recordings import fields_figure, plot_decoded, plot_fields, posterior_figure

NAME = r"$\nonsense$"


def test_the_band_is_95_percent_and_breaks_where_an_angle_wraps():
    mean = np.array([[5.0], [6.0], [0.5], [1.0]])
    decoded = Decoded(np.arange(4.0), mean, np.full((4, 1, 1), 0.25), (NAME,), np.array([2 * np.pi]))
    ax = plot_decoded(decoded, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [5, 6, np.nan, 0.5, 1])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(6.98)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", NAME)
    ax.figure.savefig(io.BytesIO())


def test_a_wide_start_does_not_set_the_scale():
    variances = np.r_[1e4, np.ones(199)].reshape(-1, 1, 1)
    decoded = Decoded(np.arange(200.0), np.linspace(0, 10, 200)[:, None], variances, ("x",), np.zeros(1))
    assert plot_decoded(decoded, ax=Figure().subplots()).get_ylim() == pytest.approx((-1.96, 11.96), abs=1)


@pytest.mark.parametrize("dim", [1, 2])
def test_maps_draw_with_unvisited_bins_and_odd_names(dim):
    rates = np.arange(4.0**dim).reshape(1, *[4] * dim)
    rates.flat[0] = np.nan
    maps = Diagnostics((NAME,), np.ones(1), np.ones(1), (NAME, "y")[:dim], (np.arange(5.0),) * dim, rates, rates)
    figure = fields_figure(maps)
    assert figure.axes[0].get_ylabel() == ("spikes/s", "y")[dim - 1]
    assert f"peak {4**dim - 1}.0" in figure.axes[0].get_title()
    figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="no unit '7'"):
        plot_fields(maps, 7)


def test_the_posterior_shows_the_tracked_value():
    figure = posterior_figure({NAME: np.random.default_rng(0).random((2, 30))}, {NAME: 0.4})
    assert figure.axes[0].lines[0].get_xdata()[0] == 0.4
    figure.savefig(io.BytesIO())
