"""
Designing a population
======================

Find the tuning curves from which the state can be decoded best, first on a grid and then by following the gradient.

This is the question of optimal encoding. The population here has very many neurons, whose preferred states are spread
as a Gaussian. We choose the centre and the width of that spread, for a state whose spread is about a third of one
tuning curve's width.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)

initial = dist.Normal(torch.zeros(1), 0.1**0.5).to_event(1)  # a prior far narrower than the tuning
dynamics = ppadf.ornstein_uhlenbeck(0.05, 0.1)
times = torch.linspace(1, 2, 6)  # the times at which the error is measured


def build(center, width, peak_rate=50.0):
    population = ppadf.GaussianPopulation(peak_rate, 1.0, center[..., None], width[..., None, None] ** 2)
    return ppadf.PointProcessHMM(initial, dynamics, population, 2.0)


# %%
# Try a grid
# ----------
#
# ``evaluate`` simulates trials, filters them, and measures the squared error. A process whose parameters are arrays
# stands for many candidates at once, so one call measures the whole grid.

centers, widths = torch.linspace(0, 2.5, 6), torch.linspace(0.1, 2.1, 5)
sweep = ppadf.encoding.evaluate(build(centers, widths[:, None]), times, 150)
row, column = sweep.best
print(
    f"Grid: centre {centers[column]:.2f}, width {widths[row]:.2f}, "
    f"error {sweep.squared_error[row, column]:.4f} +- {sweep.squared_error_stderr[row, column]:.4f}"
)

# %%
# Follow the gradient
# -------------------
#
# The best neurons sit to one side of the state, where their tuning curves are steepest. ``optimize`` finds them
# without a grid, so it also suits many parameters. The second search may change the peak rate too, within a budget of
# 10 spikes a second.

start = {"center": 0.5, "width": 1.0}
positive = {"width": constraints.positive}
free = ppadf.encoding.optimize(build, start, times, constraints=positive, num_steps=40, trials_per_step=100)
thrifty = ppadf.encoding.optimize(
    build,
    start | {"peak_rate": 50.0},
    times,
    constraints=positive | {"peak_rate": constraints.interval(1.0, 100.0)},
    max_rate=10.0,
    num_steps=40,
    trials_per_step=100,
)
for name, design in (("Search", free), ("Within the budget", thrifty)):
    found = ppadf.encoding.evaluate(design.process, times, 1000)  # on fresh trials
    values = ", ".join(f"{key} {value:.2f}" for key, value in design.parameters.items())
    print(
        f"{name}: {values}, error {found.squared_error:.4f} +- {found.squared_error_stderr:.4f}, rate {found.rate:.1f}"
    )

# %%
# The first search walks across the grid's map of the error, towards its minimum.

ax = ppadf.plots.plot_sweep(sweep.squared_error, widths, centers, xlabel="population centre", ylabel="population sd")
ax.plot(free.history["center"], free.history["width"], ".-", color="C1", label="gradient search")
ax.legend()
plt.show()
