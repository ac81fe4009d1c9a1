import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_ppadf.recording.angles import looks_circular
from pyro_ppadf.recording.lost import lost_samples

TIMES = np.arange(6000) / 30
PATH = np.column_stack([np.sin(0.5 * TIMES) + np.sin(0.13 * TIMES), np.cos(0.37 * TIMES)])


def lost(values, period=0.0, trial=0 * TIMES):
    return lost_samples(TIMES, values, np.full(values.shape[1], period), trial)


@settings(max_examples=60)
@given(
    st.sampled_from([0.0, -1.0, 1023.0, 65535.0, 3.4e38]),
    st.sampled_from([0.0, 100.0, 300.0]),
    st.floats(0.002, 0.3),
    st.sampled_from([1, 4, 40]),
    st.sampled_from([1, 2]),
    st.booleans(),
)
def test_a_placeholder_is_found_however_often_it_comes(value, center, share, run, dim, whole):
    true = center + 50 * PATH[:, :dim] + np.random.default_rng(0).normal(0, 0.2, (len(TIMES), dim))
    true = true.round() if whole else true
    absent = (np.random.default_rng(1).random(len(TIMES) // run) < share).repeat(run)
    found, harmful = lost(np.where(absent[:, None], value, true)), absent & (np.abs(true - value).max(1) > 20)
    assert (harmful & ~found).sum() <= 0.02 * harmful.sum()
    assert (found & ~absent).mean() < 0.005


def test_a_placeholder_among_angles():
    angle, absent = 2 * PATH[:, :1] % (2 * np.pi), np.arange(len(TIMES)) % 11 == 5
    found = lost(np.where(absent[:, None], -1.0, angle), 2 * np.pi)
    assert found[absent].mean() > 0.95 and not found[~absent].any()


def test_scattered_outliers_are_found_also_when_they_are_many():
    wrong = np.random.default_rng(0).random(len(TIMES)) < 0.08
    assert lost(PATH + wrong[:, None] * np.random.default_rng(1).uniform(2, 5, PATH.shape))[wrong].all()


def test_a_freeze_is_found_by_its_jump_or_by_its_length():
    frozen = PATH.copy()
    frozen[300:400], frozen[2000:] = frozen[300], frozen[2000]
    assert np.flatnonzero(lost(frozen)).tolist() == [*range(300, 400), *range(2000, 6000)]


@pytest.mark.parametrize("path", [PATH, PATH.clip(0, None), (20 * PATH).round()], ids=range(3))
def test_nothing_is_lost_in_rests_at_zero_or_in_coarse_pixels(path):
    assert not lost(path).any()


def test_a_jump_between_trials_is_no_fault():
    reach = np.maximum(TIMES % 2 - 0.8, 0)[:, None]
    assert lost(reach).any() and not lost(reach, trial=TIMES // 2).any()


def test_only_what_crosses_between_its_ends_looks_circular():
    assert looks_circular(3 * PATH[:, 0] % (2 * np.pi), 0 * TIMES) and looks_circular(TIMES % 17, 0 * TIMES)
    assert not looks_circular(TIMES % 17, TIMES // 17)
    assert not any(looks_circular(column, 0 * TIMES) for column in (PATH[:, 0], np.sign(PATH[:, 0])))


def test_a_brief_stall_is_found_when_the_tracker_catches_up():
    stalled = PATH.copy()
    stalled[380:388] = stalled[380]
    assert np.flatnonzero(lost(stalled)).tolist() == list(range(380, 388))


def test_an_angle_that_is_not_given_as_one_is_not_lost_where_it_wraps():
    angle = (2 * PATH[:, :1] + np.random.default_rng(0).normal(0, 0.05, (len(TIMES), 1))) % (2 * np.pi)
    assert not lost(angle).any() and not lost(np.degrees(angle)).any()
