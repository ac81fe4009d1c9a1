"""The default decoder on a real maze, where that recording lies beside the repository."""

import json
import runpy
from pathlib import Path

import pytest

import pyro_ppadf as ppadf
from pyro_ppadf.io import write_csv

SHARED = Path(__file__).resolve().parents[3] / "shared"
MAZE = SHARED / "data" / "w_maze"


@pytest.mark.skipif(not MAZE.exists(), reason="the real recordings are not here")
def test_the_maze_is_decoded_better_than_by_the_peers(tmp_path):
    about, spikes = json.loads((MAZE / "recording.json").read_text()), ppadf.read_spikes(MAZE / "spikes.csv")
    decoder = ppadf.Decoder.fit(spikes, ppadf.read_behavior(MAZE / "behavior.csv"), time_range=about["train"])
    write_csv(tmp_path / "decoded.csv", decoder.decode(spikes, time_range=about["test"]).to_dict())
    scores = runpy.run_path(SHARED / "score.py")["score"](MAZE, tmp_path / "decoded.csv")
    best = about["peers"]["replay_trajectory_classification filter"]
    assert scores["median"] < best["median"] and scores["rmse"] < best["rmse"] and scores["coverage"] > 0.9
