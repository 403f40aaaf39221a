"""The settings that the self-tuning loop chooses: scale, amplitude, gain and longest move."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.block import Setup
from ppdzd_blocks.blocks.frame_estimates import FEWEST_FRAMES
from ppdzd_blocks.blocks.frames import (
    FIRST_MOVE,
    TINY,
    FrameBlock,
    clip,
    compact,
    copy,
    dot,
    frame_length,
    lagrangian_noise,
    largest_share,
    span,
    zeros,
)
from ppdzd_blocks.blocks.room import WIDEST, Room
from ppdzd_blocks.checks import Array
from ppdzd_blocks.kernels import kernel

# Amplitudes, as shares of the scale.
FIRST_AMPLITUDE = 1e-3
LEAST_AMPLITUDE = 1e-8  # the square root of float64's precision
USUAL_CEILING = 0.05  # unless the user states one: a wider probe measures the curvature too
USUAL_ROOM = 0.15  # the same, of the room in a set that is not a box: x keeps 4% from its edge
DIGITS = 1e-11  # of |x|: a smaller dither would lose most of itself in x + dither
RISE, FALL = 4.0, 0.5  # the most by which it changes in a frame
SLOWEST_CHANGE = (
    0.1  # under noise it closes this share of its error in a frame, so as not to jitter
)
TOO_FAINT = 2.0  # x waits while the amplitude is this far below what the noise asks for
CLEAN = 1e-2  # noise below this share of the response needs no warm-up
FOLLOW, MOST_FOLLOWED = 0.03, 0.01  # of the last move, so that its transient cannot drown the probe
NEARBY = 0.05  # at a minimum of f, its gradient this far away is the signal that matters
LOSS = 4.0  # the probe may cost twice the noise of one measurement: sum of B A**2 = LOSS sigma...
MOST_CUT = 0.1  # ...if that leaves this share of the amplitude

# Gains.
NEGLIGIBLE = 1e-6  # noise that costs less than this share of f's range needs no averaging
CERTAIN = 1e12  # the largest signal-to-noise ratio reported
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
RECOVERY, LONGEST_STREAK = (
    1.3,
    4.0,
)  # the limit grows by 1.3, then 1.3**2, ..., up to 1.3**4 a frame


class RunningScale(FrameBlock):
    """The size of each input: as given, or for an unbounded one twice the largest so far.

    Ports:
        x: The set point.
        y: The scale.

    Args:
        period: Seconds between measurements.
        scale: The scale at the start.
        growing: 1 for each input whose scale follows x.
    """

    inputs = {"x": "n"}
    outputs = {"y": "n"}

    def __init__(self, period: float, scale: Array, growing: Array, **options: Any) -> None:
        self.scale, self.growing = scale, growing
        self.inputs = {"x": scale.size}
        self.outputs = {"y": scale.size}
        super().__init__(period, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"state": self.scale}

    @staticmethod
    @kernel
    def update(x: Array, growing: Array, state: Array) -> None:
        compact()
        largest = 0.0
        for i in range(x.size):
            largest = max(largest, growing[i] * abs(x[i]))
        for i in range(x.size):
            state[i] = max(state[i], 2 * growing[i] * largest)

    def icon(self) -> str:
        return r"\max\,|x|"


class AmplitudeControl(FrameBlock):
    """The amplitude that balances the noise in a gradient against the probe's own error.

        a = largest sqrt(sigma / |scale gradient|) over f and the active g,  wanted = a scale

    It is cut where the probe would cost more than the noise, and raised after a long move or for a
    channel that has never answered.

    Ports:
        gradients, mu: From the filter.
        sigma, lam, bend, move: The noise, the multipliers, the curvature and the move of x.
        x, scale: The set point and its size.
        ready: The trigger.
        wanted: The amplitude for the next frame, if the hard set has room for it.
        go: `ready`, unless x should wait for a better measurement.

    Args:
        period: Seconds between measurements.
        space: The hard set and its room.
        largest: The largest amplitude of each input, if the user has stated one.
    """

    inputs = {
        "gradients": "k*n", "mu": "m", "sigma": "k", "lam": "m", "bend": "n", "move": "n", "x": "n",
        "scale": "n", "ready": 1,
    }  # fmt: skip
    outputs = {"wanted": "n", "go": 1}
    states = ("a", "frames", "old_bend", "old_move", "constant")

    def __init__(self, period: float, space: Room, largest: Array | None, **options: Any) -> None:
        self.ceiling, self.share = WIDEST * space.width, USUAL_CEILING
        if largest is not None:
            self.ceiling, self.share = np.minimum(self.ceiling, largest), math.inf
        elif space.centre.size:
            self.ceiling = USUAL_ROOM * space.width
        super().__init__(period, **options)

    def first(self, x: Array, scale: Array) -> Array:
        """The amplitude wanted for the first frame."""
        return np.minimum(np.maximum(FIRST_AMPLITUDE * scale, DIGITS * np.abs(x)), self.ceiling)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n, k = run.widths["x"], run.widths["sigma"]
        return {
            **zeros(frames=1, old_bend=n, old_move=1, constant=k, next_a=1, top=1),
            "a": FIRST_AMPLITUDE,
        }

    @staticmethod
    @kernel
    def evaluate(
        gradients: Array, mu: Array, sigma: Array, lam: Array, x: Array, scale: Array, ready: Array,
        a: Array, frames: Array, old_bend: Array, old_move: Array, constant: Array, ceiling: Array,
        share: Array, next_a: Array, top: Array, wanted: Array, go: Array,
    ) -> None:  # fmt: skip
        compact()
        go[0] = 0
        if not ready[0]:
            return
        n, stiffness = x.size, 0.0
        top[0] = min(share[0], largest_share(ceiling, scale))
        now = min(a[0], top[0])
        for i in range(n):
            stiffness += old_bend[i] * scale[i] ** 2
        need, unsure, silent = TINY, False, False
        for j in range(sigma.size):
            if j == 0 or lam[j - 1] > 0 or mu[j - 1] > 0:
                signal = span(gradients, j, scale)
                silent |= signal == 0 and sigma[j] == 0 and not constant[j]
                unsure |= signal > 0 and sigma[j] * math.sqrt(n) > CLEAN * signal * now
                signal = max(signal, NEARBY * stiffness / n if j == 0 else 0.0, TINY)
                need = max(need, min(top[0], math.sqrt(sigma[j] / signal)))
        if stiffness:
            affordable = math.sqrt(LOSS * lagrangian_noise(sigma, lam) / stiffness)
            need = clip(affordable, MOST_CUT * need, need)

        go[0] = not (need > TOO_FAINT * now or (unsure and frames[0] + 1 < FEWEST_FRAMES))
        if silent:
            need = top[0]
        elif go[0] and need > FALL**4 * now:
            need = now * (need / now) ** SLOWEST_CHANGE
        need = max(clip(need, FALL * now, RISE * now), min(FOLLOW * old_move[0], MOST_FOLLOWED))
        next_a[0] = min(max(need, LEAST_AMPLITUDE), top[0])
        for i in range(n):
            wanted[i] = min(max(next_a[0] * scale[i], DIGITS * abs(x[i])), ceiling[i])

    @staticmethod
    @kernel
    def update(
        sigma: Array, bend: Array, move: Array, scale: Array, ready: Array, next_a: Array,
        top: Array, a: Array, frames: Array, old_bend: Array, old_move: Array, constant: Array,
    ) -> None:  # fmt: skip
        compact()
        if ready[0]:
            for j in range(sigma.size):
                constant[j] = sigma[j] == 0 and (constant[j] or a[0] >= top[0])
            a[0], old_move[0] = next_a[0], largest_share(move, scale)
            frames[0] += 1
            copy(bend, old_bend)

    def icon(self) -> str:
        return r"\sqrt{\sigma/|\nabla|}"


class StepConfidence(FrameBlock):
    """What the step gains, over what one frame's noise would seem to gain.

        snr = d . B d / (its mean under noise alone)

    A step that the hard set cuts short gains more than that, and counts for it.

    Ports:
        d, p, xi, pushed, freedom, stiffness: From the step.
        gradients, variance: From the filter.
        sigma, lam, amplitude, wanted, scale: The noise, the multipliers and the sizes.
        go: The trigger.
        snr: The step's signal-to-noise ratio.
        bias: The excess over each constraint that the noise in its gradient is expected to cause.
    """

    inputs = {
        "d": "n", "p": "m", "xi": "n", "pushed": "n", "freedom": "n", "stiffness": "m",
        "gradients": "k*n", "variance": "n", "sigma": "k", "lam": "m", "amplitude": "n",
        "wanted": "n", "scale": "n", "go": 1,
    }  # fmt: skip
    outputs = {"snr": 1, "bias": "m"}

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"rows": frame_length(run.widths["d"])}

    @staticmethod
    @kernel
    def evaluate(
        d: Array, p: Array, xi: Array, pushed: Array, freedom: Array, stiffness: Array,
        gradients: Array, variance: Array, sigma: Array, lam: Array, amplitude: Array,
        wanted: Array, scale: Array, go: Array, rows: Array, snr: Array, bias: Array,
    ) -> None:  # fmt: skip
        compact()
        if not go[0]:
            return
        noise, doubt, spread = sigma[0] ** 2, TINY, dot(variance, freedom)
        for j in range(p.size):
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
        snr[0] = min(CERTAIN, max(gained / doubt, max(wall, 0.0) ** 2 / along))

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
