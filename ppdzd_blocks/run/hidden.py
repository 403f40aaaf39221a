"""State that a block keeps outside its arrays, where neither a file nor a copy can follow."""

from __future__ import annotations

import copy
import random
from collections import deque
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.schedule import ROLES
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.kernels import compiles, kernel_of
from ppdzd_blocks.stock.foreign import Foreign

CONTAINERS = (list, dict, set, deque)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def opens_something(form: Block) -> bool:
    """Whether the block has a `teardown` of its own."""
    return getattr(form.teardown, "__func__", None) is not Block.teardown


class Attributes:
    """A block's attributes as they were before the run, to see which ones its kernels change."""

    def __init__(self, form: Block) -> None:
        self._owner = form.twin if isinstance(form, Foreign) else form
        kernels = [found for role in ROLES if (found := kernel_of(form, role))]
        self._plain = not all(map(compiles, kernels))
        own = vars(self._owner) if self._plain else {}
        self._before = {name: _remembered(value) for name, value in own.items()}

    def changed(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in (vars(self._owner) if self._plain else {}).items()
            if name not in self._before or not _same(value, self._before[name])
        }

    def take(self, changed: dict[str, Any]) -> None:
        vars(self._owner).update(changed)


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
