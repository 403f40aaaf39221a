"""What a user tells a controller, as numbers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT
from ppdzd_blocks.support.checks import Array

FLOAT = np.dtype(np.float64)


def all_usable(values: Array) -> bool:
    if math.hypot(*values.tolist()) < LARGEST_MEASUREMENT:  # the usual case, quickly
        return True
    return bool((np.abs(values) < LARGEST_MEASUREMENT).all())


def numbers(name: str, value: Any, size: int) -> Array:
    """Flat float64, with NaN for whatever is missing."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.size == size:
        return value if value.ndim == 1 else value.ravel()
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
