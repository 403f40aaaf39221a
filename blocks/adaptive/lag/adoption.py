"""When a channel takes on another lag, and what the model is then handed."""

from __future__ import annotations

from math import exp, log, sqrt
from typing import Annotated

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import TREND, extra_at, slope_at
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.lag.dynamics import Lag, LagState, LagWork, discretise, settling
from ppdzd_blocks.blocks.adaptive.lag.record import entries_in, entry_at, samples_in
from ppdzd_blocks.blocks.adaptive.lag.replay import Replay, replay
from ppdzd_blocks.blocks.adaptive.lag.search import (
    DAMPING,
    SIZE,
    TIME,
    WALK,
    Guess,
    Guesses,
    Search,
    assume,
    channel_size,
    defend,
    evidence,
    grounds,
    probe_evidence,
    roughest_noise,
    search_round,
)
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import Refit
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import copy
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Record, Vector

SWING_STEP, SWING_STEPS = 0.1, 300  # in time constants: even a lag that rings has ended by then


class Channel(Record):
    """The lag that the model uses for one channel, and the search for a better one."""

    lag: Annotated[Lag, "lags"]
    state: LagState
    adopted: Guess  # the same lag, in the search's coordinates
    guesses: Guesses
    size: float  # the log of its size, as its readings showed it until the log was full
    noise: Annotated[float, "first_noise"]  # the model's R when it last had no lag
    answered: bool  # whether its slopes have stood clear of their error
    swings: Vector  # how far it travels after a unit step of each input, there and back
    held: float  # the number of entries since the lag was adopted
    doubted: float  # what `held` was when a first lag began to win, or 0
    proof: float  # the most evidence that there has been for its lag, or the grounds to suspect one
    idle: float  # the number of entries since the last round
    stale: float  # and since its filter was last fitted afresh


@kernel
def _least_grounds(channel: Channel) -> float:
    return lt.GROUNDS * log(1 + channel.held)


@kernel
def is_suspect(channel: Channel) -> bool:
    """Whether a channel has no lag so far, though there are clear grounds for one."""
    return not channel.adopted.lagged and channel.proof > _least_grounds(channel)


@kernel
def prepare(channel: Channel, R: float, modelled: float, search: Search) -> None:
    """Tell the search how long the log is, and how large and how noisy the channel.

    R and `modelled` are the noise and the size as the model has them.
    """
    compact()
    log_, c, guesses = search.work.log, search.channel, channel.guesses
    search.span, search.shortest = samples_in(log_), entry_at(log_, 0).duration
    size = channel_size(log_, c, sqrt(R), search.work.per_unit)
    if entries_in(log_) < len(log_.entries) or not channel.adopted.lagged:
        channel.size = log(max(lt.SIZE_FACTOR * size, lt.LEAST_SIZE * modelled) + th.TINY)
    if not channel.adopted.lagged:
        channel.noise = R
    search.usual, search.unproven = channel.size, not channel.adopted.lagged
    search.noise = lt.FIRST_NOISE * min(channel.noise, roughest_noise(log_, c))
    search.maturity = channel.adopted.lagged * square(min(channel.held / len(log_.entries), 1.0))
    search.stood = settling(channel.lag)
    load = size / exp(channel.adopted.at[SIZE])  # over 1 if the inputs cannot explain it
    search.loaded = channel.adopted.lagged and load > lt.LOADED
    search.stretch = search.maturity * min(square(load), lt.MOST_STRETCH)
    if not guesses.draws:
        guesses.still.at[SIZE] = guesses.best.at[SIZE] = channel.size


@kernel
def _adopt(channel: Channel, guess: Guess, search: Search) -> None:
    compact()
    copy(guess.flat, channel.adopted.flat)
    channel.held = channel.doubted = 0.0
    search.kf.backgrounds[search.channel].known = False


@kernel
def _try_first_lag(channel: Channel, expected: bool, probed: bool, search: Search) -> None:
    """Adopt a first lag once its evidence has stood above a margin for a while.

    The margin grows with the time for which there has been none, as in Schwarz's criterion. Unless
    a lag is `expected`, it is larger still. It then grows with the level's walk too, since any two
    signals that wander seem to be related, and with the lag's ringing, which fits a load's cycle.
    """
    compact()
    guesses, log_ = channel.guesses, search.work.log
    seen = max(channel.held, entries_in(log_))  # the log's entries count after a drop too
    margin = log(1 + seen)
    if not expected:
        at = guesses.best.at
        margin += lt.FIRST_MARGIN + lt.LATE_MARGIN * square(min(seen / len(log_.entries), 1.0))
        margin *= 1 + min(at[WALK], 1.0) + clip(-at[DAMPING], 0.0, 1.0)
    copy(guesses.still.flat, channel.adopted.flat)
    shown = guesses.still.loss - guesses.best.loss
    testable = probed and channel.held < lt.YOUNG and shown > _least_grounds(channel)
    channel.proof = grounds(guesses, search) if testable else 0.0
    shown = evidence(guesses, probed, search) if shown > margin else shown
    channel.doubted = (channel.doubted or channel.held) if shown > margin else 0.0
    confirmed = channel.doubted <= lt.CONFIRM * channel.held + lt.CONFIRM_FREE
    if channel.doubted and (confirmed or shown > lt.OVERWHELMING * margin):
        channel.proof = shown
        _adopt(channel, guesses.best, search)


@kernel
def _review_lag(channel: Channel, probed: bool, search: Search) -> None:
    """Drop, replace or refine the lag in use.

    The log shows less of a lag at an optimum, so some of the evidence that has faded still counts.
    A very slow lag can fit a drifting load, so it has to win on the answer to the probe too.
    A lag that has stood for a whole log is past its probation.
    """
    compact()
    best, adopted = channel.guesses.best, channel.adopted
    defend(adopted, best, search)
    shown, young = channel.guesses.still.loss - best.loss, search.maturity < 1
    if young and channel.proof < lt.CERTAIN:
        shown = evidence(channel.guesses, probed, search)
    channel.proof = max(channel.proof, shown)
    faded = max(min(channel.proof, lt.CERTAIN) - max(shown, 0.0), 0.0)
    gain = min(adopted.loss - best.loss, shown) - lt.REMEMBERED * faded
    gain -= lt.STRETCH * max(best.at[TIME] - adopted.at[TIME], 0.0)
    if gain > lt.KEEP and probed and best.at[TIME] > adopted.at[TIME] + lt.MUCH_LONGER:
        gain = min(gain, probe_evidence(best, search) - probe_evidence(adopted, search))
    on_probation = young and channel.held > lt.GRACE
    unearned = on_probation and channel.proof < lt.PROBATION * log(channel.held)
    if unearned or shown < -lt.KEEP - lt.REFUTED * channel.proof - lt.TENURE * search.maturity:
        _adopt(channel, channel.guesses.still, search)
        channel.proof = 0.0
    elif gain > log(1 + channel.held):
        _adopt(channel, best, search)
    elif gain > lt.KEEP:
        copy(best.flat, adopted.flat)


@kernel
def _measure_swings(kf: Replay, work: LagWork, out: Vector) -> None:
    """For each input, the whole distance that the channel travels after a unit step."""
    compact()
    out[:] = 0.0
    if not kf.lag.time:
        return
    step, terms = work.transition, work.transients
    copy(kf.theta.extra, terms.flat)
    discretise(kf.lag, SWING_STEP * kf.lag.time, step)
    for i in range(out.size):
        centre = kf.centre[i] * work.per_unit[i]
        direct = terms.direct[i] + lt.DIRECT_CURVATURE * terms.direct_squares[i] * centre
        per_rate = min(1.0, 2 * kf.lag.damping) * terms.rate[i]
        gap, rate, y, out[i] = -1.0, 0.0, direct, abs(direct)
        for _ in range(SWING_STEPS):
            gap, rate = step.a * gap + step.b * rate, step.c * gap + step.d * rate
            new = kf.theta.slopes[i] * (1 + gap) - direct * gap + per_rate * rate
            out[i], y = out[i] + abs(new - y), new


@kernel
def refit_channel(channel: Channel, search: Search) -> None:
    """Replay the log with the adopted lag, and take over the state in which that leaves it."""
    compact()
    kf, room, channel.stale = search.kf, len(search.work.log.entries), 0.0
    if channel.adopted.lagged and kf.backgrounds[search.channel].since > lt.REMEMBER_AT * room:
        kf.remember_at = int(lt.REMEMBER * room)
    assume(channel.adopted, search)
    replay(kf, search.channel, True, search.work)
    kf.remember_at = 0
    copy(kf.lag.flat, channel.lag.flat)
    copy(kf.outputs.flat, channel.state.outputs.flat)
    copy(kf.rates.flat, channel.state.rates.flat)
    _measure_swings(kf, search.work, channel.swings)
    clearness = 0.0
    for i, slope in enumerate(kf.theta.slopes):
        clearness += square(slope) / (kf.P.matrix[slope_at(i), slope_at(i)] + th.TINY)
    clear = clearness > lt.ANSWERED * (1 + sqrt(kf.u.size))
    channel.answered = channel.answered or clear or (kf.lag.time > 0 and channel.proof > lt.CERTAIN)


@kernel
def reconsider(
    channel: Channel, example: Guess, expected: bool, probed: bool, effort: float, search: Search
) -> None:
    """Search for a round, or a few if they are cheap. `example` is the lag of another channel."""
    compact()
    search.kin = example.at[TIME] if example.lagged else 0.0
    affordable = th.LOG_LENGTH / (effort * entries_in(search.work.log))
    for _ in range(int(clip(affordable, 1.0, lt.MOST_ROUNDS))):
        search_round(channel.guesses, example, search)
    if channel.adopted.lagged:
        _review_lag(channel, probed, search)
    else:
        _try_first_lag(channel, expected, probed, search)
    channel.idle = 0.0


@kernel
def _per_frame(kf: Replay, a: int, frame: float) -> float:
    """What term a is multiplied by, when time counts frames and not samples."""
    return frame if a == TREND else frame * frame if a == extra_at(kf.theta, 0) else 1.0


@kernel
def hand_over(search: Search, frame: float, out: Refit) -> None:
    """Put the last replay's filter in the model's units, in which time counts frames."""
    compact()
    kf, p = search.kf, out.theta.size
    out.channel, out.lagged = search.channel + 1, kf.lag.time > 0
    out.R, out.bandwidth = kf.R / lt.FIRST_NOISE / frame, kf.given.bandwidth * frame
    if not out.lagged:  # the replay put the error of a false lag down to noise
        out.R = min(out.R, search.noise / lt.FIRST_NOISE)
    out.walk = kf.given.walk * frame
    out.size, out.roughness = kf.given.size, kf.given.roughness * square(kf.given.size)
    copy(kf.centre, out.centre)
    for a in range(p):
        unit = _per_frame(kf, a, frame)
        out.theta[a] = kf.theta.flat[a] * unit
        for b in range(a + 1):
            out.P[a, b] = out.P[b, a] = kf.P.matrix[a, b] * unit * _per_frame(kf, b, frame)
