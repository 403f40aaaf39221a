"""The compiled loop that walks the table. It knows no block and no diagram.

All that it calls is in this file, because numba's disk cache watches one file only.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from ppdzd_blocks.checks import Array
from ppdzd_blocks.kernels import cached_njit

Ints = NDArray[np.int64]
inline = register_jitable(error_model="numpy", forceinline=True)

SAME_TIME = 1e-12  # two times closer than this, relatively, are one
TINY = 1e-200  # states below this become zero, since subnormal arithmetic is slow

# Why `advance` returned.
PAUSED, FINISHED, ROWS_FULL, FAILED, NOT_FINITE = range(5)
# The entries of `plan`: places in the buffer, then where each part of the table ends.
STATES, N_STATES, RATES, N_CHECKED, RECORDED, EARLY, REFRESH, LATE, STAGES = range(9)
# The entries of `cursor`: the next step's place in `times`, counts, and the call that failed.
NEXT, STEPS, ROWS, CAPACITY, CALL, STATUS = range(6)
# The entries of `marks`. A row starts when floor(t SCALE) changes; at every step if SCALE is 0.
END, SCALE, CELL = range(3)
# The columns of `clocks`. The next tick is at (A K + B) / C, and runs the calls FIRST to LAST.
A, B, C, K, FIRST, LAST, SAMPLES, DUE = range(8)
# The layers of `rows` and `running`.
LOW, HIGH, TOTAL, VALUE = range(4)

# Shu and Osher's third-order method. Each stage takes an Euler step from its own time, and keeps
# this share of it against the state at the step's start: so every stage is a convex combination.
STAGE_TIME = (0.0, 1.0, 0.5)
STAGE_SHARE = (1.0, 1 / 4, 2 / 3)
STAGE_WEIGHT = (1 / 6, 1 / 6, 2 / 3)


def _typed_call(typing: Any, address: Any, buffer: Any, arguments: Any) -> Any:
    """Call the table entry at an address, with two more addresses for its pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [ir.DoubleType().as_pointer(), ir.IntType(64).as_pointer()]
        kind = ir.FunctionType(ir.IntType(32), pointers)
        entry = builder.inttoptr(values[0], kind.as_pointer())
        return builder.call(entry, list(map(builder.inttoptr, values[1:], pointers)))

    return types.int32(types.int64, types.int64, types.int64), generate


_call: Any = intrinsic(_typed_call)


@inline
def _walk(base: int, table: Ints, first: int, last: int, cursor: Ints) -> bool:
    for row in range(np.uint64(first), np.uint64(last)):
        status = _call(table[row, 0], base, table[row, 1])
        if status:
            cursor[CALL], cursor[STATUS] = row, status
            return False
    return True


@cached_njit
def walk(buffer: Array, table: Ints, first: int, last: int, cursor: Ints) -> bool:
    """Make the calls `first` to `last`. False if one failed."""
    return _walk(buffer.ctypes.data, table, first, last, cursor)


@inline
def _all_finite(values: Array) -> bool:
    bad = False
    for i in range(values.size):
        bad |= not abs(values[i]) < math.inf
    return not bad


@inline
def _close_row(running: Array, rows: Array, columns: Ints, row: int) -> None:
    if row >= 0:
        for i in range(columns.size):
            rows[LOW, row, i] = min(rows[LOW, row, i], running[LOW, columns[i]])
            rows[HIGH, row, i] = max(rows[HIGH, row, i], running[HIGH, columns[i]])
            rows[TOTAL, row, i] += running[TOTAL, columns[i]]
    for i in range(running.shape[1]):
        running[LOW, i], running[HIGH, i], running[TOTAL, i] = math.inf, -math.inf, 0.0


@cached_njit
def close_row(running: Array, rows: Array, columns: Ints, row: int) -> None:
    """Move the running extremes and integrals into a row."""
    _close_row(running, rows, columns, row)


@inline
def _open_row(recorded: Array, rows: Array, columns: Ints, row: int) -> None:
    for i in range(columns.size):
        value = recorded[columns[i]]
        rows[VALUE, row, i] = rows[LOW, row, i] = rows[HIGH, row, i] = value
        rows[TOTAL, row, i] = 0.0


@inline
def _sample(base: int, table: Ints, plan: Ints, clocks: Array, cursor: Ints) -> bool:
    """Update the blocks of bdsim's clocks that have just ticked."""
    if not _walk(base, table, plan[EARLY], plan[REFRESH], cursor):
        return False
    for c in range(clocks.shape[0]):
        if clocks[c, DUE]:
            clocks[c, DUE] = 0.0
            if not _walk(base, table, int(clocks[c, FIRST]), int(clocks[c, LAST]), cursor):
                return False
    return True


@inline
def _tick(base: int, table: Ints, clocks: Array, now: float, cursor: Ints) -> bool:
    """Update the blocks of our clocks that tick now, and mark bdsim's as due."""
    for c in range(clocks.shape[0]):
        if (clocks[c, A] * clocks[c, K] + clocks[c, B]) / clocks[c, C] <= now * (1 + 2 * SAME_TIME):
            clocks[c, K] += 1
            if clocks[c, SAMPLES]:
                clocks[c, DUE] = 1.0
            elif not _walk(base, table, int(clocks[c, FIRST]), int(clocks[c, LAST]), cursor):
                return False
    return True


@cached_njit
def advance(
    buffer: Array,
    table: Ints,
    plan: Ints,
    clocks: Array,
    start: Array,
    times: Array,
    stop: int,
    cursor: Ints,
    marks: Array,
    running: Array,
    row_times: Array,
    rows: Array,
    columns: Ints,
) -> int:
    """Take the steps from times[cursor[NEXT]] to times[stop], and record them."""
    base = buffer.ctypes.data
    states = buffer[plan[STATES] : plan[STATES] + plan[N_STATES]]
    rates = buffer[plan[RATES] : plan[RATES] + plan[N_STATES]]
    checked = buffer[plan[STATES] : plan[STATES] + plan[N_CHECKED]]
    recorded = buffer[plan[RECORDED] : plan[RECORDED] + running.shape[1]]
    low, high, total = running[LOW], running[HIGH], running[TOTAL]
    stages = plan[STAGES]

    for k in range(cursor[NEXT], stop):
        t, dt = times[k], times[k + 1] - times[k]
        last = t >= marks[END]
        cell = np.floor(t * marks[SCALE])
        new_row = rows.shape[1] > 0 and (cell != marks[CELL] or marks[SCALE] == 0 or last)
        if new_row:
            _close_row(running, rows, columns, cursor[ROWS] - 1)
            if cursor[ROWS] == cursor[CAPACITY]:
                return ROWS_FULL
        buffer[1], buffer[2] = dt, t + 0.5 * dt
        due = False
        for c in range(clocks.shape[0]):
            due |= clocks[c, DUE] != 0

        for stage in range(stages):
            buffer[0] = times[k + 1] if stage == 1 else t + STAGE_TIME[stage] * dt
            if not _walk(base, table, 0, plan[EARLY], cursor):
                return FAILED
            if due and stage == 0 and not _sample(base, table, plan, clocks, cursor):
                return FAILED
            if not _walk(base, table, plan[REFRESH], plan[LATE], cursor):
                return FAILED
            if not _all_finite(checked):
                return NOT_FINITE

            weight = dt if stages == 1 else STAGE_WEIGHT[stage] * dt
            if stage == 0:
                if new_row:
                    _open_row(recorded, rows, columns, cursor[ROWS])
                    row_times[cursor[ROWS]], marks[CELL] = t, cell
                    cursor[ROWS] += 1
                if last:
                    return FINISHED
                for i in range(recorded.size):
                    value = recorded[i]
                    low[i] = value if value < low[i] else low[i]
                    high[i] = value if value > high[i] else high[i]
                    total[i] += weight * value
            else:
                for i in range(recorded.size):
                    total[i] += weight * recorded[i]

            if stage == stages - 1 and not _tick(base, table, clocks, times[k + 1], cursor):
                return FAILED
            if stage == 0:
                if stages > 1:
                    for i in range(states.size):
                        start[i] = states[i]
                for i in range(states.size):
                    value = states[i] + dt * rates[i]
                    states[i] = 0.0 if abs(value) < TINY else value
            else:
                for i in range(states.size):
                    value = start[i] + STAGE_SHARE[stage] * (states[i] + dt * rates[i] - start[i])
                    states[i] = 0.0 if abs(value) < TINY else value
        cursor[NEXT] = k + 1
        cursor[STEPS] += 1
    return PAUSED


@cached_njit
def next_times(
    times: Array, counters: Array, single: Array, position: Array, dt: float, T: float
) -> None:
    """Fill `times` with the next ends of steps.

    `counters` has rows a, b, c, k and (a k + b) / c, one column per periodic jump. `position` is
    the stretch between two jumps that is being cut: its ends, its steps, the steps taken, and the
    place in `single`, the sorted times that occur once.
    """
    begin, end = position[0], position[1]
    steps, taken, place = position[2], position[3], int(position[4])
    for i in range(times.size):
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
            # Allow for the rounding in `end - begin`, or a dt that fits exactly would add a step.
            gap = end - begin - 4e-16 * end
            steps, taken = (1.0 if gap <= dt else np.ceil(gap / dt)), 0.0
        taken += 1
        times[i] = end if taken == steps else begin + (end - begin) * taken / steps
    position[0], position[1] = begin, end
    position[2], position[3], position[4] = steps, taken, place
