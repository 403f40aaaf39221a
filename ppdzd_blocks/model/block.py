"""The base class of every block."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from ppdzd_blocks.model.kernels import Kernel, compiles, keep_annotations, kernel_of
from ppdzd_blocks.model.native import Declared, NativeBlock
from ppdzd_blocks.model.records import Shape
from ppdzd_blocks.model.signals import BLANK, SignalInfo
from ppdzd_blocks.model.timing import Event, Timing
from ppdzd_blocks.support.checks import Array, as_width
from ppdzd_blocks.support.shapes import as_matrix

ROLES = ("evaluate_state", "evaluate", "derivative", "update")
EVENT_ROLES = ("guard", "jump")  # these are no attributes of `Block`: a port may have such a name


@dataclass(frozen=True)
class View:
    """From `Block.setup`: this output is part of an input or a state, and needs no call."""

    of: str
    start: int = 0


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What a block may know about the run that is about to start.

    Attributes:
        name: The block's name in the diagram.
        widths: The width of each port. That of a matrix is the number of its entries.
        shapes: The shape of each port: (width,), or a matrix's (rows, columns).
        wired: The inputs that have a wire.
        constants: The value of each input that never changes. An unwired one is zero.
        seed: An integer below 2**53 that depends only on the run's seed and the block's name.
        T: The length of the run in seconds, or None if it is not known.
    """

    name: str
    widths: Mapping[str, int]
    wired: frozenset[str] = frozenset()
    constants: Mapping[str, Array] = field(default_factory=dict)
    seed: int = 0
    T: float | None = None
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)


class Block(NativeBlock):
    """Subclass this to make a block. It is a bdsim block too.

    Declare the ports, and write some of these kernels:

    - `evaluate` fills the outputs. The inputs that it names are the block's feedthrough. Leave it
      out if the only output is the only state.
    - `evaluate_state` fills the outputs that it names from the states alone, before `evaluate`.
      Those break an algebraic loop, even though the block's other outputs do not.
    - `derivative` fills `d_state` (`d_<name>` for each of `states`) in a continuous block.
    - `update` changes the states in place at the end of each `period` in a clocked block. It sees
      the inputs as they were last evaluated in that period.
    - `guard` fills the array `guard`, which is as wide as the first output unless `setup` gives
      it. When an entry rises through 0, `jump` changes the states in place. It may ask for
      `fired`, which is 1 for those entries. The inputs that these two name are no feedthrough.

    A kernel is a plain method, or a static function marked `@kernel`, which is compiled. It asks
    for what it needs by the names of its arguments:

    - a port, a state, a key of the dict from `setup`, or else an attribute of the block, each as a
      flat float64 array to read or write in place;
    - the same in its shape, if the argument is annotated `Matrix` or `Tensor`, or several of them
      as the fields of a `Record`;
    - `joined`, all the inputs end to end;
    - the numbers `t` (time), `dt` (this step's length) and `t_mid` (its middle: compute whatever
      jumps from this, and every stage of a step sees the same side of the jump).

    It returns None or 0, or a positive status that fails the run with the text from `explain`.
    Each run works on a shallow copy of the block, so what it sets on `self` lasts for that run.

    Attributes:
        inputs: Each input's name and width. A width is a number, or a symbol such as "n" that
            stands for the same inferred width wherever this block uses it. A pair of them is
            a matrix's (rows, columns). A symbol alone takes a matrix too, and passes its shape on.
        outputs: The same for outputs. A width that nothing fixes is 1.
        optional: Inputs that may stay unwired. They read as zeros.
        states: The names of the state arrays. They start as `setup` says, or at zero with the
            width of the first output.
        memory: The names of other arrays that carry a value from one evaluation to the next.
        period: A clocked block's period in seconds.
        pure: Whether the outputs depend on the inputs alone and a call has no effect, so that
            constant inputs can be evaluated once, before the run.
        role: Its part in a loop, which the diagnosis goes by: "plant", "actuator", "probe",
            "demodulator", "set_point", "multiplier", "integrator" (either of those two), "filter",
            "washout", "delay", "limits", "noise", "quantizer", "hold", "routing", "constant",
            "step" or "known_cost".
    """

    inputs: Mapping[str, Declared] = {}
    outputs: Mapping[str, Declared] = {}
    optional: tuple[str, ...] = ()
    states: tuple[str, ...] = ("state",)
    memory: tuple[str, ...] = ()
    period: float | None = None
    pure: bool = False
    role: str = ""
    _realtime_only = False  # real equipment, which no simulated time may drive
    _holds = False  # whether its outputs stay as they are from one tick of its clock to the next
    _stands_for_solve = False  # whether it may be there only to break an algebraic loop
    _event = Event.JUMP
    _iterate: Any = None  # the kernel of a block that solves the algebraic loop which it is in

    evaluate: Any = None
    evaluate_state: Any = None
    derivative: Any = None
    update: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for role in (*ROLES, *EVENT_ROLES):
            keep_annotations(getattr(cls, role, None))

    @property
    def hasstate(self) -> bool:
        return super().hasstate or event_of(self) is Event.JUMP

    def widths(self, known: Mapping[str, int]) -> Mapping[str, int]:
        """The widths that ports must have, given those known so far.

        Override it when symbols cannot say it, and leave out what does not follow yet.
        """
        ports = {**self.inputs, **self.outputs}
        symbols: dict[Declared, int] = {}
        for port, width in ports.items():
            if port in known and isinstance(width, str):
                symbols.setdefault(width, known[port])
            elif port in known and isinstance(width, tuple):
                for length, found in zip(width, as_matrix(known[port]), strict=False):
                    symbols.setdefault(length, found)
        widths = {}
        for port, width in ports.items():
            if isinstance(width, str):
                if width in symbols:
                    widths[port] = as_width(f"the width of {port}", symbols[width])
                continue
            parts = width if isinstance(width, tuple) else (width,)
            lengths = [symbols.get(part) if isinstance(part, str) else part for part in parts]
            if None not in lengths:
                stated = lengths if len(lengths) != 1 else lengths[0]
                widths[port] = as_width(f"the width of {port}", stated)
        return widths

    def _likely_widths(self, known: Mapping[str, int]) -> Mapping[str, int]:
        """What to take inputs for that nothing sizes, where 1 would not do."""
        return {}

    def setup(self, run: Setup) -> Mapping[str, ArrayLike | View | Shape]:
        """The arrays for one run, by name: initial states, parameters and scratch.

        A value under an output's name makes that output constant, and the kernels leave it alone.
        A `Shape` under a port's name is the shape in which a `Matrix` or a `Table` sees the port.
        Raise `DiagramError` for whatever is wrong. This also runs when a diagram is only checked,
        so it must never call a plant.
        """
        return {}

    def timing(self, run: Setup) -> Timing:
        """When the outputs jump, and how long a step may be."""
        return Timing()

    def teardown(self) -> None:
        """Release what the kernels have opened. Called when a run ends, however it ends."""

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        """The cause and the remedy, for a status that a kernel returned."""
        return f"it returned status {status}"

    def describe(self, port: str, run: Setup) -> SignalInfo:
        """The unit, channel names and limits of an output."""
        return BLANK

    def _placed(self, node: Any, nodes: Mapping[str, Any], widths: Mapping[Any, int]) -> None:
        """Called on a run's copy before `setup`, with the netlist's nodes, to look around."""

    def _break_loop(self) -> None:
        """Called on a run's copy that is in an algebraic loop: take on an `evaluate_state`."""

    def _solve_for(self, unknowns: int, loop: list[str]) -> None:
        """Called before `setup` on the run's copy whose `_iterate` serves a loop of blocks."""

    def icon(self) -> str | Array | None:
        """What is drawn in the block: mathtext without `$`, or (k, 2) points in the unit square."""
        return None


def has_function(block: Block, role: str) -> bool:
    """Whether the block has `guard` or `jump` as a function, and not as a port or as data."""
    own = vars(block)
    return callable(own[role] if role in own else getattr(type(block), role, None))


def event_of(block: Block) -> Event | None:
    """The kind of the block's events, if it has any."""
    return block._event if has_function(block, "guard") and has_function(block, "jump") else None


def kernels_of(block: Block) -> dict[str, Kernel]:
    """The block's kernels, by their roles."""
    return {role: found for role in _roles(block) if (found := kernel_of(block, role))}


def is_compiled(block: Block) -> bool:
    """Whether none of its kernels is plain Python."""
    return all(compiles(getattr(block, role)) for role in _roles(block))


def _roles(block: Block) -> list[str]:
    """Those for which it has a kernel."""
    roles = [role for role in ROLES if getattr(block, role)]
    return [*roles, *EVENT_ROLES] if event_of(block) else roles


def is_black_box(block: Block) -> bool:
    """Whether calling its `evaluate` may do something that cannot be taken back."""
    return block.role == "plant" or type(block).teardown is not Block.teardown
