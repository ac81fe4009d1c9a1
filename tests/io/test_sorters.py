import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyro_ppadf.io import read_behavior, read_spikes


@pytest.fixture
def phy(tmp_path, file):
    np.save(tmp_path / "spike_times.npy", np.array([[100], [200], [300], [2**33]], dtype=np.uint64))
    np.save(tmp_path / "spike_clusters.npy", np.array([7, 2, 3, 12], dtype=np.int32))
    file("cluster_id\tgroup\n2\tnoise\n3\tmua\n7\tgood\n9\tgood\n", "cluster_group.tsv")
    file("cluster_id\tKSLabel\n2\tgood\n", "cluster_KSLabel.tsv")
    return tmp_path


def test_phy_labels(phy, named, caplog):
    spikes = read_spikes(phy, sample_rate=1000)
    assert named(spikes) == [(0.1, "7"), (0.3, "3"), (2**33 / 1000, "12")]
    assert spikes.unit_names == ("3", "7", "9", "12")
    assert "left out 1 cluster(s) labelled 'noise', with 1 spikes" in caplog.text
    assert named(read_spikes(phy / "spike_times.npy", sample_rate=1000, labels="Good")) == [(0.1, "7")]
    with pytest.raises(ValueError, match="labelled 'good', 'mua', 'noise', 'unsorted'"):
        read_spikes(phy, sample_rate=1000, labels="good,mau")
    (phy / "cluster_group.tsv").unlink()
    assert named(read_spikes(phy, sample_rate=1000, labels="good")) == [(0.2, "2")]


def test_params_are_parsed_and_never_run(phy, file):
    with pytest.raises(ValueError, match=r"params\.py is missing.*--sample-rate"):
        read_spikes(phy)
    touch = f"open({str(phy / 'ran')!r}, 'w')"
    file(f"{touch}\ndat_path = 'C:\\Users\\a.bin'\nsample_rate = 2000.  # Hz\n", "params.py")
    assert read_spikes(phy).times[0] == 0.05
    file(f"sample_rate = {touch}\n", "params.py")
    with pytest.raises(ValueError, match="--sample-rate"):
        read_spikes(phy)
    assert not (phy / "ran").exists()


def test_phy_files_must_match(phy):
    np.save(phy / "spike_clusters.npy", [1])
    with pytest.raises(ValueError, match=r"4 spikes but spike_clusters\.npy has 1"):
        read_spikes(phy, sample_rate=1000)


def test_neuroscope(tmp_path, file, named):
    for name, text in {
        "res.1": "10\n20\n30\n",
        "clu.1": "3\n0\n1\n2\n",
        "res.2": "",
        "clu.2": "0\n",
        "res.10": "5\n",
        "clu.10": "1\n2\n",
    }.items():
        file(text, f"rat.day1.{name}")
    with pytest.raises(ValueError, match=r"rat\.day1\.xml is missing.*--sample-rate"):
        read_spikes(tmp_path)
    xml = "<parameters><acquisitionSystem><samplingRate>100</samplingRate></acquisitionSystem></parameters>"
    for path in (file(xml, "rat.day1.xml"), tmp_path, tmp_path / "rat.day1.clu.1"):
        assert named(read_spikes(path)) == [(0.05, "10:2"), (0.3, "1:2")]
    assert read_spikes(tmp_path, labels="good,mua").unit_names == ("1:1", "1:2", "10:2")
    file("5\n6\n", "rat.day1.res.10")
    with pytest.raises(ValueError, match="shank 10 has 2 spikes"):
        read_spikes(tmp_path)


def test_whl(file):
    behavior = read_behavior(file("5\t6\t7\t8\n-1\t-1\t-1\t-1\n", "rat.whl"), "x,y", sample_rate=40)
    assert behavior.times.tolist() == [0, 0.025]
    assert_array_equal(behavior.values, [[5, 6], [np.nan, np.nan]])


def test_kilosorts_labels_hold_where_phy_gave_none(phy, file):
    file("cluster_id\tKSLabel\n2\tgood\n3\tgood\n7\tmua\n12\tgood\n13\tgood\n", "cluster_KSLabel.tsv")
    assert read_spikes(phy, sample_rate=1000, labels="good").unit_names == ("7", "9", "12")
