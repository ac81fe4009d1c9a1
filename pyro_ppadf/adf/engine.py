"""The torch engine: moves the whole batch until every trial has reached its last stop."""

from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..model.arguments import peek
from ..model.linalg import take
from ..model.timeline import count_before
from .problem import EVENT_DIMS, STEPS_PER_EVENT, Problem, Settings, Solution
from .stepper import State, Stepper
from .updates import Belief

BLOCK = 64
"""The moves between two checkpoints. A gradient holds the intermediate values of one block at a time."""

_LEAST_ROUND = 4
_WORTH_SORTING = 32  # trials

_Move = Callable[[Stepper, State], tuple[State, Belief]]


def solve(problem: Problem, settings: Settings) -> Solution:
    """Run the filter. A trial that exhausts its allowance of steps gives NaN.

    Trials of very different length run in groups of like length, so that none idles for most of a run.
    """
    batch = problem.batch_shape()
    groups = _groups(problem, settings, batch)
    if len(groups) < 2:
        return _solve_together(problem, settings)
    parts = [_solve_together(_select(problem, batch, group), settings) for group in groups]
    order = torch.cat(groups).argsort()
    return Solution(*(torch.cat(column)[order].unflatten(0, batch) for column in zip(*parts, strict=True)))


def _groups(problem: Problem, settings: Settings, batch: torch.Size) -> list[Tensor]:
    """Trials whose expected moves lie within a factor of two. A user's own functions need the batch whole."""
    if batch.numel() < _WORTH_SORTING or settings.nonlinear or settings.curves or not _is_plain(problem):
        return []
    paced = (problem.stop_time[..., -1] * problem.pace.detach().sqrt()).nan_to_num(0.0, 0.0)
    moves = (problem.spikes[..., 0].isfinite().sum(-1) + problem.stop_time.size(-1) + paced).expand(batch).flatten()
    if moves.max() < 2 * moves.mean():
        return []
    level = (moves.max() / moves.clamp(min=BLOCK)).log2().floor()
    return [(level == value).nonzero()[:, 0] for value in level.unique()]


def _is_plain(problem: Problem) -> bool:
    """Whether the tensors hold values and lie outside any ``torch.func`` transform."""
    return not any(part.is_meta or torch.func.debug_unwrap(part) is not part for part in problem)


def _select(problem: Problem, batch: torch.Size, trials: Tensor) -> Problem:
    index = torch.unravel_index(trials, batch)
    parts = []
    for part, dim in zip(problem, EVENT_DIMS, strict=True):
        leading, event = part.shape[: part.dim() - dim], part.shape[part.dim() - dim :]
        parts.append(part.reshape(event) if leading.numel() == 1 else part.expand(batch + event)[index])
    chosen = Problem(*parts)
    return chosen._replace(mean=chosen.mean.expand(len(trials), -1))


def _solve_together(problem: Problem, settings: Settings) -> Solution:
    """Run in rounds, each as long as the moves that are certainly left.

    The host waits for the device only between rounds, to learn how far the trials have come.
    """
    stepper = Stepper(problem, settings)
    run = partial(run_block, stepper, _compiled_move() if settings.compile_step else Stepper.move)
    recompute = torch.is_grad_enabled() and _is_plain(problem)
    state, taken = stepper.start(), 0
    beliefs, firsts = [], []
    while moves := _moves_left(stepper, state, taken):
        for done in range(0, moves, BLOCK):
            firsts.append(state.next_stop)
            count = min(BLOCK, moves - done)
            if recompute and taken + done >= BLOCK and state.belief.cov.requires_grad:
                state, found = checkpoint(run, state, count, use_reentrant=False, preserve_rng_state=False)
            else:
                state, found = run(state, count)
            beliefs.append(found)
        taken += moves

    first = torch.stack(firsts, -1)
    stops = torch.arange(stepper.num_stops, device=first.device)
    block, rows = count_before(first, stops, inclusive=True) - 1, beliefs[0].mean.size(-2)
    place = block * rows + (stops - take(first, block)).clamp(max=rows - 1)
    failed = torch.where(state.next_stop < stepper.num_stops, torch.nan, 0.0).to(problem.mean.dtype)
    return Solution(
        take(torch.cat([found.mean for found in beliefs], -2), place, 1) + failed[..., None, None],
        take(torch.cat([found.cov for found in beliefs], -3), place, 2) + failed[..., None, None, None],
        state.log_likelihood + failed,
    )


def run_block(stepper: Stepper, move: _Move, state: State, count: int) -> tuple[State, Belief]:
    """Make ``count`` moves. Also returns the beliefs at the stops from ``state.next_stop`` on, as far as reached."""
    stops = state.next_stop[..., None] + torch.arange(min(BLOCK, stepper.num_stops), device=state.time.device)
    means, covs, progress = [], [], []
    for _ in range(count):
        state, recorded = move(stepper, state)
        means.append(recorded.mean)
        covs.append(recorded.cov)
        progress.append(state.next_stop)
    index = (torch.stack(progress, -1)[..., None, :] <= stops[..., None]).sum(-1).clamp(max=count - 1)
    return state, Belief(take(torch.stack(means, -2), index, 1), take(torch.stack(covs, -3), index, 2))


@cache
def _compiled_move() -> _Move:
    return torch.compile(Stepper.move, fullgraph=True)


def _moves_left(stepper: Stepper, state: State, taken: int) -> int:
    problem = stepper.problem
    if state.time.is_meta or not state.time.numel():
        return 0 if taken else stepper.spike_time.size(-1) + stepper.num_stops
    passed = state.next_spike + state.next_stop
    events = stepper.num_spikes + stepper.num_stops - passed
    stretches = problem.stop_time.maximum(state.time[..., None]).diff(prepend=state.time[..., None])
    paced = ((stretches * (problem.gain > 0)).sum(-1) * problem.pace.sqrt()).nan_to_num(0.0, 0.0).clamp(max=4096)
    allowed = taken <= stepper.settings.allowance + STEPS_PER_EVENT * passed.double()
    most = int(peek(events.maximum(paced * (events > 0)) * allowed).max())
    return most and max(most, _LEAST_ROUND, taken // 16)
