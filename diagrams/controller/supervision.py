"""The `Supervisor`'s logic, for a loop that the user's program steps.

The tests and the moves are the block's own kernels. They run beside the diagram and not in it,
because any diagram can be stepped, and because a checkpoint holds exactly the diagram's states.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.control import alarms, modes
from ppdzd_blocks.blocks.control.alarms import Cusum, Habits, Motion, Sensor, Severities
from ppdzd_blocks.blocks.control.modes import AUTO, FALLBACK, HOLD, INSIDE, Faults, Input, Track
from ppdzd_blocks.blocks.control.settings import for_each, input_sizes, rows_of, slowness, stated_by
from ppdzd_blocks.diagrams.controller.history import SAVED, SOON, History
from ppdzd_blocks.diagrams.controller.ports import Ports
from ppdzd_blocks.diagrams.controller.signals import Signals
from ppdzd_blocks.engine.jit.calling import cached_njit, prepared
from ppdzd_blocks.linalg import copy
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.records import Matrix, Record, Row, Table, Vector, zeroed
from ppdzd_blocks.run.context import Context
from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT, MISSING
from ppdzd_blocks.support.checks import Array, vector

GONE = 60  # misses in a row. By then the self-tuning loop has twice backed away from a trip
UNUSABLE = -2  # from `pass_on`
STEPS = 4  # frames: a loop that steps once a frame crosses its whole range in so many


class States(Record):
    """Those of the block, with a row for each input or for each reading."""

    motion: Vector
    track: Matrix
    faults: Matrix
    habits: Matrix
    gaps: Matrix
    jumps: Matrix
    excess: Matrix
    severities: Matrix


class Settings(Record):
    scale: Vector
    max_move: Vector
    resolution: Vector
    low: Vector
    high: Vector
    f_is_optional: bool
    slowness: float
    pace: float  # what a sample counts for, in the time that the loop has to mend a broken limit


class Doing(Row):
    routine: bool  # x_hat was sent, and the readings go straight to the loop if none is missing
    optimising: bool
    standing_by: bool  # only then is an input that somebody else has moved left alone


class Sample(Record):
    """One measurement. NaN stands for whatever was not told."""

    sent: Vector
    applied: Vector
    readings: Vector
    doing: Doing


class Wires(Record):
    """The loop's ports."""

    x_hat: Vector
    f: Vector
    g: Vector


@kernel
def _exchange(now: Sample, loop: Wires) -> bool:
    """Note the loop's input and give it the readings, unless one of g is missing."""
    for y in now.readings[1:]:
        if not abs(y) < LARGEST_MEASUREMENT:
            return False
    copy(loop.x_hat, now.sent)
    copy(now.readings[1:], loop.g)
    loop.f[0] = now.readings[0]
    return True


@cached_njit
def _check(now: Sample, loop: Wires, settings: Settings, states: States) -> int:
    """Take in a measurement. Returns the number of sensors that have frozen, or UNUSABLE."""
    if now.doing.routine and not _exchange(now, loop):
        return UNUSABLE
    motion, move, frozen = Motion(states.motion), 0.0, 0
    for i, sent in enumerate(now.sent):
        one = _input(settings, states, i)
        held = now.applied[i] if abs(now.applied[i]) < LARGEST_MEASUREMENT else sent
        one.track.known = True
        move = max(move, modes.follow(one, sent, held, True, False, not now.doing.standing_by))
    alarms.note_move(motion, move)
    for c, y in enumerate(now.readings):
        sensor = Sensor(
            Habits(states.habits[c]),
            Cusum(states.gaps[c]),
            Cusum(states.jumps[c]),
            Cusum(states.excess[c]),
            Severities(states.severities[c]),
            settings.low[c],
            settings.high[c],
            True,
            settings.slowness,
        )
        if c or not settings.f_is_optional or abs(y) < LARGEST_MEASUREMENT:
            alarms.check_sensor(sensor, y, motion, settings.pace * now.doing.optimising)
        frozen += sensor.severities.frozen > 0
    return frozen


@kernel
def _input(settings: Settings, states: States, i: int) -> Input:
    track, faults = Track(states.track[i]), Faults(states.faults[i])
    return Input(
        track, faults, settings.scale[i], settings.max_move[i], settings.resolution[i], 0.0
    )


class Supervision:
    """A controller's mode and alarms, and the input that stands in for the loop's own.

    Attributes:
        fallback: Where to go while the readings cannot be trusted, or None.
        mode: AUTO, HOLD or FALLBACK.
        aside: Whether the loop does not have the equipment. In auto it is on its way back.
        misses: The measurements in a row that were missing.
        now: The latest measurement.
    """

    def __init__(self, n: int, m: int) -> None:
        self.fallback: Array | None = None
        self.mode, self.aside, self.misses = AUTO, False, 0
        self.states = States(
            rows_of(1, Motion).ravel(),
            *(rows_of(n, row) for row in (Track, Faults)),
            *(rows_of(1 + m, row) for row in (Habits, Cusum, Cusum, Cusum, Severities)),
        )
        self._start, self.held, self._rest, self._seen = (
            _column(self.states.track, Track, name) for name in ("start", "held", "rest", "seen")
        )
        self._overridden = _column(self.states.faults, Faults, "overridden")

    def adapt(self, context: Context, ports: Ports, signals: Signals) -> None:
        """Take the settings of the loop, which is new or has changed."""
        n, period, netlist = ports.x_hat.size, context.grid.dt, context.netlist
        stated = stated_by(ports.x_hat_pin, netlist.nodes, context.schedule.widths)
        sizes, transient = input_sizes(stated, *ports.guard.bounds(n)), signals.memory / period
        dwell = signals.frame / 2 if transient else stated.get("settle", 0) / period
        low, high = np.hstack([[[-np.inf], [np.inf]], signals.limits(ports.g.size)]).copy()
        self.settings = settings = Settings(
            sizes["scale"],
            sizes["max_move"],
            sizes["resolution"],
            low,
            high,
            ports.f_is_optional,
            slowness(dwell),
            alarms.STALLED / max(alarms.STALLED, STEPS * signals.frame, SOON * transient),
        )
        applied = ports.values.get("applied", np.zeros(0))
        applied = applied if applied.size == n else np.full(n, np.nan)
        self.now = Sample(np.zeros(n), applied, np.zeros(1 + ports.g.size), zeroed(Doing))
        self.now.doing.routine = self.now.doing.optimising = True
        self._f, self._g = self.now.readings[:1], self.now.readings[1:]
        self._limited = bool((for_each(stated, "max_move", np.inf, n) < MISSING).any())
        self._ports, self._each = ports, Table([_input(settings, self.states, i) for i in range(n)])
        loop = Wires(ports.x_hat, ports.f, ports.g)
        self._check = prepared(_check, self.now, loop, settings, self.states)

    def pass_on(self, cost: float, values: Array) -> int:
        """Check a measurement that answers the loop's own input, and put it on the loop's ports.

        Returns the number of sensors that have frozen. If any of `values` is missing, it does
        nothing and returns UNUSABLE.
        """
        self._f[0], self._g[...] = cost, values
        frozen = self._check()
        if frozen != UNUSABLE:
            self.misses = 0
        return frozen

    def check(self, *, optimising: bool) -> int:
        """Check any other measurement, in `now`. Returns the number of sensors that have frozen."""
        doing = self.now.doing
        doing.routine, doing.optimising, doing.standing_by = False, optimising, self.mode != AUTO
        frozen = self._check()
        doing.routine, doing.optimising, doing.standing_by = True, True, False
        return frozen

    @property
    def frozen(self) -> Array:
        return _column(self.states.severities, Severities, "frozen")

    @property
    def latest(self) -> Array:
        """The last value of each reading that was not missing."""
        return _column(self.states.habits, Habits, "last")

    @property
    def displaced(self) -> bool:
        """Whether, in auto, the equipment was last reported somewhere else than it was sent."""
        return self.mode == AUTO and bool((self._start != self.held).any())

    @property
    def unfollowed(self) -> bool:
        """Whether the equipment has stayed behind on the way back, and the loop must come to it."""
        behind = np.abs(self._start - self.held) > self.settings.max_move / 2
        return self.aside and self.mode == AUTO and bool(behind.any())

    def switch(self, mode: int, rest: Array | None = None) -> None:
        """Go into a mode from what the equipment holds.

        Args:
            rest: For hold, the loop's set point if the loop has had the equipment until now.
        """
        if mode == self.mode != AUTO:
            return
        if rest is not None and not self._seen.any():
            self._start[:] = self.held[:] = rest
        parted = np.abs(self._start - self.held) > self.settings.max_move
        self._rest[:] = self.held if rest is None else np.where(parted, self.held, rest)
        self._start[:] = self.held
        self.mode, self.aside = mode, mode != AUTO or bool(self._seen.any())

    def screen(self) -> None:
        """Keep from the loop an `applied` that it would follow out of a set that couples inputs."""
        applied, guard = self.now.applied, self._ports.guard
        if not guard.couples or np.isnan(applied).all():
            return
        astray = np.abs(self.held - self._ports.x_hat) > self.settings.resolution
        outside = guard.way_in(self.held) != 0
        for hard_set, channels in guard.parts:
            for part, span in hard_set._parts(channels.size):
                own = channels[span]
                if not part.separable and outside[own].any() and astray[own].any():
                    applied[own] = np.nan

    def due(self) -> int:
        """The mode that the readings call for."""
        trusted = self.misses < GONE and not self.frozen.any()
        return AUTO if trusted or self.fallback is None else FALLBACK

    def stand_in(self, x: Array, x_hat: Array) -> Array | None:
        """The next input while the loop is `aside`, or None if the loop can take over."""
        guarded, start = self._ports.guarded, self._start
        if self.mode == AUTO:
            room = np.maximum(self.settings.max_move, self.settings.resolution) * (1 + INSIDE)
            if self.unfollowed or not self._limited:
                room = np.maximum(room, 2 * np.abs(x_hat - x))  # as far as its probe swings
            if (np.abs(x_hat - [start, guarded(self.held)]) <= room).all():
                return None
            goal = x_hat.copy()
        else:
            refuge = self._rest if self.mode == HOLD or self.fallback is None else self.fallback
            goal = guarded(np.where(self._overridden, self.held, refuge))
        at_once = self.mode == FALLBACK and not self._limited  # only a given max_move slows it
        if not at_once and (np.abs(goal - [start, self.held]) > self.settings.max_move).any():
            for i, one in enumerate(self._each):
                goal[i] = goal[i] if modes.may_move(one, goal[i]) else start[i]
            modes.shorten(self._each, start, goal)
            return guarded(goal)
        return goal

    def snapshot(self) -> dict[str, Any]:
        plain = {"fallback": self.fallback, "mode": modes.MODES[self.mode], "aside": self.aside}
        states = {name: getattr(self.states, name).flatten() for name in States._members}
        return {**plain, "misses": self.misses, "states": states}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.fallback = self._ports.allowed("fallback", saved["fallback"])
        self.mode, self.aside = modes.MODES.index(saved["mode"]), bool(saved["aside"])
        self.misses = int(saved["misses"])
        for name in States._members:
            state = getattr(self.states, name)
            state[:] = vector(name, saved["states"][name], infinite=True).reshape(state.shape)

    def migrate(self, standby: Mapping[str, Any], history: History) -> None:
        """Go on from a checkpoint of format 2 or 3. Its latest rows show how the readings move."""
        for row in history.latest(SAVED):
            self.now.sent[:] = row[history.signals.columns["x_hat"]]
            self.now.readings[:] = row[history.signals.readings] if row[-2] else np.nan
            self.check(optimising=True)
        for c, value in standby["frozen"]:
            if not 0 <= c < self.frozen.size:
                raise ValueError(f"it has no reading {c} that could have frozen")
            alarms.declare_frozen(Habits(self.states.habits[int(c)]), float(value))
            self.frozen[int(c)] = max(self.frozen[int(c)], alarms.STILL)
        self.fallback, position = (
            self._ports.allowed(key, standby[key]) for key in ("fallback", "position")
        )
        self.misses = int(standby["misses"])
        if position is not None:
            self.mode, self.aside = HOLD if standby["held"] else self.due(), True
            self._start[:] = self.held[:] = self._rest[:] = position


def _column(table: Array, row: Any, name: str) -> Array:
    """A live view of one field of every row."""
    return table[:, [field.name for field in row._fields].index(name)]
