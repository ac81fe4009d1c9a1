"""The files that the manual's pages read: one simulated recording, in the forms that labs keep."""

import datetime
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pynwb
from pynwb.behavior import Position
from scipy.io import savemat

import pyro_ppadf as ppadf

SETTINGS = {  # All are given, so that fitting need not search.
    **dict.fromkeys(("latents", "lag", "lead", "preference", "dead_time"), 0),
    **{"tuning": "fields", "velocity": True, "directional": True, "regimes": 1, "smoothing": 0.05, "snap": 0.08},
    **{"diffusion": 1.0, "wander": 0.15, "confinement": 2.0, "restart_rate": 1e-4},
}


def write_all(folder):
    spikes, behavior = ppadf.datasets.simulated_track(240.0)
    trains = [spikes.times[spikes.units == unit] for unit in range(len(spikes.unit_names))]
    times, x = behavior.times, behavior.values[:, 0]
    write_tables(folder, spikes, times, x)
    write_nwb(folder / "session.nwb", trains, behavior)
    write_phy(folder / "kilosort", spikes)
    write_deeplabcut(folder / "videoDLC.csv", x)
    savemat(folder / "session.mat", {"cells": np.array(trains, object), "video": {"t": times, "x": x}})
    ppadf.Decoder.fit(spikes, behavior, time_range=(0, 120), workers=1, **SETTINGS).save(folder / "decoder.npz")
    write_version_1(folder)


def write_tables(folder, spikes, times, x):
    starts = np.arange(120, 240, 20)
    tables = {
        "spikes.csv": {"time": spikes.times, "unit": spikes.units},
        "behavior.csv": {"time": times, "x": x},
        "camera.csv": {"time": times - 3, "x": x},  # its clock started 3 s late
        "frames.csv": {"time": times},
        "heading.csv": {"time": times, "angle": 1.8 * x},
        "recorded.csv": {"start": [0, 160], "stop": [150, 240]},
        "trials.csv": {"start": starts, "stop": starts + 15},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / name, index=False)


def write_nwb(path, trains, behavior):
    session = pynwb.NWBFile("a simulated rat on a track", "example", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    session.add_unit_column("quality", "the sorter's label")
    for train in trains:
        session.add_unit(spike_times=train, obs_intervals=[[0.0, 240.0]], quality="good")
    for start in range(0, 240, 20):
        session.add_trial(float(start), start + 20.0)
    position = Position()
    position.create_spatial_series(
        name="position", data=behavior.values, timestamps=behavior.times, reference_frame="the left end", unit="cm"
    )
    session.create_processing_module("behavior", "video tracking").add(position)
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(session)


def write_phy(folder, spikes):
    folder.mkdir()
    np.save(folder / "spike_times.npy", np.rint(spikes.times * 30_000).astype(np.uint64))
    np.save(folder / "spike_clusters.npy", spikes.units.astype(np.int32))
    (folder / "params.py").write_text("sample_rate = 30000.0\n")
    labels = pd.DataFrame({"cluster_id": range(len(spikes.unit_names)), "group": "good"})
    labels.to_csv(folder / "cluster_group.tsv", sep="\t", index=False)


def write_deeplabcut(path, x):
    columns = {}
    for part, side in (("left_ear", -1), ("right_ear", 1)):
        for name, values in {"x": 50 + 3 * x, "y": 240 + 4 * side + 5 * np.sin(x / 9), "likelihood": 0.99}.items():
            columns["DLC_resnet50", part, name] = values
    pd.DataFrame(columns).rename_axis(columns=["scorer", "bodyparts", "coords"]).to_csv(path)


def write_version_1(folder):
    """A decoder and an online filter's state in their first formats. Neither belongs to the recording."""
    shutil.copy(Path(__file__).parent / "decoder/decoder_v1.npz", folder / "old_decoder.npz")
    belief = {"time": 1.5, "mean": [0.4], "cov": [[0.1]], "log_likelihood": 12.0}
    inputs = {"pending": np.zeros((0, 2)), "gain": np.nan, "forcing": [np.nan]}
    np.savez(folder / "old_state.npz", format="pyro_ppadf.OnlineFilter", version=1, **belief, **inputs)
