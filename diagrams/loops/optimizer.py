"""The optimiser as one block, and the loop that wires it to a plant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.accord import Accord
from ppdzd_blocks.blocks.adaptive.amplitude import ProbeSize
from ppdzd_blocks.blocks.adaptive.estimation.context import ContextCells
from ppdzd_blocks.blocks.adaptive.estimation.cost import KnownModel, KnownValue
from ppdzd_blocks.blocks.adaptive.estimation.drift import DriftRate
from ppdzd_blocks.blocks.adaptive.estimation.model import PlantModel
from ppdzd_blocks.blocks.adaptive.estimation.noise import NoiseLevel
from ppdzd_blocks.blocks.adaptive.fence import Fence
from ppdzd_blocks.blocks.adaptive.lag.frames import Frames
from ppdzd_blocks.blocks.adaptive.lag.learning import PlantLag
from ppdzd_blocks.blocks.adaptive.layout import Layout
from ppdzd_blocks.blocks.adaptive.probe import RandomProbe
from ppdzd_blocks.blocks.adaptive.readings import Readings
from ppdzd_blocks.blocks.adaptive.steering.step import ModelStep
from ppdzd_blocks.blocks.adaptive.steering.switch import Switch
from ppdzd_blocks.blocks.adaptive.steering.trust import TrustRegion
from ppdzd_blocks.blocks.adaptive.steering.updates import Multipliers, SetPoint
from ppdzd_blocks.blocks.control.actuator import Actuator
from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.sets.hard_set import HardSet, require_inside, require_set
from ppdzd_blocks.blocks.sets.product_set import ProductSet
from ppdzd_blocks.compiler.netlist import Netlist
from ppdzd_blocks.compiler.widths import Widths
from ppdzd_blocks.diagrams.loops.tuning import input_scales, rough_slopes, starting_point
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.support.checks import (
    MOST_CHANNELS,
    Array,
    count,
    fit,
    positive,
    positive_each,
    positive_number,
    show,
    size,
    vector,
)
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Optimizer", "adaptive"]

MOST_INPUTS = 500  # a step's quadratic program then takes a large part of a second
MOST_MEASUREMENTS = 2000
MOST_CONTEXTS = 8  # local models cannot cover more dimensions
LONGEST_LINE = 10_000_000  # numbers in the delay line, which checkpoints store
NOT_GIVEN = 1e300


class Optimizer(Diagram):
    """Steers a plant to its constrained optimum, and follows it under noise and drift.

    It learns a quadratic model of the steady f and of each g, and how long each takes to answer. It
    takes one step for each measurement. It is a subsystem: add it to a diagram, wire it with
    `adaptive`, or step it with `Controller.of`.

    Ports:
        f, g: The cost and the m measurements. A value of 1e40 or more is missing.
        applied: What the actuator made of x_hat. By default x_hat itself.
        context: The measured disturbances, if there are any.
        valid: 0 where a reading is missing: one flag for all, or one for f and each g.
        enable: 0 holds x, with no probe.
        lower, upper: Bounds that narrow a box for as long as they are given.
        x_hat: The input to apply, always in the hard set.
        x: The set point, which is x_hat without the probe.
        lam: The multipliers. With `limits`, one for each finite lower limit and then each upper.

    Args:
        hard_set: What x_hat never leaves.
        m: The number of constraints g <= 0, or with `limits` of measurements.
        x0: The start, in the hard set.
        period: Seconds between measurements.
        maximize: Whether to maximise f.
        scale: The typical range of each input, for a set that is unbounded or far wider than the
            problem. By default the set's width, or without one 2 max(1, |x0|).
        amplitude: The largest probe. By default 5% of the scale, and at the start up to 20% if
            the noise calls for it. It uses only as much as pays.
        max_move: The most by which x changes in one step. By default only the trust region limits
            a step, to a quarter of the scale.
        resolution: The smallest change that an actuator can make, if it rounds its input.
        delay: The number of samples by which a measurement lags its input.
        settle: The plant's settling time in seconds. Each input is held that long, then measured.
        limits: The pair (lower, upper) on the measurements. Equal sides make an equality.
        jacobian: A rough d(measurement)/dx, m by n, to start from. A wrong one is unlearnt.
        known_cost: The cost as a function of x, where it is known. f is then not needed.
        context: The number of measured disturbances that move the optimum.
        safe: Keep the applied inputs, probe and all, within the measured limits too, at some cost.
        fallback: An input to go to while the readings cannot be trusted. By default x is held.
        seed: Of the probe's signs. By default from the run's seed and the block's name.
        time_constant: By default the plant's lag and dead time are learnt. A number is a rough
            slowest time constant in seconds, and 0 says that the plant answers at once.
        integer: The indices of the inputs that take whole numbers only.
        dwell: The least seconds between two changes of such an input.

    `scale`, `amplitude`, `max_move` and `resolution` take one number, or one for each input.
    """

    def __init__(
        self,
        hard_set: HardSet,
        m: int,
        *,
        x0: ArrayLike,
        period: float = 1.0,
        maximize: bool = False,
        scale: ArrayLike | None = None,
        amplitude: ArrayLike | None = None,
        max_move: ArrayLike | None = None,
        resolution: ArrayLike = 0.0,
        delay: int = 0,
        settle: float = 0.0,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
        jacobian: ArrayLike | None = None,
        known_cost: Callable[[Array], float] | None = None,
        context: int = 0,
        safe: bool = False,
        fallback: ArrayLike | None = None,
        seed: int | None = None,
        time_constant: float | None = None,
        integer: Sequence[int] = (),
        dwell: float = 0.0,
    ) -> None:
        super().__init__("optimizer")
        n = require_set(hard_set).width or vector("x0", x0).size
        n = size("the number of inputs", n, 1, MOST_INPUTS)
        m = size("m", m, most=MOST_MEASUREMENTS)
        context = size("context", context, most=MOST_CONTEXTS)
        delay = size("delay", delay, most=LONGEST_LINE // (2 * n + context + 2))
        period, settle = (
            positive_number("period", period),
            positive_number("settle", settle, zero=True),
        )
        start = _inside("x0", hard_set, x0, n)
        refuge = None if fallback is None else _inside("fallback", hard_set, fallback, n)
        widths, growing = input_scales(hard_set, start, scale)
        hint = (
            None
            if time_constant is None
            else positive_number("time_constant", time_constant, zero=True)
        )
        whole, dwell = (
            _whole_inputs(integer, hard_set, n),
            positive_number("dwell", dwell, zero=True),
        )
        _require_whole(whole, dwell, x0=start, fallback=refuge)
        layout = Layout(period, np.where(widths > 0, widths, 1.0), m, context, hint != 0, whole)
        _require_room(layout, hint)
        learning = layout.lag and not settle
        notch = positive_each("resolution", resolution, n, zero=True)
        largest = _largest_probe(amplitude, layout.scale, notch)
        longest = fit(
            "max_move", positive("max_move", NOT_GIVEN if max_move is None else max_move), n
        )
        sides = None if limits is None else Limits.from_pair(limits)
        low, high = _both_limits(sides, m)
        slopes = None if jacobian is None else rough_slopes(jacobian, m, n)
        known = known_cost is not None
        if known and not callable(known_cost):
            raise DiagramError(f"known_cost is {known_cost!r}: give a function of x, or None")
        maximize, safe, seed = (
            bool(maximize),
            bool(safe),
            None if seed is None else count("seed", seed),
        )

        bold = (
            None if safe or amplitude is not None else np.clip(longest, largest, th.BOLD * largest)
        )
        probes = n - len(whole) if slopes is None and (m or not known) else 0

        blocks: dict[str, Any] = {
            "readings": Readings(layout, delay, notch, maximize),
            "model": PlantModel(layout, start, slopes, int(known), safe),
            "noise": NoiseLevel(layout, notch, learning),
            "drift": DriftRate(layout),
            "trust": TrustRegion(layout, low, high, growing, safe),
            "fence": Fence(
                layout, start, np.append(not known, (low > -NOT_GIVEN) | (high < NOT_GIVEN))
            ),
            "step": ModelStep(layout, hard_set, low, high, safe, longest),
            "dual": Multipliers(layout, low, high),
            "primal": SetPoint(layout, start, longest, refuge, probes, hard_set, dwell),
            "size": ProbeSize(layout, largest, notch, safe, bold, slopes is not None),
            "probe": RandomProbe(
                layout, hard_set, period=period, delay=delay, settle=settle, seed=seed
            ),
        }
        if m and not (safe or known):
            blocks["accord"] = Accord(layout, low, high)
        if layout.lag:
            blocks["frames"] = Frames(layout, learning)
            blocks["lag"] = PlantLag(
                layout,
                low,
                high,
                hint=hint or 0.0,
                first=int(known),
                safe=safe,
                learning=learning,
                informed=known and slopes is not None,
            )
        if whole:
            blocks["option"] = ModelStep(layout, hard_set, low, high, safe, np.full(n, NOT_GIVEN))
            blocks["switch"] = Switch(layout, start, low, high, safe)
        if context:
            blocks["cells"] = ContextCells(layout)
        if known_cost is not None:
            blocks["cost"] = KnownValue(layout, known_cost, maximize)
            blocks["expansion"] = KnownModel(layout, hard_set, known_cost, maximize)
        self._assemble(blocks, hard_set, layout, sides)

    def _assemble(
        self, blocks: dict[str, Any], hard_set: HardSet, layout: Layout, sides: Limits | None
    ) -> None:
        """Wire the blocks. Every port has the name of the signal that it carries."""
        added = {name: self.add(block, name) for name, block in blocks.items()}
        actuator = self.add(Actuator(hard_set), "actuator")
        wires = {
            port: getattr(block, port)
            for name, block in added.items()
            for port in block.outputs
            if name != "option"
        }
        wires |= {
            "x_hat": actuator.y,
            "bias": wires.get("bias", wires["lift"]),
            "measured": added.get("frames", added["readings"]).y,
            "sampled": added["readings"].y,
            "placed": added["readings"].point,
            "learnt": added["model"].estimate,
            "f": self.input("f", width=1, default=0.0 if "cost" in added else None),
            "g": self.input("g", width=layout.m, default=None if layout.m else np.zeros(0)),
            "applied": self.input("applied", width=layout.n, default=NOT_GIVEN),
            "valid": self.input("valid", default=1.0),
            "enable": self.input("enable", width=1, default=1.0),
        }
        if layout.context:
            wires["context"] = self.input("context", width=layout.context)
        for port, default in (("lower", -NOT_GIVEN), ("upper", NOT_GIVEN)):
            if hard_set.separable:
                wires[port] = self.input(port, default=default)
        if option := added.pop("option", None):  # the same step again, at a neighbour
            wires["promise"] = option.forecast
            own = wires | {"whole": wires["neighbour"], "radius": wires["reach"]}
            self.wire(option, **{port: own[port] for port in option.inputs if port in own})
        for block in (*added.values(), actuator):
            self.wire(block, **{port: wires[port] for port in block.inputs if port in wires})
        if sides is None:
            self.describe("g", limits=0, upper=0)
        else:  # only for plots and the diagnosis
            self.wire(self.add(sides, "limits"), y=wires["g"])
        for port in ("x_hat", "x", "lam"):
            self.output(port, wires[port])
        for port in ("applied", "lower", "upper"):  # not worth recording while they are not given
            self._signals.pop(port, None)
        self.signals(**{s: wires[s] for s in ("dither", "amplitude", "sigma", "radius")})
        if "accord" in blocks:
            self.signals(accord=wires["bias"])
        if "lag" in blocks and blocks["lag"].learning:
            self.signals(time_constant=wires["time_constant"])


def adaptive(
    plant: Block | Diagram, hard_set: HardSet, *, x0: ArrayLike, **options: Any
) -> Diagram:
    """A plant and an `Optimizer` named "optimizer", wired in a loop.

    The signals are `x`, `x_hat`, `lambda`, `f` and `g`, and with `limits` the measurements `y`.

    Args:
        plant: A block with the input `x` and the outputs `f` and `g`. If it has the outputs
            `applied`, `valid` or `context`, they are wired too.
        hard_set: What the plant's input never leaves.
        x0: The start, in the hard set.
        options: Those of `Optimizer`.
    """
    start = starting_point(plant, require_set(hard_set), x0)
    loop = Diagram("adaptive")
    placed: Any = loop.add(plant, "plant")
    m = options.pop("m") if "m" in options else _measurements(plant, start)
    optimizer: Any = loop.add(Optimizer(hard_set, m, x0=start, **options), "optimizer")
    loop.wire(placed, x=optimizer.x_hat)
    shared = [port for port in optimizer.inputs if port in placed.outputs]
    heard = ("f", "g", "applied", "valid", "context")
    loop.wire(optimizer, **{port: getattr(placed, port) for port in shared if port in heard})
    loop.signals(x=optimizer.x, x_hat=optimizer.x_hat, **{"lambda": optimizer.lam})
    if "f" in shared:
        loop.signals(f=placed.f)
    if options.get("limits") is None:
        loop.signals(g=placed.g)
    else:
        loop.signals(y=placed.g, g=loop["optimizer.limits"].g)
    return loop


def _measurements(plant: Block | Diagram, start: Array) -> int:
    """The width of a plant's g."""
    if isinstance(plant, Block):
        width = plant.widths({"x": start.size}).get("g")
    else:
        alone = Diagram()
        placed: Any = alone.add(plant, "plant")
        alone.wire(placed, x=alone.CONSTANT(start))
        alone.output("g", placed.g)
        netlist = Netlist(alone)
        widths = Widths(netlist, netlist.given_widths)
        widths.infer(assume=False)
        pin = netlist.outputs["g"]
        width = widths.of.get(pin) if pin else None
    if width is None:
        raise DiagramError("the plant does not say how many measurements its g has: give m")
    return width


def _inside(name: str, hard_set: HardSet, point: ArrayLike, n: int) -> Array:
    given = fit(name, vector(name, point), n)
    require_inside(hard_set, given, name)
    return hard_set.nearest(given)


def _whole_inputs(integer: Any, hard_set: HardSet, n: int) -> tuple[int, ...]:
    """The indices, each of an input that only its own bounds limit."""
    given = np.ravel([] if integer is None else integer)
    if given.size and not (given.dtype.kind in "iuf" and np.isin(given, range(n)).all()):
        raise DiagramError(f"integer is {integer!r}: give indices of inputs, from 0 to {n - 1}")
    factors = hard_set.sets if isinstance(hard_set, ProductSet) else [hard_set]
    widths = [factor.width or (1 if len(factors) > 1 else n) for factor in factors]
    boxed = np.repeat([factor.separable for factor in factors], widths)
    whole = tuple(sorted(set(map(int, given))))
    if tied := [i for i in whole if not boxed[i]]:
        raise DiagramError(
            f"input {tied[0]} takes whole numbers, but the hard set ties it to others: give it a "
            "Box of its own in a ProductSet, and state the tie as a measured limit"
        )
    return whole


def _require_whole(whole: Sequence[int], dwell: float, **points: Array | None) -> None:
    if dwell and not whole:
        raise DiagramError("dwell is for inputs that take whole numbers: name them in integer")
    for name, point in points.items():
        if point is not None and any(point[i] % 1 for i in whole):
            raise DiagramError(
                f"{name} = {show(point)}: give whole numbers for the inputs {list(whole)}"
            )


def _require_room(layout: Layout, hint: float | None) -> None:
    n, m = layout.n, layout.m
    if layout.channels * layout.terms > MOST_CHANNELS:
        raise DiagramError(
            f"n = {n} inputs and m = {m} measurements are too many together: with these inputs "
            f"give at most m = {MOST_CHANNELS // layout.terms - 1}"
        )
    if hint and not layout.lag:
        raise DiagramError(
            f"n = {n} inputs and m = {m} measurements are too many for a lag to be learnt: give "
            "settle in the place of time_constant"
        )


def _largest_probe(amplitude: ArrayLike | None, scale: Array, resolution: Array) -> Array:
    if amplitude is None:
        return np.maximum(th.LARGEST_AMPLITUDE * scale, resolution / (2 * th.LEAST_LEVEL))
    largest = positive_each("amplitude", amplitude, scale.size)
    if np.any(largest < resolution):
        raise DiagramError(
            f"amplitude = {show(largest)} is below resolution = {show(resolution)}, so the "
            "actuator would ignore the probe: raise the amplitude"
        )
    return largest


def _both_limits(sides: Limits | None, m: int) -> tuple[Array, Array]:
    low, high = (-np.inf, 0.0) if sides is None else (sides.lower, sides.upper)
    low = fit("the lower limit", np.atleast_1d(np.maximum(low, -NOT_GIVEN)), m)
    return low, fit("the upper limit", np.atleast_1d(np.minimum(high, NOT_GIVEN)), m)
