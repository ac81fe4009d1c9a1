"""The steps in which spikes are counted. Within one, the cells sense the state at its middle."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.table import Field
from ...model.timeline import count_before
from ...ops.arguments import peek
from ...ops.linalg import inner, matmul, matvec, take
from ..problem import CROSSING, NEGLIGIBLE, Plan, Problem

FORGETTING = 0.2
"""In one step, noise and spikes renew at most this share of the belief's variance, in any direction."""

TURN = 0.1
"""In one step, the drift turns or shrinks the state by at most this share. So far it may move the log of a rate."""

RISE = 5.0
"""Steps allow for rates that rise from their start by up to this, in the log."""

ALLOWANCE, STEPS_PER_SPIKE = 2**16, 64
"""A trial that needs more steps than these is given up, unless it has a ``max_step``."""

SLACK = 1e-6
"""Times that differ by this share of a step are the same."""

BIN_SLACK = 1e-3
"""A time so near the end of a bin, as a share of it, is that end. Times in float32 miss it by less."""


class Loadings(NamedTuple):
    """Cell ``i`` fires at ``gain * rates[..., piece, i] * exp(loading[..., i, :] @ state)``."""

    loading: Tensor
    rates: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Loadings":
        """Those of a problem. Unless they have gains of their own, one row of ``rates`` serves every piece."""
        field = Field.unpack(problem.fields[..., : len(problem.marked), :], problem.sensing.size(-2))
        own = problem.source_gain if problem.source_gain.size(-2) else 1.0
        return cls(matmul(field.slope, problem.sensing), field.height[..., None, :] * own)


def step_width(problem: Problem, plan: Plan, cells: Loadings) -> Tensor:
    """``[...]``: the bins' width, or else a power of two, so that it has no gradient and seldom changes."""
    if plan.bin_width:
        return problem.edges.new_tensor(plan.bin_width)
    dynamics = problem.drift[..., 0, :, :], problem.noise_cov[..., 0, :, :], problem.forcing[..., 0, :]
    parts = *dynamics, problem.start_means[..., 0, :], *cells, problem.gain
    drift, noise_cov, forcing, start, loading, rates, gain = (part.detach().double() for part in parts)
    exponent, velocity = matvec(loading, start), forcing + matvec(drift, start)[..., None, :]
    if plan.controls.adaptive:  # a state that starts low will rise towards the base rates
        exponent = exponent + (-exponent).clamp(0, RISE)
    rates = rates.amax(-2) * gain.amax(-1, keepdim=True) * exponent.exp()
    renewal, total = noise_cov @ (loading.mT * rates[..., None, :]) @ loading, rates.sum(-1)
    turning = inner(drift.mT @ drift, drift.mT @ drift) ** 0.25
    turning = turning.maximum((velocity @ loading.mT).square().mean(-1).amax(-1).sqrt()) / TURN
    shaking = (renewal.diagonal(0, -2, -1).sum(-1) / total).nan_to_num(0.0) / CROSSING
    speed = turning.maximum(shaking).maximum(inner(renewal, renewal.mT).abs() ** 0.25 / FORGETTING)
    fewest = NEGLIGIBLE if plan.controls.adaptive else plan.controls.span  # spikes
    width = 1 / speed.minimum(total / fewest).clamp(min=1e-12).log2().ceil().exp2()
    return width.clamp(max=plan.controls.least_pace**-0.5) if plan.controls.least_pace else width


class Steps(NamedTuple):
    """``[..., S]``. Each piece between two edges opens with a step of no length, and an unrecorded one has no other.

    A step holds the spikes from its ``start`` up to the next one's. ``piece`` is that of the time that leads up to
    its middle. ``edges [..., E]`` are the problem's, or the nearest ends of bins. A trial is ``refused [...]`` if it
    would take too many steps.
    """

    start: Tensor
    length: Tensor
    piece: Tensor
    edges: Tensor
    refused: Tensor

    @classmethod
    def of(cls, problem: Problem, plan: Plan, width: Tensor) -> "Steps":
        """Steps of this ``width [...]`` from the start of each piece."""
        edges, width = problem.edges, width[..., None]
        if plan.bin_width:
            binned = (edges / width - 0.5 - SLACK).ceil() * width
            edges = torch.where(edges / width < problem.spikes.size(-2) + 0.5, binned, edges)
        begins = pad(edges, (1, 0))
        counts = (begins.diff() / width - SLACK).ceil().clamp(min=1) * ((problem.gain > 0) & (begins.diff() > 0))
        most = plan.controls.allowance / 16 if plan.controls.least_pace else ALLOWANCE
        refused = ~(counts.sum(-1) <= most + STEPS_PER_SPIKE * problem.spikes.size(-2))
        ends = (pad(counts.masked_fill(refused[..., None], 0.0), (0, 1)).long() + 1).cumsum(-1)
        index = torch.arange(int(peek(ends).max()) if ends.numel() else 1, device=ends.device)
        own = count_before(ends[..., :-1], index, inclusive=True)
        rank, last = index - take(pad(ends, (1, 0)), own), index + 1 == take(ends, own)
        stop = take(edges, own.clamp(max=edges.size(-1) - 1))
        start = (take(begins, own) + (rank - 1).clamp(min=0) * width.nan_to_num(0.0)).minimum(stop)
        length = torch.where(last, stop - start, width) * ((rank > 0) & (own < edges.size(-1)))
        return cls(
            start, length.nan_to_num(0.0), (own - (rank == 0).long()).clamp(0, edges.size(-1) - 1), edges, refused
        )
