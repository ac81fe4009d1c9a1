import subprocess
import sys

PROGRAM = """
import torch, pyro.distributions as dist, pyro_ppadf as ppadf
start = dist.Normal(torch.zeros(1), 1.0).to_event(1)
process = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, 1.0), ppadf.Neurons(5.0, 1.0, 0.0), 1.0)
print(float(process.log_prob(torch.zeros(0, 2).double())))
"""


def test_the_first_run_says_that_it_compiles_and_the_second_loads_from_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first, second = (subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True) for _ in range(2))
    assert "compiling" in first.stderr
    assert "compiling" not in second.stderr
    assert float(first.stdout) == float(second.stdout) < 0
