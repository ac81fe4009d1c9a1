"""What the filter buys in inference: AutoADF against AutoNormal, and collapsed NUTS against NUTS over the path."""

import argparse
import time

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from measure import report, timed
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_mean
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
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


def plain(counts):
    """The same model on binned counts in plain Pyro, vectorised, over the innovations of the path."""
    decay, noise = parameters()
    step = DURATION / POINTS
    scale = torch.cat(
        [torch.ones(1), (noise * (-torch.expm1(-2 * decay * step) / (2 * decay)).sqrt()).expand(POINTS - 1)]
    )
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


def efficiency(name, model, *args, **options):
    """The smaller effective sample size of decay and noise, per second of CPU time after the warm-up."""
    began = []

    def note_start(_kernel, _draw, stage, _index):
        if stage == "Sample" and not began:
            began.append(time.process_time())

    kernel = NUTS(model, init_strategy=init_to_mean, ignore_jit_warnings=True, **{"jit_compile": True} | options)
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
    dense = {"full_mass": True, "target_accept_prob": 0.7}
    ours = max(
        efficiency(f"collapsed, jit_compile={on}", collapsed, spikes, jit_compile=on, **dense) for on in (False, True)
    )
    ratio = ours / efficiency("path, innovations", plain, counts)
    report("effective samples a second, over the non-centred model", f"{ratio:.1f}", "at least 30")


def compare_gradients():
    """One gradient of NUTS without ``jit_compile``, for the README's model and for a trial without spikes."""
    cells, seen = ppadf.Neurons(20.0, 0.3, torch.linspace(-2, 2, 9)[:, None]), torch.randn(100)

    def process(noise, duration):
        start = dist.Normal(torch.zeros(1), 1.0).to_event(1)
        return ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, noise), cells, duration)

    def ours(spikes, duration):
        pyro.sample("spikes", process(pyro.sample("noise", dist.LogNormal(0.0, 1.0)), duration), obs=spikes)

    def normal():
        pyro.sample("seen", dist.Normal(0.0, pyro.sample("noise", dist.LogNormal(0.0, 1.0))), obs=seen)

    spikes = process(1.5, 10.0).sample()
    models = {
        "normal": (normal, ()),
        "an empty trial": (ours, (spikes[:0], 1e-3)),
        "the README's": (ours, (spikes, 10.0)),
    }
    potentials, times = (
        {name: initialize_model(*pair)[1] for name, pair in models.items()},
        {name: [] for name in models},
    )
    with pyro.validation_enabled(False):
        for name in [*models] * 40:
            calls = (potential_grad(potentials[name], {"noise": torch.tensor(0.4)}) for _ in range(20))
            times[name].append(timed(lambda calls=calls: list(calls))[1])
    for name, target in zip([*models][1:], (2.5, 4.5), strict=True):
        ratio = torch.tensor(times[name]).div(torch.tensor(times["normal"])).median()
        report(f"a gradient over that of a one-line Normal model: {name}", f"{ratio:.2f}", f"at most {target}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["guides", "samplers", "gradients"])
    parser.add_argument("--out", default="guides.png")
    args = parser.parse_args()
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    _, spikes = ppadf.PointProcessHMM(START, ppadf.ornstein_uhlenbeck(1.0, 1.5), NEURONS, DURATION).simulate([])
    if args.part == "guides":
        compare_guides(spikes, args.out)
    elif args.part == "samplers":
        compare_samplers(spikes)
    else:
        compare_gradients()


if __name__ == "__main__":
    main()
