"""What filters and smoothers return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..model.mixture import Components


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
    """The result of the mixture filter, which runs again at the first look at its components, to collect them."""

    _find_components: Callable[[], Components] = field(repr=False, compare=False)

    @cached_property
    def components(self) -> Components:
        """As for any estimate. An empty slot has weight zero."""
        return self._find_components()
