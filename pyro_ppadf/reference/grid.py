"""The exact filter on a grid, for states of one or two dimensions."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..distributions.hmm import PointProcessHMM
from ..engines.estimate import PathEstimate
from ..engines.filtering import run_filter
from ..model.geometry import nearest
from ..model.table import Field
from ..ops.arguments import TensorLike, as_tensor, require
from ..ops.linalg import matmul
from .generator import Generator, Grid, normalize
from .moments import ks_distance, moments
from .trial import Batch, Trial

DEFAULT_CELLS = {1: (128, 2048), 2: (48, 192)}
"""The fewest and the most cells along an axis by default, for each size of state."""

MAX_CELLS = 2**20
"""The most cells in a grid."""

MAX_WORK = 1e12
"""The most multiplications for one trial, which is some tens of minutes."""

SURVEYED = 257
"""The times at which the approximate filter is read, to choose the default grid."""

EDGE_MASS = 1e-4
"""More than this share of the posterior in the two outermost cells draws a warning."""


@dataclass(frozen=True, kw_only=True)
class GridEstimate(PathEstimate):
    """A :class:`.PathEstimate` from a grid, as :func:`.exact_filter` returns it.

    :ivar axes: ``[cells]`` for each coordinate, the centres of the cells in its units.
    :ivar density: ``[..., T, *cells]``, if it was kept: the posterior probability in a unit of the state's volume, over
        all regimes.

    A silent neuron at 0 leaves a posterior with a peak to either side of its field:

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(0.1, 0.2)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.Neurons(20.0, 0.25, [[0.0]]), 1.0)
    >>> grid = ppadf.exact_filter(process, torch.zeros(0, 2), [1.0], bounds=[[-6, 6]], cells=200, keep_density=True)
    >>> grid.density.shape, bool(grid.axes[0][grid.density[0].argmax()].abs() > 1)
    (torch.Size([1, 200]), True)
    """

    axes: tuple[Tensor, ...]
    density: Tensor | None = None


def exact_filter(
    process: PointProcessHMM,
    spikes: Tensor,
    times: TensorLike,
    *,
    bounds: TensorLike | None = None,
    cells: int | Sequence[int] | None = None,
    keep_density: bool = False,
    progress: bool = False,
) -> GridEstimate:
    """The true posterior of a state of one or two dimensions, solved on a grid.

    It is what ``process.filter_path(spikes, times)`` approximates, and has no gradient. There is no time step, and the
    error falls as the fourth power of a cell's width. It warns when mass reaches the grid's edge, and when the cells
    are too wide for the posterior.

    :param spikes: ``[..., events, columns]``.
    :param times: ``[..., T]``, sorted, in seconds.
    :param bounds: ``[n, 2]``, the lowest and highest value of each coordinate, in its units. By default they take in
        the prior and the assumed-density posterior of every trial. A coordinate with a period always spans it.
    :param cells: the cells along each axis. By default there are three to the narrowest standard deviation,
        within 128 to 2,048 in one dimension and 48 to 192 in two.
    :param keep_density: also return the density at every time.
    :param progress: show a progress bar.
    :return: a :class:`.GridEstimate`.

    >>> start, still = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.LinearDynamics(0.0, 0.0)
    >>> process = ppadf.PointProcessHMM(start, still, ppadf.UniformPopulation(1.0, 1.0), 1.0)
    >>> exact = ppadf.exact_filter(process, torch.tensor([[0.5, 0.0, 2.0]]), [1.0])  # N(0, 1) times N(2, 1)
    >>> round(exact.mean.item(), 3), round(exact.covariance.item(), 3)
    (1.0, 0.5)
    """
    batch = Batch(process, spikes, times)
    estimate, _, doubts = run_grid(
        batch, Grid(*choose_grid(batch, bounds, cells), batch.period), keep_density, progress
    )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return estimate


@torch.no_grad()
def choose_grid(batch: Batch, bounds: TensorLike | None, cells: int | Sequence[int] | None) -> tuple[Tensor, list[int]]:
    """The user's bounds and cells, checked, or their defaults."""
    dim = batch.model.dim
    if dim not in DEFAULT_CELLS:
        raise ValueError(f"exact_filter takes states of one or two dimensions, not {dim}; use particle_filter")
    box, narrowest = _survey(batch) if bounds is None or cells is None else (torch.empty(0), torch.empty(0))
    if bounds is not None:
        box = torch.atleast_2d(as_tensor("bounds", bounds))
        if box.shape != (dim, 2):
            raise ValueError(f"bounds must have shape [{dim}, 2], not {list(box.shape)}")
        require(box.isfinite() & (box[:, :1] < box[:, 1:]), "bounds must be finite, each low below its high")
    if batch.period is not None:
        box = torch.where(batch.period[:, None] > 0, batch.period[:, None] * torch.arange(2), box)
    if cells is None:
        return box, (3 * box.diff()[:, 0] / narrowest).clamp(*DEFAULT_CELLS[dim]).ceil().long().tolist()
    counts = list(cells) if isinstance(cells, Sequence) else [cells] * dim
    if len(counts) != dim or not all(isinstance(count, int) and count >= 8 for count in counts):
        raise ValueError(f"cells must be a whole number of at least 8, or {dim} of them, not {cells}")
    if math.prod(counts) > MAX_CELLS:
        raise ValueError(f"a grid of {counts} cells is over the limit of {MAX_CELLS} in all; lower cells")
    return box, counts


def _survey(batch: Batch) -> tuple[Tensor, Tensor]:
    """A box around the prior and the approximate posterior, and the narrowest width along each axis."""
    model, options = batch.model, batch.process.options
    times = batch.problem.edges[..., -1:] * torch.linspace(0, 1, SURVEYED, dtype=torch.float64)
    blind = model.during(model.timeline.until(torch.zeros_like(model.timeline.duration)))
    runs = ((blind, batch.spikes.new_zeros(0, batch.spikes.size(-1))), (model, batch.spikes))
    paths = [run_filter(*run, times, options).filtered() for run in runs]
    prior, posterior = (path.stddev.double() for path in paths)
    reach = [5.5 * prior, 7 * posterior.minimum(prior)]  # silence can inflate the approximation without bound
    ends = [path.mean + side * far for path, far in zip(paths, reach, strict=True) for side in (-1, 1)]
    for _, means, covs in (batch.problem[:3], batch.problem[3:6]):
        ends += [means + side * covs.diagonal(dim1=-2, dim2=-1).sqrt() for side in (-5.5, 5.5)]
    corners = torch.cat([end.flatten(0, -2) for end in ends])
    require(corners.isfinite(), "the state overflows, so no grid can hold it; check the dynamics and the duration")
    precision = Field.unpack(batch.problem.spike_fields, model.population.dim).precision
    sensing = batch.problem.sensing[..., None, :, :]
    tuning = matmul(matmul(sensing.mT, precision), sensing).diagonal(dim1=-2, dim2=-1).rsqrt()
    narrowest = torch.cat([posterior.flatten(0, -2), tuning.flatten(0, -2)]).amin(0)
    return torch.stack([corners.amin(0), corners.amax(0)], -1), narrowest


@torch.no_grad()
def run_grid(batch: Batch, grid: Grid, keep: bool, progress: bool) -> tuple[GridEstimate, Tensor, list[str]]:
    """The estimate, each coordinate's distance from Gaussian ``[..., T, n]``, and reasons to doubt them."""
    trials = batch.trials()
    total = sum(float(trial.problem.edges[-1]) for trial in trials)
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc="grid", bar_format=layout, disable=not progress, leave=False) as bar:
        found = [_follow(grid, trial, keep, bar) for trial in trials]
    parts: dict[str, Any] = {name: batch.stack([result[name] for result in found]) for name in found[0]}
    edge, negative, distance = float(parts.pop("edge").max()), float(parts.pop("negative").max()), parts.pop("distance")
    estimate = GridEstimate(times=batch.times, axes=grid.axes, **parts)
    doubts = []
    if edge > EDGE_MASS:
        doubts.append(f"{edge:.2g} of the posterior reached the grid's edge, so the result is biased; widen bounds")
    if negative > 1e-2 or not (estimate.stddev >= grid.widths).all():
        doubts.append(f"a grid of {grid.cells} cells is too coarse for this posterior; raise cells or narrow bounds")
    return estimate, distance, doubts


def _follow(grid: Grid, trial: Trial, keep: bool, bar: tqdm) -> dict[str, Tensor]:
    generator, regimes = Generator(grid, trial), torch.arange(trial.num_regimes)[:, None]
    if not generator.work() <= MAX_WORK:
        raise ValueError(
            f"this trial is too long or too stiff for a grid of {grid.cells} cells, or its rates are not finite "
            "there; shorten it, lower cells, or use particle_filter"
        )
    mass = grid.start(trial)
    log_likelihood, edge, negative, rows = 0.0, 0.0, 0.0, []
    for stretch in trial.stretches():
        generator.hold(stretch.inputs)
        mass, log_left, at_edge = generator.advance(mass, stretch.length)
        log_likelihood, edge = log_likelihood + log_left, max(edge, at_edge)
        bar.update(min(stretch.length, bar.total - bar.n))
        if stretch.spike is not None:
            log_rate = trial.log_rate(grid.points, regimes, stretch.spike).expand(len(regimes), -1).flatten().numpy()
            top = max(float(log_rate.max()), -1e300)
            mass, log_left = normalize(mass * np.exp(log_rate - top))
            log_likelihood, negative = log_likelihood + log_left + top, max(negative, np.abs(mass).sum() - 1)
        elif stretch.slot is not None:
            negative = max(negative, np.abs(mass).sum() - 1)
            joint = torch.from_numpy(mass).reshape(len(regimes), -1)
            rows.append(_summarize(grid, joint.sum(0), keep))
            if trial.has_regimes:
                rows[-1]["regime_probs"] = joint.sum(1).clamp(0, 1)
    found = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
    distances = []
    for k, axis in enumerate(grid.axes):
        marginal = found.pop(f"marginal {k}")
        if grid.period is not None:
            axis, order = nearest(axis, found["mean"][:, k, None], grid.period[k]).sort()
            marginal = marginal.gather(-1, order)
        distances.append(ks_distance(axis, marginal, cells=True))
    return found | {
        "distance": torch.stack(distances, -1),
        "log_likelihood": trial.known + log_likelihood,
        "edge": torch.tensor(edge),
        "negative": torch.tensor(negative),
    }


def _summarize(grid: Grid, mass: Tensor, keep: bool) -> dict[str, Tensor]:
    mean, cov = moments(grid.points, mass, grid.period)
    table = mass.reshape(grid.cells)
    marginals = [table] if table.dim() == 1 else [table.sum(1), table.sum(0)]
    row = {"mean": mean, "covariance": cov} | {f"marginal {k}": part for k, part in enumerate(marginals)}
    return row | {"density": table.clamp(min=0) / grid.widths.prod()} if keep else row
