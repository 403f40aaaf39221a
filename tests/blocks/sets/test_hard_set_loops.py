"""The actuator and the integrators, judged by what a plant receives."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Actuator,
    Ball,
    Box,
    HardSet,
    InverterSet,
    Plant,
    Polytope,
    ProductSet,
    ProjectionIntegrator,
    SineProbe,
    SquareProbe,
    TangentIntegrator,
    TriangleProbe,
)
from ppdzd_blocks.diagrams import Gains, centralized

# Random gains and probes are often poor ones, and the limits must hold all the same.
pytestmark = pytest.mark.filterwarnings("ignore::ppdzd_blocks.diagrams.TuningWarning")
generators = st.integers(0, 2**32).map(np.random.default_rng)
PROJECTIONS = ["continuous", "discontinuous"]
GAINS = {"k_x": 2, "k_lambda": 2, "alpha_x": 0.2, "alpha_lambda": 0.5, "eps_g": 0.2}
TRIANGLE = Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])


class Floor(HardSet):
    """A user's set in plain Python: the channels sum to at least `least`."""

    width = 2

    def __init__(self, least):
        self.least = least

    def data(self, n):
        return [self.least]

    def shrink(self, reach):
        return type(self)(self.least + reach.sum())

    @staticmethod
    def project(v, data, out):
        out[:] = v + max(data[0] - v.sum(), 0) / v.size


class CompiledFloor(Floor):
    @staticmethod
    @pz.kernel
    def project(v, data, out):
        lift = max(data[0] - v[0] - v[1], 0) / 2
        out[0], out[1] = v[0] + lift, v[1] + lift


def random_probe(rng, amplitude):
    frequencies = rng.choice(np.arange(20, 60), len(amplitude), replace=False)
    return [SineProbe, SquareProbe, TriangleProbe][rng.integers(3)](frequencies, amplitude)


def received(rng, hard_set, x0, amplitude):
    """Every input of a plant that drives x from wall to wall, under gains up to the very limit."""
    inputs, n = [], len(x0)
    slopes = rng.normal(size=(5, n)) / np.maximum(amplitude, 1e-3)

    def measure(x):
        inputs.append(x)
        return slopes[len(inputs) // 40 % 5] @ np.clip(x - x0, -1e6, 1e6), []

    dt = 1 / 200
    k_x, alpha_x = rng.choice([1 / dt, rng.uniform(1, 1 / dt)]), 10 ** rng.uniform(-3, 5)
    gains = Gains(**{**GAINS, "k_x": k_x, "alpha_x": alpha_x, "eps_g": rng.uniform(dt, 0.1)})
    options = {"gains": gains, "x0": x0, "projection": rng.choice(PROJECTIONS)}
    loop = centralized(
        Plant(measure, n, 0), hard_set, probe=random_probe(rng, amplitude), **options
    )
    method = str(rng.choice(["euler", "ssprk3"]))
    run = pz.simulate(loop, 0.5, dt=dt, method=method)
    assert len(inputs) == run.steps * (1 if method == "euler" else 3) + 1
    return np.array(inputs)


@settings(max_examples=120)
@given(generators)
def test_no_input_leaves_a_box(rng):
    n = rng.integers(1, 6)
    span = 10 ** rng.uniform(-4, 4, n)
    lower = span * rng.normal(size=n) * 10 ** rng.uniform(-1, 3, n) * (rng.random(n) < 0.8)
    upper = lower + span
    x0 = np.where(rng.random(n) < 0.5, lower, upper)
    lower[rng.random(n) < 0.1], upper[rng.random(n) < 0.1] = -np.inf, np.inf
    inputs = received(rng, Box(lower, upper), x0, span * rng.uniform(0.001, 0.499, n))
    assert np.all((lower <= inputs) & (inputs <= upper))


def some_ball(rng):
    n, radius = rng.integers(1, 5), 10 ** rng.uniform(-3, 3)
    center = radius * rng.normal(size=n) * 10 ** rng.uniform(-1, 5)
    amplitude = radius / np.sqrt(n) * rng.uniform(0.01, 0.99, n)
    return Ball(center, radius), amplitude, lambda x: np.linalg.norm(x - center) <= radius


def some_polytope(rng):
    n = rng.integers(1, 5)
    units = 10 ** rng.uniform(-2, 2, n)
    A = np.r_[-np.eye(n), np.ones((1, n)), rng.normal(size=(rng.integers(6), n))] / units
    b = np.r_[np.zeros(n), n, A[n + 1 :] @ (units / 2) + rng.uniform(0.5, 1, len(A) - n - 1)]
    b += A @ (units * rng.normal(size=n)) * rng.choice([0, 1e4])
    return Polytope(A, b), units * rng.uniform(0.001, 0.04, n), lambda x: np.all(A @ x <= b)


def some_inverter(rng):
    rating = 10 ** rng.uniform(-3, 6)
    low, high = rating * rng.choice([0, -0.3, -2]), rating * rng.uniform(0.5, 1.2)

    def holds(x):
        return x[0] ** 2 + x[1] ** 2 <= rating**2 and low <= x[0] <= high

    return InverterSet(rating, low, high), rating * rng.uniform(0.001, 0.2, 2), holds


def some_product(rng):
    parts = [make(rng) for make in rng.permutation([some_ball, some_polytope, some_inverter] * 2)]
    sets, amplitudes, checks = zip(*parts, strict=True)
    cuts = np.cumsum([len(a) for a in amplitudes])[:-1]

    def holds(x):
        return all(check(part) for check, part in zip(checks, np.split(x, cuts), strict=True))

    return ProductSet(*sets), np.concatenate(amplitudes), holds


@pytest.mark.parametrize("make", [some_ball, some_polytope, some_inverter, some_product])
@settings(max_examples=30)
@given(generators)
def test_no_input_leaves_any_other_set(make, rng):
    hard_set, amplitude, holds = make(rng)
    x0 = hard_set.nearest(1e6 * rng.normal(size=len(amplitude)))
    assert all(map(holds, received(rng, hard_set, x0, amplitude)))


def seeker(hard_set, target=(2, 1), x0=(0.2, 0.2), probe=None, projection="continuous", **gains):
    n = len(target)
    plant = Plant(lambda x: (np.sum((x - target) ** 2), []), n, 0)
    probe = probe or SquareProbe(200 * 2 ** np.arange(n), 0.05)
    gains = Gains(**{**GAINS, **gains})
    return centralized(plant, hard_set, probe=probe, gains=gains, x0=x0, projection=projection)


def descent(integrator, target):
    """The integrator on the exact gradient of |x - target|^2 / 2, with a reach of 0.05."""
    loop = pz.Diagram()
    x = loop.add(integrator, "x")
    reach = loop.CONSTANT(np.full(len(target), 0.05))
    loop.wire(x, u=loop.CONSTANT(np.array(target, dtype=float)) - x, reach=reach)
    return loop


@pytest.mark.parametrize("projection", PROJECTIONS)
@pytest.mark.parametrize(
    ("hard_set", "expected"),
    [
        (Box(0, 1), [0.95, 0.95]),
        (Ball(0, 1), np.array([2.05, 1.55]) / np.hypot(2.05, 1.55) - 0.05),
        (TRIANGLE, [0.7, 0.2]),
        (InverterSet(1, 0, 0.6), [0.55, 0.75]),
    ],
)
def test_integrators_settle_on_the_shrunken_optimum(hard_set, expected, projection):
    block = ProjectionIntegrator(hard_set, 2, 0.5)
    loop = descent(
        block if projection == "continuous" else TangentIntegrator(hard_set, 1), [2, 1.5]
    )
    np.testing.assert_allclose(pz.simulate(loop, 30, dt=0.01)["x"][-1], expected, atol=1e-9)
    ours, theirs = (pz.simulate(loop, 2, dt=0.1, engine=e)["x"] for e in ("compiled", "bdsim"))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)


def test_trajectories_match_closed_forms():
    run = pz.simulate(descent(TangentIntegrator(Box(0, 1), 1), [2]), 2, dt=1e-4)
    np.testing.assert_allclose(
        run["x"][:, 0], np.minimum(2 - 1.95 * np.exp(-run.t), 0.95), atol=1e-4
    )
    loop = descent(ProjectionIntegrator(Box(0, 1), 3, 5), [2])
    run = pz.simulate(loop, 2, dt=1e-3, method="ssprk3")
    np.testing.assert_allclose(run["x"][:, 0], 0.95 - 0.9 * np.exp(-3 * run.t), atol=1e-8)


@pytest.mark.parametrize("kind", [Floor, CompiledFloor])
def test_a_users_set_works_alone_and_in_a_product(kind):
    alone = descent(ProjectionIntegrator(kind(1), 2, 0.5), [0, 0])
    np.testing.assert_allclose(pz.simulate(alone, 30)["x"][-1], [0.55, 0.55])
    product = ProductSet(Box(0, 1), kind(1))
    loop = seeker(product, [0.5, 0, 0], [0, 1, 1], k_x=[4, 2, 2], alpha_x=[0.1, 0.2, 0.2])
    run = pz.simulate(loop, 10)
    np.testing.assert_allclose(run.mean("x", last=1), [0.5, 0.55, 0.55], atol=1e-3)
    assert run["x_hat"][:, 1:].sum(axis=1).min() >= 1 - 1e-15


def test_a_users_mistakes_in_a_set():
    class Returns(Floor):
        project = staticmethod(lambda v, data, out: v.copy())

    class Method(Floor):
        def project(self, v, data, out):
            out[:] = v

    class Changes(Floor):
        def shrink(self, reach):
            return Box(0, 1)

    for kind, message in [(Returns, "in place"), (Method, "takes self"), (Changes, "same kind")]:
        with pytest.raises(pz.DiagramError, match=message):
            seeker(kind(0)).validate()


def guard(hard_set, x, dither, inputs):
    loop = pz.Diagram()
    actuator = loop.add(Actuator(hard_set), "x_hat")
    loop.wire(actuator, x=loop.CONSTANT(np.array(x)), dither=loop.CONSTANT(np.array(dither)))
    actuator >> loop.add(Plant(lambda x: inputs.append(x) or 0, len(x), 0), "plant")
    return pz.simulate(loop, 1, dt=1)["x_hat"][-1]


def test_actuator_removes_rounding():
    assert (0.3 - 0.03) + 0.03 > 0.3
    assert guard(Box(0, 0.3), [0.3 - 0.03], [0.03], []) == 0.3
    assert 0 < guard(Ball([1e6, 0], 1e6), [0, 0], [0, 0], [])[0] < 1e-7


@pytest.mark.parametrize("hard_set", [Box(0, 1), Ball(0, 1), TRIANGLE, InverterSet(1)])
def test_actuator_stops_a_larger_excess_before_the_plant(hard_set):
    inputs = []
    with pytest.raises(pz.SimulationError, match="outside the hard set"):
        guard(hard_set, [1, 0], [1e-7, 0], inputs)
    assert not inputs


@pytest.mark.parametrize(
    ("hard_set", "x0", "start"),
    [
        (Box(0, 1), (0, 1), [0.05, 0.95]),
        (Box(0, 0.3), np.float32([0.3, 0.3]), [0.25, 0.25]),
        (Ball([3, 4], 5), [0, 0], np.array([3.05, 4.05]) * (1 - 5 / np.hypot(3.05, 4.05))),
        (TRIANGLE, [1, 0], [0.85, 0.05]),
        (InverterSet(1), [0, 0], [0.05, 0]),
    ],
)
def test_a_start_on_the_boundary_is_moved_in(hard_set, x0, start):
    np.testing.assert_allclose(pz.simulate(seeker(hard_set, x0=x0), 0.01)["x"][0], start)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: seeker(Box(0, 1), x0=[2, 0.5]), r"x0 = \[2, 0.5\] is outside.*\[1, 0.5\]"),
        (lambda: seeker(TRIANGLE, x0=[1, 1]), r"outside.*\[0.5, 0.5\]"),
        (lambda: seeker(Ball([0, 0], 1), x0=[0, 0, 0]), "x0 has 3 values for 2"),
        (lambda: seeker(Box(0.15, 0.24)), "no room to probe.*0.05.*below 0.045"),
        (lambda: seeker((0, 1)), "not a hard set"),
        (lambda: seeker(Box(0, 1), k_x=0), "is 0: give a positive value"),
        (lambda: ProjectionIntegrator(Box(0, 1), 1, -2), "alpha is -2: give a positive value"),
        (lambda: TangentIntegrator(Box(0, 1), np.inf), "k is inf"),
        (lambda: seeker(Ball(0, 1), k_x=[1, 2]), "give channels 0 to 1 one value"),
        (
            lambda: TangentIntegrator(ProductSet(Box(0, 1), TRIANGLE), [1, 1, 2]),
            "give channels 1 to 2 one value",
        ),
    ],
)
def test_bad_loops_are_refused_before_the_run(build, message):
    with pytest.raises(pz.DiagramError, match=message):
        build().validate()


def test_an_unpickled_polytope_runs_from_the_disk_cache_in_a_new_process():
    script = """
import pickle, sys
import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Actuator
loop = pz.Diagram()
loop.wire(loop.add(Actuator(pickle.load(sys.stdin.buffer)), "y"), x=loop.CONSTANT([0.25, 0.5]))
print(pz.simulate(loop, 1, dt=1)["y"][-1].tolist())
"""
    guard(TRIANGLE, [0, 0], [0, 0], [])
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(TRIANGLE), capture_output=True
    )
    assert done.stdout.strip() == b"[0.25, 0.5]", done.stderr.decode()


def test_plots_get_the_sets_limits():
    run = pz.simulate(seeker(Box([0, -np.inf], [1, 2])), 0.01)
    assert run.info["x"].limits == run.info["x_hat"].limits == (0, 1, 2)


def test_a_step_that_would_leave_the_set_is_refused():
    with pytest.raises(pz.DiagramError, match=r"leave the hard set.*k = 50.*at most 0.02"):
        pz.simulate(seeker(Box(0, 1), k_x=50), 1, dt=0.021)
