"""All the functions and constants of one C file."""

from __future__ import annotations

import ast
import functools
import re
import types
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ppdzd_blocks.export.translate.elementwise import LOOP_NAMES
from ppdzd_blocks.export.translate.scope import Scope
from ppdzd_blocks.export.translate.source import Source
from ppdzd_blocks.export.translate.statements import Statements
from ppdzd_blocks.export.translate.text import Names, indented, words
from ppdzd_blocks.export.translate.values import (
    BOOL,
    FLOAT,
    INT,
    NATURAL,
    Kind,
    Rank,
    Type,
    Untranslatable,
    Value,
    digits,
    join,
    literal,
)


class Unit:
    """Call `function` for each kernel, again and again until `settled()`, and then take `lines`.

    What one function learns can change another: an index that may be negative, or a status that a
    caller wants.
    """

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._reserved = {*reserved, *_runtime(), *LOOP_NAMES, "array", "guard"}
        self._sources: dict[types.FunctionType, Source] = {}
        self._scopes: dict[Any, Scope] = {}
        self._open: list[types.FunctionType] = []
        self._last: list[str] = []
        self._names = Names(self._reserved)
        self._begin()

    def _begin(self) -> None:
        self._taken, self._names = self._names.taken, Names(self._reserved)
        self._done: dict[Scope, object] = {}
        self._constants: dict[Any, Value] = {}
        self._declarations: dict[str, str] = {}

    def settled(self) -> bool:
        """Whether this pass gave what the last one did. If not, the next one begins."""
        lines = self.lines()
        if lines == self._last:
            return True
        self._last = lines
        self._begin()
        return False

    def function(
        self, function: types.FunctionType, arguments: Sequence[Type], *, as_status: bool = False
    ) -> Scope:
        """The C function for a Python one with such arguments."""
        if function in self._open:
            raise Untranslatable(
                f"{function.__name__} calls itself, so its stack has no bound: write a loop"
            )
        if function not in self._sources:
            self._sources[function] = Source(function)
        key = (function, *((type.c, type.items[:1] == (FLOAT,)) for type in arguments))
        if key not in self._scopes:
            self._scopes[key] = Scope(self, self._sources[function], arguments)
        scope = self._scopes[key]
        scope.accept(arguments)
        if as_status:
            scope.returns = join(scope.returns, NATURAL)
        if scope not in self._done:
            scope.name = self._names.new(_name_of(function))
        self._open.append(function)
        facts = self._done.get(scope)
        while facts != (facts := scope.facts()):
            _translate(scope, self._taken)
        self._open.pop()
        if scope.untyped:
            error = Untranslatable(*scope.untyped.args)
            error.place = scope.untyped.place
            raise error
        self._done[scope] = facts
        return scope

    def declare(self, type: Type) -> None:
        """Make sure that C has the type."""
        if type.c.startswith("tuple"):
            for item in type.items:
                self.declare(item)
            fields = " ".join(f"{item.c} v{i};" for i, item in enumerate(type.items))
            self._declarations[type.c] = f"typedef struct {{ {fields} }} {type.c};"

    def constant(self, name: str, number: float) -> Value:
        """A number under its own name."""
        if (key := (name, repr(number))) not in self._constants:
            value, spelt = literal(number), self._names.new(name.upper())
            kind = "int32_t" if value.narrow else value.type.c
            self._declarations[spelt] = f"static const {kind} {spelt} = {value.code};"
            self._constants[key] = replace(value, code=spelt, rank=Rank.PRIMARY)
        return self._constants[key]

    def table(self, name: str, given: Any) -> Value:
        """Constant numbers as an array."""
        flat = all(np.ndim(item) == 0 for item in given)
        numbers = np.asarray(given if flat else [None])
        kind = numbers.dtype.kind
        if kind not in "biuf" or (kind != "f" and np.any(np.abs(numbers * 1.0) >= 2**53)):
            raise Untranslatable(f"{name} is not a flat list of doubles: make it one")
        if (key := (name, kind, numbers.tobytes())) not in self._constants:
            spelt = self._names.new(name.upper())
            entries = ", ".join(map(digits, numbers.tolist())) or "0.0"
            self._declarations[spelt] = f"static const double {spelt}[] = {{{entries}}};"
            whole = BOOL if kind == "b" else INT if np.any(numbers < 0) else NATURAL
            type = Type(Kind.ARRAY, (FLOAT if kind == "f" else whole,), frozenset([""]))
            self._constants[key] = Value(f"view({spelt}, {numbers.size})", type, known=given)
        return self._constants[key]

    def lines(self, callers: Iterable[str] = ()) -> list[str]:
        """The helpers, constants and functions that the code `callers` needs, in C's order."""
        functions = [line for scope in self._done for line in scope.lines]
        used = words([*functions, *callers])
        declared = [
            text
            for name, text in self._declarations.items()
            if name in used or text.startswith("typedef")
        ]
        helpers: list[str] = []
        for name, text in reversed(_runtime().items()):
            if name in used or name == "array":
                helpers[:0] = [*text.splitlines(), ""]
                used |= words([text])
        return [*helpers, *declared, *[""] * bool(declared), *functions]


def _translate(scope: Scope, taken: set[str]) -> None:
    scope.begin(taken)
    tree = scope.source.tree
    if tree.args.vararg or tree.args.kwarg:
        raise Untranslatable(f"{tree.name} takes any number of arguments: name each one")
    body = Statements(scope).body(tree)
    named = words(body)
    needs_guard = bool(named & {"guard", "CHECKED_AT"})
    scope.guarded |= needs_guard

    local = {name: type for name, type in scope.types.items() if name not in scope.parameters}
    local = {name: type for name, type in local.items() if name not in scope.declared}
    variables = {scope.spelling[name]: type for name, type in local.items()} | scope.temporaries
    first = [f"{type.c} {name} = {type.zero};" for name, type in variables.items()]
    read = {scope.spelling[name] for name in scope.used} & named
    unused = [
        scope.spelling[n] for n in (*scope.parameters, *local) if scope.spelling[n] not in read
    ]
    first += [f"(void){name};" for name in unused + ["guard"] * (scope.guarded > needs_guard)]

    parameters = [f"{scope.types[name].c} {scope.spelling[name]}" for name in scope.parameters]
    parameters += ["guard_flag *guard"] * scope.guarded
    returns = scope.returns.c if scope.returns else "void"
    summary = (ast.get_docstring(tree) or "").split("\n\n")[0]
    scope.lines = [
        *scope.helpers,
        *[f"// {summary}"] * bool(summary),
        f"static {returns} {scope.name}({', '.join(parameters) or 'void'})",
        "{",
        *indented([*first, *body]),
        "}",
        "",
    ]


def _name_of(function: types.FunctionType) -> str:
    """Its class or its file, and its own name: `low_pass_derivative`, `vectors_dot`."""
    code = function.__code__
    *outer, name = code.co_qualname.split(".")
    owner = outer[-1] if outer and outer[-1] != "<locals>" else Path(code.co_filename).stem
    owner = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", owner).lower()
    return f"{owner}_{name}"


@functools.cache
def _runtime() -> dict[str, str]:
    """The paragraphs of runtime.c, by the name that each defines."""
    text = resources.files(__package__).joinpath("runtime.c").read_text("ascii")
    defines = re.compile(r"(?m)^(?:#define |\} |static [^(]*?)(\w+)[(;]")
    return {defines.findall(part)[0]: part for part in text.strip().split("\n\n")[1:]}
