"""How the hidden state moves."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops.arguments import (
    TensorLike,
    as_matrix,
    as_tensors,
    as_vector,
    broadcast_batch,
    common_dtype,
    require,
    require_finite,
    validating,
)
from ..ops.linalg import matmul, matvec, outer
from ..ops.quadrature import check_degree
from .geometry import wrap


class Dynamics:
    """What linear and nonlinear dynamics share: the terms of the drift that do not depend on the state."""

    dim: int | None
    dtype: torch.dtype | None
    batch_shape: torch.Size
    offset: Tensor
    control_matrix: Tensor | None = None
    num_regimes: int = 1

    def validate(self) -> None:
        """Check the values of the parameters."""
        require_finite(offset=self.offset, control_matrix=self.control_matrix)

    def batch_shape_from(self, state: Tensor) -> torch.Size:
        """The batch shape of a process that starts at ``state``."""
        return self.batch_shape

    def on_circles(self, period: Tensor) -> "Dynamics":
        """The same dynamics for a state with this ``period [n]``."""
        raise NotImplementedError

    def forcing(self, control: Tensor | None, like: Tensor) -> Tensor:
        """``offset + control_matrix u`` as ``[..., K, n]``, for controls ``[..., K, p]``."""
        offset = self.offset.to(like)[..., None, :]
        if control is None:
            return offset
        if self.control_matrix is None:
            raise ValueError("control was given, but the dynamics have no control_matrix to apply it through")
        if control.size(-1) != self.control_matrix.size(-1):
            raise ValueError(
                f"control has {control.size(-1)} columns, but control_matrix takes {self.control_matrix.size(-1)}"
            )
        return offset + matvec(self.control_matrix.to(like)[..., None, :, :], control.to(like))

    def regime_forcing(self, control: Tensor | None, like: Tensor) -> Tensor:
        """The same in each regime, ``[..., K, R, n]``."""
        return self.forcing(control, like)[..., None, :]

    def regime_matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise's covariance ``[..., R, n, n]`` in each regime, for dynamics that are linear."""
        raise NotImplementedError

    def source_gain(self, num_sources: int) -> Tensor | None:
        """The factor ``[..., R, N]`` on each source's rate in each regime, unless all are 1."""
        return None


class LinearDynamics(Dynamics):
    """How a state of ``n`` coordinates moves, if its velocity is linear in the state, plus noise.

    ``dX = (drift X + offset + control_matrix u) dt + diffusion dW``, where ``W`` is Brownian motion.

    Leading dimensions are batch dimensions. A number stands for that multiple of the identity.

    :param drift: ``[..., n, n]``, per second; it may be zero or singular.
    :param diffusion: ``[..., n, k]``, in the state's units per square root of a second; it may be zero or singular.
    :param offset: ``[..., n]``, in the state's units a second; by default zero.
    :param control_matrix: ``[..., n, p]``, the velocity that each unit of the process's ``control`` input ``u`` adds.

    A rat that runs at 20 cm/s, in a random walk that gains a variance of 9 cm² a second:

    >>> running = ppadf.LinearDynamics(0.0, 3.0, offset=20.0)
    >>> start = dist.Normal(torch.zeros(1), 4.0).to_event(1)
    >>> after_a_second = ppadf.DiffusionPath(start, running, [1.0]).sample((10_000,))
    >>> round(after_a_second.mean().item()), round(after_a_second.std().item())  # the variance is 16 + 9
    (20, 5)
    """

    dim: int

    def __init__(
        self,
        drift: TensorLike,
        diffusion: TensorLike,
        *,
        offset: TensorLike | None = None,
        control_matrix: TensorLike | None = None,
    ) -> None:
        self.dtype = common_dtype(drift, diffusion, offset, control_matrix)
        a, d, c, b = as_tensors(
            drift=drift,
            diffusion=diffusion,
            offset=0.0 if offset is None else offset,
            control_matrix=0.0 if control_matrix is None else control_matrix,
        )
        self.drift = as_matrix("drift", a, int(d.size(-2)) if a.dim() == 0 and d.dim() > 1 else None)
        self.dim = int(self.drift.size(-1))
        self.diffusion = as_matrix("diffusion", d, self.dim, square=False)
        self.offset = as_vector("offset", c, self.dim)
        self.control_matrix = None
        if control_matrix is not None:
            self.control_matrix = as_matrix("control_matrix", b, self.dim, square=False)
        self.batch_shape = broadcast_batch(
            drift=a.shape[:-2], diffusion=d.shape[:-2], offset=c.shape[:-1], control_matrix=b.shape[:-2]
        )
        if validating():
            self.validate()

    def validate(self) -> None:
        require_finite(drift=self.drift, diffusion=self.diffusion)
        super().validate()

    def on_circles(self, period: Tensor) -> "LinearDynamics":
        require(
            (self.drift.to(period.device) == 0) | (period == 0),
            "the drift depends on a coordinate that has a period, so it would jump at each turn; make that "
            "column of the drift zero (decay=0 for ornstein_uhlenbeck)",
        )
        return self

    def matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise's covariance a second, each ``[..., n, n]``, with the type and device of ``like``."""
        diffusion = self.diffusion.to(like)
        return self.drift.to(like), matmul(diffusion, diffusion.mT)

    def regime_matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        drift, noise_cov = self.matrices(like)
        return drift[..., None, :, :], noise_cov[..., None, :, :]


class NonlinearDynamics(Dynamics):
    """How a state moves, if its velocity is any function of the state, such as the pull of an attractor.

    ``dX = (drift(X) + control_matrix u) dt + diffusion(X) dW``. It runs on the torch engine.

    The functions receive states ``[..., *batch_shape, n]`` and must broadcast over the leading dimensions.
    A coordinate that has a period reaches them in ``[0, period)``.

    :param drift: a function or module from states ``[..., n]`` to velocities ``[..., n]``, in their units a second.
    :param diffusion: a function or module from states to ``[..., n, k]``, or a constant of that shape, in the state's
        units per square root of a second.
    :param control_matrix: ``[..., n, p]``, as for :class:`LinearDynamics`.
    :param degree: the filter's Gaussian expectations are exact for polynomials up to this degree in each
        coordinate. They cost ``(degree // 2 + 1) ** n`` evaluations. A drift of degree ``d`` needs ``d + 1``.
    :param step: the longest time, in seconds, over which the dynamics are taken in one piece, in filtering and
        simulation.

    >>> wells = ppadf.NonlinearDynamics(lambda x: x - x**3, 0.3)  # attractors at -1 and 1
    >>> drift, diffusion = wells.coefficients(torch.tensor([[0.5], [1.0], [2.0]]))
    >>> drift.flatten().tolist()
    [0.375, 0.0, -6.0]
    """

    def __init__(
        self,
        drift: Callable[[Tensor], Tensor],
        diffusion: Callable[[Tensor], Tensor] | TensorLike,
        *,
        control_matrix: TensorLike | None = None,
        degree: int = 5,
        step: float = 0.01,
    ) -> None:
        if not callable(drift):
            raise ValueError("drift must be a function of the state; for a matrix, use LinearDynamics")
        if not 0 < step < float("inf"):
            raise ValueError(f"step must be a positive time, not {step}")
        self.drift = drift
        self.diffusion = diffusion if callable(diffusion) else as_tensors(diffusion=diffusion)[0]
        self.degree = check_degree(degree, 1)
        self.step = float(step)
        self._period: Tensor | None = None
        self.dim = None
        self.dtype = common_dtype(diffusion, control_matrix)
        self.offset = torch.zeros(1)
        self.control_matrix = None
        self.batch_shape = torch.Size()
        if control_matrix is not None:
            (matrix,) = as_tensors(control_matrix=control_matrix)
            self.control_matrix = as_matrix("control_matrix", matrix, square=False)
            self.dim = int(self.control_matrix.size(-2))
            self.batch_shape = self.control_matrix.shape[:-2]

    def batch_shape_from(self, state: Tensor) -> torch.Size:
        """The functions may hold batched parameters, which only a call reveals."""
        drift, diffusion = self.coefficients(state)
        return broadcast_batch(drift=drift.shape[:-1], diffusion=diffusion.shape[:-2], control_matrix=self.batch_shape)

    def on_circles(self, period: Tensor) -> "NonlinearDynamics":
        new: NonlinearDynamics = copy.copy(self)
        new._period = period
        return new

    def coefficients(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The drift ``[..., n]`` and the diffusion ``[..., n, k]`` at the given states."""
        dim, state = int(state.size(-1)), wrap(state, self._period)
        drift = self.drift(state)
        if drift.dim() < state.dim() or drift.size(-1) != dim:
            raise ValueError(f"drift must keep the shape of its input {list(state.shape)}, not {list(drift.shape)}")
        diffusion = self.diffusion(state) if callable(self.diffusion) else self.diffusion
        diffusion = as_matrix("diffusion", diffusion.to(state), dim, square=False)
        if callable(self.diffusion) and diffusion.dim() == state.dim() > 2:
            raise ValueError("diffusion must return one matrix [..., n, k] per state; try torch.diag_embed")
        return drift.to(state), diffusion


def ornstein_uhlenbeck(
    decay: TensorLike,
    noise: TensorLike,
    *,
    dim: int = 1,
    mean: TensorLike = 0.0,
    control_matrix: TensorLike | None = None,
) -> LinearDynamics:
    """A random walk that is drawn back towards a mean, as :class:`.LinearDynamics`.

    ``dX = -decay (X - mean) dt + noise dW``, alike in each of ``dim`` coordinates.

    :param decay: ``[...]``, per second: the inverse of the time constant. Every dimension is a batch dimension.
    :param noise: ``[...]``, in the state's units per square root of a second. The stationary variance is
        ``noise ** 2 / (2 * decay)``.
    :param mean: ``[..., dim]``, the point that the state returns to, in its units.
    :param control_matrix: ``[..., dim, p]``, as for :class:`LinearDynamics`.

    >>> dynamics = ppadf.ornstein_uhlenbeck(decay=2.0, noise=10.0, mean=50.0)
    >>> path = ppadf.DiffusionPath(dist.Normal(torch.zeros(1), 1.0).to_event(1), dynamics, [10.0])
    >>> settled = path.sample((10_000,))
    >>> round(settled.mean().item()), round(settled.std().item())  # the variance is 100 / 4
    (50, 5)
    """
    rate, scale, center = as_tensors(decay=decay, noise=noise, mean=mean)
    if validating():
        require_finite(decay=rate, noise=scale, mean=center)
    identity = torch.eye(dim, dtype=rate.dtype, device=rate.device)
    dynamics = LinearDynamics(
        -rate[..., None, None] * identity,
        scale[..., None, None] * identity,
        offset=rate[..., None] * as_vector("mean", center, dim),
        control_matrix=control_matrix,
    )
    dynamics.dtype = common_dtype(decay, noise, mean, control_matrix)
    return dynamics


def position_velocity(
    decay: TensorLike,
    noise: TensorLike,
    *,
    dim: int = 1,
    stiffness: TensorLike = 0.0,
    control_matrix: TensorLike | None = None,
) -> LinearDynamics:
    """Smooth movement, in which the noise acts on the velocity, as :class:`.LinearDynamics`.

    ``dX = V dt`` and ``dV = -(decay V + stiffness X) dt + noise dW``.

    The state holds ``dim`` positions, then their velocities. To sense the positions alone, give the
    process ``observation_matrix=torch.eye(dim, 2 * dim)``.

    :param decay: ``[...]``, the friction, per second: the inverse of the time over which a velocity persists.
    :param noise: ``[...]``, the strength of the random acceleration, in units of velocity per square root of a second.
    :param stiffness: ``[...]``, a pull towards the origin, per second squared.
    :param control_matrix: ``[..., 2 * dim, p]``, as for :class:`LinearDynamics`.

    >>> ppadf.position_velocity(decay=2.0, noise=30.0).drift.tolist()
    [[0.0, 1.0], [0.0, -2.0]]
    """
    friction, scale, pull = as_tensors(decay=decay, noise=noise, stiffness=stiffness)
    if validating():
        require_finite(decay=friction, noise=scale, stiffness=pull)
    position, velocity = torch.eye(2 * dim, dtype=scale.dtype, device=scale.device).chunk(2)
    force = friction[..., None, None] * velocity + pull[..., None, None] * position
    dynamics = LinearDynamics(
        (outer(position, velocity) - outer(velocity, force)).sum(-3),
        scale[..., None, None] * velocity.T,
        control_matrix=control_matrix,
    )
    dynamics.dtype = common_dtype(decay, noise, stiffness, control_matrix)
    return dynamics
