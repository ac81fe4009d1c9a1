"""The options that say how to read the input files, and the reading itself.

Heavy modules are imported inside the functions, so that ``--help`` answers at once.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .options import check_output, time_range

if TYPE_CHECKING:
    from ..recording.arrays import Floats
    from ..recording.containers import Behavior, Spikes
    from ..recording.trials import Trials

_TIME_UNITS = ("s", "ms", "us", "ns", "min", "h")
_FAR = 1e15  # seconds, for an end that was left out
_STRETCHES = ("observed", "exclude")
_PIECES = {
    "trials": "a table of the trials' starts and stops, or an NWB file; if time restarts in each trial, "
    "the trials to use, such as 1:40",
    "events": "a table of the events' starts and stops, or an NWB file (default: the population's bursts)",
}
_TRACKED_FOR = {
    "trials": "to score and plot the estimate against; it never changes the estimate",
    "events": "to tell rest from running",
}
_BARE = {
    "spike": ("sample_rate", "labels", "marks"),
    "behavior": ("columns", "animal", "parts", "heading", "lost", "min_likelihood", "frame_times"),
}


def add_input_arguments(
    parser: argparse.ArgumentParser, *, behavior: str | None = None, pieces: str = "trials"
) -> None:
    """Add SPIKES, ``--observed``, the option that cuts the time into ``pieces``, and their reading options.

    With ``behavior`` set to ``"required"`` or ``"optional"``, add ``--behavior`` and ``--columns`` too.
    """
    parser.add_argument(
        "spikes",
        metavar="SPIKES",
        help="the spikes: a table, an NWB, MATLAB or NumPy file, or a Phy or Neuroscope folder",
    )
    if behavior:
        required = behavior == "required"
        purpose = "to fit to" if required else _TRACKED_FOR[pieces]
        parser.add_argument("--behavior", metavar="FILE", required=required, help=f"the tracked behaviour, {purpose}")
    add_scope_options(parser, pieces)
    add_reading_options(parser, behavior=bool(behavior), pieces=pieces)


def add_scope_options(parser: argparse.ArgumentParser, pieces: str = "trials") -> None:
    """Add the options that say which time to use, but for ``--range``."""
    add = parser.add_argument
    add("--observed", metavar="FILE", help="a table of the starts and stops of the stretches that were recorded")
    add(
        "--exclude",
        metavar="A:B,C:D",
        help="stretches to leave out, in seconds, such as 85:115,300:; or a file of them",
    )
    add(f"--{pieces}", metavar="FILE", help=_PIECES[pieces])


def numbers(text: str) -> list[float]:
    """Read one number, or several with commas."""
    return [float(part) for part in text.split(",")]


def add_reading_options(parser: argparse.ArgumentParser, *, behavior: bool = True, pieces: str = "trials") -> None:
    """Add the options that settle what a file leaves open."""
    if behavior:
        parser.add_argument("--columns", metavar="x,y", help="the columns of the behaviour to use, such as x,y")
    add = parser.add_argument_group("reading files", "Needed only where a file leaves something open.").add_argument
    add("--sample-rate", type=float, metavar="HZ", help="spike times are sample numbers at this rate")
    add("--labels", metavar="good,mua", help="the clusters to keep, by the sorter's label, such as good,mua")
    add("--spike-source", metavar="NAME", help="the sheet, variable or struct with the spikes")
    add("--spike-times", metavar="NAME", help="the column or variable of spike times")
    add("--spike-units", metavar="NAME", help="the column or variable of units; tetrode,cluster joins two")
    add("--spike-groups", metavar="NAME", help="for unsorted spikes, the column of electrode groups")
    add("--marks", metavar="a,b", help="for unsorted spikes, the columns of waveform features")
    add(
        "--spike-layout",
        choices=("events", "columns", "counts"),
        help="a row per spike, a column of times per unit, or a row of counts per bin",
    )
    add("--spike-time-unit", choices=_TIME_UNITS, help="the unit of the spike times")
    add(
        "--spike-trials",
        metavar="NAME",
        help="the column of trials in which the spikes' time restarts; for a cell array, 'rows' or 'columns'",
    )
    if behavior:
        add("--behavior-times", metavar="NAME", help="the column or variable of the behaviour's times")
        add("--behavior-trials", metavar="NAME", help="the column of trials in which the behaviour's time restarts")
        _add_tracking_options(parser)
    for subject in (*("behavior",) * behavior, *_STRETCHES, pieces):
        add(f"--{subject}-source", metavar="NAME", help=f"the sheet, variable or NWB part in --{subject}")
        add(f"--{subject}-time-unit", choices=_TIME_UNITS, help=f"the unit of the times in --{subject}")
        add(
            f"--{subject}-sample-rate",
            type=float,
            metavar="HZ",
            help=f"the times in --{subject} count samples or frames at this rate",
        )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, where the numbers do not show it")
    add("--encoding", metavar="NAME", help="the encoding of text that is not Unicode, such as cp1251 or shift_jis")


def _add_tracking_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tracking").add_argument
    add("--animal", metavar="NAME", help="which of several animals to take; id=2 names their column too")
    add("--parts", metavar="a,b", help="the body parts whose mean is x and y")
    add("--heading", metavar="a,b", help="make an angle 'heading', from the first body part to the second")
    add(
        "--lost", type=numbers, metavar="VALUE", help="the value that stands for lost tracking; or several, with commas"
    )
    add(
        "--min-likelihood",
        type=float,
        metavar="P",
        help="a point that the tracker rates below this is lost (default: 0.6; SLEAP: 0.2)",
    )
    add("--frame-times", metavar="FILE", help="a file with the time of every frame, on the spikes' clock")
    add(
        "--behavior-start",
        type=float,
        metavar="S",
        help="the time on the spikes' clock of frame 0, or else of the first sample",
    )
    add("--behavior-offset", type=float, metavar="S", help="seconds to add to the behaviour's times")


def paths(args: argparse.Namespace) -> tuple[str | None, ...]:
    """Whatever may name an input file."""
    return tuple(getattr(args, name, None) for name in ("spikes", "behavior", "frame_times", *_STRETCHES, *_PIECES))


def refuse_overwriting(args: argparse.Namespace, *names: str) -> None:
    """Refuse a folder for the results in which one of these files is an input."""
    for name in names:
        check_output(str(Path(args.out, name)), folder=False, inputs=paths(args))


def load_spikes(args: argparse.Namespace) -> Spikes:
    """Read SPIKES. ``--observed`` is read apart, by :func:`load_observed`."""
    from ..io import read_spikes

    return read_spikes(args.spikes, **reading_options(args, "spike"))


def load_behavior(args: argparse.Namespace, columns: Sequence[str] | None = None) -> Behavior | None:
    """Read ``--behavior``, if it was given. ``columns``, such as a decoder's, stand in for ``--columns``."""
    from ..io import read_behavior

    if getattr(args, "behavior", None) is None:
        return None
    options = reading_options(args, "behavior")
    return read_behavior(args.behavior, **{**options, "columns": options["columns"] or columns})


def load_observed(args: argparse.Namespace, restarts: Trials | None = None) -> Floats | None:
    """Read ``--observed``, if it was given."""
    from ..io.reading import read_stretches

    if args.observed is None:
        return None
    return read_stretches(args.observed, "observed", restarts, **_interval_options(args, "observed"))


def load_events(args: argparse.Namespace) -> Floats | None:
    """Read ``--events``, if it was given."""
    from ..io import read_events

    return None if args.events is None else read_events(args.events, **_interval_options(args, "events"))


def load_scope(args: argparse.Namespace, spikes: Spikes) -> dict[str, Any]:
    """The keywords of :class:`Decoder` that say which time to use."""
    from ..io.reading import read_stretches, read_trials

    exclude, trials = args.exclude, getattr(args, "trials", None)
    if exclude is not None and ":" in exclude and not Path(exclude).exists():
        exclude = _stretches(exclude)
    elif exclude is not None:
        exclude = read_stretches(exclude, "exclude", spikes.restarts, **_interval_options(args, "exclude"))
    if trials is not None and spikes.restarts is None:
        trials = read_trials(trials, **_interval_options(args, "trials"))
    observed = load_observed(args, spikes.restarts)
    scope = {"time_range": args.range, "observed": observed, "exclude": exclude}
    return scope if trials is None else scope | {"trials": trials}


def reading_options(args: argparse.Namespace, subject: str) -> dict[str, Any]:
    """The reader's keyword arguments for ``"spike"``, ``"behavior"`` or a file of intervals."""
    keys = ("source", "times", "units", "groups", "layout", "time_unit", "sample_rate", "trials", "start", "offset")
    options = {key: getattr(args, name) for key in keys if hasattr(args, name := f"{subject}_{key}")}
    return options | {key: getattr(args, key) for key in (*_BARE.get(subject, ()), "decimal", "encoding")}


def _interval_options(args: argparse.Namespace, subject: str) -> dict[str, Any]:
    """Intervals in the spikes' own file are in the spikes' unit of time, unless another is given."""
    options = reading_options(args, subject)
    same = Path(getattr(args, subject)).resolve() == Path(args.spikes).resolve()
    if same and not (options["time_unit"] or options["sample_rate"]):
        options |= {"time_unit": args.spike_time_unit, "sample_rate": args.sample_rate}
    return options


def _stretches(text: str) -> list[tuple[float, float]]:
    try:
        pairs = [time_range(part) for part in text.split(",")]
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--exclude: {error}") from None
    return [(-_FAR if start is None else start, _FAR if stop is None else stop) for start, stop in pairs]
