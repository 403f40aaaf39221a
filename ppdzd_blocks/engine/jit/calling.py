"""Call the library's own scalar code from Python, compiled."""

from __future__ import annotations

import ctypes
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from ppdzd_blocks.engine.jit.linking import Source, link
from ppdzd_blocks.engine.jit.translation import Body, Module
from ppdzd_blocks.engine.jit.values import (
    BOOL,
    INT,
    NONE,
    REAL,
    ArrayOf,
    Untranslatable,
    Value,
    constant,
)
from ppdzd_blocks.model.kernels import F, fingerprint, status
from ppdzd_blocks.support.machine_code import DiskCache

SCALARS = {float: REAL, np.float64: REAL, int: INT, np.int64: INT, bool: BOOL, np.bool_: BOOL}
ITEMS = {np.dtype(np.float64).char: REAL, np.dtype(np.int64).char: INT}
C_TYPES = {REAL: ctypes.c_double, INT: ctypes.c_int64, BOOL: ctypes.c_bool}
RESULTS = {REAL: float, INT: int, BOOL: bool, "": lambda result: None}
OTHER_ARRAYS = -1.2345678e308  # returned when the arrays are not those that it was compiled for
# Where NumPy's stable C interface has an array's fields, in bytes, and those of its dtype.
DATA, NDIM, SHAPE, DTYPE, FLAGS = (object.__basicsize__ + 8 * k for k in (0, 1, 2, 5, 6))
CHAR, BYTE_ORDER = object.__basicsize__ + 9, object.__basicsize__ + 10


def cached_njit(function: F) -> F:
    """Compile a function of numbers and arrays for calls from Python, without the GIL.

    It returns one number or None. Kernels may call it too.
    """
    versions: dict[tuple[type, ...], tuple[Any, Any]] = {}
    function.__dict__["entry_point"] = True

    @functools.wraps(function)
    def call(*values: Any) -> Any:
        version = versions.get(tuple(map(type, values)))
        if version and (result := version[0](*values)) != OTHER_ARRAYS:
            return version[1](result)
        if version := _version(function, tuple(map(_kind, values))):
            versions[tuple(map(type, values))] = version
            return version[1](version[0](*values))
        return _by_numba(function)(*values)

    call.__dict__.update(py_func=function, compiles=True)
    overload(call, jit_options={"error_model": "numpy"}, strict=False)(lambda *_: function)
    return call  # type: ignore[return-value]


def digest_of(*parts: object) -> str:
    """The name of some machine code: it covers the parts, and all that compiles them."""
    return hashlib.sha256(repr([_compiler(), *parts]).encode()).hexdigest()[:32]


@functools.cache
def _compiler() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return f"{hashlib.sha256(b''.join(sources)).hexdigest()}{fingerprint(status)}"


def _kind(value: Any) -> Any:
    if type(value) is not np.ndarray:
        return SCALARS.get(type(value))
    plain = value.flags.c_contiguous and value.ndim and value.dtype.byteorder != ">"
    return (
        ArrayOf(ITEMS[value.dtype.char], value.ndim)
        if plain and value.dtype.char in ITEMS
        else None
    )


@functools.cache
def _version(function: Callable[..., Any], kinds: tuple[Any, ...]) -> tuple[Any, Any] | None:
    if None in kinds or not (source := fingerprint(function)):
        return None
    try:
        address, result = link(
            digest_of(source, kinds), lambda: _source(function, kinds), quick=True
        )
    except Untranslatable:
        return None
    parameters: list[Any] = [C_TYPES.get(kind, ctypes.py_object) for kind in kinds]
    return ctypes.CFUNCTYPE(ctypes.c_double, *parameters)(address), RESULTS[result]


@functools.cache
def _by_numba(function: Callable[..., Any]) -> Any:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    if source := fingerprint(function):
        dispatcher._cache = DiskCache(digest_of(source))
    return dispatcher


def _source(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Source:
    """An entry point that takes arrays as Python objects, checks them, and returns a double."""
    module = Module()
    body = Body(module, function, {})

    def read(kind: str, address: str, offset: int) -> Value:
        (place,) = body.emit("ptr", f"getelementptr i8, ptr {address}, i64 {offset}").parts
        return body.emit(kind, f"load {kind}, ptr {place}")

    def require(test: str, field: Value, wanted: int) -> None:
        (holds,) = body.emit(BOOL, f"icmp {test} {field.kind} {field.parts[0]}, {wanted}").parts
        body.lines += [f"br i1 {holds}, label %{(on := body.new())}, label %other", f"{on}:"]

    values = [Value(kind, (f"%p{i}",)) for i, kind in enumerate(kinds)]
    for i, kind in enumerate(kinds):
        if isinstance(kind, ArrayOf):
            (dtype,), (sizes,) = (read("ptr", f"%p{i}", field).parts for field in (DTYPE, SHAPE))
            require("eq", read("i32", f"%p{i}", NDIM), kind.ndim)
            require(
                "eq", read("i8", dtype, CHAR), next(ord(c) for c in ITEMS if ITEMS[c] == kind.item)
            )
            require("ne", read("i8", dtype, BYTE_ORDER), ord(">"))
            (flags,) = read("i32", f"%p{i}", FLAGS).parts
            require("eq", body.emit("i32", f"and i32 {flags}, 1"), 1)  # contiguous
            fields = [
                read("ptr", f"%p{i}", DATA),
                *(read(INT, sizes, 8 * k) for k in range(kind.ndim)),
            ]
            values[i] = Value(kind, tuple(field.parts[0] for field in fields))
    result = body.call(function, values)
    if result != NONE and result.kind not in RESULTS:
        raise Untranslatable("it returns more than a number")
    (number,) = (constant(0.0) if result == NONE else body.to(REAL, result)).parts
    lines = [
        *body.lines,
        f"ret double {number}",
        "other:",
        f"ret double {constant(OTHER_ARRAYS).parts[0]}",
    ]
    parameters = ", ".join(
        f"{kind if kind in C_TYPES else 'ptr'} %p{i}" for i, kind in enumerate(kinds)
    )
    return Source(
        str(module), REAL, parameters, "\n".join(lines), "" if result == NONE else result.kind
    )
