"""The trials of a window as padded batches, each on a clock of its own, so that no dynamics cross between them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..distributions.hmm import PointProcessHMM
from ..recording.arrays import Floats, Integers
from .events import Events
from .population import tensor
from .window import Window

MOST_TRIALS = 512
"""A batch holds no more, which bounds the memory of its results."""

MOST_READINGS, STRETCH = 30_000, 120.0
"""A large state is filtered at no more times at once, and smoothed over no more seconds."""

MARGIN = 20.0
"""Each such stretch has so many recorded seconds more on both sides, in which the filter forgets where it started."""


class Beliefs(NamedTuple):
    """The ``mean [T, n]`` and the ``cov [T, n, n]`` of the state, and the ``regime_probs [T, R]``."""

    mean: Floats
    cov: Floats
    regime_probs: Floats | None
    log_likelihood: float | None


class Batch(NamedTuple):
    """``k`` trials: their ``duration [k]``, ``observed [k, m, 2]``, ``spikes [k, events, 2]`` and ``times [k, T]``.

    ``rows [k, T]`` is each time's place among those requested, or -1 for padding. ``gain`` is that of the process.
    """

    duration: Floats
    observed: Floats
    spikes: Floats
    times: Floats
    rows: Integers
    gain: tuple[Floats, Floats] | None = None

    def process(self, arguments: dict[str, Any], device: Any) -> tuple[PointProcessHMM, Tensor]:
        """The trials' process, given its other arguments, and their spikes."""
        duration, observed, spikes = (tensor(part, device) for part in self[:3])
        gain = self.gain and (tensor(self.gain[0], device), tensor(self.gain[1], device))
        return PointProcessHMM(duration=duration, observed=observed, gain=gain, **arguments), spikes


def batches(events: Events, window: Window, times: Floats, *, together: bool = False) -> list[Batch]:
    """Trials within a factor of two in length share a batch, which bounds the padding; or all, if ``together``."""
    starts = window.spans[:, 0]

    def local(values: Floats, trial: Integers) -> Floats:
        return values if window.trials is None else np.round(values.T - starts[trial], 6).T

    duration = local(window.spans[:, 1], np.arange(len(starts)))
    fired, asked, recorded = (window.trial(each) for each in (events.times, times, window.observed.mean(1)))
    spikes = np.column_stack([local(events.times, fired), events.sources])
    size = np.zeros(len(duration)) if together else np.ceil(np.log2(duration / duration.max()))
    found, groups = [], [np.flatnonzero(size == value) for value in np.unique(size)]
    if not together:
        groups = [part for group in groups for part in np.array_split(group, -(-len(group) // MOST_TRIALS))]
    for members in groups:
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


def log_likelihoods(found: list[Batch], arguments: dict[str, Any], device: Any) -> Tensor:
    """``[..., trials]``, batch after batch, under a process with these ``arguments``."""
    runs = (batch.process(arguments, device) for batch in found)
    return torch.cat([process.log_prob(spikes) for process, spikes in runs], -1)


@torch.no_grad()
def estimate(found: list[Batch], arguments: dict[str, Any], device: Any, smooth: bool, lag: float = 0.0) -> Beliefs:
    """The beliefs at the requested times in their order, each read ``lag`` earlier."""
    parts, total = [], 0.0
    for batch in found:
        process, spikes = batch.process(arguments, device)
        asked = tensor(np.maximum(batch.times - lag, 0), device)
        path = (process.smooth_path if smooth else process.filter_path)(spikes, asked)
        own = (part for part in (path.mean, path.covariance, path.regime_probs) if part is not None)
        parts.append([part.cpu().numpy()[batch.rows >= 0] for part in own])
        total += float(path.log_likelihood.sum())
    order = np.argsort(np.concatenate([batch.rows[batch.rows >= 0] for batch in found]), kind="stable")
    mean, cov, *probs = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
    return Beliefs(mean, cov, probs[0] if probs else None, total)


@torch.no_grad()
def estimate_by_stretches(
    events: Events,
    window: Window,
    times: Floats,
    arguments: dict[str, Any],
    device: Any,
    smooth: bool,
    lag: float,
    dim: int,
) -> Beliefs:
    """The same for a large state, whose covariances would fill the memory. Those of the first ``dim`` are kept."""
    parts, stretch = [], times // STRETCH if smooth else np.arange(len(times)) // MOST_READINGS
    for own in np.split(times, cuts := np.flatnonzero(np.diff(stretch)) + 1):
        start, part = 0.0, (events, window)
        if len(cuts):
            start, stop = window.widened(own[0] - lag, own[-1], MARGIN)
            part = events.during(window, start := start // 1, stop + 1e-6)
        found = estimate(batches(*part, np.round(own - start, 6)), arguments, device, smooth, lag)
        parts.append((found.mean, found.cov[:, :dim, :dim].copy()))
    mean, cov = (np.concatenate(each) for each in zip(*parts, strict=True))
    if not len(cuts):
        return found._replace(cov=cov)
    return Beliefs(mean, cov, None, float(log_likelihoods(batches(events, window, times[:0]), arguments, device).sum()))


def _padded(values: Any, trial: Integers, members: Integers, fill: Any) -> Any:
    """The ``values``, which are sorted by ``trial``, with a row for each of the ``members``."""
    first, stop = (np.searchsorted(trial, members, side) for side in ("left", "right"))
    padded = np.empty((len(members), max((stop - first).max(), 1), *values.shape[1:]), values.dtype)
    padded[:] = fill
    padded[np.arange(padded.shape[1]) < (stop - first)[:, None]] = values[np.isin(trial, members)]
    return padded
