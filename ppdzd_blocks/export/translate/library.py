"""The functions of Python, math and numpy on single numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppdzd_blocks.export.translate.operators import binary, choice
from ppdzd_blocks.export.translate.values import (
    BOOL,
    FLOAT,
    INT,
    NATURAL,
    Rank,
    Value,
    call,
    cast,
    join,
    literal,
    made,
    number,
    real,
    truth,
)

Rule = Callable[..., Value]


def _libm(name: str, arguments: int = 1) -> Rule:
    if arguments == 2:
        return lambda x, y: call(name, FLOAT, number(x), number(y))
    return lambda x: call(name, FLOAT, number(x))


def _test(name: str) -> Rule:
    return lambda x: made(f"{name}({real(x).code}) != 0", BOOL, x, rank=Rank.COMPARISON)


def _absolute(x: Value) -> Value:
    return call("fabs", FLOAT, x) if number(x).type == FLOAT else call("abs_int", NATURAL, x)


def extreme(which: str, a: Value, b: Value, *, nan_wins: bool = False) -> Value:
    """The "lesser" or the "greater" of two numbers."""
    type = join(join(number(a).type, number(b).type), NATURAL)
    if type == FLOAT:
        return call(which + "_or_nan" * nan_wins, FLOAT, a, b)
    natural = which == "greater" and (a.type.is_natural or b.type.is_natural)
    return call(f"{which}_int", NATURAL if natural else type, a, b)


def _folded(which: str) -> Rule:
    return lambda a, b, *more: functools.reduce(functools.partial(extreme, which), (a, b, *more))


def _clip(x: Value, low: Value, high: Value) -> Value:
    return extreme("lesser", extreme("greater", x, low, nan_wins=True), high, nan_wins=True)


def to_int(x: Value, *, checked: bool) -> Value:
    if number(x).type.is_whole:
        return cast(x, NATURAL) if x.type == BOOL else x
    return call("checked_int", INT, x, guard=True) if checked else cast(x, INT)


# What gives an int, and the function of libm that comes first.
ROUNDINGS: dict[Any, str] = {
    int: "", np.int64: "", round: "rint", math.floor: "floor", math.ceil: "ceil", math.trunc: "",
}  # fmt: skip

RULES: dict[Any, Rule] = {
    **dict.fromkeys((abs, np.abs), _absolute),
    **dict.fromkeys((float, np.float64), real),
    **dict.fromkeys((pow, np.power), lambda x, y: binary("**", x, y)),
    **dict.fromkeys((math.radians, np.radians, np.deg2rad), lambda x: _scaled(x, math.pi / 180)),
    **dict.fromkeys((math.degrees, np.degrees, np.rad2deg), lambda x: _scaled(x, 180 / math.pi)),
    bool: truth,
    min: _folded("lesser"),
    max: _folded("greater"),
    math.gamma: _libm("tgamma"),
    np.minimum: lambda x, y: extreme("lesser", x, y, nan_wins=True),
    np.maximum: lambda x, y: extreme("greater", x, y, nan_wins=True),
    np.clip: _clip,
    np.mod: lambda x, y: binary("%", x, y),
    np.round: _libm("rint"),
    np.sign: _libm("signum"),
    np.square: lambda x: binary("**", x, literal(2)),
    np.where: choice,
}


def _scaled(x: Value, factor: float) -> Value:
    return binary("*", x, literal(factor))


def _register(names: str, rule: Callable[[str], Rule]) -> None:
    for name in names.split():
        spellings = ((math, name), (np, name), (np, "arc" + name[1:] if name[0] == "a" else name))
        for module, spelling in spellings:
            if hasattr(module, spelling):
                RULES.setdefault(getattr(module, spelling), rule(name))


_register("sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh erf erfc lgamma", _libm)
_register("exp exp2 expm1 log log2 log10 log1p sqrt cbrt fabs floor ceil trunc rint", _libm)
_register("atan2 copysign fmod hypot pow", lambda name: _libm(name, 2))
_register("isfinite isinf isnan", _test)
