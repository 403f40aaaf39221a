"""A Monte Carlo noise band.

The same loop 200 times, with noise on both measurements. A sweep gives each case its own seed.
The band holds 90% of the runs, and the dotted lines are the optimum.
"""

import numba
import numpy as np
from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Noise, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


@numba.njit
def measure(x):
    return (x[0] - 1) ** 2 + (x[1] - 0.6) ** 2, x[0] + x[1] - 1


def build():
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
    probe = SquareProbe([50, 100], amplitude=0.05)
    loop = centralized(Plant(measure, 2, 1), Box(0, 1), probe=probe, gains=gains, x0=[0.2, 0.2])
    loop.insert("f", Noise(sigma=0.03, period=0.005), "f_noisy")
    loop.insert("g", Noise(sigma=0.03, period=0.005), "g_noisy")
    return loop


results = pz.sweep(build, [{}] * 200, T=20, record=["x"], points=400)
low, middle, high = np.percentile([result["x"] for result in results], [5, 50, 95], axis=0)

figure = Figure(figsize=(6, 2.8), dpi=200, layout="constrained")
ax, t = figure.subplots(), results[0].t
for i, (colour, optimum) in enumerate([("#0072B2", 0.7), ("#D55E00", 0.3)]):
    ax.fill_between(t, low[:, i], high[:, i], color=colour, alpha=0.25, linewidth=0)
    ax.plot(t, middle[:, i], color=colour, label=f"$x[{i}]$, median")
    ax.axhline(optimum, color="black", linestyle=":", linewidth=0.8)
ax.set(xlabel="Time (s)", ylabel="$x$", xlim=(0, 20))
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="center right")
figure.savefig("monte_carlo.png")
build().export("monte_carlo-diagram.svg")
