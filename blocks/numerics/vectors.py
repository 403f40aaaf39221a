"""Small operations on flat vectors, for kernels."""

from __future__ import annotations

import math

from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array

EPS = math.ulp(1.0)


@kernel
def copy(source: Array, target: Array) -> None:
    compact()
    for i in range(target.size):
        target[i] = source[i]


@kernel
def dot(a: Array, b: Array) -> float:
    compact()
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
