"""The torch engine: moves the whole batch until every trial has reached its last stop."""

import torch
from torch import Tensor

from ..model.arguments import peek
from ..model.linalg import take
from ..model.timeline import count_before
from .problem import STEPS_PER_EVENT, Problem, Settings, Solution
from .stepper import State, Stepper

_LEAST_ROUND = 4


def solve(problem: Problem, settings: Settings) -> Solution:
    """Run the filter. A trial that exhausts its allowance of steps gives NaN.

    The moves run in rounds, each as long as the events that are certainly left. The host waits for the
    device only between rounds, to learn how far the trials have come.
    """
    stepper = Stepper(problem, settings)
    state = stepper.start()
    means, covs, progress = [], [], []
    while moves := _moves_left(stepper, state, len(progress)):
        for _ in range(moves):
            state, recorded = stepper.move(state)
            means.append(recorded.mean)
            covs.append(recorded.cov)
            progress.append(state.next_stop)
    stops = torch.arange(stepper.num_stops, device=problem.stop_time.device)
    move = count_before(torch.stack(progress, -1), stops, inclusive=True).clamp(max=len(progress) - 1)
    failed = torch.where(state.next_stop < stepper.num_stops, torch.nan, 0.0).to(problem.mean.dtype)
    return Solution(
        take(torch.stack(means, -2), move, 1) + failed[..., None, None],
        take(torch.stack(covs, -3), move, 2) + failed[..., None, None, None],
        state.log_likelihood + failed,
    )


def _moves_left(stepper: Stepper, state: State, taken: int) -> int:
    passed = state.next_spike + state.next_stop
    left: Tensor = stepper.num_spikes + stepper.num_stops - passed
    if left.is_meta or not left.numel():
        return 0 if taken else stepper.spike_time.size(-1) + stepper.num_stops
    most = int(peek(left * (taken <= stepper.settings.allowance + STEPS_PER_EVENT * passed.double())).max())
    return most and max(most, _LEAST_ROUND, taken // 16)
