"""The scheduler: evaluation order, widths and each block's arrays. It never calls a plant."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppdzd_blocks.compiler.netlist import Netlist, Node, Pin
from ppdzd_blocks.compiler.order import evaluation_order, feedthrough_graph
from ppdzd_blocks.compiler.widths import Widths
from ppdzd_blocks.model.block import Block, Setup, View
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.kernels import arguments, kernel_of
from ppdzd_blocks.model.native import RESERVED
from ppdzd_blocks.model.timing import Timing
from ppdzd_blocks.support.checks import Array, positive_number
from ppdzd_blocks.support.errors import DiagramError
from ppdzd_blocks.support.memory import in_bulk

ROLES = ("evaluate_state", "evaluate", "derivative", "update")
MOST_ARGUMENTS = 30  # Python builds a longer call from a list, which numba cannot follow


@dataclass(eq=False)
class Task:
    """A block, ready for one run.

    `arrays` holds its initial states, parameters and scratch. `constants` and `views` are the
    outputs that need no call.
    """

    node: Node
    setup: Setup
    timing: Timing
    states: tuple[str, ...]
    arrays: dict[str, Array]
    constants: dict[str, Array]
    views: dict[str, View]
    asked: list[str]

    @property
    def name(self) -> str:
        return self.node.name

    @property
    def form(self) -> Block:
        return self.node.form

    def names(self, argument: str) -> bool:
        """Whether any of the block's kernels asks for this argument."""
        return argument in self.asked


class Schedule:
    """A checked diagram: `tasks` in evaluation order, and the width of every output."""

    def __init__(
        self,
        netlist: Netlist,
        given: Mapping[Pin, int],
        *,
        T: float | None = None,
        seed: int = 0,
    ) -> None:
        if netlist.problems:
            shown = netlist.problems[:10]
            more = len(netlist.problems) - len(shown)
            raise DiagramError("\n".join(shown + [f"and {more} more mistakes"] * bool(more)))
        self.netlist = netlist
        self.graph = feedthrough_graph(netlist)
        self.parts = evaluation_order(self.graph)
        order = [netlist.nodes[name] for name in self.parts if isinstance(name, str)]
        widths = Widths(netlist, given)
        widths.infer()
        self.widths = widths.of

        # Only a block without state passes constants on, so those are prepared first.
        tasks: dict[str, Task] = {}
        constants: dict[Pin, Array] = {}
        for node in sorted(order, key=lambda node: node.form.hasstate):
            ports = widths.ports(node)
            fixed = {p: np.zeros(ports[p]) for p in node.form.inputs if p not in node.sources}
            fixed |= {p: constants[pin] for p, pin in node.sources.items() if pin in constants}
            setup = Setup(
                name=node.name,
                widths=ports,
                wired=frozenset(node.sources),
                constants=fixed,
                seed=_seed(seed, node.seed_name),
                T=T,
            )
            try:
                task = tasks[node.name] = _prepare(node, setup)
                _require_restartable(netlist, node)
                node.form._placed(node, netlist.nodes, self.widths)
            except DiagramError as error:
                raise DiagramError(f"{node.name}: {error}") from error
            constants |= {Pin(node.name, port): value for port, value in task.constants.items()}
        self.tasks = {node.name: tasks[node.name] for node in order}


def validate(diagram: Diagram) -> None:
    """See `Diagram.validate`."""
    with in_bulk(len(diagram)):
        netlist = Netlist(diagram)
        Schedule(netlist, netlist.given_widths)


def _require_restartable(netlist: Netlist, node: Node) -> None:
    gate = node.gate if type(node.form).teardown is not Block.teardown else None
    while gate:
        sources = netlist.nodes[gate].sources
        if "reset" in sources:
            raise DiagramError(
                "it keeps its state outside the diagram, where reset cannot restart it: move it "
                "out of the subsystem"
            )
        gate = sources["outer"].block if "outer" in sources else None


def _seed(seed: int, name: str) -> int:
    digest = hashlib.sha256(f"{seed}/{name}".encode(errors="replace")).digest()
    return int.from_bytes(digest[:8], "big") >> 11


def _prepare(node: Node, setup: Setup) -> Task:
    form = node.form
    if form.derivative is not None and form.update is not None:
        raise DiagramError("it has both a derivative and an update: make it two blocks")
    if form.update is not None:
        positive_number("the period of a block with an update", form.period)
    signatures = [arguments(kernel_of(form, role)) for role in ROLES]
    if max(map(len, signatures)) > MOST_ARGUMENTS:
        raise DiagramError(
            f"a kernel takes at most {MOST_ARGUMENTS} arguments: put related numbers in one array"
        )
    given = dict(form.setup(setup))
    views = {name: value for name, value in given.items() if isinstance(value, View)}
    arrays = {name: _flat(name, value) for name, value in given.items() if name not in views}
    constants = {port: arrays.pop(port) for port in form.outputs if port in arrays}
    for port, value in constants.items():
        if value.size != setup.widths[port]:
            raise DiagramError(f"setup gave {port} {value.size} values, not {setup.widths[port]}")

    states = form.states if form.hasstate else ()
    supplied = {*RESERVED, *setup.widths, *arrays}
    if form.derivative is not None:
        supplied |= {f"d_{state}" for state in states}
    asked = [name for signature in signatures for name in signature]
    for name in dict.fromkeys([*states, *form.memory, *asked]):
        if name in supplied:
            continue
        if hasattr(form, name):
            arrays[name] = _flat(name, getattr(form, name))
        elif name in states:
            arrays[name] = np.zeros(setup.widths[next(iter(form.outputs))] if form.outputs else 1)
        else:
            raise DiagramError(
                f"a kernel asks for {name!r}, which is not a port, a state, an attribute or a key "
                "from setup(): rename the argument (a @kernel takes no self) or supply the value"
            )

    if form.evaluate is None:
        for port in [p for p in form.outputs if p not in (*constants, *views, *node.state_outputs)]:
            if len(states) != 1 or arrays[states[0]].size != setup.widths[port]:
                raise DiagramError(f"nothing computes its output {port}: give it an evaluate")
            views[port] = View(states[0])
    task = Task(node, setup, form.timing(setup), states, arrays, constants, views, asked)
    if form.pure and form.evaluate_state is None and len(setup.constants) == len(form.inputs):
        _fold(task)
    return task


def _fold(task: Task) -> None:
    """Evaluate a pure block with constant inputs now."""
    form, setup = task.form, task.setup
    outputs = {port: np.zeros(setup.widths[port]) for port in form.outputs}
    joined = np.concatenate([np.zeros(0), *(setup.constants[port] for port in form.inputs)])
    arrays = {**task.arrays, **setup.constants, **outputs, "joined": joined}
    evaluate = kernel_of(form, "evaluate")
    with np.errstate(all="ignore"):
        if evaluate and not evaluate(*(arrays[name] for name in arguments(evaluate))):
            task.constants, task.views = {**outputs, **task.constants}, {}


def _flat(name: str, value: object) -> Array:
    try:
        if value is None:
            raise TypeError
        return np.array(value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise DiagramError(f"{name} must be numbers for a kernel to use, not {value!r}") from None
