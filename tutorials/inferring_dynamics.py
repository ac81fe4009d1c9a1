# %% [markdown]
# # Inferring dynamics and tuning from spikes alone
#
# `PointProcessHMM` integrates the path out, so NUTS only has to explore the parameters.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

import pyro_ppadf as ppadf

draws = 10 if os.environ.get("PPADF_QUICK") else 200
pyro.set_rng_seed(0)

# %% [markdown]
# Two parameters belong to the dynamics, and two to the tuning. The fields' centres are known, which pins down
# the scale of the state.

# %%
truth = {"decay": 1.0, "noise": 1.5, "peak_rate": 20.0, "width": 0.5}
initial, centers = dist.Normal(torch.zeros(1), 1.0).to_event(1), torch.linspace(-3, 3, 12)[:, None]


def process(decay, noise, peak_rate, width):
    neurons = ppadf.Neurons(peak_rate, width**2, centers)
    return ppadf.PointProcessHMM(initial, ppadf.ornstein_uhlenbeck(decay, noise), neurons, duration=5.0)


def model(spikes):
    values = {name: pyro.sample(name, dist.LogNormal(2.0 if name == "peak_rate" else 0.0, 1.0)) for name in truth}
    with pyro.plate("trials", len(spikes)):
        pyro.sample("spikes", process(**values), obs=spikes)


times = torch.linspace(0, 5, 251)
states, spikes = process(**truth).simulate(times, (10,))

# %%
mcmc = MCMC(NUTS(model, max_tree_depth=5), draws, draws)
mcmc.run(spikes)
for name, values in mcmc.get_samples().items():
    print(f"{name}: truth {truth[name]}, posterior {values.mean():.2f} ± {values.std():.2f}")

# %% [markdown]
# One path for each draw gives a decode whose spread includes what is unknown about the parameters.

# %%
paths = ppadf.sample_paths(model, mcmc.get_samples(), times, spikes)[:, 0, :, 0]
figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(times, *paths.quantile(torch.tensor([0.025, 0.975]), 0), alpha=0.3, label="95% of the drawn paths")
ax.plot(times, states[0, :, 0], "k", lw=1, label="truth")
ax.set(xlabel="time (s)", ylabel="state")
ax.legend(frameon=False)
figure.savefig("inferring_dynamics.png")

# %% [markdown]
# With the `arviz` extra, the draws come with a log likelihood for each trial, ready for `arviz.loo`.

# %%
print(ppadf.to_arviz(model, mcmc, spikes).log_likelihood["spikes"].shape, "= chains, draws, trials")
