"""Measures of a run, against python-control and closed forms."""

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, Profile, SineProbe, SquareProbe

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def response(num, den, T, *, points, at=0, off=0, on=1):
    model = pz.Diagram()
    model.STEP(T=at, off=off, on=on) >> model.add(model.LTI_SISO(num, den), "y")
    return pz.simulate(model, T, dt=T / 20_000, method="ssprk3", points=points)


def source(block, T, port="y", **options):
    model = pz.Diagram()
    model.signals(s=getattr(model.add(block, "source"), port))
    return pz.simulate(model, T, **options)


@pytest.mark.parametrize("points", ["all", 600])
@pytest.mark.parametrize(
    ("num", "den", "T"),
    [
        ([1], [1, 1], 12),
        ([4], [1, 0.8, 4], 35),
        ([-2, 1], [1, 2, 1], 18),  # starts the wrong way
        ([-3], [1, 1, 1], 28),
        ([1, 5, 5], [1, 1.65, 5, 6.5, 2], 400),  # lightly damped
        ([3, 1], [1, 3, 2], 16),  # a zero's overshoot
    ],
)
def test_step_figures_agree_with_python_control(num, den, T, points):
    control = pytest.importorskip("control")
    theirs = control.step_info(control.tf(num, den), np.linspace(0, T, 40_001))
    run = response(num, den, T, points=points)
    ours = run.step_info("y", final=num[-1] / den[-1])
    assert list(ours) == list(theirs)
    row = np.diff(run.t).max()
    for name, value in theirs.items():
        slack = 1.5 * row if name.endswith("Time") else 3e-3 * max(abs(value), 1)
        assert ours[name] == pytest.approx(value, abs=slack), name


def test_few_rows_hide_no_peak():
    run = response([4], [1, 0.8, 4], 60, points=12)
    assert run["y"].max() < 1.2
    with pytest.warns(RuntimeWarning, match=r"rises within one row.*more points"):
        figures = run.step_info("y")
    assert figures["Overshoot"] == pytest.approx(100 * np.exp(-0.2 * np.pi / 0.96**0.5), 1e-4)


def test_a_later_step_counts_from_its_own_time_and_level():
    run = response([1], [0.5, 1], 20, points=4000, at=10, off=5, on=3)
    figures = run.step_info("y", window=(10, None))
    assert figures["RiseTime"] == pytest.approx(0.5 * np.log(9), abs=1e-3)
    assert figures["SettlingTime"] == pytest.approx(0.5 * np.log(50), abs=1e-3)
    assert [figures[k] for k in ("Peak", "SteadyStateValue", "SettlingMax")] == pytest.approx(
        [2, 3, 3.2]
    )
    first = run.step_info("y", window=(0, 10), rise_limits=(0, 0.5), settling_threshold=0.05)
    assert (first["RiseTime"], first["SettlingTime"]) == pytest.approx(0.5 * np.log([2, 20]), 1e-3)


def test_a_response_that_has_not_settled_says_so():
    run = response([1], [10, 1], 5, points=200)
    with pytest.warns(RuntimeWarning, match="still moving.*final="):
        run.step_info("y")
    figures = run.step_info("y", final=1)
    assert np.isnan([figures["RiseTime"], figures["SettlingTime"]]).all()


def test_each_channel_has_its_figures():
    model = pz.Diagram()
    model.CONSTANT(np.array([1.0, -2.0, 0.0])) >> model.add(LowPass(1), "y")
    run = pz.simulate(model, 15, dt=0.01)
    assert [f["Peak"] for f in run.step_info("y[:2]")] == pytest.approx([1, 2], 1e-5)
    with pytest.raises(ValueError, match=r"y\[2\] goes from 0 to 0, which is no step"):
        run.step_info("y")


@pytest.mark.parametrize("points", ["all", 37, 500])
@pytest.mark.parametrize(("probe", "share"), [(SineProbe(5, 1), 1 / 3), (SquareProbe(5, 1), 0.5)])
def test_the_time_beyond_a_limit_lies_within_its_bounds(probe, share, points):
    run = source(probe, 12, "dither", dt=1e-3, points=points)
    found = run.violation("s", upper=0.5)
    assert found["worst"] == pytest.approx(0.5)
    assert found["time_at_least"] - 0.05 <= 12 * share <= found["time_at_most"] + 0.05
    assert found["time_at_least"] <= found["time"] <= found["time_at_most"]
    if points != 37:
        assert found["time"] == pytest.approx(12 * share, rel=0.02)
    both = run.violation("s", lower=-0.5, upper=0.5, window=(0, 6))
    assert both["time_at_least"] - 0.05 <= 12 * share <= both["time_at_most"] + 0.05


def test_a_brief_excess_between_rows_is_found_by_the_signals_own_limits():
    model = pz.Diagram()
    values = [[0, 0], [3, -3], [0, 0]]
    model.add(Profile([0, 41.3, 41.5], values, interpolation="hold", end="hold"), "s")
    model.describe("s", lower=-np.inf, upper=[1, 0])
    run = pz.simulate(model, 100, dt=0.1, points=10)
    assert not run["s"].any()
    found = run.violation("s")
    assert found["worst"].tolist() == [2, 0]
    assert 30 < found["worst_at"][0] <= 41.3 and np.isnan(found["worst_at"][1])
    assert found["time_at_least"][0] <= 0.2 <= found["time_at_most"][0]
    assert found["time"][0] > 0
    assert found["time_at_most"][1] == 0
    assert run.violation("s[1]", lower=-1)["worst"].tolist() == [2]


@pytest.mark.parametrize("points", ["all", 7])
def test_regret_is_the_integral_above_the_optimum(points):
    run = source(Profile([0, 1, 4], [5, 3, 3], interpolation="hold"), 4, dt=0.01, points=points)
    area = 5 + 3 * 3
    assert run.regret(2, "s") == pytest.approx(area - 8)
    assert run.regret(2, "s", maximize=True) == pytest.approx(8 - area)
    assert run.regret("s", "s") == 0
    for ramp in (run.t, lambda t: t, ([0, 8], [0, 8])):
        assert run.regret(ramp, "s") == pytest.approx(area - 8)
    assert run.regret(([0, 2, 2, 4], [0, 0, 1, 1]), "s") == pytest.approx(area - 2)
    assert run.regret(1, "s", window=(2.5, 3.25)) == pytest.approx(1.5)


def test_the_regret_of_several_costs_is_that_of_their_sum():
    run = source(Profile([0], [[1, 2]], end="hold"), 2, dt=0.5)
    assert run.regret(2, "s") == run.regret([0.5, 1.5], "s") == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.violation("s"), "no lower and upper limits of its own"),
        (lambda r: r.violation("s", upper=[1, 2]), "one for each of the 1 channels"),
        (lambda r: r.violation("s", lower=2, upper=1), "swap them"),
        (lambda r: r.regret(([0, 1], [0, 0]), "s"), "covers 0 to 1 s"),
        (lambda r: r.regret(np.zeros(3), "s"), r"shape \(3,\) do not fit s"),
        (lambda r: r.regret(np.nan, "s"), "not finite"),
        (lambda r: r.regret(None, "s"), "not plain numbers"),
        (lambda r: r.step_info("s", settling_threshold=2), "such as 0.02"),
        (lambda r: r.step_info("s", window=(5, 6)), "between 0 and 2"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(source(Profile([0], [1], end="hold"), 2, dt=0.5))
