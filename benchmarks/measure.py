"""Timing and memory, shared by our side and the peers'. It needs nothing but the standard library."""

import ctypes
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent


def best_time(work, repeats=5, clock=time.process_time):
    """The least time of several calls, after one that compiles and warms the caches."""
    work()
    return min(timed(work, clock)[1] for _ in range(repeats))


def timed(work, clock=time.process_time):
    """The result of one call, and its time."""
    began = clock()
    return work(), clock() - began


def resident_bytes(kind="VmRSS"):
    """This process's memory now, or with ``VmHWM`` its peak. Linux only."""
    return 1024 * int(re.search(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def forget_peak():
    """Hand freed memory back to the system, and start a new measurement of the peak."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def peers_in(folder):
    """A function that runs a peer, in an environment that is made at first use."""
    python = Path(folder) / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-r", HERE / "peers.txt"], check=True)
        subprocess.run([python, "-m", "pip", "install", "--no-deps", "particles==0.4"], check=True)  # it pins old NumPy
    free = {name: value for name, value in os.environ.items() if name not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}

    def run(*arguments):
        done = subprocess.run([python, HERE / "peers.py", *arguments], env=free, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return json.loads(done.stdout.splitlines()[-1])

    return run


def report(work, figure, note=None):
    """Print one row of results, with a third column only if there is a ``note``."""
    print("|", " | ".join(str(cell) for cell in (work, figure, note) if cell is not None), "|", flush=True)
