"""Kernels: the small functions that hold a block's mathematics."""

from __future__ import annotations

import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted, lower_builtin, overload, register_jitable, type_callable

Kernel = Callable[..., Any]
F = TypeVar("F", bound=Kernel)


def kernel(function: F) -> F:
    """Mark a function as one that numba can compile, so that it runs inside the engine.

    Use it on a block's `evaluate`, `derivative` or `update` (which then take no `self`), on a hard
    set's `project`, and on any function that those call. Called from Python, it is still the plain
    function. Compiling fixes the globals that it reads. Write scalar loops that allocate nothing:
    array expressions are several times slower on short vectors.
    """
    if function.__closure__ and (digest := fingerprint(function)):
        # Machine code from the disk cache is linked by name, so each closure needs its own.
        function.__qualname__ += f"_{digest[:12]}"
    function.__dict__["compiles"] = True
    checked = not _is_ours(function)
    register_jitable(error_model="numpy", forceinline=True, boundscheck=checked)(function)
    return function


def cached_njit(function: F) -> F:
    """`numba.njit` without the GIL, cached on disk if there is a folder to write to.

    numba does not notice changes in other files, so the function must call only its neighbours.
    """
    compile_ = functools.partial(numba.njit, nogil=True, error_model="numpy")
    try:
        compiled: Any = compile_(cache=True)(function)
    except RuntimeError:
        compiled = compile_()(function)
    return compiled


def status(returned: int | None) -> int:
    """What a kernel returned, as a status."""
    return returned or 0


@overload(status)
def _status(returned):  # type: ignore[no-untyped-def]  # numba compares the annotations
    if isinstance(returned, numba.types.NoneType):
        return lambda returned: 0
    if isinstance(getattr(returned, "type", returned), numba.types.Integer):
        return lambda returned: 0 if returned is None else returned + 0
    raise TypeError("a kernel writes its outputs in place, and returns None or an integer status")


def compact() -> None:
    """Called in a kernel, this has it compiled for size and never inlined.

    That halves the time to compile code which runs too seldom for its speed to matter.
    """


@type_callable(compact)
def _type_compact(context: Any) -> Any:
    return lambda: numba.types.none


@lower_builtin(compact)
def _lower_compact(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.function.attributes.discard("alwaysinline")
    for attribute in ("noinline", "minsize", "optsize"):
        builder.function.attributes.add(attribute)
    return context.get_dummy_value()


def compiles(function: Any) -> bool:
    """Whether the function runs inside the engine, not as a call back into Python."""
    return is_jitted(function) or getattr(function, "compiles", False) is True


def compiled_if(*callees: object) -> Callable[[F], F]:
    """`kernel` for a closure, provided that the functions it calls compile too."""
    return kernel if all(map(compiles, callees)) else lambda function: function


def kernel_of(owner: object, role: str) -> Kernel | None:
    """A kernel by attribute name. A compiled one is static even without `staticmethod`."""
    found = getattr(owner, role, None)
    if inspect.ismethod(found) and compiles(found.__func__):
        return found.__func__
    return found


def arguments(function: Kernel | None) -> tuple[str, ...]:
    """The names by which a kernel asks for its arrays."""
    if function is None:
        return ()
    bound = inspect.ismethod(function)
    inner = inspect.unwrap(function) if hasattr(function, "__wrapped__") else function
    code = getattr(inner, "__code__", None)
    if code is None:
        return tuple(inspect.signature(function).parameters)
    return tuple(code.co_varnames[bound : code.co_argcount])


@functools.lru_cache(maxsize=1024)
def fingerprint(function: Kernel) -> str | None:
    """A digest of all the source that a kernel can reach, or None if some of it is the user's."""
    digest = hashlib.sha256()
    pending: list[Any] = [function]
    seen: dict[int, int] = {}
    while pending:
        item = pending.pop()
        item = getattr(item, "py_func", item)
        if isinstance(item, int | float | str | tuple | None):
            digest.update(repr(item).encode())
        elif not isinstance(item, types.FunctionType):
            continue
        elif id(item) in seen:
            digest.update(f"#{seen[id(item)]}".encode())
        elif _is_ours(item):
            seen[id(item)] = len(seen)
            digest.update(f"{item.__module__}.{item.__code__.co_qualname}".encode())
            digest.update(_source_digest(item.__code__.co_filename))
            pending.extend(_references(item))
        elif not item.__module__.startswith(("numba.", "numpy.")):
            return None
    return digest.hexdigest()


def _is_ours(function: Kernel) -> bool:
    return (function.__module__ or "").startswith("ppdzd_blocks.")


@functools.cache
def _source_digest(filename: str) -> bytes:
    return hashlib.sha256(Path(filename).read_bytes()).digest()


def _references(function: types.FunctionType) -> Iterator[Any]:
    """What the function captures, and the globals and our modules' attributes that it names."""
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names = function.__code__.co_names
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        if inspect.ismodule(value) and value.__name__.startswith("ppdzd_blocks."):
            yield from (getattr(value, name, None) for name in names)
        else:
            yield value
