"""Infer the width of every signal from what the blocks declare."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping

from ppdzd_blocks.compiler.netlist import Netlist, Node, Pin
from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.shapes import dimensions, fits, in_words, is_matrix


class Widths:
    """Widths flow forwards where they can, then backwards; one that stays open is 1.

    A matrix's shape flows with its width, which is a `MatrixWidth`.
    """

    def __init__(self, netlist: Netlist, given: Mapping[Pin, int]) -> None:
        self.of: dict[Pin, int] = {}
        self._netlist = netlist
        self._assumed: list[Pin] = []
        self._implications: dict[Node, Mapping[str, int]] = {}
        self._known: dict[Node, dict[str, int]] = {node: {} for node in netlist.nodes.values()}
        self._ends: dict[Pin, list[tuple[Node, str]]] = {}  # the output itself, then its readers
        for node in self._known:
            for port in node.form.outputs:
                self._ends[Pin(node.name, port)] = [(node, port)]
        for node in self._known:
            for port, pin in node.sources.items():
                self._ends[pin].append((node, port))
        for pin, width in given.items():
            self._fix(pin, width)

    def infer(self, *, assume: bool = True) -> None:
        """Fill `of`, and raise `DiagramError` at the first mismatch."""
        nodes = self._netlist.nodes.values()
        self._spread(nodes, backwards=False)
        for pin, width, path in self._netlist.port_widths:
            if pin not in self.of:
                self._spread(self._fix(pin, width), backwards=False)
            elif not fits(self.of[pin], width):
                usual = f"wire {width} channels to it, or change the input's width"
                raise self._mismatch(pin, path, width, usual)
        if self._ends.keys() - self.of.keys():
            self._spread(nodes, backwards=True)
            if assume:
                self._assume_likely()
                self._assume_one()
        for node in nodes:
            self._verify(node)

    def ports(self, node: Node) -> dict[str, int]:
        """The width of each of a block's ports. An unwired input that nothing sizes is empty."""
        return {**dict.fromkeys(node.form.inputs, 0), **self._implied(node), **self._known[node]}

    def _assume_likely(self) -> None:
        """Take open inputs for what their blocks expect, as a vector beside a matrix."""
        before = None
        while before != len(self._assumed):
            before = len(self._assumed)
            for node, known in self._known.items():
                for port, width in node.form._likely_widths(known).items():
                    if port in node.sources and port not in known:
                        self._assumed.append(node.sources[port])
                        self._spread(self._fix(node.sources[port], width), backwards=True)

    def _assume_one(self) -> None:
        for pin in self._ends:
            if pin not in self.of:
                self._assumed.append(pin)
                self._spread(self._fix(pin, 1), backwards=True)

    def _fix(self, pin: Pin, width: int) -> list[Node]:
        """Give an output its width. Return the blocks that now know more."""
        self.of[pin], ends = width, self._ends.get(pin, ())
        for node, port in ends:
            self._known[node][port] = width
            self._implications.pop(node, None)
        return [node for node, _ in ends]

    def _implied(self, node: Node) -> Mapping[str, int]:
        if node not in self._implications:
            try:
                self._implications[node] = node.form.widths(dict(self._known[node]))
            except DiagramError as error:
                raise DiagramError(f"{node.name}: {error}{self._hint()}") from error
        return self._implications[node]

    def _spread(self, nodes: Iterable[Node], *, backwards: bool) -> None:
        queue = deque(dict.fromkeys(nodes))
        waiting = set(queue)
        while queue:
            node = queue.popleft()
            waiting.remove(node)
            for port, width in self._implied(node).items():
                if port in self._known[node]:
                    continue
                if port in node.form.outputs:
                    pin = Pin(node.name, port)
                elif backwards and port in node.sources:
                    pin = node.sources[port]
                else:
                    continue
                for other in self._fix(pin, width):
                    if other not in waiting:
                        waiting.add(other)
                        queue.append(other)

    def _verify(self, node: Node) -> None:
        known = self._known[node]
        for port, width in self._implied(node).items():
            if fits(known.get(port, width), width):
                continue
            if port not in node.sources:
                raise DiagramError(
                    f"{node.label(port, output=True)} has {in_words(width)}, but "
                    f"{dimensions(known[port])} is expected of it: resize it or the blocks that it "
                    f"feeds{self._hint()}"
                )
            source = self._netlist.nodes[node.sources[port].block]
            usual = (
                f"size the {type(source.block).__name__} {source.name!r} for {width} channels or "
                f"the {type(node.block).__name__} {node.name!r} for {known[port]}"
            )
            raise self._mismatch(node.sources[port], node.label(port, output=False), width, usual)

    def _mismatch(self, pin: Pin, target: str, width: int, remedy: str) -> DiagramError:
        if is_matrix(width) or is_matrix(self.of[pin]):
            remedy = "give both one shape, as with .T, a Reshape, or @ for a product"
        return DiagramError(
            f"cannot connect {self._netlist.label(pin)} ({in_words(self.of[pin])}) to {target} "
            f"({in_words(width)}): {remedy}{self._hint()}"
        )

    def _hint(self) -> str:
        if not self._assumed:
            return ""
        return (
            f". Nothing fixes the width of {self._netlist.label(self._assumed[0])}, so it was "
            f"taken as {dimensions(self.of[self._assumed[0]])}; state another with "
            "add(block, name, width=...)"
        )
