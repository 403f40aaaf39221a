"""A Python function as the plant

Three generators share a demand that swings slowly, and a tenth of a percent of the squared output
is lost on the way. The demand is the plant's disturbance, which the loop never sees: it measures
only the fuel cost and the shortfall, and follows the cheapest dispatch.
"""

import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


def dispatch(power, demand):
    fuel = [1.0, 1.5, 2.0] @ power + [0.2, 0.15, 0.1] @ power**2
    delivered = power.sum() - 0.001 * power @ power
    return fuel, [demand[0] - delivered]


loop = centralized(
    Plant(dispatch, n=3, m=1, disturbance=1),
    Box(0, [4, 6, 8]),
    probe=SquareProbe([20, 40, 80], amplitude=0.02),
    gains=Gains(k_x=5, k_lambda=5, alpha_x=0.5, alpha_lambda=0.1, eps_g=0.1, rho=0.3, washout=0.2),
    x0=[3, 3, 2],
)
demand = loop.add(loop.FUNCTION(lambda t: 9 + 4 * np.sin(2 * np.pi * t / 200)), "demand")
loop.TIME() >> demand
loop.wire(loop["plant"], w=demand)
loop.describe("demand", label="demand", unit="MW")
loop.describe("x_hat", label="output", unit="MW", channels=["unit 1", "unit 2", "unit 3"])
loop.describe("g", label="shortfall", unit="MW")

run = pz.simulate(loop, T=300)
run.plot("demand", "x_hat", "g").savefig("function_plant.png")
loop.export("function_plant-diagram.svg")
