"""What spikes and silence do to a belief. :mod:`pyro_ppadf.adf.updates` defines the same functions."""

import math
from typing import NamedTuple

import numpy as np

from ..adf.problem import SPANNING_SHIFT
from .algebra import (
    dot,
    eye_like,
    first,
    formula,
    invert,
    read,
    routine,
    size,
    sqrt,
    sum_lanes,
    wide_exp,
    wide_zeros,
    zeros_like,
)
from .matrix import Matrix
from .trial import Belief, Rate


class View(NamedTuple):
    """``nu``, ``P`` and ``U``, or the gradient with respect to them."""

    mean: Matrix
    cov: Matrix
    cross: Matrix


class Tilt(NamedTuple):
    """A belief times a field: ``L / height = scale * exp(exponent)``, ``gamma``, ``S`` and ``M``."""

    scale: Matrix
    exponent: Matrix
    pull: Matrix
    sharpness: Matrix
    shrink: Matrix


class Blend(NamedTuple):
    """A spike's fields together. Their expected rate is ``total * exp(top)``.

    ``pull`` and ``sharpness`` are weighted means, ``spread`` is the covariance of the pulls, and ``rest``
    completes Joseph's form.
    """

    total: float
    top: float
    pull: Matrix
    sharpness: Matrix
    spread: Matrix
    rest: Matrix


@formula
def symmetric(a: Matrix) -> Matrix:
    """``(a + a') / 2``."""
    return (a + a.T) * 0.5


@formula
def view(belief: Belief, sensing: Matrix) -> View:
    """Project a belief through ``H``."""
    cross = belief.cov @ sensing.T
    return View(sensing @ belief.mean, sensing @ cross, cross)


@formula
def tilt(offset: Matrix, cov: Matrix, slope: Matrix, precision: Matrix) -> Tilt:
    """Multiply ``N(e, P)`` by ``exp(b'z - z'R z / 2)``."""
    shrink, determinant = invert(eye_like(cov) + precision @ cov)
    sharpness, ramp = shrink @ precision, shrink @ slope
    pull = ramp - sharpness @ offset
    return Tilt(sqrt(determinant), (dot(offset, pull + ramp) + dot(slope, cov @ ramp)) * 0.5, pull, sharpness, shrink)


@formula
def read_field(table: np.ndarray, start: int, vector: Matrix, square: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The centre, slope and precision that begin at ``start``, just after a row's height."""
    m = size(vector)
    return read(table, start, vector), read(table, start + m, vector), read(table, start + 2 * m, square)


@routine
def edge_terms(edge: float, scale: float) -> tuple[float, float, float, float, float]:
    """``Phi(-edge * scale)`` and its first four derivatives in ``nu``, where ``edge`` is measured from ``nu``."""
    x = edge * scale
    density = math.exp(-x * x / 2) * scale / math.sqrt(2 * math.pi)
    tail = math.erfc(x / math.sqrt(2)) / 2
    return (
        tail,
        density,
        density * scale * x,
        density * scale**2 * (x * x - 1),
        density * scale**3 * x * (x * x - 3),
    )


@routine
def total_rate(seen: View, fields: np.ndarray, intervals: np.ndarray) -> Rate:
    """The expected rate of all fields and intervals, with its gradient and Hessian."""
    number, vector, square = wide_zeros(0.0), wide_zeros(seen.mean), wide_zeros(seen.cov)
    values, gradients, hessians = number, vector, square
    stride, ahead = size(number) + 2 * size(vector) + size(square), Tilt(number, number, vector, square, square)
    for start in range(-stride, len(fields), stride):
        field = ahead  # each block is tilted one turn early, so that its division overlaps the last block's exp
        if start + stride < len(fields):
            center, slope, precision = read_field(fields, start + stride + size(number), vector, square)
            ahead = tilt(seen.mean - center, seen.cov, slope, precision)
        if start >= 0:
            rate = read(fields, start, number) * field.scale * wide_exp(field.exponent)
            values += rate
            gradients += field.pull * rate
            hessians += (field.pull @ field.pull.T - field.sharpness) * rate
    value, gradient, hessian = first(sum_lanes(values)), sum_lanes(gradients), symmetric(sum_lanes(hessians))
    for start in range(0, len(intervals), 4):
        scale = 1 / math.sqrt(intervals[start + 1] + first(seen.cov))
        for side in range(2):
            terms = edge_terms(intervals[start + 2 + side] - first(seen.mean), scale)
            plateau = intervals[start] * (1 - 2 * side)
            value, gradient, hessian = (
                value + plateau * terms[0],
                gradient + plateau * terms[1],
                hessian + plateau * terms[2],
            )
    return Rate(value, gradient, hessian, seen.mean)


@formula
def squared_speed(rate: Rate, cov: Matrix, shift_weight: float = 1.0) -> float:
    """How fast silence changes the belief, in standard deviations per unit time, squared."""
    bend = cov @ rate.hessian
    return shift_weight * dot(rate.gradient, cov @ rate.gradient) + dot(bend, bend.T) / 2


@formula
def taming(change: float) -> float:
    """The factor that caps a dose of silence, given the square of the change that it would make."""
    excess = (4 * change) ** 4
    if excess < 1e-5:  # the series is exact to rounding here, and spares three square roots
        return 1 - excess / 8 * (1 - 9 / 16 * excess)
    return 1 / math.sqrt(math.sqrt(math.sqrt(1 + excess)))


@routine
def absorb(belief: Belief, seen: View, rate: Rate, dose: float) -> Belief:
    """Condition on a dose of silence."""
    dose *= taming(dose * dose * squared_speed(rate, seen.cov, SPANNING_SHIFT))
    field = tilt(seen.mean - rate.center, seen.cov, rate.gradient * -dose, rate.hessian * dose)
    return Belief(
        belief.mean + seen.cross @ field.pull,
        symmetric(belief.cov - seen.cross @ field.sharpness @ seen.cross.T),
    )


@routine
def blend(seen: View, table: np.ndarray, members: np.ndarray, mark: Matrix) -> Blend:
    """Weigh a spike's fields by their expected rates, in one pass of Welford's method."""
    total, top = 0.0, -np.inf
    pull, sharpness = zeros_like(seen.mean), zeros_like(seen.cov)
    spread, rest = sharpness, sharpness
    for k in range(len(members)):
        start = members[k] * (1 + 2 * size(seen.mean) + size(seen.cov))
        if start < 0 or table[start] == 0:
            continue
        center, slope, precision = read_field(table, start + 1, seen.mean, seen.cov)
        field = tilt(seen.mean - center - mark, seen.cov, slope, precision)
        own = field.shrink @ precision @ field.shrink.T
        weight = table[start] * field.scale
        if total == 0:
            total, top, pull, sharpness, rest = weight, field.exponent, field.pull, field.sharpness, own
            continue
        ratio = math.exp(-abs(field.exponent - top))
        if field.exponent > top:
            total, top = total * ratio, field.exponent
        else:
            weight *= ratio
        share, others = weight / (total + weight), total / (total + weight)
        total += weight
        apart, sharper = field.pull - pull, field.sharpness - sharpness
        pull, sharpness = pull * others + field.pull * share, sharpness * others + field.sharpness * share
        spread = (spread + apart @ apart.T * share) * others
        rest = (rest + sharper @ seen.cov @ sharper.T * share) * others + own * share
    return Blend(total, top, pull, sharpness, spread, rest)


@routine
def condition(belief: Belief, sensing: Matrix, seen: View, spike: Blend) -> Belief:
    """The belief after a spike."""
    keep = eye_like(belief.cov) - seen.cross @ spike.sharpness @ sensing
    cov = keep @ belief.cov @ keep.T + seen.cross @ (spike.rest + spike.spread) @ seen.cross.T
    return Belief(belief.mean + seen.cross @ spike.pull, symmetric(cov))
