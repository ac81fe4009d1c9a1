"""Two studies of our decoder on real recordings, starting from the decoders that accuracy_table.py keeps.

    python benchmarks/decoder_studies.py DATA [NAME ...] [--model] [--ablations]

Times are CPU seconds on one thread, without compiling.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from comparison.clock import running_time
from comparison.command import Bench, heading, parser_for, row
from comparison.ours import Session
from comparison.scoring import Scorer

import pyro_ppadf as ppadf

ABLATIONS: dict[str, dict[str, Any]] = {
    "no history": {"history": False},
    "no regimes": {"regimes": 1, "components": 4},
    "no velocity": {"velocity": False},
    "no confinement": {"confinement": 0.0},
    "no output stage": {"lead": 0.0, "snap": 0.0},
    "one Gaussian, no restarts": {"components": 1, "restart_rate": 0.0},
}


def check_model(session: Session, decoder: ppadf.Decoder) -> list[str]:
    """Time rescaling on the test range. On its first 300 s, the likelihood's roughness and the inferred diffusion."""
    (start, stop), spikes, observed = session.recording.test, session.spikes, session.observed
    distances = [
        np.nanmedian(each.diagnose(spikes, session.behavior, time_range=(start, stop), observed=observed).ks_distance)
        for each in (decoder, session.fitting(**decoder.settings | {"history": False})())
    ]
    scope = {"time_range": (start, min(start + 300, stop)), "observed": observed}
    torch.manual_seed(0)
    inferred, seconds = running_time(lambda: decoder.infer(spikes, **scope))
    tracked = decoder.report["tracked_diffusion"]
    ratios = [inferred.parameters[f"diffusion_{name}"]["mean"] / value for name, value in tracked.items()]
    return [
        *(f"{distance:.2f}" for distance in distances),
        f"{roughness(lambda **options: decoder.prepare(spikes, **scope, **options)):.2f}",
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


def ablate(session: Session, decoder: ppadf.Decoder, change: dict[str, Any]) -> str:
    """Score the decoder with this change, and its other settings as they were chosen."""
    if decoder.settings | change == decoder.settings:
        return "not chosen"
    changed = session.fitting(**decoder.settings | change)()
    return Scorer(session.recording).summary(session.decoding(changed)())


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--model", action="store_true", help="check the likelihood, and infer the dynamics")
    parser.add_argument("--ablations", action="store_true", help="take out each ingredient in turn")
    args = parser.parse_args()
    if not (args.model or args.ablations):
        parser.error("give --model, --ablations or both")
    bench = Bench(args)
    entries = [bench.completed("ours", recording) for recording in bench.recordings]
    if args.model:
        titles = ("KS distance", "without history", "roughness", "diffusion", "converged", "infer (s)")
        heading("The likelihood.", "recording", *titles)
        for entry in entries:
            row([entry.recording.name, *check_model(entry.session, entry.decoder())])
    if args.ablations:
        names = [recording.name for recording in bench.recordings]
        heading("Error without each ingredient: median / RMSE, or R² of vx and vy.", "ablation", *names)
        row(["none", *(Scorer(entry.recording).summary(entry.estimates()) for entry in entries)])
        for title, change in ABLATIONS.items():
            row([title, *(ablate(entry.session, entry.decoder(), change) for entry in entries)])


if __name__ == "__main__":
    main()
