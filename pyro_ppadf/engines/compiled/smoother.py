"""The smoother's backward pass. :meth:`..chain.Chain.marginals` defines it."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .algebra import rint, routine
from .compile import entry_point
from .layout import Belief, Pointer, Square, To, Vector, kind_of
from .memory import opener, zeros_like
from .updates import combine, symmetric


class _Pass(NamedTuple):
    """A batch of chains, each entry as ``[trials, T, K, ...]``; their marginals; and the sizes.

    The marginals' last weights are given.
    """

    descent: Annotated[Pointer, To(float)]
    matrix: Annotated[Pointer, To(Square)]
    shift: Annotated[Pointer, To(Vector)]
    cov: Annotated[Pointer, To(Square)]
    center: Annotated[Pointer, To(Vector)]
    circle: Annotated[Pointer, To(Vector)]  # the period, and one over it
    weights: Annotated[Pointer, To(float)]
    means: Annotated[Pointer, To(Vector)]
    covs: Annotated[Pointer, To(Square)]
    trials: int
    times: int
    slots: int


_open_pass = opener(lambda n, m: kind_of(_Pass, n, m))


@routine
def _walk(chain: Pointer) -> None:
    slots = chain.slots
    for row in range(chain.trials * chain.times - 1, -1, -1):
        for i in range(slots):
            place, total, later = row * slots + i, 0.0, zeros_like(Belief(chain.means[0], chain.covs[0]))
            if (row + 1) % chain.times:
                for child in range((row + 1) * slots, (row + 2) * slots):
                    flow, mean = chain.weights[child] * chain.descent[child * slots + i], chain.means[child]
                    if flow > 0:
                        total += flow
                        mean -= chain.circle[0] * rint((mean - chain.center[place]) * chain.circle[1])
                        later = combine(later, Belief(mean, chain.covs[child]), flow / total)
                chain.weights[place] = total
            matrix = chain.matrix[place]
            chain.means[place] = matrix @ later.mean + chain.shift[place]
            chain.covs[place] = symmetric(matrix @ later.cov @ matrix.T + chain.cov[place])


@cache
def _kernel(n: int) -> Callable[[int], None]:
    def smooth(address: int) -> None:
        _walk(_open_pass(address, n, n))

    return entry_point(smooth, str(n), f"the smoother for a state of size {n}")


def smooth(weights: Tensor, links: tuple[Tensor, ...], period: Tensor | None) -> list[Tensor]:
    """The weights, means and covariances at each time, given the entries of a ``Chain``, which share one batch."""
    *batch, times, slots, n = links[2].shape
    circle = np.zeros(n) if period is None else period.numpy()
    inputs = [
        np.ascontiguousarray(part, np.float64) for part in (*links, [circle, 1 / np.where(circle, circle, np.inf)])
    ]
    outputs = [np.zeros((*batch, times, slots, *[n] * k)) for k in range(3)]
    outputs[0][..., -1, :] = weights.numpy()
    record = np.array([*(part.ctypes.data for part in inputs + outputs), weights.shape[:-1].numel(), times, slots])
    _kernel(n)(record.ctypes.data)
    return list(map(torch.from_numpy, outputs))
