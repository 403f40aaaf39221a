"""SystemPlant, against the simulators of python-control and SciPy."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import signal

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, SquareProbe, SystemPlant
from ppdzd_blocks.diagrams import Gains, centralized, self_tuning


@pytest.fixture(scope="module")
def ct():
    return pytest.importorskip("control")


def first(y, x, *w):
    return y[0]


def measure(y, x):
    return (y[0] - 2) ** 2 + (y[1] - 1) ** 2, [y[0] + y[1] - 1.5]


def driven(plant, x=(1.0,), w=None):
    diagram = pz.Diagram("open loop")
    plant = diagram.add(plant, "plant")
    source = diagram.add(x).dither if isinstance(x, pz.Block) else diagram.CONSTANT(np.array(x))
    diagram.wire(plant, x=source, **({} if w is None else {"w": diagram.CONSTANT(np.array(w))}))
    diagram.signals(y=plant.y, f=plant.f)
    return diagram


def response(system, x=(1.0,), w=None, T=5, **options):
    plant = SystemPlant(system, first, 0, **options)
    return pz.simulate(driven(plant, x, w), T=T, dt=0.01, method="ssprk3")


def loop_around(plant):
    return centralized(
        plant,
        Box([0, 0], [2, 2]),
        probe=SquareProbe([10, 20], amplitude=0.02),
        gains=Gains(k_x=2, k_lambda=2, alpha_x=0.1, alpha_lambda=0.5, eps_g=0.2, washout=0.3),
        x0=[0.5, 0.5],
    )


@pytest.mark.parametrize(
    "system",
    [
        signal.lti([1, 3], [1, 2, 5]),
        signal.lti([2, 1, 3], [1, 2, 5]),
        signal.lti([[0, 1], [1, 0]], [1, 2, 5]),
        signal.lti([-1], [-2 + 1j, -2 - 1j], 4),
        signal.lti([[-1.0, 1], [0, -2]], [[0.0], [1]], [[1, 0], [0, 1]], [[0], [0.5]]),
        signal.lti([1], [1, 0]),
    ],
)
def test_scipy_systems_follow_scipy(system):
    run = response(system)
    _, expected = signal.step(system, T=np.linspace(0, 5, 501))
    assert run["y"] == pytest.approx(expected.reshape(501, -1), abs=1e-5)


def test_a_matrix_of_transfer_functions_follows_each_entry(ct):
    system = ct.tf([[[1], [0]], [[2, 1], [3]]], [[[1, 1], [1]], [[1, 1, 2], [2]]])
    run = response(system, x=[1], w=[-2], disturbance=1)
    t = np.linspace(0, 5, 501)
    step = lambda i, j: ct.step_response(system[i, j], t).outputs  # noqa: E731
    assert run["y"] == pytest.approx(np.c_[step(0, 0), step(1, 0) - 2 * 1.5], abs=1e-5)


def test_a_tiny_gain_is_not_rounded_away(ct):
    run = response(ct.tf([1e-15, 2e-15], [1, 3, 2]))
    assert run["y"][:, 0] * 1e15 == pytest.approx(1 - np.exp(-run.t), abs=1e-5)


def test_systems_without_state_are_static(ct):
    squared = ct.nlsys(None, lambda t, s, u, params: u**2, inputs=1, outputs=1)
    for system in (ct.tf(9, 3), ct.ss([], [], [], [[3]]), squared):
        assert response(system, x=[3], T=0.1)["y"] == pytest.approx(9)


def test_an_interconnection_with_parameters_and_time_follows_python_control(ct):
    def update(t, s, u, params):
        return [s[1], u[0] + np.sin(t) - s[1] - params["k"] * np.sin(s[0])]

    pendulum = ct.nlsys(
        update, lambda t, s, u, p: s[0], states=2, inputs="torque", outputs="angle", params={"k": 4}
    )
    motor = ct.ss(-5, 5, 1, 0, inputs="volts", outputs="torque")
    system = ct.interconnect([pendulum, motor], inputs="volts", outputs="angle")
    run = response(system, state0=[1, 0, 0])
    tight = {"rtol": 1e-10, "atol": 1e-12}
    t = np.linspace(0, 5, 501)
    expected = ct.input_output_response(system, t, 1, [1, 0, 0], solve_ivp_kwargs=tight)
    assert run["y"][:, 0] == pytest.approx(expected.outputs, abs=1e-5)
    assert run.info["y"].channels == ("angle",)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_discrete_systems_follow_their_libraries(ct, engine):
    linear = ct.tf([0.5, 0.2], [1, -0.6], 0.1)
    nonlinear = ct.nlsys(
        lambda t, s, u, p: np.sin(s) + u + t,
        lambda t, s, u, p: s * u,
        states=1,
        inputs=1,
        outputs=1,
        dt=0.1,
    )
    t = np.arange(20) * 0.1
    u = np.where(np.arange(20) % 4 < 2, 1.0, -1.0)
    forced = ct.forced_response(linear, t, u).outputs
    for system, expected in (
        (linear, forced),
        (signal.dlti([0.5, 0.2], [1, -0.6], dt=0.1), forced),
        (nonlinear, ct.input_output_response(nonlinear, t, u).outputs),
    ):
        diagram = driven(SystemPlant(system, first, 0), SquareProbe([2.5], amplitude=1))
        run = pz.simulate(diagram, T=2, dt=0.05, points="all", engine=engine)
        assert run["y"][:-1, 0] == pytest.approx(np.repeat(expected, 2), abs=1e-12)


def test_a_probe_too_fast_for_a_discrete_system_fails_the_run():
    plant = SystemPlant(signal.dlti([1], [1, -0.5], dt=0.1), first, 0)
    with pytest.raises(pz.SimulationError, match=r"only every 0\.1 s"):
        pz.simulate(driven(plant, SquareProbe([10], amplitude=1)), T=10)
    for hertz in (5, 3.3, 0.01):
        assert pz.simulate(driven(plant, SquareProbe([hertz], amplitude=1)), T=60).steps >= 600


def test_loop_around_a_linear_system_reaches_the_known_optimum(ct):
    gain = np.array([[1, 0.4], [-0.2, 1]])
    system = ct.ss(-500 * np.eye(2), 500 * gain, np.eye(2), 0)
    loop = loop_around(SystemPlant(system, numba.njit(measure), 1))
    run = pz.simulate(loop, T=40)
    assert run.mean("x", last=1) == pytest.approx(np.linalg.solve(gain, [1.25, 0.25]), abs=0.01)
    assert run.mean("lambda", last=1) == pytest.approx([1.5], rel=0.02)
    assert run.low("x_hat").min() >= 0


@pytest.mark.parametrize("dt", [0, 1])
def test_untuned_loop_around_a_nonlinear_system_reaches_the_known_optimum(ct, dt):
    def update(t, s, u, params):  # at rest, s = sqrt(u)
        return dt * s + (u - s**2) / 2

    system = ct.nlsys(update, None, states=2, inputs=2, outputs=2, dt=dt)
    plant = SystemPlant(system, measure, 1, state0=0.7, time_constant=0.7)
    run = pz.simulate(self_tuning(plant, Box(0.01, 2), x0=[0.5, 0.5], settle=15), T=2000)
    assert run["x"][-1] == pytest.approx([1.25**2, 0.25**2], abs=0.01)


def test_the_users_system_is_copied_and_never_called_by_a_check(ct, tmp_path):
    calls = []

    def update(t, s, u, params):
        calls.append(t)
        return params["rate"] * (u - s)

    system = ct.nlsys(update, None, states=2, inputs=2, outputs=2, params={"rate": 500})
    before = dict(vars(system))
    loop = loop_around(SystemPlant(system, measure, 1, time_constant=0.002))
    loop.validate()
    loop.export(tmp_path / "loop.svg")
    assert not calls
    run = pz.simulate(loop, T=0.05)
    assert all(value is before[name] for name, value in vars(system).items())
    system.params["rate"] = 1
    assert np.array_equal(pz.simulate(loop, T=0.05)["f"], run["f"])


def test_a_nonlinear_systems_mistakes_are_named(ct):
    def run(update):
        system = ct.nlsys(update, None, states=2, inputs=1, outputs=2)
        pz.simulate(driven(SystemPlant(system, first, 0)), T=10_000, dt=1)

    with pytest.raises(pz.SimulationError, match=r"update function returned.*return 2 real"):
        run(lambda t, s, u, p: 1.0)
    with pytest.raises(pz.SimulationError, match=r"overshoots.*time_constant"):
        run(lambda t, s, u, p: (u - s) / 0.6)


def test_wrong_systems_are_refused(ct):
    for system, options, message in [
        (([1], [1, 1]), {}, "system is a tuple: give a system from control.ss"),
        (ct.frd([1, 1], [1, 2]), {}, "FrequencyResponseData"),
        (ct.tf([1, 0, 0], [1, 1]), {}, "more zeros than poles"),
        (ct.tf(1, [1, -0.5], True), {}, "give it a sample time"),
        (signal.lti([], [-1j - 1], 1), {}, "not finite real numbers"),
        (ct.ss(np.nan, 1, 1, 0), {}, "not finite real numbers"),
        (ct.nlsys(lambda t, s, u, p: u, states=1), {}, "how many inputs"),
        (ct.tf(1, [1, 1]), {"state0": 1}, "no state coordinates"),
        (ct.ss(-1, 1, 1, 0), {"state0": [1, 2]}, "state0 has 2 values"),
        (ct.ss(-1, 1, 1, 0), {"disturbance": 1}, "leave at least one input"),
    ]:
        with pytest.raises(pz.DiagramError, match=message):
            SystemPlant(system, first, 0, **options)


def test_importing_the_blocks_imports_no_optional_library():
    script = (
        "import sys, ppdzd_blocks.blocks, ppdzd_blocks.diagrams;"
        "print({'control', 'fmpy', 'pandapower', 'power_grid_model'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr
