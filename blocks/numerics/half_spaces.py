"""Project a point onto half-spaces that arrive one at a time, in the metric of a matrix.

These are the steps of Goldfarb and Idnani's dual method. With B = L L^T, everything is in the
coordinates e = L^T d, where the metric is the ordinary one. Half-space a . e <= b gives way by
`slack` times its multiplier. The active ones are a table with a row each:

    a (n values, of length 1), then MULTIPLIER, SLACK, LENGTH (of a before scaling), OWNER

`gram` is the Cholesky factor of their products, with the slacks on its diagonal.
"""

from __future__ import annotations

import math

from ppdzd_blocks.blocks.numerics.vectors import copy, dot
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array

MULTIPLIER, SLACK, LENGTH, OWNER, EXTRAS = 0, 1, 2, 3, 4
LEAST_PIVOT = 1e-14  # of its diagonal entry: a smaller pivot is rounding


@kernel
def cholesky(matrix: Array, n: int) -> None:
    """Overwrite the lower triangle with L."""
    compact()
    for i in range(n):
        row = matrix[i * n : i * n + i + 1]
        solve_lower(matrix, n, row[:i])
        row[i] = math.sqrt(max(row[i] - dot(row[:i], row), LEAST_PIVOT * row[i]))


@kernel
def solve_lower(factor: Array, stride: int, v: Array) -> None:
    """v = L^-1 v."""
    compact()
    for i in range(v.size):
        total = v[i]
        for j in range(i):
            total -= factor[i * stride + j] * v[j]
        v[i] = total / factor[i * stride + i]


@kernel
def solve_upper(factor: Array, stride: int, v: Array) -> None:
    """v = L^-T v."""
    compact()
    for i in range(v.size - 1, -1, -1):
        v[i] /= factor[i * stride + i]
        for j in range(i):
            v[j] -= factor[i * stride + j] * v[i]


@kernel
def overlap(table: Array, size: int, gram: Array, stride: int, a: Array, out: Array) -> float:
    """The squared length of the part of `a` that the first `size` rows span; `out` is that part."""
    compact()
    width = a.size + EXTRAS
    for k in range(size):
        out[k] = dot(a, table[k * width :])
    solve_lower(gram, stride, out[:size])
    return dot(out[:size], out)


@kernel
def _append(table: Array, size: int, n: int, gram: Array, stride: int) -> None:
    """Extend the factor by the table's row `size`."""
    row = table[size * (n + EXTRAS) :]
    spanned = overlap(table, size, gram, stride, row[:n], gram[size * stride :])
    gram[size * stride + size] = math.sqrt(max(1 - spanned, 0.0) + row[n + SLACK])


@kernel
def drop(table: Array, size: int, n: int, gram: Array, stride: int, gone: int) -> None:
    """Remove a row of the `size` active ones. The candidate after them moves up too."""
    compact()
    width = n + EXTRAS
    copy(table[(gone + 1) * width :], table[gone * width : size * width])
    for k in range(gone, size - 1):
        _append(table, k, n, gram, stride)


@kernel
def enforce(table: Array, size: int, gram: Array, z: Array, excess: float, e: Array) -> int:
    """Move e onto the candidate in row `size`, which it exceeds. Returns the new size."""
    compact()
    n, stride = e.size, z.size
    width = n + EXTRAS
    while True:
        candidate = table[size * width : size * width + width]
        spanned = overlap(table, size, gram, stride, candidate[:n], z)
        pivot = max(1 - spanned, 0.0) + candidate[n + SLACK]
        solve_upper(gram, stride, z[:size])
        step, blocking = excess / pivot, -1
        for k in range(size):
            if z[k] > 0 and table[k * width + n + MULTIPLIER] < step * z[k]:
                step, blocking = table[k * width + n + MULTIPLIER] / z[k], k
        z[size] = -1.0
        for k in range(size + 1):
            table[k * width + n + MULTIPLIER] -= step * z[k]
            for i in range(n):
                e[i] += step * z[k] * table[k * width + i]
        if blocking < 0:
            _append(table, size, n, gram, stride)
            return size + 1
        excess -= step * pivot
        drop(table, size, n, gram, stride, blocking)
        size -= 1
