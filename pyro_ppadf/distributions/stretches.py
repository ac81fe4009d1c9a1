"""One long recording as a batch: stretches that run side by side until their boundaries agree."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..engines.estimate import MixtureEstimate, PathEstimate
from ..engines.filtering import run_filter
from ..engines.problem import NEGLIGIBLE_WEIGHT
from ..model.geometry import shortest
from ..model.mixture import Components, Origin, by_regime
from ..model.timeline import count_before
from ..ops.arguments import TensorLike
from ..ops.linalg import invert, matvec, root, sandwich, take
from .hmm import PointProcessHMM


def filter_in_stretches(
    process: PointProcessHMM,
    spikes: Tensor,
    times: TensorLike,
    num_stretches: int = 64,
    *,
    tolerance: float = 1e-3,
    max_passes: int = 4,
) -> PathEstimate:
    """:meth:`.PointProcessHMM.filter_path` for one long trial, in a form that fills a GPU or several threads.

    The trial is cut at spikes, into stretches with equal numbers of them. The first pass starts each from the
    initial distribution, and every later pass from the belief that its predecessor last ended with. Since
    the filter forgets, two passes usually do. Where it does not, this warns and filters in sequence.

    :param spikes: ``[events, columns]``.
    :param times: ``[T]``, sorted, in seconds.
    :param tolerance: how far any stretch's start may lie from its predecessor's end: the mean in standard
        deviations, and the covariance and each regime's probability relative to themselves. A mixture is handed on
        whole, and judged by these.
    :return: a :class:`PathEstimate`, whose mean is ``[T, n]``.

    >>> start, motion = dist.Normal(torch.zeros(1), 1.0).to_event(1), ppadf.ornstein_uhlenbeck(1.0, 1.0)
    >>> process = ppadf.PointProcessHMM(start, motion, ppadf.UniformPopulation(10.0, 0.25), 60.0)
    >>> spikes, times = process.sample(), torch.linspace(0, 60, 601)
    >>> side_by_side = ppadf.filter_in_stretches(process, spikes, times, num_stretches=8)
    >>> torch.allclose(side_by_side.mean, process.filter_path(spikes, times).mean, atol=1e-3)
    True
    """
    model, period = process.model, process.model.prior.period
    spikes, grid = model.read_spikes(spikes), model.read_times(times)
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

    first, regimes = model.prior.start, model.prior.dynamics.num_regimes
    size = max(process.options.num_components * regimes, first.size)
    start = Origin(*(part.expand(len(starts), *part.shape) for part in _padded(first, size)))
    parts = model.after(starts, spikes, start)
    if parts.excitation is not None and model.excitation is not None:  # spikes at time 0 are the first stretch's own
        pending = torch.cat([model.excitation.pending[None], parts.excitation.pending[1:]])
        parts = replace(parts, excitation=parts.excitation._replace(pending=pending))
    for _ in range(max_passes):
        run = run_filter(parts.during(parts.timeline.until(lengths), start), rows, local, process.options).checked()
        found = [take(part, position, dim) for dim, part in enumerate(run.solution[:3], 1)]
        handed = _padded(Origin.of(Components(*(part[:-1, -1] for part in found))), size).to(first.means)
        previous, start = start, Origin(*(torch.cat([own[:1], rest]) for own, rest in zip(start, handed, strict=True)))
        if _distance(previous, start, period, regimes) <= tolerance:
            mixture = Components(*(part[:, :-1][wanted] for part in found))
            return MixtureEstimate.of(grid, mixture, run.log_likelihood.sum().to(first.means), model.prior)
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


def _padded(origin: Origin, size: int) -> Origin:
    """The same with ``size`` Gaussians. The added ones have no weight."""
    place = torch.arange(size, device=origin.weights.device)
    weights, means, scales = (take(part, place.clamp(max=origin.size - 1), dim) for dim, part in enumerate(origin))
    return Origin(weights * (place < origin.size), means, scales)


@torch.no_grad()
def _distance(old: Origin, new: Origin, period: Tensor | None, regimes: int) -> float:
    (old_mean, old_cov), (mean, cov) = (part.components(new.means).moments(period) for part in (old, new))
    whiten = invert(root(cov))[0]
    shift, change = matvec(whiten, shortest(old_mean - mean, period)), sandwich(whiten, old_cov - cov)
    before, after = (by_regime(part.weights, regimes) + NEGLIGIBLE_WEIGHT for part in (old, new))
    return float(shift.abs().max().maximum(change.abs().max()).maximum((after / before).log().abs().max()))
