"""``ppadf inspect``: say what a file holds and how it will be read, or check spikes against behaviour."""

from __future__ import annotations

import argparse
import shlex
from typing import TYPE_CHECKING, Any

from . import inputs
from .options import add_circular, add_range, check_output, check_picture

if TYPE_CHECKING:
    from ..decoder.pair import Pair

_NOT_FOR_FIT = ("command", "run", "spikes", "plot")
_MOST_EXCLUDED = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("spikes", metavar="FILE", help="a file or folder of spikes, behaviour or intervals")
    add("--behavior", metavar="FILE", help="check the spikes in FILE against this behaviour, and draw both")
    add(
        "--plot",
        "--out",
        metavar="FILE",
        default="inspect.png",
        help="with --behavior, the picture to write, as png, pdf or svg (default: inspect.png)",
    )
    add_range(parser)
    add_circular(parser)
    inputs.add_scope_options(parser)
    inputs.add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.behavior is not None:
        return _check_pair(args)
    from ..io.report import describe

    options = {subject: inputs.reading_options(args, subject) for subject in ("spike", "behavior", "observed")}
    print(describe(args.spikes, options))


def _check_pair(args: argparse.Namespace) -> None:
    check_output(args.plot, folder=False, inputs=inputs.paths(args), option="--plot")
    check_picture(args.plot)

    from ..atomic import atomic_path
    from ..decoder.events import source_names
    from ..decoder.pair import read_pair
    from ..decoder.window import Scope
    from ..io.report import behavior_lines, spike_lines
    from ..plots.pair import pair_figure
    from ..recording.angles import is_turn

    spikes, behavior = inputs.load_spikes(args), inputs.load_behavior(args)
    assert behavior is not None
    print(f"{args.spikes}:", *spike_lines(spikes), sep="\n  ")
    print(f"{args.behavior}:", *behavior_lines(behavior), sep="\n  ", flush=True)
    pair = read_pair(spikes, behavior, Scope(**inputs.load_scope(args, spikes)), args.circular)
    with atomic_path(args.plot) as temporary:
        pair_figure(pair, behavior, source_names(spikes)).savefig(temporary)
    usable = pair.track.valid & pair.window.covers(pair.track.times)
    print(f"{usable.sum() * pair.track.step:.1f} s are both recorded and tracked. Wrote {args.plot}")
    angles = [name for name in pair.angles if is_turn(behavior.values[:, behavior.columns.index(name)])]
    mended = _remedies(args, pair, angles, spikes.restarts is None)
    unmended = (len(pair.pauses) and "exclude" not in mended) or len(angles) < len(pair.angles)
    if args.range is None and (middle := _middle(pair)) is not None:
        print(
            f"To keep half for a test, add --range :{middle:.2f} to the fit, and --range {middle:.2f}: to the decode."
        )
    if unmended or (pair.clock.scale != 1 and "behavior_sample_rate" not in mended):
        print("See to the warnings first, since this command does not answer them all:")
    elif mended:
        print(f"If the warnings are right, fit with the {' and '.join(map(_flag, mended))} below:")
    else:
        print("Fit with:")
    given = {name: value for name, value in (vars(args) | mended).items() if name not in _NOT_FOR_FIT}
    words = [word for name, value in given.items() if value is not None for word in _words(name, value)]
    print(shlex.join(["ppadf", "fit", args.spikes, *words, "--out", "decoder.npz"]))


def _middle(pair: Pair) -> float | None:
    """The time that halves the usable data. None if there are trials, which it might cut, or a clock to mend first."""
    from ..recording.intervals import subtract

    live = pair.window._replace(observed=subtract(pair.window.observed, pair.pauses))
    times = pair.track.times[pair.track.valid & live.covers(pair.track.times)]
    if not len(times) or pair.window.trials is not None or pair.clock.scale != 1 or pair.clock.offset:
        return None
    return pair.window.start + float(times[len(times) // 2])


def _remedies(args: argparse.Namespace, pair: Pair, angles: list[str], one_clock: bool) -> dict[str, Any]:
    """The options that answer the warnings, where the checks tell their values."""
    found: dict[str, Any] = {}
    if angles:
        found["circular"] = ",".join(filter(None, [args.circular, *angles]))
    if pair.clock.scale == 1 and pair.clock.offset:
        name = "behavior_offset" if args.behavior_start is None else "behavior_start"
        found[name] = round((getattr(args, name) or 0.0) + pair.clock.offset, 6)
    if pair.clock.scale != 1 and args.behavior_sample_rate:
        found["behavior_sample_rate"] = float(f"{args.behavior_sample_rate / pair.clock.scale:.5g}")
    if one_clock and args.exclude is None and 0 < len(pair.pauses) <= _MOST_EXCLUDED:
        inner = pair.window.start + pair.pauses + [0.001, -0.001]  # The spikes at either end stay.
        found["exclude"] = ",".join(f"{start:.3f}:{stop:.3f}" for start, stop in inner)
    return found


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _words(name: str, value: Any) -> list[str]:
    if isinstance(value, tuple | list):
        value = (":" if name == "range" else ",").join("" if part is None else f"{part:.15g}" for part in value)
    text = f"{value:.15g}" if isinstance(value, float) else value
    return [f"{_flag(name)}={text}"] if text.startswith("-") else [_flag(name), text]
