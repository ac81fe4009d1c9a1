"""Replay and sleep: planted sweeps, shuffled and real candidates, the peer, and the stages of sleep.

    python benchmarks/replay.py DATA [--peers FOLDER] [--only replay|peer|sleep]

DATA holds the folders t_maze_replay and hd_rem_nonrem. The decoders and the planted sweeps' rate maps come from the
training ranges. Times are CPU seconds, once the kernels are compiled.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
from measure import best_time, peers_in, report, timed
from scipy.spatial.distance import cdist
from scipy.stats import mannwhitneyu

import pyro_ppadf as ppadf
from pyro_ppadf.io import read_events

LENGTH, DURATION, SPIKES, SWEEPS = 120.0, 0.2, 25, 200
BLOCK, BLOCKS = 30.0, 30


def fit(folder, observed, **options):
    train = json.loads((folder / "recording.json").read_text())["train"]
    spikes, behavior = ppadf.read_spikes(folder / "spikes.csv"), ppadf.read_behavior(folder / "behavior.csv")
    observed = ppadf.read_intervals(folder / observed)
    return ppadf.Decoder.fit(spikes, behavior, time_range=train, observed=observed, **options), train


def within(table, spans):
    """The rows whose time lies in one of the sorted, disjoint spans."""
    return table[np.searchsorted(np.ravel(spans), table.time, "right") % 2 == 1]


def planted(folder, train, random):
    """Sweeps at a steady speed along either route and either way, from rate maps with a Gaussian kernel of 5 cm."""
    running = ppadf.read_intervals(folder / "running.csv").clip(*train)
    spikes, tracked = (within(pd.read_csv(folder / f"{name}.csv"), running).dropna() for name in ("spikes", "behavior"))
    fired = np.column_stack([np.interp(spikes.time, tracked.time, tracked[name]) for name in "xy"])
    units, owner = np.unique(spikes.unit, return_inverse=True)
    routes = []
    for _, route in pd.read_csv(folder / "track.csv").groupby("route"):
        points = route[["x", "y"]].to_numpy()
        near, visits = (np.exp(-cdist(each, points, "sqeuclidean") / 50) for each in (fired, tracked[["x", "y"]]))
        along = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
        routes.append((along, np.eye(len(units))[owner].T @ near / (visits.sum(0) + 1)))
    found, steps = [], (np.arange(200) + 0.5) / 200
    for _ in range(SWEEPS):
        along, maps = routes[random.integers(2)]
        path = random.uniform(0, along[-1] - LENGTH) + LENGTH * steps[:: random.choice([1, -1])]
        rates = maps[:, np.searchsorted(along, path)]
        unit, step = np.divmod(random.choice(rates.size, random.poisson(SPIKES), p=rates.ravel() / rates.sum()), 200)
        found.append((DURATION * (step + random.random(len(step))) / 200, units[unit], DURATION))
    return found


def rotated(events, random):
    """Each unit's spikes, moved round the event by an amount of its own."""
    shifts = [random.uniform(0, length, units.max(initial=0) + 1)[units] for _, units, length in events]
    return [
        ((times + shift) % length, units, length) for (times, units, length), shift in zip(events, shifts, strict=True)
    ]


def laid_out(events):
    """A table of spikes, and one of events, with an event every second."""
    parts = [pd.DataFrame({"time": k + times, "unit": units}) for k, (times, units, _) in enumerate(events)]
    return pd.concat(parts).sort_values("time"), np.array([(k, k + each[2]) for k, each in enumerate(events)])


def area(scores):
    """Under the ROC curve, where the first half should score higher than the second."""
    first, second = np.split(np.asarray(scores), 2)
    return mannwhitneyu(first, second).statistic / len(first) ** 2


def against_the_peer(decoder, folder, events, peer):
    spikes, spans = laid_out(events)
    with tempfile.TemporaryDirectory() as scratch:
        spikes.to_csv(Path(scratch) / "events.csv", index=False)
        theirs = peer("classifier", folder, Path(scratch) / "events.csv", str(DURATION))
    found, learning = timed(lambda: decoder.replay(spikes, spans, shuffles=1, workers=1))
    given = {name: entry["value"] for name, entry in found.parameters.items()}
    whole = best_time(lambda: decoder.replay(spikes, spans, shuffles=1, workers=1, **given), 2) / len(spans)
    ratio = theirs["seconds"] / whole
    report("classifying and scoring an event", f"{ratio:.0f} times as fast ({whole * 1e3:.1f} ms)", "at least 50")
    report("with the learning", f"{theirs['seconds'] * len(spans) / learning:.0f} times as fast", "")
    areas = {name: round(area(scores), 3) for name, scores in theirs["scores"].items()}
    report("area under the ROC curve", f"{area(found.events.score):.3f}", f"at least the peer's best of {areas}")
    some = spans[:40]
    runs = [timed(lambda n=n: decoder.replay(spikes, some, workers=n, **given), time.perf_counter) for n in (1, 2)]
    same = runs[0][0].events.equals(runs[1][0].events)
    report("500 shuffles on two workers", f"{runs[0][1] / runs[1][1]:.2f} times as fast; the same: {same}", "")


def replay(folder):
    (decoder, train), random = fit(folder, "running.csv"), np.random.default_rng(0)
    sweeps = planted(folder, train, random)
    found = decoder.replay(*laid_out(sweeps))
    report("planted sweeps that are found", f"{found.summary['significant_share']:.1%}", "at least 85%")
    report("their median speed", f"{found.events.speed.median():.0f}", f"within 30% of {LENGTH / DURATION:.0f}")

    spikes, spans = pd.read_csv(folder / "spikes.csv"), read_events(folder / "events.csv")
    for name, each in {"50 ms": spans, "widened to 200 ms": spans + np.array([-0.075, 0.075])}.items():
        parts = [within(spikes, span) for span in each]
        real = [
            (part.time.to_numpy() - a, part.unit.to_numpy(), b - a) for part, (a, b) in zip(parts, each, strict=True)
        ]
        share = decoder.replay(*laid_out(rotated(real, random))).summary["significant_share"]
        report(f"{len(real)} candidates, {name}, rotated", f"{share:.1%}", "at most 7%")
    found = decoder.replay(spikes, spans, observed=ppadf.read_intervals(folder / "observed.csv"))
    report("the candidates", f"{found.summary}; {found.parameters}; {found.problems}", "")
    routes = pd.read_csv(folder / "track.csv").groupby("route")
    left, right = (cdist(found.decoded.mean, route[["x", "y"]]).min(1) for _, route in routes)
    ours = pd.Series(right - left).groupby(found.decoded.trial.astype(int)).mean()
    theirs = pd.read_csv(folder / "events.csv").z_left[ours.index]
    agree = (np.sign(ours) == np.sign(theirs))[theirs.abs() > 1.96]
    report("the arm agrees with the lab's score", f"{agree.mean():.1%} of {len(agree)}", "")


def compare(folder, peer):
    (decoder, train), random = fit(folder, "running.csv"), np.random.default_rng(0)
    sweeps = planted(folder, train, random)[: SWEEPS // 2]
    against_the_peer(decoder, folder, sweeps + rotated(sweeps, random), peer)


def sleep(folder):
    decoder, spikes = fit(folder, "observed.csv", circular="angle")[0], pd.read_csv(folder / "spikes.csv")
    stages = pd.read_csv(folder / "epochs.csv", index_col="label").loc[["REM", "non-REM"]].to_numpy()
    observed = ppadf.read_intervals(folder / "observed.csv")
    runs = [decoder.infer(spikes, time_range=each, observed=observed, regimes=1, step=1) for each in stages]
    slow, fast = (run.parameters["diffusion_angle_0"]["mean"] for run in runs)
    figure = f"{fast / slow:.1f} times ({fast:.3g} and {slow:.3g}); {[run.problems for run in runs]}"
    report("diffusion in non-REM over REM", figure, "at least 10")
    starts = np.linspace(stages[:, 0], stages[:, 1] - BLOCK, BLOCKS).ravel()
    blocks = [
        within(spikes, [start, start + BLOCK]).eval(f"time = time - {start - k * BLOCK}")
        for k, start in enumerate(starts)
    ]
    found, seconds = timed(lambda: decoder.infer(pd.concat(blocks), regimes=2, smooth=True, step=0.1))
    fast = pd.Series(found.decoded.regime_probs[:, 1]).groupby(found.decoded.times // BLOCK).mean().to_numpy()
    figure = f"{area(np.r_[fast[1::2], fast[::2]]):.1%} in {seconds:.0f} s; {found.parameters}; {found.problems}"
    report(f"pairs of interleaved blocks of {BLOCK:g} s that are ranked rightly", figure, "at least 90%")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--peers", default="build/peers", help="the peers' environment, which is made if it is absent")
    parser.add_argument("--only", choices=("replay", "peer", "sleep"))
    args = parser.parse_args()
    pyro.set_rng_seed(0)
    if args.only in (None, "replay"):
        replay(args.data / "t_maze_replay")
    if args.only in (None, "peer"):
        compare(args.data / "t_maze_replay", peers_in(args.peers))
    if args.only in (None, "sleep"):
        sleep(args.data / "hd_rem_nonrem")
