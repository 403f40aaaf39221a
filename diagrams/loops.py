"""The paper's closed loops. Copy one to make a variant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.block import Block
from ppdzd_blocks.blocks.actuator import Actuator
from ppdzd_blocks.blocks.demodulator import Demodulator
from ppdzd_blocks.blocks.filters import LowPass
from ppdzd_blocks.blocks.integrators import ProjectionIntegrator, TangentIntegrator
from ppdzd_blocks.blocks.routing import Select, Stack
from ppdzd_blocks.blocks.sets import Box, HardSet
from ppdzd_blocks.diagram import Diagram
from ppdzd_blocks.diagrams.gains import Gains
from ppdzd_blocks.errors import DiagramError, choices

__all__ = ["Agent", "centralized", "decentralized"]


@dataclass(frozen=True)
class Agent:
    """One decision maker of a decentralized loop.

    Attributes:
        name: Its blocks and signals are called "<name>.x", "<name>.lambda", and so on.
        hard_set: The limits of its own inputs.
        x0: Its start, with one value for each of its inputs.
        constraints: The indices, in the plant's g, of the constraints that it measures.
    """

    name: str
    hard_set: HardSet
    x0: ArrayLike
    constraints: Sequence[int]


def _integrator(
    projection: str, hard_set: HardSet, k: ArrayLike, alpha: ArrayLike, x0: ArrayLike | None = None
) -> Block:
    if projection == "continuous":
        return ProjectionIntegrator(hard_set, k, alpha, x0)
    if projection == "discontinuous":
        return TangentIntegrator(hard_set, k, x0)
    known = ("continuous", "discontinuous")
    raise DiagramError(f"there is no projection {projection!r}: {choices(projection, known)}")


def centralized(
    plant: Block,
    hard_set: HardSet,
    *,
    probe: Block,
    gains: Gains,
    x0: ArrayLike,
    projection: str = "continuous",
) -> Diagram:
    """One controller that measures f and all of g."""
    loop = Diagram("centralized")
    probe = loop.add(probe, "probe")
    x_hat = loop.add(Actuator(hard_set), "x_hat")
    plant = loop.add(plant, "plant")
    gradient = loop.add(Demodulator(), "gradient")
    xi = loop.add(LowPass(gains.eps_g), "xi")
    mu = loop.add(LowPass(gains.eps_g), "mu")
    x = loop.add(_integrator(projection, hard_set, gains.k_x, gains.alpha_x, x0), "x")
    dual = _integrator(projection, Box(0, math.inf), gains.k_lambda, gains.alpha_lambda)
    lam = loop.add(dual, "lambda")

    loop.wire(x_hat, x=x, dither=probe.dither)
    loop.wire(plant, x=x_hat)
    loop.wire(gradient, f=plant.f, g=plant.g, lam=lam, carrier=probe.carrier)
    gradient >> xi
    loop.wire(x, u=-xi, reach=probe.reach)
    plant.g >> mu >> lam
    loop.signals(f=plant.f, g=plant.g)
    return loop


def decentralized(
    plant: Block,
    agents: Sequence[Agent],
    *,
    probe: Block,
    gains: Gains,
    projection: str = "continuous",
) -> Diagram:
    """Agents that each measure their own cost and their own constraints."""
    loop = Diagram("decentralized")
    probe = loop.add(probe, "probe")
    plant = loop.add(plant, "plant")
    stacks = {
        name: loop.add(Stack(len(agents)), name) for name in ("x_hat", "x", "xi", "lambda", "mu")
    }
    loop.wire(plant, x=stacks["x_hat"])
    loop.signals(f=plant.f, g=plant.g)

    edges = np.cumsum([0] + [np.size(agent.x0) for agent in agents])
    for i, agent in enumerate(agents):

        def add(block: Block, name: str, group: str = agent.name) -> Block:
            return loop.add(block, name, group=group)

        def own(source: object, group: str = agent.name, i: int = i) -> Block:
            channels = Select(range(edges[i], edges[i + 1]), of=edges[-1])
            return source >> loop.add(channels, group=group)

        f = plant.f >> add(Select(i, of=len(agents)), "f")
        g = plant.g >> add(Select(agent.constraints), "g")
        x_hat = add(Actuator(agent.hard_set), "x_hat")
        gradient = add(Demodulator(), "gradient")
        xi = add(LowPass(gains.eps_g), "xi")
        mu = add(LowPass(gains.eps_g), "mu")
        x = add(_integrator(projection, agent.hard_set, gains.k_x, gains.alpha_x, agent.x0), "x")
        dual = _integrator(projection, Box(0, math.inf), gains.k_lambda, gains.alpha_lambda)
        lam = add(dual, "lambda")

        loop.wire(x_hat, x=x, dither=own(probe.dither))
        loop.wire(gradient, f=f, g=g, lam=lam, carrier=own(probe.carrier))
        gradient >> xi
        loop.wire(x, u=loop.add(-xi, group=agent.name), reach=own(probe.reach))
        g >> mu >> lam
        for name, stack in stacks.items():
            loop.connect(loop[f"{agent.name}.{name}"], stack[i])
    return loop
