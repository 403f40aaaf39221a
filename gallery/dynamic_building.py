"""A building with thermal dynamics

Eight invented zones store heat, and their cooling coils lag. The loop is told only that the
building settles in an hour. It finds the least power that keeps every zone within 21 to 24 °C: the
dashed line is the optimum of the steady state, from linear programming.
"""

import networkx as nx
import numba
import numpy as np
from scipy.optimize import linprog

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, DynamicPlant
from ppdzd_blocks.diagrams import self_tuning

ZONES = [f"{side} {i}" for side in ("north", "south") for i in range(1, 5)]
OUTDOORS, COMFORT = 33.0, (21.0, 24.0)  # °C
WALLS = 0.12 * nx.laplacian_matrix(nx.grid_2d_graph(2, 4)).toarray()  # kW/K
WALLS += np.diag([0.25, 0.15, 0.15, 0.25, 0.25, 0.15, 0.15, 0.25])
HEAT = np.array([0.8, 1.0, 3.4, 0.6, 2.0, 1.6, 1.8, 2.4])  # kW
COP = np.array([3.0, 2.8, 3.0, 2.6, 3.2, 2.8, 4.0, 3.0])
RATING = np.array([2.0, 2.0, 1.5, 2.0, 2.0, 2.0, 2.0, 2.0])  # kW
CAPACITY, COIL = 150.0, 120.0  # kJ/K in each zone; the coils' time constant in seconds


@numba.njit
def deriv(state, power):
    temperature, cooling = state[:8], state[8:]
    net_heat = HEAT - cooling - WALLS @ (temperature - OUTDOORS)
    return np.concatenate((net_heat / CAPACITY, (COP * power - cooling) / COIL))


@numba.njit
def measure(state, power):
    return power.sum(), state[:8]


plant = DynamicPlant(deriv, measure, n=8, m=8, state0=[26] * 8 + [0] * 8, time_constant=COIL)
loop = self_tuning(plant, Box(0, RATING), x0=RATING / 2, period=60, settle=3600, limits=COMFORT)

cooled = np.linalg.solve(WALLS, np.diag(COP))
uncooled = OUTDOORS + np.linalg.solve(WALLS, HEAT)
best = linprog(np.ones(8), -cooled, COMFORT[1] - uncooled, bounds=[(0, most) for most in RATING])
loop.describe("y", label="temperature", unit="°C", channels=ZONES)
loop.describe("x_hat", label="power", unit="kW", channels=ZONES)
loop.describe("f", label="total power", unit="kW", limits=best.fun)

run = pz.simulate(loop, T=14 * 86400)
print(f"total power {run.mean('f', last=86400)[0]:.3f} kW; the optimum is {best.fun:.3f} kW")
run.plot("y", "x_hat", "f", time_unit="d", size=(7, 5.5)).savefig("dynamic_building.png")
loop.export("dynamic_building-diagram.svg")
