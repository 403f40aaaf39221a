"""x wanders at random over a large part of all the distance that it has covered."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import LOST, Evidence, Found, worst_first

STRAYS = 1.5  # rough steps: a random walk strays further than one
NOWHERE, WITHIN_DITHER = 7, 16  # jitters that a random walk may cover; and inside the dither


def noise(seen: Evidence) -> Found:
    x, xi = seen.x, seen.xi
    jitter = np.minimum(x.jitter, 2 * x.rough if seen.drivers else 2 * x.wander)
    lost = (jitter > LOST * seen.reach) & (jitter > seen.amplitude / 2)
    if not seen.noisy:
        lost &= not (seen.drivers or seen.tunes_itself)
    elif not (seen.drivers or seen.tunes_itself):
        progress = (np.abs(x.final - x.trace.values[0]) / seen.unit).max() * seen.unit
        far = np.where(progress < seen.amplitude, WITHIN_DITHER, NOWHERE) * x.jitter
        lost |= (x.jitter > STRAYS * x.rough) & (x.jitter < x.wander) & (progress < far)
        if xi:  # noise that the projection clips carries x along, with no gradient to do so
            lost |= seen.drifting & (np.abs(xi.means(2)[-1]) < 2 * xi.error).all()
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
