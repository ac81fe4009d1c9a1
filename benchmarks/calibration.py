"""Do the posterior intervals for the dynamics hold the truth as often as they claim?

Each data set draws decay and noise from the prior, simulates spikes, and runs NUTS with the path integrated out.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from scipy.stats import binom

import pyro_ppadf as ppadf
from pyro_ppadf.parallel import seeded_map

NAMES, BINS = ("decay", "noise"), 10
PRIOR = dist.LogNormal(0.0, 0.5)


def process(decay, noise):
    start = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    population = ppadf.Neurons(10.0, 0.5, torch.linspace(-4, 4, 12)[:, None])
    return ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(decay, noise), population, 20.0)


def model(spikes):
    pyro.sample("spikes", process(*(pyro.sample(name, PRIOR) for name in NAMES)), obs=spikes)


def ranks(draws):
    """The share of the posterior draws that lies below the truth, for one new data set."""
    torch.set_num_threads(1)
    truth = PRIOR.sample((len(NAMES),))
    mcmc = MCMC(NUTS(model, jit_compile=True, ignore_jit_warnings=True), draws, draws // 4, disable_progbar=True)
    mcmc.run(process(*truth).simulate([])[1])
    return torch.stack(
        [(mcmc.get_samples()[name] < value).double().mean() for name, value in zip(NAMES, truth, strict=True)]
    )


def calibrate(datasets, draws=200, executor=None):
    """The ranks ``[datasets, 2]``. Any executor gives the same ones, a Dask client's included."""
    return torch.stack(seeded_map(ranks, [draws] * datasets, executor=executor))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", default="calibration.png")
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as executor:
        found = calibrate(args.datasets, executor=executor)
    figure, axes = plt.subplots(1, 2, figsize=(7, 2.6), sharey=True, layout="constrained")
    for ax, name, column in zip(axes, NAMES, found.T, strict=True):
        coverage = float(((column >= 0.05) & (column <= 0.95)).double().mean())
        print(f"{name}: the 90% interval holds the truth in {coverage:.0%} of {len(column)} data sets (target 82-97%)")
        ax.axhspan(*binom.interval(0.95, len(column), 1 / BINS), color="0.9", label="95% band if uniform")
        ax.hist(column, BINS, range=(0, 1), rwidth=0.9)
        ax.set(xlabel=f"rank of the true {name} among the draws")
    axes[0].set(ylabel="data sets", ylim=(0, 2.4 * args.datasets / BINS))
    axes[0].legend(frameon=False)
    figure.savefig(args.out, dpi=100)


if __name__ == "__main__":
    main()
