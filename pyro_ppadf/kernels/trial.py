"""One trial of a problem as compiled code sees it, and the tape that its adjoint reads."""

from typing import NamedTuple

import numpy as np

from ..adf.problem import SPANNING_CAUTION, SPANNING_SHIFT
from .algebra import borrow, formula, read, routine, size, write, zeros_like
from .matrix import Matrix

Arrays = tuple[np.ndarray, ...]
"""The float entries of a ``Problem``, each as ``[rows, numbers]``."""


class Belief(NamedTuple):
    """A Gaussian over the state, or the gradient with respect to one."""

    mean: Matrix
    cov: Matrix


class Rate(NamedTuple):
    """The expected total rate and its derivatives at ``center``, or the gradient with respect to them."""

    value: float
    gradient: Matrix
    hessian: Matrix
    center: Matrix


class Parameters(NamedTuple):
    """The differentiable entries of a ``Problem`` for one trial, or their gradients, as flat arrays.

    ``fields`` is stored in blocks of ``LANES`` fields, entry by entry.
    """

    mean: np.ndarray
    cov: np.ndarray
    drift: np.ndarray
    noise_cov: np.ndarray
    sensing: np.ndarray
    metric: np.ndarray
    pace: np.ndarray
    fields: np.ndarray
    intervals: np.ndarray
    spike_fields: np.ndarray
    gain: np.ndarray
    forcing: np.ndarray


class Data(NamedTuple):
    """The other entries. ``members`` has one row a source."""

    stop_time: np.ndarray
    anchor: np.ndarray
    reset: np.ndarray
    spikes: np.ndarray
    marked: np.ndarray
    members: np.ndarray
    columns: int


class Controls(NamedTuple):
    """The numbers among the ``Settings``."""

    tolerance: float
    silence_weight: float
    spikes_per_step: float
    allowance: float


class Move(NamedTuple):
    """The head of a row of the tape. The belief before the move and the step's two rates follow it.

    ``time`` and ``log_likelihood`` are those before the move too.
    """

    trial: float
    spike: float
    stop: float
    flags: float
    elapsed: float
    length: float
    time: float
    log_likelihood: float


FIRST, OPENS, LIMITED, CLOSES, FIRES, STOPS = (1 << bit for bit in range(6))
"""Flags of a move: it is the trial's first; it opens a step, which the pace cut short; and what it ends in."""

HEAD = len(Move._fields)


def tape_width(n: int, m: int) -> int:
    """The numbers in a row of the tape."""
    return HEAD + n + n * n + 2 * (1 + 2 * m + m * m)


@formula
def shift_weight(controls: Controls) -> float:
    """How much the mean's shift under silence counts in the pace."""
    return max(1 / controls.spikes_per_step**2, SPANNING_SHIFT)


@formula
def caution(controls: Controls, width: float) -> tuple[float, float]:
    """The factor on the pace of silence for a belief of this width, and its derivative."""
    strength = SPANNING_CAUTION * (1 - 1 / controls.spikes_per_step) * (1 - 1 / width)
    return 1 + strength * (1 - 1 / width), 2 * strength / width**2


@routine
def row_of(arrays: Arrays, rows: np.ndarray, k: int) -> np.ndarray:
    """A trial's row of the ``k``-th array."""
    return borrow(arrays[k][rows[k]])


@routine
def parameters_of(arrays: Arrays, rows: np.ndarray) -> Parameters:
    """Pick a trial's parameters."""
    return Parameters(
        row_of(arrays, rows, 0),
        row_of(arrays, rows, 1),
        row_of(arrays, rows, 2),
        row_of(arrays, rows, 3),
        row_of(arrays, rows, 4),
        row_of(arrays, rows, 5),
        row_of(arrays, rows, 6),
        row_of(arrays, rows, 7),
        row_of(arrays, rows, 8),
        row_of(arrays, rows, 9),
        row_of(arrays, rows, 10),
        row_of(arrays, rows, 11),
    )


@routine
def data_of(arrays: Arrays, rows: np.ndarray, members: np.ndarray, columns: int) -> Data:
    """Pick a trial's data."""
    return Data(
        row_of(arrays, rows, 12),
        row_of(arrays, rows, 13),
        row_of(arrays, rows, 14),
        row_of(arrays, rows, 15),
        row_of(arrays, rows, 16),
        borrow(members),
        columns,
    )


@formula
def spike_time(data: Data, index: int) -> float:
    """The time of a spike; infinite beyond the last."""
    place = index * data.columns
    return data.spikes[place] if place < len(data.spikes) else np.inf


@formula
def spike_origin(data: Data, index: int, like: Matrix) -> tuple[int, Matrix]:
    """A spike's source, or -1 if there is no such source, and the shift of its fields' centres."""
    source = data.spikes[index * data.columns + 1]
    if not 0 <= source < len(data.marked):
        return -1, zeros_like(like)
    if data.marked[int(source)] and data.columns >= 2 + size(like):
        return int(source), read(data.spikes, index * data.columns + 2, like)
    return int(source), zeros_like(like)


@formula
def read_belief(array: np.ndarray, offset: int, like: Belief) -> Belief:
    """Load a mean and the covariance after it."""
    return Belief(read(array, offset, like.mean), read(array, offset + size(like.mean), like.cov))


@formula
def write_belief(array: np.ndarray, offset: int, belief: Belief) -> int:
    """Store a belief, and return the offset after it."""
    return write(array, write(array, offset, belief.mean), belief.cov)


@formula
def read_rate(array: np.ndarray, offset: int, like: Rate) -> Rate:
    """Load a rate."""
    m = size(like.center)
    gradient, center = read(array, offset + 1, like.center), read(array, offset + 1 + m, like.center)
    return Rate(array[offset], gradient, read(array, offset + 1 + 2 * m, like.hessian), center)


@formula
def write_rate(array: np.ndarray, offset: int, rate: Rate) -> int:
    """Store a rate, and return the offset after it."""
    offset = write(array, write(array, offset, rate.value), rate.gradient)
    return write(array, write(array, offset, rate.center), rate.hessian)
