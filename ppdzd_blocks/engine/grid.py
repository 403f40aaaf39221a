"""The times at which steps end."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ppdzd_blocks.compiler.program import clocked
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.engine.delays import delayed_jumps
from ppdzd_blocks.engine.jit.loop import next_times
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

MAX_STEPS = 10**11
FALLBACK_STEPS = 10_000  # in a run with a block that cannot tell what step it needs


def longest_step(schedule: Schedule, T: float, dt: float | None) -> float:
    """The user's `dt`, checked against each block's limit, or else the blocks' own choice."""
    tasks = schedule.tasks.values()
    if dt is not None:
        strictest = min(tasks, key=lambda task: task.timing.limit)
        timing = strictest.timing
        if dt > timing.limit * (1 + 1e-15):
            raise DiagramError(
                f"dt = {dt:g} is too long for {strictest.name}: it {timing.reason}. "
                f"Give a dt of at most {timing.limit:.6g}, or leave dt out"
            )
        return dt
    step = min(min(task.timing.step or math.inf, task.timing.limit) for task in tasks)
    undeclared = any(t.form.derivative is not None and t.timing.step is None for t in tasks)
    discrete = any(not clock.samples for clock in clocked(tasks))
    if undeclared or (step == math.inf and not discrete):
        step = min(step, T / FALLBACK_STEPS)
    return step


def as_counter(period: Fraction, offset: Fraction, first: int) -> list[float]:
    """Whole numbers (a, b, c, k) such that the next time is (a k + b) / c.

    One rounding, in the division, makes equal times of different counters equal as floats.
    """
    c = math.lcm(period.denominator, offset.denominator)
    if c > 2**200:
        return [float(period), float(offset), 1.0, first]
    return [float(period * c), float(offset * c), float(c), first]


class Grid:
    """Every jump and tick is a step's end; the time between two is cut into equal steps."""

    def __init__(self, schedule: Schedule, T: float, dt: float | None) -> None:
        tasks = schedule.tasks.values()
        self.dt = min(longest_step(schedule, T, dt), T)
        periodic = {(snap(p), snap(o)) for task in tasks for p, o in task.timing.every}
        periodic |= {(clock.period, clock.offset) for clock in clocked(tasks)}
        periodic = {(period, offset % period) for period, offset in periodic}
        single = {time for task in tasks for time in task.timing.at if 0 < time < 2 * T}
        delayed = delayed_jumps(schedule)
        periodic |= {(period, offset % period) for period, offset in delayed if period}
        single |= {float(time) for period, time in delayed if not period and time < 2 * T}
        self._single = np.array(sorted({*single, T, math.inf}), dtype=float)
        counters = [[*as_counter(p, o, 0), float(o)] for p, o in sorted(periodic)]
        self._counters = np.array(counters, dtype=float).reshape(-1, 5).T.copy()
        self._position = np.zeros(5)
        self._T = T

        jumps = len(single) + sum(T / float(period) + 1 for period, _ in periodic)
        self.most_steps = T / self.dt + jumps + 1
        if self.most_steps > MAX_STEPS:
            raise DiagramError(
                f"T = {T:g} needs up to {self.most_steps:.3g} steps, and the limit is "
                f"{MAX_STEPS:.0e}: shorten T, lengthen dt (now {self.dt:.3g}) or slow the probes"
            )

    def steps_within(self, span: float) -> float:
        """The most steps that start in any stretch of the run that is this long."""
        span, single = min(span, self._T), self._single[:-1]
        once = np.searchsorted(single, single + span, side="right") - np.arange(single.size)
        periods = self._counters[0] / self._counters[2]
        return float(span / self.dt + once.max() + np.sum(span / periods + 1))

    def fill(self, times: Array) -> None:
        """Write the next ends into `times`."""
        next_times(times, self._counters, self._single, self._position, self.dt, self._T)
