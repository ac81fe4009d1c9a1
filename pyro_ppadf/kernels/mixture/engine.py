"""Hands a mixture problem to its kernels, and spreads the trials over threads."""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...adf.mixture import problem as thresholds
from ...adf.mixture.problem import SOURCE_DIMS, Plan, Sources
from ...adf.problem import Problem, Settings
from ...model.transition import TERMS
from ..algebra import borrow, read, zeros
from ..compile import entry_point
from ..dynamics import prepare_motion
from ..engine import FIELDS, flatten, kernel_inputs, spread
from ..matrix import LANES
from ..trial import Arrays, Belief, Controls, data_of, parameters_of, row_of
from .forward import Workspace, filter_trial
from .pool import Pool, row_width
from .smoother import TRAILER, smooth
from .spikes import Spike


@cache
def _kernel(n: int, m: int) -> Callable[..., tuple[float, int]]:
    def mixture(
        arrays: Arrays,
        rows: np.ndarray,
        members: np.ndarray,
        columns: int,
        numbers: tuple[float, float, float, float],
        sources: Arrays,
        source_rows: np.ndarray,
        layout: tuple[int, int],
        buffers: Arrays,
        chosen: np.ndarray,
        outputs: Arrays,
    ) -> tuple[float, int]:
        """Filter one trial, and smooth it if there is a tape that is long enough."""
        parameters, like = parameters_of(arrays, rows), Belief(zeros(n, 1), zeros(n, n))
        pool = Pool(borrow(buffers[0]), layout[0], layout[1], borrow(buffers[1]), borrow(buffers[2]))
        room = Spike(borrow(buffers[3]), borrow(buffers[4]), borrow(buffers[5]), borrow(buffers[6]), borrow(chosen))
        work = Workspace(borrow(buffers[7]), borrow(buffers[8]), borrow(buffers[9]), borrow(buffers[10]))
        motion = prepare_motion(parameters, like, borrow(buffers[11]))
        results = (borrow(outputs[0]), borrow(outputs[1]), borrow(outputs[2]))
        own = (
            row_of(sources, source_rows, 0),
            row_of(sources, source_rows, 1),
            row_of(sources, source_rows, 2),
            row_of(sources, source_rows, 3),
            row_of(sources, source_rows, 4),
            row_of(sources, source_rows, 5),
            row_of(sources, source_rows, 6),
        )
        data, sensing = data_of(arrays, rows, members, columns), read(parameters.sensing, 0, zeros(m, n))
        log_likelihood, length = filter_trial(
            parameters, data, Controls(*numbers), own, sensing, motion, like, pool, room, work, results
        )
        if 0 < length <= len(work.tape):
            smooth(work.tape[:length], pool, motion, parameters.forcing, like, results)
        return log_likelihood, length

    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(thresholds.__file__)]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]
    return entry_point(mixture, f"{n}x{m}_{digest}", f"the mixture filter for a state of size {n} sensed in {m}")


def solve(sources: Sources, problem: Problem, settings: Settings, plan: Plan) -> tuple[Tensor, ...]:
    """The results that :class:`~pyro_ppadf.adf.mixture.problem.Plan` describes. A trial that fails gives NaN."""
    m, n = problem.sensing.shape[-2:]
    _check_sources(sources, plan, n)
    batch, slots, stops = sources.batch_shape(problem), plan.num_components, problem.stop_time.size(-1)
    inputs = kernel_inputs(problem._replace(mean=problem.mean.expand(*batch, -1)), settings)
    arrays, rows, members = inputs[:3]
    flat = [flatten(x.detach().numpy(), dim, batch) for x, dim in zip(sources, SOURCE_DIMS, strict=True)]
    origins, origin_rows = tuple(array for array, _ in flat), np.stack([index for _, index in flat], -1)
    count, entry, sensing = batch.numel(), 1 + n + n * n, Problem._fields.index("sensing")
    outputs = [np.zeros((count, stops * size)) for size in (n, n * n, slots * entry * plan.keep_components)]
    log_likelihood, period = np.zeros(count), np.array(plan.period, dtype=np.float64)

    parents = slots + 1 + max(sources.initial_weights.size(-1), sources.restart_weights.size(-1))
    fields, width = -(-members.shape[1] // LANES) * LANES, row_width(n, m, slots)
    children = min(members.shape[1], math.ceil(slots / thresholds.DISTINCT) + 1)
    guess = (2 * problem.spikes.size(-2) + 2 * stops + 1024) * (slots * (entry + slots + 1) + TRAILER)

    def run(trial: int, length: int) -> int:
        sensed_period = np.abs(arrays[sensing][rows[trial, sensing]].reshape(m, n)) @ period if len(period) else period
        buffers = (
            np.zeros(parents * (children + 1) * width),
            period,
            np.empty(max(n, m) ** 2),
            *np.empty((2, fields * problem.fields.size(-1))),
            *np.empty((2, fields)),
            arrays[FIELDS][rows[trial, FIELDS]].copy(),
            sensed_period,
            np.empty(4 * slots**2),
            np.empty(length),
            np.empty(2 * TERMS * n * n),
        )
        log_likelihood[trial], needed = _kernel(n, m)(
            *(arrays, rows[trial], *inputs[2:], origins, origin_rows[trial]),
            *((width, slots), buffers, np.empty(fields, np.int64), tuple(output[trial] for output in outputs)),
        )
        return needed

    def run_share(trials: range) -> None:
        for trial in trials:
            needed = run(trial, guess * plan.smooth)
            if plan.smooth and needed > guess:
                run(trial, needed)

    threads = max(1, min(torch.get_num_threads(), count))
    spread(run_share, [range(k, count, threads) for k in range(threads)])
    for output in outputs:
        output[np.isnan(log_likelihood)] = np.nan
    results = [outputs[0].reshape(*batch, stops, n), outputs[1].reshape(*batch, stops, n, n)]
    results.append(log_likelihood.reshape(tuple(batch)))
    if plan.keep_components:
        parts = outputs[2].reshape(*batch, stops, slots, entry)
        results += [parts[..., 0], parts[..., 1 : 1 + n], parts[..., 1 + n :].reshape(*batch, stops, slots, n, n)]
    return tuple(map(torch.from_numpy, results))


def _check_sources(sources: Sources, plan: Plan, n: int) -> None:
    """The kernels check no bounds."""
    fits = plan.num_components >= 1 and len(plan.period) in (0, n)
    for weights, means, covs in (sources[:3], sources[3:6]):
        fits &= means.shape[-2:] == (weights.size(-1), n) and covs.shape[-3:] == (weights.size(-1), n, n)
    if not fits:
        raise ValueError(f"initial_dist, restart_dist, period or num_components does not fit a state of size {n}")
