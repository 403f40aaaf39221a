"""Python's operators on numbers. Brackets go wherever a C compiler would ask for them."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from typing import Any

from ppdzd_blocks.export.translate.values import (
    BOOL,
    FLOAT,
    INT,
    NATURAL,
    UNKNOWN,
    Rank,
    Type,
    Untranslatable,
    Value,
    call,
    cast,
    converted,
    join,
    literal,
    made,
    number,
    real,
    truth,
    whole,
)

SYMBOLS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%",
    ast.Pow: "**", ast.LShift: "<<", ast.RShift: ">>", ast.BitAnd: "&", ast.BitOr: "|",
    ast.BitXor: "^", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==",
    ast.NotEq: "!=",
}  # fmt: skip
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq,
    "!=": operator.ne,
}  # fmt: skip


def binary(symbol: str, a: Value, b: Value) -> Value:
    widest = join(join(number(a).type, number(b).type), NATURAL)
    if symbol in _COMPARISONS:
        return _compare(symbol, a, b)
    if symbol == "**":
        return _power(a, b, widest)
    if symbol == "/":
        return _infix(a if widest == FLOAT else real(a), "/", b, FLOAT, Rank.PRODUCT)
    if symbol in ("//", "%"):
        return _divide(symbol, a, b, widest)
    if symbol == "*":
        return _infix(_wide(a) if b.narrow else a, "*", b, widest, Rank.PRODUCT)
    if symbol in ("+", "-"):
        return _infix(a, symbol, b, join(widest, INT) if symbol == "-" else widest, Rank.SUM)
    return _bits(symbol, whole(a), whole(b))


def _infix(a: Value, symbol: str, b: Value, type: Type, rank: Rank) -> Value:
    code = f"{a.at(rank)} {symbol} {b.at(rank + 1)}"
    return made(code, type, a, b, rank=rank, narrow=a.narrow and b.narrow and type != FLOAT)


def _wide(value: Value) -> Value:
    return cast(value, join(value.type, NATURAL)) if value.narrow else value


def _compare(symbol: str, a: Value, b: Value) -> Value:
    fixed = a.known is not UNKNOWN and b.known is not UNKNOWN
    known = _COMPARISONS[symbol](a.known, b.known) if fixed else UNKNOWN
    if (a.type == BOOL) != (b.type == BOOL):
        a, b = real(a), real(b)
    code = f"{a.at(Rank.SUM)} {symbol} {b.at(Rank.SUM)}"
    return made(code, BOOL, a, b, rank=Rank.COMPARISON, known=known)


def _power(a: Value, b: Value, type: Type) -> Value:
    if b.type == FLOAT:
        return call("pow", FLOAT, a, b)
    if a.type != FLOAT:
        return call("power_int", type, a, b)
    return call("square", FLOAT, a) if b.known == 2 else call("power", FLOAT, a, b)


def _divide(symbol: str, a: Value, b: Value, type: Type) -> Value:
    if type == NATURAL and b.known is not UNKNOWN and b.known > 0:
        return _infix(a, symbol[0], b, NATURAL, Rank.PRODUCT)
    name = ("modulo" if symbol == "%" else "floor_divide") + "_int" * (type != FLOAT)
    return call(
        name, NATURAL if symbol == "%" and type == INT and b.type == NATURAL else type, a, b
    )


def _bits(symbol: str, a: Value, b: Value) -> Value:
    if symbol in ("<<", ">>"):
        sign = NATURAL if symbol == ">>" and a.type.is_natural else INT
        return call("shift_left" if symbol == "<<" else "shift_right", sign, a, b)
    masked = symbol == "&" and NATURAL in (a.type, b.type)
    type = NATURAL if masked else join(a.type, b.type)
    left, right = (v.at(Rank.PRIMARY if v.type == BOOL else Rank.UNARY) for v in (a, b))
    return made(
        f"{left} {symbol} {right}", type, a, b, rank=Rank.BITS, narrow=a.narrow and b.narrow
    )


def unary(op: ast.unaryop, value: Value) -> Value:
    if isinstance(op, ast.Not) or (isinstance(op, ast.Invert) and value.type == BOOL):
        return negation(value)
    if isinstance(op, ast.UAdd):
        return number(value)
    if isinstance(op, ast.USub) and value.code[0].isdigit() and value.known is not UNKNOWN:
        return literal(-value.known)
    symbol, checked = ("-", number) if isinstance(op, ast.USub) else ("~", whole)
    code, type = symbol + checked(value).at(Rank.PRIMARY), join(value.type, INT)
    return made(code, type, value, rank=Rank.UNARY, narrow=value.narrow)


def negation(value: Value) -> Value:
    known = UNKNOWN if value.known is UNKNOWN else not value.known
    if number(value).type == BOOL:
        # Ranked low, since a compiler warns of `!a == b`.
        return made(f"!{value.at(Rank.PRIMARY)}", BOOL, value, rank=Rank.COMPARISON, known=known)
    return made(f"{value.at(Rank.SUM)} == 0", BOOL, value, rank=Rank.COMPARISON, known=known)


def logical(both: bool, values: list[Value]) -> Value:
    """`and` or `or`, as a condition."""
    code = (" && " if both else " || ").join(truth(v).at(Rank.COMPARISON) for v in values)
    return made(code, BOOL, *values, rank=Rank.AND if both else Rank.OR)


def choice(test: Value, yes: Value, no: Value) -> Value:
    type = join(yes.type, no.type)
    if type.c == "void":
        raise Untranslatable("both sides of this choice are None: write an if statement")
    first, second = (v.at(Rank.OR) if type.is_number else converted(v, type) for v in (yes, no))
    code, narrow = f"{truth(test).at(Rank.OR)} ? {first} : {second}", yes.narrow and no.narrow
    return made(code, type, test, yes, no, rank=Rank.CHOICE, narrow=narrow)
