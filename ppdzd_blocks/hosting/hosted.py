"""Our blocks in a plain bdsim diagram, run by `BDSim` with its own adaptive solver."""

from __future__ import annotations

import math
from typing import Any

import bdsim

from ppdzd_blocks.compiler.layout import Layout
from ppdzd_blocks.compiler.netlist import Netlist
from ppdzd_blocks.compiler.schedule import Schedule, Task
from ppdzd_blocks.hosting.binding import Binding
from ppdzd_blocks.model import compat
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.errors import DiagramError

MAX_EVENTS = 10**6
CLOSEST_EVENTS = 1e-6  # bdsim takes events closer than this for one
REMEDY = "Wire the same blocks in a ppdzd_blocks.Diagram, and run it with ppdzd_blocks.simulate"


def prepare(diagram: bdsim.BlockDiagram, simstate: Any) -> None:
    """Bind our blocks: when bdsim compiles (no `simstate`), and afresh when a run starts."""
    sinks = [
        block for block in diagram.blocklist if not block.nout and not isinstance(block, Block)
    ]
    schedule = Schedule(
        Netlist(diagram, without=sinks, keep_ports=True), {}, T=simstate and simstate.tf
    )
    layout = Layout(schedule, (), share=False)

    def step(t: float) -> tuple[float, float]:
        return math.nan, (simstate and compat.interval_middle(simstate)) or t

    for task in schedule.tasks.values():
        block = task.node.block
        if not isinstance(block, Block):
            continue
        if task.form.update is not None or task.form.memory or task.names("dt"):
            raise DiagramError(
                f"{task.name} ({type(block).__name__}) needs fixed steps, taken in order, which "
                f"bdsim's solvers do not give. {REMEDY}"
            )
        block._binding = Binding(task, layout, step)
        block.nstates = block._binding.start.size
        if simstate is not None:
            _restrain(task, simstate)


def _restrain(task: Task, simstate: Any) -> None:
    """Make the solver stop at the block's jumps, and keep its steps short enough."""
    timing, T = task.timing, simstate.tf
    others = (simstate.solver_args.get("max_step"), simstate.max_step, simstate.options.max_step)
    longest = min(step for step in (timing.step, timing.limit, *others) if step)
    simstate.solver_args["max_step"] = longest
    times = set(timing.at)
    for period, offset in ((snap(period), snap(offset)) for period, offset in timing.every):
        if T / period > MAX_EVENTS or period < 10 * CLOSEST_EVENTS:
            raise DiagramError(f"{task.name} jumps too often for bdsim's event queue. {REMEDY}")
        times.update(float(offset % period + k * period) for k in range(int(T / period) + 1))
    for time in sorted(times):
        if 0 < time < T:
            simstate.declare_event(task.node.block, time)
