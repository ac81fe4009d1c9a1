"""How long the commands take, against the tuned grid filter and the network of the script that comes with the data.

    python benchmarks/against_league.py LEAGUE FOLDER... [--only fit|decode|first]

LEAGUE is that script, league.py, and each FOLDER is a recording's. `first` fits with no compiled kernel at hand.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from measure import best_time, report

import pyro_ppadf as ppadf


def seconds(*command, **environment):
    """By the wall clock, and of all cores together."""
    before = os.times()
    subprocess.run([sys.executable, *map(str, command)], check=True, capture_output=True, env=os.environ | environment)
    return os.times().elapsed - before.elapsed, sum(os.times()[2:4]) - sum(before[2:4])


def fit(folder, out, **environment):
    about = json.loads((folder / "recording.json").read_text())
    spikes = folder / ("counts.csv" if (folder / "counts.csv").exists() else "spikes.csv")
    gaps = folder / about.get("scored", "observed.csv")
    words = ["--behavior", folder / "behavior.csv", "--columns", ",".join(about["columns"]), "--out", out]
    words += ["--range", "{}:{}".format(*about["train"]), *["--observed", gaps] * gaps.exists()]
    words += ["--circular", "angle"] * ("angle" in about["columns"])
    return seconds("-m", "pyro_ppadf", "fit", spikes, *words, **environment)


def grid_decoding(league, folder):
    """The CPU time of the grid's last `decode`, which is that of the test range with its chosen settings."""
    marks = []

    def watch(frame, event, _):
        if frame.f_code.co_name == "decode" and event in ("call", "return"):
            marks.append(time.process_time())

    sys.setprofile(watch)
    try:
        league.grid(folder)
    finally:
        sys.setprofile(None)
    return marks[-1] - marks[-2]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("league", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--only", choices=("fit", "decode", "first"))
    parser.add_argument("--decoders", type=Path, default="build/decoders", help="where the fitted decoders are kept")
    args = parser.parse_args()
    args.decoders.mkdir(parents=True, exist_ok=True)
    sys.path.append(str(args.league.parent))
    torch.set_num_threads(1)
    for folder in args.folders:
        file, name = args.decoders / f"{folder.name}.npz", folder.name
        if args.only == "first":
            with tempfile.TemporaryDirectory() as cache:
                first, later = (fit(folder, file, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
            report(f"{name}: the first fit, over a later one", f"{first / later:.1f} ({first:.0f} s)", "at most 2")
            continue
        if args.only != "decode":
            ours, theirs = fit(folder, file), seconds(args.league, "gru", folder)
            figure = f"{ours[0] / theirs[0]:.2f} ({ours[0]:.0f} s); in CPU time {ours[1] / theirs[1]:.2f}"
            report(f"{name}: the fit, over the network's", figure, "at most 1")
        if args.only != "fit" and (folder / "spikes.csv").exists():
            decoder, spikes = ppadf.Decoder.load(file), ppadf.read_spikes(folder / "spikes.csv")
            test = json.loads((folder / "recording.json").read_text())["test"]
            spent = best_time(
                lambda decoder=decoder, spikes=spikes, test=test: decoder.decode(spikes, time_range=test), 3
            )
            ratio = grid_decoding(importlib.import_module(args.league.stem), folder) / spent
            report(f"{name}: decoding, against the grid", f"{ratio:.2f} times as fast ({spent:.2f} s)", "")


if __name__ == "__main__":
    main()
