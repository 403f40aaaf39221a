"""What the forms of bdsim's blocks have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import bdsim
from bdsim import blocks as bd
from bdsim.components import EventSource

from ppdzd_blocks.model import compat
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array
from ppdzd_blocks.support.shapes import is_matrix


class StockForm(Block):
    """Runs in the place of a bdsim block. Its ports are `u` and `y`, or `u0`, `u1`, and so on.

    On a clock it follows bdsim: at a tick it samples its inputs at that very instant, and the new
    state holds from then on.
    """

    # A form is never wired, or made anew, by an assignment.
    __setattr__ = object.__setattr__  # type: ignore[assignment]

    def __init__(self, original: Any) -> None:
        self._original = original
        self.inputs = _ports("u", original.nin)
        self.outputs = _ports("y", original.nout)
        self.offset = 0.0
        if original.isclocked:
            clock = compat.clock_of(original)
            self.period, self.offset = clock.T, clock.offset
        super().__init__()


def _ports(stem: str, number: int) -> dict[str, int | str]:
    names = [stem] if number == 1 else [f"{stem}{i}" for i in range(number)]
    return {name: name for name in names}


def broadcast(known: Mapping[str, int], inputs: list[str], own: int = 1) -> dict[str, int]:
    """Widths for an elementwise block, where a scalar goes with a vector of any width."""
    wide = [own] * (own != 1) + [known[port] for port in inputs if known.get(port, 1) != 1]
    unknown = [port for port in inputs if port not in known]
    if wide:
        return {"y": wide[0], **{port: wide[0] for port in inputs if known.get(port, 1) != 1}}
    if not unknown:
        return {"y": next(filter(is_matrix, map(known.__getitem__, inputs)), 1)}
    return {unknown[0]: known["y"]} if len(unknown) == 1 and "y" in known else {}


@kernel
def channel(signal: Array, i: int) -> float:
    """Channel i of an input that `broadcast` has sized."""
    return signal[i if signal.size > 1 else 0]


def source_time(block: bdsim.Block, t: float, t_mid: float) -> float:
    """When to ask a bdsim block for its output, so that it gives what holds inside this step."""
    if not isinstance(block, EventSource) or type(block) is bd.Ramp:
        return t
    if type(block) is bd.WaveForm:
        return t_mid if block.wave == "square" else t
    if type(block) in (bd.Step, bd.Piecewise):
        return t_mid
    return t + 1e-6 * (t_mid - t)
