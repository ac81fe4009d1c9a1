"""One long recording as a batch: stretches that run side by side until their boundaries agree."""

import warnings

import torch
from torch import Tensor

from ..adf.result import PathEstimate
from ..model.arguments import TensorLike
from ..model.linalg import invert, matvec, root, sandwich, take
from ..model.timeline import count_before
from .hmm import PointProcessHMM, gaussian


def filter_in_stretches(
    process: PointProcessHMM,
    spikes: Tensor,
    times: TensorLike,
    num_stretches: int = 64,
    *,
    tolerance: float = 1e-3,
    max_passes: int = 4,
) -> PathEstimate:
    """:meth:`PointProcessHMM.filter_path` for one long trial, in a form that fills a GPU or several threads.

    The trial is cut at spikes, into stretches with equal numbers of them. The first pass starts each from the
    initial distribution, and every later pass from the belief that its predecessor last ended with. Since
    the filter forgets, two passes usually do. Where it does not, this warns and filters in sequence.

    :param tolerance: how far any stretch's start may lie from its predecessor's end: the mean in standard
        deviations, and the covariance relative to itself.
    """
    process._model.require_one_gaussian("filter_in_stretches")
    spikes, grid = process._read(spikes), process._times(times)
    if process.batch_shape or spikes.dim() != 2 or grid.dim() != 1:
        raise ValueError("process, spikes and times must be one trial; a batch runs side by side already")
    if num_stretches < 1 or max_passes < 1 or not tolerance > 0:
        raise ValueError("num_stretches, max_passes and tolerance must be positive")
    spikes = spikes[spikes[:, 0] != torch.inf]
    places = torch.arange(1, num_stretches, device=spikes.device) * len(spikes) // num_stretches
    cuts = spikes[places[places > 0] - 1, 0].unique()
    starts, ends = torch.cat([cuts.new_zeros(1), cuts]), torch.cat([cuts, process.duration[None]])
    lengths = ends - starts

    index, own = _shares(spikes[:, 0], cuts)
    rows = spikes[index]
    rows[..., 0] = torch.where(own, rows[..., 0] - starts[:, None], torch.inf)
    index, wanted = _shares(grid, cuts)
    local = torch.where(wanted, grid[index] - starts[:, None], lengths[:, None])
    local, order = torch.cat([local, lengths[:, None]], -1).sort(stable=True)
    position = order.argsort()

    timeline = process._model.timeline.after(starts).until(lengths)
    first = gaussian(process._model.mean, process._model.initial_cov(process._model.mean))
    mean, cov = first.mean.expand(len(starts), -1), first.covariance_matrix.expand(len(starts), -1, -1)
    for _ in range(max_passes):
        found = process._with(timeline, gaussian(mean, cov)).filter_path(rows, local)
        means, covs = take(found.mean, position, 1), take(found.covariance, position, 2)
        previous, mean, cov = (mean, cov), torch.cat([mean[:1], means[:-1, -1]]), torch.cat([cov[:1], covs[:-1, -1]])
        if _distance(*previous, mean, cov) <= tolerance:
            return PathEstimate(grid, means[:, :-1][wanted], covs[:, :-1][wanted], found.log_likelihood.sum())
    warnings.warn(
        f"the stretches still disagreed after {max_passes} passes, so the filter does not forget within one; "
        "filtering in sequence instead. Fewer stretches may do better",
        RuntimeWarning,
        stacklevel=2,
    )
    return process.filter_path(spikes, grid)


def _shares(times: Tensor, cuts: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the sorted times fall to each stretch: padded indices, and which of them are real."""
    inner = count_before(times, cuts, inclusive=True)
    bounds = torch.cat([inner.new_zeros(1), inner, inner.new_full((1,), len(times))])
    index = bounds[:-1, None] + torch.arange(int(bounds.diff().max()), device=times.device)
    return index.clamp(max=len(times) - 1), index < bounds[1:, None]


@torch.no_grad()
def _distance(old_mean: Tensor, old_cov: Tensor, mean: Tensor, cov: Tensor) -> float:
    whiten = invert(root(cov))[0]
    return float(matvec(whiten, old_mean - mean).abs().max().maximum(sandwich(whiten, old_cov - cov).abs().max()))
