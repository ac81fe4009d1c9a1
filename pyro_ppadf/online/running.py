"""A filter under way, in plain arrays. It trusts the spikes that it is given."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engines.counted.sweep import sweep
from ..engines.failures import reason_for
from ..engines.lowering import Options, lower, read_table
from ..engines.problem import Clock, Plan, Problem, Status
from ..model.confinement import MOST_CHECKS
from ..model.process import Process
from ..model.spikes import num_columns
from .counted_stream import CountedStream
from .stream import Carried, Inputs, Reading, TorchStream

_FOREVER = 1e300
_NONE = np.zeros(0)


class Held(NamedTuple):
    """Inputs that replace the process's own. Each is NaN while those apply."""

    gain: Any
    forcing: np.ndarray
    neuron_gain: np.ndarray


class State(NamedTuple):
    """All that changes.

    ``carried`` stands at the filter's last move, and ``reading`` at the present ``time``. ``known`` holds the terms
    of the log likelihood that no belief enters, and ``pending`` the spikes that history has yet to cause.
    """

    time: float
    carried: Carried
    reading: Reading
    known: float
    pending: np.ndarray
    held: Held


class RunningFilter:
    """One trial that never ends. A call that fails leaves the ``state`` as it was.

    :ivar marked: for each source, whether its spikes carry a tuning centre.
    :ivar no_spikes: ``[0, columns]``.
    """

    state: State
    _inputs: Inputs
    _exposure: np.ndarray
    _spike_gains: np.ndarray | None  # for each piece and source; the last source is that of the checks

    @torch.no_grad()
    def __init__(self, process: Process, options: Options) -> None:
        forever = process.timeline.until(torch.full_like(process.timeline.duration, _FOREVER))
        model = self.model = process.during(forever)
        table, engine = read_table(model, options.engine)
        padding = forever.duration.new_full((1, num_columns(model.population)), torch.inf)
        problem, plan = lower(replace(model, confinement=None), table, padding, padding.new_zeros(1), options)
        self._problem, plan = problem, plan._replace(controls=plan.controls._replace(streaming=True))
        self._stream = _open_stream(problem, plan, engine)
        self.no_spikes, self.marked = as_array(padding[:0]), table.marked[: model.population.num_sources].cpu().numpy()
        own = Inputs(*(as_array(getattr(problem, name)) for name in Inputs._fields))
        self._own = own._replace(spikes=self.no_spikes, spike_gain=_NONE, spike_floor=_NONE)
        starts = torch.nn.functional.pad(problem.edges[:-1], (1, 0))
        self._recorded, self._gain = as_array(forever.recorded(starts, closed=False)), as_array(forever.gain_at(starts))
        self._constant, self._origin, pending = float(table.background.sum()), float(forever.origin), np.zeros((0, 0))
        if model.excitation is not None:
            from .bursts import excite

            weights, time_constants, group, share, pending = map(as_array, model.excitation)
            self._history, self._excite = (weights, time_constants, group.astype(np.int64), share), excite
        sources = len(self.marked) * bool(len(own.source_gain))
        held = Held(math.nan, np.full(own.forcing.shape[1:], math.nan), np.full(sources, math.nan))
        self._adopt(State(0.0, *self._run(None, self._own), 0.0, pending, held))

    @property
    def log_likelihood(self) -> float:
        """That of all up to the present."""
        return self.state.known + self.state.reading.log_likelihood

    def entries(self) -> dict[str, Any]:
        """The state by name, as it is saved."""
        state = self.state
        entries = {"time": state.time, "known": state.known, "pending": state.pending}
        entries |= {"log_likelihood": self.log_likelihood, "columns": self.no_spikes.shape[1]}
        components = dict(zip(("weights", "means", "covs"), state.reading, strict=False))
        return entries | components | state.carried._asdict() | state.held._asdict()

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        """The inverse of :meth:`entries`."""
        reading = Reading(saved["weights"], saved["means"], saved["covs"], float(Clock(*saved["clock"]).reported), 0)
        carried, held = Carried(saved["clock"], saved["bank"]), Held(*(saved[name] for name in Held._fields))
        self._adopt(State(float(saved["time"]), carried, reading, float(saved["known"]), saved["pending"], held))

    def hold(self, held: Held) -> None:
        """Change the inputs, which ends the step."""
        piece, edges = int(self._inputs.edges.searchsorted(self.state.time)), np.array([self.state.time])
        inputs = self._pieces(piece, piece)._replace(times=edges + np.inf, edges=edges)
        self._adopt(self.state._replace(carried=self._run(self.state.carried, inputs)[0], held=held))

    def update(self, rows: np.ndarray, until: float) -> None:
        """Take in contiguous, sorted ``rows`` of spikes from the present on, and move to ``until``."""
        state, edges, gain = self.state, self._inputs.edges, self._inputs.gain
        if not state.time <= until < _FOREVER:
            raise ValueError(f"time must be finite and no earlier than the present, {state.time}, not {until}")
        first, last = edges.searchsorted((state.time, until)).tolist() if len(edges) > 1 else (0, 0)
        exposure = gain[last] * (until - state.time)
        if first < last:
            exposure = self._exposure[last] - self._exposure[first + 1]
            exposure += gain[first] * (edges[first] - state.time) + gain[last] * (until - edges[last - 1])
        known, pending, factors, floors = state.known - self._constant * float(exposure), state.pending, _NONE, _NONE
        if rows.shape[1] > 2 and len(rows):
            values = self.model.timeline.duration.new_tensor(rows)
            known += float(self.model.population.log_mark_density(values[:, 1].long(), values[:, 2:]).detach().sum())
        if self.model.confinement is not None:
            rows = self._with_checks(rows, until, self.model.confinement.rate)
        if self._spike_gains is not None:
            factors = self._spike_gains[edges.searchsorted(rows[:, 0], "right"), rows[:, 1].astype(np.int64)]
        if pending.size:
            pending, floors, count = self._excite(
                self._history, pending, rows, state.time, until, edges, self._recorded
            )
            known -= count
        _, times, *signals, _, _ = self._pieces(first, last) if first else self._inputs
        times[0] = until
        found = self._run(state.carried, Inputs._make((rows, times, *signals, factors, floors)))
        self.state = State(until, *found, known, pending, state.held)

    def _pieces(self, first: int, last: int) -> Inputs:
        names = ("edges", "gain", "forcing", "source_gain")
        return self._inputs._replace(**{name: getattr(self._inputs, name)[first : last + 1] for name in names})

    def _with_checks(self, rows: np.ndarray, until: float, rate: float) -> np.ndarray:
        """Put the checks of :meth:`Confinement.times` among the spikes."""
        start, origin, timeline = self.state.time, self._origin, self.model.timeline
        first, last = math.ceil((start + origin) * rate - 0.501), math.floor((until + origin) * rate - 0.499)
        if last < first:
            return rows
        if last - first > MOST_CHECKS:
            raise ValueError(f"the confinement would make over {MOST_CHECKS:.0e} checks on the way to time {until}")
        times = (np.arange(first, last + 1) + 0.5) / rate - origin
        times = times[(start < times) & (times <= until)]
        if timeline.observed is not None:
            times = times[timeline.recorded(timeline.duration.new_tensor(times)).cpu().numpy()]
        events = np.concatenate([np.zeros((len(times), rows.shape[1])), rows])
        events[: len(times), 0], events[: len(times), 1] = times, len(self.marked)
        return events[events[:, 0].argsort(kind="stable")]

    def _adopt(self, state: State) -> None:
        """Take a state, and work out the inputs that it holds."""
        own, held, self.state = self._own, state.held, state
        plain, forcing, each = (
            np.where(np.isnan(value), signal, value)
            for value, signal in zip(held, (self._gain, own.forcing, own.source_gain[:, : len(held[2])]), strict=True)
        )
        source_gain = np.concatenate([each, own.source_gain[:, each.shape[1] :]], 1)
        self._inputs = own._replace(gain=plain * self._recorded, forcing=forcing, source_gain=source_gain)
        self._exposure = np.append(0.0, np.cumsum(self._inputs.gain * np.diff(own.edges, prepend=0.0)))
        self._spike_gains = None
        if len(each) or (plain != 1).any():
            self._spike_gains = np.ones((len(plain), len(self.marked) + 1))
            self._spike_gains[:, :-1] = plain[:, None] * (each if len(each) else 1.0)

    def _run(self, carried: Carried | None, inputs: Inputs) -> tuple[Carried, Reading]:
        carried, reading = self._stream.advance(carried, inputs)
        if reading.status:
            time = float(Clock(*carried.clock).time)
            raise ValueError(reason_for(self._problem, Status(reading.status), time, float(inputs.times[0])))
        return carried, reading


def _open_stream(problem: Problem, plan: Plan, engine: str) -> Any:
    """Numba is slow to import."""
    if engine == "torch":
        return CountedStream(problem, plan, sweep) if plan.counted else TorchStream(problem, plan)
    from ..engines.counted import launch
    from .compiled_stream import CompiledStream

    return CountedStream(problem, plan, launch.sweep) if plan.counted else CompiledStream(problem, plan)


def as_array(tensor: Tensor) -> np.ndarray:
    """A copy in float64."""
    return np.array(tensor.numpy(force=True), np.float64, order="C")
