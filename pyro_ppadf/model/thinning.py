"""Spikes in continuous time along a path: candidates at a bounding rate, each kept with the true rate's share.

Tensors here have time as their first dimension, unless their shapes say otherwise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.arguments import require
from ..ops.linalg import matvec, take
from .population import Population
from .regimes import RegimePath
from .spikes import compact, largest, num_columns
from .timeline import Timeline, count_before, interpolate

MAX_CANDIDATES = 2e9
"""The most candidate spikes that one call draws."""

SMALLER = "shorten the duration, lower the rates, or simulate fewer trials at a time"


class Candidates(NamedTuple):
    """Possible spikes, the ``bound`` on each one's rate, and the ``ceiling`` that the top gains raise it to.

    Rows that are not ``real`` are padding.
    """

    time: Tensor
    source: Tensor
    bound: Tensor
    ceiling: Tensor
    real: Tensor


class Sensors(NamedTuple):
    """All that turns a path into spikes, bursts aside. ``regime_gain`` is ``[..., R, sources]``."""

    sensing: Tensor
    population: Population
    timeline: Timeline
    regime_gain: Tensor | None = None

    def top_gain(self) -> Tensor | float:
        """The highest gain in each trial."""
        return 1.0 if self.timeline.gain is None else self.timeline.gain[1].amax(-1)

    def with_top_gains(self, rates: Tensor) -> Tensor:
        """The ``rates [..., sources]`` under the highest gains that are each source's own."""
        for gain in (self.timeline.neuron_gain and self.timeline.neuron_gain[1], self.regime_gain):
            rates = rates if gain is None else rates * gain.amax(-2).to(rates)
        return rates

    def mean_count(self) -> Tensor:
        """A bound on the mean number of spikes in each trial; infinite where the rates have no known bound."""
        bound = (
            self.with_top_gains(self.population.rate_bound())
            .nan_to_num(0.0, torch.inf)
            .sum(-1)
            .to(self.timeline.duration)
        )
        return (bound * self.top_gain() * self.timeline.duration).nan_to_num(0.0, torch.inf)

    def candidates(self, bound: Tensor, start: Tensor, stop: Tensor) -> Candidates:
        """Poisson processes between two times, at the rates ``bound [..., sources]`` times the top gains."""
        raised = self.with_top_gains(bound)
        cumulative = raised.cumsum(-1)
        length = (stop.minimum(self.timeline.duration) - start).clamp(min=0)
        expected = cumulative[..., -1] * self.top_gain() * length
        rows = torch.poisson(check_size(expected))
        real = torch.arange(max(largest(rows), 1)).to(start).reshape(-1, *[1] * start.dim()) < rows
        when, who = torch.rand(2, *real.shape, dtype=start.dtype, device=start.device)
        source = count_before(cumulative, (who * cumulative[..., -1]).movedim(0, -1), inclusive=True)
        source = source.clamp(max=bound.size(-1) - 1)
        own, ceiling = (take(rates, source).movedim(-1, 0) for rates in (bound, raised))
        return Candidates(start + when * length, source.movedim(-1, 0), own, ceiling * self.top_gain(), real)

    def thin(self, candidates: Candidates, states: Tensor, regimes: RegimePath | None) -> tuple[Tensor, bool]:
        """The spikes ``[..., events, columns]``, given the state at each candidate, and whether the bound held."""
        time, source, bound, ceiling, real = candidates
        rate, mark = self.population.propose(matvec(self.sensing, states), source)
        clock, who = time.movedim(0, -1), source.movedim(0, -1)
        gain = self.timeline.source_gain_at(clock, who) * self.timeline.recorded(clock)
        if self.regime_gain is not None and regimes is not None:
            place = regimes.at(time).movedim(0, -1) * self.population.num_sources + who
            gain = gain * take(self.regime_gain.flatten(-2).to(gain), place)
        keep = real & (torch.rand_like(time) * ceiling < rate * gain.movedim(-1, 0))
        rows = torch.cat([time[..., None], source[..., None].to(time), mark.to(time)], -1)
        rows = torch.where(keep[..., None], rows[..., : num_columns(self.population)], 0.0)
        rows[..., 0] = torch.where(keep, time, torch.inf)
        return compact(rows.movedim(0, -2)), not bool((real & (rate > bound)).any())


def spikes_along(sensors: Sensors, grid: Tensor, path: Tensor, regimes: RegimePath | None = None) -> Tensor:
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
        spikes, bounded = sensors.thin(candidates, states, regimes)
        if bounded:
            return spikes
        bound = 2 * bound


def check_size(count: Tensor) -> Tensor:
    """Refuse to draw too many points, all trials together."""
    if not float(count.sum()) <= MAX_CANDIDATES:
        raise ValueError(f"this simulation needs over {MAX_CANDIDATES:.0e} candidate spikes; {SMALLER}")
    return count
