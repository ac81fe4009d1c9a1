import errno
import os

import pytest

from pyro_ppadf.atomic import atomic_folder, atomic_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_file_appears_only_at_the_end(tmp_path):
    target = tmp_path / "new" / "decoder.npz"
    with atomic_path(target) as temporary:
        assert temporary.suffix == ".npz"
        temporary.write_text("new")
        assert not target.exists()
    assert contents(target.parent) == {"decoder.npz": "new"}


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failure_leaves_every_earlier_file(tmp_path, failure):
    (tmp_path / "a").write_text("old")
    with pytest.raises(type(failure)), atomic_folder(tmp_path) as stage:
        stage("a").write_text("new")
        stage("b").write_text("half")
        raise failure
    assert contents(tmp_path) == {"a": "old"}


def test_a_disk_that_fills_on_flushing_leaves_every_earlier_file(tmp_path, monkeypatch):
    def fsync(descriptor):
        if os.fstat(descriptor).st_size > 3:
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", fsync)
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError, match="full"), atomic_folder(tmp_path) as stage:
        stage("a").write_text("new")
        stage("b").write_text("too long")
    assert contents(tmp_path) == {"a": "old"}


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_links_modes_and_other_files_stay(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    (tmp_path / "notes").write_text("mine")
    with atomic_folder(tmp_path) as stage:
        stage("link").write_text("new")
    assert contents(tmp_path) == {"real": "new", "link": "new", "notes": "mine"}
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640


def test_a_file_and_a_folder_are_not_confused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError), atomic_folder(tmp_path / "file"):
        pass
    with pytest.raises(IsADirectoryError), atomic_path(tmp_path):
        pass
