"""Turn a schedule into the list of calls that make one step."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction

import networkx as nx

from ppdzd_blocks.compiler.layout import TIMES, Layout, Span
from ppdzd_blocks.compiler.schedule import Task
from ppdzd_blocks.model.kernels import Kernel, arguments, kernel, kernel_of
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.stock.form import StockForm
from ppdzd_blocks.support.checks import Array


@dataclass(frozen=True)
class Call:
    """A kernel with the place of each argument. `task` is who answers for a failure."""

    task: Task | None
    kernel: Kernel
    spans: tuple[Span, ...] = ()


@dataclass(frozen=True)
class Clock:
    """Ticks at offset + k period, for k from 1.

    A clock of bdsim's `samples`: its blocks update at the start of the step after a tick, from
    inputs evaluated afresh. Ours update at the end of the step before it, from the inputs as they
    stand, so that a clocked loop calls its plant once a period.
    """

    period: Fraction
    offset: Fraction
    samples: bool


@dataclass
class Program:
    """A stage is `early`, then `late`. At a sampling tick, `refresh` and updates go between."""

    early: list[Call] = field(default_factory=list)
    refresh: list[Call] = field(default_factory=list)
    late: list[Call] = field(default_factory=list)
    updates: dict[Clock, list[Call]] = field(default_factory=dict)


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(target.size):
        target[i] = source[i]


def clocked(tasks: Iterable[Task]) -> dict[Clock, list[Task]]:
    """The clocks, each with its blocks."""
    groups: dict[Clock, list[Task]] = {}
    for task in tasks:
        form = task.form
        if form.update is not None and form.period is not None:
            offset = form.offset if isinstance(form, StockForm) else 0
            clock = Clock(
                snap(float(form.period)), snap(float(offset)), isinstance(form, StockForm)
            )
            groups.setdefault(clock, []).append(task)
    return groups


def build_program(layout: Layout) -> Program:
    tasks, graph = layout.schedule.tasks, layout.schedule.graph
    clocks = clocked(tasks.values())
    sampling = [task for clock, group in clocks.items() if clock.samples for task in group]
    after = reachable(graph, [task.name for task in sampling])
    sampled = [pin.block for task in sampling for pin in task.node.sources.values()]
    before = reachable(graph.reverse(copy=False), sampled)

    program = Program()
    for name, task in tasks.items():
        calls = output_calls(layout, task)
        (program.late if name in after else program.early).extend(calls)
        if name in after and name in before:
            program.refresh.extend(calls)
    for task in tasks.values():
        program.late.extend(_calls(layout, task, "derivative"))
    for clock, group in clocks.items():
        program.updates[clock] = [call for task in group for call in _calls(layout, task, "update")]
    return program


def reachable(graph: nx.DiGraph, sources: list[str]) -> set[str]:
    """The sources and all that is downstream of them."""
    return {name for layer in nx.bfs_layers(graph, sources) for name in layer}


def output_calls(layout: Layout, task: Task) -> list[Call]:
    """The calls that bring a block's outputs up to date. Constants and views may need none."""
    if task.name in layout.unjoined:
        return []
    free = {*task.form.inputs, *task.states, "joined"}
    views = {port: view for port, view in task.views.items() if view.of in free}
    if len(views) + len(task.constants) < len(task.form.outputs) or not task.form.outputs:
        calls = _calls(layout, task, "evaluate")
    else:
        calls = _join(layout, task) if any(view.of == "joined" for view in views.values()) else []
    for port, view in task.views.items():
        if not layout.is_shared(task, port):
            target = layout.span(task, port)
            source = Span(layout.span(task, view.of).start + view.start, target.size)
            calls.append(Call(task, _copy, (source, target)))
    return calls


def _calls(layout: Layout, task: Task, role: str) -> list[Call]:
    function = kernel_of(task.form, role)
    if function is None:
        return []
    names = arguments(function)
    spans = tuple(Span(TIMES[n], 1) if n in TIMES else layout.span(task, n) for n in names)
    return [*(_join(layout, task) if "joined" in names else []), Call(task, function, spans)]


def _join(layout: Layout, task: Task) -> list[Call]:
    """Copy the inputs end to end. Neighbours in the buffer move together."""
    if len(task.form.inputs) == 1:
        return []
    runs: list[Span] = []
    for span in (layout.span(task, port) for port in task.form.inputs):
        if runs and runs[-1].stop == span.start:
            runs[-1] = Span(runs[-1].start, runs[-1].size + span.size)
        else:
            runs.append(span)
    calls, start = [], layout.span(task, "joined").start
    for run in runs:
        calls.append(Call(task, _copy, (run, Span(start, run.size))))
        start += run.size
    return calls
