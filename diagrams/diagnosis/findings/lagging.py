"""The optimum moves faster than the loop follows."""

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis.evidence import MARGIN, Evidence, Found
from ppdzd_blocks.diagrams.diagnosis.motion import HUGE, SIGNIFICANT

BEHIND = 0.5  # of x's own motion: a first-order loop is then 27 degrees late, and misses by 45%
FEWEST, START = 8, 0.25  # stretches, after this share of the run, which is left to the transient
MISFIT, OPENING = 0.8, 2  # of the cost, left by a true curvature; stretches that size a probe


def lagging(seen: Evidence) -> Found:
    if not (seen.drivers and (response := seen.slopes) and seen.readings and seen.costs):
        return None
    if seen.lag:
        return None  # the slopes of short stretches are not the steady ones
    late = response.t > seen.start + START * seen.span
    x, y, k = response.x / seen.unit, response.y, seen.costs
    slopes, errors = (v * seen.unit[:, None] for v in (response.slopes, response.errors))
    slopes, errors = np.where(np.isfinite(errors), [slopes, errors], 0)
    room = np.array([response.x - seen.box[0], seen.box[1] - response.x]) / seen.unit
    free = room.min(axis=0) > (seen.amplitude + seen.tolerance) / seen.unit
    g, normals, scatter = y[:, k:], slopes[..., k:], seen.readings.scatter[k:]
    relief = (np.abs(normals) * np.where(normals > 0, *room.clip(0, HUGE)[..., None])).sum(axis=1)
    if late.sum() < FEWEST or (g - relief > scatter)[late].any():
        return None  # for a time there was no optimum to follow
    # The slope that is left along the constraints and bounds, and the distance past a constraint.
    slope, near = slopes[..., :k].sum(axis=2), g[:, None] > -MARGIN * scatter
    sign = -np.sign((slope * np.gradient(x, axis=0)).sum())  # 1 if x goes downhill
    if (seen.x.travel < seen.dither.max(axis=0)).all():  # x shows nothing, but steeper is worse
        sign = np.sign(np.cov(y[:, :k].sum(axis=1), (slope**2).sum(axis=1))[0, 1])
    along = zip(normals * near * free[..., None], -sign * slope * free, strict=True)
    left = np.array([scipy.optimize.nnls(np.c_[a, 0 * b], b)[1] ** 2 for a, b in along])
    left = np.maximum(left - 2 * (errors[..., :k] ** 2 * free[..., None]).sum(axis=(1, 2)), 0)
    squares, cost = slope**2 / ((slope**2).max() or 1), sign * y[:, :k].sum(axis=1)
    terms, cost = (v[OPENING * seen.tunes_itself :] for v in (squares, cost))
    softness, misfit = scipy.optimize.nnls(terms - terms.mean(axis=0), cost - cost.mean())
    size = np.linalg.norm(normals * free[..., None], axis=1)
    over = (g > scatter) & (size > SIGNIFICANT * errors[..., k:].max(axis=1))
    past = (g / np.where(over, size, np.inf)).max(axis=1, initial=0)
    lag = np.sqrt(2 * np.mean(past[late] ** 2))
    if misfit < MISFIT * np.linalg.norm(cost - cost.mean()) and squares[late].any():
        give = 2 * np.average(softness, weights=squares[late].mean(axis=0)) / (slope**2).max()
        lag = np.hypot(lag, give * np.sqrt(np.median(left[late])))
    i, motion = int(x[late].std(axis=0).argmax()), np.sqrt(x[late].var(axis=0).sum())
    if lag <= max(BEHIND * motion, MARGIN * (seen.tolerance / seen.unit)[i]):
        return None
    problem = (
        f"The optimum moves faster than the loop follows: {seen.x.label(i)} trails it by roughly "
        f"{lag * seen.unit[i]:.2g}, and itself moves by ±{motion * seen.unit[i]:.2g}."
    )
    remedy = "Measure more often, allow larger moves, or give an Optimizer the cause as context."
    remedy = remedy if seen.tunes_itself else "Raise the gains, and with them the probe's speed."
    return seen.x.blame([i], "lagging", problem, remedy)
