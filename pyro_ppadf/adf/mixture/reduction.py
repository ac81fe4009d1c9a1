"""The components of a mixture, and how they are brought down to the allowed number.

Components are merged by matching two moments. The cost of a merge is Runnalls' bound on the divergence that it
causes, ``(w log det Sigma - w_i log det Sigma_i - w_j log det Sigma_j) / 2``. Over ``w_i w_j / w``, that is a
divergence between the two which does not vanish with their weights, and so tells duplicates from rivals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.linalg import outer
from ...model.mixture import nearest
from ..updates import Belief, Rate
from .problem import DISTINCT, DUPLICATE


class Model(NamedTuple):
    """A quadratic model of the total rate, and the precision of the view that it was fitted under."""

    rate: Rate
    precision: Tensor


class Component(NamedTuple):
    """``descent [K + 1]`` holds the shares that come from each component of the last move, and from a restart."""

    weight: Tensor
    belief: Belief
    descent: Tensor
    model: Model | None = None


def stack(components: Sequence[Component]) -> tuple[Tensor, Tensor, Tensor]:
    """The weights, means and covariances."""
    weights, means, covs = map(torch.stack, zip(*((c.weight, *c.belief) for c in components), strict=True))
    return weights, means, covs


def normalize(components: Sequence[Component]) -> list[Component]:
    """Make the weights sum to one."""
    total = sum(c.weight for c in components)
    return [c._replace(weight=c.weight / total) for c in components]


def combine(a: Belief, b: Belief, share: Tensor) -> Belief:
    """The two moments of a pair, in which ``b`` has the given share."""
    apart, share = b.mean - a.mean, share[..., None]
    cov = (a.cov + outer(apart, apart * share)) * (1 - share[..., None]) + b.cov * share[..., None]
    return Belief(a.mean + apart * share, cov)


def merge(a: Component, b: Component, period: Tensor) -> Component:
    """One component for two. The heavier gives it its image and its model of the rate."""
    if b.weight > a.weight:
        a, b = b, a
    share, image = b.weight / (a.weight + b.weight), nearest(b.belief.mean, a.belief.mean, period)
    belief = combine(a.belief, Belief(image, b.belief.cov), share)
    return Component(a.weight + b.weight, belief, a.descent + share * (b.descent - a.descent), a.model)


def thin(family: Sequence[Component], slots: int, period: Tensor) -> list[Component]:
    """Merge the minor members of a family into one."""
    least = sum(c.weight for c in family) * DISTINCT / slots
    minor = [c for c in family if 0 < c.weight < least]
    while len(minor) > 1:
        minor[:2] = [merge(minor[0], minor[1], period)]
    return [c for c in family if c.weight >= least and c.weight > 0] + minor


def _costs(components: Sequence[Component], period: Tensor) -> tuple[Tensor, Tensor]:
    """The weights, and the cost of each pair. The diagonal is infinite, and nothing else is."""
    weights, means, covs = (part.detach().double() for part in stack(components))
    total, own = weights[:, None] + weights, torch.linalg.slogdet(covs).logabsdet
    images = nearest(means, means[:, None], period)
    merged = combine(Belief(means[:, None], covs[:, None]), Belief(images, covs), weights / total)
    excess = weights[:, None] * (torch.linalg.slogdet(merged.cov).logabsdet - own[:, None])
    costs = ((excess + excess.T) / 2).nan_to_num(torch.finfo(excess.dtype).max)
    return weights, costs + torch.full_like(weights, torch.inf).diag()


def reduce(components: Sequence[Component], slots: int, floor: float, period: Tensor) -> list[Component]:
    """Drop the weights up to ``floor``, and merge. No component is left if the weights are NaN.

    While there are over twice too many, the lightest joins its cheapest partner. Then duplicates are merged,
    the closest first, and the cheapest pair whenever there are none and still too many components.
    """
    kept = normalize([c for c in components if c.weight > floor])
    while len(kept) > 1:
        weights, costs = _costs(kept, period)
        divergence = costs * (1 / weights[:, None] + 1 / weights)
        if len(kept) > 2 * slots:
            i = int(weights.argmin())
            j = int(costs[i].argmin())
        elif divergence.min() < DUPLICATE / slots:
            i, j = divmod(int(divergence.argmin()), len(kept))
        elif len(kept) > slots:
            i, j = divmod(int(costs.argmin()), len(kept))
        else:
            break
        kept = [c for k, c in enumerate(kept) if k not in (i, j)] + [merge(kept[i], kept[j], period)]
    return kept
