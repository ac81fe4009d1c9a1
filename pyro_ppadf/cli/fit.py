"""``ppadf fit``: fit a decoder, and say what was chosen and why."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from ..decoder.settings import TUNINGS, Settings
from . import inputs
from .options import add_circular, add_range, check_output, check_picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser, behavior="required")
    parser.add_argument("--out", required=True, metavar="DECODER", help="the decoder file to write")
    add_range(parser)
    add_circular(parser)
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the fitted fields over the raw rate maps, as png, pdf or svg"
    )
    parser.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="the number of threads, which does not change the result (default: one for each core)",
    )
    group = parser.add_argument_group(
        "settings",
        "Any that you leave out is chosen by cross-validation, or has a default. The manual's page on settings "
        "explains each.",
    )
    for entry in fields(Settings):
        kinds: dict[type, dict[str, Any]] = {
            str: {"choices": TUNINGS},
            bool: {"action": argparse.BooleanOptionalAction},
            int: {"type": int, "metavar": "N"},
            float: {"type": float, "metavar": "X"},
        }
        option = "--" + entry.name.replace("_", "-")
        group.add_argument(option, help=entry.metadata["meaning"], **kinds[type(entry.default)])


def run(args: argparse.Namespace) -> None:
    check_output(args.out, folder=False, inputs=inputs.paths(args))
    if args.plot:
        check_output(args.plot, folder=False, option="--plot")
        check_picture(args.plot)
    spikes, behavior = inputs.load_spikes(args), inputs.load_behavior(args)
    scope = inputs.load_scope(args, spikes)

    import numpy as np

    from ..atomic import atomic_path
    from ..decoder.decoder import Decoder

    settings = {entry.name: getattr(args, entry.name) for entry in fields(Settings)}
    decoder = Decoder.fit(
        spikes, behavior, circular=args.circular, workers=args.workers, progress=True, **scope, **settings
    )
    decoder.save(args.out)
    _describe(decoder.report)
    if spikes.restarts is None:
        scope["time_range"] = decoder.report["range"]
    diagnostics = decoder.diagnose(spikes, behavior, **scope)
    passed = int((diagnostics.ks_distance <= diagnostics.ks_limit).sum())
    print(
        f"Time rescaling: {passed} of {len(diagnostics.names)} units pass at the 5% level; "
        f"the median Kolmogorov-Smirnov distance is {np.nanmedian(diagnostics.ks_distance):.2f}. "
        "Real units often fail this strict test, and still decode well."
    )
    print(f"Wrote {args.out}")
    if args.plot:
        from ..plots.recordings import fields_figure

        with atomic_path(args.plot) as temporary:
            fields_figure(diagnostics).savefig(temporary)
        print(f"Wrote {args.plot}")


def _describe(report: dict[str, Any]) -> None:
    print(f"{'setting':14}{'chosen':12}why (value: held-out error, in standard deviations of the behaviour)")
    for name, choice in report["choices"].items():
        errors = ", ".join(f"{value}: {error:.4f}" for value, error in choice.get("errors", ()))
        print(f"{name:14}{choice['value']!s:12}{errors or choice['why']}")
    print("A setting leaves its first value only for a sure gain, which weighs rare large errors as well as this mean.")
    print(f"Held-out error {report['held_out_error']:.4f}, against {report['guessing_error']:.4f} for guessing.")
    print(f"Bursts explain {report['caused_by_history']:.0%} of the spikes.")
    print(f"Beyond that, the typical unit varies {report['overdispersion']:.2f} times as much as a Poisson one.")
    factors = "{filter:.2f}, or by {smoother:.2f} with --smooth".format(**report["inflation"])
    print(f"Covariances are multiplied by {factors}, to calibrate the error bars.")
    for name, reason in report["left_out"].items():
        print(f"Left out {name!r}: {reason}.")
