"""The mixture filter over one trial.

A *step* begins by fitting each component a quadratic model of the total rate. It ends when the pace demands, at
the ``spikes_per_step``-th spike, or where the gain changes; requested times do not end it. A *move* runs to the
next spike, stop or end of a step: the exact dynamics, then the silence under those models. That is of first order
in the step, and never looks ahead.

The chance of a restart builds up, and enters as new components just before a spike, every few spikes, or at the
end of a step in a long silence. Decisions and step lengths are plain numbers, so the gradient holds them fixed.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...model.linalg import inner, matvec, outer, sandwich
from ...model.spikes import split_spikes
from ...model.table import Field, Table, fields_of_spike, weigh
from ...model.transition import Propagator
from ..problem import CROSSING, SPANNING_SHIFT, STEPS_PER_EVENT, Problem, Settings
from ..updates import Belief, Rate, squared_speed, view
from .problem import NEGLIGIBLE_WEIGHT, OVERDUE, REDUNDANT, RESTART_CHANCE, RESTART_SPAN, Plan, Sources
from .reduction import Component, normalize, reduce, thin
from .smoother import Move, carry
from .updates import branch, face, fit_model, halve, is_stale, listen, tearing


class Filter:
    """One trial, without batch dimensions. Once :meth:`moves` has ended, ``log_likelihood`` is NaN if it failed."""

    def __init__(self, sources: Sources, problem: Problem, settings: Settings, plan: Plan) -> None:
        self.sources, self.problem, self.settings, self.slots = sources, problem, settings, plan.num_components
        like, m = problem.mean, problem.sensing.size(-2)
        self.period = like.new_tensor(plan.period or [0.0] * len(like))
        self.sensed_period = matvec(problem.sensing.abs(), self.period)
        self.fields = Field.unpack(problem.fields, m)
        self.table = Table(
            problem.pace, problem.fields, problem.intervals, problem.spike_fields, problem.members, problem.marked
        )
        self.propagate = Propagator(problem.drift, problem.noise_cov, problem.stop_time[-1:])
        self.lineages = torch.eye(self.slots + 1, dtype=like.dtype, device=like.device)
        self.log_likelihood = problem.stop_time.new_zeros(())
        self.components = reduce(self._draw(*sources[:3]), self.slots, NEGLIGIBLE_WEIGHT, self.period)

    def moves(self) -> Iterator[Move]:
        """The start, and then each move."""
        problem, settings, rate = self.problem, self.settings, self.sources.restart_rate
        _, _, source, mark = split_spikes(problem.spikes, problem.marked, problem.sensing.size(-2))
        spike_times = [*map(float, problem.spikes[:, 0].detach()), math.inf]
        gains = list(map(float, problem.gain.detach()))
        moves = spike = stop = opened_at = restarted_at = 0
        time = end = restart_time = quiet = overdue = 0.0
        fires, floor = False, NEGLIGIBLE_WEIGHT
        yield Move(*self._transition(0, 0.0), self.components, False)

        while stop < len(gains):
            if not (self.components and rate >= 0) or moves > settings.allowance + STEPS_PER_EVENT * (spike + stop):
                break
            gain, stop_time, opens = gains[stop], float(problem.stop_time[stop].detach()), not time < end
            self.components = [c._replace(descent=self.lineages[k]) for k, c in enumerate(self.components)]
            if gain and (opens or fires):
                self._fit_models(everywhere=opens)
            if opens:
                pace = max(self._pace(stop) if gain else 0.0, (float(rate.detach()) / RESTART_CHANCE) ** 2)
                end, opened_at = time + pace**-0.5 if pace else math.inf, spike

            arrival = min(spike_times[spike], stop_time, end)
            elapsed, time = arrival - time, arrival
            matrix, added = self._transition(stop, elapsed)
            self.components = [c._replace(belief=carry(c.belief, matrix, added)) for c in self.components]
            if gain and elapsed:
                overdue += self._listen(problem.gain[stop] * elapsed)
                quiet += gain * elapsed * settings.silence_weight

            fires = spike_times[spike] <= time
            stops = not fires and stop_time <= time
            closes = not time < end or (fires and spike + 1 - opened_at >= settings.spikes_per_step)
            closes |= stops and gains[min(stop + 1, len(gains) - 1)] != gain
            if closes and not fires and gain and self.slots > 1:
                self._split(quiet)
            newcomers, chance = [], -torch.expm1(-rate * (time - restart_time))
            if fires:
                restarts = spike + 1 - restarted_at >= min(settings.spikes_per_step, RESTART_SPAN)
            else:
                restarts = closes and (overdue >= OVERDUE or bool(chance >= RESTART_CHANCE / 2))
            if restarts and chance != 0:
                self.components = [c._replace(weight=c.weight * (1 - chance)) for c in self.components]
                newcomers = self._draw(self.sources.restart_weights * chance, *self.sources[4:6])
                restart_time, restarted_at, overdue = time, spike + fires, 0.0
                floor = max(NEGLIGIBLE_WEIGHT, REDUNDANT * min(float(chance.detach()), RESTART_CHANCE))
            if fires:
                newcomers = self._fire(fields_of_spike(self.table, source[spike], mark[spike]), newcomers)
                quiet = overdue = 0.0
            if fires or closes:
                everyone = normalize(self.components + thin(newcomers, self.slots, self.period))
                self.components = reduce(everyone, self.slots, floor, self.period)
            end = time if closes else end
            yield Move(matrix, added, self.components, stops)
            moves, spike, stop = moves + 1, spike + fires, stop + stops
        if stop < len(gains) or not self.components:
            self.log_likelihood = self.log_likelihood * torch.nan

    def _draw(self, weights: Tensor, means: Tensor, covs: Tensor) -> list[Component]:
        parts = zip(weights, means, covs, strict=True)
        return [Component(weight, Belief(mean, cov), self.lineages[-1]) for weight, mean, cov in parts if weight != 0]

    def _transition(self, stop: int, elapsed: float) -> tuple[Tensor, Belief]:
        matrix, response, cov = self.propagate(self.problem.stop_time.new_tensor(elapsed))
        return matrix, Belief(matvec(response, self.problem.forcing[stop]), cov)

    def _fit_models(self, *, everywhere: bool) -> None:
        for k, c in enumerate(self.components):
            seen = view(c.belief, self.problem.sensing)
            if everywhere or c.model is None or is_stale(c.model, seen):
                model = fit_model(seen, face(self.fields, seen, self.sensed_period), self.problem.intervals)
                self.components[k] = c._replace(model=model)

    def _pace(self, stop: int) -> float:
        """The mean of the paces that the one-Gaussian filter would take for each component."""
        problem, pace = self.problem, 0.0
        strictness = problem.gain[stop] * self.settings.silence_weight / self.settings.tolerance
        shift_weight = max(self.settings.spikes_per_step**-2, SPANNING_SHIFT)
        for c in self.components:
            velocity = matvec(problem.drift, c.belief.mean) + problem.forcing[stop]
            motion = inner(problem.metric, sandwich(problem.drift, c.belief.cov) + outer(velocity, velocity))
            motion = motion / (1 + CROSSING**2 * inner(problem.metric, c.belief.cov))
            silence = squared_speed(_rate(c), view(c.belief, problem.sensing).cov, shift_weight) * strictness**2
            pace += float((c.weight * (motion + silence)).detach())
        return max(pace, float(problem.pace.detach()))

    def _listen(self, dose: Tensor) -> float:
        """Take in silence, and return minus the log of its chance."""
        heed = self.settings.silence_weight
        heard = [listen(c.belief, self.problem.sensing, _rate(c), dose, heed) for c in self.components]
        weights = torch.stack([c.weight for c in self.components])
        log_chance, shares = weigh(weights, -torch.stack([loss for _, loss in heard]))
        parts = zip(self.components, shares if heed else weights, heard, strict=True)
        self.components = [c._replace(weight=weight, belief=belief) for c, weight, (belief, _) in parts]
        self.log_likelihood = self.log_likelihood + log_chance
        return -float(log_chance.detach())

    def _split(self, quiet: float) -> None:
        """Halve the component that silence tears most, if any."""
        torn = [
            (tear[0] * float(c.weight.detach()), -k, tear[1])
            for k, c in enumerate(self.components)
            if (tear := tearing(view(c.belief, self.problem.sensing), _rate(c).hessian, quiet))
        ]
        if torn:
            _, place, shift = max(torn)
            self.components += halve(self.components.pop(-place), shift)

    def _fire(self, field: Field, newcomers: list[Component]) -> list[Component]:
        """Take in a spike, and return the newcomers' children."""
        if not field.height.any():
            self.log_likelihood = self.log_likelihood - torch.inf
            return newcomers
        sensing, elders = self.problem.sensing, [c for c in self.components if c.weight > 0]
        families = [
            branch(c, sensing, face(field, view(c.belief, sensing), self.sensed_period), self.slots)
            for c in elders + newcomers
        ]
        pairs = [(child, log_rate) for children, log_rate in families for child in children]
        if not pairs:
            self.components = []
            return []
        log_rate, shares = weigh(torch.stack([c.weight for c, _ in pairs]), torch.stack([x for _, x in pairs]))
        children = [c._replace(weight=share) for (c, _), share in zip(pairs, shares, strict=True)]
        count = sum(len(family) for family, _ in families[: len(elders)])
        self.components, self.log_likelihood = children[:count], self.log_likelihood + log_rate
        return children[count:]


def _rate(component: Component) -> Rate:
    assert component.model is not None
    return component.model.rate
