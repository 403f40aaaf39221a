"""Arithmetic, tables, discrete filters and blocks with memory, against NumPy, SciPy and algebra."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator, interp1d
from scipy.signal import dlsim

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    PID,
    DiscreteTransferFunction,
    Divide,
    Lookup,
    MinMax,
    MovingAverage,
    Multiply,
    Profile,
    RateLimiter,
    Relay,
    UnitDelay,
)
from ppdzd_blocks.engine import table

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(41, 3)), RNG.normal(size=(41, 3)), RNG.normal(size=(41, 1))
WAYS = [{"dt": 1}, {"dt": 0.25}, {"dt": 0.5, "method": "ssprk3"}, {"dt": 0.5, "engine": "bdsim"}]


def fed(block, *signals):
    """Row k of each signal at t = k, and straight lines between them."""
    d = pz.Diagram()
    block = d.add(block, "y")
    for i, rows in enumerate(signals):
        d.connect(d.add(Profile(np.arange(len(rows)), rows, end="hold")), block[i])
    return d


def response(block, *signals, dt=1, **options):
    run = pz.simulate(fed(block, *signals), len(signals[0]) - 1, dt=dt, **options)
    return run["y"][:: round(1 / dt)]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12)


def test_arithmetic_by_channel():
    close(response(Multiply(3), A, C, B), A * B * C)
    close(response(Multiply(1), A), A.prod(axis=1, keepdims=True))
    close(response(Divide(), A, B), A / B)
    close(response(Divide(), C, B), C / B)
    close(response(MinMax("min"), A), A.min(axis=1, keepdims=True))
    close(response(MinMax("max", 3), C, A, B), np.maximum(np.maximum(A, B), C))


def test_a_zero_divisor_is_named():
    d = pz.Diagram()
    d.wire(d.add(Divide(), "ratio"), u0=d.CONSTANT(1), u1=d.CONSTANT([2, 0]))
    with pytest.raises(pz.SimulationError, match=r"ratio.*divisor is \[2, 0\]"):
        pz.simulate(d, 1)


X, Y = [-1, -0.2, 0, 0.7, 1.1], [-0.5, 0.1, 0.9]
TABLE = RNG.normal(size=(5, 3))


def test_a_table_of_one_dimension():
    values, u = TABLE[:, 0], np.r_[A, np.tile(X, (3, 1)).T]
    close(response(Lookup(X, values), u), interp1d(X, values, fill_value="extrapolate")(u))
    close(response(Lookup(X, values, extrapolation="clip"), u), np.interp(u, X, values))
    held = interp1d(X, values, "previous")(np.clip(u, X[0], X[-1]))
    close(response(Lookup(X, values, interpolation="hold"), u), held)


def test_a_table_of_two_dimensions():
    expected = RegularGridInterpolator((X, Y), TABLE, bounds_error=False, fill_value=None)
    close(response(Lookup((X, Y), TABLE), A, C), expected((A, C)))
    inside = np.clip(A, X[0], X[-1]), np.clip(B, Y[0], Y[-1])
    close(response(Lookup((X, Y), TABLE, extrapolation="clip"), A, B), expected(inside))


@pytest.mark.parametrize("way", WAYS)
def test_discrete_blocks_sample_at_the_tick_whatever_the_step(way):
    close(response(UnitDelay(1, x0=[1, 2, 3]), A, **way), np.r_[[[1, 2, 3]], A[:-1]])
    for num, den in (([2, -1, 0.3], [2, -0.6, 0.4]), ([0, 0, 3], [1, -0.5, 0.2]), ([3], [2])):
        expected = [dlsim((np.trim_zeros(num), den, 1), u)[1][:, 0] for u in A.T]
        close(response(DiscreteTransferFunction(num, den, 1), A, **way).T, expected)
    for window in (1, 7):
        padded = np.r_[np.full((window - 1, 3), 2), A]
        expected = np.lib.stride_tricks.sliding_window_view(padded, window, axis=0).mean(axis=2)
        close(response(MovingAverage(window, 1, x0=2), A, **way), expected)


def test_a_huge_sample_leaves_nothing_behind_in_a_moving_average():
    u = np.ones((20, 1))
    u[6] = 1e30
    assert response(MovingAverage(4, 1), u)[10:].tolist() == [[1]] * 10


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "make", [lambda: UnitDelay(1), lambda: DiscreteTransferFunction(1, [1, 0], 1)]
)
def test_a_delay_of_one_sample_breaks_a_loop(make, way):
    d = pz.Diagram()
    total = d.add(make(), "total")
    (total + d.TIME()) >> total
    run = pz.simulate(d, 6, **way)
    close(run["total"][:, 0], [sum(range(int(t))) for t in run.t])


@pytest.mark.parametrize("way", WAYS)
def test_a_clocked_rate_limiter(way):
    y, expected = np.zeros(3), []
    for u in A:
        y = y + np.clip(u - y, [-0.2, -0.2, -np.inf], 0.5)
        expected.append(y)
    close(response(RateLimiter(0.5, [-0.2, -0.2, -np.inf], x0=0, period=1), A, **way), expected)


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_a_rate_limiter_ramps_from_x0_and_passes_a_slow_signal(method):
    run = pz.simulate(fed(RateLimiter(2, -0.5, x0=0), [[3, -1]]), 4, dt=0.1, method=method)
    close(run["y"], np.c_[np.minimum(2 * run.t, 3), np.maximum(-0.5 * run.t, -1)])
    close(response(RateLimiter(10), A, dt=0.25, method=method), A)


def test_the_stages_of_a_step_see_the_ramp():
    d = pz.Diagram()
    d.CONSTANT(9) >> d.add(RateLimiter(2, x0=0)) >> d.INTEGRATOR(name="area")
    run = pz.simulate(d, 2, dt=0.5, method="ssprk3")
    close(run["area"][:, 0], run.t**2)


def test_a_relay_switches_at_its_thresholds():
    u = np.array([[0, 0.9, 1, 0, -0.9, -1, 0, 2, -2]] * 2).T
    y = response(Relay([1, 0], [-1, 0], output_on=5, output_off=[-5, 0]), u)
    assert y.T.tolist() == [[-5, -5, 5, 5, 5, -5, -5, 5, -5], [5, 5, 5, 5, 0, 0, 5, 5, 0]]


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_a_thermostat_cycles_with_the_period_that_algebra_gives(method):
    d = pz.Diagram()
    room = d.add(d.LTI_SISO(1, [1, 1]), "room")
    room >> d.add(Relay(0.6, 0.4, output_on=0, output_off=1), "heater") >> room
    run = pz.simulate(d, 5, dt=1e-4, method=method, points="all")
    switches = run.t[1:][np.diff(run["heater"][:, 0]) > 0]
    assert np.diff(switches).mean() == pytest.approx(2 * np.log(0.6 / 0.4), abs=1e-3)


def test_a_relay_forgets_what_it_saw_before_one_of_bdsims_clocks_ticked():
    d = pz.Diagram()
    held = d.TIME() >> d.ZOH(d.clock(1))
    relay = (d.TIME() - held) >> d.add(Relay(0.9, -1), "y")  # 1 only just before each update
    relay >> d.ZOH(d.clock(1))
    assert not pz.simulate(d, 3, dt=0.25)["y"].any()


BLOCKS = {
    "multiply": lambda: Multiply(),
    "divide": lambda: Divide(),
    "max": lambda: MinMax("max"),
    "curve": lambda: Lookup(X, TABLE[:, 0], interpolation="hold"),
    "flat curve": lambda: Lookup([0, 1], [2, 2]),
    "surface": lambda: Lookup((X, Y), TABLE),
    "delay": lambda: UnitDelay(1),
    "mean": lambda: MovingAverage(3, 1),
    "filter": lambda: DiscreteTransferFunction([1, 0], [1, 0.5], 1),
    "rate": lambda: RateLimiter(1),
    "relay": lambda: Relay(1, 0),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_each_is_compiled_and_has_an_icon(name, monkeypatch, tmp_path):
    monkeypatch.setattr(table, "Callback", None)
    block = BLOCKS[name]()
    d = fed(block, *[A] * len(block.inputs))
    assert pz.simulate(d, 2, dt=1).t[-1] == 2
    assert block.icon() is not None
    d.export(tmp_path / "block.svg")  # warns of a bad icon


WITH_MEMORY = {
    **{name: BLOCKS[name] for name in ("delay", "mean", "filter", "rate", "relay")},
    "pid": lambda: PID(1, 2, 0.1, N=1, limits=(-1, 1), period=1),
}


@pytest.mark.parametrize("name", WITH_MEMORY)
def test_a_saved_run_goes_on_alike_from_a_tick_or_between_two(name, tmp_path):
    d = fed(WITH_MEMORY[name](), A)
    whole = pz.simulate(d, 9, dt=0.25)["y"]
    for pause in (4, 4.5):
        with pz.Simulation(d, dt=0.25) as first:
            first.advance(pause)
            first.save(tmp_path / "run")
        with pz.Simulation.load(tmp_path / "run", d) as second:
            second.advance(9 - pause)
            assert np.array_equal(second.result()["y"], whole)


@pytest.mark.parametrize("name", WITH_MEMORY)
def test_after_a_reset_it_answers_as_at_the_start(name):
    inner = pz.Diagram()
    inner.output("y", inner.input("u") >> inner.add(WITH_MEMORY[name]()))
    d = pz.Diagram()
    u = d.add(Profile(np.arange(8), 2 * A[:8], interpolation="hold", end="repeat"))
    d.wire(d.add(inner, "inner"), u=u, reset=d.STEP(T=8))
    y = pz.simulate(d, 16, dt=0.5, record=["inner.y"])["inner.y"]
    close(y[16:32], y[:16])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Multiply(0), "n is 0"),
        (lambda: Multiply(10**9), "limit"),
        (lambda: MinMax("maximum"), "did you mean 'max'"),
        (lambda: Lookup([0, 0], [1, 2]), "increase"),
        (lambda: Lookup([0], [1]), "two or more"),
        (lambda: Lookup([0, 1], [1, np.nan]), "finite"),
        (lambda: Lookup((X, Y), TABLE.T), r"shape \(3, 5\): give \(5, 3\)"),
        (lambda: Lookup(X, TABLE), "do not match"),
        (lambda: Lookup((X, Y), [[1, 2], [3]]), "equally long"),
        (lambda: Lookup(X, X, extrapolation="none"), "clip"),
        (lambda: UnitDelay(0), "period"),
        (lambda: MovingAverage(2.5, 1), "whole number"),
        (lambda: MovingAverage(10**9, 1), "limit"),
        (lambda: DiscreteTransferFunction([1, 1], [1], 1), "future"),
        (lambda: DiscreteTransferFunction([1], [0], 1), "den is zero"),
        (lambda: RateLimiter(1, 1), "negative falling"),
        (lambda: Relay(0, 1), "swap"),
        (lambda: Relay([1, 1], [0, 0, 0]), "3 values"),
        (lambda: fed(Multiply(), A, A[:, :2]).validate(), "width"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(pz.DiagramError, match=message):
        make()
