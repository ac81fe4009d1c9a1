"""The decoder file."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pyro_ppadf as ppadf
from pyro_ppadf.decoder import storage
from tests.decoder import simulated as sim

VERSION_1 = Path(__file__).with_name("decoder_v1.npz")
"""Fitted to the simulation's training range. It must load for ever, so it is never made again."""


def altered(path, **changes):
    with np.load(VERSION_1) as archive:
        np.savez(path, **dict(archive) | changes)
    return path


def test_saving_keeps_everything(tmp_path):
    sim.decoder().save(tmp_path / "no suffix")
    loaded = ppadf.Decoder.load(tmp_path / "no suffix")
    assert (loaded.settings, loaded.report) == (sim.decoder().settings, sim.decoder().report)
    first, second = (each.decode(sim.SPIKES, time_range=sim.TEST) for each in (loaded, sim.decoder()))
    np.testing.assert_array_equal(first.mean, second.mean)
    np.testing.assert_array_equal(first.covariance, second.covariance)


def test_format_version_1_still_decodes():
    decoded = ppadf.Decoder.load(VERSION_1).decode(sim.SPIKES, time_range=sim.TEST)
    assert sim.error(decoded) < 0.15 and decoded.score(sim.BEHAVIOR)["coverage"] > 0.9


def test_the_checksum_that_saved_streams_hold_never_changes():
    assert storage.fingerprint(storage.load(VERSION_1)) == 3438111663


def test_format_version_2_gets_its_tuning_to_place_from_that_to_place_and_velocity(tmp_path):
    decoder = sim.fit(**sim.WHOLE)
    decoder.save(tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as archive:
        kept = {name: array for name, array in archive.items() if not name.startswith("by_place")}
    header = json.loads(kept["header"].tobytes()) | {"version": 2}
    np.savez(tmp_path / "old.npz", **kept | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    old = ppadf.Decoder.load(tmp_path / "old.npz")._fitted
    assert storage.fingerprint(old) == storage.fingerprint(decoder._fitted)
    places = np.linspace(-1.5, 1.5, 20)[:, None]
    found = old.by_place.rates((places - old.frame.center) / old.frame.scale, np.zeros(1))
    assert np.corrcoef(found.ravel(), sim.place_rates(places, sim.CENTERS).T.ravel())[0, 1] > 0.95


@pytest.mark.parametrize("content", [b"", b"time,x\n0,1\n", 100, 5000, -30])
def test_truncated_and_foreign_files_are_refused(tmp_path, content):
    (tmp_path / "bad").write_bytes(content if isinstance(content, bytes) else VERSION_1.read_bytes()[:content])
    with pytest.raises(ValueError, match="not a whole decoder file"):
        ppadf.Decoder.load(tmp_path / "bad")


@pytest.mark.parametrize(
    "change",
    [
        {"header": np.zeros(3)},
        {"tuning.height": np.zeros(1)},
        {"motion.spread": -np.eye(2)},
        {"frame.scale": np.array([np.nan])},
        {"cells.units": np.full((14, 1), 99)},
    ],
)
def test_damaged_arrays_are_refused(tmp_path, change):
    with pytest.raises(ValueError, match="not a whole decoder file"):
        ppadf.Decoder.load(altered(tmp_path / "bad.npz", **change))


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    header = np.frombuffer(json.dumps({"format": storage.FORMAT, "version": 4}).encode(), np.uint8)
    with pytest.raises(ValueError, match=r"format version 4.*upgrade"):
        ppadf.Decoder.load(altered(tmp_path / "new.npz", header=header))


def test_a_pickle_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(ValueError, match="not a plain array"):
        ppadf.Decoder.load(altered(tmp_path / "trap.npz", header=np.array([Trap()])))
    assert not (tmp_path / "ran").exists()


def test_declared_sizes_are_not_trusted(tmp_path, monkeypatch):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("header.npy", member.getvalue())
    with pytest.raises(ValueError, match="not a plain array"):
        ppadf.Decoder.load(tmp_path / "huge.npz")
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        ppadf.Decoder.load(VERSION_1)


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "decoder.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sim.decoder().save(tmp_path / "decoder.npz")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
