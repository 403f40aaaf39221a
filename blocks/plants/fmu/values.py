"""Which numbers an FMU's variables can take. C would wrap or cut the others with no word."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from ppdzd_blocks.support.checks import Array, show
from ppdzd_blocks.support.errors import DiagramError

REAL = ("Real", "Float32", "Float64")
NOT_NUMBERS = ("String", "Binary", "Clock")
_TRUTH = {"true": "1", "false": "0"}


def size_of(variable: Any) -> int:
    """How many numbers a variable holds. FMI 3 has arrays."""
    return math.prod(variable.shape or ())


def declared(variable: Any, attribute: str) -> Any:
    """An attribute of a variable, or else of its declared type."""
    own = getattr(variable, attribute, None)
    return getattr(variable.declaredType, attribute, None) if own is None else own


def misfit(variable: Any, values: list[Any]) -> str | None:
    """What the variable takes, if its type cannot hold one of these values."""
    kind = variable.type
    if kind in REAL:
        most = float(np.finfo(np.float32 if kind == "Float32" else np.float64).max)
        lost = any(most < abs(value) < math.inf or value != value for value in values)
        return f"numbers up to {most:.3g}" if lost else None
    if kind == "Boolean":
        return None if set(values) <= {0, 1} else "0 or 1"
    if items := sorted(int(item.value) for item in declared(variable, "items") or ()):
        return None if set(values) <= set(items) else f"one of {', '.join(map(str, items))}"
    limits = np.iinfo("int32" if kind in ("Integer", "Enumeration") else kind.lower())
    if all(limits.min <= value <= limits.max and value % 1 == 0 for value in values):
        return None
    return f"whole numbers from {limits.min:,} to {limits.max:,}"


def beyond_range(variable: Any, values: list[Any]) -> str | None:
    """A warning, if a value is outside the range in which the model says that it is valid."""
    for side, sign in (("min", -1), ("max", 1)):
        with contextlib.suppress(TypeError, ValueError):  # it states none
            limit = float(declared(variable, side))
            if any(sign * value > sign * limit for value in values):
                return (
                    f"{variable.name} is set to {show(np.array(values, float))}, and the FMU gives "
                    f"it a {side} of {limit:g}: its results may not be valid there"
                )
    return None


def single_precision(values: Array, last: Array) -> Array:
    """Values rounded towards the last ones, so that they leave no box that holds both."""
    rounded = values.astype(np.float32)
    past = (rounded - values) * (values - last) > 0
    return np.where(past, np.nextafter(rounded, last.astype(np.float32)), rounded).astype(float)


def start_value(variable: Any, given: Any) -> Any:
    """A start value as FMPy takes it. One number stands for every element of an array."""
    if variable.type in NOT_NUMBERS:
        return list(given) if variable.shape and isinstance(given, tuple) else given
    value, unit = given, None
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], str):
        value, unit = given
    shape = tuple(variable.shape or ())
    try:
        if isinstance(value, str):
            words = [_TRUTH.get(word, word) for word in value.lower().split()]
            value = [int(word) if word.isdigit() else float(word) for word in words]
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError
    except ValueError:
        raise DiagramError(f"{variable.name} starts at {given!r}: give numbers") from None
    if array.size != 1 and array.shape not in (shape, (size_of(variable),)):
        raise DiagramError(
            f"{variable.name} has shape {shape}, and its start value has {array.shape}: "
            "give one number" + ", or one for each element" * bool(shape)
        )
    flat = np.resize(array, size_of(variable))
    if allowed := misfit(variable, flat.tolist()):
        raise DiagramError(f"{variable.name} starts at {given!r}: give {allowed}")
    value = flat if shape else flat[0].item()
    return value if unit is None else (value, unit)
