"""Diagrams as blocks: ports, paths, edits, enable and reset."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Actuator, Box, Delay, LowPass, Noise, Plant, Select, Washout


def smooth():
    d = pz.Diagram("smooth")
    u = d.input("u")
    first, second = d.add(LowPass(0.1), "first"), d.add(LowPass(0.5), "second")
    u >> first >> second
    d.output("y", second)
    return d


def step_response(t, a=0.1, b=0.5):
    return 1 - (a * np.exp(-t / a) - b * np.exp(-t / b)) / (a - b)


def last(d, name, T=1.0, **options):
    return pz.simulate(d, T, **{"dt": 0.002, "method": "ssprk3", **options})[name][-1]


class Counter(pz.Block):
    outputs = {"y": 1}
    period = 0.125

    def update(self, state):
        state += 1


def test_copies_are_independent_of_each_other_and_of_the_original():
    d, inside = pz.Diagram(), smooth()
    left, right = d.add(inside, "left"), d.add(inside, "right")
    d.CONSTANT(1.0) >> left
    d.wire(right, u=d.CONSTANT(2.0))
    d.set("right.second", tau=2.0)
    inside.set("first", tau=9.0)
    assert last(d, "left.y") == pytest.approx(step_response(1), rel=1e-6)
    assert last(d, "right") == pytest.approx(2 * step_response(1, b=2), rel=1e-6)
    assert last(d, "left.first") == pytest.approx(1 - np.exp(-10), rel=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_paths_reach_any_depth(engine):
    middle = pz.Diagram()
    middle.output("y", 3 * (middle.input("u") >> middle.add(smooth(), "deep")))
    d = pz.Diagram()
    d.CONSTANT(1.0) >> d.add(middle, "mid")
    d.replace("mid.deep.first", LowPass(0.2))
    d.insert("mid.deep.y", d.GAIN(2), "doubled")
    d.describe("mid.deep.second", unit="V")
    run = pz.simulate(d, 1, dt=0.01, method="ssprk3", engine=engine)
    assert run["mid.y"][-1] == pytest.approx(6 * step_response(1, a=0.2), rel=1e-5)
    assert run.info["mid.deep.second"].unit == run.info["mid.deep.y"].unit == "V"


def test_a_plant_object_is_shared_and_never_cloned():
    class Rig:
        calls = 0

        def __call__(self, x):
            self.calls += 1
            return x[0]

    rig, inside, d = Rig(), pz.Diagram(), pz.Diagram()
    inside.output("f", (inside.input("x") >> inside.add(Plant(rig, 1, 0))).f)
    for name in "ab":
        d.CONSTANT(1.0) >> d.add(inside, name)
    pz.simulate(copy.copy(d), 1, dt=0.25)
    assert rig.calls == 2 * 5


def test_an_input_with_a_default_may_stay_unwired():
    inside = pz.Diagram()
    u = inside.input("u")
    inside.output("y", u + inside.input("bias", default=5) + inside.input("echo", default=u))
    d = pz.Diagram()
    d.CONSTANT([1.0, 2.0]) >> d.add(inside, "s")
    assert last(d, "s").tolist() == [7, 9]
    d.wire("s", bias=d.CONSTANT(0.0), echo=d.CONSTANT(10.0))
    assert last(d, "s").tolist() == [11, 12]
    d.disconnect("s", "bias")
    assert last(d, "s").tolist() == [16, 17]


def test_a_subsystem_and_a_block_can_replace_each_other():
    d = pz.Diagram()
    d.CONSTANT(1.0) >> d.add(LowPass(1.0), "lag") >> d.add(d.GAIN(2), "out")
    d.replace("lag", smooth())
    assert last(d, "out") == pytest.approx(2 * step_response(1), rel=1e-6)
    d.set("lag.second", tau=1.0)
    d["out"] >> d.add(d["lag"], "again")
    assert d["again.second"].tau == 1
    d.delete_block("again")
    d.replace("lag", LowPass(0.5))
    assert last(d, "out") == pytest.approx(2 * (1 - np.exp(-2)), rel=1e-6)
    assert list(pz.simulate(d, 1)) == ["out", "lag"]


def test_a_subsystem_built_from_arguments_takes_others_and_keeps_its_edits():
    class Lags(pz.Diagram):
        def __init__(self, tau, stages=1):
            super().__init__("lags")
            signal = self.input("u")
            for i in range(stages):
                signal = signal >> self.add(LowPass(tau * 5**i), f"lag{i}")
            self.output("y", signal)

    d = pz.Diagram()
    d.CONSTANT(1.0) >> d.add(Lags(1.0), "s")
    d.insert("s.lag0", d.GAIN(2), "doubled")
    d.set("s", tau=0.5)
    assert last(d, "s") == pytest.approx(2 * (1 - np.exp(-2)), rel=1e-6)
    d.delete_block("doubled")
    d.set("s", tau=0.1, stages=2)
    assert last(d, "s") == pytest.approx(step_response(1), rel=1e-6)


def gated(**controls):
    inside = pz.Diagram()
    u = inside.input("u")
    inside.output("area", inside.CONSTANT(1.0) >> inside.INTEGRATOR(x0=10))
    inside.output("count", inside.add(Counter()))
    inside.output("through", u)
    inside.output("picked", u >> inside.add(Select(0)))
    d = pz.Diagram()
    d.wire(d.add(inside, "s"), u=d.TIME(), **{k: make(d) for k, make in controls.items()})
    return d


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_enable_holds_states_and_outputs(method):
    d = gated(enable=lambda d: d.STEP(T=1, off=1, on=0) + d.STEP(T=3))
    run = pz.simulate(d, 4, dt=0.125, method=method, points="all")
    assert run["s.area"][:, 0] == pytest.approx(10 + np.minimum(run.t, 1) + (run.t - 3).clip(0))
    assert run["s.count"][-1] == 16
    paused = (run.t >= 1) & (run.t < 3)
    for name in ("s.through", "s.picked"):
        assert np.ptp(run[name][paused]) == 0 and 0.875 <= run[name][paused][0] <= 1
        assert np.array_equal(run[name][~paused, 0], run.t[~paused])


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_reset_restarts_on_each_rise(method):
    d = gated(reset=lambda d: d.WAVEFORM("square", freq=1))
    run = pz.simulate(d, 2.75, dt=0.125, method=method, points="all")
    assert run["s.area"][:, 0] == pytest.approx(10 + run.t % 1)
    assert np.array_equal(run["s.count"][:, 0], run.t % 1 * 8)


def test_an_outer_gate_rules_an_inner_one():
    middle = gated(enable=lambda d: d.STEP(T=1))
    middle.output("y", middle.signal("s.area"))
    d = pz.Diagram()
    d.wire(d.add(middle, "m"), enable=d.STEP(T=4, off=1, on=0), reset=d.STEP(T=2.5))
    run = pz.simulate(d, 5, dt=0.125, points="all")
    expected = np.where(run.t < 2.5, (run.t - 1).clip(0), (run.t - 2.5).clip(0, 1.5))
    assert run["m.y"][:, 0] == pytest.approx(10 + expected)


def test_a_subsystem_that_starts_disabled_holds_an_input_inside_the_hard_set():
    inside, seen = pz.Diagram(), []
    inside.output("y", inside.input("x") >> inside.add(Actuator(Box(1, 9))))
    d = pz.Diagram()
    d.wire(d.add(inside, "s"), x=d.TIME() + 2, enable=d.STEP(T=1))
    d["s"] >> d.add(Plant(lambda x: seen.append(x[0]) or 0.0, 1, 0))
    pz.simulate(d, 1.5, dt=0.5)
    assert seen == [2, 2, 3, 3.5]


KINDS = [
    lambda d: LowPass(0.3),
    lambda d: Washout(0.4),
    lambda d: Noise(0.1, 0.05),
    lambda d: Delay(0.1),
    lambda d: d.GAIN(-0.7),
    lambda d: d.INTEGRATOR(x0=0.5),
    lambda d: d.SUM("+-"),
]


@st.composite
def graphs(draw):
    """Blocks that each read earlier ones, or any lag; and those that go into a subsystem."""
    kinds = draw(st.lists(st.integers(0, len(KINDS) - 1), min_size=2, max_size=7))
    lags = [i for i, kind in enumerate(kinds) if kind in (0, 5)]
    sources = [
        [draw(st.sampled_from([-1, *range(i), *lags])) for _ in range(1 + (kind == 6))]
        for i, kind in enumerate(kinds)
    ]
    return kinds, sources, draw(st.sets(st.integers(0, len(kinds) - 1), min_size=1))


def wired(kinds, sources, wrapped):
    d, part = pz.Diagram(), pz.Diagram()
    blocks = {-1: d.WAVEFORM("sine", freq=2)}
    for i, kind in enumerate(kinds):
        home = part if i in wrapped else d
        blocks[i] = home.add(KINDS[kind](home), f"b{i}")
    wires = [(j, i, port) for i, own in enumerate(sources) for port, j in enumerate(own)]
    entering = {j for j, i, _ in wires if i in wrapped and j not in wrapped}
    ports = {j: part.input(f"from{j + 1}") for j in entering}
    for j, i, port in wires:
        if i in wrapped:
            part.connect(ports.get(j, blocks[j]), blocks[i][port])
    for i in wrapped:
        part.output(f"y{i}", blocks[i])
    if wrapped:
        d.wire(d.add(part, "part"), **{f"from{j + 1}": blocks[j] for j in entering})
    for j, i, port in wires:
        if i not in wrapped:
            d.connect(d.signal(f"part.y{j}") if j in wrapped else blocks[j], blocks[i][port])
    return d


@settings(max_examples=40)
@given(graphs())
def test_wrapping_any_part_changes_no_bit(graph):
    kinds, sources, wrapped = graph
    flat = pz.simulate(wired(kinds, sources, set()), 0.5, dt=0.01)
    nested = pz.simulate(wired(kinds, sources, wrapped), 0.5, dt=0.01)
    for i in range(len(kinds)):
        assert np.array_equal(flat[f"b{i}"], nested[f"part.b{i}" if i in wrapped else f"b{i}"])


def test_copies_draw_noise_of_their_own():
    inside, d = pz.Diagram(), pz.Diagram()
    inside.output("y", inside.CONSTANT(0.0) >> inside.add(Noise(1.0, 0.001), "noise"))
    for name in "abc":
        d.add(inside, name)
    run = pz.simulate(d, 2, points="all")
    assert np.abs(np.corrcoef([run[name][:, 0] for name in "abc"]) - np.eye(3)).max() < 0.1


def narrow():
    d = pz.Diagram()
    d.output("y", d.input("u", width=2))
    return d


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda d: d.validate(), r"input left\.u is not connected: wire"),
        (lambda d: d.wire("left", v=d.TIME()), r"left\.v, which is not a port: choose from u"),
        (lambda d: d["left"].z, "left has no port or attribute 'z': choose from u"),
        (lambda d: d.set("left.secnd", tau=1), "did you mean 'left.second'"),
        (lambda d: d.set("left.second", tua=1), "left.second: .* did you mean 'tau'"),
        (lambda d: d.set("left.second", tau=-1), "left.second: tau is -1: give a positive"),
        (lambda d: d.set("left", tau=1), "set a block inside it, such as 'left.first'"),
        (lambda d: d.signal("left.third"), "no signal 'left.third'"),
        (lambda d: d.add(d, "again"), "to itself: add it to another"),
        (lambda d: d.add(smooth(), "left"), "'left' is already taken"),
        (lambda d: d.disconnect("left", "u"), r"left\.u has no wire"),
        (lambda d: d.input("name"), "cannot be called 'name'"),
        (lambda d: d.output("left", d.TIME()), "'left' is already taken"),
        (lambda d: [d.TIME() >> d["left"] for _ in "12"] and d.validate(), "u of left is driven"),
        (
            lambda d: (d.TIME() >> d.replace("left", narrow())).bd.validate(),
            r"\(width 1\) to left\.u \(width 2\): wire 2",
        ),
    ],
)
def test_a_mistake_names_the_path_and_the_remedy(mistake, message):
    d = pz.Diagram()
    d.add(smooth(), "left")
    with pytest.raises(pz.DiagramError, match=message):
        mistake(d)
