"""The default decoder on a real maze, where that recording lies beside the repository."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import pyro_ppadf as ppadf
from pyro_ppadf.decoder.pair import read_pair
from pyro_ppadf.decoder.window import Scope
from pyro_ppadf.io import write_csv
from tests.decoder import simulated as sim

SHARED = Path(__file__).resolve().parents[3] / "shared"
MAZE = SHARED / "data" / "w_maze"


@pytest.mark.skipif(not MAZE.exists(), reason="the real recordings are not here")
@pytest.mark.long
def test_the_maze_is_decoded_better_than_by_the_peers(tmp_path):
    about, spikes = json.loads((MAZE / "recording.json").read_text()), ppadf.read_spikes(MAZE / "spikes.csv")
    behavior = ppadf.read_behavior(MAZE / "behavior.csv")
    decoder = ppadf.Decoder.fit(spikes, behavior, time_range=about["train"], workers=1)
    write_csv(tmp_path / "decoded.csv", decoder.decode(spikes, time_range=about["test"]).to_dict())
    scores = runpy.run_path(SHARED / "score.py")["score"](MAZE, tmp_path / "decoded.csv")
    best = about["peers"]["replay_trajectory_classification filter"]
    assert scores["median"] < best["median"] and scores["rmse"] < best["rmse"] and scores["coverage"] > 0.9


@pytest.mark.skipif(not MAZE.exists(), reason="the real recordings are not here")
def test_a_labs_nwb_file_decodes_as_its_tables_do():
    pytest.importorskip("pynwb")
    folder, train, test = SHARED / "data" / "hd_sleep_nwb", (671, 935), (935, 1199)
    nwb, tables = folder / "A2929-200711.nwb", ppadf.read_behavior(folder / "behavior.csv")
    np.testing.assert_array_equal(ppadf.read_behavior(nwb, "x,z").values, tables.values[:, 1:])
    spikes = ppadf.read_spikes(nwb), ppadf.read_spikes(folder / "spikes.csv")
    first = sim.fit(spikes[0], ppadf.read_behavior(nwb, "ry"), time_range=train).decode(spikes[0], time_range=test)
    second = sim.fit(spikes[1], tables, columns="angle", circular="angle", time_range=train)
    assert np.abs(np.angle(np.exp(1j * (first.mean - second.decode(spikes[1], time_range=test).mean)))).mean() < 1e-3


@pytest.mark.parametrize("about", sorted(SHARED.glob("data/*/recording.json")), ids=lambda path: path.parent.name)
def test_a_clean_recording_draws_no_warning_from_the_checks(about, caplog):
    folder, recording = about.parent, json.loads(about.read_text())
    name = next(name for name in ("spikes.csv", "counts.csv", "marks.csv") if (folder / name).exists())
    spikes, behavior = (
        ppadf.read_spikes(folder / name),
        ppadf.read_behavior(folder / "behavior.csv", recording["columns"]),
    )
    observed = ppadf.read_intervals(folder / "observed.csv") if (folder / "observed.csv").exists() else None
    caplog.clear()
    read_pair(spikes, behavior, Scope(recording["train"], observed), "angle" if "angle" in behavior.columns else None)
    assert not caplog.text
