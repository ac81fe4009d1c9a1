"""The kernel over a batch, as one operation of autograd. Its trials are spread over threads."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.spikes import lead
from ...parallel import in_threads
from ..problem import PROBLEM, Plan, Problem, Solution
from .kernel import Arrays, Route, backward, forward
from .solve import solve
from .sweep import MOST_PORTIONS, OUTLIER, SWAY, Sweep, Swept

LIMITS = SWAY, OUTLIER, MOST_PORTIONS
_EVENT_DIMS = Arrays(mean=1, cov=2, matrix=3, response=3, noise=3, forcing=2, loading=2, rates=2, dose=1, drive=2)
_WORTH_A_THREAD = 200  # nodes


class Launch:
    """One run with the kernel, which can then give its gradient. What lies around the kernel is left to autograd."""

    def __init__(self, problem: Problem, plan: Plan, *, keep_tape: bool) -> None:
        self.leaves = [
            part.detach().requires_grad_(keep_tape and part.requires_grad and entry.differentiable)
            for part, entry in zip(problem, PROBLEM.values(), strict=True)
        ]
        with torch.set_grad_enabled(keep_tape):
            self.solution = solve(Problem(*self.leaves), plan, sweep)

    def take_solution(self) -> Solution:
        """The results."""
        return Solution(*(part.detach() for part in self.solution))

    def gradients(self, outputs_bar: Sequence[Tensor | None], needed: Sequence[bool]) -> list[Tensor | None]:
        """The gradient in each needed parameter of the problem, given those in the solution."""
        pairs = [
            (x, bar) for x, bar in zip(self.solution, outputs_bar, strict=False) if bar is not None and x.requires_grad
        ]
        leaves = [leaf for leaf, need in zip(self.leaves, needed, strict=False) if need]
        if not pairs:
            return [None] * len(needed)
        outputs, bars = zip(*pairs, strict=True)
        found = iter(torch.autograd.grad(outputs, leaves, bars, retain_graph=True, allow_unused=True))
        return [next(found) if need else None for need in needed]


def sweep(run: Sweep) -> Swept:
    """As :func:`.sweep.sweep`. The sizes are those that the problem was checked to have."""
    lengths, move = run.nodes.elapsed.unique(return_inverse=True)
    tables = (part.movedim(0, -3) for part in run.propagator(lead(lengths, 0, run.propagator.drift.dim() - 2)))
    given = run.mean, run.cov, *tables, run.forcing, *run.cells, run.nodes.dose, run.nodes.drive
    route = [_by_trial(part.long(), 1, run.batch) for part in (move, run.nodes.piece, run.nodes.carried, run.wanted)]
    routes = [Route(*(array[rows[k]] for array, rows in route), LIMITS) for k in range(run.batch.numel())]  # type: ignore[call-arg]
    return Swept(*_Sweep.apply(routes, run.batch, run.wanted.size(-1), *given))


def _by_trial(tensor: Tensor, event_dim: int, batch: torch.Size) -> tuple[Any, Any]:
    """The tensor's own rows, and which of them each trial has."""
    own, event = tensor.shape[: tensor.dim() - event_dim], tensor.shape[tensor.dim() - event_dim :]
    array = np.require(tensor.numpy(force=True), requirements=["C", "W"]).reshape(math.prod(own), *event)
    return array, np.broadcast_to(np.arange(len(array)).reshape(own), batch).ravel()


def _trial(arrays: Sequence[Any], rows: Sequence[Any], k: int) -> Arrays:
    return Arrays(*(array[row[k]] for array, row in zip(arrays, rows, strict=True)))


class _Sweep(torch.autograd.Function):
    """Each trial has gradients of its own, which are added afterwards, so that the sum does not depend on threads."""

    @staticmethod
    def forward(ctx: Any, routes: list[Route], batch: torch.Size, readings: int, *given: Tensor) -> tuple[Tensor, ...]:
        arrays, rows = zip(*(_by_trial(*pair, batch) for pair in zip(given, _EVENT_DIMS, strict=True)), strict=True)
        count, n, nodes = len(routes), given[0].size(-1), given[-1].size(-2)
        taped = nodes * any(ctx.needs_input_grad)
        beliefs = [np.zeros((count, size, *[n] * rank)) for size in (readings, taped) for rank in (1, 2)]
        total, passed = np.zeros(count), np.zeros(count, np.int64)

        def run(k: int) -> None:
            total[k], passed[k] = forward(_trial(arrays, rows, k), routes[k], *(part[k] for part in beliefs))

        ctx.threads = min(torch.get_num_threads(), count * nodes // _WORTH_A_THREAD)
        in_threads(run, range(count), ctx.threads)
        ctx.kept = arrays, rows, routes, beliefs[2:], passed < nodes, batch, [part.shape for part in given]
        results = [torch.from_numpy(x.reshape(batch + x.shape[1:])) for x in (*beliefs[:2], total, passed)]
        ctx.mark_non_differentiable(results[-1])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *given_bar: Tensor) -> tuple[Tensor | None, ...]:
        arrays, rows, routes, tape, failed, batch, shapes = ctx.kept
        found = [_by_trial(part, rank, batch)[0] for part, rank in zip(given_bar, (2, 3, 0), strict=False)]
        bars, own = [np.zeros((len(routes), *array.shape[1:])) for array in arrays], [range(len(routes))] * len(arrays)

        def run(k: int) -> None:
            if not failed[k]:
                backward(
                    _trial(arrays, rows, k), routes[k], _trial(bars, own, k), *(part[k] for part in (*found, *tape))
                )
            elif any(part[k].any() for part in found):  # a failed trial that the loss leaves out spoils no other
                for bar in bars:
                    bar[k] = np.nan

        in_threads(run, range(len(routes)), ctx.threads)
        whole = (torch.from_numpy(bar.reshape(batch + bar.shape[1:])) for bar in bars)
        return None, None, None, *(bar.sum_to_size(shape) for bar, shape in zip(whole, shapes, strict=True))
