import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import pyro_ppadf as ppadf
from pyro_ppadf import plots
from tests.cases import double, reference_case


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel() and axes.get_ylabel()


@pytest.mark.parametrize("of", ["mean", "variance"])
def test_silence_is_the_papers_formula_for_a_gaussian_population(ax, of):
    means, total = np.linspace(-4, 4, 9), 0.5 + 0.25 + 2.0
    rate = 3.0 * math.sqrt(0.25 / total) * np.exp(-(means**2) / (2 * total))
    expected = 0.5 / total * rate * (means if of == "mean" else 0.5 * (1 - means**2 / total))
    assert plots.plot_silence(ppadf.GaussianPopulation(3.0, 0.25, 0.0, 2.0), means, 0.5, ax, of=of) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-12)


def test_a_path_and_spikes_are_those_of_the_chosen_trial(ax):
    process, _, times = reference_case("gaussian_sparse")
    states, spikes = process.simulate(times, (3,))
    path = ppadf.PathEstimate(times, 2 * states, torch.ones(3, len(times), 1, 1), torch.zeros(3))
    plots.plot_spikes(spikes, plots.plot_path(path, ax, states=states, trial=2), trial=2)
    expected = [states[2, :, 0], 2 * states[2, :, 0], ppadf.unpack_spikes(spikes)[2][:, 2]]
    for line, values in zip(ax.lines, expected, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), values)
    with pytest.raises(ValueError, match="trial"):
        plots.plot_path(path, ax, trial=3)


def test_a_comparison_and_its_errors(ax):
    found = ppadf.compare(*reference_case("interval"))
    assert len(plots.plot_comparison(found, ax).lines) == 2
    np.testing.assert_array_equal(plots.plot_errors(found, ax, of="sd").lines[-1].get_ydata(), found.sd_ratio[:, 0])


def test_a_sweep_stars_its_lowest_value(ax):
    plots.plot_sweep(double([[3, 2, 5], [4, 6, 1]]), [10, 20], [1, 2, 3], ax, limit=5.5)
    assert ax.lines[0].get_xydata().tolist() == [[3, 20]] and ax.collections[0].get_array().mask.sum() == 1
