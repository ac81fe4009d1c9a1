"""A whole generative model: how the state moves, who senses it, and when."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_tensor, broadcast_batch, require_finite
from .geometry import sensed_period
from .mixture import Origin
from .population import Population
from .prior import Prior
from .spikes import read_spikes
from .thinning import Sensors
from .timeline import Timeline, read_times


@dataclass(frozen=True)
class Process:
    """The parts of a model, checked against each other. The tensors share one type and device."""

    prior: Prior
    sensing: Tensor
    population: Population
    timeline: Timeline
    batch_shape: torch.Size

    @classmethod
    def assemble(
        cls, prior: Prior, population: Population, timeline: Timeline, observation_matrix: TensorLike | None
    ) -> "Process":
        """Check that the parts fit together."""
        if not isinstance(population, Population):
            raise ValueError(f"population must be Neurons or another population, not {type(population).__name__}")
        sensing = read_sensing(observation_matrix, population.dim, prior.like)
        batch_shape = broadcast_batch(
            **{"initial_dist, dynamics and restarts": prior.batch_shape},
            population=population.batch_shape,
            observation_matrix=sensing.shape[:-2],
            duration=timeline.batch_shape,
        )
        if timeline.control is not None:
            prior.dynamics.forcing(timeline.control[1][..., :0, :], prior.like)
        return cls(prior, sensing, population.on_circles(sensed_period(sensing, prior.period)), timeline, batch_shape)

    @property
    def dim(self) -> int:
        """The size of the state."""
        return int(self.sensing.size(-1))

    @property
    def sensors(self) -> Sensors:
        """The parts that turn a path into spikes."""
        return Sensors(self.sensing, self.population, self.timeline)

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
