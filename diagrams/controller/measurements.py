"""What a user tells a controller, as numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT
from ppdzd_blocks.support.checks import Array

SHORT = 32  # up to so many values, Python's own sum is faster than NumPy


def all_usable(values: Array) -> bool:
    if values.size <= SHORT and sum(map(abs, values.tolist())) < LARGEST_MEASUREMENT:
        return True
    return bool(np.abs(values).max() < LARGEST_MEASUREMENT)


def numbers(name: str, value: Any, size: int) -> Array:
    """Flat float64, with NaN for whatever is missing."""
    if value is None:
        return np.full(size, np.nan)
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype.kind not in "fiubO":
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} is {value!r}: give real numbers, or None if missing") from None
    if array.size != size:
        wanted = f"m = {size}, or None if they are missing" if name == "g" else size
        wanted = "one number" if wanted == 1 else wanted
        raise ValueError(f"{name} has {array.size} values: give {wanted}")
    return array.ravel()
