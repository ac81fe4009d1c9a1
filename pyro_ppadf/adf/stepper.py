"""One move of the filter for a whole batch: a pure function with no branch on the value of a tensor.

A *step* of length ``h`` is a Strang splitting, of second order: half of the step's silence with the rate
at its start, the exact dynamics, and the other half with the rate predicted for its end. It ends at the
next stop, at the ``spikes_per_step``-th spike, or as soon as the pace demands. A *move* runs to the next
spike or to the end of the step, so every trial keeps its own clock.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..model.linalg import inner, matvec, outer, pick, sandwich, symmetric
from ..model.spikes import split_spikes
from ..model.table import Field, Table, fields_of_spike
from ..model.transition import Propagator
from .problem import CROSSING, SPANNING_CAUTION, SPANNING_SHIFT, Problem, Settings
from .quadrature import curve_condition, curve_rate, predict_nonlinear
from .updates import Belief, Rate, View, absorb, condition, field_rate, interval_rate, squared_speed, view

SLACK = 1 + 1e-6
"""A step may be this much too long, so that rounding leaves no sliver before an event."""

_Parts = TypeVar("_Parts", Belief, Rate)


class State(NamedTuple):
    """What each trial carries from move to move. ``rate``, ``dose`` and ``end`` belong to the open step."""

    belief: Belief
    log_likelihood: Tensor
    time: Tensor
    next_spike: Tensor
    next_stop: Tensor
    rate: Rate
    dose: Tensor
    end: Tensor


class Stepper:
    """The constants of a problem, prepared so that :meth:`move` only computes."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.num_stops = problem.stop_time.size(-1)
        spikes = torch.nn.functional.pad(problem.spikes, (0, 0, 0, 1), value=torch.inf)
        real, _, self.source, self.mark = split_spikes(spikes, problem.marked, problem.sensing.size(-2))
        self.spike_time, self.num_spikes = spikes[..., 0], real.sum(-1)
        self.fields = Field.unpack(problem.fields, problem.sensing.size(-2))
        self.table = Table(
            problem.pace,
            problem.fields,
            problem.intervals,
            problem.spike_fields,
            problem.members,
            problem.marked,
        )
        self.propagate = Propagator(problem.drift, problem.noise_cov, self._longest_move())
        self.has_anchors = problem.reset.size(-1) != settings.dim

    def _longest_move(self) -> Tensor:
        last = self.problem.stop_time[..., -1:]
        times = self.spike_time.minimum(last)
        between_spikes = torch.cat([times[..., :1], times.diff()], -1).amax(-1)
        stretch = self.problem.stop_time.diff(prepend=torch.zeros_like(last))
        paced = stretch.minimum(SLACK * self.problem.pace.detach().rsqrt()[..., None])
        return between_spikes.minimum(torch.where(self.problem.gain > 0, paced, stretch).amax(-1))

    def start(self) -> State:
        """The state at time 0."""
        problem, batch = self.problem, self.problem.batch_shape()
        belief = Belief(problem.mean.expand(*batch, -1), problem.cov.expand(*batch, -1, -1))
        zero, index = problem.stop_time.new_zeros(batch), problem.members.new_zeros(batch)
        seen = view(belief, problem.sensing)
        dose = torch.zeros_like(seen.mean[..., 0])
        return State(belief, zero, zero, index, index, Rate(dose, seen.mean, seen.cov, seen.mean), dose, zero)

    def move(self, state: State) -> tuple[State, Belief]:
        """The next state, and the belief to record if a stop was reached. A finished trial stands still."""
        problem, last_spike = self.problem, self.spike_time.size(-1) - 1
        stop = state.next_stop.clamp(max=self.num_stops - 1)
        stop_time, forcing = pick(problem.stop_time, stop), pick(problem.forcing, stop, 1)
        spike_time = pick(self.spike_time, state.next_spike)
        spanned = (state.next_spike + self.settings.spikes_per_step - 1).clamp(max=last_spike)
        target = pick(self.spike_time, spanned).minimum(stop_time)

        state = self._open(state, target, pick(problem.gain, stop), forcing)
        time = torch.where(spike_time < state.end, spike_time, state.end)
        state = state._replace(belief=self._predict(state.belief, forcing, time - state.time), time=time)
        state = self._close(state)

        fires = spike_time <= time
        stops = ~fires & (stop_time <= time) & (state.next_stop < self.num_stops)
        updated, log_rate = self._spike(state.belief, state.next_spike)
        carried = recorded = _choose(fires, updated, state.belief)
        if self.has_anchors:
            copied = Belief(matvec(problem.reset, recorded.mean), sandwich(problem.reset, recorded.cov))
            carried = _choose(stops & (pick(problem.anchor, stop) != 0), copied, recorded)
        return state._replace(
            belief=carried,
            log_likelihood=state.log_likelihood + torch.where(fires, log_rate, 0.0),
            next_spike=state.next_spike + fires,
            next_stop=state.next_stop + stops,
        ), recorded

    def rate(self, seen: View) -> Rate:
        """The expected total rate, but for its constant part."""
        parts = [
            field_rate(seen, self.fields),
            *(curve_rate(seen, curves) for curves in self.settings.curves),
        ]
        if self.problem.intervals.size(-2):
            parts.append(interval_rate(seen, self.problem.intervals))
        total = parts[0]
        for part in parts[1:]:
            total = Rate(total[0] + part[0], total[1] + part[1], total[2] + part[2], seen.mean)
        return total

    def _open(self, state: State, target: Tensor, gain: Tensor, forcing: Tensor) -> State:
        """Where no step is open, choose one and take in the first half of its silence."""
        fresh = ~(state.time < state.end)
        seen = view(state.belief, self.problem.sensing)
        rate = self.rate(seen)
        speed = squared_speed(rate, seen.cov, max(self.settings.spikes_per_step**-2, SPANNING_SHIFT))
        pace = self._pace(state.belief, gain**2 * speed, gain, forcing).double()
        limited = ((target - state.time) ** 2 * pace > SLACK**2) & (pace < torch.inf)
        end = torch.where(limited, state.time + torch.where(limited, pace, 1.0).rsqrt(), target)
        dose = torch.where(fresh, gain * (end - state.time).to(gain.dtype) / 2, 0.0)
        return state._replace(
            belief=absorb(state.belief, seen, rate, dose * self.settings.silence_weight),
            log_likelihood=state.log_likelihood - dose * rate.value,
            rate=_choose(fresh, rate, state.rate),
            dose=torch.where(fresh, dose, state.dose),
            end=torch.where(fresh, end, state.end),
        )

    def _pace(self, belief: Belief, silence: Tensor, gain: Tensor, forcing: Tensor) -> Tensor:
        """One over the square of the longest step allowed."""
        problem, settings = self.problem, self.settings
        velocity = matvec(problem.drift, belief.mean) + forcing
        motion = inner(problem.metric, sandwich(problem.drift, belief.cov) + outer(velocity, velocity))
        width = 1 + CROSSING**2 * inner(problem.metric, belief.cov)
        caution = 1 + SPANNING_CAUTION * (1 - 1 / settings.spikes_per_step) * (1 - 1 / width) ** 2
        pace = motion / width + silence * caution * (settings.silence_weight / settings.tolerance) ** 2
        pace = torch.where(gain > 0, torch.where(pace <= problem.pace, problem.pace, pace), 0.0)
        return pace if settings.nonlinear is None else pace.clamp(min=settings.nonlinear.step**-2)

    def _close(self, state: State) -> State:
        """Where the step has ended, take in the second half of its silence."""
        dose = torch.where(state.time < state.end, 0.0, state.dose)
        weighted = dose * self.settings.silence_weight
        seen = view(state.belief, self.problem.sensing)
        rate = self.rate(view(absorb(state.belief, seen, state.rate, weighted), self.problem.sensing))
        return state._replace(
            belief=absorb(state.belief, seen, rate, weighted),
            log_likelihood=state.log_likelihood - dose * rate.value,
        )

    def _predict(self, belief: Belief, forcing: Tensor, elapsed: Tensor) -> Belief:
        if self.settings.nonlinear is not None:
            return predict_nonlinear(self.settings.nonlinear, belief, forcing, elapsed, self.settings.dim)
        matrix, response, cov = self.propagate(elapsed)
        mean = matvec(matrix, belief.mean) + matvec(response, forcing)
        return Belief(mean, symmetric(sandwich(matrix, belief.cov) + cov))

    def _spike(self, belief: Belief, index: Tensor) -> tuple[Belief, Tensor]:
        source, sensing = pick(self.source, index), self.problem.sensing
        updated, log_rate = condition(belief, sensing, fields_of_spike(self.table, source, pick(self.mark, index, 1)))
        for curves in self.settings.curves:
            local = (source - curves.first).clamp(0, curves.size - 1)
            own = local + curves.first == source
            by_quadrature, own_log_rate = curve_condition(belief, sensing, curves, local)
            updated, log_rate = _choose(own, by_quadrature, updated), torch.where(own, own_log_rate, log_rate)
        return updated, log_rate


def _choose(mask: Tensor, new: _Parts, old: _Parts) -> _Parts:
    def where(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(mask[(..., *[None] * (a.dim() - mask.dim()))], a, b)

    return type(new)(*map(where, new, old))
