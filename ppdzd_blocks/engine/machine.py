"""A program loaded for the loop."""

from __future__ import annotations

import itertools
from collections import Counter

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.program import Program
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
    """Everything that `loop.advance` needs for one run."""

    def __init__(self, layout: Layout, program: Program, method: str, recorder: Recorder) -> None:
        self._layout, self._recorder = layout, recorder
        stages = STAGES[method] if layout.states.size else 1
        early, late = program.early, [*program.late, check_call(layout)]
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
        self._plan = np.array([0, 0, 0, 0, layout.recorded.start, stages], dtype=np.int64)
        self._use(self._table.rows, self._ends)
        self.cursor = np.zeros(6, dtype=np.int64)
        self.cursor[loop.CAPACITY] = recorder.capacity

        calls = self._table.calls
        self._fusable = len(calls) <= MOST_FUSED_CALLS and all(compiles(c.kernel) for c in calls)
        self._structure = hash(tuple(call.spans for call in calls))
        self._counted = 0
        self._fusions: list[Fusion] = []
        self._on_disk = self._fused = False

    def advance(self, times: Array, stop: int) -> bool:
        """Step on to times[stop]. True if the run has ended. Raises what went wrong."""
        recorder, cursor = self._recorder, self.cursor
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
            )
            if outcome == loop.FAILED:
                row = cursor[loop.CALL]
                row = self._fusions[row].failed_call if self._fused else row
                raise self._table.error(row, cursor[loop.STATUS])
            if outcome != loop.ROWS_FULL:
                return outcome == loop.FINISHED
            recorder.merge(cursor)

    def speed_up(self) -> None:
        """Between two steps, put fused functions in the table's place if they are worth it."""
        if self._fused or not self._fusable:
            return
        steps = int(self.cursor[loop.STEPS])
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
