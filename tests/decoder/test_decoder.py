"""The decoder against the truth of simulations."""

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_ppadf as ppadf
from pyro_ppadf.decoder.diagnostics import kolmogorov_smirnov
from pyro_ppadf.decoder.events import outside_bursts
from pyro_ppadf.decoder.motion import fit_motion
from pyro_ppadf.decoder.scores import threshold
from pyro_ppadf.recording.intervals import intersect
from tests.decoder import simulated as sim
from tests.decoder.simulated import BEHAVIOR, CLOCK, PATH, SPIKES, TEST, TRAIN


@pytest.mark.long
def test_the_search_beats_plain_settings_and_its_intervals_hold():
    chosen = ppadf.Decoder.fit(SPIKES, BEHAVIOR, time_range=TRAIN, snap=0.0)
    filtered, smoothed = (chosen.decode(SPIKES, time_range=TEST, smooth=smooth) for smooth in (False, True))
    assert sim.error(smoothed) < sim.error(filtered) < sim.error(sim.decoder().decode(SPIKES, time_range=TEST)) < 0.2
    assert filtered.score(BEHAVIOR)["coverage"] > 0.9
    assert chosen.settings["velocity"] and chosen.settings["tuning"] == "fields"
    assert chosen.report["choices"]["snap"] == {"value": 0.0, "why": "given"}


def test_the_process_has_the_true_rates_in_the_users_units():
    process = sim.fit(behavior=sim.tracked(100 * PATH + 7)).process(1.0)
    points = np.linspace(-1.5, 1.5, 31)[:, None]
    found, true = process.population.rate(torch.tensor(100 * points + 7)).numpy(), sim.place_rates(points, sim.CENTERS)
    assert np.abs(found - true).mean() < 0.06 * true.mean() + 0.1


def test_prepare_gives_a_model_with_a_likelihood():
    process, packed, start = sim.decoder().prepare(SPIKES, time_range=TEST)
    assert start == 150 and len(packed) == sum((train >= 150).sum() for train in SPIKES.values())
    found = process.filter_path(packed, torch.arange(1, 50, 0.5, dtype=torch.float64))
    assert np.abs(found.mean[:, 0].numpy() - PATH[30_200::100, 0]).mean() < 0.2
    shuffled = torch.column_stack([packed[:, 0], packed[torch.randperm(len(packed)), 1]])
    assert process.log_prob(packed) > process.log_prob(shuffled) + 100


def test_the_filter_is_causal_and_the_fit_ignores_what_lies_outside_its_range():
    early = {name: train[train < 170] for name, train in SPIKES.items()}
    blind = ppadf.Behavior(BEHAVIOR.times, np.where(BEHAVIOR.times[:, None] > 150, 9.0, BEHAVIOR.values), ("x",))
    whole = sim.decoder().decode(SPIKES, time_range=TEST)
    part = sim.fit(early, blind).decode(early, time_range=(150, 175))
    np.testing.assert_allclose(part.mean[:1000], whole.mean[:1000], atol=1e-9)


def test_units_of_length_and_the_clocks_origin_do_not_matter():
    options = {"velocity": True, "dead_time": 0.02, "confinement": 2.0, "snap": 0.04, "temper": None}
    spikes = {name: train.round(3) for name, train in SPIKES.items()}
    plain = sim.fit(spikes, **options).decode(spikes, time_range=TEST)
    late = {name: train + 1e9 for name, train in spikes.items()}
    behavior = ppadf.Behavior(BEHAVIOR.times + 1e9, 1000 * BEHAVIOR.values, ("x",))
    moved = sim.fit(late, behavior, time_range=np.add(TRAIN, 1e9), **options).decode(late, time_range=np.add(TEST, 1e9))
    np.testing.assert_allclose(moved.mean / 1000, plain.mean, atol=1e-7)
    np.testing.assert_allclose(moved.covariance / 1e6, plain.covariance, rtol=1e-6)


@pytest.mark.parametrize(("turn", "lowest"), [(2 * np.pi, 0.0), (360.0, -180.0)])
def test_an_angle_is_followed_round_the_circle(turn, lowest):
    angle, spikes = sim.ANGLE, sim.TURNING
    behavior = sim.tracked((angle * turn / (2 * np.pi) - lowest) % turn + lowest, ("Angle",))
    decoded = sim.fit(spikes, behavior, circular="angle").decode(spikes, time_range=TEST)
    assert lowest <= decoded.mean.min() and decoded.mean.max() <= lowest + turn
    miss = np.angle(np.exp(1j * (decoded.mean[:-1] * 2 * np.pi / turn - angle[30_000::4])))
    assert miss.std() < 0.25
    assert decoded.score(behavior)["rmse"] == pytest.approx(np.sqrt((miss**2).mean()) * turn / (2 * np.pi), rel=0.05)


def test_ramps_and_their_lag_are_found_from_binned_counts():
    slopes = np.linspace(-0.8, 0.8, 60)
    ahead = np.roll(np.sin(2.5 * CLOCK)[:, None] + PATH / 2, -40)
    counts = np.random.default_rng(0).poisson(20 * np.exp(ahead * slopes) * 0.005).reshape(-1, 10, 60).sum(1)
    spikes = ppadf.BinnedCounts(CLOCK[5::10], 0.05, counts, tuple(map(str, range(60))))
    path = np.roll(ahead, 40)
    found = sim.fit(spikes, sim.tracked(path), tuning="log-linear", lag=None)
    assert 0.1 <= found.settings["lag"] <= 0.2
    assert np.abs(found.process(1.0).population.slope[:, 0].numpy() - slopes).mean() < 0.03
    assert sim.error(found.decode(spikes, time_range=TEST), path) < 0.25


def test_marks_decode_nearly_as_well_as_sorted_spikes(tmp_path):
    spikes = sim.unsorted()
    sim.fit(spikes).save(tmp_path / "marks.npz")
    found = ppadf.Decoder.load(tmp_path / "marks.npz")
    best = sim.error(sim.decoder().decode(SPIKES, time_range=TEST))
    assert sim.error(found.decode(spikes, time_range=TEST)) < 1.3 * best
    total = found.process(1.0).population.rate(torch.zeros(1, dtype=torch.float64)).sum()
    assert float(total) == pytest.approx(sim.place_rates(np.zeros((1, 1)), sim.CENTERS).sum(), rel=0.15)
    with pytest.raises(ValueError, match=r"fitted on the marks .* have sorted units"):
        found.decode(SPIKES)


def test_a_gap_is_not_silence():
    spikes = {name: train[(train < 170) | (train > 175)] for name, train in SPIKES.items()}
    decoded = sim.decoder().decode(spikes, time_range=TEST, observed=[(0, 170), (175, 200)])
    dynamics = sim.decoder().process(1.0).dynamics
    decay, noise, offset = -float(dynamics.drift), float(dynamics.diffusion), float(dynamics.offset)
    expected = offset / decay + (decoded.mean[1000, 0] - offset / decay) * np.exp(-decay * 4.9)
    assert decoded.mean[1245, 0] == pytest.approx(expected, abs=0.01)
    assert decoded.covariance[1245, 0, 0] > noise**2 / (2 * decay) * (1 - np.exp(-decay * 9.8))


def test_unrelated_spikes_earn_a_warning(caplog):
    sim.fit(behavior=sim.tracked(np.sin(3.1 * CLOCK)[:, None]))
    assert "say almost nothing" in caplog.text


def test_time_rescaling_passes_poisson_cells_and_fails_bursty_ones_until_without_bursts():
    assert np.mean((found := sim.decoder().diagnose(SPIKES, BEHAVIOR)).ks_distance < found.ks_limit) > 0.7
    assert np.nanmean(np.abs(found.raw - found.fitted)) < 1
    bursty = {name: np.sort(np.r_[train, train + 0.004]) for name, train in SPIKES.items()}
    assert sim.fit(bursty).diagnose(bursty, BEHAVIOR).ks_distance.min() > 0.3
    assert np.median(sim.fit(bursty, dead_time=0.005).diagnose(bursty, BEHAVIOR).ks_distance) < 0.1


@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_inference_recovers_a_diffusion_that_has_changed(method):
    noise, path = np.random.default_rng(0).normal(size=len(CLOCK)) * 0.005**0.5, np.zeros((len(CLOCK), 1))
    for k in range(1, len(CLOCK)):
        path[k] = path[k - 1] * (1 - 0.005 * 0.3) + noise[k] * (0.8 if k < 30_000 else 0.4)
    spikes = sim.fire(sim.place_rates(path, sim.CENTERS))
    found = sim.fit(spikes, sim.tracked(path))
    inferred = found.infer(spikes, time_range=TEST, method=method, draws=100)
    assert found.report["tracked_diffusion"]["x"] == pytest.approx(0.8**2 * (1 - np.exp(-0.3)) / 0.3, rel=0.2)
    factor = inferred.parameters["noise_factor"]
    assert abs(factor["mean"] - 0.25) < 3 * factor["sd"] and factor["mean"] + 3 * factor["sd"] < 1
    assert inferred.problems == () and sim.error(inferred.decoded, path) < 0.2


def test_results_come_as_pynapple_and_xarray():
    decoded = sim.decoder().decode(SPIKES, time_range=TEST)
    pytest.importorskip("xarray")
    dataset = decoded.to_xarray().sel(time=160.0, column="x", other_column="x")
    assert (float(dataset.estimate), float(dataset.covariance)) == (decoded.mean[500, 0], decoded.covariance[500, 0, 0])
    pytest.importorskip("pynapple")
    frame = decoded.to_pynapple()
    assert list(frame.columns) == ["x", "cov_x_x"] and frame.t[500] == 160 and frame["x"].d[500] == decoded.mean[500, 0]


def test_thinning_matches_a_plain_loop():
    random = np.random.default_rng(0)
    ticks, units = np.sort(random.integers(0, 3000, 2000)), random.integers(0, 3, 2000)
    last, kept = {}, []
    for k, (tick, unit) in enumerate(zip(ticks, units, strict=True)):
        if tick - last.get(unit, -99) >= 6:
            last[unit] = tick
            kept.append(k)
    assert outside_bursts(ticks / 100, units, 0.06).tolist() == kept


def test_motion_recovers_an_ornstein_uhlenbeck_process():
    noise, path = np.random.default_rng(0).normal(size=100_000), np.zeros((100_000, 1))
    for k in range(1, len(path)):
        path[k] = path[k - 1] * np.exp(-0.04) + noise[k] * np.sqrt(1 - np.exp(-0.08))
    motion = fit_motion(path, np.ones(len(path), bool), 0.02, np.zeros(1))
    assert (motion.drift.item(), motion.noise_cov.item()) == pytest.approx((-2, 4), rel=0.08)


def test_small_formulas():
    assert [threshold(dim) for dim in (1, 2, 8)] == pytest.approx(stats.chi2.ppf(0.95, [1, 2, 8]))
    sample = np.random.default_rng(0).gamma(1.3, size=200)
    expected = stats.kstest(sample, "expon").statistic, stats.kstwo.ppf(0.95, 200)
    assert kolmogorov_smirnov(sample) == pytest.approx(expected, rel=0.005)
    assert intersect(np.array([[0.0, 2], [3, 9]]), np.array([[2.0, 4], [5, 6]])).tolist() == [[3, 4], [5, 6]]


@pytest.mark.parametrize("tuning", ["fields", "log-linear"])
def test_units_fitted_apart_on_threads_are_those_fitted_together(tuning, monkeypatch):
    settings = sim.WHOLE | {"tuning": tuning, "regimes": 3, "restart_rate": 0.0}
    flat = sim.fire(np.full((len(CLOCK), 5), 3.0))
    spikes = sim.BURSTY | {f"9{name}": train for name, train in flat.items()}  # the last group has no field
    together = sim.fit(spikes, workers=1, **settings)
    monkeypatch.setattr("pyro_ppadf.decoder.firing.UNITS_AT_ONCE", 4)
    apart, serial = (sim.fit(spikes, workers=workers, **settings) for workers in (8, 1))
    np.testing.assert_equal(apart._fitted.model.firing, serial._fitted.model.firing)
    ours, theirs = (each._fitted.model.firing for each in (apart, together))
    for own, other in zip(
        [*ours.tuning, *ours.history, ours.gain], [*theirs.tuning, *theirs.history, theirs.gain], strict=True
    ):
        np.testing.assert_allclose(own, other, rtol=1e-2, atol=1e-3)
    assert apart.report["overdispersion"] == pytest.approx(together.report["overdispersion"], rel=1e-3)
