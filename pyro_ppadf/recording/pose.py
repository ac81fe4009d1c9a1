"""What trackers add to a path: a likelihood for each point, and body parts to average or to take a heading from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import headers
from .arrays import Floats
from .choices import Choices, log
from .containers import Behavior
from .headers import listing
from .lost import placeholders
from .table import Table

LEAST_CONFIDENCE = {"likelihood": 0.6, "score": 0.2}
"""The cut-offs that DeepLabCut and SLEAP themselves apply by default."""

_PLAIN = ("likelihood", "confidence", "conf")
"""Other words, such as "score" or "prob", rate the tracking only beside the name of a body part."""


def confidence_columns(table: Table) -> dict[int, tuple[str, str]]:
    """Each column that rates the tracking, with its body part ("" for all) and its key in ``LEAST_CONFIDENCE``."""
    parts = {found[0] for name in table.names if (found := headers.split_axis(name))}
    rated = {k: found for k, name in enumerate(table.names) if (found := headers.split_confidence(name))}
    return {
        index: (part, "score" if word == "score" else "likelihood")
        for index, (part, word) in rated.items()
        if table.is_numeric(index) and (word in _PLAIN or (part and part in {*parts, "instance", "tracking"}))
    }


def without_unlikely(table: Table, indices: Sequence[int], values: Floats, choices: Choices) -> Floats:
    """The values of these columns, with NaN where the tracker doubted them."""
    parts = [found[0] if (found := headers.split_axis(table.names[k])) else None for k in indices]
    values, rated, used = values.copy(), confidence_columns(table), False
    for index, (part, kind) in rated.items():
        own = np.array([k not in rated and part in ("", owner) for k, owner in zip(indices, parts, strict=True)])
        rating = np.where(np.isnan(values[:, own]).all(1), np.nan, table.numbers(index, choices))
        values[np.ix_(doubted(rating, table.names[index], kind, choices), own)] = np.nan
        used |= bool(own.any())
    for index, name in enumerate(() if used else table.names):
        spare = "likelihood" in headers.words(name) and index not in indices and table.is_numeric(index)
        if spare and (table.numbers(index, choices) < _least("likelihood", choices)).any():
            log.warning("%r is low in places, but is not used; call it 'likelihood' if it rates these columns", name)
            return values
    if choices.min_likelihood and not used:
        warn_of_no_likelihood(choices)
    return values


def warn_of_no_likelihood(choices: Choices) -> None:
    log.warning("%s has no effect, since no 'likelihood' rates these columns", choices.option("min_likelihood"))


def doubted(rating: Floats, name: str, kind: str, choices: Choices) -> Any:
    """Where a tracker's rating is too low, with a warning. ``kind`` is a key of ``LEAST_CONFIDENCE``."""
    if (low := rating < (least := _least(kind, choices))).any():
        found = f"{low.sum()} of {len(low)} samples, where {name!r} is below {least:g}"
        log.warning("left out %s; %s sets this limit", found, choices.option("min_likelihood"))
    return low


def without_stated(behavior: Behavior, choices: Choices) -> Behavior:
    """The behaviour with NaN for the values that the user says stand for lost tracking."""
    if not choices.lost:
        return behavior
    # The tolerance finds a value that was stored in single precision.
    lost: Any = np.isclose(behavior.values[..., None], choices.lost, rtol=1e-7, atol=0).any(-1)
    stated = " or ".join(f"{value:g}" for value in choices.lost)
    log.warning("left out %d of %d samples, where tracking is %s", lost.any(1).sum(), len(lost), stated)
    return replace(behavior, values=np.where(lost, np.nan, behavior.values))


def part_columns(names: Sequence[str], part: str) -> list[str]:
    """The columns of one body part, in the order x, y, z."""
    axes = {found[1]: n for n in names if (found := headers.split_axis(n)) and found[0] == headers.words(part) != ""}
    return [axes[axis] for axis in sorted(axes)]


def needed_columns(names: Sequence[str], choices: Choices) -> list[str]:
    """The columns that the chosen parts and heading are made of."""
    needed: dict[str, None] = {}
    for key in ("parts", "heading"):
        for part in getattr(choices, key):
            if len(columns := part_columns(names, part)) < 1 + (key == "heading"):
                known = list(dict.fromkeys(f[0] for name in names if (f := headers.split_axis(name)) and f[0]))
                raise ValueError(
                    f"there is no body part {part!r} for {choices.option(key)}; there are {listing(known)}"
                )
            needed |= dict.fromkeys(columns)
    return list(needed)


def from_parts(behavior: Behavior, choices: Choices) -> Behavior:
    """The mean of the chosen parts as x and y, and the heading. Either is lost wherever one of its parts is."""
    needed_columns(behavior.columns, choices)
    points = {part: _points(behavior, part) for part in dict.fromkeys((*choices.parts, *choices.heading))}
    columns: dict[str, Floats] = {}
    if choices.parts:
        axes = min(points[part].shape[1] for part in choices.parts)
        columns |= zip("xyz", np.mean([points[part][:, :axes] for part in choices.parts], axis=0).T, strict=False)
    if choices.heading:
        tail, head = (points[part][:, :2] for part in choices.heading)
        across, up = (head - tail).T
        columns["heading"] = np.where((across == 0) & (up == 0), np.nan, np.arctan2(up, across) % (2 * np.pi))
    period = np.array([2 * np.pi * (name == "heading") for name in columns])
    return replace(behavior, values=np.column_stack(list(columns.values())), columns=tuple(columns), period=period)


def without_placeholders(behavior: Behavior, period: Floats) -> Floats:
    """The values with NaN for placeholders, which could no longer be told once they are mixed with other values."""
    values, rows = behavior.values.copy(), np.flatnonzero(~np.isnan(behavior.values).any(1))
    times = behavior.times[rows]
    trial = np.zeros(len(rows)) if behavior.restarts is None else behavior.restarts.at(times)
    if (lost := placeholders(times, values[rows], period, trial)).any():
        counts = lost.sum(), len(lost), listing(behavior.columns)
        log.warning("left out %d of %d samples of %s, where tracking jumps to a fixed value", *counts)
        values[rows[lost]] = np.nan
    return values


def _least(kind: str, choices: Choices) -> float:
    return LEAST_CONFIDENCE[kind] if choices.min_likelihood is None else choices.min_likelihood


def _points(behavior: Behavior, part: str) -> Floats:
    names = part_columns(behavior.columns, part)
    values = behavior.values[:, [behavior.columns.index(name) for name in names]]
    own = replace(behavior, values=values, columns=tuple(names), period=None)
    return without_placeholders(own, np.zeros(len(names)))
