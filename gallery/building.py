"""Building thermal control.

Eight coupled zones of an invented floor stay within 21 to 24 °C on the least power. One unit is too
small, so the loop learns to overcool a neighbour. The problem is linear, which is why it needs
`rho`. The dotted line is linprog's optimum.
"""

import networkx as nx
import numpy as np
from scipy.optimize import linprog

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SineProbe
from ppdzd_blocks.diagrams import Gains, centralized

zones = [f"{side} {i}" for side in ("north", "south") for i in range(1, 5)]
heat = np.array([0.8, 1.0, 3.4, 0.6, 2.0, 1.6, 1.8, 2.4])  # kW
cop = np.array([3.0, 2.8, 3.0, 2.6, 3.2, 2.8, 4.0, 3.0])
rating = np.array([2, 2, 1.5, 2, 2, 2, 2, 2])  # kW
inner = 0.12 * nx.laplacian_matrix(nx.grid_2d_graph(2, 4)).toarray()  # kW/K
rise = np.linalg.inv(inner + np.diag([0.25, 0.15, 0.15, 0.25] * 2))


def measure(power):
    return power.sum(), 33 + rise @ (heat - cop * power)


loop = centralized(
    Plant(measure, n=8, m=8),
    Box(0, rating),
    probe=SineProbe(32 + 4 * np.arange(8), amplitude=0.01),
    gains=Gains(
        k_x=5, k_lambda=5, alpha_x=0.2, alpha_lambda=0.001, eps_g=0.08, rho=0.04, washout=0.2
    ),
    x0=rating / 2,
    limits=(21, 24),
)
loop.describe("y", label="temperature", unit="°C", channels=zones)
loop.describe("x_hat", label="power", unit="kW", channels=zones)
loop.describe("f", label="total power", unit="kW")
run = pz.simulate(loop, T=100)

uncooled, cooling = measure(np.zeros(8))[1], rise * cop
comfort = np.vstack([cooling, -cooling]), np.concatenate([uncooled - 21, 24 - uncooled])
best = linprog(np.ones(8), *comfort, bounds=[(0, most) for most in rating])

figure = run.plot("y", "x_hat", "f", size=(7, 5.5))
figure.axes[2].axhline(best.fun, color="black", linestyle=":", linewidth=0.8)
figure.savefig("building.png")
loop.export("building-diagram.svg")
