"""Whether a diagram gets error control, and what its black boxes and hard sets ask of it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from ppdzd_blocks.compiler.events import has_guard, read_by
from ppdzd_blocks.compiler.netlist import Netlist, Pin
from ppdzd_blocks.compiler.program import Call, Program
from ppdzd_blocks.compiler.schedule import Schedule, Task
from ppdzd_blocks.engine.grid import jumps
from ppdzd_blocks.model.block import is_black_box
from ppdzd_blocks.model.compat import is_stock
from ppdzd_blocks.model.kernels import asked_by, compiles, kernel_of
from ppdzd_blocks.model.timing import Event
from ppdzd_blocks.stock.foreign import Foreign
from ppdzd_blocks.stock.functions import Switch
from ppdzd_blocks.stock.switch import LocatedSwitch

# Fixed steps for each one that a P-PDZD loop needs itself, above which a plant's fast pole costs
# more than following it with error control through every edge of the probe.
TOO_STIFF = 2e4


def can_control(netlist: Netlist) -> bool:
    """Whether no block must have its steps set beforehand."""
    return not any(
        form._realtime_only or (is_black_box(form) and "dt" in asked_by(form, "evaluate"))
        for form in (node.form for node in netlist.nodes.values())
    )


def has_continuous_state(netlist: Netlist) -> bool:
    return any(node.form.derivative is not None for node in netlist.nodes.values())


def has_timed_event(schedule: Schedule) -> bool:
    """Whether a jump or a trigger may come between two ticks, even with no continuous state."""
    tasks = schedule.tasks
    guarded = [t for t in tasks.values() if t.event is Event.JUMP or "trigger" in t.node.sources]
    guarded = list(filter(has_guard, guarded))
    names, _ = _upstream(tasks, (pin for task in guarded for pin in _read(task, "guard")))
    return any("t" in asked_by(task.form, "guard") for task in guarded) or any(
        _reads_time(task) and not (task.form.period or task.timing.every)
        for task in map(tasks.__getitem__, names)
    )


def is_ppdzd_loop(netlist: Netlist) -> bool:
    """Whether it is one of the paper's loops, which are defined by their Euler steps.

    The `Optimizer` is none: it only samples its plant, and has no carrier to demodulate with.
    """
    forms = [node.form for node in netlist.nodes.values()]
    mixers = [form for form in forms if form.role in ("demodulator", "gradient")]
    return any(not form.period or "carrier" in form.inputs for form in mixers)


def is_too_stiff(schedule: Schedule) -> bool:
    """Whether a plant would have a P-PDZD loop take far more fixed steps than the loop needs."""
    steps: dict[bool, list[float]] = {True: [math.inf], False: [math.inf]}
    for task in schedule.tasks.values():
        model = task.form.derivative is not None and task.form.role in ("plant", "")
        steps[model].append(task.timing.step or math.inf)
    if min(steps[True]) == math.inf:
        return False
    own = min(steps[False] + [float(period) for period, _ in jumps(schedule)[0]])
    return TOO_STIFF * min(steps[True]) < own < math.inf


def vary_steps(netlist: Netlist) -> None:
    """Tell the blocks that steps will differ in length, and that some will be tried and dropped."""
    for node in netlist.nodes.values():
        if type(node.form) is Switch:
            node.form = LocatedSwitch(node.block)
        elif hasattr(node.form, "_vary_steps"):
            node.form._vary_steps()


class Needs:
    """What a diagram asks of steps with error control.

    Attributes:
        black_box: Whether the rates depend on a black box's outputs, so that every stage is real.
        blind: The blocks whose guards read a black box's outputs.
        unsure: Whether a black box keeps some event from being located.
        guarded: Whether only convex steps keep an actuator's input in its hard set.
        convex: Whether some state should stay in a set at every stage.
        timed: Whether some block reads the time, other than to jump.
        longest: The longest step that the blocks allow.
    """

    def __init__(self, schedule: Schedule) -> None:
        tasks = schedule.tasks
        moving = [task for task in tasks.values() if task.form.derivative is not None]
        pins = [pin for task in moving for pin in _read(task, "derivative")]
        pins += [p for t in tasks.values() if t.timing.delay for p in t.node.sources.values()]
        self._needed, _ = _upstream(tasks, pins)
        self.black_box = any(is_black_box(tasks[name].form) for name in self._needed)

        guards = list(filter(has_guard, tasks.values()))
        self.blind: set[Task] = set()
        for task in guards:
            names, _ = _upstream(tasks, _read(task, "guard"))
            if any(is_black_box(tasks[name].form) for name in names):
                self.blind.add(task)
            else:
                self._needed |= names
        self.unsure = any((self.black_box or t in self.blind) and self.locates(t) for t in guards)
        self._has_jumps = any(task.event in (Event.JUMP, Event.GATE) for task in guards)

        actuators = [task for task in tasks.values() if task.form.role == "actuator"]
        _, feeding = _upstream(
            tasks, (pin for task in actuators for pin in _read(task, "evaluate"))
        )
        projected = {task.name for task in moving if task.form.role == "integrator"}
        self.guarded = bool(feeding - projected)
        self.convex = self.guarded or bool(projected)

        self.timed = any(map(_reads_time, tasks.values()))
        self.longest = math.inf
        for name, task in tasks.items():
            # Error control takes the place of the steps that the library's own models ask for.
            ours = type(task.form).__module__.startswith("ppdzd_blocks.")
            if task.form.derivative is None or not ours:
                self.longest = min(self.longest, task.timing.step or math.inf, task.timing.limit)
            elif name in feeding or name in projected:
                self.longest = min(self.longest, task.timing.limit)

    def locates(self, task: Task) -> bool:
        """Whether steps end where a block's guard rises. A switch can be left to error control."""
        return task.event is not Event.SWITCH or not (self.black_box or task in self.blind)

    def trial(self, program: Program) -> list[Call]:
        """The calls that find the rates and the guards, and do nothing that could not be undone."""
        return [call for call in program.flow() if self._is_tried(call)]

    def _is_tried(self, call: Call) -> bool:
        if call.body:
            is_needed = any(inner.task and inner.task.name in self._needed for inner in call.body)
            return is_needed or all(map(self._is_tried, call.body))
        if call.task is None or call.kernel != kernel_of(call.task.form, "evaluate"):
            return True
        form = call.task.form
        # An actuator would fail the trials that go past an event, to which the run never gets.
        spare = compiles(call.kernel) and not (form.role == "actuator" and self._has_jumps)
        return (spare or call.task.name in self._needed) and not is_black_box(form)


def _upstream(tasks: Mapping[str, Task], pins: Iterable[Pin]) -> tuple[set[str], set[str]]:
    """The blocks that compute these outputs within a step, and those whose states they read."""
    waiting, seen = list(pins), set()
    evaluated, stateful = set(), set()
    while waiting:
        pin = waiting.pop()
        task, form = tasks[pin.block], tasks[pin.block].form
        if pin in seen or pin.port in task.constants or task.node.triggered:
            continue
        seen.add(pin)
        stateful |= {task.name} if form.derivative is not None else set()
        view = task.views.get(pin.port)
        if pin.port in task.node.state_outputs or (view and view.of in task.states):
            continue
        evaluated.add(task.name)
        if not (form._holds or (form.period and "taken" in form.memory)):
            waiting += _read(task, "evaluate")
            waiting += task.node.sources.values() if view else ()
    return evaluated, stateful


def _reads_time(task: Task) -> bool:
    if isinstance(task.form, Foreign) and task.form.inputs and is_stock(type(task.node.block)):
        return bool(getattr(task.node.block, "time", False))  # it only passes the time on
    return task.names("t")


def _read(task: Task, role: str) -> list[Pin]:
    """The outputs that one of a block's kernels depends on."""
    return read_by(task, role) + ([Pin(task.node.gate, "flags")] if task.node.gate else [])
