"""A lag of second order with dead time, and the regressors of a channel that has one.

    H(s) = exp(-dead s) / (1 + 2 damping t0 s + t0^2 s^2)

The channel's steady map is a quadratic, and the reading is that quadratic passed through H. So the
regressors are the variables u and their products, each passed through H. Their coefficients are
the steady map, which is what the step needs.

The extra regressors are transients, which vanish at steady state. With them each variable has a
numerator of its own, so that its first answer may be at once, or of the wrong sign.
"""

from __future__ import annotations

from math import sqrt

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import Pair, Terms, regressors, second_order
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.lag.record import Entry, Log, entries_in, entry_at
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import Response, Transients
from ppdzd_blocks.linalg import axpy, copy
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Row, Table, Vector

HALVINGS = 12  # of a duration, after which the trapezoidal rule is exact to seven digits

# What passes through the lag: the input as it was, or a placebo. That is the set point alone; the
# same, while the probe is answered at once; the set point with the probes of another time; or, for
# want of any probe, nothing.
GENUINE, UNPROBED, PROMPT, FAKE, FROZEN = range(5)


class Lag(Row):
    """The parameters of H. Times are in samples."""

    time: float  # t0 sqrt(1 + 4 damping^2), or 0 if the channel answers at once
    damping: float
    dead: float


class Transition(Row):
    """The matrix that takes a lag's state (output less input, `time` times its rate) on in time."""

    duration: float
    a: float
    b: float
    c: float
    d: float


class Moments(Row):
    """The signals that pass through a lag."""

    release: float  # these two have no input. They start from the output 1, and from the rate 1,
    push: float  # and so span what a plant does that was not at rest
    u: Vector
    squares: Vector  # u^2 / 2
    products: Vector


class LagState(Record):
    outputs: Moments
    rates: Moments


class LagWork(Record):
    """What it takes to pass the log through a lag."""

    log: Log
    pairs: Table[Pair]
    per_unit: Vector  # 1 / the scale of each variable
    placebo: int
    faked: Vector  # the placebo's input
    transition: Transition
    delayed: Moments
    transients: Transients


@kernel
def settling(lag: Lag) -> float:
    """The samples that a lag takes to answer: its dead time and its slowest time constant."""
    if not lag.time:
        return 0.0
    ringing = lt.RING_TIME / (lag.damping * sqrt(1 + 4 * square(lag.damping)))
    return lag.dead + lag.time * max(1.0, ringing)


@kernel
def discretise(lag: Lag, duration: float, out: Transition) -> None:
    """The matrix exponential, by one short step of the trapezoidal rule and repeated squaring."""
    ratio = 1 + 4 * lag.damping * lag.damping  # (time / t0)^2
    h = 0.5 * duration / (1 << HALVINGS) / lag.time
    spring, friction = h * h * ratio, 2 * h * lag.damping * sqrt(ratio)
    whole = 1 + friction + spring
    a, b = (1 + friction - spring) / whole, 2 * h / whole
    c, d = -b * ratio, (1 - friction - spring) / whole
    for _ in range(HALVINGS):
        a, b, c, d = a * a + b * c, b * (a + d), c * (a + d), d * d + b * c
    out.duration, out.a, out.b, out.c, out.d = duration, a, b, c, d


@kernel
def _add_moments(weight: float, u: Vector, pairs: Table[Pair], out: Moments) -> None:
    for i in range(u.size):
        out.u[i] += weight * u[i]
        out.squares[i] += weight * 0.5 * u[i] * u[i]
    for h, pair in enumerate(pairs):
        out.products[h] += weight * u[pair.i] * u[pair.j]


@kernel
def start_at(u: Vector, pairs: Table[Pair], state: LagState) -> None:
    """Put a lag at rest, but for its two free responses."""
    state.outputs.flat[:] = 0.0
    state.rates.flat[:] = 0.0
    _add_moments(1.0, u, pairs, state.outputs)
    state.outputs.release = state.rates.push = 1.0


@kernel
def lag_input(entry: Entry, age: int, work: LagWork) -> Vector:
    """What an entry sends into the lag. `age` is that of the entry before it."""
    if work.placebo == GENUINE:
        return entry.point
    count = entries_in(work.log)
    if work.placebo == FROZEN:
        return entry_at(work.log, count - 1).point
    copy(entry.tried, work.faked)
    if work.placebo == FAKE:
        other = entry_at(work.log, (age + count // 2) % count)
        axpy(1.0, other.point, work.faked)
        axpy(-1.0, other.tried, work.faked)
    return work.faked


@kernel
def _delay(now: Entry, age: int, dead: float, work: LagWork) -> None:
    """The mean of the moments over the time of `now`, but `dead` samples earlier.

    `age` is that of the entry before `now`. The oldest entry stands for all earlier time.
    """
    entry, end = now, 0.0  # how long before the end of `now` this entry ended
    work.delayed.flat[:] = 0.0
    while end < dead + now.duration:
        begin = end + entry.duration if age < entries_in(work.log) else th.HUGE
        overlap = min(begin, dead + now.duration) - max(end, dead)
        if overlap > 0:
            u = lag_input(entry, age, work)
            _add_moments(overlap / now.duration, u, work.pairs, work.delayed)
        if age >= entries_in(work.log):
            break
        entry, end, age = entry_at(work.log, age), begin, age + 1


@kernel
def advance(state: LagState, lag: Lag, now: Entry, age: int, work: LagWork) -> None:
    """Take a lag through the time of an entry, with the `transition` for that time.

    The entry's reading is a mean, so it is of the middle of that time.
    """
    _delay(now, age, lag.dead + 0.5 * (now.duration - 1), work)
    step, delayed = work.transition, work.delayed.flat
    a, b, c, d = step.a, step.b, step.c, step.d
    outputs, rates = state.outputs.flat, state.rates.flat
    for i in range(outputs.size):
        gap, rate = outputs[i] - delayed[i], rates[i]
        outputs[i], rates[i] = delayed[i] + a * gap + b * rate, c * gap + d * rate


@kernel
def respond(state: LagState, lag: Lag, u: Vector, work: LagWork, out: Response) -> None:
    """Write what the lag has made of the variables so far, when they are at u."""
    lagged, per_unit, extra = state.outputs, work.per_unit, work.transients
    per_rate = min(1.0, 2 * lag.damping)  # a lag that rings swings farther
    extra.release, extra.push = lagged.release, lagged.push
    extra.acceleration = extra.scatter = 0.0
    for i in range(u.size):
        w, per_square = lagged.u[i], per_unit[i] * per_unit[i]
        out.behind[i] = (w - u[i]) * per_unit[i]
        out.spread[i] = (lagged.squares[i] - 0.5 * w * w) * per_square
        extra.scatter += th.CURVATURE_PRIOR * out.spread[i]
        extra.rate[i] = per_rate * state.rates.u[i] * per_unit[i]
        extra.direct[i] = -out.behind[i]
        extra.direct_squares[i] = (
            lt.DIRECT_CURVATURE * (0.5 * u[i] * u[i] - lagged.squares[i]) * per_square
        )
    mixed = out.spread[u.size :]
    for h, pair in enumerate(work.pairs):
        i, j = pair.i, pair.j
        mixed[h] = (lagged.products[h] - lagged.u[i] * lagged.u[j]) * per_unit[i] * per_unit[j]
    copy(extra.flat, out.transients)


@kernel
def lagged_regressors(u: Vector, response: Response, pairs: Table[Pair], phi: Terms) -> None:
    """phi = H phi(u), and the transients. u becomes H u.

    The mean of a product is the product of the means, plus the covariance.
    """
    axpy(1.0, response.behind, u)
    regressors(u, pairs, phi)
    axpy(1.0, response.spread, second_order(phi)[: response.spread.size])
    copy(response.transients, phi.extra)
