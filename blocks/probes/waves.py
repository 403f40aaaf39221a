"""Probes: the small periodic signals from which the loop learns the gradient."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.numerics.hadamard import hadamard
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import Kernel, kernel
from ppdzd_blocks.model.timing import Timing, snap
from ppdzd_blocks.support.checks import Array, count, fit, positive, positive_number, show
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["CodeProbe", "SineProbe", "SquareProbe", "TriangleProbe"]

STEPS_PER_PERIOD = 20
FEWEST_STEPS_PER_PERIOD = 3  # with fewer, the plant's curvature aliases into the gradient
MAX_CODES = 4000


@kernel
def _sine(turns: float) -> float:
    return math.sin(2 * math.pi * (turns - np.floor(turns)))


@kernel
def _square(turns: float) -> float:
    return 1.0 if turns - np.floor(turns) < 0.5 else -1.0


@kernel
def _triangle(turns: float) -> float:
    turns += 0.25
    return 1 - 4 * abs(turns - np.floor(turns) - 0.5)


def _waves(shape: Kernel) -> Kernel:
    """The kernel that puts a wave on each channel, for `shape(turns)`."""

    @kernel
    def evaluate(
        t: float,
        frequencies: Array,
        amplitude: Array,
        gain: Array,
        delay: Array,
        dither: Array,
        carrier: Array,
    ) -> None:
        delayed = False
        for i in range(dither.size):  # with no branch in it, so that channels go side by side
            d = shape(frequencies[i] * t)
            dither[i], carrier[i] = amplitude[i] * d, gain[i] * d
            delayed |= delay[i] != 0
        for i in range(dither.size if delayed else 0):
            carrier[i] = gain[i] * shape(frequencies[i] * (t - delay[i]))

    return evaluate


_square_waves = _waves(_square)


@kernel
def _code_row(rows_passed: float, rows: int) -> int:
    return int(np.floor(rows_passed)) % rows


class _ProbeBlock(Block):
    """What all probes share. `mean_square` is eta, the mean of d squared."""

    role = "probe"
    mean_square: float

    def __init__(self, n: int, amplitude: ArrayLike, delay: ArrayLike, **options: Any) -> None:
        self.amplitude = positive(
            "amplitude", fit("amplitude", positive("amplitude", amplitude), n)
        )
        self.delay = positive("delay", delay, zero=True)
        self._delays = fit("delay", self.delay, n)
        self.outputs = dict.fromkeys(("dither", "carrier", "reach"), n)
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        gain = 1 / (self.amplitude * self.mean_square)
        return {"reach": self.amplitude, "gain": gain, "delay": self._delays}


class _WaveBlock(_ProbeBlock):
    """A probe with one frequency per channel."""

    def __init__(
        self,
        frequencies: ArrayLike,
        amplitude: ArrayLike,
        *,
        delay: ArrayLike = 0.0,
        **options: Any,
    ) -> None:
        given = positive("frequencies", frequencies)
        if not given.size:
            raise DiagramError("frequencies is empty: give one for each input of the plant")
        self.frequencies = positive("frequencies", [float(snap(f)) for f in given])
        values, counts = np.unique(self.frequencies, return_counts=True)
        if counts.max() > 1:
            raise DiagramError(
                f"frequencies {show(given)} has {values[counts.argmax()]:g} Hz more than once, so "
                "those channels cannot be told apart: give each its own frequency"
            )
        super().__init__(given.size, amplitude, delay, **options)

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
        delay: The seconds by which the carrier lags the dither, to match a late measurement. One
            for all channels, or one each.
    """

    mean_square = 1 / 2
    evaluate = staticmethod(_waves(_sine))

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
        delay: The seconds by which the carrier lags the dither, to match a late measurement. One
            for all channels, or one each.
    """

    mean_square = 1.0

    def timing(self, run: Setup) -> Timing:
        halves = [1 / (2 * snap(f)) for f in self.frequencies]
        edges = [(half, 0.0) for half in halves]
        late = [(half, delay) for half, delay in zip(halves, self._delays, strict=True) if delay]
        return Timing(every=(*edges, *late))

    @staticmethod
    @kernel
    def evaluate(
        t_mid: float,
        frequencies: Array,
        amplitude: Array,
        gain: Array,
        delay: Array,
        dither: Array,
        carrier: Array,
    ) -> None:
        _square_waves(t_mid, frequencies, amplitude, gain, delay, dither, carrier)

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
        delay: The seconds by which the carrier lags the dither, to match a late measurement. One
            for all channels, or one each.
    """

    mean_square = 1 / 3
    evaluate = staticmethod(_waves(_triangle))

    def icon(self) -> Array:
        return np.column_stack([np.linspace(0, 1, 9), [*[0.5, 0.9, 0.5, 0.1] * 2, 0.5]])


class CodeProbe(_ProbeBlock):
    """A code of +1 and -1 on each channel, with no cross-talk and no frequencies to choose.

        d = row k of the frame, for k period <= t < (k + 1) period, and the frame repeats
        dither = a d,  carrier = d / a,  reach = a

    The frame is columns 1 to n of a Hadamard matrix, with each row followed by its negative. That
    fold-over keeps the plant's curvature out of the gradient. The frame has a little over 2 n
    rows, and a filter after the demodulator should average over several frames.

    Ports:
        dither: What the actuator adds to x.
        carrier: What the demodulator multiplies by.
        reach: The dither's largest size, by which x keeps off the hard limits.

    Args:
        n: The number of channels, at most 4,000.
        period: The length of one row in seconds. Steps end on each.
        amplitude: One for all channels, or one each.
        delay: The seconds by which the carrier lags the dither, to match a late measurement. One
            for all channels, or one each.

    Attributes:
        codes: The frame, with a row for each period and a column for each channel.
    """

    mean_square = 1.0
    period: float

    def __init__(
        self, n: int, period: float, amplitude: ArrayLike, *, delay: ArrayLike = 0.0, **options: Any
    ) -> None:
        self.n, self.period = count("n", n, 1), positive_number("period", period)
        if self.n > MAX_CODES:
            raise DiagramError(
                f"n is {self.n}, and the limit is {MAX_CODES} channels: let agents with no "
                "constraint in common use the same ones, as share_channels finds them"
            )
        rows = hadamard(self.n)[:, 1 : self.n + 1]
        self.codes = np.stack([rows, -rows], axis=1).reshape(-1, self.n)
        self.codes.flags.writeable = False
        super().__init__(self.n, amplitude, delay, **options)

    def timing(self, run: Setup) -> Timing:
        return Timing(every=tuple((self.period, delay) for delay in np.unique([0, *self.delay])))

    @staticmethod
    @kernel
    def evaluate(
        t_mid: float,
        period: Array,
        codes: Array,
        amplitude: Array,
        gain: Array,
        delay: Array,
        dither: Array,
        carrier: Array,
    ) -> None:
        n = dither.size
        now = _code_row(t_mid / period[0], codes.size // n)
        for i in range(n):
            late = _code_row((t_mid - delay[i]) / period[0], codes.size // n) if delay[i] else now
            dither[i], carrier[i] = amplitude[i] * codes[now * n + i], gain[i] * codes[late * n + i]

    def icon(self) -> Array:
        levels = np.repeat([0.9, 0.1, 0.1, 0.9, 0.9, 0.1, 0.9, 0.1], 2)
        return np.column_stack([np.repeat(np.linspace(0, 1, 9), 2)[1:-1], levels])
