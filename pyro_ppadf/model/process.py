"""A whole generative model: how the state moves, who senses it, and when."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_tensor, broadcast_batch, require_finite
from .confinement import Confinement
from .geometry import sensed_period
from .history import Excitation, Fired
from .mixture import Origin
from .population import Population
from .prior import Prior
from .spikes import read_spikes
from .table import FieldTable, join_tables
from .thinning import Sensors
from .timeline import Timeline, read_times


@dataclass(frozen=True)
class Process:
    """The parts of a model, checked against each other. The tensors share one type and device.

    ``excitation`` is the population's spike history, with what is still due from before this timeline.
    """

    prior: Prior
    sensing: Tensor
    population: Population
    timeline: Timeline
    batch_shape: torch.Size
    excitation: Excitation | None
    confinement: Confinement | None

    @classmethod
    def assemble(
        cls,
        prior: Prior,
        population: Population,
        timeline: Timeline,
        observation_matrix: TensorLike | None,
        confinement: Confinement | None = None,
    ) -> "Process":
        """Check that the parts fit together."""
        if not isinstance(population, Population):
            raise ValueError(f"population must be Neurons or another population, not {type(population).__name__}")
        sensing = read_sensing(observation_matrix, population.dim, prior.like)
        if not isinstance(confinement, Confinement | None):
            raise ValueError(f"confinement must be a Confinement, not {type(confinement).__name__}")
        if confinement is not None and confinement.dim != population.dim:
            raise ValueError(
                f"the confinement has {confinement.dim} dimensions; give it the {population.dim} that the population "
                "senses, with a precision of zero in those that are free"
            )
        timeline.check_sources(population.num_sources)
        prior.dynamics.source_gain(population.num_sources)
        batch_shape = broadcast_batch(
            **{"initial_dist, dynamics and restarts": prior.batch_shape},
            population=population.batch_shape,
            observation_matrix=sensing.shape[:-2],
            duration=timeline.batch_shape,
            confinement=() if confinement is None else confinement.batch_shape,
        )
        if timeline.control is not None:
            prior.dynamics.regime_forcing(timeline.control[1][..., :0, :], prior.like)
        population = population.on_circles(sensed_period(sensing, prior.period))
        excitation = population.excitation(sensing.device)
        return cls(prior, sensing, population, timeline, batch_shape, excitation, confinement)

    @property
    def dim(self) -> int:
        """The size of the state."""
        return int(self.sensing.size(-1))

    @property
    def sensors(self) -> Sensors:
        """The parts that turn a path into spikes."""
        return Sensors(self.sensing, self.population, self.timeline, self.regime_gain)

    @property
    def regime_gain(self) -> Tensor | None:
        """The factor ``[..., R, N]`` on each source's rate in each regime, unless all are 1."""
        return self.prior.dynamics.source_gain(self.population.num_sources)

    def table(self, own: FieldTable) -> FieldTable:
        """All that the filter hears, given the population's ``own`` table. A confinement is one more source."""
        modulated = self.timeline.neuron_gain is not None or self.regime_gain is not None
        table = own.with_flat_fields() if modulated else own
        return table if self.confinement is None else join_tables([table, self.confinement.table().to(table.fields)])

    def after(self, time: Tensor, spikes: Tensor, start: Origin) -> "Process":
        """The rest of the trial from ``time [...]`` on, given the spikes up to then and the state's ``start``."""
        rest, excitation = self.during(self.timeline.after(time), start), self.excitation
        if excitation is None:
            return rest
        pending = excitation.pending_at(Fired.of(spikes), time)
        shape = broadcast_batch(process=rest.batch_shape, spikes=pending.shape[:-2])
        return replace(rest, excitation=excitation._replace(pending=pending), batch_shape=shape)

    def during(self, timeline: Timeline, start: Origin | None = None) -> "Process":
        """The same model on another timeline, and perhaps from another start."""
        prior = self.prior if start is None else self.prior.starting_from(start)
        batch_shape = broadcast_batch(process=self.batch_shape, start=prior.batch_shape, time=timeline.batch_shape)
        return replace(self, prior=prior, timeline=timeline, batch_shape=batch_shape)

    def validate(self) -> None:
        """Check the values that no part checks for itself."""
        self.prior.validate()
        require_finite(observation_matrix=self.sensing)
        self.timeline.validate()
        if self.confinement is not None:
            self.confinement.parts.validate()

    def read_spikes(self, spikes: TensorLike) -> Tensor:
        """A user's spikes, checked."""
        value = read_spikes(spikes, self.population, self.timeline)
        broadcast_batch(spikes=value.shape[:-2], process=self.batch_shape)
        return value

    def read_times(self, times: TensorLike) -> Tensor:
        """A user's times, checked."""
        grid = read_times(times, self.timeline.duration.device)
        self.shape_with(grid)
        return grid

    def shape_with(self, times: Tensor) -> torch.Size:
        """The batch shape of results at ``times [..., T]``."""
        return broadcast_batch(process=self.batch_shape, times=times.shape[:-1])


def read_sensing(observation_matrix: TensorLike | None, rows: int, state: Tensor) -> Tensor:
    """The matrix ``H``, by default the identity."""
    columns = int(state.size(-1))
    if observation_matrix is None:
        if rows != columns:
            raise ValueError(
                f"the population senses {rows} dimensions and the state has {columns}; "
                f"give an observation_matrix of shape [{rows}, {columns}]"
            )
        return torch.eye(rows, dtype=state.dtype, device=state.device)
    sensing = as_tensor("observation_matrix", observation_matrix, state.dtype, state.device)
    if sensing.shape[-2:] != (rows, columns):
        raise ValueError(f"observation_matrix must have shape [..., {rows}, {columns}], not {list(sensing.shape)}")
    return sensing
