"""x wanders at random over a large part of all the distance that it has covered."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import LOST, MARGIN, Evidence, Found, worst_first


def noise(seen: Evidence) -> Found:
    x = seen.x
    jitter = np.minimum(x.jitter, MARGIN * (x.rough if seen.drivers else x.wander))
    lost = (jitter > LOST * seen.reach) & (jitter > seen.amplitude / MARGIN)
    lost &= seen.noisy or not (seen.drivers or seen.tunes_itself)
    if not (faulty := worst_first(lost, jitter / seen.unit)):
        return None
    i = faulty[0]
    how = f"{x.label(i)} wanders by ±{x.jitter[i]:.2g}, and has covered {x.travel[i]:.2g} in all."
    if not seen.noisy:
        remedy = "Lower k_x and k_lambda."
        return x.blame(faulty, "oscillating", f"It is oscillating irregularly: {how}", remedy)
    remedy = "filter the measurement" if seen.tunes_itself else "lower k_x and k_lambda"
    remedy = f"Raise the probe's amplitude, or {remedy} and run for longer."
    return x.blame(faulty, "noise", f"The probe is lost in noise: {how}", remedy)
