"""A first guess at a latent model, from how the counts covary at short lags."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.arguments import TensorLike, as_tensors, require, require_nonnegative
from .dynamics import free_matrix

LAG = 0.04
"""Seconds. Counts are summed over about this long. Neighbouring sums share the latents, but no Poisson noise."""

FAINTEST = 0.02
"""A latent that the counts do not show still gets this share of the first one's variance, so that it can grow."""

DEEPEST = 1.5
"""The log of no rate starts with a standard deviation above this. A few stray spikes could suggest any."""


class Start(NamedTuple):
    """A first guess at a model of ``n`` latents and ``N`` neurons, as :func:`.start_from_counts` makes it.

    :ivar base_rate: ``[N]``, in spikes a second, for :class:`.LogLinearNeurons`.
    :ivar loading: ``[N, n]``, the change in the log of each rate for one standard deviation of each latent.
    :ivar free: ``[n, n]``, for :func:`stable_dynamics`.

    >>> base_rate, loading, free = ppadf.latents.start_from_counts(torch.poisson(torch.ones(5, 40, 12)), 0.02, 2)
    >>> ppadf.LogLinearNeurons(base_rate, loading).num_sources, ppadf.latents.stable_dynamics(free).dim
    (12, 2)
    """

    base_rate: Tensor
    loading: Tensor
    free: Tensor


def start_from_counts(counts: TensorLike, bin_width: float, dim: int) -> Start:
    """Parameters for ``dim`` standard normal latents, from ``counts [..., bins, N]`` in bins of ``bin_width`` seconds.

    The loadings are the main directions in which the neurons covary from one moment to the next. The dynamics carry
    that covariance on to the moment after. Trials lead, and all their bins count as recorded.

    :return: a :class:`Start`.

    >>> counts = torch.poisson(torch.full((50, 100, 12), 0.2))  # 50 trials of 12 neurons, at 10 spikes a second
    >>> start = ppadf.latents.start_from_counts(counts, bin_width=0.02, dim=3)
    >>> start.loading.shape, start.base_rate.mean().round()
    (torch.Size([12, 3]), tensor(10.))
    """
    (given,) = as_tensors(counts=counts)
    if not 0 < bin_width < math.inf:
        raise ValueError(f"bin_width must be a positive number of seconds, not {bin_width}")
    group = max(round(LAG / bin_width), 1)
    if given.dim() < 2 or given.size(-2) < 4 * group:
        raise ValueError(
            f"counts must have shape [..., bins, N] with at least {4 * group} bins, not {list(given.shape)}"
        )
    if dim not in range(1, given.size(-1) + 1):
        raise ValueError(f"dim must be a whole number from 1 to that of the neurons, {given.size(-1)}, not {dim}")
    require_nonnegative(counts=given)
    require(given.sum() > 0, "counts holds no spike")
    sums, lag = given.detach().double().unfold(-2, group, group).sum(-1), group * bin_width
    bins = sums[..., 0].numel()
    mean = (sums.flatten(0, -2).sum(0) + 0.5) / bins  # a silent neuron keeps a rate
    scaled = (sums - mean) / mean.sqrt()

    def covariance(values: Tensor, gap: int) -> Tensor:
        later, earlier = values[..., gap:, :].flatten(0, -2), values[..., :-gap, :].flatten(0, -2)
        return later.T @ earlier / len(later)

    near, scale = covariance(scaled, 1), mean.sqrt().outer(mean.sqrt())
    of_logs = ((near + near.T) / (2 * scale)).clamp(min=-0.8).log1p()  # the covariance of the logs of the rates
    variances, axes = (part.flip(-1)[..., : int(dim)] for part in torch.linalg.eigh(of_logs * scale))
    sd = variances.clamp(min=FAINTEST * max(float(variances[0]), 0.01)).sqrt()
    scores, identity = scaled @ axes / sd, torch.eye(len(sd)).to(sd)
    first, second = covariance(scores, 1), covariance(scores, 2)
    step = torch.linalg.solve(first @ first.T + 0.1 * identity, first @ second.T + 0.08 * identity).T
    drift = 2 / lag * torch.linalg.solve(step + identity, step - identity)  # the logarithm, by Cayley's transform
    loading = axes * sd / mean.sqrt()[:, None]
    loading = loading / (loading.norm(dim=-1, keepdim=True) / DEEPEST).clamp(min=1.0)
    base_rate = mean / lag * (-loading.square().sum(-1) / 2).exp()
    parts = base_rate, loading, free_matrix(drift.clamp(-2 / lag, 2 / lag), 0.02 / lag)
    return Start(*(part.to(given.dtype) for part in parts))
