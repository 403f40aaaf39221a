"""Translate the library's kernels from Python to LLVM's text.

They are loops over numbers in arrays that they do not allocate, and for that much a direct
translation takes a hundredth of numba's time. Anything else raises `Untranslatable`.
"""

from __future__ import annotations

import ast
import functools
import itertools
import types
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ppdzd_blocks.engine.jit.definitions import assigned, definition
from ppdzd_blocks.engine.jit.values import (
    BOOL,
    INT,
    NATURAL,
    NONE,
    ArrayOf,
    Fixed,
    Instructions,
    TupleOf,
    Untranslatable,
    Value,
    common,
    constant,
    packed,
    registers,
    shape,
    typed,
    unpacked,
)
from ppdzd_blocks.model.kernels import compact, status

Kinds = dict[str, Any]  # of the variables at some point. None where two paths disagree


class Module:
    """The functions that one entry point reaches, each once for each kinds of its arguments."""

    def __init__(self) -> None:
        self.declarations: set[str] = set()
        self._definitions: list[str] = []
        self._made: dict[Any, tuple[str, Any] | None] = {}

    def __str__(self) -> str:
        return "\n".join([*sorted(self.declarations), *self._definitions])

    def function(self, function: Any, kinds: tuple[Any, ...]) -> tuple[str, Any]:
        """The symbol of a translated function, and the kind that it returns."""
        if (function, kinds) not in self._made:
            symbol, self._made[function, kinds] = f"@f{len(self._made)}", None
            widened: dict[ast.AST, Kinds] = {}
            try:
                while not (body := Body(self, function, widened)).translate(symbol, kinds):
                    pass
            except (LookupError, OSError, ValueError) as error:
                raise Untranslatable(f"{function.__name__}: {error!r}") from error
            self._definitions.append(body.text)
            self._made[function, kinds] = symbol, body.returns
        if (made := self._made[function, kinds]) is None:
            raise Untranslatable("recursion")
        return made


@dataclass
class Label:
    """A place that several paths reach. Each leaves room for converting its variables."""

    name: str
    arrivals: list[tuple[list[Any], Kinds]] = field(default_factory=list)


class Body(Instructions):
    """One attempt at a function. A variable has a slot on the stack for each kind that it takes."""

    def __init__(self, module: Module, function: Any, widened: dict[ast.AST, Kinds]) -> None:
        super().__init__(module.declarations)
        self._module, self._function, self._widened = module, function, widened
        self._slots: dict[tuple[str, Any], list[str]] = {}
        self._kinds: Kinds = {}
        self._arguments: dict[str, Value] = {}  # those that never change, and so need no slot
        self._loops: list[tuple[Label, Label]] = []
        self._end, self._reached, self._settled = Label("end"), True, True
        self._inlining = "" if hasattr(function, "entry_point") else "alwaysinline"
        self.text, self.returns = "", NONE.kind

    def translate(self, symbol: str, kinds: tuple[Any, ...]) -> bool:
        """False if a loop has widened a variable, as in `s = 0` and `s += 0.5`: then try again."""
        code, statements = self._function.__code__, definition(self._function).body
        changed = set(assigned(statements))
        given = [Value(kind, tuple(f"%{self.new()}" for _ in registers(kind))) for kind in kinds]
        for name, value in zip(code.co_varnames[: code.co_argcount], given, strict=True):
            if name in changed:
                self.set(name, value)
            else:
                self._arguments[name] = value
        self.run([*statements, ast.Return(None)])
        self.place(self._end)
        value = self.get("return")
        self.returns, whole = value.kind, _returned(value.kind)
        result = "".join(value.parts) if len(value.parts) < 2 else "zeroinitializer"
        if len(value.parts) > 1:
            for i, (kind, part) in enumerate(zip(registers(value.kind), value.parts, strict=True)):
                (result,) = self.emit(
                    None, f"insertvalue {whole} {result}, {kind} {part}, {i}"
                ).parts
        lines = [f"define internal {whole} {symbol}({typed(*given)}) nounwind {self._inlining} {{"]
        for (_, kind), slots in self._slots.items():
            for slot, register in zip(slots, registers(kind), strict=True):
                lines += [
                    f"{slot} = alloca {register}",
                    f"store {register} zeroinitializer, ptr {slot}",
                ]
        lines += [line if isinstance(line, str) else "\n".join(line) for line in self.lines]
        self.text = "\n".join([*lines, f"ret {whole} {result}", "}"])
        return self._settled

    # Variables, and the paths between them.

    def set(self, name: str, value: Value) -> None:
        self._kinds[name], parts = value.kind, registers(value.kind)
        if (name, value.kind) not in self._slots:
            self._slots[name, value.kind] = [f"%{self.new()}" for _ in parts]
        for kind, part, slot in zip(parts, value.parts, self._slots[name, value.kind], strict=True):
            self.lines.append(f"store {kind} {part}, ptr {slot}")

    def get(self, name: str) -> Value:
        if (kind := self._kinds.get(name)) is None:
            raise Untranslatable(f"{name} has no one type")
        slots = zip(registers(kind), self._slots[name, kind], strict=True)
        return Value(
            kind, tuple(self.emit(k, f"load {k}, ptr {slot}").parts[0] for k, slot in slots)
        )

    def jump(self, label: Label) -> None:
        if self._reached:
            label.arrivals.append(([], dict(self._kinds)))
            self.lines += [label.arrivals[-1][0], f"br label %{label.name}"]
        self._reached = False

    def place(self, label: Label, also: Kinds | None = None) -> None:
        """Go on from a label, with each variable as the kind that holds it on every path."""
        self.jump(label)
        if label.arrivals:
            merged = _merged([*(kinds for _, kinds in label.arrivals), also or {}])
            self._convert(label.arrivals, merged)
            self.lines.append(f"{label.name}:")
            self._kinds, self._reached = merged, True

    def _convert(self, arrivals: list[tuple[list[Any], Kinds]], wanted: Kinds) -> None:
        lines, kinds = self.lines, self._kinds
        for self.lines, self._kinds in arrivals:
            for name, kind in list(self._kinds.items()):
                if wanted.get(name) not in (None, kind) and kind is not None:
                    self.set(name, self.to(wanted[name], self.get(name)))
        self.lines, self._kinds = lines, kinds

    def leave_if(self, test: Value, label: Label, *, unless: bool = False) -> None:
        if test.known is not None:
            return self.jump(label) if test.known != unless else None
        away, on = self.new(), self.new()
        yes, no = (on, away) if unless else (away, on)
        self.lines += [f"br {typed(test)}, label %{yes}, label %{no}", f"{away}:"]
        self.jump(label)
        self.lines.append(f"{on}:")
        self._reached = True

    def either(self, test: ast.expr, then: Callable[[], Any], otherwise: Callable[[], Any]) -> None:
        second, end = Label(self.new()), Label(self.new())
        self.leave_if(self.truth(test), second, unless=True)
        if self._reached:
            then()
        self.jump(end)
        self.place(second)
        if self._reached:
            otherwise()
        self.place(end)

    def loop(self, node: ast.For | ast.While, begin: Callable[[Label], None]) -> None:
        top, end = Label(self.new()), Label(self.new())
        self.place(top, self._widened.get(node))
        assumed, entries = dict(self._kinds), len(top.arrivals)
        self._loops.append((top, end))
        begin(end)
        self.run(node.body)
        self._loops.pop()
        self.jump(top)
        merged = _merged([assumed, *(kinds for _, kinds in top.arrivals[entries:])])
        if any(merged[name] != kind for name, kind in assumed.items()):
            self._widened[node], self._settled = {name: merged[name] for name in assumed}, False
        else:
            self._convert(top.arrivals[entries:], merged)
        self.place(end)
        self._kinds = merged | self._kinds  # what the body has set is there after the loop too

    # Statements.

    def run(self, statements: Iterable[ast.stmt]) -> None:
        for node in itertools.takewhile(lambda _: self._reached, statements):
            match node:
                case ast.Expr(ast.Constant()) | ast.Pass() | ast.AnnAssign(value=None):
                    pass
                case ast.Expr(value):
                    self.value(value)
                case ast.Assign(targets, value):
                    result = self.value(value)
                    for target in targets:
                        self.bind(target, result)
                case ast.AnnAssign(target, _, ast.expr() as value):
                    self.bind(target, self.value(value))
                case ast.AugAssign(ast.Name(name) as target, operator, value):
                    self.set(
                        name, self.binary(type(operator), self.value(target), self.value(value))
                    )
                case ast.AugAssign(ast.Subscript(array, index), operator, value):
                    where = self.subscript(self.value(array), index)
                    old = self.load(where)
                    self.assign(where, self.binary(type(operator), old, self.value(value)))
                case ast.If(test, body, orelse):
                    self.either(
                        test, *(functools.partial(self.run, part) for part in (body, orelse))
                    )
                case ast.While(orelse=[]):
                    self.loop(node, functools.partial(self._while, node))
                case ast.For(orelse=[]):
                    self._for(node)
                case ast.Break() | ast.Continue():
                    self.jump(self._loops[-1][isinstance(node, ast.Break)])
                case ast.Return(value):
                    result, self._kinds = self.value(value) if value else NONE, {}
                    self.set("return", result)
                    self.jump(self._end)
                case _:
                    raise Untranslatable(f"the statement {ast.unparse(node)!r}")

    def bind(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self.set(name, value)
            case ast.Tuple(targets):
                for each, item in zip(targets, unpacked(value), strict=True):
                    self.bind(each, item)
            case ast.Subscript(array, index):
                self.assign(self.subscript(self.value(array), index), value)
            case _:
                raise Untranslatable(f"assigning to {ast.unparse(target)}")

    def _while(self, node: ast.While, end: Label) -> None:
        self.leave_if(self.truth(node.test), end, unless=True)

    def _for(self, node: ast.For) -> None:
        over, counter, step = None, self.new(), constant(1)
        if isinstance(node.iter, ast.Call) and self.value(node.iter.func).kind == Fixed(range):
            given = [self.value(argument) for argument in node.iter.args]
            kind = NATURAL if all(value.kind == NATURAL for value in given) else INT
            given = [constant(0)] * (len(given) == 1) + given + [step]
            start, stop, step = (self.to(kind, value) for value in given[:3])
        else:
            over = self.value(node.iter)
            start, stop = constant(0), self.call(len, [over])
        self.set(counter, start)

        def begin(end: Label) -> None:
            now = self.get(counter)
            rising = self.compare(ast.Lt, now, stop)
            if step.known is None or step.known < 0:
                falling = self.compare(ast.Gt, now, stop)
                rising = self.select(self.compare(ast.Lt, step, constant(0)), falling, rising)
            self.leave_if(rising, end, unless=True)
            self.set(counter, self.binary(ast.Add, now, step))
            self.bind(node.target, self.at(over, now) if over else now)

        self.loop(node, begin)

    # Expressions.

    def value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(thing):
                return constant(thing)
            case ast.Name(name):
                return self._name(name)
            case ast.Tuple(items):
                return packed([self.value(item) for item in items])
            case ast.BinOp(left, operator, right):
                return self.binary(type(operator), self.value(left), self.value(right))
            case ast.UnaryOp(operator, operand):
                return self.unary(type(operator), self.value(operand))
            case ast.BoolOp(operator, operands):
                return self._first(map(self.value, operands), len(operands), type(operator))
            case ast.Compare(ops=operators):
                return self._first(self._comparisons(node), len(operators), ast.And)
            case ast.IfExp(test, body, orelse):
                name = self.new()
                self.either(
                    test, *(lambda n=n: self.set(name, self.value(n)) for n in (body, orelse))
                )  # type: ignore[arg-type]
                return self._take(name)
            case ast.Subscript(whole, index):
                found = self.value(whole)
                if isinstance(found.kind, TupleOf):
                    return self.at(found, self.value(index))
                return self.load(self.subscript(found, index))
            case ast.Attribute(ast.Attribute(array, "ctypes"), "data"):
                return self.emit(INT, f"ptrtoint ptr {self.value(array).parts[0]} to i64")
            case ast.Attribute(whole, name):
                found = self.value(whole)
                if isinstance(found.kind, Fixed):
                    return constant(getattr(found.kind.thing, name))
                if name in ("size", "shape"):
                    return self.size(found) if name == "size" else packed(shape(found))
            case ast.Call(function, arguments, []):
                if isinstance(kind := self.value(function).kind, Fixed):
                    return self.call(kind.thing, [self.value(each) for each in arguments])
        raise Untranslatable(f"the expression {ast.unparse(node)!r}")

    def truth(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            return self._first(map(self.truth, node.values), len(node.values), type(node.op))
        return self.to(BOOL, self.value(node))

    def _name(self, name: str) -> Value:
        function, code = self._function, self._function.__code__
        if name in code.co_varnames:
            return self._arguments.get(name) or self.get(name)
        if name in code.co_freevars:
            return constant(function.__closure__[code.co_freevars.index(name)].cell_contents)
        return constant(function.__globals__.get(name, function.__builtins__.get(name, ...)))

    def _comparisons(self, node: ast.Compare) -> Iterator[Value]:
        left = self.value(node.left)
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            yield self.compare(type(operator), left, left := self.value(operand))

    def _first(self, values: Iterator[Value], count: int, operator: type) -> Value:
        """`and` or `or`: the first value that decides it, without evaluating the others."""
        if count == 1:
            return next(values)
        name, end = self.new(), Label(self.new())
        while self._reached and count:
            self.set(name, value := next(values))
            if count := count - 1:
                self.leave_if(self.to(BOOL, value), end, unless=operator is ast.And)
        self.place(end)
        return self._take(name)

    def _take(self, name: str) -> Value:
        value = self.get(name)
        del self._kinds[name]
        return value

    def subscript(self, array: Value, index: ast.expr) -> Value:
        if isinstance(index, ast.Slice) and not index.step:
            start = self.value(index.lower) if index.lower else constant(0)
            return self.sliced(
                array, start, self.value(index.upper) if index.upper else shape(array)[0]
            )
        items = index.elts if isinstance(index, ast.Tuple) else [index]
        return self.item(array, [self.value(item) for item in items])

    def load(self, where: Value) -> Value:
        kind = where.kind.item
        return where if where.kind.ndim else self.emit(kind, f"load {kind}, {typed(where)}")

    def at(self, whole: Value, index: Value) -> Value:
        if isinstance(whole.kind, ArrayOf):
            return self.load(self.item(whole, [index]))
        items = unpacked(whole)
        if index.known is not None:
            return items[index.known]
        found = items[0]
        for i, item in enumerate(items):
            for place in (i, i - len(items)):
                here = self.compare(ast.Eq, index, constant(place))
                found = self.select(here, *self.alike(item, found, BOOL))
        return found

    def call(self, function: Any, values: list[Value]) -> Value:  # type: ignore[override]
        if (value := self.built_in(function, values)) or (
            value := self._primitive(function, values)
        ):
            return value
        function = getattr(function, "py_func", function)
        if not isinstance(function, types.FunctionType):
            raise Untranslatable(f"a call of {function!r}")
        if missing := function.__code__.co_argcount - len(values):
            values = [*values, *map(constant, (function.__defaults__ or ())[-missing:])]
        symbol, kind = self._module.function(function, tuple(value.kind for value in values))
        whole, count = _returned(kind), len(registers(kind))
        text = f"call {whole} {symbol}({typed(*values)})"
        if not count:
            self.lines.append(text)
            return Value(kind)
        result = self.emit(kind, text)
        if count > 1:
            taken = [f"extractvalue {whole} {result.parts[0]}, {i}" for i in range(count)]
            result = Value(kind, tuple(self.emit(None, each).parts[0] for each in taken))
        return result

    def _primitive(self, function: Any, values: list[Value]) -> Value | None:
        """The engine's own operations, which numba has as intrinsics of these names."""
        intrinsic = getattr(getattr(function, "_defn", None), "__name__", None)
        if function is compact:
            self._inlining = "noinline optsize"
            return NONE
        if function is status:
            return self.to(INT, values[0])
        if intrinsic == "view":
            return self.part(values[0], values[1], values[2:])
        if intrinsic == "_call":
            entry, *pointers = (self.emit("ptr", f"inttoptr {typed(v)} to ptr") for v in values)
            returned = self.emit("i32", f"call i32 {entry.parts[0]}({typed(*pointers)})")
            return self.emit(INT, f"sext {typed(returned)} to i64")
        return None


def _returned(kind: Any) -> str:
    """A structure only where it must be one, since LLVM's fast path does not handle them."""
    listed = ", ".join(registers(kind))
    return f"{{{listed}}}" if "," in listed else listed or "void"


def _merged(paths: list[Kinds]) -> Kinds:
    merged: Kinds = {}
    for kinds in paths:
        for name, kind in kinds.items():
            if merged.setdefault(name, kind) != kind:
                merged[name] = common(merged[name], kind)
    return merged
