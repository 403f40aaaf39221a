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

from ppdzd_blocks.model.kernels import cached_njit
from ppdzd_blocks.support.checks import Array

Ints = NDArray[np.int64]
inline = register_jitable(error_model="numpy", forceinline=True)

SAME_TIME = 1e-12  # two times closer than this, relatively, are one

# Why `advance` returned.
PAUSED, FINISHED, ROWS_FULL, FAILED = range(4)
# The first entries of the buffer.
NOW, DT, T_MID, STAGE = range(4)
# The entries of `plan`: where each part of the table ends, and where the recorded wires start.
EARLY, REFRESH, LATE, COMMIT, RECORDED, STAGES = range(6)
# The entries of `cursor`: the next step's place in `times`, counts, and the call that failed.
NEXT, STEPS, ROWS, CAPACITY, CALL, STATUS = range(6)
# The entries of `marks`. A row starts when floor(t SCALE) changes; at every step if SCALE is 0.
END, SCALE, CELL = range(3)
# The columns of `clocks`. The next tick is at (A K + B) / C, and runs the calls FIRST to LAST.
A, B, C, K, FIRST, LAST, SAMPLES, DUE = range(8)
# The layers of `rows` and `running`.
LOW, HIGH, TOTAL, VALUE = range(4)


def _call(typing: Any, address: Any, buffer: Any, arguments: Any) -> Any:
    """Call the table entry at an address, with two more addresses for its pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [ir.DoubleType().as_pointer(), ir.IntType(64).as_pointer()]
        kind = ir.FunctionType(ir.IntType(32), pointers)
        entry = builder.inttoptr(values[0], kind.as_pointer())
        return builder.call(entry, list(map(builder.inttoptr, values[1:], pointers)))

    return types.int32(types.int64, types.int64, types.int64), generate


call: Any = intrinsic(_call)


@inline
def _walk(base: int, table: Ints, first: int, last: int, cursor: Ints) -> bool:
    for row in range(np.uint64(first), np.uint64(last)):
        status = call(table[row, 0], base, table[row, 1])
        if status:
            cursor[CALL], cursor[STATUS] = row, status
            return False
    return True


@cached_njit
def walk(buffer: Array, table: Ints, first: int, last: int, cursor: Ints) -> bool:
    """Make the calls `first` to `last`. False if one failed."""
    return _walk(buffer.ctypes.data, table, first, last, cursor)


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
def _open_row(buffer: Array, first: int, rows: Array, columns: Ints, row: int) -> None:
    for i in range(columns.size):
        value = buffer[first + columns[i]]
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
    early, refresh, late, commit = plan[EARLY], plan[REFRESH], plan[LATE], plan[COMMIT]
    stages, end, scale = plan[STAGES], marks[END], marks[SCALE]

    for k in range(np.uint64(cursor[NEXT]), np.uint64(stop)):
        t, after = times[k], times[k + np.uint64(1)]
        dt, cell = after - t, np.floor(t * scale)
        new_row = rows.shape[1] > 0 and (cell != marks[CELL] or scale == 0 or t >= end)
        if new_row:
            _close_row(running, rows, columns, cursor[ROWS] - 1)
            if cursor[ROWS] == cursor[CAPACITY]:
                return ROWS_FULL
        buffer[DT], buffer[T_MID] = dt, t + 0.5 * dt
        due = False
        for c in range(clocks.shape[0]):
            due |= clocks[c, DUE] != 0

        for stage in range(stages):
            buffer[NOW] = t if stage == 0 else after if stage == 1 else t + 0.5 * dt
            buffer[STAGE] = stage
            if not _walk(base, table, 0, early, cursor):
                return FAILED
            if due and stage == 0 and not _sample(base, table, plan, clocks, cursor):
                return FAILED
            if not _walk(base, table, refresh, late, cursor):
                return FAILED
            if new_row and stage == 0:
                _open_row(buffer, plan[RECORDED], rows, columns, cursor[ROWS])
                row_times[cursor[ROWS]], marks[CELL] = t, cell
                cursor[ROWS] += 1
            if t >= end:
                return FINISHED
            if (
                clocks.size
                and stage == stages - 1
                and not _tick(base, table, clocks, after, cursor)
            ):
                return FAILED
            _walk(base, table, late, commit, cursor)
        cursor[NEXT] += 1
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
