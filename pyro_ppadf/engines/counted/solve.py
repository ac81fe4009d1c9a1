"""From a problem to a sweep over nodes, and from that to a solution. Both engines share all of it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.history import Fired
from ...model.spikes import lead
from ...model.timeline import count_before
from ...model.transition import Propagator, Transition
from ...ops.arguments import is_plain, peek
from ...ops.linalg import concatenate, matvec, sandwich, symmetric, take
from ..problem import Plan, Problem, Solution, Status
from .links import link_readings
from .steps import BIN_SLACK, Loadings, Steps, step_width
from .sweep import Nodes, Sweep, Swept

_SPIKES_AT_ONCE = 2**19


def solve(problem: Problem, plan: Plan, sweep: Callable[[Sweep], Swept]) -> Solution:
    """Filter or link. A reading changes no step, and sees no later spike."""
    cells, batch, times = Loadings.of(problem), problem.batch_shape(), problem.times
    width = step_width(problem, plan, cells)
    steps, smoothing = Steps.of(problem, plan, width), plan.controls.smoothing
    if smoothing:
        times = concatenate([times, steps.edges[..., -1:].maximum(times[..., -1:])], -1)
    current = count_before(steps.start, times + BIN_SLACK * plan.bin_width, inclusive=True) - 1
    own = [take(part, current) for part in steps[:3]]
    partial = (times - own[0]).minimum(own[1]) * (not smoothing and not plan.bin_width)
    if plan.bin_width:
        drive, known = _from_counts(problem, cells, steps, plan.bin_width)
        extra = drive.new_zeros(times.size(-1), drive.size(-1))
    else:
        drive, extra, known = _from_spikes(problem, cells, steps, times, current)
    middles, later_piece = steps.start + steps.length / 2, _piece_at(steps, times)
    if smoothing:  # the belief passes through each reading
        rank = count_before(middles, times, inclusive=True)
        readings = times, later_piece, torch.ones_like(rank), partial, 0 * extra
    else:  # each reading is a branch off the step that it lies in
        rank, readings = current, (own[0] + partial / 2, own[2], torch.zeros_like(current), partial, extra)
    at, nodes, wanted = _weave(
        problem, (middles, steps.piece, torch.ones_like(steps.piece), steps.length, drive), readings, rank
    )

    ahead = (times - readings[0]).clamp(min=0)
    matrices = problem.drift[..., 0, :, :], problem.noise_cov[..., 0, :, :]
    propagator, forcing = Propagator(*matrices, concatenate([nodes.elapsed, ahead], -1)), problem.forcing[..., 0, :]
    kept = torch.arange(at.size(-1), device=at.device) if smoothing else wanted
    start = problem.start_means[..., 0, :], problem.start_covs[..., 0, :, :]
    means, covs, total, passed = sweep(Sweep(*start, propagator, forcing, cells, nodes, kept, batch))

    def transition(elapsed: Tensor, piece: Tensor) -> Transition:
        """Its response is that to the forcing of the ``piece``."""
        lengths, move = elapsed.unique(return_inverse=True) if is_plain(elapsed) else (elapsed, None)
        tables = (x.movedim(0, -3) for x in propagator(lead(lengths, 0, len(batch))))
        matrix, response, noise = (x if move is None else _rows(x, move) for x in tables)
        return Transition(matrix, matvec(response, take(forcing, piece, 1)), noise)

    links = [covs[..., :0, :, :], means[..., :0, :], covs[..., :0, :, :]]
    if smoothing:
        links = link_readings(means, covs, transition(nodes.elapsed, nodes.piece), nodes.elapsed > 0, wanted)
        means, covs = take(means, wanted, 1), take(covs, wanted, 2)
    elif times.size(-1):
        matrix, shift, noise = transition(ahead, later_piece)
        means, covs = matvec(matrix, means) + shift, symmetric(sandwich(matrix, covs) + noise)
    overflowed = (passed < at.size(-1)) | ~covs.isfinite().flatten(-3).all(-1) | known.isnan()
    status = torch.where(steps.refused, Status.TOO_MANY_STEPS, overflowed * Status.BAD_RATE).double()
    ones, axis = torch.ones_like(means[..., 0]), len(batch) + 1
    parts = [x.unsqueeze(axis) for x in (ones, means, covs, *links, torch.ones_like(links[1][..., :1]))] + [
        total + known
    ]
    if peek(status).any():
        failed = torch.where(status == 0, 0.0, torch.nan)
        parts = [x + failed[(..., *[None] * (x.dim() - len(batch)))].to(x) for x in parts]
    return Solution(*parts, status, take(at, passed.clamp(max=at.size(-1) - 1)[..., None])[..., 0])  # type: ignore[call-arg]


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """As ``take(table, index, 2)``, which is several times slower for a table that the batch shares."""
    return table.reshape(table.shape[-3:])[index] if table.shape[:-3].numel() == 1 else take(table, index, 2)


def _piece_at(steps: Steps, times: Tensor) -> Tensor:
    """The piece that leads up to each time."""
    return count_before(steps.edges, times, inclusive=False).clamp(max=steps.edges.size(-1) - 1)


def _weave(
    problem: Problem, steps: tuple[Tensor, ...], readings: tuple[Tensor, ...], rank: Tensor
) -> tuple[Tensor, Nodes, Tensor]:
    """Put each reading before the step of its ``rank``. Both have a time, piece, whether carried, length and drive.

    Returns the nodes with their times, and where the readings are among them.
    """
    count = steps[0].size(-1)
    order = concatenate([rank, torch.arange(count, device=rank.device)], -1).argsort(dim=-1, stable=True)
    at, piece, carried, length, drive = (
        take(concatenate(pair, -1 - dim), order, dim)
        for *pair, dim in zip(readings, steps, (0, 0, 0, 0, 1), strict=True)
    )
    elapsed = (at - pad((at * carried).cummax(-1).values[..., :-1], (1, 0))).clamp(min=0)
    nodes = Nodes(elapsed, piece, carried > 0, take(problem.gain, piece) * length.to(drive), drive)
    return at, nodes, order.argsort(-1)[..., : rank.size(-1)]


def _from_spikes(problem: Problem, cells: Loadings, steps: Steps, times: Tensor, current: Tensor) -> tuple[Tensor, ...]:
    """The drive of each step, that of each time's ``current`` step so far, and the sum of the logs of base rates."""
    fired, height = problem.spikes[..., 0], problem.fields[..., 0]
    starts = count_before(fired, pad(steps.start, (0, 1), value=torch.inf), inclusive=False)
    marks = concatenate([starts, count_before(fired, times, inclusive=True)], -1)
    sums = known = fired.new_zeros(())
    for first in range(0, fired.size(-1) + 1, _SPIKES_AT_ONCE):
        rows = slice(first, first + _SPIKES_AT_ONCE)
        real, _, source = Fired.of(problem.spikes[..., rows, :])
        running = pad(take(cells.loading, source, 1).double().cumsum(-2), (0, 0, 1, 0))
        sums = sums + take(running, (marks - first).clamp(0, real.size(-1)), 1)
        rate = take(height, source) * (problem.spike_gain[..., rows] if problem.spike_gain.size(-1) else 1.0)
        known = known + torch.where(real, rate, 1.0).double().log().sum(-1)
    whole, partial = sums.split([steps.start.size(-1) + 1, times.size(-1)], -2)
    return whole.diff(dim=-2).to(height), (partial - take(whole, current, 1)).to(height), known


def _from_counts(problem: Problem, cells: Loadings, steps: Steps, width: float) -> tuple[Tensor, Tensor]:
    """The drive of each step, and the terms of the counts' log probability that no belief enters."""
    counts, last = problem.spikes, problem.spikes.size(-2) - 1
    drive = take(counts.to(cells.loading) @ cells.loading, (steps.start / width).round().long().clamp(max=last), 1)
    ends = (pad(steps.edges, (1, 0)) / width).round().long().clamp(max=last + 1)
    totals = take(pad(counts.cumsum(-2), (0, 0, 1, 0)), ends, 1).diff(dim=-2)
    expected = torch.where(totals > 0, cells.rates * problem.gain[..., None] * width, 1.0)
    known = (totals * expected.double().log()).sum((-2, -1)) - (counts + 1).lgamma().sum((-2, -1))
    return drive * (steps.length > 0)[..., None], known
