"""The paper's closed loops. Copy one to make a variant."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.control.actuator import Actuator
from ppdzd_blocks.blocks.control.augmented import AugmentedMultiplier
from ppdzd_blocks.blocks.control.demodulator import Demodulator
from ppdzd_blocks.blocks.control.gradient import Gradient
from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.blocks.signals.filters import LowPass
from ppdzd_blocks.blocks.signals.routing import Select, Stack
from ppdzd_blocks.blocks.signals.washout import Washout
from ppdzd_blocks.diagrams.loops.agents import Agent, Share, share_out
from ppdzd_blocks.diagrams.loops.cautions import warn_about, warn_without
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.model import compat
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.recipe import Recipe
from ppdzd_blocks.support.errors import DiagramError, choices
from ppdzd_blocks.support.memory import in_bulk

__all__ = ["centralized", "decentralized", "model_based"]

PROBE_PORTS = ("dither", "carrier", "reach")
BLOCKS_PER_AGENT = 22  # about, with its ports


def centralized(
    plant: Block,
    hard_set: HardSet,
    *,
    probe: Block,
    gains: Gains,
    x0: ArrayLike,
    projection: str = "continuous",
    maximize: bool = False,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    lambda0: ArrayLike | None = None,
) -> Diagram:
    """P-PDZD with one controller, which measures f and all of g.

    The signals are `x`, `x_hat`, `lambda`, `xi`, `mu`, `f` and `g`.

    Args:
        plant: A block with the input `x` and the outputs `f` and `g`.
        hard_set: What the plant's input never leaves.
        probe: A probe with a channel for each input.
        gains: A `Gains`.
        x0: The start, in the hard set.
        projection: "continuous", or "discontinuous" for the tangent-cone form.
        maximize: Whether to maximise f.
        limits: The pair (lower, upper) on what the plant measures, in place of g <= 0. Each side
            is one number or one per measurement, and may be infinite. The measurements are then
            the signal `y`, and `g` has an entry for each finite limit (see `Limits`).
        lambda0: The multipliers' start, for all or for each entry of g. By default zero.
    """
    if not isinstance(gains, Gains):
        raise DiagramError(f"gains is {gains!r}: give a Gains, or use self_tuning")
    loop = Diagram("centralized")
    probe = loop.add(probe, "probe")
    x_hat = loop.add(Actuator(hard_set), "x_hat")
    plant = loop.add(plant, "plant")
    gradient = loop.add(Demodulator(), "gradient")
    xi = loop.add(LowPass(gains.eps_g), "xi")
    mu = loop.add(LowPass(gains.eps_g), "mu")
    x = loop.add(gains.primal(hard_set, x0, projection), "x")
    lam = loop.add(gains.dual(lambda0, projection), "lambda")

    f, g = plant.f, plant.g
    if limits is not None:
        loop.signals(y=g)
        g = g >> loop.add(Limits.from_pair(limits), "g")
    loop.signals(f=f, g=g)
    loop.describe("g", limits=0)
    g >> mu >> lam
    if np.any(gains.rho):
        lam = loop.add(AugmentedMultiplier(gains.rho), "augmented")
        loop.wire(lam, lam=loop["lambda"], g=mu)
    if gains.washout:
        f = f >> loop.add(Washout(gains.washout), "f_washout")
        g = g >> loop.add(Washout(gains.washout), "g_washout")

    loop.wire(x_hat, x=x, dither=probe.dither)
    loop.wire(plant, x=x_hat)
    loop.wire(gradient, f=-f if maximize else f, g=g, lam=lam, carrier=probe.carrier)
    gradient >> xi
    loop.wire(x, u=-xi, reach=probe.reach)
    warn_about(loop)
    return loop


def decentralized(
    plant: Block,
    agents: Iterable[Agent],
    *,
    probe: Block | None = None,
    gains: Gains,
    projection: str = "continuous",
    multipliers: str = "copies",
    maximize: bool = False,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    lambda0: ArrayLike | None = None,
) -> Diagram:
    """P-PDZD with agents, each of which measures its own cost and its own constraints.

    Each agent is a subsystem under its name.
    The signals are those of `centralized`, stacked over the agents, and each agent's own as
    "<name>.x" and so on. What an agent receives is "<name>.f", "<name>.g" and, if it is broadcast,
    "<name>.lambda": `insert` a `Delay` or a `Dropout` there. For the other arguments see
    `centralized`.

    Args:
        plant: Takes the agents' inputs end to end, and gives one f for each agent.
        agents: The `Agent`s. Each one's cost must depend on its own inputs alone.
        probe: The probe of the agents that have none of their own.
        multipliers: "copies": each agent keeps the multipliers of its constraints, and `lambda`
            and `mu` stack all the copies. "broadcast": each is kept once and sent to its agents.
    """
    if not isinstance(gains, Gains):
        raise DiagramError(f"gains is {gains!r}: give a Gains")
    _require_form(multipliers)
    loop = Diagram("decentralized")
    plant = loop.add(plant, "plant")
    constraints, bounds = plant_constraints(loop, plant, limits)
    shares = share_out(plant, agents, probe, gains, bounds, lambda0)
    if probe is not None:
        probe = loop.add(probe, "probe")
    if multipliers == "broadcast":
        sent = _multipliers(loop, constraints, gains, lambda0, projection)
    stacked = ["x_hat", "x", "xi"] + ["lambda", "mu"] * (multipliers == "copies")
    stacks = {name: loop.add(Stack(len(shares)), name) for name in stacked}
    loop.wire(plant, x=stacks["x_hat"])

    team = _Team(loop, projection=projection, multipliers=multipliers, maximize=maximize)
    with in_bulk(BLOCKS_PER_AGENT * len(shares)):
        for i, share in enumerate(shares):
            agent, name = team.add(share), share.agent.name
            add = partial(loop.add, group=name)
            sources = {
                "f": plant.f >> add(Select(i, of=len(shares)), "f"),
                "g": constraints >> add(Select(share.entries, of=share.of), "g"),
            }
            if share.agent.probe is None:
                pick = Select(share.channels)
                sources |= {port: getattr(probe, port) >> add(copy(pick)) for port in PROBE_PORTS}
            if multipliers == "broadcast":
                sources["lambda"] = sent >> add(Select(share.entries), "lambda")
            loop.wire(agent, **sources)
            for port, stack in stacks.items():
                loop.connect(getattr(agent, port), stack[i])
        alike = set([share.agent.name for share in shares if share.agent.probe is None][1:])
        repeats = [block for block in loop.blocklist if loop._places[block.name].group in alike]
        warn_without(loop, [*repeats, *stacks.values()])
    return loop


class AgentLoop(Diagram):
    """One agent of `decentralized`: a controller that measures its own f and g.

    Args:
        hard_set, x0, probe: As for `Agent`. With no probe it has the inputs of a shared one.
        m: The number of entries of g that it measures.
        gains, lambda0: Its own part of the loop's.
        projection, multipliers, maximize: As for `decentralized`.
    """

    _is_group = True

    def __init__(
        self,
        hard_set: HardSet,
        x0: ArrayLike,
        m: int,
        gains: Gains,
        *,
        probe: Block | None = None,
        lambda0: ArrayLike | None = None,
        projection: str = "continuous",
        multipliers: str = "copies",
        maximize: bool = False,
    ) -> None:
        super().__init__("agent")
        if not isinstance(gains, Gains):
            raise DiagramError(f"gains is {gains!r}: give a Gains")
        _require_form(multipliers)
        f, g = self.input("f", width=1), self.input("g", width=m)
        if probe is None:
            dither, carrier, reach = (self.input(port) for port in PROBE_PORTS)
        else:
            own = self.add(copy(probe), "probe")
            dither, carrier, reach = own.dither, own.carrier, own.reach
        x_hat = self.add(Actuator(hard_set), "x_hat")
        gradient = self.add(Demodulator(), "gradient")
        xi = self.add(LowPass(gains.eps_g), "xi")
        x = self.add(gains.primal(hard_set, x0, projection), "x")
        if multipliers == "broadcast":
            lam = self.input("lambda")
        else:
            lam = _multipliers(self, g, gains, lambda0, projection)
        if gains.washout:
            f = f >> self.add(Washout(gains.washout), "f_washout")
            g = g >> self.add(Washout(gains.washout), "g_washout")

        self.wire(x_hat, x=x, dither=dither)
        self.wire(gradient, f=-f if maximize else f, g=g, lam=lam, carrier=carrier)
        gradient >> xi
        self.wire(x, u=-xi, reach=reach)
        for name in ["x_hat", "x", "xi"] + ["lambda", "mu"] * (multipliers == "copies"):
            self.output(name, self[name])
        self._signals.clear()  # the names of its inputs go to the blocks that feed them


class _Team:
    """Adds agents to a loop. Each shape of agent is wired once, and the others are its copies."""

    def __init__(self, loop: Diagram, **options: Any) -> None:
        self._loop, self._options = loop, options
        self._patterns: dict[tuple[Any, ...], tuple[Diagram, Gains]] = {}

    def add(self, share: Share) -> Block:
        """Add an agent as a group, with its own set, start, gains and probe."""
        loop, agent, gains = self._loop, share.agent, share.gains
        recipe = Recipe(
            AgentLoop,
            (agent.hard_set, agent.x0, len(share.entries), gains),
            {"probe": agent.probe, "lambda0": share.lambda0, **self._options},
        )
        probe = None if agent.probe is None else (type(agent.probe), compat.port_names(agent.probe))
        shape = len(share.entries), any(np.ravel(gains.rho)), probe
        if shape not in self._patterns:
            self._patterns[shape] = recipe.build(), gains
        pattern, its_gains = self._patterns[shape]
        projection = self._options["projection"]
        own = {
            "x_hat": Actuator(agent.hard_set),
            "x": gains.primal(agent.hard_set, agent.x0, projection),
            "probe": agent.probe,
        }
        if gains != its_gains or share.lambda0 is not None:
            own["lambda"] = gains.dual(share.lambda0, projection)
            own["augmented"] = AugmentedMultiplier(gains.rho)
        subsystem = loop.add(pattern, agent.name)
        subsystem.made_by = recipe
        for inner in own.keys() & pattern.blocknames.keys():
            compat.become(loop[f"{agent.name}.{inner}"], own[inner])
        return subsystem


def _require_form(multipliers: str) -> None:
    if multipliers not in (forms := ("copies", "broadcast")):
        raise DiagramError(f"multipliers is {multipliers!r}: {choices(multipliers, forms)}")


def model_based(
    plant: Block,
    hard_set: HardSet,
    *,
    gradient: Callable[..., Any],
    gains: Gains,
    x0: ArrayLike,
    projection: str = "continuous",
    maximize: bool = False,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    lambda0: ArrayLike | None = None,
) -> Diagram:
    """P-PDGD, or DP-PDGD: the dynamics with exact gradients that the zeroth-order loops approach.

    The signals are `x`, `x_hat` (equal to x), `lambda`, `gradient`, `f` and `g`. There is no probe
    and no filter, so `eps_g` and `washout` are ignored. Other arguments are as in `centralized`.

    Args:
        gradient: `gradient(x)` returns the gradient of the plant's f, and the Jacobian of its m
            measurements with shape (m, n). If the plant has a disturbance it is `gradient(x, w)`:
            wire w to the blocks "plant" and "gradient".
    """
    if not isinstance(gains, Gains):
        raise DiagramError(f"gains is {gains!r}: give a Gains")
    loop = Diagram("model-based")
    x_hat = loop.add(Actuator(hard_set), "x_hat")
    plant = loop.add(plant, "plant")
    g, _ = plant_constraints(loop, plant, limits)
    sizes: Any = plant.inputs["x"], plant.outputs["g"], plant.inputs.get("w", 0)
    n, m, w = sizes
    model = Gradient(gradient, n, m, maximize=maximize, limits=limits, disturbance=w)
    model = loop.add(model, "gradient")
    x = loop.add(gains.primal(hard_set, x0, projection), "x")
    lam = g >> loop.add(gains.dual(lambda0, projection), "lambda")
    if np.any(gains.rho):
        lam = loop.add(AugmentedMultiplier(gains.rho), "augmented")
        loop.wire(lam, lam=loop["lambda"], g=g)

    x >> x_hat
    loop.wire(plant, x=x_hat)
    loop.wire(model, x=x_hat, lam=lam)
    loop.wire(x, u=-model)
    return loop


def plant_constraints(loop: Diagram, plant: Block, limits: Any) -> tuple[Any, Limits | None]:
    """Name the plant's outputs. Return the source of g, and the `Limits` block if there is one."""
    if not isinstance(plant, Block) or "x" not in plant.inputs:
        raise DiagramError(
            f"a {type(plant).__name__} is not a plant: give a block with the input x and the "
            "outputs f and g, such as Plant(fn, n, m)"
        )
    if limits is None:
        loop.signals(f=plant.f, g=plant.g)
        loop.describe("g", limits=0)
        return plant.g, None
    loop.signals(f=plant.f, y=plant.g)
    block = plant.g >> loop.add(Limits.from_pair(limits), "g")
    return block, block


def _multipliers(
    loop: Diagram,
    g: Any,
    gains: Gains,
    lambda0: ArrayLike | None,
    projection: str,
) -> Block:
    """Wire g to mu and lambda. Return the block whose output weighs g in the Lagrangian."""
    mu = g >> loop.add(LowPass(gains.eps_g), "mu")
    lam = mu >> loop.add(gains.dual(lambda0, projection), "lambda")
    if not np.any(gains.rho):
        return lam
    augmented = loop.add(AugmentedMultiplier(gains.rho), "augmented")
    loop.wire(augmented, lam=lam, g=mu)
    return augmented
