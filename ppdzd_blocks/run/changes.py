"""What `Simulation.set` changes in a diagram, and the same again from plain data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import bdsim
import numpy as np

from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.recipe import Recorded, recipe_of
from ppdzd_blocks.run.context import Context
from ppdzd_blocks.run.hidden import opens_something
from ppdzd_blocks.support.errors import DiagramError

Edits = dict[str, dict[str, Any]]  # new arguments, by path


def completed(context: Context, path: str, arguments: Mapping[str, Any]) -> Edits:
    """The edit that was asked for, and what a new hard set needs besides.

    An actuator and the source of its set point must have the same set, and a start that is long
    past must not keep the set from narrowing.
    """
    edits, hard_set = {path: dict(arguments)}, arguments.get("hard_set")
    if not hasattr(hard_set, "nearest") or path not in context.tasks:
        return edits
    for name, task in context.tasks.items():
        source = task.node.sources.get("x") if task.form.role == "actuator" else None
        if source and path in (name, source.block):
            other = source.block if path == name else name
            if "hard_set" in recipe_of(context.tasks[other].node.block).arguments:
                edits[other] = {"hard_set": hard_set}
    for name, given in edits.items():
        task = context.tasks[name]
        start, width = recipe_of(task.node.block).arguments.get("x0"), task.setup.widths.get("y")
        if start is not None and "x0" not in given and width and hard_set.width in (None, width):
            given["x0"] = hard_set.nearest(np.broadcast_to(start, width))
    return edits


def affected(context: Context, edits: Edits) -> list[str]:
    """The blocks that are edited, or are inside a subsystem that is."""
    paths = tuple(f"{path}." for path in edits)
    return [name for name in context.tasks if f"{name}.".startswith(paths)]


def described(t: float, edits: Edits) -> list[dict[str, Any]]:
    """The edits as plain data, for a result's metadata and a saved run."""
    return [
        {"t": t, "path": path, "arguments": {name: encoded(value) for name, value in given.items()}}
        for path, given in edits.items()
    ]


def repeat(diagram: Diagram, changes: Iterable[Mapping[str, Any]]) -> None:
    """Make described changes again. An argument that was code must be in the diagram already."""
    code: dict[tuple[str, str], str | None] = {}
    for change in changes:
        path, given = change["path"], {}
        if isinstance(diagram[path], Block) and opens_something(diagram[path]):
            raise DiagramError(f"{path} keeps its state in something that it opens")
        for name, value in change["arguments"].items():
            try:
                given[name], code[path, name] = decoded(value), None
            except Code as error:
                code[path, name] = str(error)
        diagram.set(path, **given)
    for (path, name), wanted in code.items():
        if wanted and _name(recipe_of(diagram[path]).arguments.get(name)) != wanted:
            raise DiagramError(
                f"during the run the {name} of {path} became {wanted}, which a file cannot hold, "
                f"so call diagram.set({path!r}, {name}=...) first"
            )


class Code(Exception):
    """An argument that is the user's function or object, of which only the name was kept."""


def encoded(value: Any) -> Any:
    """An argument as JSON holds it. The library's hard sets are data too."""
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    if type(value) in _data_classes(Recorded):
        recipe = recipe_of(value).changed()
        keywords = {name: encoded(item) for name, item in recipe.kwargs.items()}
        return {"kind": _name(value), "args": encoded(recipe.args), "kwargs": keywords}
    return {"code": _name(value)}


def decoded(value: Any) -> Any:
    """The argument that `encoded` was given, or `Code` raised."""
    if isinstance(value, list):
        return [decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    if "code" in value:
        raise Code(value["code"])
    kind = {kind.__name__: kind for kind in _data_classes(Recorded)}[value["kind"]]
    return kind(*decoded(value["args"]), **{k: decoded(v) for k, v in value["kwargs"].items()})


def _data_classes(base: type) -> Iterator[type]:
    """The library's classes that keep a recipe, and are neither blocks nor diagrams."""
    for kind in base.__subclasses__():
        ours = kind.__module__.startswith("ppdzd_blocks.")
        if ours and not issubclass(kind, bdsim.Block | bdsim.BlockDiagram):
            yield kind
            yield from _data_classes(kind)


def _name(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))
