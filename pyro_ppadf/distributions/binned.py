"""The distribution of binned counts, with the hidden path integrated out."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..engines.counted.steps import BIN_SLACK
from ..engines.estimate import PathEstimate
from ..engines.filtering import Run, run_filter
from ..engines.lowering import Options, obstacle_to_counting
from ..model import simulation
from ..model.history import Fired
from ..model.process import Process
from ..model.spikes import check_counts
from ..ops.arguments import TensorLike, as_data, broadcast_batch, peek, require
from .paths import Expandable, PathPosterior


class BinnedHMM(Expandable):
    """The distribution of spike counts ``[bins, N]``, with the hidden path integrated out.

    :meth:`.PointProcessHMM.binned` makes it. The cost is by the bin, not by the spike. Times are in seconds from the
    start of the trial. The likelihood takes the rates in a bin to be those at its middle. The duration, and every
    change of the process's other inputs, must fall on the end of a bin. A shorter trial is padded with zeros.

    >>> start, neurons = dist.Normal(torch.zeros(2), 1.0).to_event(1), ppadf.LogLinearNeurons(20.0, torch.eye(2))
    >>> binned = ppadf.PointProcessHMM(start, ppadf.ornstein_uhlenbeck(1.0, 1.0, dim=2), neurons, 1.0).binned(0.02)
    >>> counts = binned.sample((5,))  # five trials, of 50 bins and 2 neurons
    >>> counts.shape, binned.log_prob(counts).shape, binned.smooth_path(counts, [0.25, 0.5, 0.75]).mean.shape
    (torch.Size([5, 50, 2]), torch.Size([5]), torch.Size([5, 3, 2]))
    """

    def __init__(self, model: Process, options: Options, bin_width: float) -> None:
        if obstacle := obstacle_to_counting(model, options):
            raise ValueError(f"counts cannot be filtered with {obstacle}; give the spikes' times to the process itself")
        if not 0 < bin_width < math.inf:
            raise ValueError(f"bin_width must be a positive number of seconds, not {bin_width}")
        self.model, self.options = model, options._replace(bin_width=float(bin_width))
        self._stops = model.timeline.stops(model.timeline.duration.new_zeros(0))
        ends = self._stops.time / bin_width
        require(
            (ends - ends.round()).abs() < BIN_SLACK,
            "the duration, the observed intervals and the times of control and gains must be multiples of the "
            f"bins' width, {bin_width:g} s",
        )
        shape = torch.Size([max(round(float(peek(ends).max())), 1), model.population.num_sources])
        super().__init__(model.batch_shape, shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "BinnedHMM":
        new = super().expand(batch_shape)
        new.model = replace(self.model, batch_shape=new.batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability ``[...]`` of counts ``[..., bins, N]``, in nats, differentiable in every parameter."""
        return self._run(value, ()).log_prob()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """The counts ``[*sample_shape, *batch_shape, bins, N]`` of spikes that are drawn in continuous time."""
        shape, (bins, neurons) = torch.Size(sample_shape) + self.batch_shape, self.event_shape
        real, time, source = Fired.of(simulation.simulate(self.model, self._stops.time.new_zeros(0), shape)[1])
        cell = (time / self.options.bin_width).long().clamp(max=bins - 1) * neurons + source
        counts = self.model.sensing.new_zeros(*shape, bins * neurons)
        return counts.scatter_add(-1, cell, real.to(counts)).unflatten(-1, self.event_shape)

    def filter_path(self, counts: TensorLike, times: TensorLike) -> PathEstimate:
        """The :class:`.PathEstimate` at the sorted ``times [..., T]``, given the bins that have ended by then."""
        return self._run(counts, times).filtered()

    def smooth_path(self, counts: TensorLike, times: TensorLike) -> PathEstimate:
        """The :class:`.PathEstimate` at the sorted ``times [..., T]``, given all the ``counts [..., bins, N]``."""
        return self._run(counts, times, smoothing=True).smoothed()

    def posterior(self, counts: TensorLike, times: TensorLike) -> PathPosterior:
        """The joint distribution of the states ``[T, n]`` at the sorted ``times``, given all the counts."""
        return PathPosterior(self._run(counts, times, smoothing=True))

    def _run(self, counts: TensorLike, times: TensorLike, *, smoothing: bool = False) -> Run:
        value, stops = as_data("counts", counts, self._stops.time.device), self._stops
        broadcast_batch(counts=value.shape[:-2], process=self.batch_shape)
        check_counts(value, self.event_shape[1], stops.time, stops.gain, self.options.bin_width)
        return run_filter(self.model, value, self.model.read_times(times), self.options, smoothing=smoothing)
