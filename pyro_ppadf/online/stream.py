"""Resuming either engine from a state that it, the other engine or a file has left."""

from typing import NamedTuple

import numpy as np
import torch

from ..engines.batched.bank import each, leaves
from ..engines.batched.rounds import resume
from ..engines.batched.stepper import Stepper
from ..engines.problem import Clock, Plan, Problem


class Carried(NamedTuple):
    """The engines' own state as plain numbers: the ``Clock``, and a row for each slot of the ``Bank``.

    A row ends with its regime, and the empty ones come last.
    """

    clock: np.ndarray
    bank: np.ndarray


class Inputs(NamedTuple):
    """The entries of a ``Problem`` that change from one update to the next, as contiguous float64 arrays."""

    spikes: np.ndarray
    times: np.ndarray
    edges: np.ndarray
    gain: np.ndarray
    forcing: np.ndarray
    source_gain: np.ndarray
    spike_gain: np.ndarray
    spike_floor: np.ndarray


class Reading(NamedTuple):
    """The components at the present, the engine's part of the log likelihood, and its ``Status``."""

    weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray
    log_likelihood: float
    status: int


class TorchStream:
    """The torch engine. ``problem`` supplies all that the inputs do not."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan

    @torch.no_grad()
    def advance(self, carried: Carried | None, inputs: Inputs) -> tuple[Carried, Reading]:
        """Run on, or from the start, up to the one time of the inputs or else to their last edge."""
        given = {name: getattr(self.problem, name).new_tensor(value) for name, value in inputs._asdict().items()}
        stepper = Stepper(self.problem._replace(**given), self.plan)
        state = stepper.start()
        if carried is not None:
            rows = self.problem.drift.new_tensor(_by_slot(carried.bank, stepper.num_regimes))
            columns = iter(rows.split([part[0].numel() for part in leaves(state.bank)], 1))
            bank = each(lambda part: next(columns).reshape(part.shape), state.bank)
            state = state._replace(bank=bank, clock=Clock(*self.problem.edges.new_tensor(carried.clock)))
        state, solution = resume(stepper, state)
        rows = torch.cat([part.reshape(len(part), -1) for part in leaves(state.bank)], 1)
        parts = (torch.stack(state.clock), rows, *(part[0] for part in solution[:3]))
        clock, slots, weights, means, covs = (part.double().cpu().numpy() for part in parts)
        slots = np.column_stack([slots, np.arange(len(slots)) % stepper.num_regimes])
        slots = slots[np.argsort(slots[:, 0] == -np.inf, kind="stable")]
        return Carried(clock, slots), Reading(weights, means, covs, float(state.clock.reported), int(state.status))


def _by_slot(rows: np.ndarray, regimes: int) -> np.ndarray:
    """The rows without their regimes, each in a slot of its own regime. The other slots are empty copies."""
    slots = np.tile(np.r_[-np.inf, rows[0, 1:-1]], (len(rows), 1))
    for regime in range(regimes):
        own = rows[(rows[:, -1] == regime) & (rows[:, 0] > -np.inf), :-1]
        slots[regime::regimes][: len(own)] = own
    return slots
