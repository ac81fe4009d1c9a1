"""The files that several commands write."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..decoder.decoder import Decoder
from ..decoder.result import Decoded
from ..decoder.tracking import samples_in
from ..decoder.window import Scope, whole_window
from ..io import write_csv
from ..plots.recordings import path_figure
from ..recording.containers import Behavior, Spikes
from .inputs import load_behavior


def load_columns(args: argparse.Namespace, decoder: Decoder) -> Behavior | None:
    """Read ``--behavior``, under the names of the decoder's columns."""
    behavior = load_behavior(args, decoder.columns)
    if behavior is None:
        return None
    if len(behavior.columns) != len(decoder.columns):
        raise ValueError(f"--columns must name one column for each of the decoder's: {', '.join(decoder.columns)}")
    if set(behavior.columns) != set(decoder.columns):
        behavior = replace(behavior, columns=decoder.columns)
    return behavior


def load_truth(args: argparse.Namespace, decoder: Decoder, spikes: Spikes, scope: dict[str, Any]) -> Behavior | None:
    """Likewise, and refuse it at once if it cannot score the range."""
    if (behavior := load_columns(args, decoder)) is not None:
        samples_in(behavior, whole_window(spikes, Scope(**scope)))
    return behavior


def write_path(
    stage: Callable[[str], Path],
    args: argparse.Namespace,
    decoder: Decoder,
    decoded: Decoded,
    behavior: Behavior | None,
    **more: Any,
) -> dict[str, Any]:
    """Stage ``decoded.csv``, ``decoded.png`` and ``summary.json``, and return the summary."""
    summary = {
        "columns": decoded.columns,
        "range": [decoded.times.min(), decoded.times.max()],
        "step": args.step,
        "rows": len(decoded.times),
        "smooth": args.smooth,
        "settings": decoder.settings,
        **more,
    }
    if decoded.log_likelihood is not None:
        summary["log_likelihood"] = decoded.log_likelihood
    if decoded.trials is not None:
        summary["trials"] = decoded.trials.names
    if behavior is not None:
        summary["scores"] = decoded.score(behavior)
    write_csv(stage("decoded.csv"), decoded.to_dict())
    path_figure(decoded, behavior).savefig(stage("decoded.png"))
    write_json(stage("summary.json"), summary)
    return summary


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON, which has no NaN."""
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def describe_scores(summary: dict[str, Any]) -> None:
    """Print the likelihood, and the scores if there was behaviour to score against."""
    if "log_likelihood" in summary:
        checks = ", and of the state's staying in the arena," * bool(summary["settings"]["confinement"])
        print(f"The log likelihood of the spikes{checks} is {summary['log_likelihood']:.1f}.")
    if scores := summary.get("scores"):
        print(
            f"Over {scores['samples']} tracked samples, rests included: median error {scores['median']:.4g}, "
            f"RMSE {scores['rmse']:.4g}; the 95% region holds {scores['coverage']:.0%} of them."
        )
