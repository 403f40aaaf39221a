"""The order in which outputs are evaluated, from what each depends on at the same instant."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import networkx as nx

from ppdzd_blocks.compiler.netlist import Netlist, Node, Pin
from ppdzd_blocks.model.block import Block, is_black_box
from ppdzd_blocks.model.ports import Gate
from ppdzd_blocks.support.errors import DiagramError

BREAKERS = "a LowPass, an integrator, a UnitDelay or a Delay with an x0"


class FromState(NamedTuple):
    """The part of a block that gives its `state_outputs`. The rest goes by the block's name."""

    block: str


Part = str | FromState


def part_of(netlist: Netlist, pin: Pin) -> Part:
    """What computes an output."""
    early = pin.port in netlist.nodes[pin.block].state_outputs
    return FromState(pin.block) if early else pin.block


def feedthrough_graph(netlist: Netlist) -> nx.DiGraph:
    """An edge from each part to those whose outputs depend on it at once.

    Blocks in an algebraic loop are asked to break it, if they can.
    """
    graph = _graph(netlist)
    if nx.is_directed_acyclic_graph(graph):
        return graph
    for parts in nx.strongly_connected_components(graph):
        for name in parts:
            looped = len(parts) > 1 or graph.has_edge(name, name)
            if looped and isinstance(name, str) and not _carries_input(netlist, name):
                netlist.nodes[name].form._break_loop()
    return _graph(netlist)


def evaluation_order(graph: nx.DiGraph) -> list[Part]:
    """The parts, each after all that it depends on, or an error that names the cycle.

    The blocks of an algebraic loop follow one another, in the order of `algebraic_loops`.
    """
    with suppress(nx.NetworkXUnfeasible):
        return list(nx.topological_sort(graph))
    loops, groups = algebraic_loops(graph), nx.condensation(graph)
    whole = {groups.graph["mapping"][loop[0]]: loop for loop in loops}
    ordered = (whole.get(i) or groups.nodes[i]["members"] for i in nx.topological_sort(groups))
    return [part for group in ordered for part in group]


def algebraic_loops(graph: nx.DiGraph) -> list[list[str]]:
    """Each group of blocks that all depend on one another at once, and so are solved together.

    Its `Solve`s come first, by name, and then the others in the order of their evaluation.
    """
    if nx.is_directed_acyclic_graph(graph):
        return []
    loops, rank = [], {part: i for i, part in enumerate(graph)}
    for parts in nx.strongly_connected_components(graph):
        if len(parts) > 1 or graph.has_edge(*parts, *parts):
            inside = nx.DiGraph()  # a subgraph's order would differ from one process to the next
            inside.add_nodes_from((p, graph.nodes[p]) for p in sorted(parts, key=rank.__getitem__))
            inside.add_edges_from([(a, b) for a, b in graph.edges(inside) if b in parts])
            loops.append(_in_order(inside))
    return loops


def can_be_solved(form: Block) -> bool:
    """Whether a `Solve` may try values on the block."""
    return not (is_black_box(form) or isinstance(form, Gate))


def _in_order(loop: nx.DiGraph) -> list[str]:
    forms = {name: form for name, form in loop.nodes(data="form") if form is not None}
    for name, form in forms.items():
        if not can_be_solved(form):
            why = "a plant or equipment" if is_black_box(form) else "an enable, reset or trigger"
            raise DiagramError(
                f"{_described(loop, name)}. Solve cannot try values on {why}, so put {BREAKERS} in "
                "the loop"
            )
    solves = sorted(name for name, form in forms.items() if form._iterate is not None)
    rest = loop.copy()
    rest.remove_nodes_from(solves)
    try:
        return [*solves, *nx.topological_sort(rest)]
    except nx.NetworkXUnfeasible:
        raise DiagramError(
            f"{_described(rest, nx.find_cycle(rest)[0][0])}. Put a Solve on one of these wires. Or "
            f"put {BREAKERS} in the loop, if it really lags: a lag can make it unstable"
        ) from None


def _described(graph: nx.DiGraph, start: Part) -> str:
    """The shortest cycle through a part, for an error."""
    paths = nx.single_source_shortest_path(graph, start)
    cycle = min((paths[part] for part in graph.pred[start] if part in paths), key=len)
    names = [part if isinstance(part, str) else part.block for part in (*cycle, start)]
    return (
        f"algebraic loop: {' -> '.join(names)}. Each of these blocks needs the one before it at "
        "the same instant"
    )


def _graph(netlist: Netlist) -> nx.DiGraph:
    edges: list[tuple[Part, Part]] = []
    for name, node in netlist.nodes.items():
        first: Part = name
        if node.form.evaluate_state is not None:
            edges.append((first := FromState(name), name))
        if node.gate and _waits_for_gate(netlist, node):
            edges.append((node.gate, first))
        edges += [(part_of(netlist, node.sources[port]), name) for port in node.feedthrough]
    graph = nx.DiGraph()
    graph.add_nodes_from((name, {"form": node.form}) for name, node in netlist.nodes.items())
    graph.add_edges_from(edges)
    return graph


def _waits_for_gate(netlist: Netlist, node: Node) -> bool:
    """A bare continuous state is the same whether it is enabled or not, so it may enable itself."""
    form, gate = node.form, netlist.nodes[str(node.gate)]
    bare = form.derivative is not None and form.evaluate is None and form.evaluate_state is None
    return not bare or "reset" in gate.sources or "outer" in gate.sources


def _carries_input(netlist: Netlist, name: str) -> bool:
    """Whether a delay is between an actuator and its plant, where a made-up start is not safe."""
    if netlist.nodes[name].form.role != "delay":
        return False
    waiting, seen = [netlist.nodes[name]], {name}
    while waiting:
        node = waiting.pop()
        if node.form.role == "actuator":
            return True
        if node.form.role != "plant":
            before = {node.sources[port].block for port in node.feedthrough} - seen
            seen |= before
            waiting += [netlist.nodes[block] for block in before]
    return False
