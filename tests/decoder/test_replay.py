"""Replay, on events that are made without the package."""

import json
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import main
from pyro_ppadf.decoder.replay.chance import BURST, rotations
from pyro_ppadf.plots import plot_replay
from tests.decoder import simulated as sim

SPEED, GAIN, DURATION = 12.0, 4.0, 0.2
KINDS = ["p_stationary", "p_continuous", "p_fragmented"]
BY_HAND = {"stationary_speed": 0.4, "continuous_speed": SPEED, "gain": GAIN, "shuffles": 99}
CLOCK = (np.arange(200) + 0.5) / 1000


def path(kind, random):
    middle = random.uniform(-0.4, 0.4)
    sweep = middle + SPEED * random.choice([-1, 1]) * (CLOCK - DURATION / 2)
    return [3 * middle + 0 * CLOCK, sweep, random.uniform(-1.6, 1.6, 10).repeat(20)][kind]


def recording(kinds, rates=lambda place: sim.place_rates(place[:, None], sim.CENTERS)):
    """A table of spikes with an event at each whole second, and the events."""
    random, rows = np.random.default_rng(0), []
    for second, kind in enumerate(kinds):
        step, unit = np.nonzero(random.poisson(GAIN * rates(path(kind, random)) / 1000))
        rows.append(pd.DataFrame({"time": second + CLOCK[step], "unit": unit}))
    return pd.concat(rows), np.arange(len(kinds))[:, None] + np.array([0, DURATION])


SPIKES, EVENTS = recording([0, 1, 2] * 20)


@cache
def learned():
    return sim.decoder().replay(SPIKES, EVENTS, shuffles=99)


def test_the_speed_and_the_gain_are_learned_and_the_kinds_told_apart():
    found = learned()
    assert all("stationary_speed" in problem for problem in found.problems)
    for name, truth in (("continuous_speed", SPEED), ("gain", GAIN)):
        entry = found.parameters[name]
        assert entry["low"] < entry["value"] < entry["high"] and entry["value"] == pytest.approx(truth, rel=0.3)
    assert_allclose(found.events[KINDS].sum(axis=1), 1)
    assert (found.events[KINDS].to_numpy().argmax(1) == np.arange(60) % 3).mean() > 0.85
    sweeps, others = found.events[1::3], found.events.drop(found.events.index[1::3])
    assert sweeps.speed.median() == pytest.approx(SPEED, rel=0.25) and sweeps.score.median() > 2 > others.score.median()
    assert (sweeps.p_value <= 0.05).mean() >= 0.8 and (found.events.p_value[::3] <= 0.05).mean() <= 0.15
    called = (found.events.p_value <= 0.05) & (found.events.score > 0)
    assert called[2::3].mean() <= 0.1 and found.summary["significant_and_continuous"] == called.sum()
    assert found.summary["chance_share"] == 0.05 and found.summary["excess_p_value"] < 1e-6
    assert 0 < found.summary["significant_after_correction"] <= found.summary["significant"]


def test_a_swell_of_bursting_units_that_know_no_place_is_significant_only_by_chance():
    random, swell = np.random.default_rng(1), np.exp(-(((CLOCK - 0.1) / 0.04) ** 2))
    first, events = recording([0] * 200, lambda place: swell[:, None] * random.gamma(1, 3, 14))
    spikes = pd.concat([first, first.assign(time=first.time + 0.004)]).sort_values("time")
    p_values = sim.decoder().replay(spikes, events, **BY_HAND).events.p_value
    assert (p_values <= 0.05).mean() <= 0.08 and p_values.mean() > 0.45


def test_ties_between_units_that_are_numbered_by_field_are_no_order():
    spikes, events = recording([0] * 100, lambda place: np.full((len(place), 14), 3.0))
    binned = spikes.assign(time=spikes.time // 0.1 * 0.1 + 0.05).sort_values(["time", "unit"])
    assert (sim.decoder().replay(binned, events, **BY_HAND).events.p_value <= 0.05).mean() <= 0.1


def test_events_that_all_hold_still_at_one_place_are_stationary_and_say_little_of_the_speed():
    found = sim.decoder().replay(
        *recording([0] * 30, lambda place: sim.place_rates(0 * place[:, None] + 0.7, sim.CENTERS)), shuffles=1
    )
    assert found.events.p_stationary.mean() > 0.7 and np.median(found.decoded.mean) == pytest.approx(0.7, abs=0.1)
    assert any("say little of continuous_speed" in problem for problem in found.problems)


@pytest.mark.parametrize("clock", [np.arange(0, 60, 0.03), np.arange(100, 160, 0.03)])
def test_an_animal_that_is_still_or_not_tracked_does_not_run(clock, caplog):
    asleep = ppadf.Behavior(clock, np.ones((len(clock), 1)), ("x",))
    assert not sim.decoder().replay(SPIKES, EVENTS[:3], behavior=asleep, **BY_HAND).events.note.any()
    assert "no time is taken for running" in caplog.text


def test_neither_a_higher_rate_nor_its_course_raises_the_score():
    def scores(spikes):
        return sim.decoder().replay(spikes, EVENTS[::3], **BY_HAND | {"shuffles": 1}).events.score

    within = SPIKES.time % 1 / DURATION
    assert_allclose(scores(SPIKES.assign(time=SPIKES.time // 1 + DURATION * within**1.3)), scores(SPIKES))
    random = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"time": random.uniform(0, 60, n), "unit": random.integers(14, size=n)}) for n in (3000, 9000)
    ]
    assert scores(tables[1]).mean() < scores(tables[0]).mean() < 0


def test_p_values_depend_on_the_seed_and_not_on_the_workers():
    one, three, other = (
        sim.decoder().replay(SPIKES, EVENTS[:6], **BY_HAND | {"shuffles": 600}, **options).events
        for options in ({"workers": 1}, {"workers": 3}, {"seed": 1})
    )
    assert one.equals(three) and one.score.equals(other.score) and not one.p_value.equals(other.p_value)


@given(st.integers(0, 1000))
def test_a_rotation_keeps_every_spike_and_the_order_within_a_burst(seed):
    random = np.random.default_rng(seed)
    times, units = np.sort(random.uniform(0, 0.1, 30)), random.integers(4, size=30)
    for order in rotations(times, units, 0.1, 5, random):
        assert sorted(order) == list(range(30))
        place = np.argsort(order)
        for unit in range(4):
            assert all(
                place[a] < place[b] for a, b in pairwise(np.flatnonzero(units == unit)) if times[b] - times[a] < BURST
            )


def test_rows_keep_their_order_and_odd_ones_are_marked():
    events = [(4, 4.2), (1, 1.2), (1.5, 1.7), (900, 900.2), (1.1, 1.3), (2.1, 2.1), (10, 30), (7, 7.2), (-5, -4.9)]
    found = sim.decoder().replay(SPIKES, events, exclude=[(7.1, 7.5)], **BY_HAND)
    table, outside = found.events, "outside the recorded time"
    assert_array_equal(table[["start", "stop"]], events)
    notes = ["", "overlaps another", "no spikes", outside, "overlaps another", "no duration", "too long"]
    assert table.note.tolist() == [*notes, "partly recorded", outside]
    assert table.dropna().index.tolist() == [0, 1, 4, 7] and list(dict.fromkeys(found.decoded.trial)) == list("0147")
    assert table.spikes[4] == SPIKES.time.between(1.1, 1.3).sum()
    for row in (0, 1, 4):
        times = found.decoded.times[found.decoded.trial == str(row)]
        assert_allclose(times[[0, -1]], events[row])
    assert table.score[1] == pytest.approx(sim.decoder().replay(SPIKES, [events[1]], **BY_HAND).events.score[0])
    with pytest.raises(ValueError, match="marked 'no spikes'"):
        plot_replay(found, 2)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ([], {}, "table of events is empty"),
        ([(2, 1)], {}, "finite start, then its stop"),
        ([(1, np.nan)], {}, "finite start, then its stop"),
        (1000 + EVENTS, {}, "share one clock"),
        ([(1.5, 1.7)], {}, "holds a spike"),
        (EVENTS, {"shuffles": 0}, "shuffles must"),
        (EVENTS, {"gain": -1}, "gain must"),
        (EVENTS, {"workers": 0}, "workers must"),
        (None, {"threshold": 50}, "lower --threshold"),
    ],
)
def test_bad_input_is_refused(events, options, message):
    with pytest.raises(ValueError, match=message):
        sim.decoder().replay(SPIKES, events, **options)


def test_bursts_are_found_but_not_while_the_animal_runs():
    clock = np.arange(0, 60, 0.03)
    running = ppadf.Behavior(clock, np.sin(clock.clip(29.5))[:, None], ("x",))
    options = BY_HAND | {"shuffles": 1, "threshold": 1.5, "min_units": 2, "max_speed": 0.02}
    everywhere, resting = (sim.decoder().replay(SPIKES, behavior=each, **options).events for each in (None, running))
    assert_array_equal(np.unique(np.round(everywhere.start)), np.arange(60))
    assert (np.abs(everywhere.start - np.round(everywhere.start)) < 0.2).all()
    assert 29 <= len(resting) <= 34 and resting.start.max() < 30 and not resting.note.any()


def test_unsorted_spikes_show_sweeps():
    random, units = np.random.default_rng(0), SPIKES.unit.to_numpy()
    marks = np.column_stack([random.normal(units // 3, 0.25), random.normal(units % 2, 0.3), 0 * units])
    spikes = ppadf.UnsortedSpikes(SPIKES.time.to_numpy(), units % 3, marks, tuple("abc"), ("p", "q", "dead"))
    table = sim.fit(sim.unsorted()).replay(spikes, EVENTS[1::3], **BY_HAND).events
    assert (table.p_value <= 0.05).mean() >= 0.7 and table.p_continuous.mean() > 0.6


def test_a_sweep_round_a_circle_has_its_speed():
    turned = ppadf.Behavior(sim.CLOCK[::6], sim.ANGLE[::6] % (2 * np.pi), ("angle",))
    spikes, events = recording(
        [1] * 10, lambda x: 0.5 + 30 * np.exp(5 * (np.cos(x[:, None] - np.arange(-6, 6) * np.pi / 6) - 1))
    )
    table = sim.fit(sim.TURNING, turned, circular="angle").replay(spikes, events, **BY_HAND).events
    assert table.speed.median() == pytest.approx(SPEED, rel=0.25) and table.p_continuous.mean() > 0.6


def test_the_command_writes_what_the_method_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SPIKES.to_csv("spikes.csv", index=False)
    sim.decoder().save("decoder.npz")
    events = np.array([(4, 4.2), (0.5, 0.7), (1, 1.2)])
    pd.DataFrame(1000 * events, columns=["start (ms)", "stop (ms)"]).to_csv("events.csv", index=False)
    command = "replay spikes.csv --decoder decoder.npz --events events.csv --shuffles 99 --stationary-speed 0.4 "
    command += "--continuous-speed 12 --gain 4 --out "
    assert main(f"{command} .".split()) == 2 and "one of the inputs" in capsys.readouterr().err
    assert main(f"{command} out --threshold 2".split()) == 2 and "finding bursts" in capsys.readouterr().err
    assert main(f"{command} out".split()) == 0 and "1 of 3 event(s) are marked 'no spikes'" in capsys.readouterr().out
    table, own = pd.read_csv("out/events.csv"), sim.decoder().replay(SPIKES, events, **BY_HAND)
    assert list(table) == ["start", "stop", "spikes", *KINDS, "speed", "score", "p_value", "q_value", "note"]
    assert_allclose(table.iloc[:, :-1], own.events.iloc[:, :-1])
    decoded = pd.read_csv("out/decoded.csv")
    assert list(decoded) == ["time", "x", "cov_x_x", *KINDS, "event"] and decoded.event.unique().tolist() == [0, 2]
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["events"], summary["tested"], summary["parameters"]["gain"]["value"]) == (3, 2, 4)
    assert {file.name for file in tmp_path.glob("out/*.png")} == {"events.png", "summary.png"}
