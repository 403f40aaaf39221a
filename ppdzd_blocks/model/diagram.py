"""The block diagram that users build."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import bdsim
import networkx as nx
from bdsim.connect import EndPlug, Plug, StartPlug
from numpy.typing import ArrayLike

from ppdzd_blocks.model import compat
from ppdzd_blocks.model.native import NamedPlug
from ppdzd_blocks.model.signals import SignalInfo
from ppdzd_blocks.support.checks import count, vector
from ppdzd_blocks.support.errors import DiagramError, choices

B = TypeVar("B", bound=bdsim.Block)
Source: TypeAlias = bdsim.Block | Plug


class Diagram(bdsim.BlockDiagram):
    """A block diagram with named blocks, ports and signals.

    It is a `bdsim.BlockDiagram`: `connect`, `>>`, arithmetic on blocks, `diagram["name"]` and stock
    blocks such as `diagram.GAIN(2)` all work. A named block with one output gives that signal its
    name. `print(diagram)` lists the blocks, and a notebook draws them.
    """

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self.runtime = compat.Runtime(Diagram)
        self._named: set[bdsim.Block] = set()
        self._groups: dict[str, str] = {}
        self._widths: dict[bdsim.Block, dict[int, int]] = {}
        self._signals: dict[str, Plug] = {}
        self._descriptions: dict[str, SignalInfo] = {}
        # A check of the settings, which `simulate` repeats after a `replace`.
        self._review: Callable[[Diagram], None] | None = None
        self._replaced = False

    def add(
        self,
        block: B,
        name: str | None = None,
        *,
        group: str | None = None,
        width: int | Sequence[int] | None = None,
    ) -> B:
        """Add a block and return it. One that is already in use is copied, so use what is returned.

        Args:
            block: One of ours or any bdsim block.
            name: Its name, which must be new.
            group: Draw it inside a box of this name, and call it "<group>.<name>".
            width: The width of its output, or of each, where nothing else can tell (`FUNCTION`).
        """
        if name is not None and not (isinstance(name, str) and name):
            raise DiagramError(f"a block's name is {name!r}: give a text that is not empty")
        block = self._claim(block)
        name = name or (block.name_tex if compat.owner(block) is None else None)
        if name is not None and group is not None:
            name = f"{group}.{name}"
        widths = [] if width is None else [count("width", w) for w in vector("width", width)]
        if widths and len(widths) != block.nout:
            raise DiagramError(f"width has {len(widths)} values: give {block.nout}, one per output")
        if compat.owner(block) is None:
            compat.set_name(block, name)
            self.add_block(block)
        elif name is not None and name != block.name:
            self._require_new(name)
            del self.blocknames[block.name]
            compat.set_name(block, name)
            self.blocknames[name] = block
        if name is not None:
            self._named.add(block)
        if group is not None:
            self._groups[str(block.name)] = group
        self._widths[block] = dict(enumerate(widths))
        return block

    def wire(self, block: bdsim.Block | str, /, **sources: Source) -> None:
        """Connect inputs by name: `wire(x_hat, x=x, dither=probe.dither)`."""
        target = self[block] if isinstance(block, str) else block
        inputs, outputs = compat.port_names(target)
        for port in sources:
            if port not in inputs:
                what = "is an output" if port in outputs else "is not a port"
                raise DiagramError(
                    f"cannot wire to {target.name}.{port}, which {what}: {choices(port, inputs)}"
                )
        for port, source in sources.items():
            self.connect(source, EndPlug(target, inputs.index(port)))

    def connect(self, start: Any, *ends: Any, name: str | None = None) -> None:
        """Wire an output to inputs, as in bdsim. `name` names the signal.

        A block stands for its only output, or for its only input that must be wired.
        """
        sources = self._plugs(start, output=True)
        for end in ends:
            targets = self._plugs(end, output=False, offered=len(sources))
            if len(sources) != len(targets):
                raise DiagramError(
                    f"cannot connect {_listing(sources, 1)} to {_listing(targets, 0)}: "
                    "name the ports, as in wire(block, port=source.port)"
                )
            for source, target in zip(sources, targets, strict=True):
                super().connect(source, target)
        if name is not None:
            self.signals(**{name: start})

    def signals(self, /, **sources: Source) -> None:
        """Name outputs, so that runs record them and drawings label them: `signals(f=plant.f)`."""
        for name, source in sources.items():
            plugs = self._plugs(source, output=True)
            if len(plugs) != 1:
                raise DiagramError(f"{name} cannot name {_listing(plugs, 1)}: pick one output")
            known = self._find(name)
            if known and (known.block, known.port) != (plugs[0].block, plugs[0].port):
                raise DiagramError(f"the name {name!r} is already taken: choose another")
            self._signals[name] = plugs[0]

    def describe(
        self,
        signal: str,
        *,
        label: str = "",
        unit: str = "",
        channels: Sequence[str] = (),
        limits: ArrayLike = (),
    ) -> None:
        """Give a signal an axis label, a unit, channel names, or limits to draw as dashed lines."""
        self.signal(signal)
        names = (channels,) if isinstance(channels, str) else tuple(map(str, channels))
        lines = tuple(vector("limits", limits).tolist())
        info = SignalInfo(label=label, unit=unit, channels=names, limits=lines)
        self._descriptions[signal] = self._descriptions.get(signal, SignalInfo()).overridden(info)

    def signal(self, name: str) -> Plug:
        """The output that carries a signal, ready to wire. "block.port" finds an unnamed one."""
        if plug := self._find(name):
            return plug
        raise DiagramError(f"there is no signal {name!r}: {choices(name, self._named_signals())}")

    def replace(self, name: str, block: B) -> B:
        """Put a block in the place of another and keep the wiring. Return the new block.

        Ports are matched by name. A single wired input or output matches whatever it is called.
        """
        old, new = self[name], self._claim(block)
        ins = [wire for wire in self.wirelist if wire.end.block is old]
        outs = [wire for wire in self.wirelist if wire.start.block is old]
        named = {key: plug for key, plug in self._signals.items() if plug.block is old}
        used = [*(wire.start.port for wire in outs), *(plug.port for plug in named.values())]
        inputs = _match(old, new, 0, {wire.end.port for wire in ins})
        outputs = _match(old, new, 1, set(used))

        if compat.owner(new) is self:
            self.blocklist.remove(new)
            del self.blocknames[new.name]
        self.blocklist[self.blocklist.index(old)] = self.blocknames[name] = new
        compat.set_name(new, name)
        compat.set_owner(new, self)
        compat.set_owner(old, None)
        new.id = old.id
        for wire in ins:
            wire.end = EndPlug(new, inputs[wire.end.port])
        for wire in outs:
            wire.start = StartPlug(new, outputs[wire.start.port])
        self._signals |= {key: StartPlug(new, outputs[plug.port]) for key, plug in named.items()}
        self._named.discard(old)
        self._named.add(new)
        self._widths.pop(old, None)
        self.compiled, self._replaced = False, True
        return new

    def insert(self, signal: str, block: B, name: str) -> B:
        """Put a block, such as noise or a delay, on every wire of a signal. Return the block.

        `signal` still names the value before the block, and `name` the value after it.
        """
        source = self.signal(signal)
        block = self._claim(block)
        if block.nout != 1 or len(_required(block)) != 1:
            raise DiagramError(
                f"cannot insert a {type(block).__name__} on {signal}: it needs one input and one "
                "output, so add it and wire it by hand"
            )
        block = self.add(block, name)
        if group := self._groups.get(str(source.block.name)):
            self._groups[name] = group
        for wire in self.wirelist:
            if (wire.start.block, wire.start.port) == (source.block, source.port):
                wire.start = StartPlug(block, 0)
        self.connect(source, block)
        return block

    def validate(self) -> None:
        """Raise `DiagramError` if the diagram cannot run. `simulate` does this too."""
        from ppdzd_blocks.compiler.schedule import validate

        validate(self)

    def to_networkx(self) -> nx.MultiDiGraph:
        """The diagram as a graph, even while it is incomplete.

        Nodes are block names, with `block`, `kind`, `inputs`, `outputs`, `optional`, `signals`,
        `named`, `group`, `parameters` and `order` (of evaluation). Edges have `output`, `input`,
        `signal`, `width` and `feedthrough`. What cannot be known yet is None.
        """
        from ppdzd_blocks.compiler.graph import to_networkx

        return to_networkx(self)

    def export(self, path: str | os.PathLike[str], *, expand: bool = False) -> None:
        """Draw the diagram as .svg, .pdf, .png, .dot or .mmd (Mermaid), by the path's suffix.

        Of many like groups one is drawn, with their number, unless `expand` is set.
        """
        from ppdzd_blocks import drawing

        drawing.export(self, path, expand=expand)

    def _repr_svg_(self) -> str:
        from ppdzd_blocks import drawing

        return drawing.svg(self)

    def __str__(self) -> str:
        from ppdzd_blocks import drawing

        return drawing.table(self)

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except KeyError:
            raise DiagramError(
                f"there is no block {key!r}: {choices(key, self.blocknames)}"
            ) from None

    def add_block(self, block: bdsim.Block) -> None:
        """bdsim's way in, which `add` and the stock factories end in."""
        name = block.name_tex
        if name is not None:
            self._require_new(name)
            compat.set_name(block, name)
            if not block.implicit:
                self._named.add(block)
        super().add_block(block)

    def delete_block(self, block: bdsim.Block | str) -> None:
        """Remove a block, its wires and the names of its signals."""
        gone = self[block] if isinstance(block, str) else block
        super().delete_block(gone)
        compat.set_owner(gone, None)
        self._named.discard(gone)
        self._widths.pop(gone, None)
        self._groups.pop(str(gone.name), None)
        self._signals = {key: plug for key, plug in self._signals.items() if plug.block is not gone}

    def _named_signals(self) -> dict[str, Plug]:
        single = (block for block in self.blocklist if block in self._named and block.nout == 1)
        return {**{str(block.name): StartPlug(block, 0) for block in single}, **self._signals}

    def _find(self, name: str) -> Plug | None:
        if name in self._signals:
            return self._signals[name]
        if name in self.blocknames and self.blocknames[name].nout == 1:
            return StartPlug(self.blocknames[name], 0)
        block, _, port = str(name).rpartition(".")
        outputs = compat.port_names(self.blocknames[block])[1] if block in self.blocknames else ()
        return StartPlug(self.blocknames[block], outputs.index(port)) if port in outputs else None

    def _require_new(self, name: str) -> None:
        if name in self.blocknames or name in self._signals:
            raise DiagramError(
                f"the name {name!r} is already taken: choose another, or use replace() to swap"
            )

    def _claim(self, block: B) -> B:
        """The block itself if it is free or fresh from one of our factories, or else a copy."""
        if not isinstance(block, bdsim.Block):
            raise DiagramError(
                f"{block!r} is not a block: make one, such as Plant(function, n, m) or GAIN(2)"
            )
        owner = compat.owner(block)
        if owner is None or (owner is self and block not in self._named):
            return block
        twin = compat.detached(block)
        compat.set_name(twin, None)
        return twin

    def _plugs(self, end: Any, *, output: bool, offered: int = 0) -> list[Plug]:
        block = end.block if isinstance(end, Plug) else end
        if not isinstance(block, bdsim.Block):
            raise DiagramError(f"cannot wire {end!r}: give a block or a port, such as CONSTANT(1)")
        if compat.owner(block) not in (None, self):
            raise DiagramError(
                f"{block.name} belongs to another diagram: wire the copy that add() returns"
            )
        if isinstance(end, NamedPlug) and end.is_output != output:
            wanted = compat.port_names(block)[output]
            raise DiagramError(
                f"cannot wire {'from' if output else 'to'} {block.name}.{end.name}, which is an "
                f"{'input' if output else 'output'}: choose from {', '.join(wanted) or 'none'}"
            )
        every = range(block.nout if output else block.nin)
        if not isinstance(end, Plug):
            ports = list(every) if output or offered == block.nin else _required(block)
        elif isinstance(end.port, slice):
            ports = list(every[end.port])
        elif end.port in every:
            ports = [int(end.port)]
        else:
            raise DiagramError(
                f"{block.name} has no {'output' if output else 'input'} {end.port!r}: it has "
                f"{len(every)}, numbered from 0. To pick channels of a signal, use a Select block"
            )
        return [StartPlug(block, port) if output else EndPlug(block, port) for port in ports]


compat.bind_factories(Diagram)


def _required(block: bdsim.Block) -> list[int]:
    optional = getattr(block, "optional", ())
    return [i for i, port in enumerate(compat.port_names(block)[0]) if port not in optional]


def _listing(plugs: list[Plug], side: int) -> str:
    kind = ("input", "output")[side]
    if not plugs:
        return f"a block with no {kind}"
    names = ", ".join(compat.port_names(plug.block)[side][plug.port] for plug in plugs)
    return f"{plugs[0].block.name} ({kind}{'s' * (len(plugs) > 1)} {names})"


def _match(old: bdsim.Block, new: bdsim.Block, side: int, used: set[int]) -> dict[int, int]:
    """For each used input (side 0) or output (side 1) of `old`, the port of `new` to use."""
    before, after = compat.port_names(old)[side], compat.port_names(new)[side]
    candidates = list(range(new.nout)) if side else _required(new)
    matched = {}
    for port in used:
        if before[port] in after:
            matched[port] = after.index(before[port])
        elif len(used) == len(candidates) == 1:
            matched[port] = candidates[0]
        else:
            kind = ("input", "output")[side]
            raise DiagramError(
                f"cannot replace {old.name} with a {type(new).__name__}: its {kind} "
                f"{before[port]} is in use, and the new block's {kind}s are "
                f"{', '.join(after) or 'none'}. Give a block with that port"
            )
    return matched
