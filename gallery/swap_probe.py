"""Swapping the probe.

One call replaces the probe and keeps the wiring. The carrier and the margin from the hard limits
come from the probe, so they follow it. All three waves end at the same point.
"""

from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SineProbe, SquareProbe, TriangleProbe
from ppdzd_blocks.diagrams import Gains, centralized


def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5]


probes = {
    "square": SquareProbe([50, 100], amplitude=0.05),
    "sine": SineProbe([50, 70], amplitude=0.05),
    "triangle": TriangleProbe([50, 100], amplitude=0.05),
}
gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
loop = centralized(Plant(measure, 2, 1), Box(0, 1), probe=probes["square"], gains=gains, x0=0.5)

figure = Figure(figsize=(8, 4.2), dpi=200, layout="constrained")
runs = []
for (name, probe), (top, bottom) in zip(probes.items(), figure.subplots(2, 3).T, strict=True):
    loop.replace("probe", probe)
    runs.append(pz.simulate(loop, T=30, dt=1 / 4000, points="all"))
    runs[-1].plot("x_hat", ax=top, title=name)
    runs[-1].plot("x_hat", ax=bottom, window=(29.96, 30))
    bottom.set_xticks([29.96, 29.98, 30])
figure.savefig("swap_probe.png")
loop.export("swap_probe-diagram.svg")
