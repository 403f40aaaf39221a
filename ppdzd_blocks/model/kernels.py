"""Kernels: the small functions that hold a block's mathematics."""

from __future__ import annotations

import functools
import hashlib
import inspect
import numbers
import types
import typing
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import is_jitted, lower_builtin, overload, register_jitable, type_callable

from ppdzd_blocks.model.records import NUMBERS, Field, arrays_of, field_of, is_record
from ppdzd_blocks.support.bytecode import surroundings
from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.walk import PLAIN, Unprovable, Walk

Kernel = Callable[..., Any]
Signature = tuple[tuple[Field, ...], tuple[str, ...]]  # the `parameters` and the `arguments`
F = TypeVar("F", bound=Kernel)
_CONSTANTS = (*PLAIN, numbers.Number, np.generic, np.ndarray, tuple)  # compiling freezes these
_FIRST_SEEN: dict[tuple[Kernel, str], tuple[Any, ...]] = {}
_REGISTERED: weakref.WeakSet[Kernel] = weakref.WeakSet()


def kernel(function: F) -> F:
    """Mark a function as one that numba can compile, so that it runs inside the engine.

    Use it on a block's `evaluate`, `derivative` or `update` (which then take no `self`), on a hard
    set's `project`, and on any function that those call. Called from Python, it is still the plain
    function. A run uses the globals that it reads as they are when the run starts. Write scalar
    loops that allocate nothing: array expressions are several times slower on short vectors.
    """
    if function.__closure__ and (digest := fingerprint(function)):
        # Machine code from the disk cache is linked by name, so each closure needs its own.
        function.__qualname__ += f"_{digest[:12]}"
    keep_annotations(function)
    return _register(function)


def _register(function: F) -> F:
    function.__dict__["compiles"] = True
    _REGISTERED.add(function)
    checked = not is_ours(function)
    register_jitable(error_model="numpy", forceinline=True, boundscheck=checked)(function)
    return function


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
    return getattr(function, "compiles", False) is True or is_jitted(function)


def compiled_if(*callees: object) -> Callable[[F], F]:
    """`kernel` for a closure, provided that the functions it calls compile too."""
    return kernel if all(map(compiles, callees)) else lambda function: function


def declared(owner: object, role: str) -> Any:
    """A kernel by attribute name. A compiled one is static even without `staticmethod`."""
    found = getattr(owner, role, None)
    bound = type(found) is types.MethodType
    return found.__func__ if bound and compiles(found.__func__) else found  # type: ignore[union-attr]


def kernel_of(owner: object, role: str) -> Kernel | None:
    """The kernel to run now.

    Compiling freezes globals. So for a compiled kernel of the user's this is a copy, which is the
    same one for as long as all that it reads is the same.
    """
    found = declared(owner, role)
    if found is None or not compiles(found) or fingerprint(found):
        return found
    return _compiled_with(_original(found), _frozen(_original(found)))


def arguments(function: Kernel | None) -> tuple[str, ...]:
    """The names of the block's arrays that a kernel asks for, in its arguments or their fields."""
    return () if function is None else _signature(function)[1]


def asked_by(owner: object, role: str) -> tuple[str, ...]:
    """The `arguments` of a kernel by attribute name, which is quicker than to fetch the kernel."""
    return arguments(declared(owner, role))


def parameters(function: Kernel) -> tuple[Field, ...]:
    """A kernel's arguments as they are declared. The `item` of a flat array or a time is None."""
    return _signature(function)[0]


def keep_annotations(function: Any) -> None:
    """Read the annotations of a user's kernel now, and keep what they declare with the function.

    A copy that is sent to another process lacks the globals that only its annotations name.
    """
    if inspect.isfunction(function) and not is_ours(function) and (found := _annotated(function)):
        function.__dict__["annotated"] = found


def _signature(function: Kernel) -> Signature:
    """Any other callable may be a run's own, or have no hash, so only a function is remembered."""
    is_function = type(function) is types.FunctionType
    return _function_signature(function) if is_function else _read_signature(function)


@functools.lru_cache(maxsize=1024)
def _function_signature(function: Kernel) -> Signature:
    return _read_signature(function)


def _read_signature(function: Kernel) -> Signature:
    bound = inspect.ismethod(function)
    inner = _original(function.__func__ if bound else function)  # type: ignore[attr-defined]
    inner = inspect.unwrap(inner) if hasattr(inner, "__wrapped__") else inner
    if inspect.isfunction(inner):
        return _declared(inner, bound)
    names = tuple(inspect.signature(function).parameters)
    return tuple(Field(name, None, name) for name in names), names


@functools.lru_cache(maxsize=1024)
def _declared(function: Any, bound: bool) -> Signature:
    code, annotated = function.__code__, vars(function).get("annotated") or _annotated(function)
    names = code.co_varnames[bound : code.co_argcount]
    fields = tuple(annotated.get(name) or Field(name, None, name) for name in names)
    return fields, tuple(dict.fromkeys(name for field in fields for name in arrays_of(field)))


def _annotated(function: Any) -> dict[str, Field]:
    """The arguments that have a shape or fields. Any other annotation means a flat array."""
    found = {}
    with suppress(NameError):  # from Python 3.14 on, annotations are evaluated when first read
        for name, hint in function.__annotations__.items():
            field = field_of(name, _evaluated(hint, function.__globals__))
            if field and name != "return" and field.item not in NUMBERS:
                found[name] = field
    return found


def _evaluated(hint: Any, scope: dict[str, Any]) -> Any:
    if not isinstance(hint, str) or hint.isidentifier():
        return scope.get(hint) if isinstance(hint, str) else hint
    try:
        holder = types.SimpleNamespace(__annotations__={"hint": hint})
        return typing.get_type_hints(holder, scope, include_extras=True)["hint"]
    except Exception:  # it may be any text, or name what is imported only for a type checker
        return None


@functools.lru_cache(maxsize=1024)
def fingerprint(function: Kernel) -> str | None:
    """A digest of all the source that a kernel can reach, or None if some of it is the user's."""
    try:
        return Walk(_source).digest(function)
    except Unprovable:
        return None


def reached_by(functions: Iterable[Kernel]) -> list[Kernel]:
    """Some of the library's kernels, and all the library's functions that they can call."""
    walk = Walk(_source)
    walk.digest(tuple(functions))
    return [each for each in walk.met if inspect.isfunction(each) and is_ours(each)]


def _source(value: Any) -> Iterable[Any]:
    """What the machine code of one of the library's functions is made from."""
    value = getattr(value, "py_func", value)
    if not inspect.isfunction(value) or _is_numbas(value):
        return [value._outline()] if is_record(value) else _constant(value)
    if not is_ours(value):
        raise Unprovable("reaches a function of the user's")
    code = value.__code__
    source = _source_digest(code.co_filename)
    return [value.__module__, code.co_qualname, source, *surroundings(value).values()]


def _constant(value: Any) -> Iterable[Any]:
    """The contents of a named tuple, a special number or array, or else nothing."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [np.asarray(value)]
    if isinstance(value, numbers.Number | str):
        return [repr(value)]
    return value if isinstance(value, tuple) else ()


def is_ours(function: Kernel) -> bool:
    return (function.__module__ or "").startswith("ppdzd_blocks.")


def _is_numbas(function: Kernel) -> bool:
    return (function.__module__ or "").partition(".")[0] in ("numba", "numpy")


@functools.cache
def _source_digest(filename: str) -> bytes:
    return hashlib.sha256(Path(filename).read_bytes()).digest()


def _up_to_date(value: Any, copies: dict[Any, Any]) -> Any:
    """The value, with each compiled function of the user's replaced by one not yet compiled."""
    if type(value) is tuple:
        return tuple(_up_to_date(item, copies) for item in value)
    if not compiles(value) or fingerprint(value := _original(value)):
        return value
    if not _reads(value) and (is_jitted(value) or value in _REGISTERED):
        return value  # it reads nothing, and has not come from another process
    if value not in copies:
        old = getattr(value, "py_func", value)
        scope = dict(old.__globals__)
        cells = {name: types.CellType() for name in old.__code__.co_freevars}
        new: Any = types.FunctionType(
            old.__code__, scope, old.__name__, old.__defaults__, tuple(cells.values())
        )
        new.__qualname__, new.__module__ = old.__qualname__, old.__module__
        if is_jitted(value):
            options = {k: v for k, v in value.targetoptions.items() if k != "nopython"}
            copies[value] = numba.njit(locals=value.locals, **options)(new)
        else:
            copies[value] = _register(new)
        copies[value].original = value
        captured = zip(cells, old.__closure__ or (), strict=True)
        names = scope | {name: cell.cell_contents for name, cell in captured}
        for path, item in surroundings(old).items():
            *modules, name = path.split(".")
            if (fresh := _up_to_date(item, copies)) is not item:
                inner = names
                for part in modules:
                    module = types.ModuleType(inner[part].__name__)
                    vars(module).update(vars(inner[part]))
                    inner[part], inner = module, vars(module)
                inner[name] = fresh
        scope.update(names)
        for name, cell in cells.items():
            cell.cell_contents = names[name]
        if not getattr(value, "_can_compile", True):  # it was given its signatures
            for signature in value.nopython_signatures:
                copies[value].compile(signature)
            copies[value].disable_compile()
    return copies[value]


def _original(function: Any) -> Any:
    return getattr(function, "original", function)


def _frozen(value: Any) -> tuple[Any, ...]:
    """All that compiling the value would fix, in a form that can be compared later."""
    walk = Walk(_reads)
    return walk.digest(value), *filter(_is_users, walk.met)


def _is_users(value: Any) -> bool:
    """Whether it is a record or a function whose machine code is not kept on disk."""
    is_function = inspect.isfunction(value) or is_jitted(value)
    return is_record(value) or (is_function and not fingerprint(value))


def _reads(value: Any) -> list[Any]:
    """The constants, and the user's functions and records, that a function of the user's reads."""
    if not _is_users(value) or is_record(value):
        return [*_constant(value)]
    if _original(value) is not value:
        return [_original(value)]
    found = []
    for name, item in surroundings(getattr(value, "py_func", value)).items():
        if not (isinstance(item, _CONSTANTS) or _is_users(item)):
            continue
        found.append(item)
        fixed = not (compiles(value) or callable(item))  # as by numba's register_jitable
        if fixed and _FIRST_SEEN.setdefault((value, name), now := _frozen(item)) != now:
            raise DiagramError(
                f"{name} has changed since numba compiled {value.__name__}, which would still "
                f"use the old value: mark {value.__name__} with @kernel or @numba.njit"
            )
    return found


@functools.lru_cache(maxsize=1024)
def _compiled_with(function: Kernel, frozen: tuple[Any, ...]) -> Kernel:
    return _up_to_date(function, {})
