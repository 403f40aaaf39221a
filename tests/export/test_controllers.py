"""Exported controllers give the inputs that Python gives, to the bit."""

import numpy as np
import pytest

from ppdzd_blocks.blocks import Ball, Box, CodeProbe, Plant, Polytope
from ppdzd_blocks.diagrams import Controller, Gains, centralized, self_tuning

STEPS = 10_000
GAINS = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)


def corner(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.2]


def record(controller, plant=corner, steps=STEPS, delay=0):
    """The inputs that a controller asks for, and the noisy readings, some bad, that it gets."""
    rng, asked, readings = np.random.default_rng(1), [], []
    for _ in range(steps):
        asked.append(controller.ask())
        reading = np.hstack(plant(asked[max(0, len(asked) - 1 - delay)]))
        reading += 1e-3 * rng.normal(size=reading.size)
        if rng.random() < 0.03:
            reading[rng.integers(reading.size)] = rng.choice([np.nan, np.nan, -np.inf, 1e99])
        controller.tell(reading[0], reading[1:])
        readings.append(reading)
    return np.array(asked), {"f": np.array(readings)[:, 0], "g": np.array(readings)[:, 1:]}


def assert_alike(program, controller, **options):
    asked, readings = record(controller, **options)
    rows = program.run(len(asked), late=readings)
    assert not rows["shown"].any() and not rows["updated"].any()
    assert np.array_equal(rows["x_hat"], asked)
    assert rows["skipped"][-1] == controller.skipped > 0
    return rows


@pytest.mark.parametrize(
    ("hard_set", "options"),
    [
        (Box(0, 1), {"delay": 2, "limits": (-5, 0)}),
        (Polytope([[-1, 0], [0, -1], [1, 0.2]], [0, 0, 1]), {}),
    ],
    ids=["a box and a delay", "a polytope"],
)
def test_self_tuning(compiled, hard_set, options):
    program = compiled(self_tuning(Plant(corner, 2, 1), hard_set, x0=[0.2, 0.2], **options))
    controller = Controller(hard_set, 1, x0=[0.2, 0.2], **options)
    rows = assert_alike(program, controller, delay=options.get("delay", 0))
    assert rows["x"][-1] == pytest.approx([1, 0.2] if options else [0.95, 0.25], abs=0.02)
    assert rows["lam"][-1].max() == pytest.approx(controller.multipliers.max(), rel=0.05)


def test_the_papers_loop(compiled):
    gains, hard_set = GAINS, Ball([0, 0], 1)
    probe = CodeProbe(2, 0.005, 0.05)
    loop = centralized(Plant(corner, 2, 1), hard_set, probe=probe, gains=gains, x0=[0.2, 0.2])
    controller = Controller(hard_set, 1, x0=[0.2, 0.2], gains=gains, amplitude=0.05, period=0.005)
    assert_alike(compiled(loop), controller)
