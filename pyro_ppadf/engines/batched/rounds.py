"""Moves the whole batch in rounds, until every trial has reached its end."""

from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...model.timeline import count_before
from ...ops.arguments import is_plain, peek
from ..problem import EVENT_DIMS, STEPS_PER_EVENT, Plan, Problem, Solution, Status
from .bank import Bank, each
from .stepper import State, Stepper
from .steps import steady_pace

BLOCK = 64
"""The moves between two checkpoints. A gradient holds the intermediate values of one block at a time."""

_LEAST_ROUND = 4
_WORTH_SORTING = 32  # trials

_Move = Callable[[Stepper, State], tuple[State, Bank]]


def solve(problem: Problem, plan: Plan) -> Solution:
    """Run the filter from the start.

    Trials of very different length run in groups of like length, so that none idles for most of a run.
    """

    def together(part: Problem) -> Solution:
        stepper = Stepper(part, plan)
        return resume(stepper, stepper.start())[1]

    batch = problem.batch_shape()
    groups = _groups(problem, plan, batch)
    if len(groups) < 2:
        return together(problem)
    parts, order = [together(_select(problem, batch, group)) for group in groups], torch.cat(groups).argsort()
    return Solution(*(torch.cat(column)[order].unflatten(0, batch) for column in zip(*parts, strict=True)))


def _groups(problem: Problem, plan: Plan, batch: torch.Size) -> list[Tensor]:
    """Trials whose expected moves lie within a factor of two. A user's own functions need the batch whole."""
    if batch.numel() < _WORTH_SORTING or plan.nonlinear or plan.curves or not is_plain(*problem):
        return []
    events = problem.spikes[..., 0].isfinite().sum(-1) + problem.edges.size(-1) + problem.times.size(-1)
    moves = (events + _fewest_steps(problem, plan, problem.edges.new_zeros(()))).expand(batch).flatten()
    if moves.max() < 2 * moves.mean():
        return []
    level = (moves.max() / moves.clamp(min=BLOCK)).log2().floor()
    return [(level == value).nonzero()[:, 0] for value in level.unique()]


def _select(problem: Problem, batch: torch.Size, trials: Tensor) -> Problem:
    index = torch.unravel_index(trials, batch)
    parts = []
    for part, dim in zip(problem, EVENT_DIMS, strict=True):
        leading, event = part.shape[: part.dim() - dim], part.shape[part.dim() - dim :]
        parts.append(part.reshape(event) if leading.numel() == 1 else part.expand(batch + event)[index])
    chosen = Problem(*parts)
    return chosen._replace(start_means=chosen.start_means.expand(len(trials), -1, -1))


def resume(stepper: Stepper, state: State) -> tuple[State, Solution]:
    """Run in rounds, each as long as the moves that are certainly left.

    The host waits for the device only between rounds, to learn how far the trials have come.
    """
    run = partial(run_block, stepper, _compiled_move() if stepper.plan.compile_step else Stepper.move)
    if stepper.plan.compile_step:  # parts of a first state are one tensor, which would cost a second compilation
        state = each(torch.clone, state)
    recompute = torch.is_grad_enabled() and is_plain(*stepper.problem)
    taken, blocks, firsts = 0, [], []
    while moves := _moves_left(stepper, state, taken):
        for done in range(0, moves, BLOCK):
            firsts.append(state.reading)
            count = min(BLOCK, moves - done)
            if recompute and taken + done >= BLOCK and state.bank.belief.cov.requires_grad:
                state, found = checkpoint(run, state, count, use_reentrant=False, preserve_rng_state=False)
            else:
                state, found = run(state, count)
            blocks.append(found)
        taken += moves
        allowed = stepper.controls.allowance + STEPS_PER_EVENT * (state.spike + state.edge + state.reading).double()
        late = stepper.running(state) & (taken > allowed)
        state = state._replace(status=state.status.masked_fill(late, int(Status.TOO_MANY_STEPS)))

    first, wanted = torch.stack(firsts, -1), torch.arange(stepper.problem.times.size(-1), device=state.edge.device)
    block, rows = count_before(first, wanted, inclusive=True) - 1, len(blocks[0][0])
    place = (block * rows + (wanted - first.gather(-1, block)).clamp(max=rows - 1)).movedim(-1, 0)
    parts = [_rows(torch.cat(column), place) for column in zip(*blocks, strict=True)]
    if stepper.controls.smoothing:
        parts = [torch.cat([part, last[None]]) for part, last in zip(parts, _reading(state.bank), strict=True)]
    else:
        parts += [
            parts[2][:0],
            parts[1][:0],
            parts[2][:0],
            parts[0][:0, ..., None] * parts[0].new_ones(parts[0].size(1)),
        ]
    failed, rank = torch.where(state.status == 0, 0.0, torch.nan), state.status.dim()
    parts = [x.movedim((0, 1), (rank, rank + 1)) + failed[(..., *[None] * (x.dim() - rank))].to(x) for x in parts]
    parts += [state.clock.log_likelihood + failed, state.status.double(), state.clock.time.detach()]
    return state, Solution(*parts)


def _reading(bank: Bank) -> tuple[Tensor, ...]:
    return bank.log_weight.exp(), *bank.belief, *(bank.link or ())


def _rows(part: Tensor, index: Tensor) -> Tensor:
    """Rows ``index [T, ...]`` of ``part [rows, K, ..., *event]``."""
    index = index[(slice(None), None, ..., *[None] * (part.dim() - index.dim() - 1))]
    return part.gather(0, index.expand(-1, *part.shape[1:]))


def run_block(stepper: Stepper, move: _Move, state: State, count: int) -> tuple[State, list[Tensor]]:
    """Make ``count`` moves. Also returns the readings from ``state.reading`` on, as far as they were reached."""
    rows = min(BLOCK, stepper.problem.times.size(-1))
    wanted = state.reading[..., None] + torch.arange(rows, device=state.reading.device)
    banks, progress = [], []
    for _ in range(count):
        state, recorded = move(stepper, state)
        banks.append(_reading(recorded))
        progress.append(state.reading)
    index = (torch.stack(progress, -1)[..., None, :] <= wanted[..., None]).sum(-1).clamp(max=count - 1)
    return state, [_rows(torch.stack(column), index.movedim(-1, 0)) for column in zip(*banks, strict=True)]


@cache
def _compiled_move() -> _Move:
    return torch.compile(Stepper.move, fullgraph=True)


def _fewest_steps(problem: Problem, plan: Plan, time: Tensor) -> Tensor:
    """The steps that the dynamics and ``max_step`` alone demand from ``time`` on."""
    pace = (steady_pace(problem) / plan.controls.span**2).clamp(min=plan.controls.least_pace)
    ends = problem.edges.maximum(time[..., None])
    stretches = ends.diff(prepend=time[..., None].expand_as(ends[..., :1]))
    return (stretches * (problem.gain > 0) * pace.sqrt()).sum(-1).nan_to_num(0.0, 0.0)


def _moves_left(stepper: Stepper, state: State, taken: int) -> int:
    problem, streaming = stepper.problem, stepper.controls.streaming
    events = stepper.num_spikes + problem.times.size(-1) - state.spike - state.reading
    if state.edge.is_meta or not state.edge.numel():
        return 0 if taken else stepper.spike_time.size(-1) + problem.times.size(-1) + problem.edges.size(-1)
    if not streaming:
        steps = _fewest_steps(problem, stepper.plan, state.clock.time.detach()).clamp(max=4096)
        events = (events + problem.edges.size(-1) - state.edge).maximum(steps + problem.times.size(-1) - state.reading)
    most = int(peek(events * stepper.running(state)).max())
    return most and max(most, 1 if streaming else _LEAST_ROUND, taken // 16)
