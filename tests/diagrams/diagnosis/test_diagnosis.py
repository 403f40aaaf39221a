import collections
import warnings

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Actuator,
    Ball,
    Box,
    CodeProbe,
    Delay,
    Demodulator,
    LowPass,
    Noise,
    Plant,
    ProjectionIntegrator,
    SineProbe,
    SquareProbe,
)
from ppdzd_blocks.diagrams import (
    Agent,
    Gains,
    TuningWarning,
    centralized,
    decentralized,
    diagnose,
    self_tuning,
    warn_about,
)

SQUARE = Box([0, 0], [1, 1])
GAINS = {"k_x": 2, "k_lambda": 2, "alpha_x": 0.2, "alpha_lambda": 0.5, "eps_g": 0.2}


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


def impossible(x):
    return measure(x)[0], [x[0] - 5, 2.5 - x[0] - x[1]]


def bowl(x):
    return (x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2 + (x[0] - 0.3) * (x[1] - 0.6), []


def linear(x):
    return x[0], [1 - x[0]]


def late(fn, samples):
    past = collections.deque(maxlen=samples + 1)
    return lambda x: past.append(x) or fn(past[0])


def sluggish(fn, pole):
    state = np.array([0.5, 0.5])

    def plant(x):
        state[:] = pole * state + (1 - pole) * x
        return fn(state)

    return plant


def noisy(fn, sigma, seed=1):
    rng = np.random.default_rng(seed)

    def plant(x):
        f, g = fn(x)
        return f + sigma * rng.normal(), g + sigma * rng.normal(size=len(g))

    return plant


def sines(amplitude=0.05, **options):
    return SineProbe([50, 70], amplitude, **options)


def fixed(fn=measure, m=1, hard_set=SQUARE, x0=(0.5, 0.5), probe=None, lambda0=None, **gains):
    probe = probe or SquareProbe([50, 100][: len(x0)], 0.05)
    gains = Gains(**GAINS | gains)
    plant = Plant(fn, len(x0), m)
    return centralized(plant, hard_set, probe=probe, gains=gains, x0=x0, lambda0=lambda0)


def untuned(fn=measure, m=1, **options):
    return self_tuning(Plant(fn, 2, m), SQUARE, x0=[0.5, 0.5], **options)


def agents(limit):
    def plant(x):
        return [(x[0] - 2) ** 2, (x[1] - 1) ** 2], [x[0] - 5, limit(x)]

    members = [Agent(name, Box(0, 1), [0.5], [0, 1]) for name in ("a", "b")]
    probe = SquareProbe([50, 100], 0.05)
    return decentralized(Plant(plant, 2, 2), members, probe=probe, gains=Gains(**GAINS))


def by_hand(fn, m, probe):
    loop = pz.Diagram("other names")
    probe, plant = loop.add(probe, "wave"), loop.add(Plant(fn, 2, m), "process")
    valve, mixer = loop.add(Actuator(SQUARE), "valve"), loop.add(Demodulator())
    target = loop.add(ProjectionIntegrator(SQUARE, k=2, alpha=0.2, x0=[0.5, 0.5]), "target")
    price = loop.add(ProjectionIntegrator(Box(0, np.inf), k=2, alpha=0.5), "price")
    loop.wire(valve, x=target, dither=probe.dither)
    valve >> plant
    loop.wire(mixer, f=plant.f, g=plant.g, lam=price, carrier=probe.carrier)
    loop.wire(target, u=-(mixer >> loop.add(LowPass(0.2), "slope")), reach=probe.reach)
    plant.g >> LowPass(0.2) >> price
    loop.signals(excess=plant.g)
    return loop


def disturbed(source):
    plant = Plant(lambda x, w: (measure(x)[0], [x[0] + x[1] - 1.5 + w[0]]), 2, 1, disturbance=1)
    probe = SquareProbe([50, 100], 0.05)
    loop = centralized(plant, SQUARE, probe=probe, gains=Gains(**GAINS), x0=[0.5, 0.5])
    loop.wire(loop["plant"], w=source(loop))
    return loop


def with_block(loop, signal, block):
    loop.insert(signal, block, "inserted")
    return loop


def verdict(loop, T, **options):
    run = pz.simulate(loop, T, **options)
    for name in {"x_hat", "valve"} & set(run):
        low, high = run.info[name].limits or (-np.inf, np.inf)
        assert low <= run.low(name).min() and run.high(name).max() <= high
    return diagnose(run)


HEALTHY = {
    "the first example": (fixed, 30),
    "sines": (lambda: fixed(probe=sines()), 25),
    "codes": (lambda: fixed(probe=CodeProbe(2, 0.004, 0.05)), 30),
    "a start at the optimum": (lambda: fixed(x0=(0.95, 0.55), lambda0=0.9), 30),
    "curvature that mimics a delay": (lambda: fixed(bowl, 0, x0=(0.3, 0.6)), 20),
    "a damped linear problem": (lambda: fixed(linear, 1, Box(0, 3), [1.3], lambda0=1, rho=2), 80),
    "slight noise": (lambda: fixed(noisy(measure, 0.03)), 40),
    "a harmless delay": (lambda: fixed(late(measure, 1), probe=sines(), washout=0.1), 25),
    "a declared delay": (
        lambda: with_block(fixed(probe=sines(delay=0.007)), "x_hat", Delay(0.007)),
        25,
    ),
    "an early step": (lambda: disturbed(lambda loop: loop.STEP(T=10, on=0.3)), 50),
    "agents": (lambda: agents(lambda x: x[0] + x[1] - 1.5), 30),
    "by hand": (lambda: by_hand(measure, 1, SquareProbe([50, 100], 0.05)), 30),
    "self-tuning": (untuned, 1000),
    "self-tuning, no constraint": (lambda: untuned(bowl, 0), 1000),
    "self-tuning in noise": (lambda: untuned(noisy(measure, 0.02)), 10_000),
    "self-tuning, declared delay": (lambda: untuned(late(measure, 3), delay=3), 2000),
    "self-tuning, declared settling": (lambda: untuned(sluggish(measure, 0.9), settle=50), 20_000),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_loop_has_settled_and_raises_nothing(name):
    build, T = HEALTHY[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = verdict(build(), T)
    assert (found.settled, found.findings) == (True, ())
    assert str(found).startswith("The loop has settled")


def test_rows_in_which_the_codes_cancel_are_no_proof_of_a_delay():
    """Most of these rows merge a code with its negative. Chance alone blames about 1 run in 100."""
    found = [verdict(untuned(noisy(measure, 0.02, seed)), 10_000) for seed in (45, 47, 61, 62, 66)]
    assert sum("delay" in one.kinds for one in found) <= 1


SICK = {
    "stopped early": (fixed, 5, "moving", "x[1] moved"),
    "barely moving": (lambda: fixed(bowl, 0, k_x=1e-5), 10, "moving", "raise k_x"),
    "a slow multiplier, not infeasible": (
        lambda: fixed(linear, 1, Box(0, 3), [0.05], k_lambda=0.01),
        30,
        "moving",
        "raise k_lambda",
    ),
    "a wound-up multiplier": (
        lambda: fixed(linear, 1, Box(0, 3), [2.9], lambda0=100, washout=0.1),
        20,
        "moving",
        "unwinding",
    ),
    "short moves": (lambda: untuned(max_move=1e-3), 400, "moving", "Run for longer"),
    "a linear problem": (
        lambda: fixed(linear, 1, Box(0, 3), [1.3], lambda0=1),
        100,
        "oscillating",
        "Raise rho",
    ),
    "high gains": (lambda: fixed(k_x=10, k_lambda=40, washout=0.1), 20, "time_scales", "eps_g"),
    "x shakes with the probe": (
        lambda: fixed(lambda x: bowl(x)[0] + 8, 0, Box(-5, 5), probe=sines(), k_x=40),
        10,
        "time_scales",
        "shakes",
    ),
    "noise": (lambda: with_block(fixed(), "f", Noise(1, 0.005)), 40, "noise", "amplitude"),
    "noise inside the plant": (lambda: fixed(noisy(measure, 1)), 40, "noise", "amplitude"),
    "noise and low gains": (
        lambda: fixed(noisy(bowl, 30), 0, x0=(0.9, 0.1), k_x=1e-3),
        40,
        "noise",
        "amplitude",
    ),
    "self-tuning in noise": (lambda: untuned(noisy(measure, 5)), 5000, "noise", "response of f"),
    "ripple on a ball": (
        lambda: fixed(lambda x: measure(x)[0] + 3, 0, Ball([0, 0], 1), (0, 0), sines(0.02)),
        20,
        "ripple",
        "washout",
    ),
    "ripple by hand": (lambda: by_hand(measure, 1, sines(0.02)), 30, "ripple", "target[0]"),
    "a delay block": (
        lambda: with_block(fixed(probe=sines()), "g", Delay(0.01)),
        5,
        "delay",
        "delay=0.01",
    ),
    "a quarter period": (lambda: fixed(late(measure, 5), probe=sines()), 10, "delay", "0.0035"),
    "half a period": (lambda: fixed(late(measure, 2)), 30, "delay", "not declared"),
    "late codes": (
        lambda: fixed(late(measure, 1), probe=CodeProbe(2, 0.004, 0.05)),
        10,
        "delay",
        "delay=0.004",
    ),
    "too much declared": (lambda: untuned(delay=2), 1000, "delay", "delay=0"),
    "a slow plant": (lambda: untuned(sluggish(measure, 0.9)), 2000, "delay", "as settle"),
}


@pytest.mark.parametrize("name", SICK)
def test_each_fault_is_named_with_its_remedy(name):
    build, T, kind, words = SICK[name]
    found = verdict(build(), T)
    assert not found.settled and not found.tracking
    assert set(found.kinds) <= {kind, "moving", "oscillating"}
    assert words in str(found.findings[found.kinds.index(kind)])


@pytest.mark.parametrize(
    ("build", "T", "signal"),
    [
        (lambda: fixed(impossible, 2), 30, "g"),
        (lambda: fixed(impossible, 2, x0=(1, 1)), 30, "g"),
        (lambda: fixed(noisy(impossible, 0.02), 2, washout=0.1), 30, "g"),
        (lambda: agents(lambda x: 2.5 - x[0] - x[1]), 30, "g"),
        (lambda: by_hand(impossible, 2, SquareProbe([50, 100], 0.05)), 30, "excess"),
        (lambda: untuned(impossible, 2), 1000, "g"),
    ],
)
def test_the_infeasible_constraint_is_named(build, T, signal):
    (finding,) = verdict(build(), T).findings
    assert (finding.kind, finding.signal, finding.channels) == ("infeasible", signal, (1,))
    assert f"{signal}[1]" in finding.problem


@pytest.mark.parametrize("points", [100, 5000])
def test_a_run_cut_off_anywhere_in_its_transient_is_still_moving(points):
    for T in (
        1,
        2.5,
        3,
        5,
        8,
        8.5,
        10,
        12,
    ):  # the violation peaks at 2.6 s, and x turns round at 8 s
        assert verdict(fixed(), T, points=points).kinds == ("moving",), T


def test_the_gap_that_ripple_leaves_is_measured_and_a_washout_closes_it():
    run = pz.simulate(fixed(probe=sines(0.02)), 30)
    (finding,) = diagnose(run).findings
    assert (finding.kind, finding.channels) == ("ripple", (0,))
    assert f"{0.98 - run.mean('x', last=3)[0]:.2g} short" in finding.problem
    assert verdict(fixed(probe=sines(0.02), washout=0.1), 30).settled


@pytest.mark.parametrize("samples", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("points", [5000, 700])
def test_a_delay_inside_the_plant_is_counted_in_samples(samples, points):
    first = verdict(untuned(late(measure, samples)), 3000, points=points).findings[0]
    assert first.kind == "delay"
    assert f"delay={samples}," in first.remedy


@pytest.mark.parametrize(("fn", "m", "T"), [(measure, 1, 5), (measure, 1, 30), (impossible, 2, 30)])
def test_the_verdict_does_not_depend_on_units(fn, m, T):
    size = np.array([1e4, 1e-3])

    def rescaled(x):
        f, g = fn(x / size)
        return 1e-5 * f, 1e3 * np.array(g)

    gains = {"alpha_x": 0.2 * size**2 / 1e-5, "alpha_lambda": 0.5 * 1e-5 / 1e6}
    probe = SquareProbe([50, 100], 0.05 * size)
    other = diagnose(pz.simulate(fixed(rescaled, m, Box(0, size), 0.5 * size, probe, **gains), T))
    found = verdict(fixed(fn, m), T)
    assert [(f.kind, f.channels) for f in other.findings] == [
        (f.kind, f.channels) for f in found.findings
    ]


def test_a_loop_that_follows_a_moving_input_is_tracking():
    found = verdict(disturbed(lambda loop: loop.WAVEFORM("sine", freq=0.05, amplitude=0.1)), 100)
    assert (found.settled, found.tracking, found.findings) == (False, True, ())


def test_a_loaded_result_gets_the_same_words_and_fewer_signals_will_do(tmp_path):
    run = pz.simulate(fixed(impossible, 2), 30)
    run.save(tmp_path / "run.npz")
    assert diagnose(pz.Result.load(tmp_path / "run.npz")) == diagnose(run)
    assert verdict(fixed(), 30, record=["x_hat"]).settled
    with pytest.raises(ValueError, match="record it"):
        verdict(fixed(), 1, record=["f"])


def test_a_failed_or_very_short_run_is_never_called_settled():
    calls = iter(range(6000))
    with pytest.raises(pz.SimulationError) as caught:
        pz.simulate(fixed(lambda x: (next(calls), measure(x))[1]), 60)
    assert diagnose(caught.value.partial).kinds == ("incomplete",)
    assert verdict(untuned(), 10).kinds == verdict(untuned(), 32).kinds == ("incomplete",)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"probe": SquareProbe([50, 150], 0.05)}, "cross_talk", "leaks 33.3%"),
        ({"probe": SineProbe([50, 100], 0.05)}, "cross_talk", "twice"),
        ({"probe": SineProbe([1, 1.4], 0.05)}, "time_scales", "slowest period, 1 s"),
        ({"probe": SineProbe([50, 50.2], 0.05)}, "time_scales", "beat every 5 s"),
        ({"probe": CodeProbe(2, 0.1, 0.05)}, "time_scales", "slowest period, 0.8 s"),
        ({"washout": 0.002}, "time_scales", "washout of 0.002"),
    ],
)
def test_bad_settings_warn_before_the_run_and_are_found_after_it(options, kind, words):
    with pytest.warns(TuningWarning, match=words) as caught:
        loop = fixed(**options)
    assert [warning.filename for warning in caught] == [__file__]
    assert kind in verdict(loop, 2).kinds


def test_a_swapped_probe_is_checked_before_the_run():
    loop = fixed()
    loop.replace("probe", SquareProbe([50, 150], 0.05))
    with pytest.warns(TuningWarning, match="cross-talk") as caught:
        pz.simulate(loop, 0.1)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_loop_wired_by_hand_can_be_checked_too():
    with pytest.warns(TuningWarning, match="cross-talk in wave"):
        warn_about(by_hand(measure, 1, SquareProbe([50, 150], 0.05)))


def test_the_papers_own_probes_do_not_warn():
    probe = SquareProbe((1.2 + 1.5 * np.arange(1, 8)) / 0.025, 0.025)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_about(fixed(bowl, 0, Box(-2, 2.5), np.zeros(7), probe, k_x=50, eps_g=0.025))
    assert not caught
