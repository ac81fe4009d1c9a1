"""Merging components by matching two moments, and the adjoint. :func:`..batched.bank.merge` defines it."""

import math

import numpy as np

from . import tape
from .algebra import dot, routine
from .layout import Belief, Pointer
from .links import recall, recall_adjoint, regress, regress_adjoint
from .memory import zeros_like
from .tape import copy, note, pop, push, restore, save
from .updates import combine, combine_adjoint, whole_turns


@routine
def _align(run: Pointer, head: int, k: int) -> None:
    """Take a component, and the earlier state that it recalls, to their images nearest the head's."""
    row = run.bank + k
    turns = whole_turns(run, row.belief.mean - (run.bank + head).belief.mean)
    save(run, k)
    if run.controls.smoothing:
        earlier_turns = whole_turns(run, recall(run, k)[0].mean - recall(run, head)[0].mean)
        (run.links + k).shift += (run.links + k).matrix @ turns - earlier_turns
    row.belief = Belief(row.belief.mean - turns, row.belief.cov)
    push(run, turns)
    note(run, tape.ALIGN, k, 0)


@routine
def align_adjoint(run: Pointer, k: int) -> None:
    """The adjoint of :func:`_align`."""
    turns = pop(run, run.bank.belief.mean)
    restore(run, k)
    if run.controls.smoothing:
        (run.links_bar + k).matrix += (run.links_bar + k).shift @ turns.T


@routine
def _merge(run: Pointer, i: int, j: int) -> None:
    """Merge component ``j`` into the heavier ``i``."""
    head, other, slots = run.bank + i, run.bank + j, run.room
    save(run, i)
    save(run, j)
    ratio = math.exp(other.log_weight - head.log_weight)
    share, apart = ratio / (1 + ratio), other.belief.mean - head.belief.mean
    merged = combine(head.belief, other.belief, share)
    if run.controls.smoothing:
        (a, a_cross), (b, b_cross) = recall(run, i), recall(run, j)
        head.belief = merged
        cross = (a_cross + (b.mean - a.mean) @ apart.T * share) * (1 - share) + b_cross * share
        regress(run, i, combine(a, b, share), cross)
        for k in range(slots):
            run.descent[i * slots + k] += share * (run.descent[j * slots + k] - run.descent[i * slots + k])
    head.belief, head.log_weight, other.log_weight = merged, head.log_weight + math.log(1 + ratio), -np.inf
    push(run, share)
    note(run, tape.MERGE, i, j)


@routine
def merge_adjoint(run: Pointer, i: int, j: int) -> None:
    """The adjoint of :func:`_merge`."""
    head_bar, other_bar, slots, share = run.bank_bar + i, run.bank_bar + j, run.room, pop(run, 0.0)
    earlier_bar, cross_bar = zeros_like((head_bar.belief, head_bar.belief.cov))
    if run.controls.smoothing:
        earlier_bar, cross_bar = regress_adjoint(run, i)
    restore(run, j)
    restore(run, i)
    head, other = (run.bank + i).belief, (run.bank + j).belief
    head_bar.belief, other_bar.belief, share_bar = combine_adjoint(head, other, share, head_bar.belief)
    if run.controls.smoothing:
        (a, a_cross), (b, b_cross), nothing = recall(run, i), recall(run, j), zeros_like(head.cov)
        apart, before, both = other.mean - head.mean, b.mean - a.mean, share * (1 - share)
        a_bar, b_bar, own_bar = combine_adjoint(a, b, share, earlier_bar)
        share_bar += own_bar + dot(cross_bar, b_cross - a_cross + before @ apart.T * (1 - 2 * share))
        recall_adjoint(run, i, a_bar + Belief(cross_bar @ apart * -both, nothing), cross_bar * (1 - share))
        recall_adjoint(run, j, b_bar + Belief(cross_bar @ apart * both, nothing), cross_bar * share)
        head_bar.belief += Belief(cross_bar.T @ before * -both, nothing)
        other_bar.belief += Belief(cross_bar.T @ before * both, nothing)
        for k in range(slots):
            bar = run.descent_bar[i * slots + k]
            share_bar += bar * (run.descent[j * slots + k] - run.descent[i * slots + k])
            run.descent_bar[i * slots + k], run.descent_bar[j * slots + k] = bar * (1 - share), bar * share
    other_bar.log_weight = share * (head_bar.log_weight + share_bar * (1 - share))
    head_bar.log_weight -= other_bar.log_weight


@routine
def merge_groups(run: Pointer, first: int, stop: int) -> None:
    """Merge each component from ``first`` to ``stop`` into the one that ``run.heads`` names, which is heavier."""
    for k in range(first, stop if run.controls.circular else first):
        if run.heads[k] != k:
            _align(run, run.heads[k], k)
    for k in range(first, stop):
        if run.heads[k] != k:
            _merge(run, run.heads[k], k)
            run.heads[k] = k


@routine
def compact(run: Pointer, first: int) -> None:
    """Close the gaps that merged and dropped components have left, from ``first`` on."""
    for k in range(run.count - 1, first - 1, -1):
        if (run.bank + k).log_weight == -np.inf:
            run.count -= 1
            if k < run.count:
                copy(run, run.count, k, tape.MOVE)
