"""
Nonlinear dynamics: a double well
=================================

Recover dynamics with two attractors, as in a model of a decision, from spikes alone.

The state falls into one of two wells, at ``-well`` and ``+well``, and noise now and then kicks it across. We infer
the strength of the pull, the place of the wells and the noise.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %%
# The model
# ---------
#
# The *drift* is the state's mean velocity at each place, and can be any torch function or module. Nonlinear dynamics
# cannot use the compiled filter. They run in plain torch, which is far slower for one trial but takes many trials
# side by side, so this model is given many short ones.

truth = {"strength": 2.0, "well": 1.2, "noise": 0.8}
initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
neurons = ppadf.Neurons(10.0, 0.2, torch.linspace(-2.5, 2.5, 11)[:, None])


def drift(x, strength, well):
    return strength * x * (1 - (x / well) ** 2)


def process(strength, well, noise):
    dynamics = ppadf.NonlinearDynamics(lambda x: drift(x, strength, well), noise, step=0.04)
    return ppadf.PointProcessHMM(initial, dynamics, neurons, duration=0.6, max_step=0.04)


def model(spikes):
    values = {name: pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in truth}
    with pyro.plate("trials", len(spikes)):
        pyro.sample("spikes", process(**values), obs=spikes)


_, spikes = process(**truth).simulate([], (200,))

# %%
# Fit
# ---
#
# Stochastic variational inference (SVI) fits a Gaussian to the posterior over the logs of the parameters. It needs
# far fewer runs of the filter than a sampler does, but expect it to take a few minutes.

steps = 30
# sphinx_gallery_start_ignore
import os  # noqa: E402

steps = 1 if os.environ.get("PPADF_QUICK") else steps  # CI only checks that the code runs
# sphinx_gallery_end_ignore
guide = AutoNormal(model, init_scale=0.05)
svi = SVI(model, guide, ClippedAdam({"lr": 0.15, "lrd": 0.94, "betas": (0.7, 0.9)}), Trace_ELBO())
for _ in range(steps):
    svi.step(spikes)
for name, (low, middle, high) in guide.quantiles([0.05, 0.5, 0.95]).items():
    print(f"{name}: truth {truth[name]}, estimate {middle:.2f} (90% interval {low:.2f} to {high:.2f})")

# %%
# The wells lie where the drift crosses zero on its way down.

x, found = torch.linspace(-1.8, 1.8, 100), guide.median()
figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
ax.plot(x, drift(x, truth["strength"], truth["well"]), "k", label="truth")
ax.plot(x, drift(x, found["strength"], found["well"]), "--", label="inferred")
ax.axhline(0, color="0.8", zorder=0)
ax.set(xlabel="state", ylabel="drift")
ax.legend(frameon=False)
plt.show()
