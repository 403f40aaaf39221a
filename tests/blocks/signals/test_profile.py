import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, Profile
from ppdzd_blocks.run.stepper import Stepper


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


def test_a_run_may_end_on_the_last_row_but_not_after_it():
    profile = Profile([0, 0.3], [1, 2])
    assert play(profile, 0.1 + 0.2)["w"][-1, 0] == 2
    with pytest.raises(pz.DiagramError, match=r'0 to 0\.3 s.*t = 0\.31 s.*end="hold"'):
        play(profile, 0.31)


def test_a_run_of_unknown_length_fails_when_it_passes_the_last_row():
    loop = pz.Diagram("endless")
    loop.add(Profile([0, 2], [1, 2]), "w") >> loop.add(LowPass(tau=5), "plant")
    stepper = Stepper(loop, 1.0)
    for _ in range(3):
        stepper.step()
    with pytest.raises(pz.SimulationError, match="covers 0 to 2 s, and the run has gone past it"):
        stepper.step()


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
