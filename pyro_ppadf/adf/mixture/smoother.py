"""Kim's smoother, along the lineage of the filter's components.

Each move records what share of each component descends from each earlier one. Going backwards, smoothed weight
flows along those shares. An earlier component matches the moments of its smoothed descendants, and takes one
Rauch-Tung-Striebel step from them. Weight that restarted says nothing of the past, so it returns to the filter's
mixture as it is. With one component and no restarts this is the usual smoother.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.linalg import invert, matmul, matvec, sandwich, symmetric
from ...model.mixture import nearest
from ..updates import Belief
from .problem import NEGLIGIBLE_WEIGHT
from .reduction import Component, combine, normalize


class Move(NamedTuple):
    """The dynamics of a move, ``x -> matrix x + added``, the mixture after it, and whether it reached a stop."""

    matrix: Tensor
    added: Belief
    components: list[Component]
    stops: bool


def carry(belief: Belief, matrix: Tensor, added: Belief) -> Belief:
    """A belief after the dynamics of a move."""
    return Belief(matvec(matrix, belief.mean) + added.mean, symmetric(sandwich(matrix, belief.cov) + added.cov))


def smooth(moves: Sequence[Move], period: Tensor) -> list[list[Component]]:
    """The smoothed mixture at each stop. The first move only holds the start."""
    smoothed, found = moves[-1].components, []
    for move, earlier in zip(moves[:0:-1], moves[-2::-1], strict=True):
        if move.stops:
            found.append(smoothed)
        parents = enumerate(earlier.components)
        smoothed = normalize([_revise(parent, i, move, smoothed, period) for i, parent in parents])
    return found[::-1]


def _revise(parent: Component, index: int, move: Move, children: Sequence[Component], period: Tensor) -> Component:
    before = parent.belief
    later = predicted = carry(before, move.matrix, move.added)
    total = parent.weight * sum(child.weight * child.descent[-1] for child in children)
    for child in children:
        weight = child.weight * child.descent[index]
        if weight > NEGLIGIBLE_WEIGHT**2:
            total, image = total + weight, nearest(child.belief.mean, predicted.mean, period)
            later = combine(later, Belief(image, child.belief.cov), weight / total)
    info = torch.finfo(total.dtype)
    ridge = predicted.cov.diagonal() * (4 * info.eps) + info.tiny**0.5
    gain = matmul(matmul(before.cov, move.matrix.mT), invert(predicted.cov + ridge.diag())[0])
    cov = symmetric(before.cov + sandwich(gain, later.cov - predicted.cov))
    return parent._replace(weight=total, belief=Belief(before.mean + matvec(gain, later.mean - predicted.mean), cov))
