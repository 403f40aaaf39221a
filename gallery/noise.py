"""Voltage control with noisy measurements.

The paper's second experiment. Each voltage's distance from 1 p.u. is misread by a random factor
with standard deviation sigma. Slow gains average it out, and bus 54 still settles at its limit.
"""

import numpy as np

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Feeder, MultiplicativeNoise, SquareProbe
from ppdzd_blocks.diagrams import Gains, voltage_control

runs = {}
for seed, sigma in enumerate([0.5, 0.3, 0.1, 0]):
    loop = voltage_control(
        Feeder.baran_wu_69(),
        devices=[9, 20, 32, 43, 51, 57, 67],
        monitored=[3, 27, 35, 46, 54, 69],
        capacity=(-2, 2.5),
        probe=SquareProbe((1.2 + 1.5 * np.arange(1, 8)) / 0.25, amplitude=0.1),
        gains=Gains(
            k_x=2, k_lambda=2, alpha_x=0.05, alpha_lambda=50, eps_g=0.5, rho=3000, washout=0.5
        ),
        decentralized=True,
    )
    loop.insert("y", MultiplicativeNoise(sigma, period=0.005, about=1), "measured")
    loop.describe("measured", label="measured at bus 54", unit="p.u.", limits=0.95)
    loop.describe("y", label="true voltage")
    runs[f"σ = {sigma}"] = run = pz.simulate(loop, T=200, seed=seed)

figure = run.plot("measured[4]", "y[4]", compare=runs, size=(7, 4.5))
figure.savefig("noise.png")
loop.export("noise-diagram.svg")
