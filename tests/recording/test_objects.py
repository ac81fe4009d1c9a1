from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyro_ppadf.recording.coerce import as_behavior, as_spikes
from pyro_ppadf.recording.containers import Behavior, BinnedCounts, SortedSpikes, UnsortedSpikes
from pyro_ppadf.recording.intervals import as_intervals


def named(spikes):
    return [(time, spikes.unit_names[unit]) for time, unit in zip(spikes.times, spikes.units, strict=True)]


def test_containers_sort_stably_and_leave_the_callers_arrays_alone():
    times = np.array([2.0, 1.0, 1.0])
    spikes = SortedSpikes(times, [0, 2, 1], ("a", "b", "c", "silent"), observed=[[5, 6], [0, 3], [2, 4]])
    assert named(spikes) == [(1.0, "c"), (1.0, "b"), (2.0, "a")]
    assert spikes.observed.tolist() == [[0, 4], [5, 6]]
    assert times.flags.writeable and not spikes.times.flags.writeable
    assert UnsortedSpikes(times, [0, 0, 0], [7, 8, 9], ("t",), ("amp",)).marks.tolist() == [[8], [9], [7]]
    assert_array_equal(Behavior(times, [1, np.nan, np.inf], ("x",)).values[:, 0], [np.nan, np.nan, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SortedSpikes([np.nan], [0], ("a",)), "must be finite"),
        (lambda: SortedSpikes([1.0], [1], ("a",)), "integers from 0 to 0"),
        (lambda: SortedSpikes([1.0], [0.5], ("a",)), "integers from 0 to 0"),
        (lambda: SortedSpikes([1.0], [0, 0], ("a",)), "one entry per spike"),
        (lambda: SortedSpikes([1.0], [0], ("a", "a")), "more than once"),
        (lambda: UnsortedSpikes([1.0], [0], [np.nan], ("t",), ("amp",)), "dead channel"),
        (lambda: BinnedCounts([0, 1], 1, [0.5, 1], ("a",)), "not rates"),
        (lambda: BinnedCounts([0, 0], 1, [1, 1], ("a",)), "overlap"),
        (lambda: BinnedCounts([0, 1], 0, [1, 1], ("a",)), "bin_width"),
        (lambda: Behavior([0, 1], [[1, 2]], ("x", "y")), r"\[2, 2\], not \[1, 2\]"),
        (lambda: as_intervals([[2, 1]]), "from 2.0 to 1.0"),
        (lambda: as_intervals([1, 2, 3]), "pairs"),
        (lambda: as_spikes("spikes.csv"), "read_spikes"),
        (lambda: as_spikes(([0.1, 0.2], [0.3, 0.4])), "as a list"),
        (lambda: as_spikes([0.1, 0.2]), "list of numbers"),
        (lambda: as_spikes(None), "NoneType"),
        (lambda: as_behavior(np.zeros((5, 2))), "pair"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_intervals():
    assert as_intervals((1, 2)).tolist() == [[1, 2]]
    assert as_intervals([]).shape == (0, 2)
    assert as_intervals([[0, 9], [1, 2], [9, 10], [11, 11]]).tolist() == [[0, 10]]
    assert as_intervals([[1, 2], [0, 1]], merge=False).tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    "spikes",
    [
        {0: [0.5, 2.5], 1: [1.5]},
        {"time": [0.5, 1.5, 2.5], "unit": [0, 1, 0]},
        [[0.5, 2.5], np.array([[1.5]])],
        ([2.5, 0.5, 1.5], [0.0, 0.0, 1.0]),
        np.array([[0.5, 0], [1.5, 1], [2.5, 0]]),
        pd.DataFrame({"Cluster_ID": [0, 1, 0], "Time (ms)": [500, 1500, 2500]}),
        pd.DataFrame({"unit": [0, 1, 0]}, index=pd.to_timedelta([0.5, 1.5, 2.5], unit="s")),
    ],
)
def test_spikes_in_memory(spikes):
    assert named(as_spikes(spikes)) == [(0.5, "0"), (1.5, "1"), (2.5, "0")]


def test_silent_units_stay():
    assert as_spikes({"a": [], "b": [1.0]}).unit_names == ("a", "b")
    frame = pd.DataFrame({"time": [0.5], "unit": pd.Categorical(["b"], ["a", "b"])})
    assert as_spikes(frame).unit_names == ("a", "b")


def test_behavior_in_memory():
    times, values = [0.0, 0.5], np.array([[1.0, 2.0], [3.0, np.nan]])
    frame = pd.DataFrame(values, index=times, columns=["x", "y"])
    for source in (
        (times, values),
        frame,
        frame.rename_axis("t").reset_index(),
        {"time": times, **frame.reset_index(drop=True)},
    ):
        behavior = as_behavior(source)
        assert behavior.columns == ("x", "y") and behavior.times.tolist() == times
        assert_array_equal(behavior.values, values)
        assert as_behavior(source, "x").values.tolist() == [[1], [3]]
    assert as_behavior((times, [1, 2]), "angle").columns == ("angle",)


def test_pynapple():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet([0, 5], [3, 6])
    trains = {4: nap.Ts([0.5, 2.5]), 9: nap.Ts([1.5, 5.5])}
    group = nap.TsGroup(trains, time_support=support)
    spikes = as_spikes(group)
    assert named(spikes) == named(as_spikes(trains)) == [(0.5, "4"), (1.5, "9"), (2.5, "4"), (5.5, "9")]
    assert spikes.observed.tolist() == [[0, 3], [5, 6]]
    counts = as_spikes(nap.TsdFrame([0.5, 1.5, 2.5], np.array([[1, 0], [0, 1], [1, 0]]), columns=[4, 9]))
    assert (counts.bin_width, counts.unit_names, counts.counts[:, 0].tolist()) == (1, ("4", "9"), [1, 0, 1])
    behavior = as_behavior(nap.TsdFrame([0.0, 1.0], np.array([[1.0, 2], [3, 4]]), columns=["a", "b"]), "b")
    assert behavior.values.tolist() == [[2], [4]]


def test_neo():
    neo = pytest.importorskip("neo")
    import quantities as pq

    segment = neo.Segment()
    segment.spiketrains.append(neo.SpikeTrain([500, 2500], units="ms", t_stop=3000, name="a"))
    segment.spiketrains.append(neo.SpikeTrain([1.5], units="s", t_stop=3, name="b"))
    block = neo.Block()
    block.segments.append(segment)
    for source in (block, segment, segment.spiketrains, tuple(segment.spiketrains)):
        assert named(as_spikes(source)) == [(0.5, "a"), (1.5, "b"), (2.5, "a")]
        assert as_spikes(source).observed.tolist() == [[0, 3]]
    signal = neo.AnalogSignal([[1.0], [2.0]], units="cm", sampling_period=20 * pq.ms, t_start=100 * pq.ms)
    assert_allclose(as_behavior(signal).times, [0.1, 0.12])


def test_quantities_of_time_are_converted_everywhere():
    neo = pytest.importorskip("neo")
    import quantities as pq

    from pyro_ppadf import pack_spikes

    epoch = neo.Epoch([1000, 5000] * pq.ms, [2, 1] * pq.s)
    for intervals in (epoch, [[1000, 3000], [5000, 6000]] * pq.ms, [(1 * pq.s, 3000 * pq.ms), (5, 0.1 * pq.min)]):
        assert_allclose(as_intervals(intervals), [[1, 3], [5, 6]])
    times = [500, 2500] * pq.ms
    assert pack_spikes([neo.SpikeTrain(times, t_stop=3 * pq.s)]).tolist() == [[0.5, 0], [2.5, 0]]
    for spikes in (SortedSpikes(times, [0, 0], ("a",)), {"a": list(times)}, {"time": times, "unit": ["a", "a"]}):
        assert named(as_spikes(spikes)) == [(0.5, "a"), (2.5, "a")]
    with pytest.raises(ValueError, match="unit of time, not cm"):
        as_intervals([1, 2] * pq.cm)


def test_a_spikeinterface_sorting():
    core = pytest.importorskip("spikeinterface.core")
    trains = {4: np.array([500, 2500]), 9: np.array([1500]), 2: np.array([7])}
    sorting = core.NumpySorting.from_unit_dict([trains], 1000.0)
    sorting.set_property("quality", ["good", "", "noise"])
    assert named(as_spikes(sorting)) == [(0.5, "4"), (1.5, "9"), (2.5, "4")]
    with pytest.raises(ValueError, match="2 segments"):
        as_spikes(core.NumpySorting.from_unit_dict([trains, trains], 1000.0))


@pytest.mark.parametrize("starts", [(-1, -1), (-1, 5)], ids=["restarting", "one clock"])
def test_the_segments_of_a_block_are_trials(starts):
    neo = pytest.importorskip("neo")
    block = neo.Block()
    for start in starts:
        block.segments.append(segment := neo.Segment())
        segment.spiketrains.extend([neo.SpikeTrain([start + k], start + 3, "s", t_start=start) for k in (1, 2)])
    spikes = as_spikes(block)
    own = spikes.restarts.own_time(spikes.times) if starts[0] == starts[1] else spikes.times
    assert own.tolist() == [start + k for start in starts for k in (1, 2)] and spikes.units.tolist() == [0, 1, 0, 1]
    assert np.diff(spikes.trials).tolist() == [[3], [3]] and spikes.trials[0, 1] < spikes.trials[1, 0]


def test_a_sorting_is_known_by_its_methods():
    sorting = SimpleNamespace(
        get_num_segments=lambda: 1,
        get_unit_ids=lambda: ["a", "b"],
        get_unit_spike_train=lambda unit, segment_index, return_times: np.array([0.5 if return_times else 500]),
        get_property={"KSLabel": ["good", "noise"]}.get,
    )
    assert named(as_spikes(sorting)) == named(as_spikes(SimpleNamespace(sorting=sorting))) == [(0.5, "a")]
