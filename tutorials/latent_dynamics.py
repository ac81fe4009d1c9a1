"""
Latent dynamics from spikes alone
=================================

Explain the shared activity of a population by a few hidden signals, with no behaviour to go by.

Neurons in cortex rise and fall together. We model that by *latents*: hidden signals with linear dynamics, of which
each neuron's log rate is a weighted sum. We learn them from spike counts, smooth single trials, and predict neurons
that the smoother has not seen.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

import pyro_ppadf as ppadf
from pyro_ppadf.latents import bits_per_spike, stable_dynamics, start_from_counts

pyro.set_rng_seed(0)

# %%
# The data
# --------
#
# We simulate 60 neurons that are driven by a slow and a fast rotation, in trials of 1 s, and keep 20 trials back as a
# test. For your own recording, make ``counts`` a tensor of shape ``[trials, bins, neurons]``.

dim, neurons, bins, width = 4, 60, 50, 0.02
initial, middles = dist.Normal(torch.zeros(dim), 1.0).to_event(1), (torch.arange(bins) + 0.5) * width
true_drift = torch.block_diag(torch.tensor([[-2.0, 6], [-6, -2]]), torch.tensor([[-5.0, 18], [-18, -5]]))
true_dynamics = ppadf.LinearDynamics(true_drift, (-2 * true_drift.diag()).sqrt().diag())
true_cells = ppadf.LogLinearNeurons(8.0, 0.4 * torch.randn(neurons, dim))
states, spikes = ppadf.PointProcessHMM(initial, true_dynamics, true_cells, bins * width).simulate(middles, (120,))
edges = [torch.arange(bins + 1).double() * width, torch.arange(neurons + 1).double()]
counts = torch.stack([torch.histogramdd(each[each[:, 0].isfinite()], edges).hist for each in spikes]).float()
train, test = counts[:-20], counts[-20:]

# %%
# The model
# ---------
#
# ``start_from_counts`` makes a first guess at the parameters from how the neurons covary. A neuron's ``loading``
# holds its weights on the latents. ``stable_dynamics`` turns any square matrix into dynamics that cannot explode, so
# the optimiser needs no constraint. ``binned`` makes the process a distribution over counts instead of spike times.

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


# %%
# Fit
# ---
#
# The filter integrates the latents out, so nothing is left for a guide to draw, and stochastic variational inference
# (SVI) simply finds the parameters of greatest likelihood. For a posterior over a parameter, draw it with
# ``pyro.sample`` and use an ``AutoNormal`` guide.

steps = 80
optimiser = ClippedAdam({"lr": 0.03, "lrd": 0.05 ** (1 / steps), "clip_norm": 1e9})
svi = SVI(model, lambda counts: None, optimiser, Trace_ELBO())
losses = [svi.step(train) for _ in range(steps)]

# %%
# Test
# ----
#
# Hide every fourth neuron, smooth the test trials with the others, and predict the hidden ones. A score above 0 bits
# a spike means that the prediction beats each neuron's mean rate. The true rates set the ceiling.

hidden = torch.arange(neurons) % 4 == 3
with torch.no_grad():
    path = trial(~hidden).smooth_path(test[..., ~hidden], middles)
    rates, drift = cells(hidden).mean_rate(path.mean, path.covariance), stable_dynamics(pyro.param("free")).drift
true_rates = true_cells.rate(states[-20:])[..., hidden]
for name, each in {"predicted": rates, "true": true_rates}.items():
    print(f"{name} rates: {bits_per_spike(each * width, test[..., hidden]):.2f} bits a spike")

# %%
# The latents are known only up to a rotation, so we compare what a rotation leaves alone: the rates, and the
# eigenvalues of the dynamics. An eigenvalue's imaginary part is how fast the latents turn, and its real part how fast
# they decay.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), width_ratios=(2, 1), layout="constrained")
best = true_rates[0].std(0).argmax()
left.plot(middles, true_rates[0, :, best], "k", lw=1, label="truth")
left.plot(middles, rates[0, :, best], label="from the other neurons")
left.set(xlabel="time (s)", ylabel="a hidden neuron's rate (Hz)")
left.legend(frameon=False)
for matrix, style, label in ((true_drift, "k+", "truth"), (drift, "C0.", "fitted")):
    right.plot(*torch.view_as_real(torch.linalg.eigvals(matrix)).T, style, ms=9, label=label)
right.set(xlabel="eigenvalue, real part (1/s)", ylabel="imaginary part (rad/s)", xlim=(-8, 0))
right.legend(frameon=False)
plt.show()
