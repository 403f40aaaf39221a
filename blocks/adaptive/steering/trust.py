"""Whether a step is kept, and how long the next may be."""

from __future__ import annotations

from collections.abc import Mapping
from math import sqrt
from typing import Annotated, Any

from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import Basis, Terms, regressors
from ppdzd_blocks.blocks.adaptive.layout import AdaptiveBlock, Layout, row_width, square, zeros
from ppdzd_blocks.blocks.adaptive.signals import (
    FORCED,
    JUMP,
    SUSPECT,
    Bounds,
    Estimate,
    Measurement,
    Pace,
    Report,
    ends_round,
    has_verdict,
    is_given,
)
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import copy, dot
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Row, Table, Vector


class Gains(Row):
    """By how much a step lowered the merit."""

    predicted: float
    measured: float
    noise: float  # the most that noise alone could make of it
    margin: float  # the same, with the error in what the model makes of the probe
    length: float  # of the step, or 0 if it says nothing about the radius
    reach: float  # the length of the step and the probe together
    strain: float  # the largest share of its room under a limit by which a reading was unforeseen
    beyond: bool  # whether a reading was clearly beyond a limit


class Merit(Record):
    price: Vector
    low: Vector
    high: Vector
    R: Annotated[Vector, "variance"]
    pace: Pace
    safe: bool


class Sensors(Record):
    absent: Vector
    awaited: Vector


class Trial(Record):
    """The regressors at the anchor, at the set point that was tried, and at the input applied."""

    basis: Basis
    u: Vector
    at_anchor: Terms
    at_step: Terms
    at_input: Terms


class Region(Record):
    radius: Annotated[float, "region"]
    stride: Annotated[float, "recent"]
    scale: Vector
    growing: Vector
    safe: bool
    pace: Pace


@kernel
def _locate(measurement: Measurement, anchor: Vector, trial: Trial) -> float:
    """Fill in the trial's regressors. Returns the length of the step."""
    u, scale, pairs, length = trial.u, trial.basis.scale, trial.basis.pairs, 0.0
    u[: anchor.size] = 0.0
    copy(measurement.seen.offset, u[anchor.size :])
    regressors(u, pairs, trial.at_anchor)
    for i in range(anchor.size):
        u[i] = (measurement.tried[i] - anchor[i]) / scale[i]
        length = max(length, abs(u[i]))
    regressors(u, pairs, trial.at_step)
    for i in range(anchor.size):
        u[i] = (measurement.point[i] - anchor[i]) / scale[i]
    regressors(u, pairs, trial.at_input)
    return length


@kernel
def _excess(value: float, low: float, high: float) -> float:
    return max(value - high, low - value, 0.0)


@kernel
def _compare(y: Vector, model: Estimate, merit: Merit, trial: Trial, gains: Gains) -> None:
    """Add up the gains. The model takes the probe's effect out of each reading."""
    noise_variance, probe_variance = 0.0, 0.0
    for c in range(y.size):
        theta, variances, weight = model.theta[c].flat, model.variances[c], 1.0
        before, predicted = dot(theta, trial.at_anchor.flat), dot(theta, trial.at_step.flat)
        measured = predicted
        if is_given(y[c]):
            measured = predicted + y[c] - dot(theta, trial.at_input.flat)
        if c:
            weight, low, high = merit.price[c - 1], merit.low[c - 1], merit.high[c - 1]
            before, predicted = _excess(before, low, high), _excess(predicted, low, high)
            measured = _excess(measured, low, high)
        gains.predicted += weight * (before - predicted)
        gains.measured += weight * (before - measured)
        if c == 0 or before or predicted or measured:
            rounding = square(th.ROUNDING * y[c]) if is_given(y[c]) else 0.0
            noise_variance += weight * weight * (merit.R[c] + variances.level + rounding)
            for i in range(model.anchor.size):
                probe = trial.at_input.slopes[i] - trial.at_step.slopes[i]
                probe_variance += variances.slopes[i] * square(weight * probe)
    gains.noise = th.SIGNIFICANT * sqrt(min(abs(noise_variance), th.HUGE))
    gains.margin = gains.noise + sqrt(min(probe_variance, th.HUGE))


@kernel
def _strain(y: Vector, model: Estimate, merit: Merit, trial: Trial, gains: Gains) -> None:
    """Compare each measurement's error, beyond its noise, with the room that it was to have."""
    for j in range(merit.low.size):
        predicted = dot(model.theta[j + 1].flat, trial.at_input.flat)
        room = min(merit.high[j] - predicted, predicted - merit.low[j])
        noise = th.SIGNIFICANT * sqrt(merit.R[j + 1] + model.variances[j + 1].level)
        surprise = abs(y[j + 1] - predicted) - noise
        if merit.pace.lagging:  # a reading shows only a part of the steady error
            surprise = (abs(model.report[j + 1].innovation) - noise) * (1 + merit.pace.time)
        if is_given(y[j + 1]) and room > 0:
            gains.strain = max(gains.strain, surprise / (room + noise))
        if is_given(y[j + 1]) and _excess(y[j + 1], merit.low[j], merit.high[j]) > noise:
            gains.beyond = True
    for i in range(model.anchor.size):
        gains.reach = max(gains.reach, 0.0 if trial.basis.is_whole[i] else abs(trial.u[i]))


@kernel
def _safe_radius(trust: Region, gains: Gains, accepted: bool) -> float:
    """A little beyond what has been tried, unless an error growing as its square forbids that."""
    if gains.beyond and trust.pace.lagging:  # the way back must not be slower than the way out
        return max(trust.radius, min(th.SAFE_GROWTH * trust.radius, th.FIRST_RADIUS))
    growth = sqrt(th.SAFE_STRAIN / (gains.strain + th.TINY))
    if growth < th.SAFE_GROWTH and gains.reach > th.BLAMELESS * trust.radius:
        return max(growth * gains.reach, th.SHORTEST_BLAME * trust.radius)
    tried = gains.reach / th.LAG_STRIDE if trust.pace.lagging else gains.reach
    time = max(trust.pace.time, th.UNSEEN_LAG if trust.pace.curious else 0.0)
    growth = th.SAFE_GROWTH ** (1 / (1 + time))  # a lag takes as long to show an error
    return max(trust.radius, growth * min(tried, trust.radius) if accepted else 0.0)


@kernel
def _next_radius(radius: float, gains: Gains, accepted: bool) -> float:
    """The usual rule of trust regions, except that only what exceeds the noise counts."""
    length, predicted = gains.length, gains.predicted
    if length >= th.BLAMELESS * radius:
        blamed = max(length, th.SHORTEST_BLAME * radius)
        if not accepted:
            radius = th.REJECTED * blamed
        elif gains.measured < th.POOR * predicted - gains.margin:
            radius = th.DISAPPOINTED * blamed
        elif gains.measured > th.GOOD * predicted and predicted > gains.noise:
            radius = max(radius, th.WIDENED * length)
    if predicted < gains.noise and radius < th.FIRST_RADIUS:
        widened = min(th.WIDENED * length, th.FIRST_RADIUS) if accepted else 0.0
        radius = max(th.RELAXING * radius, widened)
    return radius


class TrustRegion(AdaptiveBlock):
    """Compares what a step gained with what the model promised, beyond the noise.

        merit = f + sum of price_j max(0, g_j),  rho = (its measured fall) / (its predicted fall)

    A step that loses is rejected. The radius shrinks after a poor rho and grows after a good one.
    On a plant that lags, one reading cannot judge a step, so all are accepted.

    Ports:
        y, point, tried, seen, fresh: A measurement, from the readings.
        estimate, doubt, anchor, report, cell: From the model.
        price, box, pace: From the step, and from the lag.
        variance, floor, absent: The noise, the amplitude that it calls for, and the channels
            whose absence is no news.
        awaited: The channels that have yet to be read before a step can be judged.
        accept: Whether the anchor moves to the set point that was tried.
        radius, stride: The longest next step, and the length of the recent ones, in scales.
        gains: The gain as predicted and as measured, two margins, and what sets the radius.

    Args:
        layout: The sizes.
        low, high: The limits on the measurements.
        growing: 1 for each input whose scale is a guess, so that steps may grow with it.
        safe: Whether the radius starts small, and grows slowly.
    """

    reads = (
        "y point tried seen fresh estimate doubt anchor report cell price box variance floor "
        "absent awaited pace"
    )
    writes = "accept radius stride gains"
    optional = ("cell", "pace")
    states = ("region", "recent")

    def __init__(
        self,
        layout: Layout,
        low: ArrayLike,
        high: ArrayLike,
        growing: ArrayLike,
        safe: bool = False,
        **options: Any,
    ) -> None:
        self.low, self.high, self.growing, self.safe = low, high, growing, safe
        super().__init__(layout, **options)

    def _width(self, port: str) -> int | str:
        return row_width(Gains) if port == "gains" else super()._width(port)

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        v, p = self.layout.variables, self.layout.terms
        scratch = zeros(u=v, at_anchor=p, at_step=p, at_input=p)
        return {
            **scratch,
            "region": th.SAFE_RADIUS if self.safe else th.FIRST_RADIUS,
            "recent": 0.0,
        }

    @staticmethod
    @kernel
    def evaluate_state(region: Vector, recent: Vector, radius: Vector, stride: Vector) -> None:
        radius[0], stride[0] = region[0], recent[0]

    @staticmethod
    @kernel
    def evaluate(
        measurement: Measurement,
        model: Estimate,
        merit: Merit,
        box: Bounds,
        sensors: Sensors,
        trial: Trial,
        accept: Vector,
        gains: Gains,
    ) -> None:
        gains.flat[:] = 0.0
        length = _locate(measurement, model.anchor, trial)
        _compare(measurement.y, model, merit, trial, gains)
        _strain(measurement.y, model, merit, trial, gains)

        # A move that the step did not choose is no test of the model.
        forced = measurement.fresh == FORCED or measurement.seen.number != model.cell.number
        resting = merit.safe and length > 0
        for i, anchor in enumerate(model.anchor):
            resting = resting and measurement.point[i] == measurement.tried[i]
            switched = trial.basis.is_whole[i] != 0 and measurement.tried[i] != anchor
            forced = forced or switched or not box.lower[i] <= anchor <= box.upper[i]
        # A rest at a good input has that input's probe in it, so it would carry a safe x along.
        resting, forced = resting and not forced, forced or merit.pace.lagging
        read, lost = False, False
        for c, y in enumerate(measurement.y):
            read, lost = read or is_given(y), lost or not (is_given(y) or sensors.absent[c])
        read = read and (merit.pace.lagging or ends_round(measurement.y, sensors.awaited))
        least = min(gains.predicted, 0.0) - gains.margin  # a step may back away on purpose
        accept[0] = read and not (lost or resting) and (forced or gains.measured >= least)
        gains.length = length if (read or lost) and not (forced or resting) else 0.0

    @staticmethod
    @kernel
    def update(
        fresh: Vector,
        anchor: Vector,
        report: Table[Report],
        floor: Vector,
        accept: Vector,
        gains: Gains,
        trust: Region,
    ) -> None:
        if not fresh[0]:
            return
        radius, largest, scale = trust.radius, th.LARGEST_RADIUS, trust.scale
        if gains.length > 0:
            radius = _next_radius(radius, gains, accept[0] != 0)
        if has_verdict(report, JUMP) or fresh[0] == FORCED:
            radius = max(radius, th.FIRST_RADIUS)
        for i in range(anchor.size):
            grown = 2 * th.LARGEST_RADIUS * trust.growing[i] * abs(anchor[i]) / scale[i]
            largest = max(largest, grown)
            radius = max(radius, 2 * th.RMS_LEVEL * floor[i] / scale[i])
        if trust.pace.lagging:
            radius = th.LAG_RADIUS
        if trust.safe:
            most = _safe_radius(trust, gains, accept[0] != 0)
            if has_verdict(report, SUSPECT) and not gains.beyond:  # the model may be what is wrong
                most = th.REJECTED * trust.radius
            if trust.pace.waiting:  # only steps can test how long a step may be
                most = 0.0
            radius = min(radius, max(most, th.SAFE_RADIUS))
        trust.radius = clip(radius, th.LEAST_RADIUS, largest)
        trust.stride = min(max(th.STRIDE_DECAY * trust.stride, gains.length), trust.radius)

    def icon(self) -> str:
        return r"\Delta"
