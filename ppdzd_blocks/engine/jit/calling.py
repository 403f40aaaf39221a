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
    typed,
)
from ppdzd_blocks.model.kernels import F, fingerprint, status
from ppdzd_blocks.support.machine_code import DiskCache

SCALARS = {float: REAL, np.float64: REAL, int: INT, np.int64: INT, bool: BOOL, np.bool_: BOOL}
ITEMS = {np.dtype(np.float64).char: REAL, np.dtype(np.int64).char: INT}
# Python's own functions that read a number, and that make one.
READERS = {REAL: "PyFloat_AsDouble", INT: "PyLong_AsLongLong"}
MAKERS = {REAL: "PyFloat_FromDouble", INT: "PyLong_FromLongLong", BOOL: "PyBool_FromLong"}
FAST_CALL = 0x80  # METH_FASTCALL
TYPE, ITEM = object.__basicsize__ - 8, tuple.__basicsize__  # of an object, and a tuple's first
# Where NumPy's stable C interface has an array's fields, in bytes, and those of its dtype.
DATA, NDIM, SHAPE, DTYPE, FLAGS = (object.__basicsize__ + 8 * k for k in (0, 1, 2, 5, 6))
CHAR, BYTE_ORDER = object.__basicsize__ + 9, object.__basicsize__ + 10


def cached_njit(function: F) -> F:
    """Compile a function of numbers and arrays for calls from Python, without the GIL.

    It returns one number or None. Kernels may call it too.
    """
    function.__dict__["entry_point"] = True

    def first_call(*values: Any) -> Any:
        """With arguments of these kinds. Each version hands on those that are not its own."""
        if address := _version(function, tuple(map(_kind, values))):
            latest[0] = version = _built_in(address, tuple(map(type, values)), latest[0])
            return version(*values)
        return _by_numba(function)(*values)

    latest: list[Callable[..., Any]] = [first_call]

    @functools.wraps(function)
    def call(*values: Any) -> Any:
        return latest[0](*values)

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
def _version(function: Callable[..., Any], kinds: tuple[Any, ...]) -> int | None:
    if None in kinds or not (source := fingerprint(function)):
        return None
    try:
        return link(digest_of(source, kinds), lambda: _source(function, kinds), quick=True).address
    except Untranslatable:
        return None


class _Method(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def _built_in(address: int, types: tuple[type, ...], otherwise: Any) -> Callable[..., Any]:
    """A built-in function of Python's, since ctypes takes ten times as long over the arguments."""
    method = _Method(b"compiled", address, FAST_CALL, None)
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    make = kind(("PyCFunction_NewEx", ctypes.pythonapi))
    return make(ctypes.addressof(method), (otherwise, *types, None, method), None)


@functools.cache
def _by_numba(function: Callable[..., Any]) -> Any:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    if source := fingerprint(function):
        dispatcher._cache = DiskCache(digest_of(source))
    return dispatcher


def _source(function: Callable[..., Any], kinds: tuple[Any, ...]) -> Source:
    """The code of a `_built_in`: it checks and unpacks the arguments, and lets go of the GIL."""
    module = Module()
    body = Body(module, function, {})

    def read(kind: str, address: str, offset: int) -> Value:
        (place,) = body.emit("ptr", f"getelementptr i8, ptr {address}, i64 {offset}").parts
        return body.emit(kind, f"load {kind}, ptr {place}")

    def require(test: str, field: Value, wanted: object, otherwise: str = "other") -> None:
        (holds,) = body.emit(BOOL, f"icmp {test} {typed(field)}, {wanted}").parts
        body.lines += [f"br i1 {holds}, label %{(on := body.new())}, label %{otherwise}", f"{on}:"]

    def python(kind: str, name: str, *values: Value) -> Value:
        module.declarations.add(f"declare {kind} @{name}({', '.join(v.kind for v in values)})")
        return body.emit(kind, f"call {kind} @{name}({typed(*values)})")

    def unpack(kind: Any, given: Value) -> Value:
        if kind == BOOL:
            return body.emit(BOOL, f"trunc {typed(python('i32', 'PyObject_IsTrue', given))} to i1")
        if kind in READERS:
            return python(kind, READERS[kind], given)
        (array,) = given.parts
        (dtype,), (sizes,) = (read("ptr", array, field).parts for field in (DTYPE, SHAPE))
        require("eq", read("i32", array, NDIM), kind.ndim)
        require("eq", read("i8", dtype, CHAR), next(ord(c) for c in ITEMS if ITEMS[c] == kind.item))
        require("ne", read("i8", dtype, BYTE_ORDER), ord(">"))
        require(
            "eq", body.emit("i32", f"and {typed(read('i32', array, FLAGS))}, 1"), 1
        )  # contiguous
        fields = [read("ptr", array, DATA), *(read(INT, sizes, 8 * k) for k in range(kind.ndim))]
        return Value(kind, tuple(field.parts[0] for field in fields))

    parameters = Value("ptr", ("%values",)), Value(INT, ("%count",))
    require("eq", parameters[1], len(kinds))
    values = []
    for i, kind in enumerate(kinds):
        given, (wanted,) = (
            read("ptr", "%values", 8 * i),
            read("ptr", "%own", ITEM + 8 + 8 * i).parts,
        )
        require("eq", read("ptr", given.parts[0], TYPE), wanted)
        values.append(unpack(kind, given))
        if kind == INT:  # it may not fit
            require("eq", python("ptr", "PyErr_Occurred"), "null", "raised")
    thread = python("ptr", "PyEval_SaveThread")
    result = body.call(function, values)
    module.declarations.add("declare void @PyEval_RestoreThread(ptr)")
    body.lines.append(f"call void @PyEval_RestoreThread({typed(thread)})")
    if result == NONE:
        made = read("ptr", "%own", ITEM + 8 + 8 * len(kinds))
        module.declarations.add("declare void @Py_IncRef(ptr)")
        body.lines.append(f"call void @Py_IncRef({typed(made)})")
    elif result.kind in MAKERS:
        number = result if result.kind == REAL else body.to(INT, result)
        made = python("ptr", MAKERS[result.kind], number)
    else:
        raise Untranslatable("it returns more than a number")
    body.lines += [f"ret {typed(made)}", "raised:", "ret ptr null", "other:"]
    no_keywords = Value("ptr", ("null",))
    made = python("ptr", "PyObject_Vectorcall", read("ptr", "%own", ITEM), *parameters, no_keywords)
    lines = "\n".join([*body.lines, f"ret {typed(made)}"])
    return Source(str(module), "ptr", f"ptr %own, {typed(*parameters)}", lines)
