"""Choosing which components to drop and merge. :mod:`..batched.reduction` defines the rules."""

import math

import numpy as np

from ..problem import DUPLICATE, NEGLIGIBLE_WEIGHT
from .algebra import formula, routine
from .inverse import invert_covariance
from .layout import Belief, Pointer
from .merging import compact, merge_groups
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
def _keep_heaviest(run: Pointer, kept: int) -> None:
    """Merge all the others into their cheapest partners among the ``kept`` heaviest."""
    for k in range(run.count):
        _measure(run, k)
    for k in range(run.count):
        heavier = 0
        for i in range(run.count):
            heavier += run.weights[i] > run.weights[k] or (run.weights[i] == run.weights[k] and i < k)
        run.heads[k] = k if heavier < kept else -1
    for k in range(run.count):
        least = np.inf
        for i in range(run.count if run.heads[k] < 0 else 0):
            cost = _cost(run, i, k) if run.heads[i] == i else np.inf
            if cost < least:
                run.heads[k], least = i, cost
    merge_groups(run, 0, run.count)
    compact(run, 0)


@routine
def reduce(run: Pointer) -> None:
    """Drop and merge components, whose weights sum to one, until they fit the slots."""
    slots, count = run.controls.slots, run.count
    floor = math.log(max(run.clock.floor, NEGLIGIBLE_WEIGHT))
    for k in range(count):
        if not (run.bank + k).log_weight > floor:
            drop(run, k)
    compact(run, 0)
    if 0 < run.count < count:
        normalize(run, 0)
    if run.count > 2 * slots:
        _keep_heaviest(run, 2 * slots)
    count = run.count
    for i in range(count if count > 1 else 0):
        _measure(run, i)
        for j in range(i):
            run.costs[i * count + j] = _cost(run, j, i)
    for left in range(count, max(count - slots, 1), -1):
        cheapest, closest, least, divergence = (0, 0), (0, 0), np.inf, DUPLICATE / slots
        for i in range(count):
            for j in range(i):
                a, b, cost = run.weights[i], run.weights[j], run.costs[i * count + j]
                if a * b > 0 and cost < least:
                    cheapest, least = (i, j), cost
                if a * b > 0 and cost * (a + b) < divergence * a * b:
                    closest, divergence = (i, j), cost * (a + b) / (a * b)
        if not closest[0] and left <= slots:
            break
        i, j = closest if closest[0] else cheapest
        head, other = (i, j) if run.weights[i] > run.weights[j] else (j, i)
        run.heads[other], run.weights[other] = head, 0.0
        merge_groups(run, other, other + 1)
        _measure(run, head)
        for k in range(count):
            if k != head and run.weights[k] > 0:
                run.costs[max(k, head) * count + min(k, head)] = _cost(run, head, k)
    compact(run, 0)
