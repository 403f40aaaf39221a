"""The two updates of one channel's Kalman filter: for a reading, and for the time until the next.

The state is the terms theta of a quadratic about the centre, with the covariance P:

    y = phi . theta + noise of variance R
    theta(next) = T theta + drift of variance Q,  where T moves the centre and adds the trend

The plant is not a quadratic. Its third derivative is unknown, and has the variance `roughness`.
So a move of the centre adds to Q, a reading far from the centre adds to R, and the roughness is
learnt from the innovations.
"""

from __future__ import annotations

from math import exp, log, sqrt

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import (
    FIRST_SLOPE,
    LEVEL,
    TREND,
    Move,
    Terms,
    curvature_at,
    extra_at,
    recentre,
    response,
    slope_at,
)
from ppdzd_blocks.blocks.adaptive.estimation.covariance import (
    Covariance,
    add_partners,
    add_variance,
    downdate,
    multiply,
    set_variance,
    terms_in_use,
    transport,
    variance,
)
from ppdzd_blocks.blocks.adaptive.estimation.filter import Filter, Sample
from ppdzd_blocks.blocks.adaptive.lag.replay import drift_smoothly
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import JUMP, SUSPECT, USED, Drift, Report, is_noisy
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import axpy, dot
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Vector


@kernel
def measurement_update(kf: Filter, sample: Sample, y: float, R: float) -> None:
    """Judge a reading, and unless it is an outlier, learn from it.

    e = y - phi . theta,  S = phi . P phi + R,  theta += P phi e / S,  P -= P phi phi^T P / S
    """
    p, report = terms_in_use(kf.P), kf.report
    theta, phi, Pphi, Q = (
        kf.theta.flat[:p],
        sample.phi.flat[:p],
        sample.Pphi.flat[:p],
        sample.Q.flat,
    )
    multiply(kf.P, phi, Pphi)
    S_quadratic = max(dot(phi, Pphi), 0.0) + R
    cubic = _cubic_error(kf.theta, sample, p)
    e = report.innovation = y - dot(phi, theta)
    report.S = S_quadratic + kf.adaptation.roughness * cubic
    report.S_response = max(report.S - R - variance(kf.P, LEVEL), 0.0)

    roughness, least_variance = _judge(kf, sample, cubic)
    if report.verdict == SUSPECT:
        return
    S = S_quadratic + roughness * cubic
    if report.verdict == JUMP:  # so much variance that the level takes the whole innovation
        jump = th.JUMP_WEIGHT * e * e
    else:
        jump, report.streak = _unforeseen_drift(kf, sample, R), 0.0
        _follow_size(kf, R, sample.sharpness)
    add_variance(kf.P, LEVEL, jump)
    Pphi[LEVEL], S = Pphi[LEVEL] + jump, S + jump
    for a in range(FIRST_SLOPE, phi.size):  # P += roughness Q
        add_variance(kf.P, a, roughness * Q[a])
        Pphi[a] += roughness * Q[a] * phi[a]

    S = max(S, square(e / th.SURPRISE))  # which bounds the influence of any one reading
    axpy(e / S, Pphi, theta)
    report.advance, report.uses = Pphi[LEVEL] * e / S, report.uses + 1
    downdate(kf.P, Pphi, S)
    if least_variance:
        for a in range(FIRST_SLOPE, phi.size):
            if a != extra_at(kf.theta, 0):
                set_variance(kf.P, a, max(variance(kf.P, a), least_variance))


@kernel
def _unforeseen_drift(kf: Filter, sample: Sample, R: float) -> float:
    """The level's variance from a load that may have begun to move while the model is unsure.

    Otherwise the roughness alone would answer for that, and grow until it explained any drift.
    The less x has moved beside its probe, the less likely the roughness is to be the cause.
    """
    report, distances = kf.report, sample.distances
    begun = report.uses >= th.PRIOR_READINGS * (sample.basis.scale.size + 1)
    unsure = begun and report.S_response > th.MODEL_SHARE * report.S
    if kf.P.extended or not (unsure and is_noisy(R, report, kf.theta.level)):
        return 0.0
    at_rest = max(1 - distances.step / (distances.offset + th.TINY), 0.0)
    return th.SHARED_BLAME * at_rest * max(square(report.innovation) - report.S, 0.0)


@kernel
def _cubic_error(theta: Terms, sample: Sample, p: int) -> float:
    """Write Q for this step, and return the variance that it and the probe add to the reading.

    Both are per unit of roughness. A Hessian is taken to change most where it is large.
    """
    Q, distances, variables = sample.Q, sample.distances, theta.curvatures.size
    weights, usual = Q.curvatures, th.TINY
    for curvature in theta.curvatures:
        usual += abs(curvature) / variables
    for i in range(variables):
        weights[i] = 1 + th.LIKE_CURVATURE * ((abs(theta.curvatures[i]) + th.TINY) / usual - 1)
    for h, pair in enumerate(sample.basis.pairs):
        Q.couplings[h] = distances.step * weights[pair.i] * weights[pair.j]
    for i in range(variables):
        Q.slopes[i], Q.curvatures[i] = distances.slope_error, distances.step * square(weights[i])
    Q.extra[1:] = th.TRANSIENT_ERROR * distances.step
    Q.extra[:1] = 0.0
    total, phi = distances.reading_error, sample.phi.flat[:p]
    for a in range(FIRST_SLOPE, phi.size):
        total += Q.flat[a] * phi[a] * phi[a]
    return total


@kernel
def _judge(kf: Filter, sample: Sample, cubic: float) -> tuple[float, float]:
    """Give the verdict on an innovation, and adapt the roughness to it.

    Returns the roughness to use for this reading, and the least variance that the slopes and the
    Hessian should have afterwards.
    """
    report, adaptation = kf.report, kf.adaptation
    e, roughness, pending = report.innovation, adaptation.roughness, adaptation.pending
    surprise = e * e / report.S
    report.verdict, adaptation.pending = USED, 0.0
    adaptation.strikes *= th.STRIKE_DECAY
    if surprise <= square(th.SURPRISE):
        rise = th.ROUGHER * log(surprise) if surprise > 1 else th.SMOOTHER * (surprise - 1)
        adaptation.roughness *= exp(square(report.S_response / report.S) * rise)
        return roughness, 0.0
    if report.S_response > th.MODEL_SHARE * report.S and surprise < th.MODEL_MOST and cubic > 0:
        # The model was unsure here, so the plant is rougher than it was thought to be.
        roughness = min(e * e / (th.MODEL_SURPRISE * cubic), roughness * th.MODEL_MOST)
        adaptation.roughness = sqrt(roughness) * sqrt(adaptation.roughness)
        return roughness, 0.0
    return roughness, _explain_surprise(kf, sample, pending)


@kernel
def _explain_surprise(kf: Filter, sample: Sample, pending: float) -> float:
    """Choose between a jump of the level or the trend, a change of the slopes, and an outlier.

    A jump of the level needs the `pending` innovation of the reading before to agree with this one,
    and one of the trend needs it to be half as large. A change of the slopes needs several
    surprises that the probe could cause. Returns the slopes' new variance.
    """
    compact()
    report, adaptation, offset = kf.report, kf.adaptation, sample.distances.offset
    e, size, n = report.innovation, report.size, sample.basis.scale.size
    report.streak += 1
    report.verdict = JUMP
    apart = 2 * square(th.SURPRISE) * report.S + square(th.AGREEMENT * e)
    bent = 0 < abs(pending) < size and square(e - 2 * pending) < min(square(e - pending), apart)
    if bent:  # the level has begun or ended a ramp
        kf.theta.trend += e - pending
        add_variance(kf.P, TREND, 2 * report.S + square(th.AGREEMENT * pending))
    if bent or (pending and square(e - pending) < apart):
        return min(th.JUMP_SLOPE * e * e / n, square(th.JUMP_SLOPE_MOST * size))
    swing = size * size * offset
    for term, regressor in zip(response(kf.theta), response(sample.phi)):  # noqa: B905
        swing += square(term * regressor)
    if e * e < square(th.PLAUSIBLE) * swing:
        adaptation.strikes += 1
        if adaptation.strikes > th.REPEATED:
            return min(e * e / offset, square(th.SLOPE_CHANGE * size))
    report.verdict, adaptation.pending = SUSPECT, e
    return 0.0


@kernel
def _follow_size(kf: Filter, R: float, sharpness: float) -> None:
    """Let the size follow the slopes, and the roughness relax to it while noise hides that."""
    theta, report, adaptation = kf.theta, kf.report, kf.adaptation
    total, variables = 0.0, theta.slopes.size
    for i in range(variables):
        total += square(theta.slopes[i]) + th.SIZE_CURVATURE * square(theta.curvatures[i])
    if total > th.TINY:
        excess = sqrt(total / variables) / report.size - 1
        report.size *= 1 + th.SIZE_RATE * clip(excess, -1.0, th.SIZE_LEAP)
    resting = square(th.RESTING_ROUGHNESS * report.size * square(sharpness))
    adaptation.roughness += th.RESTING_RATE * R / report.S * (resting - adaptation.roughness)


@kernel
def time_update(
    kf: Filter, move: Move, drift: Drift, R: float, switched: bool, scratch: Terms
) -> None:
    """Move the centre, and go on by the time of one reading.

        theta = T theta,  P = T P T^T + Q

    Q is the drift's. What the move itself adds to P was added with its reading. In the T for P, the
    level takes only the share `_trust_in_moves` of the slopes' errors. A channel that lags has the
    drift that was found with its lag.
    """
    report, slip = kf.report, 0.0
    report.advance += kf.theta.trend
    for i in range(move.d.size):
        slip += abs(variance(kf.P, slope_at(i))) * move.d[i] * move.d[i]
    report.slip += slip
    recentre(kf.theta, move)

    if kf.P.extended:
        transport(kf.P, move)
        drift_smoothly(kf.theta, kf.P, R, kf.bandwidth, 1.0)
        add_variance(kf.P, LEVEL, R * square(kf.walk))
        return
    kept = 1.0 if switched else _trust_in_moves(report, drift, R)
    for a in range(scratch.flat.size):
        scratch.flat[a] = move.phi_d.flat[a] * (kept if a >= FIRST_SLOPE else 1.0)
    transport(kf.P, Move(move.d, scratch, move.pairs))
    add_variance(kf.P, LEVEL, (1 - kept * kept) * th.SLIP_WEIGHT * slip)
    add_drift(kf.P, drift, 1.0)


@kernel
def _trust_in_moves(report: Report, drift: Drift, R: float) -> float:
    """The share of a move's effect on the level from which the slopes may learn.

    x moves against a drift, so the level stays put and the slopes would seem to be zero. While the
    level drifts they therefore learn from the probe alone, and the rest of the move's effect counts
    as process noise of the level.
    """
    if not square(2 * th.SIZE_ROUNDING * report.size) + th.TINY < R:
        return 1.0
    bandwidth = sqrt(abs(drift.level) / R) + sqrt(sqrt(abs(drift.trend) / R))
    unsure = min(report.S_response / (th.MODEL_SHARE * report.S + th.TINY), 1.0)
    return 1 - (1 - unsure) * bandwidth / (bandwidth + th.DRIFTING)


@kernel
def add_drift(P: Covariance, drift: Drift, readings: float) -> float:
    """P += the Q of so many readings. Returns what the level's variance gained."""
    gained = readings * (drift.level + drift.trend * (readings * readings - 1) / 3)
    add_variance(P, LEVEL, gained)
    add_variance(P, TREND, readings * drift.trend)
    for a in range(FIRST_SLOPE, terms_in_use(P)):
        add_variance(P, a, readings * drift.response)
    return gained


@kernel
def doubt_curvatures(kf: Filter, probe: Vector, drift: Drift) -> None:
    """While the slopes drift, each curvature drifts by a share of itself.

    Otherwise one that is too large would keep the probe too small to refute it.
    """
    rate = min(drift.response * dot(probe, probe) / probe.size / (kf.report.S + th.TINY), 1.0)
    for i, curvature in enumerate(kf.theta.curvatures):
        add_variance(kf.P, curvature_at(kf.theta, i), th.STALE_CURVATURE * rate * square(curvature))


@kernel
def doubt_neighbour(kf: Filter, i: int, d: float, R: float) -> None:
    """Forget the value at a step of d along input i, and keep those at the centre and at -d.

    An input that takes whole numbers has no probe, so what was known of a neighbour may be stale.
    """
    compact()
    a, b = slope_at(i), curvature_at(kf.theta, i)
    unknown, slope, curvature = square(kf.report.size * d) + R, 0.5 / d, 1 / (d * d)
    add_variance(kf.P, a, unknown * slope * slope)
    add_variance(kf.P, b, unknown * curvature * curvature)
    add_partners(kf.P, a, b, unknown * slope * curvature)


@kernel
def is_sound(kf: Filter) -> bool:
    """Whether all its numbers are finite, and far from overflowing."""
    total = kf.adaptation.roughness
    for a, term in enumerate(kf.theta.flat[: terms_in_use(kf.P)]):
        total += term * term + abs(variance(kf.P, a))
    return total < th.HUGE
