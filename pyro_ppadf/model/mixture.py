"""What takes a model beyond one Gaussian: a mixture at the start, restarts, and circular coordinates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, MultivariateNormal, Normal

from .arguments import TensorLike, as_data, as_tensor, as_vector, require, require_finite, require_nonnegative
from .linalg import matmul, matvec, outer, pick, root

MOST_COMPONENTS = 64


class Components(NamedTuple):
    """A mixture of ``K`` Gaussians: ``weights [..., K]``, ``means [..., K, n]``, ``covariances [..., K, n, n]``."""

    weights: Tensor
    means: Tensor
    covariances: Tensor

    def moments(self, period: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the whole.

        With a ``period``, the images nearest the heaviest component give a first mean, and those nearest
        that mean give the result, which is not wrapped.
        """
        weights, means = self.weights[..., None], self.means
        if period is not None:
            means = nearest(means, pick(means, self.weights.argmax(-1), 1)[..., None, :], period)
            means = nearest(means, (weights * means).sum(-2, keepdim=True), period)
        mean = (weights * means).sum(-2)
        apart = means - mean[..., None, :]
        return mean, (weights[..., None] * (self.covariances + outer(apart, apart))).sum(-3)


def nearest(point: Tensor, reference: Tensor, period: Tensor) -> Tensor:
    """The image of ``point`` that lies nearest to ``reference``. A period of zero leaves a coordinate alone."""
    return point - period * ((point - reference) / torch.where(period > 0, period, 1.0)).detach().round()


def wrap(point: Tensor, period: Tensor) -> Tensor:
    """Bring the circular coordinates into ``[0, period)``."""
    wrapped = point.remainder(torch.where(period > 0, period, 1.0))
    return torch.where(period > 0, torch.where(wrapped < period, wrapped, wrapped - period), point)


def read_gaussian(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """The mean and Cholesky factor of a Gaussian over vectors, or None for any other distribution."""
    if isinstance(distribution, MultivariateNormal):
        return distribution.loc, distribution._unbroadcasted_scale_tril
    base = getattr(distribution, "base_dist", None)
    if isinstance(distribution, Independent) and isinstance(base, Normal) and len(distribution.event_shape) == 1:
        return base.loc, base.scale.diag_embed()
    return None


def read_components(name: str, distribution: Distribution) -> Components:
    """Read a Gaussian or a ``MixtureSameFamily`` of them. The parts share one batch shape."""
    mixed = distribution if isinstance(distribution, MixtureSameFamily) else None
    gaussian = read_gaussian(mixed.component_distribution if mixed else distribution)
    if gaussian is None:
        raise ValueError(
            f"{name} must be a MultivariateNormal, a Normal over a vector with .to_event(1), "
            "or a MixtureSameFamily of either"
        )
    mean, cov = gaussian[0], matmul(gaussian[1], gaussian[1].mT)
    if mixed:
        weights = mixed.mixture_distribution.probs.to(mean)
    else:
        weights, mean, cov = mean.new_ones(1), mean[..., None, :], cov[..., None, :, :]
    shape, n = torch.broadcast_shapes(weights.shape, mean.shape[:-1]), mean.size(-1)
    return Components(weights.expand(shape), mean.expand(*shape, n), cov.expand(*shape, n, n))


@dataclass(frozen=True)
class Mixture:
    """The arguments of :class:`~pyro_ppadf.PointProcessHMM` that call for the mixture filter."""

    num_components: int
    initial: Components
    restart: Components
    restart_rate: Tensor | None
    period: Tensor | None

    @classmethod
    def read(
        cls,
        initial_dist: Distribution,
        num_components: int,
        restart_rate: TensorLike,
        restart_dist: Distribution | None,
        period: TensorLike | None,
    ) -> "Mixture | None":
        """Check the arguments. None means that the one-Gaussian filter serves."""
        if not (1 <= num_components <= MOST_COMPONENTS and num_components == int(num_components)):
            raise ValueError(f"num_components must be a whole number from 1 to {MOST_COMPONENTS}, not {num_components}")
        restarts = not (isinstance(restart_rate, int | float) and restart_rate == 0)
        mixed = isinstance(initial_dist, MixtureSameFamily)
        if not (num_components > 1 or restarts or mixed or period is not None or restart_dist is not None):
            return None
        initial = read_components("initial_dist", initial_dist)
        restart = initial if restart_dist is None else read_components("restart_dist", restart_dist)
        n, device = int(initial.means.size(-1)), initial.means.device
        if restart.means.size(-1) != n:
            raise ValueError(f"restart_dist has {restart.means.size(-1)} dimensions; give it the state's {n}")
        rate = as_tensor("restart_rate", restart_rate, device=device) if restarts else None
        periods = None if period is None else _read_period(period, n, device)
        needed = num_components > 1 or restarts or mixed or periods is not None
        return cls(int(num_components), initial, restart, rate, periods) if needed else None

    def starting_from(self, initial_dist: Distribution) -> "Mixture":
        """The same with another start. The restarts stay as they are."""
        return replace(self, initial=read_components("initial_dist", initial_dist))

    @property
    def batch_shapes(self) -> dict[str, torch.Size]:
        """The batch shapes of the restarts, by argument."""
        rate = torch.Size() if self.restart_rate is None else self.restart_rate.shape
        return {"restart_dist": self.restart.weights.shape[:-1], "restart_rate": rate}

    def validate(self) -> None:
        """Check the values of the parameters."""
        for part in self.restart:
            require_finite(restart_dist=part)
        if self.restart_rate is not None:
            require_nonnegative(restart_rate=self.restart_rate)
            if self.restart_rate.requires_grad:
                require(self.restart_rate > 0, "restart_rate has no gradient at zero; make it positive, or detach it")

    def check_circles(self, drift: Tensor, sensing: Tensor) -> None:
        """Refuse a model that a whole turn of a circular coordinate would change."""
        if self.period is None:
            return
        circular = self.period > 0
        require(
            (drift == 0) | ~circular,
            "the drift depends on a coordinate that has a period, so it would jump at each turn; make that "
            "column of the drift zero (decay=0 for ornstein_uhlenbeck)",
        )
        reads = (sensing != 0) & circular
        require(
            (reads.sum(-1) <= 1).all() & (reads.sum(-2) <= 1).all(),
            "observation_matrix must send each coordinate that has a period to at most one row, and no two to the same",
        )

    def draw_initial(self, shape: torch.Size) -> Tensor:
        """States ``[*shape, n]`` at time 0."""
        weights, means, covs = self.initial
        index = torch.distributions.Categorical(weights.expand(*shape, -1)).sample()
        noise = torch.randn(*shape, means.size(-1), dtype=means.dtype, device=means.device)
        return pick(means, index, 1) + matvec(pick(root(covs), index, 2), noise)


def _read_period(period: TensorLike, n: int, device: torch.device) -> Tensor | None:
    periods = as_vector("period", as_data("period", period, device), n)
    if periods.dim() != 1:
        raise ValueError(f"period must have shape [{n}], the same for all trials, not {list(periods.shape)}")
    require_nonnegative(period=periods)
    return periods if periods.any() else None
