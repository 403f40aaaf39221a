"""A program loaded for the loop."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.program import Call, Program, samplers
from ppdzd_blocks.compiler.schedule import Task
from ppdzd_blocks.engine import delays
from ppdzd_blocks.engine.fusion import Fusion, batches
from ppdzd_blocks.engine.grid import Grid, as_counter
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.jit.cache import sheltered
from ppdzd_blocks.engine.jit.calling import prepared
from ppdzd_blocks.engine.methods import STAGES, check_call, commit_call
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.engine.review import Review
from ppdzd_blocks.engine.table import Table
from ppdzd_blocks.model.kernels import asked_by, compiles
from ppdzd_blocks.model.records import zeroed
from ppdzd_blocks.support.checks import Array

# Fusing takes a few tenths of a second, once per structure and machine. So a structure is fused
# when this process has stepped it this often. One that is already on disk is loaded for a run that
# has, or will have, LOAD_AFTER_STEPS. A step of more than USUAL_CALLS counts as several.
COMPILE_AFTER_STEPS = 1_000_000
LOAD_AFTER_STEPS = 20_000
USUAL_CALLS = 15
MOST_WEIGHT = 8  # for loading: to write a call out takes what fusing saves in thousands of steps
MOST_WRITTEN = 300  # calls in a fused function's source; more would take seconds to compile
_STEPS_BY_STRUCTURE: Counter[int] = Counter()
_WARM: set[type] = set()  # each kind of machine has one loop for all diagrams


class Machine:
    """Everything that `loop.advance` needs for one run.

    `ahead` are calls that come before the program's, and that `look_ahead` can make on their own.
    `last` are more rows for the table, which the loop does not use.
    """

    _run: loop.Run
    _look_ahead: Callable[[], int] | None
    _step: Callable[[], int] | None

    def __init__(
        self,
        layout: Layout,
        program: Program,
        recorder: Recorder,
        grid: Grid,
        method: str,
        *,
        ahead: Sequence[Call] = (),
        last: Sequence[Call] = (),
    ) -> None:
        self._layout, self._recorder, self._grid = layout, recorder, grid
        stages = STAGES[method] if layout.states.size else 1
        early, late = [*ahead, *program.early], [*program.late, check_call(layout)]
        if not any(clock.samples for clock in program.updates):
            early, late = early + late, []
        parts = [early, program.refresh if late else [], late, [commit_call(layout, stages)]]
        parts += program.updates.values()
        self._table = Table(layout, [call for part in (*parts, last) for call in part])
        self._ends = [0, *itertools.accumulate(map(len, parts))]

        self.clocks = np.zeros((len(program.updates), len(loop.Clock._fields)))
        for row, clock in zip(map(loop.Clock, self.clocks), program.updates, strict=True):
            first = max(1, int(-clock.offset // clock.period) + 1)
            row.a, row.b, row.c, row.k = as_counter(clock.period, clock.offset, first)
            row.samples = clock.samples
        self._ahead, self._stages, self._coming = len(ahead), stages, np.zeros(2)
        self._first_ticks = [clock.k for clock in map(loop.Clock, self.clocks)]
        self._now, self.cursor = (
            loop.Now(layout.buffer[: len(loop.Now._fields)]),
            zeroed(loop.Cursor),
        )
        recorder.marks.capacity = recorder.capacity
        self._watched = np.zeros(0, dtype=np.int64)
        self._volatile = _volatile(layout)
        self._before = np.zeros(self._volatile.size)
        self._rings = delays.rings(layout)
        self._use(self._table.rows, self._ends)
        self.mid_step = False  # whether a failure has left a step half taken
        tasks = layout.schedule.tasks.values()
        self._states = {
            f"{task.name}/{name}": layout.span(task, name)
            for task in tasks
            if task.form.derivative is not None
            for name in task.states
        }
        self._review = Review(layout.buffer[layout.states.start : layout.states.stop], grid, stages)
        self._needs_length = any(  # whether an evaluation is good only for a step of its length
            "dt" in asked_by(task.form, "evaluate") and task.form.role not in ("plant", "delay")
            for task in tasks
        )

        calls = self._table.calls
        self._weight = max(sum(compiles(call.kernel) for call in calls) // USUAL_CALLS, 1)
        self._structure = hash(tuple(call.spans for call in calls))
        self._counted, self._planned = 0, grid.most_steps(grid.T) if math.inf > grid.T else 0
        self._fusions: list[Fusion] = []
        self._on_disk, self._fused, self._fusable = False, False, True

    @property
    def now(self) -> float:
        """The time up to which steps are complete."""
        return float(self._recorder.marks.reached)

    @property
    def steps(self) -> int:
        return self.cursor.steps

    @property
    def rows(self) -> int:
        return self._recorder.marks.rows

    @property
    def evaluated(self) -> bool:
        """Whether the wires hold their values for `now`."""
        return self.cursor.ready == loop.ALL

    @property
    def watched(self) -> loop.Ints:
        """The places of the values that halt the run when they are above 0."""
        return self._watched

    @watched.setter
    def watched(self, places: loop.Ints) -> None:
        if places.tolist() != self._watched.tolist():
            self._watched = places
            self._load(self._run.table, self._run.plan)

    def upcoming(self, stop: float, most: int) -> Array:
        """Now, and the ends of at most so many of the steps on the way to `stop`."""
        times = self._grid.times(self.steps, stop)[: most + 1]
        return times[: self._review.allowed(times) + 1]

    def take(self, times: Array, steps: int, stop: float) -> bool:
        """Take so many of the upcoming steps. True if it halted at a watched value above 0."""
        if self._needs_length and times[1] - times[0] != self._now.dt:
            self.cursor.ready = 0
        if steps != 1:
            return self._advance(times, steps)
        self._coming[:] = times[:2]
        return self.step()

    def evaluate(self) -> bool:
        """Evaluate the start of the next step, and do not take it."""
        return self._advance(self._grid.coming(self.steps), 1, end=0.0)

    def warm_up(self) -> None:
        """Compile or load the loop, if this process has not yet, and take no step."""
        if type(self) not in _WARM:
            sheltered(self._take_no_step)
            _WARM.add(type(self))

    def _take_no_step(self) -> None:
        self._grid.warm_up()
        self._advance(np.zeros(1), 0)

    def doubt(self, strict: bool) -> str:
        """A warning, if the steps so far were too long: for 0.1% if `strict`, or else by far."""
        found = self._review.doubt(self.now, 1e-3 if strict else None)
        if found is None:
            return ""
        remedy = "leave out method" if strict else "give a shorter dt, or an rtol in its place"
        return f"{self._owner(found[0])} is {found[1]}: {remedy}"

    def memory(self) -> dict[str, Array]:
        """Live views of what the choice of steps remembers."""
        return {}

    def disturb(self) -> None:
        """Note that a block has just changed."""

    def position(self) -> list[float] | None:
        """Where the steps are in the grid, for `resume`."""
        return self._grid.position(self.steps)

    def resume(self, steps: int, now: float, rows: int, position: list[float] | None) -> None:
        """Set the counts and the clocks for states that are those of another time."""
        self._grid.resume(steps, now, position)
        passed = now * (1 + 2 * loop.SAME_TIME)
        for clock, first in zip(map(loop.Clock, self.clocks), self._first_ticks, strict=True):
            a, b, c = clock.a, clock.b, clock.c
            ticks = np.floor((passed * c - b) / a) - 1
            for _ in range(3):  # the same test as the loop's, whatever the rounding
                ticks += (a * ticks + b) / c <= passed
            ticked = (a * (ticks - 1) + b) / c >= now * (1 - 2 * loop.SAME_TIME)
            clock.k, clock.due = max(ticks, first), clock.samples and ticked and ticks > first
        self.cursor.steps, self.cursor.ready = steps, 0
        marks, self._step = self._recorder.marks, None
        marks.rows, marks.capacity, marks.reached = rows, self._recorder.capacity, now
        self._counted = steps

    def unevaluated(self) -> Array:
        """A copy of the buffer, with states and memories as they were before `now` was seen."""
        buffer = self._layout.buffer.copy()
        if self.evaluated:
            buffer[self._volatile] = self._before
        return buffer

    def look_ahead(self) -> None:
        """Where all steps are equal, make the `ahead` calls of the next, which will skip them."""
        if self._look_ahead is None:
            given = self._run, self._ahead, *self._grid.ratio, self._coming
            self._look_ahead = prepared(loop.look_ahead, *given)
        if not self._look_ahead():
            raise self._table.error(self.cursor.failed_call, self.cursor.status)

    def step(self) -> bool:
        """Take the step that `look_ahead` has begun. True if it halted at a watched value."""
        if self._step is None:
            self._step = self._steps_call(self._coming, 0, 1, math.inf)
        outcome = self._step()
        return outcome != loop.PAUSED and self._go_on(outcome, self._coming, 1, math.inf)

    def _advance(self, times: Array, stop: int, end: float = math.inf) -> bool:
        """Step from times[0] to times[stop], or raise what went wrong.

        True if it halted: at `end`, or where a watched value is above 0.
        """
        return self._go_on(self._steps_call(times, 0, stop, end)(), times, stop, end)

    def _steps_call(self, times: Array, first: int, stop: int, end: float) -> Callable[[], int]:
        recording = self._recorder.recording
        return prepared(loop.advance, self._run, recording, times, first, int(stop), end)

    def _go_on(self, outcome: int, times: Array, stop: int, end: float) -> bool:
        """Deal with what made the loop return early, until it has taken its steps or halted."""
        while outcome != loop.PAUSED:
            if outcome == loop.FAILED:
                raise self._failure()
            if not self._make_room(outcome):
                return True
            outcome = self._steps_call(times, self.cursor.next, stop, end)()
        return False

    def _failure(self) -> BaseException:
        row = self.cursor.failed_call
        row = self._fusions[row].failed_call if self._fused else row
        updating = self._ends[4] <= row < self._ends[-1]
        self.mid_step = updating or self._now.stage > 0 or self._table.calls[row].fires
        return self._table.error(row, self.cursor.status)

    def _make_room(self, outcome: int) -> bool:
        """Whether the loop had returned for lack of rows, which it now has."""
        if outcome == loop.HISTORY_FULL:
            raise delays.Full
        if outcome == loop.ROWS_FULL:
            self._step = None  # the rows may move
            self._recorder.merge()
        return outcome == loop.ROWS_FULL

    def _owner(self, state: int) -> str:
        """The block that has the continuous state with this index."""
        place = self._layout.states.start + state
        key = next(key for key, span in self._states.items() if span.start <= place < span.stop)
        return key.rpartition("/")[0]

    def speed_up(self) -> None:
        """Between two steps, put fused functions in the table's place if they are worth it."""
        if self._fused or not self._fusable:
            return
        steps = self.steps
        _STEPS_BY_STRUCTURE[self._structure] += (steps - self._counted) * self._weight
        self._counted = steps
        if max(steps, self._planned) * min(self._weight, MOST_WEIGHT) < LOAD_AFTER_STEPS:
            return
        stretches = list(itertools.pairwise(self._ends))
        if not self._fusions:
            written = itertools.accumulate(length for length, _ in batches(self._table.calls))
            self._fusable = all(count <= MOST_WRITTEN for count in written)
            if not self._fusable:
                return
            self._fusions = [Fusion(self._table, a, b) for a, b in stretches if a < b]
            self._on_disk = all(fusion.cached for fusion in self._fusions)
        if self._on_disk or _STEPS_BY_STRUCTURE[self._structure] >= COMPILE_AFTER_STEPS:
            rows = np.array([fusion.row() for fusion in self._fusions], dtype=np.int64)
            self._use(rows, [0, *itertools.accumulate(int(a < b) for a, b in stretches)])
            self._fused = True

    def _use(self, rows: loop.Ints, ends: list[int]) -> None:
        for clock, first, last in zip(
            map(loop.Clock, self.clocks), ends[4:], ends[5:], strict=False
        ):
            clock.first, clock.last = first, last
        early, refresh, late, commit = ends[1:5]
        self._load(rows, loop.Plan(early, refresh, late, commit, self._stages))

    def _load(self, rows: loop.Ints, plan: loop.Plan) -> None:
        """Gather what the loop needs. Its calls are prepared anew when they are next made."""
        self._step = self._look_ahead = None
        self._run = loop.Run(
            buffer=self._layout.buffer,
            now=self._now,
            table=rows,
            plan=plan,
            cursor=self.cursor,
            clocks=self.clocks,
            watched=self._watched,
            volatile=self._volatile,
            before=self._before,
            rings=self._rings,
        )


def carried(task: Task) -> tuple[str, ...]:
    """The arrays besides its states that a block carries from one evaluation to the next."""
    held = [port for port in task.form.outputs if port not in task.constants]
    return (*task.form.memory, *(held if task.node.gate else ()))


def _volatile(layout: Layout) -> loop.Ints:
    """Where the values are that evaluating an instant can change for good.

    A delay only writes to a free row of its history, so that needs no copy.
    """
    tasks, sampling = layout.schedule.tasks.values(), samplers(layout.schedule)
    jumping = [task for task in tasks if task.event or task.node.gate]
    spans = [layout.span(t, name) for t in dict.fromkeys(sampling + jumping) for name in t.states]
    spans += [
        layout.span(task, name)
        for task in tasks
        for name in carried(task)
        if not (task.timing.delay and name == "history")
    ]
    return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.int64)
