"""Making the intervals hold, by the errors on held-out folds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .scores import squared_distance, threshold
from .selection import Fold

LEVEL = 0.95

ALLOWANCE = 1.2
"""New data lie further off than a fold, which has training on both sides of it."""


def inflation(folds: Sequence[Fold]) -> float:
    """The factor on the covariances that makes them hold in the typical fold. It never narrows them.

    A fold that holds the only visit to some place says little about the final model, hence the median.
    """
    edges = []
    for error, cov, weight in folds:
        distance = squared_distance(error, cov)
        order = np.argsort(distance)
        edges.append(distance[order[np.searchsorted(np.cumsum(weight[order]), LEVEL * weight.sum())]])
    return max(ALLOWANCE * float(np.median(edges)) / threshold(error.shape[1], LEVEL), 1.0)
