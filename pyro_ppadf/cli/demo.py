"""``ppadf demo``: simulate spikes, infer the dynamics, decode, and check the result against the exact filter."""

from __future__ import annotations

import argparse

from .options import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", default="demo", help="the folder for demo.png (default: demo)")
    parser.add_argument(
        "--seed", type=int, default=0, help="the random seed of the simulation and the sampler (default: 0)"
    )


def run(args: argparse.Namespace) -> None:
    check_output(args.out, folder=True)

    from ..atomic import atomic_path
    from ..parallel import seeded
    from ..plots.reports import demo_figure
    from ..reference import compare, demo

    with seeded(args.seed):
        states, spikes = demo.simulate()
        count = int(spikes[..., 0].isfinite().sum())
        print(f"Simulated {count:,} spikes of {len(demo.CENTERS)} neurons, in {len(spikes)} trials.")
        print("Inferring the dynamics from the spikes alone, with NUTS:", flush=True)
        draws = demo.infer(spikes)
        print(demo.describe_draws(draws))
        fitted = demo.process(**{name: values.median() for name, values in draws.items()})
        print(f"\n{demo.describe_path(fitted.filter_path(spikes, demo.TIMES), states)}\n", flush=True)
        comparison = compare(fitted, spikes[:2], demo.TIMES, progress=True)
    print(comparison)
    with atomic_path(f"{args.out}/demo.png") as picture:
        demo_figure(comparison, states[:2], spikes, draws).savefig(picture, dpi=100)
    print(f"\nSaved {args.out}/demo.png")
