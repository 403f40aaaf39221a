"""Keeps a wild reading out of a loop that has no defence of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array, positive_number

WILD = 100.0  # times the largest reading so far. A multiplier unwinds a smaller one in good time
WARM_UP = 16  # readings other than 0, before a channel's size is known
LONGEST_SPIKE = 32  # readings in a row: one that stays for longer is taken for true


class SpikeGuard(Block):
    """Repeats a channel's last reading in place of one that is far larger than any before it.

        y = u  if |u| <= 100 max |y so far|,  else the last y

    Ports:
        u: One reading a period.
        y: The same, without spikes.

    Args:
        period: Seconds between readings.

    Attributes:
        states: `spoiled` becomes 1 if one of the very first readings, which had to be passed on
            unjudged, turns out to have been wild.
    """

    role = "hold"
    inputs = {"u": "n"}
    outputs = {"y": "n"}
    states = ("last", "largest", "second", "seen", "refused", "readings", "spoiled")

    def __init__(self, period: float, **options: Any) -> None:
        self.period = positive_number("period", period)
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"readings": np.zeros(1), "spoiled": np.zeros(1)}

    @staticmethod
    @kernel
    def evaluate(
        u: Array, last: Array, largest: Array, seen: Array, refused: Array, y: Array
    ) -> None:
        for i in range(y.size):
            wild = seen[i] >= WARM_UP and abs(u[i]) > WILD * largest[i]
            y[i] = last[i] if wild and refused[i] < LONGEST_SPIKE else u[i]

    @staticmethod
    @kernel
    def update(
        u: Array, y: Array, last: Array, largest: Array, second: Array, seen: Array,
        refused: Array, readings: Array, spoiled: Array,
    ) -> None:  # fmt: skip
        readings[0] += 1
        for i in range(y.size):
            last[i], refused[i] = y[i], 0.0 if y[i] == u[i] else refused[i] + 1
            second[i] = max(second[i], min(largest[i], abs(y[i])))
            largest[i] = max(largest[i], abs(y[i]))
            seen[i] += y[i] != 0
            if readings[0] == WARM_UP and 2 * seen[i] >= WARM_UP and largest[i] > WILD * second[i]:
                spoiled[0] = 1

    def icon(self) -> Array:
        return np.array([[0, 0.2], [0.4, 0.2], [0.5, 1], [0.6, 0.2], [1, 0.2]])
