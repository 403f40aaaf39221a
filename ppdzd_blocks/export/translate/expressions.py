"""Python expressions as C expressions."""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
import math
import types
from dataclasses import replace
from typing import Any

import numpy as np

from ppdzd_blocks.export.translate import elementwise, library, operators
from ppdzd_blocks.export.translate.elementwise import is_many
from ppdzd_blocks.export.translate.scope import Scope
from ppdzd_blocks.export.translate.values import (
    BOOL,
    FLOAT,
    NATURAL,
    NONE,
    OBJECT,
    UNKNOWN,
    Kind,
    Rank,
    Untranslatable,
    Value,
    call,
    cast,
    converted,
    literal,
    made,
    members,
    number,
    together,
    truth,
    whole,
)
from ppdzd_blocks.model.kernels import compact, status

_ALLOCATING = (np.array, np.zeros, np.ones, np.empty, np.full, np.zeros_like, np.empty_like, list)


class Expressions:
    """`value(node)` translates any expression, by the method that is named after the node."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def value(self, node: ast.expr) -> Value:
        method = getattr(self, f"_{type(node).__name__.lower()}", None)
        if method is None:
            raise Untranslatable(
                f"C has nothing like `{ast.unparse(node)}`: use numbers, flat arrays and loops"
            )
        return method(node)

    def condition(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            tests = [self.condition(value) for value in node.values]
            return operators.logical(isinstance(node.op, ast.And), tests)
        return truth(self.value(node))

    def array(self, node: ast.expr) -> Value:
        """An array, or a tuple of constants as one."""
        if isinstance(node, ast.IfExp):
            sides = self.array(node.body), self.array(node.orelse)
            return operators.choice(self.condition(node.test), *sides)
        return self._as_array(self.value(node), node)

    def _as_array(self, value: Value, node: ast.expr) -> Value:
        if value.type.kind == Kind.TUPLE and value.known is not UNKNOWN:
            return self.scope.unit.table(getattr(node, "id", "table"), value.known)
        if value.type.kind != Kind.ARRAY:
            raise Untranslatable(f"`{ast.unparse(node)}` is not a flat array: use one from setup()")
        return value

    def _constant(self, node: ast.Constant) -> Value:
        return literal(node.value)

    def _name(self, node: ast.Name) -> Value:
        if node.id in self.scope.variables:
            return self.scope.read(node.id)
        return self._outside(node.id, self.scope.source.outside(node.id))

    def _outside(self, name: str, thing: Any) -> Value:
        """A global, which is frozen as it is now."""
        thing = thing.item() if isinstance(thing, np.generic) else thing
        if thing is None or isinstance(thing, bool):
            return literal(thing)
        if isinstance(thing, int | float):
            return self.scope.unit.constant(name, thing) if math.isfinite(thing) else literal(thing)
        if isinstance(thing, tuple) and thing:
            plain = (item.item() if isinstance(item, np.generic) else item for item in thing)
            items = [
                literal(x) if isinstance(x, int | float) else self._outside(name, x) for x in plain
            ]
            return replace(together(items), known=thing)
        if isinstance(thing, np.ndarray) and thing.ndim == 1:
            return self.scope.unit.table(name, thing)
        return Value(name, OBJECT, known=thing)

    def _attribute(self, node: ast.Attribute) -> Value:
        owner = self.value(node.value)
        if owner.type.kind == Kind.ARRAY and node.attr in ("size", "shape"):
            return size(owner) if node.attr == "size" else together([size(owner)])
        if owner.known is UNKNOWN or not hasattr(owner.known, node.attr):
            raise Untranslatable(f"C cannot read `{ast.unparse(node)}`: an array has only its size")
        return self._outside(node.attr, getattr(owner.known, node.attr))

    def _tuple(self, node: ast.Tuple) -> Value:
        return self.scope.in_order([self.value(e) for e in node.elts], lambda *v: together(list(v)))

    def _subscript(self, node: ast.Subscript) -> Value:
        owner, key = self.value(node.value), node.slice
        if isinstance(owner.known, np.ndarray) and owner.known.ndim == 2:
            return self._matrix_entry(owner, key)
        if isinstance(key, ast.Slice):
            return self._cut(self._as_array(owner, node.value), key)
        index = whole(self.value(key))
        if owner.type.kind == Kind.TUPLE and index.known is not UNKNOWN:
            if not -len(items := members(owner)) <= index.known < len(items):
                raise Untranslatable(f"the tuple has {len(items)} items: correct the index")
            return items[index.known]
        return self.scope.in_order([self._as_array(owner, node.value), index], self.item)

    def item(self, array: Value, index: Value) -> Value:
        if self.scope.checked:
            code = f"CHECKED_AT({array.code}, {index.code})"
        elif index.type.is_natural:
            code = f"{array.at(Rank.PRIMARY)}.at[{index.code}]"
        else:
            code = f"AT({array.code}, {index.code})"
        if "{" in array.code + index.code and code[-1] == ")":  # a macro would split at its commas
            code = f"{code.partition('(')[0]}(({array.code}), ({index.code}))"
        entry, type = made(code, FLOAT, array, index, reads=True), array.type.items[0]
        return entry if type == FLOAT else cast(entry, type)

    def _matrix_entry(self, matrix: Value, key: ast.expr) -> Value:
        indices = [
            whole(self.value(e)) for e in (key.elts if isinstance(key, ast.Tuple) else [key])
        ]
        if len(indices) > 2:
            raise Untranslatable("a matrix has two indices: give a row, or a row and a column")
        table = self.scope.unit.table(matrix.code, matrix.known.ravel())
        columns = literal(matrix.known.shape[1])

        def entry(i: Value, *j: Value) -> Value:
            row = call("row_of", table.type, table, i, columns, guard=True)
            return self.item(row, *j) if j else row

        return self.scope.in_order(indices, entry)

    def _cut(self, array: Value, key: ast.Slice) -> Value:
        if key.step is not None:
            raise Untranslatable("a slice has a step: loop over range(start, stop, step)")
        ends = [whole(self.value(end)) for end in (key.lower, key.upper) if end is not None]
        if not ends:
            return array
        name = "slice" if len(ends) == 2 else "slice_from" if key.lower else "slice_to"
        return self.scope.in_order([array, *ends], functools.partial(call, name, array.type))

    def _binop(self, node: ast.BinOp) -> Value:
        return self.operate(node.op, self.value(node.left), self.value(node.right))

    def operate(self, op: ast.AST, a: Value, b: Value) -> Value:
        if isinstance(op, ast.MatMult):
            return elementwise.dot(self.scope, a, b)
        if isinstance(op, ast.Is | ast.IsNot) and NONE in (a.type, b.type):
            return literal((a.type == b.type) == isinstance(op, ast.Is))
        if type(op) not in operators.SYMBOLS:
            raise Untranslatable("C has no `in` or `is`: compare with ==")
        if isinstance(op, ast.Add) and (is_many(a) or is_many(b)):
            flags = all(BOOL in (v.type, *v.type.items) for v in (a, b))
            op = ast.BitOr() if flags else op  # as NumPy adds arrays of booleans
        rule = functools.partial(operators.binary, operators.SYMBOLS[type(op)])
        return elementwise.apply(self.scope, rule, [a, b])

    def _unaryop(self, node: ast.UnaryOp) -> Value:
        of_tests = isinstance(node.op, ast.Not) and isinstance(node.operand, ast.BoolOp)
        operand = (self.condition if of_tests else self.value)(node.operand)
        return elementwise.apply(self.scope, functools.partial(operators.unary, node.op), [operand])

    def _compare(self, node: ast.Compare) -> Value:
        values = [self.value(operand) for operand in (node.left, *node.comparators)]
        if len(values) > 2 and any(value.writes for value in values):
            raise Untranslatable(
                "a call that changes an array is in a chain of comparisons: split it"
            )
        pairs = zip(node.ops, itertools.pairwise(values), strict=True)
        tests = [self.operate(op, a, b) for op, (a, b) in pairs]
        return tests[0] if len(tests) == 1 else operators.logical(True, tests)

    def _boolop(self, node: ast.BoolOp) -> Value:
        both, values = isinstance(node.op, ast.And), [self.value(value) for value in node.values]
        if all(value.type == BOOL for value in values):
            return operators.logical(both, values)

        def pick(rest: Value, first: Value) -> Value:  # Python gives the operand that decides
            def choose(kept: Value) -> Value:
                return operators.choice(kept, *((rest, kept) if both else (kept, rest)))

            return self.scope.once([first], choose) if first.writes else choose(first)

        return functools.reduce(pick, reversed(values))

    def _ifexp(self, node: ast.IfExp) -> Value:
        test = self.condition(node.test)
        if test.known is not UNKNOWN:
            return self.value(node.body if test.known else node.orelse)
        return operators.choice(test, self.value(node.body), self.value(node.orelse))

    def _call(self, node: ast.Call, *, as_status: bool = False) -> Value:
        scope, name = self.scope, ast.unparse(node.func)
        if isinstance(node.func, ast.Attribute) and is_many(owner := self.value(node.func.value)):
            if node.func.attr not in elementwise.METHODS or node.args or node.keywords:
                raise Untranslatable(f"C has no {name}(...): loop over an array from setup()")
            return elementwise.reduce(scope, node.func.attr, owner)
        function = self.value(node.func).known
        if function is compact:
            return literal(None)
        if function is status and len(node.args) == 1:
            given = node.args[0]
            return (
                self._call(given, as_status=True)
                if isinstance(given, ast.Call)
                else self.value(given)
            )
        if any(function is other for other in _ALLOCATING):
            raise Untranslatable(f"{name} allocates memory: take a scratch array from setup()")
        if source := translatable(function):
            return self._call_kernel(source, node, as_status)
        if callable(function) and not node.keywords:
            found = self._call_library(function, [self.value(argument) for argument in node.args])
            if found is not None:
                return found
        raise Untranslatable(f"C has no {name} with such arguments: write it out in a @kernel")

    def _call_library(self, function: Any, values: list[Value]) -> Value | None:
        scope = self.scope
        if len(values) == 1:
            (x,) = values
            if function is len and x.type.kind in (Kind.ARRAY, Kind.TUPLE):
                return size(x) if x.type.kind == Kind.ARRAY else literal(len(x.type.items))
            if function in library.ROUNDINGS:
                first = library.ROUNDINGS[function] if number(x).type == FLOAT else ""
                return library.to_int(call(first, FLOAT, x) if first else x, checked=scope.checked)
            if function in elementwise.REDUCTIONS:
                return elementwise.reduce(scope, elementwise.REDUCTIONS[function], x)
            if function is np.linalg.norm:
                return call("sqrt", FLOAT, elementwise.dot(scope, x, x))
        if function is np.dot and len(values) == 2:
            return elementwise.dot(scope, *values)
        if function not in library.RULES or (function in (min, max) and any(map(is_many, values))):
            return None
        try:
            inspect.signature(library.RULES[function]).bind(*values)
        except TypeError:
            return None
        return elementwise.apply(scope, library.RULES[function], values)

    def _call_kernel(self, function: types.FunctionType, node: ast.Call, as_status: bool) -> Value:
        signature = inspect.signature(function, follow_wrapped=False)
        given = [self.value(argument) for argument in node.args]
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}

        def invoke(*values: Value) -> Value:
            try:
                keywords = dict(zip(named, values[len(given) :], strict=True))
                bound = signature.bind(*values[: len(given)], **keywords).arguments
            except TypeError as error:
                raise Untranslatable(f"{function.__name__} is called wrongly: {error}") from None
            arguments = {
                name: bound[name] if name in bound else self._outside(name, parameter.default)
                for name, parameter in signature.parameters.items()
            }
            return self._invoke(function, arguments, as_status)

        return self.scope.in_order([*given, *named.values()], invoke)

    def _invoke(self, function: Any, arguments: dict[str, Value], as_status: bool) -> Value:
        kinds = [getattr(value, "type", OBJECT) for value in arguments.values()]
        callee = self.scope.unit.function(function, kinds, as_status=as_status)

        def outer(roots: frozenset[str]) -> set[str]:
            return {r for root in roots for r in (_roots(arguments[root]) if root else [""])}

        for name in callee.written:
            self.scope.write(replace(FLOAT, roots=frozenset(_roots(arguments[name]))))
        passed = [
            replace(v, code=converted(v, callee.types[name])) for name, v in arguments.items()
        ]
        result = call(
            callee.name, (callee.returns or NONE).rooted(outer), *passed, guard=callee.guarded
        )
        reads = result.reads or any(not kind.is_number for kind in kinds)
        return replace(result, reads=reads, writes=result.writes or bool(callee.written))


def size(array: Value) -> Value:
    return made(f"{array.at(Rank.PRIMARY)}.size", NATURAL, array, narrow=True)


def _roots(value: Value) -> set[str]:
    return set(value.type.roots).union(*(item.roots for item in value.type.items))


def translatable(function: Any) -> types.FunctionType | None:
    """The Python function whose source says what a callable does, if there is one."""
    function = getattr(function, "py_func", function)
    if not isinstance(function, types.FunctionType):
        return None
    return None if (function.__module__ or "").split(".")[0] in ("numpy", "scipy") else function
