"""How long a step is: the error's size, and the next length that follows from it.

`c` holds the numbers named below. Errors are measured against each state's range so far.
"""

from __future__ import annotations

import math

import numpy as np

from ppdzd_blocks.engine.jit import stages as st
from ppdzd_blocks.engine.jit.loop import inline
from ppdzd_blocks.support.checks import Array

# What lasts from step to step: the next length, the last one (0 after a jump), the half of it that
# the record is still owed, the share of recent attempts that missed the tolerance, the length of
# the last of those, whether steps are implicit, the fastest pole, the steps until that is measured
# again, the steps in a row that were STUCK at the shortest length, whether a black box is NOISY
# (-1 until that is known), and the time of the last jump.
H, LAST, OWED, MISSES, MISSED, IMPLICIT, POLE, RECHECK, STUCK, NOISY, JUMPED = range(11)
KEPT = 11
# What is fixed for a run, as `Solver` sets it, and RETRY: whether a failure was only a trial's.
RTOL, ATOL, LONGEST, HORIZON, CURVE, REFINE, STEADY, ROW = range(KEPT, KEPT + 8)
BLACK_BOX, LOOKS_AHEAD, SHADOWED, MAY_BE_IMPLICIT, TIMED, RETRY = range(KEPT + 8, KEPT + 14)
SIZE = RETRY + 1

SAFETY, MOST_GROWTH, MOST_CUT = 0.8, 5.0, 0.2  # the usual controller
ROUNDING = 1e-14  # of the largest state: a smaller error in any state cannot be told from rounding
SHORTEST = 1e-13  # of the time: a shorter step has too few digits
RESTART = 1e-7  # of the run: the first step of a loop that cannot take one back
RESTART_MOVE = 0.01  # of its range: how far a jump in its rate may move a state in the next step
# A signal that chatters or is noisy misses the tolerance at any length, and its errors cancel. Once
# this share of recent attempts have missed, the tolerance is SLACK times wider, and with a black
# box steps stay above a share of the run. A step RECOVERED times the last miss ends that.
CHATTER, RECENT, SLACK, CHATTER_STEP = 0.15, 200, 30.0, 1e-6
RECOVERED = 100.0
OUTLIER = 10.0  # times the tolerance: such errors are added in quadrature, for the warning
STIFF, NOT_STIFF = 1.2, 0.4  # step times pole, to turn implicit and to turn back
STABLE = 2.0  # step times pole, for an explicit step that cannot be taken back
EVEN_STEPS = 4  # the last so many steps before a jump are made equal, so that none is a sliver
LENGTHS_PER_OCTAVE = 4  # only these lengths are used, so that rounding seldom changes the steps


@inline
def shortest(c: Array, t: float) -> float:
    return SHORTEST * max(t, 1e-3 * c[HORIZON])


@inline
def step_end(t: float, h: float, jump: float) -> float:
    count = np.ceil((jump - t) / h * (1 - 1e-9))
    return jump if count <= 1 else t + ((jump - t) / count if count <= EVEN_STEPS else h)


@inline
def rounded(c: Array, t: float, h: float) -> float:
    """The next length below h that is in use, within the limits."""
    if h >= c[LONGEST]:
        return c[LONGEST]
    octaves = np.floor(math.log2(h / c[LONGEST]) * LENGTHS_PER_OCTAVE + 1e-6) / LENGTHS_PER_OCTAVE
    return max(c[LONGEST] * math.pow(2.0, octaves), shortest(c, t))


@inline
def noise_floor(v: Array, row: int) -> float:
    largest = 0.0
    for i in range(v.shape[1]):
        largest = max(largest, abs(v[st.Y0, i]), abs(v[row, i]))
    return ROUNDING * largest + 1e-300


@inline
def span(v: Array, i: int) -> float:
    """A state's range, with the step that is being tried."""
    return max(v[st.HIGH, i], v[st.Y1, i]) - min(v[st.LOW, i], v[st.Y1, i])


@inline
def tolerance(c: Array, v: Array, i: int, floor: float) -> float:
    return (c[ATOL] + c[RTOL] * span(v, i)) * (SLACK if c[MISSES] > CHATTER else 1.0) + floor


@inline
def error_size(c: Array, v: Array, row: int) -> float:
    """The worst error in a row, in tolerances. Infinite if one is not a number."""
    floor, worst = noise_floor(v, st.Y1), 0.0
    for i in range(v.shape[1]):
        ratio = abs(v[row, i]) / tolerance(c, v, i, floor)
        if not (ratio < math.inf and abs(v[st.Y1, i]) < math.inf):
            return math.inf
        worst = max(worst, ratio)
    return worst


@inline
def note_attempt(c: Array, h: float, missed: bool) -> None:
    c[MISSES] += (missed - c[MISSES]) / RECENT
    if missed:
        c[MISSED] = h
    elif h > RECOVERED * c[MISSED]:
        c[MISSES] = 0.0


@inline
def note_outlier(c: Array, v: Array, i: int, error: float, floor: float) -> None:
    if abs(error) > OUTLIER * tolerance(c, v, i, floor):
        v[st.EXCESS, i] = math.hypot(v[st.EXCESS, i], error)


@inline
def suited(h: float, error: float, power: float) -> float:
    """The length at which a step would just have kept to the tolerance."""
    return h * SAFETY * math.pow(max(error, 1e-30), -1 / power)


@inline
def next_length(c: Array, v: Array, t: float, h: float, error: float, power: float) -> float:
    """After a step that is taken. It also keeps straight lines between rows close to the curves."""
    length, floor = suited(h, error, power), noise_floor(v, st.Y1)
    smooth = math.inf
    for i in range(v.shape[1]):
        slope = (v[st.Y1, i] - v[st.Y0, i]) / h
        curvature = 2 * abs(slope - v[st.SLOPE, i]) / (h + c[LAST])
        if c[LAST] and curvature and c[MISSES] <= CHATTER:
            room = c[CURVE] * (span(v, i) + (c[ATOL] + floor) / c[RTOL])
            smooth = min(smooth, math.sqrt(8 * room / curvature))
        v[st.SLOPE, i] = slope
    length = min(length, max(smooth, length / c[REFINE]))
    if c[BLACK_BOX]:
        length = max(min(length, 2 * c[H]), MOST_CUT * h)
        if c[MISSES] > CHATTER:
            length = max(length, CHATTER_STEP * c[HORIZON])
    return rounded(c, t, c[STEADY] if c[NOISY] > 0 else min(length, MOST_GROWTH * c[H]))


@inline
def restrain(c: Array, v: Array, t: float) -> None:
    """After a jump, shorten a step that cannot be taken back to what the jump may stir up."""
    tiny = min(RESTART * c[HORIZON], 0.1 / c[POLE] if c[POLE] else math.inf)
    length, moved = c[H], False
    for i in range(v.shape[1]):
        room, change = v[st.HIGH, i] - v[st.LOW, i], abs(v[st.F0, i] - v[st.RATE, i])
        moved |= room > 0
        if change * length > RESTART_MOVE * room:
            length = RESTART_MOVE * room / change
    c[H] = rounded(c, t, min(c[H], max(length, tiny) if moved else tiny))
