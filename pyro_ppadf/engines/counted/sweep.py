"""The recursion in torch, which defines it. A batch needs only masks."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.transition import Propagator
from ...ops.arguments import peek
from ...ops.linalg import eye_like, inner, matvec, pick, sandwich, symmetric, take
from .steps import Loadings

SWAY = 0.35
"""A step's evidence is taken in portions, each of which changes the log of a typical cell's rate by at most this."""

OUTLIER = 4.0
"""That of any one cell may change by this many times as much."""

MOST_PORTIONS = 4096


class Nodes(NamedTuple):
    """``[..., K]``: the time ``elapsed`` since the last ``carried`` node, in this ``piece``, and then the evidence.

    That is the sum ``drive [..., K, n]`` of its spikes' loadings, and a ``dose`` of time multiplied by the gain.
    The belief goes on from a node only if it is carried. The others serve readings.
    """

    elapsed: Tensor
    piece: Tensor
    carried: Tensor
    dose: Tensor
    drive: Tensor


class Sweep(NamedTuple):
    """A whole run from the belief ``mean`` and ``cov``, which is read after the ``wanted [..., T]`` nodes, in order."""

    mean: Tensor
    cov: Tensor
    propagator: Propagator
    forcing: Tensor
    cells: Loadings
    nodes: Nodes
    wanted: Tensor
    batch: torch.Size


class Swept(NamedTuple):
    """The ``means [..., T, n]`` and ``covs``, the terms of the log likelihood that depend on the belief, and how
    many nodes were ``passed`` before any overflow.
    """

    means: Tensor
    covs: Tensor
    log_likelihood: Tensor
    passed: Tensor


def sweep(run: Sweep) -> Swept:
    """Pass through all the nodes."""
    (loading, rates), nodes, found = run.cells, run.nodes, []
    mean, cov = run.mean.expand(*run.batch, -1), run.cov.expand(*run.batch, -1, -1)
    total, passed = mean.new_zeros(run.batch, dtype=torch.float64), mean.new_zeros(run.batch, dtype=torch.long)
    for elapsed, piece, carried, dose, drive in zip(
        *(x.unbind(-1) for x in nodes[:4]), nodes.drive.unbind(-2), strict=True
    ):
        matrix, response, noise = run.propagator(elapsed)
        moved = matvec(matrix, mean) + matvec(response, pick(run.forcing, piece, 1)), sandwich(matrix, cov) + noise
        exposure = pick(rates, piece.clamp(max=rates.size(-2) - 1), 1) * (dose * (dose > 0))[..., None]
        *belief, gain = _update(*moved, loading, exposure, drive, dose > 0)
        found.append(belief)
        mean = torch.where(carried[..., None], belief[0], mean)
        cov, total = torch.where(carried[..., None, None], belief[1], cov), total + gain * carried
        passed = passed + total.isfinite()
    means, covs = (torch.stack(part, len(run.batch)) for part in zip(*found, strict=True))
    return Swept(take(means, run.wanted, 1), take(covs, run.wanted, 2), total, passed)


def _update(
    mean: Tensor, cov: Tensor, loading: Tensor, exposure: Tensor, drive: Tensor, heard: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Multiply by ``exp(drive'x)``, which is exact, and by the chance of no further spike, whose log is fitted by a
    quadratic. Returns the belief and the log of its mass.
    """
    left, gain = torch.ones_like(mean[..., 0]), torch.zeros_like(mean[..., 0])
    for _ in range(MOST_PORTIONS):
        spread = loading @ cov
        expected = exposure * ((matvec(loading, mean) + (spread * loading).sum(-1) / 2) * heard[..., None]).exp()
        information, pull = (loading.mT * expected[..., None, :]) @ loading, drive - matvec(loading.mT, expected)
        narrowing, total = cov @ information, expected.sum(-1)
        shifts = matvec(spread, pull).detach()
        typical = ((expected * shifts**2).sum(-1) / total).sqrt().maximum(inner(narrowing, narrowing.mT) / total / 2)
        sway = torch.where(total > 0, typical.maximum(shifts.abs().amax(-1) / OUTLIER), 0.0).detach()
        share = left.minimum((SWAY / sway).log2().floor().exp2())
        system = eye_like(cov) + narrowing * share[..., None, None]
        cov = symmetric(torch.linalg.inv_ex(system).inverse @ cov)
        move = matvec(cov, pull) * share[..., None]
        own = (drive * mean + pull * move / 2).sum(-1) - total + narrowing.diagonal(0, -2, -1).sum(-1) / 2
        mean, gain, left = mean + move, gain + share * own - torch.linalg.slogdet(system)[1] / 2, left - share
        if not peek(left > 0).any():
            break
    return mean, cov, gain + torch.where(left == 0, 0.0, torch.nan)
