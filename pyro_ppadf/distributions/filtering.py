"""From a model and spikes to beliefs at the requested times, on whichever engine suits."""

import torch
from torch import Tensor

from ..adf.mixture.problem import lower_mixture
from ..adf.problem import Options, Problem, Settings, Solution, lower
from ..adf.smoother import with_copy
from ..model.linalg import take
from ..model.mixture import Components, wrap
from ..model.process import Process
from ..model.spikes import lead, split_spikes
from ..model.table import Table
from ..model.timeline import Stops
from .dispatch import choose_engine, solve, solve_mixture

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
    if doubled:
        process.require_one_gaussian("posterior, unlike smooth_path,")
    if process.mixture is not None:
        return run_mixture(process, spikes, times, options, engine)[0]
    problem, settings, engine, wanted, known = _prepare(process, spikes, times, options, engine)
    if doubled:
        problem = with_copy(problem, wanted)
        wanted = torch.nn.functional.pad(wanted[..., 1:], (0, 1), value=problem.stop_time.size(-1) - 1)
    mean, cov, log_likelihood = solve(problem, settings, engine)
    return Solution(take(mean, wanted, 1), take(cov, wanted, 2), log_likelihood + known)


def run_mixture(
    process: Process,
    spikes: Tensor,
    times: Tensor,
    options: Options,
    engine: str,
    *,
    smooth: bool = False,
    keep: bool = False,
) -> tuple[Solution, Components | None]:
    """The same for a process with a ``mixture``. With ``keep``, its components follow, heaviest first."""
    assert process.mixture is not None
    problem, settings, engine, wanted, known = _prepare(process, spikes, times, options, engine)
    sources, plan = lower_mixture(process.mixture, problem, settings, smooth=smooth, keep_components=keep)
    mean, cov, log_likelihood, *parts = solve_mixture(sources, problem, settings, plan, engine)
    period, dtype = process.mixture.period, process.mean.dtype

    def wrapped(means: Tensor) -> Tensor:  # in the final type, where rounding cannot reach the period
        return means if period is None else wrap(means.to(dtype), period.to(dtype))

    solution = Solution(wrapped(take(mean, wanted, 1)), take(cov, wanted, 2), log_likelihood + known)
    if not keep:
        return solution, None
    weights, means, covs = (take(part, wanted, dim) for dim, part in enumerate(parts, 1))
    weights, order = weights.sort(dim=-1, descending=True, stable=True)
    order = torch.where(weights > 0, order, order[..., :1])
    return solution, Components(weights, wrapped(take(means, order, 1)), take(covs, order, 2))


def _prepare(
    process: Process, spikes: Tensor, times: Tensor, options: Options, engine: str
) -> tuple[Problem, Settings, str, Tensor, Tensor]:
    """The problem, its engine, the stops that were requested, and the known terms of the log likelihood."""
    table = process.population.table()
    engine = choose_engine(engine, process, table)
    table = table.to(process.mean.double() if engine == "numba" else process.mean)
    stops = process.timeline.stops(times)
    known = known_terms(process, table, stops, spikes)
    return *lower(process, table, stops, spikes, options), engine, stops.requested, known


def known_terms(process: Process, table: Table, stops: Stops, spikes: Tensor) -> Tensor:
    """The terms of the log likelihood that no belief enters: the constant rate, the marks and the gain."""
    total = -table.constant * (stops.gain * stops.length).sum(-1)
    if process.population.continuous or process.timeline.gain is not None:
        real, time, source, mark = split_spikes(spikes, table.marked, process.population.dim)
        rank = len(process.batch_shape)
        marks = process.population.log_mark_density(lead(source, 0, rank), lead(mark, 1, rank))
        total = total + torch.where(lead(real, 0, rank), marks, 0.0).sum(0)
        total = total + process.timeline.log_gain(time, real)
    return total
