"""A python-control system as the plant

Two pumps fill two coupled tanks, each of which drains by Torricelli's law. The loop finds the
cheapest flows that keep the second tank's level at 1 m or more, without seeing the model. The
dashed lines are the optimum of the steady state, from SLSQP on python-control's operating points.
"""

import control as ct
import numpy as np
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, SystemPlant
from ppdzd_blocks.diagrams import self_tuning


def update(t, level, flow, params):
    between = params["valve"] * (level[0] - level[1])
    return (flow - np.sqrt(level) + [-between, between]) / params["area"]


def measure(level, flow):
    return flow[0] ** 2 + 3 * flow[1] ** 2, [1 - level[1]]


tanks = ct.nlsys(
    update, states=2, inputs=2, outputs=["tank 1", "tank 2"], params={"valve": 2, "area": 5}
)
plant = SystemPlant(tanks, measure, m=1, state0=0.25, time_constant=5)
loop = self_tuning(plant, Box(0.1, [2, 2]), x0=[0.5, 0.5], settle=60)


def at_rest(flow):
    return measure(ct.find_operating_point(tanks, [1, 1], flow).states, flow)


enough = {"type": "ineq", "fun": lambda flow: -at_rest(flow)[1][0]}
best = minimize(lambda flow: at_rest(flow)[0], [1, 1], constraints=enough)
loop.signals(level=loop["plant"].y)
loop.describe("level", label="level", unit="m", limits=1)
loop.describe("x_hat", label="flow", unit="m³/s", channels=["pump 1", "pump 2"], limits=best.x)
loop.describe("f", label="cost", limits=best.fun)

run = pz.simulate(loop, T=2 * 3600)
print(f"flows {run['x'][-1].round(3)}; the optimum is {best.x.round(3)}")
run.plot("x_hat", "level", "f", time_unit="h").savefig("control_system.png")
loop.export("control_system-diagram.svg")
