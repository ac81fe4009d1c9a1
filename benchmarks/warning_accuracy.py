"""Hits and false alarms of the filter's own warning, judged by the exact filter on random scalar models.

python benchmarks/warning_accuracy.py
"""

import argparse
import math
import random
import warnings

import pyro
import pyro.distributions as dist
import torch
from measure import best_time
from paper_figures import dense

import pyro_ppadf as ppadf
from pyro_ppadf.engines.diagnostics import ApproximationWarning, likely_wrong
from pyro_ppadf.reference.comparison import FAIR, GOOD

TIMES = torch.linspace(0.1, 2.0, 20, dtype=torch.float64)


def between(low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def random_process(kind):
    """A stationary state of unit variance, under a population that may or may not cover it."""
    width, center, decay = between(0.02, 1.0), random.uniform(0, 1) ** 2, between(0.05, 2.0)
    if kind == "Gaussian":
        population = ppadf.GaussianPopulation(between(5, 100), width, center, between(0.05, 8))
    elif kind == "interval":
        half = between(0.3, 3)
        population = ppadf.IntervalPopulation(between(2, 30), width, center - half, center + half)
    else:
        centers = center + between(0.5, 3) * torch.linspace(-1, 1, random.randint(2, 20)).double()[:, None]
        background = between(0.1, 2) if kind == "neurons with background" else 0.0
        population = ppadf.Neurons(between(2, 30), width, centers, background=background)
    initial = dist.Normal(torch.zeros(1).double(), 1.0).to_event(1)
    return ppadf.PointProcessHMM(initial, ppadf.ornstein_uhlenbeck(decay, math.sqrt(2 * decay)), population, 2.0)


def judge(process, trials):
    """Each trial's largest error, on the scale of ``compare``'s grades, and whether the filter marks it."""
    _, spikes = process.simulate(TIMES, (trials,))
    adf, exact = (
        process.filter_path(spikes, TIMES),
        ppadf.exact_filter(process, spikes, TIMES, bounds=[-6, 6], cells=200),
    )
    error = ((adf.mean - exact.mean) / exact.stddev).abs().maximum(2 * (adf.stddev / exact.stddev).log().abs())
    return error.amax((-2, -1)), likely_wrong(process.model, TIMES, adf.covariance)


def overhead():
    """The cost of the check over that of ``filter_path``, for 100 trials of the paper's dense setting."""
    process, times = dense(), torch.linspace(0.001, 1, 1000, dtype=torch.float64)
    _, spikes = process.simulate(times, (100,))
    path = process.filter_path(spikes, times)
    check = best_time(lambda: likely_wrong(process.model, times, path.covariance), 20)
    return check / best_time(lambda: process.filter_path(spikes, times), 20)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=25, help="of each kind, with 5 trials each")
    args = parser.parse_args()
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    warnings.simplefilter("ignore", ApproximationWarning)
    print(f"{'trials marked':26}{'error > 0.75':>14}{'0.25 to 0.75':>14}{'error < 0.25':>14}")
    for kind in ("Gaussian", "interval", "neurons", "neurons with background"):
        found = [judge(random_process(kind), 5) for _ in range(args.models)]
        error, marked = map(torch.cat, zip(*found, strict=True))
        groups = (error > FAIR, (error > GOOD) & (error <= FAIR), error <= GOOD)
        print(f"{kind:26}" + "".join(f"{f'{int(marked[group].sum())} of {int(group.sum())}':>14}" for group in groups))
    print(f"The check costs {overhead():.1%} of filter_path.")


if __name__ == "__main__":
    main()
