"""The self-tuning loop's step size: the inverse of a measured curvature."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.blocks.tuning import thresholds as th
from ppdzd_blocks.blocks.tuning.frames import (
    START_OVER,
    FrameBlock,
    lagrangian_noise,
    largest_share,
    probed,
    span,
    zeros,
)
from ppdzd_blocks.linalg import copy, dot, matvec
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Matrix, Shape
from ppdzd_blocks.support.checks import Array


@kernel
def _secant(
    gradients: Array, anchor: Array, std_error: Array, sigma: Array, lam: Array, threshold: float,
    y: Array,
) -> float:  # fmt: skip
    """The change in the Lagrangian's gradient, from the channels that changed by `threshold`
    standard errors or more. Returns the noise of one measurement of those channels."""
    compact()
    n, noise = y.size, 0.0
    y[:] = 0.0
    for j in range(sigma.size):
        weight, change = lam[j - 1] if j else 1.0, 0.0
        for i in range(n):
            change += ((gradients[j * n + i] - anchor[j * n + i]) / std_error[i]) ** 2
        if math.sqrt(change) >= threshold * sigma[j]:
            noise += (weight * sigma[j]) ** 2
            for i in range(n):
                y[i] += weight * (gradients[j * n + i] - anchor[j * n + i])
    return math.sqrt(noise)


@kernel
def _bfgs(matrix: Matrix, s: Array, y: Array, bs: Array, factor: float) -> None:
    """Scale the matrix by `factor`, then make it map s to y. `bs` is matrix @ s."""
    compact()
    n = s.size
    sbs, sy = factor * dot(s, bs), dot(s, y)
    theta = 1.0
    if sy < th.DAMPING * sbs:
        theta = (1 - th.DAMPING) * sbs / (sbs - sy)
    for i in range(n):
        bs[i] *= factor
        y[i] = theta * y[i] + (1 - theta) * bs[i]
    sy = max(sy, th.DAMPING * sbs)
    for i in range(n):
        for j in range(i + 1):
            old = factor * matrix[i, j] - bs[i] / sbs * bs[j]
            matrix[i, j] = matrix[j, i] = old + y[i] / sy * y[j]


@kernel
def _learn(
    gradients: Array, anchor: Array, std_error: Array, sigma: Array, lam: Array, scale: Array,
    s: Array, y: Array, bs: Array, first: bool, most: float, matrix: Matrix,
) -> bool:  # fmt: skip
    """Update the matrix for the move s, if the noise lets it tell. Returns whether it could.

    A gradient that changed by more than `most` shows a change of the plant, and teaches nothing.
    """
    compact()
    n, signal = s.size, 0.0
    matvec(matrix, s, bs)
    for i in range(n):
        signal += (bs[i] / std_error[i]) ** 2
    sbs = dot(s, bs)
    threshold = math.sqrt(n) + th.SIGNIFICANT
    significant = math.sqrt(signal) > threshold * lagrangian_noise(sigma, lam)
    noise = _secant(gradients, anchor, std_error, sigma, lam, 0.0 if significant else threshold, y)
    sy = dot(s, y)
    if not (sbs > 0 and (significant or sy > sbs)):
        return False
    if span(y, 0, scale) > most:
        return True
    if first:
        factor = max(sy / sbs, th.DAMPING)
    else:
        sy_bound = sy + th.UPPER_BOUND * noise * span(std_error, 0, s)
        factor = clip(sy_bound / (th.TOO_STIFF * sbs), th.SOFTEST, 1.0)
    _bfgs(matrix, s, y, bs, factor)
    length = 0.0
    for i in range(n):
        length += (s[i] / scale[i]) ** 2
    ridge = th.RIDGE * noise * span(std_error, 0, scale) / math.sqrt(length)
    for i in range(n):
        matrix[i, i] = abs(matrix[i, i]) * (1 + th.CONDITION) + ridge / scale[i] ** 2
    return True


@kernel
def _guess(slope: float, scale: Array, matrix: Matrix) -> None:
    compact()
    matrix[:] = 0.0
    for i in range(scale.size):
        matrix[i, i] = slope / (th.FIRST_MOVE * scale[i] ** 2)


class CurvatureEstimator(FrameBlock):
    """The curvature B of f + lam . g. Its inverse is the step size, the paper's alpha_x.

        B s = y,  s = change in x since an anchor,  y = change in the Lagrangian's gradient

    It makes that hold by a damped BFGS update, and waits until the move is long enough for the
    noise to let it. The first guess makes a step of a tenth of the scale.

    Ports:
        gradients, centre, variance: From the filter.
        sigma, lam, scale, amplitude: The noise, the multipliers, and the sizes of x and the probe.
        disturbed: 1 if the plant has changed, which makes the anchor useless.
        go: The trigger.
        matrix: B.
        bend: Its diagonal, once it rests on a measurement, and zero before.
        force: The largest gradient of f so far, over one scale.
    """

    inputs = {
        "gradients": "k*n", "centre": "n", "variance": "n", "sigma": "k", "lam": "m", "scale": "n",
        "amplitude": "n", "disturbed": 1, "go": 1,
    }  # fmt: skip
    outputs = {"matrix": "n*n", "bend": "n", "force": 1}
    states = ("old_matrix", "old_bend", "old_force", "anchor", "anchor_x", "anchor_variance", "age")

    def setup(self, run: Setup) -> Mapping[str, Any]:
        n, k = run.widths["scale"], run.widths["sigma"]
        return {
            **zeros(old_matrix=n * n, old_bend=n, old_force=1, anchor=k * n, anchor_x=n),
            **zeros(anchor_variance=n, age=1, s=n, y=n, bs=n, std_error=n, learned=1),
            "matrix": Shape(n, n),
        }

    @staticmethod
    @kernel
    def evaluate(
        gradients: Array, centre: Array, variance: Array, sigma: Array, lam: Array, scale: Array,
        amplitude: Array, disturbed: Array, go: Array, old_matrix: Array, old_bend: Array,
        old_force: Array, anchor: Array, anchor_x: Array, anchor_variance: Array, age: Array,
        s: Array, y: Array, bs: Array, std_error: Array, learned: Array,
        matrix: Matrix, bend: Array, force: Array,
    ) -> None:  # fmt: skip
        compact()
        copy(old_bend, bend)
        if not go[0]:
            return
        n, slope = scale.size, span(gradients, 0, scale)
        copy(old_matrix, matrix.ravel())
        largest = 0.0 if go[0] == START_OVER else old_force[0]
        force[0] = max(largest, slope)
        grad_norm, max_diag = slope, 0.0
        for j in range(lam.size):
            grad_norm += lam[j] * span(gradients, j + 1, scale)
        for i in range(n):
            grad_norm += sigma[0] * math.sqrt(variance[i]) * scale[i]
            max_diag = max(max_diag, matrix[i, i] * scale[i] ** 2)
        if not largest or slope > max(th.RESTART * largest, th.FIRST_MOVE * max_diag):
            _guess(slope if slope else 1.0, scale, matrix)
            bend[:] = 0.0
        elif slope:  # after wild frames, neither may stay so large that x cannot move again
            force[0] = min(force[0], th.FORGET * grad_norm)
            matrix *= clip(grad_norm / (th.STALLED * max_diag), th.STALL_RELEASE, 1.0)

        far = age[0] >= th.PATIENCE
        for i in range(n):
            s[i] = centre[i] - anchor_x[i]
            std_error[i] = max(math.sqrt(variance[i] + anchor_variance[i]), th.TINY)
            far |= abs(s[i]) > min(amplitude[i], th.CLEAR_MOVE * scale[i])
        learned[0] = 0
        if far and age[0] and force[0] and not disturbed[0] and go[0] != START_OVER:
            # The probe smooths the gradient, which can at most reverse within the probe's width.
            first, moved = bend[0] == 0, largest_share(s, amplitude)
            most = math.inf if first or moved >= 1 else moved * force[0]
            learned[0] = _learn(
                gradients, anchor, std_error, sigma, lam, scale, s, y, bs, first, most, matrix
            )
        # A first update rescales all of B, which is rash for a loop that is already near rest.
        if learned[0] or bend[0] or go[0] == START_OVER:
            for i in range(n):
                bend[i] = matrix[i, i]

    @staticmethod
    @kernel
    def update(
        gradients: Array, centre: Array, variance: Array, disturbed: Array, go: Array,
        matrix: Array, bend: Array, force: Array, learned: Array, old_matrix: Array,
        old_bend: Array, old_force: Array, anchor: Array, anchor_x: Array, anchor_variance: Array,
        age: Array,
    ) -> None:  # fmt: skip
        compact()
        if disturbed[0] or go[0] == START_OVER:
            age[0] = 0
        if not go[0]:
            return
        copy(matrix, old_matrix)
        copy(bend, old_bend)
        old_force[0] = force[0]
        sharper = 0.0
        for i in range(variance.size):
            sharper += variance[i] < anchor_variance[i] / th.SHARPER
        if learned[0] or not age[0] or 2 * sharper > probed(variance):
            copy(gradients, anchor)
            copy(centre, anchor_x)
            copy(variance, anchor_variance)
            age[0] = 0
        age[0] += 1

    def icon(self) -> str:
        return r"B\,\Delta x=\Delta\xi"
