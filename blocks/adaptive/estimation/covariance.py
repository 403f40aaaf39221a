"""The covariance of one channel's model, in either of two forms.

It is a full matrix, row by row. Or, where that would be too large, it keeps only the 2 by 2 blocks
of the level with its trend, and of each slope with its curvature: the diagonal, and then each
term's covariance with its partner.
"""

from __future__ import annotations

import math

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.layout import LEVEL, SLOPES, TREND, add, recentre
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array


@kernel
def diagonal_step(P: Array, terms: int) -> int:
    """The variance of term a is `P[a * diagonal_step(P, terms)]`."""
    return terms + 1 if P.size > 2 * terms else 1


@kernel
def _partner(a: int, terms: int) -> int:
    v = (terms - SLOPES) // 2
    return 1 - a if a < SLOPES else a + v if a < SLOPES + v else a - v


@kernel
def multiply(P: Array, phi: Array, out: Array) -> None:
    """out = P phi."""
    p = phi.size
    if P.size > 2 * p:
        out[:] = 0.0
        for a in range(p):
            add(out, phi[a], P[a * p :])
    else:
        for a in range(p):
            out[a] = P[a] * phi[a] + P[p + a] * phi[_partner(a, p)]


@kernel
def downdate(P: Array, spread: Array, variance: float) -> None:
    """P -= spread spread^T / variance, which keeps it symmetric to the bit, and positive."""
    p = spread.size
    root, loading = 1 / math.sqrt(variance), 1 + th.LOADING * p
    for a in range(p):
        spread[a] *= root
    if P.size > 2 * p:
        for a in range(p):
            P[a * p + a] *= loading
            add(P[a * p : a * p + p], -spread[a], spread)
    else:
        for a in range(p):
            P[a] = P[a] * loading - spread[a] * spread[a]
            P[p + a] -= spread[a] * spread[_partner(a, p)]


@kernel
def _shear(P: Array, p: int, a: int, b: int, by: float) -> None:
    """Term a gains `by` times its partner b."""
    P[a] += by * (2 * P[p + a] + by * P[b])
    P[p + a] = P[p + b] = P[p + a] + by * P[b]


@kernel
def transport(P: Array, d: Array, at_d: Array, pairs: Array) -> None:
    """P = T P T^T, where T is what `recentre` does to a model."""
    p, v = at_d.size, d.size
    if P.size == 2 * p:
        _shear(P, p, LEVEL, TREND, at_d[TREND])
        for i in range(v):
            a, b = SLOPES + i, SLOPES + v + i
            P[LEVEL] += at_d[a] * (at_d[a] * P[a] + 2 * at_d[b] * P[p + a])
            P[LEVEL] += at_d[b] * at_d[b] * P[b]
            _shear(P, p, a, b, d[i])
        return
    for a in range(1, p):
        add(P[:p], at_d[a], P[a * p :])
    for i in range(v):
        add(P[(SLOPES + i) * p : (SLOPES + i + 1) * p], d[i], P[(SLOPES + v + i) * p :])
    for h in range(pairs.size // 2):
        i, j, row = int(pairs[2 * h]), int(pairs[2 * h + 1]), P[(SLOPES + 2 * v + h) * p :]
        add(P[(SLOPES + i) * p : (SLOPES + i + 1) * p], d[j], row)
        add(P[(SLOPES + j) * p : (SLOPES + j + 1) * p], d[i], row)
    for a in range(SLOPES + v):
        recentre(P[a * p : a * p + p], d, at_d, pairs)
    for a in range(SLOPES + v):
        for b in range(a + 1, p):
            P[b * p + a] = P[a * p + b]


@kernel
def forget(P: Array, terms: int, a: int, variance: float) -> None:
    """Make term a independent of the others."""
    if P.size > 2 * terms:
        for b in range(terms):
            P[a * terms + b] = P[b * terms + a] = 0.0
    else:
        P[terms + a] = P[terms + _partner(a, terms)] = 0.0
    P[a * diagonal_step(P, terms)] = variance
