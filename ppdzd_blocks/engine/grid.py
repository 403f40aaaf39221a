"""The times at which steps end."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ppdzd_blocks.compiler.program import clocked
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.engine.delays import delayed_jumps
from ppdzd_blocks.engine.jit.loop import SAME_TIME, next_times
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

MAX_STEPS = 10**11
FALLBACK_STEPS = 10_000  # in a run with a block that cannot tell what step it needs
BATCH = 65_536  # step times made at once; with fewer, threads wait for the GIL too often
BEGIN, END, STEPS, TAKEN, PLACE = range(5)  # a position: see `next_times`


def longest_step(schedule: Schedule, horizon: float, dt: float | None) -> float:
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
        step = min(step, horizon / FALLBACK_STEPS)
    return step


def as_counter(period: Fraction, offset: Fraction, first: int) -> list[float]:
    """Whole numbers (a, b, c, k) such that the next time is (a k + b) / c.

    One rounding, in the division, makes equal times of different counters equal as floats.
    """
    c = math.lcm(period.denominator, offset.denominator)
    if c > 2**200:
        return [float(period), float(offset), 1.0, first]
    return [float(period * c), float(offset * c), float(c), first]


def jumps(schedule: Schedule) -> tuple[list[tuple[Fraction, Fraction]], set[float]]:
    """Every jump and tick: the periodic ones as (period, offset), and the single times."""
    tasks = schedule.tasks.values()
    periodic = {(snap(p), snap(o)) for task in tasks for p, o in task.timing.every}
    periodic |= {(clock.period, clock.offset) for clock in clocked(tasks)}
    single = {time for task in tasks for time in task.timing.at if time > 0}
    delayed = delayed_jumps(schedule)
    periodic |= {(period, offset) for period, offset in delayed if period}
    single |= {float(time) for period, time in delayed if not period}
    return sorted({(period, offset % period) for period, offset in periodic}), single


def _distinct(periodic: list[tuple[Fraction, Fraction]]) -> list[tuple[Fraction, Fraction]]:
    """Sorted jumps, without those that always fall on the most frequent one, as octaves do."""
    return periodic[:1] + [
        (period, offset)
        for period, offset in periodic[1:]
        if period % periodic[0][0] or (offset - periodic[0][1]) % periodic[0][0]
    ]


class _Place(NamedTuple):
    counters: Array
    position: Array


class _Batch(NamedTuple):
    """Step times up to `stop`, from the end of step number `first`, and the places around them."""

    first: int
    times: Array
    stop: float
    before: _Place
    after: _Place


class Grid:
    """Every jump and tick is a step's end; the time between two is cut into equal steps.

    Stopping on the end of a step changes no later one. T is infinite if the run has no set end.
    """

    def __init__(self, schedule: Schedule, T: float, dt: float) -> None:
        self.dt, self.T = min(dt, T), T
        periodic, single = jumps(schedule)
        single = {time for time in single if time < 2 * T}
        self._single = np.array([*sorted({*single, T}), math.inf], dtype=float)
        self._once, self._periods = len(single), np.array([float(p) for p, _ in periodic])
        counters = [[*as_counter(p, o, 0), float(o)] for p, o in _distinct(periodic)]
        self._counters = np.array(counters, dtype=float).reshape(-1, 5).T.copy()
        counter = as_counter(snap(self.dt), Fraction(0), 0) if self.dt < math.inf else [1.0] * 3
        self.ratio = counter[0], counter[2]  # dt, as whole numbers
        self._lengths = np.array([T, self.dt, *self.ratio], dtype=float)
        self._batch: _Batch
        self.resume(0, 0.0, None)

    def most_steps(self, span: float) -> float:
        """A bound on the steps in so many seconds."""
        return span / self.dt + self._once + sum(span / p + 1 for p in self._periods.tolist()) + 1

    def require_reachable(self, name: str, span: float) -> None:
        """Refuse a span of time that would never be finished."""
        if (steps := self.most_steps(span)) > MAX_STEPS:
            raise DiagramError(
                f"{name} = {span:g} needs up to {steps:.3g} steps, and the limit is {MAX_STEPS:.0e}"
                f": shorten {name}, lengthen dt (now {self.dt:.3g}) or slow the probes"
            )

    def steps_within(self, span: float) -> float:
        """The most steps that start in any stretch of the run that is this long."""
        span, single = min(span, self.T), self._single[:-1]
        once = np.searchsorted(single, single + span, side="right") - np.arange(single.size)
        return float(span / self.dt + once.max() + np.sum(span / self._periods + 1))

    @property
    def shortest_period(self) -> float:
        return float(self._periods.min(initial=math.inf))

    def next_jump(self, now: float) -> float:
        passed, (a, b, c) = now * (1 + 2 * SAME_TIME), self._counters[:3]
        periodic = (a * (np.floor((passed * c - b) / a) + 1) + b) / c
        single = self._single[np.searchsorted(self._single, passed, side="right")]
        return float(periodic.min(initial=single))

    def warm_up(self) -> None:
        self._fill(self._batch.before, 0, math.inf)

    def same_steps(self, other: Grid) -> bool:
        mine, theirs = ((g._lengths, g._single, g._counters) for g in (self, other))
        return all(map(np.array_equal, mine, theirs))

    def times(self, steps: int, stop: float) -> Array:
        """The time after so many steps, then some of the next ends of steps, as far as `stop`."""
        batch = self._batch
        if stop != batch.stop or steps - batch.first >= batch.times.size - 1:
            now, place = batch.times[steps - batch.first], self._place(steps)
            batch = self._batch = _Batch(steps, np.array([now]), math.nan, place, place)  # frees it
            room = int(min(BATCH, self.most_steps(stop - now) + 2)) if stop < math.inf else BATCH
            times, after = self._fill(place, room, stop)
            times[0] = now
            batch = self._batch = _Batch(steps, times, stop, place, after)
        return batch.times[steps - batch.first :]

    def coming(self, steps: int) -> Array:
        """The start and the end of the next step, if nothing cuts it short."""
        now = self._batch.times[steps - self._batch.first]
        times, place = self._fill(self._place(steps), 1, math.inf)
        times[0] = now
        place.position[TAKEN] -= 1  # the stretch stays as it has now been cut
        self._batch = _Batch(steps, times[:1], math.nan, place, place)
        return times

    def position(self, steps: int) -> list[float]:
        """What `resume` needs to go on after so many steps."""
        return list(self._place(steps).position[:PLACE].tolist())

    def resume(self, steps: int, now: float, position: list[float] | None) -> None:
        """Go on from a position, or without one cut the time from `now` afresh."""
        counters = self._counters.copy()
        a, b, c, k, time = counters
        k[:] = np.maximum(np.floor((now * (1 - 2 * SAME_TIME) * c - b) / a) - 1, 0)
        time[k > 0] = ((a * k + b) / c)[k > 0]
        place = _Place(counters, np.array([*(position or [now, now, 0, 0]), 0], dtype=float))
        self._batch = _Batch(steps, np.array([now]), math.nan, place, place)

    def _place(self, steps: int) -> _Place:
        batch = self._batch
        if steps - batch.first == batch.times.size - 1:
            return batch.after
        return self._fill(batch.before, steps - batch.first, batch.stop)[1]

    def _fill(self, start: _Place, room: int, stop: float) -> tuple[Array, _Place]:
        place, times = _Place(start.counters.copy(), start.position.copy()), np.empty(room + 1)
        count = next_times(
            times[1:], place.counters, self._single, place.position, self._lengths, stop
        )
        return times[: count + 1], place
