"""Unsorted spikes: a joint model of marks and state for each electrode group.

A group fires at ``sum over k of rate_k(state) p_k(mark)``, where the clusters ``k`` overlap freely and are treated
as units. The marks are cut into cells far finer than the clusters, and each cell becomes a source whose fields are
those of its clusters, weighted by ``p_k(cell)``. A sorted unit is a cluster with one cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..recording.arrays import Floats, Integers
from .events import Events, outside_bursts
from .occupancy import Blobs, fit_blobs
from .tuning import Tuning
from .window import Window

CLUSTERS, SPIKES_PER_CLUSTER = (1, 2, 3, 4, 6, 8, 12, 16, 24), 80
CELLS_PER_CLUSTER, CLUSTERS_PER_CELL = 8, 3


class Cells(NamedTuple):
    """For each of ``C`` sources: its ``group``, its ``units [C, k]``, likeliest first, and ``share = p(cell | unit)``.

    A spike falls in the cell of its group whose ``center`` is nearest to ``marks / scale[group]``.
    """

    group: Integers
    units: Integers
    share: Floats
    center: Floats
    scale: Floats

    @classmethod
    def of_units(cls, count: int) -> Cells:
        """One cell for each sorted unit."""
        index, nothing = np.arange(count), np.empty((count, 0))
        return cls(index, index[:, None], np.ones((count, 1)), nothing, nothing)

    @property
    def unit_groups(self) -> Integers:
        """The group of each unit."""
        groups = np.zeros(self.units.max() + 1, np.int64)
        groups[self.units] = self.group[:, None]
        return groups

    def assign(self, events: Events) -> Events:
        """Replace each event's group by its cell."""
        if events.marks is None:
            return events
        cell = np.zeros_like(events.sources)
        for group, scale in enumerate(self.scale):
            rows, own = np.flatnonzero(events.sources == group), np.flatnonzero(self.group == group)
            cell[rows] = own[_nearest(events.marks[rows] / scale, self.center[own])]
        return Events(events.times, cell)

    def drop_bursts(self, events: Events, dead_time: float, window: Window) -> Events:
        """Drop the bursts of each unit, giving every spike to the likeliest unit of its cell."""
        apart = events.times + dead_time * window.trial(events.times)  # No burst reaches into the next trial.
        return events.select(outside_bursts(apart, self.units[events.sources, 0], dead_time))

    def expand(self, tuning: Tuning, power: float = 1.0) -> Tuning:
        """The tuning of the cells, from that of the units."""
        share = self.share**power
        cell, slot = np.nonzero(share)
        unit = self.units[cell, slot]
        first, number = np.searchsorted(tuning.owner, unit), np.bincount(tuning.owner, minlength=unit.max() + 1)[unit]
        pair = np.repeat(np.arange(len(unit)), number)
        fields = tuning.select(first[pair] + np.arange(len(pair)) - (np.cumsum(number) - number)[pair])
        background = (tuning.background[self.units] * share).sum(1)
        return fields._replace(background=background, owner=cell[pair], height=fields.height * share[cell, slot][pair])


def fit_cells(events: Events, groups: int) -> Cells:
    """Cluster each group's marks, and cut them into cells. A dead channel has no effect."""
    if events.marks is None:
        return Cells.of_units(groups)
    parts, scales, units = [], [], 0
    for group in range(groups):
        marks = events.marks[events.sources == group]
        marks = marks[:: len(marks) // 10_000 + 1]
        scales.append(np.where(np.ptp(marks, axis=0) > 0, marks.std(0), np.abs(marks).max() + 1.0))
        marks = marks / scales[-1]
        shares = _cluster(marks).shares(marks)
        center = np.unique(marks[:: max(len(marks) // (len(shares) * CELLS_PER_CLUSTER), 1)], axis=0)
        for _ in range(8):
            cell = np.unique(_nearest(marks, center), return_inverse=True)[1]
            center = np.column_stack([np.bincount(cell, column) for column in marks.T]) / np.bincount(cell)[:, None]
        joint = np.column_stack([np.bincount(cell, row) for row in shares])
        order = np.argsort(-joint, axis=1)[:, np.arange(CLUSTERS_PER_CELL) % len(shares)]
        mass = np.take_along_axis(joint, order, 1) * (np.arange(CLUSTERS_PER_CELL) < len(shares))
        mass *= mass > 0.03 * mass[:, :1]
        kept, order = np.unique(np.where(mass > 0, order, order[:, :1]), return_inverse=True)
        order = order.reshape(mass.shape)
        share = mass / np.bincount(order.ravel(), mass.ravel())[order]
        parts.append((np.full(len(center), group), units + order, share, center))
        units += len(kept)
    return Cells._make([*(np.concatenate(part) for part in zip(*parts, strict=True)), np.array(scales)])


def _cluster(marks: Floats) -> Blobs:
    """The mixture with the best BIC. Needless clusters would split a unit's spikes and its bursts."""
    count, dim = marks.shape
    price = np.log(count) * (dim + 1) * (dim + 2) / 4
    sizes = [size for size in CLUSTERS if size == 1 or size * SPIKES_PER_CLUSTER <= count]
    mixtures = [fit_blobs(marks, np.ones(count), size, np.full(dim, 0.01)) for size in sizes]
    return max(mixtures, key=lambda each: np.logaddexp.reduce(each.log_parts(marks)).sum() - price * len(each.weight))


def _nearest(points: Floats, centers: Floats) -> Integers:
    blocks = np.array_split(points, len(points) // 50_000 + 1)
    return np.concatenate([((centers**2).sum(1) - 2 * block @ centers.T).argmin(1) for block in blocks])
