"""Columns that are angles."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Floats

TURNS = (2 * np.pi, 360.0)
LEAST_CROSSINGS = 3
"""A column that does not span one of the ``TURNS`` looks circular only if it crosses between its ends this often."""


def centered(values: Any, period: Any) -> Any:
    """Move circular columns to within half a period of zero."""
    return values - period * np.round(values / np.where(period > 0, period, 1)) if np.any(period) else values


def spanned_period(values: Floats) -> float:
    """2 pi or 360, whichever the values span, or else 0."""
    width = _width(values)
    return TURNS[0] if width < 1.05 * TURNS[0] else TURNS[1] if TURNS[1] / 4 < width < 1.05 * TURNS[1] else 0.0


def looks_circular(values: Floats, trial: Any) -> bool:
    """Whether one column passes from one end of its range to the other, and otherwise moves through it."""
    width = np.ptp(values)
    size = np.abs(np.diff(values))[np.diff(trial) == 0]
    across, far = (size > 0.8 * width).sum(), (size > 0.4 * width).sum()
    passes_through = (np.abs(values - values.min() - width / 2) < width / 4).mean() > 0.02
    return bool(passes_through and across >= (1 if is_turn(values) else LEAST_CROSSINGS) and across >= 0.8 * far)


def is_turn(values: Floats) -> bool:
    """Whether the values span a whole turn, in radians or in degrees."""
    return min(abs(_width(values) / turn - 1) for turn in TURNS) < 0.03


def _width(values: Floats) -> float:
    """The range of the values but for one that lies apart, as -1 for lost tracking may."""
    distinct = np.unique(values[np.isfinite(values)])
    return float(min(np.ptp(distinct[1:]), np.ptp(distinct[:-1]))) if len(distinct) > 2 else 0.0
