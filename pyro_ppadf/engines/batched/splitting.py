"""How a component becomes several: at an ambiguous spike, and where silence pulls it apart."""

import math

import torch
from torch import Tensor

from ...model.mixture import match_moments, safe_log
from ...ops.linalg import eye_like, inner, matmul, matvec, outer, symmetric
from ..problem import AMBIGUOUS, DISTINCT, SEPARATION, WIDENING
from .bank import Bank, each, gather, join, places, select
from .updates import Belief, Outcomes, leading_direction, view


def branch(bank: Bank, outcomes: Outcomes, fires: Tensor, slots: int) -> Bank:
    """The children of each component, all in one bank. Where nothing ``fires``, a component is its own only child.

    An ambiguous spike gives a child for each distinct outcome, and one for the rest. Any other gives one for all.
    """
    share, beliefs = outcomes.share, outcomes.belief
    alone = fires & (outcomes.ambiguity > AMBIGUOUS / slots) & (share >= DISTINCT / slots) & (slots > 1)
    rest = share.masked_fill(alone, 0.0)
    total = rest.sum(0)
    total = total.masked_fill(
        alone.any(0) & (total < torch.finfo(total.dtype).tiny ** (1 / 3)), 0.0
    )  # 1 / it overflows
    together = Belief(*match_moments(rest / torch.where(total == 0, 1.0, total), *beliefs))
    log_weight = bank.log_weight + torch.where(fires, outcomes.log_rate, 0.0)
    children = bank._replace(
        log_weight=log_weight + torch.where(fires, safe_log(total), 0.0),
        belief=select(fires & (total != 0), together, bank.belief),
    )
    if slots == 1:
        return children
    shares, order = (share * alone).topk(min(len(share), int(slots / DISTINCT)), 0)
    others = each(lambda part: part.expand(len(order), *part.shape), bank)
    others = others._replace(log_weight=log_weight + safe_log(shares), belief=gather(beliefs, order))
    return each(lambda one, more: torch.cat([one, more.flatten(0, 1)]), children, others)


def tearing(bank: Bank, sensing: Tensor) -> tuple[Tensor, Tensor]:
    """The most that a unit dose of silence widens each component, relatively, and one sd in that direction.

    The direction is the lowest eigenvector of ``hessian P``, which no choice of units changes.
    """
    seen = view(bank.belief, sensing)
    bend = matmul(bank.fit.model.hessian, seen.cov)
    size = inner(bend, bend.mT)
    flat = ~(size > torch.finfo(size.dtype).tiny ** 0.25)
    direction = leading_direction(eye_like(bend) - bend / (2 * size.masked_fill(flat, 1.0).sqrt()[..., None, None]))
    direction = direction / direction.detach().abs().amax(-1, keepdim=True)
    variance = (direction * matvec(seen.cov, direction)).sum(-1)
    flat = flat | ~(variance > 0)
    direction = direction * (variance.masked_fill(flat, 1.0).rsqrt() * ~flat)[..., None]
    widening = -(matvec(seen.cov, direction) * matvec(bend, direction)).sum(-1)
    return widening.detach().masked_fill(flat | (bank.log_weight == -torch.inf), 0.0), matvec(seen.cross, direction)


def halve(bank: Bank, sensing: Tensor, dose: Tensor, regimes: int) -> tuple[Bank, Tensor]:
    """Split the component that a ``dose`` of silence tears most, keeping its two moments.

    Returns the bank, with one more slot in each regime for the other half, and where there was a split.
    """
    widening, reach = tearing(bank, sensing)
    urge, torn = (widening * bank.log_weight.detach().exp() * (widening * dose > WIDENING)).max(0, keepdim=True)
    chosen, shift = (places(bank) == torn) & (urge > 0), reach * SEPARATION
    mean, cov = bank.belief.mean, symmetric(bank.belief.cov - outer(shift, shift))
    half = bank._replace(log_weight=bank.log_weight - math.log(2), fit=bank.fit._replace(valid=0 * bank.fit.valid))
    other = gather(half._replace(belief=Belief(mean + shift, cov)), torn.expand(regimes, *torn.shape[1:]))
    arrives = (urge > 0) & (places(other) == torn % regimes)
    other = other._replace(log_weight=other.log_weight.masked_fill(~arrives, -torch.inf))
    return join(select(chosen, half._replace(belief=Belief(mean - shift, cov)), bank), other), urge[0] > 0
