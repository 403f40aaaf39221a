"""A machine whose steps follow from an estimate of their error."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.program import Call, Program
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.engine import tableaus
from ppdzd_blocks.engine.failure import state_error
from ppdzd_blocks.engine.grid import FALLBACK_STEPS, Grid
from ppdzd_blocks.engine.jit import adaptive, loop
from ppdzd_blocks.engine.jit import control as ctl
from ppdzd_blocks.engine.jit import stages as st
from ppdzd_blocks.engine.machine import Machine
from ppdzd_blocks.engine.methods import check_call
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.engine.stepping import Needs, reset_flags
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
    # With a black box in the loop, a relay's switch cannot be looked for, only met soon.
    switches = needs.black_box and any(
        "taken" in task.form.memory and not task.form.period for task in tasks
    )
    delayed = any(task.timing.delay for task in tasks)
    least = FALLBACK_STEPS if switches else LEAST_TIMED_STEPS if needs.timed else LEAST_STEPS
    return min(needs.longest / (DELAY_STEPS if delayed else 1), horizon / least)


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
        super().__init__(layout, program, recorder, grid, "euler", last=trial)
        rows, n, tasks = len(self._table.calls), layout.states.size, layout.schedule.tasks.values()
        places = [rows - len(trial), rows, layout.states.start, layout.rates.start]
        self._plan = np.array([*self._plan, *places], dtype=np.int64)
        self._jumps, self._passed = Grid(layout.schedule, grid.T, NO_END), 0
        black_box = needs.black_box
        self._methods = np.array([
            tableaus.SSPRK3 if needs.convex or black_box else tableaus.DORMAND_PRINCE,
            tableaus.ROS34PW2 if black_box else tableaus.RODAS4,
        ])  # fmt: skip
        self._resets = reset_flags(layout)

        self._c = c = np.zeros(ctl.SIZE)
        c[[ctl.RTOL, ctl.ATOL, ctl.HORIZON, ctl.LONGEST]] = *tolerance, grid.dt
        curve, c[ctl.REFINE] = (DELAY_CURVE, DELAY_REFINE) if self._rings.size else (CURVE, REFINE)
        c[ctl.CURVE] = curve * (tolerance.rtol if self._rings.size else max(tolerance.rtol, RTOL))
        c[ctl.H], c[ctl.NOISY] = min(FIRST_STEP * tolerance.horizon, grid.dt), -1
        declared = min(task.timing.step or math.inf for task in tasks)
        c[ctl.STEADY] = min(tolerance.horizon / FALLBACK_STEPS, declared, grid.dt)
        c[ctl.BLACK_BOX], c[ctl.MAY_BE_IMPLICIT] = black_box, not needs.guarded
        c[ctl.TIMED], c[ctl.ROW] = needs.timed, tolerance.horizon / (recorder.points or math.inf)
        c[ctl.SHADOWED] = not (black_box or self._volatile.size or self.clocks.size)
        self._v = np.zeros((st.ROWS, n))
        self._v[st.LOW], self._v[st.HIGH] = math.inf, -math.inf
        dense = n * (n <= MOST_IMPLICIT_STATES and (black_box or not needs.guarded))
        self._jacobian, self._lu = np.zeros((dense, dense)), np.zeros((dense + 1, dense))
        self._wires, self._memories = np.zeros(layout.rates.stop), np.zeros(self._volatile.size)

    def upcoming(self, stop: float, most: int) -> Array:
        length = min(self._c[ctl.H], stop - self.now)
        return self.now + length * np.arange(min(most, MOST_AT_ONCE) + 1)

    def take(self, times: Array, steps: int, stop: float) -> bool:
        return self._run(steps, stop, math.inf)

    def evaluate(self) -> bool:
        return self._run(1, math.inf, 0.0)

    def warm_up(self) -> None:
        self._run(0, math.inf, math.inf)

    def speed_up(self) -> None:
        pass

    def position(self) -> list[float] | None:
        return None

    def resume(self, steps: int, now: float, rows: int, position: list[float] | None) -> None:
        super().resume(steps, now, rows, None)
        self._jumps.resume(0, now, None)
        self._passed = self.cursor[loop.NEXT] = 0

    def disturb(self) -> None:
        self._c[ctl.LAST], self._c[ctl.JUMPED] = 0.0, self.now

    def memory(self) -> dict[str, Array]:
        first = self._layout.states.start
        columns = {
            f"{key} steps": self._v[: st.KEPT_ROWS, span.start - first : span.stop - first]
            for key, span in self._states.items()
        }
        return {"steps": self._c[: ctl.KEPT], "jacobian": self._jacobian, **columns}

    def doubt(self, strict: bool) -> str:
        v, c = self._v, self._c
        if not self.steps or c[ctl.NOISY] > 0:
            return ""
        now = self._layout.buffer[self._layout.states.start : self._layout.states.stop]
        spans = np.maximum(v[st.HIGH], now) - np.minimum(v[st.LOW], now)
        floor = c[ctl.ATOL] + ctl.ROUNDING * np.abs(v[st.LOW : st.HIGH + 1]).max() + 1e-300
        shares = np.maximum(v[st.WORST], v[st.EXCESS]) / (spans + floor / c[ctl.RTOL])
        i = int(np.argmax(shares))
        if shares[i] <= PROMISED * max(c[ctl.RTOL] / RTOL, 1):
            return ""
        if v[st.WORST, i] > v[st.EXCESS, i]:
            cause = "small errors grow or add up in this loop. Lower rtol, or shorten the run"
        elif c[ctl.BLACK_BOX]:
            cause = (
                "something changed abruptly in steps that could not be taken back, since they call "
                "a plant. Give a short dt, and compare with a shorter one"
            )
        else:
            cause = "its rate changes faster than time can be resolved. Check the model there"
        return f"the state of {self._owner(i)} may be off by {shares[i]:.2%} of its range: {cause}"

    def _run(self, most: int, stop: float, end: float) -> bool:
        recorder, cursor, c, buffer = self._recorder, self.cursor, self._c, self._layout.buffer
        events = np.array([*self.watched, *self._resets], dtype=np.int64)
        c[ctl.LOOKS_AHEAD] = not c[ctl.BLACK_BOX] and bool(events.size or self._volatile.size)
        recorder.marks[loop.END], times = end, np.array([0.0, 0.0, stop])
        while True:
            self._passed, cursor[loop.NEXT] = self._passed + cursor[loop.NEXT], 0
            shared = self._arguments(self._jumps.times(self._passed, math.inf), most)
            own = (c, self._v, self._methods, self._jacobian, self._lu, self._wires, self._memories)
            arguments: tuple[Any, ...] = (*shared, *own, events, times)
            outcome = adaptive.advance(*arguments)
            if outcome == adaptive.STALLED:
                worst = np.abs(self._v[st.ERROR]) / (np.ptp(self._v[:2], axis=0) + 1e-300)
                raise state_error(self._layout, self._owner(int(np.argmax(worst))))
            if outcome == loop.FAILED:
                tried = c[ctl.RETRY] and not self._table.interrupted(
                    *cursor[loop.CALL : loop.STATUS + 1]
                )
                error = None if tried else self._failure()
                if self.evaluated:  # the step is under way
                    buffer[: self._wires.size], buffer[self._volatile] = self._wires, self._memories
                if error is not None:
                    raise error
            elif not self._make_room(outcome):
                return outcome == loop.HALTED
