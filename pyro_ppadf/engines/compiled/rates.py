"""The expected total rate of a population, eight fields at a time, and its adjoint."""

import math

from .algebra import dot, first, formula, mirrored, rint, routine, sum_lanes, wide_exp
from .layout import Field, Pointer, Rate, Tilt
from .matrix import LANES, Matrix
from .memory import cast, zeros_like
from .regimes import factors_adjoint, factors_of
from .updates import View, symmetric, tilt, tilt_belief_adjoint, tilt_field_adjoint


@formula
def _offset(run: Pointer, block: Pointer, mean: Matrix) -> tuple[Matrix, Matrix]:
    """How far a mean lies from the nearest image of each field, and the turns to that image."""
    offset = mean - block.center
    if not run.controls.circular:
        return offset, zeros_like(offset)
    turns = rint(offset * run.sensed_frequency[0])
    return offset - run.problem.sensed_period[0] * turns, turns


@formula
def tilt_block(run: Pointer, block: Pointer, seen: View) -> Tilt:
    """A view times each field of a block."""
    return tilt(_offset(run, block, seen.mean)[0], seen.cov, block.slope, block.precision)


@routine
def _add_field_bars(
    run: Pointer, block: Pointer, block_bar: Pointer, seen: View, field: Tilt, bars: tuple[Matrix, ...]
) -> None:
    shape = tilt_field_adjoint(field, _offset(run, block, seen.mean)[0], seen.cov, bars[1], bars[2], bars[3])
    block_bar[0] += Field(bars[0], bars[4] * -1.0, shape[0], shape[1])


@formula
def tilt_block_adjoint(
    run: Pointer, block: Pointer, block_bar: Pointer, wanted: int, seen: View, field: Tilt, bars: tuple[Matrix, ...]
) -> tuple[Matrix, Matrix]:
    """The gradients in ``nu`` and ``P``, given the ``bars`` of height, ``log L``, ``gamma`` and ``S``.

    Those in the fields are added to ``block_bar``, if they are ``wanted``.
    """
    offset_bar, cov_bar = tilt_belief_adjoint(field, bars[1], bars[2], bars[3])
    if run.controls.circular:
        run.problem_bar.sensed_period[0] -= sum_lanes(offset_bar * _offset(run, block, seen.mean)[1])
    if wanted:
        _add_field_bars(run, block, block_bar, seen, field, (bars[0], bars[1], bars[2], bars[3], offset_bar))
    return offset_bar, cov_bar


@routine
def _edge_terms(edge: float, scale: float) -> tuple[float, float, float, float, float]:
    """``Phi(-edge * scale)`` and its first four derivatives in ``nu``, where ``edge`` is measured from ``nu``."""
    x = edge * scale
    density = math.exp(-x * x / 2) * scale / math.sqrt(2 * math.pi)
    tail = math.erfc(x / math.sqrt(2)) / 2
    return tail, density, density * scale * x, density * scale**2 * (x * x - 1), density * scale**3 * x * (x * x - 3)


@routine
def total_rate(run: Pointer, seen: View, regime: int) -> Rate:
    """The expected rate of all fields and intervals, with its gradient and Hessian."""
    fields, count, ahead = run.problem.fields, run.sizes.fields, zeros_like(run.tilts[0])
    values, gradients, hessians = ahead.scale, ahead.pull, ahead.sharpness
    factors = factors_of(run, regime)
    for k in range(-1, count):
        field = ahead  # each block is tilted one turn early, so that its division overlaps the last block's exp
        if k + 1 < count:
            ahead = tilt_block(run, fields + (k + 1), seen)
        if k >= 0:
            rate = (fields + k).height * cast(factors, values)[k] * field.scale * wide_exp(field.exponent)
            values += rate
            gradients += field.pull * rate
            hessians += (field.pull @ field.pull.T - field.sharpness) * rate
    value, gradient, hessian = first(sum_lanes(values)), sum_lanes(gradients), mirrored(sum_lanes(hessians))
    for k in range(2 * run.sizes.intervals):
        plateau, variance, low, high = run.problem.intervals[k // 2]
        terms = _edge_terms((high if k % 2 else low) - first(seen.mean), 1 / math.sqrt(variance + first(seen.cov)))
        plateau *= (1 - 2 * (k % 2)) * factors[count * LANES + k // 2]
        value, gradient, hessian = (
            value + plateau * terms[0],
            gradient + plateau * terms[1],
            hessian + plateau * terms[2],
        )
    return Rate(value, gradient, hessian, seen.mean)


@routine
def rate_adjoint(run: Pointer, seen: View, regime: int, bar: Rate) -> View:
    """The gradient in the view, given that in its total rate."""
    means_bar, covs_bar = zeros_like(run.tilts.pull), zeros_like(run.tilts.sharpness)
    fields, fields_bar, wanted = run.problem.fields, run.problem_bar.fields, run.wants_fields
    factors = factors_of(run, regime)
    for k in range(run.sizes.fields):
        field = tilt_block(run, fields + k, seen)
        bare = field.scale * wide_exp(field.exponent)
        unit = bare * cast(factors, bare)[k]
        rate, bent = (fields + k).height * unit, bar.hessian @ field.pull
        rate_bar = dot(bar.gradient + bent, field.pull) - dot(bar.hessian, field.sharpness) + bar.value
        cast(run.factors_bar, bare)[k] = rate_bar * bare * (fields + k).height
        bars = rate_bar * unit, rate_bar * rate, (bar.gradient + bent * 2) * rate, bar.hessian * (0.0 - rate)
        own_mean_bar, own_cov_bar = tilt_block_adjoint(run, fields + k, fields_bar + k, wanted, seen, field, bars)
        means_bar += own_mean_bar
        covs_bar += own_cov_bar
    mean_bar, cov_bar = sum_lanes(means_bar) + bar.center, symmetric(sum_lanes(covs_bar))
    for k in range(2 * run.sizes.intervals):
        (plateau, variance, low, high), sign = run.problem.intervals[k // 2], 1 - 2 * (k % 2)
        terms = _edge_terms((high if k % 2 else low) - first(seen.mean), 1 / math.sqrt(variance + first(seen.cov)))
        value, gradient, hessian = bar.value * sign, first(bar.gradient) * sign, first(bar.hessian) * sign
        place, height_bar = (
            run.sizes.fields * LANES + k // 2,
            value * terms[0] + gradient * terms[1] + hessian * terms[2],
        )
        run.factors_bar[place] = height_bar * plateau + (run.factors_bar[place] if k % 2 else 0.0)
        plateau *= factors[place]
        shift = plateau * (value * terms[1] + gradient * terms[2] + hessian * terms[3])
        blur = plateau * (value * terms[2] + gradient * terms[3] + hessian * terms[4]) / 2
        mean_bar, cov_bar, interval_bar = mean_bar + shift, cov_bar + blur, run.problem_bar.intervals + k // 2
        interval_bar.plateau += height_bar * factors[place]
        interval_bar.variance += blur
        interval_bar.low -= shift * (1 - k % 2)
        interval_bar.high -= shift * (k % 2)
    if run.wants_gains:
        factors_adjoint(run, regime)
    return View(mean_bar, cov_bar, zeros_like(seen.cross))
