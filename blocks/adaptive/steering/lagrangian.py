"""The gradient, the Jacobian and the Hessian B of the step's quadratic program."""

from __future__ import annotations

from math import sqrt
from typing import Annotated

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import (
    Basis,
    Move,
    Terms,
    recentre,
    regressors,
    second_order,
)
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import Binding, Bounds, Estimate, Outlook, Pace
from ppdzd_blocks.blocks.adaptive.steering.program import Program
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import axpy, cholesky, copy, dot
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Matrix, Record, Table, Vector


class Local(Record):
    """The models as the step uses them, and their Lagrangian f + lam . g."""

    R: Annotated[Vector, "variance"]
    bias: Vector
    lam: Annotated[Vector, "weights"]
    active: Binding
    pace: Pace
    basis: Basis
    whole: Vector  # the values of the inputs that take whole numbers, which the step leaves alone
    box: Bounds
    caution: float  # by how much steps are shortened where the covariances are reduced
    theta: Annotated[Table[Terms], "local"]
    lagrangian: Terms
    outlook: Outlook
    B: Matrix
    move: Move


@kernel
def pinned(local: Local, i: int) -> float:
    """The value of an input that takes whole numbers."""
    return clip(local.whole[i], local.box.lower[i], local.box.upper[i])


@kernel
def localise(model: Estimate, local: Local) -> None:
    """Move the models to the present context, and shrink curvature that noise may have made up.

    H *= H^2 / (H^2 + its variance), for each entry
    """
    move, n = local.move, model.anchor.size
    for i, anchor in enumerate(model.anchor):
        move.d[i] = (
            (pinned(local, i) - anchor) / local.basis.scale[i] if local.basis.is_whole[i] else 0.0
        )
    copy(model.cell.offset, move.d[n:])
    regressors(move.d, move.pairs, move.phi_d)
    for c, theta in enumerate(local.theta):
        copy(model.theta[c].flat, theta.flat)
        if dot(move.d, move.d):
            recentre(theta, move)
        theta.level += local.bias[c]
        for i in range(n):
            theta.slopes[i] *= 1 - local.basis.is_whole[i]
        noisy = min(local.R[c] / (model.report[c].S + th.TINY), 1.0)
        noisy *= th.CURVATURE_DOUBT if c else 1.0
        H, variances = second_order(theta), second_order(model.variances[c])
        for a in range(H.size):
            H[a] *= square(H[a]) / (square(H[a]) + noisy * variances[a] + th.TINY)
    move.d[:] = 0.0
    _sum_lagrangian(model, local)


@kernel
def _sum_lagrangian(model: Estimate, local: Local) -> None:
    """Write the Lagrangian's terms, its outlook, and its Hessian as B."""
    compact()
    n, total, outlook, B = model.anchor.size, local.lagrangian, local.outlook, local.B
    copy(local.theta[0].flat, total.flat)
    copy(model.variances[0].slopes[:n], outlook.slope_variance)
    for j, lam in enumerate(local.lam):
        if lam:
            axpy(lam, local.theta[j + 1].flat, total.flat)
            axpy(square(lam), model.variances[j + 1].slopes[:n], outlook.slope_variance)
    B[:] = 0.0
    is_whole = local.basis.is_whole
    for i in range(n):
        B[i, i] = 0.0 if is_whole[i] else total.curvatures[i]
        outlook.curvature[i], outlook.slope[i] = abs(total.curvatures[i]), abs(total.slopes[i])
        outlook.slope_variance[i] = min(outlook.slope_variance[i], th.HUGE)
    for h, pair in enumerate(local.move.pairs):
        if pair.j < n and not (is_whole[pair.i] or is_whole[pair.j]):
            B[pair.i, pair.j] = B[pair.j, pair.i] = total.couplings[h]


@kernel
def linearise(model: Estimate, local: Local, radius: float, qp: Program) -> float:
    """Write the program's gradient and Jacobian. Returns the size of f's slope, as a unit."""
    n, cost, unit = qp.d.size, local.theta[0], 0.0
    copy(cost.slopes[:n], qp.gradient)
    for i in range(n):
        unit += square(cost.slopes[i]) + square(cost.curvatures[i] * radius)
        unit += model.variances[0].slopes[i]
    unit = sqrt(unit) + th.NEGLIGIBLE * model.report[0].size
    unit = unit if unit > th.TINY else 1.0
    for j in range(local.lam.size):
        copy(local.theta[j + 1].slopes[:n], qp.J[j])
        norm = sqrt(dot(qp.J[j], qp.J[j]))
        real = norm > th.NEGLIGIBLE * model.report[j + 1].size + th.TINY
        qp.constraints[j].norm = norm if real else 0.0
    for constraint in qp.constraints:
        constraint.give = radius / (th.PENALTY * unit)
    return unit


@kernel
def factor_hessian(local: Local, radius: float, unit: float, convex: bool, qp: Program) -> float:
    """Damp B, make it positive, and write its Cholesky factor. Returns the stiffness that it got.

        B += (standard deviation of the Lagrangian's slopes) / radius, on the diagonal

    With `convex`, each negative curvature changes its sign first.
    """
    compact()
    B, outlook, caution = local.B, local.outlook, local.caution
    for i in range(len(B)):
        damping = th.DAMPING * sqrt(outlook.slope_variance[i]) / radius
        damping *= th.LAG_DAMPING if local.pace.lagging else 1.0
        if convex or caution > 1:
            B[i, i] = caution * outlook.curvature[i] + (caution - 1) * damping
        B[i, i] += damping
    least = th.FLATTEST * unit / radius
    stiffness, shift = 0.0, least
    if not cholesky(B, qp.L, 0.5 * least):
        stiffness, extra = _stiffen(B, local.active, qp), 0.5 * least
        while not cholesky(B, qp.L, extra) and extra < th.HUGE:
            extra = max(3 * extra, th.FLATTEST * stiffness, th.TINY)
        shift = max(least, th.SHIFT_MARGIN * extra)
    cholesky(B, qp.L, shift)
    return stiffness


@kernel
def _stiffen(B: Matrix, active: Binding, qp: Program) -> float:
    """B += stiffness a a^T, for the unit normal a of each active limit and bound.

    That leaves B alone along those limits, which is the only place where it has to be positive.
    """
    compact()
    stiffness = th.STIFFENING * sqrt(dot(B.ravel(), B.ravel()))
    for j in range(active.limits.size):
        row, norm = qp.J[j], qp.constraints[j].norm
        if active.limits[j] and norm:
            for i in range(row.size):
                axpy(stiffness / square(norm) * row[i], row, B[i])
    for i in range(len(B)):
        B[i, i] += stiffness * active.bounds[i]
    return stiffness
