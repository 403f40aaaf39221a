"""The covariance of one channel's model, in either of two forms.

It is a full matrix, row by row. Or, where that would be too large, it keeps three rows: the
diagonal; each term's covariance with its partner, which is the trend for the level and its
curvature for a slope; and that of each slope and curvature with the level.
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
    return terms + 1 if P.size > 3 * terms else 1


@kernel
def _partner(a: int, terms: int) -> int:
    v = (terms - SLOPES) // 2
    return 1 - a if a < SLOPES else a + v if a < SLOPES + v else a - v


@kernel
def multiply(P: Array, phi: Array, out: Array) -> None:
    """out = P phi."""
    p = phi.size
    if P.size > 3 * p:
        out[:] = 0.0
        for a in range(p):
            add(out, phi[a], P[a * p :])
    else:
        for a in range(p):
            out[a] = P[a] * phi[a] + P[p + a] * phi[_partner(a, p)]
        for a in range(SLOPES, p):
            out[a] += P[2 * p + a] * phi[LEVEL]
            out[LEVEL] += P[2 * p + a] * phi[a]


@kernel
def downdate(P: Array, spread: Array, variance: float) -> None:
    """P -= spread spread^T / variance, which keeps it symmetric to the bit, and positive."""
    p = spread.size
    root, loading = 1 / math.sqrt(variance), 1 + th.LOADING * p
    for a in range(p):
        spread[a] *= root
    if P.size > 3 * p:
        for a in range(p):
            P[a * p + a] *= loading
            add(P[a * p : a * p + p], -spread[a], spread)
    else:
        for a in range(p):
            P[a] = P[a] * loading - spread[a] * spread[a]
            P[p + a] -= spread[a] * spread[_partner(a, p)]
        v, explained = (p - SLOPES) // 2, 0.0
        for a in range(SLOPES, p):
            P[2 * p + a] -= spread[a] * spread[LEVEL]
        for a in range(SLOPES, SLOPES + v):  # what was left out must not make it indefinite
            share = P[p + a] / (P[a] + th.TINY)
            rest = P[2 * p + a + v] - share * P[2 * p + a]
            explained += P[2 * p + a] * P[2 * p + a] / (P[a] + th.TINY)
            explained += rest * rest / (abs(P[a + v] - share * P[p + a]) + th.TINY)
        P[LEVEL] = max(P[LEVEL], explained * loading)


@kernel
def _shear(P: Array, p: int, a: int, b: int, by: float) -> None:
    """Term a gains `by` times its partner b."""
    P[a] += by * (2 * P[p + a] + by * P[b])
    P[p + a] = P[p + b] = P[p + a] + by * P[b]


@kernel
def transport(P: Array, d: Array, at_d: Array, pairs: Array) -> None:
    """P = T P T^T, where T is what `recentre` does to a model."""
    p, v = at_d.size, d.size
    if P.size == 3 * p:
        _shear(P, p, LEVEL, TREND, at_d[TREND])
        for i in range(v):
            a, b = SLOPES + i, SLOPES + v + i
            with_a, with_b = (
                at_d[a] * P[a] + at_d[b] * P[p + a],
                at_d[a] * P[p + a] + at_d[b] * P[b],
            )
            P[LEVEL] += at_d[a] * (2 * P[2 * p + a] + with_a)
            P[LEVEL] += at_d[b] * (2 * P[2 * p + b] + with_b)
            P[2 * p + b] += with_b
            P[2 * p + a] += with_a + d[i] * P[2 * p + b]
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
    if P.size > 3 * terms:
        for b in range(terms):
            P[a * terms + b] = P[b * terms + a] = 0.0
    else:
        P[terms + a] = P[terms + _partner(a, terms)] = P[2 * terms + a] = 0.0
    P[a * diagonal_step(P, terms)] = variance
