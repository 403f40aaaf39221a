"""The scheduler: evaluation order, widths and each block's arrays. It never calls a plant."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ppdzd_blocks.compiler import events
from ppdzd_blocks.compiler.netlist import Netlist, Node, Pin
from ppdzd_blocks.compiler.order import algebraic_loops, evaluation_order, feedthrough_graph
from ppdzd_blocks.compiler.views import TIMES, bind, plain_call
from ppdzd_blocks.compiler.widths import Widths
from ppdzd_blocks.model.block import ROLES as ROLES
from ppdzd_blocks.model.block import Block, Setup, View, event_of, kernels_of
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.kernels import Kernel, arguments, kernel_of, parameters
from ppdzd_blocks.model.native import RESERVED
from ppdzd_blocks.model.records import Row, Shape, subclasses
from ppdzd_blocks.model.timing import Event, Timing
from ppdzd_blocks.support.checks import Array, positive_number
from ppdzd_blocks.support.errors import DiagramError, choices
from ppdzd_blocks.support.memory import in_bulk
from ppdzd_blocks.support.shapes import shape_of

MOST_ARGUMENTS = 30  # Python builds a longer call from a list, which numba cannot follow


@dataclass(eq=False)
class Task:
    """A block, ready for one run.

    `arrays` holds its initial states, parameters and scratch. `constants` and `views` are the
    outputs that need no call. All are flat, and `shapes` has the shapes that were declared.
    """

    node: Node
    setup: Setup
    timing: Timing
    states: tuple[str, ...]
    arrays: dict[str, Array]
    constants: dict[str, Array]
    views: dict[str, View]
    asked: list[str]
    shapes: dict[str, tuple[int, ...]]
    event: Event | None = None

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
    """A checked diagram: `tasks` in evaluation order, and the width of every output.

    `loops` has the blocks of each algebraic loop, under the name of the `Solve` that iterates it.
    The outputs in `varying` are not passed on as constants, even if they are.
    """

    def __init__(
        self,
        netlist: Netlist,
        given: Mapping[Pin, int],
        *,
        T: float | None = None,
        seed: int = 0,
        varying: Collection[Pin] = (),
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
        solves = any(node.form._iterate is not None for node in order)
        self.loops = {loop[0]: loop for loop in (algebraic_loops(self.graph) if solves else ())}
        for lead, loop in self.loops.items():
            unknowns = (Pin(name, "y") for name in loop if netlist.nodes[name].form._iterate)
            netlist.nodes[lead].form._solve_for(sum(self.widths[pin] for pin in unknowns), loop)

        # Only a block without state passes constants on, so those are prepared first.
        tasks: dict[str, Task] = {}
        constants: dict[Pin, Array] = {}
        for node in sorted(order, key=lambda node: node.form.hasstate):
            ports = widths.ports(node)
            fixed = {p: np.zeros(ports[p]) for p in node.form.inputs if p not in node.sources}
            fixed |= {p: constants[pin] for p, pin in node.sources.items() if pin in constants}
            setup = Setup(
                name=node.name,
                widths={port: int(width) for port, width in ports.items()},
                shapes={port: shape_of(width) for port, width in ports.items()},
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
            for port, value in task.constants.items():
                if (pin := Pin(node.name, port)) not in varying:
                    constants[pin] = value
        self.tasks = {node.name: tasks[node.name] for node in order}
        for task in (tasks[name] for loop in self.loops.values() for name in loop):
            if task.form._iterate is None:  # each guess finds the memory as it was before the first
                task.arrays |= {f"unsolved {n}": task.arrays[n] for n in task.form.memory}
        events.mark_rebounds(self.tasks)


def validate(diagram: Diagram) -> None:
    """See `Diagram.validate`."""
    with in_bulk(len(diagram)):
        netlist = Netlist(diagram)
        Schedule(netlist, netlist.given_widths)


def _require_restartable(netlist: Netlist, node: Node) -> None:
    opens = type(node.form).teardown is not Block.teardown
    if opens and any("reset" in gate.sources for gate in netlist.gates_from(node.gate)):
        raise DiagramError(
            "it keeps its state outside the diagram, where reset cannot restart it: move it "
            "out of the subsystem"
        )


def _seed(seed: int, name: str) -> int:
    digest = hashlib.sha256(f"{seed}/{name}".encode(errors="replace")).digest()
    return int.from_bytes(digest[:8], "big") >> 11


def _prepare(node: Node, setup: Setup) -> Task:
    form = node.form
    if form.derivative is not None and form.update is not None:
        raise DiagramError("it has both a derivative and an update: make it two blocks")
    if form.update is not None and not (node.triggered and form.period is None):
        positive_number("the period of a block with an update", form.period)
    kernels, event = list(kernels_of(form).values()), event_of(form)
    annotated = [kernel for kernel in kernels if _has_annotations(kernel)]
    given = dict(form.setup(setup))
    views = {name: value for name, value in given.items() if isinstance(value, View)}
    shapes = {name: value.lengths for name, value in given.items() if isinstance(value, Shape)}
    arrays = {
        name: _flat(name, value, shapes)
        for name, value in given.items()
        if name not in views and name not in shapes
    }
    for port, shape in setup.shapes.items():
        if len(shape) == 2 and shapes.setdefault(port, shape) != shape and 1 not in shape:
            raise DiagramError(
                f"setup gave {port} the shape {shapes[port]}, and its wire has the shape {shape}: "
                "correct the one, or put a Reshape on the other"
            )
    constants = {port: arrays.pop(port) for port in form.outputs if port in arrays}
    for port, value in constants.items():
        if value.size != setup.widths[port]:
            raise DiagramError(f"setup gave {port} {value.size} values, not {setup.widths[port]}")

    states = form.states if form.hasstate else ()
    first = setup.widths[next(iter(form.outputs))] if form.outputs else 1
    events.add_arrays(node, event, arrays, first, setup.T)
    supplied = {*RESERVED, *setup.widths, *arrays}
    if form.derivative is not None:
        supplied |= {f"d_{state}" for state in states}
    asked = [name for kernel in kernels for name in arguments(kernel)]
    for name in dict.fromkeys([*states, *form.memory, *asked]):
        if name in supplied:
            continue
        if hasattr(form, name):
            arrays[name] = _flat(name, getattr(form, name), shapes)
        elif name in states:
            like_output = setup.shapes[next(iter(form.outputs))] if form.outputs else (1,)
            arrays[name] = _flat(name, np.zeros(shapes.get(name, like_output)), shapes)
        else:
            raise DiagramError(
                f"a kernel asks for {name!r}, which is not a port, a state, an attribute or a key "
                "from setup(): rename the argument or field (a @kernel takes no self), or supply it"
            )

    if form.evaluate is None:
        for port in [p for p in form.outputs if p not in (*constants, *views, *node.state_outputs)]:
            if len(states) != 1 or arrays[states[0]].size != setup.widths[port]:
                raise DiagramError(f"nothing computes its output {port}: give it an evaluate")
            views[port] = View(states[0])
    timing = form.timing(setup)
    if node.triggered:
        timing = events.when_triggered(form, timing, asked)
    task = Task(node, setup, timing, states, arrays, constants, views, asked, shapes, event)
    if shapes or annotated:
        _require_fitting(task, annotated)
    is_static = form.pure and form.evaluate_state is None and event is not Event.JUMP
    if is_static and len(setup.constants) == len(form.inputs):
        _fold(task)
    return task


def _has_annotations(kernel: Kernel) -> bool:
    """Whether it asks for shapes or records. Raises if it has too many arguments."""
    fields = parameters(kernel)
    if len(fields) > MOST_ARGUMENTS:
        raise DiagramError(
            f"a kernel takes at most {MOST_ARGUMENTS} arguments: gather related ones in a Record"
        )
    return any(field.item for field in fields)


def _require_fitting(task: Task, kernels: list[Kernel]) -> None:
    """Check the shapes against the arrays, and the kernels' arguments against the shapes."""
    widths, shapes = task.setup.widths, task.shapes
    sizes = {name: array.size for name, array in task.arrays.items()} | dict(widths)
    sizes |= dict.fromkeys(TIMES, 1) | {"joined": sum(widths[port] for port in task.form.inputs)}
    for state in task.states if task.form.derivative is not None else ():
        sizes[f"d_{state}"] = sizes[state]
        shapes.setdefault(f"d_{state}", shapes.get(state, (sizes[state],)))
    for name, shape in shapes.items():
        if name not in sizes:
            parts = [f"{cls.__name__}.{part}" for cls in subclasses(Row) for part in cls._members]
            if name not in parts:
                known = parts if "." in name else sizes
                raise DiagramError(f"setup gave a Shape for {name!r}: {choices(name, known)}")
        elif math.prod(shape) != sizes[name]:
            raise DiagramError(
                f"setup gave {name} the shape {shape}, but it has {sizes[name]} values: correct "
                "the shape, or the width of what is wired to it"
            )
    for kernel in kernels:
        bind(kernel, sizes, shapes)


def _fold(task: Task) -> None:
    """Evaluate a pure block with constant inputs now."""
    form, setup = task.form, task.setup
    outputs = {port: np.zeros(setup.widths[port]) for port in form.outputs}
    joined = np.concatenate([np.zeros(0), *(setup.constants[port] for port in form.inputs)])
    arrays = {**task.arrays, **setup.constants, **outputs, "joined": joined}
    evaluate = kernel_of(form, "evaluate")
    sizes = {name: array.size for name, array in arrays.items()}
    with np.errstate(all="ignore"):
        if evaluate and not plain_call(evaluate, bind(evaluate, sizes, task.shapes), arrays)():
            task.constants, task.views = {**outputs, **task.constants}, {}


def _flat(name: str, value: object, shapes: dict[str, tuple[int, ...]]) -> Array:
    """The numbers in a row. If they had several axes, that is noted in `shapes`."""
    try:
        if value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise DiagramError(f"{name} must be numbers for a kernel to use, not {value!r}") from None
    if array.ndim > 1:
        shapes.setdefault(name, array.shape)
    return array.ravel()
