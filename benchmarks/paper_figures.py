"""Redraw Figures 2 to 6 of Harel, Meir and Opper at their settings and trial counts, and print the numbers.

"search" adds the gradient search, set against the grids of Figure 6.
"""

import argparse
import warnings
from functools import cache, partial
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from torch.distributions import constraints

import pyro_ppadf as ppadf
from pyro_ppadf import encoding, plots
from pyro_ppadf.engines.diagnostics import ApproximationWarning
from pyro_ppadf.reference.generator import Grid
from pyro_ppadf.reference.grid import choose_grid, run_grid
from pyro_ppadf.reference.particles import run_particles
from pyro_ppadf.reference.trial import Batch

span = partial(torch.linspace, dtype=torch.float64)
PRIORS = {"narrow": 0.1, "wide": 10.0}
GRIDS = {"narrow": (span(0, 2.8, 15), span(0.05, 2.85, 15)), "wide": (span(0, 7, 15), span(0.5, 7.5, 15))}
WINDOW = span(1, 2, 11)


def normal(mean, variance):
    return dist.Normal(torch.full((1,), mean, dtype=torch.float64), variance**0.5).to_event(1)


def dense(peak_rate=1000.0, duration=1.0, variance=1.0):
    """Figure 3's model. The filter starts from variance 1, and the true state from its steady variance of 5."""
    population = ppadf.GaussianPopulation(peak_rate, 0.25, 0.0, 4.0)
    return ppadf.PointProcessHMM(normal(0.0, variance), ppadf.ornstein_uhlenbeck(0.1, 1.0), population, duration)


def canvas(rows, columns, height, **options):
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def center_density(population, points):
    """The density of a continuous population's tuning centres."""
    return population.log_mark_density(torch.zeros_like(points).long(), points[:, None]).exp()


def tuning_curve(population, points):
    """The rate of one of a population's sensors, whose centre is 0."""
    sensor = ppadf.Neurons(population.peak_rate, center=0.0, tuning_precision=population.tuning_precision)
    return sensor.rate(points[:, None])[:, 0]


def side_panel(ax, beside, population):
    """The density of centres and one tuning curve, at equal heights, along the state axis of the plot ``beside``."""
    limits = beside.get_ylim()
    points = span(*limits, 401)
    for curve, color, label in ((center_density, "black", "centres"), (tuning_curve, "0.6", "tuning")):
        values = curve(population, points)
        ax.plot(values / values.max(), points, color=color, label=label)
    ax.set(xlim=(0, 1.1), ylim=limits, xticks=[], yticks=[])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), fontsize="small", frameon=False, handlelength=0.8)


def figure_2():
    figure, axes = canvas(3, 2, 6.5, sharex="col", height_ratios=[3, 3, 2])
    wide, narrow = span(-6, 6, 401), span(-3, 3, 601)
    gaussians = {spread: ppadf.GaussianPopulation(1.0, 0.25, 0.0, spread) for spread in (1.0, 4.0)}
    single = ppadf.Neurons(1.0, 0.25, 0.0)
    intervals = {width: ppadf.IntervalPopulation(1.0, width, -1.0, 1.0) for width in (0.01, 0.1, 1.0)}
    for (left, right), of in zip(axes[:2], ("mean", "variance"), strict=True):
        for spread, sensors in ({0.0: single} | gaussians).items():
            plots.plot_silence(sensors, wide, 1.0, left, of=of, label=f"population var. {spread:g}")
        for width, sensors in intervals.items():
            plots.plot_silence(sensors, narrow, 0.01, right, of=of, label=f"tuning var. {width:g}")
        for ax in (left, right):
            ax.set(xlabel="", ylabel=f"d {of} / dt")
    left, right = axes[2]
    left.annotate("", (0, 1.2), (0, 0), arrowprops={"arrowstyle": "->", "color": "C0", "linewidth": 1.5, "shrinkA": 0})
    for color, sensors in zip(("C1", "C2"), gaussians.values(), strict=True):
        left.plot(wide, center_density(sensors, wide), color=color)
    left.plot([], [], color="black", label="density of centres")
    left.plot(wide, tuning_curve(single, wide), "--", color="0.5", label="tuning curve")
    right.plot(narrow, center_density(intervals[1.0], narrow), color="black")
    for sensors in intervals.values():
        right.plot(narrow, tuning_curve(sensors, narrow), "--")
    left.legend(fontsize="small")
    for column, title in zip(axes.T, ("Gaussian population", "Uniform on [-1, 1]"), strict=True):
        column[0].set_title(title)
        column[2].set(xlabel="posterior mean (above), or state", ylabel="density, or rate", ylim=(0, 1.25))
    return figure


def figure_3():
    figure, axes = canvas(2, 4, 5, height_ratios=[3, 1], width_ratios=[5, 1, 5, 1])
    for place, rate, duration in ((0, 1000.0, 1.0), (2, 2.0, 10.0)):
        (top, side), (bottom, corner) = axes[:, place : place + 2]
        times = span(0, duration, int(1000 * duration) + 1)
        states, spikes = dense(rate, duration, 5.0).simulate(times, (21,))
        typical = spikes[..., 0].isfinite().sum(-1).median(0).indices
        states, spikes = states[typical], spikes[typical]
        process = dense(rate, duration)
        adf = process.filter_path(spikes, times)
        particles = ppadf.particle_filter(process, spikes, times, step=1e-3, ess_threshold=1.0)
        plots.plot_spikes(spikes, top).lines[-1].set(markersize=3 if rate > 10 else 9)
        plots.plot_path(particles, top, states=states, width=1, label="particles", color="C3")
        plots.plot_path(adf, top, width=1, label="ADF", color="C0").set(title=f"peak rate {rate:g}", xlabel="")
        top.margins(y=0.15)
        top.legend(loc="upper right", fontsize="small", ncols=3, handlelength=1, columnspacing=1)
        top.sharex(bottom)
        top.tick_params(labelbottom=False)
        side_panel(side, top, process.population)
        side.get_legend().set_in_layout(False)  # it hangs into the empty corner
        corner.set_visible(False)
        for path, color in ((particles, "C3"), (adf, "C0")):
            bottom.plot(times, path.covariance[:, 0, 0], color=color, linewidth=1)
        bottom.set(xlabel="time", ylabel="variance", yscale="log" if rate > 10 else "linear")
    return figure


def figure_4(trials=100):
    process, times = dense(), span(0.001, 1, 1000)
    states, spikes = dense(variance=5.0).simulate(times, (trials,))
    adf, batch = process.filter_path(spikes, times), Batch(process, spikes, times)
    references = {
        "1,000 particles": run_particles(batch, 1000, "bootstrap", 1e-3, 1, 1.0, measure=True, progress=True),
        "the exact filter": run_grid(batch, Grid(*choose_grid(batch, None, None), None), False, True),
    }
    covered = states[:, 0, 0].abs() < 3  # within 3 sd of the filters' prior
    figure, axes = canvas(2, 3, 5.5)
    levels = torch.tensor([0.01, 0.05, 0.5, 0.95, 0.99], dtype=torch.float64)
    for row, (name, (reference, distance, *doubts)) in zip(axes, references.items(), strict=True):
        mean_error, sd_ratio = (adf.mean - reference.mean) / reference.stddev, adf.stddev / reference.stddev
        found = SimpleNamespace(mean_error=mean_error, sd_ratio=sd_ratio, ks_distance=distance)
        print(f"against {name}", *chain(*doubts))
        inflated = sd_ratio.amax((1, 2)) > 2
        print(
            f"  the sd ratio passes 2 in {inflated.sum()} trials, {inflated[covered].sum()} of which start within 3 sd"
        )
        for ax, of, errors, ideal in zip(row, ("mean", "sd"), (mean_error, sd_ratio), (0, 1), strict=False):
            plots.plot_errors(found, ax, of=of).set_title(f"against {name}")
            for part in (errors, errors[covered]):
                quantiles = " ".join(f"{value:.3f}" for value in part.quantile(levels))
                print(f"  {of}, {len(part)} trials: {part.mean():.4f} +- {part.std():.4f}; 1 5 50 95 99%: {quantiles}")
            row[2].hist((errors - ideal).flatten(), span(-0.5, 0.5, 101), histtype="step", log=True, label=of)
        row[2].hist(distance.flatten(), span(0, 0.5, 51), histtype="step", label="KS")
        row[2].set(xlabel="error of the mean; sd ratio - 1; KS", ylabel="time steps")
        row[2].legend(fontsize="small")
    return figure


def figure_5():
    def process(spread, initial=None, **options):
        population = ppadf.GaussianPopulation(10.0, 0.1, 0.0, spread)
        static = ppadf.LinearDynamics(0.0, 0.0)
        return ppadf.PointProcessHMM(initial or normal(0.0, 1.0), static, population, 10.0, **options)

    figure, (left, side, right) = canvas(1, 3, 3.8, width_ratios=[6, 1, 6])
    times, window = span(0, 10, 1001), span(5, 10, 51)
    states, spikes = process(0.5, normal(0.5, 1e-20)).simulate(times)
    plots.plot_spikes(spikes, left).margins(y=0.2)
    spreads = torch.tensor([0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 100], dtype=torch.float64)
    many_states, many_spikes = process(spreads[:, None, None]).simulate(window, (1000,))
    left.plot(times, states, ":", color="black", label="true state")
    errors = []
    for label, ignore, style in (("ADF", False, "-"), ("uniform coding", True, "--")):
        path = process(0.5, ignore_silence=ignore).filter_path(spikes, times)
        left.plot(times, path.mean, style, linewidth=1.2, label=label)
        path = process(spreads[:, None, None], ignore_silence=ignore).filter_path(many_spikes, window)
        errors.append(torch.trapezoid((path.mean - many_states)[..., 0] ** 2, window))
        mean, stderr = errors[-1].mean(0), errors[-1].std(0) / 1000**0.5
        right.loglog(spreads, mean, style, label=label)
        right.fill_between(spreads, mean - stderr, mean + stderr, alpha=0.25)
    left.set_ylabel("state")
    left.legend(loc="upper right", fontsize="small", ncols=3)
    side_panel(side, left, process(0.5).population)
    right.set(xlabel="population variance", ylabel="squared error, integrated over [5, 10]")
    right.legend()
    for spread, adf, uniform in zip(spreads, errors[0].T, errors[1].T, strict=True):
        gain = uniform - adf
        print(
            f"population variance {spread:g}: ADF {adf.mean():.3f}, uniform coding {uniform.mean():.3f}, "
            f"difference {gain.mean():.4f} +- {gain.std() / 1000**0.5:.4f}"
        )
    return figure


def encoder(prior, center, width):
    """Figure 6's model, with a population of this centre and standard deviation."""
    population = ppadf.GaussianPopulation(50.0, 1.0, center[..., None], width[..., None, None] ** 2)
    dynamics = ppadf.ornstein_uhlenbeck(0.05, (0.1 * PRIORS[prior]) ** 0.5)
    return ppadf.PointProcessHMM(normal(0.0, PRIORS[prior]), dynamics, population, 2.0)


@cache
def sweep(prior):
    centers, widths = GRIDS[prior]
    return encoding.evaluate(encoder(prior, centers, widths[:, None]), WINDOW, 1000, seed=0)


def figure_6():
    figure, axes = canvas(2, 2, 7)
    for column, (prior, variance) in zip(axes.T, PRIORS.items(), strict=True):
        found, (centers, widths) = sweep(prior), GRIDS[prior]
        measures = {"posterior sd": found.variance.sqrt(), "true RMS error": found.squared_error.sqrt()}
        for name, values in (measures | {"mean of the posterior sd": found.stddev}).items():
            row, place = divmod(int(values.argmin()), len(centers))
            print(
                f"{prior} prior, {name} / prior sd: best {values.min() / variance**0.5:.3f} at centre "
                f"{centers[place]:.2f}, width {widths[row]:.2f}; at centre 0, {values[:, 0].min() / variance**0.5:.3f}"
            )
        for ax, (name, values) in zip(column, measures.items(), strict=True):
            labels = {"xlabel": "population centre", "ylabel": "population sd", "label": f"{name} / prior sd"}
            plots.plot_sweep(values / variance**0.5, widths, centers, ax, limit=1.0, **labels)
        column[0].set_title(f"prior variance {variance:g}")
    return figure


def search():
    """The grid's two best candidates and two searches, each measured again on trials of its own."""
    for prior, (centers, widths) in GRIDS.items():
        errors = sweep(prior).squared_error
        rows, places = torch.unravel_index(errors.flatten().argsort()[:2], errors.shape)
        candidates = [{"center": centers[j], "width": widths[i]} for i, j in zip(rows, places, strict=True)]
        for _ in range(2):
            start, limits = {"center": 0.5, "width": 1.0}, {"width": constraints.positive}
            design = encoding.optimize(partial(encoder, prior), start, WINDOW, constraints=limits, progress=True)
            candidates.append(design.parameters)
        print(f"{prior} prior: a search simulates {design.num_simulations} trials, the grid {1000 * errors.numel()}")
        found = [encoding.evaluate(encoder(prior, **values), WINDOW, 80_000) for values in candidates]
        best = min(result.squared_error for result in found[:2])
        for name, values, result in zip(["grid"] * 2 + ["search"] * 2, candidates, found, strict=True):
            print(
                f"  {name:7} centre {values['center']:.2f}, width {values['width']:.2f}: error "
                f"{result.squared_error:.4g} +- {result.squared_error_stderr:.1g}, "
                f"{result.squared_error / best - 1:+.1%}"
            )


def main():
    jobs = {"2": figure_2, "3": figure_3, "4": figure_4, "5": figure_5, "6": figure_6, "search": search}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(jobs), default=list("23456"))
    parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder for the pictures")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ApproximationWarning)  # the paper visits the filter's failures on purpose
    for name in args.only:
        print(f"Figure {name}" if name.isdigit() else "Gradient search", flush=True)
        pyro.set_rng_seed(0)
        if figure := jobs[name]():
            figure.savefig(args.out / f"figure_{name}.png", dpi=85)


if __name__ == "__main__":
    main()
