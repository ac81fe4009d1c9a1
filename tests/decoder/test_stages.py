"""Regimes of diffusion, inferred from spikes alone."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import main
from pyro_ppadf.decoder.surface import extend, locate
from tests.decoder import simulated as sim


@pytest.mark.long
def test_two_stages_of_sleep_are_found_with_their_diffusions_and_gains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fast = sim.CLOCK // 10 % 2 == 1
    angle = np.cumsum(np.random.default_rng(0).normal(0, np.sqrt(np.where(fast, 5.0, 0.2) * 0.005)))
    rates = 0.5 + 30 * np.exp(5 * (np.cos(angle[:, None] - np.arange(12) * np.pi / 6) - 1))
    rows = [(time, unit) for unit, train in sim.fire(rates * np.where(fast, 1.5, 1)[:, None]).items() for time in train]
    pd.DataFrame(rows, columns=["time", "unit"]).to_csv("sleep.csv", index=False)
    turned = ppadf.Behavior(sim.CLOCK[::6], sim.ANGLE[::6] % (2 * np.pi), ("angle",))
    sim.fit(sim.TURNING, turned, circular="angle").save("awake.npz")
    command = "infer sleep.csv --decoder awake.npz --range 0:40 --regimes 2 --smooth --step 0.5 --method svi --out out"
    assert main(command.split()) == 0
    summary, table = json.loads((tmp_path / "out/summary.json").read_text()), pd.read_csv("out/decoded.csv")
    found = {name: entry["mean"] for name, entry in summary["parameters"].items()}
    assert [found["diffusion_angle_0"], found["diffusion_angle_1"]] == pytest.approx([0.2, 5.0], rel=0.4)
    assert [found["gain_0"], found["gain_1"]] == pytest.approx([1, 1.5], rel=0.1) and summary["converged"]
    assert list(table)[-2:] == ["p_regime_0", "p_regime_1"] and (tmp_path / "out/regimes.png").exists()
    assert ((table.p_regime_1 > 0.5) == (table.time // 10 % 2 == 1)).mean() > 0.9


@pytest.mark.parametrize("options", [{"regimes": 0}, {"regimes": 1.5}, {"regimes": 2, "dwell": 0}])
def test_bad_regimes_are_refused(options):
    with pytest.raises(ValueError, match=f"{list(options)[-1]} must"):
        sim.decoder().infer(sim.SPIKES, **options)


def test_a_pilot_is_extended_to_all_the_data():
    """Counts of two Poisson rates, of which the pilot saw a twentieth, and not a typical one."""

    def gradient(counts, seconds):
        return lambda logs: torch.tensor(counts) - seconds * logs.exp() - logs / 4

    pilot = locate(gradient([150.0, 30.0], 50), torch.zeros(2).double())
    whole = extend(gradient([2000.0, 800.0], 1000), pilot, 1 / 20, torch.full((2,), 2.0).double())
    sd = np.array([2000, 800]) ** -0.5
    assert whole.settled and whole.center.numpy() == pytest.approx(np.log([2, 0.8]), abs=0.5 * sd.min())
    assert whole.scale.norm(dim=1).numpy() == pytest.approx(sd, rel=0.25)
