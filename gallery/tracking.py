"""Voltage control through a cloudy hour.

The paper's third experiment, on a generated PV profile. Without control bus 54 stays far below its
limit. With it the voltage holds, and the cost follows SLSQP's moving optimum (dots).
"""

import numpy as np
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Feeder, SquareProbe
from ppdzd_blocks.diagrams import Gains, cloudy_hour, voltage_control

feeder, sun = Feeder.baran_wu_69(), cloudy_hour(peak=0.5)
devices, monitored, pv = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69], [35, 54, 69]
loop = voltage_control(
    feeder,
    devices,
    monitored,
    capacity=(-2, 2.5),
    pv=dict.fromkeys(pv, sun),
    probe=SquareProbe((1.2 + 1.5 * np.arange(1, 8)) / 0.5, amplitude=0.025),
    gains=Gains(k_x=5, k_lambda=5, alpha_x=0.3, alpha_lambda=200, eps_g=0.2, rho=2000, washout=0.5),
    decentralized=True,
)
loop.describe("pv", label="generated PV")
run = pz.simulate(loop, T=3600)


def voltages(q, mw):
    return feeder.voltages(p=dict.fromkeys(pv, mw), q=dict(zip(devices, q, strict=True)))


def least_cost(mw):
    def margins(q):
        v = voltages(q, mw)
        return [0.05 - abs(v[bus] - 1) for bus in monitored]

    limits = {"bounds": [(-2, 2.5)] * 7, "constraints": {"type": "ineq", "fun": margins}}
    return minimize(lambda q: 0.1 * q @ q, np.zeros(7), method="SLSQP", **limits).fun


figure = run.plot("pv[bus 54]", "y[bus 54]", "cost", time_unit="min", size=(7, 5.5))
_, voltage, cost = figure.axes
minutes, uncontrolled = sun.times / 60, [voltages([0] * 7, mw)[54] for mw in sun.values]
voltage.plot(minutes, uncontrolled, color="#D55E00", linewidth=1)
voltage.annotate("no control", (20.5, 0.9375), color="#D55E00", fontsize=7)
cost.plot(minutes[::4], [least_cost(mw) for mw in sun.values[::4]], "k.", markersize=1.5)
cost.annotate("dots: the optimum", (17, 0.37), fontsize=7)
figure.savefig("tracking.png")
loop.export("tracking-diagram.svg")
