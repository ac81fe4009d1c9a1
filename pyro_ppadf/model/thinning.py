"""Spikes in continuous time along a path: candidates at a bounding rate, each kept with the true rate's share.

Tensors here have time as their first dimension, unless their shapes say otherwise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.arguments import require
from ..ops.linalg import matvec, take
from .population import Population
from .spikes import num_columns
from .timeline import Timeline, count_before, interpolate

MAX_CANDIDATES = 2e9
"""The most candidate spikes that one call draws."""

SMALLER = "shorten the duration, lower the rates, or simulate fewer trials at a time"


class Candidates(NamedTuple):
    """Possible spikes, and the rate that each was drawn at. Rows that are not ``real`` are padding."""

    time: Tensor
    source: Tensor
    ceiling: Tensor
    real: Tensor


class Sensors(NamedTuple):
    """All that turns a path into spikes."""

    sensing: Tensor
    population: Population
    timeline: Timeline

    def top_gain(self) -> Tensor | float:
        """The highest gain in each trial."""
        return 1.0 if self.timeline.gain is None else self.timeline.gain[1].amax(-1)

    def mean_count(self) -> Tensor:
        """A bound on the mean number of spikes in each trial; infinite where the rates have no known bound."""
        bound = self.population.rate_bound().sum(-1).to(self.timeline.duration)
        return (bound * self.top_gain() * self.timeline.duration).nan_to_num(0.0, torch.inf)

    def candidates(self, bound: Tensor, start: Tensor, stop: Tensor) -> Candidates:
        """Poisson processes between two times, at the rates ``bound [..., sources]`` times the top gain."""
        cumulative = bound.cumsum(-1)
        length = (stop.minimum(self.timeline.duration) - start).clamp(min=0)
        expected = cumulative[..., -1] * self.top_gain() * length
        rows = torch.poisson(check_size(expected))
        real = torch.arange(max(largest(rows), 1)).to(start).reshape(-1, *[1] * start.dim()) < rows
        when, who = torch.rand(2, *real.shape, dtype=start.dtype, device=start.device)
        source = count_before(cumulative, (who * cumulative[..., -1]).movedim(0, -1), inclusive=True)
        source = source.clamp(max=bound.size(-1) - 1)
        return Candidates(start + when * length, source.movedim(-1, 0), take(bound, source).movedim(-1, 0), real)

    def thin(self, candidates: Candidates, states: Tensor) -> tuple[Tensor, bool]:
        """The spikes ``[..., events, columns]``, given the state at each candidate, and whether the bound held."""
        time, source, ceiling, real = candidates
        rate, mark = self.population.propose(matvec(self.sensing, states), source)
        clock = time.movedim(0, -1)
        gain = (self.timeline.gain_at(clock) * self.timeline.recorded(clock)).movedim(-1, 0)
        keep = real & (torch.rand_like(time) * ceiling * self.top_gain() < rate * gain)
        rows = torch.cat([time[..., None], source[..., None].to(time), mark.to(time)], -1)
        rows = torch.where(keep[..., None], rows[..., : num_columns(self.population)], 0.0)
        rows[..., 0] = torch.where(keep, time, torch.inf)
        return compact(rows.movedim(0, -2)), not bool((real & (rate > ceiling)).any())


def spikes_along(sensors: Sensors, grid: Tensor, path: Tensor) -> Tensor:
    """Spikes for a ``path [..., T, n]`` that runs straight between the times ``grid [..., T]``.

    Where the population knows no bound on its rates, those at the path's points suggest one.
    """
    bound = sensors.population.rate_bound().to(grid)
    if not bound.isfinite().all():
        parts = matvec(sensors.sensing, path.movedim(-2, 0)).split(64)
        bound = 1.5 * torch.stack([sensors.population.rate(part).amax(0) for part in parts]).amax(0).to(grid)
        require(bound >= 0, "the population's rate is negative or NaN along the path")
    while True:
        candidates = sensors.candidates(bound, grid[..., 0], grid[..., -1])
        states = interpolate(grid, path, candidates.time.movedim(0, -1)).movedim(-2, 0)
        spikes, bounded = sensors.thin(candidates, states)
        if bounded:
            return spikes
        bound = 2 * bound


def compact(spikes: Tensor) -> Tensor:
    """Sort ``[..., events, columns]`` by time, and cut off the padding that no trial needs."""
    time, order = spikes[..., 0].sort(dim=-1, stable=True)
    return take(spikes, order[..., : largest(time.isfinite().sum(-1))], 1)


def check_size(count: Tensor) -> Tensor:
    """Refuse to draw too many points, all trials together."""
    if not float(count.sum()) <= MAX_CANDIDATES:
        raise ValueError(f"this simulation needs over {MAX_CANDIDATES:.0e} candidate spikes; {SMALLER}")
    return count


def largest(count: Tensor) -> int:
    """The largest count in a batch, which may be empty."""
    return int(count.max()) if count.numel() else 0
