"""The likelihood of spikes, given the path."""

from typing import Any

import torch
from torch import Tensor

from ..model.bursts import with_bursts
from ..model.geometry import read_period, sensed_period, unroll
from ..model.history import Fired
from ..model.population import Population
from ..model.process import read_sensing
from ..model.spikes import lead, pad_sample, read_spikes, sample_shape_of, split_spikes
from ..model.table import weigh
from ..model.thinning import Sensors, spikes_along
from ..model.timeline import Signal, Timeline, interpolate, read_times
from ..ops.arguments import TensorLike, broadcast_batch, common_dtype, require
from ..ops.linalg import concatenate, matvec
from .paths import Expandable


class MarkedPoisson(Expandable):
    """The distribution of the spikes of a population that senses a known path, such as a tracked one.

    It is a marked Poisson process, with any bursts added. A value is ``[..., events, columns]``; see
    :func:`pack_spikes`. The path runs straight between its points, the shorter way round a circle, and the total rate
    is integrated by the trapezoid rule. So the spacing of ``times`` should be short beside the time that the state
    takes to cross a field.

    :param population: the sensors.
    :param path: ``[..., T, n]``, in the state's units, such as a draw from :class:`DiffusionPath`.
    :param times: ``[..., T]``, in seconds, from 0 to the end of the longest trial.
    :param duration: ``[...]``, in seconds; by default the last of ``times``.
    :param observation_matrix: like ``observed``, ``gain``, ``neuron_gain``, ``period`` and ``max_events``, as for
        :class:`PointProcessHMM`.

    The animal sits for 2 s where a cell fires 5 spikes a second, and the cell fires once:

    >>> sitting = ppadf.MarkedPoisson(ppadf.Neurons(5.0, 1.0, [[0.0]]), torch.zeros(2, 1), [0.0, 2.0])
    >>> sitting.log_prob(ppadf.pack_spikes({0: [0.7]}))  # log(5) - 5 * 2
    tensor(-8.3906)
    """

    def __init__(
        self,
        population: Population,
        path: Tensor,
        times: TensorLike,
        *,
        duration: TensorLike | None = None,
        observation_matrix: TensorLike | None = None,
        observed: TensorLike | None = None,
        gain: Signal | None = None,
        neuron_gain: Signal | None = None,
        period: TensorLike | None = None,
        max_events: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.population, self.path, self.max_events = population, path, max_events
        self.times = read_times(times, path.device)
        if path.dim() < 2 or not 0 < path.size(-2) == self.times.size(-1):
            raise ValueError(f"path must have shape [..., {self.times.size(-1)}, n], not {list(path.shape)}")
        last = self.times[..., -1]
        length = last if duration is None else duration
        timeline = Timeline(length, observed, gain=gain, device=path.device, neuron_gain=neuron_gain)
        timeline.check_sources(population.num_sources)
        covered = (self.times[..., 0] == 0) & (timeline.duration <= last * (1 + 1e-6))
        require(covered, "times must run from 0 to the duration, so that the path is known throughout")
        self._dtype = common_dtype(path, population, observation_matrix)
        sensing = read_sensing(observation_matrix, population.dim, path.to(self._dtype))
        self.period = read_period(period, path.size(-1), path.device)
        self.sensors = Sensors(sensing, population.on_circles(sensed_period(sensing, self.period)), timeline)
        self._excitation = population.excitation(path.device)
        self._unrolled = unroll(path.to(self._dtype), self.period)
        batch_shape = broadcast_batch(
            path=path.shape[:-2],
            times=last.shape,
            population=population.batch_shape,
            observation_matrix=sensing.shape[:-2],
            duration=timeline.batch_shape,
        )
        super().__init__(batch_shape, validate_args=validate_args)
        if self._validate_args:
            timeline.validate()

    @property
    def event_shape(self) -> torch.Size:
        """The shape of a sample. ``log_prob`` takes any number of rows."""
        return sample_shape_of(self.population, self.sensors.mean_count(), self.max_events, self._excitation)

    def _validate_sample(self, value: Tensor) -> None:
        read_spikes(value, self.population, self.sensors.timeline)

    def _sensed(self, times: Tensor, rank: int) -> Tensor:
        """What the sensors see at ``times [..., K]``, as ``[K, ..., m]``."""
        states = interpolate(self.times, self._unrolled, times)
        return matvec(self.sensors.sensing, lead(states, 1, rank))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log likelihood ``[...]`` of spikes ``[..., events, columns]`` given the path, in nats."""
        timeline, population = self.sensors.timeline, self.sensors.population
        spikes = read_spikes(value, population, timeline)
        rank = len(broadcast_batch(spikes=spikes.shape[:-2], path=self.batch_shape))
        real, time, source, mark = split_spikes(spikes, population.table().marked.to(spikes.device), population.dim)
        log_rates = population.log_intensity(
            self._sensed(time, rank), lead(source, 0, rank), lead(mark, 1, rank).to(self._dtype)
        )
        gain, floor, caused = timeline.source_gain_at(time, source), torch.zeros_like(time), time.new_zeros(())
        if self._excitation is not None:
            floor = self._excitation.rate_at(Fired(real, time, source))
            caused = self._excitation.expected_count(Fired(real, time, source), timeline)
        heights = lead(concatenate([gain[..., None], floor[..., None]], -1), 1, rank)
        log_rates, _ = weigh(heights, torch.nn.functional.pad(log_rates[..., None].to(heights), (0, 1)))
        fired = torch.where(lead(real, 0, rank), log_rates, 0.0).sum(0)
        stops = timeline.stops(self.times)
        rates = population.rate(self._sensed(stops.time, rank))
        rates = (rates[1:] + rates[:-1]) / 2
        if stops.neuron_gain is not None:
            rates = rates * lead(stops.neuron_gain, 1, rank)[1:]
        expected = (rates.sum(-1) * lead(stops.gain * stops.length, 0, rank)[1:]).sum(0)
        return self._broadcast((fired - expected - caused).to(self._dtype))

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Spikes ``[*sample_shape, *batch_shape, max_events, columns]``. More spikes than fit raise an error."""
        shape = torch.Size(sample_shape) + self.batch_shape
        path = self._unrolled.expand(*shape, -1, -1)
        spikes = spikes_along(self.sensors, self.times.expand(*shape, -1), path)
        return pad_sample(with_bursts(spikes, self._excitation, self.sensors.timeline), self.event_shape[0])
