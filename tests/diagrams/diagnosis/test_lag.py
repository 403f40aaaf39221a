"""Verdicts on plants that lag. The true steady optimum says whether a loop was led astray."""

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, DynamicPlant, Noise
from ppdzd_blocks.diagrams import Controller, Optimizer, adaptive, diagnose, self_tuning

START, BEST, DIRECT = np.array([0.2, 0.8]), np.array([0.6, 0.4]), np.array([0.5, -0.3])


def cost(fast, slow):
    """A bowl, and a linear part that is paid early and comes back late."""
    return 1 + np.sum((fast - BEST) ** 2) + DIRECT @ (fast - slow)


def controlled(fast, slow, samples, load=0.0, **options):
    """A controller after so many samples, on a plant with these two time constants."""
    controller = Controller.of(Optimizer(Box(0, 1), 0, x0=START, seed=1, **options))
    kept, states = np.exp(-1 / np.array([[fast], [slow]])), np.array([START, START])
    for k, noise in enumerate(np.random.default_rng(1).normal(0, 0.002, samples)):
        u = controller.ask()
        states = u + kept * (states - u)
        controller.tell(cost(*states) + load * k / samples + noise)
    return controller


def simulated(build, T, **options):
    plant = DynamicPlant(lambda s, x: (x - s) / 10, lambda s, x: cost(x, s), 2, 0, START)
    loop = build(plant, Box(0, 1), x0=START, **options)
    loop.insert("f", Noise(0.002, period=1), "f_measured")
    return loop, pz.simulate(loop, T, seed=1)


def astray(x):
    return np.linalg.norm(x - BEST) > 0.07


@pytest.mark.parametrize("options", [{"time_constant": 0}, {"settle": 6}], ids=str)
def test_health_names_a_lag_that_has_led_the_loop_astray(options):
    controller = controlled(0.01, 10, 1500, **options)
    assert astray(controller.x)
    first = controller.health.findings[0]
    assert first.kind == "delay" and "an Optimizer learns the lag" in first.remedy


@pytest.mark.parametrize("options", [{}, {"settle": 60}], ids=str)
def test_a_lag_that_is_learnt_or_waited_for_is_no_fault(options, tmp_path):
    controller = controlled(0.01, 10, 8000 if options else 1500, **options)
    assert not astray(controller.x)
    assert controller.health.findings == (), controller.health
    controller.history().save(tmp_path / "history.npz")
    assert diagnose(pz.Result.load(tmp_path / "history.npz")) == controller.health
    controller.save(tmp_path / "controller.json")
    assert {*Controller.load(tmp_path / "controller.json").health.kinds} <= {"incomplete"}


@pytest.mark.parametrize("build", [adaptive, self_tuning])
def test_a_simulation_that_waits_too_briefly_has_not_settled(build):
    _, run = simulated(build, 2500, settle=6)
    assert astray(run["x"][-1])
    assert diagnose(run).kinds[0] == "delay"


def test_a_simulation_that_learns_the_lag_is_healthy_whatever_it_records():
    loop, run = simulated(adaptive, 2000)
    assert not astray(run["x"][-1])
    assert diagnose(run).findings == (), diagnose(run)
    assert (
        "delay" not in diagnose(pz.simulate(loop, 2000, seed=1, record=["x", "x_hat", "f"])).kinds
    )


def test_a_slow_probe_about_a_limit_is_no_fault_but_a_lasting_excess_is():
    controller = Controller.of(Optimizer(Box(0, 1), 1, x0=START, seed=1))
    state, rng, kinds = START, np.random.default_rng(1), set()
    for k in range(3600):
        state = state + (controller.ask() - state) / 40
        f_noise, g_noise = rng.normal(0, [0.002, 0.0002])
        excess = state[0] - 0.45 + 2 * (k >= 3450)
        controller.tell(cost(state, state) + f_noise, [excess + g_noise])
        if 2000 < k < 3450 and k % 150 == 0:
            kinds |= {*controller.health.kinds}
    assert not kinds
    assert {"violated", "infeasible"} & {*controller.health.kinds}, controller.health


def test_a_lag_too_slow_for_the_probe_shows_in_the_creep_after_x_has_arrived():
    controller = controlled(0.01, 250, 2000, settle=2)
    assert astray(controller.x)
    assert controller.health.kinds[0] == "delay", controller.health


def test_a_creep_that_has_not_faded_may_be_a_load_and_is_neither_settled_nor_a_fault():
    health = controlled(0.01, 0.01, 1000, load=0.3).health
    assert health.tracking and "Either the load changes, or the plant lags" in health.summary


@pytest.mark.parametrize("samples", [300, 1200])
def test_a_slow_second_lag_is_learnt_or_else_the_loop_is_not_called_settled(samples):
    controller = controlled(4, 200, samples)
    assert not (astray(controller.x) and controller.health.settled), controller.health


def with_tail(tail, load, seed):
    """A bowl behind a lag of 6 samples, and a linear part that takes 200 to come back."""
    controller = Controller.of(Optimizer(Box(0, 1), 0, x0=START, seed=seed))
    quick, slow = START, START
    for k, noise in enumerate(np.random.default_rng(seed).normal(0, 0.002, 1200)):
        u = controller.ask()
        quick, slow = quick + (u - quick) / 6, slow + (u - slow) / 200
        controller.tell(np.sum((quick - BEST) ** 2) + np.dot(tail, u - slow) + load(k) + noise)
    return controller


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_tail_across_the_way_that_x_came_is_not_called_settled(seed):
    controller = with_tail([0.25, 0.2], lambda k: 0, seed)  # so f hardly creeps after x arrives
    assert astray(controller.x) and not controller.health.settled, controller.health


def test_a_jump_of_the_load_is_not_taken_for_a_slow_tail():
    controller = with_tail([0, 0], lambda k: 0.1 * (k > 400), seed=0)
    assert not astray(controller.x) and controller.health.settled, controller.health
