"""``ppadf decode``: estimate the behaviour from spikes."""

from __future__ import annotations

import argparse

from . import inputs
from .options import add_decoding_arguments, check_device, check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser, behavior="optional")
    add_decoding_arguments(parser)


def run(args: argparse.Namespace) -> None:
    check_output(args.out, folder=True)
    spikes = inputs.load_spikes(args)
    scope = inputs.load_scope(args, spikes)

    from ..atomic import atomic_folder
    from ..decoder.decoder import Decoder
    from .outputs import describe_scores, load_truth, write_path

    decoder, device = Decoder.load(args.decoder), check_device(args.device)
    behavior = load_truth(args, decoder, spikes, scope)
    decoded = decoder.decode(spikes, **scope, step=args.step, smooth=args.smooth, device=device)
    with atomic_folder(args.out) as stage:
        summary = write_path(stage, args, decoder, decoded, behavior)
    describe_scores(summary)
    print(f"Wrote decoded.csv ({len(decoded.times)} rows), decoded.png and summary.json in {args.out}")
