"""Drawing the regime: the first one, and the exact times of its switches."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.linalg import pick, take
from .dynamics import Dynamics
from .mixture import Origin, by_regime, choose
from .spikes import largest
from .switching import SwitchingDynamics
from .timeline import count_before


class RegimePath(NamedTuple):
    """The sorted ``times [..., S]`` at which it may switch, and the ``regimes [..., S + 1]`` around them."""

    times: Tensor
    regimes: Tensor

    def at(self, times: Tensor) -> Tensor:
        """The regime that holds from each of ``times [K, ...]`` on."""
        if not self.times.size(-1):
            return self.regimes[..., 0].expand(times.shape)
        return take(self.regimes, count_before(self.times, times.movedim(0, -1), inclusive=True)).movedim(-1, 0)


def in_regime(table: Tensor, regime: Tensor, event_dim: int = 0) -> Tensor:
    """Row ``regime [...]`` of ``table [..., R, *event]``. A lone row is left to broadcast."""
    return table.squeeze(-1 - event_dim) if table.size(-1 - event_dim) == 1 else pick(table, regime, event_dim)


def draw_start(start: Origin, count: int, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """States ``[*shape, n]`` with their regimes, where Gaussian ``k`` belongs to regime ``k % count``."""
    regime = choose(by_regime(start.weights, count).expand(*shape, -1))
    own = torch.arange(start.size, device=regime.device) % count == regime[..., None]
    return start._replace(weights=start.weights * own).draw(shape), regime


def top_switch_rate(dynamics: Dynamics, like: Tensor) -> Tensor:
    """The highest rate ``[...]`` at which any regime is left."""
    if not isinstance(dynamics, SwitchingDynamics):
        return like.new_zeros(())
    return dynamics.switch_rate.to(like).sum(-1).amax(-1)


def draw_switches(dynamics: Dynamics, first: Tensor, start: Tensor, stop: Tensor) -> RegimePath:
    """The regimes between two times ``[...]``, from the ``first``.

    Chances to switch come at the top rate. Each says where every regime would go, so they compose in a scan.
    """
    if not isinstance(dynamics, SwitchingDynamics):
        return RegimePath(start.new_zeros(*start.shape, 0), first[..., None])
    top = top_switch_rate(dynamics, start)
    count = torch.poisson(top * (stop - start))
    real = torch.arange(largest(count), device=start.device) < count[..., None]
    when, where = torch.rand(2, *real.shape, dtype=start.dtype, device=start.device)
    times = torch.lerp(start[..., None], stop[..., None], torch.where(real, when, 1.0).sort().values)
    cumulative = dynamics.switch_rate.to(start).cumsum(-1)[..., None, :, :]
    target = (cumulative <= (where * top[..., None])[..., None, None]).sum(-1)
    stay = torch.arange(dynamics.num_regimes, device=start.device)
    maps, reach = torch.where(real[..., None] & (target < len(stay)), target, stay), 1
    while reach < real.size(-1):
        maps[..., reach:, :] = maps[..., reach:, :].gather(-1, maps[..., :-reach, :])
        reach *= 2
    regimes = pad(pick(maps, first[..., None]), (1, 0))
    regimes[..., 0] = first
    return RegimePath(times, regimes)
