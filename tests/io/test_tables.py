import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyro_ppadf.io import guards, read_behavior, read_intervals, read_spikes, write_csv

CLEAN = "time,unit\n0.125,2\n0.5,10\n1234.5,2\n"
SPIKES = [(0.125, "2"), (0.5, "10"), (1234.5, "2")]

FORMS = {
    "clean": CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "legacy code page": ("Séance\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac": CLEAN.replace("\n", "\r"),
    "title and details": "My rat, day 2\nSample rate,30000\nTime,12:30\n\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "no header": CLEAN[10:],
    "title, no header": "My rat\n" + CLEAN[10:],
    "unit first, no header": "2 0.125\n10 0.5\n2 1234.5\n",
    "aligned": "  time (s)   unit\n   0.125      2\n   0.5       10\n1234.5        2\n",
    "savetxt": "# time unit\n1.25e-01 2.0e+00\n5.0e-01 1.0e+01\n1.2345e+03 2.0e+00\n",
    "milliseconds": "Cluster_ID\tTime (ms)\n2\t125\n10\t500\n2\t1234500\n",
    "camel case": "spikeTimeMs,neuronId\n125,2\n500,10\n1234500,2\n",
    "row of units": "time,unit\nms,id\n125,2\n500,10\n1234500,2\n",
    "decimal comma": "Zeit;Neuron\n0,125;2\n0,5;10\n1.234,5;2\n",
    "decimal comma and spaces": "0,125 2\n0,5 10\n1234,5 2\n",
    "thousands": 'time,unit\n0.125,2\n0.5,10\n"1,234.5",2\n',
    "clock": "time,unit\n0:00:00.125,2\n0:00:00.5,10\n0:20:34.5,2\n",
    "blank and unsorted": "time,unit,\n1234.5,2,\n\n  \nNA,NA,\n0.125,2.0,\n# checked\n0.5,10,\n,,\n",
    "pandas index": ",time,unit\n0,0.125,2\n1,0.5,10\n2,1234.5,2\n",
    "pandas default header": "0,1\n" + CLEAN[10:],
    "R row names": '"time" "unit"\n"1" 0.125 2\n"2" 0.5 10\n"3" 1234.5 2\n',
    "extra columns": 'time,unit,amplitude,note\n0.125,2,7.5,"two\nlines"\n0.5,10,1,\n1234.5,2,3,\n',
    "unknown header": "when,who\n" + CLEAN[10:],
    "unit inside the header": "time_ms_raw,unit\n125,2\n500,10\n1234500,2\n",
    "onsets": "onset,who\n" + CLEAN[10:],
    "trials on one clock": "time,unit,trial\n0.125,2,1\n0.5,10,1\n1234.5,2,2\n",
    "column per unit, decimal comma": "2\t10\n\t0,5\n0,125\t\n1234,5\t\n",
    "totals": CLEAN + "1235.125,Total\n",
    "column per unit": "2,10\n0.125,0.5\n1234.5,\n",
    "column per unit in ms": "2 (ms),10 (ms)\n125,500\n1234500,NA\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_clean_result(file, named, form):
    spikes = read_spikes(file(FORMS[form]))
    assert named(spikes) == SPIKES
    assert spikes.unit_names == ("2", "10")


WHOLE = "time,unit\n" + "".join(f"{300 * n * n},1\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "flag", "options", "first"),
    [
        ("time;unit\n1,250;1\n2,500;2\n", "--decimal", {"decimal": ","}, (1.25, "1")),
        ("time;unit\n1,250;1\n2,500;2\n", "--decimal", {"decimal": "."}, (1250, "1")),
        (WHOLE, "--sample-rate", {"sample_rate": 30000}, (0.01, "1")),
        (WHOLE, "--spike-time-unit", {"time_unit": "ms"}, (0.3, "1")),
        ("time (samples),unit\n30,1\n", "--sample-rate", {"sample_rate": 1000}, (0.03, "1")),
        ("time (fortnights),unit\n30,1\n", "--spike-time-unit", {"time_unit": "min"}, (1800, "1")),
        ("time,timestamp,unit\n1.5,2.5,1\n", "--spike-times", {"times": "timestamp"}, (2.5, "1")),
        ("time,cell,cluster\n1.5,2,1\n", "--spike-units", {"units": "Cell"}, (1.5, "2")),
        ("1.5 3 4\n1.7 1 2\n2.9 1 1\n", "--spike-units", {"units": "2,3"}, (1.5, "3:4")),
        ("a,b\n2.5,1.5\n0.5,3.5\n", "--spike-layout", {"layout": "columns"}, (0.5, "a")),
        ("time,unit\n1.5,细胞一\n".encode("gbk"), "--encoding", {"encoding": "gbk"}, (1.5, "细胞一")),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(file, named, text, flag, options, first):
    with pytest.raises(ValueError, match=flag):
        read_spikes(file(text))
    assert named(read_spikes(file(text), **options))[0] == first


LONG = "time,unit\n" + "0.5,1\n" * 300


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,unit\n", "no rows"),
        ("time,unit,k\n0.1,1,1\n0.9,1,1\n0.2,1,2\n0.8,1,2\n", "several values of 'k'.*--spike-trials"),
        ("time\n0.5\n", "no units"),
        ("time,unit\n0.5,1\n\nabout 2,1\n2.5,1\n", "row 4 of column 'time' holds 'about 2'"),
        ("#DIV/0!,1\n0.5,1\n2.5,1\n", "row 1 .* holds '#DIV/0!'"),
        ("time,unit\n0.5,1\ninf,1\n", "row 3 .* infinite"),
        ("time,unit\n0,5,1\n0,75,2\n", "more cells than the header"),
        (LONG + "0.5,1,7\n", "line 302 has 3 cells"),
        (LONG + '0.5,"1\n0.6,1\n0.7,1"\n', "quote in row 302"),
        (LONG + '0.5,"1\n0.6,1\n', "unclosed quote"),
        ("0.1 0.2 0.3\n0.4     0.6\n0.7 0.8 0.9\n", "line 2 has fewer cells"),
        (LONG + "\0\0\0", "damaged"),
        (gzip.compress(LONG.encode())[:-9], "cut short"),
        ('{"time": [1, 2]}', "JSON"),
        (b"\x80\x04K\x01.", "pickle"),
    ],
    ids=range(16),
)
def test_bad_tables_name_the_file_and_the_cause(file, text, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{message}"):
        read_spikes(file(text))


def test_incomplete_rows_are_reported(file, named, caplog):
    spikes = read_spikes(file("time,unit\n0.5,a\nNA,silent\n0.7,\n0.5,a\n"))
    assert named(spikes) == [(0.5, "a"), (0.5, "a")] and spikes.unit_names == ("a", "silent")
    assert "table.csv: left out 2 row(s) without a time and a unit, the first being row 3" in caplog.text


def test_units_that_look_alike_stay_apart(file):
    assert read_spikes(file("time,unit\n0.5,1.1\n0.6,1.10\n")).unit_names == ("1.1", "1.10")
    assert len(read_spikes(file("time,unit\n0.5,9007199254740993\n0.6,9007199254740992\n")).unit_names) == 2
    assert read_spikes(file("time,tetrode,cluster\n0.5,1,1\n0.6,2,1\n")).unit_names == ("1:1", "2:1")
    assert read_spikes(file("time,tetrode,cluster\n0.5,1,1\n0.6,2,2\n")).unit_names == ("1", "2")


def test_marks(file, named):
    path = file("time,Tetrode,amp2,amp1,cluster\n0.7,8,1.5,0,1\n0.5,3,2.5,9,2\n")
    spikes = read_spikes(path)
    assert (spikes.group_names, spikes.groups.tolist()) == (("3", "8"), [0, 1])
    assert (spikes.mark_names, spikes.marks.tolist()) == (("amp1", "amp2"), [[9, 2.5], [0, 1.5]])
    assert read_spikes(path, marks="amp2").marks.tolist() == [[2.5], [1.5]]
    assert named(read_spikes(path, units="cluster")) == [(0.5, "2"), (0.7, "1")]


def test_counts(file):
    rows = "".join(f"{time},{index},0\n" for index, time in enumerate([0, 50, 100, 150, 900]))
    counts = read_spikes(file("time_ms,7,9\n" + rows))
    assert (counts.bin_width, counts.unit_names) == (0.05, ("7", "9"))
    assert counts.counts.T.tolist() == [[0, 1, 2, 3, 4], [0] * 5]
    assert_allclose(read_spikes(file("bin start (ms),a,b\n" + rows)).times, counts.times + 0.025)
    with pytest.raises(ValueError, match="not rates"):
        read_spikes(file("time,a,b\n0,1.5,0\n1,2,0\n"), layout="counts")


@pytest.mark.parametrize(
    "text",
    [
        "time,x,y\n0,1.5,NaN\n0.5,-2,3\n",
        "Frame;Y (cm);X (cm);Time [ms];Note\n1;;1,5;0;lost\n2;3;\u22122;500;\n",
        "0 1.5 NA\n0.5 -2 3\n",
        ",x,y\n0.0,1.5,\n0.5,-2,3\n",
        "timestamp,x,y\n1970-01-01T00:00:00.0,1.5,#N/A\n1970-01-01T00:00:00.5,-2,3\n",
    ],
)
def test_behavior(file, text):
    behavior = read_behavior(file(text))
    assert (behavior.columns, behavior.times.tolist()) == (("x", "y"), [0, 0.5])
    assert_array_equal(behavior.values, [[1.5, np.nan], [-2, 3]])
    assert read_behavior(file(text), "y,x").values[1].tolist() == [3, -2]


def test_behavior_options(file):
    with pytest.raises(ValueError, match="row 3 of column 'x' holds 'lost'"):
        read_behavior(file("time,x,y\n0,1,2\n1,lost,2\n2,lost,3\n"))
    with pytest.raises(ValueError, match=r"no column 'z'.*'time', 'x'"):
        read_behavior(file("time,x\n0,1\n"), ["z"])
    with pytest.raises(ValueError, match="no column of behaviour"):
        read_behavior(file(CLEAN))
    with pytest.raises(ValueError, match="--behavior-sample-rate"):
        read_behavior(file("x,y\n5,1\n4,2\n"))
    assert read_behavior(file("x,y\n5,1\n4,2\n"), sample_rate=4).times.tolist() == [0, 0.25]
    assert read_behavior(file("frame,x\n8,1\n10,2\n"), sample_rate=4).times.tolist() == [2, 2.5]
    assert read_behavior(file("0 3.1\n1 3.2\n"), "angle").columns == ("angle",)


def test_intervals(file):
    for text in (
        "start,stop\n5,6\n0,2\n",
        "0 1\n0.5 2\n5 6\n",
        "n,End (ms),Start (ms)\n1,2000,0\n2,6000,5000\n",
    ):
        assert read_intervals(file(text)).tolist() == [[0, 2], [5, 6]]
    with pytest.raises(ValueError, match="'start' and 'stop'"):
        read_intervals(file("start,duration\n0,2\n"))


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_TEXT_BYTES", LONG),
        ("MAX_TEXT_BYTES", gzip.compress(LONG.encode())),
        ("MAX_CELLS", LONG),
        ("MAX_COLUMNS", "1," * 200),
    ],
    ids=range(4),
)
def test_limits(file, monkeypatch, limit, content):
    monkeypatch.setattr(guards, limit, 100)
    with pytest.raises(ValueError, match="limit of 100 "):
        read_spikes(file(content))


def test_written_names_are_not_formulas_and_read_back(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(path, {"time": [0.1, 1e9 + 1 / 3], "=1+1": [-1, 2], "a;=b": [np.nan, 1], "note": ["@x", "-3"]})
    assert path.read_text() == "time,'=1+1,\"a;=b\",note\n0.1,-1,nan,'@x\n1000000000.3333334,2,1.0,-3\n"
    behavior = read_behavior(path, ["=1+1", "a;=b"])
    assert behavior.times.tolist() == [0.1, 1e9 + 1 / 3] and behavior.values[1].tolist() == [2, 1]
    with pytest.raises(ValueError, match="same length"):
        write_csv(path, {"a": [1], "b": [1, 2]})
