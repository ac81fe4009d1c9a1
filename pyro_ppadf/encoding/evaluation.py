"""How well a batch of candidate populations encodes the state, by simulation."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..engines.filtering import run_filter
from ..model import simulation
from ..model.process import Process
from ..ops.arguments import TensorLike, as_tensor, as_vector, require, require_nonnegative
from ..parallel import seeded_map

_TASK_SIZE = 2**19  # about this many spikes and requested times in a task
_WIDENING = 2.0  # of the initial state, in half of the trials


@dataclass(frozen=True)
class Evaluation:
    """How well each candidate population encodes the state, as :func:`.evaluate` finds it.

    Each figure is ``[*batch_shape]``, an average over trials and times, and has its standard error as
    ``<name>_stderr``. Variances and squared errors are in the state's units squared.

    :ivar variance: the posterior variance that the filter reports, summed over the coordinates.
    :ivar stddev: the mean of its root. Rare trials in which the variance explodes sway this far less.
    :ivar squared_error: the true squared error of its mean. It equals the variance where the filter is right;
        choose by this one.
    :ivar rate: the spikes a second of the whole population.
    :ivar num_trials: for each candidate.

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> candidates = ppadf.UniformPopulation(torch.tensor([0.0, 4.0]), 1.0)  # one is silent
    >>> found = ppadf.encoding.evaluate(ppadf.PointProcessHMM(start, still, candidates, 1.0), [1.0], 2000, seed=0)
    >>> found.rate.round().tolist(), found.variance.round(decimals=1).tolist(), found.best
    ([0.0, 10.0], [1.0, 0.1], (1,))
    """

    variance: Tensor
    variance_stderr: Tensor
    stddev: Tensor
    stddev_stderr: Tensor
    squared_error: Tensor
    squared_error_stderr: Tensor
    rate: Tensor
    rate_stderr: Tensor
    num_trials: int

    @property
    def best(self) -> tuple[int, ...]:
        """The index of the candidate with the lowest squared error."""
        return tuple(map(int, torch.unravel_index(self.squared_error.argmin(), self.squared_error.shape)))


def evaluate(
    process: PointProcessHMM,
    times: TensorLike,
    num_trials: int = 1000,
    *,
    weights: TensorLike = 1.0,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Evaluation:
    """Measure how well the state can be read from each candidate population, by simulating and filtering trials.

    Much of the error comes from rare states that no sensor covers. So, if the start is one Gaussian, half of the
    trials start from a wider one, and importance weights make up for that.

    :param process: its batch dimensions are the candidates.
    :param times: ``[T]``, sorted, in seconds: when the error counts.
    :param num_trials: for each candidate.
    :param weights: ``[n]``, how much each coordinate counts.
    :param seed: by default drawn from torch's generator, so that ``pyro.set_rng_seed`` holds.
    :param executor: a ``concurrent.futures`` executor to share the trials out to. The result does not depend on it.
    :return: an :class:`Evaluation`.

    Fields that are too narrow seldom fire, and those that are too wide say little when they do:

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(0.5, 1.0)
    >>> widths = torch.tensor([0.01, 0.5, 20.0])
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.UniformPopulation(5.0, widths[:, None, None] ** 2), 1.0)
    >>> widths[ppadf.encoding.evaluate(process, [0.5, 1.0], 500, seed=0).best]
    tensor(0.5000)
    """
    grid, scale = read_goal(process, times, weights)
    require_count("num_trials", num_trials, 2)
    shape = process.model.shape_with(grid)
    busiest = float(process.model.sensors.mean_count().detach().max().nan_to_num(posinf=4096.0))
    size = max(int(_TASK_SIZE / (shape.numel() * (busiest + grid.size(-1)))), 1)
    counts = [min(size, num_trials - done) for done in range(0, num_trials, size)]
    seed = int(torch.randint(2**32, ())) if seed is None else seed
    found = torch.cat(seeded_map(partial(_trials, process, grid, scale), counts, seed=seed, executor=executor))
    parts, share = {}, found[..., -1] / found[..., -1].sum(0)
    for name, values in zip(("variance", "stddev", "squared_error", "rate"), found.unbind(-1)[:-1], strict=True):
        parts[name] = (share * values).sum(0)
        parts[f"{name}_stderr"] = (share * (values - parts[name])).norm(dim=0) * math.sqrt(1 + 1 / (num_trials - 1))
    return Evaluation(**parts, num_trials=num_trials)


@torch.no_grad()
def _trials(process: PointProcessHMM, times: Tensor, weights: Tensor, count: int) -> Tensor:
    states, spikes, weight = draw_trials(process.model, times, torch.Size([count]) + process.model.shape_with(times))
    found = run_filter(process.model, spikes, times, process.options).filtered()
    mean, variance = found.mean, (found.covariance.diagonal(dim1=-2, dim2=-1) * weights).sum(-1)
    rate = spikes[..., 0].isfinite().sum(-1) / process.duration
    return torch.stack(
        [variance.mean(-1), variance.sqrt().mean(-1), squared_error(mean, states, weights), rate, weight], -1
    )


@torch.no_grad()
def draw_trials(model: Process, times: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
    """States, spikes, and importance weights of at most 2 that have a mean of 1."""
    origin, mean = model.prior.start, model.prior.like
    if origin.size > 1:
        return *simulation.simulate(model, times, shape), mean.new_ones(shape)
    factor = torch.where(torch.rand(shape, device=times.device) < 0.5, _WIDENING, 1.0).to(mean)
    widened = replace(model.prior, start=origin._replace(scales=factor[..., None, None, None] * origin.scales))
    states, spikes = simulation.simulate(replace(model, prior=widened), torch.nn.functional.pad(times, (1, 0)), shape)
    start = (states[..., 0, :] - mean)[..., None]
    distance = torch.linalg.solve_triangular(origin.scales[..., 0, :, :], start, upper=False).square().sum((-2, -1))
    log_ratio = distance * (1 - _WIDENING**-2) / 2 - model.dim * math.log(_WIDENING)
    return states[..., 1:, :], spikes, 2 * torch.sigmoid(-log_ratio)


def squared_error(mean: Tensor, states: Tensor, weights: Tensor) -> Tensor:
    """Each trial's weighted squared error, averaged over the times."""
    return ((mean - states).square() * weights).sum(-1).mean(-1)


def read_goal(process: PointProcessHMM, times: TensorLike, weights: TensorLike) -> tuple[Tensor, Tensor]:
    """The times and weights of the error, checked against the process."""
    if not isinstance(process, PointProcessHMM):
        raise ValueError(f"process must be a PointProcessHMM, not {type(process).__name__}")
    if process.model.prior.restarts is not None or process.model.prior.period is not None:
        raise ValueError("encoding cannot honour restart_rate or period; build the process without them")
    if process.confinement is not None:
        raise ValueError("encoding cannot honour a confinement, which simulation ignores; build the process without it")
    grid = process.model.read_times(times)
    if not grid.size(-1) or not process.batch_shape.numel():
        raise ValueError("times or the batch of candidates is empty; give at least one of each")
    require(process.duration > 0, "duration must be positive, or there are no spikes to encode with")
    scale = as_vector("weights", as_tensor("weights", weights, device=grid.device), process.model.dim)
    require_nonnegative(weights=scale)
    return grid, scale


def require_count(name: str, count: int, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if not isinstance(count, int) or count < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count}")
