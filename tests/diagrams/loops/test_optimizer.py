"""The Optimizer's options and ports, against optima that are known in closed form or from SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, Delay, LowPass, Plant, Polytope, ProductSet
from ppdzd_blocks.diagrams import Controller, Optimizer, adaptive


def bowl(x):
    return (x[0] - 0.7) ** 2 + 2 * (x[1] - 0.4) ** 2, [x[0] + x[1] - 0.8]


BEST, MULTIPLIER = [0.5, 0.3], 0.4


def controller(hard_set=None, m=1, x0=(0.2, 0.2), seed=0, **options):
    return Controller.of(Optimizer(hard_set or Box(0, 1), m, x0=x0, seed=seed, **options))


def drive(one, measure, steps):
    """The inputs that were applied."""
    applied = []
    for _ in range(steps):
        applied.append(one.ask())
        one.tell(*measure(applied[-1]))
    return np.array(applied)


def test_it_finds_a_known_optimum_and_its_multiplier():
    run = pz.simulate(adaptive(Plant(bowl, 2, 1), Box(0, 1), x0=[0.2, 0.2]), T=40)
    assert np.allclose(run["x"][-1], BEST, atol=1e-6)
    assert np.allclose(run["lambda"][-1], MULTIPLIER, atol=1e-4)
    assert np.allclose(run["g"][-1], 0, atol=1e-4)
    assert run["f"][-1] == pytest.approx(0.06, abs=1e-4)


def test_the_plant_may_be_a_diagram():
    plant = pz.Diagram()
    inner = plant.input("x") >> plant.add(Plant(bowl, 2, 1))
    plant.output("f", inner.f)
    plant.output("g", inner.g)
    run = pz.simulate(adaptive(plant, Box(0, 1), x0=[0.2, 0.2]), T=40)
    assert np.allclose(run["x"][-1], BEST, atol=1e-6)


def test_a_controller_takes_the_same_steps_as_a_simulation():
    loop = adaptive(Plant(bowl, 2, 1), Box(0, 1), x0=[0.2, 0.2], seed=0)
    run = pz.simulate(loop, T=30, points="all")
    assert np.array_equal(run["x_hat"][:30], drive(controller(), bowl, 30))


def test_it_follows_rosenbrocks_valley():
    one = controller(Box(-2, 2), 0, [-1.2, 1])
    drive(one, lambda x: (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,), 300)
    assert np.allclose(one.x, 1, atol=1e-3)


def test_an_equality_and_an_inequality_in_hock_and_schittkowskis_problem_71():
    one = controller(Box(1, 5), 2, [1, 5, 5, 1], limits=([25, 40], [np.inf, 40]))
    drive(one, lambda x: (x[0] * x[3] * x[:3].sum() + x[2], [x.prod(), x @ x]), 100)
    assert np.allclose(one.x, [1, 4.742999, 3.821150, 1.379408], atol=1e-4)
    assert np.allclose(one.multipliers, [0.552294, 0, 0.161469], atol=1e-3)


@pytest.mark.parametrize("factors", [(1e3, 1e-3, 1e3), (1e-3, 1e3, 1e-3)])
def test_units_do_not_matter(factors):
    a, b, c = factors
    plain = drive(controller(), bowl, 12)
    one = controller(Box(0, a), x0=[0.2 * a] * 2)
    scaled = drive(one, lambda x: (b * bowl(x / a)[0], c * np.array(bowl(x / a)[1])), 12)
    assert np.allclose(scaled / a, plain, atol=1e-5)


SETS = {
    "ball": (Ball([0, 0, 0], 1), lambda x: [1 - x @ x]),
    "polytope": (
        Polytope(np.r_[-np.eye(3), [[1, 1, 1]]], [0, 0, 0, 1]),
        lambda x: [*x, 1 - sum(x)],
    ),
    "product": (
        ProductSet(Ball([0, 0], 0.5), Box([0], [0.2])),
        lambda x: [0.25 - x[:2] @ x[:2], x[2], 0.2 - x[2]],
    ),
    "pinned": (Box([0, 0.1, 0], [1, 0.1, 1]), lambda x: [*x, *(1 - x), x[1] - 0.1, 0.1 - x[1]]),
    "unbounded": (Box(-np.inf, np.inf), lambda x: [1]),
}


@pytest.mark.parametrize("name", SETS)
def test_every_kind_of_hard_set(name):
    hard_set, room = SETS[name]

    def measure(x):
        return float([1, 2, 4] @ (x - [1.5, 0.6, 0.5]) ** 2), [x[0] - x[1] - 0.3]

    one = controller(hard_set, x0=[0.1] * 3)
    applied = drive(one, measure, 80)
    limits = {"type": "ineq", "fun": lambda x: [*room(x), -measure(x)[1][0]]}
    found = minimize(lambda x: measure(x)[0], [0.1] * 3, constraints=limits, tol=1e-12)
    assert np.allclose(one.x, found.x, atol=1e-3)
    assert min(min(room(u)) for u in applied) >= 0


def test_maximize():
    one = controller(maximize=True)
    drive(one, lambda x: (-bowl(x)[0], bowl(x)[1]), 40)
    assert np.allclose(one.x, BEST, atol=1e-5)


def test_max_move_and_amplitude_are_never_exceeded():
    rng, one, rows = np.random.default_rng(0), controller(max_move=0.01, amplitude=0.02), []
    for _ in range(300):
        rows.append([one.ask(), one.x])
        f, g = bowl(rows[-1][0])
        one.tell(f + 0.001 * rng.normal(), g)
    applied, x = np.swapaxes(rows, 0, 1)
    assert np.abs(np.diff(x, axis=0)).max() <= 0.01 + 1e-12
    assert np.abs(applied - x).max() <= 0.02 + 1e-12
    assert np.allclose(x[-1], BEST, atol=0.02)


def test_an_actuator_that_rounds():
    one = controller(resolution=0.01)
    drive(one, lambda x: bowl(np.round(x, 2)), 400)
    assert np.allclose(one.x, BEST, atol=0.01)


def test_a_delay():
    loop = adaptive(Plant(bowl, 2, 1), Box(0, 1), x0=[0.2, 0.2], delay=4)
    loop.insert("x_hat", Delay(4), "arrived")
    assert np.allclose(pz.simulate(loop, T=150)["x"][-1], BEST, atol=1e-4)


def test_each_input_is_held_until_the_plant_has_settled():
    loop = adaptive(Plant(bowl, 2, 1), Box(0, 1), x0=[0.2, 0.2], settle=3)
    loop.insert("f", LowPass(0.25), "slow")
    assert np.allclose(pz.simulate(loop, T=400, dt=0.05)["x"][-1], BEST, atol=0.01)
    held = drive(controller(settle=3), bowl, 40).reshape(10, 4, 2)
    assert np.array_equal(held, held[:, [0] * 4])
    assert len(np.unique(held[:, 0, 0])) > 7


@pytest.mark.parametrize("jacobian", [[[1.2, 0.8]], [[-1, 3]]])
def test_a_wrong_jacobian_is_unlearnt(jacobian):
    one = controller(jacobian=jacobian)
    drive(one, bowl, 80)
    assert np.allclose(one.x, BEST, atol=1e-4)


def test_a_jacobian_and_a_known_cost_work_before_every_input_has_been_probed():
    rng = np.random.default_rng(0)
    row = rng.uniform(0.5, 1.5, 40)
    rough = [-row * rng.uniform(0.8, 1.2, 40)]
    one = controller(Box(-1, 1), 1, np.zeros(40), jacobian=rough, known_cost=lambda x: x @ x)
    drive(one, lambda x: (None, [10 - row @ x]), 15)
    assert row @ one.x == pytest.approx(10, rel=0.01)
    assert one.x @ one.x == pytest.approx(100 / (row @ row), rel=0.05)
    assert one.skipped == 0


def test_a_known_cost_that_is_not_a_number_is_reported():
    with pytest.raises(pz.SimulationError, match="known_cost is not finite"):
        controller(known_cost=lambda x: np.nan).ask()


def test_each_context_gets_its_own_optimum():
    rng, one, errors = np.random.default_rng(0), controller(m=0, x0=[0.5], context=1), []
    for _ in range(3000):
        w = rng.uniform(200, 300)
        best = 0.5 + 0.3 * np.sin(w / 15)
        u = one.ask(context=w)
        errors.append(abs(one.x[0] - best))
        one.tell((u[0] - best) ** 2 + w / 100 + 0.001 * rng.normal())
    assert np.mean(errors[2000:]) < 0.03  # no one input does better than 0.19


def test_safe_keeps_the_probe_within_the_limits():
    rng, broken = np.random.default_rng(0), {}
    for safe in (False, True):
        one = controller(safe=safe)
        applied = drive(one, lambda x: (bowl(x)[0], bowl(x)[1] + 0.003 * rng.normal(size=1)), 1500)
        broken[safe] = np.mean(applied[100:].sum(axis=1) > 0.8)
        assert np.allclose(one.x, BEST, atol=0.03)
    assert broken[True] < 0.01 < 0.2 < broken[False]


def test_bounds_narrow_the_box_at_once_and_only_while_they_are_given():
    one = controller()
    drive(one, bowl, 30)
    assert one.ask(upper=[0.3, 1])[0] <= 0.3
    assert drive(one, bowl, 30)[:, 0].max() <= 0.3
    assert np.allclose(one.x, [0.3, 0.4], atol=1e-4)
    assert one.ask(lower=[0, 2], upper=None)[1] == 1  # the hard set outranks them
    one.ask(lower=None)
    drive(one, bowl, 40)
    assert np.allclose(one.x, BEST, atol=1e-4)
    with pytest.raises(pz.SimulationError, match="keep each lower bound at most its upper"):
        one.ask(lower=0.6, upper=0.4)


def test_one_wired_bound_serves_all_inputs():
    loop = adaptive(Plant(bowl, 2, 1), Box(0, 1), x0=[0.2, 0.2])
    loop.wire("optimizer", upper=loop.CONSTANT(0.25))
    assert np.allclose(pz.simulate(loop, T=30)["x"][-1], 0.25)


def test_enable_holds_x_with_no_probe_and_ignores_the_readings():
    one = controller()
    drive(one, bowl, 6)
    held = one.ask(enable=0)
    assert np.array_equal(drive(one, lambda x: (1e6, [1e6]), 50), [held] * 50)
    assert np.array_equal(one.x, held)
    one.ask(enable=1)
    drive(one, bowl, 30)
    assert np.allclose(one.x, BEST, atol=1e-4)


def test_it_works_around_an_actuator_that_reports_a_limit_of_its_own():
    one = controller()
    for _ in range(200):
        did = np.minimum(one.ask(), [0.45, 1])
        one.tell(*bowl(did), applied=did)
    assert np.allclose(did, [0.45, 0.35], atol=0.005)


def test_it_goes_to_the_fallback_while_there_are_no_readings():
    loop = adaptive(Plant(bowl, 2, 1), Box(0, 1), x0=[0.2, 0.2], fallback=[0.1, 0.0])
    out = loop.STEP(T=40, off=1, on=0) + loop.STEP(T=60)
    loop.wire("optimizer", valid=out)
    run = pz.simulate(loop, T=100, points="all")
    assert np.array_equal(run["x_hat"][45:60], [[0.1, 0.0]] * 15)
    assert np.allclose(run["x"][-1], BEST, atol=1e-4)


def test_a_checkpoint_goes_on_bit_for_bit(tmp_path):
    noise, rows = np.random.default_rng(0).normal(size=(200, 2)), []
    first = Controller.of(
        Optimizer(Ball([0, 0], 1), 1, x0=[0.2, 0.2], context=1, delay=1, settle=1)
    )

    def step(one, k):
        u = one.ask(context=np.sin(k / 9))
        one.tell(bowl(u)[0] + 0.01 * noise[k, 0], bowl(u)[1] + 0.01 * noise[k, 1:])
        return u

    for k in range(101):
        step(first, k)
    first.save(tmp_path / "saved.json")
    for one in (first, Controller.load(tmp_path / "saved.json")):
        rows.append([step(one, k) for k in range(101, 200)])
    assert np.array_equal(*rows)


def test_controllers_probe_differently_unless_they_share_a_seed():
    a, b, c, d = (drive(controller(seed=seed), bowl, 5) for seed in (None, None, 7, 7))
    assert not np.array_equal(a, b)
    assert np.array_equal(c, d)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [2, 0]}, "x0 = .* is outside the hard set"),
        ({"fallback": [2, 0]}, "fallback = .* is outside the hard set"),
        ({"x0": np.zeros(501)}, "number of inputs"),
        ({"m": 10**9}, "m "),
        ({"context": -1}, "context"),
        ({"delay": 10**9}, "delay"),
        ({"jacobian": np.ones((2, 2))}, "a row for each of the 1 measurements"),
        ({"jacobian": [[np.nan, 1]]}, "jacobian"),
        ({"known_cost": 3}, "give a function of x"),
        ({"amplitude": 0.01, "resolution": 0.1}, "raise the amplitude"),
        ({"limits": ([0, 0, 0], 1)}, "lower limit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pz.DiagramError, match=message):
        Optimizer(Box(0, 1), **{"m": 1, "x0": [0.2, 0.2], **options})


def test_an_input_that_runs_away_is_reported():
    with pytest.raises(pz.SimulationError, match="no minimum"):
        drive(controller(Box(-np.inf, np.inf), 0, [1e29]), lambda x: (x[0],), 200)
