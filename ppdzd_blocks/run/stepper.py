"""Step a diagram by hand, with the caller standing in for one of its blocks."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.netlist import Netlist
from ppdzd_blocks.compiler.program import build_program, clocked, reachable
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.engine.delays import reserve_history
from ppdzd_blocks.engine.grid import longest_step
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.machine import Machine
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.engine.table import Table
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError


class Stepper:
    """Euler steps of length `dt`, the same as `simulate` takes, without the block `outside`.

    Each step is `prepare()`, which brings that block's inputs up to date; writing its outputs into
    `array(outside, port)`; and `step()`. Every jump and tick must fall on a multiple of `dt`.
    """

    def __init__(
        self, diagram: Diagram, dt: float, *, outside: str = "plant", seed: int = 0
    ) -> None:
        netlist = Netlist(diagram)
        schedule = Schedule(netlist, netlist.given_widths, seed=seed)
        longest_step(schedule, math.inf, dt)
        self._dt = snap(dt)
        self._tasks = schedule.tasks
        self._require_aligned()
        reserve_history(schedule, lambda span: span / dt)
        self._layout = layout = Layout(schedule, (), share=True)

        program = build_program(layout)
        needed = reachable(schedule.graph.reverse(copy=False), [outside]) - {outside}
        names = [call.task.name if call.task else "" for call in program.early]
        calls = list(zip(names, program.early, strict=True))
        self._before = Table(layout, [call for name, call in calls if name in needed])
        program.early = [call for name, call in calls if name not in {*needed, outside}]
        self._machine = Machine(layout, program, "euler", Recorder(layout, {}, 0, math.inf, 0))
        self._times = np.zeros(2)
        self._prepared = False

    @property
    def steps(self) -> int:
        """How many steps have been taken."""
        return int(self._machine.cursor[loop.STEPS])

    def array(self, block: str, name: str) -> Array:
        """A live view of a block's port, state or other array. Look it up once and keep it."""
        return self._layout.array(self._tasks[block], name)

    def prepare(self) -> None:
        """Evaluate all that the outside block depends on. A second call does nothing."""
        if self._prepared:
            return
        steps, (top, bottom) = self.steps, self._dt.as_integer_ratio()
        t, end = steps * top / bottom, (steps + 1) * top / bottom
        buffer, rows, cursor = self._layout.buffer, self._before.rows, self._machine.cursor
        self._times[:] = t, end
        buffer[:3] = t, end - t, t + 0.5 * (end - t)
        if not loop.walk(buffer, rows, 0, len(rows), cursor):
            raise self._before.error(cursor[loop.CALL], cursor[loop.STATUS])
        self._prepared = True

    def step(self) -> None:
        """Evaluate the rest, and move on by `dt`."""
        self.prepare()
        self._machine.cursor[loop.NEXT] = 0
        self._machine.advance(self._times, 1)
        self._prepared = False

    def snapshot(self) -> dict[str, Array]:
        """A copy of every state and memory, under "block/array". With `steps`, it is all."""
        return {key: array.copy() for key, array in self._kept().items()}

    def restore(self, arrays: Mapping[str, ArrayLike], steps: int) -> None:
        """Go to a snapshot of the same diagram. One that does not fit changes nothing."""
        kept = self._kept()
        for key in sorted({*kept, *arrays}):
            if key not in kept or key not in arrays or np.shape(arrays[key]) != kept[key].shape:
                raise ValueError(f"the saved state does not fit this diagram at {key!r}")
        for key, array in kept.items():
            array[:] = arrays[key]
        self._machine.cursor[loop.STEPS] = steps
        ticks = [steps * self._dt // clock.period + 1 for clock in clocked(self._tasks.values())]
        self._machine.clocks[:, loop.K] = ticks
        self._prepared = False

    def _kept(self) -> dict[str, Array]:
        return {
            f"{task.name}/{name}": self._layout.array(task, name)
            for task in self._tasks.values()
            for name in (*task.states, *task.form.memory)
        }

    def _require_aligned(self) -> None:
        for task in self._tasks.values():
            times = [*task.timing.at, *(time for pair in task.timing.every for time in pair)]
            for clock in clocked([task]):
                if clock.samples:
                    raise DiagramError(f"{task.name} is on a bdsim clock: use simulate for it")
                times.append(clock.period)
            for time in times:
                if snap(time) % self._dt:
                    raise DiagramError(
                        f"{task.name} jumps at {float(time):g} s, between two steps of "
                        f"{float(self._dt):g} s: make that time a multiple of the step"
                    )
