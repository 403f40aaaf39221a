"""Settling time over two gains.

A sweep runs 225 loops on all cores. Each cell is the time after which x stays within 0.01 of the
optimum. Grey ones have not settled after 100 s: too slow at the left, oscillating at the top.
"""

import numba
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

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
times = np.reshape([settling_time(result) for result in results], (dual.size, primal.size))

figure = Figure(figsize=(4.6, 3.4), dpi=200, layout="constrained")
ax = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log", "facecolor": "0.85"})
edges = [np.geomspace(v[0], v[-1] * v[1] / v[0], 16) * np.sqrt(v[0] / v[1]) for v in (primal, dual)]
cells = ax.pcolormesh(*edges, times, cmap="viridis_r", norm=LogNorm())
ax.set(xlabel=r"$\alpha_x$", ylabel=r"$\alpha_\lambda$")
figure.colorbar(
    cells, label="settling time (s)", ticks=[5, 10, 20, 50], format="%g"
).minorticks_off()
figure.savefig("gain_sweep.png")
build(0.2, 0.5).export("gain_sweep-diagram.svg")
