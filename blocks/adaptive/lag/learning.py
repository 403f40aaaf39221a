"""The block that learns how long each channel takes to answer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.lag.adoption import (
    Channel,
    hand_over,
    prepare,
    reconsider,
    refit_channel,
)
from ppdzd_blocks.blocks.adaptive.lag.dynamics import (
    Lag,
    LagState,
    LagWork,
    Moments,
    Transition,
    advance,
    discretise,
    respond,
    settling,
)
from ppdzd_blocks.blocks.adaptive.lag.pacing import (
    Clock,
    Problem,
    example_for,
    most_due,
    most_stale,
    set_pace,
)
from ppdzd_blocks.blocks.adaptive.lag.record import (
    Entry,
    append,
    entries_in,
)
from ppdzd_blocks.blocks.adaptive.lag.replay import Hypothesis
from ppdzd_blocks.blocks.adaptive.lag.search import (
    COORDINATES,
    Search,
)
from ppdzd_blocks.blocks.adaptive.layout import (
    AdaptiveBlock,
    Layout,
    index,
    row_width,
    zeros,
)
from ppdzd_blocks.blocks.adaptive.signals import (
    Measurement,
    Pace,
    Refit,
    Response,
)
from ppdzd_blocks.linalg import axpy, copy
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Matrix, Record, Shape, Table, Vector
from ppdzd_blocks.support.checks import Array

# In the search's coordinates: a slow drift, and a short and overdamped lag.
FIRST_GUESS = (-3.0, 0.0, 0.0, 0.0, -1.0, 1.5, 0.4, 0.1)


class Incoming(Record):
    """The measurement at hand."""

    measurement: Measurement
    duration: float
    scale: Vector
    units: Vector
    sites: Matrix
    origin: Vector  # of the log's variables, so that their squares keep their digits
    now: Entry


class Preview(Record):
    """Scratch for a lag's state as it will be after this measurement."""

    outputs: Annotated[Moments, "ahead"]
    rates: Annotated[Moments, "ahead_rates"]


@kernel
def _enter(incoming: Incoming, work: LagWork) -> None:
    """Write the measurement as an entry, and the variables' scales."""
    measurement, now, n = incoming.measurement, incoming.now, incoming.scale.size
    now.duration = incoming.duration
    for i, origin in enumerate(incoming.origin):
        if i < n:
            point, tried, scale = measurement.point[i], measurement.tried[i], incoming.scale[i]
        else:
            site = incoming.sites[index(measurement.seen.number, len(incoming.sites))]
            scale = incoming.units[i - n]
            point = tried = site[i - n] + scale * measurement.seen.offset[i - n]
        now.point[i], now.tried[i] = point - origin, tried - origin
        work.per_unit[i] = 1 / scale if scale else 0.0
    for c, y in enumerate(measurement.y):
        now.y[c] = y if measurement.fresh else th.MISSING


@kernel
def _record(incoming: Incoming, channels: Table[Channel], clock: Clock, search: Search) -> bool:
    """Put the measurement in the log, and through each lag. Returns whether its entry is full."""
    work, now = search.work, incoming.now
    _enter(incoming, work)
    if not entries_in(work.log):
        axpy(1.0, now.tried, incoming.origin)
        _enter(incoming, work)
    for channel in channels:
        if channel.lag.time > 0:
            discretise(channel.lag, now.duration, work.transition)
            advance(channel.state, channel.lag, now, 0, work)
    clock.age += now.duration
    full = append(work.log, now, clock.stride)
    for background in search.kf.backgrounds:
        background.since += full
    return full


@kernel
def _attend(channels: Table[Channel], problem: Problem, clock: Clock, search: Search) -> bool:
    """Search for one channel's lag, or else only fit a filter afresh, if either is due.

    Returns whether `search.kf` then holds a better filter for the model.
    """
    due = most_due(channels, problem, clock.pace)
    c = search.channel = due if due >= 0 else most_stale(channels, problem.effort)
    if c < 0:
        return False
    channel = channels[c]
    lagged = channel.adopted.lagged
    search.kf.sharpness = th.SAFE_SHARPNESS if problem.safe and c else 1.0
    prepare(channel, problem.beliefs[c].R, problem.beliefs[c].report.size, search)
    if due >= 0:
        # A hint, another channel's lag or a long wait for the first answer all point to a lag.
        example, pace = example_for(channels, c), clock.pace
        slow = (pace.lagging or pace.waiting) and (search.hint > 0 or clock.presumed > 0)
        reconsider(channel, example, example.lagged or slow, problem.probed, problem.effort, search)
    refit_channel(channel, search)
    return lagged or channel.adopted.lagged


@kernel
def _forget(channels: Table[Channel], clock: Clock, search: Search) -> None:
    """Drop the lags and the log, since settled readings say nothing of them."""
    compact()
    search.work.log.filled = clock.age = clock.presumed = clock.offer.channel = 0.0
    clock.pace.flat[:] = 0.0
    clock.pace.frame = clock.stride = 1.0
    for c, channel in enumerate(channels):
        channel.adopted.lagged = search.kf.backgrounds[c].known = False
        channel.lag.time = channel.held = channel.doubted = channel.proof = 0.0
        channel.swings[:] = 0.0


class PlantLag(AdaptiveBlock):
    """Learns each channel's lag and dead time, by maximum likelihood on the recent measurements.

        H(s) = exp(-dead s) / (1 + 2 damping t0 s + t0^2 s^2)

    It keeps a log of the measurements, and now and then replays it under a few guesses of H, of
    which one is that there is no lag. The model is handed the filter of the best guess.

    Ports:
        y, point, tried, seen, fresh, duration: A measurement, and the samples that it spans.
        units, sites: From the cells, if there is a context.
        estimate, report, variance, weights: From the model, the noise and the dual update.
        response: What each channel's H has made of the inputs so far.
        refit: A filter for the model to take over, if there is one.
        pace: How fast the loop may go.
        time_constant: The seconds that each channel takes to answer, dead time included.
        swing: How far each measurement travels after a unit step of each input.

    Args:
        layout: The sizes.
        low, high: The limits on the measurements.
        hint: A rough time constant in seconds, or 0.
        first: The first channel to learn: 1 if the cost is known.
        safe: Whether every measurement with a limit must have answered before the first step.
        learning: False if each input is held until the plant has settled.
        informed: Whether the user gave all the slopes, so that no answer need be waited for.
    """

    reads = "y point tried seen fresh duration units sites estimate report variance weights"
    writes = "response refit pace time_constant swing"
    optional = ("units", "sites")
    states = (
        *("entries", "newest", "filled", "shares", "origin", "timing", "age", "stride", "offer"),
        *("lags", "outputs", "rates", "adopted", "swings", "answered", "doubted", "first_noise"),
        *("proof", "presumed", "size", "held", "idle", "stale"),
        *("still", "best", "rival", "rival_life", "draws"),
        *("known", "background", "background_covariances", "background_centres", "since"),
    )

    def __init__(
        self,
        layout: Layout,
        low: Array,
        high: Array,
        *,
        hint: float,
        first: int,
        safe: bool,
        learning: bool,
        informed: bool = False,
        **options: Any,
    ) -> None:
        self.sides, self.first, self.safe = np.concatenate([low, high]), first, safe
        self.hint, self.learning = learning * lt.HINT_SHARE * hint / layout.period, learning
        self.informed = informed
        self.probed = not layout.is_whole.all()
        self.effort = max(1, layout.refitted / lt.FEW_TERMS) ** lt.EFFORT_POWER
        super().__init__(layout, **options)
        self.pairs = layout.lagged_pairs

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        of = self.layout
        k, v, p = of.channels, of.variables, of.refitted
        q = 2 * v + len(self.pairs)  # the slopes and the Hessian
        entry, moments, lag = row_width(Entry, 2 * v + k), row_width(Moments, q), row_width(Lag)
        still, guess = (np.r_[lagged, 0, FIRST_GUESS, np.ones(COORDINATES)] for lagged in (0, 1))
        pace = Pace(np.zeros(row_width(Pace)))
        pace.lagging, pace.frame = self.hint > 0, max(1, int(self.hint / lt.FRAMES + 0.5))
        pace.time = pace.hold = self.hint / pace.frame
        return {
            **zeros(entries=(of.log_length, entry), newest=1, filled=1, shares=k, origin=v),
            **zeros(known=k, background=(k, q), background_covariances=(k, q, q), since=k),
            **zeros(background_centres=(k, v), age=1, offer=of.shape("refit"), now=entry),
            **zeros(lags=(k, lag), outputs=(k, moments), rates=(k, moments), swings=(k, of.n)),
            **zeros(doubted=k, first_noise=k, size=k, held=k, idle=k, draws=k),
            **zeros(rival_life=k, stale=k, proof=k, presumed=1),
            **zeros(transition=row_width(Transition), transients=of.extra),
            **zeros(
                unproven=1,
                kin=1,
                usual=1,
                noise=1,
                searched=1,
                span=1,
                shortest=1,
                trial=guess.size,
                tested=lag,
            ),
            **zeros(given=row_width(Hypothesis), theta=p, covariances=(p, p), R=1, centre=v),
            **zeros(replayed=moments, replayed_rates=moments, ahead=moments, ahead_rates=moments),
            **zeros(replayed_response=of.shape("response")[1], u=v, phi=p, Pphi=p, d=v, phi_d=p),
            **zeros(delayed=moments, per_unit=v, placebo=1, faked=v, remember_at=1, least_R=1),
            **zeros(stood=1, maturity=1, stretch=1, loaded=1),
            **dict.fromkeys(("still", "adopted"), np.tile(still, (k, 1))),
            **dict.fromkeys(("best", "rival"), np.tile(guess, (k, 1))),
            "answered": np.full(k, self.informed),
            "timing": pace.flat,
            "stride": pace.frame,
            "extended": 1.0,
            "sharpness": 1.0,
            "Terms.couplings": Shape(len(self.pairs)),
            "Entry.y": Shape(k),
            "Moments.products": Shape(len(self.pairs)),
        }

    @staticmethod
    @kernel
    def evaluate_state(
        timing: Vector,
        lags: Table[Lag],
        period: Vector,
        swings: Matrix,
        pace: Vector,
        time_constant: Vector,
        swing: Matrix,
    ) -> None:
        copy(timing, pace)
        copy(swings[1:].ravel(), swing.ravel())
        for c, lag in enumerate(lags):
            time_constant[c] = period[0] * settling(lag)

    @staticmethod
    @kernel
    def evaluate(
        incoming: Incoming,
        channels: Table[Channel],
        work: LagWork,
        preview: Preview,
        offer: Refit,
        response: Table[Response],
        refit: Refit,
    ) -> None:
        refit.channel = 0.0
        if not incoming.measurement.fresh:
            return
        _enter(incoming, work)
        state, now = LagState(preview.outputs, preview.rates), incoming.now
        for c, channel in enumerate(channels):
            if channel.lag.time > 0:
                copy(channel.state.outputs.flat, state.outputs.flat)
                copy(channel.state.rates.flat, state.rates.flat)
                discretise(channel.lag, now.duration, work.transition)
                advance(state, channel.lag, now, 0, work)
                respond(state, channel.lag, now.point, work, response[c])
        if offer.channel:
            copy(offer.flat, refit.flat)
            for i in range(now.point.size):
                refit.centre[i] = (offer.centre[i] - now.point[i]) * work.per_unit[i]

    @staticmethod
    @kernel
    def update(
        learning: Vector,
        incoming: Incoming,
        channels: Table[Channel],
        problem: Problem,
        clock: Clock,
        search: Search,
    ) -> None:
        if not learning[0]:
            _forget(channels, clock, search)
        if not (learning[0] and incoming.duration):
            return
        full = _record(incoming, channels, clock, search)
        if not incoming.measurement.fresh:
            return
        clock.offer.channel = 0.0
        for channel in channels:
            channel.held += full
            channel.idle += full
            channel.stale += full
        ready = full and entries_in(search.work.log) >= lt.FIRST_ENTRIES + incoming.origin.size
        refitted = ready and _attend(channels, problem, clock, search)
        set_pace(channels, problem, search.hint, clock)
        if refitted:
            hand_over(search, clock.pace.frame, clock.offer)

    def icon(self) -> str:
        return r"\frac{e^{-ds}}{1+a s+b s^2}"
