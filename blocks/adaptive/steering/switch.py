"""Inputs that take whole numbers only."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from math import sqrt
from typing import Annotated, Any

import numpy as np

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.basis import Terms
from ppdzd_blocks.blocks.adaptive.layout import AdaptiveBlock, Layout, index, square, zeros
from ppdzd_blocks.blocks.adaptive.signals import JUMP, Bounds, Pace, Report, ends_round
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.linalg import axpy, copy, dot
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Record, Table, Vector
from ppdzd_blocks.support.checks import Array

UNTRIED = 1e12  # the age of a neighbour of which nothing is known: older than any other


class Neighbour(Record):
    """A change of one or two inputs by 1. Neighbours 2 h and 2 h + 1 are each other's way back."""

    move: Annotated[Vector, "moves"]
    age: Annotated[float, "ages"]  # the readings since it was last tried
    appeal: Annotated[float, "appeals"]  # the weight of that age, by what the model forecasts
    cost: Annotated[float, "costs"]  # what f was, here, when it was last tried,
    loss: Annotated[float, "losses"]  # and by how much it differed there


class Home(Record):
    """The whole numbers that a trial has left, and has to beat."""

    cost: float
    drift: float  # of that cost, per reading
    violation: float
    readings: float  # the number behind those


class Choice(Record):
    chosen: Vector  # the whole numbers in force
    neighbours: Table[Neighbour]
    candidate: float  # the neighbour that is being weighed. In a trial it is the way back
    on_trial: bool  # whether the last change has yet to prove itself
    stay: float  # the readings since the last change
    credit: float  # the trials that may be made on the off chance. Under a lag, every trial counts
    origin: float  # the neighbour from which x came here, or -1 if the load has changed since
    home: Home


class Channel(Record):
    theta: Annotated[Terms, "estimate"]
    forecast: float  # after the step
    promise: float  # after the candidate's step
    R: Annotated[float, "variance"]
    report: Report


class Models(Record):
    channels: Table[Channel]
    sides: Bounds
    multipliers: Vector  # the step's own, since the smoothed ones outlast a trial that failed
    safe: bool
    pace: Pace


class Circumstances(Record):
    x: Vector
    is_whole: Vector
    dwelt: Vector
    box: Bounds
    y: Vector
    awaited: Vector
    fresh: bool
    warming: bool
    lost: float
    pace: Pace


def _moves(is_whole: Array) -> Array:
    """A row for each neighbour. A valley along a diagonal is left only by changing two inputs."""
    units = np.eye(is_whole.size)[is_whole > 0]
    pairs = itertools.combinations(units if len(units) <= th.MOST_PAIRED else (), 2)
    ups = [*units, *(a + sign * b for a, b in pairs for sign in (-1, 1))]
    return np.array([sign * up for up in ups for sign in (1, -1)])


@kernel
def _excess(value: float, models: Models, j: int) -> float:
    """By how much a value of measurement j is beyond its limits, in its sizes."""
    excess = max(value - models.sides.upper[j], models.sides.lower[j] - value)
    return max(excess / (models.channels[j + 1].report.size + th.TINY) - th.WHOLE_SLACK, 0.0)


@kernel
def _violations(models: Models) -> tuple[float, float, float]:
    """The sum of the excesses now, after the step, and after the candidate's step."""
    present, forecast, promised = 0.0, 0.0, 0.0
    for j, channel in enumerate(models.channels[1:]):
        present += _excess(channel.theta.level, models, j)
        forecast += _excess(channel.forecast, models, j)
        promised += _excess(channel.promise, models, j)
    return present, forecast, promised


@kernel
def _noise(models: Models, readings: float) -> float:
    """The most that noise could make of the Lagrangian's mean over so many readings."""
    cost = models.channels[0]
    variance = cost.R + square(th.NEGLIGIBLE * cost.report.size) + th.TINY
    for j, weight in enumerate(models.multipliers):
        variance += square(weight) * models.channels[j + 1].R
    return th.SIGNIFICANT * sqrt(variance / clip(readings, 1.0, th.LONGEST_TRIAL))


@kernel
def _gain(models: Models, home: Home, readings: float) -> float:
    """What a trial gains over its home, in multiples of the least gain that is believed.

    The limits come first. Nothing is believed that the other inputs' next steps could overturn.
    """
    (present, violation, _), cost = _violations(models), models.channels[0]
    if violation != home.violation:
        return (home.violation - violation) / (th.STEPS_AHEAD * abs(present - violation) + th.TINY)
    unsettled = th.STEPS_AHEAD * abs(cost.forecast - cost.theta.level)
    return (home.cost - cost.forecast) / (unsettled + _noise(models, min(readings, home.readings)))


@kernel
def _change(choice: Choice, h: int, on_trial: bool) -> None:
    axpy(1.0, choice.neighbours[h].move, choice.chosen)
    choice.candidate, choice.on_trial, choice.stay = h ^ 1, on_trial, 0.0


@kernel
def _go_back(choice: Choice, back: int) -> None:
    choice.neighbours[back ^ 1].age = 0.0
    _change(choice, back, False)


@kernel
def _look_around(choice: Choice, earned: bool) -> None:
    """Forget the forecasts for the neighbours. If it is `earned`, all are to be tried at once."""
    choice.on_trial, choice.origin, choice.home.cost = False, -1.0, th.HUGE
    for neighbour in choice.neighbours:
        neighbour.age = UNTRIED if earned else max(neighbour.age, th.LONGEST_TRIAL)
        neighbour.appeal = 1.0


@kernel
def _conclude(choice: Choice, models: Models, gain: float, overdue: bool) -> None:
    """End a trial that the readings have decided. When it is overdue, the gain's sign decides.

    A gain that only undoes the last one earns nothing, or two equal choices would take turns.
    """
    back = index(choice.candidate, len(choice.neighbours))
    loss = abs(models.channels[0].forecast - choice.home.cost)
    choice.neighbours[back ^ 1].loss = loss
    if gain < -1 or (overdue and gain <= 0):
        _go_back(choice, back)
    elif gain > 1 or overdue:
        _look_around(choice, gain > 1 and back ^ 1 != choice.origin)
        choice.neighbours[back].age, choice.origin, choice.candidate = 0.0, back, back ^ 1
        way_back = choice.neighbours[back]
        way_back.cost, way_back.loss = models.channels[0].forecast, loss


@kernel
def _leave(choice: Choice, h: int, models: Models, readings: float) -> None:
    """Start a trial of neighbour h."""
    home, cost = choice.home, models.channels[0]
    _, home.violation, _ = _violations(models)
    choice.neighbours[h].cost = cost.forecast
    home.cost, home.drift, home.readings = cost.forecast, cost.theta.trend, readings
    for j, weight in enumerate(models.multipliers):
        home.drift += weight * models.channels[j + 1].theta.trend
    if models.pace.lagging or choice.neighbours[h].age < UNTRIED:
        choice.credit = max(choice.credit - 1, -1.0)
    _change(choice, h, True)


@kernel
def _priority(neighbour: Neighbour) -> float:
    """A change of two inputs is tried half as often as a change of one."""
    return neighbour.age * neighbour.appeal / dot(neighbour.move, neighbour.move)


@kernel
def _is_allowed(neighbour: Neighbour, chosen: Vector, now: Circumstances) -> tuple[bool, bool]:
    """Whether a neighbour is in the box, and whether its inputs have dwelt for long enough."""
    inside, dwelt = True, True
    for i, change in enumerate(neighbour.move):
        if change:
            inside = inside and now.box.lower[i] <= chosen[i] + change <= now.box.upper[i]
            dwelt = dwelt and now.dwelt[i] != 0
    return inside, dwelt


@kernel
def _has_settled(models: Models, home: Home) -> bool:
    """Whether the other inputs are so near their best that a trial would have a fair home.

    After a trial that failed, f has to be back at what it was.
    """
    cost = models.channels[0]
    unsettled = th.STEPS_AHEAD * abs(cost.forecast - cost.theta.level)
    unsettled = max(unsettled, cost.forecast - home.cost)
    return unsettled <= _noise(models, 1.0) + th.WHOLE_SLACK * cost.report.size


@kernel
def _is_stale(neighbour: Neighbour, models: Models) -> bool:
    """Whether f has drifted so far since a neighbour was tried that it may be better now."""
    cost = models.channels[0]
    drifted = abs(cost.forecast - neighbour.cost) - _noise(models, 1.0)
    waited = neighbour.age > th.STALE_AFTER * square(dot(neighbour.move, neighbour.move))
    return waited and neighbour.age < UNTRIED and drifted > th.STALE_SHARE * neighbour.loss


@kernel
def _is_due(choice: Choice, h: int, models: Models, inside: bool, readings: float) -> bool:
    """Weigh neighbour h by the model's forecast. Returns whether to try it now."""
    neighbour, cost, highest = choice.neighbours[h], models.channels[0], 0.0
    _, violation, promised = _violations(models)
    cheaper = cost.forecast - cost.promise > _noise(models, readings)
    better = promised < violation or (promised == violation and cheaper)
    neighbour.appeal = th.APPEAL if better else 1 / th.APPEAL if promised > violation else 1.0
    if not inside or (models.safe and promised > violation):
        neighbour.appeal = 0.0
        return False
    for other in choice.neighbours:
        highest = max(highest, _priority(other))
    if violation and not promised:  # it meets the limits, and that cannot wait
        return neighbour.age > th.LONGEST_TRIAL
    if not _has_settled(models, choice.home) and choice.stay < th.LONGEST_TRIAL:
        return False
    if promised <= violation and _is_stale(neighbour, models):
        return True
    # Under a lag, to try every change of two inputs would keep x moving for hundreds of samples.
    likely = better or cost.promise - cost.forecast < _noise(models, 1.0)
    likely = likely or dot(neighbour.move, neighbour.move) == 1 or not models.pace.lagging
    afforded = (likely and neighbour.age >= UNTRIED) or choice.credit >= (0.0 if better else 1.0)
    return afforded and _priority(neighbour) >= highest


@kernel
def _follow(now: Circumstances, choice: Choice) -> bool:
    """Adopt what the bounds or a fallback have forced. Returns whether x is at the choice."""
    arrived = True
    for i, chosen in enumerate(choice.chosen):
        if now.is_whole[i]:
            kept = chosen if now.dwelt[i] else now.x[i]
            choice.chosen[i] = clip(kept, now.box.lower[i], now.box.upper[i])
            if choice.chosen[i] != chosen:
                _look_around(choice, False)
                choice.stay = 0.0
            arrived = arrived and now.x[i] == choice.chosen[i]
    return arrived


@kernel
def _load_has_changed(models: Models) -> bool:
    changed = False
    for channel in models.channels:
        large = abs(channel.report.innovation) > th.LOAD_CHANGE * channel.report.size
        changed = changed or (large and channel.report.verdict == JUMP)
    return changed


class Switch(AdaptiveBlock):
    """Chooses the whole numbers, by trying a neighbour and staying there if it is better.

        gain = (f before the change) - (f after it), each with the other inputs at their best

    These inputs get no probe. The neighbours take turns, since the plant may have changed unseen. A
    second step works out what each promises, and one that promises a gain comes sooner. Trials are
    rare, except that all neighbours are tried at the start, and after a clear gain or a new load.
    Under a lag that leaves out the changes of two inputs that are forecast to lose.

    Ports:
        forecast, promise: Each channel's value after the step, and after the candidate's step.
        x, dwelt, box, radius: The set point, which inputs may change, and how far x may go.
        estimate, report, variance, multipliers: The models, the noise, and the multipliers.
        y, awaited, fresh, warming, lost, pace: A measurement, and what it is worth.
        whole, neighbour: The whole numbers for the step, and for the candidate's step.
        reach: The radius of the candidate's step.

    Args:
        layout: The sizes.
        x0: The start.
        low, high: The limits on the measurements.
        safe: Whether to leave untried a neighbour that is forecast to break a limit.
    """

    reads = (
        "forecast promise x dwelt box radius estimate report variance multipliers "
        "y awaited fresh warming lost pace"
    )
    writes = "whole neighbour reach"
    optional = ("pace",)
    states = (
        *("chosen", "ages", "appeals", "costs", "losses", "candidate", "on_trial", "stay"),
        *("credit", "origin", "cost", "drift", "violation", "readings"),
    )

    def __init__(
        self, layout: Layout, x0: Array, low: Array, high: Array, safe: bool, **options: Any
    ) -> None:
        self.x0, self.sides, self.safe = x0, np.concatenate([low, high]), safe
        super().__init__(layout, **options)

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        moves = _moves(self.is_whole)
        return {
            **zeros(candidate=1, on_trial=1, stay=1, credit=1),
            **zeros(drift=1, violation=1, readings=1),
            "chosen": self.x0,
            "moves": moves,
            **zeros(costs=len(moves), losses=len(moves)),
            "ages": np.full(len(moves), UNTRIED),
            "appeals": np.ones(len(moves)),
            "origin": -1.0,
            "cost": th.HUGE,
        }

    @staticmethod
    @kernel
    def evaluate(
        choice: Choice,
        safe: Vector,
        radius: Vector,
        whole: Vector,
        neighbour: Vector,
        reach: Vector,
    ) -> None:
        copy(choice.chosen, whole)
        copy(choice.chosen, neighbour)
        candidate = choice.neighbours[index(choice.candidate, len(choice.neighbours))]
        axpy(1.0, candidate.move, neighbour)
        reach[0] = radius[0] if safe[0] else th.NEIGHBOUR_RADIUS

    @staticmethod
    @kernel
    def update(now: Circumstances, models: Models, choice: Choice) -> None:
        arrived = _follow(now, choice)
        choice.home.cost += choice.home.drift if now.fresh else 0.0
        if not (arrived and now.fresh):
            return
        h = index(choice.candidate, len(choice.neighbours))
        inside, dwelt = _is_allowed(choice.neighbours[h], choice.chosen, now)
        if choice.on_trial and dwelt and now.lost >= th.FALLBACK_AFTER:  # it may have tripped
            _go_back(choice, h)
        shortest = th.SHORTEST_STAY + now.x.size + th.STAY_LAGS * now.pace.time
        if choice.stay > shortest and _load_has_changed(models):
            _look_around(choice, True)
            choice.stay = 0.0
        if now.lost or now.warming or now.pace.waiting or not ends_round(now.y, now.awaited):
            return
        choice.stay += 1
        choice.credit = min(choice.credit + 1 / th.TRIAL_EVERY, 1.0)
        for neighbour in choice.neighbours:
            neighbour.age = min(neighbour.age + 1, UNTRIED)
        readings = choice.stay / (1 + now.pace.time)
        if choice.stay <= shortest or not dwelt:
            return
        if choice.on_trial:
            overdue = choice.stay >= shortest + th.LONGEST_TRIAL
            _conclude(choice, models, _gain(models, choice.home, readings), overdue)
        elif _is_due(choice, h, models, inside, readings):
            _leave(choice, h, models, readings)
        else:
            choice.candidate = (h + 1) % len(choice.neighbours)

    def icon(self) -> str:
        return r"x\pm 1"
