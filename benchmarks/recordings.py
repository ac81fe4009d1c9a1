"""Fit, decode and score real recordings with the default settings.

    python benchmarks/recordings.py DATA SCORER [NAME ...] [--ablations]

DATA has a folder for each recording, with its recording.json. SCORER is a script with ``score(folder, csv)``.
Times are CPU seconds on one thread, once the kernels are compiled.
"""

import argparse
import json
import runpy
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import pyro_ppadf as ppadf
from pyro_ppadf.io import write_csv

ABLATIONS: dict[str, dict[str, Any]] = {
    "no dead time": {"dead_time": 0.0},
    "no tempering": {"temper": None},
    "no velocity": {"velocity": False},
    "no wander": {"wander": 0.0},
    "no lag": {"lag": 0.0},
    "no recency": {"recency": 0.0},
    "no confinement": {"confinement": 0.0},
    "no snap": {"snap": 0.0},
    "one Gaussian, no restarts": {"components": 1, "restart_rate": 0.0},
    "log-linear tuning": {"tuning": "log-linear"},
}


class Recording:
    """One file of spikes, with its behaviour and its ranges."""

    def __init__(self, file: Path, score: Callable[[Path, Path], dict[str, Any]]) -> None:
        self.folder, self._score = file.parent, score
        self.name = self.folder.name + " (marks)" * (file.stem == "marks")
        self.about = json.loads((self.folder / "recording.json").read_text())
        self.behavior = ppadf.read_behavior(self.folder / "behavior.csv", self.about["columns"])
        with file.open() as text:
            marks = [name for name in text.readline().strip().split(",") if name.startswith("amp")]
        self.spikes = ppadf.read_spikes(file, **({"groups": "tetrode", "marks": marks} if marks else {}))
        gaps = self.folder / "observed.csv"
        self.observed = ppadf.read_intervals(gaps) if gaps.exists() else None

    def fit(self, **settings: Any) -> ppadf.Decoder:
        circular = [name for name in self.about["columns"] if name == "angle"]
        options = {"circular": circular, "time_range": self.about["train"], "observed": self.observed}
        return ppadf.Decoder.fit(self.spikes, self.behavior, **options, **settings)

    def decode(self, decoder: ppadf.Decoder, smooth: bool = False) -> Any:
        return decoder.decode(self.spikes, time_range=self.about["test"], observed=self.observed, smooth=smooth)

    def score(self, decoded: Any) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            write_csv(Path(folder) / "decoded.csv", decoded.to_dict())
            return self._score(self.folder, Path(folder) / "decoded.csv")


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def errors(scores: dict[str, Any]) -> str:
    if "r2" in scores:
        return "R² {vx:.3f}, {vy:.3f}".format(**scores["r2"])
    return "{median:.3g} / {rmse:.3g}".format(**scores)


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("scorer")
    parser.add_argument("names", nargs="*", help="the recordings; by default, all")
    parser.add_argument("--ablations", action="store_true", help="also take out each ingredient in turn")
    args = parser.parse_args()
    torch.set_num_threads(1)
    score = runpy.run_path(args.scorer)["score"]
    folders = [args.data / name for name in args.names] or sorted(x.parent for x in args.data.glob("*/recording.json"))
    files = [folder / f"{kind}.csv" for folder in folders for kind in ("spikes", "counts", "marks")]

    titles = ("recording", "filter", "coverage", "RMSE with rests", "smoother", "coverage", "fit (s)", "decode (s)")
    row(*titles)
    row(*["---"] * len(titles))
    fitted = []
    for recording in (Recording(file, score) for file in files if file.exists()):
        decoder, fitting = timed(recording.fit)
        decoded, decoding = min((timed(recording.decode, decoder) for _ in range(3)), key=lambda pair: pair[1])
        filtered, smoothed = recording.score(decoded), recording.score(recording.decode(decoder, smooth=True))
        rests = f"{filtered['all_samples']['rmse']:.3g}" if "all_samples" in filtered else ""
        figures = (errors(filtered), f"{filtered['coverage']:.3f}", rests, errors(smoothed))
        row(recording.name, *figures, f"{smoothed['coverage']:.3f}", f"{fitting:.0f}", f"{decoding:.2f}")
        fitted.append((recording, decoder))
    print()
    for recording, decoder in fitted:
        print(f"{recording.name}: {decoder.settings}")

    if args.ablations:
        fitted = [(recording, decoder) for recording, decoder in fitted if "marks" not in recording.name]
        print()
        row("ablation", *(recording.name for recording, _ in fitted))
        row(*["---"] * (1 + len(fitted)))
        for title, change in ABLATIONS.items():
            row(title, *(ablate(recording, decoder, change) for recording, decoder in fitted))


def ablate(recording: Recording, decoder: ppadf.Decoder, change: dict[str, Any]) -> str:
    """Score the decoder with this change, and its other settings as they were chosen."""
    if "temper" in change:
        change = {"temper": decoder.report["overdispersion"]}
    if decoder.settings | change == decoder.settings:
        return "not chosen"
    return errors(recording.score(recording.decode(recording.fit(**decoder.settings | change))))


if __name__ == "__main__":
    main()
