"""The measurements do not answer the probe, on all inputs or on some."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import LATE, SIGNIFICANT, Evidence, Found
from ppdzd_blocks.diagrams.diagnosis.response import Response
from ppdzd_blocks.support.checks import Array

HEARD, LOUD = 6, 30  # standard errors: many stretches are tried; beside this, noise is no excuse
LEAK = 1e-4  # of the loudest input's response: the others' rounding and bends can add as much
LED = 1.5  # dithers: an input that went so far, while the readings moved, was led there
HELD = 1.3  # rough steps: a random walk would stray about three
FAINT = 0.2  # of its earlier size: a slope that falls so far while x stays has been lost
PRECISE = 0.05  # of a reading's size: with less noise, any real response would be heard


def no_response(seen: Evidence) -> Found:
    if not ((y := seen.readings) and seen.inputs and seen.probes):
        return None
    x, largest = seen.x, seen.dither.max(axis=0)
    flat = y.trace.low.min(axis=0) == y.trace.high.max(axis=0)
    remedy = "Check the actuators, the sensors, their range and delay. In a dead zone, move x0."
    if seen.costs and flat[: seen.costs].all() and (flat.all() or y.final[0]) and largest.any():
        problem = f"The plant does not answer the probe: {y.label(0)} never left {y.final[0]:.6g}."
        return y.blame(np.flatnonzero(flat).tolist(), "no_response", problem, remedy)
    if not (response := seen.slopes):
        return None
    sizes = np.median(abs(np.diff(seen.dither, axis=0)), axis=0) > np.median(seen.dither, 0) / LOUD
    scores, noise = _audibility(response, sizes), np.sqrt(np.median(response.left, axis=0))
    # At its optimum an input has no slope to be heard, so the way that it got there counts too.
    went, fell = (abs(each.final - each.trace.values[0]) for each in (x, y))
    led = went > np.maximum(LED * largest, 2 * SIGNIFICANT * x.jitter)
    if seen.noisy and seen.tunes_itself and scores.max() < LOUD:
        led |= (x.late_range < LED * largest) | (scores.max() > HEARD)
    led &= ((fell > HEARD * noise) | (np.ptp(y.local, axis=0) > HEARD * y.rough)).any()
    led |= seen.smooth & bool(seen.drivers) & (noise < PRECISE * np.abs(y.final)).any()
    if seen.tunes_itself and not seen.noisy and scores.max() > 1 / LEAK:
        led &= ~sizes | seen.smooth  # without noise, a probe of many sizes would have heard a bend
    if seen.noisy and not seen.tunes_itself:  # kicked about, yet it stays: something holds it
        led |= x.jitter < HELD * x.roughest
    probed = (largest > 0) & np.isfinite(response.errors).any(axis=(0, 2)) & (seen.costs > 0)
    silent = (scores.max(axis=1) < HEARD) & ~led & probed
    if (seen.drifting & (scores.max(axis=1) > HEARD)).any() and not seen.drivers:
        return None  # too early: a slope may yet appear as the other inputs move
    if silent[probed].all() and not seen.noisy:
        return None  # products of the dithers explain the readings: x began at the optimum
    if silent.any() and scores.max() < LOUD and (noise >= PRECISE * np.abs(y.final)).all():
        problem = f"The probe is lost in noise: in the whole run, the response of {y.label(0)} to "
        problem += f"{x.label(i := int(silent.argmax()))} is {scores[i, 0]:.1f} standard errors."
        remedy = "Allow a larger amplitude, filter the measurement, or run for longer."
        return y.blame([0], "noise", problem, remedy)
    gone = _fell_silent(response, seen.costs, np.maximum(2 * seen.amplitude, 5 * seen.tolerance))
    if not (faulty := np.flatnonzero(silent | gone).tolist()):
        return None
    how = "any longer" if gone[faulty[0]] else "in the whole run, so it may not be at its optimum"
    problem = f"No measurement answers the probe on {x.label(faulty[0])} {how}."
    return x.blame(faulty, "no_response", problem, remedy)


def _audibility(response: Response, bends: np.ndarray) -> Array:
    """By input and measurement, the most standard errors of a slope or bend in any window."""
    best = []
    for slopes, errors, _ in map(response.fitted, (response.short, response.long)):
        scores = np.divide(slopes, errors, out=np.zeros(slopes.shape), where=errors > 0)
        counts = np.arange(1, len(scores) + 1)[:, None, None]
        pooled = [np.cumsum(order, axis=0) / np.sqrt(counts) for order in (scores, scores[::-1])]
        best.append(np.abs([scores, *pooled]).max(axis=(0, 1)))
    slope, bend, _ = np.split(np.max(best, axis=0), 3)
    bend *= bends[:, None] / 2  # a square is far from normal, so its error is less sure
    return np.maximum(*(z * (z > LEAK * z.max(axis=0)) for z in (slope, bend)))


def _fell_silent(response: Response, costs: int, near: Array) -> np.ndarray:
    """Inputs that nothing answers now, though a constraint did when they were about as they are."""
    slopes, errors, late = response.slopes, response.errors, int(LATE * len(response.t)) + 1
    now, doubt = np.abs(slopes[-late:].mean(axis=0)), errors[-late:].mean(axis=0) / np.sqrt(late)
    sure = (np.abs(slopes) - SIGNIFICANT * errors).clip(0)
    then = (sure * (np.abs(response.x - response.x[-1]) < near)[..., None]).max(axis=0)
    lost = (now + 2 * doubt < FAINT * then) & (then > sure.max(axis=0) / 2)
    return lost[:, costs:].any(axis=1) & (now < SIGNIFICANT * doubt).all(axis=1)
