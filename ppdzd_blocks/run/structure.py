"""Whether stored states belong to a diagram, and whether they are all that its blocks know."""

from __future__ import annotations

import copy
import random
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.events import Crossing, has_guard
from ppdzd_blocks.compiler.schedule import Schedule, Task
from ppdzd_blocks.engine.stepping import Needs
from ppdzd_blocks.library.codec import parameters
from ppdzd_blocks.model.block import Block, is_compiled
from ppdzd_blocks.model.recipe import recipe_of
from ppdzd_blocks.model.timing import Event
from ppdzd_blocks.stock.foreign import Foreign
from ppdzd_blocks.support.errors import DiagramError

CONTAINERS = (list, dict, set, deque)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def describe(schedule: Schedule) -> dict[str, Any]:
    """Each block's kind, wires, widths and arguments, as plain data."""
    return {
        name: {
            "kind": type(task.node.block).__name__,
            "sources": {port: ".".join(pin) for port, pin in task.node.sources.items()},
            "widths": {port: task.setup.widths[port] for port in task.form.outputs},
            "arguments": parameters(task.node.block),
        }
        for name, task in schedule.tasks.items()
    }


def require_same(saved: Mapping[str, Any], schedule: Schedule) -> None:
    """Raise `DiagramError` with the first difference from what `describe` gave.

    Ports and arguments that a later release has added do not count, and nor do functions' names.
    """
    found = describe(schedule)
    for name in sorted({*saved, *found}):
        if name not in found or name not in saved:
            having, lacking = ("saved", "given") if name in saved else ("given", "saved")
            raise DiagramError(
                f"the {having} diagram has a block {name}, and the {lacking} one not"
            )
    for name, now in found.items():
        then = saved[name]
        if then["kind"] != now["kind"]:
            raise DiagramError(f"{name} was a {then['kind']}, and is now a {now['kind']}")
        for port in sorted({*then["sources"], *now["sources"]}):
            old, new = (each["sources"].get(port, "nothing") for each in (then, now))
            if old != new:
                raise DiagramError(f"{name}.{port} was wired to {old}, and is now wired to {new}")
        for port, width in now["widths"].items():
            if (old := then["widths"].get(port, width)) != width:
                raise DiagramError(f"{name}.{port} had width {old}, and now has width {width}")
    for name, now in found.items():
        recipe = recipe_of(schedule.tasks[name].node.block)
        for key, value in now["arguments"].items():
            old, given = saved[name]["arguments"].get(key, value), recipe.arguments.get(key)
            if not callable(given) and _differ(old, value):
                raise DiagramError(
                    f"the {key} of {name} was {old}, and is now {value} (to go on with another "
                    "value, set it after loading)"
                )


def upgrade(blocks: dict[str, Any], states: dict[str, Any], schedule: Schedule) -> None:
    """Bring what an earlier release stored up to date, in place.

    A block whose stored form has changed has a method `_upgrade`. It gets its name, and the blocks
    and the states both as they were saved and as they start today. The memories of guards belong
    to no block's own code, so those are added here.
    """
    tasks = schedule.tasks
    for task in tasks.values():
        if task.event not in (None, Event.JUMP) and f"{task.name}/crossings" not in states:
            _add_guard(task, states, schedule)
    if not (changed := [name for name in tasks if hasattr(tasks[name].form, "_upgrade")]):
        return
    starts: dict[str, Any] = {}
    for name, task in tasks.items():
        held = task.form.outputs if task.node.gate else ()  # while a subsystem is disabled
        starts |= {
            f"{name}/{port}": np.zeros(task.setup.widths[port])
            for port in held
            if port not in task.constants
        }
        starts |= {f"{name}/{each}": task.arrays[each] for each in task.states}
    for name in changed:
        form: Any = tasks[name].form
        form._upgrade(name, (blocks, states), (describe(schedule), starts))


def _add_guard(task: Task, states: dict[str, Any], schedule: Schedule) -> None:
    """Convert a relay, a switch or a gate that was stored before it had a guard."""
    name, controlled = task.name, "steps" in states
    old = {key: states.pop(f"{name}/{key}", None) for key in ("was_high", "was_on", "taken")}
    if not has_guard(task) or (all(each is None for each in old.values()) and not controlled):
        return
    for key in {"crossings", "on"} & {*task.form.memory}:
        states.setdefault(f"{name}/{key}", task.arrays[key].copy())
    if old["was_high"] is not None:
        reset = Crossing(states[f"{name}/crossings"][: len(Crossing._fields)])
        reset.armed = not np.any(old["was_high"])
    if controlled and Needs(schedule).locates(task):
        states.setdefault("events", np.zeros(1))


def _differ(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        kinds = old.get("kind") != new.get("kind")
        return kinds or any(_differ(old[key], new[key]) for key in old.keys() & new.keys())
    if old == new or old is None or new is None:
        return bool(old != new)
    try:
        first, second = np.broadcast_arrays(np.array(old, dtype=float), np.array(new, dtype=float))
        return not np.array_equal(first, second, equal_nan=True)
    except (TypeError, ValueError):
        if isinstance(old, list) and isinstance(new, list):
            return len(old) != len(new) or any(map(_differ, old, new))
        return True


def opens_something(form: Block) -> bool:
    """Whether the block has a `teardown` of its own."""
    return getattr(form.teardown, "__func__", None) is not Block.teardown


class Attributes:
    """A block's attributes as they were before the run, to see which ones its kernels change."""

    def __init__(self, form: Block) -> None:
        self._owner: object = form.twin if isinstance(form, Foreign) else form
        self._plain = not is_compiled(form)
        own = vars(self._owner) if self._plain else {}
        self._before = {name: _remembered(value) for name, value in own.items()}

    def changed(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in (vars(self._owner) if self._plain else {}).items()
            if name not in self._before or not _same(value, self._before[name])
        }

    def take(self, changed: dict[str, Any]) -> None:
        self._owner.__dict__.update(changed)


def _remembered(value: Any) -> Any:
    mutable = value.flags.writeable if isinstance(value, np.ndarray) else type(value) in CONTAINERS
    return copy.copy(value) if mutable else value


def _same(now: Any, before: Any) -> bool:
    if now is before:
        return not isinstance(now, GENERATORS)
    if type(now) is not type(before):
        return False
    if isinstance(now, np.ndarray):
        return now.tobytes() == before.tobytes()
    if isinstance(now, dict):
        return now.keys() == before.keys() and all(_same(now[key], before[key]) for key in now)
    if isinstance(now, list | deque):
        return len(now) == len(before) and all(map(_same, now, before))
    return isinstance(now, set | int | float | str) and now == before
