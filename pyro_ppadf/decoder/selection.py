"""Choose the settings and calibrate the intervals, by decoding held-out folds of the training range."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .recording import Floats
from .scores import squared_distance, threshold
from .settings import Settings
from .tracking import wrap
from .training import FOLDS, Training

LADDERS: dict[str, tuple[Any, ...]] = {
    "tuning": ("fields", "log-linear"),
    "confinement": (0.0, 0.5, 1.0, 2.0, 4.0),
    "velocity": (False, True),
    "dead_time": (0.0, 0.02, 0.06, 0.12),
    "diffusion": (0.25, 0.5, 1.0, 2.0, 4.0, 8.0),
    "temper": (0.35, 0.5, 0.7, 1.0),
    "lag": (0.0, 0.05, 0.1, 0.15, 0.2, 0.3),
}
RESTING_WEIGHT = 0.25


class Validation(NamedTuple):
    """Held-out errors ``[T, d]`` in units of the behaviour's spread, the filter's covariances, and weights."""

    error: Floats
    cov: Floats
    weight: Floats

    @property
    def loss(self) -> float:
        """The weighted mean distance."""
        return float(self.weight @ np.linalg.norm(self.error, axis=1))

    @property
    def inflation(self) -> float:
        """The factor on the covariances at which 95% of the weight lies in the 95% region."""
        distance = squared_distance(self.error, self.cov)
        order = np.argsort(distance)
        edge = distance[order[np.searchsorted(np.cumsum(self.weight[order]), 0.95)]]
        return float(edge / threshold(self.error.shape[1]))


def validate(training: Training, settings: Settings, *, smooth: bool = False) -> Validation:
    """Decode each fold with the model of the others."""
    folds = [training.held_out(settings, fold, smooth=smooth) for fold in range(FOLDS)]
    rows, mean, cov = (np.concatenate(part) for part in zip(*folds, strict=True))
    track, dim = training.track, len(training.track.period)
    weight = np.where(track.moving[rows], 1.0, RESTING_WEIGHT)
    return Validation(
        wrap(mean[:, :dim] - track.position[rows], track.period), cov[:, :dim, :dim], weight / weight.sum()
    )


def search(training: Training, fixed: Mapping[str, Any], progress: bool) -> tuple[Settings, dict[str, Any]]:
    """Walk each open setting along its ladder while the held-out error falls. Returns the best, and the errors."""
    losses: dict[Settings, float] = {}
    tried: dict[str, Any] = {}
    with tqdm(desc="validating", unit=" settings", disable=not progress, leave=False) as bar:

        def loss(settings: Settings) -> float:
            if settings not in losses:
                losses[settings] = validate(training, settings).loss
                bar.update()
            return losses[settings]

        best = replace(Settings(), **fixed)
        for name, ladder in LADDERS.items():
            if name in fixed:
                continue
            start = ladder.index(getattr(best, name))
            seen = {start: loss(best)}
            for direction in (1, -1):
                place = start + direction
                while 0 <= place < len(ladder):
                    seen[place] = loss(replace(best, **{name: ladder[place]}))
                    if seen[place] >= loss(best):
                        break
                    best, place = replace(best, **{name: ladder[place]}), place + direction
            tried[name] = [[ladder[place], seen[place]] for place in sorted(seen)]
    return best, {name: {"value": value, "tried": tried.get(name)} for name, value in asdict(best).items()}
