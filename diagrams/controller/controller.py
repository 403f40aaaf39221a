"""A loop that the user runs: ask for an input, apply it, tell what was measured."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.control.limits import Limits
from ppdzd_blocks.blocks.plants.plant import Plant
from ppdzd_blocks.blocks.probes.waves import CodeProbe
from ppdzd_blocks.blocks.sets.hard_set import HardSet, require_set
from ppdzd_blocks.diagrams.controller import checkpoint
from ppdzd_blocks.diagrams.loops.gains import Gains
from ppdzd_blocks.diagrams.loops.paper import centralized
from ppdzd_blocks.diagrams.loops.tuning import self_tuning, starting_point
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.run.stepper import Stepper
from ppdzd_blocks.support.checks import Array, count, positive, positive_number, vector
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Controller"]

LARGEST_MEASUREMENT = 1e40  # beyond it a value is a fault code, whose powers would overflow


def _outside(x: Array) -> NoReturn:
    raise RuntimeError("a Controller's plant is outside the diagram")


class Controller:
    """The `self_tuning` loop, or with `gains` the `centralized` one, a measurement at a time.

        u = controller.ask()
        controller.tell(*measure(u))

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
        self._hard_set = require_set(hard_set)
        plant = Plant(_outside, hard_set.width or vector("x0", x0).size, m)
        sizes = {"amplitude": amplitude, "scale": scale, "max_move": max_move}
        sides = None if limits is None else Limits.from_pair(limits)
        options: dict[str, Any] = {
            **{key: None if size is None else positive(key, size) for key, size in sizes.items()},
            "x0": starting_point(plant, hard_set, x0),
            "period": positive_number("period", period),
            "resolution": positive("resolution", resolution, zero=True),
            "delay": count("delay", delay),
            "settle": positive_number("settle", settle, zero=True),
            "maximize": bool(maximize),
            "limits": None if sides is None else (sides.lower, sides.upper),
        }
        if gains is None:
            loop = self_tuning(plant, hard_set, **options)
        else:
            loop = _with_gains(plant, hard_set, gains, **options)
        self._options, self._gains = options, gains
        try:
            self._stepper = stepper = Stepper(loop, options["period"])
        except DiagramError as error:  # the engine's step is this period
            text = re.sub(r"\bdt\b", "period", str(error).replace(", or leave dt out", ""))
            raise DiagramError(text) from None
        self._u, self._f, self._g = (stepper.array("plant", port) for port in ("x", "f", "g"))
        self._x = stepper.array("x" if gains else "primal", "y")
        self._lambda = stepper.array(*(("lambda", "state") if gains else ("dual", "lam")))
        self._asked, self._measurements, self._skipped = False, 0, 0

    @property
    def x(self) -> Array:
        """The set point: the best input known, without the probe."""
        self._stepper.prepare()
        return self._x.copy()

    @property
    def multipliers(self) -> Array:
        """The multipliers, lambda: what relaxing each constraint by one unit is worth."""
        return np.maximum(self._lambda, 0)

    @property
    def measurements(self) -> int:
        """How many measurements have been taken in."""
        return self._measurements

    @property
    def skipped(self) -> int:
        """How many measurements were missing or not finite."""
        return self._skipped

    def ask(self) -> Array:
        """The next input to apply. It stays the same until `tell`."""
        self._stepper.prepare()
        self._asked = True
        return self._u.copy()

    def tell(self, f: float | None, g: ArrayLike | None = None) -> None:
        """Take the measurement that follows the input from `ask`.

        If f or any of g is None, NaN, masked or beyond 1e40, the measurement is skipped and
        counted, and its input will be asked for again.

        Raises:
            ValueError: f is not one number, or g is not m numbers. Nothing has changed.
            RuntimeError: There has been no `ask` since the last measurement.
        """
        cost = f if isinstance(f, float) else _numbers("f", f, 1)[0]
        values = _numbers("g", g, self._g.size)
        usable = abs(cost) < LARGEST_MEASUREMENT and _all_usable(values)
        if usable and not self._asked:
            raise RuntimeError(
                "this measurement answers no input: call ask(), apply its input, and then tell()"
            )
        if usable:
            self._f[0], self._g[:] = cost, values
            self._stepper.step()
            self._asked = False
            self._measurements += 1
            return
        self._skipped += 1
        if self._asked and self._options["delay"] and self._gains is None:
            # Earlier inputs are still on their way, so time must move on without this measurement.
            states = {**self._stepper.snapshot(), "probe/lost": np.ones(1)}
            self._stepper.restore(states, self._stepper.steps)
            self._stepper.step()
            self._asked = False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that the controller knows to a file. A failed write leaves the old file."""
        content = {
            "hard_set": checkpoint.describe_set(self._hard_set, self._u.size),
            "m": self._g.size,
            "options": self._options,
            "gains": self._gains and dataclasses.asdict(self._gains),
            "asked": self._asked,
            "measurements": self._measurements,
            "skipped": self._skipped,
            "steps": self._stepper.steps,
            "states": self._stepper.snapshot(),
        }
        checkpoint.write(path, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, hard_set: HardSet | None = None) -> Controller:
        """A controller that goes on exactly as the saved one would have.

        Args:
            path: A file from `save`.
            hard_set: The same set again. Needed only for a class of your own.

        Raises:
            ValueError: The file is not a checkpoint, is damaged, or is from a later release.
        """
        saved = checkpoint.read(path)
        try:
            return cls._from(saved, hard_set)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"cannot resume from {path}: {cause}") from error

    @classmethod
    def _from(cls, saved: Mapping[str, Any], given: HardSet | None) -> Controller:
        options = saved["options"]
        hard_set = checkpoint.choose_set(saved["hard_set"], given, len(options["x0"]))
        gains = saved["gains"] and Gains(**saved["gains"])
        controller = cls(hard_set, saved["m"], gains=gains, **options)
        states = {key: vector(key, value) for key, value in saved["states"].items()}
        controller._stepper.restore(states, count("steps", saved["steps"]))
        if not gains:
            _require_indices(states)
        controller._asked = bool(saved["asked"])
        controller._measurements = count("measurements", saved["measurements"])
        controller._skipped = count("skipped", saved["skipped"])
        return controller

    def __repr__(self) -> str:
        return (
            f"<Controller of {self._u.size} inputs: {self._measurements} measurements, "
            f"{self._skipped} skipped>"
        )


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
    return centralized(plant, hard_set, probe=probe, gains=gains, **options)


def _require_indices(states: Mapping[str, Array]) -> None:
    """Compiled code uses these states as indices, unchecked."""
    rows, late = states["probe/progress"].size, max(1, states["probe/line"].size)
    ranges = {"probe/row": (0, rows), "probe/line": (-1, rows), "probe/place": (0, late)}
    for key, (low, high) in {**ranges, "noise/frames": (0, np.inf)}.items():
        if np.any((states[key] < low) | (states[key] >= high)):
            raise ValueError(f"its state {key} is out of range")


def _all_usable(values: Array) -> bool:
    if values.size > 32:
        return bool(np.abs(values).max() < LARGEST_MEASUREMENT)
    return sum(map(abs, values.tolist())) < LARGEST_MEASUREMENT  # faster on a short list


def _numbers(name: str, value: Any, size: int) -> Array:
    """Flat float64, with NaN for whatever is missing."""
    if value is None:
        return np.full(size, np.nan)
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.dtype.kind not in "fiubO":
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} is {value!r}: give real numbers, or None if missing") from None
    if array.size != size:
        wanted = "one number" if name == "f" else f"m = {size}, or None if they are missing"
        raise ValueError(f"{name} has {array.size} values: give {wanted}")
    return array.ravel()
