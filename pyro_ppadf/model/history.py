"""Bursts as part of the intensity: each spike makes further ones of its neuron likelier for a while."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.arguments import (
    TensorLike,
    as_tensors,
    broadcast_batch,
    common_dtype,
    require,
    require_nonnegative,
    validating,
)
from ..ops.linalg import affine_scan, concatenate, take
from .timeline import Timeline, count_before

_FORGOTTEN = 50.0  # time constants, after which a spike adds nothing that rounding would keep beside a later one


class Fired(NamedTuple):
    """Which rows ``[..., events]`` of a spike tensor are ``real``, and their times and sources; zero for padding."""

    real: Tensor
    time: Tensor
    source: Tensor

    @classmethod
    def of(cls, spikes: Tensor) -> "Fired":
        """Take a spike tensor apart."""
        real = spikes[..., 0] != torch.inf
        return cls(real, torch.where(real, spikes[..., 0], 0.0), torch.where(real, spikes[..., 1], 0.0).long())


class Excitation(NamedTuple):
    """The history of a whole population, in double precision.

    A spike of source ``s`` causes ``weights[..., group[s], j]`` further spikes on average, after delays that are
    exponential with mean ``time_constants[..., j]``. They fall to the sources of its group by their ``share``.
    A sorted neuron is a group of its own. ``pending [..., G, J]`` are those still due from before time 0.
    """

    weights: Tensor
    time_constants: Tensor
    group: Tensor
    share: Tensor
    pending: Tensor

    @classmethod
    def join(cls, parts: Sequence["Excitation | int"]) -> "Excitation":
        """That of several populations in order. A number stands for so many sources without history."""
        own = [part for part in parts if isinstance(part, Excitation)]
        time_constants = concatenate([part.time_constants for part in own], -1)
        like, weights, group, share, rows, columns = own[0].share, [], [], [], 0, 0
        for part in parts:
            if isinstance(part, int):
                none, index = like.new_zeros(part, 0), torch.arange(part, device=like.device)
                part = cls(none, like[:0], index, like.new_ones(part), none)
            before, columns = columns, columns + part.weights.size(-1)
            weights.append(pad(part.weights, (before, time_constants.size(-1) - columns)))
            group.append(part.group + rows)
            share.append(part.share)
            rows += part.weights.size(-2)
        whole = concatenate(weights, -2)
        return cls(whole, time_constants, torch.cat(group), torch.cat(share), like.new_zeros(rows, columns))

    def rate_at(self, spikes: Fired) -> Tensor:
        """The rate ``[..., events]`` that the earlier rows add to each spike's own source."""
        groups, rates = self.weights.size(-2), 1 / self.time_constants[..., None, :]
        key, order = torch.where(spikes.real, self.group[spikes.source], groups).sort(dim=-1, stable=True)
        time, group = spikes.time.gather(-1, order), key.clamp(max=groups - 1)
        follows = (key == pad(key, (1, 0), value=-1)[..., :-1])[..., None]
        gaps = torch.where(follows, (time - time.roll(1, -1))[..., None] * rates, _FORGOTTEN)
        clock = gaps.clamp(max=_FORGOTTEN).cumsum(-2)
        earlier = ((clock.logcumsumexp(-2) - clock).roll(1, -2) - gaps).exp() * follows
        due = take(self.weights, group, 1) * earlier + take(self.pending, group, 1) * (-time[..., None] * rates).exp()
        return take((due * rates).sum(-1), order.argsort(-1)) * self.share[spikes.source]

    def expected_count(self, spikes: Fired, timeline: Timeline) -> Tensor:
        """The integral ``[...]`` of the rate that history adds, over all sources and all the recorded time."""
        seen = _recorded_share(timeline, pad(spikes.time, (1, 0)), self.time_constants)
        caused = take(self.weights, self.group[spikes.source], 1) * spikes.real[..., None]
        return (caused * seen[..., 1:, :]).sum((-2, -1)) + (self.pending * seen[..., :1, :]).sum((-2, -1))

    def pending_at(self, spikes: Fired, time: Tensor) -> Tensor:
        """The further spikes ``[..., G, J]`` that are still due at ``time [...]``, from the spikes up to it."""
        rates, age = 1 / self.time_constants[..., None, :], time[..., None] - spikes.time
        left = (-age.clamp(min=0)[..., None] * rates).exp() * (spikes.real & (age >= 0))[..., None]
        index = self.group[spikes.source][..., None].expand_as(left)
        counts = left.new_zeros(*left.shape[:-2], *self.weights.shape[-2:]).scatter_add(-2, index, left)
        return self.weights * counts + self.pending * (-time[..., None, None] * rates).exp()


def _recorded_share(timeline: Timeline, times: Tensor, time_constants: Tensor) -> Tensor:
    """The chance ``[..., K, J]`` that an exponential delay from each of ``times [..., K]`` ends in recorded time."""
    stops = Timeline(timeline.duration, timeline.observed, device=times.device).stops(times.new_zeros(0))
    rates = 1 / time_constants[..., None, :]
    passes = (-stops.length[..., None] * rates).exp()
    parts = torch.broadcast_tensors(passes, stops.gain[..., None] * (1 - passes))
    matrix, shift = (part.movedim(-2, 0).flip(0)[..., None] for part in parts)
    onwards = pad(affine_scan(matrix[..., None], shift)[0][..., 0].flip(0).movedim(0, -2), (0, 0, 0, 1))
    piece = count_before(stops.time, times, inclusive=True).clamp(max=stops.time.size(-1) - 1)
    ends = -(-(take(stops.time, piece) - times)[..., None] * rates).expm1()
    return take(stops.gain, piece)[..., None] * ends + (1 - ends) * take(onwards, piece + 1, 1)


class SpikeHistory:
    """Bursts: each spike raises its own neuron's rate for a while. Give it to :class:`.Neurons` as their ``history``.

    A spike of neuron ``i`` at time ``s`` adds ``sum_j w_ij exp(-(t - s) / tau_j) / tau_j`` to its rate. No gain
    multiplies this term. It counts the recorded spikes of earlier rows, ties included. A spike that it explains hardly
    moves the belief.

    :param weights: ``w``, ``[..., N, J]``, the expected number of further spikes that one spike causes. Where a
        neuron's sum to 1 or more, its simulated rate grows without bound.
    :param time_constants: ``tau``, ``[..., J]``, in seconds.

    If each spike causes half a further one, a neuron that is driven at 10 spikes a second fires 20:

    >>> bursty = ppadf.Neurons(0.0, 1.0, [[0.0]], background=10.0, history=ppadf.SpikeHistory([[0.5]], [0.01]))
    >>> spikes = ppadf.MarkedPoisson(bursty, torch.zeros(2, 1), [0.0, 2000.0]).sample()
    >>> round(len(ppadf.unpack_spikes(spikes)) / 2000, -1)
    20.0
    """

    def __init__(self, weights: TensorLike, time_constants: TensorLike) -> None:
        self.dtype = common_dtype(weights, time_constants)
        given, constants = as_tensors(weights=weights, time_constants=time_constants)
        self.weights, self.time_constants = torch.atleast_2d(given), torch.atleast_1d(constants)
        count = int(self.time_constants.size(-1))
        if not 0 < count == self.weights.size(-1):
            raise ValueError(
                f"weights must have shape [..., N, {count}], a column for each time constant, not {list(given.shape)}"
            )
        self.batch_shape = broadcast_batch(weights=given.shape[:-2], time_constants=constants.shape[:-1])
        if validating():
            self.validate()

    def validate(self) -> None:
        """Check the values of the parameters."""
        require_nonnegative(weights=self.weights, time_constants=self.time_constants)
        require(self.time_constants > 0, "time_constants must be positive")

    def excitation(self, num_sources: int, device: torch.device) -> Excitation:
        """The history of so many neurons."""
        weights, time_constants = (part.to(device, torch.float64) for part in (self.weights, self.time_constants))
        if weights.size(-2) not in (1, num_sources):
            raise ValueError(
                f"the history's weights must have shape [..., {num_sources}, {weights.size(-1)}], "
                f"a row for each neuron, not {list(weights.shape)}"
            )
        weights, group = weights.expand(*weights.shape[:-2], num_sources, -1), torch.arange(num_sources, device=device)
        return Excitation(
            weights, time_constants, group, weights.new_ones(num_sources), weights.new_zeros(weights.shape[-2:])
        )
