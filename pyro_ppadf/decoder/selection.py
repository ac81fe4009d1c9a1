"""Choose the settings and calibrate the intervals, by decoding held-out folds of the training range."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .recording import Floats
from .scores import squared_distance, threshold
from .settings import TUNINGS, Settings
from .tracking import wrap
from .training import FOLDS, Training

MARGIN = 0.005
"""A setting moves only if that cuts the held-out error by this fraction."""

LADDERS: dict[str, tuple[Any, ...]] = {
    "dead_time": (0.0, 0.02, 0.06, 0.12, 0.25),
    "tuning": TUNINGS,
    "velocity": (False, True),
    "temper": (0.35, 0.5, 0.7, 1.0, 1.4, 2.0),
    "confinement": (0.0, 0.5, 1.0, 2.0, 4.0, 8.0),
    "diffusion": (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0),
    "wander": (0.0, 0.15, 0.5, 1.5),
    "smoothing": (0.02, 0.05, 0.12, 0.25),
    "lag": (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5),
    "recency": (0.0, 1.5),
    "components": (1, 2, 4),
    "restart_rate": (0.0, 0.002, 0.02),
    "snap": (0.0, 0.04, 0.08, 0.16),
}
SECOND_PASS = ("confinement", "diffusion", "wander", "temper")
"""These need no new tuning, so they are cheap to revisit."""

SAFEGUARDS = {"components": 1, "restart_rate": 0.0}
"""The filter is lost too rarely for validation to show it, so these values must win by ten times the margin."""

COVERAGE = 0.96
"""Of the held-out samples. It is above 95% because new data lie further in time from the training than a fold."""


class Validation(NamedTuple):
    """Held-out errors ``[T, d]`` in units of the behaviour's spread, the filter's covariances, and weights."""

    error: Floats
    cov: Floats
    weight: Floats

    @property
    def loss(self) -> float:
        """The weighted mean distance, which lies between the median and the root mean square."""
        return float(self.weight @ np.linalg.norm(self.error, axis=1))

    @property
    def inflation(self) -> float:
        """The factor on the covariances that puts ``COVERAGE`` of the weight in the 95% region."""
        distance = squared_distance(self.error, self.cov)
        order = np.argsort(distance)
        edge = distance[order[np.searchsorted(np.cumsum(self.weight[order]), COVERAGE)]]
        return float(edge / threshold(self.error.shape[1]))


def validate(training: Training, settings: Settings, *, smooth: bool = False) -> Validation:
    """Decode each fold with the model of the others."""
    folds = [training.held_out(settings, fold, smooth=smooth) for fold in range(FOLDS)]
    rows, mean, cov = (np.concatenate(part) for part in zip(*folds, strict=True))
    track, weight = training.track, training.weight[rows]
    return Validation(wrap(mean - track.position[rows], track.period), cov, weight / weight.sum())


def guessing_loss(training: Training) -> float:
    """The loss of a decoder that always answers with the mean."""
    position, weight = training.track.position[training.usable], training.weight[training.usable]
    period, weight = training.track.period, weight / weight.sum()
    mean = np.where(period > 0, np.angle(weight @ np.exp(1j * position)), weight @ position)
    return float(weight @ np.linalg.norm(wrap(position - mean, period), axis=1))


def search(training: Training, given: Mapping[str, Any], progress: bool) -> tuple[Settings, dict[str, Any]]:
    """Walk each open setting along its ladder while the held-out error falls. Returns the best, and why."""
    losses: dict[Settings, float] = {}
    choices: dict[str, dict[str, Any]] = {name: {"why": "given"} for name in given}
    best = Settings(**({"velocity": len(training.track.period) <= 3} | dict(given)))
    with tqdm(desc="validating", unit=" settings", disable=not progress, leave=False, mininterval=1.0) as bar:

        def loss(settings: Settings) -> float:
            if settings not in losses:
                losses[settings] = validate(training, settings).loss
                bar.update()
            return losses[settings]

        for name in (*LADDERS, *SECOND_PASS):
            if name in given:
                continue
            if reason := _pointless(name, best, training):
                best, choices[name] = replace(best, **{name: LADDERS[name][0]}), {"why": reason}
                continue
            ladder = LADDERS[name]
            start = ladder.index(getattr(best, name))
            seen = {start: loss(best)}
            for direction in (1, -1):
                place = ladder.index(getattr(best, name))
                while (place := place + direction) not in seen and 0 <= place < len(ladder):
                    candidate = replace(best, **{name: ladder[place]})
                    seen[place] = loss(candidate)
                    if seen[place] > loss(best) * (1 - MARGIN * (10 if SAFEGUARDS.get(name) == ladder[place] else 1)):
                        break
                    best = candidate
            choices[name] = {"why": "validation", "errors": [[ladder[place], seen[place]] for place in sorted(seen)]}
    return best, {name: {"value": value, **choices[name]} for name, value in asdict(best).items()}


def _pointless(name: str, settings: Settings, training: Training) -> str | None:
    if name == "velocity" and len(training.track.period) > 3:
        return "not tried with more than three columns"
    if name == "wander" and not settings.velocity:
        return "needs velocity"
    if name == "smoothing" and settings.tuning != "fields":
        return "needs fields"
    if name in ("confinement", "snap") and training.track.period.all():
        return "a circle has no walls"
    return None
