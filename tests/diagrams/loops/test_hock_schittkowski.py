"""Problems from W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming Codes, 1981.

Their constraints are written as >= 0.
"""

import math

import numpy as np
import pytest

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


def hs21(x):
    a, b = x.tolist()
    return 0.01 * a * a + b * b - 100, [10 * a - b - 10]


def hs35(x):
    a, b, c = x.tolist()
    f = 9 - 8 * a - 6 * b - 4 * c + 2 * a * a + 2 * b * b + c * c + 2 * a * b + 2 * a * c
    return f, [3 - a - b - 2 * c]


def hs43(x):
    a, b, c, d = x.tolist()
    return a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d, [
        8 - a * a - b * b - c * c - d * d - a + b - c + d,
        10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
        5 - 2 * a * a - b * b - c * c - 2 * a + b + d,
    ]


def hs76(x):
    a, b, c, d = x.tolist()
    f = a * a + 0.5 * b * b + c * c + 0.5 * d * d - a * c + c * d - a - 3 * b + c - d
    return f, [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5]


@pytest.mark.parametrize(
    ("fn", "hard_set", "x0", "best", "least"),
    [
        (hs21, Box([2, -50], 50), [2, -1], [2, 0], -99.96),  # the published start, projected
        (hs35, Box(0, math.inf), [0.5] * 3, [4 / 3, 7 / 9, 4 / 9], 1 / 9),
        (hs43, Box(-math.inf, math.inf), [0] * 4, [0, 1, 2, -1], -44),
        (hs76, Box(0, math.inf), [0.5] * 4, [3 / 11, 23 / 11, 0, 6 / 11], -103 / 22),
    ],
    ids=["21", "35", "43", "76"],
)
def test_the_published_optimum_is_reached(fn, hard_set, x0, best, least):
    n, m = len(x0), len(fn(np.zeros(len(x0)))[1])
    loop = centralized(
        Plant(fn, n, m),
        hard_set,
        probe=SquareProbe([400, 200, 100, 50][:n], 0.01),
        gains=Gains(
            k_x=10, k_lambda=10, alpha_x=0.02, alpha_lambda=0.04, eps_g=0.05, rho=0.2, washout=0.05
        ),
        x0=x0,
        limits=(0, math.inf),
    )
    run = pz.simulate(loop, T=60, record=["x", "f", "g"])
    assert run.mean("f", last=1) == pytest.approx(least, rel=0.01)
    assert run.mean("x", last=1) == pytest.approx(best, abs=0.02)
    assert run.mean("g", last=1).max() < 0.002
