"""The scope."""

from __future__ import annotations

from typing import Any

import numpy as np

from ppdzd_blocks.blocks.signals.routing import MOST_PORTS
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.support.checks import Array, size

__all__ = ["Scope"]


class Scope(Block):
    """Records the signals that are wired into it, whatever `record` says, and changes nothing.

    `run.plot()` shows every scope, and `run.plot(name)` one of them, with a panel for each input.

    Ports:
        u0, u1, ...: The signals, of any widths. `scope[i]` is the i-th.

    Args:
        n: The number of inputs.
    """

    def __init__(self, n: int = 1, **options: Any) -> None:
        self.n = size("n", n, 1, MOST_PORTS)
        self.inputs = {f"u{i}": f"n{i}" for i in range(self.n)}
        super().__init__(**options)

    def icon(self) -> Array:
        x = np.linspace(0, 1, 41)
        response = 0.62 * (1 - np.exp(-4 * x) * np.cos(13 * x))
        return np.vstack([[(0, 1), (0, 0), (1, 0)], np.column_stack([x, response])])
