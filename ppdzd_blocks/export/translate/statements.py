"""Python statements as lines of C. A line that starts with // is a comment, laid out later."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import Any

from ppdzd_blocks.export.translate import elementwise, operators
from ppdzd_blocks.export.translate.expressions import Expressions, size
from ppdzd_blocks.export.translate.scope import NotYetTyped, Scope
from ppdzd_blocks.export.translate.source import mentions
from ppdzd_blocks.export.translate.text import indented
from ppdzd_blocks.export.translate.values import (
    INT,
    NATURAL,
    NONE,
    UNKNOWN,
    Kind,
    Rank,
    Type,
    Untranslatable,
    Value,
    converted,
    join,
    literal,
    members,
    number,
    whole,
)

Lines = list[str]


class Statements:
    """`block(nodes)` translates statements, each by the method that is named after its node."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.read = scope, Expressions(scope)
        self._comments = dict(scope.source.comments)

    def block(self, nodes: list[ast.stmt]) -> Lines:
        lines = []
        for node in nodes:
            passed = [line for line in self._comments if line <= node.lineno]
            lines += ["// " + " ".join(map(self._comments.pop, passed))] if passed else []
            try:
                lines += self._statement(node)
            except Untranslatable as error:
                error.place = error.place or self.scope.source.place(node.lineno)
                if not isinstance(error, NotYetTyped):
                    raise
                self.scope.untyped = self.scope.untyped or error
        return lines

    def _statement(self, node: ast.stmt) -> Lines:
        kind = type(node).__name__.lower()
        if kind in ("break", "continue", "pass"):
            return [f"{kind};"] * (kind != "pass")
        if isinstance(node, ast.For | ast.While) and node.orelse:
            raise Untranslatable("C has no else after a loop: set a flag in the loop")
        if not hasattr(self, f"_{kind}"):
            raise Untranslatable("C has no such statement: use assignments, if, for and while")
        return getattr(self, f"_{kind}")(node)

    def _expr(self, node: ast.Expr) -> Lines:
        if isinstance(node.value, ast.Constant):
            return []
        value = self.read.value(node.value)
        if value.known is not UNKNOWN:
            return []
        return [f"{value.code};" if value.writes else f"(void){value.at(Rank.UNARY)};"]

    def _annassign(self, node: ast.AnnAssign) -> Lines:
        return self._store(node.target, self.read.value(node.value), node) if node.value else []

    def _assign(self, node: ast.Assign) -> Lines:
        target, given = node.targets[0], node.value
        if len(node.targets) == 1 and _one_by_one(target, given):
            pairs = zip(target.elts, given.elts, strict=True)  # type: ignore[attr-defined]
            return [line for t, v in pairs for line in self._store(t, self.read.value(v), node)]
        value, lines = self.read.value(given), Lines()
        if len(node.targets) > 1 and value.known is UNKNOWN:
            lines, value = self._kept(value, "value")
        return lines + [
            line for target in node.targets for line in self._store(target, value, node)
        ]

    def _kept(self, value: Value, stem: str) -> tuple[Lines, Value]:
        step, variable = self.scope.temporary(value, stem)
        del self.scope.temporaries[variable.code]
        return [f"const {value.type.c} {step};"], variable

    def _store(self, target: ast.expr, value: Value, node: ast.stmt | None) -> Lines:
        scope = self.scope
        if isinstance(target, ast.Name):
            name, type = scope.spelling[target.id], scope.assign(target.id, value.type)
            first = scope.declarations.get(target.id, 0) is node and target.id not in scope.declared
            scope.declared |= {target.id} if first else set()
            lines = [f"{type.c + ' ' if first else ''}{name} = {converted(value, type)};"]
            return lines + [f"(void){name};"] * (first and target.id not in scope.ever_used)
        if isinstance(target, ast.Tuple | ast.List):
            if value.type.kind != Kind.TUPLE or len(value.type.items) != len(target.elts):
                raise Untranslatable(
                    f"only a tuple of {len(target.elts)} can be unpacked here: index an array, "
                    "as in a, b = x[0], x[1]"
                )
            lines, value = self._kept(value, "items")
            pairs = zip(target.elts, members(value), strict=True)
            return lines + [line for t, v in pairs for line in self._store(t, v, node)]
        if not isinstance(target, ast.Subscript):
            raise Untranslatable("C cannot assign to this: keep the value in a state")
        array, place, lines = self.read.array(target.value), self.read.value(target), []
        if _conflict(value, self._where(target)):
            lines, value = self._kept(value, "value")
        if place.type.kind == Kind.ARRAY:
            return [*lines, f"{elementwise.assign(scope, place, value).code};"]
        scope.write(array.type)
        return [*lines, f"{place.code} = {number(value).code};"]

    def _where(self, target: ast.Subscript) -> list[Value]:
        key = target.slice
        ends = (key.lower, key.upper) if isinstance(key, ast.Slice) else (key,)
        return [self.read.value(part) for part in (target.value, *ends) if part is not None]

    def _augassign(self, node: ast.AugAssign) -> Lines:
        old, change = self.read.value(node.target), self.read.value(node.value)
        if old.writes:
            raise Untranslatable("the index calls a function that changes an array: split it")
        new = self.read.operate(node.op, old, change)
        if old.type.kind == Kind.ARRAY:
            return [f"{elementwise.assign(self.scope, old, new).code};"]
        lines = self._store(node.target, new, None)
        symbol = operators.SYMBOLS.get(type(node.op), "")
        same = any(new.code == f"{old.code} {symbol} {change.at(rank)}" for rank in Rank)
        return [f"{old.code} {symbol}= {change.code};"] if same and len(lines) == 1 else lines

    def _if(self, node: ast.If) -> Lines:
        test = self.read.condition(node.test)
        if test.known is not UNKNOWN:
            return self.block(node.body if test.known else node.orelse)
        lines = [f"if ({test.code}) {{", *indented(self.block(node.body))]
        other = self.block(node.orelse)
        if len(node.orelse) == 1 and isinstance(node.orelse[0], ast.If) and _is_one_if(other):
            return [*lines, "} else " + other[0], *other[1:]]
        return [*lines, *(["} else {", *indented(other)] if other else []), "}"]

    def _while(self, node: ast.While) -> Lines:
        head = f"while ({self.read.condition(node.test).code}) {{"
        # A failed check gives a made-up value, on which the loop might never end.
        stop = ["if (guard->failed) {", *indented([self._give_up()]), "}"] * self.scope.guarded
        return [head, *indented([*stop, *self.block(node.body)]), "}"]

    def _for(self, node: ast.For) -> Lines:
        over = node.iter
        function = self.read.value(over.func).known if isinstance(over, ast.Call) else None
        arguments: Any = getattr(over, "args", [])
        if function is range and 1 <= len(arguments) <= 3:
            return self._range(node, [whole(self.read.value(end)) for end in arguments])
        sources = (
            arguments if function is zip else arguments[:1] if function is enumerate else [over]
        )
        if function is enumerate and len(arguments) + len(getattr(over, "keywords", ())) != 1:
            raise Untranslatable("enumerate has a start: add it to the index instead")
        lines, arrays = [], []
        for source in sources:
            kept, array = self._kept(self.read.array(source), "sequence")
            lines += kept
            arrays.append(array)
        index = Value(self.scope.names.new("place"), NATURAL)
        items = [self.read.item(array, index) for array in arrays]
        if function is zip or function is enumerate:
            items = [index, *items] if function is enumerate else items
            if len(targets := getattr(node.target, "elts", [])) != len(items):
                raise Untranslatable(f"each turn gives {len(items)} values: name each of them")
        else:
            targets = [node.target]
        test = " && ".join(f"{index.code} < {size(array).code}" for array in arrays)
        first = [line for t, v in zip(targets, items, strict=True) for line in self._count(t, v)]
        head = f"for (int64_t {index.code} = 0; {test}; {index.code}++) {{"
        return [*lines, head, *indented([*first, *self.block(node.body)]), "}"]

    def _count(self, target: ast.expr, value: Value) -> Lines:
        """Give a loop's variable its value for this turn."""
        lines = self._store(target, value, None)
        if isinstance(target, ast.Name) and target.id in self.scope.counters:
            self.scope.declared.add(target.id)
            unused = [f"(void){self.scope.spelling[target.id]};"]
            declaration = f"const {self.scope.types[target.id].c} {lines[0]}"
            return [declaration] + unused * (target.id not in self.scope.ever_used)
        return lines

    def _range(self, node: ast.For, ends: list[Value]) -> Lines:
        scope, name = self.scope, getattr(node.target, "id", "")
        start, stop, step = [*[literal(0)] * (len(ends) == 1), *ends, literal(1)][:3]
        if step.known == 0 or any(end.writes for end in ends):
            raise Untranslatable("this range has a step of 0, or a call that changes an array")
        rising = step.type.is_natural
        natural = start.type.is_natural if rising else _down_to_zero(stop, step)
        type = NATURAL if natural else INT
        changing = {name, *mentions(node.body, ast.Store)}
        own = name in scope.counters and scope.assign(name, type).is_whole
        own = own and name not in mentions(node.iter)
        counter = scope.spelling[name] if own else scope.names.new("turn")
        scope.declared |= {name} if own else set()

        heads = [f"{counter} = {start.code}"]
        given: Any = node.iter
        moves = bool(changing & {*mentions(given)})
        kept = []
        for stem, end in (("stop", stop), ("step", step)):  # Python evaluates these once
            if end.known is UNKNOWN and (end.reads or moves):
                heads.append(f"{(variable := scope.names.new(stem))} = {end.code}")
                end = Value(variable, end.type)
            kept.append(end.at(Rank.SUM))
        test = f"{counter} {'<' if rising else '>'} {kept[0]}"
        if step.known is UNKNOWN:
            test = f"in_range({counter}, {kept[0]}, {kept[1]})"
        advance = {"1": "++", "-1": "--"}.get(step.code, f" += {kept[1]}")
        first = [] if own else self._count(node.target, Value(counter, type))
        head = f"for (int64_t {', '.join(heads)}; {test}; {counter}{advance}) {{"
        return [head, *indented([*first, *self.block(node.body)]), "}"]

    def _return(self, node: ast.Return) -> Lines:
        scope = self.scope
        value = self.read.value(node.value) if node.value else literal(None)
        type = scope.returns = join(scope.returns, value.type)
        scope.unit.declare(type)
        if value.type != NONE:
            return [f"return {converted(value, type)};"]
        return [*[f"{value.code};"] * (value.known is UNKNOWN), self._give_up()]

    def _give_up(self) -> str:
        type: Type = self.scope.returns or NONE
        zero = type.zero if type.kind <= Kind.FLOAT else f"({type.c}){type.zero}"
        return f"return {zero};" if zero else "return;"

    def _raise(self, node: ast.stmt) -> Lines:
        return ["guard->failed = true;", self._give_up()]

    def _assert(self, node: ast.Assert) -> Lines:
        test = operators.negation(self.read.condition(node.test))
        return [f"if ({test.code}) {{", *indented(self._raise(node)), "}"]

    def body(self, tree: ast.FunctionDef) -> Lines:
        """A whole function's statements, with the return that Python implies."""
        lines = self.block(tree.body)
        if _ends(tree.body):
            return lines
        implied = ast.copy_location(ast.Return(None), tree.body[-1])
        return lines + [line for line in self.block([implied]) if line != "return;"]


def _one_by_one(target: ast.expr, given: ast.expr) -> bool:
    """Whether `a, b = x, y` is the same as `a = x` and then `b = y`."""
    if not (isinstance(target, ast.Tuple) and isinstance(given, ast.Tuple)):
        return False
    if len(target.elts) != len(given.elts):
        return False
    for i, earlier in enumerate(target.elts):
        later = [node for value in given.elts[i + 1 :] for node in ast.walk(value)]
        if isinstance(earlier, ast.Name):
            if any(getattr(node, "id", None) == earlier.id for node in later):
                return False
        elif any(isinstance(node, ast.Subscript | ast.Call | ast.MatMult) for node in later):
            return False
    return True


def _conflict(value: Value, others: list[Value]) -> bool:
    """Whether it matters that Python evaluates the right side before the place on the left."""
    if value.writes:
        return any(other.reads or other.writes for other in others)
    return value.reads and any(other.writes for other in others)


def _down_to_zero(stop: Value, step: Value) -> bool:
    return step.known is not UNKNOWN and (stop.type.is_natural or stop.known == -1)


def _is_one_if(lines: Lines) -> bool:
    outer = [line for line in lines if not line.startswith(" ")]
    return bool(lines) and lines[0].startswith("if (") and all(x[0] == "}" for x in outer[1:])


def _ends(nodes: list[ast.stmt]) -> bool:
    """Whether control never reaches the end of a block."""
    last = nodes[-1] if nodes else None
    if isinstance(last, ast.If):
        return _ends(last.body) and _ends(last.orelse)
    if isinstance(last, ast.While):
        return getattr(last.test, "value", None) is True and not any(_breaks(last.body))
    return isinstance(last, ast.Return | ast.Raise)


def _breaks(nodes: list[ast.stmt]) -> Iterator[bool]:
    for node in nodes:
        yield isinstance(node, ast.Break)
        if isinstance(node, ast.If):
            yield from _breaks(node.body + node.orelse)
