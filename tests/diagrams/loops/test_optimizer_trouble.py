"""The Optimizer under noise, drift, faults and company."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdzd_blocks.blocks import Ball, Box
from ppdzd_blocks.diagrams import Controller, Optimizer

BEFORE, AFTER = np.array([0.5, 0.3]), np.array([1 / 6, 19 / 30])


def controller(m=1, x0=(0.2, 0.2), hard_set=None, seed=0, **options):
    return Controller.of(Optimizer(hard_set or Box(0, 1), m, x0=x0, seed=seed, **options))


def bowl(x, moved):
    """Its optimum is BEFORE at `moved` = 0, AFTER at 1, and on the line between them between."""
    a, b = 0.7 - 0.4 * moved, 0.4 + 0.3 * moved
    return np.array([1 + (x[0] - a) ** 2 + 2 * (x[1] - b) ** 2, x[0] + x[1] - 0.8])


def track(one, measure, steps):
    """x after each measurement. `measure(u, k)` gives f and g end to end."""
    rows = []
    for k in range(steps):
        y = measure(one.ask(), k)
        one.tell(y[0], y[1:])
        rows.append(one.x)
    return np.array(rows)


@pytest.mark.parametrize(
    ("noise", "time_constant", "allowed"),
    [(0, None, 0.003), (1e-5, None, 0.003), (0.003, 0, 0.025), (0.003, None, 0.03)],
)
def test_it_follows_an_optimum_that_starts_to_move(noise, time_constant, allowed):
    """As the mean of three runs. In the heavier noise each misses by 0.02, give or take 0.005."""
    rng, moved = np.random.default_rng(0), 0.5 + 0.5 * np.tanh((np.arange(1600) - 1200) / 150)

    def measure(u, k):
        return bowl(u, moved[k]) + noise * rng.normal(size=2)

    x = [track(controller(seed=s, time_constant=time_constant), measure, 1600) for s in range(3)]
    assert np.abs(x - BEFORE - np.outer(moved, AFTER - BEFORE))[:, 800:].mean() < allowed


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_while_x_is_on_its_bounds_is_not_taken_for_a_change_of_slope(seed):
    """The limit is never met, so x belongs on its upper bounds, where the probe is one-sided."""
    rng, slopes = np.random.default_rng(seed), np.full(20, -0.05)

    def measure(u, k):
        load = 3 + 0.5 * np.sin(max(k - 300, 0) / 40)
        return np.array([u @ u, load + slopes @ u + rng.normal(0, 0.03)])

    x = track(controller(x0=np.ones(20), seed=seed, jacobian=[slopes]), measure, 1200)
    assert x[300:].mean(axis=1).min() > 0.95


def test_what_an_iterative_solver_leaves_is_not_averaged_as_noise():
    rng = np.random.default_rng(0)
    exact = track(controller(), lambda u, k: bowl(u, 0), 30)
    solved = track(controller(), lambda u, k: bowl(u, 0) + 1e-12 * rng.normal(size=2), 30)
    first_move = [np.argmax((x != x[0]).any(axis=1)) for x in (exact, solved)]
    assert first_move[0] == first_move[1] > 0
    assert np.allclose(solved[-1], BEFORE, atol=1e-4)


def test_it_learns_each_channels_noise():
    rng, one = np.random.default_rng(0), controller()
    track(one, lambda u, k: bowl(u, 0) + rng.normal(0, [0.01, 0.001]), 1500)
    assert np.allclose(one._context.array("noise", "sigma"), [0.01, 0.001], rtol=0.25)


FAULTS = {
    "a loose wire": lambda y, k, rng: [-9999, y[1]] if k < 30 and rng.random() < 0.5 else y,
    "garbage": lambda y, k, rng: y + [1e6 * rng.normal(), 0] * np.array(k < 30),
    "stuck": lambda y, k, rng: [-9999, 9999] if k < 100 else y,
    "overload": lambda y, k, rng: [y[0], 9.9e37] if k == 0 else y,
    "no g": lambda y, k, rng: [y[0], np.nan] if k < 200 else y,
    "no f": lambda y, k, rng: [np.nan, y[1]] if k < 200 else y,
    "dropouts": lambda y, k, rng: [np.nan] * 2 if rng.random() < 0.3 else y,
    "infeasible": lambda y, k, rng: y + [0, 2] * np.array(k < 200),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_does_no_lasting_harm(fault, seed):
    rng = np.random.default_rng(seed)

    def measure(u, k):
        y = bowl(u, k >= 800) + 0.003 * rng.normal(size=2)
        return FAULTS[fault](y, k - 300, rng) if k >= 300 else y

    x = track(controller(seed=seed), measure, 1200)
    assert np.abs(x[750:800] - BEFORE).mean() < 0.02
    assert np.abs(x[1000:] - AFTER).mean() < 0.02


@pytest.mark.parametrize("missed", range(6))
def test_a_reading_missed_at_the_start_leaves_the_plant_where_it_is(missed):
    rng, one = np.random.default_rng(0), controller(x0=(0.7, 0.9))
    for k in range(missed + 1):
        y = bowl(one.ask(), 0) + rng.normal(0, 0.01, 2) + (np.nan if k == missed else 0)
        one.tell(y[0], y[1:])
    assert np.array_equal(one.ask(), [0.7, 0.9])


@pytest.mark.parametrize("spikes", [{500: 5, 504: -0.02}, {500: 0.02, 503: -0.02}])
def test_two_spikes_close_together_are_not_a_change_of_slope(spikes):
    rng = np.random.default_rng(0)

    def measure(u, k):
        return [(u - 0.5) @ (u - 0.5) + rng.normal(0, 0.001) + spikes.get(k, 0)]

    assert np.abs(track(controller(0), measure, 600)[500:] - 0.5).max() < 0.02


def test_bursts_far_apart_are_not_taken_for_more_noise():
    rng, one, bursts = np.random.default_rng(0), controller(), {300: 9, 301: -5, 600: 7, 601: -4}
    track(one, lambda u, k: bowl(u, 0) + rng.normal(0, 0.001, 2) + [bursts.get(k, 0), 0], 620)
    assert one._context.array("noise", "sigma")[0] < 0.0015


@pytest.mark.parametrize("seed", range(3))
def test_readings_lost_at_random_raise_no_fence(seed):
    rng = np.random.default_rng(seed)

    def measure(u, k):
        return (u - 0.5) ** 2 + rng.normal(0, 0.003) + (np.nan if rng.random() < 0.1 else 0)

    x = track(controller(0, [0.2], seed=seed), measure, 2000)
    assert np.abs(x[500:] - 0.5).max() < 0.06  # the probe reaches 0.05


def test_wild_first_readings_are_outgrown():
    def measure(u, k):
        return bowl(u, 0) + 1e6 * (k in (1, 7))

    misses = [abs(track(controller(seed=s), measure, 600)[-1] - BEFORE).max() for s in range(3)]
    assert np.median(misses) < 1e-3 and max(misses) < 0.01, misses


@pytest.mark.parametrize("rounded", [np.float32, lambda y: np.round(y, 3)])
def test_rounded_readings_do_not_hide_a_change(rounded):
    x = track(controller(), lambda u, k: rounded(bowl(u, k >= 500)).astype(float), 800)
    assert np.allclose(x[-1], AFTER, atol=0.01)


@pytest.mark.parametrize("beyond", [np.nan, 100.0])
@pytest.mark.parametrize(("wanted", "reached"), [(0.6, 0.6), (0.9, 0.64)])
def test_it_backs_away_from_an_input_that_trips_and_from_a_cliff(beyond, wanted, reached):
    trips = []

    def measure(u, k):
        trips.append(u[0] > 0.65)
        return [beyond if trips[-1] else np.sqrt((u[0] - wanted) ** 2 + 0.001)]

    assert track(controller(0, [0.1]), measure, 2000)[-1, 0] == pytest.approx(reached, abs=0.011)
    assert sum(trips) < 40


def test_it_does_not_fall_into_a_chargers_dead_zone():
    def power(duty):
        return 12.6 / duty * np.maximum(9 - 9 * np.exp((12.6 / duty - 38) / 2), 0)

    one = controller(0, [0.8], Box(0.05, 0.95), maximize=True)
    x = track(one, lambda u, k: power(u), 100)
    assert power(x[-1, 0]) > 0.999 * power(np.linspace(0.05, 0.95, 9001)).max()


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("total", [2.0, 5.0])
def test_two_optimizers_on_one_plant_reach_its_optimum(total, noise):
    Q, centre = np.diag([1, 2, 3, 1]) + 0.3, np.array([0.9, 0.7, 0.6, 0.8])
    toward = np.linalg.solve(Q, np.ones(4))
    best = centre - toward * max(centre.sum() - total, 0) / toward.sum()
    # In noise the other's answers can pass for a lag, so the manual says to rule one out.
    both = [controller(seed=s, time_constant=0 if noise else None) for s in (1, 2)]
    rng, rows = np.random.default_rng(0), []
    for _ in range(4000):
        u = np.concatenate([one.ask() for one in both])
        f, g = (u - centre) @ Q @ (u - centre), [u.sum() - total + noise * rng.normal()]
        for one in both:
            one.tell(f, g)
        rows.append(u)
    x = np.mean(rows[3000:], axis=0)
    assert x.sum() < total + 0.005
    assert (x - centre) @ Q @ (x - centre) < 1.01 * (best - centre) @ Q @ (best - centre) + 1e-4


def off_their_shares(seed):
    """The second starts at its own minimum, where its probe cannot be heard in f."""
    rng = np.random.default_rng(seed)
    starts = enumerate([0.4, 0.8])
    both = [controller(x0=[x0], seed=2 * seed + i, time_constant=0) for i, x0 in starts]
    for _ in range(2500):
        u = np.concatenate([one.ask() for one in both])
        f, g = np.array([(u - 0.8) @ (u - 0.8), u.sum() - 1.2]) + rng.normal(0, 0.02, 2)
        for one in both:
            one.tell(f, [g])
    return max(abs(one.x[0] - 0.6) for one in both)


def test_an_optimizer_that_bears_none_of_a_shared_limit_takes_its_share():
    """They start 0.2 off. Agreeing takes a few thousand measurements, so some are not yet done."""
    misses = [off_their_shares(seed) for seed in range(3)]
    assert np.median(misses) < 0.03 and max(misses) < 0.08, misses


def test_a_disturbance_that_sounds_like_another_optimizer_leaves_the_limit_in_use():
    rng = np.random.default_rng(0)
    x = track(controller(), lambda u, k: bowl(u, 0) + rng.normal(0, 0.005) * np.r_[-3, 1], 3000)
    mean = x[1500:].mean(axis=0)
    assert -0.005 < bowl(mean, 0)[1] < 0  # inside the limit, by less than the disturbance
    assert np.allclose(mean, BEFORE, atol=0.015)  # along it, the noise of f decides


def test_a_hundred_inputs():
    rng, n = np.random.default_rng(0), 100
    weights, best = rng.uniform(1, 3, n), rng.uniform(0.3, 0.7, n)
    J = rng.normal(size=(100, n)) / 10
    lam = np.where(np.arange(100) < 10, 0.5, 0)
    bound = J @ best + 0.3 * (lam == 0)

    def measure(u, k):
        return np.r_[weights @ (u - best) ** 2 / 2 - lam @ J @ u, J @ u - bound]

    x = track(controller(100, np.full(n, 0.2), jacobian=J), measure, 1200)
    assert np.abs(x[-1] - best).mean() < 0.02


READING = st.one_of(st.floats(-10, 10), st.floats(), st.sampled_from([0.0, 9e39, -9e39, 1e-300]))


@settings(max_examples=25)
@given(st.lists(st.tuples(READING, READING, READING), min_size=20, max_size=60), st.booleans())
def test_wild_readings_never_take_an_input_out_of_the_hard_set(readings, round_set):
    one = controller(hard_set=Ball([0, 0], 1) if round_set else Box(-1, 1), context=1)
    for f, g, w in readings * 4:
        u = one.ask(context=w if abs(w) < 1e300 else 0)
        assert (u @ u if round_set else np.abs(u).max()) <= 1
        one.tell(f, [g])


def test_with_a_jacobian_heavy_noise_calls_for_no_bold_probe():
    one, rng = controller(jacobian=[[1, 1]]), np.random.default_rng(0)
    for _ in range(60):
        u = one.ask()
        assert np.abs(u - one.x).max() <= 0.05 + 1e-12
        y = bowl(u, 0) + rng.normal(0, 0.1, 2)
        one.tell(y[0], y[1:])


def test_an_actuator_that_does_not_answer_gets_no_more_than_the_usual_probe():
    controller = Controller.of(Optimizer(Box(0, 1), 0, x0=[0.5], seed=0))
    for _ in range(60):
        assert abs(controller.ask()[0] - controller.x[0]) <= 0.05 + 1e-12
        controller.tell(8000.0, applied=[0.5])


def test_it_follows_the_optimum_of_a_panel_under_quick_ramps_of_sun():
    """The power swings by ten times the noise in a sample, which is no sign of a rough plant."""
    volts, ramps = np.linspace(30, 44, 1401), ([12, 62, 87, 137], [1, 0.3, 0.3, 1])
    sun = np.interp(np.arange(1500) % 150, *ramps)

    def power(v, sun):
        return v * np.maximum(9 * sun - 2e-9 * np.expm1(v / 2.05), 0)

    def loss(seed):
        one, rng = controller(0, [20.0], Box(5, 44), seed), np.random.default_rng(seed)
        x = track(one, lambda u, k: rng.normal(-power(u, sun[k]), 0.5), sun.size)[:, 0]
        return np.mean((1 - power(x, sun) / power(volts[:, None], sun).max(axis=0))[750:])

    losses = [loss(seed) for seed in range(7)]
    assert np.quantile(losses, 0.25) < 0.003, losses  # half of what a fixed voltage loses
