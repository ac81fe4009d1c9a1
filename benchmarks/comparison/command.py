"""What the commands that read the recordings share: their arguments, their one thread, and their tables."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from measure import peers_in
from threadpoolctl import threadpool_limits

from .methods import IN_PEERS_ENVIRONMENT, Entry
from .ours import OurEntry
from .recording import Recording

RECORDINGS = (
    "open_field",
    "linear_track",
    "w_maze",
    "t_maze_replay",
    "head_direction",
    "hd_sleep_nwb",
    "reaching",
    "somatosensory",
)
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA", help="a folder with a folder for each recording")
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, those of the manual that DATA holds")
    keep = "where fitted models and estimates are kept. It holds pickles, so use only a folder of your own"
    parser.add_argument("--keep", type=Path, default="build/benchmarks", metavar="DIR", help=keep)
    peers = "the peers' environment, which is made if it is absent"
    parser.add_argument("--peers", type=Path, default="build/peers", metavar="DIR", help=peers)
    return parser


class Bench:
    """The recordings that were asked for, and the methods' entries on them. Making one limits us to one thread."""

    def __init__(self, args: argparse.Namespace) -> None:
        names = args.names or [name for name in RECORDINGS if (args.data / name).is_dir()]
        missing = [name for name in names if not (args.data / name / "recording.json").exists()]
        if missing or not names:
            raise SystemExit(f"{args.data} has no folder {' or '.join(missing or RECORDINGS)} with a recording.json")
        self.recordings = [Recording(args.data / name) for name in names]
        self._keep, self._peers = args.keep, args.peers
        os.environ.update(ONE_THREAD)
        threadpool_limits(1)
        torch.set_num_threads(1)

    def peer(self, *arguments: Any) -> Any:
        """Run one of the jobs of peers.py."""
        return peers_in(self._peers)(*arguments)

    def entry(self, method: str, recording: Recording) -> Entry:
        return (OurEntry if method in ("ours", "marks") else Entry)(method, recording, self._keep)

    def call(self, entry: Entry, action: str) -> Any:
        """Call a method of the entry, in the environment that has its library."""
        if entry.method in IN_PEERS_ENVIRONMENT:
            return self.peer("on_recording", action, entry.method, entry.recording.folder, entry.keep)
        return getattr(entry, action)()

    def completed(self, method: str, recording: Recording) -> Entry:
        entry = self.entry(method, recording)
        if not entry.is_complete():
            print(f"running {method} on {recording.name}", file=sys.stderr, flush=True)
            self.call(entry, "complete")
        return entry


def heading(caption: str, *titles: str) -> None:
    print(f"\n{caption}\n")
    row(titles)
    row(["---"] * len(titles))


def row(cells: Sequence[Any]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
