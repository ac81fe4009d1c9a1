"""The smoother's backward pass. :meth:`..chain.Chain.marginals` defines it."""

import math
from collections.abc import Callable
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem import BLUR, FARTHEST, NEVER
from .algebra import dot, rint, routine, rows, unit
from .compile import entry_point
from .layout import Belief, Pointer, Square, To, Vector, kind_of
from .matrix import Matrix
from .memory import opener, zeros_like
from .updates import combine, symmetric

_EPS = np.finfo(float).eps


class _Pass(NamedTuple):
    """A batch of chains, each entry as ``[trials, T, K, ...]``; their marginals; and the sizes.

    The marginals' last weights are given. Until a time's turn comes, its moments are those of the next state.
    """

    matrix: Annotated[Pointer, To(Square)]
    shift: Annotated[Pointer, To(Vector)]
    cov: Annotated[Pointer, To(Square)]
    log_descent: Annotated[Pointer, To(float)]
    ancestor: Annotated[Pointer, To(Vector)]
    whiten: Annotated[Pointer, To(Square)]
    points: Annotated[Pointer, To(Vector)]
    circle: Annotated[Pointer, To(Vector)]  # the period, and one over it
    weights: Annotated[Pointer, To(float)]
    means: Annotated[Pointer, To(Vector)]
    covs: Annotated[Pointer, To(Square)]
    flows: Annotated[Pointer, To(float)]  # into each ancestor
    odds: Annotated[Pointer, To(float)]  # room for one number a slot
    heads: Annotated[Pointer, To(Vector)]  # and for one mean
    trials: int
    times: int
    slots: int
    num_points: int


_open_pass = opener(lambda n, m: kind_of(_Pass, n, m))


@routine
def _root(cov: Matrix, vector: Matrix) -> Matrix:
    """As :func:`pyro_ppadf.ops.linalg.root`."""
    scale, rest = zeros_like(cov), cov
    for i in range(rows(cov)):
        axis = unit(vector, i)
        if dot(axis, rest @ axis) > abs(dot(axis, cov @ axis)) * 4 * rows(cov) * _EPS:
            column = rest @ axis / math.sqrt(dot(axis, rest @ axis))
            scale, rest = scale + column @ axis.T, rest - column @ column.T
    return scale


@routine
def _shortest(chain: Pointer, apart: Matrix) -> Matrix:
    return apart - chain.circle[0] * rint(apart * chain.circle[1])


@routine
def _find_heads(chain: Pointer, first: int) -> None:
    for j in range(chain.slots):
        top, head = -np.inf, first
        for place in range(first, first + chain.slots):
            weight = chain.weights[place]
            score = (math.log(weight) if weight > 0 else NEVER) + chain.log_descent[place * chain.slots + j]
            top, head = (score, place) if score > top else (top, head)
        chain.heads[j] = chain.ancestor[first + j] + _shortest(chain, chain.means[head] - chain.ancestor[first + j])


@routine
def _hand_back(chain: Pointer, row: int, k: int) -> None:
    """Share out the Gaussian of one label among its ancestors."""
    slots, first, place = chain.slots, row * chain.slots, row * chain.slots + k
    scale, blur = _root(chain.covs[place], chain.means[0]), chain.covs[place] * BLUR
    for point in range(chain.num_points):
        state, top, total = chain.means[place] + scale @ chain.points[point], -np.inf, 0.0
        for j in range(slots):
            chain.odds[j] = chain.log_descent[place * slots + j]
            if chain.odds[j] > NEVER / 2:
                white = chain.whiten[first + j] @ _shortest(chain, state - chain.ancestor[first + j])
                chain.odds[j] -= min(dot(white, white), FARTHEST) / 2
            top = max(top, chain.odds[j])
        for j in range(slots):
            chain.odds[j] = math.exp(chain.odds[j] - top) if chain.odds[j] > top - 300 else 0.0
            total += chain.odds[j]
        for j in range(slots):
            flow, before = chain.odds[j] / total * chain.weights[place] / chain.num_points, first + j - slots
            chain.flows[first + j] += flow
            if flow > 0 and row % chain.times:
                image = chain.heads[j] + _shortest(chain, chain.means[place] - chain.heads[j])
                arrived = Belief(image + state - chain.means[place], blur)
                so_far, chain.weights[before] = Belief(chain.means[before], chain.covs[before]), chain.flows[first + j]
                chain.means[before], chain.covs[before] = combine(so_far, arrived, flow / chain.weights[before])


@routine
def _walk(chain: Pointer) -> None:
    for row in range(chain.trials * chain.times - 1, -1, -1):
        for k in range(chain.slots):
            place = row * chain.slots + k
            matrix = chain.matrix[place]
            chain.means[place] = matrix @ chain.means[place] + chain.shift[place]
            chain.covs[place] = symmetric(matrix @ chain.covs[place] @ matrix.T + chain.cov[place])
        _find_heads(chain, row * chain.slots)
        for k in range(chain.slots):
            if chain.weights[row * chain.slots + k] > 0:
                _hand_back(chain, row, k)


@cache
def _kernel(n: int) -> Callable[[int], None]:
    def smooth(address: int) -> None:
        _walk(_open_pass(address, n, n))

    return entry_point(smooth, str(n), f"the smoother for a state of size {n}")


def smooth(weights: Tensor, links: tuple[Tensor, ...], points: Tensor, period: Tensor | None) -> list[Tensor]:
    """The weights, means, covariances and flows at each time, given the entries of a ``Chain``, of one batch."""
    *batch, times, slots, n = links[1].shape
    circle = np.zeros(n) if period is None else period.numpy()
    given = (*links, points, [circle, 1 / np.where(circle, circle, np.inf)])
    inputs = [np.ascontiguousarray(part, np.float64) for part in given]
    outputs = [np.zeros((*batch, times, slots, *[n] * k)) for k in (0, 1, 2, 0)]
    scratch = np.zeros(slots), np.zeros((slots, n))
    outputs[0][..., -1, :] = weights.numpy()
    sizes = weights.shape[:-1].numel(), times, slots, len(points)
    record = np.array([*(part.ctypes.data for part in (*inputs, *outputs, *scratch)), *sizes])
    _kernel(n)(record.ctypes.data)
    return list(map(torch.from_numpy, outputs))
