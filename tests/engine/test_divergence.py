"""A loop that a `UnitDelay` has made unstable is warned of, and a sound one is not."""

import warnings

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks import blocks as b

SOLVE = r"late -> .*gain.* -> late grows .* put a Solve in its place"


def looped(gain, source=lambda d: d.CONSTANT(1.0), breaker=None):
    """y = source + gain y."""
    d = pz.Diagram()
    late = d.add(breaker or b.UnitDelay(0.01), "late")
    source(d) + (late >> d.add(d.GAIN(gain, premul=True), "gain")) >> late
    return d


def warned(run):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run()
    return [str(each.message) for each in caught]


def with_a_lag(d):
    d["late"] >> d.add(b.LowPass(0.1), "lag")
    return d


@pytest.mark.parametrize(
    ("diagram", "options"),
    [
        (looped(-2.0), {}),
        (looped(1.3), {"record": []}),
        (looped(-2.0), {"dt": 0.001, "method": "ssprk3"}),
        (looped(-2.0), {"engine": "bdsim"}),
        (looped(-3.0, lambda d: d.STEP(T=0.8)), {}),
        (looped(np.array([[0, -1.5], [1.5, 0]]), lambda d: d.CONSTANT([1.0, 0.0])), {}),
        (with_a_lag(looped(-2.0)), {}),
    ],
)
def test_a_loop_that_diverges_is_named(diagram, options):
    with pytest.warns(RuntimeWarning, match=SOLVE):
        run = pz.simulate(diagram, 1, **options)
    assert "Solve" in run.metadata["warning"]


def test_the_remedy_gives_the_loops_solution():
    np.testing.assert_allclose(pz.simulate(looped(-2.0, breaker=b.Solve()), 1)["late"], 1 / 3)


def test_a_stepped_run_warns_once_after_a_change_has_made_it_diverge():
    run = pz.Simulation(looped(-0.5))
    assert warned(lambda: run.advance(1)) == []
    run.set("gain", K=-2.0)
    (message,) = warned(lambda: [run.advance(0.1) for _ in range(20)])
    assert "Solve" in message


def test_an_overflow_names_the_loop_too():
    with pytest.raises(pz.SimulationError, match=SOLVE):
        pz.simulate(looped(-2.0), 20)


def pulse(d):
    return d.TIME() >> d.FUNCTION(lambda t: np.exp(-(((t - 80) / 3) ** 2)))


@pytest.mark.parametrize("gain", [0.0, -0.99, 0.999, 1.0, -1.0, 1.0005])
@pytest.mark.parametrize(
    "source",
    [
        lambda d: d.CONSTANT(1e9),
        lambda d: d.STEP(T=99.9),
        lambda d: d.WAVEFORM("sine", freq=1),
        lambda d: d.TIME() >> d.FUNCTION(np.exp),
        pulse,
    ],
)
def test_filters_counters_and_slow_growth_are_not_warned_of(gain, source):
    assert warned(lambda: pz.simulate(looped(gain, source), 100, dt=0.01)) == []


def test_a_loop_that_needs_no_breaking_may_grow():
    d = pz.Diagram()
    first, second = (d.add(b.UnitDelay(0.01, x0=1), name) for name in "ab")
    first >> d.GAIN(4) >> second >> first
    assert warned(lambda: pz.simulate(d, 1)) == []
