"""Arithmetic on whole arrays, as loops that allocate nothing.

An expression such as `gain * (u - 1)` is kept as the C for its entry k. Assigning it to a slice or
reducing it makes a helper function with the loop, whose arguments are evaluated once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppdzd_blocks.export.translate.library import extreme
from ppdzd_blocks.export.translate.operators import binary, logical
from ppdzd_blocks.export.translate.scope import Scope
from ppdzd_blocks.export.translate.values import (
    BOOL,
    FLOAT,
    NATURAL,
    NONE,
    UNKNOWN,
    Kind,
    Type,
    Untranslatable,
    Value,
    call,
    cast,
    join,
    made,
    number,
)

# The variables of a helper's loop, which no other name may take.
LOOP_NAMES = ("each", "entries", "so_far", "destination")

# Each reduction's start, and how an entry joins what it has so far.
_SUM = ("0", lambda total, x: binary("+", total, x))
_STEPS: dict[str, tuple[str, Callable[[Value, Value], Value]]] = {
    "sum": _SUM,
    "mean": _SUM,
    "prod": ("1", lambda total, x: binary("*", total, x)),
    "min": ("INFINITY", lambda total, x: extreme("lesser", total, x, nan_wins=True)),
    "max": ("-INFINITY", lambda total, x: extreme("greater", total, x, nan_wins=True)),
    "any": ("false", lambda total, x: logical(False, [total, x])),
    "all": ("true", lambda total, x: logical(True, [total, x])),
}
METHODS = tuple(_STEPS)
REDUCTIONS: dict[Any, str] = {sum: "sum", **{getattr(np, name): name for name in _STEPS}}


def is_many(value: Value) -> bool:
    return value.type.kind in (Kind.ARRAY, Kind.ELEMENTS)


def apply(scope: Scope, rule: Callable[..., Value], operands: Sequence[Value]) -> Value:
    """A rule for numbers, on numbers or on each entry of arrays."""
    if not any(map(is_many, operands)):
        return scope.in_order(operands, rule)
    if any(operand.writes for operand in operands):
        raise Untranslatable("a call that changes an array is inside array arithmetic: split it")
    entries, parts = [], []
    for operand in operands:
        entry, own = _entry(scope, operand)
        entries.append(entry)
        parts += own
    result = rule(*entries)
    type = Type(Kind.ELEMENTS, (number(result).type,))
    return replace(result, type=type, parts=tuple(parts), known=UNKNOWN)


def _entry(scope: Scope, value: Value) -> tuple[Value, list[Value]]:
    """An operand as the loop sees it, and the arguments that the loop needs for that."""
    if value.type.kind == Kind.ELEMENTS:
        return replace(value, type=value.type.items[0], parts=()), list(value.parts)
    if value.type.is_number and value.known is not UNKNOWN:
        return value, []
    many = is_many(value)
    label = scope.names.new("values" if many else "number")
    entry = Value(f"entry({label}, each)", FLOAT) if many else Value(label, number(value).type)
    if many and value.type.items[0] != FLOAT:
        entry = cast(entry, value.type.items[0])
    return entry, [replace(value, label=label)]


def reduce(scope: Scope, how: str, value: Value) -> Value:
    if not is_many(value):
        raise Untranslatable(f"{how} needs an array here: give it one")
    entry, parts = _entry(scope, value)
    start, step = _STEPS[how]
    type = BOOL if how in ("any", "all") else join(entry.type, NATURAL)
    type = FLOAT if how in ("mean", "min", "max") else type
    body = ["int64_t entries = 1;", f"{type.c} so_far = {start};"]
    body += [f"entries = broadcast(entries, {p.label}.size);" for p in parts if is_many(p)]
    body += _loop(parts, f"so_far = {step(Value('so_far', type), entry).code};")
    body.append("return so_far / entries;" if how == "mean" else "return so_far;")
    return replace(_helper(scope, how, type, parts, body), reads=True)


def dot(scope: Scope, a: Value, b: Value) -> Value:
    if not (is_many(a) and is_many(b)):
        raise Untranslatable("only two flat arrays can be multiplied so: loop over a matrix's rows")
    return reduce(scope, "sum", apply(scope, lambda x, y: binary("*", x, y), [a, b]))


def assign(scope: Scope, target: Value, value: Value) -> Value:
    """The call that fills a slice."""
    scope.write(target.type)
    if not is_many(value):
        return call("fill", NONE, target, number(value))
    if value.type.kind == Kind.ARRAY:
        return call("copy_all", NONE, target, value, guard=True)
    for part in value.parts:
        if part.type.roots & target.type.roots and part.code != target.code:
            raise Untranslatable(
                "it reads one part of an array while it writes another: loop over the entries"
            )
    body = ["const int64_t entries = destination.size;"]
    body += _loop(value.parts, f"destination.at[each] = {value.code};")
    parts = [replace(target, label="destination"), *value.parts]
    return _helper(scope, "assign", NONE, parts, body)


def _loop(parts: Sequence[Value], statement: str) -> list[str]:
    return [
        *(f"require_size({part.label}, entries, guard);" for part in parts if is_many(part)),
        "for (int64_t each = 0; each < entries && !guard->failed; each++) {",
        f"    {statement}",
        "}",
    ]


def _helper(scope: Scope, how: str, type: Type, parts: Sequence[Value], body: list[str]) -> Value:
    name = scope.names.new(f"{scope.name}_{how}")
    parameters = ", ".join(f"{part.type.c} {part.label}" for part in parts)
    scope.helpers += [f"static {type.c} {name}({parameters}, guard_flag *guard)", "{"]
    scope.helpers += [*(f"    {line}" for line in body), "}", ""]
    return made(call(name, type, *parts, guard=True).code, type, *parts)
