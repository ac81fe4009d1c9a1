"""
Spikes together with other measurements
=======================================

When something besides the spikes depends on the state, such as a camera's reading, write the state's path into the
model.

Such a model has thousands of unknowns, one for each point of each path. We fit it by stochastic variational inference
(SVI), which tunes an approximate posterior that Pyro calls a *guide*. The guide ``AutoADF`` draws the paths from the
smoother, so only its few parameters for the dynamics have to be learned.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %%
# The data
# --------
#
# There are 20 trials of 2 s. A camera sees each trial once, half way through, and poorly.

truth = {"decay": 1.0, "noise": 1.5}
initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
neurons = ppadf.Neurons(20.0, 0.3, torch.linspace(-3, 3, 12)[:, None])
times = torch.linspace(0, 2, 201)

process = ppadf.PointProcessHMM(initial, ppadf.ornstein_uhlenbeck(**truth), neurons, duration=2.0)
states, spikes = process.simulate(times, (20,))
tracked = states[:, 100, 0] + 0.5 * torch.randn(len(states))

# %%
# The model
# ---------
#
# ``DiffusionPath`` is the prior over the path, and ``MarkedPoisson`` is the distribution of the spikes given that
# path. Any other observation can then depend on the path too.


def model(spikes, tracked):
    dynamics = ppadf.ornstein_uhlenbeck(**{name: pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in truth})
    with pyro.plate("trials", len(spikes)):
        path = pyro.sample("path", ppadf.DiffusionPath(initial, dynamics, times))
        pyro.sample("spikes", ppadf.MarkedPoisson(neurons, path, times), obs=spikes)
        pyro.sample("tracked", dist.Normal(path[..., 100, 0], 0.5), obs=tracked)


guide = ppadf.AutoADF(model)
svi = SVI(model, guide, ClippedAdam({"lr": 0.1, "lrd": 0.98, "betas": (0.8, 0.9)}), Trace_ELBO())
losses = [svi.step(spikes, tracked) for _ in range(100)]
for name, (low, middle, high) in guide.parameter_guide.quantiles([0.05, 0.5, 0.95]).items():
    print(f"{name}: truth {truth[name]}, estimate {middle:.2f} (90% interval {low:.2f} to {high:.2f})")

# %%
# The result
# ----------
#
# SVI raises the ELBO, a lower bound on the log evidence, which should level off. Calling the guide then draws the
# parameters and the paths together. The paths are drawn from the spikes alone; the camera informs the parameters.

with torch.no_grad():
    paths = guide(spikes, tracked)["path"]
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot([-loss for loss in losses])
left.set(xlabel="SVI step", ylabel="ELBO")
right.plot(times, states[:3, :, 0].T, "k", lw=1)
right.plot(times, paths[:3, :, 0].T)
right.set(xlabel="time (s)", ylabel="state", title="three trials: the truth (black), and one draw")
plt.show()
