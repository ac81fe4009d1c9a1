"""Bursts and regimes are fitted, and every method runs the same model."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_ppadf as ppadf
from pyro_ppadf.decoder.surface import locate, refine
from tests.decoder import simulated as sim
from tests.decoder.simulated import BEHAVIOR, BURSTY, CLOCK, TEST


@cache
def decoder():
    return sim.fit(BURSTY, **sim.WHOLE | {"directional": False, "lead": 0.0, "snap": 0.0})


def test_bursts_and_fields_are_told_apart():
    population = decoder().process(1.0).population
    weights = np.median(population.history.weights.numpy()[3:-3], 0)
    assert weights == pytest.approx([sim.OFFSPRING, 0, 0], abs=0.05)
    points = np.column_stack([np.linspace(-1.5, 1.5, 31), np.ones(31)])
    found, true = population.rate(torch.tensor(points)).numpy(), sim.place_rates(points[:, :1], sim.CENTERS)
    assert np.abs(found - true).mean() < 0.15 * true.mean()


def test_history_passes_time_rescaling_on_new_spikes_and_raises_their_likelihood():
    without = sim.fit(BURSTY, **decoder().settings | {"history": False})
    found, plain = (each.diagnose(BURSTY, BEHAVIOR, time_range=TEST) for each in (decoder(), without))
    assert np.nanmedian(found.ks_distance) < np.nanmedian(plain.ks_distance) / 2
    assert np.mean(found.ks_distance < found.ks_limit) > 0.6
    ours, theirs = (each.decode(BURSTY, time_range=TEST) for each in (decoder(), without))
    assert ours.log_likelihood > theirs.log_likelihood + 500


def test_decode_is_the_prepared_process_on_every_spike():
    decoded = decoder().decode(BURSTY, time_range=TEST, step=0.5)
    process, packed, start = decoder().prepare(BURSTY, time_range=TEST, num_components=2)
    assert len(packed) == sum(((train >= 150) & (train <= 200)).sum() for train in BURSTY.values())
    found = process.filter_path(packed, decoded.times - start)
    assert np.median(np.abs(found.mean[:, :1].numpy() - decoded.mean) / decoded.stddev) < 0.05
    assert decoded.log_likelihood == pytest.approx(float(found.log_likelihood), abs=5)


def test_a_score_reports_no_likelihood(caplog):
    assert sim.decoder().decode(sim.SPIKES, time_range=TEST).log_likelihood is None
    assert not sim.fit(BURSTY, **decoder().settings | {"temper": 0.7}).settings["history"]
    assert "turns off history" in caplog.text


def test_regimes_find_the_rests_and_their_gain():
    running = (CLOCK // 5) % 2 == 0
    path = np.interp(np.cumsum(running) * 0.01, CLOCK, sim.PATH[:, 0])[:, None]
    spikes = sim.fire(sim.place_rates(path, sim.CENTERS) * np.where(running, 1.0, 0.4)[:, None])
    fitted = sim.fit(spikes, sim.tracked(path), **sim.WHOLE | {"regimes": 2, "velocity": False})
    gain = fitted.process(1.0).dynamics.neuron_gain
    assert float((gain[0] / gain[1])[4:-4].median()) == pytest.approx(0.4, abs=0.15)
    decoded = fitted.decode(spikes, time_range=TEST, smooth=True)
    assert np.mean((decoded.regime_probs[:-1, 1] > 0.5) == running[30_000::4]) > 0.8


@pytest.mark.parametrize("settings", [sim.WHOLE, sim.WHOLE | {"regimes": 3, "directional": False}])
def test_the_file_keeps_history_and_regimes(settings, tmp_path):
    (fitted := sim.fit(BURSTY, **settings)).save(tmp_path / "decoder.npz")
    found, truth = (x.decode(BURSTY, time_range=TEST) for x in (ppadf.Decoder.load(tmp_path / "decoder.npz"), fitted))
    np.testing.assert_equal(vars(found), vars(truth))


@pytest.mark.parametrize("settings", [{}, {"regimes": 2, "directional": False}])
@pytest.mark.long
def test_the_inferred_diffusion_follows_an_animal_that_has_slowed_down(settings):
    path = np.interp(np.minimum(CLOCK, 150 + (CLOCK - 150) * 0.2), CLOCK, sim.PATH[:, 0])[:, None]
    spikes = sim.fire(sim.place_rates(path, sim.CENTERS))
    fitted = sim.fit(spikes, sim.tracked(path), **sim.WHOLE | settings)
    found = fitted.infer(spikes, time_range=TEST, method="svi", step=0.5).parameters["diffusion_x"]["mean"]
    truth = np.mean((path[30_200:] - path[30_000:-200]) ** 2)
    assert truth / 2 < found < fitted.report["tracked_diffusion"]["x"] / 25


@pytest.mark.parametrize("spoiled", [False, True])
def test_the_map_of_a_skewed_density_has_its_moments(spoiled):
    """The log of a gamma variable far from the start, and a narrow normal one that leans on it. One slope of each
    batch may be spoiled.
    """

    def log_density(x):
        return 9 * (x[..., 0] - 1) - (x[..., 0] - 1).exp() - ((x[..., 1] - 0.3 * x[..., 0]) / 0.05) ** 2 / 2

    def gradient(points):
        slopes = torch.func.vmap(torch.func.grad(log_density))(points)
        slopes[0] += 1000.0 * spoiled
        return slopes

    surface = refine(gradient, locate(gradient, torch.zeros(2).double()))
    assert surface.settled and surface.misfit < 0.1
    white = torch.cartesian_prod(*[torch.linspace(-6, 6, 121).double()] * 2)
    weight, points = surface(white).softmax(0), surface.place(white)
    mean, variance = stats.loggamma(9, loc=1).stats()
    sd = np.sqrt([variance, 0.09 * variance + 0.05**2])
    assert (weight @ points).numpy() == pytest.approx([mean, 0.3 * mean], abs=0.05 * sd.min())
    assert (weight @ (points - weight @ points) ** 2).sqrt().numpy() == pytest.approx(sd, rel=0.05)
