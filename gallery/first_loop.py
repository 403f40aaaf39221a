"""A first loop, wired by hand.

Minimise (a - 2)² + (b - 1)² in the unit square, subject to a + b ≤ 1.5, from measurements
alone. The band is the probe. It touches the hard limit at 1 and never crosses it.
"""

import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Actuator,
    Box,
    Demodulator,
    LowPass,
    Plant,
    ProjectionIntegrator,
    SquareProbe,
)


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


loop, limits = pz.Diagram("centralized"), Box([0, 0], [1, 1])
probe = loop.add(SquareProbe([50, 100], amplitude=0.05), "probe")
x_hat = loop.add(Actuator(limits), "x_hat")
plant = loop.add(Plant(measure, n=2, m=1), "plant")
gradient = loop.add(Demodulator(), "gradient")
xi = loop.add(LowPass(tau=0.2), "xi")
mu = loop.add(LowPass(tau=0.2), "mu")
x = loop.add(ProjectionIntegrator(limits, k=2, alpha=0.2, x0=[0.5, 0.5]), "x")
lam = loop.add(ProjectionIntegrator(Box(0, np.inf), k=2, alpha=0.5), "lambda")

loop.wire(x_hat, x=x, dither=probe.dither)
x_hat >> plant
loop.wire(gradient, f=plant.f, g=plant.g, lam=lam, carrier=probe.carrier)
gradient >> xi
loop.wire(x, u=-xi, reach=probe.reach)
plant.g >> mu >> lam
loop.signals(f=plant.f, g=plant.g)
loop.describe("g", limits=0)

run = pz.simulate(loop, T=30)
run.plot("x_hat", "g", "lambda", size=(7, 4)).savefig("first_loop.png")
loop.export("first_loop-diagram.svg")
