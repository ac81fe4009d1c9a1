"""The output stage: what is done to the filter's estimate afterwards. It is no part of the model or its likelihood.

Its loops are compiled, so that a live decoder passes through the very same in microseconds.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..ops.jit import jit
from ..recording.arrays import Floats
from .batches import Beliefs
from .model import Model
from .occupancy import Blobs
from .readout import Readout
from .result import Decoded
from .storage import Fitted
from .window import Window


class Placement:
    """Applies the ``readout`` or the ``lead``, and then lets the columns ``snap`` to the ``arena``."""

    def __init__(self, model: Model, arena: Blobs, readout: Readout) -> None:
        settings, dim, self._readout = model.settings, len(model.speed), readout
        lead, free = settings.lead * settings.velocity * model.speed, 1.0 * (model.period[:dim] == 0)
        cov, count = arena.cov + settings.snap**2 * np.eye(dim), len(arena.weight) * bool(settings.snap)
        blurred = np.log(arena.weight) - np.linalg.slogdet(cov)[1] / 2, arena.mean, np.linalg.inv(cov)
        log_height, mean, precision = (np.ascontiguousarray(part[:count]) for part in blurred)
        self._parts = lead, free, log_height, mean, precision, settings.snap**2

    def __call__(self, state: Floats) -> Floats:
        """The columns ``[T, d]`` to report for means ``[T, n]``."""
        return _place(self._readout(state), *self._parts)


class Output:
    """The whole stage: placement, calibration, and the behaviour's own units.

    The calibration is the smoother's if ``smooth``. None is for a model other than the decoder's own, which has none.
    """

    def __init__(self, fitted: Fitted, smooth: bool | None = False) -> None:
        readout = Readout.none(len(fitted.columns)) if smooth is None else fitted.readout
        self._place, self._period = Placement(fitted.model, fitted.arena, readout), fitted.model.period
        inflation = 1.0 if smooth is None else float(fitted.inflation[int(smooth)])
        self._parts = (*fitted.frame, inflation * np.outer(readout.scale, readout.scale))

    def __call__(self, state: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """What to report for means ``[T, n]`` and covariances ``[T, n, n]``."""
        return _report(self._place(state), cov, *self._parts)

    def of_mixture(self, weights: Floats, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
        """The same for one belief."""
        mean, cov = self(*_moments(weights, means, covs, self._period))
        return mean[0], cov[0]


def report_path(fitted: Fitted, window: Window, times: Floats, beliefs: Beliefs, smooth: bool | None) -> Decoded:
    """The beliefs at the window's ``times``, through the output stage and on the recording's own clock."""
    mean, cov = Output(fitted, smooth)(np.ascontiguousarray(beliefs.mean), beliefs.cov)
    decoded = Decoded(window.start + times, mean, cov, fitted.columns, fitted.frame.period)
    decoded = replace(decoded, log_likelihood=beliefs.log_likelihood, regime_probs=beliefs.regime_probs)
    if (trials := window.trials) is None:
        return decoded
    own, names = decoded.times if trials.zeros is None else trials.own_time(times), np.array(trials.names)
    return replace(decoded, times=own, trial=names[trials.at(times)], trials=trials.counted_from(-window.start))


@jit
def _moments(weights: Floats, means: Floats, covs: Floats, period: Floats) -> tuple[Floats, Floats]:
    """As :meth:`Components.moments`, with the shapes ``[1, n]`` and ``[1, n, n]``."""
    images, dim, heaviest = means.copy(), len(period), weights.argmax()
    mean, cov = np.zeros((1, dim)), np.zeros((1, dim, dim))
    for i in range(dim):
        mean[0, i] = means[heaviest, i]
        for _ in range(2):
            around, mean[0, i] = mean[0, i], 0.0
            for k in range(len(weights)):
                images[k, i] -= period[i] * np.rint((images[k, i] - around) / period[i]) if period[i] else 0.0
                mean[0, i] += weights[k] * images[k, i]
    for k, i, j in np.ndindex(covs.shape):
        cov[0, i, j] += weights[k] * (covs[k, i, j] + (images[k, i] - mean[0, i]) * (images[k, j] - mean[0, j]))
    return mean, cov


@jit
def _report(
    placed: Floats, cov: Floats, center: Floats, scale: Floats, period: Floats, inflation: Floats
) -> tuple[Floats, Floats]:
    mean, wide = np.empty_like(placed), np.empty((len(placed), len(scale), len(scale)))
    for t, i in np.ndindex(placed.shape):
        offset = scale[i] * placed[t, i]
        mean[t, i] = center[i] + offset - (period[i] * np.rint(offset / period[i]) if period[i] else 0.0)
        for j in range(len(scale)):
            wide[t, i, j] = cov[t, i, j] * inflation[i, j] * scale[i] * scale[j]
    return mean, wide


@jit
def _place(
    state: Floats, lead: Floats, free: Floats, log_height: Floats, mean: Floats, precision: Floats, variance: float
) -> Floats:
    """The snap is the expected step to a point of the arena, of which the estimate is a copy with this ``variance``."""
    dim, count = len(free), len(log_height)
    placed, logs, pulls = state[:, :dim].copy(), np.empty(count), np.empty((count, dim))
    for t in range(len(state)):
        for i in range(state.shape[1] - dim):
            placed[t, i] += lead[i] * state[t, dim + i]
        top, total = -np.inf, 0.0
        for k in range(count):
            logs[k] = log_height[k]
            for i in range(dim):
                pulls[k, i] = 0.0
                for j in range(dim):
                    pulls[k, i] += precision[k, i, j] * (mean[k, j] - placed[t, j] * free[j])
                logs[k] -= pulls[k, i] * (mean[k, i] - placed[t, i] * free[i]) / 2
            top = max(top, logs[k])
        for k in range(count):
            logs[k] = math.exp(logs[k] - top)
            total += logs[k]
        for k in range(count):
            for i in range(dim):
                placed[t, i] += variance * logs[k] / total * pulls[k, i] * free[i]
    return placed
