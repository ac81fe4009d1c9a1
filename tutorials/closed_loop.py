"""
Closed-loop control
===================

Hold an unstable state on a moving target, with a controller that sees only spikes.

The controller also pays for spikes, so it turns up the neurons' gain, which multiplies their rates, only while it is
unsure of the state.
"""

import tempfile

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %%
# The system
# ----------
#
# A positive ``drift`` makes the state run away from 0 if it is left alone. ``control_matrix`` lets an input push it.

dynamics = ppadf.LinearDynamics(drift=0.5, diffusion=0.5, control_matrix=1.0)
neurons = ppadf.Neurons(10.0, 0.2, torch.linspace(-3, 3, 15)[:, None])
process = ppadf.PointProcessHMM(dist.Normal(torch.zeros(1), 0.5).to_event(1), dynamics, neurons, duration=6.0)

# %%
# The controller
# --------------
#
# Every 20 ms, a *policy* is given the time and the filter's *belief*, which is its present distribution over the
# state. It returns the push and the gain to apply until the next call. This one pushes towards the target, and its
# second term cancels the drift.


def target(time):
    return 1.0 if time % 4 < 2 else -1.0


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
plt.show()

# %%
# On a real rig
# -------------
#
# There the spikes come from your hardware, and you drive an ``OnlineFilter`` yourself: tell it the inputs that you
# applied, and then the spikes that followed. Here we feed it the run above, and arrive at the same belief.

online = ppadf.OnlineFilter(process)
for start, end, control, gain in zip(run.times, run.times[1:], run.control, run.gain, strict=False):
    online.set_inputs(control=control, gain=gain)
    online.observe(run.spikes[(run.spikes[:, 0] > start) & (run.spikes[:, 0] <= end)], until=end)
print(f"by hand: {online.mean.item():.4f}; in the simulation: {run.mean[-1].item():.4f}")

# %%
# Its state can be saved, so that another program can go on from it.

with tempfile.TemporaryDirectory() as folder:
    online.save(f"{folder}/belief.npz")
    resumed = ppadf.OnlineFilter.load(f"{folder}/belief.npz", process)
print(f"resumed: {resumed.mean.item():.4f}")
