"""A delay's past steps: a ring of rows in `history`, whose oldest and newest are in `kept`."""

from __future__ import annotations

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.schedule import Task
from ppdzd_blocks.engine.jit.loop import Ints
from ppdzd_blocks.support.checks import Array


class Full(Exception):
    """A ring must grow before the next step."""


def has_ring(task: Task) -> bool:
    return bool(task.timing.delay) and "kept" in task.form.memory


def row_size(task: Task) -> int:
    """A step's start and length, then the input at its start, middle and end."""
    return 2 + 3 * task.setup.widths["y"]


def rings(layout: Layout) -> Ints:
    """For each ring, where its `kept` is, and its number of rows."""
    found = [
        (layout.span(task, "kept").start, task.arrays["history"].size // row_size(task))
        for task in filter(has_ring, layout.schedule.tasks.values())
    ]
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def unrolled(task: Task, history: Array, kept: Array) -> tuple[Array, Array]:
    """The rows in use, oldest first, and the `kept` that goes with them."""
    rows, (oldest, newest) = history.reshape(-1, row_size(task)), kept.astype(int)
    count = (newest - oldest) % len(rows) + 1 if newest >= 0 else 0
    return rows[(oldest + np.arange(count)) % len(rows)].ravel(), np.array([0.0, count - 1])
