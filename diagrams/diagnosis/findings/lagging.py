"""The optimum moves faster than the loop follows."""

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence, Found
from ppdzd_blocks.diagrams.diagnosis.motion import HUGE, SIGNIFICANT

BEHIND = 0.5  # of x's own motion: a first-order loop is then 27 degrees late, and misses by 45%
FEWEST, START = 8, 0.25  # stretches, after this share of the run, which is left to the transient
OPENING = 2  # stretches in which a loop that tunes itself has yet to size its probe
MISFIT = 0.8  # of the cost's variation: squared slopes that leave less give the curvature


def lagging(seen: Evidence) -> Found:
    if not (seen.drivers and (response := seen.slopes) and seen.readings and seen.costs):
        return None
    late = response.t > seen.start + START * seen.span
    x, y, k = response.x / seen.unit, response.y, seen.costs
    slopes, errors = (v * seen.unit[:, None] for v in (response.slopes, response.errors))
    slopes, errors = np.where(np.isfinite(errors), [slopes, errors], 0)
    room = np.array([response.x - seen.box[0], seen.box[1] - response.x]) / seen.unit
    free = room.min(axis=0) > (seen.amplitude + seen.tolerance) / seen.unit
    g, normals, margin = y[:, k:], slopes[..., k:], seen.readings.scatter[k:]
    relief = (np.abs(normals) * np.where(normals > 0, *room.clip(0, HUGE)[..., None])).sum(axis=1)
    if late.sum() < FEWEST or (g - relief > margin)[late].any():
        return None  # for a time there was no optimum to follow
    # The slope that is left along the constraints and bounds, and the distance past a constraint.
    sign = -np.sign((slopes[..., :k].sum(axis=2) * np.gradient(x, axis=0)).sum())
    left, past = np.zeros(len(x)), np.zeros(len(x))
    near = g[late].max(axis=0) > -2 * margin
    for s in np.flatnonzero(free.any(axis=1)):
        slope, normal = sign * slopes[s, free[s], :k].sum(axis=1), normals[s, free[s]]
        left[s] = scipy.optimize.nnls(np.c_[normal[:, near], 0 * slope], -slope)[1]
        size = np.linalg.norm(normal, axis=0)
        clear = (g[s] > margin) & (size > SIGNIFICANT * errors[s, :, k:].max(axis=0))
        past[s] = (g[s, clear] / size[clear]).max(initial=0)
    left = np.maximum(left**2 - 2 * (errors[..., :k] ** 2 * free[..., None]).sum(axis=(1, 2)), 0)
    squares, cost = slopes[..., :k].sum(axis=2) ** 2, sign * y[:, :k].sum(axis=1)
    lag, size = np.sqrt(2 * np.mean(past[late] ** 2)), squares.max() or 1
    start = OPENING * seen.tunes_itself
    terms, cost = (v[start:] - v[start:].mean(axis=0) for v in (squares / size, cost))
    softness, misfit = scipy.optimize.nnls(terms, cost)
    if misfit < MISFIT * np.linalg.norm(cost) and squares[late].any():
        along = 2 * np.average(softness, weights=squares[late].mean(axis=0)) / size
        lag = np.hypot(lag, along * np.sqrt(np.median(left[late])))
    i, motion = int(x[late].std(axis=0).argmax()), np.sqrt(x[late].var(axis=0).sum())
    if lag <= max(BEHIND * motion, 2 * (seen.tolerance / seen.unit)[i]):
        return None
    problem = (
        f"The optimum moves faster than the loop follows: {seen.x.label(i)} trails it by roughly "
        f"{lag * seen.unit[i]:.2g}, and itself moves by ±{motion * seen.unit[i]:.2g}."
    )
    remedy = "Measure more often, allow larger moves, or give an Optimizer the cause as context."
    remedy = remedy if seen.tunes_itself else "Raise the gains, and with them the probe's speed."
    return seen.x.blame([i], "lagging", problem, remedy)
