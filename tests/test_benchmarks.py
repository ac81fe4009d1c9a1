"""The baselines and the statistics behind the manual's tables, on simulated data."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import poisson

from benchmarks.comparison import grid, gru
from benchmarks.comparison.recording import Recording
from benchmarks.comparison.scoring import ALL, Estimates, Scorer, blocks_of, paired_interval
from benchmarks.comparison.search import descend

TRAIN, TEST, GAP = (0.0, 40.0), (40.0, 50.0), (43.0, 43.5)
GRID = {"smoothing": 0.05, "power": 1.0, "diffusion": 1.0, "dead_time": 0.0, "preference": 0.0, "restart": 0.0}


def path(times, columns):
    if columns == ["angle"]:
        return 1.5 * times[:, None] % (2 * np.pi)
    return np.sin(times[:, None] * [1.0, 1.7])[:, : len(columns)]


def simulate(folder, columns, silent_after=np.inf):
    """12 Poisson cells, whose spikes fall on whole milliseconds, and so often on the edge of a bin."""
    random, ticks, frames = np.random.default_rng(0), np.arange(50_000) / 1000, np.arange(1501) / 30
    offsets = path(ticks, columns)[:, None] - path(random.uniform(0, 50, 12), columns)
    offsets = np.sin(offsets / 2) if columns == ["angle"] else offsets
    tick, unit = np.nonzero(random.random(offsets.shape[:2]) < 0.04 * np.exp(-6 * (offsets**2).sum(-1)))
    spikes = pd.DataFrame({"time": ticks[tick], "unit": unit})
    folder.mkdir(exist_ok=True)
    spikes[spikes.time <= silent_after].to_csv(folder / "spikes.csv", index=False)
    pd.DataFrame(path(frames, columns), columns=columns).assign(time=frames).to_csv(folder / "behavior.csv")
    (folder / "observed.csv").write_text("start,stop\n0,{}\n{},50\n".format(*GAP))
    (folder / "recording.json").write_text(json.dumps({"columns": columns, "train": TRAIN, "test": TEST}))
    return Recording(folder)


@pytest.mark.parametrize("columns", [["x"], ["x", "y"], ["angle"]])
def test_the_grid_filter_is_the_forward_algorithm_of_its_model(tmp_path, monkeypatch, columns):
    monkeypatch.setattr(grid, "CELLS", {1: 30, 2: 10})
    recording = simulate(tmp_path, columns)
    training, bins = recording.training(), recording.bins(TEST)
    model = grid.fit(training, **GRID | {"power": 0.7, "preference": 1.0, "diffusion": 4.0})
    cells = len(model.centres)
    walk = np.diag(1 - model.hops.sum(0))
    np.add.at(walk, (np.arange(cells), model.neighbours), model.hops)
    walk = np.linalg.matrix_power(walk, model.substeps)

    spikes = pd.read_csv(tmp_path / "spikes.csv")
    edges = 39.9805 + 0.02 * np.arange(502), np.arange(13)
    counts = np.histogram2d(spikes.time, spikes.unit, edges)[0]
    likelihood = poisson.pmf(counts[..., None], model.rates).prod(1) ** 0.7
    likelihood[(bins.times > GAP[0] + 0.01) & (bins.times < GAP[1] + 0.01)] = 1
    beliefs = [np.full(cells, 1 / cells)]
    for row in likelihood:
        beliefs.append(beliefs[-1] @ walk * row / (beliefs[-1] @ walk @ row))

    found = grid.decode(model, bins)
    if recording.circular:
        found, exact = np.exp(1j * found), np.exp(1j * np.angle(beliefs[1:] @ np.exp(1j * model.centres)))
    else:
        exact = beliefs[1:] @ model.centres
    np.testing.assert_allclose(found, exact, atol=1e-9)
    median = Scorer(recording).figures(Estimates(bins.times, grid.decode(model, bins)))["median"]
    assert median(ALL) < training.extent / 5  # about half of what a constant guess would give


def test_the_grids_walk_spreads_as_the_animal_does_and_closes_the_circle(tmp_path):
    model = grid.fit(simulate(tmp_path, ["angle"]).training(), **GRID)
    jumps = np.angle(np.exp(1j * (model.centres[model.neighbours] - model.centres)))[..., 0]
    np.testing.assert_allclose((model.hops * jumps**2).sum(0) * model.substeps / 0.02, 1.5**2, rtol=1e-6)


@pytest.mark.parametrize("method", [grid, gru])
def test_no_baseline_sees_the_future(tmp_path, method):
    """Taking away the spikes after a time changes the very next estimate, and none before it."""
    now = 46.04
    whole, cut = simulate(tmp_path / "whole", ["x"]), simulate(tmp_path / "cut", ["x"], silent_after=now)
    training = whole.training()
    model = grid.fit(training, **GRID | {"dead_time": 0.02}) if method is grid else gru.Network(training, 5).eval()
    one, other = (method.decode(model, recording.bins(TEST)) for recording in (whole, cut))
    assert whole.times(TEST)[(one != other).argmax()] == pytest.approx(now + 0.02)


def test_centred_bins_see_half_a_bin_ahead(tmp_path):
    recording = simulate(tmp_path, ["x"])
    for centred, ahead in ((None, 0.0), (0.1, 0.05)):
        bins = recording.bins(TEST, centred)
        assert (bins.spike_time - bins.times[bins.spike_bin]).max() == pytest.approx(ahead, abs=1e-9)


def test_a_bin_of_counts_is_used_only_once_it_has_ended(tmp_path):
    centres = 0.025 + 0.05 * np.arange(100)
    counts = np.random.default_rng(0).poisson(2, (100, 3))
    pd.DataFrame(counts).assign(time=centres).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "recording.json").write_text(json.dumps({"columns": ["vx", "vy"], "train": [0, 2], "test": [2.01, 5]}))
    bins = Recording(tmp_path).bins((2.01, 5))
    np.testing.assert_allclose(bins.times, centres[40:] + 0.025)
    np.testing.assert_array_equal(bins.counts(), counts[40:])


def test_the_scorer_finds_a_known_error_around_the_circle(tmp_path):
    recording = simulate(tmp_path, ["angle"])
    scorer, times = Scorer(recording), np.arange(1200, 1501) / 30
    mean = (path(times, ["angle"]) + 0.3) % (2 * np.pi)
    assert scorer.summary(Estimates(times, mean)) == "0.300 / 0.300"
    for sd, coverage in ((0.3 / 1.95, 1), (0.3 / 1.97, 0)):
        assert scorer.coverage(Estimates(times, mean, np.full((len(times), 1, 1), sd**2))) == coverage


def test_the_search_finds_the_bottom_of_a_bowl():
    assert descend(lambda a, b: (a - 1) ** 2 + (b - 7) ** 2, {"a": range(9), "b": range(9)}) == {"a": 1, "b": 7}


def test_the_bootstraps_interval_covers_a_known_difference():
    """Two methods share most of their error, which stays correlated for 1 s. Their RMSEs are 1 and 1.1."""
    random, times, memory = np.random.default_rng(0), np.arange(0, 300, 0.25), np.exp(-0.25)

    def rmse(errors):
        return lambda rows: np.sqrt(np.mean(errors[rows] ** 2))

    def coverage(seconds, trials):
        blocks, covered = blocks_of(times, seconds), 0
        for _ in range(trials):
            shared, own = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=(2, len(times))))
            low, high = paired_interval(rmse(1.1 * (0.8 * shared + 0.6 * own)), rmse(shared), blocks, draws=120)
            covered += low < 0.1 < high
        return covered / trials

    assert 0.88 <= coverage(10.0, 150) <= 0.98
    assert coverage(0.5, 20) < 0.85  # blocks that are too short
