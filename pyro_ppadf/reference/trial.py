"""One trial of a batch, in double precision: its rates at given points, and its events in order."""

import copy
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
from ..model.regimes import in_regime
from ..model.spikes import split_spikes
from ..model.switching import SwitchingDynamics
from ..model.table import Curves, Field, fields_of_spike, weigh
from ..ops.arguments import TensorLike, broadcast_batch
from ..ops.linalg import concatenate, matvec, outer, root


class Stretch(NamedTuple):
    """Silence under constant inputs, up to a spike, a requested time or an edge.

    ``inputs`` is the row of the problem's gains and forcing. ``spike`` is the row of the spike or check that ends
    the stretch, and ``slot`` the place of its end among the requested times; either may be None.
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
        table = self.model.table(self.model.population.table().to(self.model.sensing.double()))
        self.table = table._replace(curves=tuple(part._replace(rate=self.cast(part.rate)) for part in table.curves))
        self.period = self.model.prior.period
        self.problem, _ = lower(self.model, self.table, self.spikes, self.times, Options(spikes_per_step=1))
        self.known = known_terms(self.model, self.table, self.problem, self.spikes)
        self.chosen, self.stacked = list(itertools.product(*map(range, self.shape))), self.shape

    def cast(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A user's function may be a module in single precision."""
        return lambda points: function(points.to(self.model.sensing.dtype)).double()

    def only(self, keep: Tensor) -> "Batch":
        """The trials that ``keep [*shape]`` marks, whose results then lie along one axis."""
        new = copy.copy(self)
        new.chosen, new.stacked = [tuple(index) for index in keep.nonzero().tolist()], torch.Size([int(keep.sum())])
        return new

    def trials(self) -> list["Trial"]:
        """The trials in row-major order."""
        return [Trial(self, index) for index in self.chosen]

    def stack(self, parts: list[Tensor]) -> Tensor:
        """One result of every trial, in the batch's shape and the model's type."""
        return torch.stack(parts).reshape(self.stacked + parts[0].shape).to(self.model.sensing.dtype)


class Trial:
    """What a reference filter needs of one trial. Points are ``[P, n]``.

    :ivar switching: ``[R, R]``, the generator of the regimes' Markov chain.
    :ivar has_regimes: whether results report them.
    """

    @torch.no_grad()
    def __init__(self, batch: Batch, index: tuple[int, ...]) -> None:
        self._batch, self._index = batch, index
        self.problem = problem = Problem(*map(self._select, batch.problem, EVENT_DIMS))
        self.dim = batch.model.dim
        self.start, self.restart = Components(*problem[:3]), Components(*problem[3:6])
        self.period, self.restart_rate = batch.period, problem.restart_rate
        self.switching = problem.switch_rate - problem.switch_rate.sum(-1).diag()
        self.jump_rate = float((self.restart_rate - self.switching.diagonal()).max())
        self.num_regimes = len(self.switching)
        self.has_regimes = isinstance(batch.model.prior.dynamics, SwitchingDynamics)
        self.mean, self.cov = self.start.moments()
        self.curves = [part._replace(rate=self._narrow(part.rate, 1)) for part in batch.table.curves]
        self.nonlinear = self._nonlinear()
        self.fields = Field.unpack(problem.fields, problem.sensing.size(0))
        self._real, _, self._source, self._mark = split_spikes(problem.spikes, problem.marked, problem.sensing.size(0))
        gain = problem.spike_gain if len(problem.spike_gain) else torch.ones_like(problem.spikes[:, 0])
        self._floor = problem.spike_floor if len(problem.spike_floor) else torch.zeros_like(gain)
        # Where no history competes with it, a spike's gain says nothing of the state, even if it is zero.
        alone = self._real & (self._floor == 0)
        self._gain, self.known = torch.where(alone, 1.0, gain), self._select(batch.known, 0) + gain[alone].log().sum()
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

    def origin(self, mixture: Components) -> Origin:
        """The start or a restart, in the form that can be drawn from."""
        return Origin(mixture.weights, mixture.means, root(mixture.covariances))

    def factors(self, inputs: int | None) -> Tensor:
        """The gains ``[R, G]`` on the :meth:`rates` in each regime, under one row of inputs or the highest of all."""
        problem = self.problem
        factors = problem.regime_gain if problem.regime_gain.numel() else problem.gain.new_ones(self.num_regimes, 1)
        if len(problem.source_gain):
            factors = factors * (problem.source_gain.amax(0) if inputs is None else problem.source_gain[inputs])
        return factors * (problem.gain.max() if inputs is None else problem.gain[inputs])

    def rates(self, points: Tensor) -> Tensor:
        """The rates ``[P, G]`` that are not ``known``: by source if those have their own gains, and else in all."""
        sensed = points @ self.problem.sensing.T
        if self.period is None:
            offset = sensed - self._origin
            powers = torch.cat([offset, outer(offset, offset).flatten(-2)], -1)
            log_rates = torch.addmm(self._constant, powers, self._coefficients)
        else:
            log_rates = self.fields.exponent(self.images(sensed, self.fields)) + self.fields.height.log()
        parts = [log_rates.clamp_(min=-100.0).exp_()]  # exp is slow where it underflows
        exact = sensed.new_zeros(1, 1, 1)
        parts += [interval_rate(View(sensed, exact, exact), row[None]).value[:, None] for row in self.problem.intervals]
        parts += [curves.rate(sensed) for curves in self.curves]
        rates, sources = concatenate(parts, -1), self.problem.regime_gain.size(-1)
        if not sources:
            return rates.sum(-1, keepdim=True)
        owners = torch.cat([self.problem.owners, *(part.first + torch.arange(part.size) for part in self.curves)])
        return rates.new_zeros(len(points), sources).index_add_(-1, owners, rates)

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
        return fields_of_spike(self.problem, self._source[spike], self._mark[spike])

    def spike_terms(self, spike: int, regime: Tensor) -> tuple[Tensor, Tensor]:
        """The logs of the gain on a spike's tuning in each ``regime``, and of the rate that history adds."""
        gain = self._gain[spike]
        if self.problem.regime_gain.numel():
            gain = gain * in_regime(self.problem.regime_gain[:, self._source[spike]], regime)
        return gain.log(), self._floor[spike].log()

    def log_rate(self, points: Tensor, regime: Tensor, spike: int) -> Tensor:
        """The log rate of a spike, but for the terms in ``known``. The ``regime`` broadcasts with ``[P]``."""
        log_gain, log_floor = self.spike_terms(spike, regime)
        return torch.logaddexp(self._log_tuning(points, spike) + log_gain, log_floor)

    def _log_tuning(self, points: Tensor, spike: int) -> Tensor:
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
