"""One trial of a batch, in double precision: its rates at given points, and its events in order."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..engines.batched.updates import View, interval_rate
from ..engines.lowering import Options, known_terms, lower
from ..engines.problem import EVENT_DIMS, Problem
from ..model.dynamics import NonlinearDynamics
from ..model.geometry import nearest
from ..model.mixture import Components, Origin
from ..model.spikes import split_spikes
from ..model.table import Curves, Field, FieldTable, fields_of_spike, weigh
from ..ops.arguments import TensorLike, broadcast_batch
from ..ops.linalg import matvec, outer, root


class Stretch(NamedTuple):
    """Silence under constant inputs, up to a spike, a requested time or an edge.

    ``inputs`` is the row of the problem's gain and forcing. ``spike`` is the row of the spike that ends the
    stretch, and ``slot`` the place of its end among the requested times; either may be None.
    """

    end: float
    length: float
    gain: float
    inputs: int
    spike: int | None
    slot: int | None


class Batch:
    """A process with its spikes and requested times, checked, and ready to be taken apart."""

    @torch.no_grad()
    def __init__(self, process: PointProcessHMM, spikes: Tensor, times: TensorLike) -> None:
        if not isinstance(process, PointProcessHMM):
            raise ValueError(f"process must be a PointProcessHMM, not {type(process).__name__}")
        self.process, self.model = process, process.model
        if not self.model.sensing.is_cpu:
            raise ValueError("the reference filters run on the CPU; build the process from CPU tensors")
        self.times, self.spikes = self.model.read_times(times), self.model.read_spikes(spikes)
        if not self.times.size(-1):
            raise ValueError("times is empty; give at least one")
        self.shape = broadcast_batch(
            process=process.batch_shape, spikes=self.spikes.shape[:-2], times=self.times.shape[:-1]
        )
        if not self.shape.numel():
            raise ValueError("the batch holds no trials; give at least one")
        table = self.model.population.table().to(self.model.sensing.double())
        self.table = table._replace(curves=tuple(part._replace(rate=self.cast(part.rate)) for part in table.curves))
        self.period = self.model.prior.period
        self.problem, _ = lower(self.model, self.table, self.spikes, self.times, Options())
        self.known = known_terms(self.model, self.table, self.problem)

    def cast(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A user's function may be a module in single precision."""
        return lambda points: function(points.to(self.model.sensing.dtype)).double()

    def trials(self) -> list["Trial"]:
        """The trials in row-major order."""
        return [Trial(self, index) for index in itertools.product(*map(range, self.shape))]

    def stack(self, parts: list[Tensor]) -> Tensor:
        """One result of every trial, in the batch's shape and the model's type."""
        return torch.stack(parts).reshape(self.shape + parts[0].shape).to(self.model.sensing.dtype)


class Trial:
    """What a reference filter needs of one trial. Points are ``[P, n]``."""

    @torch.no_grad()
    def __init__(self, batch: Batch, index: tuple[int, ...]) -> None:
        self._batch, self._index = batch, index
        self.problem = problem = Problem(*map(self._select, batch.problem, EVENT_DIMS))
        self.dim = batch.model.dim
        self.start, self.restart = Components(*problem[:3]), Components(*problem[3:6])
        self.period, self.restart_rate = batch.period, float(problem.restart_rate)
        self.mean, self.cov = self.start.moments()
        self.known = self._select(batch.known, 0)
        self.curves = [part._replace(rate=self._narrow(part.rate, 1)) for part in batch.table.curves]
        self.nonlinear = self._nonlinear()
        self.fields = Field.unpack(problem.fields, problem.sensing.size(0))
        self._real, _, self._source, self._mark = split_spikes(problem.spikes, problem.marked, problem.sensing.size(0))
        self._table = FieldTable(
            self.known, problem.fields, problem.intervals, problem.spike_fields, problem.members, problem.marked
        )
        # Each exponent as a polynomial about the start, so that many fields cost one matrix product.
        self._origin = matvec(problem.sensing, self.mean)
        self._constant = self.fields.exponent(self._origin) + self.fields.height.log()
        linear = self.fields.slope - matvec(self.fields.precision, self._origin - self.fields.center)
        self._coefficients = torch.cat([linear, -self.fields.precision.flatten(-2) / 2], -1).T

    def stretches(self) -> list[Stretch]:
        """The trial from start to end. At one time, a spike comes before a requested time, and that before an edge."""
        spike_times, times = self.problem.spikes[self._real, 0], self.problem.times
        ends, order = torch.cat([spike_times, times, self.problem.edges]).sort(stable=True)
        gains, count = self.problem.gain.tolist(), len(spike_times)
        found, start, edge = [], 0.0, 0
        for end, event in zip(ends.tolist(), order.tolist(), strict=True):
            spike, slot = event if event < count else None, event - count if 0 <= event - count < len(times) else None
            found.append(Stretch(end, end - start, gains[edge], edge, spike, slot))
            start, edge = end, edge + (event >= count + len(times))
        return found

    def draw(self, mixture: Components, shape: torch.Size) -> Tensor:
        """States ``[*shape, n]`` from the start or from a restart."""
        return Origin(mixture.weights, mixture.means, root(mixture.covariances)).draw(shape)

    def total_rate(self, points: Tensor) -> Tensor:
        """The part of the total rate that depends on the state, before the gain."""
        sensed = points @ self.problem.sensing.T
        if self.period is None:
            offset = sensed - self._origin
            powers = torch.cat([offset, outer(offset, offset).flatten(-2)], -1)
            log_rates = torch.addmm(self._constant, powers, self._coefficients)
        else:
            log_rates = self.fields.exponent(self.images(sensed, self.fields)) + self.fields.height.log()
        total = log_rates.clamp_(min=-100.0).exp_().sum(-1)  # exp is slow where it underflows
        if len(self.problem.intervals):
            exact = sensed.new_zeros(1, 1, 1)
            total = total + interval_rate(View(sensed, exact, exact), self.problem.intervals).value
        for curves in self.curves:
            total = total + curves.rate(sensed).sum(-1)
        return total

    def images(self, sensed: Tensor, fields: Field) -> Tensor:
        """Sensed points ``[P, m]`` as each field sees them: on a circle, at the image nearest its centre."""
        if self.period is None:
            return sensed[:, None]
        return nearest(sensed[:, None], fields.center, self.problem.sensed_period)

    def tuning(self, spike: int) -> Field | tuple[Curves, int]:
        """The fields ``[K]`` whose rates sum to that of a spike, or else its curves and its place among them."""
        source = int(self._source[spike])
        for curves in self.curves:
            if 0 <= source - curves.first < curves.size:
                return curves, source - curves.first
        return fields_of_spike(self._table, self._source[spike], self._mark[spike])

    def log_rate(self, points: Tensor, spike: int) -> Tensor:
        """The log rate of a spike, but for the terms in ``known``."""
        sensed, tuning = points @ self.problem.sensing.T, self.tuning(spike)
        if isinstance(tuning, Field):
            exponent = tuning.exponent(self.images(sensed, tuning))
            return (
                exponent[:, 0] + tuning.height.log() if len(tuning.height) == 1 else weigh(tuning.height, exponent)[0]
            )
        return tuning[0].rate(sensed)[..., tuning[1]].log()

    def _select(self, tensor: Tensor, event_dim: int) -> Tensor:
        return tensor.detach().expand(self._batch.shape + tensor.shape[tensor.dim() - event_dim :])[self._index]

    def _narrow(self, function: Callable[[Tensor], Tensor], event_dim: int) -> Callable[[Tensor], Tensor]:
        """A user's function of the whole batch, as a function of this trial's points."""
        shape, function = self._batch.shape, self._batch.cast(function)

        def narrowed(points: Tensor) -> Tensor:
            values = function(points[(..., *[None] * len(shape), slice(None))])
            values = values.expand(points.shape[:-1] + shape + values.shape[-event_dim:])
            for place in self._index:
                values = values.select(points.dim() - 1, place)
            return values

        return narrowed

    def _nonlinear(self) -> NonlinearDynamics | None:
        whole = self._batch.model.prior.dynamics
        if not isinstance(whole, NonlinearDynamics):
            return None
        diffusion = self._narrow(lambda state: whole.coefficients(state)[1], 2)
        constant = None if callable(whole.diffusion) else diffusion(self.mean)
        return NonlinearDynamics(
            self._narrow(lambda state: whole.coefficients(state)[0], 1),
            diffusion if constant is None else constant,
            step=whole.step,
        )
