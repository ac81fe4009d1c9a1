"""Circular coordinates. A ``period [n]`` is zero for an ordinary coordinate, and None where all are ordinary."""

import math

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_data, as_vector, require, require_nonnegative
from ..ops.linalg import invert, matvec, root

_TAIL = 6.0  # a Gaussian's images are summed out to this many standard deviations
_MOST_TURNS = 32


def read_period(period: TensorLike | None, dim: int, device: torch.device) -> Tensor | None:
    """Check a user's ``period``."""
    if period is None:
        return None
    periods = as_vector("period", as_data("period", period, device), dim)
    if periods.dim() != 1:
        raise ValueError(f"period must have shape [{dim}], the same for all trials, not {list(periods.shape)}")
    require_nonnegative(period=periods)
    return periods if periods.any() else None


def sensed_period(sensing: Tensor, period: Tensor | None) -> Tensor | None:
    """The period ``[..., m]`` of what the sensors see."""
    if period is None:
        return None
    reads = (sensing != 0) & (period > 0)
    require(
        (reads.sum(-1) <= 1).all() & (reads.sum(-2) <= 1).all(),
        "observation_matrix must send each coordinate that has a period to at most one row, and no two to the same",
    )
    return matvec(sensing.abs(), period.to(sensing))


def shortest(offset: Tensor, period: Tensor | None) -> Tensor:
    """An offset without its whole turns."""
    if period is None:
        return offset
    period = period.to(offset)
    return offset - period * (offset / torch.where(period > 0, period, 1.0)).detach().round()


def nearest(point: Tensor, reference: Tensor, period: Tensor | None) -> Tensor:
    """The image of ``point`` that lies nearest to ``reference``."""
    if period is None:
        return point
    offset = (point - reference).detach()
    return point + (shortest(offset, period) - offset)


def wrap(point: Tensor, period: Tensor | None) -> Tensor:
    """Bring the circular coordinates into ``[0, period)``."""
    if period is None:
        return point
    period = period.to(point)
    wrapped = point.remainder(torch.where(period > 0, period, 1.0).detach())
    return torch.where(period > 0, torch.where(wrapped < period, wrapped, wrapped - period), point)


def unroll(path: Tensor, period: Tensor | None) -> Tensor:
    """A path ``[..., T, n]`` that goes the shorter way round from each point to the next."""
    if period is None:
        return path
    change = path.detach().diff(dim=-2, prepend=path.detach()[..., :1, :])
    return path + (shortest(change, period) - change).cumsum(-2)


def log_normal(residual: Tensor, cov: Tensor, period: Tensor | None) -> Tensor:
    """The log density of ``N(0, cov)`` at each residual, wound around the circles."""
    scale = root(cov)
    require(
        scale.diagonal(dim1=-2, dim2=-1) != 0,
        "the path has no density: between two of its times some direction of the state gets no noise. Give the "
        "dynamics some diffusion there, or space the times more widely",
    )
    whiten, constant = invert(scale)[0], scale.diagonal(dim1=-2, dim2=-1).log() + math.log(2 * math.pi) / 2

    def at(offset: Tensor) -> Tensor:
        return -(matvec(whiten, offset) ** 2 / 2 + constant).sum(-1)

    if period is None:
        return at(residual)
    variances = cov.detach().diagonal(dim1=-2, dim2=-1).reshape(-1, len(period))
    widest = torch.nn.functional.pad(variances, (0, 0, 0, 1)).amax(0).sqrt()
    turns = torch.where(period > 0, _TAIL * widest / period, 0.0).nan_to_num(0.0).round().clamp(max=_MOST_TURNS)
    images = torch.cartesian_prod(*(torch.arange(-most, most + 1) for most in turns.tolist())).to(period)
    residual = shortest(residual, period)
    return torch.stack([at(residual + (image * period).to(residual)) for image in images]).logsumexp(0)
