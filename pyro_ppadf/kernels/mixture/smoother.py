"""The tape of a mixture's lineage, and the backward pass that :mod:`pyro_ppadf.adf.mixture.smoother` defines.

A move's record holds each component's weight, belief and shares of descent. It ends with their number, the
time that the move took, its stop, and whether it reached that stop.
"""

import numpy as np

from ...adf.mixture.problem import NEGLIGIBLE_WEIGHT
from ..algebra import formula, invert, read, routine, size, write
from ..dynamics import Motion, plan_series, sum_series
from ..matrix import Matrix
from ..trial import Belief, read_belief
from ..updates import symmetric
from .pool import BELIEF, Pool, ancestry, belief_of, combine, copy_numbers, nearest, normalize, report, store, weight_of

TRAILER = 4


@formula
def transition(motion: Motion, forcing: Matrix, elapsed: float) -> tuple[Matrix, Belief]:
    """The matrix of the dynamics over ``elapsed``, and the Gaussian that they add."""
    unit, terms, doublings = plan_series(motion, elapsed)
    matrix, response, cov = sum_series(motion, unit, terms, doublings)
    return matrix, Belief(response @ forcing, cov)


@formula
def carry(belief: Belief, matrix: Matrix, added: Belief) -> Belief:
    """A belief after a :func:`transition`, which all components share."""
    return Belief(matrix @ belief.mean + added.mean, symmetric(matrix @ belief.cov @ matrix.T + added.cov))


@routine
def record(
    tape: np.ndarray, place: int, pool: Pool, count: int, elapsed: float, stop: int, reached: bool, like: Belief
) -> int:
    """Append a move if it fits, and return the place after it in either case."""
    numbers = size(like.mean) + size(like.cov)
    entry = numbers + pool.slots + 2
    end = place + count * entry
    if end + TRAILER <= len(tape):
        for k in range(count):
            start = place + k * entry
            tape[start] = weight_of(pool, k)
            copy_numbers(pool.rows, k * pool.width + BELIEF, tape, start + 1, numbers)
            copy_numbers(pool.rows, ancestry(pool, k), tape, start + 1 + numbers, pool.slots + 1)
        tape[end], tape[end + 1], tape[end + 2], tape[end + 3] = count, elapsed, stop, reached
    return end + TRAILER


@formula
def _precision(pool: Pool, belief: Belief) -> Matrix:
    """The inverse covariance, with a ridge at the level of rounding."""
    write(pool.scratch, 0, belief.cov)
    for i in range(0, size(belief.cov), size(belief.mean) + 1):
        pool.scratch[i] += pool.scratch[i] * 1e-15 + 1e-150
    return invert(read(pool.scratch, 0, belief.cov))[0]


@routine
def smooth(
    tape: np.ndarray, pool: Pool, motion: Motion, forcings: np.ndarray, like: Belief, outputs: tuple[np.ndarray, ...]
) -> None:
    """Walk a whole tape backwards, and report the smoothed mixture at each stop."""
    numbers = size(like.mean) + size(like.cov)
    entry, end = numbers + pool.slots + 2, len(tape) - TRAILER
    count = int(tape[end])
    start = end - count * entry
    for k in range(count):
        store(pool, k, tape[start + k * entry], read_belief(tape, start + k * entry + 1, like))
    while start:
        stop, shares = int(tape[end + 2]), start + 1 + numbers
        if tape[end + 3]:
            report(pool, count, like, stop, outputs)
        matrix, added = transition(motion, read(forcings, stop * size(like.mean), like.mean), tape[end + 1])
        restarted = 0.0
        for j in range(count):
            restarted += weight_of(pool, j) * tape[shares + j * entry + pool.slots]
        end = start - TRAILER
        parents = int(tape[end])
        start = end - parents * entry
        for i in range(parents):
            before = read_belief(tape, start + i * entry + 1, like)
            predicted = carry(before, matrix, added)
            total, later = restarted * tape[start + i * entry], predicted
            for j in range(count):
                weight = weight_of(pool, j) * tape[shares + j * entry + i]
                if weight > NEGLIGIBLE_WEIGHT**2:
                    child = belief_of(pool, j, like)
                    total += weight
                    child = Belief(nearest(pool, child.mean, predicted.mean), child.cov)
                    later = combine(later, child, weight / total)
            gain = before.cov @ matrix.T @ _precision(pool, predicted)
            cov = symmetric(before.cov + gain @ (later.cov - predicted.cov) @ gain.T)
            store(pool, pool.slots + i, total, Belief(before.mean + gain @ (later.mean - predicted.mean), cov))
        count = parents
        for i in range(count):
            store(pool, i, weight_of(pool, pool.slots + i), belief_of(pool, pool.slots + i, like))
        normalize(pool, count)
