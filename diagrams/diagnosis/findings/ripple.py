"""x rests short of a bound, although the mean gradient pushes it there."""

import numpy as np

from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.diagrams.diagnosis.evidence import (
    LATE,
    SIGNIFICANT,
    Evidence,
    Found,
    worst_first,
)
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

HELD = 10  # times further than x went, this push would have moved it away from the boundary
RIPPLES = 6  # of x: a bound that is further off is not what holds it
GAP = 0.2  # of the dither: a smaller gap costs less than the room that the probe needs anyway


def ripple(seen: Evidence) -> Found:
    x, xi, gaps = seen.x, seen.xi, np.zeros(seen.x.final.size)
    if not xi or seen.drivers:
        return None
    pushed = (np.abs(xi.final) > SIGNIFICANT * xi.error) & (xi.ripple > np.abs(xi.final) / 2)
    for path, own in seen.spans:
        if not (pushed[own].any() and (part := path.integrator)):
            continue
        push = part.numbers("k") * part.numbers("alpha", 1.0) * np.abs(xi.final[own])
        held = pushed[own] & (push * LATE * seen.span > HELD * (x.late_range + seen.tolerance)[own])
        if held.any() and (hard_set := part.hard_set):
            furthest = RIPPLES * x.ripple[own] + 2 * part.numbers("alpha") * xi.ripple[own]
            try:
                inner = hard_set.shrink(seen.amplitude[own] * ("reach" in part.inputs))
            except DiagramError:
                continue
            gaps[own] = _gaps(inner, x.final[own], -xi.final[own] * held, furthest)
    least = np.maximum(2 * seen.tolerance, GAP * seen.amplitude)
    if not (faulty := worst_first(gaps > least, gaps / seen.unit)):
        return None
    i, first = faulty[0], "Raise" if seen.paths[0].washout else "Add a washout to Gains, raise"
    problem = (
        f"Ripple holds x off a bound: {x.label(i)} rests at {x.final[i]:.4g}, {gaps[i]:.2g} short "
        f"of it, because xi swings by ±{xi.ripple[i]:.2g} about {xi.final[i]:.2g} and the "
        "projection clips only one side."
    )
    remedy = f"{first} the probe's frequency or amplitude, or lower alpha_x at fixed k_x alpha_x."
    return x.blame(faulty, "ripple", problem, remedy)


def _gaps(inner: HardSet, x: Array, push: Array, furthest: Array) -> Array:
    """Each input's distance from the boundary that `push` faces, or 0 if past `furthest`."""
    if inner.separable:
        goal = x + furthest * np.sign(push)
        return np.abs(inner.nearest(goal) - x) * (inner.nearest(goal) != goal)
    step = np.linalg.norm(furthest) * push / np.linalg.norm(push)
    outward = x + step - inner.nearest(x + step)
    normal = outward / (np.linalg.norm(outward) or 1)
    return np.abs(normal) * ((step - outward) @ normal)
