"""The filter that counts spikes in steps, as a stream. It takes the same steps as a whole trial does."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..engines.counted.steps import Loadings, step_width
from ..engines.counted.sweep import Nodes, Sweep, Swept
from ..engines.problem import Clock, Plan, Problem, Status
from ..model.transition import Propagator
from .stream import Carried, Inputs, Reading

_START = Clock(*np.zeros(len(Clock._fields)))


class CountedStream:
    """As :class:`~.stream.TorchStream`.

    The one row of the bank holds the belief at the clock's ``time``, and then the drive of the open step. That is step
    number ``spanned`` of a piece that ``began`` then.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, plan: Plan, sweep: Callable[[Sweep], Swept]) -> None:
        self.problem, self.sweep, cells = problem, sweep, Loadings.of(problem)
        self.width = float(step_width(problem, plan, cells))
        self.loading, self.height = (x.double().numpy(force=True) for x in (cells.loading, problem.fields[:, 0]))
        self.propagator = self._propagator(self.width)

    @torch.no_grad()
    def advance(self, carried: Carried | None, inputs: Inputs) -> tuple[Carried, Reading]:
        """Run on, or from the start, up to the one time of the inputs or else to their last edge."""
        n, until = self.loading.shape[1], min(inputs.times[0], inputs.edges[-1])
        start = (x.numpy(force=True).ravel() for x in (self.problem.start_means, self.problem.start_covs))
        clock = _START if carried is None else Clock(*carried.clock)
        row = np.concatenate([*start, np.zeros(n)]) if carried is None else carried.bank[0, 1:-1]
        starts, pieces, began, rank = self._steps(inputs, clock.began, int(clock.spanned), until)
        lengths, sources = np.diff(starts, append=until), inputs.spikes[:, 1].astype(np.int64)
        drive = np.zeros((len(starts), n))
        drive[0] = row[-n:]
        np.add.at(drive, starts.searchsorted(inputs.spikes[:, 0], "right") - 1, self.loading[sources])
        with np.errstate(divide="ignore"):
            known = np.log(self.height[sources] * (inputs.spike_gain if len(inputs.spike_gain) else 1.0)).sum()
        at = np.r_[clock.time, starts + lengths / 2, until]
        parts = np.diff(at), np.r_[pieces, pieces[-1]], np.r_[lengths, 0.0], np.vstack([drive, np.zeros(n)])
        belief, total = row[:-n], clock.log_likelihood + known
        if len(starts) > 1:
            belief, gain = self._run(belief, inputs, *(part[:-2] for part in parts))
            total += gain
        present, gain = self._run(belief, inputs, *(part[-2:] for part in parts))
        clock = clock._replace(time=at[-3], began=began, spanned=rank, log_likelihood=total, reported=total + gain)
        status = Status.DONE if np.isfinite(present).all() and np.isfinite(gain) else Status.BAD_RATE
        reading = Reading(np.ones(1), present[None, :n], present[n:].reshape(1, n, n), clock.reported, status)
        return Carried(np.array(clock), np.r_[0.0, belief, drive[-1], 0.0][None]), reading

    def _steps(self, inputs: Inputs, began: float, rank: int, until: float) -> tuple[Any, Any, float, int]:
        """The start and the piece of each step from the open one to the next such; and that one's place."""
        starts, pieces = list[float](), list[int]()
        for piece, (edge, gain) in enumerate(zip(inputs.edges, inputs.gain, strict=True)):
            stop = min(edge, until)
            own = began + np.arange(rank, int((stop - began) / self.width) * (gain > 0) + 2) * self.width
            own = own[: max(int(own.searchsorted(stop, "right")) * (gain > 0), 1)]
            rank, ended = rank + len(own) - 1, [edge] * int(edge <= until)
            starts, pieces = [*starts, *own, *ended], pieces + [piece] * (len(own) + len(ended))
            if not ended:
                return np.array(starts), np.array(pieces), began, rank
            began, rank = edge, 0
        return np.array([*starts, began]), np.array([*pieces, pieces[-1]]), began, rank

    def _run(self, belief: Any, inputs: Inputs, elapsed: Any, piece: Any, length: Any, drive: Any) -> tuple[Any, float]:
        """The belief after some nodes, and their log likelihood."""
        like, n = self.problem.drift, drive.shape[1]
        given = belief[:n], belief[n:].reshape(n, n), inputs.forcing[:, 0], inputs.gain[piece] * length, drive
        mean, cov, forcing, dose, pushes = map(like.new_tensor, given)
        index = torch.as_tensor(piece, device=like.device)
        nodes = Nodes(self.problem.edges.new_tensor(elapsed), index, index >= 0, dose, pushes)
        cells = Loadings.of(self.problem._replace(source_gain=like.new_tensor(inputs.source_gain)))
        propagator = self.propagator if elapsed.max() <= 1.001 * self.width else self._propagator(elapsed.max())
        last = index.new_full((1,), len(piece) - 1)
        swept = self.sweep(Sweep(mean, cov, propagator, forcing, cells, nodes, last, torch.Size()))
        found = np.concatenate([part.double().numpy(force=True).ravel() for part in swept[:2]])
        return found if swept.log_likelihood.isfinite() else found * np.nan, float(swept.log_likelihood)

    def _propagator(self, longest: float) -> Propagator:
        return Propagator(self.problem.drift[0], self.problem.noise_cov[0], self.problem.edges.new_tensor(longest))
