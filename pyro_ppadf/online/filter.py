"""The filter for a stream of spikes."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from ..distributions.hmm import PointProcessHMM, gaussian
from ..engines.estimate import MixtureEstimate, PathEstimate
from ..engines.failures import reason_for
from ..engines.lowering import lower, read_table
from ..engines.problem import Clock, Status
from ..model.mixture import Components
from ..model.spikes import num_columns
from ..ops.arguments import TensorLike
from .storage import read_state, write_state
from .stream import Carried, Inputs, Reading, TorchStream

_FOREVER = 1e300


class _State(NamedTuple):
    """All that changes.

    ``carried`` stands at the filter's last move, and ``reading`` at the present ``time``. ``known`` holds the terms
    of the log likelihood that no belief enters. ``gain`` and ``forcing`` are NaN while the process's own signals apply.
    """

    time: float
    carried: Carried
    reading: Reading
    known: float
    gain: float
    forcing: np.ndarray


class OnlineFilter:
    """The filter of one trial, updated as time passes and spikes arrive, in constant memory.

    It takes the very steps of the batch filter, however the spikes are cut into chunks. An update that
    fails leaves the filter as it was. No gradient flows through it.

    :param process: a process without batch dimensions. Its ``duration`` is ignored.
    """

    @torch.no_grad()
    def __init__(self, process: PointProcessHMM) -> None:
        if process.batch_shape:
            raise ValueError(f"process must be one trial, not a batch of shape {list(process.batch_shape)}")
        forever = process.model.timeline.until(torch.full_like(process.duration, _FOREVER))
        model = self._model = process.model.during(forever)
        table, engine = read_table(model, process.engine)
        spikes = forever.duration.new_zeros(0, num_columns(model.population))
        problem, plan = lower(model, table, spikes, spikes.new_zeros(1), process.options)
        self._problem, plan = problem, plan._replace(controls=plan.controls._replace(streaming=True))
        self._stream: Any = TorchStream(problem, plan)
        if engine == "numba":
            from .compiled_stream import CompiledStream  # numba is slow to import

            self._stream = CompiledStream(problem, plan)
        self._own = Inputs(*(_numpy(getattr(problem, name)) for name in Inputs._fields))
        starts = torch.nn.functional.pad(problem.edges[:-1], (1, 0))
        self._recorded = _numpy(forever.recorded(starts, closed=False))
        self._constant, self._marked = float(table.constant), table.marked.cpu().numpy()
        self._hold(_State(0.0, *self._run(None, self._own), 0.0, math.nan, np.full(model.dim, math.nan)))

    @property
    def time(self) -> float:
        """The present: every spike up to here has been taken in."""
        return self._state.time

    @property
    def mean(self) -> Tensor:
        """The mean ``[n]`` of the present state."""
        return self._estimate().mean

    @property
    def covariance(self) -> Tensor:
        """Its covariance ``[n, n]``."""
        return self._estimate().covariance

    @property
    def components(self) -> Components:
        """The belief's ``weights [K]``, ``means [K, n]`` and ``covariances [K, n, n]``, heaviest first."""
        return self._estimate().components

    @property
    def belief(self) -> MultivariateNormal:
        """The mean and covariance as a distribution, which takes longer to build than an update."""
        return gaussian(self.mean, self.covariance)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the spikes and the silence so far."""
        return self._state.known + self._state.reading.log_likelihood

    def advance(self, time: float) -> None:
        """Move the present to ``time``, with no spike on the way."""
        self._update(self._own.spikes, float(time))

    def observe(self, spikes: TensorLike, *, until: float | None = None) -> None:
        """Take in spikes and the silence between them.

        :param spikes: one row ``[time, source, ...]`` or sorted rows ``[events, columns]``, none before the present.
        :param until: the new present, by default the time of the last spike.
        """
        rows = np.array(_numpy(spikes) if isinstance(spikes, Tensor) else spikes, dtype=np.float64, ndmin=2)
        columns = self._own.spikes.shape[1]
        if rows.size and rows.shape[1:] != (columns,):
            raise ValueError(f"spikes must have shape [events, {columns}] or [{columns}], not {list(rows.shape)}")
        rows = rows.reshape(-1, columns)
        rows = np.ascontiguousarray(rows[rows[:, 0] != np.inf])
        self._check(rows)
        last = float(rows[-1, 0]) if len(rows) else self.time
        if until is not None and len(rows) and not until >= last:
            raise ValueError(f"until is {until}, but the spikes run to {last}")
        self._update(rows, last if until is None else float(until))

    def set_inputs(self, *, control: TensorLike | None = None, gain: float | None = None) -> None:
        """Hold the control ``[p]``, the gain or both from the present on, in place of the process's own."""
        state = self._state
        if gain is not None:
            if not 0 <= float(gain) < math.inf:
                raise ValueError(f"gain must be finite and not negative, not {gain}")
            state = state._replace(gain=float(gain))
        if control is not None:
            value = torch.atleast_1d(torch.as_tensor(control, dtype=torch.float64))
            if value.dim() != 1 or not value.isfinite().all():
                raise ValueError(f"control must be a finite vector [p], not {control}")
            state = state._replace(
                forcing=_numpy(self._model.prior.dynamics.forcing(value[None], self._model.timeline.duration))[0]
            )
        piece, edges = self._inputs.edges.searchsorted(state.time), np.array([state.time])
        inputs = Inputs(
            self._own.spikes, edges + np.inf, edges, self._inputs.gain[piece:][:1], self._inputs.forcing[piece:][:1]
        )
        self._hold(state._replace(carried=self._run(state.carried, inputs)[0]))  # a change of inputs ends the step

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter's state, though not its model, to an ``.npz`` file."""
        write_state(path, self._entries())

    @classmethod
    def load(cls, path: str | os.PathLike[str], process: PointProcessHMM) -> "OnlineFilter":
        """Resume from a saved state. Loading runs no code from the file."""
        online, (version, saved) = cls(process), read_state(path)
        own = online._entries()
        if version == 1:
            saved = _upgrade(saved, own)
        if saved["columns"] != own["columns"] or any(np.shape(own[name]) != np.shape(saved[name]) for name in own):
            raise ValueError(f"{path} was saved for a process of other sizes; pass the process that it was made with")
        known, reported = float(saved["known"]), float(Clock(*saved["clock"]).reported)
        reading = Reading(saved["weights"], saved["means"], saved["covs"], reported, 0)
        carried = Carried(saved["clock"], saved["bank"])
        online._hold(_State(float(saved["time"]), carried, reading, known, float(saved["gain"]), saved["forcing"]))
        return online

    def _entries(self) -> dict[str, Any]:
        state, columns = self._state, self._own.spikes.shape[1]
        entries = {name: getattr(state, name) for name in ("time", "known", "gain", "forcing")}
        components = dict(zip(("weights", "means", "covs"), state.reading, strict=False))
        return (
            entries | components | state.carried._asdict() | {"log_likelihood": self.log_likelihood, "columns": columns}
        )

    def _estimate(self) -> PathEstimate:
        like, parts = self._model.sensing, self._state.reading[:3]
        mixture = Components(*(torch.tensor(part, device=like.device) for part in parts))
        return MixtureEstimate.of(like.new_zeros(()), mixture, like.new_zeros(()), self._model.prior.period)

    def _check(self, rows: np.ndarray) -> None:
        time, source = rows[:, 0], rows[:, 1]
        if not (time >= self.time).all():
            raise ValueError(
                f"spikes holds a time of {time.min()}, but the filter has reached {self.time} and cannot go back; "
                "advance it only as far as the spikes have arrived"
            )
        if (time[1:] < time[:-1]).any():
            raise ValueError("spikes must be sorted by time")
        if not ((source >= 0) & (source < len(self._marked)) & (source == np.floor(source))).all():
            raise ValueError(f"spikes holds an unknown source; sources run from 0 to {len(self._marked) - 1}")
        if rows.shape[1] > 2:
            rows[~self._marked[source.astype(int)], 2:] = 0.0
            if not np.isfinite(rows).all():
                raise ValueError("spikes holds a NaN or infinite tuning centre for a continuous population")
        if self._model.timeline.observed is not None and not self._model.timeline.recorded(self._tensor(time)).all():
            raise ValueError("spikes holds a time outside the observed intervals")

    def _hold(self, state: _State) -> None:
        """Adopt a state, and the inputs that it holds."""
        own, self._state = self._own, state
        gain = own.gain if math.isnan(state.gain) else state.gain * self._recorded
        forcing = own.forcing if math.isnan(state.forcing[0]) else np.tile(state.forcing, (len(gain), 1))
        self._inputs = own._replace(gain=gain, forcing=forcing)
        self._exposure = np.append(0.0, np.cumsum(gain * np.diff(own.edges, prepend=0.0)))

    def _update(self, rows: np.ndarray, until: float) -> None:
        state, (_, times, edges, gain, forcing) = self._state, self._inputs
        if not state.time <= until < _FOREVER:
            raise ValueError(f"time must be finite and no earlier than the present, {state.time}, not {until}")
        first, last = edges.searchsorted((state.time, until)).tolist()
        exposure = gain[last] * (until - state.time)
        if first < last:
            exposure = self._exposure[last] - self._exposure[first + 1]
            exposure += gain[first] * (edges[first] - state.time) + gain[last] * (until - edges[last - 1])
        known = state.known - self._constant * float(exposure) + self._known_of_spikes(rows)
        times[0] = until
        inputs = Inputs(
            rows, times, *((x[first : last + 1] for x in (edges, gain, forcing)) if first else (edges, gain, forcing))
        )
        self._state = _State(until, *self._run(state.carried, inputs), known, state.gain, state.forcing)

    def _run(self, carried: Carried | None, inputs: Inputs) -> tuple[Carried, Reading]:
        carried, reading = self._stream.advance(carried, inputs)
        if reading.status:
            time = float(Clock(*carried.clock).time)
            raise ValueError(reason_for(self._problem, Status(reading.status), time, float(inputs.times[0])))
        return carried, reading

    def _known_of_spikes(self, rows: np.ndarray) -> float:
        """The log of the gain at each spike, and of the density of its mark."""
        timeline, held, total = self._model.timeline, self._state.gain, 0.0
        if len(rows) and not math.isnan(held):
            total += len(rows) * (math.log(held) if held else -math.inf)
        elif len(rows) and timeline.gain is not None:
            total += float(timeline.gain_at(self._tensor(rows[:, 0])).detach().log().sum())
        if len(rows) and rows.shape[1] > 2:
            values = self._tensor(rows)
            total += float(self._model.population.log_mark_density(values[:, 1].long(), values[:, 2:]).detach().sum())
        return total

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self._model.timeline.duration.new_tensor(values)


def _upgrade(saved: dict[str, np.ndarray], fresh: dict[str, Any]) -> dict[str, Any]:
    """A state of version 1 as one of version 2: its present belief, with no step open. ``fresh`` gives the rest."""
    time, mean, cov = saved["time"], saved["mean"], saved["cov"]
    clock = Clock(*fresh["clock"])._replace(time=time, began=time, quiet=time, restarted=time)
    row, slots = np.concatenate([[0.0], mean.ravel(), cov.ravel()]), len(fresh["bank"])
    bank = np.tile(np.pad(row, (0, max(fresh["bank"].shape[1] - len(row), 0))), (slots, 1))
    bank[1:, 0] = -np.inf
    components = {"weights": np.exp(bank[:, 0]), "means": np.stack([mean] * slots), "covs": np.stack([cov] * slots)}
    rest = {"known": saved["log_likelihood"], "clock": np.array(clock), "bank": bank}
    return saved | components | rest | {"columns": np.atleast_2d(saved["pending"]).shape[1]}


def _numpy(tensor: Tensor) -> np.ndarray:
    return np.array(tensor.numpy(force=True), np.float64, order="C")
