"""fit, decode and infer, from files to files."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import main
from tests.decoder import simulated as sim

FIT = "fit spikes.csv --behavior behavior.csv --range :150 --no-velocity " + " ".join(
    f"--{name.replace('_', '-')} {value}" for name, value in sim.FIXED.items() if name != "velocity"
)
DECODE = "decode spikes.csv --decoder decoder.npz --range 150:200 --out out"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [(time, name) for name, train in sim.SPIKES.items() for time in train]
    pd.DataFrame(rows, columns=["time", "unit"]).to_csv("spikes.csv", index=False)
    pd.DataFrame({"time": sim.BEHAVIOR.times, "x": sim.BEHAVIOR.values[:, 0]}).to_csv("behavior.csv", index=False)
    sim.decoder().save("decoder.npz")


def test_fit_then_decode(capsys):
    assert (
        main(
            f"{FIT.replace('--temper 1.0', '').replace('--diffusion 1.0', '')} --out new.npz --plot fields.png".split()
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert "given" in printed and "2.0: " in printed and "Time rescaling" in printed and Path("fields.png").exists()
    assert main(f"{DECODE.replace('decoder.npz', 'new.npz')} --behavior behavior.csv --step 0.05 --smooth".split()) == 0
    table, summary = pd.read_csv("out/decoded.csv"), json.loads(Path("out/summary.json").read_text())
    assert list(table) == ["time", "x", "cov_x_x"] and table.time.iloc[[0, 1, -1]].tolist() == [150, 150.05, 200]
    rmse = np.sqrt(np.mean((table.x - np.interp(table.time, sim.CLOCK, sim.PATH[:, 0])) ** 2))
    assert rmse < 0.12 and summary["scores"]["rmse"] == pytest.approx(rmse, rel=0.05)
    assert Path("out/decoded.png").read_bytes().startswith(b"\x89PNG")


def test_infer_obeys_its_seed_and_says_when_it_has_not_converged(capsys):
    command = [
        "infer",
        "spikes.csv",
        "--decoder",
        "decoder.npz",
        "--range",
        "150:165",
        "--draws",
        "10",
        "--seed",
        "3",
        "--out",
    ]
    assert main([*command, "a"]) == main([*command, "b"]) == 0
    assert "NOT converged" in capsys.readouterr().out
    assert Path("a/draws.csv").read_text() == Path("b/draws.csv").read_text()
    summary, draws = json.loads(Path("a/summary.json").read_text()), pd.read_csv("a/draws.csv")
    assert not summary["converged"] and set(summary["parameters"]["diffusion_x"]) == {"mean", "sd", "r_hat", "ess"}
    assert summary["parameters"]["diffusion_x"]["mean"] == pytest.approx(draws.diffusion_x.mean())
    assert Path("a/posterior.png").exists() and len(pd.read_csv("a/decoded.csv")) == 751


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (DECODE.replace("spikes.csv", "missing.csv"), "missing.csv: No such file"),
        (DECODE.replace("decoder.npz", "spikes.csv"), "not a whole decoder file"),
        (DECODE.replace("150:200", "-20:-10"), "holds no spikes"),
        (DECODE.replace("150:200", "150"), "START:STOP"),
        (f"{DECODE} --step 0", "the step must be"),
        (f"{DECODE} --device nonsense", "try --device cpu"),
        (f"{DECODE} --behavior behavior.csv --behavior-time-unit ms", "holds no tracked behaviour"),
        (f"{DECODE} --out spikes.csv", "is not a folder"),
        (f"{FIT} --out spikes.csv", "one of the inputs"),
        (f"{FIT} --out new.npz --lag -1", "lag must be a number from 0"),
        (f"{FIT} --out new.npz --plot fields.txt", "must end in"),
        ("nonsense", "invalid choice"),
    ],
)
def test_bad_input_exits_with_one_message(command, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(command.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("out").exists()


@pytest.mark.parametrize(("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt, 130)])
def test_a_failure_while_writing_leaves_the_earlier_results(failure, status, monkeypatch):
    def fail(*_):
        raise failure

    main(DECODE.split())
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    monkeypatch.setattr(Figure, "savefig", fail)
    assert main(f"{DECODE} --step 0.1".split()) == status
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before


def test_names_stay_text():
    name = r"=1+$\nonsense$"
    sim.fit(behavior=sim.tracked(sim.PATH, (name,))).save("decoder.npz")
    assert main(DECODE.split()) == 0
    assert Path("out/decoded.csv").read_text().startswith(f"time,'{name},cov_")


def test_help_and_version_need_no_torch():
    script = (
        "import contextlib, sys; from pyro_ppadf.cli.main import COMMANDS, main\n"
        "for words in [['--version'], ['--help'], *([name, '--help'] for name in COMMANDS)]:\n"
        "    with contextlib.suppress(SystemExit): main(words)\n"
        "assert 'torch' not in sys.modules"
    )
    root = Path(ppadf.__file__).parents[1]
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=root, check=True, capture_output=True, text=True
    ).stdout
    assert printed.startswith(f"ppadf {ppadf.__version__}") and "--dead-time" in printed
    assert subprocess.run([sys.executable, "-m", "pyro_ppadf"], cwd=root, capture_output=True).returncode == 2
