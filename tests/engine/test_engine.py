"""Steps, recording and users' own blocks, against closed forms."""

import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, Plant, SineProbe, SquareProbe


def lag(tau=1.0):
    d = pz.Diagram()
    d.WAVEFORM("sine", freq=1, unit="rad/s") >> d.add(LowPass(tau), "y")
    return d


def probed(probe):
    d = pz.Diagram()
    d.signals(dither=d.add(probe, "probe").dither)
    d["probe"].dither >> d.add(LowPass(0.05), "y")
    return d


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("ssprk3", 3)])
def test_a_method_has_its_order(method, order):
    exact = (math.sin(2) - math.cos(2) + math.exp(-2)) / 2
    errors = [
        pz.simulate(lag(), 2, dt=dt, method=method)["y"][-1, 0] - exact for dt in (0.02, 0.01)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_steps_end_exactly_on_the_edges_of_the_paper_s_probes():
    frequencies = [(1.2 + 1.5 * i) / 0.025 for i in range(1, 8)]  # 347.99999999999994 is one
    run = pz.simulate(probed(SquareProbe(frequencies, 1)), 1, dt=0.005, points="all")
    edges = {Fraction(k, 2 * round(f)) for f in frequencies for k in range(2 * round(f) + 1)}
    assert run.t.tolist() == [float(edge) for edge in sorted(edges)]
    assert run.steps == 3744
    assert run["dither"].tolist() == [
        [(-1) ** int(2 * round(f) * edge) for f in frequencies] for edge in sorted(edges)
    ]


@pytest.mark.parametrize(("T", "jump"), [(1, 0.3), (0.987, 0.3141), (2, 1.9999)])
def test_one_step_from_each_edge_to_the_next_misses_no_other_jump(T, jump):
    d = probed(SquareProbe([75, 150], 0.1))
    d.STEP(T=jump, name="jump")
    expected = {k / 300 for k in range(int(300 * T) + 1)} | {jump, T}
    assert pz.simulate(d, T, dt=0.004, points="all").t.tolist() == sorted(expected)


@pytest.mark.parametrize("width", [1, 7, 8, 29])
def test_huge_values_pass_and_any_channel_that_is_not_finite_fails(width):
    def run(bad, value):
        d, g = pz.Diagram(), np.full(width, 1.7e308)
        g[bad] = value
        d.CONSTANT(0.0) >> d.add(Plant(lambda x: (0.0, g), 1, width), "plant")
        return pz.simulate(d, 1, dt=0.5, record=["plant.f"])

    assert run(0, 1.7e308).t[-1] == 1
    for bad in range(width):
        with pytest.raises(pz.SimulationError, match="its output g is"):
            run(bad, (math.nan, math.inf, -math.inf)[bad % 3])


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_every_stage_sees_the_inside_of_its_step(method):
    d = pz.Diagram()
    d.add(SquareProbe([3, 7.1], 1)).dither >> d.INTEGRATOR([0, 0], name="area")
    run = pz.simulate(d, 1000, dt=0.05, method=method)
    turns = np.outer(run.t, [3, 7.1]) % 1
    np.testing.assert_allclose(run["area"], (0.5 - abs(turns - 0.5)) / [3, 7.1], atol=1e-9)


@pytest.mark.parametrize(
    ("T", "dt", "steps"), [(1, 0.1, 10), (0.3, 0.1, 3), (1, 0.3, 4), (0.01, 1, 1)]
)
def test_dt_is_the_longest_step_and_the_last_row_is_at_t(T, dt, steps):
    run = pz.simulate(lag(), T, dt=dt)
    assert (run.steps, run.t[-1]) == (steps, T)


def test_a_dt_that_fits_between_edges_adds_no_steps_late_in_a_run():
    assert pz.simulate(probed(SquareProbe([50], 1)), 2000, dt=0.001).steps == 2_000_000


@given(st.integers(2, 2000), st.floats(0.01, 40))
def test_rows_hold_the_extremes_and_the_mean_of_every_step(points, T):
    d = probed(SquareProbe([108, 168], 1))
    full, rows = (pz.simulate(d, T, dt=0.005, points=p, record=["y"]) for p in ("all", points))
    assert rows.t.size <= points
    assert (rows.t[0], rows.t[-1], rows.steps) == (0, T, full.steps)
    firsts = np.searchsorted(full.t, rows.t)
    np.testing.assert_array_equal(rows["y"], full["y"][firsts])
    np.testing.assert_array_equal(rows.low("y"), np.minimum.reduceat(full["y"], firsts))
    np.testing.assert_array_equal(rows.high("y"), np.maximum.reduceat(full["y"], firsts))
    np.testing.assert_allclose(rows.mean("y"), np.diff(full.t) @ full["y"][:-1] / T, atol=1e-12)


def test_a_long_run_has_as_many_rows_as_asked_and_its_mean_does_not_alias():
    run = pz.simulate(probed(SquareProbe([50], 1)), 4999, dt=0.005)  # rows fall on high halves
    assert run["dither"].shape == (5000, 1)
    assert run["dither"].min() == 1
    assert run.mean("dither", last=100) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("options", [{"dt": 1 / 1400}, {"rtol": 1e-3}])
def test_memory_does_not_grow_with_the_length_of_the_run(options):
    def peak(T):
        tracemalloc.start()
        pz.simulate(d, T, **options)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    d = probed(SineProbe([50, 70], 1))
    pz.simulate(d, 200, **options)
    assert peak(200) < 1.05 * peak(50)


def test_a_decaying_state_never_becomes_subnormal():
    d = pz.Diagram()
    d.CONSTANT(0) >> d.add(LowPass(0.01, x0=1), "y")
    values = pz.simulate(d, 10, dt=0.001, points="all")["y"]
    assert values[-1] == 0
    assert values[values > 0].min() > np.finfo(float).tiny


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize(("method", "stages"), [("euler", 1), ("ssprk3", 3)])
def test_the_plant_is_called_once_a_stage_and_once_at_the_end(method, stages, engine):
    calls, d = [], pz.Diagram()
    plant = d.add(Plant(lambda x: calls.append(x) or 0.0, 1, 0))
    d.add(SquareProbe([5], 1)).dither >> plant
    plant.f >> d.add(LowPass(1))
    run = pz.simulate(d, 1, method=method, engine=engine)
    assert len(calls) == stages * run.steps + 1


def test_threads_running_one_diagram_do_not_disturb_each_other():
    d = probed(SineProbe([50, 70], 1))
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: pz.simulate(d, 100), range(4)))
    for run in runs:
        np.testing.assert_array_equal(run.means("y"), runs[0].means("y"))


class Oscillator(pz.Block):
    inputs = {"force": 1}
    outputs = {"y": 1}
    states = ("position", "speed")
    position, omega = 1.0, 3.0

    def evaluate(self, position, y):
        y[:] = position

    def derivative(self, force, position, speed, d_position, d_speed):
        d_position[:] = speed
        d_speed[:] = force - self.omega**2 * position


class CompiledOscillator(Oscillator):
    @pz.kernel
    def derivative(force, position, speed, omega, d_position, d_speed):
        d_position[0] = speed[0]
        d_speed[0] = force[0] - omega[0] ** 2 * position[0]


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize("kind", [Oscillator, CompiledOscillator])
def test_a_user_s_continuous_block(kind, engine):
    d = pz.Diagram()
    d.CONSTANT(0) >> d.add(kind(), "y")
    run = pz.simulate(d, 2, dt=0.005, method="ssprk3", engine=engine)
    np.testing.assert_allclose(run["y"][:, 0], np.cos(3 * run.t), atol=1e-5)


class Accumulator(pz.Block):
    inputs = {"u": "n"}
    outputs = {"y": "n"}
    period = 0.1

    def update(self, u, state):
        state += u


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_a_clocked_loop_takes_one_step_and_one_measurement_a_period(engine):
    calls, d = [], pz.Diagram()
    x = d.add(Accumulator(), "x")
    plant = x >> d.add(Plant(lambda x: calls.append(x[0]) or 1 - x[0] / 2, 1, 0))
    plant.f >> x
    run = pz.simulate(d, 1, engine=engine)
    assert run.steps == 10
    assert calls == run["x"][:, 0].tolist() == [2 - 2 * 0.5**k for k in range(11)]


def test_a_block_is_torn_down_even_when_the_run_fails():
    closed = []

    class Device(pz.Block):
        outputs = {"y": 1}

        def evaluate(self, t, y):
            self.last = t
            return int(t > 0.5)

        def explain(self, status, arrays):
            return "it overheated: cool it"

        def teardown(self):
            closed.append(self.last)

    d = pz.Diagram()
    device = d.add(Device(), "device")
    with pytest.raises(pz.SimulationError, match=r"device failed at t = 0.75: it overheated"):
        pz.simulate(d, 1, dt=0.25)
    assert closed == [0.75]
    assert not hasattr(device, "last")


@pytest.mark.parametrize(
    ("evaluate", "error", "message"),
    [
        (lambda u, y: 2 * u, pz.SimulationError, "write the outputs in place"),
        (lambda u, y: u.fill(0), pz.SimulationError, "read-only"),
        (lambda u, y, gian: None, pz.DiagramError, "asks for 'gian'"),
        (pz.kernel(lambda u, y: int(y[5])), pz.SimulationError, "IndexError"),
        (pz.kernel(lambda u, y: open("file")), pz.DiagramError, "numba cannot compile mine"),  # noqa: SIM115
    ],
)
def test_a_mistake_in_a_kernel_is_reported(evaluate, error, message):
    ports = {"inputs": {"u": 1}, "outputs": {"y": 1}, "evaluate": staticmethod(evaluate)}
    d = pz.Diagram()
    d.TIME() >> d.add(type("Mine", (pz.Block,), ports)(), "mine")
    with pytest.raises(error, match=message):
        pz.simulate(d, 1)


@pytest.mark.parametrize("times", [{"step": 0}, {"limit": math.nan}, {"every": ((-1, 0),)}])
def test_a_block_cannot_declare_a_time_that_would_never_pass(times):
    with pytest.raises(pz.DiagramError, match="not positive"):
        pz.Timing(**times)


def test_a_diverging_loop_fails_and_keeps_its_rows():
    d = pz.Diagram()
    x = d.INTEGRATOR(x0=1, name="x")
    x >> d.GAIN(1000) >> x
    with pytest.raises(pz.SimulationError, match="lower the gains") as caught:
        pz.simulate(d, 1e6, dt=1e-4)
    partial = caught.value.partial
    assert partial.t.size > 50
    np.testing.assert_allclose(
        np.log(partial["x"][:, 0]), partial.t / 1e-4 * math.log(1.1), rtol=1e-9
    )
    assert not partial.metadata["complete"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"T": 0}, "T is 0"),
        ({"T": math.inf}, "T is inf"),
        ({"T": "1"}, "T must be a number"),
        ({"dt": -1}, "dt is -1"),
        ({"dt": 2}, "dt = 2 is too long for y"),
        ({"method": "rk4"}, "choose from euler, ssprk3"),
        ({"engine": "bdsym"}, "did you mean 'bdsim'"),
        ({"record": ["z"]}, "no signal 'z'"),
        ({"points": 1}, "points is 1"),
        ({"points": "many"}, "points is 'many'"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"T": 1e12}, r"the limit is 1e\+11"),
        ({"dt": 1e-320}, r"the limit is 1e\+11"),
        ({"T": 1e7, "points": "all"}, "past the limits"),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(pz.DiagramError, match=message):
        pz.simulate(lag(), **{"T": 1, **settings})


def test_the_bar_goes_to_stderr_and_only_on_request_when_nobody_watches(capsys):
    pz.simulate(lag(), 1)
    assert capsys.readouterr() == ("", "")
    pz.simulate(lag(), 1, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err
