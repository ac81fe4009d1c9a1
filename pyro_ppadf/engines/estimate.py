"""What filters and smoothers return."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..model.geometry import wrap
from ..model.mixture import Components
from ..ops.linalg import take


@dataclass(frozen=True)
class PathEstimate:
    """The mean and covariance of the state at each of ``T`` times.

    :ivar times: ``[T]``, or ``[..., T]`` where they differ by trial.
    :ivar mean: ``[..., T, n]``.
    :ivar covariance: ``[..., T, n, n]``.
    :ivar log_likelihood: ``[...]``, the log marginal likelihood of all the spikes.
    """

    times: Tensor
    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor

    @cached_property
    def components(self) -> Components:
        """The ``weights [..., T, K]``, ``means`` and ``covariances`` of the belief's Gaussians, heaviest first."""
        weights = torch.ones_like(self.mean[..., :1])
        return Components(weights, self.mean[..., None, :], self.covariance[..., None, :, :])

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each coordinate, ``[..., T, n]``."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()


@dataclass(frozen=True)
class MixtureEstimate(PathEstimate):
    """An estimate that has several components. They are put in order at the first look."""

    _mixture: Components = field(repr=False, compare=False)
    _period: Tensor | None = field(repr=False, compare=False)

    @classmethod
    def of(cls, times: Tensor, mixture: Components, log_likelihood: Tensor, period: Tensor | None) -> PathEstimate:
        """The estimate in the type of ``log_likelihood``. Means are wrapped after that rounding."""
        mean, cov = (part.to(log_likelihood.dtype) for part in mixture.moments(period))
        parts = times, wrap(mean, period), cov, log_likelihood
        return PathEstimate(*parts) if mixture.weights.size(-1) == 1 else cls(*parts, mixture, period)

    @cached_property
    def components(self) -> Components:
        """As for any estimate. An empty slot has weight zero."""
        weights, means, covs = (part.to(self.mean) for part in self._mixture)
        weights, order = weights.sort(dim=-1, descending=True, stable=True)
        order = torch.where(weights > 0, order, order[..., :1])
        return Components(weights, wrap(take(means, order, 1), self._period), take(covs, order, 2))
