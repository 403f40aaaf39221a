"""Pass the names of channels on to the signals that are made from them.

"bus 54" is still that after a filter or a `Select`. A limit on it is "bus 54 ≥ 0.95", and so is the
multiplier of that limit.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ppdzd_blocks.compiler.channels import upstream
from ppdzd_blocks.compiler.netlist import Pin
from ppdzd_blocks.compiler.schedule import Schedule

Names = tuple[str, ...]


class ChannelNames:
    """`given` are the names from `Diagram.describe`, which outrank a block's own.

    `described` is what each block says of each of its outputs.
    """

    def __init__(self, schedule: Schedule, given: Mapping[Pin, Names]) -> None:
        self._nodes, self._widths = schedule.netlist.nodes, schedule.widths
        self.described = {
            Pin(name, port): task.form.describe(port, task.setup)
            for name, task in schedule.tasks.items()
            for port in task.form.outputs
        }
        self._stated = {pin: info.channels for pin, info in self.described.items() if info.channels}
        self._own = {pin: own for pin, own in given.items() if len(own) == self._widths.get(pin)}
        limits = (node for node in self._nodes.values() if _is_limits(node.form))
        self._limited = {node.sources["y"]: Pin(node.name, "g") for node in limits}

    def of(self, pin: Pin) -> Names:
        """A name for each channel of an output, or none unless each has one of its own."""
        if not (self._stated or self._own):
            return ()
        found: dict[int, tuple[str, str]] = {}  # by channel: the block that names it, and the name
        for leg in upstream(pin, self._nodes, self._widths):
            if leg.pin not in self._own:
                self._own[leg.pin] = ()  # in a loop, the search comes back here
                self._own[leg.pin] = self._made(leg.pin)
            if names := self._own[leg.pin]:
                for own, far in zip(leg.own.tolist(), leg.far.tolist(), strict=True):
                    found.setdefault(far, (leg.pin.block, names[own]))
            if len(found) == self._widths[pin]:
                return _distinct([found[channel] for channel in sorted(found)])
        return ()

    def _made(self, pin: Pin) -> Names:
        """The names that an output gets from its own block."""
        node = self._nodes[pin.block]
        form: Any = node.form
        if _is_limits(form):
            source = node.sources["y"]
            return form._constraints(self._widths[source], self.of(source))
        names = self._stated.get(pin, ())
        if not names and form.role == "integrator" and "u" in node.sources:
            names = self.of(node.sources["u"])
        is_multiplier = form.role == "multiplier" and pin.port == next(iter(form.outputs))
        if not names and (is_multiplier or pin.port == "mu"):  # mu: the constraints, averaged
            names = self._nearest_constraints(pin)
        return names if len(names) == self._widths[pin] else ()

    def _nearest_constraints(self, start: Pin) -> Names:
        """The names of the first constraints upstream: those of a `Limits`, or else of a plant."""
        waiting, seen = [start], {start}
        for pin in waiting:
            node = self._nodes[pin.block]
            if pin in self._limited:
                return self.of(self._limited[pin])
            if pin.port == "g" and node.form.role in ("limits", "plant"):
                return self.of(pin)
            waiting += [source for source in node.sources.values() if source not in seen]
            seen.update(node.sources.values())
        return ()


def _distinct(found: list[tuple[str, str]]) -> Names:
    """The names, with their blocks if they are alike without, as those of several agents are."""
    plain, full = tuple(name for _, name in found), tuple(map(": ".join, found))
    return next((names for names in (plain, full) if len(set(names)) == len(names)), ())


def _is_limits(form: Any) -> bool:
    return form.role == "limits" and hasattr(form, "_constraints")
