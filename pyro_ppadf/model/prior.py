"""The hidden path before any spike is seen: where it starts, how it moves and jumps, and the space that it lies in."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..ops.arguments import (
    TensorLike,
    as_tensor,
    broadcast_batch,
    common_dtype,
    is_plain,
    require,
    require_finite,
    require_nonnegative,
    validating,
)
from .dynamics import Dynamics
from .geometry import read_period
from .mixture import Origin
from .switching import SwitchingDynamics


class Restarts(NamedTuple):
    """At ``rate [..., R]``, by its regime, the state jumps to a fresh draw from ``origin``."""

    rate: Tensor
    origin: Origin


@dataclass(frozen=True)
class Prior:
    """See :class:`~pyro_ppadf.PointProcessHMM` for the parts. The tensors of ``start`` set the type and the device.

    Among ``R`` regimes, Gaussian ``k`` of the start belongs to regime ``k % R``. So it is in the filter's belief.
    """

    start: Origin
    dynamics: Dynamics
    restarts: Restarts | None
    period: Tensor | None
    batch_shape: torch.Size

    @classmethod
    def read(
        cls,
        initial_dist: Distribution,
        dynamics: Dynamics,
        restart_rate: TensorLike,
        restart_dist: Distribution | None,
        period: TensorLike | None,
        *others: object,
    ) -> "Prior":
        """Check a user's arguments, and widen the type to that of the dynamics and the ``others``."""
        start = Origin.read("initial_dist", initial_dist)
        n, device = int(start.means.size(-1)), start.means.device
        if not isinstance(dynamics, Dynamics):
            kind = type(dynamics).__name__
            raise ValueError(f"dynamics must be LinearDynamics, NonlinearDynamics or SwitchingDynamics, not {kind}")
        if dynamics.dim not in (None, n):
            raise ValueError(f"initial_dist has {n} dimensions, but dynamics has {dynamics.dim}")
        origin = start = start.to(common_dtype(start.means, dynamics, *others))
        shapes = {"initial_dist": initial_dist.batch_shape}
        if restart_dist is not None:
            origin = Origin.read("restart_dist", restart_dist).to(start.means)
            shapes["restart_dist"] = restart_dist.batch_shape
            if origin.means.size(-1) != n:
                raise ValueError(f"restart_dist has {origin.means.size(-1)} dimensions; give it the state's {n}")
        rate = as_tensor("restart_rate", restart_rate, device=device)
        constant = not isinstance(restart_rate, Tensor) or is_plain(rate)
        if validating() and rate.requires_grad:
            require(rate != 0, "restart_rate has no gradient at zero; make it positive, or detach it")
        shapes["restart_rate"], rate = rate.shape, rate[..., None]
        if isinstance(dynamics, SwitchingDynamics):
            rate, start = rate + dynamics.restart_rate.to(rate), _in_each_regime(start, dynamics.initial_probs)
            constant = is_plain(rate)
        never = constant and not rate.requires_grad and not rate.any()
        periods = read_period(period, n, device)
        dynamics = dynamics if periods is None else dynamics.on_circles(periods)
        batch_shape = broadcast_batch(**shapes, dynamics=dynamics.batch_shape_from(start.means[..., 0, :]))
        return cls(start, dynamics, None if never else Restarts(rate, origin), periods, batch_shape)

    @property
    def like(self) -> Tensor:
        """A state ``[..., n]`` of the model's type, on its device: the mean of the start's first Gaussian."""
        return self.start.means[..., 0, :]

    @property
    def is_gaussian(self) -> bool:
        """Whether the state starts from one Gaussian and never jumps."""
        return self.start.size == 1 and self.restarts is None

    def starting_from(self, start: Origin) -> "Prior":
        """The same with another start. The restarts stay as they are."""
        batch_shape = broadcast_batch(
            process=self.batch_shape, start=start.means.shape[:-2], weights=start.weights.shape[:-1]
        )
        return replace(self, start=start.to(self.like), batch_shape=batch_shape)

    def validate(self) -> None:
        """Check the values that no part checks for itself."""
        require_finite(initial_dist=self.start.means)
        require_nonnegative(initial_dist=self.start.scales.diagonal(dim1=-2, dim2=-1))
        if self.restarts is not None:
            rate, origin = self.restarts
            for part in origin:
                require_finite(restart_dist=part)
            require_nonnegative(restart_rate=rate)


def _in_each_regime(start: Origin, probs: Tensor) -> Origin:
    count, weights = probs.size(-1), start.weights[..., None] * probs.to(start.weights)[..., None, :]
    return Origin(
        weights.flatten(-2), start.means.repeat_interleave(count, -2), start.scales.repeat_interleave(count, -3)
    )
