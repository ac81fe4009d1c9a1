"""What is done with the stored files, alike when they were made and whenever they are checked."""

import json
from pathlib import Path

import numpy as np
import torch
from pyro.distributions import MultivariateNormal

import pyro_ppadf as ppadf
from pyro_ppadf.cli.main import main
from pyro_ppadf.io import write_csv

STORED = Path(__file__).with_name("stored")
DECODERS = ("line", "plane", "circle", "marks")
TEST, STEP = (150.0, 170.0), 0.1
SAVED_AT, RESUMED_UNTIL = 1.2345, np.linspace(1.25, 3.0, 8)
"""The online state is saved between spikes, where its step is still open."""


def recorded(kind):
    """The spikes of the test range, and what the release gave for them."""
    with np.load(STORED / f"{kind}.given.npz") as archive:
        given = dict(archive)
    names = tuple(given["names"].tolist())
    if kind == "marks":
        return ppadf.UnsortedSpikes(given["times"], given["sources"], given["marks"], names, ("p", "q", "dead")), given
    return ppadf.SortedSpikes(given["times"], given["sources"], names), given


def results(decoder, spikes):
    """The fitted model and the decoded paths, through public calls alone."""
    process, packed, _ = decoder.prepare(spikes, time_range=TEST)
    found = {"packed": packed.numpy(), "drift": process.dynamics.drift.numpy()}
    for name in ("peak_rate", "center"):
        found[name] = getattr(process.population, name).numpy()
    for name, smooth in (("filter", False), ("smoother", True)):
        decoded = decoder.decode(spikes, time_range=TEST, step=STEP, smooth=smooth)
        found |= {f"{name}.{part}": getattr(decoded, part) for part in ("times", "mean", "stddev", "period")}
    return found


def online_process():
    zero = torch.zeros(1, dtype=torch.float64)
    cells = ppadf.Neurons(8.0, 0.25, torch.linspace(-2, 2, 7, dtype=torch.float64)[:, None])
    dynamics = ppadf.ornstein_uhlenbeck(1.0, 1.0)
    return ppadf.PointProcessHMM(MultivariateNormal(zero, zero[:, None] + 0.5), dynamics, cells, 3.0)


def present(online):
    return [online.time, online.mean.item(), online.covariance.item(), online.log_likelihood]


def resume(online, spikes):
    """The time, mean, variance and log likelihood after each further chunk of spikes."""
    rows = []
    for until in RESUMED_UNTIL:
        online.observe(spikes[(spikes[:, 0] > online.time) & (spikes[:, 0] <= until)], until=until)
        rows.append(present(online))
    return np.array(rows)


def outputs(folder):
    """Run the commands that write tables, and list each file with its columns or keys."""
    spikes, given = recorded("plane")
    write_csv(folder / "spikes.csv", {"time": spikes.times, "unit": np.array(spikes.unit_names)[spikes.units]})
    write_csv(folder / "truth.csv", dict(zip(("time", "x", "y"), given["truth"].T, strict=True)))
    shared = [str(folder / "spikes.csv"), "--decoder", str(STORED / "plane.npz"), "--range", "150:153"]
    commands = {
        "decode": ["--behavior", str(folder / "truth.csv")],
        "infer": ["--draws", "10"],
        "compare": ["--particles", "20", "--runs", "2", "--range", "150:150.5"],
    }
    found = {}
    for command, options in commands.items():
        assert main([command, *shared, *options, "--out", str(folder / command)]) == 0
        found |= {f"{command}/{path.name}": _entries(path) for path in sorted((folder / command).iterdir())}
    return found


def _entries(path):
    if path.suffix == ".csv":
        return path.read_text().partition("\n")[0].split(",")
    return list(_keys(json.loads(path.read_text()))) if path.suffix == ".json" else []


def _keys(value, prefix=""):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _keys(inner, f"{prefix}{key}.")
