"""The nearest point of a polytope.

This is the dual active-set method of Goldfarb and Idnani (Mathematical Programming 27, 1983), for
the Euclidean distance. It starts at the given point and takes in the most violated face, letting
go of any whose multiplier falls to zero on the way. The active faces stay independent, so repeated
rows and crowded corners need no special care. It keeps nothing between calls.

A row counts as met only if it holds by more than the rounding of any way to evaluate it, and an
active row is held a little farther in than that.
"""

from __future__ import annotations

import math

import numpy as np

from ppdzd_blocks.blocks.numerics.vectors import EPS
from ppdzd_blocks.engine.jit.calling import cached_njit
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array

# The head of the data. MARGIN is relative to the size of a row's terms. FLOOR is for a row whose
# terms are all zero.
ROWS, MARGIN, FLOOR, HEAD = range(4)
FLOOR_SHARE = 1e-25
DEPTHS = (2.0, 32.0, 512.0, 8192.0)  # margins to go in by; the later ones if rounding makes a cycle
CORRECTIONS = 40  # each gains up to 16 digits, and a point may be 300 digits away


def pack(A: Array, b: Array, margin: float, size: float) -> Array:
    """The data for `project`, from rows of unit length and the size of the smallest feature."""
    (m, n), most = A.shape, min(A.shape) + 1
    scratch = np.zeros(most * (n + most + 3))
    return np.concatenate([[m, margin, FLOOR_SHARE * size], np.c_[A, b].ravel(), scratch])


@kernel
def _excess(data: Array, row: int, x: Array) -> tuple[float, float]:
    """a . x - b for a row, and the margin that covers its rounding."""
    start = HEAD + row * (x.size + 1)
    excess, terms = -data[start + x.size], abs(data[start + x.size])
    for i in range(x.size):
        term = data[start + i] * x[i]
        excess += term
        terms += abs(term)
    return excess, data[MARGIN] * terms


@kernel
def _most_violated(data: Array, x: Array) -> int:
    worst, most = -1, -math.inf
    for row in range(int(data[ROWS])):
        excess, margin = _excess(data, row, x)
        if not excess + margin <= 0 and (worst < 0 or excess > most):
            worst, most = row, excess
    return worst


@kernel
def _search(v: Array, data: Array, x: Array, depth: float) -> bool:
    """Move x from v to the nearest point. False if there is none, or rounding hides it."""
    compact()
    m, n = int(data[ROWS]), v.size
    most = min(m, n) + 1
    # The active rows are L Q, with Q orthonormal and L lower triangular. These are places in data.
    Q = HEAD + m * (n + 1)
    L = Q + most * n
    active = L + most * most
    multiplier, work = active + most, active + 2 * most
    for i in range(n):
        x[i] = v[i]
    count = factored = 0
    entering = False
    for _ in range(20 * (m + n) + 50):
        if not entering:
            row = _most_violated(data, x)
            if row < 0:
                return True
            data[active + count], data[multiplier + count], entering = row, 0.0, True

        length = 0.0
        for k in range(factored, count + 1):  # Gram-Schmidt, twice over for accuracy
            for i in range(n):
                data[Q + k * n + i] = data[HEAD + int(data[active + k]) * (n + 1) + i]
            for j in range(k):
                data[L + k * most + j] = 0.0
            for _ in range(2):
                for j in range(k):
                    along = 0.0
                    for i in range(n):
                        along += data[Q + j * n + i] * data[Q + k * n + i]
                    for i in range(n):
                        data[Q + k * n + i] -= along * data[Q + j * n + i]
                    data[L + k * most + j] += along
            length = 0.0
            for i in range(n):
                length += data[Q + k * n + i] ** 2
            data[L + k * most + k] = length = math.sqrt(length)
            for i in range(n):
                data[Q + k * n + i] /= length if length else 1.0

        # As the entering multiplier grows by one, the others fall by `work`.
        step, leaving, spread = math.inf, -1, 1.0
        for j in range(count - 1, -1, -1):
            rate = data[L + count * most + j]
            for k in range(j + 1, count):
                rate -= data[L + k * most + j] * data[work + k]
            data[work + j] = rate = rate / data[L + j * most + j]
            spread += abs(rate)
            if rate > 0 and data[multiplier + j] / rate < step:
                step, leaving = data[multiplier + j] / rate, j
        if count < n and length > 4 * EPS * min(spread, 64.0):
            excess, margin = _excess(data, int(data[active + count]), x)
            full = max(excess + depth * margin, 0.0) / length / length
            if full <= step:
                step, leaving = full, -1
            for i in range(n):
                x[i] -= step * length * data[Q + count * n + i]
        if not step < math.inf:
            return False
        for j in range(count):
            data[multiplier + j] = max(data[multiplier + j] - step * data[work + j], 0.0)
        data[multiplier + count] += step

        if leaving >= 0:
            for j in range(leaving, count):
                data[active + j] = data[active + j + 1]
                data[multiplier + j] = data[multiplier + j + 1]
            count, factored = count - 1, leaving
            continue
        count += 1
        factored, entering = count, False

        for _ in range(CORRECTIONS):  # put x back on the active faces, which rounding has left
            largest, settled = 0.0, True
            for i in range(n):
                largest = max(largest, abs(x[i]))
            floor = depth * (data[FLOOR] + FLOOR_SHARE * largest)
            for k in range(count):
                excess, margin = _excess(data, int(data[active + k]), x)
                miss = excess + depth * margin + floor
                settled &= abs(miss) <= 0.75 * margin + 0.5 * floor
                for j in range(k):
                    miss -= data[L + k * most + j] * data[work + j]
                data[work + k] = miss / data[L + k * most + k]
            if settled:
                break
            for k in range(count):
                for i in range(n):
                    x[i] -= data[work + k] * data[Q + k * n + i]
    return False


@cached_njit
def project(v: Array, data: Array, out: Array) -> int:
    """Write the nearest point into `out`. Returns 1 if none is found."""
    for depth in DEPTHS:
        if _search(v, data, out, depth):
            return 0
    return 1
