"""A controller's changes of mode and its alarms, as its user sees them."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest

from ppdzd_blocks.blocks import Ball, Box, Polytope
from ppdzd_blocks.diagrams import Controller, Optimizer

DATA = Path(__file__).with_name("data")
TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1.9])
KINDS = pytest.mark.parametrize("kind", ["self-tuning", "optimizer"])
REFUGE, MAX_MOVE, SLACK = [0.1, 0.1], 0.05, 1 + 1e-9


def build(kind, hard_set=None, m=3, **options):
    hard_set, options = hard_set or Box(0, 1), {"x0": [0.2, 0.2], **options}
    if kind == "optimizer":
        return Controller.of(Optimizer(hard_set, m, **options), seed=1)
    return Controller(hard_set, m, **options)


class Site:
    """The optimum is (0.8, 0.5), on the first of three limits."""

    def __init__(self, seed=0):
        self.rng, self.sensor, self.actuator = np.random.default_rng(seed), None, None

    def read(self, u):
        y = [1 + (u[0] - 0.9) ** 2 + (u[1] - 0.6) ** 2, u.sum() - 1.3, u[0] - 2, u[1] - 2]
        y = np.array(y) + 0.003 * self.rng.normal(size=4)
        self.last = self.sensor(y) if self.sensor else y
        return self.last[0], self.last[1:]

    def drive(self, controller, samples):
        asked = []
        for _ in range(samples):
            asked.append(controller.ask())
            told = {"applied": self.actuator(asked[-1])} if self.actuator else {}
            controller.tell(*self.read(told.get("applied", asked[-1])), **told)
        return np.array(asked)


def longest_move(*stretches):
    return np.abs(np.diff(np.vstack(stretches), axis=0)).max()


def finding(controller, kind):
    health = controller.health
    assert kind in health.kinds, health
    return health.findings[health.kinds.index(kind)]


@pytest.mark.parametrize("how", ["resume", "enable"])
@pytest.mark.parametrize(("options", "most"), [({"max_move": MAX_MOVE}, MAX_MOVE), ({}, 0.25)])
def test_it_goes_on_from_where_an_operator_has_left_the_equipment(how, options, most):
    controller, site = build("optimizer", **options), Site()
    site.drive(controller, 300)
    controller.hold() if how == "resume" else controller.ask(enable=0)
    site.actuator = lambda u: np.array([0.05, 0.95])
    site.drive(controller, 10)
    site.actuator = lambda u: u
    controller.resume() if how == "resume" else controller.ask(enable=1)
    back = site.drive(controller, 300)
    assert longest_move([0.05, 0.95], back[: int(0.75 / most)]) <= most * SLACK
    assert controller.x == pytest.approx([0.8, 0.5], abs=0.03)


def test_a_hold_leaves_alone_what_an_operator_has_moved():
    controller, site = build("optimizer", max_move=MAX_MOVE), Site()
    site.drive(controller, 300)
    x = controller.x
    controller.hold()
    site.actuator = lambda u: np.array([0.1, u[1]])
    assert site.drive(controller, 5)[-1].tolist() == [0.1, x[1]]


@KINDS
@pytest.mark.parametrize("fault", ["missing", "frozen"])
def test_the_way_to_the_fallback_and_back_keeps_to_max_move(kind, fault):
    controller, site = build(kind, fallback=REFUGE, max_move=MAX_MOVE), Site()
    site.drive(controller, 400)
    last = site.last[1] if fault == "frozen" else np.nan
    site.sensor = lambda y: y * np.nan if fault == "missing" else np.array([y[0], last, *y[2:]])
    there = site.drive(controller, 120)
    there = there[controller.measurements - 400 :]  # until then a frozen g leads the loop about
    site.sensor, back = None, []
    for _ in range(300):  # an Optimizer comes back in auto, where the probe is on top of max_move
        back.append(controller.x if kind == "optimizer" else controller.ask())
        site.drive(controller, 1)
    assert there[-1].tolist() == REFUGE
    away = np.vstack([there, back])
    away = away[away.sum(axis=1) < 1]
    assert longest_move(away) <= MAX_MOVE * SLACK and len(away) > 30
    assert controller.x == pytest.approx([0.8, 0.5], abs=0.03)


@KINDS
def test_hold_and_resume_keep_to_a_max_move_that_is_smaller_than_the_probe(kind):
    controller, site = build(kind, x0=[0.7, 0.5], max_move=0.002), Site()
    for _ in range(5):
        last = site.drive(controller, 61)[-1]
        controller.hold()
        path, taken = [last, *site.drive(controller, 40)], controller.measurements
        controller.resume()
        while controller.measurements == taken:
            path.extend(site.drive(controller, 1))
        assert longest_move(path) == pytest.approx(0.002)


@KINDS
def test_with_no_max_move_given_it_goes_to_the_fallback_at_once(kind):
    controller, site = build(kind, fallback=REFUGE), Site()
    site.drive(controller, 400)
    site.sensor = lambda y: y * np.nan
    site.drive(controller, 3 if kind == "optimizer" else 60)
    assert controller.ask().tolist() == REFUGE


@KINDS
@pytest.mark.parametrize("hard_set", [Box(0, 1), Ball([0.4, 0.4], 0.5), TRIANGLE], ids=repr)
def test_copies_go_on_alike_and_in_the_hard_set_whatever_happens(kind, hard_set, tmp_path):
    def saved(controller):
        controller.save(tmp_path / "saved.json")
        return Controller.load(tmp_path / "saved.json")

    copiers = [saved, copy.copy, lambda controller: pickle.loads(pickle.dumps(controller))]
    original = build(kind, hard_set, fallback=REFUGE, max_move=MAX_MOVE, scale=1)
    twin, site, rng = copy.copy(original), Site(), np.random.default_rng(5)
    sensors = [None, None, lambda y: y * np.nan, lambda y: np.array([*y[:3], site.last[3]])]
    site.read(np.zeros(2))
    for turn in range(18):
        site.sensor, order = sensors[rng.integers(4)], rng.choice(["hold", "resume", "resume"])
        offset = rng.normal(0, 0.5, 2) * (rng.random() < 0.4)
        inputs = {"enable": rng.random() < 0.8} if kind == "optimizer" else {}
        for each in (original, twin):
            getattr(each, order)()
        for k in range(rng.choice([4, 90])):
            u = original.ask(**inputs)
            if k == 2:  # between an ask and its tell, and on the way to wherever it is going
                twin.ask(**inputs)
                twin = copiers[turn % 3](twin)
            assert np.array_equal(twin.ask(**inputs), u)
            assert np.allclose(hard_set.nearest(u), u, rtol=0, atol=1e-12)
            f, g = site.read(u + offset * bool(inputs))
            for each in (original, twin):
                each.tell(f, g, **{"applied": u + offset} if inputs and offset.any() else {})
        alarms = [each.history().metadata["findings"] for each in (original, twin)]
        assert alarms[0] == alarms[1]


@pytest.fixture(scope="module", params=["self-tuning", "optimizer"])
def old(request):
    """Older than the history's exact rows."""
    controller, site = build(request.param), Site()
    site.drive(controller, 7000)
    assert controller.health.settled
    return controller, site


def test_missing_readings_are_named_within_30_samples_and_until_they_are_back(old):
    controller, site = copy.deepcopy(old)
    site.sensor = lambda y: np.where(site.rng.random(4) < [0, 0.6, 0, 1], np.nan, y)
    for samples in (30, 100):
        site.drive(controller, samples)
        found = finding(controller, "bad_readings")
        assert (found.signal, found.channels) == ("g", (2, 0)) and "g[2] and g[0]" in found.problem
    site.sensor = None
    site.drive(controller, 40)
    assert "bad_readings" not in controller.health.kinds


def test_broken_limits_are_named_within_50_samples_and_infeasibility_within_300(old):
    controller, site = copy.deepcopy(old)
    site.sensor = lambda y: y + np.array([0, 0, 3, 9])
    site.drive(controller, 50)
    assert finding(controller, "violated").channels == (2, 1)
    site.drive(controller, 250)
    assert finding(controller, "infeasible").channels[0] == 2
    site.drive(controller, 200)  # the loop could still cut the other one's excess by half
    assert finding(controller, "infeasible").channels == (2, 1)


def test_frozen_and_wild_sensors_are_all_named(old):
    controller, site = copy.deepcopy(old)
    for frozen, samples in (([3], 10), ([0, 3], 60)):
        site.sensor = lambda y, frozen=frozen: np.where(np.isin(range(4), frozen), site.last, y)
        site.drive(controller, samples)
    assert "g[2] and f" in finding(controller, "frozen_sensor").problem
    controller, site = copy.deepcopy(old)
    site.sensor = lambda y: y - 50 * (site.rng.random(4) < [0, 0, 0.1, 0.1])
    site.drive(controller, 150)
    assert {*finding(controller, "bad_readings").channels} == {1, 2}


def test_stuck_actuators_are_named_with_the_worst_first():
    controller, site = build("optimizer"), Site()
    site.actuator = lambda u: u
    site.drive(controller, 4000)
    site.actuator = lambda u: np.array([u[0], 0.2])
    site.drive(controller, 200)
    assert finding(controller, "actuator").channels == (1,)
    site.actuator = lambda u: np.array([0.88, 0.2])
    site.drive(controller, 60)
    assert finding(controller, "actuator").channels == (1, 0)


@pytest.mark.parametrize("name", ["v3_held", "v4_returning"])
def test_a_stored_checkpoint_keeps_its_mode(name):
    """Both have max_move=0.1. The first is on hold, and the second on its way from its fallback."""
    controller = Controller.load(DATA / f"controller_{name}.json")
    assert ("hold" if name == "v3_held" else "way back") in str(controller.health)
    asked = [controller.ask()]
    controller.resume()
    for _ in range(400):
        asked.append(u := controller.ask())
        controller.tell((u[0] - 2) ** 2 + (u[1] - 1) ** 2, [u.sum() - 1.5])
    assert longest_move(asked[:4]) <= 0.1 * SLACK
    assert controller.x == pytest.approx([1, 0.5], abs=1e-3)
