"""Distributions over the hidden path at given times: its prior and its posterior."""

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from ..adf.smoother import BackwardChain
from ..model.arguments import TensorLike, broadcast_batch, require
from ..model.dynamics import Dynamics, LinearDynamics, NonlinearDynamics
from ..model.linalg import affine_scan, invert, matmul, matvec, root
from ..model.process import read_initial
from ..model.spikes import lead
from ..model.timeline import Signal, Timeline, read_times
from ..model.transition import Propagator


class Expandable(TorchDistribution):
    """A distribution whose methods broadcast to ``batch_shape`` themselves, so ``expand`` keeps them all."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.real, 2)

    @property
    def event_dim(self) -> int:
        return 2

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        shape = torch.Size(map(int, batch_shape))
        if broadcast_batch(current=self.batch_shape, batch_shape=shape) != shape:
            raise ValueError(f"batch_shape {list(shape)} is smaller than the current one, {list(self.batch_shape)}")
        new = copy.copy(self)
        new._batch_shape = shape
        return new

    def _broadcast(self, log_prob: Tensor) -> Tensor:
        return log_prob + log_prob.new_zeros(self.batch_shape)


def unmasked(distribution: Any) -> Any:
    """The distribution of a sample site, without a ``.mask`` around it."""
    return distribution.base_dist if isinstance(distribution, MaskedDistribution) else distribution


class _Path(Expandable):
    has_rsample = True

    def _noise(self, sample_shape: Any, like: Tensor) -> Tensor:
        return torch.randn(self._extended_shape(torch.Size(sample_shape)), dtype=like.dtype, device=like.device)

    def _read(self, path: Tensor) -> Tensor:
        if path.shape[-2:] != self.event_shape:
            raise ValueError(f"a path must have shape [..., T, n] = {list(self.event_shape)}, not {list(path.shape)}")
        return path.double()


def _log_normal(residual: Tensor, cov: Tensor) -> Tensor:
    """The log density of ``N(0, cov)`` at each residual."""
    scale = root(cov)
    diagonal = scale.diagonal(dim1=-2, dim2=-1)
    require(
        diagonal != 0,
        "the path has no density: between two of its times some direction of the state gets no noise. Give the "
        "dynamics some diffusion there, or space the times more widely",
    )
    white = matvec(invert(scale)[0], residual)
    return -(white**2 / 2 + diagonal.log() + math.log(2 * math.pi) / 2).sum(-1)


class PathPosterior(_Path):
    """The Gauss-Markov distribution over paths ``[T, n]`` that :meth:`PointProcessHMM.posterior` returns."""

    def __init__(self, chain: BackwardChain, dtype: torch.dtype) -> None:
        self._chain, self._dtype = chain, dtype
        super().__init__(chain.shift.shape[:-2], chain.shift.shape[-2:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._chain.marginals()[0].to(self._dtype).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self._chain.marginals()[1].diagonal(dim1=-2, dim2=-1).to(self._dtype).expand(self.shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._chain.draw(self._noise(sample_shape, self._chain.shift)).to(self._dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        path, (matrix, shift, cov) = self._read(value), (part.double() for part in self._chain)
        residual = path - matvec(matrix, path.roll(-1, -2)) - shift
        return self._broadcast(_log_normal(residual, cov).sum(-1).to(self._dtype))


class DiffusionPath(_Path):
    """The prior over the states ``[T, n]`` at the given times.

    Linear dynamics are solved exactly. Nonlinear ones take one Euler-Maruyama step from each time to the next.

    :param initial_dist: the Gaussian state at time 0.
    :param dynamics: how it moves.
    :param times: ``[..., T]``, strictly increasing. Nonlinear dynamics need the first to be 0.
    :param control: as for :class:`PointProcessHMM`. It may change only at the given times.
    """

    def __init__(
        self,
        initial_dist: Distribution,
        dynamics: Dynamics,
        times: TensorLike,
        *,
        control: Signal | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.initial_dist, self.dynamics, self.control = initial_dist, dynamics, control
        self._mean, self._scale = read_initial(initial_dist, dynamics)
        self.times = read_times(times, self._mean.device)
        if not self.times.size(-1):
            raise ValueError("times is empty; give at least one")
        require(self.times.diff() > 0, "times must be strictly increasing")
        if isinstance(dynamics, NonlinearDynamics):
            require(self.times[..., 0] == 0, "times must start at 0 for nonlinear dynamics")
        self._timeline = Timeline(self.times[..., -1], control=control, device=self._mean.device)
        batch_shape = broadcast_batch(
            initial_dist=initial_dist.batch_shape,
            dynamics=dynamics.batch_shape_from(self._mean),
            times=self._timeline.batch_shape,
        )
        super().__init__(batch_shape, torch.Size([self.times.size(-1), self._mean.size(-1)]), validate_args)

    def _steps(self, rank: int) -> tuple[Tensor, Tensor]:
        """The time since the previous point, and the forcing during it, with time leading."""
        before = torch.nn.functional.pad(self.times[..., :-1], (1, 0))
        elapsed = self.times - before
        control = self._timeline.control_at(before + elapsed / 2)
        if control is not None:
            for share in (1e-3, 1 - 1e-3):
                other = self._timeline.control_at(before + elapsed * share)
                require(
                    torch.as_tensor(other == control),
                    "control changes between two of the path's times; add its times to them",
                )
        return lead(elapsed, 0, rank), lead(self.dynamics.forcing(control, elapsed), 1, rank)

    def _linear_chain(self, dynamics: LinearDynamics, rank: int) -> tuple[Tensor, Tensor, Tensor]:
        """``x[k] = matrix[k] x[k-1] + shift[k] + N(0, cov[k])``, where the first entry stands alone."""
        elapsed, forcing = self._steps(rank)
        matrix, response, cov = Propagator(*dynamics.matrices(elapsed), elapsed)(elapsed)
        start = matrix * (torch.arange(len(matrix), device=matrix.device) == 0).reshape(-1, *[1] * (rank + 2))
        spread = matmul(start, self._scale.double())
        shift = matvec(response, forcing) + matvec(start, self._mean.double())
        return matrix - start, shift, cov + matmul(spread, spread.mT)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self._noise(sample_shape, self._mean).movedim(-2, 0)
        if isinstance(self.dynamics, LinearDynamics):
            matrix, shift, cov = self._linear_chain(self.dynamics, noise.dim() - 2)
            return affine_scan(matrix, shift + matvec(root(cov), noise))[0].movedim(0, -2).to(noise)
        elapsed, forcing = self._steps(noise.dim() - 2)
        states = [self._mean + matvec(self._scale, noise[0])]
        for k in range(1, len(noise)):
            mean, cov = self._euler(states[-1], elapsed[k], forcing[k % len(forcing)])
            states.append((mean + matvec(root(cov), noise[k])).to(noise))
        return torch.stack(states, -2)

    def _euler(self, state: Tensor, elapsed: Tensor, forcing: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(self.dynamics, NonlinearDynamics)
        drift, diffusion = self.dynamics.coefficients(state.to(self._mean))
        return state + (drift + forcing) * elapsed[..., None], matmul(diffusion, diffusion.mT) * elapsed[
            ..., None, None
        ]

    def log_prob(self, value: Tensor) -> Tensor:
        value._has_prior = True  # type: ignore[attr-defined]  # AutoADF asks whether its draw met a prior
        rank = max(len(self.batch_shape), value.dim() - 2)
        path = lead(self._read(value), 1, rank)
        if isinstance(self.dynamics, LinearDynamics):
            matrix, shift, cov = self._linear_chain(self.dynamics, rank)
            total = _log_normal(path - matvec(matrix, path.roll(1, 0)) - shift, cov).sum(0)
        else:
            elapsed, forcing = self._steps(rank)
            mean, cov = self._euler(path[:-1], elapsed[1:], forcing[min(1, len(forcing) - 1) :])
            scale = self._scale.double()
            total = _log_normal(path[0] - self._mean, matmul(scale, scale.mT)) + _log_normal(path[1:] - mean, cov).sum(
                0
            )
        return self._broadcast(total.to(self._mean.dtype))
