"""The filter for a stream of spikes."""

import math
import os
import zipfile
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from ..adf.problem import lower
from ..atomic import atomic_path
from ..distributions.dispatch import choose_engine
from ..distributions.filtering import FAILURE
from ..distributions.hmm import PointProcessHMM, gaussian
from ..model.arguments import TensorLike
from ..model.spikes import num_columns
from ..model.timeline import Timeline
from .legs import Leg, TorchLegs

FORMAT, VERSION = "pyro_ppadf.OnlineFilter", 1
_FOREVER = 1e300


class _State(NamedTuple):
    """All that changes, and what a file holds.

    A step that the present cuts short is provisional. So the filter also keeps the belief at that step's
    start (``settled_*``) and the spikes since, and takes the step again when it knows more. ``gain`` and
    ``forcing`` are NaN while the process's own signals apply.
    """

    time: float
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float
    settled_time: float
    settled_mean: np.ndarray
    settled_cov: np.ndarray
    settled_log_likelihood: float
    pending: np.ndarray
    gain: float
    forcing: np.ndarray

    def settled(self) -> "_State":
        """Make the provisional step final, as a change of the inputs does."""
        return _State(*self[:4], *self[:4], self.pending[:0], self.gain, self.forcing)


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
        process._model.require_one_gaussian("OnlineFilter")
        model = self._model = process._model
        table, like = model.population.table(), model.timeline.duration
        engine = choose_engine(process.engine, model, table)
        table = table.to(model.mean.double() if engine == "numba" else model.mean)
        spikes = like.new_zeros(0, num_columns(model.population))
        problem, settings = lower(model, table, Timeline(like).stops(like.new_zeros(0)), spikes, process._options)
        self._run_leg: Any = TorchLegs(problem, settings)
        if engine == "numba":
            from .compiled_legs import CompiledLegs  # numba is slow to import

            self._run_leg = CompiledLegs(problem, settings)

        self._timeline = model.timeline.until(torch.full_like(like, _FOREVER))
        stops = self._timeline.stops(like.new_zeros(0))
        self._edges, self._recorded = _numpy(stops.time), _numpy(self._timeline.recorded(stops.time - stops.length / 2))
        self._gains = _numpy(self._timeline.gain_at(stops.time - stops.length / 2))
        self._forcings = _numpy(model.dynamics.forcing(stops.control, like).expand(len(self._edges), model.dim))
        self._constant, self._marked = float(table.constant), table.marked.cpu().numpy()
        start = (0.0, _numpy(problem.mean), _numpy(problem.cov), 0.0)
        self._state = _State(*start, *start, _numpy(spikes), math.nan, np.full(model.dim, math.nan))

    @property
    def time(self) -> float:
        """The present: every spike up to here has been taken in."""
        return self._state.time

    @property
    def mean(self) -> Tensor:
        """The mean ``[n]`` of the present state."""
        return self._model.mean.new_tensor(self._state.mean)

    @property
    def covariance(self) -> Tensor:
        """Its covariance ``[n, n]``."""
        return self._model.mean.new_tensor(self._state.cov)

    @property
    def belief(self) -> MultivariateNormal:
        """Both as a distribution, which takes longer to build than an update."""
        return gaussian(self.mean, self.covariance)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the spikes and the silence so far."""
        return self._state.log_likelihood

    def advance(self, time: float) -> None:
        """Move the present to ``time``, with no spike on the way."""
        self._update(self._state.pending[:0], float(time))

    def observe(self, spikes: TensorLike, *, until: float | None = None) -> None:
        """Take in spikes and the silence between them.

        :param spikes: one row ``[time, source, ...]`` or sorted rows ``[events, columns]``, none before the present.
        :param until: the new present, by default the time of the last spike.
        """
        rows = np.array(_numpy(spikes) if isinstance(spikes, Tensor) else spikes, dtype=np.float64, ndmin=2)
        columns = self._state.pending.shape[1]
        if rows.size and rows.shape[1:] != (columns,):
            raise ValueError(f"spikes must have shape [events, {columns}] or [{columns}], not {list(rows.shape)}")
        rows = rows.reshape(-1, columns)
        rows = rows[rows[:, 0] != np.inf]
        self._check(rows)
        last = float(rows[-1, 0]) if len(rows) else self.time
        if until is not None and len(rows) and not until >= last:
            raise ValueError(f"until is {until}, but the spikes run to {last}")
        self._update(rows, last if until is None else float(until))

    def set_inputs(self, *, control: TensorLike | None = None, gain: float | None = None) -> None:
        """Hold the control ``[p]``, the gain or both from the present on, in place of the process's own."""
        state = self._state.settled()
        if gain is not None:
            if not 0 <= float(gain) < math.inf:
                raise ValueError(f"gain must be finite and not negative, not {gain}")
            state = state._replace(gain=float(gain))
        if control is not None:
            value = torch.atleast_1d(torch.as_tensor(control, dtype=torch.float64))
            if value.dim() != 1 or not value.isfinite().all():
                raise ValueError(f"control must be a finite vector [p], not {control}")
            state = state._replace(
                forcing=_numpy(self._model.dynamics.forcing(value[None], self._model.timeline.duration))[0]
            )
        self._state = state

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter's state, though not its model, to an ``.npz`` file."""
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, format=FORMAT, version=VERSION, **self._state._asdict())

    @classmethod
    def load(cls, path: str | os.PathLike[str], process: PointProcessHMM) -> "OnlineFilter":
        """Resume from a saved state. Loading runs no code from the file."""
        online = cls(process)
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > 2**28:
                    raise ValueError("it is too large")
            with np.load(path, allow_pickle=False) as file:
                if file["format"] != FORMAT or file["version"] != VERSION:
                    raise ValueError(f"it is {file['format']} version {file['version']}; if newer, upgrade pyro_ppadf")
                saved = [file[name].astype(np.float64, order="C") for name in _State._fields]
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a whole state saved by this OnlineFilter: {error}") from None
        for name, found, own in zip(_State._fields, saved, online._state, strict=True):
            skip = name == "pending"
            if found.shape[skip:] != np.asarray(own).shape[skip:]:
                raise ValueError(
                    f"{path} was saved for a process of other sizes; pass the process that it was made with"
                )
        online._state = _State(*(value if value.ndim else float(value) for value in saved))  # type: ignore[arg-type]
        return online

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
        if self._timeline.observed is not None and not self._timeline.recorded(self._tensor(time)).all():
            raise ValueError("spikes holds a time outside the observed intervals")

    def _update(self, rows: np.ndarray, until: float) -> None:
        state = self._state
        if not state.time <= until < _FOREVER:
            raise ValueError(f"time must be finite and no earlier than the present, {state.time}, not {until}")
        while True:
            piece = int(self._edges.searchsorted(state.time, "right"))
            edge = float(self._edges[piece])
            count = int(rows[:, 0].searchsorted(edge))
            state, rows = self._follow(state, rows[:count], min(edge, until), piece), rows[count:]
            if edge > until:
                break
            state = state.settled()
        self._state = state

    def _follow(self, state: _State, rows: np.ndarray, until: float, piece: int) -> _State:
        """Run from the settled belief to ``until``, within one piece of the process's signals."""
        gain = self._gains[piece] if math.isnan(state.gain) else state.gain
        forcing = self._forcings[piece] if math.isnan(state.forcing[0]) else state.forcing
        known = state.settled_log_likelihood - self._constant * gain * self._recorded[piece] * (until - state.time)
        if len(rows):
            known += len(rows) * (math.log(gain) if gain else -math.inf) + self._log_mark_density(rows)
        pending = np.concatenate([state.pending, rows])
        spikes, length = pending.copy(), max(until - state.settled_time, 0.0)
        spikes[:, 0] = np.maximum(pending[:, 0] - state.settled_time, 0.0)
        leg = Leg(state.settled_mean, state.settled_cov, spikes, length, gain * self._recorded[piece], forcing)
        settled, final = self._run_leg(leg)
        if math.isnan(final.log_likelihood) or not math.isfinite(final.mean.sum() + final.cov.sum()):
            raise ValueError(FAILURE)
        present = (until, final.mean, final.cov, known + final.log_likelihood)
        past = (state.settled_time + settled.time, settled.mean, settled.cov, known + settled.log_likelihood)
        return _State(*present, *past, pending[settled.spikes :], state.gain, state.forcing)

    def _log_mark_density(self, rows: np.ndarray) -> float:
        if rows.shape[1] == 2:
            return 0.0
        values = self._tensor(rows)
        return float(self._model.population.log_mark_density(values[:, 1].long(), values[:, 2:]).detach().sum())

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self._timeline.duration.new_tensor(values)


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy().copy()
