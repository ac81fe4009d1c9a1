"""The trials of a window as padded batches, each on a clock of its own, so that no dynamics cross between them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..recording.arrays import Floats, Integers
from .events import Events
from .window import Window


class Batch(NamedTuple):
    """``k`` trials: their ``duration [k]``, ``observed [k, m, 2]``, ``spikes [k, events, 2]`` and ``times [k, T]``.

    ``rows [k, T]`` is each time's place among those requested, or -1 for padding.
    """

    duration: Floats
    observed: Floats
    spikes: Floats
    times: Floats
    rows: Integers


def batches(events: Events, window: Window, times: Floats, *, together: bool = False) -> list[Batch]:
    """Trials within a factor of two in length share a batch, which bounds the padding; or all, if ``together``."""
    starts = window.spans[:, 0]

    def local(values: Floats, trial: Integers) -> Floats:
        return values if window.trials is None else np.round(values.T - starts[trial], 6).T

    duration = local(window.spans[:, 1], np.arange(len(starts)))
    fired, asked, recorded = (window.trial(each) for each in (events.times, times, window.observed.mean(1)))
    spikes = np.column_stack([local(events.times, fired), events.sources])
    size = np.zeros(len(duration)) if together else np.ceil(np.log2(duration / duration.max()))
    found = []
    for members in (np.flatnonzero(size == value) for value in np.unique(size)):
        ends = duration[members, None]
        found.append(
            Batch(
                duration[members],
                _padded(local(window.observed, recorded), recorded, members, ends[..., None]),
                _padded(spikes, fired, members, np.array([np.inf, 0.0])),
                _padded(local(times, asked), asked, members, ends),
                _padded(np.arange(len(times)), asked, members, -1),
            )
        )
    return found


def in_order(found: list[Batch], results: list[Floats]) -> Floats:
    """Each batch's ``results [k, T, ...]``, at the requested times in their order."""
    rows = np.concatenate([batch.rows[batch.rows >= 0] for batch in found])
    values = np.concatenate([result[batch.rows >= 0] for batch, result in zip(found, results, strict=True)])
    return values[np.argsort(rows, kind="stable")]


def _padded(values: Any, trial: Integers, members: Integers, fill: Any) -> Any:
    """The ``values``, which are sorted by ``trial``, with a row for each of the ``members``."""
    first, stop = (np.searchsorted(trial, members, side) for side in ("left", "right"))
    padded = np.empty((len(members), max((stop - first).max(), 1), *values.shape[1:]), values.dtype)
    padded[:] = fill
    padded[np.arange(padded.shape[1]) < (stop - first)[:, None]] = values[np.isin(trial, members)]
    return padded
