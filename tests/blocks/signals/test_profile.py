import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Profile


def play(profile, T, **options):
    loop = pz.Diagram("playback")
    area = loop.add(loop.INTEGRATOR(x0=np.zeros(profile.outputs["y"])), "area")
    loop.add(profile, "w") >> area
    return pz.simulate(loop, T=T, points="all", **options)


@given(seed=st.integers(0, 2**32), end=st.sampled_from(["hold", "repeat"]))
def test_linear_playback_matches_numpy(seed, end):
    rng = np.random.default_rng(seed)
    times = rng.uniform(-2, 1) + np.cumsum(rng.uniform(0.01, 1, rng.integers(2, 9)))
    values = rng.normal(size=(len(times), 2))
    run = play(Profile(times, values, end=end), 10, dt=0.07)
    period = 2 * times[-1] - times[-2] - times[0] if end == "repeat" else None
    for column, played in zip(values.T, run["w"].T, strict=True):
        assert played == pytest.approx(np.interp(run.t, times, column, period=period), abs=1e-9)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize(
    ("times", "end", "T", "area"),
    [
        ([0, 0.1, 0.2], "error", 0.2, 0.1 + 0.2),
        ([0, 0.1, 0.2], "repeat", 0.65, 2 * 0.7 + 0.05),
        ([0, 0.13, 0.5], "hold", 1, 0.13 + 2 * 0.37 + 4 * 0.5),
        ([-0.1, 0.03, 0.4], "repeat", 2 * 0.87, 2 * (0.13 + 2 * 0.37 + 4 * 0.37)),
        ([0.25, 0.5, 0.75], "hold", 1, 0.5 + 2 * 0.25 + 4 * 0.25),
    ],
)
def test_steps_end_on_the_jumps_of_a_held_profile(times, end, T, area, engine):
    run = play(Profile(times, [1, 2, 4], interpolation="hold", end=end), T, dt=0.07, engine=engine)
    assert run["area"][-1, 0] == pytest.approx(area, abs=1e-12)


@pytest.mark.parametrize("engine", ["compiled", "bdsim"])
@pytest.mark.parametrize(("end", "T", "laps"), [("error", 1, 1), ("repeat", 3.4, 2)])
def test_a_time_that_comes_twice_is_a_jump_between_straight_lines(end, T, laps, engine):
    profile = Profile([0, 0.3, 0.3, 1], [0, 2, -1, 0], end=end)
    run = play(profile, T, dt=0.07, engine=engine, method="ssprk3")
    assert run["area"][-1, 0] == pytest.approx(laps * (0.3 - 0.35), abs=1e-3)
    assert run["w"][np.argmin(np.abs(run.t - 0.3)), 0] == -1


def test_a_run_may_end_on_the_last_row_but_not_after_it():
    profile = Profile([0, 0.3], [1, 2])
    assert play(profile, 0.1 + 0.2)["w"][-1, 0] == 2
    with pytest.raises(pz.DiagramError, match=r'0 to 0\.3 s.*t = 0\.31 s.*end="hold"'):
        play(profile, 0.31)


def test_a_run_may_not_start_before_the_first_row():
    with pytest.raises(pz.DiagramError, match="covers 5 to 9 s, and the run needs t = 0 s"):
        play(Profile([5, 9], [1, 2]), 6)


def test_one_row_is_a_constant():
    assert np.all(play(Profile([0], [[1, 2]], end="repeat"), 1)["w"] == [1, 2])


def test_it_keeps_its_own_copy_of_the_data():
    values = np.array([1.0, 2.0])
    profile = Profile([0, 1], values)
    values[0] = 9
    assert profile.values.tolist() == [1, 2]
    assert not profile.values.flags.writeable


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 2, 1]}, r"times\[2\] is 1, after 2"),
        ({"times": [0, 1, 1]}, "must increase"),
        ({"times": [0, 1, 1, 1, 2], "values": range(5)}, "repeats a time, once"),
        ({"times": [], "values": []}, "flat list of seconds"),
        ({"times": np.arange(3).astype("datetime64[s]")}, "in seconds"),
        ({"values": [[1, 2, 3]]}, "there are 3 times"),
        ({"values": [1, np.nan, 3]}, r"values\[1\] is nan"),
        ({"values": np.ma.masked_equal([1, 2, 3], 3)}, r"values\[2\] is nan"),
        ({"values": [[1], [1, 2], [3]]}, "as many in every row"),
        ({"names": ["a", "b"]}, "2 names for 1"),
        ({"end": "loop"}, '"repeat"'),
        ({"interpolation": "cubic"}, '"linear"'),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(pz.DiagramError, match=message):
        Profile(**({"times": [0, 1, 2], "values": [1, 2, 3]} | changes))
