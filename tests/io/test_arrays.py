import sys
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from pyro_ppadf.io import guards, read_behavior, read_intervals, read_spikes

TIMES, UNITS = np.array([0.5, 1.5, 2.25]), np.array([0, 1, 0])
SPIKES = [(0.5, "0"), (1.5, "1"), (2.25, "0")]
CLOCK, XY = np.array([0.0, 1, 2, 3]), np.arange(8.0).reshape(4, 2)


def cell(*items):
    array = np.empty(len(items), dtype=object)
    array[:] = items
    return array


@pytest.fixture(params=["v5", "v7.3", "npz"])
def save(request, tmp_path):
    def write(variables):
        path = tmp_path / ("data.npz" if request.param == "npz" else "data.mat")
        path.unlink(missing_ok=True)
        if request.param == "v5":
            savemat(path, variables, do_compression=True)
        elif request.param == "v7.3":
            pytest.importorskip("pymatreader")
            pytest.importorskip("hdf5storage").savemat(str(path), variables, store_python_metadata=False)
        else:
            np.savez_compressed(path, **variables)
        return path

    return write


matlab = pytest.mark.parametrize("save", ["v5", "v7.3"], indirect=True)


def test_spikes_and_behavior_in_one_file(save, named):
    path = save(
        {
            "spike_times": TIMES,
            "spike_clusters": UNITS,
            "t": CLOCK,
            "pos": XY.T,
            "epochs": np.array([[0, 3.0]]),
        }
    )
    assert named(read_spikes(path)) == SPIKES
    behavior = read_behavior(path)
    assert (behavior.columns, behavior.values.tolist()) == (("x", "y"), XY.tolist())
    assert read_behavior(path, "pos").values.tolist() == XY.tolist()
    assert read_intervals(path, source="epochs").tolist() == [[0, 3]]


def test_options_name_the_variables(save, named):
    path = save({"a": TIMES * 1000, "b": UNITS, "c": CLOCK, "d": XY[:, 1]})
    with pytest.raises(ValueError, match=r"'a', 'b', 'c', 'd'.*--spike-times"):
        read_spikes(path)
    assert named(read_spikes(path, times="a", units="b", time_unit="ms")) == SPIKES
    assert read_behavior(path, "d", times="c").values[:, 0].tolist() == [1, 3, 5, 7]
    with pytest.raises(ValueError, match="not as long"):
        read_behavior(path, "d", times="a")


def test_other_arrangements(save, named):
    assert named(read_spikes(save({"data": np.array([UNITS, TIMES])}))) == SPIKES
    assert read_spikes(save({"cell1": TIMES, "cell2": TIMES[:1]})).unit_names == ("cell1", "cell2")
    counts = read_spikes(save({"time": CLOCK, "spikes": XY.T}))
    assert (counts.bin_width, counts.counts.tolist()) == (1, XY.tolist())


@matlab
def test_cells_and_structs(save, named):
    trains = cell(TIMES[::2], np.array([1.5]), np.empty(0))
    spikes = read_spikes(save({"S": trains, "time": CLOCK, "x": CLOCK}))
    assert named(spikes) == SPIKES and spikes.unit_names == ("0", "1", "2")
    path = save({"spikes": {"times": trains, "UID": np.array([4.0, 8, 9])}, "rat": {"t": CLOCK, "xy": XY}})
    assert read_spikes(path).unit_names == ("4", "8", "9")
    assert read_behavior(path, source="rat").values.tolist() == XY.tolist()
    structs = np.zeros(2, dtype=[("times", object), ("depth", object)])
    structs[0], structs[1] = (TIMES[::2], 1.0), (np.array([1.5]), 2.0)
    assert named(read_spikes(save({"neuron": structs}))) == SPIKES


def test_a_truncated_or_oversized_file_is_refused(save, monkeypatch):
    path = save({"time": np.zeros(10_000), "unit": np.zeros(10_000)})
    monkeypatch.setattr(guards, "MAX_ARRAY_BYTES", 100_000)
    with pytest.raises(ValueError, match="limit of 100,000 bytes when unpacked"):
        read_spikes(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        read_spikes(path)


def test_npy(tmp_path, named):
    path = tmp_path / "data.npy"
    for array in (
        np.column_stack([TIMES, UNITS]).astype(">f4"),
        np.rec.fromarrays([UNITS, TIMES], names="unit,t"),
    ):
        np.save(path, array)
        assert named(read_spikes(path)) == SPIKES
    np.save(path, cell(TIMES, TIMES[:1]))
    with pytest.raises(ValueError, match="could run code"):
        read_spikes(path)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(ValueError, match="limit"):
        read_spikes(path)


def test_files_that_pynapple_saves(tmp_path, named):
    nap = pytest.importorskip("pynapple")
    path = tmp_path / "saved.npz"
    nap.TsGroup({0: nap.Ts(TIMES[::2]), 1: nap.Ts([1.5, 9])}, time_support=nap.IntervalSet(0, 3)).save(path)
    assert named(read_spikes(path)) == SPIKES and read_spikes(path).observed.tolist() == [[0, 3]]
    nap.TsdFrame(CLOCK, XY, columns=["a", "b"]).save(path)
    assert read_behavior(path).values.tolist() == XY.tolist()
    nap.IntervalSet([0, 2], [1, 3]).save(path)
    assert read_intervals(path).tolist() == [[0, 1], [2, 3]]


def test_xlsx(tmp_path, named, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    sheets = {
        "Read me": [["Notes"]],
        "Spikes": [
            ["My rat"],
            [],
            [None, "Time (ms)", "Unit"],
            [None, 500, 0],
            [None, "1500", 1],
            [None, 2250, 0],
        ],
        "Day 1": [["time", "x"], [0, None], [1 / 3, 2]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert named(read_spikes(path)) == SPIKES
    with pytest.raises(ValueError, match="'Spikes', 'Day 1' with --behavior-source"):
        read_behavior(path)
    assert read_behavior(path, source="day 1").times.tolist() == [0, 1 / 3]
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding", bytes(10**6))
    monkeypatch.setattr(guards, "MAX_TEXT_BYTES", 10**5)
    with pytest.raises(ValueError, match="when unpacked"):
        read_spikes(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"pip install openpyxl.*'excel' extra"):
        read_spikes(path)


@matlab
def test_cellexplorers_spikes_are_its_times_in_seconds(save, named):
    trains = cell(TIMES[::2], np.array([1.5, 1.75]))
    spikes = {"times": trains, "ts": cell(*(2e4 * train for train in trains)), "UID": np.array([1.0, 2]), "sr": 2e4}
    assert named(read_spikes(save({"spikes": spikes}))) == [(0.5, "1"), (1.5, "2"), (1.75, "2"), (2.25, "1")]


@matlab
@pytest.mark.parametrize("form", ["nested cells", "structs"])
def test_other_forms_of_units_by_trials(save, form):
    rows = [[np.array([0.1, 0.5 + unit / 10 + trial / 100]) for trial in range(3)] for unit in range(2)]
    stored = np.zeros((2, 3), dtype=[("times", object)])
    for unit, trial in np.ndindex(2, 3):
        stored[unit, trial] = (rows[unit][trial],)
    path = save({"spikes": stored if form == "structs" else cell(*(cell(*row) for row in rows))})
    with pytest.raises(ValueError, match="2 by 3 vectors"):
        read_spikes(path)
    spikes = read_spikes(path, trials="columns")
    assert spikes.restarts.own_time(spikes.times[spikes.units == 1])[1::2].tolist() == [0.6, 0.61, 0.62]


def test_vectors_of_behavior_may_be_timed_by_their_frames(save):
    variables = {"x": XY[:, 0], "y": XY[:, 1], "fps": 2.0}
    assert read_behavior(save(variables), frame_times=CLOCK + 5).times.tolist() == [5, 6, 7, 8]
    behavior = read_behavior(save({**variables, "frame": np.array([2, 3, 8, 9])}), sample_rate=2)
    assert behavior.times.tolist() == [1, 1.5, 4, 4.5] and behavior.values.tolist() == XY.tolist()


@matlab
def test_a_vector_for_each_unit_and_trial(save, caplog):
    trains = cell(*np.sort(np.random.default_rng(0).uniform(0, 5, (6, 30))))
    variables, repeat = {"times": trains, "unit": np.array([4, 4, 4, 7, 7, 7])}, np.array([1, 2, 3, 1, 2, 3])
    assert len(read_spikes(save({**variables, "shank": repeat})).unit_names) == 6 and not caplog.text
    for name, options in ("trial", {}), ("odour", {"trials": "odour"}):
        spikes = read_spikes(save({**variables, name: repeat}), **options)
        assert (spikes.unit_names, spikes.restarts.names) == (("4", "7"), ("1", "2", "3"))
        assert spikes.restarts.own_time(spikes.times[spikes.units == 1]) == pytest.approx(
            np.hstack(trains[3:]), abs=1e-6
        )
    read_spikes(save({**variables, "odour": repeat}))
    assert "'unit' repeats" in caplog.text
