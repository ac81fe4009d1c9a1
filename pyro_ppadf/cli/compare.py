"""``ppadf compare``: check the filter against a particle filter, on a decoder's fitted model."""

from __future__ import annotations

import argparse
import json

from . import inputs
from .options import add_range, check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser)
    add = parser.add_argument
    add("--decoder", required=True, metavar="DECODER", help="the file that ppadf fit wrote")
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add_range(parser)
    add("--step", type=float, default=0.1, metavar="S", help="seconds between comparisons (default: 0.1)")
    add("--particles", type=int, default=1000, metavar="N", help="particles in each run (default: 1000)")
    add(
        "--runs",
        type=int,
        default=4,
        metavar="N",
        help="runs of the particle filter, whose spread gives its own error (default: 4)",
    )
    add(
        "--proposal",
        choices=("bootstrap", "adf"),
        default="bootstrap",
        help="move the particles by the dynamics alone, or steer them by the filter (default: bootstrap)",
    )
    add("--components", type=int, metavar="K", help="Gaussians in the filter's belief (default: the decoder's)")
    add("--seed", type=int, default=0, help="the random seed of the particles (default: 0)")


def run(args: argparse.Namespace) -> None:
    if args.particles < 2 or args.runs < 2:
        raise ValueError("--particles and --runs must each be at least 2")
    check_output(args.out, folder=True)
    spikes = inputs.load_spikes(args)
    scope = inputs.load_scope(args, spikes)

    import numpy as np

    from ..atomic import atomic_folder
    from ..decoder.decoder import Decoder
    from ..decoder.window import Window, output_times
    from ..parallel import seeded
    from ..plots.reports import comparison_figure
    from ..reference import compare

    decoder = Decoder.load(args.decoder)
    components = decoder.settings["components"] if args.components is None else args.components
    process, packed, start = decoder.prepare(spikes, **scope, num_components=components)
    if np.ndim(start):
        raise ValueError(f"compare takes one trial, not {len(start)}; choose it with --trials or --range")
    window = Window(start, float(process.duration), np.empty((0, 2)))
    times = output_times(window, args.step)
    with seeded(args.seed):
        found = compare(
            process, packed, times, args.particles, proposal=args.proposal, num_runs=args.runs, progress=True
        )
    summary = {"range": [start, start + window.duration], "components": components, **found.summary()}
    with atomic_folder(args.out) as stage:
        comparison_figure(found, decoder.columns, start).savefig(stage("comparison.png"))
        stage("summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    print(found)
    added = "tempering, confinement, restarts and output stage" if decoder.settings["temper"] else "output stage"
    print(f"This checks the filter on the fitted model, without the {added} that decode adds.")
    print(f"Wrote comparison.png and summary.json in {args.out}")
