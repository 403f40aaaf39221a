"""A Functional Mock-up Unit as a plant: a model exported from Simulink, Modelica or EnergyPlus."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.plants.fmu.instance import SAME_TIME, Instance
from ppdzd_blocks.blocks.plants.fmu.values import (
    NOT_NUMBERS,
    REAL,
    declared,
    size_of,
    start_value,
)
from ppdzd_blocks.blocks.plants.wrapping import SamplingWatch, _ModelPlantBlock, at_start, require
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.signals import SignalInfo, in_units
from ppdzd_blocks.model.timing import Timing
from ppdzd_blocks.support.checks import Array, positive_number, vector
from ppdzd_blocks.support.errors import DiagramError, choices

__all__ = ["FMUPlant"]

MISSES_PROBE = 21


class FMUPlant(_ModelPlantBlock):
    """An FMI 2 or FMI 3 co-simulation FMU as a dynamic plant. It needs FMPy.

        y    = the monitored variables
        f, g = measure(y, x)        or, with a disturbance,        f, g = measure(y, x, w)

    The FMU holds its inputs over each step, and answers new ones only by taking that step. So y is
    its value at the present time, except in a step that starts with new inputs, where y is its
    value at that step's end. An FMU that needs a fixed step reads its inputs only once a step, and
    the run fails if it misses most of the probe that way.

    Each run has its own instance. An FMU is native code: run only those that you trust.

    Ports:
        x: The controls. Their number is the attribute `n`.
        w: The disturbances, if there are any.
        f: The cost: one number, or one per agent in a decentralized loop.
        g: The m constraints, met when g <= 0.
        y: The monitored variables, for scopes.

    Args:
        path: The .fmu file, or the folder that it was unpacked to.
        measure: Returns (f, g), as for `DynamicPlant`.
        m: The number of constraints.
        controls: The names of the real inputs or tunable parameters that make up x. An array
            counts once for each element, as it does in y and w.
        monitored: The names of the variables that make up y: outputs, or any other numbers.
        disturbance: The names of the inputs or tunable parameters that make up w.
        step: The longest communication step in seconds, or the only one if the FMU needs a fixed
            step. By default, the one that the FMU suggests.
        start_values: Parameters and other start values, by name. An array takes one number for
            all its elements, or one for each. A pair (value, unit) is in one of its display units.
        start_time: The FMU's own time at t = 0, in seconds.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        measure: Callable[..., Any],
        m: int,
        *,
        controls: Iterable[str],
        monitored: Iterable[str],
        disturbance: Iterable[str] = (),
        step: float | None = None,
        start_values: Mapping[str, Any] | None = None,
        start_time: float = 0.0,
        **options: Any,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DiagramError(f"path is {path!r}: give the path of an .fmu file")
        self._path = os.path.abspath(path)
        self.path = os.fspath(path)
        self._description = description = _describe(self._path)
        x = _find(description, "controls", controls, _is_control)
        w = _find(description, "disturbance", disturbance, _is_input)
        self._driven, self._monitored = (
            x + w,
            _find(description, "monitored", monitored, _is_number),
        )
        if not x or not self._monitored:
            raise DiagramError("give at least one name in controls, and one in monitored")
        self.controls, self.disturbance, self.monitored = (
            tuple(variable.name for variable in group) for group in (x, w, self._monitored)
        )
        if not isinstance(start_values, Mapping | None):
            raise DiagramError(f"start_values is {start_values!r}: give a dict of values by name")
        self.start_values = dict(start_values or {})
        started = _find(description, "start_values", self.start_values, _has_start)
        keys = [(variable.type, variable.valueReference) for variable in self._driven + started]
        for variable, key in zip(self._driven + started, keys, strict=True):
            if keys.count(key) > 1:
                raise DiagramError(
                    f"{variable.name} is set twice: name it once among controls, disturbance and "
                    "start_values"
                )
        self._starts = {v.name: start_value(v, self.start_values[v.name]) for v in started}
        self.step, self._fixed = _step(description, step)
        if vector("start_time", start_time).size != 1:
            raise DiagramError(f"start_time is {start_time!r}: give one number")
        self.start_time = float(np.ravel(start_time)[0])
        self._instance: Instance | None = None
        n, k, outputs = (sum(map(size_of, group)) for group in (x, w, self._monitored))
        super().__init__(measure, n, m, y=("y", outputs), w=k, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        self._instance, self._watch = None, SamplingWatch(self.n)
        self._time = self._begin = 0.0  # where the FMU is, and where the present step began
        self._held, self._y = np.zeros(0), np.zeros(0)
        self._end = math.inf if run.T is None else run.T
        if self._fixed and run.T is not None:
            self._end = math.ceil(run.T / self._fixed * (1 - 1e-12)) * self._fixed
        return self._scratch()

    def timing(self, run: Setup) -> Timing:
        if self.step is None:
            return Timing()
        if self._fixed:
            return Timing(step=self.step, every=((self.step, 0),))
        reason = f"would exceed the FMU's step of {self.step:g}"
        return Timing(step=self.step, limit=self.step, reason=reason)

    def evaluate(
        self,
        t: float,
        dt: float,
        t_mid: float,
        x: Array,
        w: Array,
        own: Array,
        y: Array,
        f: Array,
        g: Array,
        got: Array,
    ) -> int:
        u, length = np.concatenate([x, w]), self._fixed or dt
        begin = math.floor(t_mid / length) * length if self._fixed else t_mid - dt / 2
        fmu = self._instance or self._start(u)
        if self._fixed:
            self._watch.offered(x)
            if begin > self._begin and self._watch.misses(self._held[: self.n]):
                return MISSES_PROBE
        self._begin = begin
        if self._time < begin - length * SAME_TIME:
            self._advance(fmu, begin)
        free = self._time < begin + length / 2 < self._end and at_start(t, begin, length)
        if free and not np.array_equal(u, self._held):
            self._held = u
            fmu.set(u)
            self._advance(fmu, begin + length)
        y[:] = self._y
        return self._measured(y, self._held[: self.n], self._held[self.n :], own, f, g, got)

    def _start(self, u: Array) -> Instance:
        fmu = Instance(self._path, self._description, self._driven, self._monitored)
        self._instance, self._held = fmu, u
        stop = self.start_time + self._end if self._end < math.inf else None
        fmu.start(self.start_time, stop, self._starts, u)
        self._y = fmu.get()
        return fmu

    def _advance(self, fmu: Instance, to: float) -> None:
        to = min(to, self._end)
        fmu.advance(self.start_time + self._time, self._fixed or to - self._time)
        self._time, self._y = to, fmu.get()

    def teardown(self) -> None:
        fmu, self._instance = self._instance, None
        if fmu is not None:
            fmu.close()

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        if status == MISSES_PROBE:
            return SamplingWatch.explain(self._fixed)
        return super().explain(status, arrays)

    def describe(self, port: str, run: Setup) -> SignalInfo:
        if port != "y":
            return SignalInfo()
        units = [declared(v, "unit") or "" for v in self._monitored for _ in range(size_of(v))]
        channels = [
            variable.name + (str([i + 1 for i in index]) if index else "")
            for variable in self._monitored
            for index in np.ndindex(variable.shape or ())
        ]
        return SignalInfo(channels=tuple(channels)).overridden(in_units(units))

    def icon(self) -> str:
        return r"\mathrm{FMU}"


def _describe(path: str) -> Any:
    """The FMU's model description, if this machine can run it. None of its code is loaded."""
    fmpy = require("fmpy", "FMUPlant", "fmpy")
    if not os.path.exists(path):
        raise FileNotFoundError(f"there is no FMU at {path}")
    try:
        description, flaws = _read(fmpy, path)
        platforms = fmpy.supported_platforms(path)
    except OSError:
        raise
    except Exception as error:
        raise DiagramError(f"{path} is not a valid FMU ({error}): export it again") from error
    if description.fmiVersion == "1.0" or description.coSimulation is None:
        kind = "an FMI 1" if description.fmiVersion == "1.0" else "not a co-simulation"
        raise DiagramError(f"{path} is {kind} FMU: export it for FMI 2 or 3 co-simulation")
    # FMPy's list of platforms leaves out some that it can load, so only a known one is refused.
    if fmpy.platform not in platforms and fmpy.platform_tuple.startswith("x86"):
        remedy = "build it with `fmpy compile`" if "c-code" in platforms else "export it for that"
        raise DiagramError(
            f"{path} has no binary for {fmpy.platform} (it has {', '.join(platforms) or 'none'}): "
            f"{remedy}"
        )
    if flaws:
        warnings.warn(
            f"the description of {path} does not keep to the FMI standard, and is used as it is. "
            f"The first of {len(flaws)} findings: {flaws[0]}",
            stacklevel=4,
        )
    return description


def _read(fmpy: Any, path: str) -> tuple[Any, list[str]]:
    """The description, and what is wrong with it. Many tools' exports have harmless flaws."""
    try:
        return fmpy.read_model_description(path), []
    except fmpy.model_description.ValidationError as error:
        return fmpy.read_model_description(path, validate=False), error.problems


def _is_number(variable: Any) -> bool:
    return variable.type not in NOT_NUMBERS


def _is_input(variable: Any) -> bool:
    tunable = variable.causality == "parameter" and variable.variability == "tunable"
    return _is_number(variable) and (variable.causality == "input" or tunable)


def _is_control(variable: Any) -> bool:
    return _is_input(variable) and variable.type in REAL


def _has_start(variable: Any) -> bool:
    fixed = variable.variability == "constant" or variable.causality == "structuralParameter"
    return variable.causality == "input" or (not fixed and variable.initial in ("exact", "approx"))


def _find(description: Any, role: str, names: Any, suits: Callable[[Any], bool]) -> list[Any]:
    """The variables of these names, or an error that lists those that would do."""
    known = {variable.name: variable for variable in description.modelVariables}
    names = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    for name in names:
        found = known.get(name) if isinstance(name, str) else None
        if found is not None and suits(found):
            continue
        first = {"monitored": "output", "start_values": "parameter"}.get(role, "input")
        suitable = sorted(filter(suits, known.values()), key=lambda v: v.causality != first)
        problem = (
            f"the FMU has no variable {name!r}"
            if found is None
            else f"{name!r} is a {found.variability} {found.type} {found.causality} of the FMU"
        )
        raise DiagramError(
            f"{problem}, so it cannot be in {role}: {choices(name, [v.name for v in suitable])}"
        )
    return [known[name] for name in names]


def _step(description: Any, step: float | None) -> tuple[float | None, float]:
    """The longest step, and the same again if it is the only one allowed, or else 0."""
    interface = description.coSimulation
    internal = float(getattr(interface, "fixedInternalStepSize", None) or 0)
    if step is None:
        step = float(getattr(description.defaultExperiment, "stepSize", None) or internal) or None
    fixed = bool(internal) or not interface.canHandleVariableCommunicationStepSize
    if step is None:
        if fixed:
            raise DiagramError("the FMU needs a fixed step and suggests none: give step=")
        return None, 0.0
    step = positive_number("step", step)
    if internal and not math.isclose(step, round(step / internal) * internal):
        raise DiagramError(f"step is {step:g}: give a multiple of the FMU's own, {internal:g} s")
    return step, step * fixed
