"""Making the intervals hold, by the errors on held-out folds."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median_low

import numpy as np

from .scores import squared_distance, threshold
from .selection import Fold

LEVEL = 0.95

ALLOWANCE = 1.5
"""New data lie further off than a fold, which has training on both sides of it."""

SHORT = 400.0
"""A shorter training, in seconds, has not shown all that the animal does. The allowance grows by the ratio's root."""


def inflation(folds: Sequence[Fold], seconds: float) -> float:
    """The factor on the covariances that makes them hold in the typical fold. It never narrows them.

    A fold that holds the only visit to some place says little about the final model, and often two of the four do.
    Hence the lower median.
    """
    edges = []
    for error, cov, weight in folds:
        distance = squared_distance(error, cov)
        order = np.argsort(distance)
        edges.append(float(distance[order[np.searchsorted(np.cumsum(weight[order]), LEVEL * weight.sum())]]))
    allowance = ALLOWANCE * max(SHORT / seconds, 1.0) ** 0.5
    return max(allowance * median_low(edges) / threshold(error.shape[1], LEVEL), 1.0)
