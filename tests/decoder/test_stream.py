"""The live decoder against ``decode``."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import torch

from tests.decoder import simulated as sim

START, STOP = 150.0, 160.0
SETTINGS = {
    "model": sim.WHOLE,
    "regimes": sim.WHOLE | {"regimes": 3, "preference": 0.5},
    "score": {"temper": 0.7, "history": False, "dead_time": 0.03, "lag": 0.07},
}


@cache
def decoder(name="model"):
    return sim.fit(sim.BURSTY, **SETTINGS[name])


def flat(trains=sim.BURSTY, start=START, stop=STOP):
    times = np.concatenate(list(trains.values()))
    units = np.repeat(list(trains), [len(train) for train in trains.values()])
    return times[(times >= start) & (times <= stop)], units[(times >= start) & (times <= stop)]


def feed(stream, ends, times, units, marks=None):
    """Each piece comes unit by unit, and so out of order in time."""
    found = []
    for end in ends:
        new = (times.round(6) > round(stream.time, 6)) & (times.round(6) <= round(end, 6))
        found.append(stream.update(times[new], units[new], until=end, marks=None if marks is None else marks[new]))
    return [np.array(part) for part in zip(*found, strict=True)]


def assert_same(found, decoded):
    assert np.abs((found[0] - decoded.mean) / decoded.stddev).max() < 0.01
    np.testing.assert_allclose(found[1], decoded.covariance, rtol=0.02)


@pytest.mark.parametrize("name", SETTINGS)
def test_it_equals_decode(name):
    decoded, stream = decoder(name).decode(sim.BURSTY, time_range=(START, STOP)), decoder(name).stream(START)
    assert_same(feed(stream, decoded.times, *flat()), decoded)
    assert stream.time == STOP and stream.log_likelihood == pytest.approx(decoded.log_likelihood, abs=0.01)


def test_it_equals_decode_on_a_circle_in_degrees():
    fitted = sim.fit(sim.TURNING, sim.tracked(np.degrees(sim.ANGLE) % 360, ("a",)), circular="a", **sim.WHOLE)
    decoded = fitted.decode(sim.TURNING, time_range=sim.TEST, step=0.1)
    assert np.abs(np.diff(decoded.mean[:, 0])).max() > 300
    assert_same(feed(fitted.stream(START), decoded.times, *flat(sim.TURNING, *sim.TEST)), decoded)


def test_it_equals_decode_with_marks():
    spikes = sim.unsorted()
    fitted = sim.fit(spikes, **sim.WHOLE)
    decoded, stream = fitted.decode(spikes, time_range=(START, STOP)), fitted.stream(START)
    groups = np.array(spikes.group_names)[spikes.groups]
    assert_same(feed(stream, decoded.times, spikes.times, groups, spikes.marks), decoded)
    with pytest.raises(ValueError, match="marks must be finite"):
        stream.update([STOP + 1], ["a"])


@pytest.mark.parametrize("name", SETTINGS)
def test_it_goes_on_from_a_saved_state(name, tmp_path):
    ends, stream = START + np.arange(1, 200) * 0.0113, decoder(name).stream(START)
    feed(stream, ends[:100], *flat())
    stream.save(tmp_path / "stream")
    decoder(name).save(tmp_path / "decoder")
    resumed = type(decoder()).load(tmp_path / "decoder").resume(tmp_path / "stream")
    np.testing.assert_equal(feed(resumed, ends[100:], *flat()), feed(stream, ends[100:], *flat()))


def test_lost_units_are_not_silent_ones_even_after_a_resume(tmp_path):
    rest = {name: train for name, train in sim.BURSTY.items() if name not in ("6", "7")}
    decoded = decoder().decode(rest, time_range=(START, STOP))
    decoder().stream(START, lost=[6, "7"]).save(tmp_path / "stream")
    assert_same(feed(decoder().resume(tmp_path / "stream"), decoded.times, *flat()), decoded)
    with pytest.raises(ValueError, match="lost names '99'"):
        decoder().stream(START, lost=[99])


def test_another_decoders_state_is_refused(tmp_path):
    decoder().stream(START).save(tmp_path / "stream")
    with pytest.raises(ValueError, match="another decoder"):
        sim.fit(sim.SPIKES, **sim.WHOLE).resume(tmp_path / "stream")


@pytest.mark.parametrize("name", ["model", "score"])
@pytest.mark.parametrize(
    ("times", "until", "message"),
    [
        ([151.5, 150.9], None, "in the past"),
        ([151.5, np.nan], None, "NaN"),
        ([151.5, 151.6], 151.55, "until"),
        ([151.5, 151.6], np.nan, "until"),
        ([151.5], 152.0, "shape"),
    ],
)
def test_a_refused_update_changes_nothing(name, times, until, message):
    stream, twin = decoder(name).stream(START), decoder(name).stream(START)
    for each in (stream, twin):
        feed(each, [151.0], *flat())
    with pytest.raises(ValueError, match=message):
        stream.update(times, ["3", "4"], until=until)
    np.testing.assert_equal(feed(stream, [152.0], *flat()), feed(twin, [152.0], *flat()))


@pytest.mark.parametrize("units", [[7, 99, 8.0], torch.tensor([7, 99, 8]), np.array([b"7", b"99", b"8"])])
def test_numbers_name_units_and_an_unknown_one_is_warned_of_once(units, caplog):
    stream, twin = decoder().stream(START), decoder().stream(START)
    caplog.clear()
    for time in (150.1, 150.2):
        found = stream.update([time, time, time], units)
        np.testing.assert_equal(found, twin.update([time, time], ["7", "8"]))
    assert len(caplog.records) == 1 and "99" in caplog.text


def test_memory_does_not_grow():
    stream, random = decoder().stream(0.0), np.random.default_rng(0)

    def held_after(seconds):
        for _ in range(seconds):
            stream.update(stream.time + random.uniform(0.01, 1, 20), random.integers(5, 8, 20), until=stream.time + 1)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    early, late = held_after(100), held_after(1000)
    tracemalloc.stop()
    assert late - early < 5300
