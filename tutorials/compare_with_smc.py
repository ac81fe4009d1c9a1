"""
Can I trust the approximation?
==============================

Set the filter beside one that makes no approximation, on a model where it works and on one where it fails.

The filter is fast because it describes what is known of the state by a Gaussian. ``ppadf.compare`` measures what that
costs for your own model.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

import pyro_ppadf as ppadf
from pyro_ppadf.reference import ADFGuide, SMCModel

pyro.set_rng_seed(0)

initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
dynamics = ppadf.ornstein_uhlenbeck(0.5, 1.0)
times = torch.linspace(0, 2, 41)

# %%
# A population that covers the state
# ----------------------------------
#
# In a ``GaussianPopulation``, very many neurons have preferred states that are spread as a Gaussian, here a wide one.
# The reference is a particle filter, which follows the posterior with a cloud of samples. It runs four times, so the
# report shows its own error too. A good filter has an error of the mean near 0, and a ratio of standard deviations
# near 1.

cells = ppadf.GaussianPopulation(peak_rate=60.0, tuning_cov=0.25, center=0.0, center_cov=4.0)
wide = ppadf.PointProcessHMM(initial, dynamics, cells, 2.0)
_, spikes = wide.simulate(times, (3,))
good = ppadf.compare(wide, spikes, times, num_particles=1000)
print(good)

# %%
# A population that does not
# --------------------------
#
# Now a lone neuron, tuned to the likeliest state, stays silent. The state must then lie to its left or to its right,
# and no single Gaussian can say so. For a state of one dimension, the default reference is the exact filter on a
# grid.

lone = ppadf.PointProcessHMM(initial, dynamics, ppadf.Neurons(30.0, 0.2, 0.0), 2.0)
silence = torch.zeros(0, 2, dtype=torch.float64)
poor = ppadf.compare(lone, silence, times)
print(poor)

# %%
# In the plots, ADF (assumed-density filter) is our filter. The true posterior on the right has two peaks. The remedy
# is to let the filter keep several Gaussians, with ``num_components``.

_, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
ppadf.plots.plot_comparison(good, axes[0]).set_title(f"A wide population: {good.grade}")
ppadf.plots.plot_comparison(poor, axes[1]).set_title(f"A silent neuron: {poor.grade}")
exact = ppadf.exact_filter(lone, silence, [2.0], keep_density=True)
axes[2].plot(exact.axes[0], exact.density[0])
axes[2].set(title="Its true posterior at the end", xlabel="state", ylabel="density")
plt.show()

# %%
# Run the particle filter yourself
# --------------------------------
#
# The particle filter is Pyro's own ``SMCFilter``, so you can step through it and read its particles. Use a new one
# for each trial.

model = SMCModel(wide, spikes[0], times)
smc = SMCFilter(model, ADFGuide(model), num_particles=1000, max_plate_nesting=0)
smc.init()
for k in range(len(model.times)):
    smc.step(k)
final = smc.get_empirical()["state"].mean.item()
print(f"At the end, the particles' mean is {final:.2f}, and the filter's {good.adf.mean[0, -1, 0]:.2f}")
