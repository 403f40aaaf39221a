"""What the Optimizer keeps to: measured limits, hard sets in any units, and its limits of size."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, InverterSet, Polytope, ProductSet
from ppdzd_blocks.diagrams import Controller, Optimizer

BENCHMARK = runpy.run_path(str(Path(__file__).parents[3] / "gallery/benchmarks/steering.py"))
Curved, SPOILERS = BENCHMARK["Curved"], BENCHMARK["SPOILERS"]
SEEDS = [20, 21, 22]  # problems with 6, 2 and 4 inputs


@pytest.mark.parametrize(("n", "radius"), [(2, 0.05), (4, 0.2), (8, 0.6)])
def test_safe_never_leaves_a_ball_whose_slope_is_zero_at_the_start(n, radius):
    one, worst = Controller.of(Optimizer(Box(-1, 1), 1, x0=np.zeros(n), safe=True, seed=n)), 0.0
    for _ in range(300):
        u = one.ask()
        worst = max(worst, np.linalg.norm(u))
        one.tell(np.sum((u - 0.7) ** 2), [u @ u - radius**2])
    assert worst < 1.001 * radius
    assert np.allclose(one.x, radius / np.sqrt(n), rtol=0.02)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fault", ["noise", "lost", "lost_each", "lost_noise", "slow"])
def test_safe_keeps_curved_limits_with_noisy_lost_and_slow_readings(fault, seed):
    worst, _, at_x, _, gap = Curved(seed).run(seed, SPOILERS[fault], 800, safe=True)
    assert at_x < 1e-6 and worst < (0.05 if "noise" in fault else 1e-3)  # g starts at -1
    assert gap < 0.25


@pytest.mark.parametrize("seed", SEEDS)
def test_safe_keeps_curved_limits_behind_a_lag(seed):
    worst, _, _, _, gap = Curved(seed).run(seed, SPOILERS["exact"], 500, lag=8, safe=True)
    assert worst < 0.02 and gap < 0.25


@pytest.mark.parametrize("seed", SEEDS)
def test_safe_does_not_outrun_a_long_lag_that_it_has_yet_to_learn(seed):
    worst, _, _, _, gap = Curved(seed).run(seed, SPOILERS["exact"], 800, lag=25, safe=True)
    assert worst < 0 and gap < 0.5


@pytest.mark.parametrize("seed", SEEDS)
def test_safe_does_not_outrun_a_long_lag_that_noise_hides(seed):
    worst, *_ = Curved(seed).run(seed, SPOILERS["noise"], 700, lag=40, safe=True)
    assert worst < 0.05


def test_lost_readings_do_not_carry_a_safe_x_along_while_it_waits():
    one = Controller.of(Optimizer(Box(0, 1), 1, x0=[0.5, 0.5], safe=True, seed=0))
    rng = np.random.default_rng(0)
    for _ in range(70):
        u = one.ask()
        assert abs(u - 0.5).max() <= 0.025 + 1e-12  # the largest probe about the start
        y = SPOILERS["lost_noise"](np.array([u @ u, u.sum() - 2]), 0, rng)
        one.tell(y[0], y[1:])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_limit_that_is_read_one_time_in_ten_is_met_in_the_end(seed):
    *_, end, gap = Curved(seed).run(seed, SPOILERS["slow"], 1500)
    assert end < 1e-4 and abs(gap) < 1e-3


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("decades", [6, 12])
def test_units_do_not_matter_on_a_polytope(decades, seed):
    plain, mixed = (BENCHMARK["on_polytope"](seed, apart) for apart in (0, decades))
    assert mixed <= 2 * plain < np.inf


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("disc", [lambda unit: Ball([0, 0], unit), InverterSet])
def test_units_do_not_matter_between_the_factors_of_a_product(disc, unit):
    triangle = Polytope(np.array([[1, 1], [-1, 0], [0, -1]]) / [1, unit], [1, 0, 0])
    units, best = np.array([unit, unit, 1, unit]), [0.6, 0.8, 0.25, 0.75]
    optimizer = Optimizer(ProductSet(disc(unit), triangle), 0, x0=0.1 * units, seed=0)
    one = Controller.of(optimizer)
    for _ in range(150):
        one.tell(np.sum((one.ask() / units - [1.5, 2, 1, 1.5]) ** 2))
    assert np.allclose(one.x / units, best, atol=1e-3)


def test_too_many_measurements_are_refused_with_a_number_that_fits():
    n = 500

    def made(m):
        return Optimizer(Box(0, 1), m, x0=np.zeros(n))

    with pytest.raises(pz.DiagramError, match=f"n = {n} inputs and m = 2000") as refusal:
        made(2000)
    most = int(re.search(r"at most m = (\d+)", str(refusal.value))[1])
    with pytest.raises(pz.DiagramError, match="too many together"):
        made(most + 1)
    assert Controller.of(made(most)).ask().size == n
