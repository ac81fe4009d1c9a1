"""`.ci/check-install` runs the whole demo, and checks what it finds."""

import json

import numpy as np
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import main
from tests.decoder import simulated as sim


def test_the_demo_refuses_a_bad_seed_at_once(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--seed", "-1"]) == 2
    assert "seed" in capsys.readouterr().err


def test_compare_trusts_a_decoder_of_well_behaved_spikes(tmp_path, capsys):
    population = ppadf.Neurons(15.0, 0.4, torch.linspace(-2.5, 2.5, 8).double()[:, None])
    start, times = dist.Normal(torch.zeros(1).double(), 1.0).to_event(1), np.arange(0, 120, 0.05)
    states, spikes = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(0.5, 1.0), population, 120).simulate(times)
    file, decoder, out = (str(tmp_path / name) for name in ("spikes.csv", "decoder.npz", "out"))
    np.savetxt(file, spikes, fmt=["%.5f", "%d"], delimiter=",", header="time,unit", comments="")
    behavior = ppadf.Behavior(times, states.numpy(), ("x",))
    plain = {"velocity": False, "components": 1, "temper": 0.0, "regimes": 1, "history": False, "time_range": None}
    sim.fit(ppadf.read_spikes(file), behavior, **plain).save(decoder)
    command = ["compare", file, "--decoder", decoder, "--range", "100:104", "--out", out]
    assert main([*command, "--particles", "1"]) == 2 and "--particles" in capsys.readouterr().err
    assert main([*command, "--particles", "500"]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["range"] == [100, 104] and summary["grade"] == "good"
    assert summary["verdict"] in capsys.readouterr().out and (tmp_path / "out" / "comparison.png").exists()
