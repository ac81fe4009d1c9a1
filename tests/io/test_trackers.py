"""DeepLabCut's and SLEAP's files, and the options for tracking. samples/README.md gives the true values."""

import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyro_ppadf.io import guards, read_behavior, read_spikes
from pyro_ppadf.io.pickled_names import strings_in

TRACKERS = Path(__file__).with_name("samples") / "trackers"
SEVERAL = ["dlc_multi.csv", "dlc_multi_table.h5", "dlc_multi_fixed.h5", "sleap.csv", "sleap.h5", "sleap_standard.h5"]
h5py = pytest.importorskip("h5py")


def read(name, *columns, **options):
    """The frames in which anything was seen, and the values in them."""
    behavior = read_behavior(TRACKERS / name, *columns, sample_rate=1, **options)
    seen = ~np.isnan(behavior.values).all(1)
    return behavior.times[seen], behavior.values[seen]


def point(frames, animal, part):
    return np.column_stack([frames, 200 + 2 * frames]) + 100 * animal + 10 * part


@pytest.mark.parametrize("name", ["dlc.csv", "dlc_table.h5", *SEVERAL])
def test_parts_are_chosen_averaged_and_turned_into_a_heading(name, caplog):
    animal = int(name in SEVERAL)
    options = {"animal": "bob"} if animal else {}
    frames, values = read(name, **options)
    assert frames.tolist() == ([1, 2, 4] if "sleap" in name else [0, 1, 2, 3, 4])
    nose = np.where(frames[:, None] == 2, np.nan, point(frames, animal, 0))
    assert_array_equal(values, np.hstack([nose, point(frames, animal, 1)]))
    assert "left out 1 of" in caplog.text and "--min-likelihood" in caplog.text
    assert_array_equal(read(name, "nose", min_likelihood=0.05, **options)[1], point(frames, animal, 0))
    assert_array_equal(read(name, "tail_y", **options)[1][:, 0], point(frames, animal, 1)[:, 1])
    frames, values = read(name, parts="nose,tail", heading="tail,nose", **options)
    assert 2 not in frames
    assert_allclose(values, np.column_stack([point(frames, animal, 0.5), np.full(len(frames), 1.25 * np.pi)]))
    heading = read_behavior(TRACKERS / name, "heading", parts="nose", heading="tail,nose", sample_rate=1, **options)
    assert heading.period.tolist() == [2 * np.pi]


@pytest.mark.parametrize("name", SEVERAL)
def test_several_animals_need_a_choice(name):
    for options in ({}, {"animal": "eve"}):
        with pytest.raises(ValueError, match=r"(?s)(?=.*bob)(?=.*--animal)"):
            read(name, **options)
    with pytest.raises(ValueError, match=r"no body part 'ear' for --parts.*'nose', 'tail'"):
        read(name, animal="ann", parts="ear")


def test_sleap_files_without_stated_axes_and_with_tracks_in_turn(tmp_path):
    with h5py.File(path := shutil.copy(TRACKERS / "sleap.h5", tmp_path), "r+") as file:
        del file["tracks"].attrs["dims"], file["point_scores"].attrs["dims"]
        file["tracks"][0, ..., 4] = file["tracks"][1, ..., :4] = np.nan
    assert read(path, "tail_x")[1][:, 0].tolist() == [11, 12, 114]


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    with h5py.File(path := shutil.copy(TRACKERS / "dlc_table.h5", tmp_path), "r+") as file:
        trap = np.bytes_(pickle.dumps(Touch(tmp_path / "ran"), 0))
        file["df_with_missing"].attrs["non_index_axes"] = trap
        file["df_with_missing/table"].attrs["values_block_0_kind"] = trap
    with pytest.raises(ValueError, match="do not match their names"):
        read(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("protocol", range(6))
def test_names_are_found_in_every_protocol(protocol):
    names = [("scorer", part, axis) for part in ("nose", "Schwänzchen") for axis in "xy"]
    assert strings_in(pickle.dumps(names, protocol)) == [word for name in names for word in name]


@pytest.mark.parametrize(("name", "dataset"), [("sleap.h5", "tracks"), ("dlc_multi_fixed.h5", "tracks/block0_values")])
def test_a_huge_array_is_refused_by_its_declared_size(tmp_path, name, dataset):
    with h5py.File(path := shutil.copy(TRACKERS / name, tmp_path), "r+") as file:
        del file[dataset]
        file.create_dataset(dataset, (2, 2, 2, 10**10), float, chunks=(1, 1, 1, 1000))
    with pytest.raises(ValueError, match=f"limit of {guards.MAX_ARRAY_BYTES:,}"):
        read(path, animal="ann")


def test_what_is_no_tracking_is_refused(file):
    with pytest.raises(ValueError, match="only tracking"):
        read_spikes(TRACKERS / "dlc.csv")
    with pytest.raises(ValueError, match="labelled images"):
        read(file("scorer,me,me\nbodyparts,a,a\ncoords,x,y\nimg0.png,1.5,2\nimg9.png,3,4\n"))
    with pytest.raises(ValueError, match="cut short"):
        read(file((TRACKERS / "sleap.h5").read_bytes()[:3000], "cut.h5"))


def test_frame_times_start_and_offset(file, tmp_path, caplog):
    video, clock = file("x,frame\n5.5,0\n6.5,1\n7.5,3\n"), [10.0, 10.5, 11.25, 12.0]
    np.save(tmp_path / "times.npy", clock)
    numbered = file("frame,time_ms\n3,12000\n1,10500\n0,10000\n", "numbered.csv")
    for times in (clock, tmp_path / "times.npy", file("10.0\n10.5\n11.25\n12.0\n", "times.txt"), numbered):
        assert read_behavior(video, frame_times=times).times.tolist() == [10, 10.5, 12]
    assert read_behavior(video, sample_rate=2, start=4).times.tolist() == [4, 4.5, 5.5]
    assert read_behavior(video, frame_times=clock, start=4).times.tolist() == [4, 4.5, 6]
    assert read_behavior(video, frame_times=clock, offset=-1).times.tolist() == [9, 9.5, 11]
    with pytest.raises(ValueError, match="frame 3 is not among the 3 frame times"):
        read_behavior(video, frame_times=clock[:3])
    assert read_behavior(file("frame,x\n1,5.5\n2,6.5\n"), frame_times=clock[:2]).times.tolist() == clock[:2]
    read_behavior(file("x\n5.5\n6.5\n"), frame_times=clock)
    assert "4 frame times for 2 frames" in caplog.text


@pytest.mark.parametrize("header", ["x,Frame Number", "x,n", "x,img"])
def test_frames_are_found_wherever_they_are_and_whatever_they_are_called(file, header):
    behavior = read_behavior(file(f"{header}\n0.5,4\n0.7,5\n0.1,6\n0.2,20\n0.3,21\n"), sample_rate=2)
    assert behavior.columns == ("x",) and behavior.times.tolist() == [2, 2.5, 3, 10, 10.5]


def test_a_stated_value_is_lost(file, caplog):
    behavior = read_behavior(file("time,x,y\n0,1.5,2\n1,-1,-1\n2,1023,3\n"), lost=[-1, 1023])
    assert_array_equal(behavior.values, [[1.5, 2], [np.nan, np.nan], [np.nan, 3]])
    assert "left out 2 of 3 samples" in caplog.text


def test_a_placeholder_in_one_part_does_not_enter_the_mean(file):
    x = 50 + np.arange(60) / 4
    rows = "".join(f"{k},{a * (k % 10 != 5)},{a * (k % 10 != 5)},{a + 2},{a + 2}\n" for k, a in enumerate(x))
    behavior = read_behavior(file("time,red_x,red_y,green_x,green_y\n" + rows), parts="red,green")
    assert_array_equal(behavior.values[:, 0], np.where(np.arange(60) % 10 == 5, np.nan, x + 1))


def test_memory_grows_in_proportion_to_the_rows(file):
    header, row = (TRACKERS / "dlc_multi.csv").read_text().partition("\n0,")[0], ",1.5,2.5,0.9" * 4
    peaks = []
    for count in (5_000, 50_000):
        path = file(header + "".join(f"\n{frame}{row}" for frame in range(count)))
        tracemalloc.start()
        assert len(read(path, animal="bob", parts="nose,tail")[0]) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


def test_a_rate_for_times_in_seconds_is_warned_of(file, caplog):
    read_behavior(file("time,x\n0,1\n0.5,2\n"), sample_rate=2)
    assert "'time' has fractions, yet --behavior-sample-rate" in caplog.text


@pytest.mark.parametrize("header", ["x_nose,y_nose,likelihood_nose", "nose_x,nose_y,nose_p", "noseX,noseY,noseProb"])
def test_other_spellings_of_a_likelihood(file, header):
    behavior = read_behavior(file(f"time,{header},reward_prob\n0,1,2,0.9,0\n1,3,4,0.1,0\n2,5,6,0.9,1\n"))
    assert np.isnan(behavior.values).tolist() == [[False] * 3, [True, True, False], [False] * 3]


def test_a_likelihood_that_rates_no_column_is_named(file, caplog):
    read_behavior(file("time,x1,y1,likelihood1\n0,1,2,0.9\n1,3,4,0.1\n"), "x1,y1")
    assert "'likelihood1' is low in places, but is not used" in caplog.text


def test_the_start_is_that_of_frame_0_also_with_frame_times(file):
    behavior = read_behavior(file("frame,x\n2,1.5\n3,2.5\n"), frame_times=[100, 101, 102, 103], start=5)
    assert behavior.times.tolist() == [7, 8]
