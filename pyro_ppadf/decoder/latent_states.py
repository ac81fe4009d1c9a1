"""Latent states beside the behaviour: what the units share beyond it, and what they know of its near future.

The state is the columns and then the latents, under one linear dynamics. So a latent can drive the columns, which is
how spikes lead the behaviour. The latents are found by expectation-maximisation, with the counts taken as Gaussian.
Each unit's log-linear tuning is then fitted to the whole state.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.ndimage import gaussian_filter1d

from ..ops.jit import jit
from ..recording.arrays import Floats
from .events import Events
from .motion import Motion, from_steps
from .tracking import Track
from .tuning import Places, fit_log_linear

BIN = 0.05
MOST_BINS = 24_000
"""The fit counts spikes in bins of so many seconds, and reads no more than the last so many."""

AHEAD = 3
"""The first latents start as the change of each column over the next so many bins."""

BLUR = 1.5
"""The others start as what the units' residuals share from one bin to the next, smoothed over so many bins."""

ROUNDS = 6
"""Of expectation-maximisation. More raise the likelihood, but no longer the accuracy."""

TRACKED = 1e5
"""The precision with which the fit takes the columns to be known."""


class Ramps(NamedTuple):
    """Each unit fires at ``base_rate [N] * exp(loading [N, n] @ state)``. Without latents, both have no rows."""

    base_rate: Floats
    loading: Floats


class _System(NamedTuple):
    """From one bin to the next, ``x -> matrix x + N(0, noise)``. ``spread`` is the covariance of ``x``."""

    matrix: Floats
    noise: Floats
    spread: Floats


def fit_latents(events: Events, units: int, track: Track, rows: Any, count: int) -> tuple[Ramps, Motion]:
    """The tuning and the dynamics with ``count`` latents, from the allowed ``rows`` of the track."""
    columns, counts, linked = _binned(events, units, track, rows)
    if linked.sum() < 10 * (size := columns.shape[1] + count):
        raise ValueError(
            f"{count} latents need {10 * size * BIN:g} s of tracking; lengthen the range, or lower latents"
        )
    mean = counts.mean(0)
    scaled = (counts - mean) / np.sqrt(mean + 1 / len(counts))
    state, cov, cross = _start(columns, scaled, linked, count), *np.zeros((2, size, size))
    for _ in range(ROUNDS):
        system, shared = _fit_system(state, cov, cross, linked), scaled.T @ state / len(state)
        loading = np.linalg.solve(system.spread, shared.T).T
        variance = np.maximum((scaled**2).mean(0) - (loading * shared).sum(1), 1.0)  # no less than Poisson's
        known = TRACKED * np.eye(columns.shape[1], size)
        weighted = loading / variance[:, None]
        information, pull = loading.T @ weighted + known.T @ known / TRACKED, scaled @ weighted + columns @ known
        state, cov, cross = _smooth(system, information, pull, linked)
    scale = np.r_[np.ones(size - count), np.sqrt((state**2).mean(0) + cov.diagonal())[size - count :]]
    state, cov, cross = state / scale, cov / np.outer(scale, scale), cross / np.outer(scale, scale)
    matrix, noise, spread = _fit_system(state, cov, cross, linked)
    places = Places(state, np.arange(len(state)), np.zeros(size), np.ones(size))
    tuning = fit_log_linear(places, np.full(counts.T.shape, BIN), counts.T)
    return Ramps(tuning.height, tuning.slope), from_steps(matrix - np.eye(size), noise, BIN, spread, np.ones(size))


def _binned(events: Events, units: int, track: Track, rows: Any) -> tuple[Floats, Floats, Any]:
    """The columns and the counts in the bins that are allowed throughout, and whether each follows the one before."""
    edges = np.arange(int(len(rows) * track.step / BIN) + 1) * BIN
    barred = np.interp(edges, np.arange(len(rows) + 1) * track.step, np.r_[0, np.cumsum(~rows)])
    kept = np.flatnonzero(np.diff(barred) < 1e-6)[-MOST_BINS:]
    place = np.full(len(edges) + 1, -1)
    place[kept] = np.arange(len(kept))
    own = place[np.minimum(events.times / BIN, len(edges)).astype(np.int64)]
    counts = np.bincount((own * units + events.sources)[own >= 0], minlength=len(kept) * units)
    columns = np.column_stack([np.interp(edges[kept] + BIN / 2, track.times, each) for each in track.position.T])
    return columns, counts.reshape(-1, units).astype(float), np.diff(kept, prepend=-2) == 1


def _start(columns: Floats, scaled: Floats, linked: Any, count: int) -> Floats:
    runs = np.cumsum(~linked)
    later = np.minimum(np.arange(len(runs)) + AHEAD, np.searchsorted(runs, runs, "right") - 1)
    led = (columns[later] - columns)[:, : count // 2]
    known = np.hstack([columns, led])
    residual = scaled - known @ np.linalg.lstsq(known, scaled, rcond=None)[0]
    shared = residual[linked].T @ residual[np.roll(linked, -1)]
    axes = np.linalg.eigh(shared + shared.T)[1][:, ::-1][:, : count - led.shape[1]]
    latents = np.hstack([led, gaussian_filter1d(residual @ axes, BLUR, axis=0)])
    return np.hstack([columns, latents / (latents.std(0) + 1e-9)])


def _fit_system(state: Floats, cov: Floats, cross: Floats, linked: Any) -> _System:
    """From the means in each bin, their common ``cov``, and that of a bin's state with the one before."""
    later, earlier, ridge = state[linked], state[np.roll(linked, -1)], 1e-6 * np.eye(len(cov))
    carried = later.T @ earlier / len(later) + cross
    matrix = np.linalg.solve(earlier.T @ earlier / len(later) + cov + ridge, carried.T).T
    noise = later.T @ later / len(later) + cov - matrix @ carried.T
    return _System(matrix, (noise + noise.T) / 2 + ridge, state.T @ state / len(state) + cov + ridge)


def _smooth(system: _System, information: Floats, pull: Floats, linked: Any) -> tuple[Floats, Floats, Floats]:
    """The steady Kalman smoother, given each bin's evidence ``exp(pull'x - x' information x / 2)``."""
    (matrix, noise, spread), identity = system, np.eye(len(information))
    predicted = solve_discrete_are(matrix.T, np.linalg.cholesky(information + 1e-6 * identity), noise, identity)
    filtered, first = (np.linalg.inv(np.linalg.inv(prior) + information) for prior in (predicted, spread))
    means = pull @ filtered
    means[~linked] = pull[~linked] @ first
    _recur((identity - filtered @ information) @ matrix, means, linked)
    gain, followed = np.linalg.solve(predicted, matrix @ filtered).T, np.roll(linked, -1)
    means = (means - means @ (gain @ matrix).T * followed[:, None])[::-1].copy()
    _recur(gain.copy(), means, followed[::-1].copy())
    cov = solve_discrete_lyapunov(gain, filtered - gain @ predicted @ gain.T, "bilinear")
    return means[::-1], cov, cov @ gain.T


@jit
def _recur(matrix: Floats, values: Floats, linked: Any) -> None:
    for t in range(1, len(values)):
        for i in range(len(matrix) * linked[t]):
            for j in range(len(matrix)):
                values[t, i] += matrix[i, j] * values[t - 1, j]
