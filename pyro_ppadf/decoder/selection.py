"""Choose the settings and calibrate the intervals, by decoding held-out folds of the training range."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..recording.angles import centered
from ..recording.arrays import Floats
from .scores import squared_distance, threshold
from .settings import TUNINGS, Settings
from .training import FOLDS, Training

MARGIN = 0.01
"""A setting moves only if that cuts the held-out error by this fraction."""

LADDERS: dict[str, tuple[Any, ...]] = {
    "dead_time": (0.0, 0.01, 0.02, 0.06, 0.12, 0.25),
    "tuning": TUNINGS,
    "velocity": (False, True),
    "temper": (0.35, 0.5, 0.7, 1.0, 1.4, 2.0),
    "confinement": (0.0, 0.5, 1.0, 2.0, 4.0, 8.0),
    "diffusion": (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0),
    "wander": (0.0, 0.15, 0.5, 1.5),
    "smoothing": (0.02, 0.05, 0.12, 0.25),
    "lag": (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5),
    "recency": (0.0, 1.5, 4.0),
    "components": (1, 2, 4),
    "restart_rate": (0.0, 1e-4, 0.002, 0.02),
    "lead": (-0.32, -0.24, -0.16, -0.12, -0.08, -0.04, 0.0, 0.04, 0.08, 0.12, 0.16, 0.24, 0.32),
    "snap": (0.0, 0.04, 0.08, 0.16),
}
SECOND_PASS = ("temper", "dead_time", "diffusion", "wander", "confinement")
"""These interact most, so they are revisited."""

MARGINS = {("components", 1): 0.1, ("restart_rate", 0.0): 0.1, ("wander", 0.15): 0.03, ("components", 4): 0.03}
"""Values that must win by more. The filter is lost too rarely for validation to show it, and components cost time."""

LEVEL, ALLOWANCE = 0.9, 1.15
"""Intervals are calibrated at 90%, because the last few percent of a fold are a handful of episodes. They are then
widened, because real errors have heavier tails than a Gaussian and new data lie further off than a fold."""


class Fold(NamedTuple):
    """Held-out errors ``[T, d]`` in units of the behaviour's spread, the filter's covariances, and weights."""

    error: Floats
    cov: Floats
    weight: Floats


def validate(training: Training, settings: Settings, *, smooth: bool = False) -> list[Fold]:
    """Decode each fold with the model of the others."""
    track, folds = training.track, []
    for fold in range(FOLDS):
        rows, mean, cov = training.held_out(settings, fold, smooth=smooth)
        folds.append(Fold(centered(mean - track.position[rows], track.period), cov, training.weight[rows]))
    return folds


def mean_error(folds: Sequence[Fold]) -> float:
    """The weighted mean distance, which lies between the median and the root mean square."""
    error, _, weight = (np.concatenate(part) for part in zip(*folds, strict=True))
    return float(np.average(np.linalg.norm(error, axis=1), weights=weight))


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


def guessing_error(training: Training) -> float:
    """The mean error of a decoder that always answers with the mean."""
    position, weight = training.track.position[training.usable], training.weight[training.usable]
    period, weight = training.track.period, weight / weight.sum()
    mean = np.where(period > 0, np.angle(weight @ np.exp(1j * position)), weight @ position)
    return float(weight @ np.linalg.norm(centered(position - mean, period), axis=1))


def search(training: Training, given: Mapping[str, Any], progress: bool) -> tuple[Settings, dict[str, Any]]:
    """Walk each open setting along its ladder while the held-out error falls. Returns the best, and why."""
    losses: dict[Settings, tuple[float, float]] = {}
    choices: dict[str, dict[str, Any]] = {name: {"why": "given"} for name in given}
    best = replace(Settings(velocity=len(training.track.period) <= 3), **given)
    with tqdm(desc="validating", unit=" settings", disable=not progress, leave=False, mininterval=1.0) as bar:

        def loss(settings: Settings, name: str) -> float:
            if settings not in losses:
                folds = validate(training, settings)
                losses[settings] = mean_error(folds), mean_error(folds[-1:])
                bar.update()
            # Fields drift along the path with experience, which shows only in a fold later than all its training.
            return losses[settings][name == "lead"]

        for name in (*LADDERS, *SECOND_PASS):
            if name in given:
                continue
            if reason := _pointless(name, best, training):
                off: dict[str, Any] = {name: 0}
                best, choices[name] = replace(best, **off), {"why": reason}
                continue
            ladder = LADDERS[name]
            start = ladder.index(getattr(best, name))
            seen = {start: loss(best, name)}
            for direction in (1, -1):
                place = ladder.index(getattr(best, name))
                while (place := place + direction) not in seen and 0 <= place < len(ladder):
                    candidate = replace(best, **{name: ladder[place]})
                    seen[place] = loss(candidate, name)
                    if seen[place] > loss(best, name) * (1 - MARGINS.get((name, ladder[place]), MARGIN)):
                        break
                    best = candidate
            choices[name] = {"why": "validation", "errors": [[ladder[place], seen[place]] for place in sorted(seen)]}
    return best, {name: {"value": value, **choices[name]} for name, value in asdict(best).items()}


def _pointless(name: str, settings: Settings, training: Training) -> str | None:
    if name == "velocity" and len(training.track.period) > 3:
        return "not tried with more than three columns"
    if name in ("wander", "lead") and not settings.velocity:
        return "needs velocity"
    if name == "smoothing" and settings.tuning != "fields":
        return "needs fields"
    if name in ("confinement", "snap") and training.track.period.all():
        return "a circle has no walls"
    return None
