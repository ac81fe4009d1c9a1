"""A whole generative model: where the state starts, how it moves, who senses it, and when."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from .arguments import (
    TensorLike,
    as_tensor,
    broadcast_batch,
    common_dtype,
    require_finite,
    require_nonnegative,
)
from .dynamics import Dynamics
from .linalg import matmul, matvec
from .population import Population
from .timeline import Timeline


@dataclass(frozen=True)
class Process:
    """The parts of a model, checked against each other. The tensors share one type and device."""

    mean: Tensor
    scale_tril: Tensor
    dynamics: Dynamics
    sensing: Tensor
    population: Population
    timeline: Timeline
    batch_shape: torch.Size

    @classmethod
    def assemble(
        cls,
        initial_dist: Distribution,
        dynamics: Dynamics,
        population: Population,
        timeline: Timeline,
        observation_matrix: TensorLike | None,
    ) -> "Process":
        """Check that the parts fit together."""
        if not isinstance(population, Population):
            raise ValueError(f"population must be Neurons or another population, not {type(population).__name__}")
        mean, scale_tril = read_initial(initial_dist, dynamics, population, observation_matrix)
        sensing = read_sensing(observation_matrix, population.dim, mean)
        batch_shape = broadcast_batch(
            initial_dist=initial_dist.batch_shape,
            dynamics=dynamics.batch_shape,
            population=population.batch_shape,
            observation_matrix=sensing.shape[:-2],
            duration=timeline.batch_shape,
        )
        if timeline.control is not None:
            dynamics.forcing(timeline.control[1][..., :0, :], mean)
        return cls(mean, scale_tril, dynamics, sensing, population, timeline, batch_shape)

    @property
    def dim(self) -> int:
        """The size of the state."""
        return int(self.mean.size(-1))

    def validate(self) -> None:
        """Check the values that no part checks for itself."""
        require_finite(initial_dist=self.mean, observation_matrix=self.sensing)
        require_nonnegative(initial_dist=self.scale_tril.diagonal(dim1=-2, dim2=-1))
        self.timeline.validate()

    def initial_cov(self, like: Tensor) -> Tensor:
        """The covariance at time 0, in the type of ``like``."""
        scale = self.scale_tril.to(like)
        return matmul(scale, scale.mT)

    def draw_initial(self, shape: torch.Size) -> Tensor:
        """States ``[*shape, n]`` at time 0."""
        noise = torch.randn(*shape, self.dim, dtype=self.mean.dtype, device=self.mean.device)
        return self.mean + matvec(self.scale_tril, noise)


def read_initial(initial_dist: Distribution, dynamics: Dynamics, *others: object) -> tuple[Tensor, Tensor]:
    """The mean and Cholesky factor of a Gaussian start, in the widest type among the model's parts."""
    if isinstance(initial_dist, MultivariateNormal):
        mean, scale_tril = initial_dist.loc, initial_dist._unbroadcasted_scale_tril
    elif (
        isinstance(initial_dist, Independent)
        and isinstance(initial_dist.base_dist, Normal)
        and len(initial_dist.event_shape) == 1
    ):
        mean, scale_tril = initial_dist.base_dist.loc, initial_dist.base_dist.scale.diag_embed()
    else:
        raise ValueError("initial_dist must be a MultivariateNormal, or a Normal over a vector with .to_event(1)")
    if not isinstance(dynamics, Dynamics):
        raise ValueError(f"dynamics must be LinearDynamics or NonlinearDynamics, not {type(dynamics).__name__}")
    if dynamics.dim not in (None, int(mean.size(-1))):
        raise ValueError(f"initial_dist has {mean.size(-1)} dimensions, but dynamics has {dynamics.dim}")
    dtype = common_dtype(mean, dynamics, *others)
    return mean.to(dtype), scale_tril.to(dtype)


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
