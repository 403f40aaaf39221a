"""A block of your own.

A compiled block in a dozen lines. This one limits the gradient estimate smoothly, and so the speed
of x, and goes into a ready-made loop on an existing wire.
"""

import math

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


class SoftLimit(pz.Block):
    inputs = {"u": "n"}
    outputs = {"y": "n"}

    def __init__(self, level):
        self.level = level
        super().__init__()

    @pz.kernel
    def evaluate(u, level, y):
        for i in range(y.size):
            y[i] = level[0] * math.tanh(u[i] / level[0])

    def icon(self):
        return r"c\,\tanh(u/c)"


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2)
probe = SquareProbe([50, 100], amplitude=0.05)
loop = centralized(Plant(measure, 2, 1), Box(0, 1), probe=probe, gains=gains, x0=[0.1, 0.1])
runs = {"as it comes": pz.simulate(loop, T=40)}
loop.insert("xi", SoftLimit(0.4), "limited")
runs["with the soft limit"] = run = pz.simulate(loop, T=40)

run.plot("x[0]", "x[1]", compare=runs, window=(0, 25), size=(7, 3.4)).savefig("own_block.png")
loop.export("own_block-diagram.svg")
