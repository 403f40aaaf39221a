"""The compiled loop for steps with error control.

A step is tried without calling any black box, and tried again shorter if its error is too large.
Where a black box feeds the rates, every stage is real and no step is thrown away: the error then
only sets the next length.
"""

from __future__ import annotations

import math

import numpy as np

from ppdzd_blocks.engine import tableaus as tab
from ppdzd_blocks.engine.jit import control as ctl
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.jit import stages as st
from ppdzd_blocks.engine.jit.calling import cached_njit
from ppdzd_blocks.engine.jit.loop import Ints, inline
from ppdzd_blocks.support.checks import Array

STALLED = loop.FAILED + 1  # another reason for `advance` to return
MOST_STUCK = 10_000  # steps in a row that miss the tolerance at the shortest length
EVENT_STEP = 1e-7  # of the run: how closely a stop or a reset is located
RECHECK_STEPS = 50  # at least, between two Jacobians while steps are explicit
# The method's own error is about this share of the estimate, which is that of a lower order.
TRUE_SHARE = 0.1
# Rows are no closer than this share of the time since the last jump, unless `points` asks for that.
# A briefer event is not timed well enough for a value inside it, so it shows in low and high.
ROW_SHARE = 1e-3
LOST = 100.0  # tolerances: a shadow with such an error has met a jump, and says nothing

Saved = tuple[Array, Ints, Array]  # the wires, where the memories are, and their values
Linear = tuple[Array, Array, Array]  # the tableaus (explicit, implicit), the Jacobian, and its LU


@inline
def _keep(buffer: Array, saved: Saved) -> None:
    wires, places, memories = saved
    for i in range(wires.size):
        wires[i] = buffer[i]
    for i in range(places.size):
        memories[i] = buffer[places[i]]


@inline
def _go_back(buffer: Array, saved: Saved) -> None:
    """Undo all that the later stages and the trials have done."""
    wires, places, memories = saved
    for i in range(wires.size):
        buffer[i] = wires[i]
    for i in range(places.size):
        buffer[places[i]] = memories[i]


@inline
def _record(buffer: Array, first: int, running: Array, weight: float, extremes: bool) -> None:
    for i in range(running.shape[1]):
        value = buffer[first + i]
        running[loop.TOTAL, i] += weight * value
        if extremes:
            running[loop.LOW, i] = min(running[loop.LOW, i], value)
            running[loop.HIGH, i] = max(running[loop.HIGH, i], value)


@inline
def _begin(run: st.Run, c: Array, v: Array, t: float) -> bool:
    """Take in the evaluation at a step's start."""
    st.get(run, st.STATES, v[st.Y0])
    st.get(run, st.RATES, v[st.F0])
    for i in range(v.shape[1]):
        v[st.Y1, i] = y = v[st.Y0, i]
        v[st.LOW, i], v[st.HIGH, i] = min(v[st.LOW, i], y), max(v[st.HIGH, i], y)
    if c[ctl.BLACK_BOX] and c[ctl.NOISY] < 0:  # does the same input give the same answer?
        if not st.rates(run, t, run[0][loop.T_MID], True):
            return False
        st.get(run, st.RATES, v[st.WORK])
        c[ctl.NOISY] = 0.0
        for i in range(v.shape[1]):
            if abs(v[st.WORK, i] - v[st.F0, i]) > c[ctl.RTOL] * abs(v[st.F0, i]):
                c[ctl.NOISY], c[ctl.H] = 1.0, c[ctl.STEADY]
    return True


@inline
def _choose(run: st.Run, c: Array, v: Array, linear: Linear, t: float, h: float, new: bool) -> int:
    """Choose the method. `new` and the result say if the Jacobian is this step's; -1 is failure."""
    jacobian, n = linear[1], v.shape[1]
    # An implicit step costs about as much as 1 + n / 3 explicit ones.
    pays = c[ctl.BLACK_BOX] != 0 or c[ctl.LONGEST] > (1 + n / 3) * h
    stiff = h * c[ctl.POLE] > (ctl.NOT_STIFF if c[ctl.IMPLICIT] else ctl.STIFF)
    wanted = c[ctl.MAY_BE_IMPLICIT] != 0 and (pays or c[ctl.IMPLICIT] != 0)
    due = pays and (c[ctl.RECHECK] <= 0 or h <= 2 * ctl.shortest(c, t))
    if jacobian.size and not new and (due or (wanted and stiff)):
        pole = c[ctl.POLE] if c[ctl.RECHECK] > 0 and n > st.FEW_STATES else 0.0
        c[ctl.POLE], c[ctl.IMPLICIT] = 0.0, 0.0
        c[ctl.RECHECK] = c[ctl.RECHECK] if pole else max(RECHECK_STEPS, n)
        floor = ctl.noise_floor(v, st.Y0)
        if not st.differentiate(run, v, jacobian, t, h, floor, c[ctl.TIMED] != 0):
            return -1
        c[ctl.POLE], new = pole or st.spectral_radius(jacobian, v), True
        stiff = h * c[ctl.POLE] > (ctl.NOT_STIFF if stiff else ctl.STIFF)
    c[ctl.IMPLICIT] = wanted and stiff
    return int(new)


@inline
def _look_ahead(
    run: st.Run, c: Array, v: Array, events: Ints, t: float, after: float, jump: float
) -> float:
    """The error of a relay, reset or stop that would wait for the next step. NaN on a failure."""
    st.put(run, v[st.Y1])
    if not st.rates(run, after, t + 0.5 * (after - t), False):
        return math.nan
    if after == jump:
        return ctl.OUTLIER * _is_late(run[0], c, events, after - t)
    st.get(run, st.RATES, v[st.WORK])
    if not st.rates(run, after, after + 0.5 * min(after - t, jump - after), False):
        return math.nan
    for i in range(v.shape[1]):
        v[st.WORK, i] = (after - t) * (run[0][run[2][st.RATES] + i] - v[st.WORK, i])
    return max(ctl.error_size(c, v, st.WORK), ctl.OUTLIER * _is_late(run[0], c, events, after - t))


@inline
def _is_late(buffer: Array, c: Array, events: Ints, h: float) -> bool:
    return h > EVENT_STEP * c[ctl.HORIZON] and loop._above_zero(buffer, events)


@inline
def _shadow(run: st.Run, c: Array, v: Array, linear: Linear, t: float, after: float) -> bool:
    """Take the same step from the state plus its global error, to see what becomes of that."""
    for i in range(v.shape[1]):
        v[st.Z0, i] = v[st.Y0, i] + v[st.DRIFT, i]
    st.put(run, v[st.Z0])
    if not st.rates(run, t, t + 0.5 * (after - t), False):
        return False
    st.get(run, st.RATES, v[st.G0])
    if not st.attempt(run, v, st.Z0, linear[0][0], linear[2], t, after, False):
        return False
    if ctl.error_size(c, v, st.Z_ERROR) < LOST:
        for i in range(v.shape[1]):
            v[st.DRIFT, i] = v[st.Z1, i] - v[st.Y1, i] + TRUE_SHARE * v[st.ERROR, i]
            v[st.WORST, i] = max(v[st.WORST, i], abs(v[st.DRIFT, i]))
    return True


@inline
def _step(
    run: st.Run, c: Array, v: Array, linear: Linear, saved: Saved, events: Ints, times: Array
) -> float:
    """Find the step from times[0], to no later than the jump times[1] and the stop times[2].

    Returns its end, with its result in Y1; or NaN on a failure, with RETRY set if it was a trial.
    """
    buffer, t, jump, stop = run[0], times[0], times[1], times[2]
    black_box, differentiated, cut = c[ctl.BLACK_BOX] != 0, 0, False
    while True:
        c[ctl.RETRY] = 1.0
        length = min(c[ctl.H], jump - t)
        differentiated = _choose(run, c, v, linear, t, length, differentiated == 1)
        if differentiated < 0:
            return math.nan
        if black_box and not c[ctl.LAST] and c[ctl.NOISY] == 0:
            ctl.restrain(c, v, t)
            c[ctl.IMPLICIT] *= min(c[ctl.H], jump - t) * c[ctl.POLE] > ctl.NOT_STIFF
        if black_box and not c[ctl.IMPLICIT] and min(c[ctl.H], jump - t) * c[ctl.POLE] > ctl.STABLE:
            c[ctl.H] = ctl.rounded(c, t, ctl.STABLE / c[ctl.POLE])
        after = ctl.step_end(t, c[ctl.H], jump)
        # The stop cuts a step only once it has passed whole, so that stopping changes no choice.
        beyond = after > stop * (1 + loop.SAME_TIME)
        cut = beyond and (cut or black_box)
        after = stop if cut else after
        h, last_chance = after - t, c[ctl.H] <= 1.5 * ctl.shortest(c, t)
        method = linear[0][int(c[ctl.IMPLICIT])]
        power = method[tab.SIZES, tab.POWER]

        _go_back(buffer, saved)
        error, ok = math.nan, True
        if buffer[loop.DT] != h:  # some blocks' rates and memories depend on the length
            buffer[loop.DT] = h
            ok = st.rates(run, t, t + 0.5 * h, False)
            if ok:
                st.get(run, st.RATES, v[st.F0])
                _keep(buffer, saved)
        if c[ctl.IMPLICIT]:
            st.factorise(linear[1], 1 / (h * method[tab.SIZES, tab.GAMMA]), linear[2])
        if ok and st.attempt(run, v, st.Y0, method, linear[2], t, after, black_box):
            error = ctl.error_size(c, v, st.ERROR)
        if c[ctl.LOOKS_AHEAD] and error <= 1:
            late = _look_ahead(run, c, v, events, t, after, jump)
            error, power = (error, power) if late <= 1 else (late, 2.0)
        if math.isnan(error):
            c[ctl.RETRY] = not (black_box or last_chance)
            if c[ctl.RETRY]:
                c[ctl.H] = ctl.rounded(c, t, ctl.MOST_CUT * h)
            return math.nan
        if beyond and not cut and (error <= 1 or last_chance):
            cut = True
            continue

        ctl.note_attempt(c, h, error > 1)
        if error > 1 and not (black_box or last_chance):
            c[ctl.H] = ctl.rounded(c, t, max(ctl.suited(h, error, power), ctl.MOST_CUT * h))
            continue
        c[ctl.STUCK] = (c[ctl.STUCK] + 1) * (error > 1 and last_chance)
        if c[ctl.IMPLICIT] or c[ctl.MISSES] > ctl.CHATTER:
            v[st.DRIFT][:] = 0.0
        elif c[ctl.SHADOWED] and not _shadow(run, c, v, linear, t, after):
            c[ctl.SHADOWED] = 0.0  # it has left the model's domain, or Ctrl-C has landed in it
            return math.nan
        floor = ctl.noise_floor(v, st.Y1)
        for i in range(v.shape[1]):
            ctl.note_outlier(c, v, i, v[st.ERROR, i], floor)
            if black_box and c[ctl.LAST] and not c[ctl.IMPLICIT]:
                # What switched just as the last step ended is seen only now, in the new rates.
                mean = 0.5 * (v[st.RATE, i] + v[st.F0, i])
                ctl.note_outlier(c, v, i, c[ctl.LAST] * (v[st.SLOPE, i] - mean), floor)
            v[st.RATE, i] = v[st.F0, i]
        c[ctl.H] = ctl.next_length(c, v, t, h, error, power)
        c[ctl.RECHECK] -= 1
        return after


@cached_njit
def advance(
    buffer: Array, table: Ints, plan: Ints, clocks: Array, jumps: Array, most: int, cursor: Ints,
    marks: Array, running: Array, row_times: Array, rows: Array, columns: Ints, watched: Ints,
    volatile: Ints, before: Array, rings: Ints, c: Array, v: Array, methods: Array, jacobian: Array,
    lu: Array, wires: Array, memories: Array, events: Ints, times: Array,
) -> int:  # fmt: skip
    """Take at most so many steps, as far as the stop times[2], with one ending on each of `jumps`.

    The first arguments, and halting, are as in `loop.advance`.
    """
    run, saved, base = (
        (buffer, table, plan, cursor),
        (wires, volatile, memories),
        buffer.ctypes.data,
    )
    recorded, stop = plan[loop.RECORDED], times[2]
    for _ in range(most):
        t, scale = marks[loop.REACHED], marks[loop.SCALE]
        halting, cell = t >= marks[loop.END], np.floor(t * scale)
        if cursor[loop.NEXT] >= jumps.size - 1 or (
            t >= stop * (1 - loop.SAME_TIME) and not halting
        ):
            break
        times[0], times[1] = t, jumps[cursor[loop.NEXT] + 1]
        new_row = rows.shape[1] > 0 and cell != marks[loop.CELL] and not halting
        if cursor[loop.ROWS] and scale == 0 and not halting:
            gap = min(c[ctl.ROW], ROW_SHARE * (t - c[ctl.JUMPED]))
            new_row = t - row_times[cursor[loop.ROWS] - 1] >= gap
        if new_row and cursor[loop.ROWS] == cursor[loop.CAPACITY]:
            return loop.ROWS_FULL
        if cursor[loop.READY] != loop.ALL:
            if loop._any_full(buffer, rings):
                return loop.HISTORY_FULL
            for i in range(volatile.size):
                before[i] = buffer[volatile[i]]
            h, c[ctl.RETRY] = ctl.step_end(t, c[ctl.H], times[1]) - t, 0.0
            buffer[loop.NOW], buffer[loop.DT], buffer[loop.T_MID] = t, h, t + 0.5 * h
            if not loop.evaluate(base, table, plan, clocks, 0, True, cursor):
                return loop.FAILED
            _record(buffer, recorded, running, c[ctl.OWED], False)
            c[ctl.OWED], cursor[loop.READY] = 0.0, loop.ALL
        if halting or loop._above_zero(buffer, watched):
            return loop.HALTED

        _keep(buffer, saved)
        c[ctl.RETRY] = 0.0
        if not _begin(run, c, v, t):
            return loop.FAILED
        after = _step(run, c, v, (methods, jacobian, lu), saved, events, times)
        if math.isnan(after):
            return loop.FAILED
        _go_back(buffer, saved)
        if c[ctl.STUCK] > MOST_STUCK:
            return STALLED
        if new_row:
            loop._close_row(running, rows, columns, cursor[loop.ROWS] - 1)
            loop._open_row(buffer, recorded, rows, columns, cursor[loop.ROWS])
            row_times[cursor[loop.ROWS]], marks[loop.CELL] = t, cell
            cursor[loop.ROWS] += 1
        _record(buffer, recorded, running, 0.5 * (after - t), True)
        for i in range(v.shape[1]):
            v[st.Y1, i] = 0.0 if abs(v[st.Y1, i]) < loop.TINY else v[st.Y1, i]
        st.put(run, v[st.Y1])
        c[ctl.OWED], c[ctl.LAST], c[ctl.RETRY] = 0.5 * (after - t), after - t, 0.0
        cursor[loop.READY], marks[loop.REACHED] = 0, after
        cursor[loop.STEPS] += 1
        if after == times[1]:
            # The wires just before the jump end the record's step, and are what our clocks read.
            buffer[loop.STAGE] = 1.0
            if not st.rates(run, after, t + 0.5 * (after - t), True):
                return loop.FAILED
            _record(buffer, recorded, running, c[ctl.OWED], True)
            st.get(run, st.RATES, v[st.RATE])
            if not loop._tick(base, table, clocks, after, cursor):
                return loop.FAILED
            c[ctl.OWED], c[ctl.LAST], buffer[loop.STAGE] = 0.0, 0.0, 0.0
            c[ctl.JUMPED] = after
            cursor[loop.NEXT] += 1
    return loop.PAUSED
