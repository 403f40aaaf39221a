"""x moves about as fast as its filters, or within a period of the probe as far as the probe."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import LATE, Evidence, Found, worst_first
from ppdzd_blocks.diagrams.loops.cautions import Finding

PHASE = 0.5  # radians of a swing in a filter's time constant: it then lags by 27 degrees
FEWEST, WINDOWS = 15, 200  # in which shaking is measured: longer ones would take in a drift


def time_scales(seen: Evidence, swing_period: float) -> Found:
    x, opening = seen.x, "The time scales are too close"
    eps_g = max((path.filter.numbers("tau").max() for path in seen.paths if path.filter), default=0)
    if swing_period:
        problem = f"{opening}: x moves about as fast as its filters, with eps_g = {eps_g:g} s."
        found = Finding("time_scales", problem, "Lower eps_g, or k_x and k_lambda.")
        return found if 2 * np.pi * eps_g > PHASE * swing_period else None
    t, low, high = (part[x.rows(LATE)] for part in (x.t, x.trace.low, x.trace.high))
    probed = seen.frame and seen.amplitude.all() and seen.inputs is not x
    if seen.tunes_itself or not probed or t.size < FEWEST:
        return None
    window = max(seen.frame, np.ptp(t) / WINDOWS)
    firsts = np.unique(np.searchsorted(t, np.arange(t[0], t[-2], window)))
    shaking = np.median(np.maximum.reduceat(high, firsts) - np.minimum.reduceat(low, firsts), 0) / 2
    if not (faulty := worst_first(shaking > seen.amplitude, shaking / seen.unit)) or seen.noisy:
        return None
    problem = (
        f"{opening}: {x.label(i := faulty[0])} shakes by ±{shaking[i]:.2g}, more than the probe's "
        f"±{seen.amplitude[i]:.2g}, so the gradient estimate is distorted."
    )
    remedy = "Lower k_x or alpha_x, raise eps_g or the probe's frequencies, or add a washout."
    return x.blame(faulty, "time_scales", problem, remedy)
