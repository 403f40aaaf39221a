"""A diagram made ready to step, with all that changes while it runs."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.netlist import Netlist, Pin
from ppdzd_blocks.compiler.order import Part
from ppdzd_blocks.compiler.program import build_program, needed_first, output_calls, samplers
from ppdzd_blocks.compiler.recording import Recording
from ppdzd_blocks.compiler.schedule import Schedule, Task
from ppdzd_blocks.engine import delays, stepping
from ppdzd_blocks.engine.delays import reserve_history
from ppdzd_blocks.engine.grid import Grid, longest_step
from ppdzd_blocks.engine.jit.loop import Ints
from ppdzd_blocks.engine.machine import Machine, carried
from ppdzd_blocks.engine.recorder import Recorder
from ppdzd_blocks.engine.solver import RTOL, Solver, Tolerance, longest_controlled_step
from ppdzd_blocks.hosting.interpreter import Interpreter
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.settings import AUTO, CONTROLLED, Settings
from ppdzd_blocks.run.structure import Attributes, opens_something
from ppdzd_blocks.stock.stop import Stop
from ppdzd_blocks.support.checks import Array, as_width
from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.memory import in_bulk
from ppdzd_blocks.support.shapes import dimensions, shape_of, width_of
from ppdzd_blocks.support.version import __version__

READINGS = ("f", "g")  # the inputs that a controller is told
Arrays = Mapping[str, Array]  # states and memories, under "block/array"


class Context:
    """The schedule, the buffer, the steps and the record of one run.

    Args:
        previous: A run to go on from, which is left as it is. The diagrams differ at most in the
            arguments of the blocks named in `changed`.
        arrays: States and memories to start from.
    """

    def __init__(
        self,
        diagram: Diagram,
        settings: Settings,
        *,
        previous: Context | None = None,
        changed: Collection[str] = (),
        arrays: Arrays | None = None,
    ) -> None:
        with in_bulk(len(diagram)):
            self._build(diagram, settings, previous, changed, arrays)

    def _build(
        self,
        diagram: Diagram,
        settings: Settings,
        previous: Context | None,
        changed: Collection[str],
        arrays: Arrays | None,
    ) -> None:
        self.schedule, settings = _scheduled(diagram, settings)
        self.diagram, self.settings = diagram, settings
        self.netlist, self.tasks = self.schedule.netlist, self.schedule.tasks
        self._attributes: dict[str, Attributes] = {n: Attributes(t.form) for n, t in self._each()}
        if previous is not None:
            self._adopt(previous, changed)
            arrays = previous.snapshot()

        T = settings.T or math.inf
        needs = stepping.Needs(self.schedule) if settings.method == CONTROLLED else None
        if needs:
            longest = longest_controlled_step(self.schedule, needs, settings.horizon)
        else:
            longest = longest_step(self.schedule, settings.horizon, settings.dt)
        self.grid = Grid(self.schedule, T, longest)
        if settings.T:
            self.grid.require_reachable("T", T)
        self._reserve(arrays or {})
        self._recording = Recording(diagram, self.netlist, settings.record)
        self._info, pins = self._recording.info(self.schedule), self._recording.pins
        self.layout = Layout(self.schedule, pins.values(), share=settings.engine == "compiled")
        self.recorder: Recorder = (
            previous.recorder.moved(self.layout)
            if previous is not None
            else Recorder(
                self.layout, pins, settings.points, T, self.grid.most_steps(T), bool(needs)
            )
        )
        self.machine = self._machine(needs)
        self.stops = {
            name: self.layout.span(task, "stop").start
            for name, task in self._each()
            if isinstance(task.form, Stop)
        }
        self.equipment = [name for name, task in self._each() if task.form._realtime_only]
        self._places: dict[str, Ints] = {}
        if previous is not None:
            self._go_on(previous)
        if arrays is not None:
            self.restore(arrays)
        if changed:
            self.machine.disturb()

    @staticmethod
    def schedule_of(diagram: Diagram, settings: Settings) -> Schedule:
        return _scheduled(diagram, settings)[0]

    @property
    def recorded(self) -> list[str]:
        return list(self._recording.pins)

    def _machine(self, needs: stepping.Needs | None) -> Machine:
        layout, settings = self.layout, self.settings
        first = set() if settings.ahead is None else self._needed_first(settings.ahead)
        if settings.engine == "compiled":
            program = build_program(layout, first)
            trial = needs.trial(program) if needs else []
        else:
            interpreter = Interpreter(layout)
            program, trial = interpreter.program(), interpreter.trial()
            for task in self.tasks.values():
                if isinstance(task.form, Stop):
                    program.late += output_calls(layout, task)
                    trial += output_calls(layout, task) if task.node.block.func is None else []
        if needs:
            tolerance = Tolerance(settings.rtol or RTOL, settings.atol or 0.0, settings.horizon)
            return Solver(layout, program, self.recorder, self.grid, trial, needs, tolerance)
        ahead = [call for call in (*program.early, *program.late) if call.origin in first]
        program.early = [call for call in program.early if call.origin not in first]
        program.late = [call for call in program.late if call.origin not in first]
        return Machine(layout, program, self.recorder, self.grid, settings.method, ahead=ahead)

    def _needed_first(self, outputs: list[str]) -> set[Part]:
        """What a controller evaluates before it is told the readings, and before any tick."""
        netlist = self.netlist
        later = [netlist.inputs[port] for port in netlist.inputs if port in READINGS]
        later += [task.name for task in samplers(self.schedule)]
        return needed_first(self.schedule, filter(None, map(netlist.outputs.get, outputs)), later)

    def _each(self) -> list[tuple[str, Task]]:
        return list(self.tasks.items())

    def array(self, block: str, name: str) -> Array:
        """A live view of a block's port, state or other array."""
        return self.layout.array(self.tasks[block], name)

    def places(self, signal: str) -> Ints:
        """Where in the buffer the channels of a signal are."""
        if signal not in self._places:
            self._places[signal] = self.layout.columns(self._pin(signal))
        return self._places[signal]

    def shape(self, signal: str) -> tuple[int, ...]:
        return shape_of(self.schedule.widths[self._pin(signal)])

    def _pin(self, signal: str) -> Pin:
        pin = self._recording.pins.get(signal)
        if pin is None:
            plug = self.diagram.signal(signal)
            pin = self.netlist.pin(plug.block, plug.port)
        if pin is None:
            raise DiagramError(f"nothing drives the signal {signal!r}: wire it")
        return pin

    def watched(self, signal: str | None) -> Ints:
        """Where the values are that halt the run when above 0: the STOPs', and the signal's."""
        own = () if signal is None else self.places(signal)
        return np.array([*self.stops.values(), *own], dtype=np.int64)

    def metadata(self) -> dict[str, Any]:
        named = {key: getattr(self.settings, key) for key in ("T", "method", "engine", "seed")}
        if self.settings.method == CONTROLLED:
            rtol, atol = self.settings.rtol or RTOL, self.settings.atol or 0.0
            named |= {"method": AUTO, "rtol": rtol, "atol": atol}
        with in_bulk(len(self.tasks)):
            blocks = self._recording.metadata()
        return {**named, "dt": self.grid.dt, "version": __version__, **blocks}

    def result(self, last: Array | None, metadata: Mapping[str, Any], *, final: bool) -> Result:
        """The record, with `last` as its row for now. A `final` one spoils the record."""
        recorded = self.recorder.finish(self.machine.rows, last, in_place=final)
        whole = {**self.metadata(), **metadata}
        return Result(*recorded, steps=self.machine.steps, info=self._info, metadata=whole)

    def teardown(self) -> None:
        """Tear every block down, even if one of them raises."""
        with ExitStack() as cleanup:
            for task in self.tasks.values():
                if opens_something(task.form):
                    cleanup.callback(task.form.teardown)

    def hidden(self) -> str | None:
        """Why a snapshot does not hold all that the run knows, if it does not."""
        for name, task in self._each():
            what = f"{name} ({type(task.node.block).__name__})"
            if opens_something(task.form):
                return f"{what} keeps its state in something that it has opened"
            if attributes := list(self._attributes[name].changed()):
                return (
                    f"{what} keeps state in its attribute {attributes[0]!r}, and not in an array "
                    "that is listed in a Block's states or memory"
                )
        return None

    def snapshot(self) -> dict[str, Array]:
        """A copy of every state and memory, as they were before this instant was evaluated."""
        buffer, arrays = self.machine.unevaluated(), dict[str, Array]()
        for name, task in self._each():
            spans = {each: self.layout.span(task, each) for each in _kept(task)}
            own = {each: buffer[span.start : span.stop] for each, span in spans.items()}
            if delays.has_ring(task):
                own["history"], own["kept"] = delays.unrolled(task, own["history"], own["kept"])
            arrays |= {f"{name}/{each}": array for each, array in own.items()}
        return arrays | {key: array.flatten() for key, array in self.machine.memory().items()}

    def restore(self, arrays: Arrays) -> None:
        """Go to a snapshot of the same diagram. One that does not fit changes nothing."""
        targets = self.machine.memory()
        for name, task in self._each():
            targets |= {f"{name}/{each}": self.array(name, each) for each in _kept(task)}
            if delays.has_ring(task):
                rows = np.size(arrays.get(f"{name}/history", ())) // delays.row_size(task)
                targets[f"{name}/history"] = targets[f"{name}/history"][
                    : rows * delays.row_size(task)
                ]
                if not np.array_equal(arrays.get(f"{name}/kept", ()), [0, rows - 1]):
                    raise DiagramError(f"the state does not fit this diagram at '{name}/kept'")
        for key in sorted({*targets, *arrays}):
            if key not in targets or key not in arrays or arrays[key].size != targets[key].size:
                raise DiagramError(f"the state does not fit this diagram at {key!r}")
        for key, target in targets.items():
            target[:] = arrays[key].reshape(target.shape)

    def resume(self, steps: int, now: float, rows: int, position: list[float] | None) -> None:
        """Set the time, for states that are those after so many steps."""
        self.machine.resume(steps, now, rows, position)

    def _reserve(self, arrays: Arrays) -> None:
        """Give each delay room for the steps foreseen, and for twice those that it holds."""
        reserve_history(self.schedule, self.grid.steps_within)
        for name, task in self._each():
            held = np.size(arrays.get(f"{name}/history", ()))
            if delays.has_ring(task) and task.arrays["history"].size < 2 * held:
                task.arrays["history"] = np.zeros(2 * held + 4 * delays.row_size(task))

    def _adopt(self, previous: Context, changed: Collection[str]) -> None:
        """Keep the running blocks that are not affected, and check the rest against them."""
        for name in sorted({*self.tasks} ^ {*previous.tasks}):
            raise DiagramError(f"{name} would be added or removed")
        kept = []
        for name, task in self._each():
            old = previous.tasks[name]
            _require_alike(old, task, previous.machine.now)
            opened = opens_something(old.form)
            if opened and name in changed:
                raise DiagramError(f"{name} would lose the state in what it has opened")
            if opened or (name not in changed and not task.timing.delay and _same_start(old, task)):
                self.tasks[name], self._attributes[name] = old, previous._attributes[name]
                kept.append(task.node)
            else:
                self._attributes[name].take(previous._attributes[name].changed())
        for node in kept:  # last, since it changes a block that `previous` is using
            self.tasks[node.name].form._placed(node, self.netlist.nodes, self.schedule.widths)

    def _go_on(self, previous: Context) -> None:
        for name, task in self._each():
            if task is previous.tasks[name]:
                for each in task.arrays:
                    self.array(name, each)[:] = previous.array(name, each)
        steps, alike = previous.machine.steps, self.grid.same_steps(previous.grid)
        position = previous.machine.position() if alike else None
        self.resume(steps, previous.machine.now, previous.machine.rows, position)


def _scheduled(diagram: Diagram, settings: Settings) -> tuple[Schedule, Settings]:
    """The schedule, and the settings with the method that AUTO stands for."""
    netlist, method = Netlist(diagram, open_ports=settings.ahead is not None), settings.method
    could = method == AUTO and settings.dt is None and stepping.can_control(netlist)
    if method == AUTO:
        asked = settings.rtol is not None or settings.atol is not None
        wanted = could and (asked or not stepping.is_ppdzd_loop(netlist))
        method = CONTROLLED if wanted and stepping.has_continuous_state(netlist) else "euler"
    if method == CONTROLLED:
        stepping.vary_steps(netlist)
    seen = {Pin(b, port): as_width(port, n) for b, port, n in settings.widths if b in netlist.nodes}
    schedule = Schedule(netlist, seen | netlist.given_widths, T=settings.T, seed=settings.seed)
    if (
        could
        and method != CONTROLLED
        and (stepping.is_too_stiff(schedule) or (wanted and stepping.has_timed_event(schedule)))
    ):
        return _scheduled(diagram, replace(settings, method=CONTROLLED))
    return schedule, replace(settings, method=method)


def _kept(task: Task) -> tuple[str, ...]:
    return (*task.states, *carried(task))


def _same_start(old: Task, new: Task) -> bool:
    def values(task: Task) -> list[dict[str, bytes]]:
        parts = (task.setup.constants, task.constants, task.arrays)
        return [{name: array.tobytes() for name, array in part.items()} for part in parts]

    return old.timing == new.timing and values(old) == values(new)


def _require_alike(old: Task, new: Task, now: float) -> None:
    if old.node.sources != new.node.sources or old.setup.widths.keys() != new.setup.widths.keys():
        raise DiagramError(f"{new.name} would get other ports")
    for port in new.setup.widths:
        before, width = (dimensions(width_of(task.setup.shapes[port])) for task in (old, new))
        if width != before:
            raise DiagramError(f"the width of {new.name}.{port} would go from {before} to {width}")
    if now and new.timing.delay > old.timing.delay:
        raise DiagramError(f"{new.name} has kept only the last {old.timing.delay:g} s of its input")
    sizes = [
        {name: task.arrays[name].size for name in {*_kept(task)} & {*task.arrays} - {"history"}}
        for task in (old, new)
    ]
    if sizes[0] != sizes[1] or bool(old.timing.delay) != bool(new.timing.delay):
        raise DiagramError(f"{new.name} would have other states")
