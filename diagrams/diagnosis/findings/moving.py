"""x or a multiplier is still on its way, or a constraint is not met yet."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import MARGIN, Evidence, Found, seconds, worst_first
from ppdzd_blocks.diagrams.diagnosis.motion import APART, LATE, SIGNIFICANT

OF_RIPPLE = 0.05  # a mean that is above 0 by less is lost in the probe's own swing
LARGE, IF_DRIVEN, IF_STAYING = 0.01, 0.1, 1e-5  # of a constraint's range: a violation that counts
UNWINDING = 0.1  # of a multiplier, or of a tenth of the largest: what it has yet to lose
SLOW = 5  # tenths of the run that it would still take at the present pace


def unmet(seen: Evidence) -> list[int]:
    """The constraints that do not hold at the end, the worst first."""
    if (g := seen.g) is None:
        return []
    clear = g.final > np.maximum(SIGNIFICANT * g.error, OF_RIPPLE * g.ripple)
    clear &= g.recent[-APART:].min(axis=0) > 0
    stays = (g.final > g.ripple) & (g.ahead > -g.final / MARGIN)
    large = g.final > np.where(stays, IF_STAYING, LARGE) * g.travel
    if seen.drivers:
        large = g.final > np.maximum(IF_DRIVEN * g.travel, MARGIN * g.ripple * (not seen.noisy))
    elif seen.tunes_itself and seen.noisy:
        large &= g.final > g.scatter / MARGIN
    return worst_first(clear & large, g.final / (g.travel + g.ripple + np.abs(g.final) + ~clear))


def moving(seen: Evidence) -> Found:
    x, lam, g, late = seen.x, seen.lam, seen.g, seconds(LATE * seen.span)
    found, slow, gains = [], False, "k_x or alpha_x."
    if not seen.drivers and (faulty := worst_first(seen.drifting, x.late_range / seen.unit)):
        i = faulty[0]
        found.append((x, faulty, f"{x.label(i)} moved by {x.late_range[i]:.2g} in the last {late}"))
        slow = abs(x.ahead[i]) > SLOW * abs(x.change[i])
    if g and (faulty := unmet(seen)):
        j = faulty[0]
        found.append((g, faulty, f"constraint {g.label(j)} is violated by {g.final[j]:.3g}"))
        slow |= MARGIN * SLOW * g.change[j] > -g.final[j]
        gains = "k_lambda or alpha_lambda. A g in small units, such as p.u., needs a large gain."
    if lam and not (found or seen.drivers or seen.tunes_itself):
        falling = -lam.ahead > UNWINDING * np.maximum(lam.final, UNWINDING * lam.travel.max())
        if faulty := worst_first(falling & (-lam.change > SIGNIFICANT * lam.wander), -lam.change):
            found.append((lam, faulty, f"the multiplier {lam.label(faulty[0])} is still unwinding"))
    if not found:
        return None
    remedy = "Run for longer."
    if slow and not seen.tunes_itself:
        remedy = f"At this pace it has far to go: run much longer, or raise {gains}"
    opening = "It does not keep up with its input" if seen.drivers else "It is still moving"
    problem = f"{opening}: {', and '.join(words for _, _, words in found)}."
    return found[0][0].blame(found[0][1], "moving", problem, remedy)
