"""A loop that the user runs: ask for an input, apply it, tell what was measured."""

from __future__ import annotations

import copy
import os
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.control.modes import HOLD
from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.diagrams.controller import alarms, changes, checkpoint, standard
from ppdzd_blocks.diagrams.controller.measurements import all_usable, numbers
from ppdzd_blocks.diagrams.controller.ports import Ports
from ppdzd_blocks.diagrams.controller.signals import Signals
from ppdzd_blocks.diagrams.controller.storing import Storing
from ppdzd_blocks.diagrams.controller.supervision import UNUSABLE
from ppdzd_blocks.diagrams.diagnosis.verdict import Diagnosis, diagnose
from ppdzd_blocks.diagrams.learning.estimate import Estimate, estimate
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.model.subsystem import Subsystem
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.run.periodic import LARGEST_MEASUREMENT
from ppdzd_blocks.support.checks import Array, count, positive_number
from ppdzd_blocks.support.errors import DiagramError, SimulationError

__all__ = ["Controller"]


class Controller(Storing):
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
        fallback: An input to go to while a sensor is frozen or the readings stay missing.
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
        fallback: ArrayLike | None = None,
    ) -> None:
        given: dict[str, Any] = {"x0": x0, "amplitude": amplitude, "period": period}
        given |= {"max_move": max_move, "resolution": resolution, "delay": delay, "settle": settle}
        given |= {"maximize": maximize, "limits": limits, "scale": scale}
        loop, options = standard.open_loop(hard_set, m, gains, given)
        self._start(loop, options["period"], 0, standard.TOLD)
        self._adopt(hard_set, gains, options)
        self._supervision.fallback = self._ports.allowed("fallback", fallback)

    def _adopt(self, hard_set: HardSet, gains: Gains | None, options: dict[str, Any]) -> None:
        """Take note of what the self-tuning or fixed-gain loop is made from, and of its parts."""
        self._hard_set, self._options, self._gains = hard_set, options, gains
        self._lambda = self._context.array(*(("lambda", "state") if gains else ("dual", "lam")))
        if gains:
            self._spoiled = [self._context.array(b, "spoiled") for b in standard.GUARDS.values()]
        else:
            self._misses = self._context.array("watchdog", "misses")
            self._patience = self._context.array("watchdog", "patience")[0]

    @classmethod
    def of(
        cls,
        diagram: Diagram | Subsystem,
        *,
        period: float | None = None,
        seed: int | None = None,
        fallback: ArrayLike | None = None,
    ) -> Controller:
        """A controller that steps its own copy of a diagram or subsystem, such as an `Optimizer`.

        Args:
            diagram: It has the inputs `f` and `g`, and the output `x_hat`. Its other inputs are
                keywords of `ask` and `tell`, and its outputs `x` and `lam`, if any, are `x` and
                `multipliers`. Continuous blocks take one Euler step a period.
            period: Seconds between measurements. By default, from the diagram's clocks and edges.
            seed: Fixes all that is random. By default it is new, so that two controllers on one
                plant never probe alike. A checkpoint keeps it.
            fallback: As for `Controller`. An `Optimizer` takes its own.
        """
        diagram = changes.alone(diagram) if isinstance(diagram, Subsystem) else diagram
        if not isinstance(diagram, Diagram):
            raise DiagramError(
                f"cannot step {diagram!r}: give a Diagram with the inputs f and g and the output "
                "x_hat, such as an Optimizer"
            )
        period = None if period is None else positive_number("period", period)
        seed = secrets.randbits(53) if seed is None else count("seed", seed)
        controller = cls.__new__(cls)
        controller._start(copy.copy(diagram), period, seed, ("f", "g"))
        controller._supervision.fallback = controller._ports.allowed("fallback", fallback)
        return controller

    @property
    def x(self) -> Array:
        """The set point: the best input known, without the probe."""
        if (stand_in := self._stand_in()) is not None:
            return stand_in
        return self._output("x", self._ports.outputs.get("x")).copy()

    @property
    def multipliers(self) -> Array:
        """The multipliers, lambda: what relaxing each constraint by one unit is worth."""
        return np.maximum(self._output("lam", self._lambda), 0)

    @property
    def offer(self) -> Array:
        """For an agent of `adaptive_team`, the message to send to the coordinator now."""
        return self._output("offer", self._ports.outputs.get("offer")).copy()

    @property
    def measurements(self) -> int:
        """How many measurements have been taken in."""
        return self._measurements

    @property
    def skipped(self) -> int:
        """How many measurements were missing or not finite."""
        return self._skipped

    @property
    def health(self) -> Diagnosis:
        """The alarms, and the verdict on the recent past: `diagnose` of `history()`."""
        return diagnose(self.history())

    def history(self) -> Result:
        """What was asked and told, in bounded room: a row for each of the first and the latest
        measurements, and the extremes and means of those between. Time counts periods.
        """
        if self._history.signals.time_constants() and not (self._ready or self._ports.lacking):
            self._look_ahead()  # they are outputs, which a checkpoint does not hold
        known = alarms.findings(self._supervision, self._ports, self._history.signals)
        return self._history.result(self._context.grid.dt, known)

    def hold(self) -> None:
        """Stop probing: from now `ask` gives x, and what is told is only kept in the history."""
        self._supervision.switch(HOLD, self._resting_point() if self._stand_in() is None else None)

    def resume(self) -> None:
        """Go on after `hold` with all that was learnt, from where the equipment is."""
        if self._supervision.mode == HOLD:
            self._supervision.switch(self._supervision.due())
            self._history.judged_from = self._history.count

    def set(self, path: str = "", /, **options: Any) -> None:
        """Change options such as `limits`, `amplitude` or `fallback`, and keep what was learnt.

        Args:
            path: For a diagram of your own, the block whose arguments these are.

        Raises:
            DiagramError: An option is wrong, or cannot change. The controller is as it was.
        """
        old, rest, fallback = self._context, dict(options), self._supervision.fallback
        served = not path and (self._options or not self._ports.takes_missing)
        fallback = rest.pop("fallback", fallback) if served else fallback
        made: Any = None
        try:
            changes.require_changeable(() if path else rest)
            if self._options and not path:
                now = {"m": self._ports.g.size, "hard_set": self._hard_set, "gains": self._gains}
                new, *made = changes.of_standard(
                    old, self._resting_point(), now | self._options, rest
                )
            elif self._options:
                raise DiagramError("give the options alone, with no block's name")
            else:
                new, described = changes.of_diagram(old, path, rest) if rest else (old, [])
            inputs, ports = self._ports.snapshot(), Ports(new, self._told)
            ports.restore(inputs)
            signals = Signals(new, ports, self._told)
            fallback = ports.allowed("fallback", fallback)
        except (DiagramError, SimulationError) as error:
            raise DiagramError(f"cannot set {', '.join(options)}: {error}") from error
        if self._asked and self._sent is None:
            self._sent = self._output("x_hat", self._ports.x_hat).copy()
        self._use(new, ports)
        self._history.signals, self._history.judged_from = signals, self._history.count
        self._supervision.fallback = fallback
        self._supervision.adapt(new, ports, signals)
        self._watch()
        if made:
            self._adopt(*made)
        else:
            self._changes += described

    def ask(self, **inputs: ArrayLike | None) -> Array:
        """The next input to apply. It stays the same until `tell`, or until `inputs` change.

        Args:
            inputs: The diagram's other inputs, such as `context`. Each holds until it is given
                again, and None stands for its default.
        """
        if inputs and self._write(self._ports.checked(inputs)):
            self._ready = False
        if not self._ready:
            self._look_ahead()
        self._asked, self._sent, ports = True, None, self._ports
        if self._supervision.aside and (stand_in := self._stand_in()) is not None:
            self._sent = stand_in
            return stand_in.copy()
        return ports.x_hat.copy() if ports.from_actuator else ports.guard.nearest(ports.x_hat)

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
        if not self._asked:
            if has_cost and all_usable(values):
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
        supervision = self._supervision
        routine = has_cost and not (others or supervision.aside) and self._sent is None
        frozen = supervision.pass_on(cost, values) if routine and ports.enabled else UNUSABLE
        if frozen == UNUSABLE:
            return self._take(cost, values, has_cost, others)
        self._history.add(self._buffer)
        self._step(cost, values, has_cost, True, None, frozen)

    def learn(
        self, x: ArrayLike, f: ArrayLike | None, g: Any = (), *, context: ArrayLike | None = None
    ) -> None:
        """Give an `Optimizer` steady measurements that it did not ask for, at any time.

        They count for as far as its own readings bear them out. An input that awaits its
        measurement stays as it is.

        Args:
            x: A row of inputs for each measurement, as an array or pandas columns. A row may be
                outside the hard set.
            f, g, context: For the same rows. NaN is missing, and None stands for all missing.

        Raises:
            ValueError: The shapes do not fit, or the loop has no `Optimizer`. Nothing has changed.
        """
        self._archive.add(self._context, x, f, g, context)
        self._ready = self._ready and self._asked

    def estimate(self, x: ArrayLike | None = None) -> Estimate:
        """What an `Optimizer` believes of the steady state at x, by default the set point."""
        if not self._ready:
            self._look_ahead()
        return estimate(self._context, None, self.x if x is None else x, self._archive.latest)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that the controller knows to a file. A failed write leaves the old file."""
        checkpoint.write(path, self._content(self._history.summary()))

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
        diagram = changes.alone(diagram) if isinstance(diagram, Subsystem) else diagram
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
            controller._changes = list(saved.get("changes", []))
        elif diagram is not None:
            raise ValueError("it was not made by Controller.of: leave diagram out")
        else:
            options = saved["options"]
            hard_set = checkpoint.choose_set(saved["hard_set"], hard_set, len(options["x0"]))
            gains = saved["gains"] and Gains(**saved["gains"])
            controller = cls(hard_set, saved["m"], gains=gains, **options)
        controller._restore(saved)
        return controller

    def __reduce__(self) -> tuple[Any, ...]:
        code = (self._hard_set, None) if self._options else (None, self._context.diagram)
        return self._from, (self._content(self._history.snapshot()), *code)

    def __repr__(self) -> str:
        return (
            f"<Controller of {self._ports.x_hat.size} inputs: {self._measurements} measurements, "
            f"{self._skipped} skipped>"
        )
