"""A program loaded for the loop."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.program import Call, Program, clocked
from ppdzd_blocks.compiler.schedule import Task
from ppdzd_blocks.engine import history
from ppdzd_blocks.engine.fusion import Fusion
from ppdzd_blocks.engine.grid import as_counter
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.methods import STAGES, check_call, commit_call
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.engine.table import Table
from ppdzd_blocks.model.kernels import compiles
from ppdzd_blocks.support.checks import Array

# Fusing takes seconds, once per structure and machine. So a structure is fused when this process
# has stepped it this often, and one that is already on disk is loaded much sooner.
COMPILE_AFTER_STEPS = 2_000_000
LOAD_AFTER_STEPS = 20_000
MOST_FUSED_CALLS = 100
_STEPS_BY_STRUCTURE: Counter[int] = Counter()


class Machine:
    """Everything that `loop.advance` needs for one run.

    `ahead` are calls that come before the program's, and that `look_ahead` can make on their own.
    """

    def __init__(
        self,
        layout: Layout,
        program: Program,
        method: str,
        recorder: Recorder,
        ahead: Sequence[Call] = (),
    ) -> None:
        self._layout, self._recorder = layout, recorder
        stages = STAGES[method] if layout.states.size else 1
        early, late = [*ahead, *program.early], [*program.late, check_call(layout)]
        if not any(clock.samples for clock in program.updates):
            early, late = early + late, []
        parts = [early, program.refresh if late else [], late, [commit_call(layout, stages)]]
        parts += program.updates.values()
        self._table = Table(layout, [call for part in parts for call in part])
        self._ends = [0, *itertools.accumulate(map(len, parts))]

        self.clocks = np.zeros((len(program.updates), 8))
        for row, clock in zip(self.clocks, program.updates, strict=True):
            first = max(1, int(-clock.offset // clock.period) + 1)
            row[: loop.FIRST] = as_counter(clock.period, clock.offset, first)
            row[loop.SAMPLES] = clock.samples
        self._ahead, self._first_ticks = len(ahead), self.clocks[:, loop.K].copy()
        self._plan = np.array([0, 0, 0, 0, layout.recorded.start, stages], dtype=np.int64)
        self._use(self._table.rows, self._ends)
        self.cursor = np.zeros(7, dtype=np.int64)
        self.cursor[loop.CAPACITY] = recorder.capacity
        self.watched = np.zeros(0, dtype=np.int64)
        self._volatile = _volatile(layout)
        self._before = np.zeros(self._volatile.size)
        self._rings = history.rings(layout)
        self.mid_step = False  # whether a failure has left a step half taken

        calls = self._table.calls
        self._fusable = len(calls) <= MOST_FUSED_CALLS and all(compiles(c.kernel) for c in calls)
        self._structure = hash(tuple(call.spans for call in calls))
        self._counted = 0
        self._fusions: list[Fusion] = []
        self._on_disk = self._fused = False

    @property
    def now(self) -> float:
        """The time up to which steps are complete."""
        return self._recorder.marks.item(loop.REACHED)

    @property
    def steps(self) -> int:
        return self.cursor.item(loop.STEPS)

    @property
    def rows(self) -> int:
        return self.cursor.item(loop.ROWS)

    @property
    def evaluated(self) -> bool:
        """Whether the wires hold their values for `now`."""
        return self.cursor.item(loop.READY) == loop.ALL

    def resume(self, steps: int, now: float, rows: int) -> None:
        """Set the counts and the clocks for states that are those of another time."""
        a, b, c = self.clocks[:, : loop.K].T
        passed = now * (1 + 2 * loop.SAME_TIME)
        ticks = np.floor((passed * c - b) / a) - 1
        for _ in range(3):  # the same test as the loop's, whatever the rounding
            ticks += (a * ticks + b) / c <= passed
        ticked = (a * (ticks - 1) + b) / c >= now * (1 - 2 * loop.SAME_TIME)
        self.clocks[:, loop.K] = np.maximum(ticks, self._first_ticks)
        self.clocks[:, loop.DUE] = self.clocks[:, loop.SAMPLES] * ticked
        self.clocks[:, loop.DUE] *= ticks > self._first_ticks
        self.cursor[[loop.STEPS, loop.READY, loop.ROWS]] = steps, 0, rows
        self.cursor[loop.CAPACITY] = self._recorder.capacity
        self._recorder.marks[loop.REACHED] = now
        self._counted = steps

    def unevaluated(self) -> Array:
        """A copy of the buffer, with states and memories as they were before `now` was seen."""
        buffer = self._layout.buffer.copy()
        if self.evaluated:
            buffer[self._volatile] = self._before
        return buffer

    def look_ahead(self, t: float, after: float) -> None:
        """Make the `ahead` calls of the step from t to `after`, which will then skip them."""
        buffer, cursor = self._layout.buffer, self.cursor
        buffer[:3] = t, after - t, t + 0.5 * (after - t)
        if not loop.walk(buffer, self._rows, 0, self._ahead, cursor):
            raise self._table.error(cursor[loop.CALL], cursor[loop.STATUS])
        cursor[loop.READY] = self._ahead

    def advance(self, times: Array, stop: int, end: float = math.inf) -> bool:
        """Step from times[0] to times[stop], or raise what went wrong.

        True if it halted: at `end`, or where a watched value is above 0.
        """
        recorder, cursor = self._recorder, self.cursor
        cursor[loop.NEXT], recorder.marks[loop.END] = 0, end
        while True:
            outcome = loop.advance(
                self._layout.buffer,
                self._rows,
                self._plan,
                self.clocks,
                times,
                stop,
                cursor,
                recorder.marks,
                recorder.running,
                recorder.times,
                recorder.rows,
                recorder.columns,
                self.watched,
                self._volatile,
                self._before,
                self._rings,
            )
            if outcome == loop.FAILED:
                row = cursor[loop.CALL]
                row = self._fusions[row].failed_call if self._fused else row
                self.mid_step = row >= self._ends[4] or self._layout.buffer[loop.STAGE] > 0
                raise self._table.error(row, cursor[loop.STATUS])
            if outcome == loop.HISTORY_FULL:
                raise history.Full
            if outcome != loop.ROWS_FULL:
                return outcome == loop.HALTED
            recorder.merge(cursor)

    def speed_up(self) -> None:
        """Between two steps, put fused functions in the table's place if they are worth it."""
        if self._fused or not self._fusable:
            return
        steps = self.steps
        _STEPS_BY_STRUCTURE[self._structure] += steps - self._counted
        self._counted = steps
        if steps < LOAD_AFTER_STEPS:
            return
        stretches = list(itertools.pairwise(self._ends))
        if not self._fusions:
            self._fusions = [Fusion(self._table, a, b) for a, b in stretches if a < b]
            self._on_disk = all(fusion.cached for fusion in self._fusions)
        if self._on_disk or _STEPS_BY_STRUCTURE[self._structure] >= COMPILE_AFTER_STEPS:
            rows = np.array([fusion.row() for fusion in self._fusions], dtype=np.int64)
            self._use(rows, [0, *itertools.accumulate(int(a < b) for a, b in stretches)])
            self._fused = True

    def _use(self, rows: loop.Ints, ends: list[int]) -> None:
        self._rows = rows
        self._plan[: loop.RECORDED] = ends[1:5]
        self.clocks[:, loop.FIRST], self.clocks[:, loop.LAST] = ends[4:-1], ends[5:]


def carried(task: Task) -> tuple[str, ...]:
    """The arrays besides its states that a block carries from one evaluation to the next."""
    held = [port for port in task.form.outputs if port not in task.constants]
    return (*task.form.memory, *(held if task.node.gate else ()))


def _volatile(layout: Layout) -> loop.Ints:
    """Where the values are that evaluating an instant can change for good.

    A delay only writes to a free row of its history, so that needs no copy.
    """
    tasks = layout.schedule.tasks.values()
    sampling = [task for clock, group in clocked(tasks).items() if clock.samples for task in group]
    spans = [layout.span(task, name) for task in sampling for name in task.states]
    spans += [
        layout.span(task, name)
        for task in tasks
        for name in carried(task)
        if not (task.timing.delay and name == "history")
    ]
    return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.int64)
