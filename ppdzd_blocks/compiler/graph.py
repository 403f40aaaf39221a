"""A diagram as a networkx graph, with each block's parameters as plain data."""

from __future__ import annotations

import inspect
import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import bdsim
import networkx as nx
import numpy as np

from ppdzd_blocks.compiler.netlist import Netlist, Pin
from ppdzd_blocks.compiler.schedule import evaluation_order, feedthrough_graph
from ppdzd_blocks.compiler.widths import Widths
from ppdzd_blocks.model import compat
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.support.errors import DiagramError

if TYPE_CHECKING:
    from ppdzd_blocks.model.diagram import Diagram

LONGEST_LISTED = 2000  # a larger array among the parameters is described by its shape


def to_networkx(diagram: Diagram) -> nx.MultiDiGraph:
    """See `Diagram.to_networkx`."""
    netlist = Netlist(diagram)
    widths = Widths(netlist, netlist.given_widths)
    order: dict[str, int] = {}
    with suppress(DiagramError):
        widths.infer(assume=not netlist.problems)
    with suppress(DiagramError):
        if not netlist.problems:
            order = {name: i for i, name in enumerate(evaluation_order(feedthrough_graph(netlist)))}

    names = {(plug.block, plug.port): name for name, plug in diagram._named_signals().items()}
    graph = nx.MultiDiGraph(name=diagram.name)
    for block in diagram.blocklist:
        inputs, outputs = compat.port_names(block)
        driver = netlist.pin(block, 0) if block.name not in order and outputs else None
        graph.add_node(
            block.name,
            block=block,
            kind=type(block).__name__,
            inputs=inputs,
            outputs=outputs,
            optional=tuple(block.optional) if isinstance(block, Block) else (),
            signals={out: names[block, i] for i, out in enumerate(outputs) if (block, i) in names},
            named=block in diagram._named,
            group=diagram._groups.get(block.name),
            parameters=parameters(block),
            order=order.get(driver.block if driver else block.name),
        )
    direct = {name: set(node.feedthrough) for name, node in netlist.nodes.items()}
    inputs_of = {name: list(node.form.inputs) for name, node in netlist.nodes.items()}
    for wire in diagram.wirelist:
        source, target = wire.start, wire.end
        name = target.block.name
        graph.add_edge(
            source.block.name,
            name,
            output=graph.nodes[source.block.name]["outputs"][source.port],
            input=graph.nodes[name]["inputs"][target.port],
            signal=names.get((source.block, source.port)),
            width=widths.of.get(netlist.pin(source.block, source.port) or Pin("", "")),
            feedthrough=name not in direct or inputs_of[name][target.port] in direct[name],
        )
    return graph


def parameters(thing: object, depth: int = 0) -> dict[str, Any]:
    """`kept_arguments` in a form that JSON holds."""
    return {name: _plain(value, depth) for name, value in kept_arguments(thing).items()}


def kept_arguments(thing: Any) -> dict[str, Any]:
    """The constructor's arguments that an object keeps as attributes."""
    if isinstance(thing, bdsim.Block) and compat.is_stock(type(thing)):
        return thing.parameters()
    code = getattr(type(thing).__init__, "__code__", None)
    names = code.co_varnames[1 : _argument_count(code)] if code else ()
    own = ("name", "bd") if isinstance(thing, bdsim.Block) else ()
    return {
        name: getattr(thing, name) for name in names if name not in own and hasattr(thing, name)
    }


def _argument_count(code: Any) -> int:
    return code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & inspect.CO_VARARGS)


def _plain(value: Any, depth: int) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.size > LONGEST_LISTED:
            return f"array of shape {value.shape}"
        value = value.item() if value.size == 1 else value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, int | str | None):
        return value
    if isinstance(value, list | tuple | range) and len(value) <= LONGEST_LISTED:
        return [_plain(item, depth) for item in value]
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    ours = any(base.__module__.startswith("ppdzd_blocks.") for base in type(value).__mro__)
    if ours and depth < 3:
        return {"kind": type(value).__name__, **parameters(value, depth + 1)}
    return type(value).__name__
