"""A simulated animal and its cells, written without the package."""

from functools import cache

import numpy as np

import pyro_ppadf as ppadf

TRAIN, TEST = (0.0, 150.0), (150.0, 200.0)
CLOCK = np.arange(40_000) * 0.005

FIXED = {
    **{"tuning": "fields", "velocity": False, "lag": 0.0, "lead": 0.0, "dead_time": 0.0, "smoothing": 0.02},
    **{"recency": 0.0, "temper": 1.0, "diffusion": 1.0, "wander": 0.0, "confinement": 0.0, "snap": 0.0},
    **{"components": 2, "restart_rate": 1e-4},
}
"""Every setting, so that a fit makes no search. They make a score, as all decoders of file version 1 are."""

WHOLE = {
    **{"temper": 0.0, "history": True, "regimes": 1, "preference": 0.0, "velocity": True, "directional": True},
    **{"wander": 0.15, "confinement": 2.0, "lead": 0.04, "snap": 0.04},
}
"""The changes to those that make a model with a likelihood, and an output stage."""

OFFSPRING = 0.4


def walk(dim=1, seed=0):
    """A smooth path of about unit spread."""
    random = np.random.default_rng(seed)
    pace, phase = random.uniform(0.1, 1.0, (2, 8, dim)) * [[[1.0]], [[7.0]]]
    return np.sin(CLOCK[:, None, None] * pace + phase).sum(1) / 2


def fire(rates, seed=1):
    """Poisson spike times for each column of ``rates``, by unit name."""
    random = np.random.default_rng(seed)
    times = (np.repeat(CLOCK, random.poisson(rate * 0.005)) for rate in rates.T)
    return {str(k): np.sort(train + random.uniform(0, 0.005, len(train))) for k, train in enumerate(times)}


def burst(trains, seed=3):
    """Each spike causes a Poisson number of others, about 6 ms later, and so do those."""
    random, bursty = np.random.default_rng(seed), {}
    for name, train in trains.items():
        generations = [train]
        while len(parents := generations[-1].repeat(random.poisson(OFFSPRING, len(generations[-1])))):
            generations.append(parents + random.exponential(0.006, len(parents)))
        bursty[name] = np.sort(np.concatenate(generations))
    return bursty


def place_rates(path, centers, width=0.4):
    return 0.3 + 20 * np.exp(-((path[:, None] - centers) ** 2).sum(-1) / (2 * width**2))


def tracked(path, columns=("x", "y")):
    return ppadf.Behavior(CLOCK[::6], path[::6], columns[: path.shape[1]])


CENTERS = np.linspace(-2.5, 2.5, 14)[:, None]
PATH = walk()
SPIKES, BEHAVIOR = fire(place_rates(PATH, CENTERS)), tracked(PATH)
BURSTY = burst(SPIKES)
ANGLE = 2 * PATH + 0.1 * CLOCK[:, None]
TURNING = fire(0.5 + 30 * np.exp(5 * (np.cos(ANGLE - np.arange(12) * np.pi / 6) - 1)))


def fit(spikes=SPIKES, behavior=BEHAVIOR, **options):
    return ppadf.Decoder.fit(spikes, behavior, **FIXED | {"time_range": TRAIN, "workers": 1} | options)


@cache
def decoder():
    return fit()


def error(decoded, path=PATH):
    """The root mean square distance from the true path."""
    truth = np.column_stack([np.interp(decoded.times, CLOCK, column) for column in path.T])
    return np.sqrt(((decoded.mean - truth) ** 2).sum(1).mean())


def unsorted(groups=3):
    """The same spikes, pooled on a few electrodes with overlapping amplitudes and a dead channel."""
    random = np.random.default_rng(2)
    times = np.concatenate(list(SPIKES.values()))
    units = np.repeat(np.arange(len(SPIKES)), [len(train) for train in SPIKES.values()])
    marks = np.column_stack([random.normal(units // groups, 0.25), random.normal(units % 2, 0.3), 0 * times])
    return ppadf.UnsortedSpikes(times, units % groups, marks, tuple("abcdef"[:groups]), ("p", "q", "dead"))
