"""The components of a mixture, as rows of one flat array.

A row holds a weight, a spare number, a belief, a model of the total rate, and the shares of its weight that
descend from each component of the previous move and from a restart.
"""

from typing import NamedTuple

import numpy as np

from ..algebra import formula, read, routine, size, write
from ..matrix import Matrix
from ..trial import Belief, read_belief, write_belief

SPARE, BELIEF = 1, 2


class Pool(NamedTuple):
    """``slots`` is the number of components allowed, and ``scratch`` has room for one square matrix."""

    rows: np.ndarray
    width: int
    slots: int
    period: np.ndarray
    scratch: np.ndarray


def row_width(n: int, m: int, slots: int) -> int:
    """The numbers in a row."""
    return BELIEF + n + n * n + 1 + 2 * m + 2 * m * m + slots + 1


@formula
def weight_of(pool: Pool, k: int) -> float:
    """A row's weight. Zero marks a row as free."""
    return pool.rows[k * pool.width]


@formula
def belief_of(pool: Pool, k: int, like: Belief) -> Belief:
    """A row's belief."""
    return read_belief(pool.rows, k * pool.width + BELIEF, like)


@formula
def store(pool: Pool, k: int, weight: float, belief: Belief) -> None:
    """Set a row's weight and belief."""
    pool.rows[k * pool.width] = weight
    write_belief(pool.rows, k * pool.width + BELIEF, belief)


@formula
def ancestry(pool: Pool, k: int) -> int:
    """Where a row's shares of descent begin."""
    return (k + 1) * pool.width - pool.slots - 1


@formula
def descend(pool: Pool, k: int, parent: int) -> None:
    """Give a row one ancestor. ``slots`` stands for a restart."""
    start = ancestry(pool, k)
    for i in range(pool.slots + 1):
        pool.rows[start + i] = i == parent


@formula
def copy_numbers(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    """Copy between flat arrays. Unsigned indices let the loop vectorise."""
    for i in range(count):
        target[np.uintp(place + i)] = source[np.uintp(start + i)]


@formula
def copy_row(pool: Pool, source: int, target: int) -> None:
    """Overwrite one row with another."""
    copy_numbers(pool.rows, source * pool.width, pool.rows, target * pool.width, pool.width)


@formula
def nearest(pool: Pool, point: Matrix, reference: Matrix) -> Matrix:
    """The image of a state that lies nearest to ``reference``."""
    if not len(pool.period):
        return point
    write(pool.scratch, 0, point - reference)
    for i in range(len(pool.period)):
        pool.scratch[i] = pool.period[i] * np.rint(pool.scratch[i] / pool.period[i]) if pool.period[i] else 0.0
    return point - read(pool.scratch, 0, point)


@formula
def combine(a: Belief, b: Belief, share: float) -> Belief:
    """The two moments of a pair, in which ``b`` has the given share."""
    apart = b.mean - a.mean
    return Belief(a.mean + apart * share, (a.cov + apart @ apart.T * share) * (1 - share) + b.cov * share)


@formula
def union(pool: Pool, i: int, j: int, like: Belief) -> Belief:
    """The two moments of rows ``i`` and ``j``, around the image of row ``i``."""
    a, b = belief_of(pool, i, like), belief_of(pool, j, like)
    share = weight_of(pool, j) / (weight_of(pool, i) + weight_of(pool, j))
    return combine(a, Belief(nearest(pool, b.mean, a.mean), b.cov), share)


@routine
def merge(pool: Pool, i: int, j: int, like: Belief) -> int:
    """Merge two rows into the heavier, which keeps its model of the rate, and return that row."""
    if weight_of(pool, j) > weight_of(pool, i):
        i, j = j, i
    total = weight_of(pool, i) + weight_of(pool, j)
    share = weight_of(pool, j) / total
    store(pool, i, total, union(pool, i, j, like))
    pool.rows[j * pool.width] = 0.0
    kept, lost = ancestry(pool, i), ancestry(pool, j)
    for k in range(pool.slots + 1):
        pool.rows[kept + k] += share * (pool.rows[lost + k] - pool.rows[kept + k])
    return i


@routine
def compact(pool: Pool, first: int, count: int, floor: float) -> int:
    """Remove the rows from ``first`` on whose weight is not above ``floor``, and return the new count."""
    k = first
    while k < count:
        if weight_of(pool, k) > floor:
            k += 1
        else:
            count -= 1
            copy_row(pool, count, k)
    return count


@formula
def normalize(pool: Pool, count: int) -> float:
    """Make the weights sum to one, and return their former sum."""
    total = 0.0
    for k in range(count):
        total += weight_of(pool, k)
    for k in range(count):
        pool.rows[k * pool.width] /= total
    return total


@routine
def report(pool: Pool, count: int, like: Belief, stop: int, outputs: tuple[np.ndarray, ...]) -> None:
    """Write the mixture's moments at a stop, and its components unless their array is empty."""
    heaviest = 0
    for k in range(count):
        heaviest = k if weight_of(pool, k) > weight_of(pool, heaviest) else heaviest
    center = belief_of(pool, heaviest, like).mean
    reference, cov = center, like.cov
    for _ in range(2 if len(pool.period) else 1):  # the second pass takes the images nearest to the mean
        reference, shift = center, like.mean
        for k in range(count):
            shift += (nearest(pool, belief_of(pool, k, like).mean, reference) - reference) * weight_of(pool, k)
        center = reference + shift
    entry = 1 + size(like.mean) + size(like.cov)
    for k in range(count):
        belief = belief_of(pool, k, like)
        apart = nearest(pool, belief.mean, reference) - center
        cov += (belief.cov + apart @ apart.T) * weight_of(pool, k)
        if len(outputs[2]):
            write_belief(outputs[2], write(outputs[2], (stop * pool.slots + k) * entry, weight_of(pool, k)), belief)
    write(outputs[0], stop * size(center), center)
    write(outputs[1], stop * size(cov), cov)
