"""The types of a kernel's values, and pieces of C that have one."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace
from typing import Any


class Untranslatable(Exception):
    """What C cannot do, and the remedy. `place` is the file, the line and its text."""

    place = ""


class Kind(enum.IntEnum):
    """The first five are in the order in which they widen. A NATURAL is never negative."""

    NONE, BOOL, NATURAL, INT, FLOAT = range(5)
    ARRAY = 5
    TUPLE = 6
    ELEMENTS = 7  # arithmetic on whole arrays, which is never stored
    OBJECT = 8  # a module, a function or a matrix, known when translating


@dataclass(frozen=True)
class Type:
    """`items` are a tuple's types, or that of an array's entries.

    `roots` are the function's parameters that an array may be part of, and "" for a global.
    """

    kind: Kind
    items: tuple[Type, ...] = ()
    roots: frozenset[str] = frozenset()

    @property
    def is_number(self) -> bool:
        return Kind.BOOL <= self.kind <= Kind.FLOAT

    @property
    def is_whole(self) -> bool:
        return Kind.BOOL <= self.kind <= Kind.INT

    @property
    def is_natural(self) -> bool:
        return Kind.BOOL <= self.kind <= Kind.NATURAL

    @property
    def c(self) -> str:
        if self.kind == Kind.TUPLE:
            return "_".join(["tuple", *(item.c.removesuffix("64_t") for item in self.items)])
        if self.kind > Kind.TUPLE:
            raise Untranslatable(
                "C cannot keep this in a variable: write a new array into one from setup(), as in "
                "work[:] = a + b, and call a function by its own name"
            )
        return ("void", "bool", "int64_t", "int64_t", "double", "array")[self.kind]

    @property
    def zero(self) -> str:
        """An initialiser."""
        if self.kind == Kind.TUPLE:
            return "{" + ", ".join(item.zero for item in self.items) + "}"
        return ("", "false", "0", "0", "0.0", "{NULL, 0}")[self.kind]

    def rooted(self, roots: Any) -> Type:
        """The same, with `roots(its roots)` as those of each array in it."""
        if self.kind == Kind.ARRAY:
            return replace(self, roots=frozenset(roots(self.roots)))
        return replace(self, items=tuple(item.rooted(roots) for item in self.items))


NONE, BOOL, NATURAL, INT, FLOAT = (Type(Kind(k)) for k in range(5))
ARRAY = Type(Kind.ARRAY, (FLOAT,))
OBJECT = Type(Kind.OBJECT)


def join(a: Type | None, b: Type) -> Type:
    """The type that holds both. None goes with a status, as 0."""
    if a is None or a == b:
        return b
    if (a.is_number and b.is_number) or max(a.kind, b.kind) <= Kind.INT:
        return Type(max(a.kind, b.kind))
    if a.kind == b.kind and len(a.items) == len(b.items):
        return Type(a.kind, tuple(map(join, a.items, b.items)), a.roots | b.roots)
    words = ("None", "a number", "a number", "a number", "a number", "an array", "a tuple")
    first, second = (words[min(t.kind, Kind.TUPLE)] for t in (a, b))
    raise Untranslatable(f"one value is both {first} and {second}: keep each to one type")


class Rank(enum.IntEnum):
    """How tightly C binds an operator."""

    CHOICE, OR, AND, BITS, COMPARISON, SUM, PRODUCT, UNARY, PRIMARY = range(9)


UNKNOWN: Any = object()
SMALL = 2**24  # C's int, of 32 bits, holds any sum of a few such numbers


@dataclass(frozen=True)
class Value:
    """A C expression.

    Attributes:
        reads, writes: Whether evaluating it reads or changes an array's entries.
        narrow: Whether C gives it the type int, so that a product could overflow.
        known: The Python object, if it is the same in every call.
        parts: A tuple's items, or what ELEMENTS are made from.
        label: The name by which the loop over ELEMENTS knows such a part.
    """

    code: str
    type: Type
    rank: Rank = Rank.PRIMARY
    reads: bool = False
    writes: bool = False
    narrow: bool = False
    known: Any = UNKNOWN
    parts: tuple[Value, ...] = ()
    label: str = ""

    def at(self, rank: int) -> str:
        """The code, in brackets if it binds less tightly than `rank`."""
        return self.code if self.rank >= rank else f"({self.code})"


def made(code: str, type: Type, *of: Value, rank: Rank = Rank.PRIMARY, **facts: Any) -> Value:
    """An expression with the effects of its operands."""
    effects = {"reads": any(v.reads for v in of), "writes": any(v.writes for v in of)}
    return Value(code, type, rank, **{"narrow": type == BOOL, **effects, **facts})


def call(name: str, type: Type, *arguments: Value, guard: bool = False) -> Value:
    codes = [*(argument.code for argument in arguments), *["guard"] * guard]
    return made(f"{name}({', '.join(codes)})", type, *arguments)


def digits(number: float) -> str:
    """A double, exactly."""
    if math.isfinite(number):
        return repr(float(number))
    return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"


def literal(number: Any) -> Value:
    if number is None:
        return Value("0", NONE, known=None)
    if isinstance(number, bool):
        return Value(str(number).lower(), BOOL, narrow=True, known=number)
    if isinstance(number, float):
        code = digits(number)
        return Value(code, FLOAT, Rank.UNARY if code[0] == "-" else Rank.PRIMARY, known=number)
    if not isinstance(number, int) or abs(number) >= 2**63:
        raise Untranslatable(f"{number!r} is not a real number of 64 bits: use one that is")
    narrow = abs(number) < SMALL
    code = str(number) if narrow else f"INT64_C({number})"
    kind, rank = (NATURAL, Rank.PRIMARY) if number >= 0 else (INT, Rank.UNARY)
    return Value(code, kind, rank, narrow=narrow, known=number)


def number(value: Value) -> Value:
    if not value.type.is_number:
        raise Untranslatable("a single number is needed here: loop over the entries")
    return value


def whole(value: Value) -> Value:
    if not value.type.is_whole:
        raise Untranslatable(
            "a whole number is needed here: use int(), and keep fractions in another variable"
        )
    return value


def cast(value: Value, type: Type) -> Value:
    return made(f"({type.c}){value.at(Rank.UNARY)}", type, value, rank=Rank.UNARY)


def real(value: Value) -> Value:
    if number(value).type == FLOAT:
        return value
    return literal(float(value.known)) if value.code.isdigit() else cast(value, FLOAT)


def truth(value: Value) -> Value:
    if number(value).type == BOOL:
        return value
    known = UNKNOWN if value.known is UNKNOWN else bool(value.known)
    return made(f"{value.at(Rank.SUM)} != 0", BOOL, value, rank=Rank.COMPARISON, known=known)


def together(items: list[Value], type: Type | None = None) -> Value:
    """A tuple, which is a struct."""
    type = type or Type(Kind.TUPLE, tuple(item.type for item in items))
    if not items or NONE in type.items:
        raise Untranslatable("a tuple is empty or holds None: give it numbers or arrays")
    fields = ", ".join(map(converted, items, type.items))
    known = tuple(item.known for item in items)
    fixed = UNKNOWN if any(item is UNKNOWN for item in known) else known
    return made(f"({type.c}){{{fields}}}", type, *items, parts=tuple(items), known=fixed)


def members(value: Value) -> list[Value]:
    """A tuple's items. Each repeats the tuple's code, unless it was written out."""
    types = enumerate(value.type.items)
    return list(value.parts) or [made(f"{value.code}.v{i}", type, value) for i, type in types]


def converted(value: Value, type: Type) -> str:
    """The code for a value where `type` is wanted. C converts numbers itself."""
    if type.kind != Kind.TUPLE or value.type.c == type.c:
        return value.code
    if value.writes and not value.parts:
        raise Untranslatable("this tuple's items change type: make each a float or an int always")
    return together(members(value), type).code
