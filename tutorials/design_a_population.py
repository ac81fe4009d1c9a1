# %% [markdown]
# # Designing a population
#
# Where should sensors sit, so that the filter reads the state best? First sweep a grid, then follow the gradient.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

import pyro_ppadf as ppadf

pyro.set_rng_seed(0)
trials, steps = (100, 15) if os.environ.get("PPADF_QUICK") == "1" else (1000, 80)

initial = dist.Normal(torch.zeros(1), 0.1**0.5).to_event(1)  # a prior far narrower than the tuning
dynamics = ppadf.ornstein_uhlenbeck(0.05, 0.1)
times = torch.linspace(1, 2, 6)  # when the error counts


def build(center, width, peak_rate=50.0):
    population = ppadf.GaussianPopulation(peak_rate, 1.0, center[..., None], width[..., None, None] ** 2)
    return ppadf.PointProcessHMM(initial, dynamics, population, 2.0)


# %% [markdown]
# ## A sweep
#
# Batch dimensions of the process are the candidates, so one call measures them all.

# %%
centers, widths = torch.linspace(0, 2.5, 6), torch.linspace(0.1, 2.1, 5)
sweep = ppadf.encoding.evaluate(build(centers, widths[:, None]), times, trials)
row, column = sweep.best
print(
    f"Grid: centre {centers[column]:.2f}, width {widths[row]:.2f}, "
    f"error {sweep.squared_error[row, column]:.4f} +- {sweep.squared_error_stderr[row, column]:.4f}"
)

# %% [markdown]
# ## The gradient
#
# The best sensors sit off centre, where their rate is steepest. A search needs no grid, so it scales to many
# parameters. Here it may also raise the peak rate, within a budget of 10 spikes a second.

# %%
start = {"center": 0.5, "width": 1.0}
positive = {"width": constraints.positive}
free = ppadf.encoding.optimize(build, start, times, constraints=positive, num_steps=steps)
thrifty = ppadf.encoding.optimize(
    build,
    start | {"peak_rate": 50.0},
    times,
    constraints=positive | {"peak_rate": constraints.interval(1.0, 100.0)},
    max_rate=10.0,
    num_steps=steps,
)
for name, design in (("Search", free), ("Within the budget", thrifty)):
    found = ppadf.encoding.evaluate(design.process, times, 5 * trials)  # on fresh trials
    values = ", ".join(f"{key} {value:.2f}" for key, value in design.parameters.items())
    print(
        f"{name}: {values}, error {found.squared_error:.4f} +- {found.squared_error_stderr:.4f}, rate {found.rate:.1f}"
    )

# %%
ax = ppadf.plots.plot_sweep(sweep.squared_error, widths, centers, xlabel="population centre", ylabel="population sd")
ax.plot(free.history["center"], free.history["width"], ".-", color="C1", label="gradient search")
ax.legend()
plt.savefig("design_a_population.png")
