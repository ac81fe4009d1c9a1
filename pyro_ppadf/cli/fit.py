"""``ppadf fit``: fit a decoder, and say what was chosen and why."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from ..decoder.settings import TUNINGS, Settings
from . import inputs
from .options import add_range, check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser, behavior="required")
    parser.add_argument("--out", required=True, metavar="DECODER", help="the decoder file to write")
    add_range(parser)
    parser.add_argument("--circular", metavar="angle", help="the columns that are angles; angle=360 states a period")
    group = parser.add_argument_group("settings", "Each one that is not given is chosen by validation.")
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
    check_output(args.out, folder=False, inputs=(args.spikes, args.behavior, args.observed))
    spikes, behavior, observed = inputs.load_spikes(args), inputs.load_behavior(args), inputs.load_observed(args)

    from ..decoder.decoder import Decoder

    settings = {entry.name: getattr(args, entry.name) for entry in fields(Settings)}
    decoder = Decoder.fit(
        spikes, behavior, circular=args.circular, time_range=args.range, observed=observed, progress=True, **settings
    )
    decoder.save(args.out)
    _describe(decoder.report)
    print(f"Wrote {args.out}")


def _describe(report: dict[str, Any]) -> None:
    print(f"{'setting':14}{'chosen':12}held-out error of each value tried, in standard deviations of the behaviour")
    for name, choice in report["choices"].items():
        tried = ", ".join(f"{value}: {loss:.4f}" for value, loss in choice["tried"] or ())
        print(f"{name:14}{choice['value']!s:12}{tried or 'given'}")
    for name, reason in report["left_out"].items():
        print(f"Left out {name!r}: {reason}")
