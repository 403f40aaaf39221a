"""Turn what users pass into float64, or say what is wrong with it."""

from __future__ import annotations

import importlib
import numbers
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.shapes import MatrixWidth, dimensions, fits, is_matrix, width_of

Array = NDArray[np.float64]
REAL = (int, float, numbers.Real)  # the first two only save time
MOST_CHANNELS = 10**6  # a step of a wider signal takes seconds, so a larger size is a slip


def require(module: str, user: str, libraries: str) -> ModuleType:
    """An optional library, or an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs a library that cannot be imported ({error}): pip install {libraries}"
        ) from error


def show(value: Any) -> str:
    """A number or a vector as it appears in a message."""
    flat = np.ravel(value)
    text = ", ".join(f"{v:.10g}" for v in flat[:12]) + (", ..." if flat.size > 12 else "")
    return text if flat.size == 1 else f"[{text}]"


def vector(name: str, value: Any, *, infinite: bool = False) -> Array:
    """A read-only float64 copy of a number or a flat sequence of numbers."""
    return entries(name, value, infinite=infinite, axes=1)


def entries(name: str, value: Any, *, infinite: bool = False, axes: int = 2) -> Array:
    """Like `vector`, but a matrix is taken too."""
    if isinstance(value, range):
        size(f"the length of {name}", len(value[: 2**62]))
    try:
        if value is None or np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        array = np.array(value, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise DiagramError(f"{name} must be a number or a list of numbers, not {value!r}") from None
    if array.ndim > axes:
        wanted = "a number or a flat list" if axes == 1 else "a number, a vector or a matrix"
        raise DiagramError(f"{name} has shape {array.shape}: give {wanted}")
    if np.count_nonzero(np.isnan(array) if infinite else ~np.isfinite(array)):  # faster than any()
        raise DiagramError(f"{name} is {show(array)}: give finite numbers")
    array.flags.writeable = False
    return array


def positive(name: str, value: Any, *, zero: bool = False) -> Array:
    """Like `vector`, with every entry above zero (or, with `zero`, not below it)."""
    array = vector(name, value)
    if np.count_nonzero(array < 0 if zero else array <= 0):
        wanted = "zero or a positive value" if zero else "a positive value"
        raise DiagramError(f"{name} is {show(array)}: give {wanted}")
    return array


def positive_number(name: str, value: Any, *, zero: bool = False) -> float:
    """One number above zero (or, with `zero`, not below it)."""
    array = positive(name, value, zero=zero)
    if array.size != 1:
        raise DiagramError(f"{name} is {show(array)}: give one number")
    return float(array[0])


def count(name: str, value: Any, least: int = 0) -> int:
    """A whole number that is at least `least`."""
    number: Any = value
    if not (isinstance(value, REAL) and least <= number < np.inf and number % 1 == 0):
        raise DiagramError(f"{name} is {value!r}: give a whole number, {least} or more")
    return int(number)


def size(name: str, value: Any, least: int = 0, most: int = MOST_CHANNELS) -> int:
    """A `count` of things that each take memory, such as channels or ports."""
    if (number := count(name, value, least)) > most:
        raise DiagramError(f"{name} is {number:,}, and the limit is {most:,}: give a smaller one")
    return number


def as_width(name: str, value: Any) -> int:
    """A width from a `size`, or from a matrix's (rows, columns)."""
    if is_matrix(value) or (type(value) is int and 0 <= value <= MOST_CHANNELS):
        return value
    if not (isinstance(value, tuple | list | np.ndarray) and len(value) == 2):
        return size(name, value)
    width = MatrixWidth(*(size(name, length) for length in value))
    size(f"the number of entries in {name}", width)
    return width


def fit(name: str, value: Array, width: int) -> Array:
    """One value per channel, from one for all or one for each."""
    if value.size not in (1, width):
        raise DiagramError(
            f"{name} has {value.size} values for {width} channels: give one value or {width}"
        )
    return value.repeat(width) if value.size == 1 else value.flatten()


def positive_each(name: str, value: Any, width: int, *, zero: bool = False) -> Array:
    """A `positive` value for each channel, from one for all or one for each."""
    return fit(name, positive(name, value, zero=zero), width)


def own_width(*values: Array, default: str = "n") -> int | str:
    """The width that per-channel parameters fix, or the symbol `default` if all are scalars."""
    widths = [width_of(value.shape) for value in values if value.size != 1]
    matrices = [width for width in widths if is_matrix(width)]
    for other in widths if matrices else ():
        if not fits(other, matrices[0]):
            raise DiagramError(
                f"its arguments have the shapes {dimensions(matrices[0])} and {dimensions(other)}: "
                "give each the same shape, or one number"
            )
    single = (width_of(value.shape) for value in values if value.shape == (1, 1))
    return next(iter(matrices or widths or single), default)
