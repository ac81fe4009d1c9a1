"""Plain arrays of numbers, from whatever holds them."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def as_floats(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":
            raise TypeError(f"found {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error})") from None


def is_whole(values: Floats) -> bool:
    """Whether all values but NaN are whole numbers."""
    return not any((part > np.floor(part)).any() for part in (values[:1000], values))


def as_seconds(times: Any, name: str) -> Floats:
    """Times of any shape as seconds. Quantities and durations are converted, also inside lists."""
    if hasattr(times, "rescale"):
        try:
            return np.asarray(times, dtype=np.float64) * float(times.units.astype(np.float64).rescale("s"))
        except ValueError:
            raise ValueError(f"{name} must be in a unit of time, not {times.dimensionality}") from None
    if isinstance(times, list | tuple) and not all(isinstance(entry, int | float | np.floating) for entry in times):
        return as_floats([as_seconds(entry, name) for entry in times], name)
    if isinstance(times, timedelta):
        return np.array(times.total_seconds())
    is_duration = getattr(getattr(times, "dtype", None), "kind", "") == "m"
    return as_floats(np.asarray(times) / np.timedelta64(1, "s") if is_duration else times, name)


def rises(values: Floats) -> bool:
    """Whether values go up as a clock does, allowing for a few glitches."""
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps < 0).sum() <= 0.002 * len(steps) and (steps > 0).sum() >= 0.25 * len(steps))


def refuse_counts(values: Floats) -> None:
    """Spike times are not a few small whole numbers over and over, with 0 or 1 among them."""
    known = values[~np.isnan(values)] if is_whole(values) else values[:0]
    if len(known) < 20 or known.min() not in (0, 1) or known.max() >= 1000:
        return
    tally = np.bincount(known.astype(np.int64))
    # Milliseconds within short trials recur too, but no one value makes up much of them.
    if 4 * np.count_nonzero(tally) <= len(known) <= 25 * tally.max():
        raise ValueError(
            f"these are whole numbers from {known.min():.0f} to {known.max():.0f} that keep recurring, so they are "
            "counts rather than spike times; give counts in a table with a column 'time' and a column per unit"
        )
