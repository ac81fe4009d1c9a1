"""Drawing the spikes that history causes, a generation after another."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ops.arguments import require
from ..ops.linalg import take
from .history import Excitation, Fired
from .spikes import MAX_SPIKES, compact, largest
from .timeline import Timeline, count_before

_GROWTH, _GRACE = 100.0, 1e5  # a trial has run away once each first spike has caused so many, and it has so many more

_RUNAWAY = (
    "the simulated bursts ran away, or are too many to hold; keep each neuron's history weights summing to well "
    "under 1, shorten the duration, or simulate fewer trials at a time"
)


def with_bursts(spikes: Tensor, excitation: Excitation | None, timeline: Timeline) -> Tensor:
    """The ``spikes [..., events, columns]`` with all their recorded descendants, and those that were pending."""
    if excitation is None:
        return spikes
    batch, groups = spikes.shape[:-2], torch.arange(excitation.pending.size(-2), device=spikes.device)
    time, group, due = _parents(spikes, excitation)
    time, group = pad(time, (0, len(groups))), torch.cat([group, groups.expand(*batch, -1)], -1)
    due = torch.cat([due, excitation.pending.expand(*batch, -1, -1)], -2)
    room = _GROWTH * (spikes[..., 0].isfinite().sum(-1) + excitation.pending.sum((-2, -1))) + _GRACE
    found, rows = [spikes], spikes.size(-2)
    while due.any():
        expected = due.sum((-2, -1))
        room = room - expected
        require((room >= 0) & ((rows + expected) * batch.numel() <= MAX_SPIKES), _RUNAWAY)
        children = pad(_children(time, group, due, excitation, timeline), (0, spikes.size(-1) - 2))
        found.append(children)
        rows += children.size(-2)
        if rows > 2 * found[0].size(-2):  # shed the generations' padding
            found = [compact(torch.cat(found, -2))]
            rows = found[0].size(-2)
        time, group, due = _parents(children, excitation)
    return compact(torch.cat(found, -2))


def _parents(spikes: Tensor, excitation: Excitation) -> tuple[Tensor, Tensor, Tensor]:
    """Each spike's time and group, and its mean number of children ``[..., events, J]`` by time constant."""
    real, time, source = Fired.of(spikes)
    group = excitation.group[source]
    return time, group, take(excitation.weights, group, 1) * real[..., None]


def _children(time: Tensor, group: Tensor, due: Tensor, excitation: Excitation, timeline: Timeline) -> Tensor:
    """The recorded ones ``[..., events, 2]`` of the next generation."""
    born = torch.poisson(due).flatten(-2).cumsum(-1)
    child = torch.arange(largest(born[..., -1])).to(born)
    place = count_before(born, child, inclusive=True).clamp(max=born.size(-1) - 1)
    parent, kind = place // due.size(-1), place % due.size(-1)
    when = take(time, parent) + take(excitation.time_constants, kind) * time.new_empty(place.shape).exponential_()
    seen = (child < born[..., -1:]) & timeline.recorded(when)
    source = _member(excitation, take(group, parent))
    return compact(torch.stack([torch.where(seen, when, torch.inf), source * seen], -1))


def _member(excitation: Excitation, group: Tensor) -> Tensor:
    """One source of each group, drawn by their shares."""
    ordered, sources = excitation.group.sort(stable=True)
    first, beyond = (count_before(ordered, group, inclusive=inclusive) for inclusive in (False, True))
    edges = pad(excitation.share[sources].cumsum(0), (1, 0))
    point = torch.lerp(edges[first], edges[beyond], edges.new_empty(group.shape).uniform_())
    return sources[(count_before(edges, point, inclusive=True) - 1).clamp(first, beyond - 1)]
