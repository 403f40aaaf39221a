"""A constraint stays violated, and a growing multiplier no longer improves it."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import ROUNDING, Evidence, Found, seconds
from ppdzd_blocks.diagrams.diagnosis.findings.moving import unmet
from ppdzd_blocks.diagrams.diagnosis.findings.violated import report
from ppdzd_blocks.diagrams.diagnosis.motion import MAD, SIGNIFICANT, Motion

STILL = 0.02  # of its range, in a tenth of the run
LASTING, FOR = 0.6, 4  # of the violation, all through so many tenths: a swing's top is flat too
IMPROVED = 0.1  # of the violation: one that fell so much once has been pushed at
MATTERS, SHRINKS = 0.05, 0.2  # of the largest gradient, and of the largest change of one
SURELY, CLEARLY = 5, 3  # times its noise: one reading so far inside a limit; a mean so far off


def infeasible(seen: Evidence) -> Found:
    if not ((g := seen.g) and (faulty := unmet(seen))):
        return None
    doubt = SIGNIFICANT * g.error
    stuck = np.abs(g.change) <= np.maximum(STILL * g.travel, doubt)
    stuck &= len(g.tenths) * (g.change + doubt) > -g.final / 2  # as long again would not halve it
    if not seen.drivers:
        stuck &= g.tenths[-FOR:].min(axis=0) > LASTING * g.final
    if seen.drifting.any():
        stuck &= g.local.max(axis=0) > (1 + IMPROVED) * g.final + CLEARLY * g.jitter
        stuck &= g.late_range < IMPROVED * g.final + CLEARLY * doubt
    if not (faulty := [j for j in faulty if stuck[j]]) or (seen.xi and _lifting(seen, seen.xi)):
        return None
    noise = np.median(abs(np.diff(g.trace.values, axis=0)), axis=0) / MAD / np.sqrt(2) * seen.noisy
    met = g.t[(g.trace.values + SURELY * noise <= 0).all(axis=1)]
    if met.size and met[-1] >= seen.start and not seen.changes(True)[g.bin(met[-1]) :].any():
        remedy = (
            f"Yet the input at t = {seconds(met[-1])} met them all. If the constraint is a flag or "
            "saturates, measure its margin instead. Or else try a smaller amplitude or another x0."
        )
        return report(g, faulty, g.local > 0, remedy)
    problem = (
        f"The problem looks infeasible: constraint {g.label(faulty[0])} stays violated by "
        f"{g.final[faulty[0]]:.3g}, and pushing harder no longer lowers it."
    )
    remedy = "Widen the hard set or relax the constraint. If it is not convex, try another x0."
    return g.blame(faulty, "infeasible", problem, remedy)


def _lifting(seen: Evidence, xi: Motion) -> bool:
    """Whether growing multipliers are cancelling the gradient that holds an input on its bound."""
    size, change = np.abs(xi.final) * seen.unit, xi.change * seen.unit
    shrinking = -np.sign(xi.final) * change > SHRINKS * np.abs(change).max()
    clear = np.abs(xi.change) > np.maximum(SIGNIFICANT * xi.error, ROUNDING * np.abs(xi.final))
    resting = seen.x.late_range <= seen.tolerance
    return bool((shrinking & clear & resting & (size > MATTERS * size.max())).any())
