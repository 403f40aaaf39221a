"""The diagram that `Controller(hard_set, m, ...)` steps: a loop, with ports for its plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.plants.plant import Plant
from ppdzd_blocks.blocks.probes.waves import CodeProbe
from ppdzd_blocks.blocks.sets.hard_set import HardSet, require_set
from ppdzd_blocks.blocks.signals.spikes import SpikeGuard
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.diagrams.loops.paper import centralized
from ppdzd_blocks.diagrams.loops.tuning import self_tuning, starting_point
from ppdzd_blocks.model.block import Block, Setup, View
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.support.checks import Array, positive, positive_number, size, vector
from ppdzd_blocks.support.errors import DiagramError

TOLD = ("told_f", "told_g")  # the loops have signals called f and g already
GUARDS = {"f": "f_guard", "g": "g_guard"}  # with fixed gains: the block after each signal
SINCE_FORMAT_2 = ("burst", "watchdog", "retreat", *GUARDS.values())  # blocks that format 1 lacks


class Equipment(Block):
    """Stands where the plant was, and passes on what the user has measured."""

    role = "plant"

    def __init__(self, n: int, m: int, **options: Any) -> None:
        self.inputs, self.outputs = {"x": n, "told_f": 1, "told_g": m}, {"f": 1, "g": m}
        super().__init__(**options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"f": View("told_f"), "g": View("told_g")}


def _outside(x: Array) -> NoReturn:
    raise RuntimeError("a Controller's plant is outside the diagram")


def open_loop(
    hard_set: HardSet, m: int, gains: Gains | None, given: Mapping[str, Any]
) -> tuple[Diagram, dict[str, Any]]:
    """The diagram, and the options as they were understood."""
    m, delay = size("m", m), size("delay", given["delay"])
    plant = Plant(_outside, require_set(hard_set).width or vector("x0", given["x0"]).size, m)
    sizes = {key: given[key] for key in ("amplitude", "scale", "max_move")}
    sides = None if given["limits"] is None else Limits.from_pair(given["limits"])
    options: dict[str, Any] = {
        **{key: None if value is None else positive(key, value) for key, value in sizes.items()},
        "x0": starting_point(plant, hard_set, given["x0"]),
        "period": positive_number("period", given["period"]),
        "resolution": positive("resolution", given["resolution"], zero=True),
        "delay": delay,
        "settle": positive_number("settle", given["settle"], zero=True),
        "maximize": bool(given["maximize"]),
        "limits": None if sides is None else (sides.lower, sides.upper),
    }
    if gains is None:
        loop = self_tuning(plant, hard_set, **options)
    else:
        loop = _with_gains(plant, hard_set, gains, **options)
    equipment = loop.replace("plant", Equipment(plant.n, m))
    loop.wire(equipment, **{port: loop.input(port) for port in TOLD})
    for name in ("x_hat", "x"):
        loop.output(name, loop.signal(name))
    return loop, options


def _with_gains(
    plant: Plant, hard_set: HardSet, gains: Gains, *, amplitude: Array | None, **options: Any
) -> Diagram:
    for name in ("scale", "max_move", "resolution", "settle"):
        if np.any(options.pop(name)):
            raise DiagramError(
                f"{name} belongs to the self-tuning loop: leave out either it or gains"
            )
    if amplitude is None:
        raise DiagramError("gains need the probe's amplitude too: give amplitude, or no gains")
    period, delay = options.pop("period"), options.pop("delay")
    probe = CodeProbe(plant.n, period, amplitude, delay=delay * period)
    loop = centralized(plant, hard_set, probe=probe, gains=gains, **options)
    for signal, name in GUARDS.items():
        loop.insert(signal, SpikeGuard(period), name)
    return loop


def completed(saved: Mapping[str, Array], fresh: Mapping[str, Array]) -> dict[str, Array]:
    """Saved states, with those of the blocks that a file of format 1 lacks as they start."""
    added = {key: array for key, array in fresh.items() if key.split("/")[0] in SINCE_FORMAT_2}
    return {**added, **saved}


def require_indices(states: Mapping[str, Array]) -> None:
    """Compiled code uses these states as indices, unchecked."""
    rows, late = states["probe/progress"].size, max(1, states["probe/line"].size)
    ranges = {"probe/row": (0, rows), "probe/line": (-1, rows), "probe/place": (0, late)}
    for key, (low, high) in {**ranges, "noise/frames": (0, np.inf)}.items():
        if np.any((states[key] < low) | (states[key] >= high)):
            raise ValueError(f"its state {key} is out of range")
