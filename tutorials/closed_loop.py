# %% [markdown]
# # Closed-loop control
#
# An unstable state must be held on a moving target, and the controller sees only spikes. It also pays for
# spikes, so it turns the sensors' gain up only while it is unsure.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf

duration = 1.0 if os.environ.get("PPADF_QUICK") else 12.0
pyro.set_rng_seed(0)

dynamics = ppadf.LinearDynamics(drift=0.5, diffusion=0.5, control_matrix=1.0)
neurons = ppadf.Neurons(10.0, 0.2, torch.linspace(-3, 3, 15)[:, None])
process = ppadf.PointProcessHMM(dist.Normal(torch.zeros(1), 0.5).to_event(1), dynamics, neurons, duration)


# %% [markdown]
# A policy maps the time and the current belief to a control and a gain.


# %%
def target(time):
    return 1.0 if time % 6 < 3 else -1.0


def policy(time, belief):
    control = 5.0 * (target(time) - belief.mean) - 0.5 * belief.mean
    return control, 3.0 if belief.stddev > 0.2 else 0.5


run = ppadf.simulate_closed_loop(process, policy, step=0.02)
print(f"{len(run.spikes)} spikes; the gain was high {(run.gain > 1).float().mean():.0%} of the time")

figure, (upper, lower) = plt.subplots(2, sharex=True, figsize=(8, 4), height_ratios=[3, 1], layout="constrained")
upper.plot(run.times, [target(time) for time in run.times], ":", color="0.5", label="target")
upper.plot(run.times, run.states[:, 0], "k", lw=1, label="truth")
upper.plot(run.times, run.mean[:, 0], label="belief")
upper.set(ylabel="state")
lower.stairs(run.gain, run.times)
lower.set(xlabel="time (s)", ylabel="gain")
figure.legend(loc="outside right upper", frameon=False)
figure.savefig("closed_loop.png")

# %% [markdown]
# In a real rig you drive the online filter yourself. Here it replays the run, and is saved and resumed.

# %%
online = ppadf.OnlineFilter(process)
for start, end, control, gain in zip(run.times, run.times[1:], run.control, run.gain, strict=False):
    online.set_inputs(control=control, gain=gain)
    online.observe(run.spikes[(run.spikes[:, 0] > start) & (run.spikes[:, 0] <= end)], until=end)
online.save("belief.npz")
print("resumed:", ppadf.OnlineFilter.load("belief.npz", process).mean, "in the loop:", run.mean[-1])
