"""Swapping the plant.

The controller knows nothing about the plant, so any block with the same ports can take its place:
here a Python function, then a compiled one with another optimum.
"""

import numba

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


@numba.njit
def another(x):
    return (x[0] - 0.4) ** 2 + (x[1] - 1.2) ** 2, x[0] ** 2 + x[1] ** 2 - 0.8


loop = centralized(
    Plant(measure, n=2, m=1),
    Box([0, 0], [1, 1]),
    probe=SquareProbe([50, 100], amplitude=0.05),
    gains=Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2),
    x0=[0.2, 0.2],
)
runs = {"first plant": pz.simulate(loop, T=30)}
loop.replace("plant", Plant(another, n=2, m=1))
runs["second plant"] = run = pz.simulate(loop, T=30)

run.plot_phase("x", compare=runs).savefig("swap_plant.png")
loop.export("swap_plant-diagram.svg")
