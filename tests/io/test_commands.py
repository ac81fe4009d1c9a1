import argparse
import os
import subprocess
import sys

import pytest

from pyro_ppadf.cli import inputs, inspect


def run_inspect(*arguments):
    parser = argparse.ArgumentParser()
    inspect.add_arguments(parser)
    inspect.run(parser.parse_args(map(str, arguments)))


def test_each_option_reaches_its_own_file(file, named):
    parser = argparse.ArgumentParser()
    inputs.add_input_arguments(parser, behavior="optional")
    spikes = str(file("a,b\n30,4\n", "spikes.csv"))
    options = "--spike-times a --spike-units b --sample-rate 10 --behavior-time-unit ms --observed-time-unit min"
    files = ["--behavior", str(file("t,x,y\n500,1,2\n", "b.csv")), "--observed", str(file("0,1\n", "o.csv"))]
    args = parser.parse_args([spikes, *files, *options.split()])
    assert named(inputs.load_spikes(args)) == [(3, "4")]
    behavior = inputs.load_behavior(args, ["y"])
    assert (behavior.times.tolist(), behavior.values.tolist()) == ([0.5], [[2]])
    assert inputs.load_observed(args).tolist() == [[0, 60]]
    bare = parser.parse_args([spikes])
    assert inputs.load_behavior(bare) is None and inputs.load_observed(bare) is None


def test_inspect_says_what_is_there_and_how_it_is_read(file, capsys):
    run_inspect(file("Time (ms);cell\n500;a\nNA;b\n1500;a\n"))
    text = capsys.readouterr().out
    for part in (
        "2 spikes of 2 units, from 0.500 s to 1.500 s",
        "1 silent",
        "semicolons",
        "in ms",
        "left out 1",
    ):
        assert part in text
    assert "Not as --behavior" in text


def test_inspect_fails_on_what_cannot_be_read(file, tmp_path):
    with pytest.raises(ValueError, match="empty"):
        run_inspect(file(""))
    with pytest.raises(FileNotFoundError):
        run_inspect(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="neither Phy"):
        run_inspect(tmp_path)


def test_imports_stay_light():
    code = (
        "import sys, pyro_ppadf.cli.inspect; assert 'pandas' not in sys.modules;"
        "import pyro_ppadf.datasets; assert not {'torch', 'numba', 'h5py', 'pooch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_output_survives_a_narrow_console(file):
    path = file("time,unit\n0.5,细胞\n")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.run([sys.executable, "-m", "pyro_ppadf", "inspect", path], env=environment, capture_output=True)
    assert shown.returncode == 0 and rb"\u7ec6\u80de" in shown.stdout
