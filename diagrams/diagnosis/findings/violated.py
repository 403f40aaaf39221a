"""A constraint was broken for a share of the time that noise and the probe do not explain."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import (
    BINS,
    TENTH,
    Evidence,
    Finding,
    seconds,
    worst_first,
)
from ppdzd_blocks.diagrams.diagnosis.motion import Motion

SCATTERS, SLIGHT = 1.25, 0.03  # a mean may be so many scatters, or this share of its range, over 0
OFTEN = 0.05  # of the time, while the plant keeps changing
LONG = 0.25  # of the time, after a few changes: the loop is allowed a recovery from each


def violated(seen: Evidence) -> Finding | None:
    disturbed = any(bins.any() for bins in seen.sources.values())
    if (response := seen.response) and response.aligned and seen.readings:
        disturbed |= (response.shifts.sum(axis=0) > seen.readings.scatter)[seen.costs :].any()
    if not ((g := seen.g) and disturbed):
        return None  # a fixed problem has only its transient, and the state in which it ends
    over = beyond(g)
    broken = over.any(axis=1)
    first = int(broken.argmax())
    healed = first + int(np.append(broken[first:], False).argmin())
    if first < TENTH and healed < BINS // 2:
        over[:healed] = False
    shares, least = over.mean(axis=0), OFTEN if seen.changes.mean() > LONG else LONG
    if over.any(axis=1).mean() <= least:
        return None
    remedy = "Widen the hard set if x was on its bound, or else let the loop move faster."
    return report(g, worst_first(shares > shares.max() / 2, shares), over, remedy)


def beyond(g: Motion) -> np.ndarray:
    """For each bin and constraint, whether its mean is above 0 by more than can be explained."""
    return g.local > np.maximum(SCATTERS * g.scatter, SLIGHT * g.travel)


def report(g: Motion, faulty: list[int], over: np.ndarray, remedy: str) -> Finding:
    j = faulty[0]
    worst = int(np.where(over[:, j], g.local[:, j], -np.inf).argmax())
    when = seconds(g.start + (g.end - g.start) * worst / BINS)
    problem = (
        f"Constraint {g.label(j)} was broken for {over[:, j].mean():.0%} of the time, at worst by "
        f"{g.local[worst, j]:.3g} at about t = {when}."
    )
    return g.blame(faulty, "violated", problem, remedy)
