"""Linear blocks in discrete time. Each samples its input at the start of a period, from t = 0."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import (
    Array,
    entries,
    fit,
    own_width,
    positive_number,
    size,
    vector,
)
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["DiscreteTransferFunction", "MovingAverage", "UnitDelay"]

HOLD, NEW, AGAIN = range(3)
NOT_TAKEN = (-1.0, -1.0)  # how `taken` starts: the last sample's tick, and its time


@kernel
def sampling(t: float, t_mid: float, period: float, taken: Array) -> int:
    """NEW at the first instant of a period, or of every step if the period is 0; then HOLD.

    An instant is evaluated AGAIN when one of bdsim's clocks ticks, or when a run goes on after a
    pause. The later evaluation counts.
    """
    tick = np.floor(t_mid / period) if period else t if t < t_mid else taken[0]
    if tick != taken[0]:
        taken[0], taken[1] = tick, t
        return NEW
    return AGAIN if t == taken[1] else HOLD


@kernel
def _sample(t: float, t_mid: float, u: Array, period: Array, taken: Array, held: Array) -> None:
    if sampling(t, t_mid, period[0], taken):
        for i in range(held.size):
            held[i] = u[i]


@kernel
def _first_row(state: Array, y: Array) -> None:
    for i in range(y.size):
        y[i] = state[i]


class _Sampled(Block):
    """Keeps this period's sample of u in `held`."""

    memory = ("held", "taken")
    _holds = True
    _linear = True

    def __init__(self, period: float, width: int | str = "n", **options: Any) -> None:
        self.period = positive_number("period", period)
        self.inputs, self.outputs = {"u": width}, {"y": width}
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"held": np.zeros(run.widths["y"]), "taken": NOT_TAKEN}


class UnitDelay(_Sampled):
    """The sample before this one. It breaks an algebraic loop.

        y[k] = u[k - 1],  y[0] = x0,  u[k] = u(k period)

    Ports:
        u: The signal.
        y: Its value one period before the last tick.

    Args:
        period: The seconds between two samples.
        x0: The output during the first period, for all channels or for each.
    """

    _keeps_units = _stands_for_solve = True
    evaluate_state, evaluate = staticmethod(_first_row), staticmethod(_sample)

    def __init__(self, period: float, x0: ArrayLike = 0.0, **options: Any) -> None:
        self.x0 = entries("x0", x0)
        super().__init__(period, own_width(self.x0), **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {**super().setup(run), "state": fit("x0", self.x0, run.widths["y"])}

    @staticmethod
    @kernel
    def update(held: Array, state: Array) -> None:
        for i in range(state.size):
            state[i] = held[i]

    def icon(self) -> str:
        return r"\dfrac{1}{z}"


def _shift(held: Array, ring: Array) -> None:
    sums = ring.reshape(-1, held.size)  # row k is the sum of the last window - k samples
    sums[1:-1] = sums[2:] + held


class MovingAverage(_Sampled):
    """The mean of the latest samples, this one included.

        y[k] = (u[k] + u[k - 1] + ... + u[k - window + 1]) / window,  u[k] = u(k period)

    Its cost does not grow with the window, and a huge sample leaves no rounding behind.

    Ports:
        u: The signal.
        y: Its mean.

    Args:
        window: The number of samples, at most a million.
        period: The seconds between two samples.
        x0: The samples before t = 0, for all channels or for each.
    """

    # A ring of samples. Each time that it is full, it becomes the sums from each row to the last,
    # so that the mean is a sum of this lap and a sum of the last, and nothing is ever subtracted.
    states: tuple[str, ...] = ("ring", "lap", "place")
    _keeps_units = True

    def __init__(self, window: int, period: float, x0: ArrayLike = 0.0, **options: Any) -> None:
        self.window, self.x0 = size("window", window, 1), entries("x0", x0)
        super().__init__(period, own_width(self.x0), **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n = run.widths["y"]
        ring = np.outer(np.arange(self.window, -1, -1), fit("x0", self.x0, n))
        return {**super().setup(run), "ring": ring, "lap": np.zeros(n), "place": 0}

    @staticmethod
    @kernel
    def evaluate(
        t: float, t_mid: float, u: Array, period: Array, window: Array, taken: Array, held: Array,
        ring: Array, lap: Array, place: Array, y: Array,
    ) -> None:  # fmt: skip
        _sample(t, t_mid, u, period, taken, held)
        for i in range(y.size):
            y[i] = (ring[(int(place[0]) + 1) * y.size + i] + lap[i] + held[i]) / window[0]

    @staticmethod
    @kernel
    def update(held: Array, window: Array, ring: Array, lap: Array, place: Array) -> None:
        n = held.size
        for i in range(n):
            ring[int(place[0]) * n + i] = held[i]
            lap[i] += held[i]
        place[0] += 1
        if place[0] == window[0]:
            for i in range(ring.size - n - 1, -1, -1):
                ring[i] += ring[i + n]
            lap[:] = 0.0
            place[0] = 0

    def _for_analysis(self) -> None:
        """The ring's equations change with each period, and those of a shift register do not."""
        self.states, self.update = ("ring",), _shift  # type: ignore[method-assign, assignment]

    def icon(self) -> str:
        return r"\frac{1}{N}\sum u_k"


@kernel
def _proper(
    t: float, t_mid: float, u: Array, period: Array, taken: Array, held: Array, b: Array,
    state: Array, y: Array,
) -> None:  # fmt: skip
    _sample(t, t_mid, u, period, taken, held)
    for i in range(y.size):
        y[i] = b[0] * held[i] + state[i]


class DiscreteTransferFunction(_Sampled):
    """A ratio of polynomials in z on each channel, starting at rest.

        Y(z) = num(z) / den(z) U(z),  u[k] = u(k period)

    It breaks an algebraic loop if the numerator's degree is the lower.

    Ports:
        u: The signal.
        y: Its response, held over each period.

    Args:
        num, den: The coefficients, in descending powers of z: [1], [1, -0.5] is 1 / (z - 0.5). For
            a filter in powers of 1/z, pad the shorter list with zeros at its end.
        period: The seconds between two samples.
    """

    def __init__(self, num: ArrayLike, den: ArrayLike, period: float, **options: Any) -> None:
        self.num, self.den = vector("num", num), vector("den", den)
        b, a = np.trim_zeros(self.num, "f"), np.trim_zeros(self.den, "f")
        if not (a.size and self.num.size):
            raise DiagramError("num is empty or den is zero: give each one's coefficients")
        if b.size > a.size:
            raise DiagramError(
                f"num has degree {b.size - 1} and den {a.size - 1}, so y would depend on future "
                "samples: if they are in powers of 1/z, pad den with zeros at its end"
            )
        self._coefficients = {"b": np.pad(b, (a.size - b.size, 0)) / a[0], "a": a / a[0]}
        self.evaluate = _proper if b.size == a.size else _sample
        self.evaluate_state = None if b.size == a.size else _first_row
        super().__init__(period, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        state = np.zeros(self._coefficients["a"].size * run.widths["y"])  # its last row stays zero
        return {**super().setup(run), **self._coefficients, "state": state}

    @staticmethod
    @kernel
    def update(held: Array, a: Array, b: Array, state: Array) -> None:
        n = held.size  # the transposed direct form II
        for i in range(n):
            output = b[0] * held[i] + state[i]
            for k in range(1, a.size):
                state[(k - 1) * n + i] = state[k * n + i] + b[k] * held[i] - a[k] * output

    def icon(self) -> str:
        from ppdzd_blocks.drawing.faces import fraction

        return fraction(self.num, self.den, "z")
