"""A whole generative model: where the state starts, how it moves, who senses it, and when."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from .arguments import (
    TensorLike,
    as_tensor,
    broadcast_batch,
    common_dtype,
    require_finite,
    require_nonnegative,
)
from .dynamics import Dynamics
from .linalg import matmul, matvec, root
from .mixture import Mixture, read_gaussian
from .population import Population
from .thinning import Sensors
from .timeline import Timeline


@dataclass(frozen=True)
class Process:
    """The parts of a model, checked against each other. The tensors share one type and device.

    Where there is a ``mixture``, ``mean`` and ``scale_tril`` are only the moments of the start. Code that does not
    read ``mixture`` must call :meth:`require_plain` or :meth:`require_one_gaussian`.
    """

    mean: Tensor
    scale_tril: Tensor
    dynamics: Dynamics
    sensing: Tensor
    population: Population
    timeline: Timeline
    batch_shape: torch.Size
    mixture: Mixture | None = None

    @classmethod
    def assemble(
        cls,
        initial_dist: Distribution,
        dynamics: Dynamics,
        population: Population,
        timeline: Timeline,
        observation_matrix: TensorLike | None,
        mixture: Mixture | None = None,
    ) -> "Process":
        """Check that the parts fit together."""
        if not isinstance(population, Population):
            raise ValueError(f"population must be Neurons or another population, not {type(population).__name__}")
        if mixture is None:
            mean, scale_tril = read_initial(initial_dist, dynamics, population, observation_matrix)
        else:
            mean, cov = mixture.initial.moments()
            mean, scale_tril = _check_initial(mean, root(cov), dynamics, population, observation_matrix)
        sensing = read_sensing(observation_matrix, population.dim, mean)
        batch_shape = broadcast_batch(
            initial_dist=initial_dist.batch_shape,
            dynamics=dynamics.batch_shape_from(mean),
            population=population.batch_shape,
            observation_matrix=sensing.shape[:-2],
            duration=timeline.batch_shape,
            **(mixture.batch_shapes if mixture else {}),
        )
        if timeline.control is not None:
            dynamics.forcing(timeline.control[1][..., :0, :], mean)
        return cls(mean, scale_tril, dynamics, sensing, population, timeline, batch_shape, mixture)

    @property
    def dim(self) -> int:
        """The size of the state."""
        return int(self.mean.size(-1))

    @property
    def sensors(self) -> Sensors:
        """The parts that turn a path into spikes."""
        return Sensors(self.sensing, self.population, self.timeline)

    def validate(self) -> None:
        """Check the values that no part checks for itself."""
        require_finite(initial_dist=self.mean, observation_matrix=self.sensing)
        require_nonnegative(initial_dist=self.scale_tril.diagonal(dim1=-2, dim2=-1))
        self.timeline.validate()
        if self.mixture:
            self.mixture.validate()

    def require_one_gaussian(self, user: str) -> None:
        """Refuse, for ``user``, a model that needs the mixture filter."""
        if self.mixture is not None:
            raise ValueError(
                f"{user} works with one Gaussian, and cannot honour num_components, restart_rate, period or a "
                "mixture as initial_dist; build the process without them"
            )

    def require_plain(self, user: str, *, mixed_start: bool = False) -> None:
        """Refuse restarts and circular coordinates for ``user``, and a mixture at time 0 unless ``mixed_start``."""
        if self.mixture is None:
            return
        given = {
            "restart_rate": self.mixture.restart_rate is not None,
            "period": self.mixture.period is not None,
            "a mixture as initial_dist": self.mixture.initial.weights.size(-1) > 1 and not mixed_start,
        }
        if names := " or ".join(name for name, used in given.items() if used):
            raise ValueError(f"{user} cannot honour {names}; build the process without it")

    def initial_cov(self, like: Tensor) -> Tensor:
        """The covariance at time 0, in the type of ``like``."""
        scale = self.scale_tril.to(like)
        return matmul(scale, scale.mT)

    def draw_initial(self, shape: torch.Size) -> Tensor:
        """States ``[*shape, n]`` at time 0, for a caller that moves them by the dynamics alone."""
        self.require_plain("drawing paths", mixed_start=True)
        if self.mixture:
            return self.mixture.draw_initial(shape).to(self.mean)
        noise = torch.randn(*shape, self.dim, dtype=self.mean.dtype, device=self.mean.device)
        return self.mean + matvec(self.scale_tril, noise)


def read_initial(initial_dist: Distribution, dynamics: Dynamics, *others: object) -> tuple[Tensor, Tensor]:
    """The mean and Cholesky factor of a Gaussian start, in the widest type among the model's parts."""
    gaussian = read_gaussian(initial_dist)
    if gaussian is None:
        raise ValueError("initial_dist must be a MultivariateNormal, or a Normal over a vector with .to_event(1)")
    return _check_initial(*gaussian, dynamics, *others)


def _check_initial(mean: Tensor, scale_tril: Tensor, dynamics: Dynamics, *others: object) -> tuple[Tensor, Tensor]:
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
