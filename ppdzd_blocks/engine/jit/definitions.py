"""The syntax tree of a function, from its file or from the `source` that it was generated from."""

from __future__ import annotations

import ast
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ppdzd_blocks.engine.jit.values import Untranslatable


def definition(function: Any) -> ast.FunctionDef:
    code = function.__code__
    source = getattr(function, "source", None) or _source(code.co_filename)
    found = _definitions(source).get((code.co_name, code.co_firstlineno))
    if found is None:
        raise Untranslatable(f"the source of {code.co_name} is not at hand")
    return found


def assigned(nodes: Iterable[ast.AST]) -> Iterator[str]:
    """The names that some statements assign to."""
    for node in nodes:
        if isinstance(node, ast.Name):
            yield node.id
        for part in ("targets", "elts", "body", "orelse"):
            yield from assigned(getattr(node, part, ()))
        if hasattr(node, "target"):
            yield from assigned([node.target])


@functools.cache
def _source(filename: str) -> str:
    return Path(filename).read_text("utf-8")


@functools.lru_cache(maxsize=256)
def _definitions(source: str) -> dict[tuple[str, int], ast.FunctionDef]:
    """The functions in some source, by their name and first line."""
    found, pending = {}, [*ast.parse(source).body]
    for node in pending:
        if isinstance(node, ast.FunctionDef):
            found[node.name, min([node.lineno, *(d.lineno for d in node.decorator_list)])] = node
        pending += [*getattr(node, "body", ()), *getattr(node, "orelse", ())]
    return found
