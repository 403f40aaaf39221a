"""A digest that tells whether a saved run was made from the same diagram and settings."""

from __future__ import annotations

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.graph import kept_arguments
from ppdzd_blocks.model.diagram import Diagram

DEPTH = 12  # how far into nested parameters to look


def identity(diagram: Diagram, settings: Mapping[str, Any]) -> str:
    """Covers the wiring, each block's parameters, and the code of functions among them.

    Of the values that such a function captures or reads from its module, it covers numbers, texts,
    tuples and arrays. Lists, dicts and other objects there are left out: they are often logs.
    """
    wires = [
        (w.start.block.name, w.start.port, w.end.block.name, w.end.port) for w in diagram.wirelist
    ]
    digest = hashlib.sha256()
    for part in _parts([settings, wires, dict(diagram.blocknames)], 0):
        digest.update(part + b"\0")
    return digest.hexdigest()


def _parts(value: Any, depth: int) -> Iterator[bytes]:
    value = getattr(value, "py_func", value)
    if isinstance(value, np.generic):
        value = value.item()
    inner: Any = ()
    yield type(value).__qualname__.encode()
    if isinstance(value, int | float | str | bytes | range | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, Mapping):
        inner = [part for item in value.items() for part in item]
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, types.CodeType):
        inner = (value.co_code, value.co_names, *value.co_consts)
    elif isinstance(value, types.FunctionType):
        inner = (value.__code__, value.__defaults__, *_fixed_values(value))
    elif isinstance(value, types.MethodType):
        inner = (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        inner = (value.func, value.args, value.keywords)
    else:
        inner = (kept_arguments(value),)
    if depth < DEPTH:
        for item in inner:
            yield from _parts(item, depth + 1)


def _fixed_values(function: types.FunctionType) -> list[Any]:
    read = [function.__globals__.get(name) for name in function.__code__.co_names]
    read += [cell.cell_contents for cell in function.__closure__ or ()]
    fixed = int | float | str | tuple | np.ndarray | np.generic
    return [value for value in read if isinstance(value, fixed)]
