"""Inputs that take whole numbers, against a table of every choice."""

import itertools

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, Plant, ProductSet
from ppdzd_blocks.diagrams import Controller, Optimizer, adaptive

STATION = Box([1, 0.3], [8, 1])


def pumps(x, demand=2.4):
    return x[0] * (x[1] ** 3 + 0.4), [demand - x[0] * x[1]]


def best_count(demand):
    return min(range(int(np.ceil(demand)), 9), key=lambda k: pumps([k, demand / k])[0])


def station(x0=(8, 0.8), seed=0, **options):
    return Controller.of(Optimizer(STATION, 1, x0=x0, integer=[0], seed=seed, **options))


def drive(one, measure, steps, noise=0.0):
    rng, applied = np.random.default_rng(one.measurements), []
    for _ in range(steps):
        applied.append(one.ask())
        y = np.hstack(measure(applied[-1]))
        y += noise * rng.normal(size=y.size)
        one.tell(y[0], y[1:])
    return np.array(applied)


def usual(applied):
    choices, counts = np.unique(applied, axis=0, return_counts=True)
    assert counts.max() > 0.75 * len(applied)
    return choices[counts.argmax()].tolist()


def changes(whole):
    return np.flatnonzero(np.diff(whole))


@pytest.mark.parametrize(("first", "noise"), [(1, 0.0), (8, 0.0), (1, 0.01), (8, 0.01)])
def test_pumps_end_at_the_best_count_rest_there_and_follow_the_demand(first, noise):
    one = station([first, 0.8], seed=first)
    for demand in (2.4, 3.5, 1.2):  # one pump cannot meet the first
        applied = drive(one, lambda x, demand=demand: pumps(x, demand), 1400, noise)
        count = applied[400:, 0]
        assert usual(count) == best_count(demand) and changes(count).size <= 10
        assert np.mean(applied[400:].prod(axis=1)) == pytest.approx(demand, abs=0.03)
        assert np.array_equal(applied[:, 0], applied[:, 0].round())


@pytest.mark.parametrize("lag", [0, 6])
def test_a_tap_alone_finds_the_highest_voltage_within_its_band(lag):
    optimizer = Optimizer(Box(-16, 16), 1, x0=[-9], integer=[0], limits=(0.95, 1.04), seed=0)
    one, volts = Controller.of(optimizer), [0.97 - 9 * 0.00625]

    def feeder(x):
        volts[0] += (0.97 + 0.00625 * x[0] - volts[0]) * (1 - np.exp(-1 / lag) if lag else 1)
        return 1 / volts[0] ** 2, [volts[0]]

    tap = drive(one, feeder, 2200, noise=2e-4)[1200:, 0]
    assert usual(tap) == 11 and changes(tap).size <= 10


def test_two_whole_inputs_leave_a_valley_along_its_diagonal():
    def valley(x):
        return 10 * (x[0] - x[1]) ** 2 + 0.1 * (x[0] + x[1] - 12) ** 2, []

    one = Controller.of(Optimizer(Box(0, 8), 0, x0=[2, 2], integer=[0, 1], seed=0))
    assert usual(drive(one, valley, 900)[500:]) == [6, 6]


def test_two_whole_inputs_behind_a_lag_rest_from_the_moment_that_they_arrive():
    one = Controller.of(Optimizer(Box(0, 8), 0, x0=[1, 6], integer=[0, 1], seed=0))
    cost = [13.0]

    def bowl(x):
        cost[0] += (np.sum((x - [4, 4]) ** 2) - cost[0]) / 8
        return cost[0], []

    applied = drive(one, bowl, 1800, noise=0.01)
    rest = applied[(applied == 4).all(axis=1).argmax() :][:1000]
    assert usual(rest) == [4, 4] and np.diff(rest, axis=0).any(axis=1).sum() <= 10


def test_it_follows_a_load_that_drifts_and_never_jumps():
    one = Controller.of(Optimizer(Box(0, 20), 0, x0=[4], integer=[0], time_constant=0))

    def cost(x):
        return (x[0] - np.interp(one.measurements, [500, 1500], [5, 15])) ** 2, []

    applied = drive(one, cost, 2400, noise=0.02)[:, 0]
    assert usual(applied[100:500]) == 5 and usual(applied[2000:]) == 15


def test_dwell_spaces_the_changes_and_the_speed_meets_the_demand_meanwhile():
    """Each trial of a neighbour lasts a whole dwell, so the window holds several of them."""
    applied = drive(station(period=2, dwell=120), pumps, 2500)
    moments = changes(applied[:, 0])
    assert 60 <= np.diff(moments).min() <= 62 and usual(applied[450:, 0]) == best_count(2.4)
    assert np.allclose(applied[moments[1:]].prod(axis=1), 2.4, atol=0.01)


def test_bounds_take_a_pump_out_of_service_at_once():
    one = station(dwell=50)
    drive(one, pumps, 500)
    for _ in range(100):
        u = one.ask(upper=[3.5, 1])
        assert u[0] <= 3
        one.tell(*pumps(u))
    assert np.allclose(one.x, [3, 0.8], atol=1e-3)


def test_a_slow_flow_meter_is_waited_for():
    one, turns = station(), itertools.cycle(range(5))

    def slow(x):
        return pumps(x)[0], [np.nan] if next(turns) else pumps(x)[1]

    assert usual(drive(one, slow, 1200)[800:, 0]) == best_count(2.4)


def test_the_other_inputs_may_lie_in_any_set():
    def cost(x):
        return (x[0] - 2.8) ** 2 + np.sum((x[1:] - [3, 4]) ** 2), []

    hard_set = ProductSet(Box([0], [5]), Ball([0, 0], 1))
    one = Controller.of(Optimizer(hard_set, 0, x0=[0, 0, 0], integer=[0], seed=0))
    applied = drive(one, cost, 200)
    assert np.allclose(applied[-1], [3, 0.6, 0.8], atol=1e-3)


@pytest.mark.parametrize("saved_at", [12, 33, 200])
def test_a_checkpoint_goes_on_to_the_bit(saved_at, tmp_path):
    one = station(dwell=15)
    drive(one, pumps, saved_at, 0.01)
    one.save(tmp_path / "station.json")
    other = Controller.load(tmp_path / "station.json")
    assert np.array_equal(drive(one, pumps, 300, 0.01), drive(other, pumps, 300, 0.01))


def test_a_diagram_file_keeps_the_options(tmp_path):
    loop = adaptive(Plant(pumps, 2, 1), STATION, x0=[8, 0.8], integer=[0], dwell=20, seed=0)
    loop.save(tmp_path / "station.toml", code={"pumps": pumps})
    again = pz.Diagram.load(tmp_path / "station.toml", code={"pumps": pumps})
    first, second = (pz.simulate(d, T=200, points="all")["x_hat"] for d in (loop, again))
    assert np.array_equal(first, second) and np.diff(changes(first[:, 0])).min() >= 20


@pytest.mark.parametrize(
    ("hard_set", "options", "words"),
    [
        (STATION, {"integer": [2]}, "from 0 to 1"),
        (STATION, {"integer": [True, False]}, "indices"),
        (STATION, {"integer": [1]}, "whole numbers"),
        (STATION, {"integer": [0], "fallback": [1.5, 1]}, "fallback"),
        (STATION, {"integer": [0], "dwell": -1}, "dwell"),
        (STATION, {"dwell": 5}, "name them in integer"),
        (Ball([0, 0], 5), {"integer": [0]}, "ProductSet"),
    ],
)
def test_mistakes_are_named(hard_set, options, words):
    with pytest.raises(pz.DiagramError, match=words):
        Optimizer(hard_set, 1, x0=[2, 0.8], **options)
