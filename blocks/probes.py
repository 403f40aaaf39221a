"""Probes: the small periodic signals from which the loop learns the gradient."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.block import Block, Setup
from ppdzd_blocks.checks import Array, fit, positive, show
from ppdzd_blocks.errors import DiagramError
from ppdzd_blocks.kernels import kernel
from ppdzd_blocks.timing import Timing, snap

__all__ = ["SineProbe", "SquareProbe", "TriangleProbe"]

STEPS_PER_PERIOD = 20
FEWEST_STEPS_PER_PERIOD = 3  # with fewer, the plant's curvature aliases into the gradient


class _WaveBlock(Block):
    """A probe with one frequency per channel. `mean_square` is eta, the mean of d squared."""

    mean_square: float

    def __init__(self, frequencies: ArrayLike, amplitude: ArrayLike, **options: Any) -> None:
        given = positive("frequencies", frequencies)
        if not given.size:
            raise DiagramError("frequencies is empty: give one for each input of the plant")
        self.frequencies = np.array([float(snap(f)) for f in given])
        self.amplitude = fit("amplitude", positive("amplitude", amplitude), given.size)
        values, counts = np.unique(self.frequencies, return_counts=True)
        if counts.max() > 1:
            raise DiagramError(
                f"frequencies {show(given)} has {values[counts.argmax()]:g} Hz more than once, so "
                "those channels cannot be told apart: give each its own frequency"
            )
        self.outputs = dict.fromkeys(("dither", "carrier", "reach"), given.size)
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"reach": self.amplitude, "gain": 1 / (self.amplitude * self.mean_square)}

    def timing(self, run: Setup) -> Timing:
        # Equal steps sample an odd wave with zero mean, so a triangle's corners are not step ends.
        fastest = float(self.frequencies.max())
        return Timing(
            step=1 / (STEPS_PER_PERIOD * fastest),
            limit=1 / (FEWEST_STEPS_PER_PERIOD * fastest),
            reason=f"would alias its {fastest:g} Hz wave",
        )


class SineProbe(_WaveBlock):
    """A sine wave on each channel.

        d = sin(2 pi f t),  dither = a d,  carrier = 2 d / a,  reach = a

    Ports:
        dither: What the actuator adds to x.
        carrier: What the demodulator multiplies by.
        reach: The dither's largest size, by which x keeps off the hard limits.

    Args:
        frequencies: In Hz, one per channel, all different. None should be the sum of two others,
            or twice another.
        amplitude: One for all channels, or one each.
    """

    mean_square = 1 / 2

    @staticmethod
    @kernel
    def evaluate(
        t: float, frequencies: Array, amplitude: Array, gain: Array, dither: Array, carrier: Array
    ) -> None:
        for i in range(dither.size):
            turns = frequencies[i] * t
            d = math.sin(2 * math.pi * (turns - np.floor(turns)))
            dither[i], carrier[i] = amplitude[i] * d, gain[i] * d

    def icon(self) -> Array:
        x = np.linspace(0, 1, 49)
        return np.column_stack([x, 0.5 + 0.4 * np.sin(4 * np.pi * x)])


class SquareProbe(_WaveBlock):
    """A square wave on each channel. Steps end exactly on its edges.

        d = +1 in the first half of each period and -1 in the second
        dither = a d,  carrier = d / a,  reach = a

    Ports:
        dither: What the actuator adds to x.
        carrier: What the demodulator multiplies by.
        reach: The dither's largest size, by which x keeps off the hard limits.

    Args:
        frequencies: In Hz, one per channel, all different. Two whose ratio is p/q in lowest terms,
            with p and q both odd, leak 1/(p q) into each other.
        amplitude: One for all channels, or one each.
    """

    mean_square = 1.0

    def timing(self, run: Setup) -> Timing:
        return Timing(every=tuple((1 / (2 * snap(f)), 0) for f in self.frequencies))

    @staticmethod
    @kernel
    def evaluate(
        t_mid: float,
        frequencies: Array,
        amplitude: Array,
        gain: Array,
        dither: Array,
        carrier: Array,
    ) -> None:
        for i in range(dither.size):
            turns = frequencies[i] * t_mid
            d = 1.0 if turns - np.floor(turns) < 0.5 else -1.0
            dither[i], carrier[i] = amplitude[i] * d, gain[i] * d

    def icon(self) -> Array:
        return np.column_stack(
            [np.repeat(np.linspace(0, 1, 5), 2), [0.5, *[0.9, 0.9, 0.1, 0.1] * 2, 0.5]]
        )


class TriangleProbe(_WaveBlock):
    """A triangle wave on each channel, in phase with the sine.

        d = (2 / pi) asin(sin(2 pi f t)),  dither = a d,  carrier = 3 d / a,  reach = a

    Ports:
        dither: What the actuator adds to x.
        carrier: What the demodulator multiplies by.
        reach: The dither's largest size, by which x keeps off the hard limits.

    Args:
        frequencies: In Hz, one per channel, all different. Two whose ratio is p/q in lowest terms,
            with p and q both odd, leak 1/(p q)**2 into each other.
        amplitude: One for all channels, or one each.
    """

    mean_square = 1 / 3

    @staticmethod
    @kernel
    def evaluate(
        t: float, frequencies: Array, amplitude: Array, gain: Array, dither: Array, carrier: Array
    ) -> None:
        for i in range(dither.size):
            turns = frequencies[i] * t + 0.25
            d = 1 - 4 * abs(turns - np.floor(turns) - 0.5)
            dither[i], carrier[i] = amplitude[i] * d, gain[i] * d

    def icon(self) -> Array:
        return np.column_stack([np.linspace(0, 1, 9), [*[0.5, 0.9, 0.5, 0.1] * 2, 0.5]])
