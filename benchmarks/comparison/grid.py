"""A grid filter: Poisson units with smoothed rate maps, and a random walk among the cells that the animal visited.

Real spikes are not Poisson, so validation may drop bursts (``dead_time``) and weaken the likelihood (``power``). It
also sets the maps' ``smoothing``, a factor on the walk's ``diffusion``, and its ``preference`` for well-visited cells.
"""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy.ndimage import gaussian_filter

from .recording import Bins, Floats, Integers, Training, from_plane, to_plane
from .search import descend

CELLS = {1: 90, 2: 32}
"""Along the longest side, by the number of columns."""
LADDERS = {
    "smoothing": (0.008, 0.013, 0.02, 0.03, 0.045, 0.07, 0.1),  # a Gaussian's sd, as a share of the extent
    "power": (0.15, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0),
    "diffusion": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0),
    "dead_time": (0.0, 0.02, 0.06, 0.09, 0.12),
    "preference": (0.0, 0.5, 1.0),
    "restart": (1e-30, 1e-15, 1e-9, 1e-6, 1e-4),  # added to each cell in each bin, to find a lost animal again
}


@dataclass(frozen=True)
class Grid:
    centres: Floats  # [cells, columns]
    rates: Floats  # [units, cells], in spikes a bin
    neighbours: Integers  # [directions, cells]; a cell stands in for its own missing neighbour
    hops: Floats  # [directions, cells], the chance of each move in a substep
    substeps: int  # to a bin
    power: float = 1.0
    dead_time: float = 0.0
    restart: float = 0.0


def choose(training: Training) -> dict[str, Any]:
    early, late = training.split()
    ladders = LADDERS | ({"dead_time": (0.0,)} if training.bins.spike_time is None else {})
    return descend(lambda **settings: late.loss(decode(fit(early, **settings), late.bins)), ladders, sweeps=3)


def fit(
    training: Training,
    smoothing: float,
    power: float,
    diffusion: float,
    dead_time: float,
    preference: float,
    restart: float,
) -> Grid:
    bins, target = training.bins.without_bursts(dead_time), training.target
    low, high = np.quantile(target[training.usable], [0.0005, 0.9995], axis=0)  # without the tracker's glitches
    if bins.circular:
        low, high = np.array([0.0]), np.array([2 * np.pi])
    extent, columns = (high - low).max(), target.shape[1]
    width = extent / CELLS[columns]
    shape = tuple(np.ceil((high - low) / width - 1e-6).astype(int))
    index = np.clip((target - low) // width, 0, np.array(shape) - 1).astype(int)

    def histogram(rows: Any, sd: float) -> Floats:
        counts = np.bincount(np.ravel_multi_index(index[rows].T, shape), minlength=np.prod(shape))
        return blur(counts.reshape(shape), sd)

    def blur(values: Floats, sd: float) -> Floats:
        return gaussian_filter(values.astype(float), sd, mode="wrap" if bins.circular else "constant")

    inside = blur(histogram(training.usable, 0) > 0, 0.6) > 0.1  # this closes the gaps between passes
    sd, fired = smoothing * extent / width, training.moving[bins.spike_bin]
    spike_bin, spike_unit = bins.spike_bin[fired], bins.spike_unit[fired]
    spikes = np.array([histogram(spike_bin[spike_unit == unit], sd)[inside] for unit in range(bins.units)])
    occupancy = histogram(training.moving, sd)[inside]
    # A map tends to the unit's mean where the animal hardly went, and never falls below 2% of that mean.
    mean = (np.bincount(spike_unit, minlength=bins.units)[:, None] + 0.5) / training.moving.sum()
    rates = (spikes + 0.02 * mean) / (occupancy + 0.02) + 0.02 * mean

    neighbours = _neighbours(inside, bins.circular)
    appeal = (occupancy + 0.02 * occupancy.mean()) ** preference
    hops = np.minimum(appeal[neighbours] / appeal, 1) * (neighbours != np.arange(len(appeal)))  # Metropolis's rule
    hops *= diffusion * training.step_variance() / (2 * width**2)
    substeps = int(np.ceil(hops.sum(0).max() / 0.6))
    centres = low + (np.argwhere(inside) + 0.5) * width
    return Grid(centres, rates, neighbours, hops / max(substeps, 1), substeps, power, dead_time, restart)


def _neighbours(inside: Any, circular: bool) -> Integers:
    """Directions come in opposite pairs, one pair for each axis."""
    own = np.arange(inside.sum())
    number = np.full(inside.shape, -1)
    number[inside] = own
    padded = np.pad(number, 1, "wrap") if circular else np.pad(number, 1, constant_values=-1)
    core = (slice(1, -1),) * inside.ndim
    found = np.array([np.roll(padded, shift, axis)[core][inside] for axis in range(inside.ndim) for shift in (1, -1)])
    return np.where(found < 0, own, found)


def decode(grid: Grid, bins: Bins) -> Floats:
    """The posterior mean, from a uniform start."""
    bins = bins.without_bursts(grid.dead_time)
    first_spike = np.searchsorted(bins.spike_bin, np.arange(len(bins.times) + 1))
    total = grid.rates.sum(0)
    silence = np.exp(grid.power * (total.min() - total))
    spike = (grid.rates / grid.rates.mean(1, keepdims=True)) ** grid.power
    opposite = np.arange(len(grid.hops))[:, None] ^ 1
    arrivals = grid.hops[opposite, grid.neighbours] * (grid.neighbours != np.arange(len(total)))
    walk = 1 - grid.hops.sum(0), grid.neighbours.astype(np.uint32), arrivals, grid.substeps, grid.restart
    points = np.ascontiguousarray(to_plane(grid.centres, bins.circular).T)
    means = _filter(first_spike, bins.spike_unit, bins.observed, silence, spike, points, *walk)
    return from_plane(means, bins.circular)


@numba.njit(fastmath=True)
def _filter(
    first_spike: Integers,
    spike_unit: Integers,
    observed: Any,
    silence: Floats,
    spike: Floats,
    points: Floats,
    stay: Floats,
    neighbours: Integers,
    arrivals: Floats,
    substeps: int,
    restart: float,
) -> Floats:
    """A bin's likelihood is ``silence``, times a row of ``spike`` for each of its spikes."""
    cells = len(stay)
    belief, moved, means = np.full(cells, 1 / cells), np.empty(cells), np.empty((len(observed), len(points)))
    for row in range(len(observed)):
        for _ in range(substeps):
            for cell in range(cells):
                moved[cell] = stay[cell] * belief[cell]
            for way in range(len(neighbours)):
                for cell in range(cells):
                    moved[cell] += arrivals[way, cell] * belief[neighbours[way, cell]]
            belief, moved = moved, belief
        if observed[row]:
            for cell in range(cells):
                belief[cell] = (belief[cell] + restart) * silence[cell]
            for unit in spike_unit[first_spike[row] : first_spike[row + 1]]:
                for cell in range(cells):
                    belief[cell] *= spike[unit, cell]
            belief *= 1 / belief.sum()
        for axis in range(len(points)):
            mean = 0.0
            for cell in range(cells):
                mean += points[axis, cell] * belief[cell]
            means[row, axis] = mean
    return means
