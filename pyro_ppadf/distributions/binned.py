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
    """Counts ``[bins, N]``, as :meth:`PointProcessHMM.binned` returns it. The cost is by the bin, not by the spike.

    The likelihood takes the rates in a bin to be those at its middle. The duration, and every change of the process's
    other inputs, must fall on the end of a bin. A shorter trial is padded with zeros.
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
        """The log marginal probability of the counts, differentiable in every parameter."""
        return self._run(value, ()).log_prob()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """The counts of spikes that are drawn in continuous time."""
        shape, (bins, neurons) = torch.Size(sample_shape) + self.batch_shape, self.event_shape
        real, time, source = Fired.of(simulation.simulate(self.model, self._stops.time.new_zeros(0), shape)[1])
        cell = (time / self.options.bin_width).long().clamp(max=bins - 1) * neurons + source
        counts = self.model.sensing.new_zeros(*shape, bins * neurons)
        return counts.scatter_add(-1, cell, real.to(counts)).unflatten(-1, self.event_shape)

    def filter_path(self, counts: TensorLike, times: TensorLike) -> PathEstimate:
        """The state at each of the sorted ``times``, given the bins that have ended by then."""
        return self._run(counts, times).filtered()

    def smooth_path(self, counts: TensorLike, times: TensorLike) -> PathEstimate:
        """The state at each of the sorted ``times``, given all the counts."""
        return self._run(counts, times, smoothing=True).smoothed()

    def posterior(self, counts: TensorLike, times: TensorLike) -> PathPosterior:
        """The joint distribution of the states ``[T, n]`` at the sorted ``times``, given all the counts."""
        return PathPosterior(self._run(counts, times, smoothing=True))

    def _run(self, counts: TensorLike, times: TensorLike, *, smoothing: bool = False) -> Run:
        value, stops = as_data("counts", counts, self._stops.time.device), self._stops
        broadcast_batch(counts=value.shape[:-2], process=self.batch_shape)
        check_counts(value, self.event_shape[1], stops.time, stops.gain, self.options.bin_width)
        return run_filter(self.model, value, self.model.read_times(times), self.options, smoothing=smoothing)
