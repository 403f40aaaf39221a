"""The blocks at a subsystem's edge: its ports, and the gate behind `enable` and `reset`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.model.block import Block, Setup, View
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array, fit, size, vector

# A gate's flags: evaluate outputs, move states, leave states alone, and put them back to the start.
SHOW, MOVE, IDLE, RESTART = range(4)


class Port(Block):
    """An input or output of a diagram. Once it is wired through, it is not part of the run.

    Ports:
        u: The signal from the other side.
        default: What stands in while nothing is wired to u.
        y: The signal on this side.
    """

    optional = ("u", "default")
    pure = True
    role = "constant"  # one that is left in a run stands for its default

    def __init__(self, width: int | None = None, value: ArrayLike | None = None) -> None:
        self.value = None if value is None else vector("default", value)
        self.width = None if width is None else size("width", width)
        if self.value is not None and self.value.size != 1:
            self.width = self.value.size if self.width is None else self.width
            fit("default", self.value, self.width)
        ports = "n" if self.width is None else self.width
        self.inputs, self.outputs = {"u": ports, "default": ports}, {"y": ports}
        super().__init__()

    def setup(self, run: Setup) -> Mapping[str, Any]:
        if "u" in run.wired or self.value is None:
            return {"y": View("u")}
        return {"y": fit("default", self.value, run.widths["y"])}

    @staticmethod
    @kernel
    def evaluate(u: Array, y: Array) -> None:
        for i in range(y.size):
            y[i] = u[i]


class OpenPort(Block):
    """An input that the caller writes into `value`. Where that is not finite, the default holds."""

    optional = ("default",)

    def __init__(self, port: Port, has_source: bool) -> None:
        self.inputs, self.outputs = {"default": port.outputs["y"]}, port.outputs
        self.required = port.value is None and not has_source
        self._value = np.full(1, np.nan) if port.value is None else port.value
        self.evaluate = _or_default if has_source else _or_constant
        super().__init__()

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n = run.widths["y"]
        return {"value": np.full(n, np.nan), "constant": fit("default", self._value, n)}


@kernel
def _or_default(value: Array, default: Array, y: Array) -> None:
    for i in range(y.size):
        y[i] = value[i] if abs(value[i]) < np.inf else default[i]


@kernel
def _or_constant(value: Array, constant: Array, y: Array) -> None:
    _or_default(value, constant, y)


class Gate(Block):
    """Tells the blocks of a subsystem whether to run, and when to start again.

    They are evaluated once at the start and at each restart even if they are not enabled, so that
    what they hold is an output of theirs, and never a zero outside a hard set.
    """

    inputs = {"enable": 1, "reset": 1, "outer": 4}
    outputs = {"flags": 4}
    optional = ("enable", "reset", "outer")
    memory = ("was_high", "shown")

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"unwired": [p not in run.wired for p in self.inputs], "was_high": 0, "shown": 0}

    @staticmethod
    @kernel
    def evaluate(
        t: float,
        t_mid: float,
        enable: Array,
        reset: Array,
        outer: Array,
        unwired: Array,
        was_high: Array,
        shown: Array,
        flags: Array,
    ) -> None:
        enabled = (unwired[0] != 0 or enable[0] != 0) and (unwired[2] != 0 or outer[MOVE] != 0)
        restart = outer[RESTART] != 0
        if t < t_mid:  # states jump only at a step's start, never between its stages
            restart = restart or (reset[0] > 0 and was_high[0] == 0)
            was_high[0] = 1.0 if reset[0] > 0 else 0.0
        flags[SHOW] = 1.0 if enabled or restart or shown[0] == 0 else 0.0
        flags[MOVE] = 1.0 if enabled else 0.0
        flags[IDLE] = 1.0 - flags[MOVE]
        flags[RESTART] = 1.0 if restart else 0.0
        shown[0] = 1.0
