# %% [markdown]
# # A real recording
#
# A rat forages in an open field while 49 hippocampal units are recorded. We fit a decoder on the first half, decode
# the second, and ask what the spikes alone say about how the rat moves.
#
# The download needs `pip install "pyro_ppadf[datasets]"`. With `PPADF_QUICK=1`, a simulated track stands in for it.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf
from pyro_ppadf.plots import plot_decoded, plot_fields

quick = bool(os.environ.get("PPADF_QUICK"))
pyro.set_rng_seed(0)

if quick:
    cells = ppadf.Neurons(20.0, 0.1, torch.linspace(-2, 2, 12)[:, None], background=0.2)
    start, times = dist.Normal(torch.zeros(1), 1.0).to_event(1), np.arange(0, 80, 0.04)
    path, fired = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(0.3, 0.7), cells, 80.0).simulate(times)
    spikes, behavior = (fired[:, 0].numpy(), fired[:, 1].numpy()), ppadf.Behavior(times, path.numpy(), ("x",))
else:
    spikes, behavior = ppadf.datasets.open_field()

half = behavior.times[-1] / 2
train, test = (0, half), (half, 2 * half)

# %% [markdown]
# `fit` chooses its settings by validation inside the training range. A keyword makes a choice by hand.

# %%
by_hand = {"velocity": False} if quick else {}
decoder = ppadf.Decoder.fit(spikes, behavior, time_range=train, progress=True, **by_hand)
print(decoder.settings)

diagnostics = decoder.diagnose(spikes, behavior, time_range=train)
_, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
for ax, unit in zip(axes, diagnostics.names[3:], strict=False):
    plot_fields(diagnostics, unit, ax=ax)
plt.savefig("fields.png")

# %% [markdown]
# Decoding sees no behaviour. The filter uses the spikes up to each time; `smooth=True` uses the later ones too.

# %%
decoded = decoder.decode(spikes, time_range=test)
print("filter:", decoded.score(behavior))
print("smoother:", decoder.decode(spikes, time_range=test, smooth=True).score(behavior))
ax = plot_decoded(decoded, "x", behavior)
ax.legend()
ax.figure.savefig("decoded.png")

# %% [markdown]
# `infer` puts priors on the dynamics and samples them with NUTS. Its diffusion is the mean squared displacement
# over one second, so it can be set beside the tracked one.

# %%
inferred = decoder.infer(spikes, time_range=test, draws=60 if quick else 150, progress=not quick)
print(inferred.parameters["diffusion_x"], inferred.problems or "converged")

_, ax = plt.subplots()
ax.hist(inferred.draws["diffusion_x"].ravel(), 20, label="from spikes alone")
ax.axvline(decoder.report["tracked_diffusion"]["x"], color="black", label="tracked in training")
ax.set(xlabel="mean squared displacement of x over 1 s", ylabel="draws")
ax.legend()
plt.savefig("diffusion.png")

# %% [markdown]
# For a model of your own, `prepare` gives the fitted process and its spikes: observe the one with the other.

# %%
process, packed, _ = decoder.prepare(spikes, time_range=test, max_step=0.05)
print(f"log likelihood of the {len(packed)} spikes: {process.log_prob(packed):.1f}")
