"""One attempt at a step with error control: its stages, its Jacobian and its linear algebra.

`run` is (buffer, table, plan, cursor), as in `loop.advance`. `v` has a row for each of the vectors
named below, and a column for each continuous state.
"""

from __future__ import annotations

import math

from ppdzd_blocks.engine import tableaus as tab
from ppdzd_blocks.engine.jit import loop
from ppdzd_blocks.engine.jit.loop import Ints, inline
from ppdzd_blocks.model.kernels import compact
from ppdzd_blocks.support.checks import Array

Run = tuple[Array, Ints, Ints, Ints]

# More entries of `plan`: the rows of the table that evaluate a trial, in which no black box is
# called, and where the states and their rates are in the buffer.
TRIAL, TRIAL_END, STATES, RATES = range(loop.STAGES + 1, loop.STAGES + 5)
# The rows of `v` that last from step to step: each state's extremes so far, its mean rate in the
# last step, the rate last seen, its estimated global error, the worst of that, and the size of the
# errors that were let through.
LOW, HIGH, SLOPE, RATE, DRIFT, WORST, EXCESS = range(7)
KEPT_ROWS = 7
# The state and the rate at the step's start, its result and error, the same for the shadow, the
# rates' change with time, where and by how much states are nudged, one to work in, and the stages.
Y0, F0, Y1, ERROR, Z0, G0, Z1, Z_ERROR, F_T, ABOUT, BY, WORK, U = range(KEPT_ROWS, KEPT_ROWS + 13)
ROWS = U + tab.MOST_STAGES

NUDGE = 1e-5  # of a state's range: wide enough for the error estimate to see a jump inside it
LEAST_NUDGE = 1e-9  # of its range or value, below which rounding would swamp the difference
FEW_STATES = 6  # with more, a Jacobian is kept for as long as it FITS, as a linear loop's does
FITS = 1e-6
POWER_STEPS = 12


@inline
def rates(run: Run, t: float, t_mid: float, real: bool) -> bool:
    """Evaluate the states in the buffer. Only a `real` evaluation calls the black boxes.

    To a block, `t < t_mid` means a step's first stage, which is when it may sample and switch.
    """
    compact()
    buffer, table, plan, cursor = run
    buffer[loop.NOW], buffer[loop.T_MID], base = t, t_mid, buffer.ctypes.data
    if not real:
        return loop._walk(base, table, plan[TRIAL], plan[TRIAL_END], cursor)
    return loop._walk(base, table, 0, plan[loop.EARLY], cursor) and loop._walk(
        base, table, plan[loop.REFRESH], plan[loop.LATE], cursor
    )


@inline
def put(run: Run, y: Array) -> None:
    buffer, first = run[0], run[2][STATES]
    for i in range(y.size):
        buffer[first + i] = y[i]


@inline
def get(run: Run, place: int, out: Array) -> None:
    """Copy the STATES or the RATES."""
    buffer, first = run[0], run[2][place]
    for i in range(out.size):
        out[i] = buffer[first + i]


@inline
def attempt(
    run: Run, v: Array, first: int, method: Array, lu: Array, t: float, after: float, real: bool
) -> bool:
    """From the rows `first` (Y0 or Z0) and the next, fill the two after them. False on a failure.

    An implicit method solves with `lu`, from `factorise`.
    """
    y, rate, result, error = v[first], v[first + 1], v[first + 2], v[first + 3]
    h, n, work = after - t, y.size, v[WORK]
    implicit = method[tab.SIZES, tab.GAMMA] != 1
    for i in range(n):
        result[i], error[i] = 0.0, 0.0
    for s in range(int(method[tab.SIZES, tab.STAGES])):
        u = v[U + s]
        if s:
            _combine(v, method[tab.A + s], s, work)
            for i in range(n):
                work[i] += y[i]
            put(run, work)
            alpha = method[tab.ALPHA, s]
            now = after if alpha > 1 - 1e-12 else t + alpha * h
            if not rates(run, now, min(now, t + 0.5 * h), real):
                return False
            get(run, RATES, u)
        for i in range(n):
            u[i] = (u[i] if s else rate[i]) * (1.0 if implicit else h)
        if implicit:
            _combine(v, method[tab.C + s], s, work)
            for i in range(n):
                u[i] += work[i] / h + method[tab.GAMMAS, s] * h * v[F_T, i]
            _solve(lu, u)
        for i in range(n):
            result[i] += method[tab.M, s] * u[i]
            error[i] += method[tab.E, s] * u[i]
    for i in range(n):
        result[i] += y[i]
    return True


@inline
def _combine(v: Array, weights: Array, count: int, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for j in range(count):
        weight, u = weights[j], v[U + j]
        for i in range(out.size):
            out[i] += weight * u[i]


@inline
def _place_nudges(v: Array, h: float, floor: float) -> None:
    """A state is never nudged across zero, where rates are apt to jump or to be undefined."""
    for j in range(v.shape[1]):
        y, span = v[Y0, j], (v[HIGH, j] - v[LOW, j]) or abs(h * v[F0, j])
        span = max(span, floor if floor > loop.TINY else LEAST_NUDGE)
        v[BY, j] = by = max(min(NUDGE * span, 0.5 * abs(y)), LEAST_NUDGE * max(span, abs(y)))
        v[ABOUT, j] = y if abs(y) > by else math.copysign(2 * by, y)


@inline
def _misfit(run: Run, v: Array, jacobian: Array, now: float) -> float:
    """How far an earlier Jacobian is off, along one direction. NaN on a failure."""
    buffer, states, first, n = run[0], run[2][STATES], run[2][RATES], v.shape[1]
    direction, worst = v[Z0], 0.0
    for side in range(-1, 2, 2):
        for j in range(n):
            direction[j] = v[BY, j] * math.sin(1.0 + j * j)
            buffer[states + j] = v[ABOUT, j] + side * direction[j]
        if not rates(run, now, now, False):
            return math.nan
        if side < 0:
            get(run, RATES, v[WORK])
    for i in range(n):
        miss, size = 0.5 * (buffer[first + i] - v[WORK, i]), LEAST_NUDGE * abs(v[WORK, i]) + 1e-300
        for j in range(n):
            miss -= jacobian[i, j] * direction[j]
            size += abs(jacobian[i, j] * direction[j])
        worst = max(worst, abs(miss) / size)
    return worst


@inline
def differentiate(
    run: Run, v: Array, jacobian: Array, t: float, h: float, floor: float, timed: bool
) -> bool:
    """Bring the Jacobian up to date, and F_T if rates are `timed`, with the black boxes held."""
    compact()
    buffer, states, first = run[0], run[2][STATES], run[2][RATES]
    y, low, n = v[Y0], v[WORK], v.shape[1]
    lead = min(max(1e-4 * h, 1e-14 * t), 0.25 * h)  # just inside the step, where nothing samples
    now, later = t + lead, t + 2 * lead
    _place_nudges(v, h, floor)
    misfit = _misfit(run, v, jacobian, now) if n > FEW_STATES else math.inf
    if math.isnan(misfit):
        return False
    put(run, y)
    for j in range(n if misfit > FITS else 0):
        buffer[states + j] = below = v[ABOUT, j] - v[BY, j]
        if not rates(run, now, now, False):
            return False
        get(run, RATES, low)
        buffer[states + j] = above = v[ABOUT, j] + v[BY, j]
        if not rates(run, now, now, False):
            return False
        buffer[states + j] = y[j]
        for i in range(n):
            jacobian[i, j] = (buffer[first + i] - low[i]) / (above - below)
    if not timed:
        return True
    if not rates(run, now, now, False):
        return False
    get(run, RATES, low)
    if not rates(run, later, later, False):
        return False
    for i in range(n):
        v[F_T, i] = (buffer[first + i] - low[i]) / (later - now) if later > now else 0.0
    return True


@inline
def spectral_radius(jacobian: Array, v: Array) -> float:
    """The size of the fastest pole, roughly, from the second half of a power iteration."""
    compact()
    x, y, n, growth = v[WORK], v[U], v.shape[1], 0.0
    for i in range(n):
        x[i] = math.sin(1.0 + i * i)
    for step in range(POWER_STEPS):
        largest = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += jacobian[i, j] * x[j]
            y[i], largest = total, max(largest, abs(total))
        if not 0 < largest < math.inf:
            return 0.0
        growth += math.log(largest) * (2 * step >= POWER_STEPS)
        for i in range(n):
            x[i] = y[i] / largest
    return math.exp(2 * growth / POWER_STEPS)


@inline
def factorise(jacobian: Array, shift: float, lu: Array) -> None:
    """LU of shift I - J, with partial pivoting. The last row of `lu` has the pivots' rows."""
    n = jacobian.shape[0]
    for i in range(n):
        for j in range(n):
            lu[i, j] = (shift if i == j else 0.0) - jacobian[i, j]
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(lu[i, k]) > abs(lu[pivot, k]) else pivot
        lu[n, k] = pivot
        for j in range(n if pivot > k else 0):
            lu[k, j], lu[pivot, j] = lu[pivot, j], lu[k, j]
        for i in range(k + 1, n):
            if lu[i, k]:
                lu[i, k] = factor = lu[i, k] / lu[k, k]
                for j in range(k + 1, n):
                    lu[i, j] -= factor * lu[k, j]


@inline
def _solve(lu: Array, x: Array) -> None:
    n = x.size
    for k in range(n):
        pivot = int(lu[n, k])
        rest, x[pivot] = x[pivot], x[k]
        for j in range(k):
            rest -= lu[k, j] * x[j]
        x[k] = rest
    for k in range(n - 1, -1, -1):
        rest = x[k]
        for j in range(k + 1, n):
            rest -= lu[k, j] * x[j]
        x[k] = rest / lu[k, k]
