"""A scalar model described by plain numbers, and its forward-backward solution, which shares no code with the package.

Spikes, checks and changes of gain fall on ticks of a millisecond. Space is a birth-death chain on even cells.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import expm

import pyro_ppadf as ppadf
from tests.cases import normal

TICK = 1e-3


class Solved(NamedTuple):
    """``filtered`` and ``smoothed`` are the masses ``[T, R, cells]`` at the ``points``."""

    points: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    log_likelihood: float

    def errors(self, estimate, mass):
        """The worst error of the mean in sd, the mean error of the regimes' probabilities, and that in nats."""
        mean = mass.sum(1) @ self.points
        sd = np.sqrt(mass.sum(1) @ self.points**2 - mean**2)
        probs = 1.0 if estimate.regime_probs is None else estimate.regime_probs.numpy()
        return (
            np.abs((estimate.mean[:, 0].numpy() - mean) / sd).max(),
            np.abs(probs - mass.sum(2)).mean(),
            abs(float(estimate.log_likelihood) - self.log_likelihood),
        )


@dataclass
class Line:
    """Place cells on a line. The state starts, and restarts, from ``N(start, start_variance)``."""

    duration: float
    centers: np.ndarray = field(default_factory=lambda: np.linspace(-3, 3, 13))
    peak: float = 20.0
    width: float = 0.25
    background: float = 0.2
    start: float = 0.0
    start_variance: float = 1.0
    decay: tuple = (0.5,)
    noise: tuple = (1.0,)
    offset: tuple | None = None
    restart: tuple | None = None
    switch: np.ndarray | None = None
    first: tuple | None = None
    regime_gain: np.ndarray | None = None
    gains: np.ndarray | None = None  # [pieces, neurons], over equal pieces of the trial
    history: np.ndarray | None = None
    delays: tuple = (0.01, 0.08)
    walls: tuple | None = None  # height, variance, centres, rate
    gap: tuple | None = None

    def process(self, **options):
        count = len(self.noise)
        history = None if self.history is None else ppadf.SpikeHistory(self.history, self.delays)
        neurons = ppadf.Neurons(
            self.peak, self.width, self.centers[:, None], background=self.background, history=history
        )
        parts = zip(self.decay, self.noise, self.offset or [0.0] * count, strict=True)
        regimes = [ppadf.LinearDynamics(-decay, noise, offset=offset) for decay, noise, offset in parts]
        dynamics = regimes[0]
        if count > 1:
            rest = {"initial_probs": self.first, "restart_rate": self.restart or 0.0, "neuron_gain": self.regime_gain}
            dynamics = ppadf.SwitchingDynamics(regimes, self.switch, **rest)
        if self.gains is not None:
            edges = np.arange(len(self.gains)) * (round(self.duration / TICK) // len(self.gains)) * TICK
            options["neuron_gain"] = (edges, self.gains)
        if self.walls is not None:
            height, variance, centers, rate = self.walls
            options["confinement"] = ppadf.Confinement(height, variance, np.array(centers)[:, None], rate=rate)
        if self.gap is not None:
            options["observed"] = [[0.0, self.gap[0]], [self.gap[1], self.duration]]
        return ppadf.PointProcessHMM(
            normal(self.start, self.start_variance), dynamics, neurons, self.duration, **options
        )

    def spikes(self):
        """A simulation, moved to the ticks, where some spikes tie."""
        spikes = self.process().simulate([])[1]
        spikes[:, 0] = (spikes[:, 0] / TICK).floor() * TICK
        return spikes

    def times(self):
        """Every 50 ticks."""
        return torch.arange(50, round(self.duration / TICK) + 1, 50).double() * TICK

    def solve(self, spikes, reach=5.0, cells=200):
        x, count, ticks = np.linspace(-reach, reach, cells), len(self.noise), round(self.duration / TICK)
        prior = np.exp(-((x - self.start) ** 2) / (2 * self.start_variance))
        prior /= prior.sum()
        move = expm(self._generator(x, prior) * TICK)
        move[np.abs(move) < 1e-100] = 0.0
        tuning = self.background + self.peak * np.exp(-((x - self.centers[:, None]) ** 2) / (2 * self.width))
        own = np.ones((count, len(tuning))) if self.regime_gain is None else self.regime_gain
        gains = np.ones((1, len(tuning))) if self.gains is None else self.gains
        gain = [own * gains[min(k // (ticks // len(gains)), len(gains) - 1)] for k in range(ticks + 1)]
        gap = self.gap or (self.duration, self.duration)
        silence = [
            np.exp(-(gain[k] @ tuning) * TICK / 2 * (not gap[0] < (k + 0.5) * TICK < gap[1])) for k in range(ticks)
        ]
        heard, total = np.ones((ticks + 1, count, cells)), 0.0
        rows = [(time, int(unit)) for time, unit in spikes.tolist()]
        for row, (time, unit) in enumerate(rows):
            floor = 0.0
            for weight, delay in zip(() if self.history is None else self.history[unit], self.delays, strict=False):
                for earlier, other in rows[:row]:
                    floor += (other == unit) * weight * math.exp((earlier - time) / delay) / delay
                for low, high in ((0.0, gap[0]), (gap[1], self.duration)):
                    total -= weight * (math.exp(min(time - low, 0) / delay) - math.exp(min(time - high, 0) / delay))
            heard[round(time / TICK)] *= gain[round(time / TICK)][:, unit, None] * tuning[unit] + floor
        if self.walls is not None:
            height, variance, centers, rate = self.walls
            inside = sum(height * np.exp(-((x - center) ** 2) / (2 * variance)) for center in centers)
            for time in np.arange(0.5 / rate, self.duration + TICK / 2, 1 / rate):
                heard[round(time / TICK)] *= 1.0 if gap[0] < time < gap[1] else inside
        forward, mass = [], np.outer(self.first or np.ones(count) / count, prior)
        for k in range(ticks + 1):
            mass = heard[k] * (
                silence[k - 1] * ((silence[k - 1] * mass).ravel() @ move).reshape(count, -1) if k else mass
            )
            total += math.log(mass.sum())
            forward.append(mass := mass / mass.sum())
        both, later = [mass], np.ones_like(mass)
        for k in range(ticks, 0, -1):
            later = silence[k - 1] * (move @ (silence[k - 1] * heard[k] * later).ravel()).reshape(count, -1)
            later /= (later * forward[k - 1]).sum()
            both.append(later * forward[k - 1])
        return Solved(x, np.array(forward[50::50]), np.array(both[::-1][50::50]), total)

    def _generator(self, x, prior):
        count, width = len(self.noise), x[1] - x[0]
        rates = np.kron(np.zeros((1, 1)) if self.switch is None else self.switch, np.eye(len(x)))
        for r in range(count):
            push = ((self.offset or [0.0] * count)[r] - self.decay[r] * x) / (2 * width)
            spread, own = self.noise[r] ** 2 / (2 * width**2), slice(r * len(x), (r + 1) * len(x))
            rates[own, own] = np.diag((spread + push)[:-1], 1) + np.diag((spread - push)[1:], -1)
            rates[own, own] += (self.restart or [0.0] * count)[r] * prior
        return rates - np.diag(rates.sum(1))


def bursting(duration=3.0):
    """History, and a gain for each neuron that follows a rhythm."""
    phase = np.arange(30)[:, None] * 2.0 + np.arange(13)
    return Line(duration, gains=1 + 0.7 * np.cos(phase), history=np.outer(np.linspace(0.5, 1.5, 13), [0.25, 0.15]))


def three_regimes(duration=6.0):
    """Slow, fast and restarting."""
    switch = np.array([[0, 0.6, 0.3], [0.6, 0, 0.3], [1.0, 1.0, 0]])
    return Line(duration, decay=(0.0, 0.5, 0.0), noise=(0.15, 1.5, 0.15), restart=(0.0, 0.0, 10.0), switch=switch)


def everything(duration=1.5):
    """Every feature at once, with a gap."""
    line = bursting(duration)
    line.decay, line.noise, line.offset, line.restart = (0.2, 1.0), (0.4, 1.2), (0.5, -1.0), (0.0, 2.0)
    line.switch, line.first, line.gap = np.array([[0, 1.0], [2.0, 0]]), (0.7, 0.3), (0.375, 0.625)
    line.regime_gain, line.walls = 1 + 0.5 * np.cos(np.arange(26.0)).reshape(2, 13), (0.6, 0.5, [-1.0, 0.0, 1.0], 5.0)
    return line
