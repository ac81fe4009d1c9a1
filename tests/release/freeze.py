"""How ``stored/`` was made, by ``python -m tests.release.freeze`` with release 0.1.0 installed.

Those files are never made again. A later release adds files of its own beside them.
"""

import json
import tempfile
from pathlib import Path

import numpy as np

import pyro_ppadf as ppadf
from tests.decoder import simulated as sim
from tests.release import interface
from tests.release import stored_cases as cases


def recordings():
    """Spikes, behaviour and options of the fit, for each kind of decoder."""
    shaped = {"dead_time": 0.01, "temper": 0.7, "confinement": 2.0, "snap": 0.04}
    yield "line", sim.SPIKES, sim.BEHAVIOR, shaped | {"velocity": True, "wander": 0.15, "lead": 0.04, "lag": 0.05}
    path = sim.walk(2)
    centers = np.stack(np.meshgrid(*[np.linspace(-2, 2, 4)] * 2), -1).reshape(-1, 2)
    yield "plane", sim.fire(sim.place_rates(path, centers, 0.7)), sim.tracked(path), shaped
    angle = 3 * sim.PATH % (2 * np.pi)
    rates = 0.3 + 20 * np.exp(3 * (np.cos(angle - np.arange(10) * np.pi / 5) - 1))
    yield "circle", sim.fire(rates), sim.tracked(angle, ("angle",)), {"circular": "angle"}
    yield "marks", sim.unsorted(), sim.BEHAVIOR, {}


def freeze_decoder(kind, spikes, behavior, options):
    sim.fit(spikes, behavior, **options).save(cases.STORED / f"{kind}.npz")
    spikes = interface.resolve("pyro_ppadf.decoder.coerce:as_spikes")(spikes)
    rows, samples = (slice(*np.searchsorted(each.times, cases.TEST)) for each in (spikes, behavior))
    given = {"times": spikes.times[rows], "truth": np.column_stack([behavior.times, behavior.values])[samples][::5]}
    if kind == "marks":
        given |= {"sources": spikes.groups[rows], "names": spikes.group_names, "marks": spikes.marks[rows]}
    else:
        given |= {"sources": spikes.units[rows], "names": spikes.unit_names}
    np.savez(cases.STORED / f"{kind}.given.npz", **given)
    found = cases.results(ppadf.Decoder.load(cases.STORED / f"{kind}.npz"), cases.recorded(kind)[0])
    np.savez_compressed(cases.STORED / f"{kind}.given.npz", **given, **found)


def freeze_online():
    random = np.random.default_rng(0)
    spikes = np.column_stack([np.sort(random.uniform(0, 3, 45)), random.integers(2, 6, 45)])
    online = ppadf.OnlineFilter(cases.online_process())
    online.observe(spikes[spikes[:, 0] <= cases.SAVED_AT], until=cases.SAVED_AT)
    online.save(cases.STORED / "online.npz")
    saved = cases.present(online)
    np.savez(cases.STORED / "online.given.npz", spikes=spikes, saved=saved, resumed=cases.resume(online, spikes))


def freeze_interface():
    commands = interface.flags("")["argument 0"]["choices"]
    with tempfile.TemporaryDirectory() as folder:
        found = {
            "names": {path: interface.describe(interface.resolve(path)) for path in interface.public_paths()},
            "commands": {command: interface.flags(command) for command in ("", *commands)},
            "outputs": cases.outputs(Path(folder)),
        }
    for part, entries in found.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (cases.STORED / f"{part}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    for recording in recordings():
        freeze_decoder(*recording)
    freeze_online()
    freeze_interface()
