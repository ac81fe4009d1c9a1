"""Fit, decode and score real recordings with the default settings.

    python benchmarks/recordings.py DATA SCORER [NAME ...] [--ablations] [--model]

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

import numpy as np
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.io import write_csv

ABLATIONS: dict[str, dict[str, Any]] = {
    "no history": {"history": False},
    "no regimes": {"regimes": 1, "components": 4},
    "no velocity": {"velocity": False},
    "no confinement": {"confinement": 0.0},
    "no output stage": {"lead": 0.0, "snap": 0.0},
    "one Gaussian, no restarts": {"components": 1, "restart_rate": 0.0},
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
        gaps = self.folder / self.about.get("scored", "observed.csv")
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
    parser.add_argument("--model", action="store_true", help="also check the likelihood, and infer the dynamics")
    parser.add_argument("--decoders", type=Path, help="use the decoders that against_league.py left in this folder")
    args = parser.parse_args()
    torch.set_num_threads(1)
    score = runpy.run_path(args.scorer)["score"]
    folders = [args.data / name for name in args.names] or sorted(x.parent for x in args.data.glob("*/recording.json"))
    files = [folder / f"{kind}.csv" for folder in folders for kind in ("spikes", "counts", "marks")]

    titles = ("recording", "filter", "coverage", "RMSE with rests", "smoother", "coverage", "decode (s)")
    row(*titles)
    row(*["---"] * len(titles))
    fitted = []
    for recording in (Recording(file, score) for file in files if file.exists()):
        kept = args.decoders and args.decoders / f"{recording.name}.npz"
        decoder = ppadf.Decoder.load(kept) if kept and kept.exists() else recording.fit()
        decoded, decoding = min((timed(recording.decode, decoder) for _ in range(2)), key=lambda pair: pair[1])
        filtered, smoothed = recording.score(decoded), recording.score(recording.decode(decoder, smooth=True))
        rests = f"{filtered['all_samples']['rmse']:.3g}" if "all_samples" in filtered else ""
        figures = (errors(filtered), f"{filtered['coverage']:.3f}", rests, errors(smoothed))
        row(recording.name, *figures, f"{smoothed['coverage']:.3f}", f"{decoding:.2f}")
        fitted.append((recording, decoder))
    print()
    for recording, decoder in fitted:
        print(f"{recording.name}: {decoder.settings}")

    fitted = [(recording, decoder) for recording, decoder in fitted if "marks" not in recording.name]
    if args.model:
        titles = ("recording", "KS distance", "without history", "roughness", "diffusion", "converged", "infer (s)")
        print()
        row(*titles)
        row(*["---"] * len(titles))
        for recording, decoder in fitted:
            row(recording.name, *check_model(recording, decoder))
    if args.ablations:
        print()
        row("ablation", *(recording.name for recording, _ in fitted))
        row(*["---"] * (1 + len(fitted)))
        for title, change in ABLATIONS.items():
            row(title, *(ablate(recording, decoder, change) for recording, decoder in fitted))


def check_model(recording: Recording, decoder: ppadf.Decoder) -> list[str]:
    """Time rescaling on the test range. On its first 300 s, the likelihood's roughness and the inferred diffusion."""
    (start, stop), observed = recording.about["test"], recording.observed
    distances = [
        np.nanmedian(
            each.diagnose(recording.spikes, recording.behavior, time_range=(start, stop), observed=observed).ks_distance
        )
        for each in (decoder, recording.fit(**decoder.settings | {"history": False}))
    ]
    scope = {"time_range": (start, min(start + 300, stop)), "observed": observed}
    torch.manual_seed(0)
    inferred, seconds = timed(lambda: decoder.infer(recording.spikes, **scope))
    tracked = decoder.report["tracked_diffusion"]
    ratios = [inferred.parameters[f"diffusion_{name}"]["mean"] / value for name, value in tracked.items()]
    return [
        *(f"{distance:.2f}" for distance in distances),
        f"{roughness(lambda **options: decoder.prepare(recording.spikes, **scope, **options)):.2f}",
        ", ".join(f"{ratio:.2f}" for ratio in ratios),
        "; ".join(inferred.problems) or "yes",
        f"{seconds:.0f}",
    ]


def roughness(prepare: Callable[..., Any]) -> float:
    """The scatter of the log likelihood about a cubic, within 15% of the best factor on the noise's variance."""
    process, packed, _ = prepare()
    dynamics = process.dynamics

    def log_likelihood(factors: torch.Tensor) -> np.ndarray:
        regimes = [
            ppadf.LinearDynamics(each.drift, each.diffusion * factors.sqrt()[:, None, None], offset=each.offset)
            for each in getattr(dynamics, "regimes", [dynamics])
        ]
        scaled: Any = regimes[0]
        if len(regimes) > 1:
            others = {name: getattr(dynamics, name) for name in ("initial_probs", "neuron_gain")}
            scaled = ppadf.SwitchingDynamics(regimes, dynamics.switch_rate, **others)
        return prepare(dynamics=scaled)[0].log_prob(packed).numpy()

    coarse, near = 2 ** torch.linspace(-4, 2, 19).double(), torch.linspace(0.85, 1.15, 21).double()
    values = log_likelihood(coarse[np.nanargmax(log_likelihood(coarse))] * near)
    return float(np.std(values - np.polynomial.Polynomial.fit(near.numpy(), values, 3)(near.numpy())))


def ablate(recording: Recording, decoder: ppadf.Decoder, change: dict[str, Any]) -> str:
    """Score the decoder with this change, and its other settings as they were chosen."""
    if decoder.settings | change == decoder.settings:
        return "not chosen"
    return errors(recording.score(recording.decode(recording.fit(**decoder.settings | change))))


if __name__ == "__main__":
    main()
