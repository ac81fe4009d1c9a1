import datetime
import sys

import numpy as np
import pytest

from pyro_ppadf.io import read_behavior, read_events, read_intervals, read_spikes, read_trials

pynwb = pytest.importorskip("pynwb")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    from pynwb.behavior import CompassDirection, Position

    nwb = pynwb.NWBFile("made up", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    nwb.add_unit_column("quality", "the sorter's label")
    nwb.add_unit(id=7, spike_times=[0.5, 2.5], obs_intervals=[[0.0, 4.0], [5.0, 9.0]], quality="good")
    nwb.add_unit(id=3, spike_times=[], obs_intervals=[[0.0, 8.0]], quality="good")
    nwb.add_unit(id=5, spike_times=[1.5], obs_intervals=[[0.0, 9.0]], quality="noise")
    nwb.add_trial(0.0, 1.0)
    nwb.add_trial(1.0, 2.0)
    nwb.add_invalid_time_interval(6.0, 7.0)
    position, compass = Position(), CompassDirection()
    data = np.array([[1, 2], [3, 4], [5, 6]])
    position.create_spatial_series(
        name="led",
        data=data,
        rate=2.0,
        starting_time=10.0,
        conversion=0.5,
        offset=1.0,
        reference_frame="corner",
    )
    compass.create_spatial_series(
        name="angle", data=[0.1, 0.2], timestamps=[1.0, 2.0], reference_frame="north", unit="radians"
    )
    nwb.create_processing_module("behavior", "tracking").add([position, compass])
    path = tmp_path_factory.mktemp("nwb") / "session.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path


def test_units_with_their_intervals_and_trials(path, named, caplog):
    spikes = read_spikes(path)
    assert named(spikes) == [(0.5, "7"), (2.5, "7")] and spikes.unit_names == ("7", "3")
    assert spikes.observed.tolist() == [[0, 4], [5, 6], [7, 8]]
    assert spikes.trials.tolist() == [[0, 1], [1, 2]]
    assert "obs_intervals differ" in caplog.text and "labelled 'noise'" in caplog.text
    assert read_intervals(path).tolist() == [[0, 4], [5, 6], [7, 8]]
    assert read_intervals(path, source="trials").tolist() == [[0, 2]]


def test_series(path):
    position = read_behavior(path)
    assert (position.columns, position.times.tolist()) == (("x", "y"), [10, 10.5, 11])
    assert position.values.tolist() == [[1.5, 2], [2.5, 3], [3.5, 4]]
    angle = read_behavior(path, source="CompassDirection")
    assert (angle.columns, angle.values.tolist()) == (("angle",), [[0.1], [0.2]])
    with pytest.raises(ValueError, match=r"Position/led.*--behavior-source"):
        read_behavior(path, source="speed")


def test_refusals(path, file, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="cut short"):
        read_spikes(file(path.read_bytes()[:5000], "cut.nwb"))
    pytest.importorskip("h5py").File(tmp_path / "other.h5", "w").close()
    with pytest.raises(ValueError, match="not NWB"):
        read_spikes(tmp_path / "other.h5")
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(ValueError, match="pip install pynwb"):
        read_spikes(path)


def test_the_trials_table_keeps_its_trials_apart(path):
    assert read_trials(path).spans.tolist() == [[0, 1], [1, 2]]
    assert read_trials(path, time_unit="ms").spans.tolist() == [[0, 0.001], [0.001, 0.002]]
    assert read_spikes(path, time_unit="ms").trials.tolist() == [[0, 0.001], [0.001, 0.002]]


def test_events_keep_their_order_and_overlaps(path, tmp_path, file):
    pairs = [[5.0, 5.2], [1.0, 1.2], [1.1, 1.3], [1.0, 1.2], [3.0, 3.0]]
    ripples = pynwb.epoch.TimeIntervals(name="sharp_wave_ripples")
    for start, stop in pairs:
        ripples.add_interval(start, stop)
    assert read_events(written(tmp_path / "ripples.nwb", ripples)).tolist() == pairs
    assert read_events(file("start,stop,peak\n" + "".join(f"{a},{b},{a}\n" for a, b in pairs))).tolist() == pairs
    with pytest.raises(ValueError, match="line 3 has no start or stop"):
        read_events(file("start,stop\n1,2\nNaN,NaN\n3,4\n"))
    assert read_events(path, source="trials").tolist() == [[0, 1], [1, 2]]
    with pytest.raises(ValueError, match="--events-source"):
        read_events(path)
    with pytest.raises(ValueError, match="empty"):
        read_events(file("start,stop\n"))


def written(path, *parts):
    nwb = pynwb.NWBFile("made up", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    for part in parts:
        nwb.add_acquisition(part)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path


def test_series_are_joined(tmp_path):
    from pynwb.behavior import CompassDirection, Position, SpatialSeries

    def series(name, data, rate=4.0, **more):
        return SpatialSeries(name=name, data=data, rate=rate, reference_frame="here", **more)

    axes = [series(name, k + np.arange(4) / 2) for k, name in enumerate("xyz")]
    yaw = series("yaw", [350.0, 20.0], 2.0, unit="degrees")
    path = written(tmp_path / "axes.nwb", Position(spatial_series=axes), CompassDirection(spatial_series=yaw))
    for floor in (read_behavior(path, "x,z"), read_behavior(path, source="x,z")):
        assert (floor.columns, floor.values[1].tolist(), floor.period) == (("x", "z"), [0.5, 2.5], None)
    assert read_behavior(path, "x,y", source="x,z").values[1].tolist() == [0.5, 2.5]
    both = read_behavior(path, "x,yaw")
    np.testing.assert_allclose(both.values[:, 1], [350, 5, 20, np.nan])
    assert both.period.tolist() == [0, 360]
    with pytest.raises(ValueError, match="join several with commas"):
        read_behavior(path)


def test_a_series_that_is_no_position_is_not_the_default(tmp_path):
    path = written(tmp_path / "lfp.nwb", pynwb.TimeSeries(name="lfp", data=[1.0, 2.0], unit="V", rate=1.0))
    with pytest.raises(ValueError, match="--behavior-source"):
        read_behavior(path)
    assert read_behavior(path, source="lfp").columns == ("lfp",)


def test_the_confidence_of_a_pose_series_is_used(tmp_path):
    ndx_pose = pytest.importorskip("ndx_pose")
    nose = ndx_pose.PoseEstimationSeries(
        name="nose", data=np.ones((3, 2)), reference_frame="here", confidence=[0.9, 0.1, 0.9], rate=1.0
    )
    assert np.isnan(read_behavior(written(tmp_path / "pose.nwb", nose)).values[:, 0]).tolist() == [False, True, False]


@pytest.fixture
def with_series(tmp_path):
    """Write spatial series at 10 Hz, given by their names, in a group of one kind."""

    def write(kind, **series):
        nwb = pynwb.NWBFile("made up", "id", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
        made = [
            pynwb.behavior.SpatialSeries(name=name, reference_frame="corner", rate=10.0, **fields)
            for name, fields in series.items()
        ]
        nwb.add_acquisition(getattr(pynwb.behavior, kind)(made))
        with pynwb.NWBHDF5IO(tmp_path / "series.nwb", "w") as io:
            io.write(nwb)
        return tmp_path / "series.nwb"

    return write


@pytest.mark.parametrize(
    ("kind", "name", "unit"),
    [("PupilTracking", "a", "m"), ("Position", "eye_position", "m"), ("Position", "wheel", "cm/s")],
)
def test_an_eye_or_a_speed_is_taken_only_by_name(with_series, kind, name, unit):
    path = with_series(kind, **{name: {"data": [1.0, 2.0], "unit": unit}})
    with pytest.raises(ValueError, match="choose a series"):
        read_behavior(path)
    assert read_behavior(path, source=name).values.tolist() == [[1], [2]]


@pytest.mark.parametrize("lost", [-1, -0.5])
def test_a_lost_value_may_be_given_as_stored_or_as_converted(with_series, lost):
    path = with_series("Position", led={"data": [2.0, -1.0, 4.0], "conversion": 0.5})
    np.testing.assert_array_equal(read_behavior(path, lost=lost).values[:, 0], [1, np.nan, 2])


def test_options_and_units_that_a_series_contradicts_are_named(with_series, caplog):
    read_behavior(with_series("CompassDirection", hd={"data": np.linspace(0, 5, 50), "unit": "radians"}))
    assert not caplog.text
    path = with_series("CompassDirection", hd={"data": np.linspace(0, 250, 50), "unit": "radians"})
    read_behavior(path, sample_rate=10, min_likelihood=0.5)
    assert all(words in caplog.text for words in ("--circular hd=360", "count samples", "has no effect"))
