"""x swings regularly, more slowly than the probe, and the swing does not die away."""

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis.evidence import MARGIN, Evidence, Found, seconds, worst_first
from ppdzd_blocks.diagrams.diagnosis.motion import Motion

SOUGHT, POINTS = 0.6, (32, 4096)  # the last share of the run; the fewest and most means of it
ALIKE, OPPOSITE, OVERLAP = 0.8, 0.3, 0.3  # correlations a period and half of one apart, over this
LASTING, GROWING, QUARTER = 0.6, 1.2, 0.25  # of its amplitude, left after this share of the run
FASTEST, FAINTEST = 3, 0.01  # of the probe's period and amplitude: less is its own ripple
FEW_SWINGS, SMALL = 7, 0.2  # noise can look like so few swings, of this share of the range
STRAIGHT, SLOWEST = 1e-9, 0.1  # of its range: a source is a ramp; of the run: any may be behind it
CHANNELS, SOURCES, HARMONIC = 3, 16, 3  # that are tried, of each; x may swing so much faster


def oscillating(seen: Evidence) -> tuple[Found, float]:
    """The finding, and the period of the swing or 0."""
    x, frame = seen.x, seen.frame * (not seen.tunes_itself)
    size = np.maximum(x.late_range / 2, x.ripple)
    for i in worst_first(size > seen.tolerance, size / seen.unit)[:CHANNELS]:
        amplitude, period, kept = _swing(x, i, frame)
        least = max(seen.tolerance[i], FAINTEST * seen.amplitude[i], x.ripple[i] / MARGIN)
        by_chance = period > seen.span / FEW_SWINGS and amplitude < SMALL * seen.reach[i]
        real = kept >= LASTING and amplitude >= least and period >= FASTEST * frame
        if not real or (by_chance and seen.noisy) or _driven_at(seen, period):
            continue
        problem = (
            f"It is oscillating: {x.label(i)} swings by ±{amplitude:.3g} every {seconds(period)}, "
            f"and the swing {'grows' if kept > GROWING else 'does not die away'}."
        )
        remedy = "Lower k_x or alpha_x."
        if seen.tunes_itself:
            remedy = "Limit max_move, or give settle if the plant is slow to respond."
        elif seen.lam and seen.lam.late_range.any():
            remedy = "Raise rho in Gains, which damps the multipliers, or lower k_lambda."
        return x.blame([i], "oscillating", problem, remedy), period
    return None, 0.0


def _swing(signal: Motion, i: int, frame: float = 0.0) -> tuple[float, float, float]:
    """The amplitude and period of a channel's oscillation and the share that lasts, or zeros."""
    span = signal.end - signal.start
    count = int(np.clip(SOUGHT * min(signal.t.size, span / frame if frame else np.inf), *POINTS))
    means = signal.even(signal.end - SOUGHT * span, count, slice(i, i + 1))[:, 0]
    values = scipy.signal.detrend(means - means[-1])
    products = np.correlate(values, values, "full")[count - 1 :]
    energy = np.sqrt(np.cumsum(values**2)[::-1] * np.cumsum(values[::-1] ** 2)[::-1])
    likeness = np.divide(products, energy, out=np.zeros(count), where=energy > 0)
    likeness = likeness[: int((1 - OVERLAP) * count)]
    peaks = scipy.signal.find_peaks(likeness, height=ALIKE, prominence=OPPOSITE)[0]
    if not (lag := next((int(k) for k in peaks if likeness[:k].min() < -OPPOSITE), 0)):
        return 0.0, 0.0, 0.0
    length = lag * max(1, int(OVERLAP * count / lag))
    first, last = np.ptp(values[:length]), np.ptp(values[-length:])
    kept = (last / first) ** (count * QUARTER / (SOUGHT * (count - length)))
    return last / 2, SOUGHT * span * lag / count, kept


def _driven_at(seen: Evidence, period: float) -> bool:
    """Whether something outside the loop could be the cause of a swing with this period."""
    sources = seen.role([part.signal for part in seen.wiring.parts if part.name in seen.drivers])
    if not (sources and (sources.jitter > STRAIGHT * sources.travel).any()):
        return bool(seen.drivers)  # unseen, or a clock that the plant may use in any way
    periods = [_swing(sources, i)[1] for i in range(min(sources.final.size, SOURCES))]
    return period > SLOWEST * seen.span or any(0 < each < HARMONIC * period for each in periods)
