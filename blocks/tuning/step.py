"""The self-tuning loop's projected primal-dual step."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

from ppdzd_blocks.blocks.numerics.half_spaces import (
    EXTRAS,
    LENGTH,
    MULTIPLIER,
    OWNER,
    SLACK,
    cholesky,
    drop,
    enforce,
    overlap,
    solve_lower,
    solve_upper,
)
from ppdzd_blocks.blocks.numerics.vectors import copy, dot
from ppdzd_blocks.blocks.tuning import thresholds as th
from ppdzd_blocks.blocks.tuning.frames import FrameBlock, lagrangian_noise, span, zeros
from ppdzd_blocks.blocks.tuning.room import Room, inner_bounds, pull_inside
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import Kernel, compact, compiled_if, declared, kernel
from ppdzd_blocks.support.checks import Array

CUT = -1.0  # the owner of a half-space from the projection. Constraint j is j, and bound i is m + i


@kernel
def _metric(
    matrix: Array, gradients: Array, variance: Array, noise: float, force: float, scale: Array,
    out: Array,
) -> None:  # fmt: skip
    """B, raised so that neither a flat direction nor the noise in a gradient makes a wild step."""
    compact()
    n = scale.size
    least = th.FLATTEST * span(gradients, 0, scale) + th.FLATTEST_EVER * force
    copy(matrix, out)
    for i in range(n):
        out[i * n + i] += least / scale[i] ** 2 + noise * math.sqrt(variance[i]) / scale[i]


@kernel
def _most_violated(
    gradients: Array, level: Array, bounds: Array, norms: Array, active: Array, d: Array,
    tolerance: float, row: Array,
) -> float:  # fmt: skip
    """Write the most exceeded constraint or bound into `row`. Returns its excess, or zero."""
    compact()
    n, m = d.size, level.size
    worst, excess, owner = tolerance, 0.0, -1
    for k in range(m + n):
        if k < m:
            violation = level[k] + dot(d, gradients[(k + 1) * n :])
        else:
            violation = max(bounds[k - m] - d[k - m], d[k - m] - bounds[n + k - m])
        if norms[k] > 0 and violation > worst * norms[k] and not active[k]:
            worst, excess, owner = violation / norms[k], violation, k
    row[n + OWNER] = owner
    if owner >= m:
        row[:n] = 0.0
        row[owner - m] = -1.0 if d[owner - m] < bounds[owner - m] else 1.0
    elif owner >= 0:
        copy(gradients[(owner + 1) * n :], row[:n])
    return excess


@kernel
def _cutting_plane(trial: Array, nearest: Array, scale: Array, row: Array) -> float:
    """Write a half-space that parts `aim` from the set to `row`. Returns its excess, or zero."""
    compact()
    n, size = trial.size, 0.0
    for i in range(n):
        row[i] = trial[i] - nearest[i]
        if row[i]:
            size += (abs(trial[i]) + scale[i]) ** 2
    row[n + OWNER] = CUT
    excess = dot(row[:n], row)
    return excess if excess > th.SHORTEST_CUT**2 * size else 0.0


@kernel
def _noise_response(
    table: Array, size: int, gram: Array, z: Array, factor: Array, v: Array, freedom: Array,
    stiffness: Array,
) -> None:  # fmt: skip
    compact()
    n, width = v.size, v.size + EXTRAS
    for k in range(size - 1, -1, -1):
        if table[k * width + n + OWNER] == CUT:  # several cuts of a curved face would pin d down
            drop(table, size, n, gram, z.size, k)
            size -= 1
    for i in range(n):
        v[:] = 0.0
        v[i] = 1.0
        solve_lower(factor, n, v)
        freedom[i] = max(0.0, dot(v, v) - overlap(table, size, gram, z.size, v, z))
    stiffness[:] = 0.0
    for k in range(size):
        owner = int(table[k * width + n + OWNER])
        if owner < stiffness.size:
            z[:size] = 0.0
            z[k] = 1 / table[k * width + n + LENGTH]
            solve_lower(gram, z.size, z[:size])
            stiffness[owner] = dot(z[:size], z)


@functools.cache
def _step(project: Kernel) -> Kernel:
    pull = pull_inside(project)

    @compiled_if(project)
    def evaluate(
        gradients: Array, mu: Array, centre: Array, variance: Array, sigma: Array, matrix: Array,
        force: Array, x: Array, lam: Array, backoff: Array, wanted: Array, scale: Array, go: Array,
        room: Array, limits: Array, stretched: Array, metric: Array, factor: Array, table: Array,
        gram: Array, z: Array, work: Array,
        d: Array, p: Array, xi: Array, pushed: Array, freedom: Array, stiffness: Array,
    ) -> int:  # fmt: skip
        compact()
        if not go[0]:
            return 0
        n, m, width = x.size, mu.size, x.size + EXTRAS
        e, v, nearest, level, slack = xi, pushed, freedom, p, stiffness  # scratch, until the end
        bounds, norms, active = work[: 2 * n], work[2 * n : 3 * n + m], work[3 * n + m :]
        unit = force[0] if force[0] else 1.0
        _metric(matrix, gradients, variance, lagrangian_noise(sigma, lam), unit, scale, metric)
        copy(metric, factor)
        cholesky(factor, n)

        # The gradient step, from the gradient at x.
        inner_bounds(wanted, room, bounds)
        for i in range(n):
            v[i] = x[i] - centre[i]
            bounds[i], bounds[n + i] = bounds[i] - x[i], bounds[n + i] - x[i]
            norms[m + i] = 1 / factor[i * n + i]
        for i in range(n):
            e[i] = -gradients[i] - dot(v, metric[i * n :])
        solve_lower(factor, n, e)
        for j in range(m):
            copy(gradients[(j + 1) * n :], v)
            solve_lower(factor, n, v)
            norms[j] = math.sqrt(dot(v, v))
            slack[j] = span(gradients, j + 1, scale) ** 2 / (th.PENALTY * unit)
            level[j] = mu[j] + backoff[j] + slack[j] * lam[j]

        # Its projection, onto one exceeded half-space after another.
        size, passes = 0, th.PASSES * (n + m)
        while True:
            copy(e, d)
            solve_upper(factor, n, d)
            active[:] = 0.0
            for k in range(size):
                active[int(table[k * width + n + OWNER])] = 1.0  # a cut marks the spare last entry
            row, length = table[size * width : size * width + width], math.sqrt(dot(e, e))
            tolerance = th.FACE_TOLERANCE * length
            excess = _most_violated(gradients, level, bounds, norms, active, d, tolerance, row)
            last = passes == 0 or size == z.size - 1
            if last or not excess:
                for i in range(n):
                    v[i] = x[i] + d[i]
                if pull(v, wanted, room, limits, stretched, nearest):
                    return 1
                excess = _cutting_plane(v, nearest, scale, row) if room.size > 3 * n else 0.0
            if last or not excess:
                break
            solve_lower(factor, n, row[:n])
            norm, owner = math.sqrt(dot(row[:n], row)), int(row[n + OWNER])
            if owner == CUT and excess < th.CUT_TOLERANCE * length * norm:
                break
            for i in range(n):
                row[i] /= norm
            soft = 0 <= owner < m
            row[n + SLACK] = max(slack[owner] / norm**2, th.SOFT_SLACK) if soft else th.HARD_SLACK
            row[n + MULTIPLIER], row[n + LENGTH] = 0.0, norm
            size = enforce(table, size, gram, z, excess / norm, e)
            passes -= 1

        p[:] = 0.0
        for i in range(n):
            d[i], xi[i] = nearest[i] - x[i], gradients[i]
        for k in range(size):
            row = table[k * width + n :]
            j = int(row[OWNER])
            if 0 <= j < m:
                most = th.MAX_MULTIPLIER * unit / span(gradients, j + 1, scale)
                p[j] = min(max(row[MULTIPLIER], 0.0) / row[LENGTH], most)
                for i in range(n):
                    xi[i] += p[j] * gradients[(j + 1) * n + i]

        _noise_response(table, size, gram, z, factor, v, freedom, stiffness)
        for i in range(n):
            pushed[i] = dot(d, metric[i * n :])
        return 0

    return evaluate


class PrimalDualStep(FrameBlock):
    """One implicit step of the projected primal-dual dynamics, on the measured gradients.

        d = Proj_B(x - B^-1 xi) - x,  xi = grad f + J^T p
        p = max(0, lam + rho (mu + backoff + J d))

    Proj_B projects onto the hard set, less room to probe, in the metric of B. Each equation holds
    with the other's result, which is stable for any rho, so rho is large and needs no tuning.

    Ports:
        gradients, mu, centre, variance: From the filter.
        matrix, force: From the curvature estimate.
        x, lam, backoff: From the primal and dual updates.
        sigma, wanted, scale: The noise, the next amplitude and the size of x.
        go: The trigger.
        d, p: The step of x, and where the multipliers are heading.
        xi: The gradient of the Lagrangian.
        pushed: B d.
        freedom, stiffness: What d . B d gains from unit noise in each input's gradient, and in
            each constraint's value.

    Args:
        period: Seconds between measurements.
        space: The hard set and its room.
    """

    inputs = {
        "gradients": "k*n", "mu": "m", "centre": "n", "variance": "n", "matrix": "n*n", "force": 1,
        "x": "n", "lam": "m", "backoff": "m", "sigma": "k", "wanted": "n",
        "scale": "n", "go": 1,
    }  # fmt: skip
    outputs = {"d": "n", "p": "m", "xi": "n", "pushed": "n", "freedom": "n", "stiffness": "m"}

    def __init__(self, period: float, space: Room, **options: Any) -> None:
        self._space, self.hard_set = space, space.hard_set
        self.evaluate = _step(declared(self.hard_set, "project"))
        super().__init__(period, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n, m = run.widths["x"], run.widths["mu"]
        most = n + min(m, th.ROWS_PER_INPUT * n + th.SPARE_ROWS) + 2  # with a cut and a candidate
        return {
            **self._space.arrays(),
            **zeros(metric=n * n, factor=n * n, table=most * (n + EXTRAS), gram=most**2, z=most),
            **zeros(work=4 * n + 2 * m + 1),
        }

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        return f"the projection onto {self.hard_set!r} failed: rescale the set, or give `scale`"

    def icon(self) -> str:
        return r"\mathrm{Proj}(x-B^{-1}\xi)-x"
