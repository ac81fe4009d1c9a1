# %% [markdown]
# # Can I trust the approximation?
#
# The filter keeps one Gaussian. `compare` sets it beside a filter that assumes nothing, on your own model.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

import pyro_ppadf as ppadf
from pyro_ppadf.reference import ADFGuide, SMCModel

pyro.set_rng_seed(0)
particles, trials = (300, 2) if os.environ.get("PPADF_QUICK") == "1" else (1000, 8)

initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
dynamics = ppadf.ornstein_uhlenbeck(0.5, 1.0)
times = torch.linspace(0, 2, 41)

# %% [markdown]
# ## A population that covers the state
#
# Simulate some trials and ask. The particle filter runs four times, so the report shows its own error too.

# %%
wide = ppadf.PointProcessHMM(initial, dynamics, ppadf.GaussianPopulation(60.0, 0.25, 0.0, 4.0), 2.0)
states, spikes = wide.simulate(times, (trials,))
good = ppadf.compare(wide, spikes, times, num_particles=particles)
print(good)

# %% [markdown]
# ## One that does not
#
# A lone neuron at the prior's centre stays silent. The state must lie to its left or its right, and no Gaussian
# can say so. For a scalar state the default reference is the exact filter on a grid.

# %%
lone = ppadf.PointProcessHMM(initial, dynamics, ppadf.Neurons(30.0, 0.2, 0.0), 2.0)
silence = torch.zeros(0, 2, dtype=torch.float64)
poor = ppadf.compare(lone, silence, times)
print(poor)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
ppadf.plots.plot_comparison(good, axes[0]).set_title(f"A wide population: {good.grade}")
ppadf.plots.plot_comparison(poor, axes[1]).set_title(f"A silent neuron: {poor.grade}")
exact = ppadf.exact_filter(lone, silence, [2.0], keep_density=True)
axes[2].plot(exact.axes[0], exact.density[0])
axes[2].set(title="Its true posterior at the end", xlabel="state", ylabel="density")
figure.savefig("compare_with_smc.png")

# %% [markdown]
# ## Your own loop
#
# The model and guides behind `particle_filter` are ordinary `SMCFilter` ones. Use a new filter for each trial.

# %%
model = SMCModel(wide, spikes[0], times)
smc = SMCFilter(model, ADFGuide(model), num_particles=particles, max_plate_nesting=0)
smc.init()
for k in range(len(model.times)):
    smc.step(k)
final = smc.get_empirical()["state"]
print(
    f"At the end: particles {final.mean.item():.2f}, filter {good.adf.mean[0, -1, 0]:.2f}, truth {states[0, -1, 0]:.2f}"
)
