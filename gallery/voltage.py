"""Voltage control of the 69-node feeder.

The paper's first experiment. The PV is lost at t = 0, and seven devices bring the voltages back.
Each knows only its own cost and six measured voltages. The dotted line is SLSQP's optimum.
"""

import numpy as np
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Feeder, SquareProbe
from ppdzd_blocks.diagrams import Gains, voltage_control

feeder = Feeder.baran_wu_69()
devices, monitored = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
loop = voltage_control(
    feeder,
    devices,
    monitored,
    capacity=(-2, 2.5),
    probe=SquareProbe((1.2 + 1.5 * np.arange(1, 8)) / 0.025, amplitude=0.025),
    gains=Gains(k_x=50, k_lambda=10, alpha_x=0.05, alpha_lambda=60, eps_g=0.025),
    decentralized=True,
)
run = pz.simulate(loop, T=30)


def margins(q):
    v = feeder.voltages(q=dict(zip(devices, q, strict=True)))
    return [0.05 - abs(v[bus] - 1) for bus in monitored]


best = minimize(
    lambda q: 0.1 * q @ q,
    np.zeros(7),
    method="SLSQP",
    bounds=[(-2, 2.5)] * 7,
    constraints={"type": "ineq", "fun": margins},
)

figure = run.plot("y", "x_hat", "cost", size=(7, 5.5))
figure.axes[2].axhline(best.fun, color="black", linestyle=":", linewidth=0.8)
figure.savefig("voltage.png")
loop.export("voltage-diagram.svg")
