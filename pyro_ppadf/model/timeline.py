"""What is known about a trial in advance: its length, its gaps, its control and its gains."""

import math
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..ops.arguments import (
    TensorLike,
    as_data,
    as_tensor,
    broadcast_batch,
    require,
    require_finite,
    require_nonnegative,
)
from ..ops.linalg import broadcast_shapes, concatenate, take

Signal: TypeAlias = tuple[TensorLike, TensorLike]
"""``(times, values)``: each value holds from its time until the next, and the last one for ever."""


class Stops(NamedTuple):
    """The sorted times ``[..., S]`` at which something other than a spike happens.

    ``gain``, ``control`` and ``neuron_gain`` hold during the stretch that ends at each stop; the gain is zero where
    nothing was recorded. ``requested [..., T]`` gives the place of each requested time among the stops.
    """

    time: Tensor
    gain: Tensor
    control: Tensor | None
    requested: Tensor
    neuron_gain: Tensor | None

    @property
    def length(self) -> Tensor:
        """The length of the stretch that ends at each stop."""
        return self.time.diff(prepend=torch.zeros_like(self.time[..., :1]))


class Timeline:
    """The clock of a batch of trials. See :class:`~pyro_ppadf.PointProcessHMM` for the arguments.

    :ivar origin: ``[...]``, where this clock's 0 lies on that of the whole trial, of which it may be a later part.
    """

    def __init__(
        self,
        duration: TensorLike,
        observed: TensorLike | None = None,
        control: Signal | None = None,
        gain: Signal | None = None,
        device: torch.device | None = None,
        *,
        neuron_gain: Signal | None = None,
        origin: Tensor | None = None,
    ) -> None:
        self.duration = as_data("duration", duration, device)
        if not (isinstance(duration, float) and 0 <= duration < math.inf):
            require_nonnegative(duration=self.duration)
        self.observed = None if observed is None else _read_intervals(observed, device)
        self.control = None if control is None else _read_signal("control", control, 1, device)
        self.gain = None if gain is None else _read_signal("gain", gain, 0, device)
        self.neuron_gain = None if neuron_gain is None else _read_signal("neuron_gain", neuron_gain, 1, device)
        self.origin = self.duration.new_zeros(()) if origin is None else origin
        shapes = {"duration": self.duration.shape}
        if self.neuron_gain is not None:
            times, values = self.neuron_gain
            shapes |= {"neuron_gain times": times.shape[:-1], "neuron_gain": values.shape[:-2]}
        if self.observed is not None:
            shapes["observed"] = self.observed.shape[:-2]
        if self.control is not None:
            shapes |= {"control times": self.control[0].shape[:-1], "control": self.control[1].shape[:-2]}
        if self.gain is not None:
            shapes |= {"gain times": self.gain[0].shape[:-1], "gain": self.gain[1].shape[:-1]}
        self.batch_shape = broadcast_batch(**shapes)

    @property
    def is_scaled(self) -> bool:
        """Whether there is a gain of either kind."""
        return self.gain is not None or self.neuron_gain is not None

    def validate(self) -> None:
        """Check the values of the control and the gains, which may be parameters."""
        if self.control is not None:
            require_finite(control=self.control[1])
        if self.gain is not None:
            require_nonnegative(gain=self.gain[1])
        if self.neuron_gain is not None:
            require_nonnegative(neuron_gain=self.neuron_gain[1])

    def check_sources(self, num_sources: int) -> None:
        """Refuse a ``neuron_gain`` for another number of neurons."""
        if self.neuron_gain is not None and (shape := self.neuron_gain[1].shape)[-1] != num_sources:
            raise ValueError(
                f"neuron_gain's values must have shape [..., {shape[-2]}, {num_sources}], "
                f"a column for each neuron, not {list(shape)}"
            )

    def until(self, time: Tensor) -> "Timeline":
        """The part before ``time [...]``."""
        parts = time, self.observed, self.control, self.gain, time.device
        return Timeline(*parts, neuron_gain=self.neuron_gain, origin=self.origin)

    def after(self, time: Tensor) -> "Timeline":
        """The part after ``time [...]``, on a clock that starts there."""
        control, gain, neuron_gain = (
            signal and ((signal[0] - time[..., None]).clamp(min=0), signal[1])
            for signal in (self.control, self.gain, self.neuron_gain)
        )
        observed = None if self.observed is None else self.observed - time[..., None, None]
        parts = self.duration - time, observed, control, gain, time.device
        return Timeline(*parts, neuron_gain=neuron_gain, origin=self.origin + time)

    def recorded(self, times: Tensor, *, closed: bool = True) -> Tensor:
        """Whether a spike at ``times [..., K]`` would be seen; if not ``closed``, one just after them."""
        end = self.duration[..., None]
        seen = times <= end if closed else times < end
        if self.observed is None:
            return seen
        starts, stops = self.observed.sort(-2).values.unbind(-1)
        return seen & (count_before(starts, times, inclusive=True) > count_before(stops, times, inclusive=not closed))

    def gain_at(self, times: Tensor) -> Tensor:
        """The factor on every rate at ``times [..., K]``, gaps aside."""
        return torch.ones_like(times) if self.gain is None else _hold(*self.gain, times, 0)

    def source_gain_at(self, times: Tensor, source: Tensor) -> Tensor:
        """The factor at ``times [..., K]`` on the rate of each ``source [..., K]``: both gains, gaps aside."""
        if self.neuron_gain is None:
            return self.gain_at(times)
        edges, values = self.neuron_gain
        return self.gain_at(times) * take(values.flatten(-2), _piece(edges, times) * values.size(-1) + source)

    def control_at(self, times: Tensor) -> Tensor | None:
        """The control ``[..., K, p]`` at ``times [..., K]``."""
        return None if self.control is None else _hold(*self.control, times, 1)

    def stops(self, times: Tensor) -> Stops:
        """Merge the requested ``times [..., T]`` with the trial's end and every change of its inputs."""
        edges = [signal[0] for signal in (self.control, self.gain, self.neuron_gain) if signal is not None]
        if self.observed is not None:
            edges.append(self.observed.flatten(-2))
        merged = concatenate([times, self.duration[..., None]], -1)
        if edges:
            horizon = merged.amax(-1, keepdim=True)
            merged = concatenate([merged, *(edge.clamp(min=0).minimum(horizon) for edge in edges)], -1)
        time, order = merged.sort(dim=-1, stable=True)
        start = torch.nn.functional.pad(time[..., :-1], (1, 0))
        gain = self.gain_at(start) * self.recorded(start, closed=False)
        each = None if self.neuron_gain is None else _hold(*self.neuron_gain, start, 1)
        return Stops(time, gain, self.control_at(start), order.argsort(-1)[..., : times.size(-1)], each)


def read_times(times: TensorLike, device: torch.device | None = None, name: str = "times") -> Tensor:
    """Read sorted times ``[..., T]``, none of them negative."""
    values = torch.atleast_1d(as_data(name, times, device))
    require_nonnegative(**{name: values})
    require(values.diff() >= 0, f"{name} must be sorted, earliest first")
    return values


def count_before(edges: Tensor, times: Tensor, *, inclusive: bool) -> Tensor:
    """How many of the sorted ``edges [..., E]`` lie before each of ``times [..., K]``."""
    if edges.dim() > 1:
        batch = broadcast_shapes(edges.shape[:-1], times.shape[:-1])
        edges, times = edges.expand(*batch, -1), times.expand(*batch, -1)
    return torch.searchsorted(edges.contiguous(), times.contiguous(), right=inclusive)


def interpolate(grid: Tensor, path: Tensor, times: Tensor) -> Tensor:
    """The ``path [..., T, n]`` at ``times [..., K]``: straight between the points of ``grid``, and level beyond."""
    after = count_before(grid, times, inclusive=True)
    before, after = (after - 1).clamp(min=0), after.clamp(max=grid.size(-1) - 1)
    left, right = take(grid, before), take(grid, after)
    share = torch.where(right > left, (times - left) / (right - left), 0.0).to(path.dtype)
    return torch.lerp(take(path, before, 1), take(path, after, 1), share[..., None])


def _piece(edges: Tensor, times: Tensor) -> Tensor:
    return (count_before(edges, times, inclusive=True) - 1).clamp(min=0)


def _hold(edges: Tensor, values: Tensor, times: Tensor, event_dim: int) -> Tensor:
    return take(values, _piece(edges, times), event_dim)


def _read_intervals(observed: TensorLike, device: torch.device | None) -> Tensor:
    intervals = as_data("observed", observed, device)
    if intervals.dim() < 2 or intervals.size(-1) != 2:
        raise ValueError(f"observed must have shape [..., intervals, 2], not {list(intervals.shape)}")
    require(
        intervals[..., 0] <= intervals[..., 1],
        "observed holds NaN, or an interval that stops before it starts",
    )
    return intervals


def _read_signal(name: str, signal: Signal, event_dim: int, device: torch.device | None) -> tuple[Tensor, Tensor]:
    if not isinstance(signal, tuple) or len(signal) != 2:
        raise ValueError(f"{name} must be a pair (times, values); each value holds from its time until the next")
    times = read_times(signal[0], device, f"{name}'s times")
    values = as_tensor(name, signal[1], device=device)
    if values.dim() <= event_dim or not 0 < values.size(-1 - event_dim) == times.size(-1):
        wanted = f"[..., {times.size(-1)}{(', N' if name == 'neuron_gain' else ', p') * event_dim}]"
        raise ValueError(f"{name}'s values must have shape {wanted}, one a time, not {list(values.shape)}")
    require(times[..., 0] == 0, f"{name}'s times must start at 0, so that it is known throughout")
    return times, values
