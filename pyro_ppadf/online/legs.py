"""Running either engine over one leg of a stream: a stretch of time with constant inputs."""

from typing import NamedTuple

import numpy as np
import torch

from ..adf.problem import STEPS_PER_EVENT, Problem, Settings
from ..adf.stepper import State, Stepper


class Leg(NamedTuple):
    """A belief and what follows it. The ``spikes`` are timed from the start of the leg."""

    mean: np.ndarray
    cov: np.ndarray
    spikes: np.ndarray
    length: float
    gain: float
    forcing: np.ndarray


class Reached(NamedTuple):
    """The filter part of the way along a leg, with the number of spikes that it has taken in."""

    mean: np.ndarray
    cov: np.ndarray
    spikes: int
    time: float
    log_likelihood: float


class TorchLegs:
    """Legs on the torch engine. ``problem`` supplies all that a leg does not."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings

    @torch.no_grad()
    def __call__(self, leg: Leg) -> tuple[Reached, Reached]:
        """Where the last step began, and the end of the leg."""
        like, clock = self.problem.mean, self.problem.stop_time
        problem = self.problem._replace(
            mean=like.new_tensor(leg.mean),
            cov=like.new_tensor(leg.cov),
            spikes=clock.new_tensor(leg.spikes),
            stop_time=clock.new_tensor([leg.length]),
            gain=like.new_tensor([leg.gain]),
            forcing=like.new_tensor(leg.forcing)[None],
        )
        stepper = Stepper(problem, self.settings)
        settled = state = stepper.start()
        for _ in range(int(self.settings.allowance) + STEPS_PER_EVENT * len(leg.spikes)):
            if not state.time < state.end and state.time < leg.length:
                settled = state
            state, _ = stepper.move(state)
            if state.next_stop:
                return _reached(settled), _reached(state)
        return _reached(settled), _reached(state)._replace(log_likelihood=np.nan)


def _reached(state: State) -> Reached:
    mean, cov = (part.double().cpu().numpy() for part in state.belief)
    return Reached(mean, cov, int(state.next_spike), float(state.time), float(state.log_likelihood))
