"""What filters and smoothers return."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..model.geometry import wrap
from ..model.mixture import Components, by_regime
from ..model.prior import Prior
from ..model.switching import SwitchingDynamics
from ..ops.linalg import take


@dataclass(frozen=True)
class PathEstimate:
    """The mean and covariance of the state at each of ``T`` times, as filters and smoothers return them.

    :ivar times: ``[T]`` in seconds, or ``[..., T]`` where they differ by trial.
    :ivar mean: ``[..., T, n]``, in the state's units.
    :ivar covariance: ``[..., T, n, n]``, in those units squared.
    :ivar log_likelihood: ``[...]``, the log marginal likelihood of all the spikes, in nats.
    :ivar regime_probs: ``[..., T, R]`` under :class:`SwitchingDynamics`, and else None.

    The silence of a uniform population says nothing, so the variance of this random walk grows by 1 a second:

    >>> start, walk = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, walk, ppadf.UniformPopulation(1.0, 1.0), 8.0)
    >>> estimate = process.filter_path(torch.zeros(0, 3), [0.0, 3.0, 8.0])
    >>> estimate.covariance.shape, estimate.stddev.flatten()
    (torch.Size([3, 1, 1]), tensor([1., 2., 3.]))
    """

    times: Tensor
    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor
    regime_probs: Tensor | None = field(default=None, kw_only=True)

    @cached_property
    def components(self) -> Components:
        """The belief's Gaussians as :class:`Components`, with ``weights [..., T, K]``, heaviest first."""
        weights = torch.ones_like(self.mean[..., :1])
        return Components(weights, self.mean[..., None, :], self.covariance[..., None, :, :])

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each coordinate, ``[..., T, n]``, in its units."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()


@dataclass(frozen=True)
class MixtureEstimate(PathEstimate):
    """An estimate that has several components. They are put in order at the first look."""

    _mixture: Components = field(repr=False, compare=False)
    _period: Tensor | None = field(repr=False, compare=False)

    @classmethod
    def of(
        cls, times: Tensor, mixture: Components, log_likelihood: Tensor, prior: Prior, slots: Tensor | None = None
    ) -> PathEstimate:
        """The estimate in the type of ``log_likelihood``. Means are wrapped after that rounding.

        :param slots: the probability of each of the filter's slots, where those are not the mixture's own.
        """
        period, probs = prior.period, None
        if isinstance(prior.dynamics, SwitchingDynamics):
            probs = by_regime(mixture.weights if slots is None else slots, prior.dynamics.num_regimes).to(
                log_likelihood.dtype
            )
        mean, cov = (part.to(log_likelihood.dtype) for part in mixture.moments(period))
        parts = times, wrap(mean, period), cov, log_likelihood
        if mixture.weights.size(-1) == 1:
            return PathEstimate(*parts, regime_probs=probs)
        return cls(*parts, mixture, period, regime_probs=probs)

    @cached_property
    def components(self) -> Components:
        """As for any estimate. An empty slot has weight zero."""
        weights, means, covs = (part.to(self.mean) for part in self._mixture)
        weights, order = weights.sort(dim=-1, descending=True, stable=True)
        order = torch.where(weights > 0, order, order[..., :1])
        return Components(weights, wrap(take(means, order, 1), self._period), take(covs, order, 2))
