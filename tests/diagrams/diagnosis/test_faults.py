"""Faults of the equipment and of a plant that changes, on each kind of loop."""

import re
from pathlib import Path

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Actuator,
    Ball,
    Box,
    Delay,
    LowPass,
    Noise,
    Plant,
    Polytope,
    Profile,
    Quantizer,
    SineProbe,
    SquareProbe,
)
from ppdzd_blocks.diagrams import Gains, Optimizer, adaptive, centralized, diagnose, self_tuning

GAINS = {"k_x": 2, "k_lambda": 2, "alpha_x": 0.2, "alpha_lambda": 0.5, "eps_g": 0.2}
LOOPS = pytest.mark.parametrize("kind", ["fixed", "self_tuning", "adaptive"])
LENGTH = {"fixed": 60, "self_tuning": 2000, "adaptive": 2000}


def bowl(u):
    return np.array([1 + (u[0] - 0.7) ** 2 + 2 * (u[1] - 0.4) ** 2, u[0] + u[1] - 0.8])


def build(kind, read, m=1, k_x=2, **options):
    """A loop on `read(u, share of the run)`, whose clock is hidden from the diagnosis."""
    calls = iter(range(10**6))
    steps = LENGTH[kind] / (0.01 if kind == "fixed" else 1)

    def plant(u):
        y = read(u, next(calls) / steps)
        return y[0], y[1 : 1 + m]

    given = Plant(plant, 2, m), Box(0, 1)
    if kind != "fixed":
        return {"adaptive": adaptive, "self_tuning": self_tuning}[kind](
            *given, x0=[0.2, 0.1], **options
        )
    gains = Gains(**GAINS | {"k_x": k_x, "washout": 0.2, "rho": 1})
    return centralized(*given, probe=SquareProbe([25, 50], 0.04), gains=gains, x0=[0.2, 0.1])


def verdict(kind, *args, **options):
    return diagnose(pz.simulate(build(kind, *args, **options), LENGTH[kind]))


def noisy(read, sigma=0.003):
    rng = np.random.default_rng(0)
    return lambda u, time: read(u, time) + sigma * rng.normal(size=2)


@LOOPS
@pytest.mark.parametrize("sigma", [0, 0.003])
def test_a_healthy_loop_has_settled(kind, sigma):
    assert verdict(kind, noisy(lambda u, time: bowl(u), sigma)).settled


@LOOPS
@pytest.mark.parametrize(("channel", "onset"), [(0, 0.01), (1, 0.01), (0, 0.9), (1, 0.5)])
def test_a_frozen_sensor_is_named_with_its_time(kind, channel, onset):
    live, last = noisy(lambda u, time: bowl(u)), np.zeros(2)

    def read(u, time):
        moving = np.arange(2) != (channel if time > onset else -1)
        last[moving] = live(u, time)[moving]
        return last.copy()

    first = verdict(kind, read).findings[0]
    assert (first.kind, first.signal) == ("frozen_sensor", "fg"[channel])
    since = float(re.search(r"t = ([\d.,]+) s", first.problem)[1].replace(",", ""))
    assert since == pytest.approx(onset * LENGTH[kind], abs=0.002 * LENGTH[kind])


@LOOPS
@pytest.mark.parametrize(
    "read",
    [
        lambda u, time: np.zeros(2),
        lambda u, time: np.minimum(bowl(u), [0.9, 9]),
        noisy(lambda u, time: np.array([1.0, -1.0])),
    ],
    ids=["dead", "saturated", "only noise"],
)
def test_a_plant_that_never_answers_is_not_settled(kind, read):
    assert verdict(kind, read).kinds[0] == "no_response"


@LOOPS
def test_an_input_that_does_nothing_is_named(kind):
    (finding,) = verdict(kind, lambda u, time: bowl([u[0], 0.3])).findings
    assert (finding.kind, finding.signal, finding.channels) == ("no_response", "x", (1,))


@pytest.mark.parametrize("kind", ["fixed", "self_tuning"])
def test_an_input_that_stops_answering_is_named(kind):
    found = verdict(kind, noisy(lambda u, time: bowl([u[0], u[1] if time < 0.5 else 0.3]), 1e-3))
    assert (found.kinds[0], found.findings[0].channels) == ("no_response", (1,))


def test_a_pinned_input_need_not_answer():
    plant = Plant(lambda u: bowl(u)[0], 2, 0)
    run = pz.simulate(self_tuning(plant, Box([0, 0.3], [1, 0.3]), x0=[0.2, 0.3]), 1000)
    assert diagnose(run).settled


@LOOPS
def test_a_limit_that_was_out_of_reach_for_a_time_is_reported_with_its_share_and_worst(kind):
    def read(u, time):  # at the corner (0, 0), g is 0.4 from 20% to 50% of the run
        return bowl(u) + np.array([0, 1.2 * (0.2 < time < 0.5)])

    finding = verdict(kind, noisy(read)).findings[0]
    share, worst = re.search(r"for (\d+)% .* worst by ([\d.]+)", finding.problem).groups()
    assert finding.kind == "violated" and 29 <= int(share) <= 33 and 0.39 < float(worst) < 1.25


def test_a_slow_swell_under_noise_is_not_passed_over():
    n, t = 20, np.linspace(0, 20_000, 200)
    plant = Plant(lambda x, w: (x @ x, [1 + w[0] + 0.3 * x.mean()]), n, 1, disturbance=1)
    loop = self_tuning(plant, Box(-1, 1), x0=np.zeros(n), limits=(-np.inf, 1.05), max_move=1e-4)
    loop.wire(loop["plant"], w=loop.add(Profile(t, 0.1 * np.sin(np.pi * t / t[-1])), "w"))
    loop.insert("y", Noise(0.002, 1), "meter")
    run = pz.simulate(loop, t[-1])
    assert (run["y"] > 1.055).mean() > 0.3 and "violated" in diagnose(run).kinds


@LOOPS
def test_a_moving_optimum_is_tracked_or_lagged_though_no_wire_shows_it(kind):
    def read(u, time):
        return bowl(u - [0.15 * np.sin(2 * np.pi * 3 * time), 0])

    found = verdict(kind, lambda u, time: read(u, time / 2), m=0, k_x=8)
    # The self-tuning loop follows in steps, which cannot be told from a loop on its way.
    assert not found.settled and (
        found.tracking or (kind, found.kinds) == ("self_tuning", ("moving",))
    )
    slow = {
        "fixed": {"k_x": 0.4},
        "self_tuning": {"max_move": 3e-3},
        "adaptive": {"max_move": 5e-4},
    }
    found = verdict(kind, lambda u, time: read(np.add(u, [0.5, 0.25]), time), m=0, **slow[kind])
    assert found.kinds == ("lagging",), found


@LOOPS
def test_many_wild_readings_are_reported_and_a_few_are_not(kind):
    def wild(every):
        calls = iter(range(1, 10**6))
        return noisy(lambda u, time: bowl(u) + np.array([50.0 * (next(calls) % every == 0), 0]))

    first = verdict(kind, wild(31)).findings[0]
    assert (first.kind, first.signal) == ("bad_readings", "f")
    assert "bad_readings" not in verdict(kind, wild(997)).kinds


class Valve(pz.Block):
    """A plant that says what its first actuator did, and whether it has a reading."""

    role, inputs = "plant", {"x": 2}
    outputs = {"f": 1, "g": 1, "applied": 2, "valid": 1}

    def __init__(self, act=lambda u, t: u, reads=lambda t: True):
        self.act, self.reads = act, reads
        super().__init__()

    def evaluate(self, t, x, f, g, applied, valid):
        applied[:], valid[0] = (self.act(x[0], t), x[1]), self.reads(t)
        f[0], g[0] = bowl(applied)


@pytest.mark.parametrize("loop", [self_tuning, adaptive])
@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda u, t: 0.15, "stuck at 0.15"),
        (lambda u, t: min(u, 0.35), "clipped at 0.35"),
        (lambda u, t: round(u * 72.5) / 72.5, "rounded to steps of 0.0138"),
    ],
)
def test_an_actuator_that_does_not_follow_is_named(loop, act, words):
    first = diagnose(pz.simulate(loop(Valve(act), Box(0, 1), x0=[0.2, 0.1]), 600)).findings[0]
    assert (first.kind, first.channels) == ("actuator", (0,)) and words in first.problem


def test_rounding_is_a_fault_only_if_it_was_not_declared():
    for resolution, named in ((0, True), (0.02, False)):
        plant = Plant(lambda u: bowl(u)[0], 2, 0)
        loop = self_tuning(plant, Box(0, 1), x0=[0.2, 0.1], resolution=resolution, amplitude=0.03)
        loop.insert("x_hat", Quantizer(0.02), "converter")
        assert ("actuator" in diagnose(pz.simulate(loop, 2000)).kinds) == named


def test_missing_readings_are_reported_with_their_share():
    for reads, kinds in ((lambda t: t % 2 < 1, ("bad_readings",)), (lambda t: t % 50 < 49, ())):
        found = diagnose(pz.simulate(adaptive(Valve(reads=reads), Box(0, 1), x0=[0.2, 0.1]), 1000))
        assert found.kinds == kinds and ("50%" in str(found)) == bool(kinds)


def test_a_constraint_that_the_run_has_met_is_infeasible_only_if_something_changed():
    flag = verdict("self_tuning", lambda u, time: [bowl(u)[0], float(u.sum() > 0.8)])
    assert flag.kinds == ("violated",) and "met them all" in str(flag)
    for kind in LENGTH:
        found = verdict(kind, lambda u, time: bowl(u) + np.array([0, 1.2 * (time > 0.3)]))
        assert found.kinds[0] == "infeasible", kind


def test_an_optimizer_inside_subsystems_is_diagnosed_under_any_names():
    def site(lower):
        inner = pz.Diagram()
        plant = inner.add(Plant(lambda u: (bowl(u)[0], [u.sum()]), 2, 1), "process")
        brain = inner.add(Optimizer(Box(0, 1), 1, x0=[0.2, 0.1], limits=(lower, 9)), "brain")
        inner.wire(plant, x=brain.x_hat)
        inner.wire(brain, f=plant.f, g=plant.g)
        outer = pz.Diagram()
        outer.add(inner, "site")
        return diagnose(pz.simulate(outer, 600))

    assert site(1.5).settled
    assert site(2.5).kinds == ("infeasible",)


def test_a_held_optimizer_has_no_verdict():
    loop = adaptive(Plant(lambda u: bowl(u)[0], 2, 0), Box(0, 1), x0=[0.2, 0.1])
    loop.wire(loop["optimizer"], enable=loop.add(loop.STEP(T=300, off=1, on=0), "switch"))
    assert diagnose(pz.simulate(loop, 1000)).kinds == ("incomplete",)


@pytest.mark.parametrize("name", ["x_hat", "probe", "xi", "delay"])
def test_a_subclass_changes_no_finding(name):
    loop = centralized(
        Plant(lambda x: ((x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x.sum() - 1.5]), 2, 1),
        Box(0, 1),
        probe=SineProbe([50, 70], 0.02),
        gains=Gains(**GAINS),
        x0=[0.5, 0.5],
    )
    if name == "delay":
        loop.insert("g", Delay(0.01), "delay")
    before = diagnose(pz.simulate(loop, 30))
    made = {"x_hat": (Actuator, Box(0, 1)), "probe": (SineProbe, [50, 70], 0.02)}
    base, *arguments = (made | {"xi": (LowPass, 0.2), "delay": (Delay, 0.01)})[name]
    loop.replace(name, type("Mine", (base,), {})(*arguments))
    assert diagnose(pz.simulate(loop, 30)) == before
    assert before.kinds[0] == ("delay" if name == "delay" else "ripple")


@pytest.mark.parametrize("kind", ["ripple", "delay"])
def test_a_result_that_release_1_stored_gets_the_finding_that_it_got_then(kind):
    run = pz.Result.load(Path(__file__).parent / "data" / f"release-1-{kind}.npz")
    assert not any("role" in facts for facts in run.metadata["blocks"].values())
    assert diagnose(run).kinds[0] == kind


@LOOPS
def test_an_input_that_only_noise_moves_is_named(kind):
    first = verdict(kind, noisy(lambda u, time: bowl([u[0], 0.3]), 0.02)).findings[0]
    assert (first.kind, first.channels) == ("no_response", (1,))


@pytest.mark.parametrize("sigma", [0, 0.003])
def test_a_slow_way_down_a_valley_is_not_taken_for_tracking(sigma):
    def valley(u, time):
        return np.array([2 * (u[0] - u[1]) ** 2 + 0.01 * (u.sum() - 1.8) ** 2, 0])

    assert verdict("fixed", noisy(valley, sigma), m=0).kinds == ("moving",)


@pytest.mark.parametrize(("max_move", "kinds"), [(None, ()), (4e-5, ("lagging",))])
def test_sixty_inputs_can_lag_too(max_move, kinds):
    n, t = 60, np.linspace(0, 20_000, 200)
    plant = Plant(lambda x, w: ((x - w[0]) ** 2).sum(), n, 0, disturbance=1)
    loop = adaptive(plant, Box(-1, 1), x0=np.zeros(n), max_move=max_move)
    loop.wire(loop["plant"], w=loop.add(Profile(t, 0.3 * np.sin(t / 1600)), "w"))
    found = diagnose(pz.simulate(loop, t[-1], points="all"))
    assert (found.kinds, found.tracking) == (kinds, not kinds)


@pytest.mark.parametrize(
    "hard_set", [Ball([0, 0], 1), Polytope([[1, 2], [-1, 0], [0, -1]], [2, 1, 1])], ids=repr
)
def test_ripple_is_not_blamed_for_an_x_that_rests_on_a_slanted_boundary(hard_set):
    plant = Plant(lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, 2, 0)
    gains, probe = Gains(**GAINS, washout=0.1), SineProbe([50, 70], 0.05)
    loop = centralized(plant, hard_set, probe=probe, gains=gains, x0=[0, 0])
    assert diagnose(pz.simulate(loop, 30)).settled


@pytest.mark.parametrize("loop", [self_tuning, adaptive])
def test_many_inputs_that_rest_at_their_optimum_in_noise_are_not_taken_for_dead(loop):
    rng, n = np.random.default_rng(0), 30
    plant = Plant(lambda x: x @ x + 0.003 * rng.normal(), n, 0)
    run = pz.simulate(loop(plant, Box(-1, 1), x0=rng.uniform(-0.8, 0.8, n)), 8000)
    assert np.abs(run["x"][-1]).max() < 0.03 and diagnose(run).settled


def test_a_dead_input_that_noise_hides_is_named_or_doubted_in_words():
    outcomes = set()
    for seed in range(8):
        rng = np.random.default_rng(seed)
        plant = Plant(lambda x, rng=rng: (x[1] - 0.3) ** 2 + 0.02 * rng.normal(), 2, 0)
        found = diagnose(pz.simulate(self_tuning(plant, Box(0, 1), x0=[0.5, 0.9]), 3000))
        outcomes.add("doubted" if "cannot tell if x[0] acts" in found.summary else found.settled)
    assert "doubted" in outcomes and True not in outcomes
