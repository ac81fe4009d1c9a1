# %% [markdown]
# # The guide: a model with the path written out
#
# When more than spikes depends on the path, write the path into the model. `AutoADF` then draws the parameters
# from an AutoGuide, and the path from the smoother.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from tqdm import trange

import pyro_ppadf as ppadf

steps = 2 if os.environ.get("PPADF_QUICK") else 200
pyro.set_rng_seed(0)

# %%
truth = {"decay": 1.0, "noise": 1.5}
initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
neurons = ppadf.Neurons(20.0, 0.3, torch.linspace(-3, 3, 12)[:, None])
times = torch.linspace(0, 2, 201)

process = ppadf.PointProcessHMM(initial, ppadf.ornstein_uhlenbeck(**truth), neurons, duration=2.0)
states, spikes = process.simulate(times, (40,))
tracked = states[:, 100, 0] + 0.5 * torch.randn(len(states))  # a camera sees each trial once, and poorly


# %%
def model(spikes, tracked):
    dynamics = ppadf.ornstein_uhlenbeck(**{name: pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in truth})
    with pyro.plate("trials", len(spikes)):
        path = pyro.sample("path", ppadf.DiffusionPath(initial, dynamics, times))
        pyro.sample("spikes", ppadf.MarkedPoisson(neurons, path, times), obs=spikes)
        pyro.sample("tracked", dist.Normal(path[..., 100, 0], 0.5), obs=tracked)


guide = ppadf.AutoADF(model)
svi = SVI(model, guide, ClippedAdam({"lr": 0.1, "lrd": 0.985, "betas": (0.8, 0.9)}), Trace_ELBO())
losses = [svi.step(spikes, tracked) for _ in trange(steps)]
for name, (low, middle, high) in guide.parameter_guide.quantiles([0.05, 0.5, 0.95]).items():
    print(f"{name}: truth {truth[name]}, guide {middle:.2f} ({low:.2f} to {high:.2f})")

# %% [markdown]
# Calling the guide draws the parameters and the paths together.

# %%
with torch.no_grad():
    paths = guide(spikes, tracked)["path"]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot([-loss for loss in losses])
left.set(xlabel="SVI step", ylabel="ELBO")
right.plot(times, states[:4, :, 0].T, "k", lw=1)
right.plot(times, paths[:4, :, 0].T)
right.set(xlabel="time (s)", ylabel="state", title="truth (black), and one draw")
figure.savefig("the_guide.png")
