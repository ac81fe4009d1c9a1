"""
A first model, written by hand
==============================

Describe a moving state and the neurons that sense it, simulate their spikes, and read the state back.

The state here is one number that wanders along a line. Think of it as a position, or as the value of a stimulus.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %%
# The model
# ---------
#
# A model has three parts. ``initial`` says where the state starts. ``dynamics`` says how it moves: this
# Ornstein-Uhlenbeck process is a random walk that is pulled back towards 0. ``neurons`` says who senses it: twelve
# Poisson cells with Gaussian tuning curves, whose variance is ``tuning_cov`` and whose rates are in hertz.
#
# ``PointProcessHMM`` joins the three into a distribution over the spikes of a trial, here of 10 s.

initial = dist.Normal(torch.zeros(1), 1.0).to_event(1)
dynamics = ppadf.ornstein_uhlenbeck(decay=0.5, noise=1.0)
centers = torch.linspace(-3, 3, 12)[:, None]  # a row for each neuron, a column for each coordinate of the state
neurons = ppadf.Neurons(peak_rate=15.0, tuning_cov=0.3, center=centers, background=0.2)
process = ppadf.PointProcessHMM(initial, dynamics, neurons, duration=10.0)

times = torch.linspace(0, 10, 501)
states, spikes = process.simulate(times)
print(f"{len(spikes)} spikes; the first three, as [time, neuron]:\n{spikes[:3]}")

# %%
# Spikes are never binned: each is a row with its exact time and its neuron. For spikes of your own,
# ``ppadf.pack_spikes`` builds this tensor from one list of times for each neuron.
#
# Filter and smooth
# -----------------
#
# The *filter* estimates the state at each time from the spikes so far. The *smoother* uses the later spikes as well,
# and so does better. Both give a mean and a standard deviation. In the plot, each spike is drawn at its neuron's
# preferred state.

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
plt.show()

# %%
# Forecast
# --------
#
# A time past the trial's end gives a forecast of the state, which grows less sure as it looks further ahead.
# ``prefix_condition`` forecasts the spikes too: it is the distribution of the rest of a trial, given its first part.

print("sd now, 1 s later and 5 s later:", process.filter_path(spikes, [10.0, 11.0, 15.0]).stddev[:, 0])
rest = process.prefix_condition(spikes[spikes[:, 0] <= 9.0], 9.0)
counts = rest.sample((200,))[..., 0].isfinite().sum(-1).float()  # shorter trains are padded to one length
print(f"spikes in the last second: {counts.mean():.0f} ± {counts.std():.0f} forecast, {(spikes[:, 0] > 9).sum()} seen")
