"""The plant goes on answering after a loop that tunes itself has taken its reading."""

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis.evidence import Evidence, Found, seconds
from ppdzd_blocks.diagrams.diagnosis.step_response import BLOCKS, step_response
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import TINY
from ppdzd_blocks.support.checks import Array

TURN = 0.1  # of the slopes: an error that costs a percent or so of all that there is to gain
HARMLESS = 3  # times by which slopes may grow, all in proportion: that does not move the optimum
WITHIN = 2  # windows before the loop reads, which span the last three quarters of its hold
TRIED = 12  # time constants within those windows, each about a fifth longer than the last
CHANCE = 1e-3  # that noise gives such a change, for each reading and time


def slow_answer(seen: Evidence) -> Found:
    """The slopes of f, or of a g near its limit, turn after the loop has read them.

    A reading whose lag has been learnt is left to `creep`.
    """
    hasty = [j for j, learnt in seen.deciding.items() if seen.tunes_itself and not learnt]
    if not (hasty and (y := seen.readings) and (answer := step_response(seen))):
        return None
    times, read, values = answer
    # At an optimum f has no slope to compare with, so its mean slope on the way there stands in.
    way = (np.maximum(seen.x.travel, seen.amplitude) / seen.unit).max()
    on_the_way, allowed = y.travel / (way or 1), np.searchsorted(times, read)
    for j in hasty:
        sizes = np.linalg.norm(values[..., j].mean(axis=0), axis=1)
        harmless = HARMLESS if sizes[0] <= sizes[allowed] else 1  # or they are passing through 0
        turns = _turns(values[:, allowed:, :, j], on_the_way[j], harmless)
        if allowed >= WITHIN:  # the answer within a hold is known far better
            near = slice(allowed - WITHIN, allowed + 2)
            tail = _exponential(times[near], values[:, near, :, j])
            turns[1] = max(turns[1], _turns(tail[:, -2:], on_the_way[j], harmless)[1])
        if turns.max() > TURN:
            first, later = times[allowed], times[allowed + turns.argmax()]
            problem = (
                f"The plant is slower than the loop allows for: the slopes of {y.label(j)} change "
                f"by {turns.max():.0%} between {seconds(first)} and {seconds(later)} after a step, "
                "so x may rest at the wrong point."
            )
            return y.blame([j], "delay", problem, remedy_for_lag(seen))
    return None


def remedy_for_lag(seen: Evidence) -> str:
    if seen.lags:
        return "Run for longer, or give the Optimizer the plant's slowest time_constant."
    remedy = "Give the loop the plant's settling time as settle."
    if seen.probes[0].kind == "RandomProbe":
        remedy += " With neither settle nor time_constant=0, an Optimizer learns the lag."
    return remedy


def _exponential(times: Array, answers: Array) -> Array:
    """The answers, (block, time, input), smoothed by the one time constant that fits them best."""
    gains = np.diff(answers, axis=1)
    weights = 1 / (gains.var(axis=0).mean(axis=1) + TINY)
    curves = -np.exp(-times / np.geomspace(times[0], times[-1], TRIED)[:, None])
    shapes, weights = np.diff(curves), weights / weights.max()
    norms = shapes**2 @ weights
    sizes = np.einsum("ct,bti->cbi", shapes * weights / norms[:, None], gains)
    best = (norms * (sizes.mean(axis=1) ** 2).sum(axis=1)).argmax()
    return answers[:, :1] + (curves[best] - curves[best, 0])[:, None] * sizes[best][:, None]


def _turns(answers: Array, least: float, harmless: float) -> Array:
    """For each time, how far the slopes have turned from the first, or 0 if noise may be why.

    `answers` is (block, time, input). The turn is a share of the slopes, or of `least`. They
    may grow in proportion, by up to the factor `harmless`.
    """
    changes, slopes = answers - answers[:, :1], answers.mean(axis=0)
    variances = (BLOCKS - 1) * changes.var(axis=0) + TINY  # the jackknife's
    critical = scipy.stats.f.isf(CHANCE, slopes.shape[1], BLOCKS - 1)
    proven = (changes.mean(axis=0) ** 2 / variances).mean(axis=1) > critical
    growth = np.clip(slopes @ slopes[0] / (slopes[0] @ slopes[0] + TINY), 1, harmless)
    turns = np.linalg.norm(slopes - growth[:, None] * slopes[0], axis=1)
    return proven * turns / np.linalg.norm(slopes, axis=1).clip(least + TINY)
