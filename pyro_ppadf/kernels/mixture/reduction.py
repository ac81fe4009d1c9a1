"""Bringing a mixture down to its allowed size. :mod:`pyro_ppadf.adf.mixture.reduction` defines the rules."""

import math

import numpy as np

from ...adf.mixture.problem import DISTINCT, DUPLICATE
from ..algebra import formula, invert, routine
from ..trial import Belief
from .pool import SPARE, Pool, belief_of, compact, merge, normalize, union, weight_of


@formula
def _measure(pool: Pool, k: int, like: Belief) -> None:
    """Keep the log determinant of a row's covariance in its spare number."""
    pool.rows[k * pool.width + SPARE] = -math.log(invert(belief_of(pool, k, like).cov)[1])


@routine
def _cost(pool: Pool, i: int, j: int, like: Belief) -> float:
    """Runnalls' bound on the divergence that merging two measured rows causes."""
    a, b = weight_of(pool, i), weight_of(pool, j)
    merged = -math.log(invert(union(pool, i, j, like).cov)[1])
    cost = (a * (merged - pool.rows[i * pool.width + SPARE]) + b * (merged - pool.rows[j * pool.width + SPARE])) / 2
    return cost if cost < np.inf else np.inf


@routine
def thin(pool: Pool, first: int, count: int, like: Belief) -> int:
    """Merge the minor rows of the family from ``first`` on into one, and return the new count."""
    total, lump = 0.0, -1
    for k in range(first, count):
        total += weight_of(pool, k)
    for k in range(first, count):
        if 0 < weight_of(pool, k) < total * DISTINCT / pool.slots:
            lump = k if lump < 0 else merge(pool, lump, k, like)
    return compact(pool, first, count, 0.0)


@routine
def _absorb_lightest(pool: Pool, count: int, like: Belief) -> int:
    lightest = 0
    for k in range(count):
        lightest = k if weight_of(pool, k) < weight_of(pool, lightest) else lightest
    partner, least = int(lightest == 0), np.inf
    for k in range(count):
        cost = np.inf if k == lightest else _cost(pool, k, lightest, like)
        if cost < least:
            partner, least = k, cost
    _measure(pool, merge(pool, partner, lightest, like), like)
    return compact(pool, 0, count, 0.0)


@routine
def reduce(pool: Pool, count: int, floor: float, costs: np.ndarray, like: Belief) -> int:
    """Drop and merge rows whose weights sum to one, and return their number, which is zero if they are NaN.

    ``costs`` has room for ``(2 * slots) ** 2`` numbers.
    """
    count = compact(pool, 0, count, floor)
    if not normalize(pool, count) < np.inf:
        return 0
    if count < 2:
        return count
    for k in range(count):
        _measure(pool, k, like)
    while count > 2 * pool.slots:
        count = _absorb_lightest(pool, count, like)
    for i in range(count):
        for j in range(i):
            costs[i * count + j] = _cost(pool, i, j, like)
    for left in range(count, 1, -1):
        cheapest, closest, least, divergence = (-1, -1), (-1, -1), np.inf, DUPLICATE / pool.slots
        for i in range(count):
            a = weight_of(pool, i)
            for j in range(i if a > 0 else 0):
                b, cost = weight_of(pool, j), costs[i * count + j]
                if b > 0 and (cost < least or cheapest[0] < 0):
                    cheapest, least = (i, j), cost
                if b > 0 and cost * (a + b) < divergence * a * b:
                    closest, divergence = (i, j), cost * (a + b) / (a * b)
        if closest[0] < 0 and left <= pool.slots:
            break
        i, j = cheapest if closest[0] < 0 else closest
        kept = merge(pool, j, i, like)
        _measure(pool, kept, like)
        for k in range(count):
            if k != kept and weight_of(pool, k) > 0:
                costs[max(k, kept) * count + min(k, kept)] = _cost(pool, kept, k, like)
    return compact(pool, 0, count, 0.0)
