"""Calls as a table of addresses, and what to say when one of them fails."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from ppdzd_blocks.compiler.layout import TIMES, Layout
from ppdzd_blocks.compiler.program import Call
from ppdzd_blocks.engine.failure import failure
from ppdzd_blocks.engine.jit.cache import compile_entry
from ppdzd_blocks.engine.jit.entries import Callback, compiled_entry
from ppdzd_blocks.engine.jit.native import RAISED
from ppdzd_blocks.model.kernels import arguments, compiles
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError


class Table:
    """Calls as rows (address of the entry, address of its arguments)."""

    def __init__(self, layout: Layout, calls: list[Call]) -> None:
        self.layout, self.calls = layout, calls
        self._entries = [self._entry(call) for call in calls]
        spans = [span for call in calls for span in call.spans]
        self._arguments = np.array([*spans, (0, 0)], dtype=np.int64)
        starts = np.cumsum([0] + [len(call.spans) for call in calls])[:-1]
        self.rows = np.zeros((len(calls), 2), dtype=np.int64)
        self.rows[:, 0] = [entry.address for entry in self._entries]
        self.rows[:, 1] = self._arguments.ctypes.data + starts * self._arguments.strides[0]
        # A conditional call gets a row of its own in front: the flag, the real row, the buffer.
        gated = [i for i, call in enumerate(calls) if call.when]
        base = layout.buffer.ctypes.data
        guards = [(c.when.start, *self.rows[i], base) for i, c in enumerate(calls) if c.when]
        self._guards = np.array(guards, dtype=np.int64)
        if gated:
            self._guard = compile_entry(["return call(a[1], a[3], a[2]) if b[a[0]] else 0"], {})
            places = self._guards.ctypes.data + np.arange(len(gated)) * self._guards.strides[0]
            self.rows[gated, 0], self.rows[gated, 1] = self._guard.address, places

    def error(self, row: int, status: int) -> BaseException:
        """The exception for a call that returned a status."""
        call, entry = self.calls[row], self._entries[row]
        if status != RAISED:
            return failure(self.layout, call.task, status=status)
        cause = entry.error if isinstance(entry, Callback) else self._replay(call)
        return (
            failure(self.layout, call.task, cause=cause) if isinstance(cause, Exception) else cause
        )

    def interrupted(self, row: int, status: int) -> bool:
        """Whether a call failed because Ctrl-C, or an exit, landed in it."""
        entry = self._entries[row]
        raised = status == RAISED and isinstance(entry, Callback)
        return raised and not isinstance(entry.error, Exception)

    def _values(self, call: Call) -> list[Array]:
        values = [self.layout.buffer[span.start : span.stop] for span in call.spans]
        for name, value in zip(arguments(call.kernel), values, strict=False):
            if call.task and (name in call.task.form.inputs or name == "joined"):
                value.flags.writeable = False
        return values

    def _entry(self, call: Call) -> Any:
        if not compiles(call.kernel):
            return Callback(call.kernel, self._values(call), self.layout.buffer)
        try:
            return compiled_entry(call.kernel, [span.size for span in call.spans])
        except (NumbaError, TypeError) as error:
            raise DiagramError(
                f"numba cannot compile {call.task.name if call.task else 'the diagram'} for flat "
                "float64 arrays: mend what it reports below, or use a plain Python function\n"
                f"{error}"
            ) from error

    def _replay(self, call: Call) -> Exception:
        """Compiled code cannot hand over its exception, so make the same call from Python."""
        named = zip(arguments(call.kernel), self._values(call), strict=True)
        try:
            with np.errstate(all="ignore"):
                call.kernel(*(value[0] if name in TIMES else value for name, value in named))
        except Exception as error:
            return error
        return RuntimeError("compiled code raised an exception, and did not when called again")
