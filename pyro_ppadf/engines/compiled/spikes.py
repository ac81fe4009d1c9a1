"""What a spike does to a component, eight of its fields at a time. :func:`..batched.splitting.branch` has the rule.

The fields are sorted into groups, each of which gives a child. Group 0 takes the parent's slot.
"""

import math
from typing import NamedTuple

import numpy as np

from ..problem import AMBIGUOUS, DISTINCT
from . import tape
from .algebra import dot, eye_like, first, formula, lane, mirrored, routine, sum_lanes, wide_exp
from .layout import Belief, Pointer, Tilt
from .matrix import LANES, Matrix
from .memory import cast, words, zeros_like
from .rates import tilt_block, tilt_block_adjoint
from .regimes import regime_of
from .tape import copy, drop, note, pop, push
from .updates import View, symmetric, view, view_adjoint

_VANISHED = 1e-100  # a smaller share of a spike has no child of its own, since one over it may overflow


class Blend(NamedTuple):
    """A group of fields together, whose expected rate is ``total``.

    ``pull``, ``sharpness`` and ``shrink`` are weighted means, and ``spread`` is the covariance of the pulls.
    """

    total: float
    pull: Matrix
    sharpness: Matrix
    shrink: Matrix
    spread: Matrix


@formula
def source_of(run: Pointer) -> float:
    """The source of the next spike."""
    return run.problem.spikes[run.spike * run.sizes.columns + 1]


@formula
def _blocks(run: Pointer) -> int:
    return (run.lanes + LANES - 1) // LANES


@formula
def _lanes(run: Pointer, numbers: Pointer) -> Pointer:
    """One number a field, seen in blocks."""
    return cast(numbers, run.tilts.scale)


@routine
def gather(run: Pointer, backward: int) -> None:
    """Lay the next spike's fields out in blocks, or send their gradients ``backward``. Any floor comes last."""
    source, width = int(source_of(run)), words(run.problem.spike_fields[0])
    run.lanes = 0
    for k in range(run.sizes.members):
        member, block, at = run.problem.members[source * run.sizes.members + k], run.lanes // LANES, run.lanes % LANES
        if member < 0:
            continue
        if backward:
            for i in range(width):
                cast(run.problem_bar.spike_fields + member, 0.0)[i] += cast(run.blocks_bar + block, 0.0)[i * LANES + at]
        else:
            if at == 0:
                run.blocks[block] = zeros_like(run.blocks[0])
            for i in range(width):
                cast(run.blocks + block, 0.0)[i * LANES + at] = cast(run.problem.spike_fields + member, 0.0)[i]
        run.lanes += 1
    if run.sizes.floored:
        if run.lanes % LANES == 0 and not backward:
            run.blocks[run.lanes // LANES] = zeros_like(run.blocks[0])
        run.lanes += 1
    if run.problem.marked[source] and run.sizes.columns > 2 and not backward:
        mark = cast(run.problem.spikes + (run.spike * run.sizes.columns + 2), run.bank.model.center)[0]
        for block in range(_blocks(run)):
            (run.blocks + block).center += mark


@formula
def _gains(run: Pointer, k: int) -> tuple[float, float, int]:
    """The next spike's own gain, that of its source in a component's regime, and the place of the latter."""
    place = regime_of(run, k) * run.sizes.gains + int(source_of(run))
    own = run.problem.spike_gain[run.spike] if run.sizes.scaled else 1.0
    return own, run.problem.regime_gain[place] if run.sizes.gains else 1.0, place


@routine
def _raise(run: Pointer, k: int) -> bool:
    """Find the heights of the gathered fields as component ``k`` has them, and say whether any fires."""
    own, shared, _ = _gains(run, k)
    for block in range(_blocks(run)):
        _lanes(run, run.heights)[block] = (run.blocks + block).height * (own * shared)
    if run.sizes.floored:
        run.heights[run.lanes - 1] = run.problem.spike_floor[run.spike]
    for at in range(run.lanes):  # noqa: SIM110 - numba has no generators
        if run.heights[at] != 0:
            return True
    return False


@routine
def _raise_adjoint(run: Pointer, k: int) -> None:
    (own, shared, place), factor_bar = _gains(run, k), 0.0
    for block in range(_blocks(run)):
        factor_bar += first(sum_lanes(_lanes(run, run.heights_bar)[block] * (run.blocks + block).height))
    if run.sizes.scaled:
        run.problem_bar.spike_gain[run.spike] += factor_bar * shared
    if run.sizes.gains:
        run.problem_bar.regime_gain[place] += factor_bar * own
    if run.sizes.floored:
        run.problem_bar.spike_floor[run.spike] += run.heights_bar[run.lanes - 1]


@routine
def is_possible(run: Pointer) -> bool:
    """Whether any component could fire the gathered spike."""
    for k in range(run.count):  # noqa: SIM110
        if _raise(run, k):
            return True
    return False


@routine
def _weigh(run: Pointer, seen: View) -> float:
    """Tilt the view by each field. A field's expected rate is its height times its unit times ``exp`` of the result."""
    top = -np.inf
    for block in range(_blocks(run)):
        run.tilts[block] = tilt_block(run, run.blocks + block, seen)
        _lanes(run, run.units)[block] = (run.tilts + block).exponent
    for k in range(run.lanes):
        if run.heights[k] != 0:
            top = max(top, run.units[k])
    for k in range(_blocks(run) * LANES):
        run.units[k], run.groups[k] = min(run.units[k] - top, 50.0), 0
    for block in range(_blocks(run)):
        _lanes(run, run.units)[block] = (run.tilts + block).scale * wide_exp(_lanes(run, run.units)[block])
    return top


@formula
def _choose(run: Pointer, block: int, group: int) -> bool:
    """Keep the units of a block's members of a group, and say whether there are any."""
    found = False
    for k in range(block * LANES, (block + 1) * LANES):
        run.chosen[k] = run.units[k] if run.groups[k] == group else 0.0
        found |= run.groups[k] == group
    return found


@routine
def _blend(run: Pointer, group: int) -> Blend:
    sums = zeros_like(run.tilts[0])
    for block in range(_blocks(run)):
        if _choose(run, block, group):
            field, weight = run.tilts + block, _lanes(run, run.chosen)[block] * _lanes(run, run.heights)[block]
            sums += Tilt(weight, weight, field.pull * weight, field.sharpness * weight, field.shrink * weight)
    total, spreads = first(sum_lanes(sums.scale)), zeros_like(sums.shrink)
    pull, scale = sum_lanes(sums.pull) * (1 / total), 1 / total
    for block in range(_blocks(run)):
        apart = (run.tilts + block).pull - pull
        spreads += apart @ (apart * (_lanes(run, run.chosen)[block] * _lanes(run, run.heights)[block])).T
    sharpness, spread = mirrored(sum_lanes(sums.sharpness)), mirrored(sum_lanes(spreads))
    return Blend(total, pull, sharpness * scale, sum_lanes(sums.shrink) * scale, spread * scale)


@routine
def _alone(run: Pointer, k: int) -> Blend:
    """The same for a group of one field."""
    field, at = run.tilts + k // LANES, k % LANES
    sharpness = lane(field.sharpness, at)
    return Blend(
        run.heights[k] * run.units[k], lane(field.pull, at), sharpness, lane(field.shrink, at), sharpness * 0.0
    )


@routine
def _condition(run: Pointer, k: int, seen: View, spike: Blend, top: float) -> None:
    """Joseph's form, in which no large terms cancel."""
    row = run.bank + k
    keep = eye_like(row.belief.cov) - seen.cross @ spike.sharpness @ run.problem.sensing[0]
    cov = keep @ row.belief.cov @ keep.T + seen.cross @ (spike.sharpness @ spike.shrink.T + spike.spread) @ seen.cross.T
    row.belief = Belief(row.belief.mean + seen.cross @ spike.pull, mirrored(cov))
    row.log_weight += math.log(spike.total) + top


@routine
def _sort(run: Pointer, seen: View, whole: Blend) -> int:
    """If the spike is ambiguous, give each distinct field a group of its own. Returns the groups beyond the first."""
    narrowing, slots, extra, last, rest = whole.sharpness @ seen.cov, run.controls.slots, 0, 0, 0.0
    if not dot(whole.spread, seen.cov) + dot(narrowing, narrowing.T) > AMBIGUOUS / slots:
        return 0
    for k in range(run.lanes):
        if run.heights[k] * run.units[k] >= whole.total * DISTINCT / slots and extra < slots / DISTINCT:
            extra, last = extra + 1, k
            run.groups[k] = extra
        else:
            rest += run.heights[k] * run.units[k]
    if extra and rest <= _VANISHED * whole.total:
        run.groups[last] = 0
        return extra - 1
    return extra


@routine
def branch(run: Pointer, k: int, mixed: bool | None) -> None:
    """Take the gathered spike into component ``k``. Any further children are appended to the bank."""
    row, start, extra = run.bank + k, run.count, 0
    if not _raise(run, k):
        drop(run, k)
        return
    seen = view(run, row.belief)
    top = _weigh(run, seen)
    spike = _blend(run, 0) if run.lanes > 1 else _alone(run, 0)
    if mixed is not None:
        extra = _sort(run, seen, spike) if run.controls.slots > 1 and run.lanes > 1 else 0
        for field in range(run.lanes if extra else 0):
            if run.groups[field]:
                copy(run, k, start + run.groups[field] - 1, tape.COPY)
                _condition(run, start + run.groups[field] - 1, seen, _alone(run, field), top)
        if extra:
            spike, run.count = _blend(run, 0), start + extra
            for at in range(run.lanes):
                push(run, run.groups[at])
    push(run, (row.belief, row.log_weight, run.spike))
    _condition(run, k, seen, spike, top)
    note(run, tape.SPIKE, k, extra)


@routine
def branch_adjoint(run: Pointer, k: int, extra: int) -> None:
    """The adjoint of :func:`branch`, but for its copies. Each child's own gradient passes through unchanged."""
    row = run.bank + k
    row.belief, row.log_weight, run.spike = pop(run, (row.belief, row.log_weight, run.spike))
    seen = view(run, row.belief)
    gather(run, 0)
    _raise(run, k)
    _weigh(run, seen)
    own, shared, _ = _gains(run, k)
    for at in range(run.lanes - 1 if extra else -1, -1, -1):
        run.groups[at] = pop(run, at)
    for block in range(_blocks(run) if run.wants_spike_fields else 0):
        run.blocks_bar[block] = zeros_like(run.blocks[0])
    for at in range(_blocks(run) * LANES if run.wants_gains else 0):
        run.heights_bar[at] = 0.0
    means_bar, covs_bar, cross_bar = zeros_like((run.tilts.pull, run.tilts.sharpness, seen.cross))
    for group in range(extra + 1):
        child_bar, spike = run.bank_bar + (run.count - extra + group - 1 if group else k), _blend(run, group)
        bar, loss = child_bar.belief, spike.sharpness - spike.spread
        weighted = bar.cov @ seen.cross
        shift_bar, loss_bar = seen.cross.T @ bar.mean, seen.cross.T @ weighted * -1.0
        cross_bar += bar.mean @ spike.pull.T - weighted @ loss * 2
        for block in range(_blocks(run)):
            field, unit = run.tilts[block], _lanes(run, run.chosen)[block] * (1 / spike.total)
            share, apart = _lanes(run, run.heights)[block] * unit, field.pull - spike.pull
            bent = loss_bar @ apart
            share_bar = dot(shift_bar - bent, apart) + dot(loss_bar, field.sharpness - loss) + child_bar.log_weight
            if run.wants_gains:
                _lanes(run, run.heights_bar)[block] += share_bar * unit
            bars = (
                share_bar * unit * (own * shared),
                share_bar * share,
                (shift_bar - bent * 2) * share,
                loss_bar * share,
            )
            mean_bar, cov_bar = tilt_block_adjoint(
                run, run.blocks + block, run.blocks_bar + block, run.wants_spike_fields, seen, field, bars
            )
            means_bar, covs_bar = means_bar + mean_bar, covs_bar + cov_bar
    view_adjoint(run, k, View(sum_lanes(means_bar), symmetric(sum_lanes(covs_bar)), cross_bar))
    if run.wants_gains:
        _raise_adjoint(run, k)
    if run.wants_spike_fields:
        gather(run, run.wants_spike_fields)
