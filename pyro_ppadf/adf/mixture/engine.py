"""The mixture filter in torch. Its decisions are made in Python, so trials run one after another."""

import itertools

import torch
from torch import Tensor

from ...model.mixture import Components
from ..problem import EVENT_DIMS, Problem, Settings
from .filter import Filter
from .problem import SOURCE_DIMS, Plan, Sources
from .reduction import stack
from .smoother import smooth


def solve(sources: Sources, problem: Problem, settings: Settings, plan: Plan) -> tuple[Tensor, ...]:
    """The results that :class:`Plan` describes. A trial that fails gives NaN."""
    batch, like = sources.batch_shape(problem), problem.mean
    stops, slots, n = problem.stop_time.size(-1), plan.num_components, like.size(-1)

    def trial(parts: tuple[Tensor, ...], dims: tuple[int, ...], index: tuple[int, ...]) -> list[Tensor]:
        return [x.expand(batch + x.shape[x.dim() - d :])[index] for x, d in zip(parts, dims, strict=True)]

    results = [
        _solve_trial(
            Sources(*trial(sources, SOURCE_DIMS, index)), Problem(*trial(problem, EVENT_DIMS, index)), settings, plan
        )
        for index in itertools.product(*map(range, batch))
    ]
    shapes = [(), (stops, slots), (stops, slots, n), (stops, slots, n, n)]
    log_likelihood, *parts = (
        torch.stack([result[k] for result in results]).reshape(batch + shape)
        if results
        else like.new_zeros(batch + shape)
        for k, shape in enumerate(shapes)
    )
    mean, cov = Components(*parts).moments(like.new_tensor(plan.period) if plan.period else None)
    return mean, cov, log_likelihood, *(parts if plan.keep_components else ())


def _solve_trial(sources: Sources, problem: Problem, settings: Settings, plan: Plan) -> tuple[Tensor, ...]:
    """The log likelihood, and the components at each stop."""
    run = Filter(sources, problem, settings, plan)
    moves = [move for move in run.moves() if move.stops or plan.smooth]
    if run.log_likelihood.isnan():
        failed, n = run.log_likelihood.to(problem.mean), len(problem.mean)
        return run.log_likelihood, *(
            failed.expand(len(problem.stop_time), plan.num_components, *[n] * k) for k in range(3)
        )

    def padded(part: Tensor) -> Tensor:
        return torch.cat([part, part.new_zeros(plan.num_components - len(part), *part.shape[1:])])

    mixtures = smooth(moves, run.period) if plan.smooth else [move.components for move in moves]
    columns = zip(*(map(padded, stack(components)) for components in mixtures), strict=True)
    return run.log_likelihood, *map(torch.stack, columns)
