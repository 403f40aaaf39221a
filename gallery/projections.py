"""Continuous beside discontinuous.

The continuous projection slows down as x nears its limit. The discontinuous one runs into the
limit and slides along it. Only the two integrators differ.
"""

import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe, TangentIntegrator
from ppdzd_blocks.diagrams import Gains, centralized


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


box = Box([0, 0], [1, 1])
gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
probe = SquareProbe([50, 100], amplitude=0.05)
loop = centralized(Plant(measure, 2, 1), box, probe=probe, gains=gains, x0=[0.1, 0.1])
runs = {"continuous": pz.simulate(loop, T=30)}

loop.replace("x", TangentIntegrator(box, k=2 * 0.2, x0=[0.1, 0.1]))
loop.replace("lambda", TangentIntegrator(Box(0, np.inf), k=2 * 0.5))
runs["discontinuous"] = run = pz.simulate(loop, T=30)

figure = run.plot("x[0]", "x[1]", "lambda", compare=runs, window=(0, 12), size=(7, 4.2))
figure.savefig("projections.png")
loop.export("projections-diagram.svg")
