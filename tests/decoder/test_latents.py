"""A decoder with latent states, on units that lead the behaviour and share much beyond it."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

import pyro_ppadf as ppadf
from pyro_ppadf.decoder import batches, latent_states
from tests.decoder import simulated as sim
from tests.decoder.test_stream import feed, flat

SCOPE = {"time_range": (150.0, 170.0)}
OPEN = {"time_range": (0.0, 100.0), "snap": 0.0}


@cache
def recording():
    random = np.random.default_rng(0)
    shared = lfilter([0.14], [1, -0.99], random.standard_normal((len(sim.CLOCK), 2)), axis=0)
    state = np.hstack([np.roll(sim.PATH, -30, 0), shared])
    return sim.fire(12 * np.exp(state @ (random.normal(0.6, 1, (3, 20)) * [[0.25], [0.4], [0.4]])))


@cache
def decoder():
    return ppadf.Decoder.fit(recording(), sim.BEHAVIOR, latents=4, **OPEN)


def test_latents_beat_independent_units_and_their_intervals_hold():
    plain = sim.fit(recording(), tuning="log-linear", components=1, restart_rate=0.0, **OPEN)
    ours, theirs = (each.decode(recording(), time_range=sim.TEST) for each in (decoder(), plain))
    assert sim.error(ours) < 0.75 * sim.error(theirs)
    assert ours.score(sim.BEHAVIOR)["coverage"] > 0.9
    assert sim.error(decoder().decode(recording(), time_range=sim.TEST, smooth=True)) < sim.error(ours)


def test_validation_chooses_them_whatever_the_workers():
    given = OPEN | {"tuning": "log-linear", "velocity": False, "components": 1, "time_range": (0.0, 60.0)}
    one, two = (ppadf.Decoder.fit(recording(), sim.BEHAVIOR, workers=workers, **given) for workers in (1, 2))
    assert one.settings["latents"] and one.report == two.report


def test_the_smoother_of_the_fit_is_the_exact_one_away_from_the_ends():
    random, size = np.random.default_rng(0), 60
    matrix, noise, information = np.array([[0.8, 0.3], [-0.2, 0.7]]), 0.3 * np.eye(2), np.array([[2, 0.5], [0.5, 1]])
    pull, shift = random.normal(size=(size, 2)), np.eye(2 * size) - np.kron(np.eye(size, k=-1), matrix)
    exact = np.linalg.inv(shift.T @ shift / 0.3 + np.kron(np.eye(size), information))
    system = latent_states._System(matrix, noise, np.eye(2))
    means, cov, cross = latent_states._smooth(system, information, pull, np.arange(size) > 0)
    np.testing.assert_allclose(means[25:35], (exact @ pull.ravel()).reshape(-1, 2)[25:35], atol=1e-5)
    np.testing.assert_allclose([cov, cross], [exact[60:62, 60:62], exact[62:64, 60:62]], atol=1e-5)


def test_a_file_a_stream_and_a_process_give_what_decode_gives(tmp_path):
    decoder().save(tmp_path / "decoder.npz")
    loaded, decoded = ppadf.Decoder.load(tmp_path / "decoder.npz"), decoder().decode(recording(), step=0.1, **SCOPE)
    stream = loaded.stream(150.0)
    mean, cov = feed(stream, decoded.times[1:], *flat(recording(), 150.0, 170.0))
    np.testing.assert_allclose(mean, decoded.mean[1:], atol=1e-6)
    np.testing.assert_allclose(cov, decoded.covariance[1:], atol=1e-6)
    process, spikes, _ = loaded.prepare(recording(), **SCOPE)
    assert [float(process.log_prob(spikes)), stream.log_likelihood] == pytest.approx([decoded.log_likelihood] * 2)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("scope", [{"exclude": [(20.0, 65.0)]}, {"trials": [(0.0, 31.3), (31.3, 40.0), (75.0, 90.0)]}])
def test_stretches_give_what_the_whole_gives(smooth, scope, monkeypatch):
    options = {"time_range": (0.0, 90.0), "step": 0.1, "smooth": smooth} | scope
    whole = decoder().decode(recording(), **options)
    monkeypatch.setattr(batches, "MOST_READINGS", 300)
    monkeypatch.setattr(batches, "STRETCH", 30.0)
    cut = decoder().decode(recording(), **options)
    np.testing.assert_allclose(cut.mean, whole.mean, atol=0.05)
    assert cut.log_likelihood == pytest.approx(whole.log_likelihood)


def test_a_lost_unit_is_not_taken_for_a_silent_one():
    fewer = {name: train for name, train in recording().items() if int(name) > 4}
    silent = fewer | {str(k): np.array([0.0]) for k in range(5)}
    assert sim.error(decoder().decode(fewer, **SCOPE)) < sim.error(decoder().decode(silent, **SCOPE))


def test_a_far_origin_decodes_alike_but_has_no_process():
    far = ppadf.Decoder.fit(recording(), sim.tracked(sim.PATH + 3000), latents=4, **OPEN)
    found, near = (each.decode(recording(), **SCOPE).mean for each in (far, decoder()))
    np.testing.assert_allclose(found - 3000, near, atol=1e-3)
    with pytest.raises(ValueError, match="subtract its mean"):
        far.process(1.0)


def test_infer_and_diagnose_run():
    inferred = decoder().infer(recording(), time_range=(150.0, 156.0), draws=10, method="svi", step=0.1)
    assert 0.2 < inferred.parameters["noise_factor"]["mean"] < 5 and sim.error(inferred.decoded) < 0.7
    assert np.nanmedian(decoder().diagnose(recording(), sim.BEHAVIOR, **SCOPE).ks_distance) < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latents": 21}, "at least 21 units"),
        ({"latents": 4, "circular": {"x": 9.0}}, "not circular"),
        ({"latents": 4, "temper": 1.0}, "temper"),
        ({"latents": 8, "time_range": (0.0, 12.0)}, "18 s of tracking"),
    ],
)
def test_what_latents_cannot_have_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ppadf.Decoder.fit(recording(), sim.BEHAVIOR, **OPEN | options)
