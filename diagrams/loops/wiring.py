"""Find the parts of a loop in the plain description of its blocks that every result carries."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppdzd_blocks import blocks as library
from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.support.checks import Array


@dataclass(frozen=True)
class Part:
    """A block. `inputs` and `outputs` give the signal at each port."""

    name: str
    kind: str
    parameters: Mapping[str, Any]
    inputs: Mapping[str, str]
    outputs: Mapping[str, str]

    @property
    def is_probe(self) -> bool:
        return "dither" in self.outputs and "carrier" in self.outputs

    @property
    def is_demodulator(self) -> bool:
        return "carrier" in self.inputs and "f" in self.inputs

    @property
    def is_actuator(self) -> bool:
        return "hard_set" in self.parameters and "x" in self.inputs and "y" in self.outputs

    @property
    def is_integrator(self) -> bool:
        return "hard_set" in self.parameters and "u" in self.inputs

    @property
    def signal(self) -> str:
        return next(iter(self.outputs.values()), self.name)

    def numbers(self, key: str, default: float = 0.0) -> Array:
        """A parameter as a flat array, or the default if the result does not list it."""
        try:
            return np.array(self.parameters.get(key) or default, dtype=float).ravel()
        except (TypeError, ValueError):
            return np.array([default])


@dataclass(frozen=True)
class Path:
    """One actuator, and what moves its x. A part that the loop lacks is None."""

    actuator: Part
    probe: Part | None
    integrator: Part | None
    filter: Part | None
    demodulator: Part | None
    washout: Part | None
    dual: Part | None


class Wiring:
    """The blocks of a diagram, and the paths around its loops."""

    def __init__(self, blocks: Mapping[str, Mapping[str, Any]]) -> None:
        self.parts = [
            Part(name, facts["kind"], facts["parameters"], facts["inputs"], facts["outputs"])
            for name, facts in blocks.items()
        ]
        self.makers = {signal: part for part in self.parts for signal in part.outputs.values()}
        self._delays: dict[str, set[float]] = {}
        actuators = (part for part in self.parts if part.is_actuator and part.kind == "Actuator")
        self.paths = [self._path(actuator) for actuator in actuators]

    def upstream(
        self, signals: Iterable[str | None], stop: Callable[[Part], bool] = lambda _: False
    ) -> list[Part]:
        """The blocks before these signals, nearest first, and none before one that `stop`s."""
        found: dict[str, Part] = {}
        waiting = deque(signals)
        while waiting:
            part = self.makers.get(waiting.popleft() or "")
            if part and part.name not in found:
                found[part.name] = part
                waiting += () if stop(part) else part.inputs.values()
        return list(found.values())

    def delays(self, signal: str) -> set[float]:
        """The total time in `Delay` blocks on each way from a probe to this signal."""
        if signal not in self._delays:
            self._delays[signal] = set()  # which also ends a way that comes round to here
            part = self.makers.get(signal)
            if part and part.is_probe:
                self._delays[signal] = {0.0}
            elif part and not (part.is_integrator or part.is_demodulator):
                own = float(part.numbers("time")[0]) if part.kind == "Delay" else 0.0
                ports = [port for port in part.inputs if not (part.is_actuator and port == "x")]
                before = set().union(*(self.delays(part.inputs[port]) for port in ports))
                self._delays[signal] = {own + time for time in sorted(before)[-8:]}
        return self._delays[signal]

    def _nearest(self, signal: str | None, wanted: Callable[[Part], bool]) -> Part | None:
        def stop(part: Part) -> bool:
            return part.is_probe or part.is_integrator or part.is_demodulator or "g" in part.outputs

        return next(filter(wanted, self.upstream([signal], stop)), None)

    def _path(self, actuator: Part) -> Path:
        probe = self._nearest(actuator.inputs.get("dither"), lambda part: part.is_probe)
        if probe and probe.kind == "FrameProbe":
            carrier = probe.outputs["carrier"]
            users = (p for p in self.parts if p.is_demodulator and p.inputs["carrier"] == carrier)
            return Path(actuator, probe, None, None, next(users, None), None, None)
        integrator = self._nearest(actuator.inputs["x"], lambda part: part.is_integrator)
        direction = integrator.inputs["u"] if integrator else actuator.inputs["x"]
        demodulator = self._nearest(direction, lambda part: part.is_demodulator)
        inputs = demodulator.inputs if demodulator else {}
        return Path(
            actuator,
            probe,
            integrator,
            self._nearest(direction, lambda part: part.kind == "LowPass"),
            demodulator,
            self._nearest(inputs.get("f"), lambda part: part.kind == "Washout"),
            self._nearest(inputs.get("lam"), lambda part: part.is_integrator),
        )


def rebuilt(kind: str, parameters: Mapping[str, Any]) -> Any:
    """A set or a probe of the library from its description, or None for anything else."""
    made = getattr(library, kind, None) if kind in library.__all__ else None
    is_probe = kind.endswith("Probe")
    if not (inspect.isclass(made) and issubclass(made, Block if is_probe else HardSet)):
        return None

    def value(given: Any) -> Any:
        if isinstance(given, Mapping):
            return rebuilt(given["kind"], given)
        if isinstance(given, list):
            return [value(item) for item in given]
        return float(given) if isinstance(given, str) else given  # JSON holds "inf" as text

    try:
        arguments = {key: value(given) for key, given in parameters.items() if key != "kind"}
        return made(*arguments.pop("sets", ()), **arguments)
    except (TypeError, ValueError, KeyError):
        return None
