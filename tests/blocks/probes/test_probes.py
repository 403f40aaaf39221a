import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Box,
    CodeProbe,
    Delay,
    Plant,
    SineProbe,
    SquareProbe,
    TriangleProbe,
    cross_talk,
    design_frequencies,
    share_channels,
)
from ppdzd_blocks.diagrams import Agent, Gains, centralized, decentralized

PROBES = {"sine": SineProbe, "square": SquareProbe, "triangle": TriangleProbe}
WAVES = {
    "sine": (np.sin, 1 / 2),
    "square": (signal.square, 1),
    "triangle": (lambda phase: signal.sawtooth(phase + np.pi / 2, 0.5), 1 / 3),
}
GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)


def record(probe, T, **options):
    loop = pz.Diagram()
    probe = loop.add(probe, "probe")
    loop.signals(dither=probe.dither, carrier=probe.carrier, reach=probe.reach)
    return pz.simulate(loop, T, points="all", **options)


def measured_leak(probe, T, **options):
    """The mean of carrier_i dither_j over a run, less the identity."""
    run = record(probe, T, **options)
    weighted = run["carrier"][:-1] * np.diff(run.t)[:, None] / T
    return weighted.T @ run["dither"][:-1] - np.eye(weighted.shape[1])


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize("waveform", PROBES)
def test_waves_match_scipy(waveform, engine):
    f, a, delay = np.array([3, 7.5]), np.array([0.1, 2]), np.array([0, 0.0317])
    run = record(PROBES[waveform](f, a, delay=delay), 1, dt=0.02, engine=engine)
    wave, mean_square = WAVES[waveform]
    # A square wave must hold over the whole of each step.
    for share in (0.001, 0.999) if waveform == "square" else (0,):
        t = (run.t[:-1] + share * np.diff(run.t))[:, None]
        np.testing.assert_allclose(run["dither"][:-1], a * wave(2 * np.pi * f * t), atol=1e-12)
        carrier = wave(2 * np.pi * f * (t - delay)) / (a * mean_square)
        np.testing.assert_allclose(run["carrier"][:-1], carrier, atol=1e-11)
    assert np.all(run["reach"] == a) and np.all(np.abs(run["dither"]) <= a)


@pytest.mark.parametrize("n", [*range(1, 60), 91, 1000])
def test_codes_are_orthogonal_and_short(n):
    codes = CodeProbe(n, 1, 1).codes
    assert np.all(np.abs(codes) == 1) and np.array_equal(codes[::2], -codes[1::2])
    assert np.array_equal(codes.T @ codes, len(codes) * np.eye(n))
    assert not codes[::2].sum(axis=0).any()  # so a steady drift does not leak in
    smallest = 2 if n == 1 else 4 * (n // 4 + 1)
    assert len(codes) == 2 * smallest if n < 48 else len(codes) <= 2 * (smallest + 12)


def test_fold_over_keeps_curvature_out_of_the_gradient():
    rng = np.random.default_rng(0)
    slope, curvature, codes = rng.normal(size=7), rng.normal(size=(7, 7)), CodeProbe(7, 1, 1).codes

    def estimate(d):
        return (5 + d @ slope + np.sum(d @ curvature * d, axis=1)) @ d / len(d)

    np.testing.assert_allclose(estimate(codes), slope, atol=1e-14)
    assert np.abs(estimate(codes[::2]) - slope).max() > 0.1


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
def test_code_probe_takes_one_step_a_row(engine):
    probe = CodeProbe(3, 0.1, [1, 2, 4], delay=0.3)
    run = record(probe, 3, dt=1, engine=engine)
    rows = np.arange(31)
    assert run.steps == 30
    assert np.array_equal(run["dither"], probe.codes[rows % 8] * [1, 2, 4])
    assert np.array_equal(run["carrier"], probe.codes[(rows - 3) % 8] / [1, 2, 4])


@pytest.mark.parametrize(
    "make",
    [
        lambda delay: SineProbe([50, 70], 0.05, delay=delay),
        lambda delay: SquareProbe([50, 100], 0.05, delay=delay),
        lambda delay: TriangleProbe([50, 100], 0.05, delay=delay),
        lambda delay: CodeProbe(2, 0.002, 0.05, delay=delay),
    ],
)
def test_a_late_measurement_needs_the_carriers_delay(make):
    def error(declared):
        plant = Plant(lambda x: ((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2, []), 2, 0)
        loop = centralized(plant, Box(0, 1), probe=make(declared), gains=GAINS, x0=[0.5, 0.5])
        loop.insert("f", Delay(0.0067), "late")
        return np.abs(pz.simulate(loop, 8).mean("x", last=1) - [0.7, 0.4]).max()

    assert error(0.0067) < 0.001 and error(0) > 0.05


def test_the_papers_frequencies_have_cross_talk():
    probe = SquareProbe(108 + 60 * np.arange(7), 0.025)
    report = cross_talk(probe)
    assert report.worst == pytest.approx(1 / 39) and report.beat == 60
    assert "Channel 6 leaks 2.56% into channel 0" in str(report)
    np.testing.assert_allclose(report.matrix, measured_leak(probe, 1 / 12), atol=1e-12)


@pytest.mark.parametrize("waveform", PROBES)
def test_cross_talk_matches_a_run(waveform):
    probe = PROBES[waveform]([0.5, 1.5, 2.5, 3, 3.5], [1, 2, 1, 1, 0.5])
    np.testing.assert_allclose(
        cross_talk(probe).matrix, measured_leak(probe, 2, dt=2e-4), atol=1e-5
    )


def test_cross_talk_of_sums_and_codes():
    report = cross_talk(SineProbe([0.3, 0.1, 0.2, 0.75], 1))
    assert report.sums == ((1, 1, 2), (1, 2, 0)) and "twice that of channel 1" in str(report)
    probe = CodeProbe(5, 0.01, 1)
    assert str(cross_talk(probe)) == "No cross-talk. The slowest beat is 6.25 Hz."
    assert np.abs(measured_leak(probe, 0.16, dt=1)).max() < 1e-12


@pytest.mark.parametrize("waveform", PROBES)
@given(st.integers(1, 32), st.floats(1e-4, 1e5), st.floats(1.02, 1e3))
def test_designed_frequencies_are_in_band_with_no_cross_talk(waveform, n, low, ratio):
    f = design_frequencies(n, (low, low * ratio), waveform)
    assert len(f) == n and low <= f[0] and f[-1] <= low * ratio and np.all(np.diff(f) > 0)
    report = cross_talk(PROBES[waveform](f, 1))
    assert report.worst < 1e-9 and not report.sums
    if n <= 12:
        assert report.worst == 0


@pytest.mark.parametrize("waveform", PROBES)
def test_designed_frequencies_leak_nothing_in_a_run(waveform):
    f = design_frequencies(7, (100, 500), waveform)
    base = Fraction(np.gcd.reduce(np.rint(100 * f).astype(int)).item(), 100)
    assert base > 5
    leak = measured_leak(PROBES[waveform](f, 1), float(1 / base), dt=1e-5)
    assert np.abs(leak).max() < 1e-4


@given(
    st.lists(st.tuples(st.lists(st.integers(0, 12), max_size=3), st.integers(1, 3)), max_size=15)
)
def test_agents_with_a_constraint_in_common_never_share_a_channel(agents):
    channels = share_channels([own for own, _ in agents], [width for _, width in agents])
    assert [len(set(own)) for own in channels] == [width for _, width in agents]
    for i, j in itertools.combinations(range(len(agents)), 2):
        assert not (set(agents[i][0]) & set(agents[j][0]) and set(channels[i]) & set(channels[j]))
    used = set().union(*channels)
    assert used == set(range(len(used)))


def test_a_shuffled_chain_of_a_thousand_agents_needs_two_channels():
    chain = [[i, i + 1] for i in np.random.default_rng(0).permutation(1000)]
    assert set(share_channels(chain)) == {(0,), (1,)}
    assert share_channels([[0]] * 3, 2) == [(0, 1), (2, 3), (4, 5)]


def test_a_ring_of_agents_on_shared_channels_finds_the_optimum():
    constraints = [[i, (i - 1) % 8] for i in range(8)]
    channels = share_channels(constraints)
    agents = [
        Agent(f"a{i}", Box(0, 2), [0], constraints[i], channels=channels[i]) for i in range(8)
    ]
    plant = Plant(lambda x: ((x - 1) ** 2, x + np.roll(x, -1) - 1), 8, 8)
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.5, alpha_lambda=0.25, eps_g=0.05)
    loop = decentralized(plant, agents, probe=CodeProbe(2, 0.001, 0.05), gains=gains)
    np.testing.assert_allclose(pz.simulate(loop, 20).mean("x", last=1), 0.5, atol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SquareProbe([50, 60, 50], 1), "50 Hz more than once"),
        (lambda: SineProbe([348, (1.2 + 1.5 * 5) / 0.025], 1), "348 Hz more than once"),
        (lambda: SineProbe([], 1), "frequencies is empty"),
        (lambda: SineProbe([0, 1], 1), r"frequencies is \[0, 1\]: give a positive"),
        (lambda: TriangleProbe([1, 2], 0), "amplitude is 0"),
        (lambda: TriangleProbe([1, 2], [1, 1, 1]), "amplitude has 3 values for 2"),
        (lambda: SineProbe([1], 1, delay=-1), "delay is -1"),
        (lambda: record(SineProbe([50], 1), 1, dt=0.01), "alias its 50 Hz wave"),
        (lambda: CodeProbe(0, 1, 1), "n is 0"),
        (lambda: CodeProbe(10**6, 1, 1), "the limit is 4000"),
        (lambda: CodeProbe(2, 0, 1), "period is 0"),
        (lambda: cross_talk([50, 70]), "give a probe"),
        (lambda: design_frequencies(2, (5, 1), "sine"), r"give \(lowest, highest\)"),
        (lambda: design_frequencies(2, (1, 5), "sqare"), "square"),
        (lambda: design_frequencies(33, (1, 5), "square"), "use a CodeProbe"),
        (lambda: design_frequencies(30, (1, 1 + 1e-9), "square"), "too narrow"),
        (lambda: share_channels([0, 1]), "a list of indices for each agent"),
        (lambda: share_channels([[-1]]), "index is -1"),
        (lambda: share_channels([[0], [1]], [1, 2, 3]), "3 values for 2 agents"),
        (lambda: share_channels([[0]] * 4000 + [[1]]), "the limit is"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(pz.DiagramError, match=message):
        build()
