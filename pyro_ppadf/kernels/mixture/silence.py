"""What silence does to a mixture. :mod:`pyro_ppadf.adf.mixture.updates` defines the rules."""

import math

import numpy as np

from ...adf.mixture.problem import SEPARATION, SQUARINGS, STALE, WIDENING
from ..algebra import dot, eye_like, formula, invert, read, routine, size, write
from ..matrix import Matrix
from ..trial import Belief, Rate, read_rate, write_rate
from ..updates import View, absorb, squared_speed, symmetric, total_rate, view
from .pool import BELIEF, SPARE, Pool, ancestry, belief_of, copy_row, store, weight_of


@formula
def _model_place(pool: Pool, k: int, seen: View) -> int:
    n = size(seen.cross) // size(seen.mean)
    return k * pool.width + BELIEF + n + n * n


@formula
def model_of(pool: Pool, k: int, seen: View) -> Rate:
    """A row's quadratic model of the total rate."""
    return read_rate(pool.rows, _model_place(pool, k, seen), Rate(0.0, seen.mean, seen.cov, seen.mean))


@routine
def fit_model(pool: Pool, k: int, seen: View, fields: np.ndarray, intervals: np.ndarray) -> None:
    """Keep the quadratic that fits the total rate best under a row's view, and that view's precision."""
    rate = total_rate(seen, fields, intervals)
    model = Rate(rate.value - dot(rate.hessian, seen.cov) / 2, rate.gradient, rate.hessian, rate.center)
    write(pool.rows, write_rate(pool.rows, _model_place(pool, k, seen), model), invert(seen.cov)[0])


@formula
def forget_model(pool: Pool, k: int) -> None:
    """Make a row stale, by spoiling the last number of its precision."""
    pool.rows[ancestry(pool, k) - 1] = np.nan


@formula
def is_stale(pool: Pool, k: int, seen: View) -> bool:
    """Whether a row has left the region that its model was fitted on."""
    precision = read(pool.rows, _model_place(pool, k, seen) + 1 + 2 * size(seen.mean) + size(seen.cov), seen.cov)
    moved, reshaped = seen.mean - model_of(pool, k, seen).center, precision @ seen.cov - eye_like(seen.cov)
    return not dot(moved, precision @ moved) + 2 * dot(reshaped, reshaped.T) <= STALE


@routine
def listen(pool: Pool, k: int, belief: Belief, sensing: Matrix, dose: float, heed: float) -> float:
    """Store ``belief`` in a row after ``dose * heed`` of silence. Returns minus the log of the silence's chance."""
    seen = view(belief, sensing)
    model = model_of(pool, k, seen)
    moved = seen.mean - model.center
    gradient = model.gradient + model.hessian @ moved
    value = model.value + (dot(model.gradient + gradient, moved) + dot(model.hessian, seen.cov)) / 2
    rate = Rate(value, gradient, model.hessian, seen.mean)
    store(pool, k, weight_of(pool, k), absorb(belief, seen, rate, dose * heed))
    return 0.0 if value <= 0 else dose * value * (value / (value + dose * heed * squared_speed(rate, seen.cov) / 2))


@routine
def reweigh(pool: Pool, count: int, heed: float) -> float:
    """Weigh the rows by the losses in their spare numbers, and return the mixture's own loss."""
    least, total = np.inf, 0.0
    for k in range(count):
        if weight_of(pool, k) > 0:
            least = min(least, pool.rows[k * pool.width + SPARE])
    for k in range(count):
        excess = max(pool.rows[k * pool.width + SPARE] - least, 0.0)
        pool.rows[k * pool.width + SPARE] = weight_of(pool, k) * math.exp(-excess)
        total += pool.rows[k * pool.width + SPARE]
    for k in range(count if heed else 0):
        pool.rows[k * pool.width] = pool.rows[k * pool.width + SPARE] / total
    return least - math.log(total)


@routine
def _widest(pool: Pool, seen: View, hessian: Matrix, norm: float) -> Matrix:
    """The ``u`` with ``u'P u = 1`` along which silence widens a view fastest."""
    power, m = eye_like(hessian) - hessian @ seen.cov / (2 * norm), size(seen.mean)
    for _ in range(SQUARINGS):
        power = power @ power
    write(pool.scratch, 0, power.T)
    column = 0
    for i in range(m):
        column = i if pool.scratch[i * m + i] > pool.scratch[column * m + column] else column
    direction = read(pool.scratch, column * m, seen.mean)
    return direction / math.sqrt(dot(direction, seen.cov @ direction))


@routine
def split(pool: Pool, count: int, sensing: Matrix, quiet: float, like: Belief) -> int:
    """Halve the row that a dose ``quiet`` of silence tears most, if any, and return the new count."""
    chosen, most, shift = -1, 0.0, like.mean
    for k in range(count):
        seen = view(belief_of(pool, k, like), sensing)
        hessian = model_of(pool, k, seen).hessian
        bend = hessian @ seen.cov
        norm = math.sqrt(dot(bend, bend.T))
        if quiet * norm > WIDENING:
            direction = _widest(pool, seen, hessian, norm)
            widening = -quiet * dot(seen.cov @ direction, bend @ direction)
            if widening > WIDENING and widening * weight_of(pool, k) > most:
                chosen, most, shift = k, widening * weight_of(pool, k), seen.cross @ direction * SEPARATION
    if chosen < 0:
        return count
    belief, half = belief_of(pool, chosen, like), weight_of(pool, chosen) / 2
    cov = symmetric(belief.cov - shift @ shift.T)
    copy_row(pool, chosen, count)
    store(pool, chosen, half, Belief(belief.mean - shift, cov))
    store(pool, count, half, Belief(belief.mean + shift, cov))
    return count + 1
