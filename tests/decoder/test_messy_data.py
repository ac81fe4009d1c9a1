"""What real recordings contain."""

from dataclasses import replace

import numpy as np
import pytest

import pyro_ppadf as ppadf
from tests.decoder import simulated as sim
from tests.decoder.simulated import BEHAVIOR, PATH, SPIKES, TEST


@pytest.fixture
def clean():
    return sim.decoder().decode(SPIKES, time_range=TEST)


@pytest.mark.parametrize(
    ("train", "reason"),
    [([], "0 spike"), ([3.0], "1 spike"), (SPIKES["5"], "same spikes as '5'"), (np.arange(160, 190, 0.1), "0 spike")],
    ids=["silent", "one spike", "a twin", "fires only after training"],
)
def test_a_useless_unit_is_reported_and_changes_nothing(train, reason, clean):
    spikes = SPIKES | {"odd": np.array(train)}
    found = sim.fit(spikes)
    assert reason in found.report["left_out"]["odd"]
    np.testing.assert_allclose(found.decode(spikes, time_range=TEST).mean, clean.mean, atol=1e-9)


def test_a_new_unit_is_left_out_with_a_warning(clean, caplog):
    decoded = sim.decoder().decode(SPIKES | {"99": np.array([160.0, 161.0])}, time_range=TEST)
    assert "left out 2 spike(s)" in caplog.text and "'99'" in caplog.text
    np.testing.assert_array_equal(decoded.mean, clean.mean)


@pytest.mark.parametrize("count", [3, 12])
def test_an_electrode_group_with_a_handful_of_spikes(count):
    spikes = sim.unsorted()
    more = replace(
        spikes,
        times=np.r_[spikes.times, np.linspace(5, 140, count), 160],
        groups=np.r_[spikes.groups, np.full(count + 1, 3)],
        marks=np.r_[spikes.marks, np.ones((count + 1, 3))],
        group_names=(*spikes.group_names, "few"),
    )
    found = sim.fit(more)
    assert ("few" in found.report["left_out"]) == (count == 3)
    assert sim.error(found.decode(more, time_range=TEST)) < 0.2


def test_units_are_matched_by_name(clean):
    decoded = sim.decoder().decode(dict(reversed(SPIKES.items())), time_range=TEST)
    np.testing.assert_allclose(decoded.mean, clean.mean, atol=1e-9)


@pytest.mark.parametrize("rename", [lambda k: int(k) + 1, lambda k: f"cell{k}"])
@pytest.mark.parametrize("silent", [None, "4"])
def test_units_numbered_otherwise_are_refused(rename, silent):
    with pytest.raises(ValueError, match="named differently"):
        sim.decoder().decode({rename(name): train for name, train in SPIKES.items() if name != silent})


def test_a_lost_unit_is_not_taken_as_silent(caplog):
    fewer = {name: train for name, train in SPIKES.items() if name not in ("6", "7")}
    decoded = sim.decoder().decode(fewer, time_range=TEST)
    assert "no unit named '6', '7'" in caplog.text
    assert np.abs(decoded.mean - sim.fit(fewer).decode(fewer, time_range=TEST).mean).mean() < 0.01


@pytest.mark.parametrize("fault", ["nan", "frozen", "parked", "jumps", "repeats"])
def test_faulty_tracking_gives_the_clean_result(fault, clean):
    times, values = BEHAVIOR.times, BEHAVIOR.values.copy()
    if fault == "nan":
        values[1000:1500] = values[::7] = np.nan
    elif fault == "frozen":
        last = 1300 + np.abs(values[1300:1800] - values[1000]).argmax()
        values[1000:last] = values[1000]
    elif fault == "parked":
        values[:500] = -40.0
    elif fault == "jumps":
        values[50::100] = values[51::100] = 30.0
    else:
        times, values = np.repeat(times, 2), np.repeat(values, 2, axis=0)
    found = sim.fit(behavior=ppadf.Behavior(times, values, ("x",)))
    assert np.abs(found.decode(SPIKES, time_range=TEST).mean - clean.mean).mean() < (
        1e-9 if fault == "repeats" else 0.03
    )
    assert found.report["tracked_diffusion"] == pytest.approx(sim.decoder().report["tracked_diffusion"], rel=0.2)


def test_a_rest_is_not_lost_tracking(caplog):
    path = PATH.clip(-0.8, 0.8)
    sim.fit(sim.fire(sim.place_rates(path, sim.CENTERS)), sim.tracked(path))
    assert "left out" not in caplog.text.replace("that fitting left out", "")


GRID = np.stack(np.meshgrid(*[np.linspace(-2, 2, 6)] * 2), -1).reshape(-1, 2)


def test_the_estimate_stays_out_of_parts_never_visited():
    angle = 2 * PATH[:, 0]
    ring = 1.5 * np.column_stack([np.cos(angle), np.sin(angle)])
    spikes = sim.fire(sim.place_rates(ring, GRID, 0.5))
    decoded = sim.fit(spikes, sim.tracked(ring), confinement=4.0, snap=0.16).decode(spikes, time_range=TEST)
    assert sim.error(decoded, ring) < 0.35
    assert np.quantile(np.abs(np.linalg.norm(decoded.mean, axis=1) - 1.5), 0.95) < 0.15


def test_a_long_narrow_arena_is_decoded_as_well_as_a_square_one():
    path = sim.walk(2)
    spikes = sim.fire(sim.place_rates(path, GRID, 0.5))
    square = sim.fit(spikes, sim.tracked(path)).decode(spikes, time_range=TEST)
    narrow = sim.fit(spikes, sim.tracked(path * [500, 1])).decode(spikes, time_range=TEST)
    assert sim.error(square, path) < 0.35
    np.testing.assert_allclose(narrow.mean / [500, 1], square.mean, atol=1e-6)


def test_sleep_is_decoded_without_behaviour():
    replay = np.roll(PATH[::-1], 3000)
    spikes = {name: train + 5000 for name, train in sim.fire(sim.place_rates(replay, sim.CENTERS), seed=5).items()}
    decoded = sim.decoder().decode(spikes)
    assert sim.error(replace(decoded, times=decoded.times - 5000), replay) < 0.2


@pytest.mark.parametrize("change", [lambda t: t + 1e6, lambda t: t * 1000, lambda t: t / 1000])
def test_clocks_that_plainly_differ_are_refused_with_both_ranges(change):
    with pytest.raises(ValueError, match=r"spikes run from \S+ to 199.\d+ s, but the behaviour from \S+ to \S+ s"):
        sim.fit(behavior=ppadf.Behavior(change(BEHAVIOR.times), BEHAVIOR.values, ("x",)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_range": (300, 400)}, r"300 to 400 s, holds no spikes: they run from \S+ to 199"),
        ({"time_range": (20, 10)}, "must stop after it starts"),
        ({"time_range": (0, 1e12)}, "last at most"),
        ({"time_range": (0, 2)}, "fitting needs 5 s"),
        ({"observed": [(500, 600)]}, "0 to 150 s: the observed stretches lie within 500 to 600 s"),
        ({"behavior": (BEHAVIOR.times + 160, BEHAVIOR.values)}, "0 to 150 s, holds no tracked behaviour.* 160 to"),
        ({"behavior": (BEHAVIOR.times, 0 * BEHAVIOR.values)}, "'x' never changes"),
        ({"behavior": (BEHAVIOR.times, np.nan * BEHAVIOR.values)}, "fewer than two complete samples"),
        ({"behavior": (BEHAVIOR.times, BEHAVIOR.values * np.arange(1, 10))}, "above the limit of 8"),
        ({"circular": "z"}, "--circular"),
        ({"circular": "x=-1"}, "state a positive one"),
        ({"components": 2.5}, "components must be a whole number"),
        ({"speed": 1}, "no setting 'speed'"),
    ],
)
def test_bad_input_to_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sim.fit(**options)


def test_limits_are_refused_before_memory_is_taken():
    with pytest.raises(ValueError, match="rows, above the limit"):
        sim.decoder().decode(SPIKES, step=1e-6)
    counts = ppadf.BinnedCounts(np.arange(9.0), 1.0, np.full((9, 1), 10**12), ("0",))
    with pytest.raises(ValueError, match="spikes, above the limit"):
        sim.decoder().decode(counts)
