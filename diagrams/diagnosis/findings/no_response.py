"""The measurements do not answer the probe, on all inputs or on some."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import SIGNIFICANT, Evidence, Finding
from ppdzd_blocks.diagrams.diagnosis.response import Response
from ppdzd_blocks.support.checks import Array

HEARD, LOUD = (
    6,
    30,
)  # standard errors: many stretches are tried; and beside this, noise is no excuse
LEAK = 1e-4  # of the loudest input's response: the others' rounding and bends can add as much
LED = 1.5  # dithers: an input that went so far, while the readings moved, was led there
HELD = 1.3  # rough steps: a random walk would stray about three
FAINT = 0.2  # of another input's effect, or of its own earlier one: too little to be a slope
PRECISE = 0.05  # of a reading's size: with less noise, any real response would be heard


def no_response(seen: Evidence) -> Finding | None:
    if not ((y := seen.readings) and seen.inputs and seen.probes):
        return None
    x, largest = seen.x, seen.dither.max(axis=0)
    flat = y.trace.low.min(axis=0) == y.trace.high.max(axis=0)
    remedy = "Check the actuators, the sensors, their range and delay. In a dead zone, move x0."
    if seen.costs and flat[: seen.costs].all() and (flat.all() or y.final[0]) and largest.any():
        problem = f"The plant does not answer the probe: {y.label(0)} never left {y.final[0]:.6g}."
        return y.blame(np.flatnonzero(flat).tolist(), "no_response", problem, remedy)
    if not ((response := seen.response) and response.aligned):
        return None
    scores, noise = audibility(response), np.sqrt(np.median(response.left, axis=0))
    scores *= scores > LEAK * scores.max(axis=0)
    moved = ((y.travel > HEARD * noise) | (np.ptp(y.local, axis=0) > HEARD * y.rough)).any()
    led = abs(x.final - x.trace.values[0]) > np.maximum(LED * largest, 2 * SIGNIFICANT * x.jitter)
    if seen.noisy and seen.tunes_itself and scores.max() < LOUD:  # as at the bottom of a bowl
        led |= (x.late_range < LED * largest) | (scores.max() > HEARD)
    most = (np.abs(response.slopes) + SIGNIFICANT * response.errors).min(axis=0)
    way, (slope, bend, _) = np.maximum(x.travel, largest)[:, None] + 1e-300, np.split(most, 3)
    led &= moved & (slope * way + bend * way**2 > FAINT**3 * y.travel).any(axis=1)
    if seen.noisy and not seen.tunes_itself:  # kicked about, yet it stays: something holds it
        led |= x.jitter < HELD * x.roughest
    silent = (scores.max(axis=1) < HEARD) & ~led & (largest > 0) & (seen.costs > 0)
    silent &= np.isfinite(response.errors[:, : response.width]).any(axis=(0, 2))
    if silent[largest > 0].all() and not seen.noisy:
        return None  # products of the dithers explain the readings: x began at the optimum
    precise = (noise < PRECISE * np.abs(y.final)).any()
    if silent.any() and not precise and scores.max() < LOUD:
        problem = (
            f"The probe is lost in noise: in the whole run, the response of {y.label(0)} to "
            f"{x.label(i := int(silent.argmax()))} is only {scores[i, 0]:.1f} standard errors."
        )
        remedy = "Allow a larger amplitude, filter the measurement, or run for longer."
        return y.blame([0], "noise", problem, remedy)
    gone = _fell_silent(response, seen.costs, np.maximum(2 * seen.amplitude, 5 * seen.tolerance))
    if not (faulty := np.flatnonzero(silent | gone).tolist()):
        return None
    how = "any longer" if gone[faulty[0]] else "in the whole run, so it may not be at its optimum"
    problem = f"No measurement answers the probe on {x.label(faulty[0])} {how}."
    return x.blame(faulty, "no_response", problem, remedy)


def audibility(response: Response) -> Array:
    """By input and measurement, the most standard errors of a slope or bend in any long window."""
    best = np.zeros(response.slopes.shape[1:])
    for slopes, errors, _ in (response.fitted(long=False), response.fitted(long=True)):
        scores = np.divide(slopes, errors, out=np.zeros(slopes.shape), where=errors > 0)
        counts = np.arange(1, len(scores) + 1)[:, None, None]
        pooled = [np.cumsum(order, axis=0) / np.sqrt(counts) for order in (scores, scores[::-1])]
        best = np.maximum(best, np.abs([scores, *pooled]).max(axis=(0, 1)))
    return np.maximum(*np.split(best, 3)[:2])


def _fell_silent(response: Response, costs: int, near: Array) -> np.ndarray:
    """Inputs that nothing answers now, though a constraint did when they were about as they are."""
    slopes, errors = (v[:, : response.width] for v in (response.slopes, response.errors))
    late = max(len(slopes) // 5, 1)
    now, doubt = np.abs(slopes[-late:].mean(axis=0)), errors[-late:].mean(axis=0) / np.sqrt(late)
    close = np.abs(response.x - response.x[-1]) < near
    sure = np.nan_to_num(np.abs(slopes) - SIGNIFICANT * errors, neginf=0)
    then = (sure * close[..., None]).max(axis=0)
    lost = (now + 2 * doubt < FAINT * then) & (then > sure.max(axis=0) / 2)
    return lost[:, costs:].any(axis=1) & (now < SIGNIFICANT * doubt).all(axis=1)
