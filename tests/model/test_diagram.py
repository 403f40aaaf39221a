"""Building a diagram, and the mistakes that are reported before any run."""

import networkx as nx
import numpy as np
import pytest
from bdsim import BlockDiagram
from bdsim.blocks import Gain

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Actuator,
    Box,
    Demodulator,
    LowPass,
    Plant,
    ProjectionIntegrator,
    Select,
    SineProbe,
    SquareProbe,
    TangentIntegrator,
)
from ppdzd_blocks.diagrams import Gains, centralized

GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


def forbidden(x):
    pytest.fail("the plant was called")


def ready_made(fn=measure, n=2, **changes):
    options = {"probe": SquareProbe([50, 100], amplitude=0.05), "gains": GAINS, "x0": [0.5, 0.5]}
    return centralized(Plant(fn, n=n, m=1), Box([0, 0], [1, 1]), **{**options, **changes})


def by_hand():
    loop, limits = pz.Diagram("centralized"), Box([0, 0], [1, 1])
    probe = loop.add(SquareProbe([50, 100], amplitude=0.05), "probe")
    x_hat = loop.add(Actuator(limits), "x_hat")
    plant = loop.add(Plant(measure, n=2, m=1), "plant")
    gradient = loop.add(Demodulator(), "gradient")
    xi = loop.add(LowPass(tau=0.2), "xi")
    mu = loop.add(LowPass(tau=0.2), "mu")
    x = loop.add(ProjectionIntegrator(limits, k=2, alpha=0.2, x0=[0.5, 0.5]), "x")
    lam = loop.add(ProjectionIntegrator(Box(0, np.inf), k=2, alpha=0.5), "lambda")

    loop.wire(x_hat, x=x, dither=probe.dither)
    x_hat >> plant
    loop.wire(gradient, f=plant.f, g=plant.g, lam=lam, carrier=probe.carrier)
    gradient >> xi
    loop.wire(x, u=-xi, reach=probe.reach)
    plant.g >> mu >> lam
    loop.signals(f=plant.f, g=plant.g)
    return loop


def assert_same(first, second):
    assert list(first) == list(second)
    np.testing.assert_array_equal(first.t, second.t)
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])


def test_the_hand_wired_loop_is_the_ready_made_one_and_meets_the_kkt_point():
    run = pz.simulate(by_hand(), T=30)
    assert list(ready_made().blocknames) == list(by_hand().blocknames)
    assert_same(run, pz.simulate(ready_made(), T=30))
    np.testing.assert_allclose(run.mean("x", last=1.0), [0.95, 0.55], atol=1e-3)
    np.testing.assert_allclose(run.mean("lambda", last=1.0), [0.9], atol=1e-3)
    assert isinstance(by_hand(), BlockDiagram)


def test_building_checking_and_drawing_never_call_the_plant(tmp_path):
    loop = ready_made(forbidden)
    loop.validate()
    loop.replace("probe", SineProbe([50, 70], amplitude=0.05))
    loop.export(tmp_path / "loop.svg")
    assert "plant" in str(loop)
    assert "plant" in loop.to_networkx()


def test_replace_keeps_the_wiring_and_leaves_nothing_stale():
    loop, sine = ready_made(), SineProbe([50, 70], amplitude=0.1)
    loop.replace("probe", sine)
    assert_same(pz.simulate(loop, 2), pz.simulate(ready_made(probe=sine), 2))


def test_replace_turns_one_projection_into_the_other():
    loop = ready_made()
    loop.replace("x", TangentIntegrator(Box(0, 1), k=2, x0=[0.5, 0.5]))
    loop.replace("lambda", TangentIntegrator(Box(0, np.inf), k=2))
    assert_same(pz.simulate(loop, 2), pz.simulate(ready_made(projection="discontinuous"), 2))


def test_replace_takes_a_stock_block_made_by_the_same_diagram():
    loop = ready_made()
    loop.replace("mu", loop.LTI_SISO(1, [0.2, 1]))
    stock, ours = (pz.simulate(diagram, 2, dt=0.005)["mu"] for diagram in (loop, ready_made()))
    np.testing.assert_allclose(stock, ours, atol=1e-12)


def test_a_refused_replacement_changes_nothing():
    loop = ready_made()
    with pytest.raises(pz.DiagramError, match="cannot replace probe with a LowPass"):
        loop.replace("probe", LowPass(1))
    with pytest.raises(pz.DiagramError, match="did you mean 'probe'"):
        loop.replace("prob", LowPass(1))
    assert_same(pz.simulate(loop, 1), pz.simulate(ready_made(), 1))


def test_insert_feeds_every_reader_and_the_name_stays_with_the_true_value():
    loop = ready_made()
    loop.insert("g", Gain(2.0), "doubled")
    run = pz.simulate(loop, 300)
    np.testing.assert_array_equal(run["doubled"], 2 * run["g"])
    np.testing.assert_allclose(run.mean("lambda", last=1), [0.45], atol=1e-3)


def test_a_block_in_two_diagrams_keeps_its_place_and_its_function():
    class Bench:
        calls = 0

        def __call__(self, x):
            self.calls += 1
            return measure(x)

    first = ready_made(bench := Bench())
    copied = pz.Diagram().add(first["plant"], "other")
    assert (first["plant"].name, copied.name) == ("plant", "other")
    assert copied.fn is bench


def test_names_stay_as_typed():
    loop = pz.Diagram()
    names = ["$x_{1}$", "x_1", 'λ <"&">']
    (
        loop.add(loop.CONSTANT(1), names[0])
        >> loop.GAIN(2, name=names[1])
        >> loop.add(Gain(3), names[2])
    )
    for engine in ("compiled", "bdsim"):
        run = pz.simulate(loop, 1, dt=0.5, engine=engine)
        assert [run[name][-1, 0] for name in names] == [1, 2, 6]


def test_the_graph_has_ports_widths_and_an_order_that_respects_feedthrough():
    graph = ready_made().to_networkx()
    (edge,) = graph["x_hat"]["plant"].values()
    assert edge == {"output": "y", "input": "x", "signal": "x_hat", "width": 2, "feedthrough": True}
    order = nx.get_node_attributes(graph, "order")
    assert all(order[a] < order[b] for a, b, direct in graph.edges(data="feedthrough") if direct)
    assert graph.nodes["xi"]["parameters"] == {"tau": 0.2, "x0": 0.0}


def open_loop():
    loop = pz.Diagram()
    return loop, loop.CONSTANT([1, 2], name="c"), loop.add(Plant(forbidden, 2, 1), "plant")


MISTAKES = {
    "plant.x is not connected": lambda loop, c, plant: None,
    "x of plant is driven twice, by c and by d": lambda loop, c, plant: (
        c >> plant,
        loop.CONSTANT([0, 0], name="d") >> plant,
    ),
    "to plant.f, which is an output": lambda loop, c, plant: loop.connect(c, plant.f),
    "to plant.g, which is an output": lambda loop, c, plant: loop.wire(plant, g=c),
    "plant.f, which is an output": lambda loop, c, plant: setattr(plant, "f", c),
    "from plant.x, which is an input": lambda loop, c, plant: plant.x >> loop.GAIN(1),
    "plant.xx, which is not a port: did you mean 'x'": lambda loop, c, plant: loop.wire(
        plant, xx=c
    ),
    "plant.typo, which is not a port": lambda loop, c, plant: (
        c >> plant,
        setattr(plant, "typo", c),
    ),
    "no port or attribute 'gg'": lambda loop, c, plant: plant.gg,
    "Select": lambda loop, c, plant: plant.g[0],
    "plant has no input 3": lambda loop, c, plant: loop.connect(c, plant[3]),
    "outputs f, g": lambda loop, c, plant: plant >> loop.GAIN(1),
    r"d \(width 3\) to plant.x \(width 2\)": lambda loop, c, plant: (
        loop.CONSTANT([1, 2, 3], name="d") >> plant
    ),
    "'plant' is already taken": lambda loop, c, plant: loop.add(LowPass(1), "plant"),
    "'c' is already taken": lambda loop, c, plant: loop.signals(c=plant.f),
    "another diagram": lambda loop, c, plant: loop.connect(pz.Diagram().CONSTANT(1), plant),
    "is not a block": lambda loop, c, plant: loop.add(measure, "fn"),
    "picks channel 2 of a signal of width 2": lambda loop, c, plant: (
        c >> plant,
        c >> loop.add(Select(2)),
    ),
    "algebraic loop: plant -> twice -> plant": lambda loop, c, plant: (
        plant.g >> loop.add(Select([0, 0]), "twice") >> plant
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_wiring_mistake_is_named_before_the_run(message):
    loop, c, plant = open_loop()
    with pytest.raises(pz.DiagramError, match=message):
        MISTAKES[message](loop, c, plant)
        pz.simulate(loop, 1)


def test_a_width_mismatch_names_both_ends():
    with pytest.raises(pz.DiagramError, match=r"x_hat \(width 2\) to plant.x \(width 3\)"):
        ready_made(forbidden, n=3).validate()


def test_widths_go_round_a_feedback_loop():
    loop = pz.Diagram()
    y = loop.add(LowPass(1.0), "y")
    (loop.CONSTANT([2, 4, 6]) - y) >> y
    np.testing.assert_allclose(pz.simulate(loop, 20)["y"][-1], [1, 2, 3])


def test_a_block_may_feed_itself_or_another_twice():
    loop = pz.Diagram()
    y = loop.add(LowPass(1.0, x0=3), "y")
    y >> y
    loop.signals(square=y * y)
    assert pz.simulate(loop, 1)["square"][-1] == 9


def test_an_incomplete_diagram_still_has_a_graph():
    loop, *_ = open_loop()
    assert nx.get_node_attributes(loop.to_networkx(), "order") == {"c": None, "plant": None}


def test_a_long_chain_needs_no_recursion():
    loop = pz.Diagram()
    signal = loop.TIME()
    for _ in range(3000):
        signal = signal >> loop.add(Select(0))
    loop.signals(end=signal)
    assert pz.simulate(loop, 2, dt=1)["end"][-1] == 2
