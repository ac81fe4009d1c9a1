"""``ppadf infer``: sample the dynamics from spikes alone, and decode over the draws."""

from __future__ import annotations

import argparse
from typing import Any

from . import inputs
from .options import add_decoding_arguments, check_device, check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser, behavior="optional")
    add_decoding_arguments(parser)
    parser.add_argument(
        "--regimes",
        type=int,
        metavar="R",
        help="fit instead a random walk that switches among so many speeds, as among stages of sleep",
    )
    parser.add_argument(
        "--dwell", type=float, metavar="S", help="with --regimes, the mean stay in a regime, in seconds (default: 10)"
    )
    parser.add_argument(
        "--method",
        choices=("nuts", "svi"),
        default="nuts",
        help="the No-U-Turn sampler, or stochastic variational inference (default: nuts)",
    )
    parser.add_argument(
        "--draws", type=int, default=150, metavar="N", help="posterior draws in each of two chains (default: 150)"
    )
    parser.add_argument("--seed", type=int, default=0, help="the random seed of the sampler (default: 0)")


def run(args: argparse.Namespace) -> None:
    check_output(args.out, folder=True)
    if args.dwell is not None and args.regimes is None:
        raise ValueError("--dwell is the mean stay in a regime; give --regimes too, or leave it out")
    args.dwell = 10.0 if args.dwell is None else args.dwell
    spikes = inputs.load_spikes(args)
    scope = inputs.load_scope(args, spikes)

    import numpy as np
    import pyro

    from ..atomic import atomic_folder
    from ..decoder.decoder import Decoder
    from ..io import write_csv
    from ..plots.recordings import posterior_figure, regimes_figure
    from .outputs import describe_scores, load_truth, write_path

    decoder, device = Decoder.load(args.decoder), check_device(args.device)
    behavior = load_truth(args, decoder, spikes, scope)
    pyro.set_rng_seed(args.seed % 2**32)
    options = {name: getattr(args, name) for name in ("regimes", "dwell", "method", "draws", "step", "smooth")}
    inferred = decoder.infer(spikes, **scope, device=device, progress=True, **options)
    tracked = {f"diffusion_{name}": value for name, value in decoder.report["tracked_diffusion"].items()}
    found: dict[str, object] = {"parameters": inferred.parameters, "tracked": tracked, "problems": inferred.problems}
    chain, draw = np.indices(next(iter(inferred.draws.values())).shape)
    draws: dict[str, Any] = {"chain": chain, "draw": draw, **inferred.draws}
    with atomic_folder(args.out) as stage:
        found |= {"converged": not inferred.problems, "method": args.method, "seed": args.seed}
        found["thinning"] = inferred.thinning
        if args.regimes:
            found |= {"dwell": args.dwell, "regime_shares": list(inferred.regime_shares)}
            regimes_figure(inferred.decoded).savefig(stage("regimes.png"), dpi=150)
        summary = write_path(stage, args, decoder, inferred.decoded, behavior, **found)
        write_csv(stage("draws.csv"), {name: np.ravel(values) for name, values in draws.items()})
        posterior_figure(inferred.draws, tracked, args.regimes or 1).savefig(stage("posterior.png"))

    width = max(20, *map(len, inferred.parameters))
    print(" " * width + "".join(f"{title:>11}" for title in ("mean", "sd", "r_hat", "ess", "tracked")))
    for name, entry in inferred.parameters.items():
        cells = (*entry.values(), tracked.get(name))
        print(f"{name:{width}}" + "".join(f"{'-':>11}" if cell is None else f"{cell:11.4g}" for cell in cells))
    if args.regimes:
        shares = ", ".join(f"{share:.0%}" for share in summary["regime_shares"])
        print(
            f"Diffusion is the variance gained a second. Slowest first, the regimes hold {shares} of the recorded time."
        )
    else:
        print("Diffusion is the mean squared displacement over 1 s; the tracked value is from the training range.")
    describe_scores(summary)
    if inferred.problems:
        print(f"The sampler has NOT converged: {'; '.join(inferred.problems)}.")
        print("Do not rely on these figures. Run NUTS with more --draws, or choose another --range.")
    pictures = "posterior.png" + ", regimes.png" * bool(args.regimes)
    print(f"Wrote summary.json, draws.csv, {pictures}, decoded.csv and decoded.png in {args.out}")
