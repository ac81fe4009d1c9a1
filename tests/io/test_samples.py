"""Files that are easy to misread, and their right values."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyro_ppadf.cli.main import main
from pyro_ppadf.io import read_behavior, read_intervals, read_spikes
from tests.decoder import simulated as sim

SAMPLES = Path(__file__).with_name("samples")
SETTINGS = ["--no-velocity", *(f"--{k.replace('_', '-')}={v}" for k, v in sim.FIXED.items() if k != "velocity")]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command, with @ for the samples' folder, and return what it printed and warned."""
    monkeypatch.chdir(tmp_path)

    def command(text):
        words = [word.replace("@", f"{SAMPLES}/") for word in shlex.split(text)]
        assert main(words + SETTINGS * (words[0] == "fit")) == 0
        return capsys.readouterr()

    return command


def scores(run, spikes, truth):
    run(f"decode {spikes} --decoder decoder.npz --range 80:120 --behavior {truth} --out out")
    return json.loads(Path("out/summary.json").read_text())["scores"]


def test_absent_frames_keep_their_times():
    behavior = read_behavior(SAMPLES / "absent_frames/tiny.csv", "head.x,head.y", sample_rate=30)
    assert_allclose(behavior.times, np.array([30, 31, 32, 90, 91, 92]) / 30)


def test_two_probes_have_four_units():
    assert read_spikes(SAMPLES / "two_probes/spikes.csv").unit_names == ("imec0:0", "imec0:1", "imec1:0", "imec1:1")


def test_laps_are_not_laid_over_each_other():
    spikes = read_spikes(SAMPLES / "laps/lap.csv")
    assert spikes.restarts.names == ("1", "2", "3") and (spikes.trials[1:, 0] > spikes.trials[:-1, 1]).all()
    assert spikes.restarts.own_time(spikes.times).tolist() == [0.11, 0.91, 2.41, 0.12, 0.92, 2.42, 0.13, 0.93, 2.43]


def test_deeplabcut_gives_positions_and_no_likelihoods():
    path = SAMPLES / "deeplabcut/dlc.csv"
    behavior = read_behavior(path, sample_rate=30)
    assert behavior.columns == ("nose_x", "nose_y", "tail_x", "tail_y")
    assert_array_equal(behavior.values, np.loadtxt(path, delimiter=",", skiprows=3)[:10, [1, 2, 4, 5]])


@pytest.mark.parametrize("name", ["animal", "position"])
def test_cellexplorer_gives_the_position(name):
    from scipy.io import loadmat

    path = SAMPLES / f"cellexplorer/sess.{name}.behavior.mat"
    behavior, stored = read_behavior(path), loadmat(path, simplify_cells=True)[name]
    assert behavior.columns == ("x", "y") == read_behavior(path, "x,y").columns
    assert_array_equal(behavior.values.T, [stored["position"]["x"], stored["position"]["y"]])
    if name == "animal":
        assert_array_equal(read_behavior(path, "x,speed").values[:, 1], stored["speed"])


@pytest.mark.parametrize("name", ["zeros3", "zeros7"])
def test_zeros_are_neither_fitted_nor_scored(run, name):
    spikes, faulty = "@lost_as_zero/spikes.csv", f"@lost_as_zero/{name}.csv"
    table = pd.read_csv(SAMPLES / f"lost_as_zero/{name}.csv").query("time <= 80")
    warned = run(f"fit {spikes} --behavior {faulty} --range 0:80 --out decoder.npz").err
    assert f"left out {(table.x == 0).sum()} of {len(table)} tracked samples" in warned
    clean, own = scores(run, spikes, "@lost_as_zero/clean.csv"), scores(run, spikes, faulty)
    run(f"fit {spikes} --behavior @lost_as_zero/clean.csv --range 0:80 --out decoder.npz")
    best = scores(run, spikes, "@lost_as_zero/clean.csv")
    assert clean["median"] < 1.05 * best["median"] and own["rmse"] < 1.05 * best["rmse"]


def test_a_pause_is_named_and_can_be_excluded(run):
    fitted = run("fit @paused/spikes.csv --behavior @paused/behavior.csv --out decoder.npz").err
    decode = "decode @paused/spikes.csv --decoder decoder.npz --range 80:120 --out out"
    for warned in (fitted, run(decode).err):
        assert re.search(r"no unit fires from 8[45]\.\d+ to 115\.\d+ s.*--observed", warned)
    assert not run("fit @paused/spikes.csv --behavior @paused/behavior.csv --range 0:80 --out decoder.npz").err.count(
        "fires"
    )
    assert "fires" not in run(f"{decode} --exclude 85:115").err
    assert pd.read_csv("out/decoded.csv").query("86 < time < 114").x.between(0, 100).all()


def test_a_late_video_is_noticed_and_mended(run):
    fit = "fit @late_video/spikes.csv --behavior @late_video/video.csv --behavior-sample-rate 30 --range 0:80"
    assert "--behavior-offset 2 " in run(f"{fit} --out decoder.npz").err
    assert scores(run, "@late_video/spikes.csv", "@late_video/truth.csv")["median"] > 20
    assert "clock" not in run(f"{fit} --behavior-start 2 --out decoder.npz").err
    assert scores(run, "@late_video/spikes.csv", "@late_video/truth.csv")["median"] < 4


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("@late_video/spikes.csv --behavior @late_video/video.csv --behavior-sample-rate 30", "--behavior-offset 2 "),
        ("@paused/spikes.csv --behavior @paused/behavior.csv", "--exclude 84."),
        ("@lost_as_zero/spikes.csv --behavior @lost_as_zero/zeros7.csv --range :80 --lost -1", "--range :80 --lost=-1"),
    ],
)
def test_inspect_draws_the_pair_and_ends_with_a_command_that_runs(run, arguments, remedy):
    *report, command = run(f"inspect {arguments}").out.splitlines()
    assert ("half for a test" in report[-2]) == ("paused" in arguments)  # not with a range, or a clock to mend
    assert command.startswith("ppadf fit ") and remedy in command
    assert Path("inspect.png").read_bytes().startswith(b"\x89PNG")
    assert not re.search("clock|fires", run(command.removeprefix("ppadf ")).err)


def test_inspect_offers_to_hold_out_half_of_what_was_recorded(run):
    """Of 120 s, the 30 s from 85 s on are a pause."""
    printed = run("inspect @paused/spikes.csv --behavior @paused/behavior.csv").out
    ends = re.search(r"--range :(\S+) to the fit, and --range (\S+): to the decode", printed).groups()
    assert list(map(float, ends)) == pytest.approx([45, 45], abs=0.2)


def test_a_compass_is_circular():
    pytest.importorskip("pynwb")
    spikes, behavior = read_spikes(SAMPLES / "compass/hd.nwb"), read_behavior(SAMPLES / "compass/hd.nwb")
    decoded = sim.fit(spikes, behavior, time_range=(0, 80)).decode(spikes, time_range=(80, 120))
    assert decoded.period.tolist() == [2 * np.pi] and decoded.score(behavior)["median"] < 0.16


def test_nwb_intervals():
    pytest.importorskip("pynwb")
    in_ms = SAMPLES / "nwb_in_ms/ms.nwb"
    assert read_spikes(in_ms, time_unit="ms").observed.tolist() == [[1, 3], [7, 10]]
    assert read_intervals(in_ms, time_unit="ms").tolist() == [[1, 3], [7, 10]]
    invalid = SAMPLES / "invalid_times/s.nwb"
    assert read_intervals(invalid).tolist() == [[0, 40], [60, 100]]
    assert read_intervals(invalid, source="epochs").tolist() == [[0, 40], [60, 90]]
    assert read_intervals(invalid, source="invalid_times").tolist() == [[40, 60]]
    noisy = SAMPLES / "noise_unit/s.nwb"
    assert read_spikes(noisy).observed.tolist() == read_intervals(noisy).tolist() == [[0, 100]]


def test_nwb_ragged_and_reference_columns():
    pytest.importorskip("pynwb")
    assert read_spikes(SAMPLES / "ragged_columns/ragged.nwb", units="electrodes").unit_names == ("7", "2", "5", "0")
    spikes = read_spikes(SAMPLES / "ragged_columns/s.nwb", units="electrode_group,cluster")
    assert spikes.unit_names == ("tt0:0", "tt1:0", "tt0:1", "tt1:1")
    with pytest.raises(ValueError, match="several units share their 'cluster'"):
        read_spikes(SAMPLES / "ragged_columns/s.nwb", units="cluster")


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_units_by_trials(version):
    from scipy.io import loadmat

    pytest.importorskip("pymatreader")
    path, cells = SAMPLES / f"units_by_trials/{version}.mat", loadmat(SAMPLES / "units_by_trials/v7.mat")["spikes"]
    with pytest.raises(ValueError, match=r"3 by 4 vectors.*--spike-trials"):
        read_spikes(path)
    for side, grid in (("columns", cells), ("rows", cells.T)):
        spikes = read_spikes(path, trials=side)
        assert (len(spikes.unit_names), len(spikes.trials)) == grid.shape
        own, trial = spikes.restarts.own_time(spikes.times), spikes.restarts.at(spikes.times)
        assert_allclose(own[(spikes.units == 2) & (trial == 1)], grid[2, 1].ravel(), atol=1e-6)


def test_a_pynapple_frame_has_its_columns():
    path = SAMPLES / "pynapple_frame/pos.npz"
    with np.load(path) as stored:
        assert_array_equal(read_behavior(path, "x,y").values, stored["d"])
        assert_array_equal(read_behavior(path, "y,x").values, stored["d"][:, ::-1])
