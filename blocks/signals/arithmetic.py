"""Arithmetic channel by channel, where a scalar goes with a vector of any width."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.signals.routing import MOST_PORTS
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.stock.form import broadcast, channel
from ppdzd_blocks.support.checks import Array, show, size
from ppdzd_blocks.support.errors import DiagramError, choices

__all__ = ["Divide", "MinMax", "Multiply"]

PRODUCT, MIN, MAX = range(3)


class _Reduction(Block):
    """Combines several inputs channel by channel, or the channels of a single input."""

    pure = True
    outputs = {"y": "n"}
    _operation = PRODUCT

    def __init__(self, n: int, **options: Any) -> None:
        self.n = size("n", n, 1, MOST_PORTS)
        self.inputs = {f"u{i}": f"n{i}" for i in range(self.n)}
        super().__init__(**options)

    def widths(self, known: Mapping[str, int]) -> Mapping[str, int]:
        return broadcast(known, list(self.inputs)) if self.n > 1 else {"y": 1}

    def setup(self, run: Setup) -> Mapping[str, Any]:
        if self.n == 1 and not run.widths["u0"]:
            raise DiagramError("its input has no channels: wire a signal of width 1 or more")
        sizes = [run.widths[port] for port in self.inputs]
        return {"sizes": sizes if self.n > 1 else np.ones(sizes[0]), "operation": self._operation}

    @staticmethod
    @kernel
    def evaluate(joined: Array, sizes: Array, operation: Array, y: Array) -> None:
        for i in range(y.size):
            result, start = 0.0, 0
            for k in range(sizes.size):
                value = joined[start if sizes[k] == 1 else start + i]
                start += int(sizes[k])
                if k == 0:
                    result = value
                elif operation[0] == PRODUCT:
                    result *= value
                else:
                    result = min(result, value) if operation[0] == MIN else max(result, value)
            y[i] = result


class Multiply(_Reduction):
    """The product of its inputs, channel by channel. A scalar goes with a vector of any width.

        y_i = u0_i u1_i ...

    Ports:
        u0, u1, ...: The factors.
        y: Their product.

    Args:
        n: The number of inputs. With 1, y is the product of that input's channels.
    """

    def __init__(self, n: int = 2, **options: Any) -> None:
        super().__init__(n, **options)

    def icon(self) -> str:
        return r"\odot" if self.n > 1 else r"\prod"


class MinMax(_Reduction):
    """The least or the greatest of one input's channels, or of several inputs channel by channel.

        y = min over i of u0_i,  or  y_i = min(u0_i, u1_i, ...)

    Ports:
        u0, u1, ...: The signals. A scalar goes with a vector of any width.
        y: Their minimum or maximum.

    Args:
        function: "min" or "max".
        n: The number of inputs.
    """

    def __init__(self, function: str, n: int = 1, **options: Any) -> None:
        if function not in (names := ("min", "max")):
            raise DiagramError(f"function is {function!r}: {choices(function, names)}")
        self.function, self._operation = function, MIN if function == "min" else MAX
        super().__init__(n, **options)

    def icon(self) -> str:
        return "\\" + self.function


class Divide(Block):
    """One input over the other, channel by channel. A divisor of zero fails the run.

        y_i = u0_i / u1_i

    Ports:
        u0, u1: The dividend and the divisor. A scalar goes with a vector of any width.
        y: The quotient.
    """

    pure = True
    inputs = {"u0": "n0", "u1": "n1"}
    outputs = {"y": "n"}

    def widths(self, known: Mapping[str, int]) -> Mapping[str, int]:
        return broadcast(known, list(self.inputs))

    @staticmethod
    @kernel
    def evaluate(u0: Array, u1: Array, y: Array) -> int:
        for i in range(y.size):
            if channel(u1, i) == 0:
                return 1
            y[i] = channel(u0, i) / channel(u1, i)
        return 0

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        return f"its divisor is {show(arrays['u1'])}: keep it away from zero, as with a CLIP"

    def icon(self) -> str:
        return r"\dfrac{u_0}{u_1}"
