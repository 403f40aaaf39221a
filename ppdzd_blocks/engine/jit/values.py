"""The values of a kernel as LLVM registers, and the operations on them, with numba's meanings."""

from __future__ import annotations

import ast
import functools
import itertools
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

BOOL, NATURAL, INT, REAL = NUMBERS = "i1", "unsigned", "i64", "double"  # each holds those before it


class ArrayOf(NamedTuple):
    """A contiguous array: its address, then its shape. With no dimension it is a bare pointer."""

    item: str
    ndim: int


class TupleOf(NamedTuple):
    kinds: tuple[Any, ...]


class Fixed(NamedTuple):
    """None, a function or a module: known while translating, and in no register."""

    thing: Any
    tag: str = "fixed"  # so that it never equals a `TupleOf`


class Value(NamedTuple):
    kind: Any
    parts: tuple[str, ...] = ()
    known: Any = None  # a constant's number


class Untranslatable(Exception):
    """The kernel uses more than scalar code on arrays, so numba must compile it."""


NONE = Value(Fixed(None))
ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor", ast.LShift: "shl"}
ORDERS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
EXACT = ("sqrt", "fabs", "copysign", "floor", "ceil", "trunc", "rint")  # one instruction each
LIBM = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp", "expm1"),
    *("log", "log1p", "log2", "log10", "erf", "erfc", "hypot", "fmod", "pow", "nextafter"),
)
REAL_FUNCTIONS = {
    getattr(module, name): name
    for module, name in itertools.product((math, np), EXACT + LIBM)
    if hasattr(module, name)
}
TO_WHOLE = {math.floor: "floor", math.ceil: "ceil", math.trunc: "trunc", round: "rint"}


@functools.cache
def registers(kind: Any) -> tuple[str, ...]:
    """The LLVM type of each part of a value."""
    if isinstance(kind, ArrayOf):
        return ("ptr", *[INT] * kind.ndim)
    if isinstance(kind, TupleOf):
        return tuple(itertools.chain(*map(registers, kind.kinds)))
    return () if isinstance(kind, Fixed) else (INT if kind == NATURAL else kind,)


def common(a: Any, b: Any) -> Any:
    """The kind that holds values of both kinds, or None. A status of None counts as 0."""
    if a == b:
        return a
    if a in NUMBERS and b in NUMBERS:
        return max(a, b, key=NUMBERS.index)
    if isinstance(a, TupleOf) and isinstance(b, TupleOf) and len(a.kinds) == len(b.kinds):
        kinds = tuple(map(common, a.kinds, b.kinds))
        return None if None in kinds else TupleOf(kinds)
    return INT if {a, b} == {INT, NONE.kind} else None


def constant(thing: Any) -> Value:
    thing = thing.item() if isinstance(thing, np.float64 | np.int64 | np.bool_) else thing
    if isinstance(thing, float):
        return Value(REAL, (f"0x{struct.pack('>d', thing).hex()}",), thing)
    if isinstance(thing, int) and -(2**63) <= thing < 2**63:
        return Value(BOOL if isinstance(thing, bool) else INT, (str(int(thing)),), thing)
    if isinstance(thing, tuple):
        return packed([constant(item) for item in thing])
    if thing is None or callable(thing) or isinstance(thing, type(math)):
        return Value(Fixed(thing))
    raise Untranslatable(f"a constant of type {type(thing).__name__}")


def packed(items: list[Value]) -> Value:
    parts = itertools.chain(*(item.parts for item in items))
    return Value(TupleOf(tuple(item.kind for item in items)), tuple(parts))


def unpacked(value: Value) -> list[Value]:
    if not isinstance(value.kind, TupleOf):
        raise Untranslatable("unpacking what is not a tuple")
    parts = iter(value.parts)
    return [Value(k, tuple(itertools.islice(parts, len(registers(k))))) for k in value.kind.kinds]


def typed(*values: Value) -> str:
    """The values as a list of arguments."""
    return ", ".join([f"{k} {v.parts[i]}" for v in values for i, k in enumerate(registers(v.kind))])


class Instructions:
    """Writes straight-line code. Nothing may be reordered or fused: optimising keeps the bits."""

    call: Callable[[Any, list[Value]], Value]  # of a kernel

    def __init__(self, declarations: set[str]) -> None:
        self.lines: list[Any] = []
        self._declarations, self._numbers = declarations, itertools.count()

    def new(self) -> str:
        return f"v{next(self._numbers)}"

    def emit(self, kind: Any, text: str) -> Value:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {text}")
        return Value(kind, (name,))

    def to(self, kind: Any, value: Value) -> Value:
        """A conversion, as `int`, `float` or `bool` makes it."""
        if value.kind == kind:
            return value
        if isinstance(kind, TupleOf):
            return packed(list(map(self.to, kind.kinds, unpacked(value))))
        value = constant(0) if value == NONE and kind in (INT, BOOL) else value
        if value.kind not in NUMBERS:
            raise Untranslatable("an array or a tuple used as a number")
        if value.known is not None and (kind in (REAL, BOOL) or value.kind != REAL):
            convert = {BOOL: bool, REAL: float}.get(kind, int)
            return constant(convert(value.known))._replace(kind=kind)
        if kind == BOOL:
            return self.compare(ast.NotEq, value, constant(0))
        if kind == REAL:
            return self.emit(REAL, f"{'su'[value.kind != INT]}itofp {typed(value)} to double")
        if value.kind == REAL:  # out of range it is some number, and not LLVM's poison
            whole = self.emit(INT, f"fptosi {typed(value)} to i64")
            return self.emit(kind, f"freeze {typed(whole)}")
        if value.kind == BOOL:
            return self.emit(kind, f"zext {typed(value)} to i64")
        return value._replace(kind=kind)

    def alike(self, a: Value, b: Value, least: str = NATURAL) -> tuple[Value, Value]:
        if a.kind not in NUMBERS or b.kind not in NUMBERS:
            raise Untranslatable("arithmetic on an array or a tuple")
        kind = INT if a.kind == b.kind == BOOL != least else common(common(a.kind, b.kind), least)
        return self.to(kind, a), self.to(kind, b)

    def compare(self, operator: Any, a: Value, b: Value) -> Value:
        if operator in (ast.Is, ast.IsNot) and b == NONE:
            return constant((a == NONE) == (operator is ast.Is))
        (a, b), order = self.alike(a, b), ORDERS[operator]
        if a.kind == REAL:
            test = f"fcmp {'ou'[order == 'ne']}{order}"
        else:
            test = f"icmp {'' if order in ('eq', 'ne') else 'su'[a.kind == NATURAL]}{order}"
        return self.emit(BOOL, f"{test} {typed(a)}, {b.parts[0]}")

    def select(self, test: Value, a: Value, b: Value) -> Value:
        return self.emit(a.kind, f"select {typed(test, a, b)}")

    def binary(self, operator: Any, a: Value, b: Value) -> Value:
        if operator is ast.Pow:
            return self._power(a, b)
        least = REAL if operator is ast.Div else NATURAL
        a, b = self.alike(a, b, BOOL if operator in BITWISE.keys() - {ast.LShift} else least)
        if operator in (ast.FloorDiv, ast.Mod):
            both = self.call(_divide_reals if a.kind == REAL else _divide, [a, b])
            return unpacked(both)[operator is ast.Mod]
        if a.kind == REAL:
            name = "fdiv" if operator is ast.Div else "f" + ARITHMETIC[operator]
        elif operator is ast.RShift:
            name = "lshr" if a.kind == NATURAL else "ashr"
        else:
            name = BITWISE.get(operator) or ARITHMETIC[operator] + " nsw" * (a.kind == INT)
        return self.emit(a.kind, f"{name} {typed(a)}, {b.parts[0]}")

    def unary(self, operator: Any, a: Value) -> Value:
        if operator is ast.Not or (operator is ast.Invert and a.kind == BOOL):
            return self.binary(ast.BitXor, self.to(BOOL, a), constant(True))
        if operator is ast.Invert:
            return self.binary(ast.BitXor, a, constant(-1))
        if operator is ast.UAdd:
            return a
        if a.known is not None:
            return constant(-a.known)
        if a.kind == REAL:
            return self.emit(REAL, f"fneg {typed(a)}")
        return self.binary(ast.Sub, constant(0), a)

    def _power(self, a: Value, b: Value) -> Value:
        if b.kind != REAL and b.known in (1, 2):
            return self.binary(ast.Mult, a, a) if b.known == 2 else a
        if b.kind != REAL:
            base, exponent = self.alike(a, b, INT)[0], self.to(INT, b)
            power = self.call(_whole_power, [base, exponent])
            inverse = self.binary(ast.Div, constant(1), power)
            negative = self.compare(ast.Lt, exponent, constant(0))
            return self.select(negative, self.to(base.kind, inverse), power)
        a = self.to(REAL, a)
        if b.known == 2:  # these three are what numba's optimiser makes of them
            return self.binary(ast.Mult, a, a)
        if b.known == 0.5:
            return self.real("fabs", self.real("sqrt", a))
        if a.known and math.frexp(a.known)[0] == 0.5:
            return self.real("exp2", self.binary(ast.Mult, constant(math.log2(a.known)), b))
        return self.real("pow", a, b)

    def real(self, name: str, *values: Value) -> Value:
        """A function of the C library, which the optimiser may not replace by another."""
        symbol = f"llvm.{name}.f64" if name in EXACT else name
        pure = "" if name in EXACT else "nobuiltin nounwind willreturn memory(none)"
        self._declarations.add(
            f"declare double @{symbol}({', '.join([REAL] * len(values))}) {pure}"
        )
        return self.emit(
            REAL, f"call double @{symbol}({typed(*(self.to(REAL, v) for v in values))})"
        )

    def built_in(self, function: Any, values: list[Value]) -> Value | None:
        """What a function of Python, `math` or NumPy returns, or None if it is not one of those."""
        first = values[0] if values else NONE
        if kind := {int: INT, np.int64: INT, np.uint64: NATURAL, float: REAL, bool: BOOL}.get(
            function
        ):
            return self.to(kind, first)
        if function in TO_WHOLE and len(values) == 1:
            return self.to(
                INT, self.real(TO_WHOLE[function], first) if first.kind == REAL else first
            )
        if function in REAL_FUNCTIONS:
            return self.real(REAL_FUNCTIONS[function], *values)
        if function in (min, max) and len(values) > 1:
            for value in values[1:]:
                first, value = self.alike(first, value, BOOL)
                beats = self.compare(ast.Lt if function is min else ast.Gt, value, first)
                first = self.select(beats, value, first)
            return first
        if function in (abs, np.abs):
            if first.kind == REAL:
                return self.real("fabs", first)
            return self.built_in(max, [first, self.unary(ast.USub, first)])
        if function in (math.isnan, np.isnan):
            return self.compare(ast.NotEq, first, first)
        if function in (math.isinf, np.isinf, math.isfinite, np.isfinite):
            order = ast.Eq if function in (math.isinf, np.isinf) else ast.Lt
            return self.compare(order, self.real("fabs", first), constant(math.inf))
        if function is len:
            arrayed = isinstance(first.kind, ArrayOf)
            return shape(first)[0] if arrayed else constant(len(unpacked(first)))
        if function is _quotient:
            return self.emit(INT, f"sdiv {typed(first)}, {values[1].parts[0]}")
        return None

    def item(self, array: Value, indices: list[Value]) -> Value:
        """An array at its first indices: a pointer to a number, or an array of fewer dimensions."""
        sizes, offset = shape(array), None
        if len(indices) > max(len(sizes), 1) or any(i.kind not in (INT, NATURAL) for i in indices):
            raise Untranslatable("an index that is not a whole number")
        for size, index in itertools.zip_longest(sizes, indices, fillvalue=constant(0)):
            if sizes and index.kind == INT and (index.known is None or index.known < 0):
                before = self.compare(ast.Lt, index, constant(0))
                index = self.select(before, self.binary(ast.Add, index, size), index)
            offset = (
                self.binary(ast.Add, self.binary(ast.Mult, offset, size), index)
                if offset
                else index
            )
        return self.part(array, offset or constant(0), sizes[len(indices) :])

    def part(self, array: Value, offset: Value, sizes: list[Value]) -> Value:
        kind = ArrayOf(array.kind.item, len(sizes))
        text = f"getelementptr inbounds {kind.item}, ptr {array.parts[0]}, {typed(offset)}"
        return Value(kind, (*self.emit(kind, text).parts, *(size.parts[0] for size in sizes)))

    def sliced(self, array: Value, start: Value, stop: Value) -> Value:
        size, *rest = shape(array)
        start, length = unpacked(self.call(_span, [self.to(INT, start), self.to(INT, stop), size]))
        first = self.item(array, [start._replace(kind=NATURAL)])
        return Value(array.kind, (first.parts[0], length.parts[0], *(s.parts[0] for s in rest)))

    def size(self, array: Value) -> Value:
        return functools.reduce(functools.partial(self.binary, ast.Mult), shape(array))

    def assign(self, target: Value, value: Value) -> None:
        """Store a number at a pointer, or all over an array."""
        value = self.to(target.kind.item, value)
        if target.kind.ndim:
            flat = Value(ArrayOf(value.kind, 1), (target.parts[0], *self.size(target).parts))
            self.call(_fill, [flat, value])
        else:
            self.lines.append(f"store {typed(value, target)}")


def shape(array: Value) -> list[Value]:
    if not isinstance(array.kind, ArrayOf):
        raise Untranslatable("indexing what is not an array")
    return [Value(INT, (part,)) for part in array.parts[1:]]


# What follows is translated as kernels are.


def _quotient(a: int, b: int) -> int:
    """a / b, rounded toward zero."""
    raise NotImplementedError


def _divide(a: int, b: int) -> tuple[int, int]:
    if b == 0 or b == -1:  # the processor may trap on these
        return a * b, 0
    quotient = _quotient(a, b)
    rest = a - quotient * b
    return (quotient - 1, rest + b) if rest and (rest < 0) != (b < 0) else (quotient, rest)


def _divide_reals(a: float, b: float) -> tuple[float, float]:
    rest = math.fmod(a, b)
    if b == 0:
        return a / b, rest
    quotient = (a - rest) / b
    if not rest:
        rest = math.copysign(0.0, b)
    elif (rest < 0) != (b < 0):
        quotient, rest = quotient - 1, rest + b
    whole = np.floor(quotient) if quotient else math.copysign(0.0, a / b)
    return (whole + 1 if quotient - whole > 0.5 else whole), rest


def _whole_power(base: Any, exponent: int) -> Any:
    result, left = 1, abs(exponent)
    while left:
        if left & 1:
            result *= base
        base, left = base * base, left >> 1
    return result


def _span(start: int, stop: int, size: int) -> tuple[int, int]:
    start = max(start + size, 0) if start < 0 else min(start, size)
    stop = max(stop + size, 0) if stop < 0 else min(stop, size)
    return start, max(stop - start, 0)


def _fill(array: Any, value: Any) -> None:
    for i in range(array.size):
        array[i] = value
