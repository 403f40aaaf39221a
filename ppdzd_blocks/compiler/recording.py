"""Which signals a run records, and what the result says about them and the diagram."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppdzd_blocks.compiler.channels import Indices, upstream
from ppdzd_blocks.compiler.graph import parameters
from ppdzd_blocks.compiler.naming import ChannelNames, Names
from ppdzd_blocks.compiler.netlist import Netlist, Pin
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.signals import BLANK, SignalInfo, between
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.shapes import is_matrix, shape_of


class Recording:
    """`pins` are the signals asked for, then those that are wired into a scope."""

    def __init__(self, diagram: Diagram, netlist: Netlist, record: Iterable[str] | None) -> None:
        self._diagram, self._netlist = diagram, netlist
        named = diagram._named_signals()
        every = {name: netlist.pin(plug.block, plug.port) for name, plug in named.items()}
        # Of several names for one output, the one furthest outside the subsystems counts.
        depth = {name: _depth(diagram, name) for name in every}
        inside_out = sorted(every, key=depth.__getitem__, reverse=True)
        self._names = {every[name]: name for name in inside_out}
        self._inherited = {
            every[name]: diagram._descriptions[name]
            for name in inside_out
            if depth[name] and name in diagram._descriptions
        }
        self._channels = {
            pin: channels
            for name in inside_out
            if (pin := every[name]) and (channels := _given(diagram, name).channels)
        }
        self.pins: dict[str, Pin] = {}
        for name in named if record is None else [record] if isinstance(record, str) else record:
            plug = diagram.signal(name)
            pin = netlist.pin(plug.block, plug.port)
            if pin is None:
                raise DiagramError(f"nothing drives the signal {name!r}: wire it")
            self.pins[name] = pin
        self._scopes: dict[str, list[str]] = {}
        for node in netlist.nodes.values():
            if not node.form.outputs and node.form.evaluate is None and node.block.type != "null":
                self._scopes[node.name] = [self._name(pin) for pin in node.sources.values()]
                self.pins |= {self._name(pin): pin for pin in node.sources.values()}

    def info(self, schedule: Schedule) -> dict[str, SignalInfo]:
        described = descriptions(schedule, self.pins, self._channels)
        for name, pin in self.pins.items():
            width = schedule.widths[pin]
            info = described[name].overridden(self._inherited.get(pin, BLANK))
            info = described[name] = info.overridden(_given(self._diagram, name))
            if info.channels and len(info.channels) != width:
                raise DiagramError(
                    f"{name} has {width} channels and {len(info.channels)} names for them: "
                    f"describe it with {width}"
                )
            for field in ("units", "lower", "upper"):
                if (given := len(getattr(info, field))) not in (0, 1, width):
                    raise DiagramError(
                        f"{name} has {width} channels and {given} values of {field}: "
                        "give one for all, or one for each"
                    )
        return described

    def metadata(self) -> dict[str, Any]:
        blocks = {
            name: {
                "kind": type(node.block).__name__,
                "base": _library_class(node.block),
                "role": node.form.role,
                "parameters": parameters(node.block),
                "inputs": {port: self._name(pin) for port, pin in node.sources.items()},
                "outputs": {port: self._name(Pin(name, port)) for port in node.form.outputs},
            }
            for name, node in self._netlist.nodes.items()
        }
        return {"diagram": self._diagram.name, "blocks": blocks, "scopes": self._scopes}

    def _name(self, pin: Pin) -> str:
        return self._names.get(pin) or self._netlist.label(pin)


def descriptions(
    schedule: Schedule, pins: Mapping[str, Pin], channels: Mapping[Pin, Names] | None = None
) -> dict[str, SignalInfo]:
    """What the blocks say of some outputs, with the limits that are in force on them.

    A limit is stated only by the block that enforces it, so a change of it shows everywhere.
    `channels` are the names that the user gave, which pass on as the blocks' own do.
    """
    bounds, names, described = _bounds(schedule), ChannelNames(schedule, channels or {}), {}
    for name, pin in pins.items():
        described[name] = names.described[pin]
        if passed_on := names.of(pin):
            described[name] = replace(described[name], channels=passed_on)
        if is_matrix(width := schedule.widths[pin]):
            described[name] = replace(described[name], shape=shape_of(width))
        if pin in bounds:
            described[name] = described[name].overridden(between(*bounds[pin]))
    return described


def _bounds(schedule: Schedule) -> dict[Pin, Array]:
    """Each channel's lower and upper limit, for the signals that have any."""
    nodes, widths = schedule.netlist.nodes, schedule.widths
    found: dict[Pin, Array] = {}

    def narrow(pin: Pin, channels: Indices, sides: Array) -> None:
        if pin not in found:
            found[pin] = np.full((2, widths[pin]), [[-np.inf], [np.inf]])
        np.maximum.at(found[pin][0], channels, sides[0])
        np.minimum.at(found[pin][1], channels, sides[1])

    held: dict[Pin, Array] = {}  # what an actuator takes in and gives out is in its hard set
    for node in nodes.values():
        form: Any = node.form
        if form.role == "limits" and hasattr(form, "_both"):
            sides = form._both(widths[node.sources["y"]])
            for leg in upstream(node.sources["y"], nodes, widths):
                narrow(leg.pin, leg.own, sides[:, leg.far])
        elif form.role == "actuator" and hasattr(form, "hard_set") and "x" in node.sources:
            for pin in (node.sources["x"], Pin(node.name, next(iter(form.outputs)))):
                held[pin] = np.array(form.hard_set.bounds(widths[pin]))
                narrow(pin, np.arange(widths[pin]), held[pin])
    for node in nodes.values():
        if node.form.role == "routing" and held.keys() & set(node.sources.values()):
            for pin in (Pin(node.name, port) for port in node.form.outputs):
                for leg in upstream(pin, nodes, widths):
                    if leg.pin in held:
                        narrow(pin, leg.far, held[leg.pin][:, leg.own])
    return found


def _given(diagram: Diagram, signal: str) -> SignalInfo:
    return diagram._descriptions.get(signal, BLANK)


def _library_class(block: object) -> str:
    """The name of the library's class that a block is or extends, or else of its own."""
    ours = (kind for kind in type(block).__mro__ if kind.__module__.startswith("ppdzd_blocks."))
    return next(ours, type(block)).__name__


def _depth(diagram: Diagram, signal: str) -> int:
    """How many subsystems a signal's name leads into."""
    cuts = (i for i, letter in enumerate(signal) if letter == ".")
    return sum(signal[:i] in diagram._subsystems for i in cuts)
