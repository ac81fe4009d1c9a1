"""Why a run failed, and what to do about it."""

import torch
from torch import Tensor

from ..model.table import Field
from ..ops.arguments import peek
from .problem import EVENT_DIMS, Problem, Solution, Status

_ARGUMENTS = {
    "initial_dist": ("start_weights", "start_means", "start_covs"),
    "restart_dist": ("restart_weights", "restart_means", "restart_covs"),
    "restart_rate": ("restart_rate",),
    "switch_rate": ("switch_rate",),
    "dynamics or control": ("drift", "noise_cov", "forcing"),
    "observation_matrix": ("sensing",),
    "population": ("fields", "intervals", "spike_fields"),
    "gain": ("gain",),
    "neuron_gain or a regime's gain": ("source_gain", "regime_gain", "spike_gain"),
    "history": ("spike_floor",),
}

_REASONS = {
    Status.TOO_MANY_STEPS: (
        "the filter ran out of steps, because the rates or the dynamics are extremely fast for so long a trial. "
        "Check their units, or set max_step to lift the limit"
    ),
    Status.BAD_RATE: (
        "the expected rate, or the speed of the state, overflowed. Lower the slopes of the tuning or the width of "
        "initial_dist, and check that a custom rate or drift is finite wherever the belief reaches"
    ),
    Status.BAD_BELIEF: (
        "the belief overflowed between spikes. Check that the dynamics are stable over this duration, and that "
        "the rates stay finite where they carry the state"
    ),
    Status.BAD_SPIKE: (
        "a spike's expected rate was negative or overflowed. Check that its rate function is never negative, and "
        "that its tuning is not far steeper than the belief is wide"
    ),
    Status.UNKNOWN_SOURCE: "a spike has a source that the population lacks; column 1 counts the sources from 0",
}

_EXPLOSIVE = 30.0  # dynamics that have grown the state by e to this power are taken for the cause


def explain(problem: Problem, solution: Solution) -> str | None:
    """What went wrong in the first trial that failed, or None if none did. A bad argument goes before its symptom."""
    if solution.status.is_meta or torch.jit.is_tracing() or not (status := peek(solution.status)).any():
        return None
    first = tuple(status.nonzero()[0].tolist())
    trial, end = None, 0.0
    if status.shape == solution.status.shape:  # else vmap hides which parameters are whose
        parts = zip(problem, EVENT_DIMS, strict=True)
        trial = Problem(*(peek(x).expand(status.shape + x.shape[x.dim() - dim :])[first] for x, dim in parts))
        end = float(trial.edges[-1])
    place = f"in {int((status != 0).sum())} of {status.numel()} trials, first in {list(first)}, " if first else ""
    return place + reason_for(trial, Status(int(status[first])), float(peek(solution.reached)[first]), end)


def reason_for(trial: Problem | None, status: Status, time: float, end: float) -> str:
    """Why one trial failed at ``time``, on its way to ``end``."""
    return f"at time {time:g}, {(trial and _bad_argument(trial, end)) or _REASONS[status]}"


@torch.no_grad()
def _bad_argument(trial: Problem, end: float) -> str | None:
    for name, entries in _ARGUMENTS.items():
        if not all(getattr(trial, entry).isfinite().all() for entry in entries):
            return f"{name} holds NaN or infinity; make it finite, or narrow the prior that it was drawn from"
    fields = Field.unpack(torch.cat([trial.fields, trial.spike_fields]), trial.sensing.size(0))
    signs: dict[str, Tensor] = {"a firing rate": fields.height, "gain": trial.gain, "restart_rate": trial.restart_rate}
    signs |= {"switch_rate": trial.switch_rate, "a weight of the history": trial.spike_floor}
    signs |= {"neuron_gain": trial.source_gain, "a regime's gain": trial.regime_gain}
    for name, values in signs.items():
        if (values < 0).any():
            return f"{name} is negative; give it a prior or a constraint that keeps it positive"
    spectrum = torch.linalg.eigvalsh(fields.precision)
    if (spectrum[:, 0] < -1e-6 * spectrum.abs().amax(-1)).any():
        return "a tuning_cov or tuning_precision is not positive definite; build it from a Cholesky factor"
    growth = float(torch.linalg.eigvals(trial.drift).real.max())
    if growth * end > _EXPLOSIVE:
        return (
            f"the dynamics explode, so the belief overflowed: the drift has an eigenvalue of real part {growth:g}. "
            "Keep the decay positive, or shorten the trial"
        )
    return None
