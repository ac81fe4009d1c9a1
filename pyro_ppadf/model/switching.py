"""Dynamics that switch among regimes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops.arguments import (
    TensorLike,
    as_tensor,
    as_tensors,
    as_vector,
    broadcast_batch,
    common_dtype,
    require,
    require_nonnegative,
    validating,
)
from ..ops.linalg import concatenate, root
from .dynamics import Dynamics, LinearDynamics

MOST_REGIMES = 16


class SwitchingDynamics(Dynamics):
    """Movement that switches among ``R`` regimes, such as resting and running, each with its own linear dynamics.

    A hidden Markov chain says which regime holds, and the state is continuous across a switch. ``num_components``
    counts the Gaussians of each regime, and estimates have ``regime_probs [..., T, R]``. A rate, gain or probability of
    exactly zero has no gradient.

    :param regimes: a list of :class:`LinearDynamics` of one size.
    :param switch_rate: ``[..., R, R]``, from each row's regime to each column's, per second. The diagonal is
        ignored. A number, or ``[..., 1, 1]``, is the rate to each other regime.
    :param initial_probs: ``[..., R]``, by default uniform.
    :param restart_rate: ``[..., R]``, per second. In a regime, the state jumps at this rate to a fresh draw of the
        process's ``restart_dist``. The process's own ``restart_rate`` is added to each.
    :param gain: ``[..., R]``, a factor on every firing rate in a regime. Spike history is not multiplied.
    :param neuron_gain: ``[..., R, N]``, a further factor for each neuron.
    :ivar drift: like ``diffusion`` and ``offset``, that of the regimes' average by ``initial_probs``.

    The cells fire three times as fast in the second regime, so a second of silence speaks for the first:

    >>> rest, run = ppadf.ornstein_uhlenbeck(1.0, 0.1), ppadf.ornstein_uhlenbeck(1.0, 2.0)
    >>> dynamics = ppadf.SwitchingDynamics([rest, run], switch_rate=0.1, gain=[1.0, 3.0])
    >>> start = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    >>> process = ppadf.PointProcessHMM(start, dynamics, ppadf.UniformPopulation(2.0, 1.0), 1.0)
    >>> process.filter_path(torch.zeros(0, 3), [0.0, 1.0]).regime_probs.round(decimals=2)
    tensor([[0.5000, 0.5000],
            [0.9900, 0.0100]])
    """

    dim: int

    def __init__(
        self,
        regimes: Sequence[LinearDynamics],
        switch_rate: TensorLike,
        *,
        initial_probs: TensorLike | None = None,
        restart_rate: TensorLike = 0.0,
        gain: TensorLike = 1.0,
        neuron_gain: TensorLike | None = None,
    ) -> None:
        if not isinstance(regimes, Sequence) or not all(isinstance(part, LinearDynamics) for part in regimes):
            raise ValueError("regimes must be a list of LinearDynamics")
        if not 1 <= (count := len(regimes)) <= MOST_REGIMES:
            raise ValueError(f"regimes must hold from 1 to {MOST_REGIMES} dynamics, not {count}")
        if len(dims := {part.dim for part in regimes}) > 1:
            raise ValueError(f"the regimes must all move a state of one size, not {[part.dim for part in regimes]}")
        self.regimes, self.num_regimes, self.dim = tuple(regimes), count, dims.pop()
        self.dtype = common_dtype(*regimes, switch_rate, initial_probs, restart_rate, gain, neuron_gain)
        given = {"switch_rate": switch_rate, "restart_rate": restart_rate, "gain": gain}
        rates, restarts, gains, probs = as_tensors(
            **given, initial_probs=1 / count if initial_probs is None else initial_probs
        )
        if rates.dim() and rates.shape[-2:] not in ((count, count), (1, 1)):
            raise ValueError(
                f"switch_rate must be a number or have shape [..., {count}, {count}], not {list(rates.shape)}"
            )
        self._apart = ~torch.eye(count, dtype=torch.bool, device=rates.device)
        self._given = given | {"initial_probs": initial_probs, "neuron_gain": neuron_gain}
        self.switch_rate = torch.where(self._apart, rates, 0.0)
        self.restart_rate, self.gain = as_vector("restart_rate", restarts, count), as_vector("gain", gains, count)
        self.initial_probs = as_vector("initial_probs", probs, count)
        self.neuron_gain = None if neuron_gain is None else as_tensor("neuron_gain", neuron_gain).to(rates)
        self.has_gains = neuron_gain is not None or not (isinstance(gain, int | float) and gain == 1)
        shapes = {f"regimes[{k}]": part.batch_shape for k, part in enumerate(regimes)}
        if self.neuron_gain is not None:
            if self.neuron_gain.dim() < 2 or self.neuron_gain.size(-2) != count:
                raise ValueError(f"neuron_gain must have shape [..., {count}, N], not {list(self.neuron_gain.shape)}")
            shapes["neuron_gain"] = self.neuron_gain.shape[:-2]
        shapes |= {name: getattr(self, name).shape[:-1] for name in ("restart_rate", "gain", "initial_probs")}
        self.batch_shape = broadcast_batch(**shapes, switch_rate=self.switch_rate.shape[:-2])
        if validating():
            self.validate()

    def validate(self) -> None:
        for part in self.regimes:
            part.validate()
        require_nonnegative(switch_rate=self.switch_rate, restart_rate=self.restart_rate, gain=self.gain)
        require_nonnegative(initial_probs=self.initial_probs)
        require((self.initial_probs.sum(-1) - 1).abs() < 1e-4, "initial_probs must sum to 1")
        if self.neuron_gain is not None:
            require_nonnegative(neuron_gain=self.neuron_gain)
        for name, value in self._given.items():
            if isinstance(value, Tensor) and value.requires_grad and value.is_leaf:
                off = value == 0 if name != "switch_rate" else (value == 0) & self._apart
                require(~off, f"{name} has no gradient at zero; make it positive, or build it from those that are")

    def on_circles(self, period: Tensor) -> "SwitchingDynamics":
        for part in self.regimes:
            part.on_circles(period)
        return self

    def regime_matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        drifts, covs = zip(*(part.regime_matrices(like) for part in self.regimes), strict=True)
        return concatenate(drifts, -3), concatenate(covs, -3)

    def forcing(self, control: Tensor | None, like: Tensor) -> Tensor:
        raise ValueError("this needs dynamics of one regime, not SwitchingDynamics")

    def regime_forcing(self, control: Tensor | None, like: Tensor) -> Tensor:
        steered = any(part.control_matrix is not None for part in self.regimes)
        parts = [
            part.regime_forcing(None if steered and part.control_matrix is None else control, like)
            for part in self.regimes
        ]
        return concatenate(parts, -2)

    def source_gain(self, num_sources: int) -> Tensor | None:
        if not self.has_gains:
            return None
        if self.neuron_gain is None:
            return self.gain[..., None].expand(*self.gain.shape, num_sources)
        if self.neuron_gain.size(-1) != num_sources:
            raise ValueError(
                f"the dynamics' neuron_gain must have shape [..., {self.num_regimes}, {num_sources}], "
                f"a column for each neuron, not {list(self.neuron_gain.shape)}"
            )
        return self.gain[..., None] * self.neuron_gain

    def _average(self, parts: Tensor) -> Tensor:
        return (self.initial_probs[..., None, None] * parts).sum(-3)

    @property
    def drift(self) -> Tensor:
        """The regimes' average drift ``[..., n, n]``, per second."""
        return self._average(self.regime_matrices(self.initial_probs)[0])

    @property
    def diffusion(self) -> Tensor:
        """A square root ``[..., n, n]`` of their average covariance of the noise a second."""
        return root(self._average(self.regime_matrices(self.initial_probs)[1]))

    @property
    def offset(self) -> Tensor:  # type: ignore[override]
        """Their average offset ``[..., n]``, in the state's units a second."""
        return self._average(self.regime_forcing(None, self.initial_probs).movedim(-3, -1))[..., 0]
