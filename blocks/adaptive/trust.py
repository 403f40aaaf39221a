"""Whether a step is kept, and how long the next may be."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.layout import (
    FIELDS,
    FORCED,
    JUMP,
    LEVEL,
    SLOPES,
    VERDICT,
    AdaptiveBlock,
    Layout,
    inner,
    regressors,
    square,
)
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.blocks.tuning.frames import zeros
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array

# A step's gain as predicted and as measured; what noise alone could make of it, and noise with the
# probe; and the step's length.
PREDICTED, MEASURED, NOISE, MARGIN, LENGTH, GAINS = range(6)


@kernel
def _excess(value: float, low: float, high: float) -> float:
    return max(value - high, low - value, 0.0)


@kernel
def has_verdict(report: Array, verdict: int) -> bool:
    """Whether some channel's last reading had this verdict."""
    found = False
    for c in range(report.size // FIELDS):
        found = found or report[c * FIELDS + VERDICT] == verdict
    return found


class TrustRegion(AdaptiveBlock):
    """Compares what a step gained with what the model promised, beyond the noise.

        gain = fall of (f + sum of price_j max(0, g_j))

    A step that loses is rejected. The radius shrinks after a poor one and grows after a good one.

    Ports:
        y, point, tried, seen, fresh: A measurement, from the readings.
        estimate, doubt, anchor, report, cell: From the model.
        price, box: From the step.
        variance, floor, absent: The noise, the amplitude that it calls for, and the channels
            whose absence is no news.
        accept: Whether the anchor moves to the set point that was tried.
        radius, stride: The longest next step, and the length of the recent ones, in scales.
        gains: The gain as predicted and as measured, two margins for noise, and the step's length.

    Args:
        layout: The sizes.
        low, high: The limits on the measurements.
        growing: 1 for each input whose scale is a guess, so that steps may grow with it.
    """

    reads = (
        "y point tried seen fresh estimate doubt anchor report cell price box variance floor absent"
    )
    writes = "accept radius stride gains"
    optional = ("cell",)
    states = ("region", "recent")

    def __init__(
        self, layout: Layout, low: ArrayLike, high: ArrayLike, growing: ArrayLike, **options: Any
    ) -> None:
        self.low, self.high, self.growing = low, high, growing
        super().__init__(layout, **options)

    def _ports(self) -> tuple[dict[str, int | str], dict[str, int | str]]:
        return {}, {"gains": GAINS}

    def setup(self, run: Setup) -> Mapping[str, Any]:
        v, p = self.layout.variables, self.layout.terms
        return {**zeros(recent=1, u=v, at_rest=p, at_step=p, phi=p), "region": th.FIRST_RADIUS}

    @staticmethod
    @kernel
    def evaluate_state(region: Array, recent: Array, radius: Array, stride: Array) -> None:
        radius[0], stride[0] = region[0], recent[0]

    @staticmethod
    @kernel
    def evaluate(
        y: Array, point: Array, tried: Array, seen: Array, fresh: Array, estimate: Array,
        doubt: Array, anchor: Array, cell: Array, price: Array, box: Array, variance: Array,
        absent: Array, scale: Array, pairs: Array, low: Array, high: Array,
        u: Array, at_rest: Array, at_step: Array, phi: Array, accept: Array, gains: Array,
    ) -> None:  # fmt: skip
        n, p = anchor.size, phi.size
        gains[:] = 0.0
        for i in range(u.size):
            u[i] = 0.0 if i < n else seen[1 + i - n]
        regressors(u, pairs, at_rest)
        forced = fresh[0] == FORCED or seen[0] != cell[0]
        for i in range(n):
            u[i] = (tried[i] - anchor[i]) / scale[i]
            gains[LENGTH] = max(gains[LENGTH], abs(u[i]))
            forced = forced or not box[i] <= anchor[i] <= box[n + i]
        regressors(u, pairs, at_step)
        for i in range(n):
            u[i] = (point[i] - anchor[i]) / scale[i]
        regressors(u, pairs, phi)

        noise, fog, read, lost = 0.0, 0.0, False, False
        for c in range(y.size):
            model, present = estimate[c * p : c * p + p], abs(y[c]) < th.MISSING
            before, hoped, weight = inner(model, at_rest), inner(model, at_step), 1.0
            found = hoped + y[c] - inner(model, phi) if present else hoped
            read, lost = read or present, lost or not (present or absent[c])
            if c:
                weight, bottom, top = price[c - 1], low[c - 1], high[c - 1]
                before, hoped = _excess(before, bottom, top), _excess(hoped, bottom, top)
                found = _excess(found, bottom, top)
            gains[PREDICTED] += weight * (before - hoped)
            gains[MEASURED] += weight * (before - found)
            if c == 0 or before or hoped or found:
                rounding = square(th.ROUNDING * y[c]) if present else 0.0
                noise += weight * weight * (variance[c] + doubt[c * p + LEVEL] + rounding)
                for a in range(SLOPES, SLOPES + n):
                    fog += doubt[c * p + a] * square(weight * (phi[a] - at_step[a]))
        gains[NOISE] = th.SIGNIFICANT * math.sqrt(min(abs(noise), th.HUGE))
        gains[MARGIN] = gains[NOISE] + math.sqrt(min(fog, th.HUGE))
        least = min(gains[PREDICTED], 0.0) - gains[MARGIN]  # a step may back away on purpose
        accept[0] = read and not lost and (forced or gains[MEASURED] >= least)
        if forced or not (read or lost):
            gains[LENGTH] = 0.0

    @staticmethod
    @kernel
    def update(
        fresh: Array, anchor: Array, report: Array, floor: Array, accept: Array, gains: Array,
        scale: Array, growing: Array, region: Array, recent: Array,
    ) -> None:  # fmt: skip
        if not fresh[0]:
            return
        radius, length, predicted = region[0], gains[LENGTH], gains[PREDICTED]
        if length > 0:
            blamed = max(length, th.SHORTEST_BLAME * radius)
            if length < th.BLAMELESS * radius:
                pass
            elif not accept[0]:
                radius = th.REJECTED * blamed
            elif gains[MEASURED] < th.POOR * predicted - gains[MARGIN]:
                radius = th.DISAPPOINTED * blamed
            elif gains[MEASURED] > th.GOOD * predicted and predicted > gains[NOISE]:
                radius = max(radius, th.WIDENED * length)
            if predicted < gains[NOISE] and radius < th.FIRST_RADIUS:
                radius = max(
                    th.RELAXING * radius, min(th.WIDENED * length, th.FIRST_RADIUS) * accept[0]
                )
        if has_verdict(report, JUMP) or fresh[0] == FORCED:
            radius = max(radius, th.FIRST_RADIUS)
        largest = th.LARGEST_RADIUS
        for i in range(anchor.size):
            largest = max(largest, 2 * th.LARGEST_RADIUS * growing[i] * abs(anchor[i]) / scale[i])
            radius = max(radius, 2 * th.RMS_LEVEL * floor[i] / scale[i])
        region[0] = clip(radius, th.LEAST_RADIUS, largest)
        recent[0] = min(max(th.STRIDE_DECAY * recent[0], length), region[0])

    def icon(self) -> str:
        return r"\Delta"
