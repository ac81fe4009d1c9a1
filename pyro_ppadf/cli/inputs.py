"""The options that say how to read the input files, and the reading itself.

Heavy modules are imported inside the functions, so that ``--help`` answers at once.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..recording.arrays import Floats
    from ..recording.containers import Behavior, Spikes

_TIME_UNITS = ("s", "ms", "us", "ns", "min", "h")


def add_input_arguments(parser: argparse.ArgumentParser, *, behavior: str | None = None) -> None:
    """Add SPIKES, ``--observed`` and their reading options.

    With ``behavior`` set to ``"required"`` or ``"optional"``, add ``--behavior`` and ``--columns`` too.
    """
    parser.add_argument(
        "spikes", metavar="SPIKES", help="a table, NWB, MATLAB or NumPy file, or a Phy or Neuroscope folder"
    )
    if behavior:
        parser.add_argument("--behavior", metavar="FILE", required=behavior == "required", help="the tracked behaviour")
    parser.add_argument("--observed", metavar="FILE", help="starts and stops of the stretches that were recorded")
    add_reading_options(parser, behavior=bool(behavior))


def add_reading_options(parser: argparse.ArgumentParser, *, behavior: bool = True) -> None:
    """Add the options that settle what a file leaves open."""
    if behavior:
        parser.add_argument("--columns", metavar="x,y", help="the behaviour columns to use")
    add = parser.add_argument_group("reading files", "Needed only where a file leaves something open.").add_argument
    add("--sample-rate", type=float, metavar="HZ", help="spike times are sample numbers at this rate")
    add("--labels", metavar="good,mua", help="the clusters to keep, by the sorter's label")
    add("--spike-source", metavar="NAME", help="the sheet, variable or struct with the spikes")
    add("--spike-times", metavar="NAME", help="the column or variable of spike times")
    add("--spike-units", metavar="NAME", help="the column or variable of units; or several, with commas")
    add("--spike-groups", metavar="NAME", help="for unsorted spikes, the column of electrode groups")
    add("--marks", metavar="a,b", help="for unsorted spikes, the columns of waveform features")
    add(
        "--spike-layout",
        choices=("events", "columns", "counts"),
        help="a row per spike, a column of times per unit, or a row of counts per bin",
    )
    add("--spike-time-unit", choices=_TIME_UNITS, help="the unit of the spike times")
    if behavior:
        add("--behavior-times", metavar="NAME", help="the column or variable of the behaviour's times")
    for subject in ("behavior", "observed") if behavior else ("observed",):
        add(f"--{subject}-source", metavar="NAME", help=f"the sheet, variable or NWB part in --{subject}")
        add(f"--{subject}-time-unit", choices=_TIME_UNITS, help=f"the unit of the times in --{subject}")
        add(f"--{subject}-sample-rate", type=float, metavar="HZ", help="or their rate, if they count samples")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where the numbers do not show it")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1251 or shift_jis")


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


def load_observed(args: argparse.Namespace) -> Floats | None:
    """Read ``--observed``, if it was given."""
    from ..io import read_intervals

    return None if args.observed is None else read_intervals(args.observed, **reading_options(args, "observed"))


def reading_options(args: argparse.Namespace, subject: str) -> dict[str, Any]:
    """The reader's keyword arguments for ``"spike"``, ``"behavior"`` or ``"observed"``."""
    bare = {"spike": ["sample_rate", "labels", "marks"], "behavior": ["columns"], "observed": []}[subject]
    keys = ("source", "times", "units", "groups", "layout", "time_unit", "sample_rate")
    options = {key: getattr(args, name) for key in keys if hasattr(args, name := f"{subject}_{key}")}
    return options | {key: getattr(args, key) for key in (*bare, "decimal", "encoding")}
