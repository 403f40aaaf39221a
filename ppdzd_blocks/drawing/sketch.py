"""What is to be drawn, before any geometry: parts, the nets between them, and boxed groups."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx

from ppdzd_blocks.drawing import faces
from ppdzd_blocks.drawing.faces import Look
from ppdzd_blocks.drawing.lettering import Text, label, printable

SIGNAL_SIZE, CAPTION_SIZE, MARK_SIZE = 10.0, 8.5, 8.0
Port = tuple[int, str]  # a part's index and the name of one of its ports


@dataclass
class Part:
    """A block, or the loose end of a wire."""

    name: str
    kind: str
    look: Look
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    group: int | None = None
    title: str = ""  # the name within its group, unless it is an automatic one
    caption: tuple[Text, ...] = ()  # its lines
    marks: dict[str, Text] = field(default_factory=dict)  # by input: its name or sign
    notes: tuple[Text, ...] = ()  # lines that name the signals it has no wire for
    is_plant: bool = False
    like: int | None = None  # the same part in the first group that is wired alike

    @property
    def is_hub(self) -> bool:
        """Whether it is a source of several signals, which may leave on any side."""
        return self.look.shape == "box" and not self.inputs and len(self.outputs) > 1


@dataclass
class Net:
    """One output and all the inputs that it feeds."""

    source: Port
    sinks: list[Port]
    label: Text | None = None
    width: Text | None = None  # None for a scalar, or when unknown


@dataclass
class Group:
    """A box around an agent's parts. It stands for `count` agents."""

    title: Text
    count: int = 1
    like: int | None = None  # the first group that is wired alike


@dataclass
class Sketch:
    name: str
    parts: list[Part]
    nets: list[Net]
    groups: list[Group]
    # By the input that it feeds: a selector that rides on the wire, and its own net.
    taps: dict[Port, tuple[Part, Net]] = field(default_factory=dict)


def sketch(graph: nx.MultiDiGraph, *, expand: bool = False) -> Sketch:
    """Choose what to show of `Diagram.to_networkx()`, and how to label it."""
    looks = {name: faces.look(node) for name, node in graph.nodes(data=True)}
    for name, look in looks.items():  # an input wired twice is an error, but must be seen
        if look.shape != "bar" and graph.in_degree(name) > _driven(graph, name):
            looks[name] = replace(look, shape="box")
    # A bar that joins agents' signals and feeds nothing is there for the recorder alone.
    hidden = {
        name
        for name in graph
        if looks[name].shape == "bar"
        and not graph.out_degree(name)
        and graph.nodes[name]["group"] is None
        and graph.in_degree(name)
        and all(graph.nodes[source]["group"] is not None for source in graph.predecessors(name))
    }
    if hidden:
        graph = graph.copy()
        graph.remove_nodes_from(hidden)
    members: dict[str, list[str]] = {}
    for name, group in graph.nodes(data="group"):
        if group is not None:
            members.setdefault(group, []).append(name)

    result = Sketch(str(graph.graph.get("name") or ""), [], [], [])
    # For each part: the blocks it stands for, its group, and the block it is a copy of.
    blocks: list[tuple[list[str], int | None, str | None]] = [
        (names, None, None) for names in _ungrouped(graph, looks, expand)
    ]
    for family in _families(graph, members, looks):
        first = len(result.groups)
        for shown in [[group] for group in family] if expand else [family]:
            number = len(result.groups)
            result.groups.append(
                Group(_title(shown), len(shown), first if number > first else None)
            )
            for k, model in enumerate(members[family[0]]):
                names = [members[group][k] for group in shown]
                blocks.append((names, number, model if number > first else None))

    index = {name: i for i, (names, _, _) in enumerate(blocks) for name in names}
    for names, box, original in blocks:
        node = graph.nodes[names[0]]
        result.parts.append(
            Part(
                names[0],
                node["kind"],
                faces.common([looks[name] for name in names]),
                tuple(node["inputs"]),
                tuple(node["outputs"]),
                box,
                _local(names[0], node["group"]) if node["named"] else "",
                is_plant=any(c.__name__.endswith("Plant") for c in type(node["block"]).__mro__),
                like=None if original is None else index[original],
            )
        )
    for names, _, _ in blocks:
        _add_nets(result, graph, names, index)
    _mark_inputs(result, graph)
    _add_loose_ends(result, graph)
    return result


def _driven(graph: nx.MultiDiGraph, name: str) -> int:
    return len({port for *_, port in graph.in_edges(name, data="input")})


def _role(look: Look, inputs: tuple[str, ...], port: str) -> str:
    """What tells one port of a block from another: nothing on a bar, and the sign on a sum."""
    if look.signs and port in inputs:
        return look.signs[inputs.index(port)]
    return "" if look.shape == "bar" else port


def _local(name: str, group: str | None) -> str:
    return name if group is None else name.removeprefix(group + ".")


def _ungrouped(graph: nx.MultiDiGraph, looks: dict[str, Look], expand: bool) -> list[list[str]]:
    """The blocks outside groups. Three or more like sources that feed one bar count as one."""
    sets: dict[Any, list[str]] = {}
    for name, node in graph.nodes(data=True):
        if node["group"] is None:
            key: Any = name
            if not (expand or node["inputs"]) and graph.out_degree(name) == 1:
                (bar,) = graph.successors(name)
                if looks[bar].shape == "bar" and graph.nodes[bar]["group"] is None:
                    key = (
                        bar,
                        node["kind"],
                        node["named"],
                        next(iter(graph[name][bar].values()))["output"],
                    )
            sets.setdefault(key, []).append(name)
    return [
        s for names in sets.values() for s in ([names] if len(names) > 2 else [[n] for n in names])
    ]


def _families(
    graph: nx.MultiDiGraph, members: dict[str, list[str]], looks: dict[str, Look]
) -> list[list[str]]:
    """Sort the groups into those with the same blocks, wired the same way inside and out."""
    place = {name: k for names in members.values() for k, name in enumerate(names)}

    def end(group: str, name: str, port: str) -> tuple[str, ...]:
        other = graph.nodes[name]["group"]
        if other == group:
            return "inside", str(place[name]), port
        if other is not None:  # wired straight to another agent: one box could not show that
            return "agent", group
        return "outside", name, _role(looks[name], graph.nodes[name]["inputs"], port)

    families: dict[Any, list[str]] = {}
    for group, names in members.items():
        blocks = [
            (graph.nodes[n]["named"] and _local(n, group), graph.nodes[n]["kind"], looks[n].signs)
            for n in names
        ]
        wires = {
            (end(group, source, wire["output"]), end(group, target, wire["input"]))
            for edges in (graph.in_edges(names, data=True), graph.out_edges(names, data=True))
            for source, target, wire in edges
        }
        families.setdefault((tuple(blocks), frozenset(wires)), []).append(group)
    return list(families.values())


def _title(names: list[str]) -> Text:
    shown = names if len(names) <= 3 else [names[0], "…", names[-1]]
    count = f"  (× {len(names)})" if len(names) > 1 else ""
    return Text(printable(", ".join(shown)) + count, 9.5)


def _add_nets(
    result: Sketch, graph: nx.MultiDiGraph, names: list[str], index: dict[str, int]
) -> None:
    """Add the nets that leave one part, and caption it with what their labels do not say."""
    number, node = index[names[0]], graph.nodes[names[0]]
    part, own_name = result.parts[number], _local(names[0], node["group"])
    subscript = "i" if len(names) > 1 else ""
    is_set = len(names) > 1 and part.group is None
    name_is_on_wire, served = False, set[Port]()
    wires = list(graph.out_edges(names, data=True))
    groups = {result.parts[index[target]].group for _, target, _ in wires}
    feeds_many = any(
        result.groups[g].count > 1 for g in groups if g is not None and g != part.group
    )
    for port in part.outputs:
        leaving = [(target, wire) for _, target, wire in wires if wire["output"] == port]
        if leaving:
            signal = leaving[0][1]["signal"]
        else:
            signal = node.get("signals", {}).get(port)
            if signal is None and wires:
                continue  # an output that nobody uses
        text = None
        if signal is not None and not is_set:
            signal = _local(signal, node["group"])
            text = label(signal, SIGNAL_SIZE, subscript)
            if signal == own_name and text.formula is not None:
                name_is_on_wire = True
            elif signal == own_name and _has_caption(part.look, bool(leaving)):
                text = None  # a word reads better under its block
            elif signal == own_name:
                name_is_on_wire = True
        elif len(part.outputs) > 1 and not (port.isdigit() and feeds_many):
            text = label(port, SIGNAL_SIZE, subscript)
        if text is not None and text.formula is None:
            text = Text(text.plain, CAPTION_SIZE)
        sinks: dict[Any, Port] = {}
        for target, wire in leaving:
            to = index[target]
            other, key = result.parts[to], wire["input"]
            if len(names) > 1 and other.group is None:
                key = _role(other.look, other.inputs, key)
            sinks.setdefault((to, key), (to, wire["input"]))
        if sinks and part.look.shape == "bar":  # of a bar's wires to like agents, one is drawn
            sinks = {key: sink for key, sink in sinks.items() if sink not in served}
            served.update(sinks.values())
            if not sinks:
                continue
        widths = {wire["width"] for _, wire in leaving}
        result.nets.append(Net((number, port), list(sinks.values()), text, _width(widths)))

    kind = faces.words(part.kind)
    caption = "" if not node["named"] else kind if name_is_on_wire else printable(own_name)
    if is_set:
        part.title = caption = _title(names).plain if node["named"] else f"× {len(names)}"
    if part.look.shape == "box" and part.look.face is None:
        face, caption = (kind, caption) if is_set else (caption or kind, "")
        part.look = Look("box", Text(face, 9), part.look.signs)
    if name_is_on_wire and part.look.shape != "box":
        caption = ""
    # A class name may take two lines. A user's name stays in one piece, so that it can be found.
    lines = [caption] if caption else []
    room = max(part.look.face.width + 24 if isinstance(part.look.face, Text) else 0, 52)
    if name_is_on_wire and Text(caption, CAPTION_SIZE).width > room:
        lines = caption.rsplit(" ", 1)
    part.caption = tuple(Text(line, CAPTION_SIZE) for line in lines)


def _has_caption(look: Look, is_used: bool) -> bool:
    return look.shape == "box" or (is_used and look.shape in ("gain", "circle"))


def _width(widths: set[int | None]) -> Text | None:
    known = sorted(width for width in widths if width is not None)
    if not known or known == [1]:
        return None
    return Text(str(known[0]) if len(known) == 1 else f"{known[0]}–{known[-1]}", MARK_SIZE)


def _mark_inputs(result: Sketch, graph: nx.MultiDiGraph) -> None:
    """Name the inputs that the labels of their wires leave in doubt."""
    arriving = {sink: net.label for net in result.nets for sink in net.sinks}
    for net in result.nets:  # a part of a signal goes by the name of the whole
        tap = result.parts[net.source[0]]
        if net.label is None and tap.look.shape == "tap":
            whole = arriving.get((net.source[0], tap.inputs[0]))
            arriving |= dict.fromkeys(net.sinks, whole)
    for number, part in enumerate(result.parts):
        if part.look.signs:
            signs = zip(part.inputs, part.look.signs, strict=True)
            part.marks = {port: Text(sign, 9) for port, sign in signs}
        elif part.look.shape == "box" and len(part.inputs) > 1 and part.kind != "Prod":
            for port in part.inputs:
                mark, wire = label(port, MARK_SIZE), arriving.get((number, port))
                if wire is None or wire.plain != mark.plain:
                    part.marks[port] = mark
            wired = [port for port in part.inputs if (number, port) in arriving]
            main, named = part.inputs[0], [port for port in part.marks if port in wired]
            if named[:1] == [main] and (len(named) == 1 or (len(wired) == 2 and main != "0")):
                del part.marks[main]  # the main input needs no name


def _add_loose_ends(result: Sketch, graph: nx.MultiDiGraph) -> None:
    """Give unused outputs an arrow into the open, and missing inputs a terminal."""
    ends: dict[tuple[int, str, str], int] = {}

    def add(shape: str, number: int, port: str) -> Port:
        owner = result.parts[number]
        like = None if owner.like is None else ends.get((owner.like, shape, port))
        ends[number, shape, port] = len(result.parts)
        result.parts.append(Part("", "", Look(shape), group=owner.group, like=like))
        return len(result.parts) - 1, ""

    wired = {sink for net in result.nets for sink in net.sinks}
    blocks = list(result.parts)
    for net in result.nets:
        if not net.sinks:
            net.sinks.append(add("end", *net.source))
    for number, part in enumerate(blocks):
        taken = {wire["input"] for _, _, wire in graph.in_edges(part.name, data=True)}
        optional = getattr(graph.nodes[part.name]["block"], "optional", ())
        for port in part.inputs:
            if port not in taken and (number, port) not in wired and port not in optional:
                result.nets.append(Net(add("open", number, port), [(number, port)]))
