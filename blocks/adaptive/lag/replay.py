"""How well a guess of a channel's lag predicts the readings in the log.

A Kalman filter runs through the log, and the guess is scored by the likelihood of its innovations.
It has the model's terms, so the model can take over its theta and P. Its update is simpler, so that
the score is smooth in the guess: heavy tails stand in for the verdicts, and the cubic error grows
with the length of the path. Its noise R is learnt on the way. The level drifts smoothly: it has a
trend, and an acceleration, which is the first of the extra terms. It also walks at random, or else
noise that is not white would pass for a lag.
"""

from __future__ import annotations

from math import log, sqrt
from typing import Annotated

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import (
    FIRST_SLOPE,
    LEVEL,
    TREND,
    Move,
    Terms,
    coupling_at,
    curvature_at,
    extra_at,
    recentre,
    regressors,
    response,
    slope_at,
)
from ppdzd_blocks.blocks.adaptive.estimation.covariance import (
    Covariance,
    downdate,
    integrate,
    multiply,
    transport,
)
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.lag.dynamics import (
    FROZEN,
    PROMPT,
    Lag,
    LagState,
    LagWork,
    Moments,
    advance,
    discretise,
    lag_input,
    lagged_regressors,
    respond,
    start_at,
)
from ppdzd_blocks.blocks.adaptive.lag.record import (
    Entry,
    entries_in,
    entry_at,
    first_slope,
    samples_in,
)
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import Response, is_given
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import axpy, copy, dot
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Matrix, Record, Row, Table, Vector


class Hypothesis(Row):
    """What a replay assumes, besides the lag."""

    bandwidth: float  # of the level's smooth drift, per sample,
    walk: float  # and of its random walk
    size: float  # of the channel
    roughness: float  # the variance of its third derivative, over its squared size
    transients: float  # the variance of a transient's term, over that of a slope
    R: float  # the variance of one sample's noise. A replay starts from this, and improves it


class Background(Record):
    """What is known of a channel's slopes and Hessian from before the log's last entries."""

    known: bool
    theta: Annotated[Vector, "background"]
    P: Annotated[Matrix, "background_covariances"]
    centre: Annotated[Vector, "background_centres"]
    since: float  # the number of entries since then


class Replay(Record):
    """The filter of a replay, and its scratch."""

    lag: Annotated[Lag, "tested"]
    given: Hypothesis
    theta: Terms
    P: Covariance
    R: float
    least_R: float  # below it a lag would win by fitting a smooth load to more digits
    centre: Vector
    outputs: Annotated[Moments, "replayed"]
    rates: Annotated[Moments, "replayed_rates"]
    response: Annotated[Response, "replayed_response"]
    u: Vector
    phi: Terms
    Pphi: Vector
    move: Move
    backgrounds: Table[Background]
    sharpness: float  # how many times sooner than usual the channel may bend
    remember_at: int  # the number of entries to keep, when the rest become the background; or 0


@kernel
def _set_prior(kf: Replay, y: float, wide: float, span: float, ramp: float) -> None:
    """`wide` is the variance of a slope, and `ramp` the rate at which the readings start off.

    The drift has been going on before the log began. If the prior did not allow for that, a slow
    lag's free response would be the only term that could fit it.
    """
    theta, P, bandwidth = kf.theta, kf.P.matrix, kf.given.bandwidth
    curved = square(th.CURVATURE_PRIOR * kf.sharpness) * wide
    theta.flat[:] = 0.0
    P[:] = 0.0
    theta.level, P[LEVEL, LEVEL] = y, wide + kf.R
    grown = min(lt.DRIFT_PRIOR + square(square(bandwidth * span)), lt.STEEPEST_RAMP)
    P[TREND, TREND] = grown * kf.R * square(bandwidth) + square(ramp)
    for i in range(theta.slopes.size):
        P[slope_at(i), slope_at(i)] = wide
        P[curvature_at(theta, i), curvature_at(theta, i)] = curved
    for h in range(theta.couplings.size):
        a = coupling_at(theta, h)
        P[a, a] = th.COUPLING_PRIOR * curved
    for a in range(extra_at(theta, 1), len(P)):
        P[a, a] = wide * kf.given.transients if kf.lag.time else 0.0
    for a in range(extra_at(theta, 1), extra_at(theta, 3) if kf.lag.time else 0):
        P[a, a] = wide  # the free responses
    a = extra_at(theta, 0)
    P[a, a] = P[TREND, TREND] * square(bandwidth)


@kernel
def _recall(kf: Replay, background: Background) -> None:
    """Start the slopes and the Hessian from the background."""
    p, doubt = (
        background.theta.size,
        lt.BACKGROUND_DOUBT * kf.given.roughness * square(kf.given.size),
    )
    copy(background.theta, response(kf.theta)[:p])
    copy(background.centre, kf.centre)
    for a in range(p):
        row = kf.P.matrix[FIRST_SLOPE + a, FIRST_SLOPE : FIRST_SLOPE + p]
        for b in range(p):
            row[b] = lt.BACKGROUND_FADE * background.P[a, b]
        row[a] += doubt


@kernel
def _remember(kf: Replay, background: Background) -> None:
    p = background.theta.size
    background.known = True
    copy(response(kf.theta)[:p], background.theta)
    copy(kf.centre, background.centre)
    for a in range(p):
        copy(kf.P.matrix[FIRST_SLOPE + a, FIRST_SLOPE : FIRST_SLOPE + p], background.P[a])


@kernel
def drift_smoothly(theta: Terms, P: Covariance, R: float, bandwidth: float, time: float) -> None:
    """The trend's part of a time update. Its acceleration is a random walk."""
    a = extra_at(theta, 0)
    theta.trend += time * theta.flat[a]
    integrate(P, TREND, a, time)
    P.matrix[a, a] += R * square(square(bandwidth)) * time * square(bandwidth)


@kernel
def _follow(kf: Replay, tried: Vector, per_unit: Vector, roughness: float) -> None:
    """Move the centre to the set point, once that is some way off, and add the cubic error."""
    move, P, theta = kf.move, kf.P.matrix, kf.theta
    for i in range(tried.size):
        move.d[i] = (tried[i] - kf.centre[i]) * per_unit[i]
    step = dot(move.d, move.d)
    if step < square(lt.REPLAY_STEP) * tried.size:
        return
    Q = roughness * sqrt(step) * lt.COHERENT_LENGTH
    for i in range(tried.size):
        P[slope_at(i), slope_at(i)] += th.SLOPE_ERROR * step * Q
    for a in range(curvature_at(theta, 0), extra_at(theta, 0)):
        P[a, a] += Q
    for a in range(extra_at(theta, 1), len(P) if kf.lag.time else 0):
        P[a, a] += th.TRANSIENT_ERROR * kf.given.transients * Q
    regressors(move.d, move.pairs, move.phi_d)
    recentre(theta, move)
    transport(kf.P, move)
    copy(tried, kf.centre)


@kernel
def _regress(kf: Replay, entry: Entry, age: int, work: LagWork) -> None:
    """Write the regressors of an entry."""
    for i in range(kf.u.size):
        kf.u[i] = (entry.point[i] - kf.centre[i]) * work.per_unit[i]
    if not kf.lag.time:
        regressors(kf.u, work.pairs, kf.phi)
        return
    state = LagState(kf.outputs, kf.rates)
    if entry.duration != work.transition.duration:
        discretise(kf.lag, entry.duration, work.transition)
    advance(state, kf.lag, entry, age + 1, work)
    at_once = work.placebo == PROMPT or work.placebo == FROZEN
    u = lag_input(entry, age + 1, work) if at_once else entry.point
    respond(state, kf.lag, u, work, kf.response)
    lagged_regressors(kf.u, kf.response, work.pairs, kf.phi)


@kernel
def _measure(kf: Replay, y: float, noise: float, cubic: float, count: float) -> float:
    """The measurement update. Returns minus the log of the reading's likelihood.

    The innovation has Student's distribution. Of one that is far too large, half is put down to
    the reading and half to a jump of the level.
    """
    p = kf.Pphi.size if kf.lag.time else extra_at(kf.theta, 1)
    theta, phi, Pphi = kf.theta.flat[:p], kf.phi.flat[:p], kf.Pphi[:p]
    multiply(kf.P, phi, Pphi)
    S = max(dot(phi, Pphi), 0.0) + noise + cubic
    e = y - dot(phi, theta)
    surprise = e * e / S
    loss = 0.5 * (log(S) + (lt.FREEDOM + 1) * log(1 + surprise / lt.FREEDOM))
    weighed = surprise * (lt.FREEDOM + 1) / (lt.FREEDOM + surprise)
    share = 2 * noise / S  # R learns in full from an innovation that is half due to noise
    kf.R *= 1 + (weighed - 1) * min(share, 1.0) * max(lt.REPLAY_NOISE_RATE, 2 / (count + 5))
    if surprise > lt.OUTLYING:
        excess = S * (surprise / lt.OUTLYING - 1)
        kf.P.matrix[LEVEL, LEVEL] += 0.5 * excess
        Pphi[LEVEL] += 0.5 * excess
        S += excess
    axpy(e / S, Pphi, theta)
    downdate(kf.P, Pphi, S)
    return loss


@kernel
def replay(kf: Replay, c: int, recall: bool, work: LagWork) -> float:
    """Run the filter through channel c of the log. Returns its loss, which is in nats.

    A reading counts for more the newer it is. The oldest only get the filter going. With
    `recall` it starts from the background, which would favour the lag that it was learnt under.
    """
    given, background = kf.given, kf.backgrounds[c]
    recall, count = recall and background.known, entries_in(work.log)
    count = int(clip(background.since, 1.0, count)) if recall else count
    kf.R = clip(given.R, th.TINY, th.HUGE)
    wide = square(given.size)
    oldest = entry_at(work.log, count - 1)
    copy(oldest.tried, kf.centre)
    start_at(oldest.point, work.pairs, LagState(kf.outputs, kf.rates))
    kf.phi.flat[:] = 0.0
    work.transition.duration = 0.0
    loss, read = 0.0, 0
    for age in range(count - 1, -1, -1):
        entry = entry_at(work.log, age)
        y = entry.y[c]
        if read:
            kf.theta.level += entry.duration * kf.theta.trend
            integrate(kf.P, LEVEL, TREND, entry.duration)
            drift_smoothly(kf.theta, kf.P, kf.R, given.bandwidth, entry.duration)
            kf.P.matrix[LEVEL, LEVEL] += kf.R * square(given.walk) * entry.duration
            _follow(kf, entry.tried, work.per_unit, given.roughness * wide)
        if not read and is_given(y):
            _set_prior(kf, y, wide, samples_in(work.log), first_slope(work.log, age, c))
            if recall:
                _recall(kf, background)
                _follow(kf, entry.tried, work.per_unit, given.roughness * wide)
        if read and age + 1 == kf.remember_at:
            _remember(kf, background)
            background.since = age + 1
        _regress(kf, entry, age, work)
        if not is_given(y):
            continue
        cubic = lt.REPLAY_CUBIC * given.roughness * wide * dot(kf.u, kf.u) * square(dot(kf.u, kf.u))
        loss += (count - age) / count * _measure(kf, y, kf.R / entry.duration, cubic, read)
        read, kf.R = read + 1, max(kf.R, kf.least_R)
    return loss if read and abs(loss) < th.HUGE else th.HUGE
