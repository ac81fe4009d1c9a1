"""The one container of Gaussians. Its slots lie along the first axis, ahead of the batch.

Among ``R`` regimes, slot ``k`` belongs to regime ``k % R``. Joining banks keeps that true.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...model.geometry import nearest
from ...model.mixture import match_moments
from ...ops.linalg import eye_like, invert, matmul, matvec, sandwich, symmetric
from .updates import Belief, Rate

_Tree = TypeVar("_Tree")


class Fit(NamedTuple):
    """A quadratic ``model`` of the total rate, fitted under a view of this ``precision``, and the ``dose`` since.

    It is ``valid`` (1) unless the component is new.
    """

    model: Rate
    precision: Tensor
    dose: Tensor
    valid: Tensor


class Link(NamedTuple):
    """The state at the last reading: ``matrix x + shift + N(0, cov)``, in a slot drawn from ``descent [..., K]``.

    Spikes and silence speak of ``x`` alone, so they leave it as it is.
    """

    matrix: Tensor
    shift: Tensor
    cov: Tensor
    descent: Tensor


class Bank(NamedTuple):
    """Weighted Gaussians. An empty slot has a log weight of ``-inf``. Only a run for the smoother has links."""

    log_weight: Tensor
    belief: Belief
    fit: Fit
    link: Link | None


def each(function: Callable[..., Tensor], first: _Tree, *others: Any) -> _Tree:
    """Apply a function to the tensors of nested tuples."""
    if isinstance(first, tuple):
        return type(first)(*[each(function, *parts) for parts in zip(first, *others, strict=True)])
    return first if first is None else function(first, *others)  # type: ignore[return-value]


def leaves(parts: Any) -> list[Tensor]:
    """The tensors of nested tuples, in the order that :func:`each` visits them."""
    return (
        [leaf for part in parts for leaf in leaves(part)] if isinstance(parts, tuple) else [parts] * (parts is not None)
    )


def select(mask: Tensor, new: _Tree, old: _Tree) -> _Tree:
    """``where`` over nested tuples, for a mask that spans their leading dimensions."""
    return each(
        lambda a, b: a if a is b else torch.where(mask[(..., *[None] * (b.dim() - mask.dim()))], a, b), new, old
    )


def gather(parts: _Tree, index: Tensor) -> _Tree:
    """The slots ``index [A, ...]``."""

    def slots(part: Tensor) -> Tensor:
        event = part.shape[index.dim() :]
        return part.gather(0, index[(..., *[None] * len(event))].expand(index.shape + event))

    return each(slots, parts)


def join(*banks: Bank) -> Bank:
    """All the slots of several banks."""
    return each(lambda *parts: torch.cat(parts), *banks)


def per_regime(function: Callable[[Bank], Bank], bank: Bank, regimes: int) -> Bank:
    """Apply a function to the slots of each regime apart. It sees the regimes as one more batch dimension."""
    return each(lambda part: part.flatten(0, 1), function(each(lambda part: part.unflatten(0, (-1, regimes)), bank)))


def by_slot(value: Tensor, slots: int) -> Tensor:
    """A ``value [R, ...]`` of each regime, for so many slots. That of a single regime broadcasts."""
    return value if len(value) == 1 else value.repeat(slots // len(value), *[1] * (value.dim() - 1))


def places(bank: Bank) -> Tensor:
    """The number of each slot, ``[K, 1, ...]``."""
    size, rank = len(bank.log_weight), bank.log_weight.dim()
    return torch.arange(size, device=bank.log_weight.device).reshape(size, *[1] * (rank - 1))


def normalize(bank: Bank) -> tuple[Bank, Tensor]:
    """Make the weights sum to one, and return the log of their former sum."""
    total = bank.log_weight.logsumexp(0) if len(bank.log_weight) > 1 else bank.log_weight[0]
    return bank._replace(log_weight=bank.log_weight - total), total


def relink(bank: Bank, slots: int) -> Bank:
    """Link each component to itself."""
    mean, cov = bank.belief
    descent = (places(bank)[..., None] == torch.arange(slots, device=mean.device)).to(mean).expand(*mean.shape[:-1], -1)
    return bank._replace(link=Link(eye_like(cov).expand_as(cov), torch.zeros_like(mean), 0 * cov, descent))


def recall(link: Link, belief: Belief) -> tuple[Belief, Tensor]:
    """The belief over the state at the last reading, and that state's covariance with the present one."""
    earlier = Belief(link.shift + matvec(link.matrix, belief.mean), link.cov + sandwich(link.matrix, belief.cov))
    return earlier, matmul(link.matrix, belief.cov)


def regress(earlier: Belief, cross: Tensor, belief: Belief, descent: Tensor) -> Link:
    """The inverse of :func:`recall`. A ridge at the level of rounding carries it through singular beliefs."""
    info = torch.finfo(cross.dtype)
    scale = belief.cov.diagonal(dim1=-2, dim2=-1).detach().clamp(min=info.tiny**0.5).rsqrt()
    scales = scale[..., :, None] * scale[..., None, :]
    matrix = matmul(cross, invert(belief.cov * scales + 4 * info.eps * eye_like(cross))[0] * scales)
    cov = symmetric(earlier.cov - matmul(matrix, cross.mT))
    return Link(matrix, earlier.mean - matvec(matrix, belief.mean), cov, descent)


def merge(bank: Bank, members: Tensor, heads: Tensor, period: Tensor | None) -> Bank:
    """One component for each group of ``members [K, A, ...]``.

    A group's head, in ``heads [A, ...]``, is its heaviest member, and gives it its image and its fit.
    """
    head, everyone = gather(bank, heads), each(lambda part: part[:, None], bank)
    top = head.log_weight.detach()
    empty = top == -torch.inf
    weights = torch.where(members & ~empty, everyone.log_weight - top.nan_to_num(neginf=0.0), -torch.inf).exp()
    weights = torch.where(empty, (places(bank)[:, None] == heads).to(weights), weights)
    total = weights.sum(0)
    shares, means = weights / total, nearest(everyone.belief.mean, head.belief.mean, period)
    belief, link = Belief(*match_moments(shares, means, everyone.belief.cov)), None
    if everyone.link is not None and head.link is not None:
        (before, covs), cross = recall(everyone.link, everyone.belief)
        before = nearest(before, recall(head.link, head.belief)[0].mean, period)
        earlier = Belief(*match_moments(shares, before, covs))
        cross = cross + (before - earlier.mean)[..., :, None] * (means - belief.mean)[..., None, :]
        descent = (shares[..., None] * everyone.link.descent).sum(0)
        link = regress(earlier, (shares[..., None, None] * cross).sum(0), belief, descent)
    return Bank(top + total.log(), belief, head.fit, link)
