"""The engines against each other, against a bare loop, and against themselves at other sizes."""

import argparse
import math
import time

import numba
import numpy as np
import pyro
import torch
from measure import best_time, forget_peak, report, resident_bytes
from torch.utils._python_dispatch import TorchDispatchMode
from workloads import cortex, dense, head_direction, place_cells, track

import pyro_ppadf as ppadf


def spikes_of(process, *shape):
    return process.simulate([], shape)[1]


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def kernel_against_torch():
    spikes = spikes_of(place_cells(100, 30.0))
    slow, fast = (
        best_time(lambda e=e: place_cells(100, 30.0, engine=e).log_prob(spikes), 1) for e in ("torch", "numba")
    )
    report(
        f"kernel against torch, one trial of {len(spikes):,} spikes", f"{slow / fast:.0f} times as fast", "at least 100"
    )


def gradient_against_value():
    spikes = spikes_of(place_cells(100, 300.0))
    value = best_time(lambda: place_cells(100, 300.0).log_prob(spikes))
    for what, peak in (("the dynamics", 10.0), ("dynamics and tuning", leaf(10.0))):
        both = best_time(lambda peak=peak: place_cells(100, 300.0, leaf(0.5), peak).log_prob(spikes).backward())
        report(f"value and gradient in {what}, against the value", f"{both / value:.1f} times", "at most 4")


def mixture_gradient_against_value():
    models = {
        "three components": lambda noise: track(300.0, noise, num_components=3),
        "three components and restarts": lambda noise: track(300.0, noise, num_components=3, restart_rate=0.1),
        "three components on a circle": lambda noise: head_direction(300.0, noise, num_components=3),
        "all three": lambda noise: head_direction(300.0, noise, num_components=3, restart_rate=0.1),
    }
    for name, build in models.items():
        spikes = spikes_of(build(0.8))
        value = best_time(lambda build=build, spikes=spikes: build(0.8).log_prob(spikes))
        both = best_time(lambda build=build, spikes=spikes: build(leaf(0.8)).log_prob(spikes).backward())
        report(f"value and gradient against the value: {name}", f"{both / value:.1f} times", "at most 5")


class Counter(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += 1
        return function(*args, **(kwargs or {}))


def mixture_batch():
    process, counts = track(1.0, num_components=3, engine="torch"), []
    spikes = spikes_of(process, 256)
    for batch in (*spikes[:16], spikes[:16]):
        with Counter() as counter:
            process.log_prob(batch)
        counts.append(counter.operations)
    figure = (
        f"{counts[-1] / np.mean(counts[:-1]):.2f} times the mean, {counts[-1] / max(counts[:-1]):.2f} times the longest"
    )
    report("torch engine: the operations of 16 mixtures, against each alone", figure, "at most 1.2")
    alone = best_time(lambda: [process.log_prob(trial) for trial in spikes[:4]], 1) / 4
    together = best_time(lambda: process.log_prob(spikes), 1) / 256
    report("torch engine: a mixture among 256, against one alone", f"1/{alone / together:.0f} of the time", "1/30")


@numba.njit(fastmath=True, error_model="numpy")
def bare_loop(table, repeats):
    """Two-dimensional Gaussian fields written out by hand, an array a coefficient, with a polynomial exp."""
    height, c0, c1, r00, r01, r11 = table[0], table[1], table[2], table[3], table[4], table[5]
    value = g0 = g1 = h00 = h01 = h11 = 0.0
    for repeat in range(repeats):
        p00, p01, p11, z = 0.1, 0.02, 0.08, 1e-6 * repeat
        for k in range(len(height)):
            a, b = 1 + r00[k] * p00 + r01[k] * p01, r00[k] * p01 + r01[k] * p11
            c, d = r01[k] * p00 + r11[k] * p01, 1 + r01[k] * p01 + r11[k] * p11
            shrink = 1 / (a * d - b * c)
            s00, s01 = (d * r00[k] - b * r01[k]) * shrink, (d * r01[k] - b * r11[k]) * shrink
            s11, e0, e1 = (a * r11[k] - c * r01[k]) * shrink, c0[k] - z, c1[k] + z
            u0, u1 = s00 * e0 + s01 * e1, s01 * e0 + s11 * e1
            x = -(u0 * e0 + u1 * e1) / 2048
            power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120))))
            for _ in range(10):
                power *= power
            rate = height[k] * math.sqrt(shrink) * power
            value, g0, g1 = value + rate, g0 + rate * u0, g1 + rate * u1
            h00, h01, h11 = h00 + rate * (u0 * u0 - s00), h01 + rate * (u0 * u1 - s01), h11 + rate * (u1 * u1 - s11)
    return value + g0 + g1 + h00 + h01 + h11


def cost_of_a_field():
    """Silence alone at fixed steps makes one evaluation of every field a step; all else is charged to them."""
    process, steps = place_cells(1000, 100.0, peak=1e-3, max_step=0.01), 10_000
    ours = best_time(lambda: process.log_prob(torch.zeros(0, 2, dtype=torch.float64))) / (steps * 1000)
    table = np.random.default_rng(0).uniform(-1, 1, (6, 1000)) + np.array([2, 0, 0, 8, 0, 8])[:, None]
    bare = best_time(lambda: bare_loop(table, steps)) / (steps * 1000)
    report("a field, against a bare vectorised loop", f"{ours / bare:.2f} times ({ours * 1e9:.1f} ns)", "at most 2")


def scaling():
    def cost(units, duration, trials):
        process, times = place_cells(units, duration), torch.arange(0, duration, 0.02, dtype=torch.float64)
        spikes = spikes_of(process, trials)
        seconds = best_time(lambda: process.filter_path(spikes, times), 3)
        forget_peak()
        before = resident_bytes()
        process.filter_path(spikes, times)
        return seconds, (resident_bytes("VmHWM") - before) / 1e6

    base = cost(100, 200.0, 2)
    for what, size in (("duration", (100, 2000.0, 2)), ("units", (1000, 200.0, 2)), ("trials", (100, 200.0, 20))):
        seconds, memory = cost(*size)
        figure = f"{seconds / base[0]:.1f} times the time; {memory:.0f} MB against {base[1]:.1f}"
        report(f"ten times the {what}", figure, "at most 12, linear memory")


def threads():
    process = place_cells(100, 100.0)
    spikes, seconds = spikes_of(process, 32), []
    for count in (1, 2):
        torch.set_num_threads(count)
        seconds.append(best_time(lambda: process.log_prob(spikes), 7, time.perf_counter))
    torch.set_num_threads(1)
    report("32 trials on two threads, against one", f"{seconds[0] / seconds[1]:.2f} times as fast", "at least 1.7")


def torch_batch():
    process = dense(engine="torch")
    spikes = spikes_of(process, 1024)
    alone = best_time(lambda: [process.log_prob(trial) for trial in spikes[:8]], 1) / 8
    together = best_time(lambda: process.log_prob(spikes), 1) / 1024
    report("torch engine: a trial among 1,024, against one alone", f"1/{alone / together:.0f} of the time", "1/50")


def float32():
    process, times = place_cells(20, 3600.0, max_step=0.05), torch.arange(1, 3601.0)
    spikes = spikes_of(process)
    truth = process.filter_path(spikes, times)
    single = place_cells(20, 3600.0, max_step=0.05, dtype=torch.float32, engine="torch")
    error = ((single.filter_path(spikes, times).mean - truth.mean) / truth.stddev).abs().max()
    report(f"torch engine: float32 through an hour, {len(spikes):,} spikes in sequence", f"{error:.1e} sd", "0.01")


def latency():
    process = place_cells(100, 200.0)
    online, seconds = ppadf.OnlineFilter(process), []
    for row in spikes_of(process).numpy():
        began = time.perf_counter()
        online.observe(row)
        seconds.append(time.perf_counter() - began)
    median, slow = np.percentile(seconds[1:], [50, 99]) * 1e6
    report("online update, 100 units", f"median {median:.0f} µs, 99th percentile {slow:.0f} µs", "none")


def live_decoder():
    """Both take the same pieces of 2 ms, in turn. The decoder is fitted to the first 300 s, with default settings."""
    process, clock = place_cells(100, 330.0), np.arange(0, 330, 0.02)
    states, spikes = (part.numpy() for part in process.simulate(clock))
    trains = {unit: spikes[spikes[:, 1] == unit, 0] for unit in range(100)}
    decoder = ppadf.Decoder.fit(trains, ppadf.Behavior(clock, states, ("x", "y")), time_range=(0, 300))
    stream, online, seconds = decoder.stream(300.0), ppadf.OnlineFilter(process), []
    online.observe(spikes[spikes[:, 0] <= 300], until=300.0)
    for end in 300 + 0.002 * np.arange(1, 15_001):
        rows = spikes[slice(*spikes[:, 0].searchsorted([online.time, end], "right"))]
        times, units, began = rows[:, 0], rows[:, 1].astype(int), time.perf_counter()
        stream.update(times, units, until=end)
        between = time.perf_counter()
        online.observe(rows, until=end)
        seconds.append((between - began, time.perf_counter() - between))
    (ours, bare), slow = np.mean(seconds, 0) * 1e6, np.percentile(seconds, 99, 0)[0] * 1e6
    figure = f"{ours / bare:.1f} times (mean {ours:.0f} µs, 99th percentile {slow:.0f} µs)"
    report("a live decoder's update for 2 ms, 100 units, against a bare `OnlineFilter`'s", figure, "at most 5")


def large(duration=3600.0):
    spikes, times = spikes_of(cortex(duration)), torch.arange(0, duration, 0.02, dtype=torch.float64)
    cortex(0.01, leaf(0.5)).log_prob(spikes[:0]).backward()
    work = f"1,000 units, six dimensions, {len(spikes) / 1e6:.1f} million spikes"
    calls = {
        "decoding": (lambda: cortex(duration).filter_path(spikes, times), "10 times real time, 2 GB"),
        "gradient": (lambda: cortex(duration, leaf(0.5)).log_prob(spikes).backward(), "2 GB"),
    }
    for name, (call, target) in calls.items():
        forget_peak()
        before, began = resident_bytes(), time.process_time()
        call()
        speed, memory = duration / (time.process_time() - began), (resident_bytes("VmHWM") - before) / 1e9
        report(f"{work}: {name}", f"{speed:.1f} times real time, {memory:.2f} GB", target)
    head, early = spikes[spikes[:, 0] < 30], times[times < 30]
    spanned, full = (cortex(30.0, spikes_per_step=count).filter_path(head, early) for count in (None, 1))
    error = ((spanned.mean - full.mean) / full.stddev).abs().max()
    report("its first 30 s, against silence evaluated at every spike", f"at worst {error:.3f} sd", "0.05")


QUICK = [
    kernel_against_torch,
    gradient_against_value,
    mixture_gradient_against_value,
    cost_of_a_field,
    scaling,
    threads,
    torch_batch,
    mixture_batch,
    latency,
    live_decoder,
]


def run(benchmarks):
    torch.set_num_threads(1)
    for benchmark in benchmarks:
        pyro.set_rng_seed(0)
        benchmark()


if __name__ == "__main__":
    named = {benchmark.__name__: benchmark for benchmark in [*QUICK, float32, large]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"among {', '.join(named)}; by default, all but the last two")
    run([named[name] for name in parser.parse_args().names] or QUICK)
