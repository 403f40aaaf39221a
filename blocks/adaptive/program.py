"""The quadratic program of one step, solved by Goldfarb and Idnani's method.

    minimise slopes . d + d . B d / 2  subject to  floor <= level + row . d <= ceiling

for each row, with d in a box and in the hard set. The rows give way a little, so that there is
always an answer.
"""

from __future__ import annotations

import functools
import math

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.layout import SLOPES, add, inner, square
from ppdzd_blocks.blocks.numerics.half_spaces import (
    EXTRAS,
    LENGTH,
    MULTIPLIER,
    OWNER,
    SLACK,
    enforce,
    solve_lower,
    solve_upper,
)
from ppdzd_blocks.blocks.numerics.vectors import clip, copy, dot
from ppdzd_blocks.model.kernels import Kernel, compact, compiled_if, kernel, status
from ppdzd_blocks.support.checks import Array

# What the program knows of each row besides its slopes: NORM is their length, and GIVE is how far
# the row yields, in lengths of d, to a unit of force.
VALUE, FLOOR, CEILING, NORM, GIVE, FACTS = range(6)


@kernel
def _most_active(n: int, rows: int) -> int:
    return n + min(rows, 4 * n + 64) + 2  # more than n are active only if they contradict


def work_size(n: int, rows: int) -> int:
    """The length of the scratch array that `solver`'s kernel needs."""
    most = _most_active(n, rows)
    return 4 * n + rows + 1 + most * (1 + n + EXTRAS + most)


@kernel
def factorise(matrix: Array, shift: float, factor: Array, n: int) -> bool:
    """The Cholesky factor of matrix + shift I. False if that is not positive."""
    compact()
    for i in range(n):
        row, first = factor[i * n : i * n + i + 1], 0
        copy(matrix[i * n :], row)
        while first < i and row[first] == 0:  # a diagonal matrix then costs n^2, not n^3
            first += 1
        solve_lower(factor[first * n + first :], n, row[first:i])
        pivot = row[i] + shift - dot(row[first:i], row[first:])
        if not pivot > 0:
            return False
        row[i] = math.sqrt(pivot)
    return True


@kernel
def _worst(
    rows: Array, facts: Array, bounds: Array, busy: Array, d: Array, least: float, out: Array
) -> float:
    """Write the most exceeded row or bound to `out`, its sign as LENGTH. Returns by how much."""
    n, m = d.size, facts.size // FACTS
    terms, worst, owner, sign = rows.size // m, least, -1, 0.0
    for k in range(m + n):
        if busy[k] or (k < m and not facts[k * FACTS + NORM]):
            continue
        if k < m:
            fact = facts[k * FACTS :]
            value = fact[VALUE] + inner(d, rows[k * terms + SLOPES :])
            over, under = (value - fact[CEILING]) / fact[NORM], (fact[FLOOR] - value) / fact[NORM]
        else:
            over, under = d[k - m] - bounds[n + k - m], bounds[k - m] - d[k - m]
        if max(over, under) > worst:
            worst, owner, sign = max(over, under), k, 1.0 if over > under else -1.0
    if owner < 0:
        return 0.0
    for i in range(n):
        if owner < m:
            out[i] = sign * rows[owner * terms + SLOPES + i] / facts[owner * FACTS + NORM]
        else:
            out[i] = sign if i == owner - m else 0.0
    out[n + OWNER], out[n + LENGTH] = owner, sign
    out[n + SLACK] = facts[owner * FACTS + GIVE] if owner < m else 0.0
    return worst


@kernel
def _cut(aim: Array, nearest: Array, scale: Array, owner: int, least: float, out: Array) -> float:
    """Write a half-space that parts `aim` from the hard set to `out`. Returns its excess."""
    compact()
    n, excess, size = aim.size, 0.0, 0.0
    for i in range(n):
        out[i] = (aim[i] - nearest[i]) * scale[i]
        excess += square(aim[i] - nearest[i])
        size += square(aim[i]) if out[i] else 0.0
    length = math.sqrt(dot(out[:n], out))
    if not (excess > square(th.SIZE_ROUNDING) * size and excess > least * length):
        return 0.0
    for i in range(n):
        out[i] /= length
    out[n + OWNER], out[n + LENGTH], out[n + SLACK] = owner, 1.0, 0.0
    return excess / length


@kernel
def ascend(
    slopes: Array, factor: Array, rows: Array, facts: Array, bounds: Array, work: Array, d: Array,
    forces: Array,
) -> None:  # fmt: skip
    """Improve the `forces` a row at a time, and write their d. B is diagonal, and the set a box."""
    n, m = d.size, forces.size
    terms, pull, ease = rows.size // m, work[:n], work[n : 2 * n]
    copy(slopes, pull)
    for j in range(m):
        forces[j] = forces[j] if facts[j * FACTS + NORM] else 0.0
        if forces[j]:
            add(pull, forces[j] / facts[j * FACTS + NORM], rows[j * terms + SLOPES :])
    for i in range(n):
        ease[i] = 1 / square(factor[i * n + i])
        d[i] = clip(-ease[i] * pull[i], bounds[i], bounds[n + i])
    for sweep in range(th.SWEEPS):
        for j in range(m):
            fact, row = facts[j * FACTS :], rows[j * terms + SLOPES :]
            if not fact[NORM] or (sweep % th.FULL_SWEEP and not forces[j]):
                continue
            value, free, whole = fact[VALUE] + inner(d, row), 0.0, 0.0
            if not forces[j] and fact[FLOOR] <= value <= fact[CEILING]:
                continue
            for i in range(n):
                whole += row[i] * row[i] * ease[i]
                free += row[i] * row[i] * ease[i] if bounds[i] < d[i] < bounds[n + i] else 0.0
            yielding = 0.5 * (free + whole) / fact[NORM] + th.TINY
            value += yielding * forces[j]
            force = value - clip(value, fact[FLOOR], fact[CEILING])
            force /= yielding + fact[GIVE] * fact[NORM]
            add(pull, (force - forces[j]) / fact[NORM], row)
            forces[j] = force
            for i in range(n):
                d[i] = clip(-ease[i] * pull[i], bounds[i], bounds[n + i])


@functools.cache
def solver(project: Kernel) -> Kernel:
    """A kernel that writes d, and each row's force. `limits` is empty if the hard set is a box."""

    @compiled_if(project)
    def solve(
        slopes: Array, factor: Array, rows: Array, facts: Array, bounds: Array, anchor: Array,
        scale: Array, limits: Array, work: Array, d: Array, forces: Array,
    ) -> int:  # fmt: skip
        compact()
        n, m, width = d.size, forces.size, d.size + EXTRAS
        most, start = _most_active(n, m), 4 * n + m + 1
        e, aim, nearest = work[:n], work[n : 2 * n], work[2 * n : 3 * n]
        busy, z = work[3 * n : start], work[start : start + most]
        table, gram = work[start + most :], work[start + most * (1 + width) :]
        size, span = 0, th.TINY
        for i in range(n):
            e[i], span = -slopes[i], max(span, bounds[n + i] - bounds[i])
        solve_lower(factor, n, e)
        for _ in range(th.PASSES * (n + m)):
            copy(e, d)
            solve_upper(factor, n, d)
            busy[:] = 0.0
            for k in range(size):
                busy[int(table[k * width + n + OWNER])] = 1.0
            row = table[size * width : size * width + width]
            excess = _worst(rows, facts, bounds, busy, d, th.EXACT * span, row)
            if limits.size and not excess:
                for i in range(n):
                    aim[i] = anchor[i] + d[i] * scale[i]
                if status(project(aim, limits, nearest)):
                    return 1
                excess = _cut(aim, nearest, scale, m + n, th.CLOSE * math.sqrt(dot(d, d)), row)
            if not excess or size == z.size - 1:
                break
            solve_lower(factor, n, row[:n])
            norm = math.sqrt(dot(row[:n], row)) + th.TINY
            for i in range(n):
                row[i] /= norm
            least = th.SOFT_SLACK if row[n + OWNER] < m else th.HARD_SLACK
            row[n + SLACK] = max(row[n + SLACK] / norm / norm, least)
            row[n + MULTIPLIER], row[n + LENGTH] = 0.0, row[n + LENGTH] * norm
            size = enforce(table, size, gram, z, excess / norm, e)
        forces[:] = 0.0
        for k in range(size):
            row = table[k * width + n :]
            if row[OWNER] < m:
                forces[int(row[OWNER])] = max(row[MULTIPLIER], 0.0) / row[LENGTH]
        for i in range(n):
            d[i] = clip(d[i], bounds[i], bounds[n + i])
        return 0

    return solve
