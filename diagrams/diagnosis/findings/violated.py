"""A constraint was broken for a share of the time that noise and the probe do not explain."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import MARGIN, Evidence, Found, seconds, worst_first
from ppdzd_blocks.diagrams.diagnosis.motion import BINS, TENTH, Motion

SCATTERS, SLIGHT = 1.25, 0.05  # a mean may be so many scatters, or this share of its range, over 0
OFTEN = 0.05  # of the time, while the plant keeps changing
SHORT, LONG = 0.1, 0.25  # to recover from a few changes: for a loop that tunes itself; fixed gains
LEARNING = 25  # time constants that belong to the start, since a lag takes as long to be learnt


def violated(seen: Evidence) -> Found:
    changed = seen.changes(limits_only=True).any()
    if not ((g := seen.g) and (changed or seen.tunes_itself)):
        return None  # fixed gains on a fixed problem overshoot, which is only their transient
    windows = np.add.outer([-seen.frame, seen.frame], np.linspace(g.start, g.end, BINS))
    level = g.averaged(seen.frame) - seen.raised_by_probe(windows)
    over = level > np.maximum(SCATTERS * g.scatter, SLIGHT * g.travel)
    opening = max(TENTH, min(int(g.bin(np.array(LEARNING * seen.lag))), BINS // 2))
    healed = opening + int(np.append(over[opening:].any(axis=1), False).argmin())
    lasts = healed - opening + TENTH > BINS // 2
    over[: 0 if changed and lasts else healed] = False  # the way from the start
    shares = over.mean(axis=0)
    least = OFTEN if seen.changes().mean() > LONG else SHORT if seen.tunes_itself else LONG
    if over.any(axis=1).mean() <= least:
        return None
    remedy = "Widen the hard set if x was on its bound, or else let the loop move faster."
    return report(g, worst_first(shares > shares.max() / MARGIN, shares), over, remedy)


def report(g: Motion, faulty: list[int], over: np.ndarray, remedy: str) -> Found:
    """The share of the bins in which the first of these constraints is `over`, and the worst."""
    excess, span = g.local[:, faulty[0]] * over[:, faulty[0]], g.end - g.start
    problem = (
        f"Constraint {g.label(faulty[0])} was broken for {(excess > 0).mean():.0%} of the time, at "
        f"worst by {excess.max():.3g} near t = {seconds(g.start + span * excess.argmax() / BINS)}."
    )
    return g.blame(faulty, "violated", problem, remedy)
