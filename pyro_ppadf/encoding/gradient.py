"""An unbiased gradient of the expected squared error in a population's parameters.

The parameters act in three ways, and each has its term:

- on the filter, for given spikes: its own adjoint;
- on the marks: they are drawn differentiably, and each becomes the centre of a field of the filter's;
- on which spikes there are. For a Poisson process, Mecke's formula gives this term as the sum over spikes of
  ``grad log rate * (error - error without that spike)``. A few spikes of each trial stand for them all.

Taking a spike away changes the error little, so this is far less noisy than the score of the whole trial.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..engines.filtering import run_filter
from ..model.population import Population
from ..model.spikes import num_columns
from ..model.table import FieldTable, fields_of_spike
from ..ops.linalg import concatenate, take
from .evaluation import draw_trials, squared_error


class _Relay(Population):
    """Another population, for a subclass to change in part."""

    def __init__(self, population: Population) -> None:
        self.population, self.dim, self.num_sources = population, population.dim, population.num_sources
        self.batch_shape, self.dtype = population.batch_shape, population.dtype

    def rate(self, sensed: Tensor) -> Tensor:
        return self.population.rate(sensed)

    def table(self) -> FieldTable:
        return self.population.table()

    def rate_bound(self) -> Tensor:
        return self.population.rate_bound()

    def validate(self) -> None:
        self.population.validate()


class _Witness(_Relay):
    """In simulation, marks each spike with the sensed state that caused it."""

    continuous = True

    def propose(self, sensed: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.population.propose(sensed, source)[0], sensed


class _Placed(_Relay):
    """In filtering, gives each marked spike a source of its own. Its mark is then a parameter, with a gradient."""

    def __init__(self, population: Population, source: Tensor, mark: Tensor) -> None:
        super().__init__(population)
        table = population.table().to(mark)
        own = torch.arange(source.size(-1), device=source.device)
        members = torch.nn.functional.pad(
            own[:, None] + table.spike_fields.size(-2), (0, table.members.size(-1) - 1), value=-1
        )
        self.source = torch.where(table.marked[source], own + self.num_sources, source)
        self.num_sources += len(own)
        self._table = table._replace(
            spike_fields=concatenate([table.spike_fields, fields_of_spike(table, source, mark).pack()[..., 0, :]], -2),
            members=torch.cat([table.members, members]),
            marked=table.marked.new_zeros(self.num_sources),
        )

    def table(self) -> FieldTable:
        return self._table


def error_with_gradient(
    process: PointProcessHMM, times: Tensor, weights: Tensor, num_trials: int, num_probes: int
) -> Tensor:
    """The weighted squared errors ``[num_trials]`` of fresh trials. Their gradient holds for the population alone.

    The filter runs ``1 + num_probes`` times on each trial.
    """
    model, population = process.model, process.population
    states, seen, weight = draw_trials(replace(model, population=_Witness(population)), times, torch.Size([num_trials]))
    seen = torch.nn.functional.pad(seen, (0, 0, 0, 1), value=torch.inf)  # at least one row, even in silence
    time, real = seen[..., 0], seen[..., 0].isfinite()
    source = torch.where(real, seen[..., 1], 0.0).long()
    sensed = torch.where(
        real[..., None], seen[..., 2:], model.sensing.detach().double() @ model.prior.like.detach().double()
    )
    rate, mark = population.propose(sensed.to(model.prior.like), source)

    def error(sensors: Population, spikes: Tensor) -> Tensor:
        run = run_filter(replace(model, population=sensors), spikes, times, process.options)
        return squared_error(run.filtered().mean, states, weights)

    spikes = torch.cat([time[..., None], source[..., None], mark.detach()], -1)[..., : num_columns(population)]
    if population.continuous:
        placed = _Placed(population, source, mark.double())
        errors = error(placed, torch.stack([time, placed.source], -1))
    else:
        errors = error(population, spikes)

    with torch.no_grad():
        probes, share = _choose_probes(real.sum(-1), num_probes)
        rows = torch.arange(time.size(-1) - 1, device=time.device)
        effect = errors - error(population, take(spikes, rows + (rows >= probes.T[..., None]), 1))
    log_rate = torch.where(share > 0, take(rate, probes), 1.0).log()
    return weight * (errors + (share * effect.T * (log_rate - log_rate.detach())).sum(-1))


def _choose_probes(count: Tensor, num_probes: int) -> tuple[Tensor, Tensor]:
    """One random spike from each of ``num_probes`` runs of a trial's spikes, and how many it stands for."""
    edges = count[:, None] * torch.arange(num_probes + 1, device=count.device) // num_probes
    share = edges.diff()
    return edges[:, :-1] + (torch.rand(share.shape, device=count.device) * share).long(), share
