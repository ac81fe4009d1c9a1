"""Options that several commands share. Heavy modules are imported inside the functions."""

from __future__ import annotations

import argparse
import errno
import math
import os
from pathlib import Path
from typing import Any


def time_range(text: str) -> tuple[float | None, float | None]:
    """Read ``A:B``. Either end may be left out."""
    try:
        start, stop = (float(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give START:STOP in seconds, such as 0:600, not {text!r}") from None
    if not (-math.inf if start is None else start) < (math.inf if stop is None else stop):
        raise argparse.ArgumentTypeError(f"{text!r} must stop after it starts")
    return start, stop


def add_range(parser: argparse.ArgumentParser) -> None:
    """Add ``--range``, which is read as ``args.range``."""
    parser.add_argument(
        "--range",
        type=time_range,
        metavar="A:B",
        help="the time to use, in seconds on the recording's clock, such as 0:600; either end may be left out",
    )


def add_circular(parser: argparse.ArgumentParser) -> None:
    """Add ``--circular``."""
    parser.add_argument(
        "--circular",
        metavar="angle",
        help="the columns that are angles, in radians or degrees; angle=24 states another period",
    )


def add_decoding_arguments(parser: argparse.ArgumentParser, step: float = 0.02, smooth: bool = True) -> None:
    """Add the options of the commands that write a decoded path."""
    parser.add_argument("--decoder", required=True, metavar="DECODER", help="the file that ppadf fit wrote")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    add_range(parser)
    parser.add_argument(
        "--step", type=float, default=step, metavar="S", help=f"seconds between estimates (default: {step})"
    )
    if smooth:
        parser.add_argument("--smooth", action="store_true", help="base each estimate on the later spikes too")
    parser.add_argument(
        "--device",
        default="cpu",
        help="the torch device, such as cuda; the compiled filter runs only on cpu (default: cpu)",
    )


def check_device(name: str) -> Any:
    """The torch device of this name, if it can compute in double precision here."""
    import torch

    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise ValueError(f"the device {name!r} cannot be used ({reason}); try --device cpu") from None
    return torch.device(name)


def check_output(path: str, *, folder: bool, inputs: tuple[str | None, ...] = (), option: str = "--out") -> None:
    """Refuse, before any long work, an output that cannot be written or that is one of the inputs."""
    target = Path(path)
    if target.exists() and target.is_dir() != folder:
        raise ValueError(
            f"{option} {path} is {'not ' * folder}a folder; give {'a folder' if folder else 'a file name'}"
        )
    if target.exists() and any(name and Path(name).exists() and target.samefile(name) for name in inputs):
        raise ValueError(f"{option} {path} is one of the inputs; choose another name")
    parents = target.absolute().parents
    nearest = next(place for place in ([target, *parents] if folder else parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OSError(errno.EACCES, f"Cannot write here; choose another {option}", str(nearest))


def check_picture(path: str) -> None:
    """Refuse a picture of a kind that cannot be written."""
    if not path.lower().endswith((".png", ".pdf", ".svg")):
        raise ValueError(f"--plot {path} must end in .png, .pdf or .svg")
