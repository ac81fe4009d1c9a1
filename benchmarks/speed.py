"""Every speed ratio in one run: against the peers, which run in an environment of their own, and within."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1") | {
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
}
os.environ.update(ONE_THREAD)

import engines  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402
from measure import best_time, forget_peak, peers_in, report, resident_bytes, timed  # noqa: E402
from workloads import dense  # noqa: E402

import pyro_ppadf as ppadf  # noqa: E402


def decoding_memory(decoder_file, folder, test):
    """The peak above the imports, in a new process, with the spikes read and the kernel loaded."""
    import numba  # noqa: F401
    import pandas  # noqa: F401

    load, read = ppadf.Decoder.load, ppadf.read_spikes
    imported = resident_bytes()
    decoder, spikes = load(decoder_file), read(folder / "spikes.csv")
    forget_peak()
    decoder.decode(spikes, time_range=test)
    return resident_bytes("VmHWM") - imported


def recording(folder, peer, scratch):
    ranges = json.loads((folder / "recording.json").read_text())
    spikes, behavior = ppadf.read_spikes(folder / "spikes.csv"), ppadf.read_behavior(folder / "behavior.csv")

    def fit(**settings):
        return timed(lambda: ppadf.Decoder.fit(spikes, behavior, time_range=ranges["train"], **settings))

    (decoder, fitting), file = min(fit(), fit(), key=lambda pair: pair[1]), scratch / f"{folder.name}.npz"
    decoder.save(file)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        memory = pool.submit(decoding_memory, file, folder, ranges["test"]).result()
    ours, grid = best_time(lambda: decoder.decode(spikes, time_range=ranges["test"])), peer("grid", folder)
    name, whole = f"{folder.name} against replay_trajectory_classification", grid["fit"] + grid["decode"]
    report(f"{name}: decoding", f"{grid['decode'] / ours:.0f} times as fast ({ours:.2f} s)", "at least 50")
    report(f"{name}: memory", f"1/{grid['memory'] / memory:.1f} ({memory / 1e6:.0f} MB)", "1/10")
    report(f"{name}: our fit, its fit and decode", f"{fitting / whole:.2f} times ({fitting:.0f} s)", "at most 2")
    if folder.name == "open_field":
        against_ekf(
            fit(components=1, restart_rate=0.0, velocity=False, regimes=1)[0],
            spikes,
            ranges["test"],
            peer("ekf", folder),
        )
        command_line(folder, file, ranges["test"][0], scratch)


def against_ekf(decoder, spikes, test, ekf):
    """Both filters hold the position alone, start from prepared spikes, and report every 20 ms."""
    process, packed, _ = decoder.prepare(spikes, time_range=test, max_step=0.02, spikes_per_step=32)
    times = torch.arange(0, float(process.duration), 0.02, dtype=torch.float64)
    calls = {
        "`filter_path`": lambda: process.filter_path(packed, times),
        "all of `Decoder.decode`": lambda: decoder.decode(spikes, time_range=test),
    }
    for name, call in calls.items():
        ours = best_time(call)
        figure = f"{ekf['decode'] / ours:.1f} times as fast ({ours:.3f} s)"
        report(f"open_field, one Gaussian, against dynamax's EKF: {name}", figure, "at least 10")


def command_line(folder, decoder_file, start, scratch):
    def seconds(*arguments):
        command = [sys.executable, *arguments]
        return best_time(lambda: subprocess.run(command, check=True, capture_output=True), 5, time.perf_counter)

    header, *rows = (folder / "spikes.csv").read_text().splitlines()
    short = [row for row in rows if start <= float(row.split(",")[0]) < start + 30]
    (scratch / "short.csv").write_text("\n".join([header, *short]))
    ours = seconds(
        "-m", "pyro_ppadf", "decode", scratch / "short.csv", "--decoder", decoder_file, "--out", scratch / "out"
    )
    report(
        "warm `ppadf decode` of 30 s, against `import pyro`",
        f"{ours / seconds('-c', 'import pyro'):.2f} times",
        "at most 2",
    )


def against_particles(peer, scratch):
    process, times = dense(), torch.arange(1, 101, dtype=torch.float64) / 100
    spikes = process.simulate([], (100,))[1]
    np.save(scratch / "dense.npy", spikes.numpy())
    ours = best_time(lambda: process.filter_path(spikes, times)) / 100
    ratio = peer("bootstrap", scratch / "dense.npy")["trial"] / ours
    report("Figure 3's dense setting, against `particles`", f"{ratio:.0f} times as fast", "at least 300")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds the recordings; without it, they are skipped")
    parser.add_argument("--recordings", nargs="+", default=["open_field", "linear_track"])
    parser.add_argument("--peers", default=".venv/peers", help="the peers' environment")
    parser.add_argument("--peers-only", action="store_true")
    args = parser.parse_args()
    torch.manual_seed(0)
    peer = peers_in(args.peers)
    with tempfile.TemporaryDirectory() as scratch:
        against_particles(peer, Path(scratch))
        for name in args.recordings if args.data else []:
            recording(args.data / name, peer, Path(scratch))
    if not args.peers_only:
        engines.run(engines.QUICK)


if __name__ == "__main__":
    main()
