"""Two real processes under torchrun, on loopback. This file is also the program that they run."""

import socket
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import SGD

import pyro_ppadf as ppadf

TRIALS = 5  # two processes get unequal shares


def process(noise):
    start = dist.Normal(torch.zeros(1, dtype=torch.float64), 1.0).to_event(1)
    population = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 8)[:, None])
    return ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, noise), population, 1.0)


def model(spikes, trials):
    noise = pyro.sample("noise", dist.LogNormal(torch.tensor(0.0, dtype=torch.float64), 1.0))
    with pyro.plate("trials", TRIALS, subsample=trials):
        pyro.sample("spikes", process(noise), obs=spikes[trials])


def train(shared):
    """Plain gradient descent, so that equal parameters mean equal gradients."""
    pyro.set_rng_seed(0)
    spikes, optim, trials = process(2.0).simulate([], (TRIALS,))[1], SGD({"lr": 0.01}), torch.arange(TRIALS)
    if shared:
        optim = ppadf.DataParallel(optim, TRIALS)
        trials = optim.trials
    svi = SVI(model, AutoNormal(model), optim, Trace_ELBO())
    for _ in range(3):
        svi.step(spikes, trials)
    return {name: value.detach() for name, value in pyro.get_param_store().items()}


@pytest.mark.long
def test_two_processes_take_the_steps_of_one(tmp_path, monkeypatch):
    truth = train(shared=False)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, __file__, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), truth, atol=1e-10, rtol=0)


def test_it_needs_a_process_group():
    with pytest.raises(ValueError, match="torchrun"):
        ppadf.DataParallel(SGD({"lr": 0.01}), TRIALS)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    torch.save(train(shared=True), Path(sys.argv[1]) / f"{torch.distributed.get_rank()}.pt")
    torch.distributed.destroy_process_group()
