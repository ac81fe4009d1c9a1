"""``ppadf replay``: classify brief events as still, sweeping or jumping, and test each against shuffles."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from . import inputs
from .options import add_decoding_arguments, check_device, check_output

if TYPE_CHECKING:
    from ..decoder.replay.analysis import Replayed

_BURSTS = "finding bursts, without --events"
_OPTIONS: dict[str, list[tuple[str, type, str, str]]] = {
    "the test": [
        ("shuffles", int, "N", "shuffles of each event (default: 500)"),
        ("seed", int, "S", "the random seed of the shuffles (default: 0)"),
        ("workers", int, "N", "the number of threads, which changes no result (default: one for each core)"),
    ],
    "the model, learned from the events unless given": [
        ("stationary_speed", float, "V", "the speed of a still event, in the behaviour's units a second"),
        ("continuous_speed", float, "V", "the speed of a sweep, in the same units"),
        ("gain", float, "G", "the firing rates in the mean event, as a multiple of those in training"),
    ],
    _BURSTS: [
        ("threshold", float, "SD", "the least peak of the population's rate, in sd above its mean (default: 3)"),
        ("min_units", int, "N", "the fewest units that must fire in a burst (default: 5)"),
        ("min_duration", float, "S", "the fewest seconds above the mean rate (default: 0.05)"),
        ("max_duration", float, "S", "the most seconds above the mean rate (default: 0.5)"),
    ],
    "running": [
        ("max_speed", float, "V", "above this speed in --behavior, the animal runs (default: 0.15 sd a second)"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser, behavior="optional", pieces="events")
    add_decoding_arguments(parser, step=0.005, smooth=False)
    for title, options in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, kind, metavar, text in options:
            group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=text)


def run(args: argparse.Namespace) -> None:
    check_output(args.out, folder=True)
    for name, *_ in _OPTIONS[_BURSTS] if args.events else ():
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} is for finding bursts; leave out either it or --events")
    inputs.refuse_overwriting(args, "events.csv", "decoded.csv")
    events, spikes = inputs.load_events(args), inputs.load_spikes(args)
    scope = inputs.load_scope(args, spikes)

    from ..atomic import atomic_folder
    from ..decoder.decoder import Decoder
    from ..io import write_csv
    from ..plots.replay import best_events_figure, overview_figure
    from .outputs import load_columns, write_json

    decoder, device = Decoder.load(args.decoder), check_device(args.device)
    options = {name: getattr(args, name) for group in _OPTIONS.values() for name, *_ in group}
    options = {name: value for name, value in options.items() if value is not None}
    options |= {"behavior": load_columns(args, decoder), "step": args.step, "device": device}
    found = decoder.replay(spikes, events, **scope, **options, progress=True)
    rest = {"parameters": found.parameters, "problems": found.problems, "criteria": found.criteria}
    with atomic_folder(args.out) as stage:
        write_csv(stage("events.csv"), found.events.items())
        write_csv(stage("decoded.csv"), found.decoded.to_dict("event"))
        write_json(stage("summary.json"), {"columns": decoder.columns, **found.summary, **rest})
        best_events_figure(found).savefig(stage("events.png"), dpi=150)
        overview_figure(found).savefig(stage("summary.png"), dpi=150)
    _describe(found, bool(args.behavior))
    print(f"Wrote events.csv, decoded.csv, summary.json, events.png and summary.png in {args.out}")


def _describe(found: Replayed, tracked: bool) -> None:
    summary: dict[str, Any] = found.summary
    if found.criteria:
        print(
            "Found {events} bursts that peak {threshold:g} sd above the mean rate, hold {min_units} units and last "
            "{min_duration:g} to {max_duration:g} s.".format(**summary, **found.criteria)
            + " None comes at a speed over {max_speed:.3g}.".format(**found.criteria) * tracked
        )
    notes = found.events["note"].str.split("; ").explode()
    for note, count in notes[notes != ""].value_counts().items():
        print(f"{count} of {summary['events']} event(s) are marked '{note}'.")
    for name, entry in found.parameters.items():
        origin = "given" if entry["low"] is None else f"95% interval {entry['low']:.4g} to {entry['high']:.4g}"
        print(f"{name:18}{entry['value']:10.4g}   ({origin})")
    print(
        "{significant} of {tested} tested event(s), {significant_share:.1%}, are more like a trajectory than their "
        "shuffles, at p <= {level:g}. "
        "Chance gives {chance_share:.1%}, and as many or more with p = {excess_p_value:.2g}.\n"
        "Of those, {significant_and_continuous} have a score above 0, and {significant_after_correction} remain at a "
        "false discovery rate of {level:g}.".format(**summary)
    )
    for problem in found.problems:
        print(f"Take care: {problem}.")
