"""The speed of our decoder on real recordings, beside the methods of accuracy_table.py, whose kept models it uses.

    python benchmarks/speed_table.py DATA [NAME ...]

Times are CPU seconds on one thread, without reading files or compiling. Decoding starts from spikes in memory, so it
includes any binning. `python benchmarks/engines.py` times the filter alone, on simulated data.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from comparison.command import Bench, heading, parser_for, row
from comparison.methods import TITLES, applies
from comparison.ours import OurEntry
from comparison.recording import Recording
from measure import best_time, report, timed
from workloads import dense

PARTS = ("decode", "fit", "particles", "memory", "warm-command", "fit-command", "first-fit")
MEMORY_ON = ("open_field", "linear_track")


def _seconds(value: float) -> str:
    return np.format_float_positional(value, 2 if value < 100 else 3, fractional=False, trim="-")


def _cells(seconds: Mapping[str, float | None], methods: Sequence[str]) -> list[str]:
    def cell(method: str) -> str:
        if method not in seconds:
            return "does not apply"
        if (own := seconds[method]) is None:
            return "not recorded"
        ours = seconds.get("ours") if method != "ours" else None
        return _seconds(own) + (f" ({_seconds(own / ours)})" if ours else "")

    return [cell(method) for method in methods]


def decoding(bench: Bench, methods: Sequence[str]) -> None:
    caption = "CPU seconds to decode the test range, all in this run. In brackets, over ours: above 1, we are faster."
    heading(caption, "recording", "seconds decoded", *(TITLES[method] for method in methods))
    for recording in bench.recordings:
        entries = [bench.completed(method, recording) for method in methods if applies(method, recording)]
        seconds = {entry.method: bench.call(entry, "decoding_seconds") for entry in entries}
        row([recording.name, f"{np.ptp(recording.test):.0f}", *_cells(seconds, methods)])


def fitting(bench: Bench, methods: Sequence[str]) -> None:
    caption = (
        "CPU seconds to fit, with the search for settings, as recorded when each kept model was made. In brackets, "
        "over ours. The last column is the GRU's last training alone, once its settings are known."
    )
    heading(caption, "recording", *(TITLES[method] for method in methods), "GRU, without search")
    for recording in bench.recordings:
        records = {each: bench.completed(each, recording).record() for each in methods if applies(each, recording)}
        seconds = {method: record.get("seconds") for method, record in records.items()}
        seconds["last"] = records.get("gru", {}).get("last_fit_seconds")
        row([recording.name, *_cells(seconds, [*methods, "last"])])


def particles(bench: Bench, scratch: Path) -> None:
    torch.manual_seed(0)
    process, times = dense(), torch.arange(1, 101, dtype=torch.float64) / 100
    spikes = process.simulate([], (100,))[1]
    np.save(scratch / "dense.npy", spikes.numpy())
    ours = best_time(lambda: process.filter_path(spikes, times)) / 100
    ratio = bench.peer("bootstrap", scratch / "dense.npy")["trial"] / ours
    report("Figure 3's dense setting, against `particles` with 1,000 particles", f"{ratio:.0f} times as fast")


def _our_bytes(folder: Path, keep: Path) -> int:
    return OurEntry("ours", Recording(folder), keep).decoding_bytes()


def memory(bench: Bench, recording: Recording) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        ours = pool.submit(_our_bytes, recording.folder, bench.completed("ours", recording).keep).result()
    theirs = bench.call(bench.completed("rtc", recording), "decoding_bytes")
    figure = f"{ours / 1e6:.0f} MB, against {theirs / 1e6:.0f} MB for {TITLES['rtc']}"
    report(f"{recording.name}: peak memory of decoding, above the imports", figure)


def _python(*arguments: Any, environment: Mapping[str, str] | None = None) -> None:
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment)
    if done.returncode:
        raise SystemExit(done.stderr)


def warm_command(bench: Bench, recording: Recording, scratch: Path) -> None:
    header, *lines = recording.spike_file.read_text().splitlines()
    column, start = header.split(",").index("time"), recording.test[0]
    short = [line for line in lines if start <= float(line.split(",")[column]) < start + 30]
    (scratch / "short.csv").write_text("\n".join([header, *short]))
    decoder = bench.completed("ours", recording).model_file
    decode = "-m", "pyro_ppadf", "decode", scratch / "short.csv", "--decoder", decoder, "--out", scratch / "out"
    ours = best_time(lambda: _python(*decode), 5, time.perf_counter)
    bare = best_time(lambda: _python("-c", "import pyro"), 5, time.perf_counter)
    figure = f"{ours:.1f} s, or {ours / bare:.1f} times `import pyro`"
    report(f"{recording.name}: a warm `ppadf decode` of 30 s, by the wall clock", figure)


def fit_command(recording: Recording, scratch: Path, environment: Mapping[str, str]) -> float:
    """The seconds of `ppadf fit` by the wall clock."""
    words = [recording.spike_file, "--behavior", recording.folder / "behavior.csv", "--out", scratch / "decoder.npz"]
    words += ["--columns", ",".join(recording.columns), "--range", "{}:{}".format(*recording.train)]
    words += ["--circular", "angle"] if recording.circular else []
    words += ["--observed", recording.interval_file] if recording.interval_file else []
    return timed(lambda: _python("-m", "pyro_ppadf", "fit", *words, environment=environment), time.perf_counter)[1]


def first_fit(recording: Recording, scratch: Path, environment: Mapping[str, str]) -> None:
    """With an empty cache of compiled kernels, as on a new machine, and then once more."""
    fresh = {**environment, "NUMBA_CACHE_DIR": str(scratch / "kernels")}
    first, later = (fit_command(recording, scratch, fresh) for _ in range(2))
    figure = f"{first:.0f} s, or {first / later:.1f} times a later one"
    report(f"{recording.name}: the first `ppadf fit` on a new machine, by the wall clock", figure)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=TITLES, default=list(TITLES), help="the methods of the tables")
    parts = "what to measure. By default all but the last two, which fit anew with `ppadf fit` on every core"
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:-2], help=parts)
    args, every_core = parser.parse_args(), dict(os.environ)
    bench = Bench(args)
    if "decode" in args.parts:
        decoding(bench, args.only)
    if "fit" in args.parts:
        fitting(bench, args.only)
    if set(args.parts) & set(PARTS[2:]):
        heading("Other measurements.", "work", "measured")
    with tempfile.TemporaryDirectory() as folder:
        scratch, first = Path(folder), bench.recordings[0]
        if "particles" in args.parts:
            particles(bench, scratch)
        for recording in bench.recordings if "memory" in args.parts else ():
            if applies("rtc", recording) and (args.names or recording.name in MEMORY_ON):
                memory(bench, recording)
        if "warm-command" in args.parts:
            warm_command(bench, first, scratch)
        for recording in bench.recordings if "fit-command" in args.parts else ():
            seconds = fit_command(recording, scratch, every_core)
            report(f"{recording.name}: `ppadf fit` on {os.cpu_count()} cores, by the wall clock", f"{seconds:.0f} s")
        if "first-fit" in args.parts:
            first_fit(first, scratch, every_core)


if __name__ == "__main__":
    main()
