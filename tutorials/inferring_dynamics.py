"""
Inferring dynamics and tuning from spikes
=========================================

Put priors on how the state moves and on how the neurons are tuned, and sample their posterior from spikes alone.

``PointProcessHMM`` gives the likelihood of the spikes with the state's path integrated out. The sampler therefore
explores only four parameters, however long the recording is.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %%
# The model
# ---------
#
# Two parameters belong to the dynamics, and two to the tuning. The centres of the tuning curves are taken as known,
# which fixes the scale of the state. In Pyro, a model is a function: ``pyro.sample`` draws each parameter from its
# prior, ``obs=`` marks what was observed, and a ``plate`` says that the trials are independent.

truth = {"decay": 1.0, "noise": 1.5, "peak_rate": 20.0, "width": 0.5}
initial, centers = dist.Normal(torch.zeros(1), 1.0).to_event(1), torch.linspace(-3, 3, 12)[:, None]


def process(decay, noise, peak_rate, width):
    neurons = ppadf.Neurons(peak_rate, width**2, centers)
    return ppadf.PointProcessHMM(initial, ppadf.ornstein_uhlenbeck(decay, noise), neurons, duration=4.0)


def model(spikes):
    values = {name: pyro.sample(name, dist.LogNormal(2.0 if name == "peak_rate" else 0.0, 1.0)) for name in truth}
    with pyro.plate("trials", len(spikes)):
        pyro.sample("spikes", process(**values), obs=spikes)


times = torch.linspace(0, 4, 201)
states, spikes = process(**truth).simulate(times, (6,))

# %%
# The posterior
# -------------
#
# NUTS is Pyro's standard sampler, and ``jit_compile`` speeds it up by recording the model once. This one short chain
# keeps the tutorial quick. For a result that you will report, run several longer chains and check ``mcmc.summary()``.

nuts = NUTS(
    model, step_size=0.05, max_tree_depth=4, init_strategy=init_to_median, jit_compile=True, ignore_jit_warnings=True
)
mcmc = MCMC(nuts, num_samples=100, warmup_steps=60, disable_progbar=True)
mcmc.run(spikes)
draws = mcmc.get_samples()

_, axes = plt.subplots(1, 4, figsize=(9, 2.4), sharey=True, layout="constrained")
for ax, name in zip(axes, truth, strict=True):
    print(f"{name}: truth {truth[name]}, posterior {draws[name].mean():.2f} ± {draws[name].std():.2f}")
    ax.hist(draws[name], 12)
    ax.axvline(truth[name], color="k", label="truth")
    ax.set(xlabel=name)
axes[0].set(ylabel="draws")
axes[0].legend(frameon=False)
plt.show()

# %%
# A decode that includes this uncertainty
# ---------------------------------------
#
# ``sample_paths`` draws one path of the state for each draw of the parameters. Their spread includes what is unknown
# about the dynamics and the tuning. Here is the first trial.

paths = ppadf.sample_paths(model, draws, times, spikes)[:, 0, :, 0]  # from [draws, trials, times, coordinates]
_, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(times, *paths.quantile(torch.tensor([0.025, 0.975]), 0), alpha=0.3, label="95% of the drawn paths")
ax.plot(times, states[0, :, 0], "k", lw=1, label="truth")
ax.set(xlabel="time (s)", ylabel="state")
ax.legend(frameon=False)
plt.show()
