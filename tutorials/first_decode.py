# %% [markdown]
# # A first decode
#
# A state wanders along a line, and twelve neurons watch it. We simulate their spikes, and read the state back.

# %%
import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %% [markdown]
# A model has three parts: where the state starts, how it moves, and who senses it.

# %%
initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
dynamics = ppadf.ornstein_uhlenbeck(decay=0.5, noise=1.0)
centers = torch.linspace(-3, 3, 12)[:, None]
neurons = ppadf.Neurons(peak_rate=15.0, tuning_cov=0.3, center=centers, background=0.2)
process = ppadf.PointProcessHMM(initial, dynamics, neurons, duration=10.0)

times = torch.linspace(0, 10, 501)
states, spikes = process.simulate(times)
print(f"{len(spikes)} spikes; the first three, as [time, neuron]:\n{spikes[:3]}")

# %% [markdown]
# The filter at each time has seen the spikes so far. The smoother has seen them all, and does better.
# For spikes of your own, `ppadf.pack_spikes` builds the tensor from one list of times per neuron.

# %%
estimates = {"filter": process.filter_path(spikes, times), "smoother": process.smooth_path(spikes, times)}
figure, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
for ax, (name, estimate) in zip(axes, estimates.items(), strict=True):
    mean, reach = estimate.mean[:, 0], 1.96 * estimate.stddev[:, 0]
    error = mean - states[:, 0]
    held = (error.abs() < reach).float().mean()
    print(f"{name}: RMSE {error.square().mean().sqrt():.2f}, the 95% band holds {held:.0%}")
    ax.plot(spikes[:, 0], centers[spikes[:, 1].long(), 0], "|", color="0.6", label="spikes")
    ax.plot(times, states[:, 0], "k", lw=1, label="truth")
    ax.plot(times, mean, label="estimate")
    ax.fill_between(times, mean - reach, mean + reach, alpha=0.25)
    ax.set(ylabel="state", title=name)
axes[1].set(xlabel="time (s)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
figure.savefig("first_decode.png")

# %% [markdown]
# Times past the trial's end are forecasts. `prefix_condition` forecasts the spikes as well.

# %%
print("sd now, and 1 s and 5 s on:", process.filter_path(spikes, [10.0, 11.0, 15.0]).stddev[:, 0])
rest = process.prefix_condition(spikes[spikes[:, 0] <= 9.0], 9.0)
counts = rest.sample((200,))[..., 0].isfinite().sum(-1).float()
print(f"spikes in the last second: {counts.mean():.0f} ± {counts.std():.0f} forecast, {(spikes[:, 0] > 9).sum()} seen")
