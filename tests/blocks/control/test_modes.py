"""The supervisor's modes, as the equipment sees them."""

import numpy as np
import pytest
from scipy.optimize import minimize

from ppdzd_blocks.blocks import Ball, Box, Polytope, ProductSet
from ppdzd_blocks.diagrams import self_tuning

BEST = [0.5, 0.3]
SLACK = 1 + 1e-9
TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1.9])


def two_valleys(x):
    """x[0] has a local optimum at 0.2 and another at 0.8."""
    return np.array([1 + 20 * ((x[0] - 0.2) * (x[0] - 0.8)) ** 2 + (x[1] - 0.5) ** 2])


def three(x):
    return np.array([np.sum([1, 2, 3] * (x - 0.9) ** 2)])


def test_watch_writes_nothing_and_shows_where_auto_would_go(rig):
    site = rig(at=[0.9, 0.1])
    site.run(20, "watch")
    assert np.isnan(site.writes).all() and site["proposed"].tolist() == [0.9, 0.1]
    site.run(80, "auto")
    site.run(2, "watch")
    site.operator = {0: 0.1}
    assert site.run(20)[-1, 0] == 0.1 and np.isnan(site.writes[-20:]).all()
    assert site["proposed"] == pytest.approx(BEST, abs=1e-3) and not site.alarms


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("hard_set", [Box(0, 1), TRIANGLE], ids=["box", "polytope"])
@pytest.mark.parametrize("options", [{}, {"max_move": 0.02}, {"settle": 4}], ids=str)
def test_the_optimizer_goes_on_from_where_the_equipment_is(rig, request, hard_set, noise, options):
    """It stays on its side of the ridge at 0.5."""
    if noise and "max_move" in options:
        reason = "a probe that max_move cuts short can mislead it after a long jump"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=False))
    slow = 1 + options.get("settle", 0)
    site = rig(hard_set, at=[0.9, 0.3], measure=two_valleys, noise=noise, scale=1, **options)
    path = site.run(300 * slow)
    assert path[:, 0].min() > 0.5 and path[-50:].mean(0) == pytest.approx([0.8, 0.5], abs=0.04)
    site.run(3, "watch")
    site.operator = {0: 0.1}
    site.run(5)
    path = site.run(300 * slow, "auto")
    assert path[:, 0].max() < 0.5 and path[-50:].mean(0) == pytest.approx([0.2, 0.5], abs=0.04)


def test_hold_keeps_the_equipment_still_and_baseline_goes_there_and_back(rig):
    site = rig(max_move=0.05, noise=0.002, supervisor={"baseline": [0.1, 0.1]})
    site.run(300)
    held = site.run(20, "hold")
    assert (held == held[0]).all() and np.isfinite(site.writes[-20:]).all()
    best, there = site.sim["x"], site.run(20, "baseline")
    assert there[-1].tolist() == [0.1, 0.1]
    assert np.linalg.matrix_rank(there - 0.1, 1e-9) == 1  # a straight line
    back = site.run(12, "auto")
    assert np.abs(back - best).max(axis=1).min() < 1e-9
    assert site.longest_move() == pytest.approx(0.05)


def test_max_move_bounds_the_probe_too_and_the_optimum_is_still_found(rig):
    site = rig(noise=0.005, max_move=0.01)
    assert site.run(1000)[-200:].mean(axis=0) == pytest.approx(BEST, abs=0.03)
    assert site.longest_move() <= 0.01 * SLACK


@pytest.mark.parametrize("seed", range(4))
def test_a_max_move_that_is_smaller_than_the_probe_does_not_mislead_the_optimizer(rig, seed):
    site = rig(at=[0.9, 0.3], measure=two_valleys, noise=0.003, max_move=0.02, seed=seed)
    assert two_valleys(site.run(200)[50:].T).mean() < 1.02  # it starts at 1.14, and 1 is best


def test_max_move_holds_after_an_actuator_has_rounded(rig):
    site = rig(noise=0.002, max_move=0.028, resolution=0.01)
    site.actuator = lambda wanted, at: np.round(wanted, 2)
    path = site.run(300)
    assert np.abs(np.diff(path, axis=0)).max() <= 0.028 and not site.alarms


def test_it_falls_back_while_there_are_no_readings_and_comes_back(rig):
    site = rig(fallback=[0.1, 0.1], max_move=0.05)
    site.run(100)
    site.sensor = lambda y: y * np.nan
    assert site.run(20)[-1].tolist() == [0.1, 0.1] and site.active == "fallback"
    assert site["proposed"].tolist() == [0.1, 0.1]
    site.sensor = lambda y: y
    assert site.run(80)[-1] == pytest.approx(BEST, abs=0.01) and site.active == "auto"
    assert site.longest_move() <= 0.05 * SLACK


def test_a_link_that_returns_finds_no_move_waiting_for_it(rig):
    site = rig(fallback=[0.1, 0.1], max_move=0.05, noise=0.002)
    site.run(100)
    site.linked = 0
    site.run(50)
    site.linked = 1
    site.run(50)
    assert site.longest_move() <= 0.05 * SLACK and not site.alarms


def test_without_the_permit_it_follows_the_equipment(rig):
    site = rig(measure=two_valleys, max_move=0.05)
    site.run(100)
    site.permit, site.operator = 0, {0: 0.9}
    site.run(10)
    assert site.alarms == {"forbidden": (0, 1)} and not site["write"].any()
    site.permit = 1
    site.run(150)
    assert site.sim["x"] == pytest.approx([0.8, 0.5], abs=0.01) and not site.alarms


@pytest.mark.parametrize("hard_set", [Box(0, 1), Ball([0.5, 0.5], 0.5), TRIANGLE], ids=repr)
def test_equipment_outside_the_hard_set_is_named_and_gets_only_values_inside(rig, hard_set):
    site = rig(hard_set, at=[2.5, 0.5], max_move=0.05)
    site.run(5, "watch")
    assert site.alarms["outside"][0] == 0
    path = site.run(100, "auto")
    assert path[1] == pytest.approx(hard_set.nearest([2.5, 0.5]))
    assert all(np.allclose(hard_set.nearest(u), u, rtol=0, atol=1e-12) for u in path[1:])
    assert np.abs(np.diff(path[1:], axis=0)).max() <= 0.05 * SLACK and "outside" not in site.alarms


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize(
    ("hard_set", "margin"),
    [
        (Box(0, 0.8), lambda x: 0.8 - x),
        (Ball([0, 0, 0], 1), lambda x: 1 - x @ x),
        (Polytope([[1, 1, 1], *-np.eye(3)], [1.5, 0, 0, 0]), lambda x: 1.5 - x.sum()),
        (ProductSet(Ball([0, 0], 1), Box([0], [1])), lambda x: 1 - x[:2] @ x[:2]),
    ],
    ids=["box", "ball", "polytope", "product"],
)
def test_an_overridden_input_is_left_alone_while_the_others_optimise(rig, hard_set, margin, noise):
    def best(**held):
        limits = [{"type": "ineq", "fun": margin}] + [{"type": "eq", **held}] * bool(held)
        return minimize(lambda x: three(x)[0], np.zeros(3), constraints=limits).x

    site = rig(hard_set, x0=[0.2] * 3, measure=three, noise=noise, max_move=0.1)
    site.run(300)
    site.operator = {1: 0.1}
    path = site.run(400)
    assert (path[:, 1] == 0.1).all() and site.alarms == {"overridden": (1,)}
    assert np.isnan(np.array(site.writes)[-399:, 1]).all()
    assert path[-100:].mean(axis=0) == pytest.approx(best(fun=lambda x: x[1] - 0.1), abs=0.04)
    site.run(1, "watch")
    # The freed input may still get the largest probe, 0.1, and at the set's edge only inwards.
    assert site.run(400, "auto")[-100:].mean(axis=0) == pytest.approx(best(), abs=0.07)
    assert site.sim["x"] == pytest.approx(best(), abs=0.02)
    assert min(np.min(margin(u)) for u in site.path) > -1e-9 and not site.alarms


def test_an_override_outside_a_coupled_set_stops_only_the_inputs_that_it_is_coupled_to(rig):
    site = rig(ProductSet(Ball([0, 0], 1), Box([0], [1])), x0=[0.2] * 3, measure=three)
    site.run(3)
    site.operator = {0: 1.5}
    path = site.run(200)
    assert site["write"].tolist() == [0, 0, 1] and path[-1, 2] == pytest.approx(0.9, abs=0.03)
    assert {"outside", "overridden"} == site.alarms.keys()


def test_the_self_tuning_loop_is_paused_and_goes_on_as_if_it_had_not_been(rig):
    plain, paused = rig(make=self_tuning), rig(make=self_tuning)
    plain.run(150)
    paused.run(40)
    paused.run(30, "hold")
    paused.run(111, "auto")
    assert np.array_equal(paused.path[-50:], plain.path[-50:])
    assert paused.at == pytest.approx(BEST, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_no_write_leaves_the_set_or_max_move_whatever_happens(rig, seed):
    hard_set = [Box(0, 1), Ball([0.4, 0.4], 0.5), TRIANGLE, Box(0, 1)][seed]
    make = {"make": self_tuning} if seed == 3 else {"fallback": 0.2}
    options = {"max_move": 0.03, "supervisor": {"baseline": [0.9, 0.9]}}
    site, rng = rig(hard_set, noise=0.01, seed=seed, **options, **make), np.random.default_rng(seed)
    for _ in range(300):
        site.permit, site.linked = rng.random(2) > 0.1
        site.sensor = (lambda y: y * np.nan) if rng.random() < 0.1 else (lambda y: y)
        mode = rng.choice(["auto", "auto", "auto", "hold", "baseline", "fallback", "watch"])
        site.run(int(rng.integers(2, 12)), mode)
        if mode == "watch" and site.linked:
            site.operator = dict(enumerate(hard_set.nearest(rng.random(2))))
            site.run(1)
    written = np.array(site.path)[np.isfinite(site.writes).any(axis=1)]
    assert all(np.allclose(hard_set.nearest(u), u, rtol=0, atol=1e-12) for u in written)
    assert len(written) > 1000 and site.longest_move() == pytest.approx(0.03)
