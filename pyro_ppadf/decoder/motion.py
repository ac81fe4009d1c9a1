"""Linear dynamics fitted to a tracked state."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..recording.arrays import Floats

LONGEST_HORIZON = 1.0


class Motion(NamedTuple):
    """``dX = drift X dt + dW``, where ``dW`` has the covariance ``noise_cov dt``. ``spread`` is that of ``X``."""

    drift: Floats
    noise_cov: Floats
    spread: Floats


def fit_motion(state: Floats, valid: Any, step: float, period: Floats) -> Motion:
    """Match the state's change over the time in which its fastest coordinate loses a third of its correlation.

    Over a single frame, the change would measure the tracker's jitter or its smoothing.
    """
    free, identity = period == 0, np.eye(len(period))
    spread = np.diag(np.where(free, 1e-6, period**2 / 12))
    spread[np.ix_(free, free)] += state[valid][:, free].T @ state[valid][:, free] / valid.sum()
    lost = np.cumsum(~valid)
    lag, chosen = 1, None
    while chosen is None or lag * step <= LONGEST_HORIZON * 1.001:
        pairs = np.flatnonzero(valid[:-lag] & (lost[lag:] == lost[:-lag]))
        if len(pairs) < 10 * len(period):
            break
        change = state[pairs + lag] - state[pairs]
        chosen = lag * step, state[pairs][:, free], change
        if ((change**2).mean(0) > 2 / 3 * spread.diagonal()).any():
            break
        lag = max(lag + 1, min(round(lag * 1.3), round(LONGEST_HORIZON / step)))
    if chosen is None:
        raise ValueError("too little of the range was tracked to learn how the behaviour moves; lengthen it")
    horizon, before, change = chosen
    slope = np.zeros_like(identity)
    gram = before.T @ before / len(before) + 1e-4 * np.eye(free.sum())
    slope[:, free] = np.linalg.solve(gram, before.T @ change / len(before)).T
    residual = change - before @ slope[:, free].T
    return from_steps(slope, residual.T @ residual / len(residual) + 1e-8 * identity, horizon, spread, free)


def from_steps(slope: Floats, cov: Floats, step: float, spread: Floats, free: Any) -> Motion:
    """The motion that changes the state by ``slope @ state + N(0, cov)`` in a ``step``.

    The bilinear map keeps it stable and keeps its stationary covariance. Any growth is taken off the ``free`` columns.
    """
    bilinear = 2 * np.linalg.inv(2 * np.eye(len(slope)) + slope)
    drift = bilinear @ slope / step
    drift -= max(np.linalg.eigvals(drift).real.max(), 0.0) * np.diag(free)
    return Motion(drift, bilinear @ cov @ bilinear.T / step, spread)


def squared_displacement(position: Floats, valid: Any, step: float) -> Floats:
    """Each column's mean squared displacement over 1 s, or over what unbroken tracking allows, per second."""
    lost, lag = np.cumsum(~valid), max(round(1 / step), 1)
    while not len(pairs := np.flatnonzero(valid[:-lag] & (lost[lag:] == lost[:-lag]))) and lag > 1:
        lag //= 2
    return ((position[pairs + lag] - position[pairs]) ** 2).mean(0) / (lag * step)
