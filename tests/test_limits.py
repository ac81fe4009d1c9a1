"""Work far beyond any real use is refused at once, by a process whose memory is capped."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))

import pyro.distributions as dist, torch
import pyro_ppadf as ppadf

def process(duration):
    start = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    neurons = ppadf.Neurons(9.0, 1.0, torch.zeros(3, 2))
    return ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, 1.0, dim=2), neurons, duration)

decoder = ppadf.Decoder.load("tests/decoder/decoder_v1.npz")
spikes = {name: [1.0, 5e6] for name in decoder._fitted.names}
for call in (
    lambda: process(1e12).simulate([]),
    lambda: ppadf.exact_filter(process(1.0), torch.zeros(0, 2).double(), [1.0], cells=10**6),
    lambda: decoder.decode(spikes),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
def test_simulated_events_grid_cells_and_output_rows_have_limits(pytestconfig):
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=pytestconfig.rootpath)
    assert done.returncode == 0, done.stderr
    events, cells, rows = done.stdout.splitlines()
    assert "candidate spikes" in events
    assert "cells" in cells
    assert "rows, above the limit" in rows
