"""The step rule: how long a fit of the rate may be held."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.spikes import lead
from ...ops.linalg import eye_like, inner, invert, matmul, matvec, outer, sandwich
from ..problem import (
    CROSSING,
    FORESEEN,
    JUMP_DELAY,
    JUMP_DOSE,
    LOOSEST,
    PROBLEM,
    RARE,
    SHAKING,
    SHIFT,
    SPANNING_SHIFT,
    SPLITS_PER_DECADE,
    STRAIN,
    TOLERANCE,
    WIDENING,
    Clock,
    Plan,
    Problem,
)
from .bank import Bank, by_slot
from .quadrature import linearize
from .splitting import tearing
from .updates import Belief, View, expect, squared_speed, view

BLIND_CROSSING = 0.25
"""A custom population's widths are unknown, so a step carries the belief at most this many of its own sd."""

FINEST = 1e-3
"""That rule alone never makes a step shorter than this time, since a belief may be a point."""


class Regimes(NamedTuple):
    """The entries of a ``Problem`` that differ by regime, with the regimes ahead of the whole batch."""

    drift: Tensor
    noise_cov: Tensor
    foresight: Tensor
    restart_rate: Tensor
    switch_rate: Tensor
    regime_gain: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Regimes":
        """Those of a problem."""
        rank = len(problem.batch_shape())
        return cls(*(lead(getattr(problem, name), len(PROBLEM[name].sizes) - 1, rank) for name in cls._fields))


def urgency(gain: Tensor, laxity: Tensor) -> Tensor:
    """The factor on the pace of the dynamics."""
    return (gain / (gain + laxity)) ** 2


def steady_pace(problem: Problem) -> Tensor:
    """The pace ``[..., edges]`` that the dynamics demand up to each edge, whatever the belief."""
    return (problem.pace[..., None] * urgency(problem.gain, problem.laxity[..., None])).detach()


def open_step(
    problem: Problem, plan: Plan, regimes: Regimes, bank: Bank, clock: Clock, gain: Tensor, forcing: Tensor
) -> Clock:
    """The clock with a new step, whose end is NaN if the pace is not finite. ``forcing`` is by regime."""
    controls, seen, weight = plan.controls, view(bank.belief, problem.sensing), bank.log_weight.exp()
    rate, span = expect(bank.fit.model, seen), clock.span
    if controls.adaptive:
        total, slope = (weight * rate.value).sum(0), matvec(problem.sensing.mT, rate.gradient)
        noise = (weight * (slope * matvec(by_slot(regimes.noise_cov, len(weight)), slope)).sum(-1)).sum(0)
        strain, allowed = clock.strain + SHAKING * noise / total**2, STRAIN * total
        longer = torch.where((clock.spanned >= span) & (2 * strain < allowed), (1.5 * span).ceil(), span)
        span = torch.where(strain > allowed, (span / 2).ceil(), longer.clamp(max=controls.span))
    urgent = urgency(gain, problem.laxity)
    silence = squared_speed(rate, seen.cov, SHIFT * (span**-2).clamp(min=SPANNING_SHIFT).to(gain))
    own = (
        _motion(problem, plan, regimes, bank.belief, seen, forcing, urgent)
        + silence * (gain * controls.heed / TOLERANCE) ** 2
    )
    pace, steady = (weight * own).sum(0) / span.clamp(max=LOOSEST) ** 2, problem.pace * urgent / span**2
    pace = torch.where(pace <= steady, steady, pace)
    if controls.span > 1:
        pace = torch.where(span > 1, _rounded(pace.detach().double().sqrt()).to(pace), pace)
    pace = torch.where(gain > 0, pace.clamp(min=controls.least_pace), 0.0)
    pace = torch.where(pace <= problem.idle_pace, problem.idle_pace, pace)
    if len(regimes.drift) > 1 or problem.restart_weights.size(-1):
        jumping = _jump_pace(problem, bank, rate.value * gain * controls.heed, clock) * (span == 1)
        pace = torch.where(pace < jumping, jumping.to(pace), pace)
    end = clock.time + torch.where(pace == 0, torch.inf, torch.where(pace == 0, 1.0, pace).rsqrt())
    cut = torch.zeros_like(end, dtype=torch.bool)
    if controls.slots > 1:
        widening = tearing(bank, problem.sensing)[0].amax(0) * gain.detach() * controls.heed
        wait = (FORESEEN * WIDENING / widening.double()).maximum(clock.time.detach() - clock.quiet)
        k = (SPLITS_PER_DECADE * wait.log10()).round()
        earlier, later = (clock.quiet + 10 ** ((k + half) / SPLITS_PER_DECADE) for half in (0.5, 1.5))
        due = torch.where(earlier > clock.time, earlier, later)
        cut = (span == 1) & (widening > 0) & (due < end)
        end = torch.where(cut, due, end)
    end, zero = torch.where(pace < torch.inf, end, torch.nan), torch.zeros_like(span)
    return clock._replace(end=end, paced=(~cut).to(end), span=span, spanned=zero, strain=zero)


@torch.no_grad()
def _jump_pace(problem: Problem, bank: Bank, rates: Tensor, clock: Clock) -> Tensor:
    """The pace at which jumps must be taken in, given each component's rate. Rounded, it needs no gradient."""
    empty, rates = bank.log_weight == -torch.inf, rates.detach().double()
    low, high = rates.masked_fill(empty, torch.inf).amin(0), rates.masked_fill(empty, -torch.inf).amax(0)
    speed = (high / JUMP_DOSE).minimum(problem.restart_rate.amax(-1) / RARE).clamp(min=0)
    if problem.drift.size(-3) > 1:
        delay = (1 / (JUMP_DELAY * (clock.time - clock.quiet))).minimum(problem.pace.sqrt())
        speed = speed.maximum((high - low) / JUMP_DOSE).maximum(delay)
    return _rounded(speed)


def _rounded(speed: Tensor) -> Tensor:
    """The pace of the nearest step on the ladder of ``SPLITS_PER_DECADE``."""
    return 10 ** (2 * (SPLITS_PER_DECADE * speed.log10()).round() / SPLITS_PER_DECADE)


def _motion(
    problem: Problem, plan: Plan, regimes: Regimes, belief: Belief, seen: View, forcing: Tensor, urgent: Tensor
) -> Tensor:
    """The pace at which each component crosses the tuning, as its own width blurs that."""
    drift, noise_cov, foresight, forcing = (by_slot(part, len(belief.mean)) for part in (*regimes[:3], forcing))
    velocity = matvec(drift, belief.mean)
    if plan.nonlinear is not None:
        velocity, drift, noise_cov = linearize(plan.nonlinear, belief)
    moment = sandwich(drift, belief.cov) + outer(velocity + forcing, velocity + forcing)
    moments = sandwich(foresight, moment[..., None, :, :])
    tiny = torch.finfo(moment.dtype).tiny ** 0.5
    powers = 1 / torch.arange(1, moments.size(-3) + 1, dtype=moment.dtype, device=moment.device)

    def crossing(metric: Tensor) -> Tensor:
        return ((inner(metric[..., None, :, :], moments).clamp(min=0) + tiny) ** powers).sum(-1)

    blurred = matmul(invert(eye_like(seen.cov) + matmul(problem.metric, seen.cov))[0], problem.metric)
    pace = crossing(blurred * urgent[..., None, None] / CROSSING**2)
    if plan.curves:
        precision = invert(seen.cov)[0]
        spreading = inner(precision, sandwich(problem.sensing, noise_cov))
        pace = pace + (crossing(precision / BLIND_CROSSING**2) + spreading**2).clamp(max=FINEST**-2)
    return pace
