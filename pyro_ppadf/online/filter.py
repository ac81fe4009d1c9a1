"""The filter for a stream of spikes."""

import math
import os

import numpy as np
import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from ..distributions.hmm import PointProcessHMM, gaussian
from ..engines.estimate import MixtureEstimate, PathEstimate
from ..model.mixture import Components
from ..ops.arguments import TensorLike
from .running import RunningFilter, as_array
from .storage import read_state, write_state


class OnlineFilter:
    """The filter of one trial, updated as time passes and spikes arrive, in constant memory.

    It takes the very steps of the batch filter, however the spikes are cut into chunks. An update that
    fails leaves the filter as it was. No gradient flows through it. Times are in seconds from the start of the trial.

    :param process: a process without batch dimensions. Its ``duration`` is ignored.

    The state stands still, and each sensor's field is as wide as the prior. So the mean is the average of the prior's 0
    and the centres of the sensors that have fired:

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> process = ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(1.0, 1.0), 0.0)
    >>> online = ppadf.OnlineFilter(process)
    >>> online.observe([0.1, 0, 2.0])  # time, source, centre
    >>> online.time, online.mean, online.covariance
    (0.1, tensor([1.]), tensor([[0.5000]]))
    >>> online.save("state.npz")
    >>> resumed = ppadf.OnlineFilter.load("state.npz", process)
    >>> resumed.observe([[0.2, 0, 3.0], [0.3, 0, 3.0]], until=0.5)
    >>> resumed.time, resumed.mean, resumed.covariance
    (0.5, tensor([2.]), tensor([[0.2500]]))
    """

    def __init__(self, process: PointProcessHMM) -> None:
        if process.batch_shape:
            raise ValueError(f"process must be one trial, not a batch of shape {list(process.batch_shape)}")
        self._running = RunningFilter(process.model, process.options)

    @property
    def time(self) -> float:
        """The present, in seconds: every spike up to here has been taken in."""
        return self._running.state.time

    @property
    def mean(self) -> Tensor:
        """The mean ``[n]`` of the present state, in its units."""
        return self._estimate().mean

    @property
    def covariance(self) -> Tensor:
        """Its covariance ``[n, n]``, in those units squared."""
        return self._estimate().covariance

    @property
    def components(self) -> Components:
        """The belief's ``weights [K]``, ``means [K, n]`` and ``covariances [K, n, n]``, heaviest first."""
        return self._estimate().components

    @property
    def regime_probs(self) -> Tensor | None:
        """The probability ``[R]`` of each regime of :class:`SwitchingDynamics`, and else None."""
        return self._estimate().regime_probs

    @property
    def belief(self) -> MultivariateNormal:
        """The mean and covariance as a distribution, which takes longer to build than an update."""
        return gaussian(self.mean, self.covariance)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the spikes and the silence so far, in nats."""
        return self._running.log_likelihood

    def advance(self, time: float) -> None:
        """Move the present to ``time``, in seconds, with no spike on the way."""
        self._running.update(self._running.no_spikes, float(time))

    def observe(self, spikes: TensorLike, *, until: float | None = None) -> None:
        """Take in spikes and the silence between them.

        :param spikes: one row ``[time, source, ...]`` or sorted rows ``[events, columns]``, none before the present.
        :param until: the new present in seconds, by default the time of the last spike.
        """
        rows = np.array(as_array(spikes) if isinstance(spikes, Tensor) else spikes, dtype=np.float64, ndmin=2)
        columns = self._running.no_spikes.shape[1]
        if rows.size and rows.shape[1:] != (columns,):
            raise ValueError(f"spikes must have shape [events, {columns}] or [{columns}], not {list(rows.shape)}")
        rows = rows.reshape(-1, columns)
        rows = np.ascontiguousarray(rows[rows[:, 0] != np.inf])
        self._check(rows)
        last = float(rows[-1, 0]) if len(rows) else self.time
        if until is not None and len(rows) and not until >= last:
            raise ValueError(f"until is {until}, but the spikes run to {last}")
        self._running.update(rows, last if until is None else float(until))

    def set_inputs(
        self, *, control: TensorLike | None = None, gain: float | None = None, neuron_gain: TensorLike | None = None
    ) -> None:
        """Hold the control ``[p]``, the gain or the ``neuron_gain [N]`` from now on, in place of the process's own."""
        held, model = self._running.state.held, self._running.model
        if gain is not None:
            if not 0 <= float(gain) < math.inf:
                raise ValueError(f"gain must be finite and not negative, not {gain}")
            held = held._replace(gain=float(gain))
        if control is not None:
            value = torch.atleast_1d(torch.as_tensor(control, dtype=torch.float64))
            if value.dim() != 1 or not value.isfinite().all():
                raise ValueError(f"control must be a finite vector [p], not {control}")
            forcing = model.prior.dynamics.regime_forcing(value[None], model.timeline.duration)
            held = held._replace(forcing=as_array(forcing[0]))
        if neuron_gain is not None:
            if model.timeline.neuron_gain is None:
                raise ValueError("to set neuron_gain, give the process one to start from, such as ([0.0], ones(1, N))")
            each = as_array(torch.as_tensor(neuron_gain, dtype=torch.float64))
            if each.shape != held.neuron_gain.shape or not ((each >= 0) & (each < math.inf)).all():
                raise ValueError(f"neuron_gain must be {len(held.neuron_gain)} finite numbers, none of them negative")
            held = held._replace(neuron_gain=each)
        self._running.hold(held)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter's state, though not its model, to an ``.npz`` file."""
        write_state(path, self._running.entries())

    @classmethod
    def load(cls, path: str | os.PathLike[str], process: PointProcessHMM) -> "OnlineFilter":
        """Resume from a saved state. Loading runs no code from the file."""
        online = cls(process)
        online._running.restore(read_state(path, online._running.entries()))
        return online

    def _estimate(self) -> PathEstimate:
        like, parts = self._running.model.sensing, self._running.state.reading[:3]
        mixture = Components(*(torch.tensor(part, device=like.device) for part in parts))
        return MixtureEstimate.of(like.new_zeros(()), mixture, like.new_zeros(()), self._running.model.prior)

    def _check(self, rows: np.ndarray) -> None:
        time, source, marked, timeline = rows[:, 0], rows[:, 1], self._running.marked, self._running.model.timeline
        if not (time >= self.time).all():
            raise ValueError(
                f"spikes holds a time of {time.min()}, but the filter has reached {self.time} and cannot go back; "
                "advance it only as far as the spikes have arrived"
            )
        if (time[1:] < time[:-1]).any():
            raise ValueError("spikes must be sorted by time")
        if not ((source >= 0) & (source < len(marked)) & (source == np.floor(source))).all():
            raise ValueError(f"spikes holds an unknown source; sources run from 0 to {len(marked) - 1}")
        if rows.shape[1] > 2:
            rows[~marked[source.astype(int)], 2:] = 0.0
            if not np.isfinite(rows).all():
                raise ValueError("spikes holds a NaN or infinite tuning centre for a continuous population")
        if timeline.observed is not None and not timeline.recorded(timeline.duration.new_tensor(time)).all():
            raise ValueError("spikes holds a time outside the observed intervals")
