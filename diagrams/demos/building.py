"""Building thermal control: a linear programme, which needs the augmented Lagrangian."""

from __future__ import annotations

import networkx as nx
import numpy as np

from ppdzd_blocks.blocks.plants.plant import Plant
from ppdzd_blocks.blocks.probes.waves import SineProbe
from ppdzd_blocks.blocks.sets.hard_set import Box
from ppdzd_blocks.diagrams.demos.report import SIZE, Report, mark_optima, rows
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.diagrams.loops.paper import centralized
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.support.checks import Array

# An invented floor of two rows of four zones, at its steady state on a hot day.
ZONES = [f"{side} {i}" for side in ("north", "south") for i in range(1, 5)]
OUTDOORS, COMFORT = 33.0, (21.0, 24.0)  # °C
INNER_WALL = 0.12  # kW/K
OUTER_WALLS = np.array([0.25, 0.15, 0.15, 0.25, 0.25, 0.15, 0.15, 0.25])  # kW/K
HEAT = np.array([0.8, 1.0, 3.4, 0.6, 2.0, 1.6, 1.8, 2.4])  # kW from people, machines and the sun
COP = np.array([3.0, 2.8, 3.0, 2.6, 3.2, 2.8, 4.0, 3.0])  # kW of cooling for a kW of power
RATING = np.array([2.0, 2.0, 1.5, 2.0, 2.0, 2.0, 2.0, 2.0])  # kW


def thermal_model() -> tuple[Array, Array]:
    """The temperatures with no cooling, and the matrix of their fall for each kW of power."""
    walls = INNER_WALL * nx.laplacian_matrix(nx.grid_2d_graph(2, 4)).toarray()
    rise = np.linalg.inv(walls + np.diag(OUTER_WALLS))
    return OUTDOORS + rise @ HEAT, rise * COP


def building_loop() -> Diagram:
    """One controller that reads the total power and every zone's thermometer."""
    uncooled, cooling = thermal_model()
    loop = centralized(
        Plant(lambda power: (power.sum(), uncooled - cooling @ power), n=8, m=8),
        Box(0, RATING),
        probe=SineProbe(32 + 4 * np.arange(8), amplitude=0.01),
        gains=Gains(
            k_x=5, k_lambda=5, alpha_x=0.2, alpha_lambda=0.001, eps_g=0.08, rho=0.04, washout=0.2
        ),
        x0=RATING / 2,
        limits=COMFORT,
    )
    loop.describe("y", label="temperature", unit="°C", channels=ZONES)
    loop.describe("x_hat", label="power", unit="kW", channels=ZONES)
    loop.describe("f", label="total power", unit="kW")
    return loop


def building() -> Report:
    """Eight coupled thermal zones stay comfortable on the least power."""
    from scipy.optimize import linprog

    loop = building_loop()
    run = simulate(loop, T=100)
    uncooled, cooling = thermal_model()
    best = linprog(
        np.ones(len(ZONES)),
        A_ub=np.vstack([cooling, -cooling]),
        b_ub=np.concatenate([uncooled - COMFORT[0], COMFORT[1] - uncooled]),
        bounds=[(0, most) for most in RATING],
    )
    temperatures = uncooled - cooling @ best.x

    figure = run.plot("y", "x_hat", "f", size=SIZE)
    mark_optima(figure, "linprog", temperatures, best.x, best.fun)
    table = [
        ["mean of the last second", "P-PDZD", "linprog"],
        *rows(["total power (kW)"], run.mean("f", last=1), best.fun, 3),
        *rows([f"power, {zone} (kW)" for zone in ZONES], run.mean("x", last=1), best.x, 3),
        *rows([f"{zone} (deg C)" for zone in ZONES], run.mean("y", last=1), temperatures, 2),
    ]
    summary = (
        "An invented floor, taken to be always at its thermal steady state, must stay within 21 to "
        "24 deg C. The unit in north 3 is too small, so the loop learns to overcool south 3, a "
        "little more than linprog does, since north 3 keeps 0.01 kW free for its probe."
    )
    return Report(summary=summary, table=table, loop=loop, runs={"": run}, figure=figure)
