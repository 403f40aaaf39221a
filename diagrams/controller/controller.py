"""A loop that the user runs: ask for an input, apply it, tell what was measured."""

from __future__ import annotations

import copy
import dataclasses
import os
import re
import secrets
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.diagrams.controller import checkpoint, standard
from ppdzd_blocks.diagrams.controller.measurements import all_usable, numbers
from ppdzd_blocks.diagrams.controller.ports import Ports
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.engine.jit.cache import sheltered
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.subsystem import Subsystem
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.run import periodic, structure
from ppdzd_blocks.run.context import Context, Settings
from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT, MISSING
from ppdzd_blocks.support.checks import Array, count, positive_number, vector
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Controller"]


class Controller:
    """The `self_tuning` loop, or with `gains` the `centralized` one, a measurement at a time.

        u = controller.ask()
        controller.tell(*measure(u))

    `Controller.of` steps any other diagram. A copy or a pickle is independent, and goes on alike.

    Args:
        hard_set: What no input from `ask` ever leaves.
        m: The number of constraints, or with `limits` of measurements.
        x0: The start, in the hard set.
        amplitude: The largest probe amplitude. With `gains` it is the amplitude, and is required.
        period: Seconds between measurements. It gives `settle` and `gains` their meaning; the
            controller itself never waits or reads a clock.
        gains: A `Gains`, to run the paper's loop with a `CodeProbe` and no tuning of its own.
        scale, max_move, resolution, settle: As in `self_tuning`, and not with `gains`.
        delay, maximize, limits: As in `self_tuning`.
    """

    def __init__(
        self,
        hard_set: HardSet,
        m: int,
        *,
        x0: ArrayLike,
        amplitude: ArrayLike | None = None,
        period: float = 1.0,
        gains: Gains | None = None,
        scale: ArrayLike | None = None,
        max_move: ArrayLike | None = None,
        resolution: ArrayLike = 0.0,
        delay: int = 0,
        settle: float = 0.0,
        maximize: bool = False,
        limits: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        given = {"x0": x0, "amplitude": amplitude, "period": period, "scale": scale}
        given |= {"max_move": max_move, "resolution": resolution, "delay": delay, "settle": settle}
        given |= {"maximize": maximize, "limits": limits}
        loop, options = standard.open_loop(hard_set, m, gains, given)
        self._start(loop, options["period"], 0, standard.TOLD)
        self._hard_set, self._options, self._gains = hard_set, options, gains
        self._lambda = self._context.array(*(("lambda", "state") if gains else ("dual", "lam")))
        if gains:
            self._spoiled = [self._context.array(b, "spoiled") for b in standard.GUARDS.values()]
            self._fresh = self._context.snapshot()
        else:
            self._misses = self._context.array("watchdog", "misses")
            self._patience = self._context.array("watchdog", "patience")[0]

    @classmethod
    def of(
        cls, diagram: Diagram | Subsystem, *, period: float | None = None, seed: int | None = None
    ) -> Controller:
        """A controller that steps its own copy of a diagram or subsystem, such as an `Optimizer`.

        Args:
            diagram: It has the inputs `f` and `g`, and the output `x_hat`. Its other inputs are
                keywords of `ask` and `tell`, and its outputs `x` and `lam`, if any, are `x` and
                `multipliers`. Continuous blocks take one Euler step a period.
            period: Seconds between measurements. By default, from the diagram's clocks and edges.
            seed: Fixes all that is random. By default it is new, so that two controllers on one
                plant never probe alike. A checkpoint keeps it.
        """
        diagram = diagram.diagram() if isinstance(diagram, Subsystem) else diagram
        if not isinstance(diagram, Diagram):
            raise DiagramError(
                f"cannot step {diagram!r}: give a Diagram with the inputs f and g and the output "
                "x_hat, such as an Optimizer"
            )
        period = None if period is None else positive_number("period", period)
        seed = secrets.randbits(53) if seed is None else count("seed", seed)
        controller = cls.__new__(cls)
        controller._start(copy.copy(diagram), period, seed, ("f", "g"))
        return controller

    def _start(
        self, diagram: Diagram, period: float | None, seed: int, told: tuple[str, str]
    ) -> None:
        settings = Settings(seed=seed, record=[], ahead=[])
        schedule = Context.schedule_of(diagram, settings)
        ahead = periodic.early_outputs(schedule, told)
        period = period or periodic.own_period(schedule)
        try:
            context = Context(diagram, dataclasses.replace(settings, dt=period, ahead=ahead))
        except DiagramError as error:  # the engine's step is this period
            text = re.sub(r"\bdt\b", "period", str(error).replace(", or leave dt out", ""))
            raise DiagramError(text) from None
        periodic.require_aligned(schedule, period)
        weakref.finalize(self, context.teardown)
        sheltered(context.warm_up)
        self._context, self._machine, self._ports = context, context.machine, Ports(context, told)
        self._period, self._times = snap(period).as_integer_ratio(), np.zeros(2)
        self._lambda = self._ports.outputs.get("lam")
        self._options: dict[str, Any] = {}  # empty for a controller from `of`
        self._misses, self._patience, self._spoiled = np.zeros(1), np.inf, []
        self._ready = self._asked = False
        self._measurements = self._skipped = 0

    @property
    def x(self) -> Array:
        """The set point: the best input known, without the probe."""
        return self._output("x", self._ports.outputs.get("x")).copy()

    @property
    def multipliers(self) -> Array:
        """The multipliers, lambda: what relaxing each constraint by one unit is worth."""
        return np.maximum(self._output("lam", self._lambda), 0)

    @property
    def measurements(self) -> int:
        """How many measurements have been taken in."""
        return self._measurements

    @property
    def skipped(self) -> int:
        """How many measurements were missing or not finite."""
        return self._skipped

    def ask(self, **inputs: ArrayLike | None) -> Array:
        """The next input to apply. It stays the same until `tell`, or until `inputs` change.

        Args:
            inputs: The diagram's other inputs, such as `context`. Each holds until it is given
                again, and None stands for its default.
        """
        if inputs and self._ports.write(self._ports.checked(inputs)):
            self._ready = False
        if not self._ready:
            self._look_ahead()
        self._asked = True
        return self._ports.x_hat.copy()

    def tell(
        self, f: float | None = None, g: ArrayLike | None = None, **inputs: ArrayLike | None
    ) -> None:
        """Take the measurement that follows the input from `ask`.

        If f or any of g is None, NaN, masked or beyond 1e40, the measurement is skipped and
        counted, and its input will be asked for again; the self-tuning loop gives it up after 20
        misses in a row. A diagram with the input `valid`, as an `Optimizer` has, is told of the gap
        instead.

        Args:
            inputs: As for `ask`, except that `applied` and `valid` are about this measurement only.

        Raises:
            ValueError: f is not one number, or g is not m numbers. Nothing has changed.
            RuntimeError: There has been no `ask` since the last measurement.
        """
        ports = self._ports
        cost = f if isinstance(f, float) else numbers("f", f, 1)[0]
        values = numbers("g", g, ports.g.size)
        others = ports.checked(inputs) if inputs else None
        has_cost = abs(cost) < LARGEST_MEASUREMENT or (f is None and ports.f_is_optional)
        usable = has_cost and all_usable(values)
        if not self._asked:
            if usable:
                raise RuntimeError(
                    "this measurement answers no input: call ask(), apply its input, and then "
                    "tell()"
                )
            self._skipped += 1
            return
        if ports.lacking:
            ports.require(others or {}, early=False)
        if not self._ready:
            self._look_ahead()
        if others:
            ports.write(others)
        self._misses[0] = 0.0 if usable else self._misses[0] + 1
        if usable:
            ports.f[0], ports.g[:] = cost, values
        elif ports.takes_missing:
            ports.f[0] = cost if has_cost else MISSING
            ports.g[:] = np.where(np.abs(values) < LARGEST_MEASUREMENT, values, MISSING)
        elif "valid" in ports.values:
            ports.write({"valid": np.zeros(1)})
        elif ports.loss_flags:
            for flag in ports.loss_flags:
                flag[0] = 1.0
            self._look_ahead()
        elif self._misses[0] >= self._patience:  # the loop gives this input up
            self._context.array("probe", "lost")[0] = 1.0
            self._look_ahead()
        else:
            self._skip()
            self._ready = not others
            return
        self._machine.advance(self._times, 1)
        self._ready = self._asked = False
        for spoiled in self._spoiled:
            if spoiled[0]:  # one of the first readings was wild, so all that followed is wrong
                self._context.restore(self._fresh)
                self._context.resume(0, 0.0, 0, None)
        if usable and not (others and "valid" in others and not others["valid"].any()):
            self._measurements += 1
            for value in ports.fleeting:
                value[:] = np.nan
        else:
            self._skip()

    def _skip(self) -> None:
        self._skipped += 1
        for value in self._ports.fleeting:
            value[:] = np.nan

    def _look_ahead(self) -> None:
        """Evaluate the outputs for this period, which need no measurement."""
        if self._ports.lacking:
            self._ports.require({}, early=True)
        steps, (top, bottom) = self._machine.steps, self._period
        t, after = steps * top / bottom, (steps + 1) * top / bottom
        self._times[0], self._times[1] = t, after
        self._machine.look_ahead(t, after)
        self._ready = True

    def _output(self, name: str, array: Array | None) -> Array:
        if array is None:
            raise AttributeError(
                f"the diagram has no output {name} that is known before the measurement: "
                f"give it one with diagram.output({name!r}, ...)"
            )
        if not self._ready:
            self._look_ahead()
        return array

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that the controller knows to a file. A failed write leaves the old file."""
        checkpoint.write(path, self._content())

    def _content(self) -> dict[str, Any]:
        context = self._context
        if why := context.hidden():
            raise DiagramError(f"cannot save or copy the controller: {why}")
        if self._options:
            made = {
                "hard_set": checkpoint.describe_set(self._hard_set, self._ports.x_hat.size),
                "m": self._ports.g.size,
                "options": self._options,
                "gains": self._gains and dataclasses.asdict(self._gains),
            }
        else:
            made = {
                "diagram": checkpoint.describe_diagram(context.diagram),
                "blocks": structure.describe(context.schedule),
                "period": context.settings.dt,
                "seed": context.settings.seed,
                "inputs": self._ports.snapshot(),
            }
        counts = {"measurements": self._measurements, "skipped": self._skipped}
        states = {"steps": self._machine.steps, "states": context.snapshot()}
        return {**made, "asked": self._asked, **counts, **states}

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        hard_set: HardSet | None = None,
        diagram: Diagram | Subsystem | None = None,
    ) -> Controller:
        """A controller that goes on exactly as the saved one would have.

        Args:
            path: A file from `save`.
            hard_set: The same set again. Needed only for a class of your own.
            diagram: The one that `Controller.of` was given. Needed unless that was an `Optimizer`
                as it was built, with no function among its options.

        Raises:
            ValueError: The file is not a checkpoint, is damaged, or is from a later release.
        """
        saved = checkpoint.read(path)
        diagram = diagram.diagram() if isinstance(diagram, Subsystem) else diagram
        try:
            return cls._from(saved, hard_set, diagram)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"cannot resume from {path}: {cause}") from error

    @classmethod
    def _from(
        cls, saved: Mapping[str, Any], hard_set: HardSet | None, diagram: Diagram | None
    ) -> Controller:
        if "blocks" in saved:
            diagram = checkpoint.choose_diagram(saved, diagram, hard_set)
            controller = cls.of(diagram, period=saved["period"], seed=saved["seed"])
            controller._ports.restore(saved["inputs"])
        elif diagram is not None:
            raise ValueError("it was not made by Controller.of: leave diagram out")
        else:
            options = saved["options"]
            hard_set = checkpoint.choose_set(saved["hard_set"], hard_set, len(options["x0"]))
            gains = saved["gains"] and Gains(**saved["gains"])
            controller = cls(hard_set, saved["m"], gains=gains, **options)
        states = {key: vector(key, value, infinite=True) for key, value in saved["states"].items()}
        steps, (top, bottom) = count("steps", saved["steps"]), controller._period
        if controller._options:
            states = standard.completed(states, controller._context.snapshot())
        controller._context.restore(states)
        controller._context.resume(steps, steps * top / bottom, 0, None)
        if controller._options and not controller._gains:
            standard.require_indices(states)
        controller._asked = bool(saved["asked"])
        controller._measurements = count("measurements", saved["measurements"])
        controller._skipped = count("skipped", saved["skipped"])
        return controller

    def __reduce__(self) -> tuple[Any, ...]:
        code = (self._hard_set, None) if self._options else (None, self._context.diagram)
        return self._from, (self._content(), *code)

    def __repr__(self) -> str:
        return (
            f"<Controller of {self._ports.x_hat.size} inputs: {self._measurements} measurements, "
            f"{self._skipped} skipped>"
        )
