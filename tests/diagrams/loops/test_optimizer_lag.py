"""The Optimizer on plants that lag. Each lag is a transfer function that SciPy discretises."""

import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, DynamicPlant, Polytope
from ppdzd_blocks.diagrams import Controller, Optimizer, adaptive

TAU, START, BEST = 10, np.array([0.2, 0.1]), np.array([0.5, 0.3])
ANSWERS = {  # the numerator and the denominator in s TAU, and the dead time in samples
    "first order": ([1], [1, 1], 0),
    "dead time": ([1], [1, 1], 8),
    "inverse": ([-0.8, 1], [0.3, 1.3, 1], 0),
    "overshoot": ([2, 1], [0.2, 1.2, 1], 0),
    "ringing": ([1], [0.12, 0.24, 1], 0),
}


def bowl(x, centre=(0.7, 0.4)):
    return np.array([(x[0] - centre[0]) ** 2 + 2 * (x[1] - centre[1]) ** 2, x[0] + x[1] - 0.8])


class Lagging:
    """`bowl` behind a lag, at rest at START. `true` has its outputs so far, without the noise."""

    def __init__(self, answer="first order", noise=0.001, seed=0, tau=TAU):
        top, bottom, dead = ANSWERS[answer]
        b, self.a, _ = cont2discrete((top, bottom), 1 / tau)
        self.b = np.append(np.zeros(dead), b[0, 1:])
        self.state = np.zeros((max(self.a.size, self.b.size) - 1, 2))
        self.noise, self.rng, self.true = noise, np.random.default_rng(seed), []

    def read(self, u, **given):
        y, self.state = lfilter(self.b, self.a, [bowl(u, **given) - bowl(START)], 0, self.state)
        self.true.append(y[0] + bowl(START))
        y = self.true[-1] + self.rng.normal(0, self.noise, 2)
        return y[0], y[1:]


def controller(hard_set=None, seed=0, **options):
    return Controller.of(Optimizer(hard_set or Box(0, 1), 1, x0=START, seed=seed, **options))


def drive(one, plant, steps=60 * TAU, **given):
    """The mean set point over the last quarter."""
    x = []
    for _ in range(steps):
        one.tell(*plant.read(one.ask(), **given))
        x.append(one.x)
    return np.mean(x[-steps // 4 :], axis=0)


def learnt(one):
    return one._context.array("lag", "time_constant")


@pytest.mark.parametrize("noise", [0, 0.001])
@pytest.mark.parametrize("answer", ANSWERS)
def test_it_finds_the_steady_optimum(answer, noise, seed=0):
    x = drive(controller(seed=seed), Lagging(answer, noise, seed))
    assert np.allclose(x, BEST, atol=0.03)


@pytest.mark.parametrize(("answer", "seconds"), [("first order", 20), ("dead time", 36)])
def test_it_learns_the_time_constant_in_seconds(answer, seconds, seed=0):
    one = controller(seed=seed, period=2)
    drive(one, Lagging(answer, seed=seed))
    assert learnt(one)[1] == pytest.approx(seconds, rel=0.3)


def test_a_plant_that_answers_at_once_is_found_to_have_no_lag(seed=0):
    rng, one = np.random.default_rng(seed), controller(seed=seed)
    for k in range(2000):
        y = bowl(one.ask()) + rng.normal(0, 0.003, 2) + 0.05 * np.sin(k / 100)
        one.tell(y[0], y[1:])
    assert learnt(one).max() < 1


@pytest.mark.parametrize("hint", [TAU / 3, 3 * TAU])
def test_a_wrong_hint_does_little_harm(hint, seed=0):
    x = drive(controller(seed=seed, time_constant=hint), Lagging("inverse", seed=seed))
    assert np.allclose(x, BEST, atol=0.03)


def test_a_plant_that_takes_a_hundred_samples_to_answer(seed=0):
    x = drive(controller(seed=seed), Lagging(seed=seed, tau=100), 5000)
    assert np.allclose(x, BEST, atol=0.03)


@pytest.mark.parametrize("answer", ["first order", "dead time"])
def test_a_load_that_is_on_its_way_from_the_start_is_not_taken_for_a_slow_lag(answer):
    """The load moves f by eight times what there is to gain. As the median of the seeds."""
    misses, lags = [], []
    for seed in range(3):
        one, plant = controller(seed=seed), Lagging(answer, seed=seed)
        for k in range(50 * TAU):
            f, g = plant.read(one.ask())
            one.tell(f + 3 * np.sin(2 * np.pi * k / (120 * TAU)), g)
        misses.append(np.abs(one.x - BEST).max())
        lags.append(learnt(one)[0])
    assert np.median(misses) < 0.05 and np.median(lags) < 4 * TAU


def test_a_plant_that_never_answers_is_read_at_a_steady_pace():
    one, rng, frames = controller(), np.random.default_rng(0), []
    for _ in range(700):
        one.ask()
        one.tell(rng.normal(), [rng.normal() - 100])
        frames.append(one._context.array("lag", "pace")[4])
    assert np.count_nonzero(np.diff(frames)) < 30


def test_it_follows_an_optimum_that_moves(seed=0):
    one, plant = controller(seed=seed), Lagging(seed=seed)
    drive(one, plant)
    assert np.allclose(drive(one, plant, centre=(0.4, 0.7)), [0.2, 0.6], atol=0.04)


@pytest.mark.parametrize("answer", ANSWERS)
def test_safe_keeps_the_limit_during_transients(answer, seed=0):
    plant = Lagging(answer, seed=seed)
    x = drive(controller(seed=seed, safe=True), plant, 100 * TAU)
    assert np.max(plant.true, axis=0)[1] <= 0
    assert np.allclose(x, BEST, atol=0.06)


@pytest.mark.parametrize(
    ("hard_set", "best"),
    [
        (Ball([0.2, 0.15], 0.2), [0.358, 0.273]),
        (Polytope([[1, 1], [-1, 0], [0, -1]], [0.5, 0, 0]), [0.3, 0.2]),
    ],
    ids=["ball", "polytope"],
)
def test_other_hard_sets(hard_set, best, seed=0):
    one, plant = controller(hard_set, seed), Lagging("dead time", seed=seed)
    for _ in range(60 * TAU):
        u = one.ask()
        assert np.allclose(hard_set.nearest(u), u, rtol=0, atol=1e-12)
        one.tell(*plant.read(u))
    assert bowl(one.x)[0] < bowl(best)[0] + 0.005


@pytest.mark.parametrize(
    "options",
    [
        {"maximize": False, "limits": (-1, 0), "fallback": START},
        {"jacobian": [[1.2, 0.8]]},
        {"known_cost": lambda x: bowl(x)[0]},
        {"max_move": 0.005, "amplitude": 0.02},
        {"resolution": 0.005},
    ],
    ids=lambda options: [*options][-1],
)
def test_other_options(options, seed=0):
    x = drive(controller(seed=seed, **options), Lagging("inverse", seed=seed))
    assert np.allclose(x, BEST, atol=0.03)


def test_readings_that_are_lost_or_wild(seed=0):
    rng, one, plant = np.random.default_rng(seed), controller(seed=seed), Lagging(seed=seed)
    for k in range(80 * TAU):
        f, g = plant.read(one.ask())
        one.tell(f + (np.nan if rng.random() < 0.1 else 100 * (k % 200 == 199)), g)
    assert np.allclose(one.x, BEST, atol=0.04)


def test_a_loop_around_a_dynamic_plant():
    """As medians, since about one run in six learns too long a lag of this tank, or strays."""
    tank = DynamicPlant(
        lambda s, x: (x - s) / [50, 30], lambda s, x: np.split(bowl(s), 2), 2, 1, START
    )
    loops = [adaptive(tank, Box(0, 1), x0=START, period=5, seed=seed) for seed in range(9)]
    runs = [pz.simulate(loop, T=2500) for loop in loops]
    assert np.median([abs(run.mean("x", last=500) - BEST).max() for run in runs]) < 0.02
    times = np.median([run["optimizer.time_constant"][-1] for run in runs], axis=0)
    assert np.allclose(times, 80, atol=40)  # 50, or both in series


def test_a_checkpoint_goes_on_bit_for_bit(tmp_path):
    first, plants = controller(), [Lagging(tau=30), Lagging(tau=30)]
    drive(first, plants[0], 301)
    drive(controller(), plants[1], 301)
    first.save(tmp_path / "saved.json")
    second = Controller.load(tmp_path / "saved.json")
    assert learnt(first).min() > 15
    assert np.array_equal(drive(first, plants[0], 200), drive(second, plants[1], 200))


def test_a_running_loop_takes_a_hint_but_cannot_give_up_learning_lags():
    one, plant = controller(), Lagging()
    drive(one, plant, 200)
    one.set(time_constant=TAU)
    assert np.allclose(drive(one, plant, 400), BEST, atol=0.03)
    with pytest.raises(pz.DiagramError, match="cannot set time_constant"):
        one.set(time_constant=0)


def test_noise_that_is_not_white_is_no_lag(seed=0):
    rng, one = np.random.default_rng(seed), controller(seed=seed)
    for noise in lfilter([1], [1, -0.9], rng.normal(0, 0.002, (1000, 2)), axis=0):
        y = bowl(one.ask()) + noise
        one.tell(y[0], y[1:])
    assert learnt(one).max() < 1


def test_a_valley_that_is_no_quadratic_is_no_lag(seed=0):
    rng = np.random.default_rng(seed)
    one = Controller.of(Optimizer(Box(-2, 2), 0, x0=[0, 0], seed=seed))
    for _ in range(200):
        a, b = one.ask()
        one.tell((1 - a) ** 2 + 10 * (b - a * a) ** 2 + rng.normal(0, 3e-4))
        assert not learnt(one).any()
    assert np.allclose(one.x, 1, atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_daily_load_does_not_displace_the_lag_that_was_learnt(seed):
    """A slow lag that rings could fit the load to many digits, and x would then run off."""
    one, y = Controller.of(Optimizer(Box(0, 1), 0, x0=[0.2], seed=seed)), 0.25
    for k in range(1200):
        best, load = 0.7 + 0.03 * np.sin(k / 120), 0.8 * np.sin(k / 120)
        y += ((one.ask()[0] - best) ** 2 - y) / 5
        one.tell(y + load)
    assert one.x[0] == pytest.approx(best, abs=0.05) and learnt(one)[0] == pytest.approx(4.5, abs=2)


def test_the_probe_behind_a_lag_shrinks_once_the_plant_is_known(seed=0):
    one, plant, probes = controller(seed=seed), Lagging(noise=0.0003, tau=5, seed=seed), []
    for _ in range(2500):
        u = one.ask()
        probes.append(u - one.x)
        one.tell(*plant.read(u))
    assert np.std(probes[-500:]) < 0.8 * np.std(probes[150:400])
    assert np.allclose(one.x, BEST, atol=0.02)
