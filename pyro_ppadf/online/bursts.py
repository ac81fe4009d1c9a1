"""Spike history, carried from spike to spike. :class:`~pyro_ppadf.model.history.Excitation` defines it."""

import math

import numpy as np

from ..ops.jit import jit

_VANISHED = 1e-200  # less is taken for zero, since arithmetic is slow near underflow


@jit
def excite(
    history: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    pending: np.ndarray,
    events: np.ndarray,
    time: float,
    until: float,
    edges: np.ndarray,
    recorded: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """What is ``pending`` at ``until``, the rate that history adds at each event, and its integral on the way.

    ``history`` has the weights, time constants, groups and shares. Time is ``recorded``, or not, up to each edge.
    An event of a further source, as a check is, has no history.
    """
    weights, time_constants, group, share = history
    pending, floors, count = pending.copy(), np.zeros(len(events)), 0.0
    piece = np.searchsorted(edges, time)
    for k in range(len(events) + 1):
        stop = events[k, 0] if k < len(events) else until
        while time < stop:
            end = min(stop, edges[piece])
            for j, constant in enumerate(time_constants):
                passed = -math.expm1((time - end) / constant)
                for row in range(len(pending)):
                    count += pending[row, j] * passed * recorded[piece]
                    pending[row, j] *= (1 - passed) * (pending[row, j] > _VANISHED)
            time, piece = end, piece + (end < stop)
        source = int(events[k, 1]) if k < len(events) else len(group)
        if source < len(group):
            for j, constant in enumerate(time_constants):
                floors[k] += pending[group[source], j] * share[source] / constant
                pending[group[source], j] += weights[group[source], j]
    return pending, floors, count
