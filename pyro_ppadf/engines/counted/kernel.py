"""The recursion of :mod:`.sweep` and its adjoint, compiled once for states of every size.

A name that ends in ``_bar`` is the gradient of the loss with respect to that quantity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...ops.jit import jit

Array = Any


class Arrays(NamedTuple):
    """One trial's differentiable inputs, or their gradients. The transitions are listed by the time elapsed."""

    mean: Array
    cov: Array
    matrix: Array
    response: Array
    noise: Array
    forcing: Array
    loading: Array
    rates: Array
    dose: Array
    drive: Array


class Route(NamedTuple):
    """Each node's transition, piece and whether it is carried; the wanted nodes; and the limits on a portion."""

    move: Array
    piece: Array
    carried: Array
    wanted: Array
    limits: tuple[float, float, int]


@jit
def _add(target: Array, source: Array, factor: float) -> None:
    """``target += factor * source``, for contiguous arrays. Such loops compile far faster than array expressions."""
    flat, other = target.reshape(-1), source.reshape(-1)
    for i in range(len(flat)):
        flat[i] += factor * other[i]


@jit
def _add_outer(target: Array, left: Array, right: Array) -> None:
    for i in range(len(left)):
        for j in range(len(right)):
            target[i, j] += left[i] * right[j]


@jit
def _symmetrize(a: Array) -> Array:
    for i in range(len(a)):
        for j in range(i):
            a[i, j] = a[j, i] = (a[i, j] + a[j, i]) / 2
    return a


@jit
def _scale_rows(a: Array, factors: Array) -> Array:
    scaled = np.empty_like(a)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            scaled[i, j] = a[i, j] * factors[i]
    return scaled


@jit
def _row_dots(a: Array, b: Array) -> Array:
    dots = np.empty(len(a))
    for i in range(a.shape[0]):
        total = 0.0
        for j in range(a.shape[1]):
            total += a[i, j] * b[i, j]
        dots[i] = total
    return dots


@jit
def _shrink(narrowing: Array, share: float) -> tuple[Array, float]:
    """The inverse of ``I + share * narrowing`` and the log of that's determinant, by Gauss-Jordan with pivots."""
    n, logarithm = len(narrowing), 0.0
    work, inverse = np.zeros((n, 2 * n)), np.empty((n, n))
    for i in range(n):
        for j in range(n):
            work[i, j] = share * narrowing[i, j]
        work[i, i], work[i, n + i] = work[i, i] + 1, 1.0
    pivot = np.empty(2 * n)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(work[i, k]) > abs(work[best, k]) else best
        logarithm, reciprocal = logarithm + math.log(abs(work[best, k])), 1 / work[best, k]
        for j in range(2 * n):
            pivot[j] = work[best, j] * reciprocal
        for j in range(2 * n * (best != k)):
            work[best, j] = work[k, j]
        for i in range(n):
            row, factor = work[i], work[i, k]
            for j in range(2 * n):
                row[j] -= factor * pivot[j]
        for j in range(2 * n):
            work[k, j] = pivot[j]
    for i in range(n):
        for j in range(n):
            inverse[i, j] = work[i, n + j]
    return inverse, logarithm


@jit
def _predict(mean: Array, cov: Array, matrix: Array, response: Array, noise: Array, forcing: Array) -> Any:
    """The belief after a transition."""
    moved, spread = matrix @ mean, matrix @ cov @ matrix.T
    _add(moved, response @ forcing, 1.0)
    _add(spread, noise, 1.0)
    return moved, _symmetrize(spread)


@jit
def _portion(
    mean: Array, cov: Array, loading: Array, rates: Array, dose: float, drive: Array, left: float, limits: Any
) -> Any:
    """The belief after a share of a node's evidence, the log of its mass, that share, and what the adjoint needs."""
    spread, unit, pull = loading @ cov, loading @ mean, drive.copy()
    variance, expected, total, widening = _row_dots(spread, loading), np.empty(len(rates)), 0.0, 0.0
    for i in range(len(rates)):
        unit[i] = math.exp(unit[i] + variance[i] / 2) if dose > 0 else 0.0
        expected[i] = unit[i] * rates[i] * dose
        total, widening = total + expected[i], widening + expected[i] * variance[i] / 2
    _add(pull, expected @ loading, -1.0)
    information = _scale_rows(loading, expected).T @ loading
    narrowing, shifts, squares, largest, bending = cov @ information, spread @ pull, 0.0, 0.0, 0.0
    for i in range(len(rates)):
        squares, largest = squares + expected[i] * shifts[i] ** 2, max(largest, abs(shifts[i]))
    for i in range(len(mean)):
        for j in range(len(mean)):
            bending += narrowing[i, j] * narrowing[j, i] / 2
    sway = max(math.sqrt(squares / total), bending / total, largest / limits[1]) if total > 0 else 0.0
    share = left if sway <= limits[0] else min(left, 2.0 ** np.floor(np.log2(limits[0] / sway)))
    shrink, logarithm = _shrink(narrowing, share)
    narrowed, moved = _symmetrize(shrink @ cov), mean.copy()
    move = narrowed @ pull
    _add(moved, move, share)
    gain = share * (drive @ mean + share * (pull @ move) / 2 - total + widening) - logarithm / 2
    return moved, narrowed, gain, share, (mean, cov, spread, unit, expected, information, pull, shrink, move)


@jit
def _node(given: Arrays, route: Route, k: int, mean: Array, cov: Array, hasty: bool) -> Any:
    """The belief after a node, the log of its mass, and each portion; if ``hasty``, none without evidence."""
    move, piece = route.move[k], route.piece[k]
    mean, cov = _predict(mean, cov, given.matrix[move], given.response[move], given.noise[move], given.forcing[piece])
    rates = given.rates[min(piece, len(given.rates) - 1)]
    left = 0.0 if hasty and given.dose[k] == 0 and given.drive[k] @ given.drive[k] == 0 else 1.0
    total, portions = 0.0 * cov[0, 0], []  # type: ignore[var-annotated]
    while left > 0 and len(portions) < route.limits[2] and math.isfinite(total):
        portions.append(_portion(mean, cov, given.loading, rates, given.dose[k], given.drive[k], left, route.limits))
        mean, cov, gain, share, _ = portions[-1]
        left, total = left - share, total + gain
    return mean, cov, total if left == 0 else np.nan, portions


@jit
def forward(given: Arrays, route: Route, means: Array, covs: Array, tape_means: Array, tape_covs: Array) -> Any:
    """Add the wanted beliefs to zeros, and likewise that before each node if the tape has room.

    Returns the log likelihood and the nodes passed.
    """
    mean, cov, total, reading = given.mean.copy(), given.cov.copy(), 0.0, 0
    for k in range(len(route.move)):
        if len(tape_means):
            _add(tape_means[k], mean, 1.0)
            _add(tape_covs[k], cov, 1.0)
        own_mean, own_cov, gain, _ = _node(given, route, k, mean, cov, True)
        if not math.isfinite(gain):
            return np.nan, k
        if route.carried[k]:
            mean, cov, total = own_mean, own_cov, total + gain
        if reading < len(means) and route.wanted[reading] == k:
            _add(means[reading], own_mean, 1.0)
            _add(covs[reading], own_cov, 1.0)
            reading += 1
    return total, len(route.move)


@jit
def _portion_adjoint(
    given: Arrays, bar: Arrays, k: int, piece: int, portion: Any, mean_bar: Array, cov_bar: Array, gain_bar: float
) -> Array:
    """Undo a portion. It overwrites both gradients in the belief, and returns that in the covariance before."""
    _, narrowed, _, share, (mean, cov, spread, unit, expected, information, pull, shrink, move) = portion
    loading, weight, pull_bar, lever = given.loading, gain_bar * share, np.zeros(len(mean)), np.zeros(len(mean))
    _add(pull_bar, narrowed @ mean_bar, share)
    _add(pull_bar, move, weight * share)
    _add(lever, mean_bar, share)
    _add(lever, pull, weight * share / 2)
    _add_outer(cov_bar, lever, pull)
    information_bar, before_bar = narrowed @ _symmetrize(cov_bar) @ narrowed, shrink.T @ cov_bar @ shrink
    _add(information_bar, narrowed, gain_bar / 2)  # it holds minus the gradient, over the share
    _add(information_bar, cov, -gain_bar / 2)
    _add(before_bar, information, weight / 2)
    _add(before_bar, information @ shrink, -weight / 2)
    bent, pulled, log_bar = loading @ information_bar, loading @ pull_bar, np.empty(len(unit))
    curved, loading_bar = _row_dots(bent, loading), bar.loading
    for i in range(len(unit)):
        expected_bar = -weight - pulled[i] - share * curved[i]
        log_bar[i] = own = expected_bar * expected[i]
        bar.rates[piece, i] += expected_bar * unit[i] * given.dose[k]
        bar.dose[k] += expected_bar * unit[i] * given.rates[piece, i]
        for j in range(len(mean)):
            loading_bar[i, j] += own * (mean[j] + spread[i, j]) - expected[i] * (pull_bar[j] + 2 * share * bent[i, j])
    _add(bar.drive[k], pull_bar, 1.0)
    _add(bar.drive[k], mean, weight)
    _add(mean_bar, given.drive[k], weight)
    _add(mean_bar, log_bar @ loading, 1.0)
    _add(before_bar, _scale_rows(loading, log_bar).T @ loading, 0.5)
    return _symmetrize(before_bar)


@jit
def backward(
    given: Arrays,
    route: Route,
    bar: Arrays,
    means_bar: Array,
    covs_bar: Array,
    total_bar: float,
    tape_means: Array,
    tape_covs: Array,
) -> None:
    """Add the gradients in the inputs to ``bar``. Each node is made again from the tape, and then undone."""
    carried_mean_bar, carried_cov_bar = np.zeros_like(given.mean), np.zeros_like(given.cov)
    reading = len(means_bar) - 1
    for k in range(len(route.move) - 1, -1, -1):
        mean, cov, move, piece = tape_means[k], tape_covs[k], route.move[k], route.piece[k]
        mean_bar, cov_bar = np.zeros_like(mean), np.zeros_like(cov)
        if route.carried[k]:
            mean_bar, cov_bar, carried_mean_bar, carried_cov_bar = carried_mean_bar, carried_cov_bar, mean_bar, cov_bar
        if reading >= 0 and route.wanted[reading] == k:
            _add(mean_bar, means_bar[reading], 1.0)
            _add(cov_bar, covs_bar[reading], 1.0)
            reading -= 1
        portions, row = _node(given, route, k, mean, cov, False)[3], min(piece, len(given.rates) - 1)
        while portions:
            cov_bar = _portion_adjoint(
                given, bar, k, row, portions.pop(), mean_bar, cov_bar, total_bar * route.carried[k]
            )
        weighted = cov_bar @ given.matrix[move]
        _add_outer(bar.matrix[move], mean_bar, mean)
        _add(bar.matrix[move], weighted @ cov, 2.0)
        _add_outer(bar.response[move], mean_bar, given.forcing[piece])
        _add(bar.noise[move], cov_bar, 1.0)
        _add(bar.forcing[piece], mean_bar @ given.response[move], 1.0)
        _add(carried_mean_bar, mean_bar @ given.matrix[move], 1.0)
        _add(carried_cov_bar, given.matrix[move].T @ weighted, 1.0)
    _add(bar.mean, carried_mean_bar, 1.0)
    _add(bar.cov, carried_cov_bar, 1.0)
