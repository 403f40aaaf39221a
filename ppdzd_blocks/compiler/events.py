"""When a guard fires, when its events come too fast, and what a trigger asks of a block."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ppdzd_blocks.compiler.netlist import Node, Pin
from ppdzd_blocks.model.block import EVENT_ROLES, Block, has_function, is_black_box
from ppdzd_blocks.model.kernels import Kernel, asked_by, kernel
from ppdzd_blocks.model.records import Record, Row, Table, Vector, zeroed
from ppdzd_blocks.model.timing import Event, Timing
from ppdzd_blocks.stock.form import StockForm
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

if TYPE_CHECKING:
    from ppdzd_blocks.compiler.schedule import Task

NOT_A_NUMBER, ZENO, ENDLESS, SUNK = range(1, 5)  # the statuses of `rise`
# Gaps between events that keep shrinking are Zeno behaviour once the next will be this share of the
# first. A ball then rebounds to 1e-12 of its first height, which rounding will soon hide.
ZENO_SHARE = 1e-6
# An entry that fires so many times in a row, each within this share of the time, will never stop.
MOST_CROWDED, NO_TIME = 100, 1e-10
BRIEF_FLIGHT = 3.5  # steps: after such a gap, the next rebound may be over within one step
OWN_TIME = "own time"  # a triggered block's array of t, dt, t_mid and the number of its runs


class Crossing(Row):
    """What is remembered of one entry of a guard."""

    armed: bool  # whether it was at or below 0, so that it can rise
    value: float  # its latest value
    seen: float  # the time of that
    slope: float  # its mean rate over the step that ended then
    last: float  # the time at which it last fired, or -1
    gap: float  # the time between its last two events
    shrink: float  # that gap over the one before it
    widest: float  # the gap at which they began to shrink
    crowded: float  # the events in a row that took no time
    overshoot: (
        float  # how far above 0 the last event found it, or 0 if it did not get there by flow
    )
    turned: bool  # whether the jump then turned it round


class Guard(Record):
    guard: Vector
    fired: Vector
    crossings: Table[Crossing]


class Zeno(Row):
    """What tells whether a guard's events come too fast."""

    horizon: float  # the length of the run, as far as it is known
    rebounds: bool  # whether a jump can turn the guard round, and nothing else can do so abruptly


@kernel
def _note(entry: Crossing, value: float, t: float) -> None:
    """An instant may be evaluated several times."""
    if t > entry.seen:
        entry.slope = (value - entry.value) / (t - entry.seen)
    entry.value, entry.seen = value, t


@kernel
def _too_fast(entry: Crossing, t: float, horizon: float) -> int:
    """Take in an event at t. Returns a status if the events pile up."""
    gap = t - entry.last if entry.last >= 0 else math.inf
    entry.last = t
    entry.crowded = entry.crowded + 1 if gap <= NO_TIME * max(t, 1e-2 * horizon) else 0.0
    if entry.crowded > MOST_CROWDED:
        return ENDLESS
    if not 0 < gap < math.inf:
        return 0
    shrink = gap / entry.gap if gap < entry.gap else 1.0
    slower = max(shrink, entry.shrink)
    entry.gap, entry.shrink = gap, shrink
    if shrink == 1:
        entry.widest = gap
    return ZENO if slower < 1 and slower * gap < ZENO_SHARE * entry.widest else 0


@kernel
def _has_sunk(entry: Crossing, value: float, t: float) -> bool:
    """Whether a guard that a jump has turned round is rising again, and never got back to 0.

    That is a ball whose rebound was lower than the depth at which a step had found it.
    """
    if t == entry.seen:
        entry.overshoot = entry.overshoot if value == entry.value else 0.0
    elif entry.seen == entry.last:
        entry.turned = entry.turned or value < entry.value
    elif value - entry.value < entry.slope * (t - entry.seen):
        entry.turned = False  # it curves downwards, so it has only passed a peak
    return entry.turned and 0 < entry.overshoot < value


@kernel
def rise(t: float, dt: float, t_mid: float, events: Guard, zeno: Zeno) -> int:
    """At a step's start, fire the entries that are above 0 and were not."""
    events.fired[:] = 0.0
    for i in range(events.guard.size if t < t_mid else 0):
        entry, value = events.crossings[i], events.guard[i]
        if math.isnan(value):
            return NOT_A_NUMBER
        if value > 0 and entry.armed:
            events.fired[i] = 1.0
            entry.overshoot = value if zeno.rebounds and t > entry.seen else 0.0
            entry.turned = entry.turned and t - entry.last < BRIEF_FLIGHT * dt
            status = _too_fast(entry, t, zeno.horizon)
            if status:
                return status
        elif value > 0 and _has_sunk(entry, value, t):
            return SUNK
        entry.armed = value <= 0
        _note(entry, value, t)
    return 0


@kernel
def rise_to_jump(
    t: float, dt: float, t_mid: float, events: Guard, zeno: Zeno, due: Array, pending: Array
) -> int:
    """`rise`, which also asks for the block's jump and for a round of jumps."""
    status = rise(t, dt, t_mid, events, zeno)
    for fired in events.fired:
        if fired:
            due[0] = pending[0] = 1.0
    return status


@kernel
def switch(t: float, t_mid: float, locked: Array, events: Guard) -> None:
    """Fire the entries that are above 0: at a step's start, or whenever modes are not `locked`."""
    for i, value in enumerate(events.guard):
        events.fired[i] = 1.0 if value > 0 and (t < t_mid or not locked[0]) else 0.0
        if t < t_mid:
            entry = events.crossings[i]
            entry.last = t if value > 0 else entry.last
            _note(entry, value, t)


FIRES: dict[Event | None, Kernel] = {
    Event.JUMP: rise_to_jump,
    Event.GATE: rise,
    Event.RELAY: switch,
    Event.SWITCH: switch,
}


def explain(status: int) -> str:
    """The cause and the remedy for a status of `rise`."""
    rest = "Give the model a state in which it comes to rest, or end the run sooner"
    return {
        NOT_A_NUMBER: "its guard is not a number: it must give one for every state and input",
        ZENO: "its events follow each other ever faster, and pile up before a finite time (Zeno "
        f"behaviour). {rest}",
        ENDLESS: f"its guard has fired {MOST_CROWDED} times with no time in between (Zeno "
        "behaviour). Have the jumps take the guard clearly below 0",
        SUNK: "its last jump turned its guard round, but the guard is rising again and has not "
        "been back to 0. The events are too close for the steps to tell apart, as in Zeno "
        f"behaviour. {rest}, or give a shorter dt",
    }[status]


@kernel
def next_period(times: Array) -> None:
    """Move a triggered block's own time on to its next run."""
    times[3] += 1
    times[0], times[2] = times[3] * times[1], (times[3] + 0.5) * times[1]


def add_arrays(
    node: Node, event: Event | None, arrays: dict[str, Array], width: int, T: float | None
) -> None:
    """Give a run's copy of a block what its events or its trigger need. `width` is the guard's.

    The library's clocked blocks find their ticks from the time. So where a trigger stands for the
    clock, they get a time of their own, which moves on by one period with each run.
    """
    form, remembered = node.form, dict[str, Array]()
    if event:
        _require_guard(form)
        size = arrays.setdefault("guard", np.zeros(width)).size
        arrays |= {"fired": np.zeros(size), "zeno": np.array([T or 1.0, 0.0])}
        if event is Event.JUMP:
            arrays |= {name: np.zeros(1) for name in ("jump due", "pending", "round failed")}
        if event is Event.RELAY:
            arrays["locked"] = np.ones(1)
        entry = zeroed(Crossing)
        entry.last = -1.0
        remembered |= {"crossings": np.tile(entry.flat, size)} if size else {}
    else:
        _require_both(form)
    if node.triggered and form.period:
        remembered[OWN_TIME] = np.array([0, form.period, form.period / 2, 0], dtype=float)
    if remembered:
        arrays |= remembered
        form.memory = tuple(dict.fromkeys([*form.memory, *remembered]))


def _require_guard(form: Block) -> None:
    if "guard" not in asked_by(form, "guard"):
        raise DiagramError(
            "its guard has no argument called guard: add one, and write the values into it, as in "
            "guard[0] = -state[0]"
        )


def _require_both(form: Block) -> None:
    """A function of either name that asks for none of these arrays is taken for no kernel."""
    for role in EVENT_ROLES:
        asked = asked_by(form, role) if has_function(form, role) else ()
        if asked and {"guard", *form.states} & {*asked}:
            (other,) = {*EVENT_ROLES} - {role}
            raise DiagramError(f"it has a {role} and no {other}: an event needs both")


def when_triggered(form: Block, timing: Timing, asked: list[str]) -> Timing:
    """A block's timing once a trigger stands for its clock. Raises if it cannot run in that way."""
    if isinstance(form, StockForm) and form.period:
        raise DiagramError(
            "it is on one of bdsim's clocks, which a trigger cannot stand for: use a SampleHold, a "
            "UnitDelay or a DiscreteTransferFunction"
        )
    follows_steps = not form.period and ("dt" in asked or (timing.every and form.memory))
    if form.derivative is not None or follows_steps or form._realtime_only:
        raise DiagramError(
            "it must run at all times, and a triggered subsystem runs only at instants: move it "
            "out of the subsystem, use a block with a period, or use enable in place of trigger"
        )
    return Timing() if form.period else timing


def has_guard(task: Task) -> bool:
    return task.event is not None and task.arrays["guard"].size > 0


def read_by(task: Task, role: str) -> list[Pin]:
    """The outputs that one of a block's kernels reads. A guard or a jump may read its own."""
    pins = [task.node.sources[port] for port in task.node.inputs_of(role)]
    asked = asked_by(task.form, role) if role in EVENT_ROLES else ()
    return pins + [Pin(task.name, port) for port in task.form.outputs if port in asked]


def mark_rebounds(tasks: Mapping[str, Task]) -> None:
    """Find the guards that are smooth but for their own jumps, which act on their rates."""
    for task in tasks.values():
        if task.event is Event.JUMP and task.form.derivative is not None:
            states, smooth = _states_behind(tasks, [task], "guard")
            driving, steady = _states_behind(tasks, states, "derivative")
            Zeno(task.arrays["zeno"]).rebounds = smooth and steady and task in states | driving


def _states_behind(
    tasks: Mapping[str, Task], readers: Iterable[Task], role: str
) -> tuple[set[Task], bool]:
    """The continuous blocks whose states these kernels read, and whether all else is smooth."""
    states, smooth, seen = set(), True, set[Pin]()
    waiting = [(task, role) for task in readers]
    while waiting:
        task, role = waiting.pop()
        if task.form.derivative and {*task.states} & {*asked_by(task.form, role)}:
            states.add(task)
        for pin in {*read_by(task, role)} - seen:
            seen.add(pin)
            source, view = tasks[pin.block], tasks[pin.block].views.get(pin.port)
            is_state = pin.port in source.node.state_outputs or (view and view.of in source.states)
            if is_state and source.form.derivative is not None:
                states.add(source)
                continue
            jumps = source.timing.at or source.timing.every or source.form.period or source.event
            smooth = smooth and not (jumps or is_black_box(source.form))
            waiting.append((source, "evaluate"))
    return states, smooth
