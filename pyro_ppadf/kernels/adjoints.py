"""The adjoints of :mod:`.updates`.

A name that ends in ``_bar`` is the gradient of the loss with respect to that quantity. Gradients with respect
to symmetric matrices are kept symmetric. A table's gradient is added to its array, unless that is empty.
"""

import math

import numpy as np

from ..adf.problem import SPANNING_SHIFT
from .algebra import (
    add_to,
    dot,
    first,
    formula,
    read,
    routine,
    size,
    sum_lanes,
    wide_exp,
    wide_zeros,
    zeros_like,
)
from .matrix import Matrix
from .trial import Belief, Rate
from .updates import Tilt, View, blend, edge_terms, read_field, squared_speed, symmetric, taming, tilt


@routine
def view_adjoint(belief: Belief, sensing: Matrix, seen_bar: View, bar: Belief, sensing_bar: np.ndarray) -> Belief:
    """Add to ``bar`` the gradient that reaches the belief through its view."""
    through_cov = sensing.T @ seen_bar.cov
    add_to(sensing_bar, 0, seen_bar.mean @ belief.mean.T + (seen_bar.cross + through_cov * 2).T @ belief.cov)
    return Belief(bar.mean + sensing.T @ seen_bar.mean, bar.cov + symmetric((seen_bar.cross + through_cov) @ sensing))


@formula
def tilt_belief_adjoint(field: Tilt, log_bar: Matrix, pull_bar: Matrix, sharp_bar: Matrix) -> tuple[Matrix, Matrix]:
    """The gradients in ``e`` and (not yet symmetric) in ``P``, given those in ``log L``, ``gamma`` and ``S``."""
    pull, sharpness = field.pull, field.sharpness
    resisted = sharpness @ pull_bar
    half = log_bar * 0.5
    cov_bar = (pull * half - resisted) @ pull.T - sharpness * half - sharpness @ sharp_bar @ sharpness
    return pull * log_bar - resisted, cov_bar


@formula
def tilt_field_adjoint(
    field: Tilt, offset: Matrix, cov: Matrix, log_bar: Matrix, pull_bar: Matrix, sharp_bar: Matrix
) -> tuple[Matrix, Matrix]:
    """The gradients in ``b`` and (not yet symmetric) in ``R``."""
    shrink, half = field.shrink, log_bar * 0.5
    landing, carried = offset + cov @ field.pull, shrink.T @ pull_bar
    precision_bar = shrink.T @ sharp_bar @ shrink - (landing * half + carried) @ landing.T - cov @ shrink * half
    return carried + landing * log_bar, precision_bar


@formula
def _add_field(table_bar: np.ndarray, start: int, height: Matrix, offset: Matrix, shape: tuple[Matrix, Matrix]) -> None:
    start = add_to(table_bar, add_to(table_bar, start, height), offset * -1.0)
    add_to(table_bar, add_to(table_bar, start, shape[0]), shape[1])


@routine
def rate_adjoint(
    seen: View,
    fields: np.ndarray,
    intervals: np.ndarray,
    bar: Rate,
    fields_bar: np.ndarray,
    intervals_bar: np.ndarray,
) -> View:
    """The gradient in the view, given that in its total rate."""
    number, vector, square = wide_zeros(0.0), wide_zeros(seen.mean), wide_zeros(seen.cov)
    means_bar, covs_bar = vector, square
    for start in range(0, len(fields), size(number) + 2 * size(vector) + size(square)):
        center, slope, precision = read_field(fields, start + size(number), vector, square)
        offset = seen.mean - center
        field = tilt(offset, seen.cov, slope, precision)
        unit = field.scale * wide_exp(field.exponent)
        rate = read(fields, start, number) * unit
        bent = bar.hessian @ field.pull
        rate_bar = dot(bar.gradient + bent, field.pull) - dot(bar.hessian, field.sharpness) + bar.value
        log_bar, pull_bar, sharp_bar = (
            rate_bar * rate,
            (bar.gradient + bent * 2) * rate,
            bar.hessian * (0.0 - rate),
        )
        offset_bar, own_cov_bar = tilt_belief_adjoint(field, log_bar, pull_bar, sharp_bar)
        means_bar += offset_bar
        covs_bar += own_cov_bar
        if len(fields_bar):
            shape_bar = tilt_field_adjoint(field, offset, seen.cov, log_bar, pull_bar, sharp_bar)
            _add_field(fields_bar, start, rate_bar * unit, offset_bar, shape_bar)
    mean_bar, cov_bar = sum_lanes(means_bar) + bar.center, symmetric(sum_lanes(covs_bar))
    for start in range(0, len(intervals), 4):
        scale = 1 / math.sqrt(intervals[start + 1] + first(seen.cov))
        for side in range(2):
            terms, sign = edge_terms(intervals[start + 2 + side] - first(seen.mean), scale), 1 - 2 * side
            value, gradient, hessian = bar.value * sign, first(bar.gradient) * sign, first(bar.hessian) * sign
            shift = intervals[start] * (value * terms[1] + gradient * terms[2] + hessian * terms[3])
            blur = intervals[start] * (value * terms[2] + gradient * terms[3] + hessian * terms[4]) / 2
            mean_bar, cov_bar = mean_bar + shift, cov_bar + blur
            intervals_bar[start] += value * terms[0] + gradient * terms[1] + hessian * terms[2]
            intervals_bar[start + 1] += blur
            intervals_bar[start + 2 + side] -= shift
    return View(mean_bar, cov_bar, zeros_like(seen.cross))


@formula
def add_rates(a: Rate, b: Rate) -> Rate:
    """The sum of two gradients in a rate."""
    return Rate(a.value + b.value, a.gradient + b.gradient, a.hessian + b.hessian, a.center + b.center)


@formula
def add_views(a: View, b: View) -> View:
    """The sum of two gradients in a view."""
    return View(a.mean + b.mean, a.cov + b.cov, a.cross + b.cross)


@formula
def speed_adjoint(rate: Rate, cov: Matrix, shift_weight: float, speed_bar: float) -> tuple[Rate, Matrix]:
    """The gradients in the rate and in ``P``, given that in the squared speed."""
    gradient, hessian = rate.gradient, rate.hessian
    rate_bar = Rate(
        0.0, cov @ gradient * (2 * shift_weight * speed_bar), cov @ hessian @ cov * speed_bar, zeros_like(gradient)
    )
    return rate_bar, (gradient @ gradient.T * shift_weight + hessian @ cov @ hessian) * speed_bar


@routine
def absorb_adjoint(seen: View, rate: Rate, dose: float, bar: Belief) -> tuple[View, Rate, float]:
    """The gradients in the view, the rate and the dose. That in the belief itself passes through unchanged."""
    speed = squared_speed(rate, seen.cov, SPANNING_SHIFT)
    change = dose * dose * speed
    factor = taming(change)
    tamed, offset = dose * factor, seen.mean - rate.center
    field = tilt(offset, seen.cov, rate.gradient * -tamed, rate.hessian * tamed)

    weighted = bar.cov @ seen.cross
    pull_bar, sharp_bar = seen.cross.T @ bar.mean, seen.cross.T @ weighted * -1.0
    offset_bar, cov_bar = tilt_belief_adjoint(field, 0.0, pull_bar, sharp_bar)
    slope_bar, precision_bar = tilt_field_adjoint(field, offset, seen.cov, 0.0, pull_bar, sharp_bar)
    tamed_bar = dot(precision_bar, rate.hessian) - dot(slope_bar, rate.gradient)
    change_bar = -128 * tamed_bar * dose * change**3 * factor**9
    rate_bar, speed_cov_bar = speed_adjoint(rate, seen.cov, SPANNING_SHIFT, change_bar * dose * dose)
    return (
        View(
            offset_bar,
            symmetric(cov_bar + speed_cov_bar),
            bar.mean @ field.pull.T - weighted @ field.sharpness * 2,
        ),
        add_rates(rate_bar, Rate(0.0, slope_bar * -tamed, symmetric(precision_bar) * tamed, offset_bar * -1.0)),
        tamed_bar * factor + 2 * change_bar * dose * speed,
    )


@routine
def spike_adjoint(
    seen: View,
    table: np.ndarray,
    members: np.ndarray,
    mark: Matrix,
    bar: Belief,
    log_rate_bar: float,
    table_bar: np.ndarray,
) -> View:
    """The gradient in the view before a spike. That in the belief itself passes through unchanged."""
    spike = blend(seen, table, members, mark)
    loss = spike.sharpness - spike.spread
    weighted = bar.cov @ seen.cross
    shift_bar, loss_bar = seen.cross.T @ bar.mean, seen.cross.T @ weighted * -1.0
    mean_bar, cov_bar = zeros_like(seen.mean), zeros_like(seen.cov)
    for k in range(len(members) if spike.total != 0 else 0):
        start = members[k] * (1 + 2 * size(seen.mean) + size(seen.cov))
        if start < 0:
            continue
        center, slope, precision = read_field(table, start + 1, seen.mean, seen.cov)
        offset = seen.mean - center - mark
        field = tilt(offset, seen.cov, slope, precision)
        unit = field.scale * math.exp(min(field.exponent - spike.top, 50.0)) / spike.total
        share, apart = table[start] * unit, field.pull - spike.pull
        bent = loss_bar @ apart
        share_bar = log_rate_bar + dot(shift_bar - bent, apart) + dot(loss_bar, field.sharpness - loss)
        log_bar, pull_bar, sharp_bar = share_bar * share, (shift_bar - bent * 2) * share, loss_bar * share
        offset_bar, own_cov_bar = tilt_belief_adjoint(field, log_bar, pull_bar, sharp_bar)
        mean_bar += offset_bar
        cov_bar += own_cov_bar
        if len(table_bar):
            shape_bar = tilt_field_adjoint(field, offset, seen.cov, log_bar, pull_bar, sharp_bar)
            _add_field(table_bar, start, share_bar * unit, offset_bar, shape_bar)
    return View(mean_bar, symmetric(cov_bar), bar.mean @ spike.pull.T - weighted @ loss * 2)
