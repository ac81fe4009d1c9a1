import hashlib
import shutil
import sys
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from pyro_ppadf import datasets
from pyro_ppadf.io import read_behavior, read_spikes

pytest.importorskip("pooch")
DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A loopback server that stands in for both repositories. Yields the folder that it serves."""
    folder = tmp_path / "served"
    folder.mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PPADF_DATA", str(tmp_path / "cache"))
    for name, origin in datasets._ORIGINS.items():
        monkeypatch.setitem(datasets._ORIGINS, name, replace(origin, url=f"http://127.0.0.1:{server.server_port}/"))
    yield folder
    server.shutdown()
    server.server_close()


def trust(name, folder):
    origin = datasets._ORIGINS[name]
    checksums = {file: hashlib.sha256((folder / file).read_bytes()).hexdigest() for file in origin.checksums}
    datasets._ORIGINS[name] = replace(origin, checksums=checksums)


def test_linear_track_is_downloaded_once_and_credited(served, capsys):
    (served / "spikes.txt").write_text("1.5 2\n1.5 2\n1.75 1\n")
    (served / "position.txt").write_text("1.5 NA\n2 0.25\n")
    trust("linear_track", served)
    datasets.linear_track()
    (served / "spikes.txt").unlink()
    capsys.readouterr()
    spikes, behavior = datasets.linear_track()
    assert "CRCNS" in capsys.readouterr().err
    assert (spikes.times.tolist(), spikes.units.tolist()) == ([1.5, 1.5, 1.75], [1, 1, 0])
    assert (spikes.unit_names, behavior.columns) == (("0", "1"), ("x",))
    assert_array_equal(behavior.values, [[np.nan], [0.25]])


def test_open_field(served, tmp_path):
    cells = np.array([{"spikeTimes": [0.5, 2.5], "xN": [0.0, 0.0]}, {"spikeTimes": 1.5, "xN": 0.0}])
    savemat(served / "PlaceCellDataAnimal1.mat", {"neuron": cells, "time": [0, 3.0], "x": [1, 2.0], "y": [3, 4.0]})
    trust("open_field", served)
    spikes, behavior = datasets.open_field(tmp_path / "mine")
    assert (spikes.times.tolist(), spikes.units.tolist()) == ([0.5, 1.5, 2.5], [0, 1, 0])
    assert behavior.values.tolist() == [[1, 3], [2, 4]]
    assert (tmp_path / "mine" / "open_field" / "PlaceCellDataAnimal1.mat").exists()


def test_a_failed_or_altered_download_is_not_kept(served, tmp_path):
    with pytest.raises(OSError, match=r"cannot download.*put that file in"):
        datasets.linear_track()
    (served / "spikes.txt").write_text("1.5 2\n")
    with pytest.raises(ValueError, match="checksum"):
        datasets.linear_track()
    assert not list((tmp_path / "cache").rglob("*.txt"))


def test_without_pooch(served, monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ValueError, match="pip install pooch"):
        datasets.open_field()


@pytest.mark.skipif(not DATA.exists(), reason="needs the real recordings")
@pytest.mark.parametrize("name", ["open_field", "linear_track"])
def test_the_originals_have_the_pinned_checksums_and_give_the_recordings(served, name):
    for file in datasets._ORIGINS[name].checksums:
        shutil.copy(next((DATA / "formats").rglob(file)), served)
    spikes, behavior = getattr(datasets, name)()
    expected, tracked = read_spikes(DATA / name / "spikes.csv"), read_behavior(DATA / name / "behavior.csv")
    assert (spikes.unit_names, behavior.columns) == (expected.unit_names, tracked.columns)
    for unit in range(len(expected.unit_names)):
        assert_allclose(spikes.times[spikes.units == unit], expected.times[expected.units == unit], 0, 1e-6)
    assert_allclose(behavior.times, tracked.times, 0, 1e-6)
    assert_allclose(behavior.values, tracked.values, 0, 1e-6)


def test_the_simulated_cells_tile_the_track_in_order():
    spikes, behavior = datasets.simulated_track()
    places = np.interp(spikes.times, behavior.times, behavior.values[:, 0])
    assert_allclose([np.median(places[spikes.units == unit]) for unit in range(20)], np.linspace(0, 200, 20), atol=8)
    assert_array_equal(datasets.simulated_track().spikes.times, spikes.times)
    with pytest.raises(ValueError, match="duration"):
        datasets.simulated_track(float("nan"))
