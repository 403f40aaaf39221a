"""A channel that used to move has stopped, although the input still moves."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence, Found, seconds
from ppdzd_blocks.support.checks import Array

STILL_ROWS, STILL_FRAMES = 40, 4  # without a change: longer than a dropout or a slow sensor holds
LIVELY = 15  # changes that the same number of rows had just before, and moves of the input since
LEAP, GROWN = 5, 2  # times its usual change for such a move; times the dither when it stopped
BEFORE, SOON = 4 * STILL_ROWS, STILL_ROWS // 4  # rows that show how it moved, and that dither
ROUNDING, LEVELS = 1e-13, 3  # of a value: no change; and the steps of a coarse sensor that are due


def frozen_sensor(seen: Evidence) -> Found:
    if not ((y := seen.readings) and seen.inputs and seen.probes):
        return None
    u, t, dither = seen.inputs.trace, y.t[y.valid], seen.dither[y.valid]
    low, high, *inputs = (part[y.valid] for part in (y.trace.low, y.trace.high, u.low, u.high))
    began = {}
    for j in np.flatnonzero((low[-STILL_ROWS:] == high[-1:]).all(axis=0) * t.size).tolist():
        first = stopped(low[:, j], high[:, j], inputs, dither, j >= seen.costs and low[-1, j] <= 0)
        if first and t[-1] - t[first] >= STILL_FRAMES * seen.frame:
            began[j] = t[first]
    if not (faulty := sorted(began, key=began.__getitem__)):
        return None
    problem = (
        f"A sensor has frozen: {y.label(faulty[0])} used to move, and has read exactly "
        f"{low[-1, faulty[0]]:.6g} since t = {seconds(began[faulty[0]])}, whatever the input did."
    )
    remedy = "Check the sensor, its link and its range, and that the plant still gets its input."
    return y.blame(faulty, "frozen_sensor", problem, remedy)


def stopped(low: Array, high: Array, inputs: list[Array], dither: Array, floor: bool) -> int:
    """The row from which a channel has been still when it should have moved, or 0.

    With `floor` it may rest at its least value, as max(0, g) does, unless it leapt there.
    """
    first = int(np.flatnonzero((low != low[-1]) | (high != low[-1])).max(initial=-1)) + 1
    if not 0 < first <= low.size - STILL_ROWS:
        return 0
    before, since = slice(max(first - BEFORE, 0), first), slice(first + 1, None)
    now, then, ever = (inputs[1][s].max(0) - inputs[0][s].min(0) for s in (since, before, np.s_[:]))
    step = max(np.diff(np.unique([low, high])).min(), ROUNDING * abs(low[-1]))
    changes = np.maximum(np.abs(np.diff(low, append=low[-1])), high - low)[before]
    moves = np.maximum(np.abs(np.diff(inputs[0], axis=0)), (inputs[1] - inputs[0])[:-1])
    moves = (moves / np.where(ever > 0, ever, 1)).max(axis=1)
    slopes = (changes / np.maximum(moves[before], ROUNDING))[changes > 0]
    rests = floor and low[-1] == low.min() and slopes[-1] <= LEAP * np.median(slopes)
    if rests or np.count_nonzero(moves[since]) < LIVELY:
        return 0
    lively = (changes[-STILL_ROWS:] > step / 2).sum() >= min(LIVELY, first / 2)
    due = np.ptp(low[before]) * (now[then > 0] / then[then > 0]).max(initial=0)
    # At the bottom of a bowl, a probe of one size gives one value. One that has grown does not.
    grown = dither[since].max(axis=0) > GROWN * np.median(dither[since][:SOON], axis=0)
    bent = np.ptp(low) * (now[grown] / ever[grown]).max(initial=0) ** 2
    return first if max(due * lively, bent) > LEVELS * step else 0
