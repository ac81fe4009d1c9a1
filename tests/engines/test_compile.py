import runpy
import subprocess
import sys

PROGRAM = """
import torch, pyro.distributions as dist, pyro_ppadf as ppadf
start = dist.Normal(torch.zeros(1), 1.0).to_event(1)
process = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, 1.0), ppadf.Neurons(5.0, 1.0, 0.0), 1.0)
value = float(process.log_prob(torch.zeros(0, 2).double()))
"""

EMPTY_KERNEL = """
from pyro_ppadf.engines.compiled.compile import entry_point

def nothing(address):
    pass

entry_point(nothing, "1", "an empty kernel")
"""


def test_the_first_run_says_that_it_compiles_and_the_second_does_not(tmp_path, capsys):
    """A real kernel would take half a minute. `.ci/check-install` sees one announced."""
    (script := tmp_path / "kernel.py").write_text(EMPTY_KERNEL)
    for announced in (True, False):
        runpy.run_path(str(script), run_name=__name__)
        assert ("compiling an empty kernel" in capsys.readouterr().err) == announced


def test_another_process_loads_the_filter_from_disk():
    exec(PROGRAM, first := {})
    second = subprocess.run([sys.executable, "-c", f"{PROGRAM}print(value)"], capture_output=True, text=True)
    assert "compiling" not in second.stderr
    assert first["value"] == float(second.stdout) < 0
