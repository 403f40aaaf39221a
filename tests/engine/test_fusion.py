"""Fused functions give the same results and the same errors as the table."""

import numba
import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Actuator, Box, LowPass, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized
from ppdzd_blocks.engine import fusion, machine


@numba.njit
def measure(x):
    if x[0] > 1.5:
        raise ValueError("too hot")
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, np.array([x[0] + x[1] - 2.5])


def loop(upper):
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
    probe = SquareProbe([50, 100], 0.05)
    return centralized(Plant(measure, 2, 1), Box(0, upper), probe=probe, gains=gains, x0=[0.5, 0.5])


def sampled():
    d = pz.Diagram()
    y = d.INTEGRATOR(name="y")
    (d.STEP(T=0.3) - y) >> d.ZOH(d.clock(0.25)) >> y
    return d


@pytest.fixture
def fuse(monkeypatch):
    """Call it to make later runs fuse at once. It returns the list of what they fuse."""

    def switch_on():
        fused, row = [], fusion.Fusion.row
        monkeypatch.setattr(fusion.Fusion, "row", lambda self: fused.append(self) or row(self))
        monkeypatch.setattr(machine, "COMPILE_AFTER_STEPS", 0)
        monkeypatch.setattr(machine, "LOAD_AFTER_STEPS", 0)
        return fused

    return switch_on


@pytest.mark.parametrize(("diagram", "method"), [(loop(1), "euler"), (sampled(), "ssprk3")])
def test_the_results_are_the_same_to_the_bit(fuse, diagram, method):
    walked = pz.simulate(diagram, 10, method=method, points=100)
    fused = fuse()
    run = pz.simulate(diagram, 10, method=method, points=100)
    assert fused
    for name in run:
        for part in (pz.Result.__getitem__, pz.Result.low, pz.Result.high, pz.Result.means):
            np.testing.assert_array_equal(part(run, name), part(walked, name))


def test_the_error_is_the_same(fuse):
    with pytest.raises(pz.SimulationError, match="too hot") as walked:
        pz.simulate(loop(3), 10)
    fused = fuse()
    with pytest.raises(pz.SimulationError) as caught:
        pz.simulate(loop(3), 10)
    assert fused
    assert str(caught.value) == str(walked.value)


@pytest.mark.parametrize("limit", [10, 0.5])
def test_many_like_blocks_fuse_as_loops_with_the_same_bits_and_the_same_culprit(fuse, limit):
    def outcome():
        try:
            return pz.simulate(d, 3, dt=0.01, points=20), ""
        except pz.SimulationError as error:
            return error.partial, str(error)

    d = pz.Diagram()
    for i in range(150):
        lag = d.TIME() >> d.add(LowPass(1 + i / 100), f"lag{i}")
        lag >> d.add(Actuator(Box(0, limit if i == 77 else 10)), f"guard{i}")
    walked, expected = outcome()
    fused = fuse()
    run, message = outcome()
    assert fused
    assert (message, "guard77" in message) == (expected, limit < 1)
    for name in run:
        np.testing.assert_array_equal(run.means(name), walked.means(name))
