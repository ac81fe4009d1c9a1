"""Warnings of another clock, of pauses and of angles: given when true, and not otherwise."""

from dataclasses import replace

import numpy as np
import pytest

from pyro_ppadf.decoder.pair import read_pair
from pyro_ppadf.decoder.window import Scope
from pyro_ppadf.recording.coerce import as_spikes
from tests.decoder import simulated as sim
from tests.decoder.simulated import BEHAVIOR, PATH, SPIKES, TEST


def check(spikes=SPIKES, behavior=BEHAVIOR, circular=None, **scope):
    return read_pair(as_spikes(spikes), behavior, Scope(**scope), circular)


def test_a_clean_pair_draws_no_warning(caplog):
    check()
    check(sim.unsorted())
    assert not caplog.text


@pytest.mark.parametrize("offset", [-40, -1.2, 0.9, 7, 120])
def test_an_offset_is_found(offset, caplog):
    found = check(behavior=replace(BEHAVIOR, times=BEHAVIOR.times - offset)).clock
    assert found == pytest.approx((1, offset), abs=0.11) and f"--behavior-offset {found.offset:g} " in caplog.text


@pytest.mark.parametrize("scale", [25 / 30, 2, 1.37, 1 / 60])
def test_a_wrong_rate_is_found(scale, caplog):
    assert check(behavior=replace(BEHAVIOR, times=BEHAVIOR.times / scale)).clock.scale == pytest.approx(scale, rel=1e-3)
    assert "--behavior-sample-rate" in caplog.text


def test_a_clock_is_rarely_made_up_for_another_animal():
    assert sum(check(behavior=sim.tracked(sim.walk(seed=seed))).clock != (1, 0) for seed in range(1, 16)) <= 1


def test_cells_that_are_tuned_to_velocity_are_no_sign_of_an_offset():
    velocity = np.gradient(PATH, axis=0) / np.gradient(PATH, axis=0).std()
    assert check(sim.fire(sim.place_rates(velocity, sim.CENTERS))).clock == (1, 0)


@pytest.mark.parametrize("gaps", [[[60, 66]], [[10 * k, 10 * k + 7] for k in range(1, 19)]], ids=["one", "many"])
def test_pauses_are_found_unless_they_are_stated(gaps):
    paused = {name: train[np.searchsorted(np.ravel(gaps), train) % 2 == 0] for name, train in SPIKES.items()}
    np.testing.assert_allclose(check(paused, time_range=(0, 200)).pauses, gaps, atol=0.3)
    assert not len(check(paused, exclude=gaps).pauses)


def test_excluding_is_the_opposite_of_observing():
    excluded = sim.decoder().decode(SPIKES, time_range=TEST, exclude=[(160, 170)])
    observed = sim.decoder().decode(SPIKES, time_range=TEST, observed=[(0, 160), (170, 200)])
    np.testing.assert_array_equal(excluded.mean, observed.mean)


def test_an_unstated_angle_is_warned_of(caplog):
    angle = sim.tracked(100 * PATH % 360, ("hd",))
    assert check(behavior=angle, circular="hd").angles == [] and "--circular" not in caplog.text
    assert check(behavior=angle).angles == ["hd"] and "--circular hd" in caplog.text


def test_trains_that_end_early_are_not_silent(caplog):
    neo = pytest.importorskip("neo")
    ends = {name: 160.0 if int(name) % 2 else 201.0 for name in SPIKES}
    trains = [
        neo.SpikeTrain(t[t < ends[name]] * 1000, ends[name] * 1000, "ms", name=name) for name, t in SPIKES.items()
    ]
    lasting = {name: train for name, train in SPIKES.items() if ends[name] > 200}
    for time_range, same in ((TEST, lasting), ((150, 160), SPIKES)):
        found, wanted = (sim.decoder().decode(each, time_range=time_range) for each in (trains, same))
        np.testing.assert_allclose(found.mean, wanted.mean, atol=1e-6)
    assert "t_stop differ" in caplog.text and "'1', '3'" in caplog.text
    assert check(trains, time_range=TEST).window.partial
    assert not check(replace(as_spikes(trains), observed=[(0, 200)]), time_range=TEST).window.partial
