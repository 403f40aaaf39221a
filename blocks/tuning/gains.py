"""How much of each step the self-tuning loop takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.numerics.vectors import clip, dot
from ppdzd_blocks.blocks.tuning.frames import (
    FIRST_MOVE,
    TINY,
    FrameBlock,
    frame_length,
    largest_share,
    span,
    zeros,
)
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array

# Gains.
NEGLIGIBLE = 1e-6  # noise that costs less than this share of f's range needs no averaging
CERTAIN = 1e12  # the largest signal-to-noise ratio reported
CAUTION = 0.3  # a constraint's value is one noisy number, so it must be further from zero
BELIEF = 0.06  # the gain for a ratio of 1. Noise alone then raises a gain only at 3 standard errors
LEAST_GAIN = 0.002  # keeps the loop tracking: it forgets after 500 frames
FILTER = 4.0  # the filter's weight over the gain, which damps the pair critically
CLARITY = 0.03  # keeps the error in an active constraint's filtered gradient under a quarter
EARLY, EARLY_FRAMES = 2.0, 8.0  # the gain is at least 2 / (frames + 8) while the filter fills

# Moves, as shares of the scale.
LONGEST_MOVE = 0.25
OVERSHOOT = 0.2  # a step back this long, relative to the last one, shows an overshoot...
DELIBERATE = 0.2  # ...unless the gain is below this, when steps are mostly noise
RETREAT, DEEPEST_RETREAT = 0.5, 0.125  # of the last step, and of the limit
LEAST_LIMIT = 0.03  # of the amplitude
RECOVERY = 1.3  # the limit grows by 1.3 in a frame, then by 1.3**2, and so on...
LONGEST_STREAK = 4.0  # ...up to this power
HEADROOM, SMALL_MOVE = 10.0, 3e-3  # an unused limit sinks to 10 times the last step, or to this


class StepConfidence(FrameBlock):
    """What the step gains, over what one frame's noise would seem to gain.

        snr = d . B d / (its mean under noise alone)

    A step that the hard set cuts short gains more than that, and counts for it. So does an active
    constraint whose value is clearly not zero, however noisy the gradients are.

    Ports:
        d, p, xi, pushed, freedom, stiffness: From the step.
        gradients, mu, variance: From the filter.
        sigma, lam, amplitude, wanted, scale: The noise, the multipliers and the sizes.
        go: The trigger.
        snr: The step's signal-to-noise ratio.
        bias: The excess over each constraint that the noise in its gradient is expected to cause.
    """

    inputs = {
        "d": "n", "p": "m", "xi": "n", "pushed": "n", "freedom": "n", "stiffness": "m",
        "gradients": "k*n", "variance": "n", "sigma": "k", "lam": "m", "amplitude": "n",
        "mu": "m", "wanted": "n", "scale": "n", "go": 1,
    }  # fmt: skip
    outputs = {"snr": 1, "bias": "m"}

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"rows": frame_length(run.widths["d"])}

    @staticmethod
    @kernel
    def evaluate(
        d: Array, p: Array, xi: Array, pushed: Array, freedom: Array, stiffness: Array,
        gradients: Array, variance: Array, sigma: Array, lam: Array, amplitude: Array,
        mu: Array, wanted: Array, scale: Array, go: Array, rows: Array, snr: Array, bias: Array,
    ) -> None:  # fmt: skip
        compact()
        if not go[0]:
            return
        noise, doubt, spread = sigma[0] ** 2, TINY, dot(variance, freedom)
        off = 0.0
        for j in range(p.size):
            if p[j] > 0:
                off = max(off, rows[0] * mu[j] ** 2 / (sigma[j + 1] ** 2 + TINY))
            noise += (max(p[j], lam[j]) * sigma[j + 1]) ** 2
            doubt += stiffness[j] * sigma[j + 1] ** 2 / rows[0]
            bias[j] = lam[j] * sigma[j + 1] ** 2 * spread
        along, wall = TINY, 0.0
        for i in range(d.size):
            error = noise / (rows[0] * amplitude[i] ** 2)
            doubt += error * freedom[i]
            along += error * d[i] ** 2 * d.size
            held_back = -xi[i] - pushed[i]
            wall += held_back * d[i] - abs(held_back) * wanted[i]
        gained = dot(d, pushed) + NEGLIGIBLE * span(gradients, 0, scale)
        snr[0] = min(CERTAIN, max(gained / doubt, max(wall, 0.0) ** 2 / along, CAUTION * off))

    def icon(self) -> str:
        return r"\mathrm{SNR}"


class GainControl(FrameBlock):
    """The share of each step that is taken: all of it when it stands clear of the noise.

        gain = max(0.06 snr, gain / (1 + gain / 4)),  weight = 4 gain

    Under noise alone it falls as 4 / frames, which averages. It also stays low enough for the
    filter to find the direction of every active constraint.

    Ports:
        snr, p: The step's confidence, and its multipliers.
        gradients, sigma, amplitude: The gradients, the noise and the probe.
        go: The trigger.
        gain: For x and the multipliers.
        weight: For the filter.
    """

    inputs = {"snr": 1, "p": "m", "gradients": "k*n", "sigma": "k", "amplitude": "n", "go": 1}
    outputs = {"gain": 1, "weight": 1}
    states = ("old_gain", "old_weight", "frames")

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"rows": frame_length(run.widths["amplitude"])}

    @staticmethod
    @kernel
    def evaluate(
        snr: Array, p: Array, gradients: Array, sigma: Array, amplitude: Array, go: Array,
        old_gain: Array, old_weight: Array, frames: Array, rows: Array, gain: Array, weight: Array,
    ) -> None:  # fmt: skip
        compact()
        gain[0], weight[0] = old_gain[0], old_weight[0]
        if not go[0]:
            return
        before = weight[0] / FILTER if frames[0] else 1.0
        level = max(BELIEF * snr[0], before / (1 + before / FILTER))
        for j in range(p.size):
            if p[j] > 0 and sigma[j + 1] > 0:
                clear = (span(gradients, j + 1, amplitude) / sigma[j + 1]) ** 2
                level = min(level, CLARITY * clear * rows[0] / amplitude.size)
        level = clip(level, LEAST_GAIN, 1.0)
        gain[0] = max(level, EARLY / (frames[0] + 1 + EARLY_FRAMES))
        weight[0] = FILTER * level

    @staticmethod
    @kernel
    def update(
        go: Array, gain: Array, weight: Array, old_gain: Array, old_weight: Array, frames: Array
    ) -> None:
        old_gain[0], old_weight[0] = gain[0], weight[0]
        frames[0] += go[0]

    def icon(self) -> str:
        return r"\gamma(\mathrm{SNR})"


class MoveLimiter(FrameBlock):
    """The step, shortened to a limit that halves after an overshoot and otherwise recovers.

        y = gain d min(1, limit / |d / scale|)

    It judges by direction and never by the cost, which a drifting plant changes on its own.
    Steps grow gradually, so a loop at rest cannot leap on one bad estimate.

    Ports:
        d, gain: The step, and the share of it to take.
        scale, amplitude: The sizes of x and the probe.
        disturbed: 1 if the plant has changed, which restores the first limit.
        go: The trigger.
        y: The move. It is zero except at the end of a frame.
    """

    inputs = {"d": "n", "gain": 1, "scale": "n", "amplitude": "n", "disturbed": 1, "go": 1}
    outputs = {"y": "n"}
    states = ("limit", "streak", "last")

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n = run.widths["y"]
        return {**zeros(streak=1, last=n, new_streak=1, new_limit=1), "limit": FIRST_MOVE}

    @staticmethod
    @kernel
    def evaluate(
        d: Array, gain: Array, scale: Array, amplitude: Array, disturbed: Array, go: Array,
        limit: Array, streak: Array, last: Array, new_limit: Array, new_streak: Array, y: Array,
    ) -> None:  # fmt: skip
        compact()
        y[:] = 0.0
        new_limit[0] = max(limit[0], FIRST_MOVE) if disturbed[0] else limit[0]
        new_streak[0] = streak[0]
        if not go[0]:
            return
        length, before, agreement = largest_share(d, scale), largest_share(last, scale), 0.0
        for i in range(d.size):
            agreement += d[i] * last[i] / scale[i] ** 2
        if agreement < 0 and length > OVERSHOOT * before and not disturbed[0]:
            new_streak[0] = 0
            if gain[0] > DELIBERATE:
                least = min(LEAST_LIMIT * largest_share(amplitude, scale), limit[0])
                new_limit[0] = max(RETREAT * before, DEEPEST_RETREAT * limit[0], least)
        elif before:
            new_streak[0] = min(streak[0] + 1, LONGEST_STREAK)
            new_limit[0] = min(new_limit[0] * RECOVERY ** new_streak[0], LONGEST_MOVE)
            if not disturbed[0]:
                enough = max(HEADROOM * before, SMALL_MOVE, RETREAT * limit[0])
                new_limit[0] = min(new_limit[0], enough)
        for i in range(d.size):
            y[i] = gain[0] * d[i] * (new_limit[0] / length if length > new_limit[0] else 1.0)

    @staticmethod
    @kernel
    def update(
        gain: Array, go: Array, y: Array, new_limit: Array, new_streak: Array, limit: Array,
        streak: Array, last: Array,
    ) -> None:  # fmt: skip
        compact()
        limit[0], streak[0] = new_limit[0], new_streak[0]
        if go[0]:
            for i in range(y.size):
                last[i] = y[i] / gain[0]

    def icon(self) -> Array:
        return np.array([[0.0, 0.15], [0.3, 0.15], [0.7, 0.85], [1.0, 0.85]])
