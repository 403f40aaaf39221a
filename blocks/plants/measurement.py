"""Check what a user's function returned, and copy it onto wires, in Python or compiled."""

from __future__ import annotations

import functools
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import literal_unroll, types
from numba.extending import overload

from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array

NOT_A_PAIR, WRONG_F, WRONG_G = 1, 2, 3
NOT_NUMBERS = -1
UNCOUNTED: Any = {"forceinline": True, "_nrt": False}
REAL = (types.Float, types.Integer, types.Boolean)


def store(value: Any, target: Array) -> int:
    """Copy numbers into `target` if there are just as many. Return how many there are."""
    if value is None:
        return 0 if not target.size else NOT_NUMBERS
    try:
        array = np.asarray(value)
    except ValueError:
        return NOT_NUMBERS
    if array.dtype.kind not in "fiub":
        return NOT_NUMBERS
    if array.size == target.size:
        target[:] = array if array.ndim < 2 else array.ravel()
    return array.size


@overload(store, jit_options={"forceinline": True})
def _store(value, target):  # type: ignore[no-untyped-def]  # numba compares the annotations
    def number(value, target):  # type: ignore[no-untyped-def]
        if target.size == 1:
            target[0] = value
        return 1

    def sequence(value, target):  # type: ignore[no-untyped-def]
        if len(value) == target.size:
            for i in range(target.size):
                target[i] = value[i]
        return len(value)

    def mixed(value, target):  # type: ignore[no-untyped-def]
        i = 0
        for item in literal_unroll(value):
            if i < target.size:
                target[i] = item
            i += 1
        return i

    if isinstance(value, REAL):
        return number
    if isinstance(value, types.NoneType) or (isinstance(value, types.BaseTuple) and not len(value)):
        return lambda value, target: 0
    if isinstance(value, types.Array) and value.ndim != 1:
        return lambda value, target: store(value.ravel(), target)
    if isinstance(getattr(value, "dtype", None), REAL):
        return sequence
    if isinstance(value, types.BaseTuple) and all(isinstance(item, REAL) for item in value):
        return mixed
    return lambda value, target: NOT_NUMBERS


@kernel
def _store_both(cost: Any, constraints: Any, f: Array, g: Array, got: Array) -> int:
    size = store(cost, f)
    if size != f.size:
        got[0] = size
        return WRONG_F
    size = store(constraints, g)
    if size != g.size:
        got[0] = size
        return WRONG_G
    return 0


@functools.cache
def _packer(size: int) -> Any:
    return struct.Struct(f"{size}d").pack_into


def store_pair(value: Any, f: Array, g: Array, got: Array) -> int:
    """Copy (f, g), or f alone if g is empty. Return a status, with the wrong length in `got`."""
    if type(value) is tuple and len(value) == 2 and len(f) == 1:  # the usual cases, quickly
        cost, values = value
        if isinstance(cost, float):
            f[0] = cost
            if type(values) is np.ndarray and values.dtype is g.dtype and values.shape == g.shape:
                g[...] = values
                return 0
            if type(values) is list:
                try:
                    _packer(len(g))(g, 0, *values)
                    return 0
                except (struct.error, TypeError):
                    pass
    pair = isinstance(value, tuple | list) and len(value) == 2
    if pair and (g.size or f.size != 2 or value[1] is None or np.ndim(value[1])):
        return _store_both(value[0], value[1], f, g, got)
    return NOT_A_PAIR if g.size else _store_both(value, None, f, g, got)


def _is_plain(value: Any) -> bool:
    """Whether a numba type is a pair of numbers or flat arrays."""
    parts: Any = getattr(value, "types", ())
    flat = [isinstance(part, types.Array) and part.ndim == 1 for part in parts]
    return len(parts) == 2 and flat[1] and (flat[0] or isinstance(parts[0], REAL))


@overload(store_pair, jit_options=UNCOUNTED)
def _store_plain_pair(value, f, g, got):  # type: ignore[no-untyped-def]
    """The usual case needs no reference counting, which would cost as much as a small plant."""
    if _is_plain(value):
        return lambda value, f, g, got: _store_both(value[0], value[1], f, g, got)
    return None


@overload(store_pair, jit_options={"forceinline": True})
def _store_pair(value, f, g, got):  # type: ignore[no-untyped-def]
    def pair(value, f, g, got):  # type: ignore[no-untyped-def]
        return _store_both(value[0], value[1], f, g, got)

    def alone(value, f, g, got):  # type: ignore[no-untyped-def]
        return NOT_A_PAIR if g.size else _store_both(value, None, f, g, got)

    def either(value, f, g, got):  # type: ignore[no-untyped-def]
        if len(value) == 2 and (g.size or f.size != 2):
            return _store_both(value[0], value[1], f, g, got)
        return NOT_A_PAIR if g.size else _store_both(value, None, f, g, got)

    if _is_plain(value):
        return None
    if isinstance(value, types.BaseTuple) and len(value) == 2:
        return either if isinstance(value[1], REAL) else pair
    return either if isinstance(value, types.List) else alone


def explain_pair(status: int, arrays: Mapping[str, Array]) -> str:
    """What a status of `store_pair` means."""
    if status == NOT_A_PAIR:
        return "its function must return the pair (f, g): the cost, and the constraints' values"
    port, got = ("f" if status == WRONG_F else "g"), int(arrays["got"][0])
    wanted = arrays[port].size
    if got == NOT_NUMBERS:
        return f"the {port} that it returned is not real numbers: return {wanted} of them"
    remedy = f"or declare m={got}" if port == "g" else "one per agent in a decentralized loop"
    return f"it returned {port} of length {got}, not {wanted}: return {wanted}, {remedy}"
