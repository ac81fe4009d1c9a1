# %% [markdown]
# # Nonlinear dynamics: a double well
#
# The state falls into wells at `±well`, and the noise kicks it across. We recover all three parameters from spikes.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam
from tqdm import trange

import pyro_ppadf as ppadf

steps = 2 if os.environ.get("PPADF_QUICK") else 70
pyro.set_rng_seed(0)

# %% [markdown]
# The drift is any torch function or module. Such models run on the torch engine, which is at its best on many
# short trials.

# %%
truth = {"strength": 2.0, "well": 1.2, "noise": 0.8}
initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
neurons = ppadf.Neurons(10.0, 0.2, torch.linspace(-2.5, 2.5, 11)[:, None])


def drift(x, strength, well):
    return strength * x * (1 - (x / well) ** 2)


def process(strength, well, noise):
    dynamics = ppadf.NonlinearDynamics(lambda x: drift(x, strength, well), noise, step=0.02)
    return ppadf.PointProcessHMM(initial, dynamics, neurons, duration=1.0, max_step=0.02)


def model(spikes):
    values = {name: pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in truth}
    with pyro.plate("trials", len(spikes)):
        pyro.sample("spikes", process(**values), obs=spikes)


_, spikes = process(**truth).simulate([], (300,))

# %%
guide = AutoNormal(model, init_scale=0.05)
svi = SVI(model, guide, ClippedAdam({"lr": 0.15, "lrd": 0.965, "betas": (0.7, 0.9)}), Trace_ELBO())
for _ in trange(steps):
    svi.step(spikes)
for name, (low, middle, high) in guide.quantiles([0.05, 0.5, 0.95]).items():
    print(f"{name}: truth {truth[name]}, guide {middle:.2f} ({low:.2f} to {high:.2f})")

x, found = torch.linspace(-1.8, 1.8, 100), guide.median()
figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
ax.plot(x, drift(x, truth["strength"], truth["well"]), "k", label="truth")
ax.plot(x, drift(x, found["strength"], found["well"]), "--", label="inferred")
ax.set(xlabel="state", ylabel="drift")
ax.legend(frameon=False)
figure.savefig("double_well.png")
