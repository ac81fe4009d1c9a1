from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyro_ppadf.io import read_behavior, read_intervals, read_spikes

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.exists(), reason="needs the real recordings")


def plain(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def tables(*stems):
    paths = sorted(path for stem in stems for path in DATA.glob(f"*/{stem}.csv"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}")


@tables("epochs", "events", "running", "ripples_by_hand")
def test_labelled_intervals_cover_what_their_rows_cover(path):
    rows, found = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1)), read_intervals(path)
    edges = np.unique(rows)
    between = (edges[1:] + edges[:-1])[:, None] / 2
    assert_array_equal(*(((each[:, 0] < between) & (between < each[:, 1])).any(1) for each in (found, rows)))


@tables("observed", "behavior", "spikes", "counts", "marks")
def test_clean_tables_agree_with_numpy(path):
    if path.stem == "observed":
        found = read_intervals(path)
    elif path.stem == "behavior":
        behavior = read_behavior(path)
        found = np.column_stack([behavior.times, behavior.values])
    elif path.stem == "spikes":
        spikes = read_spikes(path)
        found = np.column_stack([spikes.times, np.array(spikes.unit_names, dtype=float)[spikes.units]])
    elif path.stem == "counts":
        spikes = read_spikes(path)
        found = np.column_stack([spikes.times, spikes.counts])
    else:
        spikes = read_spikes(path)
        found = np.column_stack([spikes.times, np.array(spikes.group_names, dtype=float)[spikes.groups], spikes.marks])
    expected = plain(path)[:, : -1 if path.stem == "marks" else None]
    assert_array_equal(found, expected[np.argsort(expected[:, 0], kind="stable")])


def test_nwb_agrees_with_h5py():
    pytest.importorskip("pynwb")
    path = DATA / "formats" / "units_and_position.nwb"
    with pytest.importorskip("h5py").File(path) as file:
        assert_array_equal(read_spikes(path).times, np.sort(file["units/spike_times"]))
        assert_array_equal(read_behavior(path).values, file["processing/behavior/Position/position/data"])
    with pytest.raises(ValueError, match="holds no series"):
        read_behavior(DATA / "formats" / "units_only.nwb")


def test_sorters_keep_every_spike_when_asked():
    phy, neuroscope = DATA / "formats" / "phy", DATA / "formats" / "neuroscope"
    spikes = read_spikes(phy, sample_rate=30000, labels="good,mua,noise")
    assert_array_equal(spikes.times, np.sort(np.load(phy / "spike_times.npy")[:, 0]) / 30000)
    samples = np.concatenate([np.loadtxt(path) for path in neuroscope.glob("*.res.*")])
    assert_array_equal(read_spikes(neuroscope, labels="good,mua,noise").times, np.sort(samples) / 20000)
