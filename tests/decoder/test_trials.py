"""Trials run as a batch, and nothing crosses from one to the next."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from pyro_ppadf.cli.main import main
from pyro_ppadf.decoder.inference import Rescaled
from pyro_ppadf.decoder.window import Scope
from tests.decoder import simulated as sim

LENGTH = 2.0
ORDER = np.random.default_rng(0).permutation(100)
"""The simulation is cut into trials and shuffled, so the path jumps at every boundary."""

PATH = sim.PATH.reshape(100, -1)[ORDER].reshape(-1, 1)
SPIKES, BEHAVIOR = sim.fire(sim.place_rates(PATH, sim.CENTERS)), sim.tracked(PATH)
SPANS = LENGTH * np.column_stack([np.arange(100), np.arange(1, 101)])


def restarting(times, **columns):
    return pd.DataFrame({"trial": (times // LENGTH).astype(int) + 1, "time": times % LENGTH, **columns})


SPIKE_TABLE = pd.concat([restarting(train, unit=name) for name, train in SPIKES.items()])
TRACK_TABLE = restarting(BEHAVIOR.times, x=BEHAVIOR.values[:, 0])


@cache
def decoder():
    return sim.fit(SPIKES, BEHAVIOR, trials=SPANS, dead_time=0.02, confinement=2.0)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_batch_gives_what_each_trial_gives_alone(smooth):
    spans = np.array([[150, 152], [152, 152.3], [153.01, 159.5], [160, 160.01]])
    decoded = decoder().decode(SPIKES, trials=spans, smooth=smooth)
    for k, span in enumerate(spans[:3]):
        alone, rows = decoder().decode(SPIKES, time_range=span, smooth=smooth), decoded.trial == str(k)
        assert len(alone.times) - rows.sum() == (k == 0)  # A shared boundary belongs to the later trial.
        assert_allclose(decoded.times[rows], alone.times[: rows.sum()])
        assert_allclose(decoded.mean[rows], alone.mean[: rows.sum()], atol=1e-6)
        assert_allclose(decoded.covariance[rows], alone.covariance[: rows.sum()], atol=1e-6)


def test_the_jumps_between_trials_are_not_fitted_as_movement(caplog):
    found = sim.fit(SPIKES, BEHAVIOR, trials=SPANS, time_range=(0, 149.9)).report["tracked_diffusion"]
    assert found == pytest.approx(sim.decoder().report["tracked_diffusion"], rel=0.1) and not caplog.text


def test_the_likelihood_is_the_sum_over_trials():
    def log_likelihood(**scope):
        posterior, logs = Rescaled(*decoder()._read(SPIKES, Scope(**scope)), None), torch.tensor([0.1, -0.2]).double()
        found = posterior.batches(posterior.events, posterior.window, np.empty(0))
        return float(posterior.log_density(found, 2, logs) - posterior.prior.log_prob(logs))

    spans = [(150, 152), (152, 157)]
    assert log_likelihood(trials=spans) == pytest.approx(sum(log_likelihood(time_range=span) for span in spans))
    process, packed, starts = decoder().prepare(SPIKES, trials=spans)
    alone = [decoder().prepare(SPIKES, time_range=span) for span in spans]
    assert starts.tolist() == [150, 152]
    assert_allclose(process.log_prob(packed), [one.log_prob(spikes) for one, spikes, _ in alone])


def test_time_that_restarts_gives_what_one_clock_gives():
    fitted = sim.fit(SPIKE_TABLE, TRACK_TABLE, time_range=None, trials="1:75", dead_time=0.02, confinement=2.0)
    decoded, joined = fitted.decode(SPIKE_TABLE, trials="76:100"), decoder().decode(SPIKES, trials=SPANS[75:])
    assert decoded.trial[[0, -1]].tolist() == ["76", "100"] and decoded.times.max() < LENGTH
    found, wanted = decoded.score(TRACK_TABLE), joined.score(BEHAVIOR)
    assert found["median"] == pytest.approx(wanted["median"], rel=0.05) and found["coverage"] > 0.9
    assert found["samples"] > 0.97 * wanted["samples"]
    inside = fitted.decode(SPIKE_TABLE, trials=[3, 9], time_range=(0.5, 1), step=0.25)
    assert (inside.times.tolist(), inside.trial.tolist()) == ([0.5, 0.75, 1] * 2, [*"333999"])


@pytest.mark.parametrize(
    ("behavior", "options", "message"),
    [
        (BEHAVIOR, {}, "restarts in each trial of the spikes only"),
        (TRACK_TABLE.assign(trial=TRACK_TABLE.trial - 1), {}, "the same numbers shifted"),
        (TRACK_TABLE.assign(trial=TRACK_TABLE.trial + 500), {}, "matched by name"),
        (TRACK_TABLE, {"trials": "1:400"}, "'1:400' is not among"),
        (TRACK_TABLE, {"time_range": (50, 90)}, "applies within each trial"),
    ],
)
def test_trials_that_do_not_match_are_refused(behavior, options, message):
    with pytest.raises(ValueError, match=message):
        sim.fit(SPIKE_TABLE, behavior, **{"time_range": None} | options)


def test_the_outputs_name_the_trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    decoder().save("decoder.npz")
    SPIKE_TABLE.to_csv("spikes.csv", index=False)
    TRACK_TABLE.to_csv("track.csv", index=False)
    pd.DataFrame([(t, name) for name in SPIKES for t in SPIKES[name]], columns=["time", "unit"]).to_csv("joined.csv")
    Path("trials.csv").write_text("trial,start,stop\n80,158,160\n81,160,162\n")
    for command in (
        "decode spikes.csv --trials 80:81 --behavior track.csv",
        "infer spikes.csv --trials 80,81 --draws 10",
        "decode joined.csv --trials trials.csv",
    ):
        assert main(f"{command} --decoder decoder.npz --out out".split()) == 0
        table = pd.read_csv("out/decoded.csv")
        assert list(table) == ["time", "x", "cov_x_x", "trial"] and table.trial.unique().tolist() == [80, 81]
        assert json.loads(Path("out/summary.json").read_text())["trials"] == ["80", "81"]
        assert table.time[100] == (160 if "joined" in command else 0)
