"""Bringing a mixture down to its allowed size, in a fixed number of operations.

The cost of a merge is Runnalls' bound on the divergence that it causes,
``(w log det Sigma - w_i log det Sigma_i - w_j log det Sigma_j) / 2``. Over ``w_i w_j / w``, that is a
divergence between the two which does not vanish with their weights, and so tells duplicates from rivals.
"""

import math

import torch
from torch import Tensor

from ...model.geometry import nearest
from ...model.mixture import match_moments
from ...ops.linalg import log_determinant
from ..problem import DISTINCT, DUPLICATE, NEGLIGIBLE_WEIGHT
from .bank import Bank, each, gather, merge, normalize, per_regime, places, select

_UNAFFORDABLE = 1e250  # the cost where a covariance is singular


def lump(family: Bank, slots: int, period: Tensor | None) -> Bank:
    """Merge the minor members of a family into the heaviest of them."""
    log_weight = family.log_weight.detach()
    minor = log_weight < log_weight.logsumexp(0) + math.log(DISTINCT / slots)
    return _merge_into(family, minor & (log_weight > -torch.inf), period)


def reduce(bank: Bank, slots: int, regimes: int, floor: Tensor, period: Tensor | None) -> Bank:
    """Drop the weights up to ``floor``, and merge each regime down to ``slots`` components, heaviest first."""
    light = bank.log_weight <= floor.clamp(min=NEGLIGIBLE_WEIGHT).log()
    bank = normalize(bank._replace(log_weight=bank.log_weight.masked_fill(light, -torch.inf)))[0]
    return per_regime(lambda own: _merge_down(own, slots, period), bank, regimes)


def _merge_down(bank: Bank, slots: int, period: Tensor | None) -> Bank:
    """All but the ``2 * slots`` heaviest join their cheapest partner among those. Up to ``slots`` merges follow:
    of duplicates, the closest first, or else of the cheapest pair while there are too many.
    """
    if len(bank.log_weight) > 2 * slots:
        bank = _heaviest(bank, len(bank.log_weight))
        place = places(bank).expand_as(bank.log_weight)
        partner = torch.where(place < 2 * slots, place, _costs(bank, 2 * slots, period).argmin(1))
        bank = merge(bank, partner[:, None] == place[: 2 * slots], place[: 2 * slots], period)
    size, place = len(bank.log_weight), places(bank)
    for _ in range(min(slots, size - 1)):
        weight = bank.log_weight.detach().double().exp()
        costs = _costs(bank, size, period).masked_fill(place[:, None] <= place, torch.inf)
        divergence, closest = (costs * (1 / weight[:, None] + 1 / weight)).flatten(0, 1).min(0)
        duplicate = divergence < DUPLICATE / slots
        pair = torch.where(duplicate, closest, costs.flatten(0, 1).argmin(0))
        members = ((place == pair // size) | (place == pair % size)) & (duplicate | ((weight > 0).sum(0) > slots))
        bank = _merge_into(bank, members, period)
    return _heaviest(bank, slots)


def _heaviest(bank: Bank, count: int) -> Bank:
    """Empty slots hold a copy of the heaviest component, so that they compute nothing worse than it does."""
    missing = (0, 0) * (bank.log_weight.dim() - 1) + (0, max(count - len(bank.log_weight), 0))
    padded = torch.nn.functional.pad(bank.log_weight, missing, value=-torch.inf)
    log_weight, order = (part[:count] for part in padded.sort(dim=0, descending=True, stable=True))
    return gather(bank, torch.where(log_weight > -torch.inf, order, order[0]))._replace(log_weight=log_weight)


def _merge_into(bank: Bank, members: Tensor, period: Tensor | None) -> Bank:
    """Merge the ``members [K, ...]``, if there are any, into the slot of the heaviest."""
    head = bank.log_weight.masked_fill(~members, -torch.inf).argmax(0, keepdim=True)
    is_head = places(bank) == head
    merged = merge(bank, (members | is_head)[:, None], head, period)._replace(fit=bank.fit)
    return select(members & is_head, merged, bank._replace(log_weight=bank.log_weight.masked_fill(members, -torch.inf)))


def _costs(bank: Bank, count: int, period: Tensor | None) -> Tensor:
    """The cost ``[K, count, ...]`` of merging each slot with each of the first; infinite where either is empty."""
    weight, (mean, cov) = bank.log_weight.detach().double().exp(), each(lambda x: x.detach().double(), bank.belief)

    def pairs(every: Tensor, first: Tensor) -> Tensor:
        return torch.stack(torch.broadcast_tensors(every, first[:count]))

    weights, own = pairs(weight[:, None], weight), log_determinant(cov)
    means = pairs(nearest(mean[:, None], mean[:count], period), mean)
    merged = log_determinant(match_moments(weights / weights.sum(0), means, pairs(cov[:, None], cov))[1])
    costs = (weights * (merged - pairs(own[:, None], own))).sum(0) / 2
    return torch.where(costs.isfinite(), costs, _UNAFFORDABLE).masked_fill((weights == 0).any(0), torch.inf)
