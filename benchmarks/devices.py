"""The torch engine on a device of your choice, with and without torch.compile, against the CPU kernel."""

import argparse
import time

import torch
from measure import best_time, report, timed
from workloads import dense


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--trials", type=int, default=1024)
    args = parser.parse_args()
    torch.manual_seed(0)
    spikes = dense().simulate([], (args.trials,))[1]
    truth = dense().log_prob(spikes)
    cases = {
        "kernel, cpu, float64": dense(),
        f"torch, {args.device}, float32": dense(torch.float32, args.device, engine="torch"),
        f"torch, {args.device}, float32, compile_step": dense(
            torch.float32, args.device, engine="torch", compile_step=True
        ),
    }
    for name, process in cases.items():
        data = spikes.to(process.duration.device)

        def work(process=process, data=data):
            return process.log_prob(data).cpu()  # the copy waits for the device

        value, first = timed(work, time.perf_counter)
        seconds = best_time(work, 3, time.perf_counter) / args.trials
        report(
            name,
            f"{seconds * 1e6:.0f} µs a trial; first call {first:.0f} s",
            f"off by {(value - truth).abs().max():.0e}",
        )


if __name__ == "__main__":
    main()
