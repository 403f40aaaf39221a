"""What is known about one function while it is being translated."""

from __future__ import annotations

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from ppdzd_blocks.export.translate.source import Source, counters, declarations, mentions
from ppdzd_blocks.export.translate.text import Names
from ppdzd_blocks.export.translate.values import Kind, Rank, Type, Untranslatable, Value, join


class Unit(Protocol):
    """What a function needs from the C file that it is part of."""

    @property
    def function(self) -> Any: ...

    def declare(self, type: Type) -> None: ...

    def constant(self, name: str, number: float) -> Value: ...

    def table(self, name: str, given: Any) -> Value: ...


class NotYetTyped(Untranslatable):
    """A variable is read above its first assignment. The next pass may know its type."""


class Scope:
    """A function for one list of argument types. Types only widen, so passes over it converge.

    Attributes:
        checked: Whether its indices are checked, as numba does in users' kernels.
        guarded: Whether it takes a `guard`, on which it reports what Python would raise.
        written: The parameters whose entries it may change.
        used, ever_used: The variables that are read, in this pass so far and in the last one.
        helpers: The C functions that hold its loops over whole arrays.
    """

    def __init__(self, unit: Unit, source: Source, types: Sequence[Type]) -> None:
        self.unit, self.source, tree = unit, source, source.tree
        self.parameters = [a.arg for a in (*tree.args.posonlyargs, *tree.args.args)]
        self.parameters += [a.arg for a in tree.args.kwonlyargs]
        self.variables = {*self.parameters, *mentions(tree.body, ast.Store)}
        self.counters = counters(tree)
        self.declarations = declarations(tree.body, self.variables - {*self.parameters})
        self.checked = not (source.function.__module__ or "").startswith("ppdzd_blocks.")
        self.types: dict[str, Type] = {}
        self.returns: Type | None = None
        self.written: set[str] = set()
        self.used: set[str] = set()
        self.guarded = False
        self.name, self.lines = "", [""]
        self.accept(types)

    def accept(self, types: Sequence[Type]) -> None:
        for name, type in zip(self.parameters, types, strict=True):
            self.assign(name, type.rooted(lambda _, name=name: {name}))

    def facts(self) -> object:
        return dict(self.types), self.returns, set(self.written), set(self.used), self.guarded

    def begin(self, taken: set[str]) -> None:
        """Start a pass."""
        self.names = Names(taken)
        ordered = [*self.parameters, *sorted(self.variables - {*self.parameters})]
        self.spelling = {name: self.names.new(name) for name in ordered}
        self.ever_used, self.used = self.used, set()
        self.declared: set[str] = set()
        self.temporaries: dict[str, Type] = {}
        self.helpers: list[str] = []
        self.untyped: NotYetTyped | None = None

    def assign(self, name: str, type: Type) -> Type:
        if type.kind == Kind.NONE:
            raise Untranslatable(f"{name} would be None: give it a number, as status(...) does")
        self.types[name] = join(self.types.get(name), type)
        self.unit.declare(self.types[name])
        return self.types[name]

    def read(self, name: str) -> Value:
        if name not in self.types:
            raise NotYetTyped(f"{name} is read before it has a value: give it one first")
        self.used.add(name)
        type = self.types[name]
        return Value(self.spelling[name], type, narrow=type.kind == Kind.BOOL)

    def write(self, array: Type) -> None:
        if "" in array.roots:
            raise Untranslatable("it changes a global array: make that a state of the block")
        self.written |= array.roots

    def temporary(self, value: Value, stem: str = "value") -> tuple[str, Value]:
        """The assignment of a value to a new variable, and that variable."""
        name = self.names.new(stem)
        self.temporaries[name] = value.type
        self.unit.declare(value.type)
        return f"{name} = {value.code}", Value(
            name, value.type, narrow=value.type.kind == Kind.BOOL
        )

    def in_order(self, values: Sequence[Value], combine: Callable[..., Value]) -> Value:
        """`combine(*values)`, with the values evaluated from left to right where that matters.

        C leaves the order of operands open.
        """
        touching = [value for value in values if value.reads or value.writes]
        if len(touching) < 2 or not any(value.writes for value in touching):
            return combine(*values)
        return self.once(values, combine)

    def once(self, values: Sequence[Value], combine: Callable[..., Value]) -> Value:
        """`combine(*values)`, which may use each value's code any number of times."""
        steps, kept = [], []
        for value in values:
            if value.reads or value.writes:
                step, value = self.temporary(value)
                steps.append(step)
            kept.append(value)
        result = combine(*kept)
        if not steps:
            return result
        code = f"({', '.join([*steps, result.code])})"
        return replace(result, code=code, rank=Rank.PRIMARY, reads=True, writes=True, parts=())
