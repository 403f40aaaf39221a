"""Settling time over two gains.

A sweep runs 225 loops on all cores. Each cell is the time after which x stays within 0.01 of the
optimum. Crossed ones have not settled after 100 s: too slow at the left, oscillating at the top.
"""

import numba
import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


@numba.njit
def measure(x):
    return (x[0] - 1) ** 2 + (x[1] - 0.6) ** 2, x[0] + x[1] - 1


def build(alpha_x, alpha_lambda):
    gains = Gains(k_x=2, k_lambda=2, alpha_x=alpha_x, alpha_lambda=alpha_lambda, eps_g=0.2)
    probe = SquareProbe([100, 200], amplitude=0.05)
    return centralized(Plant(measure, 2, 1), Box(0, 1), probe=probe, gains=gains, x0=[0.2, 0.2])


def settling_time(run):
    away = np.abs(run.means("x") - [0.7, 0.3]).max(axis=1) > 0.01
    last = run.t[away].max()
    return last if last < 90 else np.nan


primal, dual = np.geomspace(0.01, 1, 15), np.geomspace(0.02, 3, 15)
cases = [{"alpha_x": a, "alpha_lambda": b} for b in dual for a in primal]
results = pz.sweep(build, cases, T=100, record=["x"], points=1000)
figure = results.plot(measure={"settling time (s)": settling_time}, size=(4.6, 3.4))
figure.savefig("gain_sweep.png", dpi=200)
build(0.2, 0.5).export("gain_sweep-diagram.svg")
