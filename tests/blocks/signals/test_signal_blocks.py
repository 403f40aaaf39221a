import numpy as np
import pytest
from scipy import stats

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Delay,
    Dropout,
    LowPass,
    MultiplicativeNoise,
    Noise,
    Quantizer,
    SampleHold,
    SineProbe,
    SquareProbe,
    Washout,
)
from ppdzd_blocks.blocks.numerics.random_bits import threefry

METHODS = ["euler", "ssprk3"]


class Counter(pz.Block):
    outputs = {"y": 1}
    period = 0.1

    def update(self, state):
        state += 1


def chain(source, block, name="y"):
    """source >> block >> a filter, whose state makes the method take all of its stages."""
    loop = pz.Diagram()
    if isinstance(source, pz.Block):
        source = loop.add(source, "source")
        source = source.dither if "dither" in source.outputs else source
    else:
        source = loop.CONSTANT(np.array(source, dtype=float))
    loop.signals(u=source)
    source >> loop.add(block, name) >> loop.add(LowPass(1.0), "smooth")
    return loop


def run(source, block, T, **options):
    return pz.simulate(chain(source, block), T, points="all", **options)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_generator_gives_the_known_answers_of_random123(words, expected):
    assert threefry(*words) == expected


def test_noise_is_gaussian_white_and_independent_between_channels():
    delta = (run([5, -5], Noise([1, 3], 0.001), 20)["y"] - [5, -5]) / [1, 3]
    for channel in delta.T:
        assert stats.kstest(channel, "norm").pvalue > 0.01
    lagged = np.corrcoef(np.hstack([delta[1:], delta[:-1]]).T)
    assert np.abs(lagged - np.eye(4)).max() < 4 / np.sqrt(len(delta))


def test_noise_depends_on_seed_name_and_tick_alone():
    coarse = run([0], Noise(1, 0.1), 2, dt=0.1)["y"][:20]
    fine = run([0], Noise(1, 0.1), 3, dt=0.025, method="ssprk3")["y"][:80]
    assert np.array_equal(fine, np.repeat(coarse, 4, axis=0))
    assert not np.any(run([0], Noise(1, 0.1), 2, dt=0.1, seed=1)["y"][:20] == coarse)
    renamed = pz.simulate(chain([0], Noise(1, 0.1), "z"), 2, dt=0.1, points="all")
    assert not np.any(renamed["z"][:20] == coarse)


def test_multiplicative_noise_scales_with_the_distance_from_the_nominal_value():
    delta = run([0, 0], Noise(0.3, 0.1), 5, dt=0.1)["y"]
    y = run([0.95, 1], MultiplicativeNoise(0.3, 0.1, about=1), 5, dt=0.1)["y"]
    np.testing.assert_allclose(y[:, 0], 1 - 0.05 * (1 + delta[:, 0]), atol=1e-15)
    assert np.all(y[:, 1] == 1)
    assert np.all(run([2], MultiplicativeNoise(0, 0.1), 1)["y"] == 2)


@pytest.mark.parametrize("method", METHODS)
def test_dropout_holds_the_last_value_received(method):
    result = run(SineProbe([0.0123, 0.01], 1), Dropout(0.3, 0.01), 20, method=method)
    u, y = result["u"], result["y"]
    received = np.all(u == y, axis=1)
    assert received[0] and abs(received.mean() - 0.7) < 0.04
    last = np.maximum.accumulate(np.where(received, np.arange(len(u)), 0))
    assert np.array_equal(y, u[last])


def test_dropout_of_nothing_and_of_everything():
    assert np.array_equal(run(Counter(), Dropout(0, 0.1), 1, dt=0.1)["y"][:, 0], np.arange(11))
    assert np.all(run(Counter(), Dropout(1, 0.1), 1)["y"] == 0)


def test_quantizer_rounds_to_the_nearest_level():
    result = run(SineProbe([1, 1.7], 1), Quantizer([0.25, 0.1]), 2)
    assert np.array_equal(result["y"], np.round(result["u"] / [0.25, 0.1]) * [0.25, 0.1])


@pytest.mark.parametrize("method", METHODS)
def test_sample_hold(method):
    result = run(SineProbe([1], 1), SampleHold(0.13), 2, method=method)
    sampled = np.floor(result.t / 0.13 + 1e-9) * 0.13
    np.testing.assert_allclose(result["y"][:, 0], np.sin(2 * np.pi * sampled), atol=1e-12)


def test_washout_starts_from_the_first_measurement():
    assert np.all(run([1e9, -3], Washout(0.1), 1)["y"] == 0)


def test_washout_of_a_sine_matches_the_closed_form():
    result = run(SineProbe([1], 1), Washout(0.2), 2, method="ssprk3", dt=0.001)
    t, w = result.t, 2 * np.pi
    k = w * 0.2
    expected = k / (1 + k * k) * (np.cos(w * t) + k * np.sin(w * t) - np.exp(-t / 0.2))
    np.testing.assert_allclose(result["y"][:, 0], expected, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("time", [0, 0.013, 0.37, 5])
def test_delay_of_a_sine(method, time):
    result = run(SineProbe([1], 1), Delay(time), 3, method=method)
    expected = np.sin(2 * np.pi * np.maximum(result.t - time, 0))
    whole = result.t <= (3 // time * time if 0 < time < 3 else 3)  # T cuts the last steps short
    np.testing.assert_allclose(result["y"][whole, 0][:-1], expected[whole][:-1], atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_steps_end_on_the_edges_that_leave_two_delays(method):
    loop = chain(SquareProbe([3, 7], 1), Delay(0.0317))
    loop.insert("y", Delay(0.2), "later")
    result = pz.simulate(loop, 2, method=method, points="all")
    for share in (0.01, 0.99):
        t = result.t[:-1] + share * np.diff(result.t)
        turns = np.outer(np.maximum(t - 0.2317, 0), [3, 7])
        assert np.array_equal(result["later"][:-1], np.where(turns % 1 < 0.5, 1, -1))


def test_delay_of_a_step():
    loop = pz.Diagram()
    loop.STEP(T=0.333) >> loop.add(Delay(0.25), "y")
    assert pz.simulate(loop, 1, dt=0.1).mean("y") == pytest.approx(1 - 0.583, abs=1e-12)


def test_a_delay_may_span_many_steps_up_to_a_limit():
    loop = chain(SineProbe([1], 1), Delay(2.25))
    assert pz.simulate(loop, 4.5, dt=1e-5)["y"][-1, 0] == pytest.approx(1)
    with pytest.raises(pz.DiagramError, match="shorten it, or lengthen dt"):
        pz.simulate(loop, 4.5, dt=1e-9)


def test_delay_keeps_the_third_order_of_the_method():
    late = run(SineProbe([1], 1), Delay(0.25), 2.25, method="ssprk3", dt=0.01)
    w = 2 * np.pi
    exact = (np.sin(2 * w) - w * np.cos(2 * w) + w * np.exp(-2)) / (1 + w * w)
    assert late["smooth"][-1, 0] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("k", [1, 2, 3, 7])
def test_delay_of_k_periods_is_k_samples_with_no_extra_steps(k):
    loop = pz.Diagram()
    loop.add(Counter(), "u") >> loop.add(Delay(k * 0.1), "y")
    result = pz.simulate(loop, 30, points="all")
    assert result.steps == 300
    assert np.array_equal(result["y"][:, 0], np.maximum(np.arange(301) - k, 0))


BLOCKS = [
    Washout(0.3),
    Noise(0.5, 0.07),
    MultiplicativeNoise(0.5, 0.07, about=1),
    Quantizer(0.3),
    SampleHold(0.07),
    Delay(0.11),
    Delay(0),
    Dropout(0.5, 0.07),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: type(block).__name__)
def test_both_engines_agree(block, method):
    loop = chain(SineProbe([1, 1.7], 1), block)
    ours, theirs = (
        pz.simulate(loop, 0.6, method=method, engine=engine) for engine in ("compiled", "bdsim")
    )
    for name in ("y", "smooth"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Washout(0), "tau is 0: give a positive"),
        (lambda: Noise(-1, 1), "sigma is -1"),
        (lambda: Noise(1, 0), "period is 0"),
        (lambda: MultiplicativeNoise(1, 1, about=np.nan), "about is nan"),
        (lambda: Quantizer(0), "resolution is 0"),
        (lambda: SampleHold([1, 2]), "give one number"),
        (lambda: Delay(-1), "time is -1"),
        (lambda: Dropout(30, 1), "probability is 30: give a value from 0 to 1"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(pz.DiagramError, match=message):
        build()
