"""What the blocks of the self-tuning loop share. They work once a frame of measurements."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.numerics.hadamard import hadamard
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array, positive_number

START_OVER = 2.0  # a trigger of this value also says that what was learnt so far is wrong


def frame_length(n: int) -> int:
    """The number of measurements that one gradient of n inputs takes."""
    return 2 * len(hadamard(n))


class FrameBlock(Block):
    """A clocked block whose ports are sized by the plant's n inputs and m constraints.

    A "channel" is f or one of g, so there are k = m + 1. A matrix travels row by row. An output
    that is worked out from a frame is valid while the block's trigger is 1, at the frame's last
    sample, and stays on its wire until the next.
    """

    def __init__(self, period: float, **options: Any) -> None:
        self.period = positive_number("period", period)
        super().__init__(**options)

    def widths(self, known: Mapping[str, int]) -> Mapping[str, int]:
        ports = {**self.inputs, **self.outputs}
        sizes = {size: known[port] for port, size in reversed(ports.items()) if port in known}
        n = sizes.get("n", sizes["n+1"] - 1 if "n+1" in sizes else None)
        m = sizes.get("m", sizes["k"] - 1 if "k" in sizes else None)
        rule: dict[int | str, int] = {
            size: size for size in ports.values() if isinstance(size, int)
        }
        if n is not None:
            rule |= {"n": n, "n+1": n + 1, "n*n": n * n}
        if m is not None:
            rule |= {"m": m, "k": m + 1}
        if n is not None and m is not None:
            rule["k*n"] = (m + 1) * n
        return {port: rule[size] for port, size in ports.items() if size in rule}


def zeros(**sizes: int) -> dict[str, Array]:
    """Arrays for `setup`, by name."""
    return {name: np.zeros(size) for name, size in sizes.items()}


@kernel
def span(slopes: Array, j: int, lengths: Array) -> float:
    """The size of channel j's gradient, with each input measured in units of `lengths`."""
    compact()
    total = 0.0
    for i in range(lengths.size):
        total += (slopes[j * lengths.size + i] * lengths[i]) ** 2
    return math.sqrt(total)


@kernel
def largest_share(move: Array, lengths: Array) -> float:
    """The largest |move_i| / lengths_i, over the inputs that have a length."""
    compact()
    largest = 0.0
    for i in range(move.size):
        if lengths[i]:
            largest = max(largest, abs(move[i]) / lengths[i])
    return largest


@kernel
def probed(amplitude: Array) -> int:
    """The number of inputs that the probe moves: all but those that equal bounds pin."""
    compact()
    total = 0
    for i in range(amplitude.size):
        total += amplitude[i] != 0
    return total


@kernel
def lagrangian_noise(sigma: Array, lam: Array) -> float:
    """The standard deviation of one measurement of f + lam . g."""
    compact()
    total = sigma[0] ** 2
    for j in range(lam.size):
        total += (lam[j] * sigma[j + 1]) ** 2
    return math.sqrt(total)
