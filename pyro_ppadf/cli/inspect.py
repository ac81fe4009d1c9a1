"""``ppadf inspect``: say what a file holds and how it will be read."""

from __future__ import annotations

import argparse

from .inputs import add_reading_options, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a file or folder of spikes, behaviour or intervals")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from ..io.report import describe

    options = {subject: reading_options(args, subject) for subject in ("spike", "behavior", "observed")}
    print(describe(args.file, options))
