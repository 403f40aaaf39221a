"""DynamicPlant, and stock transfer functions between probe and measurement."""

import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, DynamicPlant, Plant, Select, SquareProbe, Stack
from ppdzd_blocks.diagrams import Agent, Gains, centralized, decentralized, self_tuning
from ppdzd_blocks.diagrams.demos import building as demo_building

OPTIMUM = [1.25, 0.25]
TAU = 0.002


def lag(state, x):
    return (x - state) / TAU


def measure(state, x):
    return (state[0] - 2) ** 2 + (state[1] - 1) ** 2, [state[0] + state[1] - 1.5]


def loop_around(plant):
    return centralized(
        plant,
        Box([0, 0], [2, 2]),
        probe=SquareProbe([10, 20], amplitude=0.02),
        gains=Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.3),
        x0=[0.5, 0.5],
    )


def driven(plant, x, timed=False):
    diagram = pz.Diagram("open loop")
    plant = diagram.add(plant, "plant")
    diagram.wire(plant, x=diagram.CONSTANT(np.array(x, dtype=float)))
    if timed:
        diagram.wire(plant, w=diagram.TIME())
    diagram.signals(y=plant.y, f=plant.f)
    return diagram


def single(deriv, state0=0.0, **options):
    return DynamicPlant(deriv, lambda state, x: state[0], 1, 0, state0, **options)


@pytest.fixture(scope="module")
def compiled():
    return DynamicPlant(numba.njit(lag), numba.njit(measure), 2, 1, [0, 0], time_constant=TAU)


def test_loop_reaches_the_optimum_of_the_steady_state(compiled):
    loop = loop_around(compiled)
    run = pz.simulate(loop, T=30)
    assert run.mean("x", last=1) == pytest.approx(OPTIMUM, abs=0.01)
    assert run.mean("lambda", last=1) == pytest.approx([1.5], rel=0.02)
    assert run.low("x_hat").min() >= 0
    assert np.array_equal(pz.simulate(loop, T=30)["x"], run["x"])


def test_plain_compiled_and_interpreted_runs_agree(compiled):
    plain = DynamicPlant(lag, measure, 2, 1, [0, 0], time_constant=TAU)
    expected = pz.simulate(loop_around(compiled), T=0.05)
    for engine in ("compiled", "bdsim"):
        run = pz.simulate(loop_around(plain), T=0.05, engine=engine)
        assert run["f"] == pytest.approx(expected["f"], rel=1e-12)
        assert run["x"] == pytest.approx(expected["x"], rel=1e-12)


@pytest.mark.parametrize("wrap", [lambda fn: fn, numba.njit], ids=["plain", "njit"])
def test_a_forced_pendulum_follows_scipy(wrap):
    def pendulum(state, x, w):
        return state[1], x[0] + np.sin(w[0]) - state[1] - 4 * np.sin(state[0])

    cost = lambda state, x, w: state[0] + x[0] * w[0]  # noqa: E731
    plant = DynamicPlant(wrap(pendulum), cost, 1, 0, [1, 0], disturbance=1)
    run = pz.simulate(driven(plant, [0.5], timed=True), T=10, dt=0.01, method="ssprk3")
    exact = solve_ivp(
        lambda t, s: pendulum(s, [0.5], [t]), (0, 10), [1, 0], t_eval=run.t, rtol=1e-10, atol=1e-12
    )
    assert run["y"] == pytest.approx(exact.y.T, abs=1e-5)
    assert run["f"][:, 0] == pytest.approx(exact.y[0] + 0.5 * run.t, abs=1e-5)


def test_the_time_constant_sets_a_fixed_step_and_bounds_dt():
    diagram = driven(single(lambda state, x: (x - state) / 3, time_constant=3), [1])
    run = pz.simulate(diagram, T=15, method="ssprk3")
    assert run.steps == 100
    assert run["y"][:, 0] == pytest.approx(1 - np.exp(-run.t / 3), abs=0.01)
    with pytest.raises(pz.DiagramError, match=r"too long for plant.*time_constant = 3"):
        pz.simulate(diagram, T=15, dt=4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_steps_that_overshoot_fail_even_when_they_are_stable(unit):
    plant = single(lambda state, x: (unit * x - state) / 0.6)
    with pytest.raises(pz.SimulationError, match=r"overshoots at every step of 1 s.*time_constant"):
        pz.simulate(driven(plant, [1]), T=10_000, dt=1)


def test_a_reversing_probe_is_not_taken_for_overshoot():
    diagram = pz.Diagram("open loop")
    plant = diagram.add(single(lambda state, x: (x - state) / 0.6), "plant")
    diagram.wire(plant, x=diagram.add(SquareProbe([1], amplitude=1)).dither)
    assert pz.simulate(diagram, T=20, dt=0.5).steps == 40


def test_the_functions_may_change_their_arguments():
    def vandal(state, x):
        rate = x[0] - state[0]
        state[:], x[:] = 99, 99
        return rate

    plant = DynamicPlant(vandal, numba.njit(vandal), 1, 0, 0, time_constant=1)
    assert pz.simulate(driven(plant, [1]), T=20)["y"][-1] == pytest.approx([1])


def test_checking_and_drawing_call_nothing(tmp_path):
    calls = []
    spy = lambda state, x: calls.append(x)  # noqa: E731
    loop = loop_around(DynamicPlant(spy, spy, 2, 1, [0, 0]))
    loop.validate()
    loop.export(tmp_path / "loop.svg")
    assert not calls


@pytest.mark.parametrize(
    ("deriv", "measured", "message"),
    [
        (lambda s, x: [1, 2, 3], measure, "deriv returned 3 rates: return 2"),
        (lambda s, x: None, measure, "deriv returned something other than real numbers"),
        (lambda s, x: [0, np.nan], measure, r"deriv returned \[0, nan\] at the state"),
        (lambda s, x: 1 / 0, measure, "ZeroDivisionError"),
        (lag, lambda s, x: 1.0, r"measure must return the pair \(f, g\)"),
        (lag, lambda s, x: (1.0, [1, 2]), "g of length 2, not 1"),
    ],
)
def test_wrong_returns_are_named(deriv, measured, message):
    with pytest.raises(pz.SimulationError, match=message):
        pz.simulate(loop_around(DynamicPlant(deriv, measured, 2, 1, [0, 0])), T=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"deriv": 3}, r"give a function deriv\(state, x\)"),
        ({"deriv": lambda t, state, x: 0}, r"deriv takes \(t, state, x\)"),
        ({"measure": lambda state: 0}, r"give a function measure\(state, x\)"),
        ({"disturbance": 1}, r"give a function deriv\(state, x, w\)"),
        ({"state0": []}, "state0 is empty"),
        ({"state0": [0, np.nan]}, "give finite numbers"),
        ({"time_constant": 0}, "time_constant is 0"),
        ({"n": 0}, "n is 0"),
    ],
)
def test_wrong_arguments_are_refused(changes, message):
    given = {"deriv": lag, "measure": measure, "n": 2, "m": 1, "state0": [0, 0]}
    with pytest.raises(pz.DiagramError, match=message):
        DynamicPlant(**given | changes)


def test_a_decentralized_loop_takes_one_cost_for_each_agent():
    plant = DynamicPlant(
        lag, lambda s, x: ((s - [2, 1]) ** 2, s - [1.5, 3]), 2, 2, [0.5, 0.5], time_constant=TAU
    )
    loop = decentralized(
        plant,
        [Agent(name, Box(0, 2), [0.5], [i]) for i, name in enumerate("ab")],
        probe=SquareProbe([10, 20], amplitude=0.02),
        gains=Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.3),
    )
    run = pz.simulate(loop, T=20, dt=TAU / 2)
    assert run.mean("x", last=1) == pytest.approx([1.5, 1], abs=0.02)


def test_self_tuning_with_a_settling_time_converges_on_the_dynamic_building():
    """The demo's floor, with 150 kJ/K in each zone and a lag of two minutes in each coil."""
    uncooled, cooling = demo_building.thermal_model()
    cop, rating, (coldest, warmest) = demo_building.COP, demo_building.RATING, demo_building.COMFORT
    walls = np.linalg.inv(cooling / cop)
    A = np.block([[-walls / 150, -np.eye(8) / 150], [np.zeros((8, 8)), -np.eye(8) / 120]])
    B, warming = np.vstack([np.zeros((8, 8)), np.diag(cop) / 120]), -A[:, :8] @ uncooled
    plant = DynamicPlant(
        lambda state, power: A @ state + B @ power + warming,
        lambda state, power: (power.sum(), state[:8]),
        n=8,
        m=8,
        state0=[26] * 8 + [0] * 8,
        time_constant=120,
    )
    loop = self_tuning(
        plant, Box(0, rating), x0=rating / 2, period=60, settle=3600, limits=(coldest, warmest)
    )
    run = pz.simulate(loop, T=10 * 86400, dt=20)
    best = linprog(np.ones(8), -cooling, warmest - uncooled, bounds=[(0, r) for r in rating])
    power = run["x"][run.t > 8 * 86400]
    assert power.sum(axis=1) == pytest.approx(best.fun, rel=0.01)
    temperature = uncooled - power @ cooling.T
    assert coldest <= temperature.min() <= temperature.max() <= warmest + 0.05
    assert (run.low("x_hat") >= 0).all() and (run.high("x_hat") <= rating).all()


@pytest.fixture(scope="module")
def static():
    return Plant(lambda x: measure(x, x), 2, 1)


def test_self_tuning_waits_for_a_stock_second_order_sensor(static):
    loop = self_tuning(static, Box(0, 2), x0=[0.5, 0.5], settle=12)
    loop.insert("f", loop.LTI_SISO(1, [1, 1.2, 1]), "f_sensor")
    loop.insert("g", loop.LTI_SISO(1, [2, 1]), "g_sensor")
    assert pz.simulate(loop, T=3000, dt=0.1)["x"][-1] == pytest.approx(OPTIMUM, abs=0.01)


def test_stock_sensor_lags_leave_the_optimum_in_place(static):
    loop = loop_around(static)
    loop.insert("f", loop.LTI_SISO(1, [TAU, 1]), "f_sensor")
    loop.insert("g", loop.LTI_SISO(1, [TAU, 1]), "g_sensor")
    run = pz.simulate(loop, T=30, dt=TAU / 2)
    assert run.mean("x", last=1) == pytest.approx(OPTIMUM, abs=0.01)


def test_stock_actuator_lags_are_the_same_as_a_dynamic_plant(static, compiled):
    loop = pz.Diagram("actuators")
    probe = loop.add(SquareProbe([10, 20], amplitude=0.5), "probe")
    lagged, plant = loop.add(Stack(2), "lagged"), loop.add(static, "static")
    for i in range(2):
        channel = probe.dither >> loop.add(Select(i)) >> loop.LTI_SISO(1, [TAU, 1])
        loop.connect(channel, lagged[i])
    lagged >> plant
    dynamic = loop.add(compiled, "dynamic")
    loop.wire(dynamic, x=probe.dither)
    loop.signals(stock=plant.f, ours=dynamic.f)
    run = pz.simulate(loop, T=1)
    assert np.ptp(run["ours"]) > 5
    assert run["stock"] == pytest.approx(run["ours"], rel=1e-9)
