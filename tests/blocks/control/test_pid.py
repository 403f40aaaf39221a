"""The PID block against python-control, solve_ivp and a difference equation."""

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import PID, Box, LowPass
from ppdzd_blocks.diagrams import self_tuning


def closed_loop(pid, reference=1.0):
    """The controller around 1 / ((s + 1) (0.5 s + 1)), on each channel."""
    d = pz.Diagram()
    pid, plant = d.add(pid, "u"), d.add(LowPass(0.5), "y")
    d.wire(pid, u=d.CONSTANT(reference) - plant)
    pid >> d.add(LowPass(1.0)) >> plant
    return d


def test_each_channel_agrees_with_python_control():
    kp, ki, kd, N = [2, 0.5], [3, 1], [0.4, 0], 20
    run = pz.simulate(closed_loop(PID(kp, ki, kd, N=N), [1, 1]), 5, method="ssprk3", dt=0.002)
    s = control.tf("s")
    for i in range(2):
        law = kp[i] + ki[i] / s + kd[i] * N * s / (s + N)
        expected = control.step_response(control.feedback(law / (s + 1) / (0.5 * s + 1)), run.t)
        np.testing.assert_allclose(run["y"][:, i], expected.outputs, atol=1e-6)


@pytest.mark.parametrize("anti_windup", ["none", "back-calculation", "clamping"])
def test_a_saturated_loop_agrees_with_solve_ivp(anti_windup):
    def rates(t, state):
        a, y, integral, lagged = state
        derivative = 10 * (0.2 * (1 - y) - lagged)
        v = 6 * (1 - y) + integral + derivative
        u, rate = np.clip(v, -1, 1.5), 2 * (1 - y)
        if anti_windup == "back-calculation":
            rate += 3 * (u - v)
        if anti_windup == "clamping" and (v - u) * rate > 0:
            rate = 0
        return [u - a, 2 * (a - y), rate, derivative]

    pid = PID(6, 2, 0.2, N=10, limits=(-1, 1.5), anti_windup=anti_windup, kb=3)
    run = pz.simulate(closed_loop(pid), 6, method="ssprk3", dt=1e-4)
    expected = solve_ivp(rates, (0, 6), np.zeros(4), t_eval=run.t, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(run["y"][:, 0], expected.y[1], atol=2e-5)
    assert run.high("u").max() == 1.5
    assert (run["y"].max() > 1.05) == (anti_windup == "none")


def cascade(**limits):
    """A position loop around a speed loop, each a subsystem with its PID in a subsystem."""

    def regulator(pid):
        d = pz.Diagram("regulator")
        d.output("u", (d.input("r") - d.input("y")) >> d.add(pid, "pid"))
        return d

    both = pz.Diagram("cascade")
    outer = both.add(regulator(PID(3, 1, 0.2, N=20, **limits)), "outer")
    inner = both.add(regulator(PID(4, 6, 0.05, N=50, **limits)), "inner")
    both.wire(outer, r=both.input("r"), y=both.input("position"))
    both.wire(inner, r=outer.u, y=both.input("speed"))
    both.output("u", inner.u)

    d = pz.Diagram()
    drive = d.add(both, "drive")
    speed = drive.u >> d.add(LowPass(0.5), "speed")
    position = speed >> d.add(d.INTEGRATOR(), "position")
    d.wire(drive, r=d.CONSTANT(1.0), position=position, speed=speed)
    return d


def test_a_nested_cascade_agrees_with_python_control():
    run = pz.simulate(cascade(), 6, method="ssprk3")
    s = control.tf("s")
    outer, inner = 3 + 1 / s + 0.2 * 20 * s / (s + 20), 4 + 6 / s + 0.05 * 50 * s / (s + 50)
    whole = control.feedback(outer * control.feedback(inner / (0.5 * s + 1)) / s)
    expected = [control.step_response(whole, [0, t]).outputs[-1] for t in run.t[1::50]]
    np.testing.assert_allclose(run["position"][1::50, 0], expected, atol=1e-4, rtol=0)


def test_a_saturated_cascade_agrees_with_solve_ivp():
    def pid(e, integral, lagged, kp, ki, kd, N):
        derivative = N * (kd * e - lagged)
        v = kp * e + integral + derivative
        u = np.clip(v, -1.2, 1.2)
        return u, [ki * e + 2 * (u - v), derivative]

    def rates(t, state):
        wanted, outer = pid(1 - state[0], *state[2:4], 3, 1, 0.2, 20)
        u, inner = pid(wanted - state[1], *state[4:], 4, 6, 0.05, 50)
        return [state[1], 2 * (u - state[1]), *outer, *inner]

    d = cascade(limits=(-1.2, 1.2), anti_windup="back-calculation", kb=2)
    run = pz.simulate(d, 6, method="ssprk3")
    expected = solve_ivp(rates, (0, 6), np.zeros(6), t_eval=run.t, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(run["position"][:, 0], expected.y[0], atol=1e-4, rtol=0)
    assert run.high("drive.inner.pid").max() == run.high("drive.outer.pid").max() == 1.2


def test_a_gain_is_set_by_the_name_that_its_port_has_too():
    d = closed_loop(PID(1, 1))
    d.set("u", kp=4)
    assert np.array_equal(pz.simulate(d, 1)["y"], pz.simulate(closed_loop(PID(4, 1)), 1)["y"])


def test_a_gain_is_tuned_on_a_repeated_step_to_its_known_optimum():
    """After a step, k / s in feedback leaves the squared error 1 / (2 k), and uses k / 2."""
    trial = pz.Diagram()
    y = trial.add(trial.INTEGRATOR(), "y")
    error, pid = trial.CONSTANT(1) - y, trial.add(PID())
    trial.wire(pid, u=error, kp=trial.input("x"))
    pid >> y
    trial.output("f", (4 * error * error + pid * pid) >> trial.INTEGRATOR())
    trial.output("g", trial.CONSTANT(-1))
    loop = self_tuning(trial, Box(1, 5), x0=[4], period=8)
    loop.wire("plant", reset=loop.WAVEFORM("square", freq=1 / 8))
    assert pz.simulate(loop, 8 * 80, dt=0.002)["x"][-1] == pytest.approx([2], abs=0.02)


FORMS = {"forward": ([1], [1, -1]), "backward": ([1, 0], [1, -1]), "trapezoidal": ([1, 1], [2, -2])}


@pytest.mark.parametrize(
    ("integrator", "lag"),
    [("forward", "forward"), ("backward", "trapezoidal"), ("trapezoidal", "backward")],
)
def test_a_clocked_one_around_a_continuous_plant_agrees_with_python_control(integrator, lag):
    T = 0.1
    pid = PID(2, 3, 0.3, N=8, period=T, integrator_method=integrator, filter_method=lag)
    run = pz.simulate(closed_loop(pid), 4, method="ssprk3", dt=T / 20)
    first, second = (T * control.tf(*FORMS[method], T) for method in (integrator, lag))
    law = 2 + 3 * first + 0.3 * 8 / (1 + 8 * second)
    plant = control.c2d(control.tf(1, [0.5, 1.5, 1]), T)
    expected = control.step_response(control.feedback(law * plant), run.t[::20])
    np.testing.assert_allclose(run["y"][::20, 0], expected.outputs, atol=1e-6)
    assert not np.ptp(run["u"][:-1].reshape(-1, 20), axis=1).any()


@pytest.mark.parametrize(("anti_windup", "released"), [("clamping", 1), ("back-calculation", 1.5)])
def test_a_clocked_integrator_leaves_its_limit_when_the_error_turns(anti_windup, released):
    """Back-calculation rests where ki e = kb (v - y), so v = 1.5."""
    d = pz.Diagram()
    pid = PID(0, 1, limits=(-np.inf, 0.95), anti_windup=anti_windup, kb=1 / 0.55, period=0.1)
    d.STEP(T=20, off=1, on=-1) >> d.add(pid, "u")
    v, expected = released, []
    for _ in range(21):
        expected.append(min(v, 0.95))
        v += 0.1 * (-1 - (anti_windup != "clamping") * max(v - 0.95, 0) / 0.55)
    np.testing.assert_allclose(pz.simulate(d, 22)["u"][200:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("period", [None, 0.005])
def test_wired_gains_replace_the_arguments(period):
    d = closed_loop(PID(9, 9, 0, period=period), [1, 2])
    d.wire(d["u"], kp=d.CONSTANT([2, 1]), ki=d.CONSTANT(3), kd=d.CONSTANT(0.1))
    given = closed_loop(PID([2, 1], 3, 0.1, period=period), [1, 2])
    np.testing.assert_array_equal(pz.simulate(d, 2)["u"], pz.simulate(given, 2)["u"])


def test_a_new_integral_gain_makes_no_jump_and_may_depend_on_the_output():
    d = pz.Diagram()
    pid = d.add(PID(0, x0=1), "u")
    d.wire(pid, u=d.CONSTANT(1), ki=pid)
    run = pz.simulate(d, 1, method="ssprk3")
    np.testing.assert_allclose(run["u"][:, 0], np.exp(run.t), rtol=1e-9)


@pytest.mark.parametrize("period", [None, 0.05])
def test_both_engines_agree(period):
    d = closed_loop(PID(4, 3, 0.1, N=10, limits=(0, 2), period=period))
    ours, theirs = (pz.simulate(d, 1, dt=0.025, engine=e)["u"] for e in ("compiled", "bdsim"))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kp": np.nan}, "kp is nan"),
        ({"kp": [1, 2], "ki": [1, 2, 3]}, "ki has 3 values"),
        ({"N": 0}, "N is 0"),
        ({"limits": 1}, r"pair \(lower, upper\)"),
        ({"limits": (1, 0)}, "lower limit"),
        ({"anti_windup": "clamp"}, "did you mean 'clamping'"),
        ({"filter_method": "tustin"}, "trapezoidal"),
        ({"period": 0}, "period"),
        ({"kd": 1, "period": 0.1}, 'less than 20, or filter_method="backward"'),
        ({"limits": (0, 1), "anti_windup": "back-calculation", "period": 2}, "kb is 1"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(pz.DiagramError, match=message):
        closed_loop(PID(**arguments)).validate()


def test_a_wired_gain_of_the_wrong_width_and_a_step_that_is_too_long_are_refused():
    d = closed_loop(PID(kd=1), [1, 2])
    with pytest.raises(pz.DiagramError, match="too long for u"):
        pz.simulate(d, 1, dt=0.1)
    d.wire(d["u"], kp=d.CONSTANT([1, 2, 3]))
    with pytest.raises(pz.DiagramError, match="u: the signal wired to kp has 3 values"):
        d.validate()
