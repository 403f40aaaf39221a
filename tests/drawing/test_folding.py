"""Subsystems and groups: closed, opened, stacked, or drawn on their own."""

import itertools
import random
import re
import runpy
from collections import Counter
from pathlib import Path

import bdsim.blocks as stock
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, LowPass, Plant, Select, SineProbe, Stack
from ppdzd_blocks.compiler.graph import with_ports
from ppdzd_blocks.compiler.netlist import Netlist
from ppdzd_blocks.diagrams import Gains, centralized
from ppdzd_blocks.drawing import markup, output
from ppdzd_blocks.drawing.folding import fold
from ppdzd_blocks.drawing.listing import listing
from ppdzd_blocks.drawing.nesting import Nesting
from ppdzd_blocks.drawing.sketch import sketch

faults = runpy.run_path(str(Path(__file__).with_name("drawn_geometry.py")))["faults"]


def smooth():
    lags = pz.Diagram("smooth")
    lags.input("u") >> lags.add(LowPass(0.1), "first") >> lags.add(LowPass(0.5), "second")
    lags.output("y", lags["second"])
    return lags


def nested():
    """level -> left -> stage (inner -> trim) -> scope, where left and inner are `smooth`."""
    stage = pz.Diagram("stage")
    stage.input("u") >> stage.add(smooth(), "inner") >> stage.add(stock.Gain(2), "trim")
    stage.output("y", stage["trim"])
    top = pz.Diagram("top")
    level = top.add(stock.Constant(1.0), "level")
    level >> top.add(smooth(), "left") >> top.add(stage, "stage") >> top.add(stock.Scope(), "scope")
    return top


def wires(drawn):
    """The pairs of parts that are joined, with a terminal by its title."""
    parts = [b.part.title if b.part.look.shape == "port" else b.part.name for b in drawn.bodies]
    return {(parts[w.net.source[0]], parts[i]) for w in drawn.wires for i, _ in w.net.sinks}


def chain(*names):
    return set(itertools.pairwise(names))


def texts(drawn, role):
    return [item.text.plain for item in drawn.labels if item.role == role]


INNER = "stage.inner.first", "stage.inner.second"


@pytest.mark.parametrize(
    ("options", "path", "titles"),
    [
        ({}, ("level", "left", "stage", "scope"), []),
        ({"expand": "stage"}, ("level", "left", "stage.inner", "stage.trim", "scope"), ["stage"]),
        (
            {"expand": ["stage.inner"]},
            ("level", "left", *INNER, "stage.trim", "scope"),
            ["stage", "inner"],
        ),
        ({"only": "stage"}, ("u", "stage.inner", "stage.trim", "y"), []),
        ({"only": "stage", "expand": True}, ("u", *INNER, "stage.trim", "y"), ["inner"]),
        ({"only": ["level", "left"]}, ("level", "left", "y"), []),
        ({"only": "stage.inner.second"}, ("first", INNER[1], "second"), []),
    ],
)
def test_a_subsystem_is_one_box_until_it_is_opened(options, path, titles):
    drawn = output.geometry_of(nested(), **options)
    assert wires(drawn) == chain(*path)
    assert texts(drawn, "title") == titles
    assert faults(drawn) == []


def test_dot_and_mermaid_nest_their_frames(tmp_path):
    nested().export(tmp_path / "top.mmd", expand="stage.inner")
    lines = (tmp_path / "top.mmd").read_text().splitlines()
    frames = [line for line in lines if re.match(r" *(subgraph|end)", line)]
    assert frames == ['  subgraph g0["stage"]', '    subgraph g1["inner"]', "    end", "  end"]
    assert '  n1[["left"]]' in lines
    graphviz = pytest.importorskip("pygraphviz")
    for expand, nodes in ((False, 4), (True, 7)):
        nested().export(tmp_path / "top.dot", expand=expand)
        graph = graphviz.AGraph(str(tmp_path / "top.dot"))
        assert (graph.number_of_nodes(), graph.number_of_edges()) == (nodes, nodes - 1)
    assert [len(frame.subgraphs()) for frame in graph.subgraphs()] == [0, 1]


def rows(table):
    return [re.split(r"\s\s+", row)[1:4] for row in str(table).splitlines()[3:] if row[0] != " "]


def test_the_table_has_a_row_for_a_subsystem_or_for_its_blocks():
    closed = rows(nested())
    assert len(closed) == 4 and ["stage", "Subsystem", "u=left"] in closed
    opened = rows(output.table(nested(), expand=True))
    assert len(opened) == 7 and [INNER[0], "LowPass", "left.y"] in opened
    assert [row[:2] for row in rows(smooth())][::3] == [["u", "Input"], ["y", "Output"]]


def test_a_closed_box_shows_its_wired_and_its_missing_ports():
    inner = pz.Diagram()
    total = inner.input("a") + inner.input("b") + inner.input("spare", default=1.0)
    inner.output("total", total)
    top = pz.Diagram()
    top.wire(top.add(inner, "add"), a=top.add(stock.Step()), enable=top.add(stock.Step()))
    closed = output.geometry_of(top)
    assert {"b", "enable"} <= set(texts(closed, "port")) and "spare" not in texts(closed, "port")
    assert [body.part.look.shape for body in closed.bodies].count("open") == 1
    opened = output.geometry_of(top, expand=True)
    assert {"b", "spare"} <= set(texts(opened, "face")) and "enable" in texts(opened, "port")
    assert faults(closed) == faults(opened) == []


def test_like_copies_are_stacked_with_their_selectors():
    top = pz.Diagram()
    source, stack = top.add(stock.Constant([1.0] * 40), "r"), top.add(Stack(40), "all")
    for k in range(40):
        top.connect(source >> top.add(Select(k)) >> top.add(smooth(), f"lag{k}"), stack[k])
    stack >> top.add(stock.Scope())
    drawn = output.geometry_of(top)
    assert len(drawn.bodies) == 5 and faults(drawn) == []
    assert "lag0, …, lag39" in texts(drawn, "face") and "× 40" in texts(drawn, "caption")
    top.replace("lag7.second", stock.Gain(1))
    assert {"lag7", "× 39"} <= {label.text.plain for label in output.geometry_of(top).labels}


def test_a_long_chain_of_copies_is_stacked_in_series():
    top = pz.Diagram()
    last = top.add(stock.Step(), "r")
    for k in range(30):
        last = last >> top.add(smooth(), f"tank{k}")
    last >> top.add(stock.Scope(), "scope")
    drawn = output.geometry_of(top)
    assert wires(drawn) == chain("r", "tank0", "scope")
    assert "× 30 in series" in texts(drawn, "caption")


def test_a_group_folds_into_a_box_with_a_port_for_each_signal_that_crosses():
    top = pz.Diagram()
    r = top.add(stock.Step(), "r")
    for name in "ab":
        r >> top.add(LowPass(1.0), name, group="bank") >> top.add(stock.Scope(), f"see {name}")
    drawn = output.geometry_of(top, expand=[])
    assert wires(drawn) == {("r", "bank"), ("bank", "see a"), ("bank", "see b")}
    assert sum(len(wire.branches) for wire in drawn.wires) == 3


def test_what_carries_nothing_is_left_out():
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
    plant = Plant(lambda x: (x @ x, []), n=1, m=0)
    loop = centralized(plant, Box(0, 1), probe=SineProbe([50], 0.05), gains=gains, x0=0.5)
    drawn = output.geometry_of(loop)
    assert not {"mu", "lambda", ""} & {body.part.name for body in drawn.bodies}
    assert "g" not in texts(drawn, "signal") and "0" not in texts(drawn, "width")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expand": "stag"}, "no subsystem or group 'stag': did you mean 'stage'"),
        ({"expand": "level"}, "no subsystem or group 'level'"),
        ({"only": ["left", "stage.iner"]}, "did you mean 'stage.inner'"),
        ({"only": []}, "only is empty"),
        ({"only": 3}, "give a name"),
        ({"only": [3]}, "give names"),
    ],
)
def test_a_wrong_name_is_refused_with_the_nearest(tmp_path, options, message):
    with pytest.raises(pz.DiagramError, match=message):
        nested().export(tmp_path / "top.svg", **options)
    assert not list(tmp_path.iterdir())


def random_nest(pick, depth=0):
    """Blocks and subsystems, some in groups, with ports that may be unwired or wired through."""
    diagram = pz.Diagram()
    sources = [diagram.add(stock.Step())] * pick.randint(0, 1)
    for name in "uv"[: pick.randint(1, 2)]:
        sources.append(diagram.input(name, default=pick.choice([None, 1.0, *sources])))
    blocks = []
    for k in range(pick.randint(0, 3)):
        makers = [
            lambda: LowPass(1.0),
            lambda: stock.Sum("+-"),
            lambda: Select(0),
            lambda: Stack(2),
        ]
        made = random_nest(pick, depth + 1) if pick.random() < 0.6 - 0.3 * depth else None
        made = pick.choice(makers)() if made is None else made
        group = pick.choice([None, None, "g", f"b{depth}0"])  # the last is a block's name too
        blocks.append(diagram.add(made, f"b{depth}{k}", group=group))
        sources += [blocks[-1][port] for port in range(blocks[-1].nout)]
    for block in blocks:
        for port in range(block.nin):
            if pick.random() < (0.9 if port < 2 else 0.2):
                diagram.connect(pick.choice(sources), block[port])
    for name in "yz"[: pick.randint(1, 2)]:
        diagram.output(name, pick.choice(sources))
    return diagram


@pytest.mark.parametrize("seed", range(40))
def test_folding_never_changes_what_drives_an_input(seed):
    """Whatever is open, a wire in the view carries the signal that a run gives that input."""
    pick = random.Random(seed)
    diagram = random_nest(pick)
    netlist, nesting = Netlist(diagram), Nesting(with_ports(diagram))

    def origins(pins):
        """In a run, an input behind `enable` is a block that holds its value."""
        for pin in filter(None, pins):
            passed = set()
            while "._in." in pin.block and "u" in netlist.nodes[pin.block].sources:
                if pin in passed:  # a ring of ports, which nothing drives
                    break
                passed.add(pin)
                pin = netlist.nodes[pin.block].sources["u"]
            else:
                yield pin

    boxes = list(nesting.parent)
    some = pick.sample(boxes, len(boxes) // 2)
    parts = pick.sample([*boxes, *nesting.graph], 2)
    for expand, only in [(False, None), (True, None), (some, None), (some, parts), ([], parts[:1])]:
        choice = nesting.choose(expand, only)
        view = fold(nesting, choice)
        for name, node in view.nodes(data=True):
            if node["contents"] is None and node["kind"] not in ("Input", "Output", "Gate"):
                drawn = [view.nodes[s]["pins"][p] for s, _, p in view.in_edges(name, data="output")]
                wired = netlist.nodes[name].sources.values()
                assert Counter(origins(drawn)) == Counter(origins(wired)), name
        assert markup.dot(sketch(view, every_copy=choice.every_copy)) and listing(view)
