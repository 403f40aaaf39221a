"""x moves about as fast as its filters, or within a period of the probe as far as the probe."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import TENTH, Evidence, Found, worst_first
from ppdzd_blocks.diagrams.loops.cautions import Finding

PHASE = 0.5  # radians of a swing in a filter's time constant: it then lags by 27 degrees


def time_scales(seen: Evidence, swing_period: float) -> Found:
    x, opening = seen.x, "The time scales are too close"
    eps_g = max((path.eps_g for path in seen.paths), default=0)
    if swing_period:
        problem = f"{opening}: x moves about as fast as its filters, with eps_g = {eps_g:g} s."
        found = Finding("time_scales", problem, "Lower eps_g, or k_x and k_lambda.")
        return found if 2 * np.pi * eps_g > PHASE * swing_period else None
    shaking = x.ripple - np.abs(np.diff(x.local[-TENTH:], axis=0)).max(axis=0)  # less its drift
    probed = seen.frame and seen.amplitude.all() and seen.inputs is not x and not seen.tunes_itself
    faulty = worst_first(shaking > seen.amplitude, shaking / seen.unit)
    if not (probed and faulty) or seen.noisy:
        return None
    problem = (
        f"{opening}: {x.label(i := faulty[0])} shakes by ±{shaking[i]:.2g}, more than the probe's "
        f"±{seen.amplitude[i]:.2g}, so the gradient estimate is distorted."
    )
    remedy = "Lower k_x or alpha_x, raise eps_g or the probe's frequencies, or add a washout."
    return x.blame(faulty, "time_scales", problem, remedy)
