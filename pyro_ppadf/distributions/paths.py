"""Distributions over the hidden path at given times: its prior and its posterior."""

import copy
import warnings
from typing import Any, ClassVar

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from ..engines.diagnostics import ApproximationWarning
from ..engines.filtering import Run
from ..model.dynamics import Dynamics, LinearDynamics, NonlinearDynamics
from ..model.geometry import log_normal, wrap
from ..model.mixture import Components, choose, safe_log
from ..model.prior import Prior
from ..model.spikes import lead
from ..model.switching import SwitchingDynamics
from ..model.timeline import Signal, Timeline, read_times
from ..model.transition import Propagator
from ..ops.arguments import TensorLike, broadcast_batch, require
from ..ops.linalg import affine_scan, concatenate, matmul, matvec, root, sandwich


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


def remask(site: Any, distribution: TorchDistribution) -> Any:
    """``distribution``, with any ``.mask`` that the distribution of a sample site has."""
    return distribution.mask(site._mask) if isinstance(site, MaskedDistribution) else distribution


class _Path(Expandable):
    """A path whose draws may choose among Gaussians. No gradient flows through a choice, so it has no ``rsample``."""

    def _draw(self, sample_shape: Any) -> Tensor:
        raise NotImplementedError

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self._draw(sample_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        path = self._draw(sample_shape)
        if path.requires_grad and not self.has_rsample:
            warnings.warn(
                "a draw from a mixture has a gradient only within the Gaussians that it chose, and none in their "
                "weights; use sample with a score function, or AutoADF",
                ApproximationWarning,
                stacklevel=2,
            )
        return path

    def _noise(self, sample_shape: Any, like: Tensor) -> Tensor:
        return torch.randn(self._extended_shape(torch.Size(sample_shape)), dtype=like.dtype, device=like.device)

    def _read(self, path: Tensor) -> Tensor:
        if path.shape[-2:] != self.event_shape:
            raise ValueError(f"a path must have shape [..., T, n] = {list(self.event_shape)}, not {list(path.shape)}")
        return path.double()


class PathPosterior(_Path):
    """The distribution over paths ``[T, n]`` that :meth:`PointProcessHMM.posterior` returns.

    With one component it is Gaussian. With several it is a Gaussian chain for each lineage of components.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._chain, self._dtype = run, run.chain(), run.process.sensing.dtype
        *batch, times, slots, n = self._chain.shift.shape
        self.has_rsample = bool(slots == 1)
        super().__init__(torch.Size(batch), torch.Size([times, n]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._run.smoothed().mean.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self._run.smoothed().covariance.diagonal(dim1=-2, dim2=-1).expand(self.shape())

    def _draw(self, sample_shape: Any) -> Tensor:
        return self._draw_with_regimes(sample_shape)[0]

    def _draw_with_regimes(self, sample_shape: Any) -> tuple[Tensor, Tensor]:
        path, slots = self._chain.draw(self._noise(sample_shape, self._chain.shift))
        return wrap(path.to(self._dtype), self._chain.period), slots % self._run.process.prior.dynamics.num_regimes

    @torch.no_grad()
    def sample_with_regimes(self, sample_shape: Any = ()) -> tuple[Tensor, Tensor]:
        """Paths ``[..., T, n]``, each with the regime ``[..., T]`` of :class:`SwitchingDynamics` at its times."""
        return self._draw_with_regimes(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._broadcast(self._chain.log_density(self._read(value)).to(self._dtype))


class DiffusionPath(_Path):
    """The prior over the hidden path: the states ``[T, n]`` at the given times, in their own units.

    Use it with :class:`MarkedPoisson` and :class:`AutoADF` where the model needs the path itself. Linear dynamics are
    solved exactly. Nonlinear ones take one Euler-Maruyama step from each time to the next. A restart lands at the next
    of the times.

    :param initial_dist: the state at time 0: a Gaussian, or a ``MixtureSameFamily`` of them.
    :param dynamics: :class:`LinearDynamics` or :class:`NonlinearDynamics`. :class:`SwitchingDynamics` is refused.
    :param times: ``[..., T]``, in seconds, strictly increasing. Nonlinear dynamics need the first to be 0.
    :param control: as for :class:`PointProcessHMM`. It may change only at the given times.
    :param restart_rate: like ``restart_dist`` and ``period``, as for :class:`PointProcessHMM`.

    >>> start, walk = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 1.0)
    >>> prior = ppadf.DiffusionPath(start, walk, [0.0, 1.0, 2.0])
    >>> paths = prior.sample((10_000,))
    >>> paths.shape, paths.var(0).flatten().round()  # this random walk gains a variance of 1 a second
    (torch.Size([10000, 3, 1]), tensor([1., 2., 3.]))
    """

    def __init__(
        self,
        initial_dist: Distribution,
        dynamics: Dynamics,
        times: TensorLike,
        *,
        control: Signal | None = None,
        restart_rate: TensorLike = 0.0,
        restart_dist: Distribution | None = None,
        period: TensorLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(dynamics, SwitchingDynamics):
            raise ValueError(
                "a path's density at given times has no closed form under SwitchingDynamics; "
                "use PointProcessHMM, whose posterior draws paths with their regimes"
            )
        self.initial_dist, self.dynamics, self.control = initial_dist, dynamics, control
        self.prior = Prior.read(initial_dist, dynamics, restart_rate, restart_dist, period)
        self.times, self.has_rsample = read_times(times, self.prior.like.device), self.prior.is_gaussian
        if not self.times.size(-1):
            raise ValueError("times is empty; give at least one")
        require(self.times.diff() > 0, "times must be strictly increasing")
        if isinstance(dynamics, NonlinearDynamics):
            require(self.times[..., 0] == 0, "times must start at 0 for nonlinear dynamics")
        self._timeline = Timeline(self.times[..., -1], control=control, device=self.times.device)
        batch_shape = broadcast_batch(initial_dist=self.prior.batch_shape, times=self._timeline.batch_shape)
        super().__init__(batch_shape, torch.Size([self.times.size(-1), self.prior.like.size(-1)]), validate_args)
        if self._validate_args:
            self.prior.validate()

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
        forcing = lead(self.dynamics.forcing(control, elapsed), 1, rank)
        return lead(elapsed, 0, rank), forcing.expand(elapsed.size(-1), *forcing.shape[1:])

    def _transitions(self, elapsed: Tensor, forcing: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """``x -> matrix x + shift + N(0, cov)``. Nonlinear dynamics hold their coefficients at ``before``."""
        dynamics = self.prior.dynamics
        if isinstance(dynamics, LinearDynamics):
            matrix, response, cov = Propagator(*dynamics.matrices(elapsed), elapsed)(elapsed)
            return matrix, matvec(response, forcing), cov
        assert isinstance(dynamics, NonlinearDynamics) and before is not None
        drift, diffusion = dynamics.coefficients(before.to(self.prior.like))
        cov = matmul(diffusion, diffusion.mT) * elapsed[..., None, None]
        return torch.eye(cov.size(-1)).to(cov).expand_as(cov), (drift + forcing) * elapsed[..., None], cov

    def _jumps(self, elapsed: Tensor) -> tuple[Tensor, Components]:
        """The weights ``[T, ..., 1 + R]`` of going on and of landing in each Gaussian of a restart, and those."""
        assert self.prior.restarts is not None
        rate, origin = self.prior.restarts
        landing, exposure = origin.components(elapsed), rate * elapsed[..., None]
        return concatenate([(-exposure).exp(), -(-exposure).expm1() * landing.weights], -1), landing

    def _draw(self, sample_shape: Any) -> Tensor:
        prior, noise = self.prior, self._noise(sample_shape, self.prior.like).movedim(-2, 0)
        (elapsed, forcing), shape = self._steps(noise.dim() - 2), noise.shape[1:-1]
        state, stays, landing = prior.start.draw(shape).double(), torch.ones_like(noise[..., :1]), 0 * noise
        if prior.restarts is not None:
            stays = choose(self._jumps(elapsed)[0].expand(*noise.shape[:-1], -1))[..., None] == 0
            landing = prior.restarts.origin.draw(noise.shape[:-1]) * ~stays
        states = []  # linear dynamics take all the times at once
        length = len(noise) if isinstance(prior.dynamics, LinearDynamics) else 1
        for part in (slice(k, k + length) for k in range(0, len(noise), length)):
            matrix, shift, cov = self._transitions(elapsed[part], forcing[part], state[None])
            matrix, shift = (
                matrix * stays[part, ..., None],
                (shift + matvec(root(cov), noise[part])) * stays[part] + landing[part],
            )
            states.append(affine_scan(matrix, torch.cat([shift[:1] + matvec(matrix[:1], state), shift[1:]]))[0])
            state = states[-1][-1]
        return wrap(torch.cat(states).movedim(0, -2).to(noise), prior.period)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density ``[...]`` of paths ``[..., T, n]``, in nats."""
        value.has_prior = True  # type: ignore[attr-defined]  # AutoADF asks whether its draw met a prior
        rank, period = max(len(self.batch_shape), value.dim() - 2), self.prior.period
        path, (elapsed, forcing) = lead(self._read(value), 1, rank), self._steps(rank)
        matrix, shift, cov = self._transitions(elapsed, forcing, path.roll(1, 0))
        weights, means, covs = self.prior.start.components(path)
        opening = matrix[0, ..., None, :, :]
        means, covs = matvec(opening, means) + shift[0, ..., None, :], sandwich(opening, covs) + cov[0, ..., None, :, :]
        first = (safe_log(weights) + log_normal(path[0, ..., None, :] - means, covs, period)).logsumexp(-1)
        later = log_normal(path[1:] - matvec(matrix[1:], path[:-1]) - shift[1:], cov[1:], period)
        terms = concatenate([first[..., None], later.movedim(0, -1)], -1).movedim(-1, 0)
        if self.prior.restarts is not None:
            weights, (_, means, covs) = self._jumps(elapsed)
            ways = concatenate([terms[..., None], log_normal(path[..., None, :] - means, covs, period)], -1)
            terms = (ways + safe_log(weights)).logsumexp(-1)
        return self._broadcast(terms.sum(0).to(self.prior.like.dtype))
