"""Bursts of bad readings, dead zones, inputs that trip or are pinned, and wild readings."""

import copy
import itertools
from collections import deque

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, CodeProbe, Noise, Plant, ProductSet
from ppdzd_blocks.diagrams import Controller, Gains, centralized, self_tuning

GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)
FIXED = {"gains": GAINS, "amplitude": 0.05, "period": 0.005}


def moving_problem(spoil, seed, noise=0.003, at=2000):
    """At that measurement its optimum moves to (1/6, 19/30)."""
    rng, calls = np.random.default_rng(seed), itertools.count()

    def fn(x):
        k = next(calls)
        a, b = x - ((0.7, 0.4) if k < at else (0.3, 0.7))
        y = np.array([a * a + 2 * b * b + 1, x.sum() - 0.8]) + noise * rng.normal(size=2)
        y = spoil(y, k - seed, rng)
        return y[0], y[1:]

    return self_tuning(Plant(fn, 2, 1), Box(0, 1), x0=[0.2, 0.2])


BURSTS = {
    "garbage in f": lambda y, k, rng: y + (1000 <= k < 1030) * np.array([1e6, 0]) * rng.normal(),
    "long garbage": lambda y, k, rng: y + (800 <= k < 1200) * 1e30 * rng.normal(size=2),
    "garbage at first": lambda y, k, rng: y + (k < 30) * 1e6 * rng.normal(size=2),
    "loose wire": lambda y, k, rng: np.where((1000 <= k < 1030) & (rng.random(2) < 0.5), -9999, y),
}


@pytest.mark.parametrize("burst", BURSTS)
def test_after_a_burst_it_follows_a_change_as_before(burst):
    for seed in range(5):
        run = pz.simulate(moving_problem(BURSTS[burst], seed), 2600, record=["x"])
        assert run["x"][-1] == pytest.approx([1 / 6, 19 / 30], abs=0.03), seed


def test_a_change_after_a_long_rest_is_not_learnt_as_curvature():
    """x has all but stopped, so the gradient's change over its move would be thousands, not 4."""
    for seed in range(3):
        loop = moving_problem(lambda y, k, rng: y, seed, at=16_000)
        loop.signals(B=loop["curvature"].matrix)
        run = pz.simulate(loop, 16_600, record=["x", "B"])
        assert run.high("B")[run.t > 16_000].max() < 300, seed
        assert run["x"][-1] == pytest.approx([1 / 6, 19 / 30], abs=0.03), seed


LOADS = {
    "steps": lambda y, k, rng: y + 0.1 * (k // 333 % 2),
    "lag": lambda y, k, rng: y + 0.3 * np.exp(-max(k - 600, 0) / 15),
}


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("noise", [0, 1e-4, 0.003, 0.1])
def test_a_healthy_run_is_the_same_to_the_bit_without_these_blocks(noise, load):
    guarded, bare = (moving_problem(LOADS[load], 0, noise) for _ in range(2))
    for block, port, source in (
        ("noise", "frame", bare["probe"].frame),
        ("filter", "ready", bare["noise"].ready),
        ("probe_size", "ready", bare["noise"].ready),
        ("primal", "move", bare["move"]),
        ("primal", "wanted", bare["probe_size"].wanted),
        ("primal", "ready", bare["noise"].ready),
    ):
        bare.disconnect(block, port)
        bare.wire(block, **{port: source})
    assert np.array_equal(*(pz.simulate(loop, 4000)["x_hat"] for loop in (guarded, bare)))


def panel(duty):
    """The power of a buck charger's solar panel, which is 0 beyond its open-circuit voltage."""
    v = 12.6 / duty
    return v * np.maximum(9 - 9 * np.exp((v - 38) / 2), 0)


PEAK = -minimize_scalar(lambda duty: -panel(duty), bounds=(0.34, 0.9)).fun


@pytest.mark.parametrize("noise", [0, 0.01, 0.5])
def test_it_backs_out_of_a_dead_zone(noise):
    fell_in = 0
    for start in np.linspace(0.45, 0.95, 11):
        plant = Plant(lambda x: panel(x[0]), 1, 0)
        loop = self_tuning(plant, Box(0.05, 0.95), x0=[start], maximize=True)
        loop.insert("f", Noise(noise, period=1), "measured")
        power = panel(pz.simulate(loop, 2000, record=["x"])["x"][:, 0])
        fell_in += power.min() == 0
        assert power[-500:].mean() > 0.99 * PEAK, start
    assert fell_in


def test_a_dead_zone_in_several_inputs_with_a_constraint():
    def fn(x):
        return -panel(x[:2].mean()) / (1 + (x[0] - x[1]) ** 2 + (x[2] - 0.5) ** 2), [x[2] - 0.9]

    for start in np.linspace(0.5, 0.9, 5):
        loop = self_tuning(Plant(fn, 3, 1), Box(0.05, 0.95), x0=[start, start, 0.45])
        assert fn(pz.simulate(loop, 1500)["x"][-1])[0] == pytest.approx(-PEAK, rel=1e-3), start


def test_a_plateau_that_is_the_optimum_is_not_left():
    plant = Plant(lambda x: max(x[0] - 0.5, 0), 1, 0)
    run = pz.simulate(self_tuning(plant, Box(0, 1), x0=[0.9]), 400, points="all")
    assert not run["f"][100:].any()


def drive(controller, fn, measurements, delay=0):
    link, asked = deque([(None, None)] * delay), []
    for _ in range(measurements):
        asked.append(controller.ask())
        link.append(fn(asked[-1]))
        controller.tell(*link.popleft())
    return np.array(asked)


def tripping(best, limit, noise=0):
    """No reading where the inputs' mean is above the limit."""
    rng = np.random.default_rng(0)

    def fn(u):
        cost = np.sqrt(np.sum((u - best) ** 2) + 0.001) + noise * rng.normal()
        return None if u.mean() > limit else cost, []

    return fn


@pytest.mark.parametrize(
    ("best", "noise", "options"),
    [
        ([0.6], 0, {}),
        ([0.6], 0, {"settle": 2}),
        ([0.6], 0.002, {"max_move": 0.15}),
        ([0.7, 0.5, 0.6], 0, {"delay": 3}),
    ],
)
def test_it_backs_away_from_an_input_that_gives_no_reading(best, noise, options):
    skipped = 0
    for start in (0.1, 0.61):
        controller = Controller(Box(0, 1), 0, x0=[start] * len(best), **options)
        drive(controller, tripping(best, 0.62, noise), 2500, options.get("delay", 0))
        assert controller.x == pytest.approx(best, abs=0.01 if noise else 1e-4), start
        assert controller.skipped < 200, start
        skipped += controller.skipped
    assert skipped >= 20


def test_it_rests_near_a_trip_that_hides_the_optimum_and_goes_on_when_that_is_gone():
    controller = Controller(Box(0, 1), 0, x0=[0.1])
    drive(controller, tripping([0.9], 0.65), 5000)
    asked = drive(controller, tripping([0.9], 0.65), 10_000)
    assert np.mean(asked > 0.65) < 0.03 and asked.min() > 0.62
    drive(controller, tripping([0.9], 1), 12_000)
    assert controller.x == pytest.approx([0.9], abs=1e-4)


def corner(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


@pytest.mark.parametrize("before", [0, 203])
def test_while_a_sensor_is_dead_x_stays_near_and_afterwards_it_goes_on(before):
    controller = Controller(Box(0, 1), 1, x0=[0.2, 0.2])
    drive(controller, corner, before)
    x = controller.x
    assert np.abs(drive(controller, lambda u: (None, None), 3010) - x).max() < 0.003
    twin = copy.deepcopy(controller)
    for fn in (lambda u: (None, None), corner):
        assert np.array_equal(drive(controller, fn, 600), drive(twin, fn, 600))
    assert controller.x == pytest.approx([1, 0.5], abs=1e-5)


def with_pinned(x):
    return corner(x[1:])[0] + x[0] * x[2], corner(x[1:])[1]


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize(
    ("hard_set", "best"),
    [
        (Box([0.3, 0, 0], [0.3, 1, 1]), [1, 0.5]),
        (ProductSet(Box([0.3], [0.3]), Ball([0, 0], 1)), np.array([2, 0.85]) / np.hypot(2, 0.85)),
    ],
)
def test_a_pinned_input_is_never_moved(hard_set, best, noise):
    loop = self_tuning(Plant(with_pinned, 3, 1), hard_set, x0=[0.3, 0.2, 0.2], resolution=1e-9)
    loop.insert("f", Noise(noise, period=1), "measured")
    run = pz.simulate(loop, 3000)
    assert run.low("x_hat")[:, 0].min() == run.high("x_hat")[:, 0].max() == 0.3
    assert run["x"][-1, 1:] == pytest.approx(best, abs=0.04 if noise else 1e-5)


def test_a_pinned_input_with_fixed_gains():
    box, x0 = Box([0.3, 0, 0], [0.3, 1, 1]), [0.3, 0.5, 0.5]
    asked = drive(controller := Controller(box, 1, x0=x0, **FIXED), with_pinned, 6000)
    probe = CodeProbe(3, 0.005, 0.05)
    loop = centralized(
        Plant(with_pinned, 3, 1), box, probe=probe, gains=GAINS, x0=x0, projection="discontinuous"
    )
    run = pz.simulate(loop, 30)
    assert {*asked[:, 0], *run["x_hat"][:, 0]} == {0.3}
    for x in (controller.x, run["x"][-1]):
        assert x == pytest.approx([0.3, 0.95, 0.55], abs=0.02)


@pytest.mark.parametrize(
    ("channel", "spike", "at", "length"),
    [
        ("g", 50, 2000, 1),
        ("g", 65535, 2000, 1),
        ("g", 9.9e37, 2000, 30),
        ("g", 9.9e37, 0, 1),
        ("f", 9.9e37, 2000, 1),
        ("f", -65535, 9, 1),
    ],
)
def test_with_fixed_gains_a_wild_reading_winds_nothing_up(spike, at, length, channel):
    controller, calls = Controller(Box(0, 1), 1, x0=[0.5, 0.5], **FIXED), itertools.count()

    def fn(u):
        f, g = corner(u)
        wild = at <= next(calls) < at + length
        return (f, g) if not wild else (spike, g) if channel == "f" else (f, [spike])

    drive(controller, fn, 7000)
    assert controller.x == pytest.approx([0.95, 0.55], abs=0.02)
    assert controller.multipliers == pytest.approx([0.9], abs=0.05)


def test_with_fixed_gains_a_huge_reading_that_stays_is_believed():
    controller = Controller(Box(0, 1), 1, x0=[0.5, 0.5], **FIXED)
    drive(controller, corner, 500)
    drive(controller, lambda u: (corner(u)[0], [1e4]), 100)
    assert controller.multipliers > 100
