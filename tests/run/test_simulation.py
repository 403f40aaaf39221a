"""A run that is advanced in pieces, changed on the way, and kept to the wall clock."""

import gc
import math
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from numba.core import event

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Delay, LowPass, Plant, Profile, SineProbe, SquareProbe
from ppdzd_blocks.diagrams import (
    Agent,
    Gains,
    adaptive,
    centralized,
    decentralized,
    model_based,
    self_tuning,
)
from ppdzd_blocks.run import pacing

PARTS = (pz.Result.__getitem__, pz.Result.low, pz.Result.high, pz.Result.means)


def lag(plant=None):
    d = pz.Diagram()
    y = d.add(d.CONSTANT(1.0), "level") >> d.add(LowPass(1.0), "y")
    if plant is not None:
        y >> d.add(Plant(plant, 1, 0), "plant")
    return d


def optimising(seen):
    def measure(x):
        seen.append(x)
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]

    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
    probe = SquareProbe([50, 100], 0.05)
    return centralized(Plant(measure, 2, 1), Box(0, 1), probe=probe, gains=gains, x0=[0.7, 0.7])


def assert_same(first, second, parts=PARTS):
    assert (first.steps, list(first)) == (second.steps, list(second))
    np.testing.assert_array_equal(first.t, second.t)
    for name in first:
        for part in parts:
            np.testing.assert_array_equal(part(first, name), part(second, name))


class Device(pz.Block):
    inputs, outputs = {"u": 1}, {"y": 1}

    def __init__(self, log, limit=math.inf):
        self.log, self.limit = log, limit
        super().__init__()

    def evaluate(self, t, u, y):
        self.calls = getattr(self, "calls", 0) + 1
        self.pace, y[:] = pacing.PACE.get(), self.calls
        return int(t > self.limit)

    def teardown(self):
        self.log.append((self.calls, self.pace))


def with_device(**options):
    d, log = lag(), []
    d["y"] >> d.add(Device(log, **options), "device")
    return d, log


def test_it_goes_on_from_its_states_after_a_change():
    d = lag()
    with pz.Simulation(d, dt=0.001) as sim:
        assert (sim.t, sim["y"].tolist()) == (0, [0])
        sim.advance(2)
        sim.set("level", value=3.0)
        assert sim["level"] == [3]
        sim.advance(1)
    assert sim.t == 3
    assert sim["y"] == pytest.approx(3 - (2 + 0.999**2000) * 0.999**1000, abs=1e-10)
    assert sim.result().t[-1] == 3
    assert sim.result().metadata["changes"] == [
        {"t": 2, "path": "level", "arguments": {"value": 3}}
    ]
    assert d["level"].value == 1
    with pytest.raises(RuntimeError, match="closed at t = 3"):
        sim.advance(1)


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_pieces_call_the_plant_just_as_the_whole_run_does(method):
    whole, pieces = [], []
    run = pz.simulate(optimising(whole), 2, method=method)
    sim = pz.Simulation(optimising(pieces), method=method)
    for seconds in (0.1, 0.2, 0, 0.005, 0.695, 1):
        sim.advance(seconds)
        sim["x_hat"], sim.result()
    assert np.array_equal(pieces, whole)
    assert_same(sim.result(), run)


def test_with_more_steps_than_points_it_has_the_rows_of_simulate():
    sim = pz.Simulation(lag(), dt=0.001, points=1000)
    for seconds in (0.3, 0.4, 4.3):
        sim.advance(seconds)
    assert_same(sim.result(), pz.simulate(lag(), 5, dt=0.001, points=1000), PARTS[:3])


def test_a_piece_that_ends_between_steps_adds_one():
    sim = pz.Simulation(lag(), dt=0.25, points="all")
    for seconds in (0.5, 0.1, 0.4):
        sim.advance(seconds)
    assert sim.result().t.tolist() == [0, 0.25, 0.5, 0.6, 0.75, 1]


def test_a_delay_makes_room_for_pieces_shorter_than_its_steps():
    d = pz.Diagram()
    d.TIME() >> d.add(Delay(0.5), "late")
    sim = pz.Simulation(d, dt=0.25)
    for _ in range(100):
        sim.advance(0.01)
    assert sim["late"] == pytest.approx(0.5, abs=0.13)


def test_memory_is_flat_and_no_step_is_lost_from_the_rows():
    d = pz.Diagram()
    d.signals(wave=d.add(SineProbe([3], 1)).dither, time=d.TIME())
    sim = pz.Simulation(d, dt=0.001, points=100)
    sim.advance(100)
    tracemalloc.start()
    try:
        sizes = [sim.advance(100) or tracemalloc.get_traced_memory()[0] for _ in range(6)]
    finally:
        tracemalloc.stop()
    assert sizes[-1] < sizes[1] + 20_000
    run = sim.result()
    assert 90 <= run.t.size <= 100
    np.testing.assert_allclose(run.high("time")[:-1, 0], run.t[1:] - 0.001)
    assert run.mean("time") == pytest.approx(350 - 0.0005, abs=1e-6)


def test_until_stops_at_the_first_step_above_zero():
    d = lag()
    d.signals(passed=d["y"] - d.CONSTANT(0.5))
    sim = pz.Simulation(d, dt=0.001, record=["y"])
    sim.advance(math.inf, until="passed")
    assert sim.t == math.ceil(math.log(0.5) / math.log(0.999)) / 1000
    sim.advance(1 - sim.t)
    assert_same(sim.result(), pz.simulate(d, 1, dt=0.001, record=["y"]))


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize("func", [None, lambda u: u > 0])
def test_stop_ends_a_run(engine, func):
    d = lag()
    (d["y"] - d.CONSTANT(0.5)) >> d.STOP(func, name="half")
    run = pz.simulate(d, 10, dt=0.01, engine=engine)
    assert run.t[-1] == run.metadata["T"] == 0.69
    assert run["y"][-2] < 0.5 < run["y"][-1]
    assert (run.metadata["stop"], run.metadata["complete"]) == ("half", True)


def test_a_change_at_a_tick_is_sampled_as_a_step_would_be():
    def held(source):
        d = pz.Diagram()
        (
            d.add(source(d), "level")
            >> d.ZOH(d.clock(0.5))
            >> d.add(Delay(0.3))
            >> d.INTEGRATOR(name="y")
        )
        return d

    sim = pz.Simulation(held(lambda d: d.CONSTANT(0.0)), dt=0.1)
    sim.advance(1)
    sim.set("level", value=1.0)
    sim.advance(2)
    assert_same(sim.result(), pz.simulate(held(lambda d: d.STEP(T=1)), 3, dt=0.1))


def test_set_compiles_nothing():
    sim = pz.Simulation(optimising([]))
    sim.advance(0.1)
    with event.install_recorder("numba:run_pass") as passes:
        sim.set("probe", amplitude=0.01)
        sim.set("x", k=1.0)
        sim.advance(0.1)
    assert not passes.buffer
    assert np.abs(sim["x_hat"] - sim["x"]) == pytest.approx([0.01, 0.01])


def narrowable(kind, plant):
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)
    paper, start = {"gains": gains, "probe": SquareProbe([50, 100], 0.01)}, [0.7, 0.7]
    if kind == "decentralized":
        agents = [Agent("a", Box(0, 1), x0=start, constraints=[0])]
        return decentralized(plant, agents, **paper)
    if kind == "model_based":
        gains = replace(gains, washout=None)
        gradient = lambda x: (2 * (x - [2, 1]), [[1, 1]])  # noqa: E731
        return model_based(plant, Box(0, 1), gradient=gradient, gains=gains, x0=start)
    build = {"centralized": centralized, "self_tuning": self_tuning, "adaptive": adaptive}[kind]
    return build(plant, Box(0, 1), x0=start, **(paper if build is centralized else {}))


@pytest.mark.parametrize(
    ("kind", "path", "T"),
    [
        ("centralized", "x", 5),
        ("centralized", "x_hat", 5),
        ("decentralized", "a.x_hat", 5),
        ("model_based", "x", 5),
        ("self_tuning", "x_hat", 61),
        ("adaptive", "optimizer", 61),
    ],
)
def test_no_input_leaves_a_set_that_has_narrowed_and_the_loop_goes_on(tmp_path, kind, path, T):
    def measure(x):
        seen.append(x)
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]

    seen, d = [], narrowable(kind, Plant(measure, 2, 1))
    sim = pz.Simulation(d)
    sim.advance(T)
    for upper in (0.6, 0.4):
        sim.set(path, hard_set=Box(0, upper))
        sim.save(tmp_path / "run")
        sim = pz.Simulation.load(tmp_path / "run", d)
        seen.clear()
        sim.advance(2 * T)
        assert np.max(seen) <= upper
        assert seen[-1] == pytest.approx([upper, upper], abs=0.03)


def test_one_block_of_an_optimizer_cannot_get_a_set_of_its_own():
    sim = pz.Simulation(narrowable("adaptive", Plant(lambda x: (0.0, [0.0]), 2, 1)))
    with pytest.raises(pz.DiagramError, match=r"call set\('optimizer', hard_set"):
        sim.set("optimizer.actuator", hard_set=Box(0, 0.5))


@pytest.mark.parametrize(
    ("path", "arguments", "message"),
    [
        ("level", {"value": [1, 2]}, "cannot set value of level"),
        ("y", {"tau": -1}, "tau is -1"),
        ("y", {"tau": 1e-4}, "dt = 0.01 is too long for y"),
        ("y", {"tua": 1}, "tau"),
        ("yy", {"tau": 1}, "no block 'yy'"),
        ("late", {"time": 2}, "kept only the last 0.5 s"),
        ("device", {"limit": 5}, "device would lose the state"),
    ],
)
def test_a_refused_change_leaves_the_run_as_it_was(path, arguments, message):
    d, _ = with_device()
    d["y"] >> d.add(Delay(0.5), "late")
    sim = pz.Simulation(d, dt=0.01)
    sim.advance(1)
    with pytest.raises(pz.DiagramError, match=message):
        sim.set(path, **arguments)
    sim.advance(1)
    assert_same(sim.result(), pz.simulate(d, 2, dt=0.01))


@pytest.mark.parametrize("ending", ["close", "failure", "forgotten"])
def test_a_block_lives_through_changes_and_is_torn_down_once(ending):
    d, log = with_device(limit=1.5)
    sim = pz.Simulation(d, dt=0.5)
    sim.advance(1)
    sim.set("level", value=2)
    sim.advance(0.5)
    assert not log
    if ending == "failure":
        with pytest.raises(pz.SimulationError, match="device failed at t = 2"):
            sim.advance(1)
    elif ending == "close":
        sim.close()
    else:
        del sim
        gc.collect()
    assert log == [(5 + (ending == "failure"), None)]


def test_data_that_runs_out_fails_a_run_of_unknown_length_and_refuses_a_known_one():
    d = pz.Diagram()
    d.add(Profile([0, 2], [1, 2]), "w")
    with pytest.raises(pz.DiagramError, match="covers 0 to 2 s"):
        pz.Simulation(d, T=3)
    with pytest.raises(pz.SimulationError, match="covers 0 to 2 s, and the run has gone past it"):
        pz.Simulation(d, dt=1).advance(3)
    with pytest.raises(pz.DiagramError, match="at most 2 s"):
        pz.Simulation(d, T=2).advance(3)


@pytest.fixture
def wall(monkeypatch):
    """A wall clock that moves only in sleep, and always oversleeps by 3 ms."""
    now = [100.0]
    fake = {"monotonic": lambda: now[0], "sleep": lambda s: now.append(now.pop() + s + 0.003)}
    monkeypatch.setattr(pacing, "time", type("Clock", (), fake))
    return now


def test_real_time_does_not_drift_within_an_advance_or_between_them(wall):
    stamps = []
    sim = pz.Simulation(lag(lambda x: stamps.append(wall[0] - 100) or 0.0), dt=0.1)
    for _ in range(20):
        sim.advance(1, realtime=2)
    late = np.array(stamps) - np.arange(201) * 0.05
    assert late.min() > -1e-9
    assert late.max() < 0.01
    wall[0] += 60
    sim.advance(1, realtime=2)
    assert stamps[-1] == pytest.approx(70.5, abs=0.02)


def test_overruns_are_reported_and_made_up_for(wall):
    def stalls_once(x):
        wall[0] += 0.35 * (x[0] == 0)
        return 0.0

    sim = pz.Simulation(lag(stalls_once), dt=0.1)
    with pytest.warns(RuntimeWarning, match=r"by up to 0\.25 s, and 2 steps overran"):
        sim.advance(2, realtime=1)
    assert wall[0] == pytest.approx(102, abs=0.01)
    assert sim.result().metadata["overruns"] == 2


@pytest.mark.filterwarnings("ignore:the run fell behind")
def test_blocks_learn_the_pace_and_the_run_takes_its_time():
    d, log = with_device()
    with pz.Simulation(d, dt=0.1) as sim:
        began = time.monotonic()
        sim.advance(1, realtime=20)
        assert time.monotonic() - began >= 0.05
    assert log == [(11, 20)]


def test_ctrl_c_keeps_the_run_and_it_can_go_on(wall):
    countdown = iter(range(5, -99, -1))

    def interrupted(x):
        if next(countdown) == 0:
            raise KeyboardInterrupt
        return 0.0

    sim = pz.Simulation(lag(interrupted), dt=0.125)
    with pytest.raises(pz.Interrupted, match=r"t = 0\.625") as caught:
        sim.advance(math.inf, realtime=1)
    assert not caught.value.partial.metadata["complete"]
    sim.advance(2 - sim.t)
    assert_same(sim.result(), pz.simulate(lag(lambda x: 0.0), 2, dt=0.125))


def test_a_scope_follows_the_run():
    sim = pz.Simulation(lag(), dt=0.01)
    figure = sim.scope("y", "level")
    for end in (1, 2):
        sim.advance(1)
        (line,) = figure.axes[0].lines
        assert line.get_xydata()[-1].tolist() == [end, *sim["y"]]
    pyplot.close(figure)
    with pytest.raises(KeyError, match="no signal 'z'"):
        sim.scope("z")


def test_a_scope_after_many_plots_does_not_crowd_pyplot():
    sim = pz.Simulation(lag(), dt=0.01)
    sim.advance(1)
    with pyplot.rc_context({"figure.max_open_warning": 3}), warnings.catch_warnings(action="error"):
        plots = [sim.result().plot("y") for _ in range(4)]
        sim.scope("y")
    assert [pyplot.fignum_exists(plot.number) for plot in plots[2:]] == [True, True]
    assert len(pyplot.get_fignums()) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seconds": -1}, "seconds is -1"),
        ({"seconds": math.inf}, "seconds is inf"),
        ({"seconds": 1e12}, r"the limit is 1e\+11"),
        ({"seconds": 1, "until": "z"}, "no signal 'z'"),
        ({"seconds": 1, "realtime": 0}, "realtime is 0"),
    ],
)
def test_a_bad_advance_is_refused_and_the_run_stays_open(arguments, message):
    sim = pz.Simulation(lag(), dt=0.1)
    with pytest.raises(pz.DiagramError, match=message):
        sim.advance(**arguments)
    sim.advance(1)
    assert sim.t == 1
