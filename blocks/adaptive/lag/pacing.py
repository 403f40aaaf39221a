"""Which channel's lag is searched for next, and how fast the loop may go on the lags it knows."""

from __future__ import annotations

from math import exp, log, sqrt
from typing import Annotated

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.lag import thresholds as lt
from ppdzd_blocks.blocks.adaptive.lag.adoption import Channel, is_suspect
from ppdzd_blocks.blocks.adaptive.lag.dynamics import settling
from ppdzd_blocks.blocks.adaptive.lag.search import TIME, Guess
from ppdzd_blocks.blocks.adaptive.signals import (
    Bounds,
    Pace,
    Refit,
    Report,
    is_noisy,
)
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Row, Table, Vector

SAFE_WAIT = 80.0  # frames in which a probe grows to its full size, and the search finds most lags


class Level(Row):
    """The level of a model's terms, which are fewer here than those of a replay."""

    level: float
    rest: Vector


class Belief(Record):
    """What the model and the noise estimate hold of one channel."""

    theta: Annotated[Level, "estimate"]
    report: Report
    R: Annotated[float, "variance"]


class Problem(Record):
    beliefs: Table[Belief]
    weights: Vector
    sides: Bounds
    safe: bool
    probed: bool  # whether any input has a probe, which those with whole numbers have not
    first: int  # the first channel to learn
    effort: float  # by how much the rounds are rarer than with few inputs


class Clock(Record):
    pace: Annotated[Pace, "timing"]
    age: float  # in samples
    stride: float  # the samples in an entry of the log
    presumed: float  # the samples for which probes were held when the plant first answered
    offer: Refit  # for the model, with the next measurement


@kernel
def _is_exact(belief: Belief) -> bool:
    """A lag shows as noise once an input is repeated, so an exact channel has none."""
    return not is_noisy(belief.R, belief.report, belief.theta.level)


@kernel
def _matters(problem: Problem, c: int) -> bool:
    """Whether a channel is f, or is near enough to a limit that a step could take it there."""
    if c == 0 or problem.weights[c - 1]:
        return True
    belief, sides = problem.beliefs[c], problem.sides
    room = min(belief.theta.level - sides.lower[c - 1], sides.upper[c - 1] - belief.theta.level)
    reach = lt.NEAR_LIMIT * belief.report.size + th.SIGNIFICANT * sqrt(belief.R)
    return room < (th.MISSING if problem.safe else reach)


@kernel
def most_due(channels: Table[Channel], problem: Problem, pace: Pace) -> int:
    """The channel whose next round is most overdue, or -1. A lag that has stood gets fewer."""
    chosen, most = -1, 1.0
    for c in range(problem.first, len(channels)):
        channel, belief = channels[c], problem.beliefs[c]
        if not belief.report.size or (_is_exact(belief) and not pace.lagging):
            continue
        interval = clip(lt.ROUND_SHARE * channel.held, 0.5, lt.RAREST_ROUND) * problem.effort
        interval = min(interval, 2 * problem.effort) if channel.doubted else interval
        interval = interval / lt.SUSPECT_HASTE if is_suspect(channel) else interval
        if not _matters(problem, c):
            slow = pace.lagging or pace.waiting
            interval = lt.UNIMPORTANT * (1 + interval) if slow else th.HUGE
        if channel.idle / interval > most:
            chosen, most = c, channel.idle / interval
    return chosen


@kernel
def most_stale(channels: Table[Channel], effort: float) -> int:
    """The channel with a lag whose filter has longest been due to be fitted afresh, or -1."""
    chosen, most = -1, lt.REFIT_EVERY * sqrt(effort)
    for c, channel in enumerate(channels):
        if channel.adopted.lagged and channel.stale > most:
            chosen, most = c, channel.stale
    return chosen


@kernel
def example_for(channels: Table[Channel], c: int) -> Guess:
    """A lag for channel c to try: the best proven of the other channels', or none."""
    other, most = channels[c].guesses.still, -1.0
    for j, channel in enumerate(channels):
        if j != c and channel.adopted.lagged and channel.proof > most:
            other, most = channel.adopted, channel.proof
    return other


@kernel
def _suspected_time(channels: Table[Channel], problem: Problem) -> float:
    """The samples in the longest lag that is suspected but not yet proven, or 0."""
    time = 0.0
    for c in range(problem.first, len(channels)):
        if is_suspect(channels[c]) and _matters(problem, c):
            time = max(time, exp(channels[c].guesses.best.at[TIME]))
    return time


@kernel
def _set_frame(channels: Table[Channel], problem: Problem, presumed: float, clock: Clock) -> None:
    """The loop goes by the slowest lag that matters, or by the `presumed` one if none is known."""
    pace, time = clock.pace, 0.0
    pace.lagging = False
    for c in range(problem.first, len(channels)):
        pace.lagging = pace.lagging or channels[c].lag.time > 0
        time = max(time, settling(channels[c].lag) if _matters(problem, c) else 0.0)
    if presumed and not pace.lagging:
        time, pace.lagging = presumed, True
    if not lt.FRAMES / lt.FRAME_PLAY <= time / pace.frame <= lt.FRAMES * lt.FRAME_PLAY:
        pace.frame = max(1, int(time / lt.FRAMES + 0.5))
    pace.time, clock.stride = time / pace.frame, pace.frame
    # Look at ever longer times, and then start again. With no probe, a drift would pass for a lag.
    if time < 1 and problem.probed:
        clock.stride = max(1, int(clock.age % lt.LONGEST_LOOK / lt.LOOK_ENTRIES))


@kernel
def _may_hide_lag(channels: Table[Channel], problem: Problem, frames: float) -> bool:
    """Whether all limits hold, and one of them may have a lag that has not been found.

    A model without that lag sees only the start of each answer, and takes the rest for a trend. So
    x would outrun the limit, and at the limit there is no room for a probe that could show the lag.
    """
    hidden, inside, sides = False, True, problem.sides
    for c in range(1, len(channels)):
        channel, belief = channels[c], problem.beliefs[c]
        known = channel.adopted.lagged or (_is_exact(belief) and belief.report.size > 0)
        lead = channel.guesses.still.loss - channel.guesses.best.loss
        likely = frames < SAFE_WAIT or lead > log(1 + channel.held)
        hidden = hidden or (_matters(problem, c) and not known and likely)
        inside = inside and sides.lower[c - 1] <= belief.theta.level <= sides.upper[c - 1]
    return hidden and inside


@kernel
def set_pace(channels: Table[Channel], problem: Problem, hint: float, clock: Clock) -> None:
    """Set the frame and the probe's holds. No step is taken until the plant has answered.

    With `safe`, none is taken either until the lag of each limit has been looked for. A long wait
    then says nothing of how slow the plant is.
    """
    suspected = _suspected_time(channels, problem)
    presumed = hint or (0.0 if clock.pace.waiting or problem.safe else clock.presumed)
    if clock.age >= lt.HINT_LIFE * presumed:
        presumed = suspected if clock.age < lt.CURIOUS else 0.0
    _set_frame(channels, problem, presumed, clock)
    exact, heard, unheard, doubted = True, False, False, suspected > 0
    for c in range(problem.first, len(channels)):
        channel, belief = channels[c], problem.beliefs[c]
        exact = exact and _is_exact(belief)
        answered = channel.answered or (_is_exact(belief) and belief.report.size > 0)
        heard, doubted = heard or answered, doubted or channel.doubted > 0
        unheard = unheard or (problem.safe and not answered and _matters(problem, c))
    pace, frames = clock.pace, clock.age / clock.pace.frame
    silent = (unheard or not heard) and not exact
    wary = problem.safe and _may_hide_lag(channels, problem, frames)
    # A long wait lengthens the frames once it has ended, and that must not start it again.
    patient = frames <= lt.PATIENT and (pace.waiting or not clock.presumed or problem.safe)
    pace.waiting = (silent or wary) and problem.probed and patient
    if pace.waiting and exact:  # a limit has not stirred at all, so probe as for a lag
        pace.lagging = True
    pace.curious = doubted or (not exact and clock.age < lt.CURIOUS)
    pace.hold = max(pace.time, lt.WAIT_HOLD * (frames - lt.WAIT_FROM) if pace.waiting else 0.0)
    if pace.waiting and silent and pace.hold > 2:
        clock.presumed = pace.hold * pace.frame
    # Each doubling of the age then brings as much evidence of a lag as the one before.
    fading = lt.CURIOUS_SHARE * sqrt(lt.CURIOUS / max(clock.age, lt.CURIOUS))
    usual = lt.SLOW_SHARE if pace.lagging else fading
    pace.slow_share = lt.CURIOUS_SHARE if pace.curious else usual
    pace.slow = 0.0 if exact else lt.SLOW_HOLD * clock.stride / pace.frame + 2 * pace.time
    if suspected and not pace.lagging:  # put it to the test
        pace.slow = max(suspected / pace.frame, 2.0)
