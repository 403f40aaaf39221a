"""Turn a schedule into the list of calls that make one step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import networkx as nx

from ppdzd_blocks.compiler import events
from ppdzd_blocks.compiler.layout import LOCKED, TIMES, Layout, Span
from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.compiler.order import FromState, Part, part_of
from ppdzd_blocks.compiler.schedule import Schedule, Task
from ppdzd_blocks.compiler.views import Argument, bind, plain_call
from ppdzd_blocks.model.block import is_black_box
from ppdzd_blocks.model.kernels import Kernel, arguments, is_ours, kernel, kernel_of
from ppdzd_blocks.model.ports import IDLE, MOVE, RESTART, SHOW
from ppdzd_blocks.model.timing import Event, snap
from ppdzd_blocks.stock.form import StockForm
from ppdzd_blocks.support.checks import Array

UNKNOWNS = ("guess", "image")  # the arrays in which a `Solve` gets its loop's values
JUMPS = FromState("")  # the origin of the calls that make the states jump
AGAIN = -3  # the status with which a call has its `body` made once more


class Call(NamedTuple):
    """A kernel with the place of each array that it asks for. `task` is who answers for a failure.

    Attributes:
        when: The call is made only while this entry of the buffer is not zero.
        origin: The part whose outputs it brings up to date.
        body: Calls that are made before the kernel, and again for as long as it returns AGAIN.
            Its array `failed` says whether one of them failed. That stands if it returns 0.
        fires: Whether it fires an event or carries one out. Without such calls, a program still
            gives the outputs and the rates, and changes no state.
        explain: What a status means, if not what the block says.
    """

    task: Task | None
    kernel: Kernel
    spans: tuple[Span, ...] = ()
    when: Span | None = None
    origin: Part | None = None
    body: tuple[Call, ...] = ()
    fires: bool = False
    explain: Callable[[int], str] | None = None

    @property
    def places(self) -> dict[str, Span]:
        """The spans, by the names of the arrays."""
        return dict(zip(arguments(self.kernel), self.spans, strict=True))

    @property
    def arguments(self) -> list[Argument]:
        sizes = {name: span.size for name, span in self.places.items()}
        return bind(self.kernel, sizes, self.task.shapes if self.task else {})

    def whole(self) -> list[Call]:
        """The calls of its body, at any depth, and then itself."""
        return [*(call for inner in self.body for call in inner.whole()), self]

    def plain(self, buffer: Array) -> Callable[[], Any]:
        """A function that calls the kernel in Python. It cannot write to the block's inputs."""
        arrays = {name: buffer[span.start : span.stop] for name, span in self.places.items()}
        for name, array in arrays.items():
            if self.task and (name in self.task.form.inputs or name == "joined"):
                array.flags.writeable = False
        return plain_call(self.kernel, self.arguments, arrays)


@dataclass(frozen=True)
class Clock:
    """Ticks at offset + k period, for k from 1.

    A clock of bdsim's `samples`: its blocks update at the start of the step after a tick, from
    inputs evaluated afresh. Ours update at the end of the step before it, from the inputs as they
    stand, so that a clocked loop calls its plant once a period.
    """

    period: Fraction
    offset: Fraction
    samples: bool


@dataclass
class Program:
    """A stage is `early`, then `late`. At a sampling tick, `refresh` and updates go between."""

    early: list[Call] = field(default_factory=list)
    refresh: list[Call] = field(default_factory=list)
    late: list[Call] = field(default_factory=list)
    updates: dict[Clock, list[Call]] = field(default_factory=dict)

    def flow(self) -> list[Call]:
        """The calls that give the outputs and the rates, with loops solved and no event fired."""
        return [call for call in (*self.early, *self.late) if not call.fires]


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


@kernel
def _clear(target: Array) -> None:
    for i in range(target.size):
        target[i] = 0.0


@kernel
def _another_round(failed: Array, pending: Array) -> int:
    return AGAIN if pending[0] and not failed[0] else 0


def clocked(tasks: Iterable[Task]) -> dict[Clock, list[Task]]:
    """The clocks, each with its blocks."""
    groups: dict[Clock, list[Task]] = {}
    for task in tasks:
        form = task.form
        if form.update is not None and form.period is not None and not task.node.triggered:
            offset = form.offset if isinstance(form, StockForm) else 0
            clock = Clock(
                snap(float(form.period)), snap(float(offset)), isinstance(form, StockForm)
            )
            groups.setdefault(clock, []).append(task)
    return groups


def build_program(layout: Layout, ahead: Collection[Part] = ()) -> Program:
    """The calls of a step. `ahead`, from `needed_first`, is what the caller will evaluate first.

    At one instant the clocks come first, then the outputs with their relays and triggers, and then
    the jumps. What follows from a jump and decides none is evaluated only after them all.
    """
    schedule = layout.schedule
    tasks = schedule.tasks
    after = reachable(schedule.graph, [task.name for task in samplers(schedule)])
    before = _needed_to_sample(schedule)
    jumping = [task.name for task in tasks.values() if task.event is Event.JUMP]
    changed = reachable(schedule.graph, _parts_of(schedule, jumping))
    waiting = changed - before - _needed_to_jump(schedule) if jumping else set()
    waiting -= set(() if JUMPS in ahead else ahead)

    program, last, again = Program(), list[Call](), list[Call]()
    for part, calls in _outputs(layout).items():
        calls = [call._replace(origin=part) for call in calls]
        (last if part in waiting else program.late if part in after else program.early).extend(
            calls
        )
        if part in after and part in before:
            program.refresh.extend(calls)
        if part in changed and part not in waiting:
            again.extend(calls)
    program.late += event_calls(layout, again, changed) + last
    for task in tasks.values():
        if task.form.derivative is None:
            continue
        program.late += _gated(layout, task, MOVE, _calls(layout, task, "derivative"))
        if task.node.gate:
            rates = [Call(task, _clear, (layout.span(task, f"d_{s}"),)) for s in task.states]
            program.late += _gated(layout, task, IDLE, rates)
    for clock, group in clocked(tasks.values()).items():
        updates = (_gated(layout, task, MOVE, _calls(layout, task, "update")) for task in group)
        program.updates[clock] = [call for calls in updates for call in calls]
    return program


def samplers(schedule: Schedule) -> list[Task]:
    """The blocks on bdsim's clocks."""
    clocks = clocked(schedule.tasks.values())
    return [task for clock, tasks in clocks.items() if clock.samples for task in tasks]


def reachable(graph: nx.DiGraph, sources: Iterable[Part]) -> set[Part]:
    """The sources and all that is downstream of them."""
    sources = list(sources)
    return {part for layer in nx.bfs_layers(graph, sources) for part in layer} if sources else set()


def needed_for(schedule: Schedule, pins: Iterable[Pin]) -> set[Part]:
    """The `origin` of every call that these outputs need."""
    parts = [part_of(schedule.netlist, pin) for pin in pins]
    return reachable(schedule.graph.reverse(copy=False), parts) if parts else set()


def needed_first(schedule: Schedule, pins: Iterable[Pin], later: Collection[str]) -> set[Part]:
    """What these outputs need, with the ticks of bdsim's clocks and the jumps that they show.

    If any jump depends on one of the blocks `later`, the outputs are those before the jumps.
    """
    needed, sampling = needed_for(schedule, pins), {task.name for task in samplers(schedule)}
    jumping = [task.name for task in schedule.tasks.values() if task.event is Event.JUMP]
    if needed & _parts_of(schedule, jumping):
        settled = _needed_to_jump(schedule) | _needed_to_sample(schedule) | sampling | {JUMPS}
        needed |= settled if settled.isdisjoint(later) else set()
    return needed | _needed_to_sample(schedule) if needed & sampling else needed


def _needed_to_sample(schedule: Schedule) -> set[Part]:
    sampling = samplers(schedule)
    pins = [pin for task in sampling for pin in task.node.sources.values()]
    return needed_for(schedule, pins + [Pin(t.node.gate, "") for t in sampling if t.node.gate])


def _needed_to_jump(schedule: Schedule) -> set[Part]:
    """The parts that come before the jumps: all that has events, and what the jumps read."""
    pins = []
    for task in schedule.tasks.values():
        if task.event is Event.JUMP:
            pins += [*events.read_by(task, "guard"), *events.read_by(task, "jump")]
        if task.node.triggered:
            pins += task.node.sources.values()
        if task.node.triggered or task.event not in (None, Event.JUMP):
            pins.append(Pin(task.name, ""))
    return needed_for(schedule, pins)


def _parts_of(schedule: Schedule, names: Iterable[str]) -> set[Part]:
    return {part for name in names for part in (name, FromState(name)) if part in schedule.graph}


def _outputs(layout: Layout) -> dict[Part, list[Call]]:
    """The calls of each part, in order. Those of an algebraic loop are all its first `Solve`'s."""
    schedule = layout.schedule
    restarts: dict[str | None, list[Call]] = defaultdict(list)
    for task in schedule.tasks.values():
        if task.node.gate:
            restarts[task.node.gate] += _restart_calls(layout, task)
    found: dict[Part, list[Call]] = {}
    for part in schedule.parts:
        if isinstance(part, FromState):
            task = schedule.tasks[part.block]
            found[part] = _shown(layout, task, _calls(layout, task, "evaluate_state"), direct=False)
        else:
            task = schedule.tasks[part]
            direct = bool(task.node.feedthrough) or not task.states or is_black_box(task.form)
            found[part] = _shown(layout, task, output_calls(layout, task), direct) + restarts[part]
    for lead, loop in schedule.loops.items():
        calls = _loop_calls(layout, loop, found)
        found |= {name: calls if name == lead else [] for name in loop}
    return found


def _shown(layout: Layout, task: Task, calls: list[Call], direct: bool) -> list[Call]:
    """A block's output calls behind its gate. Those that are not `direct` show only its state."""
    form = task.form
    if form.derivative is not None and form.evaluate is None and form.evaluate_state is None:
        return calls  # the state holds, and such a block does not wait for its gate
    if task.node.triggered and not direct:
        peek = layout.span(layout.schedule.tasks[str(task.node.gate)], "peek")
        return [call._replace(when=peek) for call in calls]
    return _gated(layout, task, SHOW, calls)


def _loop_calls(layout: Layout, loop: list[str], outputs: dict[Part, list[Call]]) -> list[Call]:
    """Evaluate an algebraic loop for each `guess` of its `Solve`s' outputs, end to end.

    Their inputs go to `image`. For one that is disabled that stays at its last answer.
    """
    tasks = [layout.schedule.tasks[name] for name in loop]
    lead, done = tasks[0], 0
    first = [Call(lead, _clear, (layout.span(lead, "progress"),))]
    top, bottom, last = list[Call](), list[Call](), list[Call]()

    def copy(source: Span, target: Span) -> list[Call]:
        return [Call(lead, _copy, (source, target))]

    for task in tasks:
        if task.form._iterate is None:
            for name in task.form.memory:
                memory, unsolved = layout.span(task, name), layout.span(task, f"unsolved {name}")
                first, top = first + copy(memory, unsolved), top + copy(unsolved, memory)
            continue
        answer = layout.span(task, "answer")
        guess, image = (Span(layout.span(lead, n).start + done, answer.size) for n in UNKNOWNS)
        first += copy(answer, guess) + copy(answer, image)
        top += _gated(layout, task, SHOW, copy(guess, layout.span(task, "y")))
        bottom += _gated(layout, task, SHOW, copy(layout.span(task, "u"), image))
        last += copy(guess, answer)
        done += answer.size
    others = [call for task in tasks if task.form._iterate is None for call in outputs[task.name]]
    (iterate,) = _calls(layout, lead, "_iterate")
    return [*first, iterate._replace(body=(*top, *others, *bottom)), *last]


def event_calls(layout: Layout, again: list[Call], changed: Collection[Part]) -> list[Call]:
    """What follows the outputs at an instant: the rounds of jumps, until no guard rises.

    The jumps of a round all read the wires as they were before it. The calls `again` then bring
    the parts up to date that have `changed`.
    """
    tasks = layout.schedule.tasks.values()
    if not any(map(events.has_guard, tasks)):
        return []
    jumping = [task for task in tasks if task.event is Event.JUMP and events.has_guard(task)]
    guards = [c for t in jumping for c in _gated(layout, t, MOVE, _calls(layout, t, "guard"))]
    if not jumping:
        return _firing(_commit_calls(layout, tasks))
    pending = layout.span(jumping[0], "pending")
    fire, jumps = [], [Call(None, _clear, (pending,))]
    for task in jumping:
        due = layout.span(task, "jump due")
        fire += _gated(layout, task, MOVE, [_fire_call(layout, task, due=due, pending=pending)])
        calls = [*_calls(layout, task, "jump"), Call(task, _clear, (due,))]
        jumps += [call._replace(when=due) for call in calls]
    repeated = _commit_calls(layout, [task for task in tasks if task.name in changed])
    spans = layout.span(jumping[0], "round failed"), pending
    body = (*jumps, *again, *guards, *fire, *repeated)
    rounds = Call(jumping[0], _another_round, spans, when=pending, body=body)
    calls = guards + _firing([*fire, *_commit_calls(layout, tasks), rounds])
    return [call._replace(origin=JUMPS) for call in calls]


def switch_calls(layout: Layout, task: Task) -> list[Call]:
    """The calls that tell a relay, a switch or a gate what has `fired`, before it is evaluated."""
    if task.event is Event.JUMP or not events.has_guard(task):
        return []
    if task.event is Event.GATE:
        fire = _firing([_fire_call(layout, task)])
    elif task.event is Event.SWITCH:
        fire = [_fire_call(layout, task, locked=Span(LOCKED, 1))]
    else:
        fire = [_fire_call(layout, task)]
    return _calls(layout, task, "guard") + fire


def _fire_call(layout: Layout, task: Task, **shared: Span) -> Call:
    function = events.FIRES[task.event]
    shared |= {name: Span(place, 1) for name, place in TIMES.items()}
    spans = tuple(shared.get(name) or layout.span(task, name) for name in arguments(function))
    return Call(task, function, spans, explain=events.explain)


def _commit_calls(layout: Layout, tasks: Collection[Task]) -> list[Call]:
    """Keep the modes that have been shown, and end the runs of the triggered subsystems."""
    calls = []
    for task in tasks:
        if task.event in (Event.RELAY, Event.SWITCH):
            calls += _gated(layout, task, SHOW, _calls(layout, task, "jump"))
        if task.node.triggered:
            own = _calls(layout, task, "update")
            if events.OWN_TIME in task.arrays:
                own.append(Call(task, events.next_period, (layout.span(task, events.OWN_TIME),)))
            calls += _gated(layout, task, MOVE, own)
    return calls + [c for t in tasks if t.event is Event.GATE for c in _calls(layout, t, "jump")]


def _firing(calls: list[Call]) -> list[Call]:
    return [call._replace(fires=True) for call in calls]


def _gated(layout: Layout, task: Task, flag: int, calls: list[Call]) -> list[Call]:
    if task.node.gate is None:
        return calls
    flags = layout.span(layout.schedule.tasks[task.node.gate], "flags")
    return [call._replace(when=Span(flags.start + flag, 1)) for call in calls]


def _restart_calls(layout: Layout, task: Task) -> list[Call]:
    names = (*task.states, *task.form.memory)
    pairs = [(layout.span(task, f"first {name}"), layout.span(task, name)) for name in names]
    calls = [Call(task, _copy, pair) for pair in pairs]
    if task.node.triggered and task.name not in layout.unjoined:
        held = (port for port in task.form.outputs if port not in task.constants)
        calls += [Call(task, _clear, (layout.span(task, port),)) for port in held]
    return _firing(_gated(layout, task, RESTART, calls))


def output_calls(layout: Layout, task: Task) -> list[Call]:
    """The calls that bring a block's outputs up to date. Constants and views may need none."""
    if task.name in layout.unjoined:
        return []
    free = {*task.form.inputs, *task.states, "joined"}
    views = {port: view for port, view in task.views.items() if view.of in free}
    if len(views) + len(task.constants) < len(task.form.outputs) or not task.form.outputs:
        calls = switch_calls(layout, task) + _calls(layout, task, "evaluate")
    else:
        calls = _join(layout, task) if any(view.of == "joined" for view in views.values()) else []
    for port, view in task.views.items():
        if not layout.is_shared(task, port):
            target = layout.span(task, port)
            source = Span(layout.span(task, view.of).start + view.start, target.size)
            calls.append(Call(task, _copy, (source, target)))
    return calls


def _calls(layout: Layout, task: Task, role: str) -> list[Call]:
    function = kernel_of(task.form, role)
    if function is None:
        return []
    names = arguments(function)
    has_own_time = events.OWN_TIME in task.arrays and is_ours(function)
    times = layout.span(task, events.OWN_TIME).start if has_own_time else 0
    spans = tuple(Span(times + TIMES[n], 1) if n in TIMES else layout.span(task, n) for n in names)
    return [*(_join(layout, task) if "joined" in names else []), Call(task, function, spans)]


def _join(layout: Layout, task: Task) -> list[Call]:
    """Copy the inputs end to end. Neighbours in the buffer move together."""
    if len(task.form.inputs) == 1:
        return []
    runs: list[Span] = []
    for span in (layout.span(task, port) for port in task.form.inputs):
        if runs and runs[-1].stop == span.start:
            runs[-1] = Span(runs[-1].start, runs[-1].size + span.size)
        else:
            runs.append(span)
    calls, start = [], layout.span(task, "joined").start
    for run in runs:
        calls.append(Call(task, _copy, (run, Span(start, run.size))))
        start += run.size
    return calls
