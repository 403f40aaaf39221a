"""The `Optimizer`'s model of the plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.covariance import diagonal_step, transport
from ppdzd_blocks.blocks.adaptive.kalman import (
    HABITS,
    LENGTHS,
    OFFSET,
    PROBE_ERROR,
    ROUGHNESS,
    SLOPE_ERROR,
    STEP,
    absorb,
    begin,
    forget_context,
)
from ppdzd_blocks.blocks.adaptive.layout import (
    ADVANCE,
    FIELDS,
    LEVEL,
    SIZE,
    SLIP,
    SLOPES,
    TREND,
    UNUSED,
    VERDICT,
    AdaptiveBlock,
    Layout,
    index,
    recentre,
    regressors,
    square,
)
from ppdzd_blocks.blocks.numerics.vectors import copy, dot
from ppdzd_blocks.blocks.tuning.frames import zeros
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array


@kernel
def _part(whole: Array, count: int, which: int) -> Array:
    size = whole.size // count
    return whole[which * size : which * size + size]


@kernel
def _age(P: Array, terms: int, drift: Array, readings: float) -> float:
    """Add the drift of so many readings. Returns what the level's variance gained."""
    step = diagonal_step(P, terms)
    gained = readings * (drift[0] + drift[1] * (readings * readings - 1) / 3)
    P[LEVEL] += gained
    P[TREND * step] += readings * drift[1]
    for a in range(SLOPES, terms):
        P[a * step] += readings * drift[2]
    return gained


@kernel
def _change_cells(
    birth: Array, cell: Array, pairs: Array, means: Array, covariances: Array, centres: Array,
    visited: Array, notes: Array, habits: Array, d: Array, at_d: Array,
) -> None:  # fmt: skip
    """Start a cell from its neighbour, or forget the context's terms if its scale has changed."""
    compact()
    cells, k, p, v = visited.size, notes.size // FIELDS, at_d.size, d.size
    n = centres.size // cells
    if birth[0]:
        parent, child = index(cell[0], cells), index(birth[0] - 1, cells)
        copy(_part(means, cells, parent), _part(means, cells, child))
        copy(_part(covariances, cells, parent), _part(covariances, cells, child))
        copy(_part(centres, cells, parent), _part(centres, cells, child))
        visited[child] = visited[parent]
        for i in range(v):
            d[i] = 0.0 if i < n else cell[1 + i - n]
        regressors(d, pairs, at_d)
        for c in range(k):
            P = _part(covariances, cells * k, child * k + c)
            for a in range(SLOPES, p):
                P[a * diagonal_step(P, p)] += habits[c * HABITS + ROUGHNESS] * dot(d, d)
            recentre(_part(means, cells * k, child * k + c), d, at_d, pairs)
            transport(P, d, at_d, pairs)
    for row in range(cells * k if birth[1] else 0):
        model, P = _part(means, cells * k, row), _part(covariances, cells * k, row)
        forget_context(model, P, notes[row % k * FIELDS + SIZE], n, v, pairs)


@kernel
def _measure(u: Array, d: Array, full: bool, lengths: Array) -> None:
    """Fill in the `lengths` of an offset u, of which d is the step."""
    step, probe = dot(d, d), 0.0
    for i in range(u.size):
        probe += square(u[i] - d[i])
    coupling = 0.0 if full else 1.0  # the Hessian's entries that are left out are errors too
    lengths[STEP], lengths[OFFSET] = step, dot(u, u)
    lengths[PROBE_ERROR] = probe * probe * (th.PROBE_BLUR * (probe + step) + coupling)
    lengths[SLOPE_ERROR] = step * (th.SLOPE_BLUR * step + coupling)


@kernel
def _is_sound(model: Array, P: Array, habit: Array) -> bool:
    total, step = habit[ROUGHNESS], diagonal_step(P, model.size)
    for a in range(model.size):
        total += model[a] * model[a] + abs(P[a * step])
    return total < th.HUGE


class PlantModel(AdaptiveBlock):
    """A Kalman filter for each channel, which holds a quadratic model that may drift.

        y = level + slopes . u + u . Hessian u / 2,  u = (point - anchor) / scale

    The anchor follows the set points that are accepted, and each move blurs the Hessian by the
    third derivative, which is learnt. A reading far from its prediction is suspect, and is left
    out. A second that agrees with it makes a jump of the level, and leaves the slopes alone.

    Ports:
        y, point, tried, seen, fresh: A measurement, from the readings.
        accept: Whether the anchor moves to the set point that was tried.
        variance, warming, drift: From the estimates of noise and drift.
        cell, birth: The local model in use, and changes to the cells. Zero if unwired.
        estimate, doubt: Each channel's terms, and their variances.
        anchor: The model's centre, which is the best set point that has been measured.
        report, probed: On each channel's last reading, and the probe that it answered.

    Args:
        layout: The sizes.
        x0: The first anchor.
        jacobian: Rough slopes of the measurements to start from, or None.
        first: The first channel to learn: 1 if the cost is known.
    """

    reads = "y point tried seen fresh accept variance warming drift cell birth"
    writes = "estimate doubt anchor report probed"
    optional = ("cell", "birth")
    states = ("means", "covariances", "centres", "visited", "clock", "notes", "habits", "last")

    def __init__(
        self, layout: Layout, x0: ArrayLike, jacobian: Array | None, first: int, **options: Any
    ) -> None:
        self.x0, self.first = x0, first
        self.rough = np.zeros(0) if jacobian is None else jacobian * layout.scale
        super().__init__(layout, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        of = self.layout
        k, p, v, rows = of.channels, of.terms, of.variables, of.cells * of.channels
        return {
            **zeros(means=rows * p, covariances=rows * of.entries, visited=of.cells, clock=1),
            **zeros(notes=k * FIELDS, habits=k * HABITS, last=of.n, lengths=LENGTHS),
            **zeros(u=v, d=v, work=4 * p),
            "centres": np.tile(self.x0, of.cells),
            "full": of.pairs.size == v * (v - 1),
        }

    @staticmethod
    @kernel
    def evaluate(
        cell: Array, means: Array, covariances: Array, centres: Array, visited: Array,
        notes: Array, last: Array,
        estimate: Array, doubt: Array, anchor: Array, report: Array, probed: Array,
    ) -> None:  # fmt: skip
        cells, k = visited.size, notes.size // FIELDS
        here, p = index(cell[0], cells), estimate.size // k
        copy(_part(means, cells, here), estimate)
        copy(_part(centres, cells, here), anchor)
        copy(notes, report)
        copy(last, probed)
        for c in range(k):
            P = _part(covariances, cells * k, here * k + c)
            step = diagonal_step(P, p)
            for a in range(p):
                doubt[c * p + a] = max(P[a * step], 0.0)

    @staticmethod
    @kernel
    def update(
        y: Array, point: Array, tried: Array, seen: Array, fresh: Array, accept: Array,
        variance: Array, warming: Array, drift: Array, cell: Array, birth: Array,
        scale: Array, pairs: Array, rough: Array, first: Array, full: Array,
        means: Array, covariances: Array, centres: Array, visited: Array, clock: Array,
        notes: Array, habits: Array, last: Array,
        u: Array, d: Array, work: Array, lengths: Array,
    ) -> None:  # fmt: skip
        phi, at_d = _part(work, 4, 0), _part(work, 4, 1)
        spread, blur = _part(work, 4, 2), _part(work, 4, 3)
        if birth[0] or birth[1]:
            _change_cells(
                birth, cell, pairs, means, covariances, centres, visited, notes, habits, d, at_d
            )
        if not fresh[0]:
            return
        cells, k, n, v, p = visited.size, y.size, point.size, u.size, phi.size
        here = index(seen[0], cells)
        centre, away = _part(centres, cells, here), clock[0] - visited[here]
        visited[here] = clock[0] = clock[0] + 1
        for i in range(v):
            u[i] = (point[i] - centre[i]) / scale[i] if i < n else seen[1 + i - n]
            d[i] = (tried[i] - centre[i]) / scale[i] if i < n else 0.0
        for i in range(n):
            last[i] = u[i] - d[i]
        _measure(u, d, full[0] != 0, lengths)
        regressors(u, pairs, phi)
        probe = 0.0 if warming[0] else dot(u[:n], u)
        if accept[0]:
            copy(tried, centre)
        else:
            d[:] = 0.0
        regressors(d, pairs, at_d)
        at_d[TREND] = 1.0

        for c in range(int(first[0]), k):
            model = _part(means, cells * k, here * k + c)
            P = _part(covariances, cells * k, here * k + c)
            note, habit, rates = _part(notes, k, c), _part(habits, k, c), _part(drift, k, c)
            note[VERDICT], note[ADVANCE] = UNUSED, 0.0
            note[SLIP] = _age(P, p, rates, away) if away > 0 else 0.0
            present = abs(y[c]) < th.MISSING
            if present and not note[SIZE]:
                slopes = rough[(c - 1) * n : c * n] if c else rough[:0]
                begin(model, P, note, habit, y[c], variance[c], probe, slopes, n, v, pairs)
                for other in range(cells if note[SIZE] else 0):
                    copy(model, _part(means, cells * k, other * k + c))
                    copy(P, _part(covariances, cells * k, other * k + c))
            if not note[SIZE]:
                continue
            if present:
                noise = variance[c] + square(th.ROUNDING * y[c]) + th.TINY
                absorb(model, P, note, habit, y[c], noise, phi, lengths, n, v, pairs, spread, blur)
            else:
                model[TREND] *= th.LOST_TREND
            note[ADVANCE] += model[TREND]
            for i in range(n):
                note[SLIP] += abs(P[(SLOPES + i) * diagonal_step(P, p)]) * d[i] * d[i]
            recentre(model, d, at_d, pairs)
            transport(P, d, at_d, pairs)
            _age(P, p, rates, 1.0)
            if not _is_sound(model, P, habit):
                for other in range(cells):
                    _part(means, cells * k, other * k + c)[:] = 0.0
                    _part(covariances, cells * k, other * k + c)[:] = 0.0
                note[:] = 0.0
                habit[:] = 0.0

    def icon(self) -> str:
        return r"\theta+K(y-\varphi^T\theta)"
