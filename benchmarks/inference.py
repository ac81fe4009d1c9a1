"""What the filter buys in inference: AutoADF against AutoNormal, and collapsed NUTS against NUTS over the path."""

import argparse
import time

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_mean
from pyro.ops.stats import effective_sample_size
from pyro.optim import ClippedAdam

import pyro_ppadf as ppadf

torch.set_default_dtype(torch.float64)
POINTS, DURATION, STEPS = 1000, 10.0, 150
TIMES = torch.linspace(0, DURATION, POINTS)
CENTERS = torch.linspace(-3, 3, 12)
START, NEURONS = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.Neurons(20.0, 0.3, CENTERS[:, None])


def parameters():
    return pyro.sample("decay", dist.LogNormal(0.0, 1.0)), pyro.sample("noise", dist.LogNormal(0.0, 1.0))


def collapsed(spikes):
    pyro.sample(
        "spikes",
        ppadf.PointProcessHMM(START, ppadf.ornstein_uhlenbeck(*parameters()), NEURONS, DURATION),
        obs=spikes,
    )


def joint(spikes):
    path = pyro.sample("path", ppadf.DiffusionPath(START, ppadf.ornstein_uhlenbeck(*parameters()), TIMES))
    pyro.sample("spikes", ppadf.MarkedPoisson(NEURONS, path, TIMES), obs=spikes)


def plain(counts, centred):
    """The same model on binned counts in plain Pyro, vectorised, over the path or over its innovations."""
    decay, noise = parameters()
    step = DURATION / POINTS
    scale = torch.cat(
        [torch.ones(1), (noise * (-torch.expm1(-2 * decay * step) / (2 * decay)).sqrt()).expand(POINTS - 1)]
    )
    if centred:
        path = pyro.sample("path", dist.Normal(torch.zeros(POINTS), 1.0).to_event(1).mask(False))
        mean = torch.cat([torch.zeros(1), path[:-1] * torch.exp(-decay * step)])
        pyro.factor("prior", dist.Normal(mean, scale).log_prob(path).sum())
    else:
        kicks = scale * pyro.sample("kicks", dist.Normal(torch.zeros(POINTS), 1.0).to_event(1))
        memory = torch.fft.rfft(torch.exp(-decay * step * torch.arange(POINTS)), 2 * POINTS)
        path = torch.fft.irfft(torch.fft.rfft(kicks, 2 * POINTS) * memory)[:POINTS]
    log_rate = -((path[:, None] - CENTERS) ** 2) / 0.6
    pyro.factor("counts", (counts * log_rate - 20 * step * log_rate.exp()).sum())


def learn(guide, spikes, steps, rate):
    """The ELBO at each step, and a 200-draw estimate of the last."""
    pyro.clear_param_store()
    svi = SVI(joint, guide, ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps)}), Trace_ELBO())
    curve = [-svi.step(spikes) for _ in range(steps)]
    return curve, -Trace_ELBO(num_particles=200, vectorize_particles=True, max_plate_nesting=0).loss(
        joint, guide, spikes
    )


def compare_guides(spikes, out):
    """AutoNormal gets the best of three learning rates."""
    runs = {"AutoADF": learn(ppadf.AutoADF(joint), spikes, STEPS, 0.05)}
    tried = [learn(AutoNormal(joint), spikes, 20 * STEPS, rate) for rate in (0.01, 0.03, 0.1)]
    runs["AutoNormal"] = max(tried, key=lambda run: run[1])
    figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    for name, (curve, final) in runs.items():
        print(f"{name}: ELBO {final:.1f} after {len(curve)} steps")
        ax.semilogx(range(1, len(curve) + 1), curve, lw=0.8, label=name)
    ax.set(xlabel="SVI step", ylabel="ELBO", ylim=(runs["AutoNormal"][1] - 400, runs["AutoADF"][1] + 50))
    ax.legend(frameon=False, loc="center left")
    figure.savefig(out, dpi=100)


def efficiency(name, model, *args):
    """The smaller effective sample size of decay and noise, per second of CPU time after the warm-up."""
    began = []

    def note_start(_kernel, _draw, stage, _index):
        if stage == "Sample" and not began:
            began.append(time.process_time())

    kernel = NUTS(model, init_strategy=init_to_mean, jit_compile=True, ignore_jit_warnings=True)
    mcmc = MCMC(kernel, 500, 200, disable_progbar=True, hook_fn=note_start)
    mcmc.run(*args)
    seconds, draws = time.process_time() - began[0], mcmc.get_samples()
    ess = min(float(effective_sample_size(draws[site].log()[None])) for site in ("decay", "noise"))
    print(
        f"{name}: noise {draws['noise'].mean():.2f}, ESS {ess:.0f} in {seconds:.1f} s, {ess / seconds:.2f} a second",
        flush=True,
    )
    return ess / seconds


def compare_samplers(spikes):
    index = ((spikes[:, 0] * POINTS / DURATION).long(), spikes[:, 1].long())
    counts = torch.zeros(POINTS, len(CENTERS)).index_put(index, torch.ones(len(spikes)), accumulate=True)
    ours = efficiency("collapsed", collapsed, spikes)
    best = max(efficiency("path, centred", plain, counts, True), efficiency("path, innovations", plain, counts, False))
    print(f"collapsed against the better of the two: {ours / best:.0f} times (target at least 50)")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["guides", "samplers"])
    parser.add_argument("--out", default="guides.png")
    args = parser.parse_args()
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    _, spikes = ppadf.PointProcessHMM(START, ppadf.ornstein_uhlenbeck(1.0, 1.5), NEURONS, DURATION).simulate([])
    if args.part == "guides":
        compare_guides(spikes, args.out)
    else:
        compare_samplers(spikes)


if __name__ == "__main__":
    main()
