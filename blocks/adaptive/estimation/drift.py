"""How fast each channel drifts, learnt from the filter's innovations."""

from __future__ import annotations

from collections.abc import Mapping
from math import exp, log, sqrt
from typing import Annotated, Any

import numpy as np

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import TREND, Terms
from ppdzd_blocks.blocks.adaptive.layout import AdaptiveBlock, row_width, square, zeros
from ppdzd_blocks.blocks.adaptive.signals import JUMP, USED, Drift, Refit, Report
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import copy, dot
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Matrix, Record, Row, Table, Vector


class Tracker(Row):
    """A Kalman filter of one channel's level and trend, for one guess of how fast they drift.

    The first `RAMPS` of a bank let the trend wander, and the others the level. Their covariance is
    in units of the noise's variance R.
    """

    offset: float  # its level less the model's
    P_level: float
    trend: float
    P_both: float
    P_trend: float
    probability: float


class Channel(Record):
    report: Report
    theta: Annotated[Terms, "estimate"]
    R: Annotated[float, "variance"]
    bank: Annotated[Table[Tracker], "banks"]
    runs: Matrix  # running means of the innovation times the probe, each over its own time
    wander: float  # the slopes' drift, over the variance with which one probe measures a slope
    Q: Annotated[Drift, "rates"]
    lift: Annotated[float, "offsets"]


class Probe(Record):
    probed: Vector
    amplitude: Vector
    scale: Vector
    lean: Vector  # its running mean, as a share of the amplitude
    swing: Vector  # the probe less that mean


@kernel
def _correct(tracker: Tracker, report: Report, R: float) -> None:
    """The measurement update, and the reading's likelihood."""
    S = abs(tracker.P_level) + 1 + report.S_response / R
    e = report.innovation - tracker.offset
    surprise = min(e * e / (S * R), square(th.SURPRISE))
    tracker.probability *= exp(-0.5 * surprise) / sqrt(S)
    K_level, K_trend = tracker.P_level / S, tracker.P_both / S
    tracker.offset += K_level * e
    tracker.trend += K_trend * e
    tracker.P_trend -= K_trend * tracker.P_both
    tracker.P_level *= 1 - K_level
    tracker.P_both *= 1 - K_level


@kernel
def _blend(tracker: Tracker, best: Tracker, share: float, has_trend: bool) -> None:
    """Move a tracker's state by this share of the way to that of the best."""
    tracker.offset += share * (best.offset - tracker.offset)
    tracker.P_level += share * (best.P_level - tracker.P_level)
    tracker.trend += share * ((best.trend if has_trend else 0.0) - tracker.trend)
    tracker.P_both += share * ((best.P_both if has_trend else 0.0) - tracker.P_both)
    tracker.P_trend += share * ((best.P_trend if has_trend else 0.0) - tracker.P_trend)


@kernel
def _weigh(bank: Table[Tracker], report: Report, R: float) -> None:
    """Give a reading to each tracker, and update its probability by Bayes's rule.

    A large jump says nothing about drift, and nor does an innovation that is mostly due to the
    slopes. After one of those, each tracker starts again from the model's level.
    """
    verdict, total, best = report.verdict, 0.0, 0
    restart = verdict == JUMP and square(report.innovation / th.BIG_JUMP) > report.S
    restart = restart or (verdict == USED and 2 * report.S_response > report.S)
    for b, tracker in enumerate(bank):
        if restart:
            tracker.offset = report.advance - tracker.trend
            tracker.P_level, tracker.P_both = max(tracker.P_level, 1.0), 0.0
        elif USED <= verdict <= JUMP:
            _correct(tracker, report, R)
        total += tracker.probability
        if tracker.probability > bank[best].probability:
            best = b
    for b, tracker in enumerate(bank):
        probability = tracker.probability / total
        tracker.probability = max(probability, th.SWITCHING)
        if probability < th.SWITCHING:  # one that has fallen behind starts again from the best
            _blend(tracker, bank[best], 1 - probability / th.SWITCHING, b < th.RAMPS)


@kernel
def _predict(channel: Channel, R: float) -> None:
    """The trackers' time update. Their mean bandwidths give the Q of the level and of the trend."""
    slip = min(th.SLIP_WEIGHT * channel.report.slip / R, 1 / th.SWITCHING)
    bandwidth, ramp, walk = th.FASTEST_RAMP, 0.0, 0.0
    level_gap, trend_gap = 0.0, -channel.theta.trend  # the bank's mean less the model's
    for b, tracker in enumerate(channel.bank):
        tracker.offset += tracker.trend - channel.report.advance
        tracker.P_level += 2 * tracker.P_both + tracker.P_trend + slip
        tracker.P_both += tracker.P_trend
        level_gap += tracker.probability * tracker.offset
        trend_gap += tracker.probability * tracker.trend
        if b < th.RAMPS:
            tracker.P_trend += square(bandwidth * bandwidth)
            ramp += tracker.probability * bandwidth
            bandwidth = bandwidth / th.RAMP_RATIO if b + 1 < th.RAMPS else th.FASTEST_WALK
        else:
            tracker.P_level += bandwidth * bandwidth
            walk += tracker.probability * bandwidth
            bandwidth /= th.WALK_RATIO
    channel.Q.level = R * walk * walk + level_gap * level_gap * (walk + ramp)
    channel.Q.trend = R * square(ramp * ramp) + trend_gap * trend_gap * ramp
    channel.lift = level_gap


@kernel
def _correlate(run: Vector, z: float, swing: Vector, rate: float) -> None:
    """Average the innovations along the probe. If they are white, each entry has unit variance."""
    z *= sqrt(2 * rate)
    for i in range(run.size):
        run[i] += z * swing[i] - rate * run[i]


@kernel
def _adapt_wander(channel: Channel, swing: Vector) -> None:
    """Raise the slopes' drift if the innovations run along the probe, and lower it if they do not.

    The first run follows the likelihood's gradient. The others are alarms, each for one speed,
    which set the drift at once to what would follow a change that fast.
    """
    n, report, wander, runs = swing.size, channel.report, channel.wander, channel.runs
    z = report.innovation / sqrt(report.S * dot(swing, swing) / n + th.TINY)
    rate = clip(sqrt(abs(wander)), th.WANDER_MEMORY / n, th.WANDER_HASTE / n)
    score = z * dot(swing, runs[0]) * sqrt(rate / n) - th.WANDER_DECAY * rate
    _correlate(runs[0], z, swing, rate)
    wander *= exp(clip(score, -1.0, 1.0))
    rate = th.FASTEST_ALARM / n
    z /= max(1.0, abs(report.innovation) / sqrt(report.S) / th.ALARM_CLIP)
    for run in runs[1:]:
        _correlate(run, z, swing, rate)
        if dot(run, run) > square(sqrt(n) + th.ALARM):
            wander = max(th.ALARM_GROWTH * wander, th.ALARM_DRIFT * rate * rate)
            run *= th.ALARM_RESET
        rate /= th.ALARM_RATIO
    channel.wander = clip(wander, th.LEAST_WANDER, 1.0)


@kernel
def _centre_probe(probe: Probe, probing: bool) -> float:
    """Take the probe's mean out of it. Returns the mean square of one input's probe.

    At a bound the probe leans inward, and an error of the level would seem to run along it.
    """
    power, n = th.TINY, probe.scale.size
    for i in range(n):
        amplitude, scale = probe.amplitude[i], probe.scale[i]
        power += square(th.RMS_LEVEL * amplitude / scale) / n
        probe.swing[i] = probe.probed[i] - probe.lean[i] * amplitude / scale
        share = clip(probe.probed[i] * scale / (amplitude + th.TINY), -1.0, 1.0)
        probe.lean[i] += th.LEAN_RATE * (share - probe.lean[i]) if probing else 0.0
    return power


@kernel
def _restart(channel: Channel, refit: Refit) -> None:
    """Start again from the drift that a new fit of the channel has found."""
    bandwidth = th.FASTEST_RAMP
    for b, tracker in enumerate(channel.bank):
        tracker.flat[:] = 0.0
        tracker.probability, tracker.P_level = th.SWITCHING, 1.0
        if b < th.RAMPS:
            tracker.trend, tracker.P_trend = refit.theta[TREND], bandwidth * bandwidth * bandwidth
            tracker.probability += exp(-square(log(bandwidth / refit.bandwidth)))
            bandwidth /= th.RAMP_RATIO
    channel.runs[:] = 0.0
    channel.Q.flat[:] = 0.0
    channel.Q.trend = refit.R * square(square(refit.bandwidth))
    channel.wander, channel.lift = th.FIRST_WANDER, 0.0


class DriftRate(AdaptiveBlock):
    """Learns the process noise Q: how fast each channel's level, trend and slopes move.

        bandwidth = sum of (probability of filter b) (its bandwidth)
        Q of the level = R bandwidth^2,  Q of the trend = R bandwidth^4

    A bank of small filters, from very slow to very fast, follows each level. Their probabilities
    say how fast it drifts. The slopes' drift comes from the innovations' correlation with the
    probe, and a little from the level's trend. So levels can move fast while slopes are remembered.

    Ports:
        report, probed, estimate: From the model.
        variance, amplitude, fresh: The noise, the probe's size, and whether a measurement is in.
        refit, time_constant: From the lag, which finds the drift of a channel that has one.
        drift: For each channel, the variance that a reading adds to its level, trend and slopes.
        lift: The bank's level less the model's.

    Args:
        layout: The sizes.
    """

    reads = "report probed estimate variance amplitude fresh refit time_constant"
    writes = "drift lift"
    optional = ("refit", "time_constant")
    states = ("banks", "runs", "wander", "rates", "offsets", "lean")

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        n, k = self.layout.n, self.layout.channels
        bank = np.zeros((th.RAMPS + th.WALKS, row_width(Tracker)))
        for b, tracker in enumerate(map(Tracker, bank)):
            slowest = b == th.RAMPS - 1
            tracker.P_level, tracker.probability = 1.0, 1.0 if slowest else th.FIRST_ODDS
        return {
            **zeros(runs=(k, 1 + th.ALARMS, n), rates=(k, row_width(Drift)), offsets=k),
            **zeros(lean=n, swing=n),
            "banks": np.tile(bank, (k, 1, 1)),
            "wander": np.full(k, th.FIRST_WANDER),
        }

    @staticmethod
    @kernel
    def evaluate(rates: Vector, offsets: Vector, drift: Vector, lift: Vector) -> None:
        copy(rates, drift)
        copy(offsets, lift)

    @staticmethod
    @kernel
    def update(
        fresh: Vector, probe: Probe, refit: Refit, time_constant: Vector, channels: Table[Channel]
    ) -> None:
        if not fresh[0]:
            return
        probing = dot(probe.probed, probe.probed) > 0
        power, n = _centre_probe(probe, probing), probe.scale.size
        for c, channel in enumerate(channels):
            if c + 1 == refit.channel:
                _restart(channel, refit)
                continue
            report, R = channel.report, channel.R + th.TINY
            if (
                not report.size or time_constant[c]
            ):  # its filter has not begun, or has its own drift
                for tracker in channel.bank:
                    tracker.offset = tracker.trend = 0.0
                channel.Q.flat[:] = 0.0
                channel.lift = 0.0
                continue
            _weigh(channel.bank, report, R)
            _predict(channel, R)
            if report.verdict == USED and probing:
                _adapt_wander(channel, probe.swing)
            channel.Q.response = channel.wander * min(R / power, square(th.BLINDEST * report.size))
            channel.Q.response += th.TILT * square(channel.theta.trend) / (n * n * n)

    def icon(self) -> str:
        return r"\sum p_b\,q_b"
