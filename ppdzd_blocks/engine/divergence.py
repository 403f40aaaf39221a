"""Notice a `UnitDelay` that stands in the place of a `Solve`, in a loop that diverges.

Such a loop is a fixed-point iteration, and what the delay's input differs from its output by is the
residual of its equation. The wires are looked at each time that the number of steps has doubled, so
a step costs nothing and no block is called. A discrete model that really grows looks the same.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import networkx as nx
import numpy as np

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.compiler.order import FromState, Part, can_be_solved, part_of
from ppdzd_blocks.compiler.schedule import Schedule
from ppdzd_blocks.support.checks import Array

GROWTH = 1e3  # of the residual since the first half of the run: more than any low power of t gives
BEYOND_INPUTS = 1e6  # times all that enters the loop: no gain of a stable loop explains that


class Look(NamedTuple):
    steps: int
    layout: Layout
    wires: Array
    residuals: Array  # the largest of each delay

    def size(self, pins: list[Pin]) -> float:
        return max(abs(self.wires[self.layout.columns(pin)]).max(initial=0) for pin in pins)


class Divergence:
    """Watches the delays of a run that has taken so many steps."""

    def __init__(self, layout: Layout, steps: int) -> None:
        tasks = layout.schedule.tasks
        self._delays = [name for name, task in tasks.items() if task.form._stands_for_solve]
        self._first, self._due = steps, steps + 1
        self._looks: list[Look] = []
        self.use(layout)

    def use(self, layout: Layout) -> None:
        """Go on in another buffer."""
        tasks = (layout.schedule.tasks[name] for name in self._delays)
        self._layout = layout
        self._loop_of = functools.cache(functools.partial(_loop_of, layout.schedule))
        self._ports = [(layout.array(task, "u"), layout.array(task, "y")) for task in tasks]

    def allowed(self, steps: int, most: int) -> int:
        """Look, if that is due. Return how many steps may be taken unseen, `most` at the most."""
        if not self._delays:
            return most
        if steps >= self._due:
            self._looks.append(self._look(steps))
            self._due = 2 * steps - self._first
        return min(most, self._due - steps)

    def doubt(self, steps: int) -> str:
        """A warning, if a loop has diverged by now."""
        early = [look for look in self._looks if 2 * look.steps <= steps + self._first]
        if not early:
            return ""
        now, before = self._look(steps), np.max([look.residuals for look in early], axis=0)
        for i in np.flatnonzero(~(now.residuals <= GROWTH * before)):
            name, schedule = self._delays[i], self._layout.schedule
            if not (loop := self._loop_of(name)):
                continue
            entering = _entering(schedule, name, loop)
            inputs = max(look.size(entering) for look in (*self._looks, now)) if entering else 0.0
            if (inputs or before[i]) and not now.residuals[i] <= BEYOND_INPUTS * inputs:
                return _warning(schedule, name, loop, now.size([Pin(name, "y")]))
        return ""

    def _look(self, steps: int) -> Look:
        with np.errstate(all="ignore"):
            residuals = np.array([abs(u - y).max(initial=0) for u, y in self._ports])
        wires = self._layout.buffer[: self._layout.rates.start].copy()
        return Look(steps, self._layout, wires, residuals)


def _loop_of(schedule: Schedule, delay: str) -> list[Part]:
    """The algebraic loop that there would be without the delay, if a `Solve` could serve in it."""
    graph, first = schedule.graph, FromState(delay)
    last = part_of(schedule.netlist, schedule.tasks[delay].node.sources["u"])
    parts = nx.descendants(graph, first) & {last, *nx.ancestors(graph, last)}
    loop = [part for part in schedule.parts if part in parts]
    forms = (schedule.tasks[part].form for part in loop if isinstance(part, str))
    return loop if all(map(can_be_solved, forms)) else []


def _entering(schedule: Schedule, delay: str, loop: list[Part]) -> list[Pin]:
    """The wires that come into the loop from elsewhere."""
    nodes = [schedule.tasks[part].node for part in loop if isinstance(part, str)]
    inside = {delay, *loop}
    return [pin for node in nodes for pin in node.sources.values() if pin.block not in inside]


def _warning(schedule: Schedule, delay: str, loop: list[Part], size: float) -> str:
    path = nx.shortest_path(schedule.graph, FromState(delay), loop[-1])
    names = [part if isinstance(part, str) else part.block for part in (*path, delay)]
    return (
        f"the loop {' -> '.join(names)} grows ever faster, and {delay} has reached {size:.3g}. If "
        f"{delay} is there only to break an algebraic loop, its lag has made the loop unstable and "
        "the run is wrong: put a Solve in its place. If the model really grows, the run is right"
    )
