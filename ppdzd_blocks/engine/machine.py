"""A program loaded for the loop: its table of addresses, and what to say when a call fails."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from ppdzd_blocks.checks import Array
from ppdzd_blocks.engine import loop
from ppdzd_blocks.engine.entries import TIMES, Callback, compiled_entry
from ppdzd_blocks.engine.failure import failure
from ppdzd_blocks.engine.grid import as_counter
from ppdzd_blocks.engine.layout import Layout
from ppdzd_blocks.engine.native import RAISED
from ppdzd_blocks.engine.program import Call, Program
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.errors import DiagramError
from ppdzd_blocks.kernels import arguments, compiles

STAGES = {"euler": 1, "ssprk3": 3}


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

    def error(self, row: int, status: int) -> BaseException:
        """The exception for a call that returned a status."""
        call, entry = self.calls[row], self._entries[row]
        if status != RAISED:
            return failure(self.layout, call.task, status=status)
        cause = entry.error if isinstance(entry, Callback) else self._replay(call)
        return (
            failure(self.layout, call.task, cause=cause) if isinstance(cause, Exception) else cause
        )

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
            return compiled_entry(call.kernel)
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


class Machine:
    """Everything that `loop.advance` needs for one run."""

    def __init__(self, layout: Layout, program: Program, method: str, recorder: Recorder) -> None:
        self.layout, self.recorder = layout, recorder
        calls = [*program.early, *program.refresh, *program.late]
        ends = np.cumsum([len(program.early), len(program.refresh), len(program.late)])
        clocks = []
        for clock, updates in program.updates.items():
            first = max(1, int(-clock.offset // clock.period) + 1)
            place = [len(calls), len(calls) + len(updates), clock.samples, False]
            clocks.append([*as_counter(clock.period, clock.offset, first), *place])
            calls += updates
        self.clocks = np.array(clocks, dtype=float).reshape(-1, 8)
        self.table = Table(layout, calls)
        states = layout.states
        places = [*states, layout.rates.start, states.size + layout.wires.size, recorder.first]
        stages = STAGES[method] if states.size else 1
        self.plan = np.array([*places, *ends, stages], dtype=np.int64)
        self.cursor = np.zeros(6, dtype=np.int64)
        self.cursor[loop.CAPACITY] = recorder.capacity
        self._start = np.zeros(states.size)

    def advance(self, times: Array, stop: int) -> bool:
        """Step on to times[stop]. True if the run has ended. Raises what went wrong."""
        recorder, cursor = self.recorder, self.cursor
        while True:
            outcome = loop.advance(
                self.layout.buffer,
                self.table.rows,
                self.plan,
                self.clocks,
                self._start,
                times,
                stop,
                cursor,
                recorder.marks,
                recorder.running,
                recorder.times,
                recorder.rows,
                recorder.columns,
            )
            if outcome == loop.FAILED:
                raise self.table.error(cursor[loop.CALL], cursor[loop.STATUS])
            if outcome == loop.NOT_FINITE:
                raise failure(self.layout, None)
            if outcome != loop.ROWS_FULL:
                return outcome == loop.FINISHED
            cursor[loop.ROWS] = recorder.merge(cursor[loop.ROWS])
            cursor[loop.CAPACITY] = recorder.capacity
