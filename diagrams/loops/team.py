"""Agents with private costs, the coordinator that prices their limits, and the loop of them all."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive.estimation.drift import DriftRate
from ppdzd_blocks.blocks.adaptive.estimation.model import PlantModel
from ppdzd_blocks.blocks.adaptive.estimation.noise import NoiseLevel
from ppdzd_blocks.blocks.adaptive.layout import Layout
from ppdzd_blocks.blocks.adaptive.readings import Readings
from ppdzd_blocks.blocks.control.actuator import Actuator
from ppdzd_blocks.blocks.probes.channel_sharing import share_channels
from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.blocks.signals.arithmetic import MinMax
from ppdzd_blocks.blocks.signals.routing import Select, Stack
from ppdzd_blocks.blocks.team import thresholds as th
from ppdzd_blocks.blocks.team.answer import Answer
from ppdzd_blocks.blocks.team.coordinator import Prices
from ppdzd_blocks.blocks.team.effect import Effect
from ppdzd_blocks.blocks.team.gauge import Gauge
from ppdzd_blocks.blocks.team.link import PriceLink
from ppdzd_blocks.blocks.team.messages import price_width
from ppdzd_blocks.blocks.team.tones import ToneProbe, frame_length
from ppdzd_blocks.diagrams.loops.agents import Agent, check_team, each_one, own_entries
from ppdzd_blocks.diagrams.loops.paper import plant_constraints
from ppdzd_blocks.diagrams.loops.tuning import input_scales, rough_slopes
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.checks import (
    Array,
    count,
    positive_each,
    positive_number,
    vector,
)
from ppdzd_blocks.support.errors import DiagramError, choices
from ppdzd_blocks.support.memory import in_bulk

__all__ = ["adaptive_team"]

PER_INPUT = ("scale", "amplitude", "max_move", "resolution")
OPTIONS = (*PER_INPUT, "period", "delay", "settle", "time_constant", "jacobian", "seed")
TAKEN = ("coordinator", "offers", "x", "x_hat", "f", "g", "y", "lambda")
MEASURED = ("y", "point", "tried", "seen", "fresh", "amplitude", "clutter")
BLOCKS_PER_AGENT = 40  # about, with its ports


class TeamAgent(Diagram):
    """One agent of `adaptive_team`. It learns its own cost, and its own effect on its limits.

    Ports:
        f, g: Its cost and its m constraints. A value of 1e40 or more is missing.
        price, offer: The messages from and to the coordinator. A price of all zeros is none.
        valid: 0 where a reading is missing: one flag for all, or one for f and each g.
        enable: 0 holds x, with no probe. The other agents then take up its share.
        x_hat, x, lam: The input to apply, the set point, and the prices that it goes by.

    Args:
        hard_set, x0: As for `Agent`.
        m: The number of entries of g that it measures.
        channels, tones: The number of each input's tone, and how many tones the team has.
        peers: About how many agents share its limits.
        jacobian: Rough slopes of its constraints, m by its inputs.

    The other arguments are those of `adaptive_team`, for its own inputs.
    """

    def __init__(
        self,
        hard_set: HardSet,
        x0: ArrayLike,
        m: int,
        channels: Sequence[int],
        tones: int,
        peers: int,
        *,
        period: float = 1.0,
        maximize: bool = False,
        scale: ArrayLike | None = None,
        amplitude: ArrayLike | None = None,
        max_move: ArrayLike | None = None,
        resolution: ArrayLike = 0.0,
        delay: int = 0,
        settle: float = 0.0,
        time_constant: float | None = None,
        jacobian: ArrayLike | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__("agent")
        start, period = vector("x0", x0), positive_number("period", period)
        n, unit = start.size, input_scales(hard_set, start, scale)[0]
        notch = positive_each("resolution", resolution, n, zero=True)
        least = np.maximum(th.LEAST_AMPLITUDE, 2 * notch / unit)
        largest = np.maximum(th.LARGEST_AMPLITUDE, least) * unit
        largest = largest if amplitude is None else positive_each("amplitude", amplitude, n)
        largest = np.minimum(largest / unit, 0.5)
        longest = unit if max_move is None else positive_each("max_move", max_move, n)
        longest = np.minimum(longest, th.LONGEST_MOVE * unit)
        slopes = None if jacobian is None else vector("jacobian", np.ravel(jacobian)).reshape(m, n)
        beat = _beat(period, delay, settle, time_constant)
        learns_lag = time_constant != 0 and not settle
        seed = None if seed is None else count("seed", seed)

        cost = Layout(period, unit, 0, 0)
        blocks: dict[str, Any] = {
            "readings": Readings(Layout(period, unit, m, 0), 0, notch, bool(maximize)),
            "cost": _cost_model(cost, start, notch),
            "slopes": Effect(
                cost, m, start, channels, tones, slopes, learns_lag, bool(notch.any())
            ),
            "link": PriceLink(cost, m, peers, beat),
            "answer": Answer(cost, m, hard_set, start, longest, frame_length(tones)),
            "probe": ToneProbe(
                cost, m, hard_set, channels, tones, np.minimum(least, largest), largest, seed
            ),
            "actuator": Actuator(hard_set),
            "gauge": Gauge(m + 1, frame_length(tones), period),
        }
        added = {name: self.add(block, name) for name, block in blocks.items()}
        # Every port has the name of the signal that it carries.
        wires = {port: getattr(block, port) for block in added.values() for port in block.outputs}
        sent = self.add(Gauge(n, frame_length(tones), period), "sent")
        self.wire(sent, y=wires["meant"], fresh=wires["fresh"])
        self.wire(added.pop("gauge"), y=added["readings"].y, fresh=wires["fresh"])
        wires |= {"heard": wires["parts"], "sent": sent.parts}
        x_hat, readings = added["actuator"].y, added["readings"].y
        wires |= {"x_hat": x_hat, "applied": x_hat}
        wires |= {"y": readings >> self.add(Select(0))}
        wires |= {
            "f": self.input("f", width=1),
            "g": self.input("g", width=m, default=None if m else np.zeros(0)),
            "price": self.input("price", width=price_width(m), default=0.0),
            "valid": self.input("valid", default=1.0),
            "enable": self.input("enable", width=1, default=1.0),
        }
        for block in added.values():
            self.wire(block, **{port: wires[port] for port in block.inputs if port in wires})
        self.wire(added["cost"], reset=wires["restart"])
        self._signals.clear()  # the names of its inputs go to the blocks that feed them
        for port in ("x_hat", "x", "lam", "offer"):
            self.output(port, wires[port])
        self.signals(**{name: wires[name] for name in ("amplitude", "beat", "standing")})


class Coordinator(Diagram):
    """The coordinator of `adaptive_team`. It measures the constraints, and knows no cost or input.

    Ports:
        g: The constraints. A value of 1e40 or more is missing.
        offers: The agents' offers, end to end. One of all zeros is none.
        f: Not used. With it, and the name x_hat, a `Controller` can step the coordinator.
        x_hat: What it applies to its plant, the team: the agents' price messages, end to end.
        lam: The price of each constraint.

    Args:
        constraints: For each agent, the indices of its entries of g.
        m: The width of g.
        tones: How many tones the team has.
        period: Seconds between measurements.
    """

    def __init__(
        self, constraints: Sequence[Sequence[int]], m: int, tones: int, period: float = 1.0
    ) -> None:
        super().__init__("coordinator")
        prices = self.add(Prices(constraints, m, positive_number("period", period)), "prices")
        gauge = self.add(Gauge(m, frame_length(tones), period), "gauge")
        self.input("f", width=1, default=0.0)
        self.wire(gauge, y=self.input("g", width=m), fresh=prices.fresh)
        self.wire(
            prices,
            heard=gauge.parts,
            news=gauge.news,
            offers=self.input("offers", width=prices.inputs["offers"], default=0.0),
        )
        self.output("x_hat", prices.prices)
        self.output("lam", prices.lam)
        self._signals.clear()  # the messages are long, and each agent names its own
        self.signals(lam=prices.lam, standing=prices.standing)


def adaptive_team(
    plant: Block,
    agents: Iterable[Agent],
    *,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    maximize: bool = False,
    **options: Any,
) -> Diagram:
    """Agents that each know only their own cost reach the least total cost, with no gains.

    Each agent is a subsystem under its name, and "coordinator" turns their offers into prices. The
    signals are `x`, `x_hat`, `f`, `g` and `lambda`, and with `limits` the measurements `y`. An
    agent receives "<name>.f", "<name>.g" and "<name>.price", and sends "<name>.offer": `insert` a
    `Delay` or a `Dropout` on the last two.

    Args:
        plant: Takes the agents' inputs end to end, and gives one f for each agent.
        agents: The `Agent`s. Each one's cost must depend on its own inputs alone.
        limits, maximize: As for `centralized`.
        options: `period`, `delay`, `settle`, `time_constant`, `seed`, `scale`, `amplitude`,
            `max_move`, `resolution` and `jacobian`, as for an `Optimizer` of all the inputs.
    """
    for name in sorted(options.keys() - set(OPTIONS)):
        raise DiagramError(f"a team has no option {name!r}: {choices(name, OPTIONS)}")
    loop = Diagram("adaptive team")
    plant = loop.add(plant, "plant")
    g, sides = plant_constraints(loop, plant, limits)
    team, edges, entries = check_team(plant, agents, sides)
    owned, m = own_entries(team, entries, sides), sum(map(len, entries))
    channels = _channels(team, owned)
    tones, sharing = 1 + max(map(max, channels)), Counter(itertools.chain(*owned))
    by_input = {
        name: each_one(name, options[name], edges[-1], "input")
        for name in PER_INPUT
        if np.ndim(options.get(name, 0))
    }
    jacobian = _jacobian(options.pop("jacobian", None), len(entries), edges[-1], sides)

    coordinator = loop.add(Coordinator(owned, m, tones, options.get("period", 1.0)), "coordinator")
    stacks = {name: loop.add(Stack(len(team)), name) for name in ("x_hat", "x")}
    stacks["offer"] = loop.add(Stack(len(team)), "offers")
    loop.wire(plant, x=stacks["x_hat"])
    loop.wire(coordinator, g=g, offers=stacks["offer"])
    loop.signals(**{"lambda": coordinator.lam})
    ends = [0, *itertools.accumulate(price_width(len(own)) for own in owned)]
    with in_bulk(BLOCKS_PER_AGENT * len(team)):
        for i, (agent, own) in enumerate(zip(team, owned, strict=True)):
            inputs, peers = slice(edges[i], edges[i + 1]), max((sharing[j] for j in own), default=1)
            given: dict[str, Any] = options | {
                name: values[inputs] for name, values in by_input.items()
            }
            given |= {} if jacobian is None else {"jacobian": jacobian[own, inputs]}
            given |= {"channels": channels[i], "tones": tones, "peers": peers, "maximize": maximize}
            member = loop.add(TeamAgent(agent.hard_set, agent.x0, len(own), **given), agent.name)
            picks = {
                "f": (plant.f, Select(i, of=len(team))),
                "g": (g, Select(own, of=m)),
                "price": (coordinator.x_hat, Select(range(ends[i], ends[i + 1]))),
            }
            for port, (source, pick) in picks.items():
                loop.wire(member, **{port: source >> loop.add(pick, port, group=agent.name)})
            for port, stack in stacks.items():
                loop.connect(getattr(member, port), stack[i])
    return loop


def _cost_model(layout: Layout, x0: Array, resolution: Array) -> Diagram:
    """The `Optimizer`'s estimator, for the cost alone."""
    model = Diagram("cost model")
    blocks = [
        model.add(PlantModel(layout, x0, None, 0), "model"),
        model.add(NoiseLevel(layout, resolution), "noise"),
        model.add(DriftRate(layout), "drift"),
    ]
    wires = {port: getattr(block, port) for block in blocks for port in block.outputs}
    wires |= {port: model.input(port) for port in MEASURED}
    larger = model.add(MinMax("max", 2), "variance")
    model.wire(larger, u0=wires["variance"], u1=wires["clutter"])
    wires |= {"variance": larger, "accept": model.CONSTANT(1.0)}
    for block in blocks:
        for port in sorted(block.inputs.keys() - {*wires, *block.optional}):  # those about limits
            wires[port] = model.CONSTANT(np.zeros(block.inputs[port]))
        model.wire(block, **{port: wires[port] for port in block.inputs if port in wires})
    for port in ("estimate", "doubt", "anchor", "warming", "sigma"):
        model.output(port, wires[port])
    model._signals.clear()  # they are long, and of no use in a record
    return model


def _channels(team: list[Agent], owned: list[list[int]]) -> list[tuple[int, ...]]:
    """The fewest tones that keep apart all agents with a limit in common."""
    for agent in team:
        if agent.name in TAKEN:
            raise DiagramError(f"a team has its own {agent.name!r}: give the agent another name")
        if agent.probe is not None:
            raise DiagramError(
                f"agent {agent.name!r} has a probe, and a team makes its own: leave it out"
            )
    return share_channels(owned, [np.size(agent.x0) for agent in team])


def _beat(period: float, delay: int, settle: float, time_constant: float | None) -> int:
    """The periods for which an input must be held before the plant's answer counts."""
    lag = positive_number("time_constant", time_constant or 0.0, zero=True)
    wait = positive_number("settle", settle, zero=True) or th.TIME_CONSTANTS * lag
    return count("delay", delay) + 1 + math.ceil(snap(wait) / snap(period))


def _jacobian(given: ArrayLike | None, m: int, n: int, sides: Any) -> Array | None:
    """The rough slopes of each entry of g."""
    if given is None:
        return None
    matrix = rough_slopes(given, m, n)
    if sides is None:
        return matrix
    source, sign, _ = sides._sides(m)
    return sign[:, None] * matrix[source]
