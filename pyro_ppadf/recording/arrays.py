"""Plain arrays of numbers, from whatever holds them."""

from __future__ import annotations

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
