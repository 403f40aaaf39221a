"""A diagram's blocks and wires as plain data, with the wiring mistakes found on the way."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import bdsim
from bdsim.components import SubsystemBlock

from ppdzd_blocks.model import compat
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.kernels import arguments, kernel_of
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

    @property
    def feedthrough(self) -> list[str]:
        """The wired inputs on which the outputs depend at once."""
        named = arguments(kernel_of(self.form, "evaluate"))
        return [port for port in self.sources if port in named or "joined" in named]

    def label(self, port: str, *, output: bool) -> str:
        """A port as messages name it. A block's only output goes by the block's name."""
        inputs, outputs = compat.port_names(self.block)
        if output and len(outputs) == 1:
            return self.name
        ours, theirs = (self.form.outputs, outputs) if output else (self.form.inputs, inputs)
        shown = theirs[list(ours).index(port)]
        return f"{self.name}[{shown}]" if shown.isdigit() else f"{self.name}.{shown}"


class Netlist:
    """The flattened diagram. `problems` lists what is wrong with it; nothing is raised."""

    def __init__(
        self, diagram: bdsim.BlockDiagram, *, without: Collection[bdsim.Block] = ()
    ) -> None:
        self._without = {*without, *(b for b in diagram.blocklist if type(b) is compat.Filler)}
        self.nodes: dict[str, Node] = {}
        self.problems: list[str] = []
        self._names: dict[bdsim.Block, str] = {}
        self._drivers: dict[tuple[bdsim.Block, int], tuple[bdsim.Block, int]] = {}
        self._subsystems: set[bdsim.Block] = set()
        self._boundary: set[bdsim.Block] = set()
        self._collect(diagram, "")
        for node in self.nodes.values():
            self._attach(node)
        self.given_widths = {
            pin: width
            for block, widths in getattr(diagram, "_widths", {}).items()
            for port, width in widths.items()
            if (pin := self.pin(block, port))
        }

    def pin(self, block: bdsim.Block, port: int) -> Pin | None:
        """The output that really drives a block's output, looking through subsystems."""
        passed = set()
        while block in self._subsystems or block in self._boundary:
            end = (block.outport if block in self._subsystems else block, port)
            if end in passed or end not in self._drivers:
                return None
            passed.add(end)
            block, port = self._drivers[end]
        node = self.nodes.get(self._names.get(block, ""))
        return Pin(node.name, list(node.form.outputs)[port]) if node else None

    def label(self, pin: Pin) -> str:
        """An output as messages name it."""
        return self.nodes[pin.block].label(pin.port, output=True)

    def _collect(self, diagram: bdsim.BlockDiagram, prefix: str) -> None:
        for block in diagram.blocklist:
            name = self._names[block] = f"{prefix}{block.name}"
            if isinstance(block, SubsystemBlock):
                self._subsystems.add(block)
                self._boundary |= {block.inport, block.outport}
                self._collect(block.subsystem, f"{name}/")
            elif block not in self._boundary and block not in self._without:
                self._add(name, block)
        for wire in diagram.wirelist:
            if wire.start.block not in self._without and wire.end.block not in self._without:
                self._note(wire.start.block, wire.start.port, wire.end.block, wire.end.port)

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
            self.nodes[name] = Node(name, block, lower(block))
        except DiagramError as error:
            self.problems.append(f"cannot run {name} ({type(block).__name__}): {error}")

    def _note(self, source: bdsim.Block, output: int, target: bdsim.Block, port: int) -> None:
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
            self.problems.append(
                f"input {compat.port_names(target)[0][port]} of {self._names[target]} is driven "
                f"twice, by {self._drivers[end][0].name} and by {source.name}: "
                "remove one wire, or add the two with a SUM block"
            )
        else:
            self._drivers[end] = (source, output)

    def _attach(self, node: Node) -> None:
        for index, port in enumerate(node.form.inputs):
            driver = self._drivers.get((node.block, index))
            if driver and (pin := self.pin(*driver)):
                node.sources[port] = pin
            elif driver and self._names[driver[0]] not in self.nodes and self.problems:
                continue  # its source was refused, which is the mistake to report
            elif port not in node.form.optional:
                self.problems.append(
                    f"the input {node.label(port, output=False)} is not connected: "
                    "wire a signal to it"
                )
