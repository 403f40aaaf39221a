"""A machine whose steps follow from an estimate of their error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ppdzd_blocks.compiler.events import has_guard
from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.program import Call, Program
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.engine import tableaus
from ppdzd_blocks.engine.failure import state_error
from ppdzd_blocks.engine.grid import FALLBACK_STEPS, Grid
from ppdzd_blocks.engine.jit import adaptive, loop
from ppdzd_blocks.engine.jit import control as ctl
from ppdzd_blocks.engine.jit import events as ev
from ppdzd_blocks.engine.jit import stages as st
from ppdzd_blocks.engine.jit.native import INTERRUPTED
from ppdzd_blocks.engine.machine import Machine, carried
from ppdzd_blocks.engine.methods import check_call
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.engine.stepping import Needs
from ppdzd_blocks.model.records import zeroed
from ppdzd_blocks.model.timing import Event
from ppdzd_blocks.support.checks import Array

RTOL = 1e-6  # of a state's range, in one step
PROMISED = 1e-3  # of a state's range, over the run: an error that may be larger gets a warning
# The least steps in a run, and the least where a source might do something between two of them.
LEAST_STEPS, LEAST_TIMED_STEPS = 100, 1000
FIRST_STEP = 1e-6  # of the run
# Straight lines between rows stay within so many rtol of a state, at the cost of at most so many
# times the steps. A delay replays those lines, so it needs them closer.
CURVE, REFINE = 250.0, 4.0
DELAY_CURVE, DELAY_REFINE, DELAY_STEPS = 10.0, 1000.0, 5
MOST_IMPLICIT_STATES = 1000  # the Jacobian is dense
MOST_AT_ONCE = 4096  # steps in a burst
NO_END = 1e300  # as a step, for a grid of the jumps alone


class Tolerance(NamedTuple):
    rtol: float
    atol: float
    horizon: float  # the length of the run, as far as it is known


def longest_controlled_step(schedule: Schedule, needs: Needs, horizon: float) -> float:
    tasks = schedule.tasks.values()
    # A guard that depends on a black box can only be foreseen, so it must also be met soon.
    delayed = any(task.timing.delay for task in tasks)
    least = FALLBACK_STEPS if needs.unsure else LEAST_TIMED_STEPS if needs.timed else LEAST_STEPS
    return min(needs.longest / (DELAY_STEPS if delayed else 1), horizon / least)


def _vectors(n: int) -> tuple[Array, st.Vectors]:
    """The rows that a saved run stores, and all the vectors."""
    kept, (step, shadow) = np.zeros((7, n)), (st.Attempt(*np.zeros((4, n))) for _ in range(2))
    low, high, slope, rate, drift, worst, excess = kept
    low[:], high[:] = math.inf, -math.inf
    (f_t, about, by, work), stages = np.zeros((4, n)), np.zeros((tableaus.MOST_STAGES, n))
    return kept, st.Vectors(
        low, high, slope, rate, drift, worst, excess, step, shadow, f_t, about, by, work, stages
    )


def _watch(
    place: int, crossing: int = -1, event: Event | None = None, blind: bool = False
) -> Array:
    watch = zeroed(ev.Watch)
    watch.place, watch.crossing, watch.blind = place, crossing, blind
    watch.jumps, watch.chatters = event is Event.JUMP, event in (Event.RELAY, Event.SWITCH)
    return watch.flat


def _watches(layout: Layout, needs: Needs) -> list[Array]:
    """A row for each entry of each guard that is located."""
    rows = []
    for task in filter(has_guard, layout.schedule.tasks.values()):
        guard, crossings = layout.span(task, "guard"), layout.span(task, "crossings").start
        rows += [
            _watch(guard.start + i, crossings + i * ev.CROSSING, task.event, task in needs.blind)
            for i in range(guard.size if needs.locates(task) else 0)
        ]
    return rows


class Solver(Machine):
    """Everything that `adaptive.advance` needs for one run. `grid.dt` is the longest step."""

    def __init__(
        self,
        layout: Layout,
        program: Program,
        recorder: Recorder,
        grid: Grid,
        trial: list[Call],
        needs: Needs,
        tolerance: Tolerance,
    ) -> None:
        trial = [*trial, check_call(layout)]
        self._trial_calls, self._search = len(trial), zeroed(ev.Search)
        self._guards = np.array(_watches(layout, needs)).reshape(-1, len(ev.Watch._fields))
        super().__init__(layout, program, recorder, grid, "euler", last=trial)
        n, tasks = layout.states.size, layout.schedule.tasks.values()
        self._jumps, self._passed = Grid(layout.schedule, grid.T, NO_END), 0

        self._control = c = zeroed(ctl.Control)
        (c.rtol, c.atol, c.horizon), c.longest = tolerance, grid.dt
        curve, c.refine = (DELAY_CURVE, DELAY_REFINE) if self._rings.size else (CURVE, REFINE)
        c.curve = curve * (tolerance.rtol if self._rings.size else max(tolerance.rtol, RTOL))
        c.h, c.noisy = min(FIRST_STEP * tolerance.horizon, grid.dt), -1
        declared = min(task.timing.step or math.inf for task in tasks)
        c.steady = min(tolerance.horizon / FALLBACK_STEPS, declared, grid.dt)
        c.black_box, c.may_be_implicit = needs.black_box, not needs.guarded
        c.timed, c.row = needs.timed, tolerance.horizon / (recorder.points or math.inf)
        unsolved = (task for task in tasks if task.form._iterate is None)
        remembers = any(layout.span(task, name).size for task in unsolved for name in carried(task))
        c.shadowed = not (c.black_box or remembers or self.clocks.size)
        c.may_lock = not c.black_box and any(task.event is Event.SWITCH for task in tasks)

        self._kept, self._vectors = _vectors(n)
        dense = n * (n <= MOST_IMPLICIT_STATES and (c.black_box or not needs.guarded))
        self._state = adaptive.State(
            control=c,
            vectors=self._vectors,
            linear=st.Linear(np.zeros((dense, dense)), np.zeros((dense, dense)), np.zeros(dense)),
            explicit=tableaus.SSPRK3 if needs.convex or c.black_box else tableaus.DORMAND_PRINCE,
            implicit=tableaus.ROS34PW2 if c.black_box else tableaus.RODAS4,
            saved=adaptive.Saved(np.zeros(layout.rates.stop), np.zeros(self._volatile.size)),
        )

    def upcoming(self, stop: float, most: int) -> Array:
        length = min(self._control.h, stop - self.now)
        return self.now + length * np.arange(min(most, MOST_AT_ONCE) + 1)

    def take(self, times: Array, steps: int, stop: float) -> bool:
        return self._steps(steps, stop, math.inf)

    def evaluate(self) -> bool:
        return self._steps(1, math.inf, 0.0)

    def _take_no_step(self) -> None:
        self._steps(0, math.inf, math.inf)

    def speed_up(self) -> None:
        pass

    def position(self) -> list[float] | None:
        return None

    def resume(self, steps: int, now: float, rows: int, position: list[float] | None) -> None:
        super().resume(steps, now, rows, None)
        self._jumps.resume(0, now, None)
        self._passed = self.cursor.next = 0

    def disturb(self) -> None:
        self._control.last, self._control.jumped = 0.0, self.now

    def memory(self) -> dict[str, Array]:
        first = self._layout.states.start
        columns = {
            f"{key} steps": self._kept[:, span.start - first : span.stop - first]
            for key, span in self._states.items()
        }
        kept = self._control.flat[: ctl.KEPT]
        dwell = {"events": self._search.flat[:1]} if self._guards.size else {}
        return {"steps": kept, "jacobian": self._state.linear.jacobian, **columns, **dwell}

    def doubt(self, strict: bool) -> str:
        v, c = self._vectors, self._control
        if not (self.steps and v.work.size) or c.noisy > 0:
            return ""
        now = self._layout.buffer[self._layout.states.start : self._layout.states.stop]
        spans = np.maximum(v.high, now) - np.minimum(v.low, now)
        floor = c.atol + ctl.ROUNDING * np.abs([v.low, v.high]).max() + 1e-300
        shares = np.maximum(v.worst, v.excess) / (spans + floor / c.rtol)
        i = int(np.argmax(shares))
        if shares[i] <= PROMISED * max(c.rtol / RTOL, 1):
            return ""
        if v.worst[i] > v.excess[i]:
            cause = "small errors grow or add up in this loop. Lower rtol, or shorten the run"
        elif c.black_box:
            cause = (
                "something changed abruptly in steps that could not be taken back, since they call "
                "a plant. Give a short dt, and compare with a shorter one"
            )
        else:
            cause = "its rate changes faster than time can be resolved. Check the model there"
        return f"the state of {self._owner(i)} may be off by {shares[i]:.2%} of its range: {cause}"

    def _steps(self, most: int, stop: float, end: float) -> bool:
        cursor, c, v, saved = self.cursor, self._control, self._vectors, self._state.saved
        stops = [_watch(place) for place in self.watched]
        events = ev.Events(np.vstack([self._guards, *stops]), self._search, np.zeros(v.work.size))
        while True:
            self._passed, cursor.next = self._passed + cursor.next, 0
            jumps, recording = self._jumps.times(self._passed, math.inf), self._recorder.recording
            limits = int(most), float(stop), end
            outcome = adaptive.advance(self._system, recording, self._state, events, jumps, *limits)
            if outcome == adaptive.STALLED:
                worst = np.abs(v.step.error) / (v.high - v.low + 1e-300)
                raise state_error(self._layout, self._owner(int(np.argmax(worst))))
            if outcome == loop.FAILED:
                tried = c.retry and cursor.status != INTERRUPTED
                error = None if tried else self._failure()
                if self.evaluated:  # the step is under way
                    buffer = self._layout.buffer
                    buffer[: saved.wires.size], buffer[self._volatile] = saved.wires, saved.memories
                if error is not None:
                    raise error
            elif not self._make_room(outcome):
                return outcome == loop.HALTED

    def _load(self, rows: loop.Ints, plan: loop.Plan) -> None:
        super()._load(rows, plan)
        buffer, states, rates = self._layout.buffer, self._layout.states, self._layout.rates
        parts = buffer[states.start : states.stop], buffer[rates.start : rates.stop]
        self._system = st.System(self._run, *parts, trial=len(rows) - self._trial_calls)
