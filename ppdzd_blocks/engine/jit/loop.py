"""The compiled loop that walks the table. It knows no block and no diagram."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ppdzd_blocks.engine.jit.calling import cached_njit
from ppdzd_blocks.engine.jit.native import call
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Axes, Matrix, Record, Row, Tensor, Vector
from ppdzd_blocks.support.checks import Array

Ints = Annotated[NDArray[np.int64], Axes(None)]

SAME_TIME = 1e-12  # two times closer than this, relatively, are one
TINY = 1e-200  # states below this become zero, since subnormal arithmetic is slow

# Why `advance` returned.
PAUSED, HALTED, ROWS_FULL, HISTORY_FULL, FAILED = range(5)
ALL = 2**62  # calls are ready, once the whole stage has been evaluated
# The layers of `rows` and `running`.
LOW, HIGH, TOTAL, VALUE = range(4)


class Now(Row):
    """The first entries of the buffer."""

    t: float
    dt: float
    t_mid: float
    stage: float
    locked: bool  # whether the switches keep their modes inside the step


class Plan(Record):
    """The rows of the table at which each part of a step ends, and the number of stages."""

    early: int
    refresh: int
    late: int
    commit: int
    stages: int


class Cursor(Row):
    next: int  # the next step's place among the times
    steps: int
    ready: int  # the calls of the next step's first stage that have been made already
    failed_call: int
    status: int


class Clock(Row):
    """The next tick is at (a k + b) / c, and makes the calls from the row `first` up to `last`."""

    a: float
    b: float
    c: float
    k: float
    first: int
    last: int
    samples: bool  # it is one of bdsim's
    due: bool


class Run(Record):
    """A program, and where it has got to."""

    buffer: Vector
    now: Now
    table: Ints  # a row for each call: the address of its entry, and that of its arguments
    plan: Plan
    cursor: Cursor
    clocks: Matrix  # each row is a `Clock`
    watched: Ints  # the places of values that halt the run when they are above 0
    volatile: Ints  # the places of values that evaluating an instant can change for good
    before: Vector  # those values, before the last evaluation that might halt
    rings: Ints  # for each delay, the place of its `kept` and the rows of its history


class Marks(Row):
    scale: float  # a row starts when floor(t scale) changes, or at every step if this is 0
    cell: float  # floor(t scale) in the last row
    rows: int
    capacity: int
    reached: float  # the time up to which steps are complete


class Recording(Record):
    marks: Marks
    wires: Vector  # the stretch of the buffer that holds every recorded channel
    columns: Ints  # the channels' places in it
    running: Matrix  # its extremes and integrals over the current row
    times: Vector
    rows: Tensor


@kernel
def walk(run: Run, first: int, last: int) -> bool:
    """Make the calls of some rows of the table. False if one fails."""
    for row in range(max(first, 0), last):
        status = call(run.table[row, 0], run.buffer.ctypes.data, run.table[row, 1])
        if status:
            run.cursor.failed_call, run.cursor.status = row, status
            return False
    return True


@kernel
def begin_step(now: Now, t: float, dt: float) -> None:
    now.t, now.dt, now.t_mid = t, dt, t + 0.5 * dt


@cached_njit
def look_ahead(run: Run, calls: int, top: float, bottom: float, times: Vector) -> bool:
    """Make the first calls of the next step, for it to skip. False if one fails.

    All steps are top / bottom long. This one's start and end are put in `times`.
    """
    times[0], times[1] = run.cursor.steps * top / bottom, (run.cursor.steps + 1) * top / bottom
    begin_step(run.now, times[0], times[1] - times[0])
    if not walk(run, 0, calls):
        return False
    run.cursor.ready = calls
    return True


@cached_njit
def close_row(running: Matrix, rows: Tensor, columns: Ints, row: int) -> None:
    """Move the running extremes and integrals into a row."""
    for i in range(columns.size if row >= 0 else 0):
        rows[LOW, row, i] = min(rows[LOW, row, i], running[LOW, columns[i]])
        rows[HIGH, row, i] = max(rows[HIGH, row, i], running[HIGH, columns[i]])
        rows[TOTAL, row, i] += running[TOTAL, columns[i]]
    for i in range(running.shape[1]):
        running[LOW, i], running[HIGH, i], running[TOTAL, i] = math.inf, -math.inf, 0.0


@kernel
def open_row(recording: Recording, t: float, cell: float) -> None:
    rows, row = recording.rows, recording.marks.rows
    for i in range(recording.columns.size):
        value = recording.wires[recording.columns[i]]
        rows[VALUE, row, i] = rows[LOW, row, i] = rows[HIGH, row, i] = value
        rows[TOTAL, row, i] = 0.0
    recording.times[row], recording.marks.cell, recording.marks.rows = t, cell, row + 1


@kernel
def _sample(run: Run) -> bool:
    """Update the blocks of bdsim's clocks that have just ticked."""
    if not walk(run, run.plan.early, run.plan.refresh):
        return False
    for row in run.clocks:
        clock = Clock(row)
        if clock.due:
            clock.due = False
            if not walk(run, clock.first, clock.last):
                return False
    return True


@kernel
def evaluate(run: Run, ready: int, first: bool) -> bool:
    """Make a stage's calls, from the row `ready`. In a `first` stage bdsim's clocks sample."""
    due = False
    for row in run.clocks:
        due |= Clock(row).due
    return (
        walk(run, ready, run.plan.early)
        and (not (due and first) or _sample(run))
        and walk(run, run.plan.refresh, run.plan.late)
    )


@kernel
def tick(run: Run, now: float) -> bool:
    """Update the blocks of our clocks that tick now, and mark bdsim's as due."""
    for row in run.clocks:
        clock = Clock(row)
        if (clock.a * clock.k + clock.b) / clock.c <= now * (1 + 2 * SAME_TIME):
            clock.k += 1
            if clock.samples:
                clock.due = True
            elif not walk(run, clock.first, clock.last):
                return False
    return True


@kernel
def above_zero(buffer: Vector, places: Ints) -> bool:
    found = False
    for place in places:
        found |= buffer[place] > 0
    return found


@kernel
def any_full(run: Run) -> bool:
    """Whether a delay lacks rows for two more steps."""
    found = False
    for ring in run.rings:
        oldest, newest = run.buffer[ring[0]], run.buffer[ring[0] + 1]
        found |= newest >= 0 and (newest - oldest) % ring[1] + 3 > ring[1]
    return found


@kernel
def keep_volatile(run: Run, out: Vector) -> None:
    for i in range(out.size):
        out[i] = run.buffer[run.volatile[i]]


@kernel
def _plain_steps(run: Run, marks: Marks, times: Vector, stop: int, end: float) -> bool:
    """Euler steps with no clock and nothing to watch, for as long as they stay in the same row."""
    scale, cell = marks.scale, marks.cell
    k, ok = max(run.cursor.next, 0), True
    while ok and k < stop and np.floor(times[k] * scale) == cell and times[k] < end:
        begin_step(run.now, times[k], times[k + 1] - times[k])
        ok = walk(run, 0, run.plan.commit)
        k += ok
    run.cursor.steps += k - run.cursor.next
    run.cursor.next, marks.reached = k, times[k]
    return ok


@cached_njit
def advance(
    run: Run, recording: Recording, times: Vector, first: int, stop: int, end: float
) -> int:
    """Take the steps from the place `first` among the times to `stop`, and record them.

    It halts with a step evaluated but not taken: at the time `end`, or where a watched value is
    above 0.
    """
    cursor, marks, stages = run.cursor, recording.marks, run.plan.stages
    unwatched = not (run.clocks.size or run.watched.size or run.rings.size)
    plain, cursor.next = stages == 1 and unwatched and marks.scale > 0, first
    while cursor.next < stop:
        if plain and not cursor.ready and not _plain_steps(run, marks, times, stop, end):
            return FAILED
        if cursor.next == stop:
            break
        t, after = times[cursor.next], times[cursor.next + 1]
        dt, cell, ready = after - t, np.floor(t * marks.scale), cursor.ready
        new_row = recording.times.size > 0 and (cell != marks.cell or marks.scale == 0) and t < end
        if new_row:
            close_row(recording.running, recording.rows, recording.columns, marks.rows - 1)
            if marks.rows == marks.capacity:
                return ROWS_FULL
        if not ready and any_full(run):
            return HISTORY_FULL
        may_halt = t >= end or run.watched.size > 0
        if may_halt and not ready:
            keep_volatile(run, run.before)
        begin_step(run.now, t, dt)

        for stage in range(stages):
            run.now.t = t if stage == 0 else after if stage == 1 else t + 0.5 * dt
            run.now.stage = stage
            row = 0 if stage else ready
            if row != ALL and not evaluate(run, row, stage == 0):
                return FAILED
            if stage == 0 and may_halt and (t >= end or above_zero(run.buffer, run.watched)):
                cursor.ready = ALL
                return HALTED
            cursor.ready = 0
            if new_row and stage == 0:
                open_row(recording, t, cell)
            if stage == stages - 1 and not tick(run, after):
                return FAILED
            walk(run, run.plan.late, run.plan.commit)
        cursor.next += 1
        cursor.steps += 1
        marks.reached = after
    return PAUSED


@kernel
def _steps_in(begin: float, end: float, dt: float) -> float:
    if end == math.inf:
        return math.inf
    # Allow for the rounding in `end - begin`, or a dt that fits exactly would add a step.
    gap = end - begin - 4e-16 * end
    return 1.0 if gap <= dt else np.ceil(gap / dt)


@cached_njit
def next_times(
    times: Array, counters: Array, single: Array, position: Array, lengths: Array, stop: float
) -> int:
    """Fill `times` with the next ends of steps, as far as `stop`. Return their number.

    `counters` has rows a, b, c, k and (a k + b) / c, one column per periodic jump. `position` is
    the stretch between two jumps that is being cut: its ends, its steps, the steps taken, and the
    place in `single`, the sorted times that occur once. `lengths` is T, dt, and dt as a ratio of
    whole numbers, for a stretch with no end.
    """
    T, dt, top, bottom = lengths[0], lengths[1], lengths[2], lengths[3]
    begin, end = position[0], position[1]
    steps, taken, place = position[2], position[3], int(position[4])
    almost, beyond, count = stop * (1 - SAME_TIME), stop * (1 + SAME_TIME), 0
    while count < times.size:
        if taken == steps and counters.shape[1] == 1 and end == counters[4, 0]:
            # One step from each jump to the next, as under most probes and clocks: the same times,
            # without the search.
            a, b, c, k = counters[0, 0], counters[1, 0], counters[2, 0], counters[3, 0]
            limit = min(single[place], T, almost) * (1 - 2 * SAME_TIME)
            while count < times.size - 1:
                time = (a * (k + 1) + b) / c
                if not (end * (1 + SAME_TIME) < time < limit and _steps_in(end, time, dt) == 1):
                    break
                times[count], end, k, count = time, time, k + 1, count + 1
            counters[3, 0], counters[4, 0] = k, end
        if taken == steps:
            begin = end
            passed = begin * (1 + SAME_TIME)
            while single[place] <= passed:
                place += 1
            end = min(single[place], begin + T)
            for j in range(counters.shape[1]):
                while counters[4, j] <= passed:
                    counters[3, j] += 1
                    counters[4, j] = (counters[0, j] * counters[3, j] + counters[1, j]) / counters[
                        2, j
                    ]
                end = min(end, counters[4, j])
            if begin < T <= end * (1 + SAME_TIME):
                end = T
            steps, taken = _steps_in(begin, end, dt), 0.0
            if beyond < end:
                length = top / bottom if end == math.inf else (end - begin) / steps
                if not almost <= begin + np.rint((stop - begin) / length) * length <= beyond:
                    end, steps = stop, _steps_in(begin, stop, dt)
        if end == math.inf:
            time = begin + top * (taken + 1) / bottom
        else:
            time = end if taken + 1 == steps else begin + (end - begin) * (taken + 1) / steps
        times[count] = stop if time > beyond else time
        taken += time <= beyond
        count += 1
        if time >= almost:
            break
    position[0], position[1] = begin, end
    position[2], position[3], position[4] = steps, taken, place
    return count
