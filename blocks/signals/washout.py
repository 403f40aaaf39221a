"""The high-pass filter that takes the offset out of a measurement."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.signals.filters import lag_timing
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.timing import Timing
from ppdzd_blocks.support.checks import Array, fit, own_width, positive

__all__ = ["Washout"]


class Washout(Block):
    """A high-pass filter on each channel. Before a demodulator it removes the ripple of an offset.

        y = u - z,  z' = (u - z) / tau,  z(0) = u(0)

    It starts from the first measurement, so a constant of any size gives exactly zero.

    Ports:
        u: The measurement.
        y: What is left of it without its slow part.

    Args:
        tau: The time constant in seconds, for all channels or for each. Make it several times the
            probe's longest period.
    """

    role = "washout"
    memory = ("first",)

    def __init__(self, tau: ArrayLike, **options: Any) -> None:
        self.tau = positive("tau", tau)
        self.inputs = {"u": own_width(self.tau)}
        self.outputs = {"y": self.inputs["u"]}
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n = run.widths["y"]
        return {"first": np.zeros(n), "rate": 1 / fit("tau", self.tau, n)}

    def timing(self, run: Setup) -> Timing:
        return lag_timing(self.tau, run.widths["y"])

    @staticmethod
    @kernel
    def evaluate(t: float, u: Array, first: Array, state: Array, y: Array) -> None:
        for i in range(y.size):
            if t == 0:
                first[i] = u[i]
            y[i] = (u[i] - first[i]) - state[i]  # the state is z - u(0)

    @staticmethod
    @kernel
    def derivative(u: Array, first: Array, state: Array, rate: Array, d_state: Array) -> None:
        for i in range(state.size):
            d_state[i] = ((u[i] - first[i]) - state[i]) * rate[i]

    def icon(self) -> str:
        return r"\dfrac{\tau s}{\tau s+1}"
