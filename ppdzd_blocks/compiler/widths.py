"""Infer the width of every signal from what the blocks declare."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from ppdzd_blocks.compiler.netlist import Netlist, Node, Pin
from ppdzd_blocks.support.errors import DiagramError


class Widths:
    """Widths flow forwards where they can, then backwards; one that stays open is 1."""

    def __init__(self, netlist: Netlist, given: Mapping[Pin, int]) -> None:
        self.of: dict[Pin, int] = dict(given)
        self._netlist = netlist
        self._assumed: list[Pin] = []
        self._readers: dict[Pin, list[Node]] = defaultdict(list)
        for node in netlist.nodes.values():
            for pin in node.sources.values():
                self._readers[pin].append(node)

    def infer(self, *, assume: bool = True) -> None:
        """Fill `of`, and raise `DiagramError` at the first mismatch."""
        nodes = self._netlist.nodes.values()
        self._spread(nodes, backwards=False)
        for pin, width, path in self._netlist.port_widths:
            if self.of.setdefault(pin, width) != width:
                raise DiagramError(
                    f"cannot connect {self._netlist.label(pin)} (width {self.of[pin]}) to {path} "
                    f"(width {width}): wire {width} channels to it, or change the input's width"
                )
            self._spread([self._netlist.nodes[pin.block], *self._readers[pin]], backwards=False)
        self._spread(nodes, backwards=True)
        for node in nodes:
            for pin in (Pin(node.name, port) for port in node.form.outputs):
                if assume and pin not in self.of:
                    self.of[pin] = 1
                    self._assumed.append(pin)
                    self._spread([node, *self._readers[pin]], backwards=True)
        for node in nodes:
            self._verify(node)

    def ports(self, node: Node) -> dict[str, int]:
        """The width of each of a block's ports. An unwired input that nothing sizes is empty."""
        return {**dict.fromkeys(node.form.inputs, 0), **self._implied(node), **self._known(node)}

    def _pins(self, node: Node) -> dict[str, Pin]:
        return {**node.sources, **{port: Pin(node.name, port) for port in node.form.outputs}}

    def _known(self, node: Node) -> dict[str, int]:
        return {port: self.of[pin] for port, pin in self._pins(node).items() if pin in self.of}

    def _implied(self, node: Node) -> Mapping[str, int]:
        try:
            return node.form.widths(self._known(node))
        except DiagramError as error:
            raise DiagramError(f"{node.name}: {error}{self._hint()}") from error

    def _spread(self, nodes: Iterable[Node], *, backwards: bool) -> None:
        queue = deque(dict.fromkeys(nodes))
        waiting = set(queue)
        while queue:
            node = queue.popleft()
            waiting.remove(node)
            pins = self._pins(node)
            for port, width in self._implied(node).items():
                pin = pins.get(port)
                if pin is None or pin in self.of or (port in node.sources and not backwards):
                    continue
                self.of[pin] = width
                for other in (self._netlist.nodes[pin.block], *self._readers[pin]):
                    if other not in waiting:
                        waiting.add(other)
                        queue.append(other)

    def _verify(self, node: Node) -> None:
        known = self._known(node)
        for port, width in self._implied(node).items():
            if known.get(port, width) == width:
                continue
            if port not in node.sources:
                raise DiagramError(
                    f"{node.label(port, output=True)} has width {width}, but {known[port]} is "
                    f"expected of it: resize it or the blocks that it feeds{self._hint()}"
                )
            source = self._netlist.nodes[node.sources[port].block]
            raise DiagramError(
                f"cannot connect {self._netlist.label(node.sources[port])} (width {known[port]}) "
                f"to {node.label(port, output=False)} (width {width}): size the "
                f"{type(source.block).__name__} {source.name!r} for {width} channels or the "
                f"{type(node.block).__name__} {node.name!r} for {known[port]}{self._hint()}"
            )

    def _hint(self) -> str:
        if not self._assumed:
            return ""
        return (
            f". Nothing fixes the width of {self._netlist.label(self._assumed[0])}, so it was "
            "taken as 1; state another with add(block, name, width=...)"
        )
