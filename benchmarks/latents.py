"""Log-linear cells in many dimensions: the cost of a gradient, the dynamics recovered, and held-out neurons.

    python benchmarks/latents.py [speed] [steps] [recovery] [--reaching FOLDER] [--peers FOLDER]

Times are CPU seconds on one thread, once the kernel is compiled.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from measure import peers_in, report, timed
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from scipy.optimize import linear_sum_assignment
from workloads import start

import pyro_ppadf as ppadf
from pyro_ppadf.latents import bits_per_spike, stable_dynamics, start_from_counts

CELLS, RATE, TRIALS = 50, 8.0, 10
STRETCH = 40  # bins


def population(dim, depth, decay):
    """Parameters with gradients: the logs of the rates vary by ``depth``, and the state decays at this rate."""
    loading = depth * torch.randn(CELLS, dim) / dim**0.5
    parts = (
        -decay * torch.eye(dim),
        (2 * decay) ** 0.5 * torch.eye(dim),
        RATE / (loading**2).sum(1).div(2).exp(),
        loading,
    )
    return [part.requires_grad_() for part in parts]


def process(drift, diffusion, base_rate, loading, **options):
    cells = ppadf.LogLinearNeurons(base_rate, loading)
    return ppadf.PointProcessHMM(start(len(drift)), ppadf.LinearDynamics(drift, diffusion), cells, 1.0, **options)


def gaussian(drift, diffusion, base_rate, loading):
    initial, noise = (dist.MultivariateNormal(0 * drift[0], scale_tril=s) for s in (diffusion, 0.1 * diffusion))
    seen = dist.Normal(0.01 * base_rate, 0.3).to_event(1)
    return dist.GaussianHMM(initial, torch.eye(len(drift)) + 0.01 * drift, noise, loading.T, seen, duration=100)


def speed():
    def gradient(make, value, parts):
        return lambda: torch.autograd.grad(make(*parts).log_prob(value).sum(), parts)

    for depth, decay in ((0.5, 1.0), (1.0, 5.0)):
        small, large = population(10, depth, decay), population(20, depth, decay)
        calls = [gradient(process, process(*parts).simulate([], (TRIALS,))[1], parts) for parts in (small, large)]
        counts, name = process(*small).binned(0.01).sample((TRIALS,)), f"depth {depth}, decay {decay}"
        calls += [gradient(gaussian, counts, small), gradient(lambda *x: process(*x).binned(0.01), counts, small)]
        ten, twenty, theirs, binned = np.median([[timed(call)[1] for call in calls] for _ in range(21)], 0)  # by turns
        report(f"{name}: 10 dimensions, over GaussianHMM", f"{ten / theirs:.2f} ({ten * 1e3:.0f} ms)", "at most 3")
        report(f"{name}: the same on counts at 10 ms", f"{binned / theirs:.2f}", "at most 3")
        report(f"{name}: 20 dimensions, over 10", f"{twenty / ten:.2f}", "at most 8")


@torch.no_grad()
def steps():
    for depth, decay in ((0.5, 1.0), (1.0, 5.0)):
        parts, times = population(10, depth, decay), torch.linspace(0.013, 1, 20)
        spikes = process(*parts).simulate([], (TRIALS,))[1]
        ours, fine = (process(*parts, max_step=step).filter_path(spikes, times) for step in (None, 1e-4))
        means, logs = (ours.mean - fine.mean) / fine.stddev, ours.log_likelihood - fine.log_likelihood
        figure = f"means {means.square().mean().sqrt():.3f} sd, log likelihood {logs.square().mean().sqrt():.2f}"
        report(f"depth {depth}, decay {decay}: rms error against steps of 0.1 ms", figure, "")


def learn(counts, width, dim, rounds, batch=16):
    """As in tutorials/latent_dynamics.py. It returns the distribution of some neurons' counts, and some cells."""
    first = start_from_counts(counts, width, dim)

    def cells(which=slice(None)):
        base_rate = pyro.param("base_rate", first.base_rate, dist.constraints.positive)
        return ppadf.LogLinearNeurons(base_rate[which], pyro.param("loading", first.loading)[which])

    def trial(which=slice(None)):
        dynamics = stable_dynamics(pyro.param("free", first.free))
        return ppadf.PointProcessHMM(start(dim), dynamics, cells(which), counts.size(1) * width).binned(width)

    def model():
        with pyro.plate("trials", len(counts), subsample_size=batch) as rows:
            pyro.sample("counts", trial(), obs=counts[rows])

    pyro.clear_param_store()
    svi = SVI(
        model, lambda: None, ClippedAdam({"lr": 0.03, "lrd": 0.05 ** (1 / rounds), "clip_norm": 1e9}), Trace_ELBO()
    )
    for _ in range(rounds):
        svi.step()
    return trial, cells


def recovery():
    for seed in range(3):
        pyro.set_rng_seed(seed)
        pairs = ((3.0, 6.0), (5.0, 15.0), (8.0, 25.0))
        drift = torch.block_diag(*(torch.tensor([[-decay, turn], [-turn, -decay]]) for decay, turn in pairs))
        _, _, base_rate, loading = population(6, 0.8, 1.0)
        counts = process(drift, (-2 * drift.diag()).sqrt().diag(), base_rate, loading).binned(0.02).sample((400,))
        _, seconds = timed(lambda counts=counts: learn(counts, 0.02, 6, 200))
        true, found = (torch.linalg.eigvals(x.detach()) for x in (drift, stable_dynamics(pyro.param("free")).drift))
        gaps = ((true[:, None] - found).abs() / true.abs()[:, None]).numpy()
        worst = gaps[linear_sum_assignment(gaps)].max()
        report(f"seed {seed}: the worst of six eigenvalues", f"{worst:.1%} in {seconds:.0f} s", "within 15%")


def held_out(folder, peer, develop):
    ranges, table = json.loads((folder / "recording.json").read_text()), pd.read_csv(folder / "counts.csv")
    width, parts = (
        round(table.time.diff().median(), 6),
        [table[table.time.between(*ranges[k])] for k in ("train", "test")],
    )
    if develop:
        parts = parts[0][: (cut := int(0.7 * len(parts[0])))], parts[0][cut:]
    train, test = (part.to_numpy()[: len(part) // STRETCH * STRETCH, 1:] for part in parts)
    active = train[: len(train) // 2].sum(0) >= 20
    train, test = (part[:, active].reshape(-1, STRETCH, active.sum()) for part in (train, test))
    hidden = np.arange(active.sum()) % 4 == 3

    def ours(dim):
        (trial, cells), seconds = timed(lambda: learn(torch.tensor(train), width, dim, 100))
        with torch.no_grad():
            middles = (torch.arange(STRETCH) + 0.5) * width
            known, new = (trial(~hidden).smooth_path(part[..., ~hidden], middles) for part in (train, test))
            np.savez(file, train=train, test=test, hidden=hidden, width=width, known=known.mean, new=new.mean)
            own = width * cells(hidden).mean_rate(new.mean, new.covariance)
        return {"its own rates": own, "fit": seconds} | (peer("readout", file) if dim == 8 else {})

    learn(torch.tensor(train), width, 8, 1)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "counts.npz"
        found = {f"ours, {dim} latents": ours(dim) for dim in (8, 16)}
        found |= {f"GPFA, {rounds} rounds": peer("gpfa", file, str(rounds)) for rounds in (50, 500)}
        found["smoothed spikes"] = peer("smoothed", file)
    for name, each in found.items():
        figures = [f"fit in {each.pop('fit'):.0f} s"] if "fit" in each else []
        figures += [f"{how} {bits_per_spike(expected, test[..., hidden]):.4f}" for how, expected in each.items()]
        report(f"bits a spike, {hidden.sum()} of {active.sum()} units: {name}", "; ".join(figures), "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="of speed, steps and recovery")
    parser.add_argument("--reaching", type=Path, help="the recording's folder, to score held-out neurons")
    parser.add_argument("--develop", action="store_true", help="score the last 30%% of the training range")
    parser.add_argument("--peers", default="build/peers", help="the peers' environment, which is made if it is absent")
    args = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    for part in args.parts:
        pyro.set_rng_seed(0)
        {"speed": speed, "steps": steps, "recovery": recovery}[part]()
    if args.reaching:
        pyro.set_rng_seed(0)
        held_out(args.reaching, peers_in(args.peers), args.develop)
