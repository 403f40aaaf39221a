"""Calls as a table of addresses, and what to say when one of them fails."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.program import AGAIN, Call
from ppdzd_blocks.engine.failure import failure
from ppdzd_blocks.engine.frontend.expressions import translatable
from ppdzd_blocks.engine.frontend.reader import Reader
from ppdzd_blocks.engine.frontend.tree import Mistake, Untranslatable
from ppdzd_blocks.engine.jit.cache import compile_entry
from ppdzd_blocks.engine.jit.entries import Callback, compiled_entry
from ppdzd_blocks.engine.jit.native import INTERRUPTED, RAISED
from ppdzd_blocks.model.kernels import compiles
from ppdzd_blocks.support.errors import DiagramError

# The entry of a call with a body. Its numbers are the row that failed, the buffer's address, the
# place of the array `failed`, the length of the body, and the rows of the body and of the kernel.
_REPEAT = [
    "while True:",
    "    failed, row = 0, 0",
    "    while row < a[3] and not failed:",
    "        failed, a[0] = call(a[4 + 2 * row], a[1], a[5 + 2 * row]), row",
    "        row += 1",
    f"    if failed == {INTERRUPTED}:",
    "        return failed",
    "    b[a[2]] = failed != 0",
    "    decided = call(a[4 + 2 * a[3]], a[1], a[5 + 2 * a[3]])",
    f"    if decided != {AGAIN}:",
    "        a[0] = a[3] if decided else a[0]",
    "        return decided if decided else failed",
]


class Table:
    """Calls as rows (address of the entry, address of its arguments). `address` is the buffer's."""

    def __init__(self, layout: Layout, calls: list[Call]) -> None:
        self.layout, self.calls, self.address = layout, calls, layout.buffer.ctypes.data
        self._bodies = {
            row: Table(layout, [*call.body, call._replace(body=(), when=None)])
            for row, call in enumerate(calls)
            if call.body
        }
        made = [self._repeat(i) if c.body else self._entry(c) for i, c in enumerate(calls)]
        self._entries = [entry for entry, _ in made]
        self._arguments = np.array([n for _, numbers in made for n in numbers], dtype=np.int64)
        self._starts = starts = np.cumsum([0] + [len(numbers) for _, numbers in made])[:-1]
        self.rows = np.zeros((len(calls), 2), dtype=np.int64)
        self.rows[:, 0] = [entry.address for entry in self._entries]
        self.rows[:, 1] = self._arguments.ctypes.data + starts * self._arguments.itemsize
        # A conditional call gets a row of its own in front: the flag, the real row, the buffer.
        gated = [i for i, call in enumerate(calls) if call.when]
        guards = [
            (c.when.start, *self.rows[i], self.address) for i, c in enumerate(calls) if c.when
        ]
        self._guards = np.array(guards, dtype=np.int64)
        if gated:
            self._guard = compile_entry(["return call(a[1], a[3], a[2]) if b[a[0]] else 0"], {})
            places = self._guards.ctypes.data + np.arange(len(gated)) * self._guards.strides[0]
            self.rows[gated, 0], self.rows[gated, 1] = self._guard.address, places

    def error(self, row: int, status: int) -> BaseException:
        """The exception for a call that returned a status."""
        call, entry = self.calls[row], self._entries[row]
        if call.body:
            return self._bodies[row].error(self._arguments[self._starts[row]], status)
        if status == INTERRUPTED:
            return entry.error
        if status != RAISED:
            cause = call.explain(status) if call.explain else None
            return failure(self.layout, call.task, status=status, cause=cause)
        raised = entry.error if isinstance(entry, Callback) else self._replay(call)
        return failure(self.layout, call.task, cause=raised)

    def _repeat(self, row: int) -> tuple[Any, list[int]]:
        call, rows = self.calls[row], self._bodies[row].rows
        head = [0, self.address, call.places["failed"].start, len(call.body)]
        return compile_entry(_REPEAT, {}), [*head, *rows.flat]

    def _entry(self, call: Call) -> tuple[Any, list[int]]:
        """What has the call's `address`, and the numbers that it reads."""
        if not compiles(call.kernel):
            return Callback(call.plain(self.layout.buffer)), []
        try:
            return compiled_entry(call, self.address)
        except (NumbaError, TypeError) as error:
            name = call.task.name if call.task else "the diagram"
            advice = f"mend what it reports below, or use a plain Python function\n{error}"
            raise DiagramError(
                f"numba cannot compile {name}: {_mistake(call) or advice}"
            ) from error

    def _replay(self, call: Call) -> Exception:
        """Compiled code cannot hand over its exception, so make the same call from Python."""
        try:
            with np.errstate(all="ignore"):
                call.plain(self.layout.buffer)()
        except Exception as error:
            return error
        return RuntimeError("compiled code raised an exception, and did not when called again")


def _mistake(call: Call) -> Mistake | None:
    """What our own reader finds wrong with a kernel, which it says more briefly than numba."""
    try:
        if source := translatable(call.kernel):
            Reader(checking=True).function(source, [kind for kind, _ in call.arguments])
    except Untranslatable as error:
        return error if isinstance(error, Mistake) else None
    return None
