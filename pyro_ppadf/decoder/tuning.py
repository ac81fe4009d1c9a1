"""Each unit's rate as a function of the state, fitted by Poisson likelihood.

The samples are first pooled into a few thousand places, so that the cost of a fit does not grow with the
length of the recording.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.optim.adam import adam

from ..recording.angles import centered
from ..recording.arrays import Floats, Integers

MOST_PLACES = 2500

VELOCITY_BLUR = 0.2
"""The least blur of a velocity, since new data bring speeds and headings that a place has not seen."""

LEAST_RATE = 0.02
"""No rate falls below this share of its unit's mean, so that one stray spike cannot rule a place out."""

SETTLED = 1e-3
"""Newton's method stops once it moves no weight by this much."""

RECOUNT = 12
"""After every so many steps of the fields, the spikes are shared out anew among their causes."""

PACE, GENTLE_PACE, RELATIVE_PACE = 0.15, 0.06, (1.0, 0.4)
"""Adam's first step in a fit, and in a refit; and its shares of that: for all but the fields' shapes, and for those."""

_ADAM: dict[str, Any] = {"beta1": 0.7, "beta2": 0.9, "eps": 1e-2, "maximize": True}
_ADAM |= {"weight_decay": 0.0, "amsgrad": False, "foreach": False}  # Adam's class would import torch's compiler

Recount = Callable[[Floats], tuple[Floats, Floats]]
"""From each unit's rates ``[N, P]`` to its exposure and its spikes."""


class Tuning(NamedTuple):
    """A ``background [N]`` for each unit, and ``F`` fields sorted by ``owner``, as :class:`Neurons` takes them."""

    background: Floats
    owner: Integers
    height: Floats
    center: Floats
    slope: Floats
    precision: Floats

    @classmethod
    def of_all(cls, parts: list[Tuning]) -> Tuning:
        """The units of several tunings, in order."""
        firsts = np.cumsum([0, *(len(part.background) for part in parts)])
        parts = [part._replace(owner=part.owner + first) for part, first in zip(parts, firsts, strict=False)]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def field_rates(self, points: Floats, period: Floats) -> Floats:
        """The rate of each field at ``points [P, m]``, as ``[F, P]``."""
        rates = np.empty((len(self.owner), len(points)))
        for k, (center, slope, precision) in enumerate(zip(self.center, self.slope, self.precision, strict=True)):
            offset = centered(points - center, period)
            rates[k] = np.exp(np.einsum("pi,pi->p", offset, slope - offset @ precision / 2))
        return self.height[:, None] * rates

    def rates(self, points: Floats, period: Floats) -> Floats:
        """The rate of each unit, ``[N, P]``."""
        return _by_unit(self.field_rates(points, period), self.owner, self.background)

    def moved(self, center: Floats, scale: Floats) -> Tuning:
        """The same as a function of ``center + scale * state``."""
        shape = center + scale * self.center, self.slope / scale, self.precision / np.outer(scale, scale)
        return Tuning(*self[:3], *shape)

    def extended(self, dim: int) -> Tuning:
        """The same as a function of ``dim`` coordinates, level along the added ones."""
        more = (0, dim - self.center.shape[1])
        return Tuning(*self[:3], *(np.pad(part, [(0, 0)] + [more] * (part.ndim - 1)) for part in self[3:]))

    def profile(self, dim: int) -> Tuning:
        """A function of the first ``dim`` coordinates: each field where the others suit it best, or a ramp at 0."""
        own, cross, other = self.precision[:, :dim, :dim], self.precision[:, :dim, dim:], self.precision[:, dim:, dim:]
        height = self.height * np.exp(-(self.slope * self.center)[:, dim:].sum(1))
        precision = own - cross @ np.linalg.pinv(other) @ cross.transpose(0, 2, 1)
        return Tuning(self.background, self.owner, height, self.center[:, :dim], self.slope[:, :dim], precision)

    def without(self, lost: Any) -> Tuning:
        """The same, but the units at this mask never fire."""
        return self._replace(background=self.background * ~lost, height=self.height * ~lost[self.owner])

    def select(self, keep: Any) -> Tuning:
        """The same units, with only these fields."""
        return Tuning(self.background, *(part[keep] for part in self[1:]))


class Places(NamedTuple):
    """``points [P, m]`` that stand for the samples near them, and the place ``visited`` at each sample.

    ``coarseness [m]`` is the relative length over which tuning changes along each coordinate.
    """

    points: Floats
    visited: Integers
    period: Floats
    coarseness: Floats


def pool(state: Floats, period: Floats, coarseness: Floats) -> Places:
    """Pool samples in the cells of the finest grid that has few enough occupied."""
    state, size = centered(state, period), 0.03
    mixer = np.random.default_rng(0).integers(1, 2**62, len(period))
    while True:
        cells = np.floor(state / (size * coarseness) + 0.5).astype(np.int64) @ mixer
        distinct, index = np.unique(cells, return_inverse=True)
        if len(distinct) <= MOST_PLACES:
            sums = np.column_stack([np.bincount(index, column) for column in state.T])
            return Places(sums / np.bincount(index)[:, None], index, period, coarseness)
        size *= max(1.1, (len(distinct) / MOST_PLACES) ** (1 / len(period)))


def fit_log_linear(places: Places, seconds: Floats, counts: Floats) -> Tuning:
    """One ramp for each unit, by Newton's method, from ``seconds`` and ``counts [N, P]`` at the places."""
    (units, _), dim = counts.shape, len(places.period)
    design = np.column_stack([np.ones(len(places.points)), places.points * (places.period == 0)])
    (row, column), curvature = np.triu_indices(dim + 1), np.empty((units, dim + 1, dim + 1))
    products = (design[:, row] * design[:, column]).astype(np.float32)
    ridge = np.diag(np.r_[1e-6, np.full(dim, 10.0)])
    weights = np.zeros((units, dim + 1))
    weights[:, 0] = np.log((counts.sum(1) + 0.5) / seconds.sum(1))
    for _ in range(12):
        expected = np.exp(weights @ design.T) * seconds
        gradient = (counts + 0.5 * seconds / seconds.sum(1, keepdims=True) - expected) @ design - weights @ ridge
        curvature[:, row, column] = curvature[:, column, row] = expected.astype(np.float32) @ products
        move = np.linalg.solve(curvature + ridge, gradient[..., None])[..., 0]
        weights += move / np.maximum(np.abs(move).max(1, keepdims=True), 1)
        if np.abs(move).max() < SETTLED:
            break
    zero = np.zeros((units, dim))
    height = np.exp(weights[:, 0])
    return Tuning(zero[:, 0], np.arange(units), height, zero, weights[:, 1:], np.zeros((units, dim, dim)))


def fit_fields(
    start: Tuning, places: Places, seconds: Floats, counts: Floats, smoothing: float, recount: Recount | None
) -> Tuning:
    """Refine the backgrounds and the fields, and drop those that explain no spike.

    :param smoothing: the spikes count as blurred by this many ``coarseness``, which bounds a field's sharpness.
    """
    blur = np.where(places.coarseness > 1, max(smoothing, VELOCITY_BLUR), smoothing) * places.coarseness
    tuning = _climb(start, places, seconds, counts, blur**2, 60, 1.0, recount)
    return tuning.select((tuning.field_rates(places.points, places.period) * seconds[tuning.owner]).sum(1) > 1)


def temper(tuning: Tuning, places: Places, seconds: Floats, power: float) -> Tuning:
    """Fields whose sum is each unit's rate to this ``power``: exactly for ramps, and by a refit for the rest."""
    floor = tuning.background[tuning.owner]
    start = tuning._replace(
        background=tuning.background**power,
        height=(tuning.height + floor) ** power - floor**power,
        slope=tuning.slope * power,
        precision=tuning.precision * (power ** (tuning.height / (tuning.height + 3 * floor)))[:, None, None],
    )
    if power == 1 or not tuning.precision.any():
        return start
    rates = tuning.rates(places.points, places.period)
    weights = np.sqrt(seconds * seconds.mean())
    return _climb(start, places, weights + 0 * rates, rates**power * weights, 0 * places.period, 20, 0.0, None)


def turns_of(period: Floats) -> Floats:
    """The shifts ``[S, m]`` to a point's images on its own turn and the neighbouring ones."""
    return np.array(list(itertools.product(*[(-p, 0, p) if p else (0,) for p in period])))


def _by_unit(fields: Any, owner: Integers, background: Any) -> Any:
    total = np.repeat(background[:, None].astype(fields.dtype), fields.shape[1], 1)
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    for k in range(rank.max(initial=-1) + 1):
        total[owner[rank == k]] += fields[rank == k]
    return total


def _climb(
    start: Tuning,
    places: Places,
    seconds: Floats,
    counts: Floats,
    blur: Floats,
    steps: int,
    prior: float,
    recount: Recount | None,
) -> Tuning:
    """Raise the penalised likelihood by Adam, in coordinates that are relative to each field's first shape.

    A field's exponent is linear in the monomials of the state up to degree two, so that rates and gradients
    are two matrix products. A circular coordinate sums over its neighbouring turns.
    """
    owner, (count, dim) = start.owner, start.center.shape
    turns, visited = turns_of(places.period), seconds[0] > 0
    points = (turns[:, None] + places.points[visited]).reshape(-1, dim)
    squares = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    monomials = np.column_stack([np.ones(len(points)), points, squares]).astype(np.float32)
    seconds32, counts32 = seconds[:, visited].astype(np.float32), counts[:, visited].astype(np.float32)
    root = np.linalg.cholesky(start.precision)
    unroot = np.linalg.inv(root)
    least = LEAST_RATE * prior * counts.sum(1) / seconds.sum(1)
    loose = np.diag(np.where(places.period > 0, 0.1, 0.02))

    flat = np.r_[np.log(start.background), np.log(start.height), np.zeros(count * dim)]  # Adam costs by the array
    shape = np.tile(np.eye(dim), (count, 1, 1))
    log_background, log_height, shift = np.split(flat, np.cumsum([len(start.background), count]))
    states = [[*map(torch.from_numpy, (v, np.zeros_like(v), np.zeros_like(v), np.zeros(())))] for v in (flat, shape)]
    for step in range(steps + 1):
        background, factor = np.exp(log_background), root @ shape
        center = start.center + np.einsum("fi,fij->fj", shift.reshape(count, dim), unroot)
        precision = factor @ factor.transpose(0, 2, 1) + 1e-4 * np.eye(dim)
        if step == steps:
            break
        pull = np.einsum("fij,fj->fi", precision, center)
        natural = np.column_stack(
            [log_height - (pull * center).sum(1) / 2, pull, -precision.reshape(count, dim**2) / 2]
        )
        fields = natural.astype(np.float32) @ monomials.T
        fields = np.exp(np.maximum(fields, -30, out=fields), out=fields).reshape(count, len(turns), visited.sum())
        summed = fields[:, 0] if len(turns) == 1 else fields.sum(1)
        rates = _by_unit(summed, owner, background + least)
        if recount is not None and step % RECOUNT == RECOUNT // 2:
            everywhere = np.zeros(counts.shape)
            everywhere[:, visited] = rates
            seconds32, counts32 = (part[:, visited].astype(np.float32) for part in recount(everywhere))
        excess = counts32 / rates - seconds32
        spikes = np.einsum("fp,fp->f", summed, seconds32[owner])
        fields *= excess[owner][:, None]
        moments = (fields.reshape(count, len(points)) @ monomials).astype(float)
        total, linear, square = moments[:, 0], moments[:, 1 : 1 + dim], moments[:, 1 + dim :].reshape(count, dim, dim)
        offset = linear - total[:, None] * center
        square = square - linear[:, :, None] * center[:, None] - center[:, :, None] * offset[:, None]
        square += spikes[:, None, None] * np.diag(blur) + prior * (loose - 0.5 * np.linalg.inv(precision))
        stray = center - start.center
        gradients = [
            background * excess.sum(1) + 0.5 * prior,
            total - prior * np.exp(log_height) * 0.05,
            np.einsum("fij,fj->fi", unroot, np.einsum("fij,fj->fi", precision, offset) - 2 * prior * stray).ravel(),
        ]
        pace = (PACE if prior else GENTLE_PACE) * (1 - step / steps)
        for k, gradient in enumerate([np.concatenate(gradients), -root.transpose(0, 2, 1) @ square @ factor]):
            value, first, second, taken = ([part] for part in states[k])
            adam(value, [torch.from_numpy(gradient)], first, second, [], taken, lr=pace * RELATIVE_PACE[k], **_ADAM)
    return Tuning(
        background + least, owner, np.exp(log_height), centered(center, places.period), start.slope, precision
    )
