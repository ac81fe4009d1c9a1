"""Mixtures of Gaussians: as results, and as the distributions that a state is drawn from."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, MultivariateNormal, Normal

from ..ops.linalg import broadcast_shapes, matmul, matvec, outer, pick, positive_root, take
from .geometry import nearest

_HALVINGS = 40


def match_moments(shares: Tensor, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of Gaussians that lie along the first axis, with ``shares`` that sum to one."""
    mean = (shares[..., None] * means).sum(0)
    apart = means - mean
    return mean, (shares[..., None, None] * (covs + outer(apart, apart))).sum(0)


class Components(NamedTuple):
    """A belief that is a mixture of ``K`` Gaussians, as when the animal may be in either of two arms.

    :ivar weights: ``[..., K]``, probabilities that sum to 1.
    :ivar means: ``[..., K, n]``, in the state's units.
    :ivar covariances: ``[..., K, n, n]``, in those units squared.

    >>> arms = ppadf.Components(torch.tensor([0.5, 0.5]), torch.tensor([[-3.0], [3.0]]), torch.ones(2, 1, 1))
    >>> arms.moments()  # the mean lies in neither arm, and the variance is 1 + 3 ** 2
    (tensor([0.]), tensor([[10.]]))
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor

    def moments(self, period: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean ``[..., n]`` and covariance ``[..., n, n]`` of the whole.

        With a ``period [n]``, the images nearest the heaviest component give a first mean, and those nearest
        that mean give the result, which is not wrapped.
        """
        weights, means, covs = self
        if weights.size(-1) == 1:
            return means[..., 0, :], covs[..., 0, :, :]
        if period is not None:
            means = nearest(means, pick(means, weights.argmax(-1), 1)[..., None, :], period)
            means = nearest(means, (weights[..., None] * means).sum(-2, keepdim=True), period)
        shape = broadcast_shapes(weights.shape, means.shape[:-1], covs.shape[:-2])
        parts = (part.expand(shape + part.shape[part.dim() - k :]) for k, part in enumerate((weights, means, covs)))
        return match_moments(*(part.movedim(-1 - k, 0) for k, part in enumerate(parts)))


def quantiles_of(mixture: Components, levels: Sequence[float], period: Tensor | None) -> Tensor:
    """Quantiles ``[levels, ..., n]`` of each coordinate, by bisection. A circle is cut opposite the mean."""
    weights, means, covs = mixture
    means = nearest(means, mixture.moments(period)[0][..., None, :], period)
    sd, level = covs.diagonal(dim1=-2, dim2=-1).sqrt(), means.new_tensor(levels).reshape(-1, *[1] * means.dim())
    low, high = (means + sd * torch.special.ndtri(level)).aminmax(dim=-2, keepdim=True)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = (weights[..., None] * torch.special.ndtr((middle - means) / sd)).sum(-2, keepdim=True) < level
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return low[..., 0, :]


class Origin(NamedTuple):
    """Where a state starts or restarts: as :class:`Components`, but with Cholesky factors."""

    weights: Tensor
    means: Tensor
    scales: Tensor

    @classmethod
    def read(cls, name: str, distribution: Distribution) -> "Origin":
        """Read a Gaussian or a ``MixtureSameFamily`` of them."""
        mixed = distribution if isinstance(distribution, MixtureSameFamily) else None
        gaussian = mixed.component_distribution if mixed else distribution
        base = getattr(gaussian, "base_dist", None)
        if isinstance(gaussian, MultivariateNormal):
            mean, scale = gaussian.loc, gaussian._unbroadcasted_scale_tril
        elif isinstance(gaussian, Independent) and isinstance(base, Normal) and len(gaussian.event_shape) == 1:
            mean, scale = base.loc, base.scale.diag_embed()
        else:
            raise ValueError(
                f"{name} must be a MultivariateNormal, a Normal over a vector with .to_event(1), "
                "or a MixtureSameFamily of either"
            )
        if not mixed:
            return cls(mean.new_ones(1), mean[..., None, :], scale[..., None, :, :])
        weights, n = mixed.mixture_distribution.probs.to(mean), mean.size(-1)
        shape = broadcast_shapes(weights.shape, mean.shape[:-1])
        return cls(weights.expand(shape), mean.expand(*shape, n), scale.expand(*shape, n, n))

    @classmethod
    def of(cls, belief: Components) -> "Origin":
        """Start from a filter's belief. An empty slot takes a copy of the heaviest Gaussian."""
        weights, means, covs = belief
        own = torch.arange(weights.size(-1), device=weights.device)
        place = torch.where(weights > 0, own, weights.argmax(-1, keepdim=True))
        return cls(weights, take(means, place, 1), positive_root(take(covs, place, 2)))

    @property
    def size(self) -> int:
        """The number of Gaussians."""
        return int(self.weights.size(-1))

    def to(self, like: Tensor | torch.dtype | None) -> "Origin":
        """The same in another type, or on another device."""
        return Origin(*(part.to(like) for part in self))

    def components(self, like: Tensor) -> Components:
        """The same with covariances, in the type of ``like``."""
        weights, means, scales = self.to(like)
        return Components(weights, means, matmul(scales, scales.mT))

    def draw(self, shape: torch.Size) -> Tensor:
        """States ``[*shape, n]``."""
        noise = torch.randn(*shape, self.means.size(-1), dtype=self.means.dtype, device=self.means.device)
        index = choose(self.weights.expand(*shape, -1))
        return pick(self.means, index, 1) + matvec(pick(self.scales, index, 2), noise)


def choose(weights: Tensor) -> Tensor:
    """Draw a place ``[...]`` by ``weights [..., K]``. One place alone uses up no random numbers."""
    if weights.size(-1) == 1:
        return torch.zeros_like(weights[..., 0], dtype=torch.long)
    return (weights.detach() / torch.empty_like(weights).exponential_().clamp(min=1e-30)).argmax(-1)


def by_regime(weights: Tensor, count: int) -> Tensor:
    """The probability ``[..., R]`` of each of ``count`` regimes, where Gaussian ``k`` belongs to regime ``k % R``."""
    return weights.unflatten(-1, (-1, count)).sum(-2)


def safe_log(weight: Tensor) -> Tensor:
    """The log, with a gradient of zero where it is ``-inf``."""
    return torch.where(weight == 0, -torch.inf, torch.where(weight == 0, 1.0, weight).log())
