"""A file's diagram under a `Supervisor`, stepped one period at a time."""

from __future__ import annotations

import copy
from fractions import Fraction
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.control.modes import MODES
from ppdzd_blocks.blocks.control.supervisor import Supervisor
from ppdzd_blocks.blocks.plants.field.plant import FieldPlant
from ppdzd_blocks.blocks.signals.sampling import SampleHold
from ppdzd_blocks.compiler.channels import upstream
from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.compiler.recording import descriptions
from ppdzd_blocks.diagrams.loops.alarms import read_alarms
from ppdzd_blocks.diagrams.loops.cautions import Finding
from ppdzd_blocks.diagrams.loops.optimizer import Optimizer
from ppdzd_blocks.diagrams.loops.supervision import source_of, supervise
from ppdzd_blocks.diagrams.service.equipment import ROUNDING, Equipment
from ppdzd_blocks.engine.grid import BATCH
from ppdzd_blocks.engine.jit.loop import SAME_TIME
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.signals import SignalInfo
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.run.context import Context
from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT
from ppdzd_blocks.run.settings import Settings
from ppdzd_blocks.stock.functions import Gain
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError

PERIOD = 1.0  # seconds, for a simulated loop in which no block has a clock
HORIZON = 500  # periods, so that a model which states no time constant takes 20 steps in each
MOST_CHANNELS = 500  # set points and readings together: a table of SQLite has 2,000 columns


def supervised(diagram: Diagram) -> Diagram:
    """A copy of a loop that has a `Supervisor`, which ticks as often as the equipment."""
    equipment = [block for block in diagram.blocklist if isinstance(block, FieldPlant)]
    if _supervisors(diagram):
        diagram = copy.copy(diagram)
    else:
        clocked = (b for b in diagram.blocklist if getattr(b, "role", "") == "set_point")
        periods = (block.period for block in (*equipment, *clocked) if block.period)
        diagram = supervise(diagram, period=next(periods, PERIOD))
    supervisor, *others = _supervisors(diagram)
    if others or source_of(diagram, supervisor, "mode"):
        raise DiagramError(
            "a service sets the mode: give the file one Supervisor, with no mode wire"
        )
    if equipment:  # it gets one value a period, also from a controller that runs in between
        hold = diagram.add(SampleHold(supervisor.made_by.arguments["period"]), "sampled x_hat")
        diagram.wire(hold, u=source_of(diagram, supervisor, "x"))
        diagram.disconnect(supervisor, "x")
        diagram.wire(supervisor, x=hold)
    return diagram


def _without_waits(diagram: Diagram) -> Diagram:
    """A copy whose equipment does not sleep. The service waits instead, so that it can stop."""
    diagram = copy.copy(diagram)
    for name in [block.name for block in diagram.blocklist if isinstance(block, FieldPlant)]:
        diagram.set(name, wait=0)
    return diagram


def _supervisors(diagram: Diagram) -> list[Any]:
    return [each for each in diagram._subsystems.values() if each.made_by.kind is Supervisor]


class Loop:
    """Each period is `begin`, which writes and reads, and then `finish`, which learns.

    Attributes:
        plant: The equipment's block, or None if the plant is simulated.
        wait: The seconds that the service must leave between a write and its reading.
        about: The name, the period, and each recorded channel's name, unit and limits.
        limits: The lower and the upper limits of the measurements.
    """

    def __init__(self, given: Diagram) -> None:
        diagram = _without_waits(given)
        self.diagram, (self.supervisor,) = diagram, _supervisors(diagram)
        self.period = float(self.supervisor.made_by.arguments["period"])
        self.context = context = Context(
            diagram, Settings(record=[], horizon=HORIZON * self.period)
        )
        self.logic = context.tasks[f"{self.supervisor.name}.logic"]
        self._arrays = {
            port: context.array(self.logic.name, port) for port in self.logic.setup.widths
        }
        self._tick: Fraction = snap(self.period)
        form: Any = self.logic.form
        self.hard_set, self.sides = form.hard_set, form.sides
        self.limits = (self.sides or Limits(-np.inf, 0))._both(self["g"].size)
        self.max_move = context.array(self.logic.name, "max_move")
        self.plant: Any = self._find_plant()
        self._unused: Any = self.plant and self.plant._exchange
        self.wait: float = given[self.plant.name].wait if self.plant else 0.0
        self.has_baseline = bool(
            source_of(diagram, self.supervisor, "baseline")
            or self.supervisor.made_by.arguments["baseline"] is not None
        )
        x_hat: Any = source_of(diagram, self.supervisor, "x")
        pin: Any = context.netlist.pin(x_hat.block, x_hat.port)
        self._x_hat: Pin = pin
        # The controller's set point is what its actuator adds the probe to.
        self._actuators = [
            (context.tasks[leg.pin.block].node, leg)
            for leg in self._upstream(self._x_hat)
            if context.tasks[leg.pin.block].form.role == "actuator"
        ]
        contexts = ("context", *(f"{name}.context" for name in diagram._subsystems))
        self._context = next(filter(None, map(self._pin, contexts)), None)
        self.about = self._about()
        context.machine.warm_up()

    def __getitem__(self, port: str) -> Array:
        """A live view of one of the Supervisor's ports."""
        return self._arrays[port]

    def connect(self, equipment: Equipment | None) -> None:
        """Have the plant use the service's connection, which takes on this loop's hard set."""
        if equipment:
            equipment.guard, self.plant._exchange = self._unused.guard, equipment

    def close(self) -> None:
        """Release what the blocks have opened, but not the service's connection."""
        if self.plant:
            self.plant._exchange = self._unused
        self.context.teardown()

    def time_of(self, period: int) -> float:
        return float(self._tick * period)

    def begin(self, period: int) -> None:
        """The loop's time jumps over any periods that were missed, so it stays the true one."""
        machine, t = self.context.machine, self.time_of(period)
        if abs(machine.now - t) > self.period / 2:
            self.context.resume(machine.steps, t, 0, None)
        machine.evaluate()

    def finish(self, period: int, mode: str, baseline: list[float] | None) -> None:
        """The mode acts from the next period."""
        self["mode"][:] = MODES.index(mode)
        if baseline is not None and not self.has_baseline:
            self["baseline"][:] = baseline
        machine, stop = self.context.machine, self.time_of(period + 1)
        while machine.now < stop * (1 - SAME_TIME):
            times = machine.upcoming(stop, BATCH)
            machine.take(times, times.size - 1, stop)

    @property
    def mode(self) -> str:
        return MODES[int(self["active"][0])]

    def alarms(self) -> list[Finding]:
        if not self["alarms"].any():
            return []
        names = {s: [each["name"] for each in self.about["channels"][s]] for s in ("x", "f", "g")}
        return read_alarms(self["alarms"], **names)

    def sample(self) -> dict[str, Array]:
        """A copy of each signal of the record, with NaN for what is not known."""
        readings = np.append(self["f"], self["g"])
        usable = (self["valid"] != 0) & (np.abs(readings) < LARGEST_MEASUREMENT)
        f, g = np.split(np.where(usable, readings, np.nan), [self["f"].size])
        sent = np.where(self["write"], self["y"], np.nan)
        estimate = np.zeros_like(sent)
        for node, leg in self._actuators:
            estimate[leg.far] = self._value(node.sources["x"])[leg.own]
        return {
            "x": np.where(self["known"], self["applied"], np.nan),
            "sent": self.plant._exchange.written.copy() if self.plant else sent,
            "estimate": estimate,
            "f": f,
            "g": g,
            "excess": np.maximum(np.maximum(self.limits[0] - g, g - self.limits[1]), 0),
            "context": self._value(self._context) if self._context else np.zeros(0),
        }

    def optimizers(self) -> list[str]:
        subsystems = self.diagram._subsystems.values()
        return [each.name for each in subsystems if each.made_by.kind is Optimizer]

    def signal(self, name: str) -> Array:
        """A copy of a signal of the diagram, which is empty if there is no such signal."""
        return self._value(pin) if (pin := self._pin(name)) else np.zeros(0)

    def _value(self, pin: Pin) -> Array:
        return self.context.array(*pin).copy()

    def _upstream(self, pin: Pin) -> list[Any]:
        return list(upstream(pin, self.context.netlist.nodes, self.context.schedule.widths))

    def _pin(self, signal: str) -> Pin | None:
        plug = self.diagram._find(signal)
        return plug and self.context.netlist.pin(plug.block, plug.port)

    def _find_plant(self) -> FieldPlant | None:
        """The equipment that the Supervisor drives. Any other must be read only."""
        found = None
        for task in (self.context.tasks[name] for name in self.context.equipment):
            wired = {
                port: pin == (self.logic.name, port) for port, pin in task.node.sources.items()
            }
            direct = task.node.sources["x"] == (self.logic.name, "y") and wired.get("write")
            if (
                "write" in task.node.sources
                and not task.setup.constants.get("write", np.ones(1)).any()
            ):
                continue
            form: Any = task.form
            if found or not (direct and form.supervised):
                raise DiagramError(
                    f"{task.name} would be written to in every mode. Wire the controller straight "
                    'to one piece of equipment, named "plant" and in no subsystem. To read from '
                    "another, wire a CONSTANT of 0 to its write"
                )
            if form.period != self.period:
                raise DiagramError(f"give {self.supervisor.name} the period of {task.name}")
            found = form
            self._keep_to_whole_steps(form._points.x)
        return found

    def _keep_to_whole_steps(self, points: Any) -> None:
        """Otherwise rounding to a register's step could take a move past `max_move`."""
        for i, point in enumerate(points):
            if "int" in getattr(point, "type", ""):
                step, asked = abs(point.scale), self.max_move[i]
                self.max_move[i] = min(asked * (1 + ROUNDING) // step * step, asked)
                if not self.max_move[i]:
                    raise DiagramError(
                        f"max_move is {asked:g}, which is less than one step of register "
                        f"{point.address}: give at least {step:g}"
                    )

    def _about(self) -> dict[str, Any]:
        sources, n = self.logic.node.sources, self["x"].size
        if (count := n + self["f"].size + self["g"].size) > MOST_CHANNELS:
            raise DiagramError(
                f"the loop has {count} set points and readings, and a service takes "
                f"{MOST_CHANNELS}: split it among several"
            )
        set_points = [node.sources["x"] for node, _ in self._actuators]
        inputs = [*set_points, Pin(self.logic.name, "y"), sources["applied"], self._x_hat]
        x = self._channels("x", inputs, np.array(self.hard_set.bounds(n)))
        g = self._channels("g", [sources["g"]], self.limits)
        channels = {"x": x, "sent": x, "estimate": x, "f": self._channels("f", [sources["f"]])}
        channels |= {"g": g, "excess": g}
        channels["context"] = self._channels("context", [self._context]) if self._context else []
        about = {"name": self.diagram.name or "loop", "period": self.period}
        return about | {"maximize": self._maximizes(), "channels": channels}

    def _channels(self, signal: str, pins: list[Pin], limits: Array | None = None) -> list[Any]:
        """The last pin has the signal. A description of any, or of their sources, applies to it."""
        schedule, width = self.context.schedule, self.context.schedule.widths[pins[-1]]
        given = {self._pin(name): info for name, info in self.diagram._descriptions.items()}
        names, units = [""] * width, [""] * width
        for leg in (
            leg for pin in pins if schedule.widths[pin] == width for leg in self._upstream(pin)
        ):
            info = descriptions(schedule, {signal: leg.pin})[signal]
            info = info.overridden(given.get(leg.pin, SignalInfo()))
            for own, far in zip(leg.own.tolist(), leg.far.tolist(), strict=True):
                alone = info.label if schedule.widths[leg.pin] == 1 else ""
                names[far] = names[far] or (info.channels[own] if info.channels else alone)
                units[far] = units[far] or (info.units[own] if info.units else info.unit)
        sides = np.full((2, width), np.inf) if limits is None else limits
        lower, upper = np.where(np.isfinite(sides), sides, None).tolist()  # type: ignore[call-overload]
        plain = (
            [signal] if width == 1 and signal == "f" else [f"{signal}[{i}]" for i in range(width)]
        )
        return [
            {"name": names[i] or plain[i], "unit": units[i], "lower": lower[i], "upper": upper[i]}
            for i in range(width)
        ]

    def _maximizes(self) -> bool:
        """A subsystem says so. The loops that are wired block by block negate f."""
        made = (each.made_by.arguments for each in self.diagram._subsystems.values())
        return any(arguments.get("maximize") for arguments in made) or any(
            isinstance(task.form, Gain) and (task.arrays["gain"] < 0).all()
            for task in self.context.tasks.values()
            if self.logic.node.sources["f"] in task.node.sources.values()
        )
