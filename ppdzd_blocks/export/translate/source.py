"""A function's syntax tree, its comments, and what the names outside it stand for."""

from __future__ import annotations

import ast
import builtins
import copy
import dis
import inspect
import linecache
import tokenize
import types
from collections.abc import Iterator
from typing import Any

from ppdzd_blocks.export.translate.values import Untranslatable

_FOR_TOOLS = ("# type:", "# noqa", "# fmt:")


class Source:
    """`tree` has the lines' numbers in the file. `comments` are by line."""

    def __init__(self, function: types.FunctionType) -> None:
        self.function, code = function, function.__code__
        self.comments: dict[int, str] = {}
        linecache.checkcache(code.co_filename)
        self._lines = linecache.getlines(code.co_filename, function.__globals__)
        if not self._lines:
            raise Untranslatable(
                f"Python has not kept the source of {function.__name__}: define it in a file or a "
                "notebook"
            )
        try:
            self.tree = next(tree for tree in self._candidates() if _compiles_to(tree, code))
        except (StopIteration, SyntaxError, tokenize.TokenError, IndexError):
            raise Untranslatable(
                f"{code.co_filename} has changed since {function.__name__} was loaded from it, so "
                "the C would differ from the simulation: restart Python"
            ) from None

    def _candidates(self) -> Iterator[ast.FunctionDef]:
        first = self.function.__code__.co_firstlineno
        if self.function.__name__ == "<lambda>":
            for node in ast.walk(ast.parse("".join(self._lines))):
                if isinstance(node, ast.Lambda) and node.lineno == first:
                    tree: Any = ast.parse("def function(): return").body[0]
                    tree.args, tree.body[0].value = node.args, node.body
                    yield ast.copy_location(tree, ast.copy_location(tree.body[0], node))
            return
        lines = inspect.getblock(self._lines[first - 1 :])
        for token in tokenize.generate_tokens(iter(lines).__next__):
            if token.type == tokenize.COMMENT and not token.string.startswith(_FOR_TOOLS):
                self.comments[token.start[0] + first - 1] = token.string.lstrip("# ")
        module = ast.parse(("if True:\n" if lines[0][0].isspace() else "\n") + "".join(lines))
        ast.increment_lineno(module, first - 2)
        yield from (node for node in ast.walk(module) if isinstance(node, ast.FunctionDef))

    def place(self, line: int) -> str:
        text = self._lines[line - 1].strip()
        return f"{self.function.__code__.co_filename}, line {line}: `{text}`"

    def outside(self, name: str) -> Any:
        """The value now of a variable of the closure, a global or a builtin."""
        function = self.function
        if name in function.__code__.co_freevars and function.__closure__:
            return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
        for scope in (function.__globals__, vars(builtins)):
            if name in scope:
                return scope[name]
        raise Untranslatable(f"{name} is not defined: define it before exporting")


def _compiles_to(tree: ast.FunctionDef, code: types.CodeType) -> bool:
    """Whether the text in the file is still that of the running function. Nothing is run."""
    bare = copy.copy(tree)
    bare.decorator_list = []
    module = compile(ast.Module([bare], []), code.co_filename, "exec", dont_inherit=True)
    found = [c for c in module.co_consts if getattr(c, "co_name", None) == tree.name]
    return _essence(found[-1]) == _essence(code)


def _essence(code: types.CodeType) -> list[str]:
    """The names, constants and operators in order, which do not depend on what is around it."""
    kinds = ("LOAD_", "STORE_", "BINARY_OP", "COMPARE_OP")
    steps = (step for step in dis.get_instructions(code) if step.opname.startswith(kinds))
    kept = (step for step in steps if step.opname != "LOAD_CLOSURE")
    return [repr(step.argval) for step in kept if not isinstance(step.argval, types.CodeType)]


def mentions(node: ast.AST | list[ast.stmt], context: type = ast.expr_context) -> list[str]:
    """The names in a piece of a tree, or only those that are loaded or stored."""
    nodes = node if isinstance(node, list) else [node]
    found = (inner for outer in nodes for inner in ast.walk(outer))
    return [n.id for n in found if isinstance(n, ast.Name) and isinstance(n.ctx, context)]


def counters(tree: ast.FunctionDef) -> set[str]:
    """The variables that exist only inside `for` loops, which alone set them."""
    found, spoilt = set(), {argument.arg for argument in tree.args.args}

    def visit(node: ast.AST, counting: frozenset[str]) -> None:
        if isinstance(node, ast.For) and isinstance(node.target, ast.Name):
            name = node.target.id
            found.add(name)
            if name in counting and name != "_":
                spoilt.add(name)
            visit(node.iter, counting)
            for statement in node.body:
                visit(statement, counting | {name})
        elif isinstance(node, ast.Name):
            if node.id not in counting or isinstance(node.ctx, ast.Store):
                spoilt.add(node.id)
        else:
            for child in ast.iter_child_nodes(node):
                visit(child, counting)

    for statement in tree.body:
        visit(statement, frozenset())
    return found - spoilt


def declarations(block: list[ast.stmt], names: set[str]) -> dict[str, ast.stmt]:
    """For each variable that has one, the assignment that comes before all its uses in a block."""
    found: dict[str, ast.stmt] = {}
    inside = [set(mentions(statement)) for statement in block]
    for i, statement in enumerate(block):
        first = (names & inside[i]).difference(*inside[:i])
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            found |= dict.fromkeys(first - set(mentions(statement, ast.Load)), statement)
        elif isinstance(statement, ast.If | ast.For | ast.While):
            own = first.difference(*inside[i + 1 :])
            head = (node for node in ast.iter_child_nodes(statement) if isinstance(node, ast.expr))
            own = own.difference(*map(mentions, head))
            found |= declarations(statement.body, own - set(mentions(statement.orelse)))
            found |= declarations(statement.orelse, own - set(mentions(statement.body)))
    return found
