"""Choose the settings by decoding held-out folds of the training range."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..engines.compiled.ahead import compiling_ahead
from ..parallel import in_threads
from ..recording.angles import centered
from ..recording.arrays import Floats
from .settings import LATENT, SCORED, TUNINGS, Settings
from .training import FOLDS, Training
from .window import log

LADDERS: dict[str, tuple[Any, ...]] = {
    "dead_time": (0.0, 0.01, 0.02, 0.06, 0.12, 0.25),
    "directional": (False, True),
    "tuning": TUNINGS,
    "latents": (0, 16),
    "restart_rate": (0.0, 1e-4),
    "smoothing": (0.02, 0.05, 0.12, 0.25),
    "confinement": (0.0, 1.0, 2.0, 4.0, 8.0),
    "wander": (0.0, 0.15, 0.5, 1.5),
    "diffusion": (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0),
    "lag": (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5),
    "regimes": (1, 3),
    "preference": (0.0, 0.5),
    "velocity": (False, True),
    "lead": (-0.32, -0.24, -0.16, -0.12, -0.08, -0.04, 0.0, 0.04, 0.08, 0.12, 0.16, 0.24, 0.32),
    "snap": (0.0, 0.04, 0.08, 0.16),
}
SECOND_PASS = ("wander", "diffusion", "confinement")
"""These depend most on the others, so they are revisited."""

MARGIN, SURE = 0.003, 1.0
"""A setting moves only if that cuts the held-out error by this fraction, and by this many standard errors."""

MARGINS = {"velocity": 0.03, "regimes": 0.01, "latents": 0.03}
"""These must win by more: velocity lets ``infer`` tell movement from jitter, and the others cost time."""

RAMPS_SUIT = 2.0
"""Latents need log-linear tuning, so they are tried only where its held-out error is within this factor of the best."""

BLOCK = 100
"""Held-out errors this many rows apart, about ten seconds, count as independent."""

LATE_BLOCKS = 15
"""Fields drift along the path with experience, which shows only in a fold later than its training. So ``lead`` is
judged on the fewest last folds that have this many blocks."""

ROUND: dict[str, Any] = {"confinement": 4.0, "preference": 0.5, "regimes": 3, "wander": 0.15}
"""Where the search starts if every column is an angle: a head is often still, and meets no walls."""

IMPLIED: dict[tuple[str, Any], dict[str, Any]] = {
    ("regimes", 1): {"components": 4},
    ("regimes", 2): {"components": 2},
    ("regimes", 3): {"components": 2},
    ("tuning", "log-linear"): {"restart_rate": 0.0},
    ("latents", 16): LATENT,
}
"""Defaults that go with a choice. Regimes bring Gaussians of their own, and ramps leave no place to be lost in."""


class Fold(NamedTuple):
    """Held-out errors ``[T, d]`` in units of the behaviour's spread, the filter's covariances, and weights."""

    error: Floats
    cov: Floats
    weight: Floats


def validate(training: Training, settings: Settings, *, smooth: bool = False) -> list[Fold]:
    """Decode each fold with the model of the others."""

    def decode(fold: int) -> Fold:
        rows, mean, cov = training.held_out(settings, fold, smooth=smooth)
        return Fold(centered(mean - training.track.position[rows], training.track.period), cov, training.weight[rows])

    return in_threads(decode, range(FOLDS), training.workers)


def _distances(folds: Sequence[Fold]) -> tuple[Floats, Floats]:
    error, _, weight = (np.concatenate(part) for part in zip(*folds, strict=True))
    return np.linalg.norm(error, axis=1), weight / weight.sum()


def mean_error(folds: Sequence[Fold]) -> float:
    """The weighted mean distance."""
    return float(np.dot(*_distances(folds)))


def gain(new: Sequence[Fold], old: Sequence[Fold]) -> tuple[float, float]:
    """By what fraction the error falls, and the standard error of that.

    It is the mean of two changes: in the typical distance, and in the root mean square, which sees rare large errors.
    Those come in episodes, so the standard error is taken from blocks of time.
    """
    (ours, weight), (theirs, _) = _distances(new), _distances(old)
    both = np.array([ours, theirs])
    terms = (both**0.5 * 2 / (both**0.5 @ weight).mean() + both**2 / 2 / (both**2 @ weight).mean()) / 2
    change, block = terms[1] - terms[0], np.arange(len(weight)) // BLOCK
    return float(weight @ change), float(np.linalg.norm(np.bincount(block, weight * (change - weight @ change))))


def guessing_error(training: Training) -> float:
    """The mean error of a decoder that always answers with the mean."""
    position, weight = training.track.position[training.usable], training.weight[training.usable]
    period, weight = training.track.period, weight / weight.sum()
    mean = np.where(period > 0, np.angle(weight @ np.exp(1j * position)), weight @ position)
    return float(weight @ np.linalg.norm(centered(position - mean, period), axis=1))


def search(training: Training, given: Mapping[str, Any], progress: bool) -> tuple[Settings, dict[str, Any]]:
    """Choose each open setting in turn. Returns the best, and why."""
    period = training.track.period
    choices: dict[str, dict[str, Any]] = {name: {"why": "given"} for name in given}
    choices |= {name: {"why": "not with temper"} for name in SCORED if given.get("temper")}
    choices |= {name: {"why": "not with latents"} for name in LATENT if given.get("latents")}
    if given.get("latents") and (obstacle := training.obstacle_to_latents(given["latents"])):
        raise ValueError(f"latents={given['latents']} {obstacle}; lower it, or set it to 0")
    start = {"velocity": len(period) <= 3} | (ROUND if period.all() and not given.get("temper") else {})
    best = _moved(Settings(), start | dict(given), given)
    names = [name for name in (*LADDERS, *SECOND_PASS) if name not in given]
    with compiling_ahead(_later_filters(best, names, len(period)) if training.workers > 1 else []):
        for name in tqdm(names, desc="validating", unit=" settings", disable=not progress, leave=False):
            if best.latents and name != "snap":
                choices[name] = {"why": "not with latents" if name in LATENT else "not searched with latents"}
                continue
            reason = _against_latents(best, training, given) if name == "latents" else _pointless(name, best, training)
            if reason:
                best, choices[name] = _moved(best, {name: 0}, given), {"why": reason}
            else:
                best, choices[name] = _walk(training, best, name, given)
    default = {"why": "default"}
    if best.latents:  # what was chosen before them no longer stands
        choices |= {name: {"why": "not with latents"} for name in (*LATENT, "directional") if name not in given}
    return best, {name: {"value": value, **choices.get(name, default)} for name, value in asdict(best).items()}


def _later_filters(start: Settings, names: Sequence[str], dim: int) -> list[tuple[int, int, bool]]:
    """The sizes of the state and of what is sensed that the search will try after its first, and if they mix."""
    sizes = {"directional": (2 * dim, dim), "velocity": (dim, dim)} if start.velocity else {}
    mixed = start.components > 1 or start.restart_rate > 0 or start.regimes > 1
    return [(*size, mixed) for name, size in sizes.items() if name in names]


def _walk(training: Training, start: Settings, name: str, given: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Go along a ladder while the held-out error falls. The end of the walk stands if it is surely better."""
    ladder, seen = LADDERS[name], dict[int, list[Fold]]()

    def folds(place: int) -> list[Fold]:
        if place not in seen:
            found = validate(training, _moved(start, {name: ladder[place]}, given))
            rows = np.cumsum([len(fold.weight) for fold in found[::-1]])
            seen[place] = found[-1 - int(rows.searchsorted(LATE_BLOCKS * BLOCK)) :] if name == "lead" else found
        return seen[place]

    best = first = ladder.index(getattr(start, name))
    folds(first)
    for step in (1, -1):
        try:
            while 0 <= best + step < len(ladder) and gain(folds(best + step), folds(best))[0] > MARGIN:
                best += step
        except ValueError as error:
            log.warning("validation passed over %s=%s: %s", name, ladder[best + step], error)
    fall, doubt = gain(folds(best), folds(first))
    chosen = best if fall > max(MARGINS.get(name, MARGIN), SURE * doubt) else first
    errors = [[ladder[place], mean_error(seen[place])] for place in sorted(seen)]
    return _moved(start, {name: ladder[chosen]}, given), {"why": "validation", "errors": errors}


def _moved(settings: Settings, changes: Mapping[str, Any], given: Mapping[str, Any]) -> Settings:
    """The settings with some changes, and with the defaults that then go with them."""
    implied = {name: value for change in changes.items() for name, value in IMPLIED.get(change, {}).items()}
    return replace(settings, **implied | dict(changes) | dict(given))


def _against_latents(settings: Settings, training: Training, given: Mapping[str, Any]) -> str | None:
    if obstacle := training.obstacle_to_latents(LADDERS["latents"][-1]):
        return obstacle
    if barred := [name for name, value in LATENT.items() if given.get(name, value) != value]:
        return f"not with this {barred[0]}"
    best = mean_error(validate(training, settings))
    with suppress(ValueError):  # the walk over tunings has reported it
        if mean_error(validate(training, _moved(settings, {"tuning": "log-linear"}, given))) <= RAMPS_SUIT * best:
            return None
    return "needs log-linear tuning, which does not suit these units"


def _pointless(name: str, settings: Settings, training: Training) -> str | None:
    is_round = training.track.period.all()
    reasons = {
        "history models the bursts": name == "dead_time" and settings.history,
        "not tried with more than three columns": name == "velocity" and len(training.track.period) > 3,
        "needs velocity": name in ("directional", "wander", "lead") and not settings.velocity,
        "needs fields": name in ("restart_rate", "smoothing") and settings.tuning != "fields",
        "needs confinement": name == "preference" and not settings.confinement,
        "a circle has no walls": is_round and (name == "snap" or (name == "confinement" and not settings.preference)),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
