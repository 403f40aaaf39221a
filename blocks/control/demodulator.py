"""The gradient estimate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Demodulator"]


class Demodulator(Block):
    """Multiplies the measured Lagrangian by the carrier. On average that is its gradient.

        y = (f + lam . g) carrier

    Ports:
        f: The measured cost.
        g: The measured constraints. Leave it and `lam` unwired if there are none.
        lam: The multipliers.
        carrier: A probe's carrier.
        y: The gradient plus ripple, for a `LowPass` to average.
    """

    role = "demodulator"
    inputs = {"f": 1, "g": "m", "lam": "m", "carrier": "n"}
    outputs = {"y": "n"}
    optional = ("g", "lam")

    def setup(self, run: Setup) -> Mapping[str, Any]:
        if ("g" in run.wired) != ("lam" in run.wired):
            missing = "lam" if "g" in run.wired else "g"
            raise DiagramError(
                f"its input {missing} is not connected: wire both g and lam, or neither"
            )
        return {}

    @staticmethod
    @kernel
    def evaluate(f: Array, g: Array, lam: Array, carrier: Array, y: Array) -> None:
        lagrangian = f[0]
        for j in range(g.size):
            lagrangian += lam[j] * g[j]
        for i in range(y.size):
            y[i] = lagrangian * carrier[i]

    def icon(self) -> str:
        return r"(f+\lambda^{\top}g)\cdot\mathrm{carrier}"
