"""What a spike does to a mixture. :mod:`pyro_ppadf.adf.mixture.updates` defines the rules."""

import math
from typing import NamedTuple

import numpy as np

from ...adf.mixture.problem import AMBIGUOUS, DISTINCT, FAINT
from ..algebra import dot, formula, read, routine, size, wide_exp, wide_zeros, write
from ..matrix import LANES, Matrix
from ..trial import Belief
from ..updates import View, blend, condition, read_field, tilt, view
from .pool import SPARE, Pool, belief_of, copy_numbers, copy_row, normalize, store, weight_of


class Spike(NamedTuple):
    """Room for one spike's fields, row by row and in blocks, with a number and an index for each."""

    rows: np.ndarray
    blocks: np.ndarray
    shares: np.ndarray
    exponents: np.ndarray
    chosen: np.ndarray


@routine
def face(table: np.ndarray, count: int, lanes: int, seen: View, period: np.ndarray, scratch: np.ndarray) -> None:
    """Move the centres of ``count`` fields, stored in blocks of ``lanes``, to their images nearest the view."""
    width = 1 + 2 * size(seen.mean) + size(seen.cov)
    write(scratch, 0, seen.mean)
    for i in range(len(period)):
        for start in range((1 + i) * lanes, count * width if period[i] else 0, width * lanes):
            for place in range(start, start + lanes):
                table[place] += period[i] * np.rint((scratch[i] - table[place]) / period[i])


@routine
def gather(spike: Spike, table: np.ndarray, members: np.ndarray, mark: Matrix) -> int:
    """Fetch a source's fields of nonzero height, centred on the mark, and return their number."""
    width, count = 1 + 2 * size(mark) + size(mark) ** 2, 0
    for k in range(len(members)):
        if members[k] >= 0 and table[members[k] * width] != 0:
            copy_numbers(table, members[k] * width, spike.rows, count * width, width)
            write(spike.rows, count * width + 1, read(spike.rows, count * width + 1, mark) + mark)
            count += 1
    for k in range(-(-count // LANES) * LANES):
        start, row = k // LANES * LANES * width + k % LANES, min(k, count - 1) * width
        for i in range(width):
            spike.blocks[np.uintp(start + i * LANES)] = spike.rows[np.uintp(row + i)]
    return count


@routine
def _weigh(spike: Spike, fields: int, seen: View) -> tuple[float, float]:
    """Each field's expected rate over ``exp(top)``, into ``shares``. Returns their sum and ``top``."""
    number, vector, square = wide_zeros(0.0), wide_zeros(seen.mean), wide_zeros(seen.cov)
    width = 1 + 2 * size(seen.mean) + size(seen.cov)
    for k in range(0, fields, LANES):
        center, slope, precision = read_field(spike.blocks, k * width + LANES, vector, square)
        field = tilt(seen.mean - center, seen.cov, slope, precision)
        write(spike.shares, k, read(spike.blocks, k * width, number) * field.scale)
        write(spike.exponents, k, field.exponent)
    total, top = 0.0, -np.inf
    for k in range(fields):
        top = max(top, spike.exponents[k])
    for k in range(0, fields, LANES):
        write(spike.shares, k, read(spike.shares, k, number) * wide_exp(read(spike.exponents, k, number) - top))
    for k in range(fields):
        total += spike.shares[k]
    return total, top


@formula
def _choose(spike: Spike, fields: int, low: float, high: float) -> tuple[np.ndarray, float]:
    """The fields whose rates lie in ``[low, high)``, and the sum of those rates."""
    count, total = 0, 0.0
    for k in range(fields):
        if low <= spike.shares[k] < high:
            spike.chosen[count] = k
            count, total = count + 1, total + spike.shares[k]
    return spike.chosen[:count], total


@routine
def branch(
    pool: Pool, parent: int, row: int, spike: Spike, fields: int, sensing: Matrix, period: np.ndarray, like: Belief
) -> int:
    """Write a parent's children from ``row`` on, and return the row after them.

    A child's weight is still to be multiplied by the exponential of its spare number.
    """
    belief = belief_of(pool, parent, like)
    seen = view(belief, sensing)
    if len(period):
        face(spike.rows, fields, 1, seen, period, pool.scratch)
        face(spike.blocks, -(-fields // LANES) * LANES, LANES, seen, period, pool.scratch)
    total, top = _weigh(spike, fields, seen)
    faint, origin = total * min(FAINT, 0.5 / fields), seen.mean * 0.0
    chosen, rest = _choose(spike, fields, faint, np.inf)
    unit = weight_of(pool, parent) * total / rest
    pool.rows[parent * pool.width + SPARE] = top
    together = blend(seen, spike.rows, chosen, origin)
    narrowing = together.sharpness @ seen.cov
    ambiguity = dot(together.spread, seen.cov) + dot(narrowing, narrowing.T)
    if pool.slots > 1 and total > 0 and len(chosen) > 1 and ambiguity > AMBIGUOUS / pool.slots:
        distinct = rest * DISTINCT / pool.slots
        for k in range(len(chosen)):
            if spike.shares[chosen[k]] >= distinct:
                alone = blend(seen, spike.rows, chosen[k : k + 1], origin)
                copy_row(pool, parent, row)
                store(pool, row, unit * spike.shares[chosen[k]], condition(belief, sensing, seen, alone))
                row += 1
        chosen, rest = _choose(spike, fields, faint, distinct)
        if not len(chosen):
            return row
        together = blend(seen, spike.rows, chosen, origin)
    copy_row(pool, parent, row)
    store(pool, row, unit * rest, condition(belief, sensing, seen, together))
    return row + 1


@routine
def succeed(pool: Pool, parents: int, end: int) -> float:
    """Put the children in their parents' place, with weights that sum to one. Returns the log of the spike's rate."""
    top = -np.inf
    for k in range(parents, end):
        top = max(top, pool.rows[k * pool.width + SPARE])
    for k in range(end - parents):
        copy_row(pool, parents + k, k)
        pool.rows[k * pool.width] *= math.exp(pool.rows[k * pool.width + SPARE] - top)
    return math.log(normalize(pool, end - parents)) + top
