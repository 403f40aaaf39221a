"""What a function reads from outside itself."""

from __future__ import annotations

import dis
import functools
import types
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


def surroundings(function: types.FunctionType) -> dict[str, Any]:
    """The globals, built-ins and captured variables that it reads, by name, as they are now.

    An attribute of a module has a dotted name, and the module itself is listed only where the
    function uses it whole.
    """
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    found = {}
    for captured, (name, *attributes) in _chains(function.__code__):
        with suppress(KeyError, ValueError):  # not set yet, or a variable of an inner function
            scope = function.__globals__ if name in function.__globals__ else function.__builtins__
            value = cells[name].cell_contents if captured else scope[name]
            for attribute in attributes:
                if not (isinstance(value, types.ModuleType) and hasattr(value, attribute)):
                    break
                name, value = f"{name}.{attribute}", getattr(value, attribute)
            found[name] = value
    return found


def nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested(constant)


@functools.lru_cache(maxsize=4096)
def _chains(code: types.CodeType) -> list[tuple[bool, list[str]]]:
    """Each load of a name, with whether it is captured, and the attributes taken from it."""
    chains: list[tuple[bool, list[str]]] = []
    for inner in nested(code):
        chain: list[str] = []
        for step in dis.get_instructions(inner):
            if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                chain.append(step.argval)
            elif step.opname != "EXTENDED_ARG":
                chain = [step.argval]
                if step.opname.endswith(("DEREF", "GLOBAL", "LOAD_NAME")):
                    chains.append(("DEREF" in step.opname, chain))
    return chains
