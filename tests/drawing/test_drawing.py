"""What a drawing shows, and that nothing in it collides."""

import itertools
import random
import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import bdsim.blocks as stock
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import DiscreteTransferFunction, LowPass, Plant, Select, Stack
from ppdzd_blocks.drawing import output
from ppdzd_blocks.drawing.arranging import routing
from ppdzd_blocks.drawing.lettering import label

checks = runpy.run_path(str(Path(__file__).with_name("drawn_geometry.py")))
faults, crossings = checks["faults"], checks["crossings"]


class Thing(pz.Block):
    def __init__(self, inputs=(), outputs=("y",), face=None):
        self.inputs, self.outputs = dict.fromkeys(inputs, "n"), dict.fromkeys(outputs, "n")
        self.face = face
        super().__init__()

    def icon(self):
        return self.face


def servo():
    loop = pz.Diagram("servo")
    r = loop.add(stock.Step(), "r")
    e = loop.add(stock.Sum("+-"), "e")
    motor = loop.add(stock.LTI_SISO([0.5], [2, 1]), "motor")
    sensor = loop.add(stock.LTI_SISO([1], [0.1, 0, -1]), "sensor")
    loop.connect(r, e[0])
    loop.connect(sensor, e[1])
    loop.connect(e * 10, motor)
    loop.connect(motor, sensor, loop.add(stock.Scope(), "scope"))
    return loop


def texts(drawn, role):
    return [item.text.plain for item in drawn.labels if item.role == role]


def test_a_servo_is_drawn_as_in_a_textbook():
    drawn = output.geometry_of(servo())
    bodies = {body.part.title or body.part.kind: body for body in drawn.bodies}
    forward = [bodies[name].box.centre for name in ("r", "e", "Gain", "motor", "scope")]
    assert all(a[0] < b[0] for a, b in itertools.pairwise(forward))
    assert [y for _, y in forward] == pytest.approx([forward[0][1]] * 5)
    assert bodies["sensor"].box.top > bodies["motor"].box.bottom
    assert bodies["sensor"].facing == -1
    assert (bodies["e"].part.look.shape, bodies["Gain"].part.look.shape) == ("circle", "gain")
    assert {r"\frac{0.5}{2s+1}", r"\frac{1}{0.1s^2-1}", "10"} <= set(texts(drawn, "face"))
    assert faults(drawn) == [] and crossings(drawn) == 0


def test_a_discrete_transfer_function_shows_its_fraction_and_a_matrix_its_name():
    loop = pz.Diagram()
    hold = loop.add(DiscreteTransferFunction([1], [1, -0.5], 0.1))
    hold >> loop.add(stock.Gain(np.ones((2, 1))), "B")
    assert texts(output.geometry_of(loop), "face") == [r"\frac{1}{z-0.5}", "B"]


def test_each_sign_stands_at_its_own_wire():
    drawn = output.geometry_of(servo())
    circle = next(body.box for body in drawn.bodies if body.part.name == "e")
    for source, sign in (("r", "+"), ("sensor", "−")):
        wire = next(w for w in drawn.wires if drawn.bodies[w.net.source[0]].part.name == source)
        x, y = next(b[-1] for b in wire.branches if checks["on_edge"](b[-1], circle))
        signs = [item for item in drawn.labels if item.role == "sign"]
        nearest = min(signs, key=lambda item: abs(complex(*item.box.centre) - complex(x, y)))
        assert nearest.text.plain == sign


@pytest.mark.parametrize(
    ("name", "plain", "formula"),
    [
        ("lambda", "λ", r"\lambda"),
        ("x_hat", "x̂", r"\hat{x}"),
        ("mu_2", "μ_2", r"\mu_{2}"),
        ("v_ref", "v_ref", r"v_{\mathrm{ref}}"),
        ("pilot", "pilot", None),
        ("$x$", "$x$", None),
    ],
)
def test_only_names_that_spell_a_symbol_become_one(name, plain, formula):
    assert (label(name, 10).plain, label(name, 10).formula) == (plain, formula)


def test_vector_wires_are_marked_and_scalar_wires_are_not():
    loop = pz.Diagram()
    source = loop.add(stock.Constant([1.0, 2.0, 3.0]), "source")
    source >> loop.add(Select(1), "one") >> loop.add(stock.Null(), "sink")
    drawn = output.geometry_of(loop)
    assert texts(drawn, "width") == ["3"]
    marked = {drawn.bodies[w.net.source[0]].part.name: w.slash is not None for w in drawn.wires}
    assert marked == {"source": True, "one": False}
    assert "[1]" in texts(drawn, "face")


def test_an_incomplete_diagram_shows_its_loose_ends():
    loop = pz.Diagram()
    loop.add(Thing(["left", "right"]), "alone")
    drawn = output.geometry_of(loop)
    assert sorted(body.part.look.shape for body in drawn.bodies) == ["box", "end", "open", "open"]
    assert sorted(texts(drawn, "port")) == ["left", "right"]
    assert faults(drawn) == []
    assert output.geometry_of(pz.Diagram()).bodies == []


def test_a_stack_shows_the_order_of_its_inputs():
    loop = pz.Diagram()
    sources = [loop.add(stock.Constant(k), f"c{k}") for k in range(3)]
    for name, order in (("straight", (0, 1, 2)), ("mixed", (1, 2, 0))):
        stack = loop.add(Stack(3), name)
        for port, k in enumerate(order):
            loop.connect(sources[k], stack[port])
    drawn = output.geometry_of(loop)
    numbers = [item for item in drawn.labels if item.role == "sign"]
    for body in drawn.bodies[3:5]:
        arrivals = sorted(
            (branch[-1][1], branch[-1][0], wire.net.source[0])
            for wire in drawn.wires
            for branch in wire.branches
            if checks["on_edge"](branch[-1], body.box) and wire.net.source[0] < 3
        )
        order = {"straight": (0, 1, 2), "mixed": (1, 2, 0)}[body.part.name]
        for place, (y, x, source) in enumerate(arrivals):
            near = [n for n in numbers if abs(complex(*n.box.centre) - complex(x, y - 5)) < 8]
            assert order[int(near[0].text.plain) if near else place] == source


def team(gains, ring=False):
    loop = pz.Diagram()
    source = loop.add(stock.Step(), "r")
    lags = [loop.add(LowPass(1.0), "lag", group=f"unit {k}") for k in range(len(gains))]
    for k, gain in enumerate(gains):
        before = lags[k - 1] if ring else source
        before >> loop.add(stock.Gain(gain), "gain", group=f"unit {k}") >> lags[k]
    return loop


def test_like_groups_are_drawn_once_unless_expanded():
    drawn = output.geometry_of(team([2] * 5))
    assert texts(drawn, "title") == ["unit 0, …, unit 4  (× 5)"]
    assert "2" in texts(drawn, "face")
    expanded = output.geometry_of(team([2] * 5), expand=True)
    assert texts(expanded, "title") == [f"unit {k}" for k in range(5)]
    assert faults(drawn) == faults(expanded) == []


def test_one_box_never_claims_a_number_that_differs_between_its_groups():
    faces = texts(output.geometry_of(team([2, 3, 4])), "face")
    assert "K_i" in faces and "2" not in faces


def test_groups_wired_to_each_other_are_all_drawn():
    drawn = output.geometry_of(team([2] * 3, ring=True))
    assert len(drawn.frames) == 3 and faults(drawn) == []


def test_groups_between_a_demux_and_a_sum_are_drawn_once():
    loop = pz.Diagram()
    split = loop.add(stock.Constant([1.0] * 5), "r") >> loop.add(stock.DeMux(5))
    total = loop.add(stock.Sum("++++-"), "total")
    for k in range(5):
        lag = loop.add(LowPass(1.0), "lag", group=f"unit {k}")
        loop.connect(split[k], lag)
        loop.connect(lag, total[k])
    drawn = output.geometry_of(loop)
    assert [group.count for group, _ in drawn.frames] == [4, 1]
    assert sorted(texts(drawn, "port")) == ["+", "−"]
    assert len(drawn.wires) == 6 and faults(drawn) == []


def test_like_sources_of_one_stack_are_drawn_once():
    loop = pz.Diagram()
    stack = loop.add(Stack(5), "w")
    for k in range(5):
        loop.connect(loop.add(stock.Step(), f"w{k}"), stack[k])
    assert texts(output.geometry_of(loop), "caption") == ["w0, …, w4  (× 5)"]
    assert len(output.geometry_of(loop, expand=True).wires) == 6


def test_a_block_wired_to_itself_uses_two_pins():
    loop = pz.Diagram()
    block = loop.add(Thing(["u", "again"]), "self")
    loop.wire(block, u=loop.add(stock.Constant([1.0, 2.0])), again=block)
    drawn = output.geometry_of(loop)
    (branch,) = next(wire.branches for wire in drawn.wires if wire.net.source[0] == 0)
    assert branch[0] != branch[-1] and faults(drawn) == []


def test_an_input_that_is_wired_twice_shows_both_wires():
    loop = pz.Diagram()
    gain = loop.add(stock.Gain(2), "gain")
    for name in "ab":
        loop.connect(loop.add(stock.Constant(1.0), name), gain)
    drawn = output.geometry_of(loop)
    assert sum(wire.net.sinks == [(0, "0")] for wire in drawn.wires) == 2
    assert faults(drawn) == []


def test_drawing_never_calls_the_plant(tmp_path):
    calls = []
    loop = pz.Diagram()
    plant = loop.add(Plant(lambda x: calls.append(x) or (0.0, []), n=1, m=0), "plant")
    function = loop.add(stock.Function(lambda u: calls.append(u) or u), "function")
    loop.add(stock.Constant(1.0)) >> function >> plant
    loop.export(tmp_path / "loop.svg")
    assert "plant" in str(loop) and calls == []


@pytest.mark.parametrize("icon", [r"\frac{", [[0, 0], [2, 2]], [1, 2, 3]])
def test_a_bad_icon_is_reported_and_the_block_still_drawn(icon):
    loop = pz.Diagram()
    loop.add(Thing(face=icon), "mine")
    with pytest.warns(UserWarning, match=r"Thing\.icon\(\) must return"):
        assert "mine" in loop._repr_svg_()


def tangle(seed, size):
    """Blocks of every shape, in and out of groups, wired at random."""
    pick = random.Random(seed)
    makers = [
        lambda: stock.Sum("".join(pick.choices("+-", k=pick.randint(1, 5)))),
        lambda: stock.Gain(pick.choice([1, -123.4, 1e-9])),
        lambda: Stack(pick.randint(1, 4)),
        lambda: Select([0]),
        lambda: Thing(["u", "reach", "lam", "carrier"][: pick.randint(1, 4)], face=r"\frac{1}{s}"),
        lambda: Thing(["u"][: pick.randint(0, 1)], ["f", "g", "dither"], [[0, 0], [1, 1]]),
    ]
    loop, groups = pz.Diagram(), [None, None, "A", "a long title"] if seed % 2 else [None]
    names = ["mu_{}", "block {} has a long name"]
    blocks = [
        loop.add(pick.choice(makers)(), pick.choice(names).format(k), group=pick.choice(groups))
        for k in range(size)
    ]
    for k, block in enumerate(blocks):
        for port in range(block.nin):
            source = pick.choice(blocks[max(k - 5, 0) : k + 3])
            if pick.random() < 0.9 and source is not block:
                loop.connect(source[pick.randrange(source.nout)], block[port])
    return loop


@pytest.mark.parametrize(("seed", "size"), [*((k, 1 + k % 6) for k in range(12)), (0, 70)])
def test_nothing_collides_in_a_random_diagram(seed, size):
    assert faults(output.geometry_of(tangle(seed, size))) == []


def test_a_diagram_with_too_many_long_wires_is_refused(monkeypatch):
    monkeypatch.setattr(routing, "_Budget", partial(routing._Budget, 20_000))
    with pytest.raises(ValueError, match=r"too many long wires.*\.dot"):
        output.svg(tangle(0, 70))


def test_the_checks_notice_collisions():
    drawn = output.geometry_of(servo())
    first, box = drawn.bodies[0], drawn.bodies[0].box
    drawn.bodies[0] = replace(first, box=replace(box, right=drawn.width))
    drawn.labels.append(drawn.labels[-1])
    found = " ".join(faults(drawn))
    assert all(words in found for words in ("blocks r and", "runs through r", "labels "))
