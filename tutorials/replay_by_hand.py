"""
Replay, written by hand
=======================

Build the model behind ``ppadf replay`` in plain Pyro, so that you can change it.

During a sharp-wave ripple, the place that the hippocampus represents may hold still, sweep along the track, or jump
about. The model has one *regime* of dynamics for each of these, and can switch among them within an event.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

# %%
# The data
# --------
#
# Forty place cells cover a track of 2 m. They fire in events of 200 ms, at three times their rate in running. In a
# third of the events the place is still, in a third it sweeps at 5 m/s, and in a third it jumps every 20 ms. None of
# this is drawn from the model that we will fit.

each = 8  # events of each kind
DURATION, KINDS = 0.2, ["stationary", "continuous", "fragmented"]
centers, times = torch.linspace(-1, 1, 40), torch.linspace(0, DURATION, 41)
cells = ppadf.Neurons(15.0, 0.1**2, centers[:, None], background=0.1)

clock = (torch.arange(200) + 0.5) / 1000
middle, sign = torch.rand(each, 1) - 0.5, torch.randn(each, 1).sign()
jumps = (2 * torch.rand(each, 10) - 1).repeat_interleave(20, 1)
places = torch.cat([2 * middle + 0 * clock, middle + 5 * sign * (clock - DURATION / 2), jumps])
rates = 3 * (0.1 + 15 * torch.exp(-((places[..., None] - centers) ** 2) / (2 * 0.1**2)))
fired = [torch.bernoulli(rate / 1000).nonzero() for rate in rates]
spikes = ppadf.pack_spikes([torch.column_stack([clock[event[:, 0]], event[:, 1]]) for event in fired])

# %%
# The model
# ---------
#
# The state is the place and a direction of travel, which is forgotten in 0.3 s. The place moves along that direction
# at the regime's speed, and ``observation_matrix`` says that the cells sense only the place. The fragmented regime is
# the stationary one with *restarts*: 50 times a second, the state jumps to anywhere on the track.
#
# The place also has a little noise, in proportion to the speed, and each regime switches to each other one once a
# second. ``max_step`` and ``spikes_per_step`` let the filter take several spikes in a step of up to 5 ms, to save time.

anywhere = dist.Normal(torch.zeros(2), torch.tensor([0.6, 1.0])).to_event(1)


def travel(speed):
    drift = speed * torch.tensor([[0.0, 1.0], [0.0, 0.0]]) - torch.tensor([[0.0, 0.0], [0.0, 1 / 0.3]])
    return ppadf.LinearDynamics(drift, torch.stack([speed * 0.003**0.5, torch.tensor(2 / 0.3) ** 0.5]).diag())


def process(dynamics, **options):
    place = torch.tensor([[1.0, 0.0]])
    return ppadf.PointProcessHMM(anywhere, dynamics, cells, DURATION, observation_matrix=place, **options)


def three_kinds(slow, fast, gain):
    regimes = [travel(slow), travel(fast), travel(slow)]
    dynamics = ppadf.SwitchingDynamics(regimes, 1.0, restart_rate=[0.0, 0.0, 50.0], gain=gain * torch.ones(3))
    return process(dynamics, num_components=2, max_step=0.005, spikes_per_step=32)


def model(spikes):
    slow = pyro.sample("slow", dist.LogNormal(-1.5, 0.8))
    fast = pyro.sample("fast", dist.LogNormal(1.5, 0.8))
    gain = pyro.sample("gain", dist.LogNormal(0.5, 1.0))
    with pyro.plate("events", len(spikes)):
        pyro.sample("spikes", three_kinds(slow, fast, gain), obs=spikes)


# %%
# Fit
# ---
#
# The two speeds and the gain on the firing rates are learned from all the events together, by stochastic variational
# inference. The paths and the regimes are integrated out. The smoother then gives the probability of each regime at
# each moment, which we average over the events of each true kind.

guide = AutoNormal(model, init_loc_fn=pyro.infer.autoguide.init_to_median)
svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.975}), Trace_ELBO())
for _ in range(60):
    svi.step(spikes)
for name, (low, high) in guide.quantiles([0.025, 0.975]).items():
    print(f"{name}: 95% interval {low:.2f} to {high:.2f}")

learned = guide.median()
path = three_kinds(**learned).smooth_path(spikes, times)
for kind, shares in zip(KINDS, path.regime_probs.mean(1).split(each), strict=True):
    print(
        f"{kind} events:", ", ".join(f"{share:.2f} {name}" for name, share in zip(KINDS, shares.mean(0), strict=True))
    )

# %%
# Here is one event of each kind. Each spike is drawn at the centre of its cell's place field.

figure, axes = plt.subplots(2, 3, figsize=(9, 4.5), sharex=True, sharey="row", layout="constrained")
for k, (top, bottom) in enumerate(axes.T):
    event = k * each
    top.plot(clock[fired[event][:, 0]], centers[fired[event][:, 1]], "k|", label="spikes, at their fields")
    top.plot(times, path.mean[event, :, 0], color="C3", label="decoded")
    top.set_title(f"a {KINDS[k]} event")
    bottom.stackplot(times, path.regime_probs[event].T, labels=KINDS)
    bottom.set(xlabel="time (s)", xlim=(0, DURATION), ylim=(0, 1))
axes[0, 0].set_ylabel("place (m)")
axes[1, 0].set_ylabel("probability")
for ax in axes[:, -1]:
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
plt.show()

# %%
# Test against chance
# -------------------
#
# Is the first sweep more than chance? Shift each cell's spikes round the event by an amount of its own, and see how
# often continuous dynamics then explain the spikes as well. ``ppadf replay`` also spaces the spikes evenly, so that
# the rise and fall of a real ripple's rate counts as no evidence.

when, cell = clock[fired[each][:, 0]], fired[each][:, 1]
shifts = torch.cat([torch.zeros(1, 40), DURATION * torch.rand(199, 40)])  # the first is the event itself
rotated = [torch.column_stack([(when + shift[cell]) % DURATION, cell]) for shift in shifts]
evidence = process(travel(learned["fast"]), num_components=2).log_prob(ppadf.pack_spikes(rotated))
print(f"p = {(evidence >= evidence[0]).float().mean():.3f}")
