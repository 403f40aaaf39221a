"""The PID controller, in the parallel form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.blocks.signals.discrete import NOT_TAKEN, sampling
from ppdzd_blocks.blocks.signals.filters import lag_timing
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.signals import SignalInfo
from ppdzd_blocks.model.timing import Timing
from ppdzd_blocks.stock.form import channel
from ppdzd_blocks.support.checks import (
    Array,
    fit,
    own_width,
    positive,
    positive_number,
    show,
    vector,
)
from ppdzd_blocks.support.errors import DiagramError, choices

__all__ = ["PID"]

GAINS = ("kp", "ki", "kd")
ANTI_WINDUP = ("clamping", "back-calculation", "none")
METHODS = {"forward": 0.0, "trapezoidal": 0.5, "backward": 1.0}  # the weight of this sample
EULER_LIMIT = 2.0  # of rate * period: from here on, forward Euler makes a lag unstable

# The settings of one channel, in `table`. A lead is the seconds of its own input that one of the
# two integrators puts out at once. KB is 0 without back-calculation.
COLUMNS = 10
KP, KI, KD, FILTER, LOWER, UPPER, KB, CLAMPS, INTEGRAL_LEAD, FILTER_LEAD = range(COLUMNS)


@kernel
def _gain(wire: Array, i: int, given: float) -> float:
    return channel(wire, i) if wire.size else given


@kernel
def _terms(
    e: float, kp: float, kd: float, integral: float, lagged: float, row: Array
) -> tuple[float, float]:
    """The output before the limits, and its derivative term."""
    derivative = row[FILTER] * (kd * e - lagged) / (1 + row[FILTER] * row[FILTER_LEAD])
    return kp * e + integral + derivative, derivative


@kernel
def _anti_windup(rate: float, unlimited: float, row: Array) -> float:
    excess = unlimited - clip(unlimited, row[LOWER], row[UPPER])
    return 0.0 if row[CLAMPS] and excess * rate > 0 else rate - row[KB] * excess


@kernel
def _output(
    u: Array, kp: Array, kd: Array, table: Array, integral: Array, lagged: Array, y: Array
) -> None:
    for i in range(y.size):
        row = table[i * COLUMNS :]
        p, d = _gain(kp, i, row[KP]), _gain(kd, i, row[KD])
        unlimited, _ = _terms(u[i], p, d, integral[i], lagged[i], row)
        y[i] = clip(unlimited, row[LOWER], row[UPPER])


@kernel
def _rates(
    u: Array, kp: Array, ki: Array, kd: Array, table: Array, integral: Array, lagged: Array,
    d_integral: Array, d_lagged: Array,
) -> None:  # fmt: skip
    for i in range(u.size):
        row = table[i * COLUMNS :]
        p, d = _gain(kp, i, row[KP]), _gain(kd, i, row[KD])
        unlimited, derivative = _terms(u[i], p, d, integral[i], lagged[i], row)
        d_integral[i] = _anti_windup(_gain(ki, i, row[KI]) * u[i], unlimited, row)
        d_lagged[i] = derivative


@kernel
def _sampled_output(
    t: float, t_mid: float, u: Array, kp: Array, ki: Array, kd: Array, period: Array, table: Array,
    integral: Array, lagged: Array, taken: Array, held: Array, rates: Array, y: Array,
) -> None:  # fmt: skip
    n = y.size
    if sampling(t, t_mid, period[0], taken):
        for i in range(n):
            row = table[i * COLUMNS :]
            p, d, rate = _gain(kp, i, row[KP]), _gain(kd, i, row[KD]), _gain(ki, i, row[KI]) * u[i]
            ahead = integral[i] + row[INTEGRAL_LEAD] * rate
            unlimited, derivative = _terms(u[i], p, d, ahead, lagged[i], row)
            held[i] = unlimited
            rates[i], rates[n + i] = _anti_windup(rate, unlimited, row), derivative
    for i in range(n):
        y[i] = clip(held[i], table[i * COLUMNS + LOWER], table[i * COLUMNS + UPPER])


@kernel
def _advance(period: Array, rates: Array, integral: Array, lagged: Array) -> None:
    for i in range(integral.size):
        integral[i] += period[0] * rates[i]
        lagged[i] += period[0] * rates[integral.size + i]


class PID(Block):
    """A PID controller on each channel, with a filtered derivative, limits and anti-windup.

        y = clip(v, lower, upper),  v = (kp + ki / s + kd N s / (s + N)) u

    With a `period` T it samples u from t = 0 and holds y, and 1/s stands for T / (z - 1)
    ("forward"), T z / (z - 1) ("backward") or their mean ("trapezoidal"). The gains come before the
    integrator and the filter, so a new ki moves y without a jump. It breaks no algebraic loop.

    Ports:
        u: The error: the reference less the measurement.
        kp, ki, kd: Optional. A wired gain takes the place of its argument.
        y: The control.

    Args:
        kp, ki, kd: The gains. Like N, the limits, kb and x0, each is for all channels or for each.
        N: The bandwidth of the derivative's filter, in rad/s. The filter starts at 0.
        limits: The pair (lower, upper) that y never leaves. A side may be infinite.
        anti_windup: At a limit, "clamping" stops the integrator while it would drive v further
            out, "back-calculation" adds kb (y - v) to its input, and "none" lets it run.
        kb: The back-calculation's gain, in 1/s.
        x0: The integral term at t = 0.
        period: The seconds between samples. By default it is continuous.
        integrator_method, filter_method: With a period, the form of each 1/s.
    """

    optional = GAINS
    states = ("integral", "lagged")

    def __init__(
        self,
        kp: ArrayLike = 1.0,
        ki: ArrayLike = 0.0,
        kd: ArrayLike = 0.0,
        *,
        N: ArrayLike = 100.0,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        anti_windup: str = "clamping",
        kb: ArrayLike = 1.0,
        x0: ArrayLike = 0.0,
        period: float | None = None,
        integrator_method: str = "forward",
        filter_method: str = "forward",
        **options: Any,
    ) -> None:
        for name, value, names in (
            ("anti_windup", anti_windup, ANTI_WINDUP),
            ("integrator_method", integrator_method, tuple(METHODS)),
            ("filter_method", filter_method, tuple(METHODS)),
        ):
            if value not in names:
                raise DiagramError(f"{name} is {value!r}: {choices(value, names)}")
        self.period = None if period is None else positive_number("period", period)
        sides = Limits.from_pair((-math.inf, math.inf) if limits is None else limits)
        tracks = anti_windup == "back-calculation" and sides.levels.size > 0
        self._levels = tuple(sides.levels.tolist())
        self._columns = {
            **{name: vector(name, gain) for name, gain in zip(GAINS, (kp, ki, kd), strict=True)},
            "N": positive("N", N),
            "the lower limit": sides.lower,
            "the upper limit": sides.upper,
            "kb": positive("kb", kb) * tracks,
            "anti_windup": np.array([anti_windup == "clamping"]),
            "integrator_method": np.array([METHODS[integrator_method] * (self.period or 0)]),
            "filter_method": np.array([METHODS[filter_method] * (self.period or 0)]),
        }
        self.x0 = vector("x0", x0)
        width = own_width(*self._columns.values(), self.x0)
        self.inputs, self.outputs = {"u": width, **{gain: gain for gain in GAINS}}, {"y": width}
        if self.period:
            self.evaluate, self.update = _sampled_output, _advance
            self.memory = ("taken", "held", "rates")
        else:
            self.evaluate, self.derivative = _output, _rates
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n = run.widths["y"]
        for gain in sorted(run.wired & {*GAINS}):
            fit(f"the signal wired to {gain}", np.zeros(run.widths[gain]), n)
        arrays = {"table": self._table(n), "integral": fit("x0", self.x0, n), "lagged": np.zeros(n)}
        if not self.period:
            return arrays
        for name, rates in self._lags(run).items():
            implicit = name == "N" and self._columns["filter_method"].any()
            if not implicit and np.any(rates * self.period >= EULER_LIMIT):
                other = ', or filter_method="backward"' if name == "N" else ""
                raise DiagramError(
                    f"{name} is {show(self._columns[name])}, which is unstable at a period of "
                    f"{self.period:g} s: give less than {EULER_LIMIT / self.period:g}{other}"
                )
        return {**arrays, "taken": NOT_TAKEN, "held": np.zeros(n), "rates": np.zeros(2 * n)}

    def _table(self, n: int) -> Array:
        return np.column_stack([fit(name, column, n) for name, column in self._columns.items()])

    def _lags(self, run: Setup) -> dict[str, Array]:
        """The rates of the block's own lags, on the channels that use them."""
        table = self._table(run.widths["y"])
        filtered = (table[:, KD] != 0) | ("kd" in run.wired)
        return {"N": table[filtered, FILTER], "kb": table[table[:, KB] > 0, KB]}

    def timing(self, run: Setup) -> Timing:
        rates = np.concatenate([*self._lags(run).values()])
        return Timing() if self.period or not rates.size else lag_timing(1 / rates, rates.size)

    def describe(self, port: str, run: Setup) -> SignalInfo:
        return SignalInfo(limits=self._levels)

    def icon(self) -> str:
        return r"\mathrm{PID}(z)" if self.period else r"\mathrm{PID}(s)"
