"""The measurements do not answer the probe, on all inputs or on some."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.evidence import LATE, MARGIN, SIGNIFICANT, Evidence, Found
from ppdzd_blocks.diagrams.diagnosis.response import Response
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import surface
from ppdzd_blocks.support.checks import Array

HEARD, LOUD = 6, 30  # standard errors: many stretches are tried; beside this, noise is no excuse
LEAK = 1e-4  # of the loudest input's response: the others' rounding and bends can add as much
ODDS, LIKELY, SURE = 2, 3, 6  # logs of the odds between two surfaces: 7, 20 and 400 to 1
SUSPECTS = 8  # the quietest inputs, of which each costs a surface
LED, WALK = 1.5, 20  # dithers, and jitters: so far is no random walk, above all with fixed gains
FAINT, NEAR = 0.2, 5  # a slope that falls to this share, within so many tolerances of x, is lost
PRECISE = 0.05  # of a reading's size: with less noise, any real response would be heard


def no_response(seen: Evidence) -> Found:
    if not ((y := seen.readings) and seen.inputs and seen.probes and seen.costs):
        return None
    x, largest = seen.x, seen.dither.max(axis=0)
    flat = y.trace.low.min(axis=0) == y.trace.high.max(axis=0)
    remedy = "Check the actuators, the sensors, their range and delay. In a dead zone, move x0."
    if flat[: seen.costs].all() and (flat.all() or y.final[0]) and largest.any():
        problem = f"The plant does not answer the probe: {y.label(0)} never left {y.final[0]:.6g}."
        return y.blame(np.flatnonzero(flat).tolist(), "no_response", problem, remedy)
    if not (fit := seen.slopes):
        return None
    scores = _audibility(fit)
    probed = (largest > 0) & np.isfinite(fit.errors).any(axis=(0, 2))
    quiet = [i for i in scores.argsort() if probed[i] and scores[i] < HEARD]
    led = x.travel > np.maximum(LED * largest, WALK * np.minimum(x.jitter, x.wander / MARGIN))
    vague = seen.noisy and fit.chosen.shape[1] < x.final.size**2  # too few rows for every bend
    strict = seen.noisy and seen.start > 0  # a controller that runs on is asked again and again
    against = np.where(vague | strict | (led & (not seen.tunes_itself)), SURE, LIKELY)
    seen.unheard = {i: odds for i in quiet[:SUSPECTS] if (odds := _deadness(fit, [i], strict)) >= 0}
    faulty = [i for i, odds in seen.unheard.items() if odds >= against[i]]
    if quiet and len(quiet) == probed.sum() and _deadness(fit, quiet) >= 0:
        faulty = sorted(quiet)
    if seen.lag:  # the plant does answer, and fits to lagging readings are too rough to prove more
        return None
    loud = (np.sqrt(np.median(fit.left, axis=0)) >= PRECISE * np.abs(y.final)).all()
    if faulty and loud and scores.max() < LOUD:
        problem = f"The probe is lost in noise: no response of {y.label(0)} to {x.label(quiet[0])}."
        remedy = "Allow a larger amplitude, filter the measurement, or run for longer."
        return y.blame([0], "noise", problem, remedy)
    if (seen.drifting & (scores > HEARD)).any() and not seen.drivers:
        return None  # too early: a slope may yet appear as the other inputs move
    how = "in the whole run, so it may not be at its optimum" if faulty else "any longer"
    near = np.maximum(MARGIN * seen.amplitude, NEAR * seen.tolerance)
    if not (faulty := faulty or np.flatnonzero(_fell_silent(fit, seen.costs, near)).tolist()):
        return None
    problem = f"No measurement answers the probe on {x.label(faulty[0])} {how}."
    return x.blame(faulty, "no_response", problem, remedy)


def _deadness(fit: Response, inputs: list[int], strict: bool = False) -> float:
    """Log odds that inputs do nothing. At its optimum one has no slope, but some reading bends.

    Args:
        strict: Whether the odds are even as soon as one reading is fitted better with the inputs.
            Otherwise the readings that never depended on them can outvote that one.
    """
    without = surface(*fit.samples, np.delete(fit.inputs, inputs, axis=2))[0]
    odds = np.median(fit.surface[0] - without, axis=0)
    if not odds.max() < ODDS:
        return -np.inf
    return 0.0 if strict and odds.max() > 0 else float(-odds.clip(max=0).sum())


def _audibility(fit: Response) -> Array:
    """By input, the most standard errors of a slope: in a stretch, or pooled from either end."""
    each = np.divide(fit.slopes, fit.errors, out=np.zeros(fit.slopes.shape), where=fit.errors > 0)
    pooled = np.cumsum([each, each[::-1]], axis=1) / np.sqrt(np.ones_like(each).cumsum(axis=0))
    best = np.abs([each, *pooled]).max(axis=(0, 1))
    return (best * (best > LEAK * best.max(axis=0))).max(axis=1)


def _fell_silent(fit: Response, costs: int, near: Array) -> np.ndarray:
    """Inputs that nothing answers now, though a constraint did when they were about as they are."""
    slopes, errors, late = fit.slopes, fit.errors, int(LATE * len(fit.t)) + 1
    now, doubt = np.abs(slopes[-late:].mean(axis=0)), errors[-late:].mean(axis=0) / np.sqrt(late)
    sure = (np.abs(slopes) - SIGNIFICANT * errors).clip(0)
    then = (sure * (np.abs(fit.x - fit.x[-1]) < near)[..., None]).max(axis=0)
    lost = (now + MARGIN * doubt < FAINT * then) & (then > sure.max(axis=0) / MARGIN)
    return lost[:, costs:].any(axis=1) & (now < SIGNIFICANT * doubt).all(axis=1)
