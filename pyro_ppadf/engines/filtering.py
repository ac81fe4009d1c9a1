"""From a model and spikes to beliefs at the requested times, on whichever engine suits."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..model.geometry import wrap
from ..model.mixture import Components, Origin, quantiles_of
from ..model.process import Process
from .bridge import solve
from .chain import Chain
from .estimate import MixtureEstimate, PathEstimate
from .failures import explain
from .lowering import Options, known_terms, lower, read_table
from .problem import Solution


class Run(NamedTuple):
    """A finished run, in the precision that it was computed in, which for the kernel is always double.

    ``failure`` says why some trial's results are NaN, if any are.
    """

    process: Process
    times: Tensor
    solution: Solution
    log_likelihood: Tensor
    engine: str
    failure: str | None

    def checked(self) -> "Run":
        """The run itself, or an error if it failed."""
        if self.failure:
            raise ValueError(self.failure)
        return self

    def log_prob(self) -> Tensor:
        """The log likelihood in the model's type. A sampler that strays needs a NaN, so a failure only warns."""
        if self.failure:
            warnings.warn(f"log_prob is NaN: {self.failure}", RuntimeWarning, stacklevel=3)
        return self.log_likelihood.to(self.process.sensing.dtype)

    def filtered(self) -> PathEstimate:
        """The state at each time, given the spikes up to it."""
        return self._estimate(Components(*self.checked().solution[:3]))

    def chain(self) -> Chain:
        """The posterior over the path, from a run for the smoother."""
        return Chain.of(self.checked().solution, self.process.prior.period)

    def smoothed(self) -> PathEstimate:
        """The state at each time, given all the spikes, from a run for the smoother."""
        return self._estimate(*self.chain().marginals(self.engine))

    def origin(self, reading: int) -> Origin:
        """The belief at one of the times, as the start of a later run."""
        parts = (part.select(-1 - dim, reading) for dim, part in enumerate(self.checked().solution[:3], 1))
        return Origin.of(Components(*parts))

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """Quantiles ``[levels, ..., T, n]`` of each coordinate, from a run for the smoother."""
        mixture, period = self.chain().marginals(self.engine)[0], self.process.prior.period
        return wrap(quantiles_of(mixture, levels, period).to(self.process.sensing.dtype), period)

    def _estimate(self, mixture: Components, slots: Tensor | None = None) -> PathEstimate:
        log_likelihood = self.log_likelihood.to(self.process.sensing.dtype)
        return MixtureEstimate.of(self.times, mixture, log_likelihood, self.process.prior, slots)


def run_filter(process: Process, spikes: Tensor, times: Tensor, options: Options, *, smoothing: bool = False) -> Run:
    """Filter spikes that have been checked, and read the belief at ``times [..., T]``."""
    if smoothing and not times.size(-1):
        raise ValueError("times is empty; give at least one")
    table, engine = read_table(process, options.engine)
    problem, plan = lower(process, table, spikes, times, options)
    solution = solve(problem, plan._replace(controls=plan.controls._replace(smoothing=smoothing)), engine)
    log_likelihood = solution.log_likelihood + known_terms(process, table, problem, spikes)
    return Run(process, times, solution, log_likelihood, engine, explain(problem, solution))
