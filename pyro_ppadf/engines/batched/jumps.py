"""Switches of regime and restarts. Both are taken in now and then, with the chance that has built up since."""

import torch
from torch import Tensor

from ...model.mixture import safe_log
from ..problem import REDUNDANT, RESTART_CHANCE, RESTART_SPAN, Clock
from .bank import Bank, Link, by_slot, each, merge, per_regime, places, recall, select
from .steps import Regimes


def wait(regimes: Regimes, clock: Clock, fires: Tensor, closes: Tensor) -> tuple[Clock, Tensor]:
    """The clock, and the time whose jumps are now due, which is zero where none are."""
    waiting, rates = clock.time - clock.restarted, regimes.restart_rate + regimes.switch_rate.sum(-1)
    chance = -torch.expm1(-rates.abs().amax(0) * waiting).detach()  # a negative rate must come due, and fail
    waited = clock.waited + (fires | closes & (clock.spanned == 0))
    due = (fires | closes) & (waited >= clock.span.clamp(max=RESTART_SPAN)) | closes & (chance >= RESTART_CHANCE / 2)
    due, floor = due & (chance != 0), REDUNDANT * chance.clamp(max=RESTART_CHANCE) * (len(rates) == 1)
    renewed = clock._replace(restarted=clock.time, waited=0 * waited, floor=floor)
    return select(due, renewed, clock._replace(waited=waited)), waiting * due


def switch(bank: Bank, rates: Tensor, waiting: Tensor) -> Bank:
    """Each component stays, and sends a copy to every other regime, by the ``rates [R, ..., R]``."""
    count, slots, leaving = len(rates), len(bank.log_weight), rates.sum(-1)
    exposure = (leaving * waiting).to(rates)
    moves = safe_log(rates * (-torch.expm1(-exposure) / torch.where(leaving > 0, leaving, 1.0))[..., None])
    stays = torch.eye(count, dtype=torch.bool, device=rates.device).reshape(count, *[1] * (rates.dim() - 2), count)
    moves = by_slot(torch.where(stays, -exposure[..., None], moves), slots).movedim(-1, 1)
    copies = each(lambda part: part.repeat_interleave(count, 0), bank)
    valid = copies.fit.valid * by_slot(stays, slots).movedim(-1, 1).flatten(0, 1)
    return copies._replace(log_weight=copies.log_weight + moves.flatten(0, 1), fit=copies.fit._replace(valid=valid))


def restart(bank: Bank, fresh: Bank, rates: Tensor, waiting: Tensor, period: Tensor | None) -> tuple[Bank, Bank]:
    """The components that stay, and in each regime those of ``fresh`` with the weight that restarts at ``rates``."""
    exposure, count = (rates * waiting).to(rates), len(rates)
    whole = per_regime(lambda own: _pool(own, period), bank, count)
    newcomers, slots = each(lambda part: part.repeat_interleave(count, 0), fresh), len(fresh.log_weight) * count
    log_weight = newcomers.log_weight + by_slot(whole.log_weight + safe_log(-torch.expm1(-exposure)), slots)
    if whole.link is not None:  # a fresh draw says nothing of the past
        link = Link(0 * whole.link.matrix, *recall(whole.link, whole.belief)[0], whole.link.descent)
        newcomers = newcomers._replace(link=each(lambda x: by_slot(x, slots).expand(slots, *x.shape[1:]), link))
    stayed = bank.log_weight - by_slot(exposure, len(bank.log_weight))
    return bank._replace(log_weight=stayed), newcomers._replace(log_weight=log_weight)


def _pool(bank: Bank, period: Tensor | None) -> Bank:
    return merge(bank, (places(bank) >= 0)[:, None], bank.log_weight.argmax(0, keepdim=True), period)
