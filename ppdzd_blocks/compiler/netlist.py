"""A diagram's blocks and wires as plain data, with the wiring mistakes found on the way."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import bdsim
import networkx as nx
from bdsim.components import SubsystemBlock
from bdsim.connect import Plug, StartPlug

from ppdzd_blocks.model import compat
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.contents import Place
from ppdzd_blocks.model.edits.plugs import inner, key
from ppdzd_blocks.model.kernels import asked_by
from ppdzd_blocks.model.ports import Gate, OpenPort, Port
from ppdzd_blocks.model.subsystem import CONTROLS, homes, port_block
from ppdzd_blocks.stock.lowering import lower
from ppdzd_blocks.support.errors import DiagramError, choices


class Pin(NamedTuple):
    """An output, by the names of its block and port."""

    block: str
    port: str


@dataclass(eq=False)
class Node:
    """A block in its place. `form` is a copy of it, or what runs for a bdsim block."""

    name: str
    block: bdsim.Block
    form: Block
    sources: dict[str, Pin] = field(default_factory=dict)
    gate: str | None = None  # the block that enables and restarts it
    seed_name: str = ""
    triggered: bool = False  # whether it runs only when a trigger rises

    @property
    def state_outputs(self) -> list[str]:
        """The outputs that depend on the state alone, whatever the others do."""
        if self.form.evaluate_state is None:
            return []
        named = asked_by(self.form, "evaluate_state")
        return [port for port in self.form.outputs if port in named]

    @property
    def feedthrough(self) -> list[str]:
        """The wired inputs on which the outputs depend at once."""
        return self.inputs_of("evaluate")

    def inputs_of(self, role: str) -> list[str]:
        """The wired inputs that one of its kernels asks for."""
        named = asked_by(self.form, role)
        return [port for port in self.sources if port in named or "joined" in named]

    def label(self, port: str, *, output: bool) -> str:
        """A port as messages name it. A block's only output goes by the block's name."""
        if isinstance(self.block, Port | Gate):
            path = _port_path(self.name)
            return f"{path}.{port}" if isinstance(self.block, Gate) else path
        inputs, outputs = compat.port_names(self.block)
        if output and len(outputs) == 1:
            return self.name
        ours, theirs = (self.form.outputs, outputs) if output else (self.form.inputs, inputs)
        shown = theirs[list(ours).index(port)]
        return f"{self.name}[{shown}]" if shown.isdigit() else f"{self.name}.{shown}"


def _port_path(name: str) -> str:
    """What users call the block behind a port: "left._in.u" is "left.u"."""
    return re.sub(r"(^|(?<=\.))_(in|out)\.|\._gate$", "", name)


class Netlist:
    """The flattened diagram. `problems` lists what is wrong with it; nothing is raised.

    With `open_ports`, each of the diagram's own inputs is an `OpenPort`, named in `inputs`, which
    the caller feeds. `keep_ports` leaves subsystems' ports in, for bdsim to run.
    """

    def __init__(
        self,
        diagram: bdsim.BlockDiagram,
        *,
        without: Collection[bdsim.Block] = (),
        open_ports: bool = False,
        keep_ports: bool = False,
    ) -> None:
        self._without = {*without, *(b for b in diagram.blocklist if type(b) is compat.Filler)}
        self.nodes: dict[str, Node] = {}
        self.problems: list[str] = []
        self.port_widths: list[tuple[Pin, int, str]] = []
        self._places: dict[str, Place] = getattr(diagram, "_places", {})
        self._names: dict[bdsim.Block, str] = {}
        self._drivers: dict[tuple[bdsim.Block, int], Plug] = {}
        self._subsystems: set[bdsim.Block] = set()
        self._boundary: set[bdsim.Block] = set()
        self._collect(diagram, "")
        own = getattr(diagram, "_inputs", ()) if open_ports else ()
        self.inputs = {port: port_block(port, output=False) for port in own}
        self._gates = self._wired_gates()
        self._take_ports(keep_ports)
        for block, name in self._names.items():
            if not (block in self._boundary or block in self._subsystems or block in self._without):
                self._add(name, block)
        for node in self.nodes.values():
            self._attach(node)
        self._name_seeds()
        if self._gates:
            self._mark_triggered()
        self.outputs = {
            port: self.pin(diagram[port_block(port, output=True)], 0)
            for port in getattr(diagram, "_outputs", ())
        }
        self.given_widths = {
            pin: width
            for name, place in self._places.items()
            for port, width in enumerate(place.widths)
            if (pin := self.pin(*key(inner(StartPlug(diagram[name], port), output=True))))
        }
        for block in self._boundary:
            if type(block) is Port and block.width is not None and (pin := self.pin(block, 0)):
                self.port_widths.append((pin, block.width, _port_path(self._names[block])))
        self.port_widths.sort()

    def pin(self, block: bdsim.Block, port: int) -> Pin | None:
        """The output that really drives a block's output, looking through subsystems."""
        passed = set()
        while block in self._subsystems or block in self._boundary:
            end = (block.outport if block in self._subsystems else block, port)
            if end in passed or end not in self._drivers:
                return None
            passed.add(end)
            block, port = key(self._drivers[end])
        node = self.nodes.get(self._names.get(block, ""))
        return Pin(node.name, list(node.form.outputs)[port]) if node else None

    def label(self, pin: Pin) -> str:
        """An output as messages name it."""
        return self.nodes[pin.block].label(pin.port, output=True)

    def _collect(self, diagram: bdsim.BlockDiagram, prefix: str) -> None:
        for block in diagram.blocklist:
            name = self._names[block] = f"{prefix}{block.name}"
            if SubsystemBlock in type(block).__mro__:  # isinstance is slow for abstract classes
                self._subsystems.add(block)
                self._boundary |= {block.inport, block.outport}
                self._collect(block.subsystem, f"{name}/")
        for wire in diagram.wirelist:
            if wire.start.block not in self._without and wire.end.block not in self._without:
                self._note(wire.start, wire.end.block, wire.end.port)

    def _wired_gates(self) -> dict[str, str]:
        """The gate of each subsystem with a wire to one of its controls, by its path."""
        gates = {}
        for block, name in self._names.items():
            if type(block) is Gate:
                if any((block, port) in self._drivers for port in range(len(CONTROLS))):
                    gates[self._places[name].home] = name
                else:
                    self._without.add(block)
        return gates

    def _gate_of(self, name: str) -> str | None:
        if not self._gates or name not in self._places:
            return None
        around = (self._gates.get(path) for path in homes(self._places, name))
        return next((gate for gate in around if gate not in (None, name)), None)

    def gates_from(self, name: str | None) -> Iterator[Node]:
        """A gate, and those of the subsystems around its own."""
        while name:
            yield (gate := self.nodes[name])
            name = gate.sources["outer"].block if "outer" in gate.sources else None

    def wiring(self) -> nx.DiGraph:
        """The blocks' names, with an edge for each wire and from each gate to its blocks."""
        graph = nx.DiGraph()
        graph.add_nodes_from(self.nodes)
        for name, node in self.nodes.items():
            graph.add_edges_from((pin.block, name) for pin in node.sources.values())
            graph.add_edges_from([(node.gate, name)] if node.gate else [])
        return graph

    def _mark_triggered(self) -> None:
        """Zeros stand for a triggered subsystem's outputs until it runs, unless that is unsafe.

        It is so wherever its signals come from an actuator or go to one.
        """
        triggers = {
            name: [gate.name for gate in self.gates_from(name) if "trigger" in gate.sources]
            for name in self._gates.values()
            if name in self.nodes
        }
        if not any(triggers.values()):
            return
        wiring, guarded = self.wiring(), set()
        for name in (name for name, node in self.nodes.items() if node.form.role == "actuator"):
            guarded |= {name} | nx.ancestors(wiring, name) | nx.descendants(wiring, name)
        for node in self.nodes.values():
            node.triggered = bool(triggers.get(node.gate or ""))
        shown = {self.nodes[name].gate for name in guarded if name in self.nodes}
        shown = {outermost for gate in shown for outermost in triggers.get(gate or "", [])[-1:]}
        for name, around in triggers.items():
            if around and isinstance(form := self.nodes[name].form, Gate):
                form._triggered, form._shows_start = True, around[-1] in shown

    def _take_ports(self, keep: bool) -> None:
        """Let defaults stand in for missing wires, and leave out the ports that are wired through.

        An input behind a gate stays, since it must hold its value.
        """
        for block, name in self._names.items():
            if type(block) is not Port or block in self._without or name in self.inputs.values():
                continue
            if default := self._drivers.pop((block, 1), None):
                self._drivers.setdefault((block, 0), default)
            if (block, 0) in self._drivers:
                holds = self._gate_of(name) and "_in" in name.split(".")
                self._boundary.update(() if keep or holds else [block])
            elif block.value is None:
                self.problems.append(
                    f"the input {_port_path(name)} is not connected: wire a signal to it, or "
                    "give it a default"
                )

    def _name_seeds(self) -> None:
        """A block's noise follows its name from before it was in a subsystem, while that is free.

        So wrapping a part changes no number, and further copies of it get noise of their own.
        """
        taken = set(self.nodes)
        for name, node in self.nodes.items():
            born = self._places[name].born if name in self._places else None
            node.seed_name = born if born and born not in taken else name
            taken.add(node.seed_name)

    def _add(self, name: str, block: bdsim.Block) -> None:
        if name in self.nodes:
            self.problems.append(f"two blocks are called {name!r}: rename one")
        for stray in compat.stray_wires(block):
            inputs, outputs = compat.port_names(block)
            what = "is an output" if stray in outputs else "is not a port"
            self.problems.append(
                f"cannot wire to {name}.{stray}, which {what}: " + choices(stray, inputs)
            )
        try:
            is_open = name in self.inputs.values()
            form = OpenPort(block, (block, 1) in self._drivers) if is_open else lower(block)
            form._running = True
            self.nodes[name] = Node(name, block, form, gate=self._gate_of(name))
        except DiagramError as error:
            self.problems.append(f"cannot run {name} ({type(block).__name__}): {error}")

    def _note(self, start: Plug, target: bdsim.Block, port: int) -> None:
        source, output = key(start)
        for block in (source, target):
            if block not in self._names:
                self.problems.append(f"{block.name} is wired in but not in the diagram: add it")
                return
        end = (target.inport if target in self._subsystems else target, port)
        if not (0 <= output < source.nout and 0 <= port < target.nin):
            self.problems.append(
                f"cannot connect {source.name}[{output}] to {target.name}[{port}]: the first has "
                f"{source.nout} outputs and the second {target.nin} inputs, numbered from 0"
            )
        elif end in self._drivers:
            where, _, name = _port_path(self._names[target]).rpartition(".")
            if not isinstance(target, Port):
                where, name = _port_path(self._names[target]), compat.port_names(target)[0][port]
            self.problems.append(
                f"input {name} of {where} is driven "
                f"twice, by {_port_path(self._drivers[end].block.name)} and by "
                f"{_port_path(source.name)}: "
                "remove one wire, or add the two with a SUM block"
            )
        else:
            self._drivers[end] = start

    def _attach(self, node: Node) -> None:
        if node.gate and isinstance(node.form, Gate):
            node.sources["outer"], node.gate = Pin(node.gate, "flags"), None
        for index, port in enumerate(node.form.inputs):
            driver = self._drivers.get((node.block, index + (type(node.form) is OpenPort)))
            if driver and (pin := self.pin(*key(driver))):
                node.sources[port] = pin
            elif driver and self._names[driver.block] not in self.nodes and self.problems:
                continue  # its source was refused, which is the mistake to report
            elif port not in node.form.optional:
                self.problems.append(
                    f"the input {node.label(port, output=False)} is not connected: "
                    "wire a signal to it"
                )
