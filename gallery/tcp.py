"""TCP flow control.

Ten sources share six links of an invented network, and maximise the sum of their logarithmic
utilities while no spare capacity is below zero. Each link broadcasts its multiplier, a price.
Sources with no link in common share a probe channel. The dotted line is SLSQP's optimum.
"""

import numpy as np
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe, share_channels
from ppdzd_blocks.diagrams import Agent, Gains, decentralized

capacity = np.array([10, 12, 8, 14, 9, 20])  # Mbit/s
routes = [(0, 1, 2), (3, 4, 5), (0, 3), (1, 4), (2, 5), (0,), (1, 5), (2, 3), (4,), (1, 3)]
channels = share_channels(routes)
weights = np.array([3, 2, 1, 1.5, 2, 1, 2.5, 1, 1, 2])
uses = np.array([[link in route for route in routes] for link in range(6)], dtype=float)


def measure(rates):
    return weights * np.log(rates), capacity - uses @ rates


loop = decentralized(
    Plant(measure, n=10, m=6),
    [Agent(f"source{i}", Box(0.2, 10), 1, routes[i], channels=channels[i]) for i in range(10)],
    probe=SquareProbe([50, 100, 200, 400], amplitude=0.05),
    gains=Gains(k_x=5, k_lambda=5, alpha_x=0.5, alpha_lambda=0.02, eps_g=0.1, rho=0.1, washout=0.2),
    multipliers="broadcast",
    maximize=True,
    limits=(0, np.inf),
)
loop["plant"].f >> loop.add(loop.GAIN(np.ones((1, 10)), premul=True), "utility")
loop.describe("y", label="spare capacity", unit="Mbit/s", channels=[f"link {j}" for j in range(6)])
loop.describe("x_hat", label="rate", unit="Mbit/s", channels=[f"source {i}" for i in range(10)])
run = pz.simulate(loop, T=30)

best = minimize(
    lambda rates: -measure(rates)[0].sum(),
    np.ones(10),
    method="SLSQP",
    bounds=[(0.2, 10)] * 10,
    constraints={"type": "ineq", "fun": lambda rates: measure(rates)[1]},
)

figure = run.plot("y", "x_hat", "utility", size=(7, 5.5))
figure.axes[2].axhline(-best.fun, color="black", linestyle=":", linewidth=0.8)
figure.savefig("tcp.png")
loop.export("tcp-diagram.svg")
