"""The size of the `Optimizer`'s probe."""

from __future__ import annotations

from collections.abc import Mapping
from math import exp, log, sqrt
from typing import Annotated, Any

import numpy as np

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import Terms
from ppdzd_blocks.blocks.adaptive.layout import AdaptiveBlock, Layout, square, zeros
from ppdzd_blocks.blocks.adaptive.signals import (
    Binding,
    Directions,
    Outlook,
    Pace,
    Report,
    is_noisy,
)
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Table, Vector
from ppdzd_blocks.support.checks import Array


class Input(Record):
    """The amplitudes of one input, in its own unit."""

    scale: float
    least: float
    largest: float
    bold: float  # the most at the start
    needed: float  # what the noise calls for
    share: float  # that, over what would measure the slope within one frame
    hidden: float  # the squared step, in scales, whose gain is lost in the noise
    notch: float  # what it takes to get an answer from an actuator or a sensor that rounds


class Channel(Record):
    theta: Annotated[Terms, "estimate"]
    report: Report
    R: Annotated[float, "variance"]


class Manner(Record):
    """How the probe follows the step."""

    per_step: float
    pace: Pace
    safe: bool
    clearance: Vector  # with `safe`, the largest amplitudes that fit within the limits


class Problem(Record):
    """What the cost of probing depends on."""

    channels: Table[Channel]
    outlook: Outlook
    weights: Vector
    active: Binding
    safe: bool
    pace: Pace
    first_size: float  # of f, from the first probes


@kernel
def _fade(readings: float, uses: float, pace: Pace, n: int) -> float:
    """1 for so many times n + 1 readings, and then less. Those within one lag count as one."""
    return min(1.0, sqrt(readings * (n + 1) / (uses / (1 + pace.time) + 1)))


@kernel
def _largest(one: Input, uses: float, pace: Pace, n: int) -> float:
    """The most that a probe may be after so many readings."""
    return max(one.largest, one.bold * _fade(th.BOLD_READINGS, uses, pace, n))


@kernel
def _lagrangian_noise(problem: Problem) -> float:
    """The standard deviation of a reading of the Lagrangian."""
    total = problem.channels[0].R
    for j, weight in enumerate(problem.weights):
        total += square(weight) * problem.channels[j + 1].R
    return sqrt(min(abs(total), th.HUGE))


@kernel
def _first_order_cost(problem: Problem, i: int) -> float:
    """What input i's probe costs per unit of amplitude, by leaving a bound or crossing a limit."""
    crossing = th.STRADDLE_COST + (1 / th.RMS_LEVEL if problem.safe else 0.0)
    cost = th.BOUND_COST * problem.outlook.slope[i] * problem.active.bounds[i]
    for j, weight in enumerate(problem.weights):
        cost += crossing * abs(weight * problem.channels[j + 1].theta.slopes[i])
    return cost


@kernel
def _cost_of_error(problem: Problem, i: int, curvature: float) -> float:
    """What the error in the Lagrangian's slope along input i is expected to cost."""
    slope, variance = problem.outlook.slope[i], problem.outlook.slope_variance[i]
    cost = th.DOUBT_WEIGHT * variance / curvature
    if problem.active.bounds[i]:  # an error is harmless while the slope surely presses on the bound
        cost = min(cost, sqrt(variance)) * exp(-0.5 * slope * slope / (variance + th.TINY))
    return cost


@kernel
def _balance(problem: Problem, inputs: Table[Input]) -> None:
    """Move each amplitude a little toward that at which the two costs are equal."""
    n, outlook, sigma = len(inputs), problem.outlook, _lagrangian_noise(problem)
    pace = problem.pace
    keen = pace.lagging or (pace.curious and not problem.safe)
    if keen:
        sigma *= th.LAG_NOISE
    cost, soft, usual = problem.channels[0], 0.0, 0.0
    for i in range(n):
        soft += (square(cost.theta.slopes[i]) + outlook.slope_variance[i]) / n
        usual += outlook.curvature[i] / n
    soft = th.SOFTEST * sqrt(soft) + th.TINY
    if cost.report.uses <= n + 1:
        problem.first_size = cost.report.size
    # A curvature that is far too large would shrink the probe until nothing could refute it.
    least = th.REFUTING * sqrt(sigma / problem.first_size) if problem.first_size > 0 else 0.0
    least, rate = min(least, th.LARGEST_REFUTING), th.AMPLITUDE_RATE / sqrt(n)
    keenness = _fade(th.KEEN_READINGS, cost.report.uses, pace, n) if keen else 0.0
    least_share = max(th.LAG_SHARE * keenness, th.LEAST_SHARE)
    if pace.lagging:
        least = max(least, th.LAG_LEAST)
    for i, one in enumerate(inputs):
        curvature = max(outlook.curvature[i], th.EVEN_CURVATURE * usual) + soft
        slope = _first_order_cost(problem, i)
        # The amplitude whose cost is as large as the noise.
        slope *= th.LAG_SLOPE if keen and not problem.safe else 1.0
        most = 2 * sigma / (slope + sqrt(slope * slope + 4 * curvature * sigma) + th.TINY)
        largest = th.RMS_LEVEL * _largest(one, cost.report.uses, pace, n) / one.scale
        most = min(most, largest)
        a = one.share * most
        ratio = _cost_of_error(problem, i, curvature) / (a * (curvature * a + slope) + th.TINY)
        ratio = clip(ratio, 1 / th.IMBALANCE, th.IMBALANCE)
        # Behind a lag the slopes' error is due to drift and misfit too, so the noise is no bound.
        most_share = max(largest / (most + th.TINY), 1.0) if pace.lagging else 1.0
        one.share = clip(one.share * exp(rate * log(ratio)), least_share, most_share)
        one.needed = max(one.share * most / th.RMS_LEVEL, least) * one.scale
        one.hidden = sigma / curvature


@kernel
def _adapt_notch(one: Input, amplitude: float, unseen: bool, down: bool, up: bool) -> None:
    """Grow the probe while it is `unseen` in the readings, or its actuator is blocked both ways."""
    stuck = unseen or (down and up)
    grown = th.NOTCH_GROWTH * min(amplitude, one.largest)
    one.notch = grown if stuck else th.NOTCH_DECAY * one.notch
    if down or up:  # press visibly, to see when the actuator is free
        one.notch = max(one.notch, th.AT_WALL * one.scale)
    if not one.notch > th.LEAST_RADIUS * one.scale:
        one.notch = 0.0


class ProbeSize(AdaptiveBlock):
    """Sizes each input's probe so that it pays for itself.

        curvature a^2 + slope a = (variance of the Lagrangian's slope) / curvature

    The left side is what a probe of amplitude a costs. The right side is what an error in the slope
    costs. Without noise the probe is a small share of the step.

    Ports:
        outlook, target, clearance: From the step.
        estimate, anchor, report, pace: From the model, and from the lag.
        variance, flat, weights, active: From the noise estimate and from the dual update.
        stride, blocked, fresh: From the trust test, and from the readings.
        amplitude: The largest dither of each input.
        floor: The part of it that does not depend on the next step.

    Args:
        layout: The sizes.
        largest: The most that the amplitude may be.
        resolution: The smallest change that each actuator can make.
        safe: Whether the limits are kept clear of the probe, which makes it dearer.
        bold: The most that it may be at the start, under heavy noise. By default `largest`.
        informed: Whether the user gave the limits' slopes. A bold probe would then only cross them.
    """

    reads = (
        "outlook target estimate anchor report variance weights active stride blocked flat fresh "
        "pace clearance"
    )
    writes = "amplitude floor"
    optional = ("pace",)
    states = ("needed", "share", "hidden", "notch", "first_size")

    def __init__(
        self,
        layout: Layout,
        largest: Array,
        resolution: Array,
        safe: bool,
        bold: Array | None = None,
        informed: bool = False,
        **options: Any,
    ) -> None:
        largest = largest * (1 - layout.is_whole)
        self.largest, self.safe = largest, safe
        self.bold = largest if bold is None or informed else bold * (1 - layout.is_whole)
        self.per_step = th.STRIDE_AMPLITUDE if layout.dense else th.WIDE_PROBE
        least = np.maximum(th.LEAST_RADIUS * layout.scale, resolution / (2 * th.LEAST_LEVEL))
        self.least = np.minimum(np.maximum(least, resolution), largest)
        super().__init__(layout, **options)

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        n = self.layout.n
        return {**zeros(needed=n, hidden=n, notch=n, first_size=1), "share": np.ones(n)}

    @staticmethod
    @kernel
    def evaluate_state(inputs: Table[Input], floor: Vector) -> None:
        for i, one in enumerate(inputs):
            floor[i] = clip(max(one.needed, min(one.notch, one.largest)), one.least, one.bold)

    @staticmethod
    @kernel
    def evaluate(
        target: Vector,
        anchor: Vector,
        stride: Vector,
        channels: Table[Channel],
        inputs: Table[Input],
        manner: Manner,
        amplitude: Vector,
    ) -> None:
        step, uses, noisy, pace = stride[0], 0.0, False, manner.pace
        for i, one in enumerate(inputs):
            step = max(step, abs(target[i] - anchor[i]) / one.scale) if one.largest else step
        for channel in channels:
            uses = max(uses, channel.report.uses)
            noisy = noisy or is_noisy(channel.R, channel.report, channel.theta.level)
        for i, one in enumerate(inputs):
            share = manner.per_step * step * step * step / (step * step + one.hidden + th.TINY)
            if pace.lagging:
                share = th.LAG_STRIDE * step
            if uses <= len(inputs) or (pace.waiting and noisy):
                share = th.NOISY_AMPLITUDE if noisy else th.QUIET_AMPLITUDE
            wanted = max(min(max(share * one.scale, one.notch), one.largest), one.needed)
            if manner.safe:
                wanted = min(wanted, manner.clearance[i])
            amplitude[i] = clip(wanted, one.least, _largest(one, uses, pace, len(inputs)))

    @staticmethod
    @kernel
    def update(
        fresh: Vector,
        problem: Problem,
        flat: Vector,
        blocked: Directions,
        amplitude: Vector,
        inputs: Table[Input],
    ) -> None:
        if not fresh[0]:
            return
        _balance(problem, inputs)
        unseen = flat[0] != 0
        for j, active in enumerate(problem.active.limits):
            unseen = unseen or (flat[j + 1] != 0 and active != 0)
        for i, one in enumerate(inputs):
            _adapt_notch(one, amplitude[i], unseen, blocked.down[i] != 0, blocked.up[i] != 0)

    def icon(self) -> str:
        return r"A"
