from contextlib import suppress

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pyro_ppadf.io import read_behavior, read_intervals, read_spikes, write_csv

repeatable = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
times = st.integers(0, 10**9).map(lambda ticks: (10 * ticks + 5) / 10**4)


@st.composite
def saved(draw, header, rows):
    """The bytes of a table in one of the ways that people save it."""
    separator = draw(st.sampled_from([",", ", ", ";", "\t", "|", "  "]))
    decimal = draw(st.sampled_from(".,")) if "," not in separator else "."
    quote = draw(st.sampled_from(["", '"']))
    lines = [[str(cell).replace(".", decimal) for cell in row] for row in rows]
    if header:
        lines.insert(0, list(map(draw(st.sampled_from([str, str.upper, str.title])), header)))
    lines = [separator.join(quote + cell + quote for cell in line) for line in lines]
    for _ in range(draw(st.integers(0, 2))):
        lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", "  ", "# a remark"])))
    title = draw(st.sampled_from([[], ["Séance"], ["Rat 12, day 3", ""]])) if header else []
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = end.join(title + lines) + draw(st.sampled_from(["", end]))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])))


@repeatable
@given(st.data())
def test_every_spike_comes_back(file, named, data):
    unit = data.draw(st.sampled_from([st.integers(0, 300).map(str), st.sampled_from(["a", "tt1c2", "é"])]))
    spikes = data.draw(st.lists(st.tuples(times, unit), min_size=1, max_size=30))
    order = data.draw(st.sampled_from([1, -1]))
    header = data.draw(st.sampled_from([["time", "unit"], ["spike_time", "cluster_id"]]))
    path = file(data.draw(saved(header[::order], [row[::order] for row in spikes])))
    assert named(read_spikes(path)) == sorted(spikes, key=lambda spike: spike[0])


@repeatable
@given(st.data())
def test_every_sample_comes_back(file, data):
    value = st.integers(-(10**6), 10**6).map(lambda n: n / 100)
    clock = sorted(data.draw(st.sets(times, min_size=2, max_size=30)))
    rows = [(time, data.draw(value), data.draw(value | st.just(np.nan))) for time in clock]
    rows[-1] = (*rows[-1][:2], 1.5)
    header = data.draw(st.sampled_from([None, ["time", "x", "y"]]))
    behavior = read_behavior(file(data.draw(saved(header, rows))))
    assert behavior.columns == ("x", "y")
    assert_array_equal(np.column_stack([behavior.times, behavior.values]), rows)


@repeatable
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20))
def test_written_numbers_keep_every_digit(tmp_path, values):
    write_csv(tmp_path / "out.csv", {"time": np.arange(len(values)), "x": values})
    assert read_behavior(tmp_path / "out.csv").values[:, 0].tolist() == values


pieces = [
    "time",
    "unit",
    "start",
    "x",
    "1",
    "0",
    "0.5",
    "2,5",
    "NA",
    "inf",
    "1:02.5",
    "(ms)",
    "é",
    *',,;\t "#\n\n\n\r',
]


@repeatable
@given(st.lists(st.sampled_from(pieces), max_size=40).map("".join) | st.binary(max_size=60))
def test_anything_is_read_or_refused_with_a_message(file, content):
    for read in (read_spikes, read_behavior, read_intervals):
        with suppress(ValueError):
            read(file(content))
