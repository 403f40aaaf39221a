"""TCP flow control: a maximisation, with constraints >= 0 and broadcast multipliers."""

from __future__ import annotations

import math

import numpy as np

from ppdzd_blocks.blocks.plants.plant import Plant
from ppdzd_blocks.blocks.probes.channel_sharing import share_channels
from ppdzd_blocks.blocks.probes.waves import SquareProbe
from ppdzd_blocks.blocks.sets.hard_set import Box
from ppdzd_blocks.diagrams.demos.report import SIZE, Report, mark_optima, rows, slsqp
from ppdzd_blocks.diagrams.loops.agents import Agent
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.diagrams.loops.paper import decentralized
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.run.simulation import simulate
from ppdzd_blocks.support.checks import Array

# An invented network.
CAPACITY = np.array([10.0, 12.0, 8.0, 14.0, 9.0, 20.0])  # Mbit/s
ROUTES = [(0, 1, 2), (3, 4, 5), (0, 3), (1, 4), (2, 5), (0,), (1, 5), (2, 3), (4,), (1, 3)]
WEIGHTS = np.array([3.0, 2.0, 1.0, 1.5, 2.0, 1.0, 2.5, 1.0, 1.0, 2.0])
RATES = (0.2, 10.0)  # Mbit/s
USES = np.array([[link in route for route in ROUTES] for link in range(CAPACITY.size)], dtype=float)
SOURCES = [f"source {i}" for i in range(len(ROUTES))]
LINKS = [f"link {j}" for j in range(CAPACITY.size)]


def _measure(rates: Array) -> tuple[Array, Array]:
    """Each source's utility, and each link's spare capacity."""
    return WEIGHTS * np.log(rates), CAPACITY - USES @ rates


def tcp_loop() -> Diagram:
    """Each source is an agent. Each link keeps its own multiplier, a price, and announces it."""
    agents = [
        Agent(f"source{i}", Box(*RATES), 1, route, channels=channels)
        for i, (route, channels) in enumerate(zip(ROUTES, share_channels(ROUTES), strict=True))
    ]
    loop = decentralized(
        Plant(_measure, n=len(SOURCES), m=len(LINKS)),
        agents,
        probe=SquareProbe([50, 100, 200, 400], amplitude=0.05),
        gains=Gains(
            k_x=5, k_lambda=5, alpha_x=0.5, alpha_lambda=0.02, eps_g=0.1, rho=0.1, washout=0.2
        ),
        multipliers="broadcast",
        maximize=True,
        limits=(0, math.inf),
    )
    loop["plant"].f >> loop.add(loop.GAIN(np.ones((1, len(SOURCES))), premul=True), "utility")
    loop.describe("y", label="spare capacity", unit="Mbit/s", channels=LINKS)
    loop.describe("x_hat", label="rate", unit="Mbit/s", channels=SOURCES)
    return loop


def tcp() -> Report:
    """Ten sources share six links for the greatest total utility."""
    loop = tcp_loop()
    run = simulate(loop, T=30)
    box = Box([RATES[0]] * len(SOURCES), RATES[1])
    rates = slsqp(lambda x: -_measure(x)[0].sum(), lambda x: _measure(x)[1], box)
    utilities, spare = _measure(rates)

    figure = run.plot("y", "x_hat", "utility", size=SIZE)
    mark_optima(figure, "SLSQP", spare, rates, utilities.sum())
    table = [
        ["mean of the last second", "P-PDZD", "SLSQP"],
        *rows(["total utility"], run.mean("utility", last=1), utilities.sum(), 3),
        *rows([f"rate of {s} (Mbit/s)" for s in SOURCES], run.mean("x", last=1), rates, 3),
        *rows([f"spare on {link} (Mbit/s)" for link in LINKS], run.mean("y", last=1), spare, 3),
    ]
    summary = (
        "In an invented network each source knows its own logarithmic utility, and the spare "
        "capacity and price of the links on its route. Four square waves serve all ten."
    )
    return Report(summary=summary, table=table, loop=loop, runs={"": run}, figure=figure)
