"""The search for the lag that predicts a channel best.

Each channel keeps three guesses: no lag, the best lag so far, and a rival. A round improves each by
a step along every coordinate. The rival is drawn afresh every few rounds, so that the search does
not end in a local minimum.
"""

from __future__ import annotations

from math import exp, log, sqrt
from typing import Annotated

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.lag.dynamics import (
    FAKE,
    FROZEN,
    GENUINE,
    UNPROBED,
    LagWork,
    settling,
)
from ppdzd_blocks.blocks.adaptive.lag.record import Log, entries_in, entry_at
from ppdzd_blocks.blocks.adaptive.lag.replay import Replay, replay
from ppdzd_blocks.blocks.adaptive.layout import square
from ppdzd_blocks.blocks.adaptive.signals import is_given
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import copy
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.model.records import Record, Row, Vector

# The coordinates of a guess. All but WALK and DEAD are logarithms. WALK is the level's random step
# in one entry, over that entry's noise. TIME is that of the lag's time and its dead time together,
# which the readings fix better than either, and DEAD is the latter's share.
BANDWIDTH, WALK, ROUGHNESS, SIZE, TRANSIENTS, TIME, DAMPING, DEAD, COORDINATES = range(9)
FIRST_STEPS = (0.75, 0.6, 2.0, 1.0, 2.0, 0.5, 0.7, 0.2)
# The multiples of these, less their whole parts, fill a cube evenly (Roberts's sequence).
SPREAD = (0.5386, 0.0, 0.0, 0.2214, 0.3247, 0.618, 0.7339, 0.6287)
# The variance of a normal variable over the geometric mean of its square, and that of a second
# difference of white noise over the noise's own.
GEOMETRIC, SECOND_DIFFERENCE = 3.56, 6.0


class Guess(Row):
    lagged: bool
    loss: float  # minus the log of its posterior probability
    at: Vector
    steps: Vector  # the next step along each coordinate, as a share of the first


class Guesses(Record):
    still: Guess
    best: Guess
    rival: Guess
    rival_life: float  # in rounds
    draws: float  # the number of rivals that have been drawn


class Search(Record):
    """One round of the search."""

    channel: Annotated[int, "searched"]
    span: float  # the number of samples in the log
    shortest: float  # the shortest time that its newest entries can show
    stood: float  # the samples that the lag in use takes to answer
    maturity: float  # from 0 when that lag was adopted, to 1 when it has stood for a whole log
    loaded: bool  # whether it has a lag, and its readings show a load that moves
    stretch: float  # the nats that a lag which is e times longer may owe to a moving load
    usual: float  # the log of the channel's size, as its readings show it
    noise: float  # the R from which each replay starts
    unproven: bool  # whether the channel has no lag so far
    hint: float  # the user's time constant in samples, or 0
    kin: float  # the log of the time of another channel's lag, or 0
    trial: Guess
    kf: Replay
    work: LagWork


@kernel
def channel_size(log_: Log, c: int, sigma: float, per_unit: Vector) -> float:
    """How much a channel has changed for a unit of change of the variables.

    Its changes are averaged geometrically, so that a wild reading does no harm.
    """
    compact()
    apart, logs, moved, count = max(1, entries_in(log_) // 3), 0.0, 0.0, 0
    for age in range(entries_in(log_) - apart):
        new, old = entry_at(log_, age), entry_at(log_, age + apart)
        if is_given(new.y[c]) and is_given(old.y[c]):
            logs, count = logs + log(abs(new.y[c] - old.y[c]) + sigma + th.TINY), count + 1
            for i in range(per_unit.size):
                moved += square((new.point[i] - old.point[i]) * per_unit[i])
    return exp(logs / count) / sqrt(moved / count) if moved > th.TINY else 0.0


@kernel
def roughest_noise(log_: Log, c: int) -> float:
    """The variance of one sample, if the readings' second differences were all noise."""
    compact()
    logs, count = 0.0, 0
    for age in range(entries_in(log_) - 2):
        new, middle, old = (
            entry_at(log_, age).y[c],
            entry_at(log_, age + 1).y[c],
            entry_at(log_, age + 2).y[c],
        )
        bend = new - 2 * middle + old
        if is_given(new) and is_given(middle) and is_given(old) and bend:
            logs, count = (
                logs + log(square(bend) * entry_at(log_, age + 1).duration + th.TINY),
                count + 1,
            )
    return GEOMETRIC / SECOND_DIFFERENCE * exp(logs / count) if count else th.HUGE


@kernel
def _confine(guess: Guess, search: Search) -> None:
    """Keep a guess among those that the log can tell apart."""
    at = guess.at
    roughest = lt.ROUGHEST_STILL if search.unproven and not guess.lagged else lt.ROUGHEST
    at[SIZE] = clip(at[SIZE], search.usual - lt.SMALLER, search.usual + lt.LARGER)
    at[WALK] = clip(at[WALK], 0.0, lt.QUICKEST_WALK)
    at[ROUGHNESS] = clip(at[ROUGHNESS], lt.SMOOTHEST, roughest)
    at[TRANSIENTS] = clip(at[TRANSIENTS], lt.PLAINEST, lt.LIVELIEST)
    at[TIME] = clip(
        at[TIME], log(lt.SHORTEST_LAG * search.shortest), log(lt.LONGEST_LAG * search.span)
    )
    at[DAMPING] = clip(at[DAMPING], log(lt.LEAST_DAMPING), log(lt.MOST_DAMPING))
    at[DEAD] = clip(at[DEAD], 0.0, lt.MOST_DEAD)
    quickest = log(lt.QUICKEST_DRIFT / search.shortest)
    if guess.lagged:
        visible = lt.VISIBLE_LOADED if search.loaded else lt.VISIBLE
        quickest = min(quickest, log(visible) - at[TIME])
    slowest = log((1 + lt.READY * search.maturity) / search.span)
    at[BANDWIDTH] = clip(at[BANDWIDTH], min(slowest, quickest), quickest)


@kernel
def _prior_loss(guess: Guess, search: Search) -> float:
    """Minus the log of a guess's prior probability. Slow drift and short lags are likelier."""
    at = guess.at
    loss = lt.DRIFT_ODDS * at[BANDWIDTH] + lt.WALK_ODDS * at[WALK]
    if guess.lagged and search.hint:
        loss += lt.HINT_ODDS * abs(at[TIME] - log(search.hint))
    elif guess.lagged:
        loss += lt.LAG_ODDS * max(at[TIME] - log(search.shortest), 0.0)
    if guess.lagged and search.kin:
        loss += lt.KIN_ODDS * abs(at[TIME] - search.kin)
    if guess.lagged and search.stretch:
        loss += search.stretch * max(log(settling(search.kf.lag) / search.stood), 0.0)
    if guess.lagged:
        loss += at[DEAD] + 0.5 * square(min(at[DAMPING], 0.0))
    return loss


@kernel
def assume(guess: Guess, search: Search) -> None:
    """Make a guess that of the next replay."""
    compact()
    at, lag, given = guess.at, search.kf.lag, search.kf.given
    _confine(guess, search)
    whole = exp(at[TIME]) if guess.lagged else 0.0
    lag.time, lag.damping, lag.dead = whole * (1 - at[DEAD]), exp(at[DAMPING]), whole * at[DEAD]
    given.bandwidth, given.roughness, given.R = exp(at[BANDWIDTH]), exp(at[ROUGHNESS]), search.noise
    given.size, given.transients = exp(at[SIZE]), exp(at[TRANSIENTS])
    given.walk = at[WALK] / search.shortest
    misfit = square(lt.MISFIT * exp(search.usual))
    search.kf.least_R = 0.0 if search.unproven else misfit
    if guess.lagged or not search.unproven:
        given.R = max(given.R, misfit)


@kernel
def score(guess: Guess, search: Search) -> None:
    """Work out a guess's loss."""
    compact()
    assume(guess, search)
    guess.loss = replay(search.kf, search.channel, False, search.work) + _prior_loss(guess, search)


@kernel
def _keep_if_better(guess: Guess, search: Search) -> None:
    """Replace a guess by the search's trial, if that has less loss."""
    compact()
    score(search.trial, search)
    if search.trial.loss < guess.loss:
        copy(search.trial.flat, guess.flat)


@kernel
def _improve(guess: Guess, count: int, search: Search) -> None:
    """Try a step along so many coordinates. One that gains grows, and one that loses turns back."""
    compact()
    trial = search.trial
    score(guess, search)
    for i in range(count):
        copy(guess.flat, trial.flat)
        step = guess.steps[i]
        trial.at[i] += step * FIRST_STEPS[i]
        if i == TIME:  # the dead time stays as it is
            trial.at[DEAD] *= exp(-step * FIRST_STEPS[i])
        _confine(trial, search)
        if trial.at[i] != guess.at[i]:
            score(trial, search)
        if trial.loss < guess.loss:
            copy(trial.flat, guess.flat)
            guess.steps[i] = clip(lt.STEP_GROWTH * step, -1.0, 1.0)
        else:
            guess.steps[i] = -step * (lt.STEP_DECAY if abs(step) > lt.LEAST_STEP else 1.0)


@kernel
def _scatter(count: float, search: Search, at: Vector) -> None:
    """Go to the point with this number, in a sequence that spreads evenly over the guesses."""
    shortest, width = log(search.shortest), log(search.span / search.shortest)
    band = sqrt((count // lt.DRAWS) * SPREAD[TIME] % 1)
    at[TIME] = shortest + (width + log(lt.LONGEST_LAG)) * band - (count * SPREAD[TIME] % 1) + 0.3
    at[TRANSIENTS] = -3 * (count * SPREAD[TRANSIENTS] % 1)
    at[BANDWIDTH] = -at[TIME] - lt.SLOWER * (count * SPREAD[BANDWIDTH] % 1)
    at[SIZE] = search.usual + (at[TIME] - shortest) * 0.6 * (count * SPREAD[SIZE] % 1)
    at[ROUGHNESS] = -1.0
    rings = count * SPREAD[DAMPING] % 1 < lt.RINGING_SHARE
    at[DAMPING] = log(lt.RINGING if rings else lt.OVERDAMPED)
    at[DEAD] = lt.LONGEST_DEAD * (1 - (1 - count * SPREAD[DEAD] % 1) / lt.DEAD_SHARE)


@kernel
def _draw_rival(guesses: Guesses, model: Guess, search: Search) -> None:
    """The best of a few guesses from all over, and of the lag of another channel, `model`."""
    compact()
    trial, rival = search.trial, guesses.rival
    rival.loss, guesses.rival_life = 2 * th.HUGE, lt.RIVAL_LIFE
    for draw in range(lt.DRAWS):
        _scatter(guesses.draws + lt.DRAWS, search, trial.at)
        guesses.draws += 1
        trial.at[WALK] = guesses.best.at[WALK] * (draw % 2)
        if model.lagged and not draw:
            copy(model.at[TIME:], trial.at[TIME:])
        trial.lagged = True
        trial.steps[:] = 1.0
        _keep_if_better(rival, search)


@kernel
def _draw_drift(guess: Guess, count: float, search: Search) -> None:
    """Try another smooth drift in the place of the walk, which no small step would exchange."""
    compact()
    trial = search.trial
    copy(guess.flat, trial.flat)
    trial.at[BANDWIDTH] = -log(search.shortest) - lt.SLOWER * (count * SPREAD[TIME] % 1)
    trial.at[WALK] = 0.0
    _keep_if_better(guess, search)


@kernel
def _try_faster_pole(best: Guess, search: Search) -> None:
    """Try the shorter of two lags in series alone, since the transients may cancel the longer."""
    compact()
    at, damping = search.trial.at, exp(best.at[DAMPING])
    if damping <= 1:
        return
    copy(best.flat, search.trial.flat)
    share = (damping - sqrt(square(damping) - 1)) / sqrt(1 + 4 * square(damping))
    left = at[DEAD] + share * (1 - at[DEAD])  # of the whole time
    at[TIME], at[DEAD], at[DAMPING] = at[TIME] + log(left), at[DEAD] / left, log(lt.MOST_DAMPING)
    _keep_if_better(best, search)


@kernel
def _try_drift_of(winner: Guess, loser: Guess, search: Search) -> None:
    """One guess may owe its lead to what it assumes of the drift, and not to its lag."""
    compact()
    trial = search.trial
    copy(loser.flat, trial.flat)
    copy(winner.at[:TRANSIENTS], trial.at[:TRANSIENTS])
    _keep_if_better(loser, search)


@kernel
def search_round(guesses: Guesses, model: Guess, search: Search) -> None:
    """Improve a channel's guesses. `model` is a lag that is worth a try."""
    compact()
    if search.unproven or guesses.still.loss < guesses.best.loss + lt.HOPELESS:
        _improve(guesses.still, TRANSIENTS, search)
        if guesses.still.at[WALK]:
            _draw_drift(guesses.still, guesses.draws + guesses.rival_life, search)
    else:
        score(guesses.still, search)
    _improve(guesses.best, COORDINATES, search)
    _try_faster_pole(guesses.best, search)
    if search.loaded:
        _draw_drift(guesses.best, guesses.draws + guesses.rival_life, search)
    if guesses.rival_life > 0:
        guesses.rival_life -= 1
        _improve(guesses.rival, COORDINATES, search)
    else:
        _draw_rival(guesses, model, search)
    if guesses.rival.loss < guesses.best.loss:
        copy(guesses.rival.flat, guesses.best.flat)
        guesses.rival_life = 0.0
    if guesses.best.loss < guesses.still.loss:
        _try_drift_of(guesses.best, guesses.still, search)
    else:
        _try_drift_of(guesses.still, guesses.best, search)


@kernel
def defend(adopted: Guess, best: Guess, search: Search) -> None:
    """Give the lag in use the drift that suits it best, so that the lags alone are compared."""
    compact()
    score(adopted, search)
    copy(adopted.flat, search.trial.flat)
    copy(best.at[:TIME], search.trial.at[:TIME])
    _keep_if_better(adopted, search)
    if adopted.loss > best.loss + lt.KEEP:
        _improve(adopted, TIME, search)
    if adopted.loss < best.loss:
        copy(adopted.flat, best.flat)


@kernel
def _placebo_loss(guess: Guess, placebo: int, search: Search) -> float:
    """The loss of a guess if something other than the true input passes through its lag."""
    compact()
    copy(guess.flat, search.trial.flat)
    search.work.placebo = placebo
    score(search.trial, search)
    search.work.placebo = GENUINE
    return search.trial.loss


@kernel
def probe_evidence(guess: Guess, search: Search) -> float:
    """The nats that a guess owes to the probe, which no drift can feign."""
    return _placebo_loss(guess, UNPROBED, search) - guess.loss


@kernel
def evidence(guesses: Guesses, probed: bool, search: Search) -> float:
    """The nats by which the best lag beats no lag, and each placebo of itself.

    A drift moves x and the readings together, and the many terms of a lag can fit some of any
    disturbance. A placebo has those terms too, but not the true probe, which is random.
    """
    compact()
    least = guesses.still.loss
    for placebo in range(UNPROBED if probed else FROZEN, (FAKE if probed else FROZEN) + 1):
        least = min(least, _placebo_loss(guesses.best, placebo, search))
    return least - guesses.best.loss


@kernel
def grounds(guesses: Guesses, search: Search) -> float:
    """The nats by which the probe and the moves of x together speak for the best lag.

    The moves prove nothing, since they may follow a drift. They are grounds for a test.
    """
    unlagged = min(guesses.still.loss, _placebo_loss(guesses.best, FROZEN, search))
    return unlagged - guesses.best.loss
