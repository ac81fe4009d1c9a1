"""One move of the filter for a whole batch: a pure function with no branch on the value of a tensor.

A *step* opens by fitting each component a quadratic model of the total rate. A *move* runs to the next spike,
edge or end of the step: half of its silence under that model, the exact dynamics, and the other half. When the step
closes, the model is fitted again, and half a step's dose of the difference is taken in. That is of second order,
and never looks ahead. A requested time is *read* from a copy that moves there, so it changes nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.mixture import safe_log
from ...model.spikes import lead, split_spikes
from ...model.table import Field, fields_of_spike, flat_fields
from ...model.transition import Propagator
from ...ops.linalg import concatenate, eye_like, inner, invert, matmul, matvec, pick, sandwich, symmetric, take
from ..problem import CHECK, CURRENT, REFIT, STALE, Clock, Plan, Problem, Status
from .bank import Bank, Fit, by_slot, each, join, normalize, per_regime, recall, regress, relink, select
from .jumps import restart, switch, wait
from .quadrature import curve_outcomes, curve_rate, predict_nonlinear
from .reduction import lump, reduce
from .splitting import branch, halve
from .steps import Regimes, open_step, steady_pace
from .updates import (
    Belief,
    Outcomes,
    Rate,
    View,
    absorb,
    expect,
    field_outcomes,
    field_rate,
    interval_rate,
    squared_speed,
    view,
)


class State(NamedTuple):
    """What each trial carries from move to move, with the places of its next spike, edge and reading."""

    bank: Bank
    clock: Clock
    spike: Tensor
    edge: Tensor
    reading: Tensor
    status: Tensor


class Stepper:
    """The constants of a problem, prepared so that :meth:`move` only computes."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan, self.controls, self.batch = problem, plan, plan.controls, problem.batch_shape()
        pad, m = torch.nn.functional.pad, problem.sensing.size(-2)
        spikes = pad(problem.spikes, (0, 0, 0, 1), value=torch.inf)
        real, _, self.source, self.mark = split_spikes(spikes, problem.marked, m)
        self.spike_time, self.num_spikes = spikes[..., 0], real.sum(-1)
        self.times = pad(problem.times, (0, 1), value=torch.inf)
        self.fields = Field.unpack(problem.fields, m)
        self.regimes, self.num_regimes = Regimes.of(problem), problem.drift.size(-3)
        self.room = self.controls.slots * self.num_regimes
        self.spike_gain, self.spike_floor = pad(problem.spike_gain, (0, 1)), pad(problem.spike_floor, (0, 1))
        self.period = problem.period if plan.controls.circular else None
        self.sensed_period = problem.sensed_period if plan.controls.circular else None
        self.propagate = Propagator(*self.regimes[:2], self._longest_move())

    def _longest_move(self) -> Tensor:
        problem, last = self.problem, self.problem.edges[..., -1:]
        if self.controls.streaming:
            last = problem.times[..., -1:]
        times = self.spike_time.minimum(last)
        between_spikes = torch.cat([times[..., :1], times.diff()], -1).amax(-1)
        stretch = problem.edges.minimum(last).diff(prepend=torch.zeros_like(last))
        paced = stretch.minimum(self.controls.span * steady_pace(problem).rsqrt())
        return between_spikes.minimum(torch.where(problem.gain > 0, paced, stretch).amax(-1))

    def start(self) -> State:
        """The state at time 0."""
        problem, slots = self.problem, self.controls.slots
        zero, place = problem.edges.new_zeros(self.batch), problem.members.new_zeros(self.batch)
        bank = self._draw(problem.start_weights, problem.start_means, problem.start_covs)
        bank = reduce(bank, slots, self.num_regimes, zero, self.period) if self.plan.mixed else bank
        span = zero + (1.0 if self.controls.adaptive else self.controls.span)
        clock = Clock(*[zero] * len(Clock._fields))._replace(span=span, due=zero + CHECK)
        return State(relink(bank, self.room) if self.controls.smoothing else bank, clock, place, place, place, place)

    def running(self, state: State) -> Tensor:
        """Which trials have moves left to make."""
        left = state.reading < self.problem.times.size(-1) if self.controls.streaming else True
        return (state.edge < self.problem.edges.size(-1)) & (state.status == 0) & left

    def move(self, state: State) -> tuple[State, Bank]:
        """The next state, and the components to record if a time was read. A finished trial stands still."""
        problem, controls, running = self.problem, self.controls, self.running(state)
        edge = state.edge.clamp(max=problem.edges.size(-1) - 1)
        gain, forcing = pick(problem.gain, edge), lead(pick(problem.forcing, edge, 2), 1, len(self.batch))
        factors = self._factors(edge)
        spike_time, edge_time = pick(self.spike_time, state.spike), pick(problem.edges, edge)
        request, event = pick(self.times, state.reading), spike_time.minimum(edge_time)
        departs = running & (event.minimum(request) > state.clock.time) & (state.clock.time == state.clock.began)
        kept, before = self._prepare(state.bank, state.clock, departs, gain, forcing, factors)
        status = _fail(state.status, before.end.isnan(), Status.BAD_RATE)
        status = _fail(status, departs & (before.end <= before.time), Status.TOO_MANY_STEPS)

        is_open, running = before.end > before.began, running & (status == 0)
        arrival = torch.where(is_open & (before.end < event), before.end, event)
        reads = running & (request <= arrival) & (request < spike_time)
        arrives = running & ~reads
        time = torch.where(reads, request, torch.where(arrives, arrival, before.time))
        fires = arrives & (spike_time <= time)
        at_edge = arrives & ~fires & (edge_time <= time)
        closes = arrives & is_open & ((before.end <= time) | at_edge | fires & (before.spanned + 1 >= before.span))
        peeks = reads & (not controls.smoothing)
        corrects = (closes | peeks & is_open) & (before.span == 1) | closes & ~at_edge

        half = (torch.where(peeks, time, arrival) - before.began) / 2 * ((time > before.began) & running)
        doses = (gain * (half * part).to(gain) for part in (before.time == before.began, arrives | peeks))
        bank, clock = self._advance(kept, before, forcing, time, *doses)
        bank, clock = self._refit(bank, clock, corrects.expand_as(bank.log_weight), factors, corrects=True)
        status = _fail(status, running & _is_broken(bank, clock), Status.BAD_BELIEF)
        reading, reported = bank, torch.where(reads, clock.log_likelihood, clock.reported)
        if controls.smoothing:
            bank = select(reads[None], relink(bank, self.room), bank)
        else:
            bank, clock = select(reads[None], kept, bank), select(reads, before, clock)

        quiet = closes & ~fires & ((clock.paced == 0) | (clock.span > 1)) & (clock.end <= time)
        bank, clock = self._receive(bank, clock, state.spike, fires, closes, gain * controls.heed * quiet)
        due = torch.where(fires & (clock.span == 1) | at_edge & (closes | (factors is not None)), REFIT, fires * CHECK)
        clock = clock._replace(
            began=torch.where(arrives, time, clock.began),
            end=torch.where(closes, time.detach(), clock.end),
            spanned=clock.spanned + fires,
            due=clock.due.maximum(due),
            quiet=torch.where(fires | at_edge & (gain == 0), time.detach(), clock.quiet),
            reported=reported,
        )
        status = _fail(status, fires & _is_broken(bank, clock), Status.BAD_SPIKE)
        return State(bank, clock, state.spike + fires, state.edge + at_edge, state.reading + reads, status), reading

    def _draw(self, weights: Tensor, means: Tensor, covs: Tensor) -> Bank:
        """New components, which have no fits yet."""
        parts = enumerate((weights, means, covs))
        weight, mean, cov = (x.expand(self.batch + x.shape[-1 - k :]).movedim(-1 - k, 0) for k, x in parts)
        number, (vector, square, _) = torch.zeros_like(weight), each(torch.zeros_like, self._view(Belief(mean, cov)))
        fit = Fit(Rate(number, vector, square, vector), square, number, number)
        return Bank(safe_log(weight), Belief(mean, cov), fit, None)

    def _view(self, belief: Belief) -> View:
        return view(belief, self.problem.sensing)

    def _factors(self, edge: Tensor) -> Tensor | None:
        """The factor ``[slots, ..., sources]`` on each source's rate up to this edge, beyond the gain."""
        timed, own = self.problem.source_gain, self.regimes.regime_gain
        return by_slot(own * pick(timed, edge, 1) if timed.size(-2) else own, self.room) if own.size(-1) else None

    def _rate(self, seen: View, factors: Tensor | None) -> Rate:
        """The expected total rate, but for its constant part."""
        problem, fields, count = self.problem, self.fields, self.fields.height.size(-1)

        def gains(owners: Tensor) -> Tensor | float:
            return 1.0 if factors is None else take(factors, owners)

        if factors is not None:
            fields = fields._replace(height=fields.height * gains(problem.owners[:count]))
        total, parts = field_rate(seen, fields, self.sensed_period), []
        for own in self.plan.curves:
            parts.append(curve_rate(seen, own, 1.0 if factors is None else factors.narrow(-1, own.first, own.size)))
        if problem.intervals.size(-2):
            parts.append(interval_rate(seen, problem.intervals, gains(problem.owners[count:])))
        for part in parts:
            total = Rate(total[0] + part[0], total[1] + part[1], total[2] + part[2], seen.mean)
        return total

    def _prepare(
        self, bank: Bank, clock: Clock, departs: Tensor, gain: Tensor, forcing: Tensor, factors: Tensor | None
    ) -> tuple[Bank, Clock]:
        """Where time is about to move on, renew the fits that need it, and open a step if none is open."""
        seen, fit = self._view(each(torch.detach, bank.belief)), bank.fit
        moved, reshaped = seen.mean - fit.model.center, matmul(fit.precision, seen.cov) - eye_like(seen.cov)
        fresh = (moved * matvec(fit.precision, moved)).sum(-1) + 2 * inner(reshaped, reshaped.mT) <= STALE
        due = (clock.due == REFIT) | (clock.due == CHECK) & ~(fresh & (fit.valid != 0))
        bank, clock = self._refit(bank, clock, departs & due, factors, corrects=False)
        clock = clock._replace(due=clock.due.masked_fill(departs, CURRENT))
        opened = open_step(self.problem, self.plan, self.regimes, bank, clock, gain, forcing)
        return bank, select(departs & ~(clock.end > clock.time), opened, clock)

    def _refit(
        self, bank: Bank, clock: Clock, chosen: Tensor, factors: Tensor | None, *, corrects: bool
    ) -> tuple[Bank, Clock]:
        """Fit the ``chosen [K, ...]`` anew. If it ``corrects``, they take in half their dose of the change."""
        seen, valid = self._view(bank.belief), bank.fit.valid * chosen
        rate, held = self._rate(seen, factors), expect(bank.fit.model, seen)
        change = Rate(rate.value - held.value.clamp(min=0), rate[1] - held[1], rate[2] - held[2], seen.mean)
        change = select(valid != 0, change, each(torch.zeros_like, change))
        if self.controls.adaptive:
            strain = (change.value**2 + squared_speed(change, seen.cov)).sqrt() * bank.log_weight.exp() * valid
            clock = clock._replace(strain=clock.strain + strain.detach().sum(0))
        if corrects:
            corrected = absorb(bank.belief, seen, change, bank.fit.dose * valid / 2, self.controls.heed)
            bank, clock = self._weigh(bank, clock, *corrected)
        model = rate._replace(value=rate.value - inner(rate.hessian, seen.cov) / 2)
        fit = Fit(model, invert(seen.cov.detach())[0], torch.zeros_like(valid), torch.ones_like(valid))
        return bank._replace(fit=select(chosen, fit, bank.fit)), clock

    def _advance(
        self, bank: Bank, clock: Clock, forcing: Tensor, time: Tensor, ahead: Tensor, behind: Tensor
    ) -> tuple[Bank, Clock]:
        """Go to ``time``, with doses of silence before and after the dynamics."""
        (belief, first), elapsed, link = self._listen(bank.belief, bank.fit, ahead), time - clock.time, bank.link
        if self.plan.nonlinear is not None:
            moved, matrix = predict_nonlinear(self.plan.nonlinear, belief, forcing, elapsed)
        else:
            matrix, response, cov = (by_slot(part, self.room) for part in self.propagate(elapsed))
            mean = matvec(matrix, belief.mean) + matvec(response, by_slot(forcing, self.room))
            moved = Belief(mean, symmetric(sandwich(matrix, belief.cov) + cov))
        if link is not None:
            earlier, cross = recall(link, belief)
            link = select(elapsed[None] > 0, regress(earlier, matmul(cross, matrix.mT), moved, link.descent), link)
        belief, second = self._listen(moved, bank.fit, behind)
        bank = bank._replace(fit=bank.fit._replace(dose=bank.fit.dose + ahead + behind), link=link)
        return self._weigh(bank, clock._replace(time=time), belief, first + second)

    def _listen(self, belief: Belief, fit: Fit, dose: Tensor) -> tuple[Belief, Tensor]:
        """Take in silence under a fit. Far from where it was made it can be negative, but silence never pays."""
        seen = self._view(belief)
        belief, loss = absorb(belief, seen, expect(fit.model, seen), dose, self.controls.heed)
        return belief, loss.clamp(min=0)

    def _weigh(self, bank: Bank, clock: Clock, belief: Belief, loss: Tensor) -> tuple[Bank, Clock]:
        """Charge each component its loss, or all their mean where silence is ignored."""
        loss = loss if self.controls.heed else (bank.log_weight.exp() * loss).sum(0)
        bank, total = normalize(bank._replace(log_weight=bank.log_weight - loss, belief=belief))
        return bank, clock._replace(log_likelihood=clock.log_likelihood + total)

    def _receive(
        self, bank: Bank, clock: Clock, spike: Tensor, fires: Tensor, closes: Tensor, splitting: Tensor
    ) -> tuple[Bank, Clock]:
        """Split, jump, take in a spike and reduce, wherever each is due. ``splitting`` is the gain, or zero."""
        problem, slots, count, grows, families = self.problem, self.controls.slots, self.num_regimes, fires, [bank]
        if slots > 1:
            families[0], splits = halve(bank, problem.sensing, splitting * (clock.time - clock.quiet), count)
            clock, grows = clock._replace(quiet=torch.where(splits, clock.time.detach(), clock.quiet)), grows | splits
        if count > 1 or problem.restart_weights.size(-1):
            clock, waiting = wait(self.regimes, clock, fires, closes)
            grows = grows | (waiting > 0)
        if count > 1:
            families[0] = switch(families[0], self.regimes.switch_rate, waiting)
        if problem.restart_weights.size(-1):
            fresh = self._draw(problem.restart_weights, problem.restart_means, problem.restart_covs)
            families[:] = restart(families[0], fresh, self.regimes.restart_rate, waiting, self.period)
        outcomes = [self._outcomes(family.belief, spike) for family in families]
        impossible = fires & ((families[0].log_weight + outcomes[0].log_rate).amax(0) == -torch.inf)
        elders, *newcomers = (
            branch(*pair, fires & ~impossible, slots) for pair in zip(families, outcomes, strict=True)
        )
        lumped = (per_regime(lambda own: lump(own, slots, self.period), part, count) for part in newcomers)
        grown, total = normalize(join(elders, *lumped))
        if self.plan.mixed:
            grown = select(grows[None], reduce(grown, slots, count, clock.floor, self.period), bank)
            clock = clock._replace(due=clock.due.maximum(grows * torch.where(clock.span == 1, REFIT, CHECK)))
        return grown, clock._replace(log_likelihood=clock.log_likelihood + total.masked_fill(impossible, -torch.inf))

    def _outcomes(self, belief: Belief, spike: Tensor) -> Outcomes:
        problem, source, sensing = self.problem, pick(self.source, spike), self.problem.sensing
        fields = fields_of_spike(problem, source, pick(self.mark, spike, 1))
        factor = pick(self.spike_gain, spike) if problem.spike_gain.size(-1) else sensing.new_ones(())
        if problem.regime_gain.size(-1):
            factor = factor * by_slot(pick(self.regimes.regime_gain, source), len(belief.mean))
        fields = fields._replace(height=fields.height * factor[..., None])
        if problem.spike_floor.size(-1):
            flat = flat_fields(pick(self.spike_floor, spike)[..., None], problem.spike_fields.size(-1))
            fields = Field.unpack(concatenate([fields.pack(), flat], -2), sensing.size(-2))
        found = field_outcomes(belief, sensing, fields, self.sensed_period)
        for curves in self.plan.curves:
            local = (source - curves.first).clamp(0, curves.size - 1)
            own = local + curves.first == source
            found = found.beside(curve_outcomes(belief, sensing, curves, local), factor * own)
        return found


def _is_broken(bank: Bank, clock: Clock) -> Tensor:
    numbers = bank.belief.mean.sum(-1) + bank.belief.cov.sum((-2, -1))
    return ~(numbers.sum(0).isfinite() & (clock.log_likelihood < torch.inf))


def _fail(status: Tensor, where: Tensor, reason: Status) -> Tensor:
    return status.masked_fill(where & (status == 0), int(reason))
