"""From a model and spikes to beliefs at the requested times, on whichever engine suits."""

import torch
from torch import Tensor

from ..adf.problem import Options, Solution, lower
from ..adf.smoother import with_copy
from ..model.linalg import take
from ..model.process import Process
from ..model.spikes import lead, split_spikes
from ..model.table import Table
from ..model.timeline import Stops
from .dispatch import choose_engine, solve

FAILURE = (
    "the filter overflowed or ran out of steps: the parameters are not finite or not positive definite, the "
    "dynamics explode, or the rates are extreme. Check them, or set max_step"
)


def run_filter(
    process: Process, spikes: Tensor, times: Tensor, options: Options, engine: str, *, doubled: bool = False
) -> Solution:
    """The beliefs at ``times [..., T]`` and the whole log likelihood, for spikes that have been checked.

    With ``doubled``, they are the beliefs that :func:`~pyro_ppadf.adf.smoother.backward_chain` takes. The
    results are in the precision that they were computed in, which for the kernel is always double.
    """
    table = process.population.table()
    engine = choose_engine(engine, process, table)
    table = table.to(process.mean.double() if engine == "numba" else process.mean)
    stops = process.timeline.stops(times)
    known = _known_terms(process, table, stops, spikes)
    problem, settings = lower(process, table, stops, spikes, options)
    wanted = stops.requested
    if doubled:
        problem = with_copy(problem, wanted)
        wanted = torch.nn.functional.pad(wanted[..., 1:], (0, 1), value=stops.time.size(-1) - 1)
    mean, cov, log_likelihood = solve(problem, settings, engine)
    return Solution(take(mean, wanted, 1), take(cov, wanted, 2), log_likelihood + known)


def _known_terms(process: Process, table: Table, stops: Stops, spikes: Tensor) -> Tensor:
    """The terms of the log likelihood that no belief enters: the constant rate, the marks and the gain."""
    total = -table.constant * (stops.gain * stops.length).sum(-1)
    if process.population.continuous or process.timeline.gain is not None:
        real, time, source, mark = split_spikes(spikes, table.marked, process.population.dim)
        rank = len(process.batch_shape)
        marks = process.population.log_mark_density(lead(source, 0, rank), lead(mark, 1, rank))
        total = total + torch.where(lead(real, 0, rank), marks, 0.0).sum(0)
        if process.timeline.gain is not None:
            total = total + torch.where(real, process.timeline.gain_at(time), 1.0).log().sum(-1)
    return total
