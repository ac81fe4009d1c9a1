"""
Decoding a recording
====================

Fit a decoder to spikes and tracked position, check it, and decode data that it has not seen.

As it stands, this tutorial uses a simulated rat on a linear track, so that it needs no download. Set ``REAL = True``
below to run the same steps on 49 hippocampal units of a real rat that forages in an open field. That needs the
``datasets`` extra and a network connection, and takes several minutes.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyro

import pyro_ppadf as ppadf
from pyro_ppadf.plots import plot_decoded, plot_fields

REAL = False

pyro.set_rng_seed(0)
spikes, behavior = ppadf.datasets.open_field() if REAL else ppadf.datasets.simulated_track(120.0)
print(f"{len(spikes.times)} spikes of {len(spikes.unit_names)} units; the tracked columns are {behavior.columns}")

# %%
# Fit
# ---
#
# For your own files, ``ppadf.read_spikes`` and ``ppadf.read_behavior`` return the same two objects. We train on the
# first half of the recording. ``fit`` learns each unit's tuning and how the animal moves, and chooses its own
# settings by cross-validation within that half.

half = behavior.times[-1] / 2
train, test = (0, half), (half, 2 * half)
decoder = ppadf.Decoder.fit(spikes, behavior, time_range=train, progress=REAL)
print("held-out error {held_out_error:.3f}, against {guessing_error:.3f} for guessing".format(**decoder.report))

# %%
# Those errors are in standard deviations of the behaviour. Before you trust a decoder, also look at its tuning
# curves. Each should follow the unit's raw rate map, which is drawn beneath it.

diagnostics = decoder.diagnose(spikes, behavior, time_range=train)
_, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
for ax, unit in zip(axes, diagnostics.names[3::6], strict=False):
    plot_fields(diagnostics, unit, ax=ax)
plt.show()

# %%
# Decode
# ------
#
# Decoding sees no behaviour. By default it *filters*: each estimate uses only the spikes up to its own time, as a
# live decoder must. With ``smooth=True`` it uses the later spikes too. ``score`` compares the estimate with the
# tracking, and its ``coverage`` is the share of the time for which the 95% band holds the true position. It should
# be near 95%; above that, the band is wider than it need be.

_, axes = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
for ax, name in zip(axes, ("filter", "smoother"), strict=True):
    decoded = decoder.decode(spikes, time_range=test, smooth=name == "smoother")
    score = decoded.score(behavior)
    print(f"{name}: median error {score['median']:.3g}, RMSE {score['rmse']:.3g}, coverage {score['coverage']:.0%}")
    plot_decoded(decoded, "x", behavior, ax=ax).set_title(name)
axes[0].set_xlabel("")
axes[1].legend(loc="upper right", bbox_to_anchor=(1, 1.2), ncols=3, frameon=False)
axes[0].set_ylim(axes[1].get_ylim())  # the filter starts with a very wide band
plt.show()
# sphinx_gallery_thumbnail_number = 2

# %%
# How fast does the animal move?
# ------------------------------
#
# The spikes alone say something about the dynamics, which matters when there is no behaviour to track, as in sleep.
# ``infer`` draws from the posterior over them. We look at the mean squared displacement over one second, because the
# tracking of the same stretch gives that figure too.

stretch = (half, half + (60 if REAL else 20))
inferred = decoder.infer(spikes, time_range=stretch, draws=100, progress=REAL)
print(inferred.problems or "The sampler has converged.")

seconds = np.arange(stretch[0], stretch[1] - 1, 0.1)
before, after = (np.interp(seconds + later, behavior.times, behavior.values[:, 0]) for later in (0, 1))
_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.hist(inferred.draws["diffusion_x"].ravel(), 20, label="from spikes alone")
ax.axvline(np.nanmean((after - before) ** 2), color="black", label="tracked")
ax.set(xlabel="mean squared displacement of x over 1 s", ylabel="draws")
ax.legend()
plt.show()

# %%
# The tracked value can lie outside this posterior, whose width leaves out any error of the model itself. A rat that
# runs to and fro does not follow the model's linear dynamics exactly.
#
# Take the model into Pyro
# ------------------------
#
# ``prepare`` gives the fitted model as a Pyro distribution, together with the spikes in the form that it takes. The
# next tutorials build such distributions by hand.

process, packed, _ = decoder.prepare(spikes, time_range=test)
print(f"log likelihood of the {len(packed)} spikes: {process.log_prob(packed):.1f}")
