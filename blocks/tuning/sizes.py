"""The sizes that the self-tuning loop chooses: the scale of x, and the probe's amplitude."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.numerics.vectors import clip, copy
from ppdzd_blocks.blocks.tuning.estimates import FEWEST_FRAMES
from ppdzd_blocks.blocks.tuning.frames import (
    TINY,
    FrameBlock,
    lagrangian_noise,
    largest_share,
    span,
    zeros,
)
from ppdzd_blocks.blocks.tuning.room import WIDEST, Room
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array, show
from ppdzd_blocks.support.errors import DiagramError

RUNAWAY = 1e30  # no unit makes an input this large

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
SEARCH = 8.0  # the rise in a frame while a channel does not answer
NOTCHES = 4.0  # the least amplitude in steps of the actuator, which leaves one step at a limit
FLOOR_DECAY = 0.99  # in a frame, so that a sensor that was stuck for a while leaves no trace
TOO_FAINT = 2.0  # x waits while the amplitude is this far below what the noise asks for
CLEAN = 1e-2  # noise below this share of the response needs no warm-up
FOLLOW, MOST_FOLLOWED = 0.03, 0.01  # of the last move, so that its transient cannot drown the probe
NEARBY = 0.05  # at a minimum of f, its gradient this far away is the signal that matters
LOSS = 4.0  # the probe may cost twice the noise of one measurement: sum of B A**2 = LOSS sigma...
MOST_CUT = 0.1  # ...if that leaves this share of the amplitude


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

    def __init__(self, period: float, scale: Array, growing: Array, **options: Any) -> None:
        self.scale, self.growing = scale, growing
        self.inputs = {"x": scale.size}
        self.outputs = {"y": scale.size}
        super().__init__(period, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"state": self.scale}

    @staticmethod
    @kernel
    def update(x: Array, growing: Array, state: Array) -> int:
        compact()
        largest = 0.0
        for i in range(x.size):
            largest = max(largest, growing[i] * abs(x[i]))
        for i in range(x.size):
            state[i] = max(state[i], 2 * growing[i] * largest)
        return int(largest > RUNAWAY)

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        return (
            "x is running off to infinity. Either the cost has no minimum on this hard set, which "
            "then needs bounds, or the measurements come late: state their `delay` or `settle`"
        )

    def icon(self) -> str:
        return r"\max\,|x|"


class AmplitudeControl(FrameBlock):
    """The amplitude that balances the noise in a gradient against the probe's own error.

        a = largest sqrt(sigma / |scale gradient|) over f and the active g,  wanted = a scale

    It is cut where the probe would cost more than the noise, and raised after a long move or for a
    channel that does not answer: that sets a floor, unless the widest probe gets no answer either.

    Ports:
        gradients, mu: From the filter.
        sigma, flat: From the noise estimate.
        lam, bend, move: The multipliers, the curvature and the move of x.
        x, scale: The set point and its size.
        ready: The trigger.
        wanted: The amplitude for the next frame, if the hard set has room for it.
        go: `ready`, unless x should wait for a better measurement.

    Args:
        period: Seconds between measurements.
        space: The hard set and its room.
        largest: The largest amplitude of each input, if the user has stated one.
        resolution: The smallest change that each actuator can make.
    """

    inputs = {
        "gradients": "k*n", "mu": "m", "sigma": "k", "flat": "k", "lam": "m", "bend": "n",
        "move": "n", "x": "n", "scale": "n", "ready": 1,
    }  # fmt: skip
    outputs = {"wanted": "n", "go": 1}
    states = ("a", "floor", "frames", "old_bend", "old_move", "constant")

    def __init__(
        self, period: float, space: Room, largest: Array | None, resolution: Array, **options: Any
    ) -> None:
        self.ceiling, self.share = WIDEST * space.width, USUAL_CEILING
        if largest is not None:
            self.ceiling, self.share = np.minimum(self.ceiling, largest), math.inf
        elif space.centre.size:
            self.ceiling = USUAL_ROOM * space.width
        self.least = NOTCHES * resolution
        if (resolution > self.ceiling).any():
            raise DiagramError(
                f"resolution is {show(resolution)}, but the amplitude can be at most "
                f"{show(self.ceiling)}: raise `amplitude`, or widen the hard set"
            )
        super().__init__(period, **options)

    def first(self, x: Array, scale: Array) -> Array:
        """The amplitude wanted for the first frame."""
        needs = [FIRST_AMPLITUDE * scale, DIGITS * np.abs(x), self.least]
        return np.minimum(np.max(needs, axis=0), self.ceiling)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n, k = run.widths["x"], run.widths["sigma"]
        return {
            **zeros(floor=1, frames=1, old_bend=n, old_move=1, constant=k),
            **zeros(next_a=1, next_floor=1, widest=1),
            "a": FIRST_AMPLITUDE,
        }

    @staticmethod
    @kernel
    def evaluate(
        gradients: Array, mu: Array, sigma: Array, flat: Array, lam: Array, x: Array, scale: Array,
        ready: Array, a: Array, floor: Array, frames: Array, old_bend: Array, old_move: Array,
        constant: Array, ceiling: Array, share: Array, next_a: Array, next_floor: Array,
        widest: Array, least: Array, wanted: Array, go: Array,
    ) -> None:  # fmt: skip
        compact()
        go[0] = 0
        if not ready[0]:
            return
        n, stiffness = x.size, 0.0
        top = min(share[0], largest_share(ceiling, scale))
        now = min(a[0], top)
        widest[0], next_floor[0] = now == top, FLOOR_DECAY * floor[0]
        for i in range(n):
            stiffness += old_bend[i] * scale[i] ** 2
        need, unsure = TINY, False
        for j in range(sigma.size):
            signal = span(gradients, j, scale)
            if j == 0 or lam[j - 1] > 0 or mu[j - 1] > 0:
                if flat[j] and not constant[j]:
                    next_floor[0] = 0.0 if widest[0] else SEARCH * now
                if signal:
                    unsure |= sigma[j] * math.sqrt(n) > CLEAN * signal * now
                    signal = max(signal, NEARBY * stiffness / n if j == 0 else 0.0)
                    need = max(need, min(top, math.sqrt(sigma[j] / signal)))
        if stiffness:
            affordable = math.sqrt(LOSS * lagrangian_noise(sigma, lam) / stiffness)
            need = clip(affordable, MOST_CUT * need, need)

        go[0] = not (need > TOO_FAINT * now or (unsure and frames[0] + 1 < FEWEST_FRAMES))
        if go[0] and need > FALL**4 * now:
            need = now * (need / now) ** SLOWEST_CHANGE
        need = max(clip(need, FALL * now, RISE * now), min(FOLLOW * old_move[0], MOST_FOLLOWED))
        next_a[0] = min(max(need, next_floor[0], LEAST_AMPLITUDE), top)
        for i in range(n):
            wanted[i] = min(max(next_a[0] * scale[i], DIGITS * abs(x[i]), least[i]), ceiling[i])

    @staticmethod
    @kernel
    def update(
        flat: Array, bend: Array, move: Array, scale: Array, ready: Array, next_a: Array,
        next_floor: Array, widest: Array, a: Array, floor: Array, frames: Array, old_bend: Array,
        old_move: Array, constant: Array,
    ) -> None:  # fmt: skip
        compact()
        if ready[0]:
            for j in range(flat.size):
                constant[j] = flat[j] * max(constant[j], widest[0])
            a[0], floor[0], old_move[0] = next_a[0], next_floor[0], largest_share(move, scale)
            frames[0] += 1
            copy(bend, old_bend)

    def icon(self) -> str:
        return r"\sqrt{\sigma/|\nabla|}"
