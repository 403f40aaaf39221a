"""The black box: what it may return, and what happens when it fails."""

import numba
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Plant, Select

both = pytest.mark.parametrize("wrap", [lambda fn: fn, numba.njit], ids=["plain", "compiled"])


def bench(fn, m=2, costs=1):
    """The plant with x = t as its input."""
    d = pz.Diagram()
    plant = d.TIME() >> d.add(Plant(fn, 1, m), "plant")
    plant.f >> d.add(Select(0, of=costs))
    d.signals(f=plant.f, g=plant.g)
    return d


@both
@pytest.mark.parametrize(
    ("fn", "f", "g"),
    [
        (lambda x: (x[0], [2 * x[0], 3.0]), [1], [2, 3]),
        (lambda x: (1, (2 * x[0], 3)), [1], [2, 3]),
        (lambda x: (x, np.array([[2], [3]], dtype=np.float32)), [1], [2, 3]),
        (lambda x: [np.float32(x[0]), np.float32(2)], [1], [2]),
        (lambda x: ((x[0], 4.0), x), [1, 4], [1]),
        (lambda x: x[0], [1], []),
        (lambda x: (x[0], np.zeros(0)), [1], []),
        (lambda x: (x[0], 4.0), [1, 4], []),
    ],
)
def test_numbers_come_in_any_container(wrap, fn, f, g):
    run = pz.simulate(bench(wrap(fn), len(g), len(f)), 1, dt=0.5)
    assert (run["f"][-1].tolist(), run["g"][-1].tolist()) == (f, g)
    assert run["g"].shape == (3, len(g))


def raises(x):
    if x[0] > 0.6:
        raise ZeroDivisionError("sensor lost")
    return x[0], np.zeros(2)


@both
@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (raises, "ZeroDivisionError: sensor lost"),
        (lambda x: (np.nan if x[0] > 0.6 else x[0], np.zeros(2)), "output f is nan"),
        (lambda x: (x[0], np.full(2, np.inf if x[0] > 0.6 else 0.0)), r"output g is \[inf, inf\]"),
        (lambda x: (x[0], np.zeros(1 if x[0] > 0.6 else 2)), "g of length 1, not 2"),
    ],
)
def test_a_failure_names_block_time_and_input_and_keeps_the_run(wrap, engine, fn, message):
    with pytest.raises(pz.SimulationError, match=message) as caught:
        pz.simulate(bench(wrap(fn)), 1, dt=0.25, engine=engine)
    error = caught.value
    assert str(error).startswith("plant failed at t = 0.75 with x = 0.75")
    assert (error.block, error.time, error.inputs["x"].tolist()) == ("plant", 0.75, [0.75])
    assert error.partial["f"][:, 0].tolist() == [0, 0.25, 0.5]
    assert isinstance(error.__cause__, ZeroDivisionError) == (fn is raises)


@both
@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: x[0], r"the pair \(f, g\)"),
        (lambda x: (x[0], 1.0), "g of length 1, not 2"),
        (lambda x: (np.zeros(3), np.zeros(2)), "f of length 3, not 1"),
        (lambda x: (1j, np.zeros(2)), "not real numbers"),
    ],
)
def test_a_wrong_shape_fails_at_once(wrap, fn, message):
    with pytest.raises(pz.SimulationError, match=message) as caught:
        pz.simulate(bench(wrap(fn)), 1)
    assert caught.value.partial.steps == 0


@pytest.mark.parametrize("g", [["1", "2"], [None, 1.0], [[1.0], 2.0], None, {0: 1.0, 1: 2.0}])
def test_what_is_not_numbers_is_not_converted(g):
    with pytest.raises(pz.SimulationError, match="not real numbers"):
        pz.simulate(bench(lambda x: (0.0, g)), 1)


@both
def test_the_function_may_change_its_input(wrap):
    def scribble(x):
        x[0] = -1.0
        return 0.0

    d = bench(wrap(scribble), 0)
    d.signals(x=d.blocklist[0])
    assert pz.simulate(d, 1, dt=1)["x"].tolist() == [[0], [1]]


def test_a_plain_function_is_never_compiled():
    level = [1.0]
    d = bench(lambda x: level[0], 0)
    assert pz.simulate(d, 1, dt=1)["f"][-1] == 1
    level[0] = 2.0
    assert pz.simulate(d, 1, dt=1)["f"][-1] == 2


@both
def test_a_disturbance_is_a_second_argument(wrap):
    d = pz.Diagram()
    plant = d.add(Plant(wrap(lambda x, w: x[0] * w[1] + w[0]), 1, 0, disturbance=2), "plant")
    d.wire(plant, x=d.TIME(), w=d.CONSTANT([1, 3]))
    assert pz.simulate(d, 2, dt=1, record="plant.f")["plant.f"][:, 0].tolist() == [1, 4, 7]


@pytest.mark.parametrize("arguments", [(3, 1, 1), (abs, 0, 1), (abs, 1, -1), (abs, 1.5, 1)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(pz.DiagramError, match="give"):
        Plant(*arguments)


@pytest.mark.parametrize("wrap", [lambda fn: fn, numba.njit], ids=["plain", "njit"])
def test_a_plant_may_fill_g_in_place_and_must_fill_all_of_it(wrap):
    def measure(x, w, g):
        g[0] = x[0] + w[0]
        if x[0] < 1.5:
            g[1] = -x[0]
        x[0] = 99  # its own copy
        return w[0] ** 2

    d = pz.Diagram()
    plant = d.add(Plant(wrap(measure), 1, 2, disturbance=1, in_place=True), "plant")
    d.wire(plant, x=d.TIME(name="x"), w=d.CONSTANT(3.0))
    d.signals(f=plant.f, g=plant.g)
    run = pz.simulate(d, 1, dt=0.5)
    assert np.c_[run["x"], run["f"], run["g"]].tolist() == [[t, 9, t + 3, -t] for t in (0, 0.5, 1)]
    with pytest.raises(pz.SimulationError, match=r"t = 1\.5 .* g is \[4\.5, nan\]"):
        pz.simulate(d, 2, dt=0.5)


def test_an_in_place_function_of_the_wrong_form_is_refused():
    with pytest.raises(pz.DiagramError, match=r"give a function fn\(x, g\)"):
        Plant(lambda x: 0.0, 1, 1, in_place=True)
    d = pz.Diagram()
    d.TIME() >> d.add(Plant(lambda x, g: (0.0, g), 1, 2, in_place=True))
    with pytest.raises(pz.SimulationError, match="fill g, and return the cost alone"):
        pz.simulate(d, 1)
