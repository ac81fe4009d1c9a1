"""Choosing which components to drop and merge. :mod:`..batched.reduction` defines the rules."""

import math

import numpy as np

from ..problem import DUPLICATE, NEGLIGIBLE_WEIGHT
from .algebra import formula, routine
from .inverse import invert_covariance
from .layout import Belief, Pointer
from .merging import compact, merge_groups
from .regimes import regime_of
from .silence import normalize, weight_of
from .tape import drop
from .updates import combine, whole_turns

_LOWEST = -700.0  # the log of a weight that does not yet underflow
_UNAFFORDABLE = 1e250  # the cost where a covariance is singular


@routine
def lump(run: Pointer, first: int, share: float) -> None:
    """Merge the members of the family from ``first`` on that have less than this ``share`` of it."""
    top, total, head = -np.inf, 0.0, -1
    for k in range(first, run.count):
        top = max(top, (run.bank + k).log_weight)
    for k in range(first, run.count):
        log_weight = (run.bank + k).log_weight
        run.weights[k] = math.exp(max(log_weight - top, _LOWEST)) if log_weight > -np.inf else 0.0
        total += run.weights[k]
    for k in range(first, run.count):
        if 0 < run.weights[k] < total * share and (head < 0 or run.weights[k] > run.weights[head]):
            head = k
    for k in range(first, run.count):
        run.heads[k] = head if 0 < run.weights[k] < total * share else k
    merge_groups(run, first, run.count)
    compact(run, first)


@formula
def _measure(run: Pointer, k: int) -> None:
    run.weights[k], run.heads[k] = weight_of(run, k), k
    run.volumes[k] = -math.log(invert_covariance((run.bank + k).belief.cov)[1])


@routine
def _cost(run: Pointer, i: int, j: int) -> float:
    """Runnalls' bound on the divergence that merging two measured components causes."""
    a, b, first, second = run.weights[i], run.weights[j], (run.bank + i).belief, (run.bank + j).belief
    if run.controls.circular:
        second = Belief(second.mean - whole_turns(run, second.mean - first.mean), second.cov)
    merged = -math.log(invert_covariance(combine(first, second, b / (a + b)).cov)[1])
    cost = (a * (merged - run.volumes[i]) + b * (merged - run.volumes[j])) / 2
    return cost if abs(cost) < np.inf else _UNAFFORDABLE


@routine
def _keep_heaviest(run: Pointer, count: int, kept: int) -> None:
    """Merge all the others of the ``count`` in ``run.among`` into their cheapest partners among the heaviest."""
    among, weights, heads = run.among, run.weights, run.heads
    for a in range(count):
        _measure(run, among[a])
    for a in range(count):
        heavier, k = 0, among[a]
        for b in range(count):
            heavier += weights[among[b]] > weights[k] or (weights[among[b]] == weights[k] and b < a)
        heads[k] = k if heavier < kept else -1
    for a in range(count):
        least, k = np.inf, among[a]
        for b in range(count if heads[k] < 0 else 0):
            cost = _cost(run, among[b], k) if heads[among[b]] == among[b] else np.inf
            if cost < least:
                heads[k], least = among[b], cost
    merge_groups(run, 0, run.count)


@routine
def _merge_pairs(run: Pointer, count: int) -> None:
    """Merge duplicates among the ``count`` in ``run.among``, and the cheapest pairs while there are too many."""
    among, slots = run.among, run.controls.slots
    for i in range(count):
        _measure(run, among[i])
        for j in range(i):
            run.costs[i * count + j] = _cost(run, among[j], among[i])
    for left in range(count, max(count - slots, 1), -1):
        cheapest, closest, least, divergence = (0, 0), (0, 0), np.inf, DUPLICATE / slots
        for i in range(count):
            for j in range(i):
                a, b, cost = run.weights[among[i]], run.weights[among[j]], run.costs[i * count + j]
                if a * b > 0 and cost < least:
                    cheapest, least = (i, j), cost
                if a * b > 0 and cost * (a + b) < divergence * a * b:
                    closest, divergence = (i, j), cost * (a + b) / (a * b)
        if not closest[0] and left <= slots:
            break
        i, j = closest if closest[0] else cheapest
        head, other = (i, among[j]) if run.weights[among[i]] > run.weights[among[j]] else (j, among[i])
        run.heads[other], run.weights[other] = among[head], 0.0
        merge_groups(run, other, other + 1)
        _measure(run, among[head])
        for k in range(count if left > 2 else 0):
            if k != head and run.weights[among[k]] > 0:
                run.costs[max(k, head) * count + min(k, head)] = _cost(run, among[head], among[k])


@routine
def _list(run: Pointer, regime: int) -> int:
    """Put a regime's components in ``run.among``, and count them."""
    count = 0
    for k in range(run.count):
        run.heads[k] = k
        if regime_of(run, k) == regime and (run.bank + k).log_weight > -np.inf:
            run.among[count], count = k, count + 1
    return count


@routine
def reduce(run: Pointer) -> None:
    """Drop and merge components, whose weights sum to one, until each regime's fit its slots."""
    slots, count = run.controls.slots, run.count
    floor = math.log(max(run.clock.floor, NEGLIGIBLE_WEIGHT))
    for k in range(count):
        if not (run.bank + k).log_weight > floor:
            drop(run, k)
    compact(run, 0)
    if 0 < run.count < count:
        normalize(run, 0)
    for regime in range(run.sizes.regimes):
        count = _list(run, regime)
        if count > 2 * slots:
            _keep_heaviest(run, count, 2 * slots)
            count = _list(run, regime)
        if count > 1:
            _merge_pairs(run, count)
    compact(run, 0)
