import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_ppadf as ppadf
from tests.cases import double, normal

TRAINS = st.lists(st.lists(st.floats(0, 1e6), max_size=5), min_size=3, max_size=3)


@given(st.lists(TRAINS, min_size=1, max_size=4))
def test_packing_loses_nothing(trials):
    spikes = ppadf.pack_spikes([list(map(np.array, trial)) for trial in trials])
    assert spikes.dtype == torch.float64
    assert (spikes[..., 1:, 0] >= spikes[..., :-1, 0]).all()
    found = ppadf.unpack_spikes(spikes, num_units=3)
    assert [[unit.tolist() for unit in trial] for trial in found] == [list(map(sorted, trial)) for trial in trials]


def test_every_form_of_one_trial_gives_the_same_table():
    table = [[0.1, 2.0], [0.2, 0.0], [0.3, 2.0]]
    forms = [
        [[0.2], [], [0.3, 0.1]],
        [np.array([0.2]), np.array([]), double([0.1, 0.3])],
        {2: [0.1, 0.3], 0: [0.2]},
        {"a": [0.2], "b": [], "c": [0.1, 0.3]},
        np.array(table[::-1]),
    ]
    assert all(ppadf.pack_spikes(form).tolist() == table for form in forms)


def test_ragged_tables_are_padded_and_never_cut():
    spikes = ppadf.pack_spikes([double([[10.5, 0, 0.3]]), torch.zeros(0, 3)], max_events=2, start=10.0)
    assert spikes.tolist() == [[[0.5, 0, 0.3], [math.inf, 0, 0]], [[math.inf, 0, 0]] * 2]
    assert [len(trial) for trial in ppadf.unpack_spikes(spikes)] == [1, 0]
    with pytest.raises(ValueError, match="max_events"):
        ppadf.pack_spikes([[0.1, 0.2]], max_events=1)
    with pytest.raises(ValueError, match="num_units"):
        ppadf.unpack_spikes(double([[0.1, 4]]), num_units=2)
    with pytest.raises(ValueError, match="could be rows"):
        ppadf.pack_spikes([[0.1, 0], [0.2, 1]])
    with pytest.raises(ValueError, match="NaN"):
        ppadf.pack_spikes([[0.1, math.nan]])


def test_pynapple_groups_go_both_ways():
    pytest.importorskip("pynapple")
    spikes = double([[0.1, 2.0], [0.2, 0.0], [0.3, 2.0]])
    group = ppadf.unpack_spikes(spikes, as_pynapple=True)
    assert group[2].t.tolist() == [0.1, 0.3]
    torch.testing.assert_close(ppadf.pack_spikes(group), spikes)
    assert ppadf.pack_spikes([group, group]).shape == (2, 3, 2)


def test_times_with_units_are_read_in_seconds():
    ms = pytest.importorskip("quantities").ms
    parts = normal(), ppadf.ornstein_uhlenbeck(1.0, 1.0), ppadf.Neurons(9.0, 0.5, 0.3)
    truth = ppadf.PointProcessHMM(*parts, 0.5, observed=[[0.0, 0.2]]).log_prob(double([[0.1, 0]]))
    for observed in ([[0, 200]] * ms, [[0 * ms, 200 * ms]]):
        found = ppadf.PointProcessHMM(*parts, 500 * ms, observed=observed).log_prob(ppadf.pack_spikes([[100] * ms]))
        assert float(found) == pytest.approx(float(truth))
