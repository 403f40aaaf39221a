"""Centralized beside decentralized.

Three agents in a row share two constraints. Each measures its own cost and its own constraints,
and they take the same path as one controller that measures everything.
"""

import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SineProbe
from ppdzd_blocks.diagrams import Agent, Gains, centralized, decentralized


def measure(x):
    return (x - [1.0, 0.8, 0.6]) ** 2, [x[0] + x[1] - 1.2, x[1] + x[2] - 0.7]


def measure_all(x):
    costs, g = measure(x)
    return np.sum(costs), g


shared = {
    "probe": SineProbe([50, 70, 90], amplitude=0.03),
    "gains": Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.2, eps_g=0.2),
}
agents = [
    Agent("left", Box(0, 1), 0.1, constraints=[0]),
    Agent("middle", Box(0, 1), 0.1, constraints=[0, 1]),
    Agent("right", Box(0, 1), 0.1, constraints=[1]),
]
one = centralized(Plant(measure_all, n=3, m=2), Box(0, 1), x0=0.1, **shared)
many = decentralized(Plant(measure, n=3, m=2), agents, **shared)
runs = {"centralized": pz.simulate(one, T=30), "decentralized": pz.simulate(many, T=30)}

runs["centralized"].plot("x", "g", compare=runs, size=(7, 4)).savefig("decentralized.png")
many.export("decentralized-diagram.svg")
