"""The ``ppadf`` command. Each subcommand is a module with ``add_arguments(parser)`` and ``run(args)``."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import io
import logging
import re
import sys
from collections.abc import Collection, Sequence
from typing import NoReturn

from .. import __version__

COMMANDS = {
    "demo": "simulate spikes, infer their dynamics and decode them",
    "inspect": "say what a file holds and how it will be read, or check spikes against behaviour",
    "fit": "fit a decoder to spikes and tracked behaviour",
    "decode": "estimate the behaviour from spikes, with a fitted decoder",
    "infer": "infer from spikes alone how fast the state moves, and decode with that uncertainty",
    "replay": "classify ripples or other brief events as still, sweeping or jumping, and test each against shuffles",
    "compare": "check the filter's approximation against a particle filter, on a decoder's model",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


class _Once(logging.Filter):
    """Lets each message through once, however often a command reads the same data."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        new = record.getMessage() not in self.seen
        self.seen.add(record.getMessage())
        return new


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, and 130 after an interrupt."""
    if arguments is None:  # As a program, a short run would spend much of its time collecting among the imports.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):  # A name from a file may not exist in the console's encoding.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = _join_ranges(sys.argv[1:] if arguments is None else arguments)
    args = _parser(words[:1]).parse_args(words)

    log, handler = logging.getLogger("pyro_ppadf"), logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    handler.addFilter(_Once())
    log.addHandler(handler)
    try:
        args.run(args)
    except (ValueError, OSError, ModuleNotFoundError, MemoryError) as error:
        print(f"ppadf {args.command}: error: {_explain(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"ppadf {args.command}: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
    return 0


def _parser(in_full: Collection[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """Only the commands ``in_full`` are imported and get their options. The manual's reference is made from all."""
    parser = _Parser(prog="ppadf", description="Read a hidden, moving state out of spike trains.")
    parser.add_argument("--version", action="version", version=f"ppadf {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name in in_full:
            module = importlib.import_module(f"{__package__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _join_ranges(arguments: Sequence[str]) -> list[str]:
    """argparse would take the range in ``--range -5:20`` for an option."""
    words: list[str] = []
    for word in arguments:
        if words and words[-1] in ("--range", "--exclude", "--lost") and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; shorten --range or lengthen --step"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
