"""x rests short of a bound, although the mean gradient pushes it there."""

import contextlib

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import MARGIN, Evidence, Found, worst_first
from ppdzd_blocks.diagrams.diagnosis.motion import LATE, SIGNIFICANT
from ppdzd_blocks.support.errors import DiagramError

HELD = 10  # times further than x went, this push would have moved it away from the boundary
GAP = 0.2  # of the dither: a smaller gap costs less than the room that the probe needs anyway


def ripple(seen: Evidence) -> Found:
    x, xi, gaps = seen.x, seen.xi, np.zeros(seen.x.final.size)
    if not xi or seen.drivers:
        return None
    pushed = (abs(xi.final) > SIGNIFICANT * xi.error) & (MARGIN * xi.ripple > abs(xi.final))
    for part, own in ((path.integrator, own) for path, own in seen.spans if path.integrator):
        step, room = -part.numbers("alpha", 1) * xi.final[own], seen.amplitude[own]
        due = part.numbers("k") * np.abs(step) * LATE * seen.span
        held = pushed[own] & (due > HELD * (x.late_range + seen.tolerance)[own])
        if held.any() and (hard_set := part.rebuilt("hard_set")):
            # At an optimum, no multiple of the mean step gets x anywhere. Try the ripple's peak.
            peak = 1 + MARGIN * (xi.ripple[own][held] / np.abs(xi.final[own][held])).max()
            with contextlib.suppress(DiagramError):
                inner = hard_set.shrink(room * ("reach" in part.inputs))
                gaps[own] = held * np.abs(inner.nearest(x.final[own] + peak * step) - x.final[own])
    least = np.maximum(MARGIN * seen.tolerance, GAP * seen.amplitude)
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
