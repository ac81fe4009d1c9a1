# %% [markdown]
# # Latent dynamics from spikes alone
#
# Neurons in cortex rise and fall together. Here a few hidden signals with linear dynamics explain that. We learn them
# from counts alone, smooth single trials, and predict neurons that the smoother has not seen.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

import pyro_ppadf as ppadf
from pyro_ppadf.latents import bits_per_spike, stable_dynamics, start_from_counts

trials, steps = (30, 5) if os.environ.get("PPADF_QUICK") else (200, 150)
pyro.set_rng_seed(0)

# %% [markdown]
# The data are simulated: 60 neurons, driven by a slow and a fast rotation, in trials of 1 s. For your own recording,
# make `counts` a tensor of shape `[trials, bins, neurons]`.

# %%
dim, neurons, bins, width = 4, 60, 50, 0.02
initial, middles = dist.Normal(torch.zeros(dim), 1.0).to_event(1), (torch.arange(bins) + 0.5) * width
true_drift = torch.block_diag(torch.tensor([[-2.0, 6], [-6, -2]]), torch.tensor([[-5.0, 18], [-18, -5]]))
true_dynamics = ppadf.LinearDynamics(true_drift, (-2 * true_drift.diag()).sqrt().diag())
true_cells = ppadf.LogLinearNeurons(8.0, 0.4 * torch.randn(neurons, dim))
states, spikes = ppadf.PointProcessHMM(initial, true_dynamics, true_cells, bins * width).simulate(middles, (trials,))
edges = [torch.arange(bins + 1).double() * width, torch.arange(neurons + 1).double()]
counts = torch.stack([torch.histogramdd(each[each[:, 0].isfinite()], edges).hist for each in spikes]).float()
train, test = counts[:-20], counts[-20:]

# %% [markdown]
# `start_from_counts` guesses the parameters from how the neurons covary. `stable_dynamics` turns any square matrix
# into dynamics that cannot explode, so the optimiser needs no constraint.

# %%
start = start_from_counts(train, width, dim)


def cells(which=slice(None)):
    base_rate = pyro.param("base_rate", start.base_rate, constraint=dist.constraints.positive)
    return ppadf.LogLinearNeurons(base_rate[which], pyro.param("loading", start.loading)[which])


def trial(which=slice(None)):
    dynamics = stable_dynamics(pyro.param("free", start.free))
    return ppadf.PointProcessHMM(initial, dynamics, cells(which), bins * width).binned(width)


def model(counts):
    with pyro.plate("trials", len(counts), subsample_size=10) as rows:
        pyro.sample("counts", trial(), obs=counts[rows])


# %% [markdown]
# The filter integrates the latents out, so the guide is empty and SVI finds the parameters of greatest likelihood.
# For a posterior over a parameter, draw it with `pyro.sample` and use an `AutoNormal` guide.

# %%
optimiser = ClippedAdam({"lr": 0.03, "lrd": 0.05 ** (1 / steps), "clip_norm": 1e9})
svi = SVI(model, lambda counts: None, optimiser, Trace_ELBO())
losses = [svi.step(train) for _ in range(steps)]

# %% [markdown]
# Hide every fourth neuron, smooth new trials with the others, and predict the hidden ones. Above 0 bits a spike, the
# prediction beats each neuron's mean rate. The true rates set the ceiling.

# %%
hidden = torch.arange(neurons) % 4 == 3
with torch.no_grad():
    path = trial(~hidden).smooth_path(test[..., ~hidden], middles)
    rates, drift = cells(hidden).mean_rate(path.mean, path.covariance), stable_dynamics(pyro.param("free")).drift
true_rates = true_cells.rate(states[-20:])[..., hidden]
for name, each in {"predicted": rates, "true": true_rates}.items():
    print(f"{name} rates: {bits_per_spike(each * width, test[..., hidden]):.2f} bits a spike")

# %% [markdown]
# The latents are known only up to a rotation. So compare what a rotation leaves alone: rates, and eigenvalues.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(2, 1), layout="constrained")
best = true_rates[0].std(0).argmax()
left.plot(middles, true_rates[0, :, best], "k", lw=1, label="truth")
left.plot(middles, rates[0, :, best], label="from the other neurons")
left.set(xlabel="time (s)", ylabel="a hidden neuron's rate (Hz)")
left.legend(frameon=False)
for matrix, style in ((true_drift, "k+"), (drift, "C0.")):
    right.plot(*torch.view_as_real(torch.linalg.eigvals(matrix)).T, style, ms=9)
right.set(xlabel="eigenvalue, real part (1/s)", ylabel="imaginary part (rad/s)", xlim=(-8, 0))
figure.savefig("latent_dynamics.png")
