"""The reference filters: their accuracy, what the ADF proposal gains, and the filter's speed against Pyro's SMC."""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import pyro
import torch
from measure import best_time, timed
from paper_figures import dense, normal, span

import pyro_ppadf as ppadf
from pyro_ppadf.engines.diagnostics import ApproximationWarning

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.cases import REFERENCE, reference_case
from tests.reference.exact import exact_errors


def accuracy():
    """Against the stored answers of the scalar cases."""
    cases = {name: reference_case(name) for name, case in REFERENCE.items() if "exact" in case}

    def errors(run, repeats=1):
        found = [exact_errors(name, run(*case)) for name, case in cases.items() for _ in range(repeats)]
        return [torch.cat([part.flatten() for part in parts]) for parts in zip(*found, strict=True)]

    print("errors of the mean (in sd), the sd (relative) and the log evidence")
    print("  exact_filter, largest:", *(f"{part.abs().max():.4f}" for part in errors(ppadf.exact_filter)))
    for proposal in ("bootstrap", "adf"):
        for count in (100, 1000, 10000):
            found = errors(partial(ppadf.particle_filter, num_particles=count, proposal=proposal), 2)
            print(f"  {proposal}, {count} particles, RMS:", *(f"{part.square().mean().sqrt():.4f}" for part in found))


def proposal():
    """A state of unit variance under tuning of sd 0.03, with about 7 spikes in unit time."""
    population = ppadf.GaussianPopulation(500.0, 0.001, 0.0, 4.0)
    process = ppadf.PointProcessHMM(normal(0.0, 1.0), ppadf.ornstein_uhlenbeck(0.5, 1.0), population, 2.0)
    _, spikes = process.simulate([2.0], (4,))
    for count in (1, 20):
        run = partial(ppadf.particle_filter, process, spikes.expand(25, -1, -1, -1), span(2 / count, 2, count), 500)
        variances = [run(name).log_likelihood.var(0) for name in ("bootstrap", "adf")]
        ratios = " ".join(f"{ratio:.1f}" for ratio in variances[0] / variances[1])
        print(
            f"{count} requested times: variance of the log evidence {variances[0].mean():.4f} (bootstrap), "
            f"{variances[1].mean():.4f} (adf), ratio {variances[0].mean() / variances[1].mean():.1f}; by trial {ratios}"
        )


def speed():
    """Figure 3's dense setting, 100 trials, 1,000 particles that move 1 ms at a time.

    SMC takes the trials one after another, so every fourth is timed.
    """
    process = dense()
    _, spikes = dense(variance=5.0).simulate([1.0], (100,))
    plans = {
        "resampled every 1 ms, 1,000 outputs": (1000, {"moves_per_step": 1, "ess_threshold": 1.0}),
        "resampled every 1 ms, 10 outputs": (10, {"moves_per_step": 1, "ess_threshold": 1.0}),
        "default resampling, 10 outputs": (10, {}),
    }
    for name, (count, options) in plans.items():
        times = span(1 / count, 1, count)
        adf = best_time(partial(process.filter_path, spikes, times))
        _, smc = timed(partial(ppadf.particle_filter, process, spikes[::4], times, step=1e-3, **options))
        smc *= 4
        print(f"{name}: ADF {10 * adf:.3f} ms a trial, SMC {10 * smc:.0f} ms, ratio {smc / adf:.0f}", flush=True)


def main():
    jobs = {"accuracy": accuracy, "proposal": proposal, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(jobs), default=list(jobs))
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the particles collapsed")  # too few particles are part of the experiment
    warnings.simplefilter("ignore", ApproximationWarning)
    for name in parser.parse_args().only:
        pyro.set_rng_seed(0)
        jobs[name]()


if __name__ == "__main__":
    main()
