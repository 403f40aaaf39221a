import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Ball,
    Box,
    Delay,
    DynamicPlant,
    HardSet,
    Noise,
    Plant,
    Polytope,
    ProductSet,
)
from ppdzd_blocks.diagrams import self_tuning

known = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("tuning_problems.py"))))
HS76 = known.NAMED["HS76"]


def corner(x):
    """On the unit square its optimum is (1, 0.5), with the multiplier 1."""
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


def corner_loop(fn=corner, **options):
    return self_tuning(Plant(fn, 2, 1), Box(0, 1), x0=[0.2, 0.2], **options)


def with_clock(fn):
    calls = itertools.count()
    return lambda x: fn(x, next(calls))


@pytest.fixture(scope="module")
def feeder():
    return known.voltage()


def test_finds_the_optimum_and_its_multiplier_with_one_call_a_period():
    seen = []
    run = pz.simulate(corner_loop(lambda x: seen.append(x) or corner(x), period=0.1), T=40)
    assert len(seen) == 401
    assert np.min(seen) >= 0 and np.max(seen) <= 1
    assert run["x"][-1] == pytest.approx([1, 0.5], abs=1e-6)
    assert run["lambda"][-1] == pytest.approx([1], abs=1e-5)
    assert run["xi"][-1] == pytest.approx([-1, 0], abs=1e-5)
    assert run["mu"][-1] == pytest.approx([0], abs=1e-6)


@pytest.mark.parametrize("units", [None, 0])
@pytest.mark.parametrize("name", known.NAMED)
def test_known_problems_in_any_units(name, units):
    assert known.count(known.NAMED[name], 1500, units=units) <= 800


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_random_convex_problems(first):
    for seed in range(first, first + 25):
        units = seed if seed % 3 == 0 else None
        assert known.count(known.random_convex(seed), 1000, units=units) <= 800, seed


def test_voltage_control(feeder):
    assert feeder.settled_after(known.set_points(known.voltage_loop(), 4000)) <= 200


def test_follows_a_load_step_and_recovers_from_an_infeasible_load(feeder):
    assert known.after_change(feeder, known.voltage(1.1), 405, 400) <= 200
    assert known.after_change(known.voltage(1.4), feeder, 1005, 600) <= 400


@pytest.mark.parametrize(("sigma", "error", "violation"), [(0.1, 0.05, 0.002), (0.5, 0.2, 0.01)])
def test_the_papers_noise(feeder, sigma, error, violation):
    for seed in range(2):
        assert np.less(known.under_noise(feeder, sigma, seed), (error, violation)).all()


@pytest.mark.parametrize("samples", range(1, 6))
def test_a_declared_delay(feeder, samples):
    assert known.with_delay(feeder, samples, 1000) <= 200


def test_a_settling_time_and_a_delay_together():
    plant = DynamicPlant(lambda s, x: x - s, lambda s, x: corner(s), n=2, m=1, state0=[0, 0])
    loop = self_tuning(plant, Box(0, 1), x0=[0.2, 0.2], settle=6, delay=3)
    loop.insert("x_hat", Delay(3), "arrived")
    run = pz.simulate(loop, T=1800, dt=0.5)
    assert run["x"][-1] == pytest.approx([1, 0.5], abs=0.01)


def test_it_measures_the_noise():
    loop = corner_loop()
    loop.insert("f", Noise(0.02, period=1), "noisy f")
    loop.insert("g", Noise(0.005, period=1), "noisy g")
    run = pz.simulate(loop, T=6000)
    assert run.mean("sigma", last=5000) == pytest.approx([0.02, 0.005], rel=0.15)
    assert run["x"][-1] == pytest.approx([1, 0.5], abs=0.02)


FAULTS = {
    "coarse sensors": lambda y, k, rng: np.round(y, 2),
    "single precision": lambda y, k, rng: y.astype(np.float32),
    "noise that starts late": lambda y, k, rng: y + (k > 500) * 0.003 * rng.normal(size=4),
    "rare spikes": lambda y, k, rng: y + (k % 211 == 210) * 100,
    "a burst of nonsense": lambda y, k, rng: y + (200 < k < 260) * 1e30 * rng.normal(size=4),
    "sensors stuck at first": lambda y, k, rng: y * (k > 300),
    "a drifting cost": lambda y, k, rng: y + np.array([0.01 * k, 0, 0, 0]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_measurements(fault):
    rng = np.random.default_rng(0)

    def fn(x, k):
        f, g = HS76.fn(x)
        y = FAULTS[fault](np.array([f, *g]), k, rng)
        return y[0], y[1:]

    f, g = HS76.fn(pz.simulate(HS76.loop(with_clock(fn)), T=3000).mean("x", last=500))
    assert f == pytest.approx(HS76.best, rel=0.01)
    assert max(g) < 0.01


def test_an_actuator_that_rounds():
    def fn(x):
        return np.sum((np.round(x, 2) - 0.3) ** 4), []

    loop = self_tuning(Plant(fn, 3, 0), Box(-3, 3), x0=[-2, 0, 2], resolution=0.01)
    assert pz.simulate(loop, T=1000).mean("x", last=400) == pytest.approx([0.3] * 3, abs=0.03)


def test_it_wakes_after_a_long_rest():
    fn = with_clock(lambda x, k: (np.sum((x - (0.3 if k < 30_000 else -0.6)) ** 2), []))
    run = pz.simulate(self_tuning(Plant(fn, 2, 0), Box(-1, 1), x0=[0, 0]), T=30_200)
    assert run["x"][-1] == pytest.approx([-0.6, -0.6], abs=1e-3)


def test_it_rests_where_the_cost_and_its_gradient_vanish():
    def fn(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, []

    run = pz.simulate(self_tuning(Plant(fn, 2, 0), Box(-2, 2), x0=[-1.2, 1]), T=20_000)
    assert run.high("f")[run.t > 1000].max() < 1e-9


def test_a_cost_with_no_minimum_is_reported():
    loop = self_tuning(Plant(lambda x: x[0], 1, 0), Box(-np.inf, 0), x0=[0])
    with pytest.raises(pz.SimulationError, match="no minimum"):
        pz.simulate(loop, T=2000)


def test_contradictory_constraints_meet_half_way():
    loop = self_tuning(Plant(lambda x: (x[0], [x[0] + 1, 1 - x[0]]), 1, 2), Box(-3, 3), x0=[2])
    run = pz.simulate(loop, T=2000)
    assert run["mu"][-1] == pytest.approx([1, 1], abs=1e-3)
    assert run.high("lambda").max() <= 101


def test_largest_amplitude_and_move():
    loop = corner_loop(amplitude=[0.004, 0.002], max_move=0.02)
    loop.insert("f", Noise(0.003, period=1), "noisy")
    run = pz.simulate(loop, T=3000, points="all")
    assert np.abs(run["x_hat"] - run["x"]).max(axis=0) == pytest.approx([0.004, 0.002])
    assert np.abs(np.diff(run["x"], axis=0)).max() == pytest.approx(0.02)
    assert run["x"][-1] == pytest.approx([1, 0.5], abs=0.02)


def test_a_scale_keeps_a_wide_box_from_being_explored():
    def fn(x):
        return np.cosh(x - 1).sum(), []

    loop = self_tuning(Plant(fn, 2, 0), Box(-1e6, 1e6), x0=[0, 3], scale=2)
    run = pz.simulate(loop, T=400)
    assert run["x"][-1] == pytest.approx([1, 1], abs=1e-4)
    assert np.abs(run["x_hat"]).max() < 3.1


def test_maximize_within_limits():
    plant = Plant(lambda x: (x[0] * x[1], [x[0] + x[1], x[0]]), 2, 2)
    loop = self_tuning(plant, Box(0, 5), x0=[1, 1], maximize=True, limits=([0, 2.5], [4, np.inf]))
    run = pz.simulate(loop, T=400)
    assert run["x"][-1] == pytest.approx([2.5, 1.5], abs=1e-5)
    assert run["f"][-1] == pytest.approx([3.75], abs=1e-4)
    assert run["y"][-1] == pytest.approx([4, 2.5], abs=1e-4)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_product_of_sets_in_different_units(noise):
    faces = np.array([[1, 2], [-1, 0], [0, -1], [3, 1]])
    units = np.array([1, 1, 1000, 0.01])
    hard_set = ProductSet(Ball([0, 0], 1), Polytope(faces / units[2:], [2, 0, 0, 3]))

    def room(z):
        return np.r_[1 - z[:2] @ z[:2], [2, 0, 0, 3] - faces @ z[2:]]

    def fn(z):
        return -z @ [1, 2, 1, 1], [z[1] + z[2] - 1.3]

    limits = {"type": "ineq", "fun": lambda z: np.r_[room(z), -fn(z)[1][0]]}
    best = minimize(lambda z: fn(z)[0], np.zeros(4), constraints=limits, tol=1e-10)
    loop = self_tuning(Plant(lambda x: fn(x / units), 4, 1), hard_set, x0=[0.6, -0.8, 0, 0])
    loop.insert("f", Noise(noise, period=1), "noisy")
    run = pz.simulate(loop, T=2000, points="all")
    assert min(room(x / units).min() for x in run["x_hat"]) >= 0
    assert fn(run["x"][-1] / units)[0] == pytest.approx(best.fun, rel=0.05 if noise else 1e-5)


class HalfPlane(HardSet):
    """x[0] + x[1] <= limit, in plain Python and with no stated bounds."""

    width = 2

    def __init__(self, limit):
        self.limit = limit

    def data(self, n):
        return [self.limit]

    def shrink(self, reach):
        return HalfPlane(self.limit - reach.sum())

    @staticmethod
    def project(v, data, out):
        out[:] = v - max(0, v.sum() - data[0]) / 2


def test_a_set_of_the_users_own():
    loop = self_tuning(Plant(lambda x: corner(x)[0], 2, 0), HalfPlane(1.5), x0=[0, 0])
    run = pz.simulate(loop, T=300, points="all")
    assert run["x"][-1] == pytest.approx([1.25, 0.25], abs=1e-5)
    assert run["x_hat"].sum(axis=1).max() <= 1.5


@settings(max_examples=25)
@given(
    lower=st.floats(-1e6, 1e6),
    width=st.floats(1e-3, 1e6),
    size=st.sampled_from([0, 1e-30, 1, 1e30]),
    max_move=st.sampled_from([None, 1e-3]),
    seed=st.integers(0, 100),
)
def test_no_measurements_drive_it_out_of_the_box(lower, width, size, max_move, seed):
    rng, seen = np.random.default_rng(seed), []

    def fn(x):
        seen.append(x)
        return size * rng.standard_cauchy(), size * rng.standard_cauchy(2)

    box = Box(lower, lower + width)
    loop = self_tuning(Plant(fn, 2, 2), box, x0=[lower, lower + width], max_move=max_move)
    pz.simulate(loop, T=400)
    assert lower <= np.min(seen) and np.max(seen) <= lower + width


def test_bdsims_interpreter_takes_the_same_steps():
    compiled, hosted = (
        pz.simulate(corner_loop(), T=48, points="all", engine=engine)
        for engine in ("compiled", "bdsim")
    )
    assert hosted["x_hat"] == pytest.approx(compiled["x_hat"], abs=1e-9)


def test_a_block_can_be_replaced():
    class HalfGain(pz.Block):
        inputs = {"snr": 1, "p": 1, "gradients": 4, "sigma": 2, "amplitude": 2, "go": 1}
        outputs = {"gain": 1, "weight": 1}

        def evaluate(self, gain, weight):
            gain[0], weight[0] = 0.5, 1

    loop = corner_loop()
    usual = pz.simulate(loop, T=8)["x"][-1]
    loop.replace("averaging", HalfGain())
    assert pz.simulate(loop, T=8)["x"][-1] - 0.2 == pytest.approx((usual - 0.2) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plant": corner}, "such as Plant"),
        ({"hard_set": (0, 1)}, "not a hard set"),
        ({"hard_set": Box([0] * 3, 1)}, "3 channels and the plant has 2"),
        ({"hard_set": Box(0, [0, 0])}, "fixes every input"),
        ({"plant": Plant(corner, 1001, 1), "x0": 0}, "1 to 1000 inputs"),
        ({"x0": [0, 0, 0]}, "x0 has 3 values"),
        ({"x0": [0, np.nan]}, "finite"),
        ({"x0": [0, 2]}, "outside the hard set"),
        ({"period": 0}, "period"),
        ({"scale": -1}, "scale"),
        ({"amplitude": 0}, "amplitude"),
        ({"max_move": [1, 2, 3]}, "max_move has 3"),
        ({"resolution": 0.1, "amplitude": 0.01}, "raise `amplitude`"),
        ({"delay": 1.5}, "whole number"),
        ({"delay": 1e9}, "at most"),
        ({"settle": -1}, "settle"),
    ],
)
def test_bad_arguments(options, message):
    arguments = {"plant": Plant(corner, 2, 1), "hard_set": Box(0, 1), "x0": [0, 0], **options}
    with pytest.raises(pz.DiagramError, match=message):
        self_tuning(**arguments)
