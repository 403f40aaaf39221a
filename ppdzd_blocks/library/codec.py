"""A block's arguments as plain data, which JSON and TOML hold, and back again.

Numbers, texts, None and lists stand for themselves, and all else is a table:

    {kind = "Box", lower = 0, upper = 1}    an object, by its class and its arguments
    {code = "measure"}                      a user's function, class or object, by its name alone
    {array = [1, 2]}, {tuple = [1, 2]}      for a class that may treat these unlike a list
    {1 = 0.5, north = 2}                    a dict. A key that reads as a whole number is one
    {pairs = [["kind", 3]]}                 a dict whose keys would be misread

An argument that is itself called `kind` is written `kind_`. Saved runs of format 1 and checkpoints
of format 2 have an object as {kind, args, kwargs}, which is read too.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import KeysView, Mapping, Set, ValuesView
from numbers import Real
from typing import Any

import bdsim
import numpy as np

from ppdzd_blocks.library import registry
from ppdzd_blocks.library.passwords import Passwords
from ppdzd_blocks.model import compat
from ppdzd_blocks.model.recipe import Recipe, Recorded, by_name, recipe_of
from ppdzd_blocks.support.errors import DiagramError

TAGS = {"kind", "code", "array", "tuple", "pairs", "none", "file"}  # the last two in diagram files
WHOLE = re.compile(r"0|-?[1-9][0-9]*")
LONGEST_LISTED = 2000  # a summary describes a larger array by its shape


class Code(DiagramError):
    """An argument is the user's function or object, of which only the name was kept."""


class Codec:
    """Keeps all data but `passwords`. A subclass says where code comes from."""

    def __init__(self) -> None:
        self.passwords = Passwords()

    def encode(self, value: Any, exact: tuple[type, ...] = (np.ndarray, tuple)) -> Any:
        """The value as plain data. `exact` has the types that must not come back as lists."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str):
            return self.passwords.hidden(value)
        if isinstance(value, int | float | None):
            return value
        if is_made(value):
            return self.made(value)
        if isinstance(value, Mapping):
            return self._mapping(value, exact)
        if isinstance(value, np.ndarray) and np.ndarray in exact:
            return {"array": self.encode(value.tolist()), **layout(value)}
        if isinstance(value, tuple) and tuple in exact:
            return {"tuple": self.encode(list(value), exact)}
        if isinstance(value, list | tuple | range | Set | KeysView | ValuesView):
            return [self.encode(item, exact) for item in value]
        if hasattr(value, "__array__") and not (exact or isinstance(value, type)):
            return self.encode(np.asarray(value).tolist())
        return self.code(value)

    def made(self, thing: Any) -> dict[str, Any]:
        """An object's kind, and the arguments that are not at their defaults."""
        recipe = recipe_of(thing)
        kind = registry.names().get(recipe.kind) or self.code(recipe.kind)
        return {"kind": kind, **self.arguments(recipe, recipe.stated)}

    def arguments(self, recipe: Recipe, values: Mapping[str, Any]) -> dict[str, Any]:
        exact = exact_types(registry.names().get(recipe.kind))
        return {key_of(name): self.encode(value, exact) for name, value in values.items()}

    def code(self, value: Any) -> Any:
        return {"code": name_of(value)}

    def decode(self, plain: Any) -> Any:
        """The value that `encode` was given."""
        if isinstance(plain, list):
            return [self.decode(item) for item in plain]
        if not isinstance(plain, dict):
            return plain
        if "kind" in plain:
            return self.build(plain)
        if "code" in plain:
            return self.find_code(plain["code"])
        if "array" in plain:
            return laid_out(self.decode(plain["array"]), plain)
        if "tuple" in plain:
            return tuple(self.decode(plain["tuple"]))
        if "pairs" in plain:
            return dict(self.decode(plain["pairs"]))
        return {int(k) if WHOLE.fullmatch(k) else k: self.decode(v) for k, v in plain.items()}

    def build(self, table: Mapping[str, Any]) -> Any:
        """The object that a table describes, checked as any other is."""
        make = self.find_kind(table["kind"])
        if table.keys() == {"kind", "args", "kwargs"}:
            return make(*self.decode(table["args"]), **self._each(table["kwargs"]))
        args, kwargs = by_name(make, self._each(given_in(table)))
        return make(*args, **kwargs)

    def find_kind(self, name: Any) -> Any:
        return self.decode(name) if isinstance(name, dict) else registry.find(name).kind

    def find_code(self, name: str) -> Any:
        raise Code(name)

    def _each(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.decode(plain) for name, plain in arguments.items()}

    def _mapping(self, value: Mapping[Any, Any], exact: tuple[type, ...]) -> dict[str, Any]:
        """A tuple with a text in it is kept, as the pair (value, unit) of an FMU must be."""
        pairs = [
            [self.encode(key), self.encode(item, exact if is_numbers(item) else (*exact, tuple))]
            for key, item in value.items()
        ]
        plain = (
            type(key) is int or (isinstance(key, str) and not (key in TAGS or WHOLE.fullmatch(key)))
            for key, _ in pairs
        )
        return {str(key): item for key, item in pairs} if all(plain) else {"pairs": pairs}


encoded, decoded = Codec().encode, Codec().decode


def key_of(argument: str) -> str:
    return "kind_" if argument == "kind" else argument


def given_in(table: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments in an object's table, by their own names."""
    return {"kind" if key == "kind_" else key: table[key] for key in table if key != "kind"}


def exact_types(kind: Any) -> tuple[type, ...]:
    """Our public classes take a list for any sequence. bdsim's and our parts need their arrays."""
    if not (isinstance(kind, str) and (entry := registry.entries().get(kind))):
        return np.ndarray, tuple
    return () if entry.offered and not compat.is_stock(entry.kind) else (np.ndarray,)


def is_made(value: Any) -> bool:
    """Whether its class and its arguments make it again, which they do not for a shrunken set."""
    if isinstance(value, Recorded):
        return not value._recipe.assigned
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def is_numbers(value: Any) -> bool:
    """Whether it is a flat sequence of numbers."""
    return isinstance(value, list | tuple | range) and all(isinstance(v, Real) for v in value)


def name_of(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))


def layout(array: Any) -> dict[str, Any]:
    """The shape and the type of an array, where its numbers alone do not show them."""
    guess = np.array(array.tolist())
    shape = {} if guess.shape == array.shape else {"shape": list(array.shape)}
    return shape | ({} if guess.dtype == array.dtype else {"dtype": array.dtype.name})


def laid_out(numbers: Any, table: Mapping[str, Any]) -> Any:
    array = np.array(numbers, dtype=table.get("dtype"))
    return array.reshape(table.get("shape", array.shape))


def parameters(thing: Any, depth: int = 0) -> dict[str, Any]:
    """A summary of a block's or a set's arguments, for results and drawings.

    It has the defaults too, no secrets and no large arrays, and for code only a text.
    """
    if isinstance(thing, bdsim.Block) and compat.is_stock(type(thing)):
        shown = thing.parameters()
    else:
        shown = thing._shown() if isinstance(thing, Recorded) else recipe_of(thing).kwargs
    own = ("name", "bd") if isinstance(thing, bdsim.Block) else ()
    return {name: _summary(value, depth) for name, value in shown.items() if name not in own}


def _summary(value: Any, depth: int) -> Any:
    if type(value) in (float, int, bool, str, type(None)):  # most are, and the tests below are slow
        return for_json(value) if type(value) is float else value
    if is_numbers(value) or (hasattr(value, "__array__") and not isinstance(value, type)):
        value = np.asarray(value)
        if value.size > LONGEST_LISTED:
            return f"array of shape {value.shape}"
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, int | float | str | None):
        return for_json(value)
    if isinstance(value, list | tuple) and len(value) <= LONGEST_LISTED:
        return [_summary(item, depth) for item in value]
    ours = any(base.__module__.startswith("ppdzd_blocks.") for base in type(value).__mro__)
    if ours and depth < 3 and not callable(value):
        return {"kind": type(value).__name__, **parameters(value, depth + 1)}
    return name_of(value) if callable(value) else type(value).__name__


def for_json(value: Any) -> Any:
    """Strict JSON has no infinity and no NaN, so those become texts."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, Mapping):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else for_json(value.tolist())
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return value


def from_json(value: Any) -> Any:
    """The numbers that `for_json` was given."""
    if isinstance(value, Mapping):
        return {key: from_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [from_json(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value
