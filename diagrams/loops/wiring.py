"""Find the parts of a loop, by their roles, in the description of its blocks that a result has."""

import inspect
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ppdzd_blocks import blocks as library
from ppdzd_blocks.blocks.sets.hard_set import HardSet
from ppdzd_blocks.model.block import Block
from ppdzd_blocks.support.checks import Array

# Release 1 stored no roles. Its blocks, and users' that declare none, are known by these marks.
BY_KIND = {
    "Actuator": "actuator", "LowPass": "filter", "Washout": "washout", "Delay": "delay",
    "Noise": "noise", "MultiplicativeNoise": "noise", "Quantizer": "quantizer",
    "Constant": "constant", "Step": "step", "DualUpdate": "multiplier",
}  # fmt: skip
BY_PORTS = {
    "probe": {"out dither", "out carrier"},
    "demodulator": {"in carrier", "in f"},
    "plant": {"in x", "out g"},
    "integrator": {"in u", "has hard_set"},
}
LANDMARKS = ("probe", "integrator", "demodulator", "plant", "actuator")  # where a search ends


class Part(NamedTuple):
    """A block. `kind` is its nearest class in the library, and each port gives its signal."""

    name: str
    kind: str
    role: str
    parameters: Mapping[str, Any]
    inputs: Mapping[str, str]
    outputs: Mapping[str, str]

    @property
    def signal(self) -> str:
        return next(iter(self.outputs.values()), self.name)

    @property
    def clocked(self) -> bool:
        """Whether this is the probe of a loop that tunes itself, and counts time in samples."""
        return "settle" in self.parameters

    @property
    def hard_set(self) -> HardSet | None:
        """Its set, if that is one of the library's."""
        facts = self.parameters.get("hard_set")
        return rebuilt(facts["kind"], facts) if isinstance(facts, dict) else None

    def frame(self, n: int) -> float:
        """About the seconds that this clocked probe takes to try n inputs both ways."""
        period, delay, settle = (self.numbers(key)[0] for key in ("period", "delay", "settle"))
        return float(2 * (n + 1) * (period + settle) + delay * period)

    def numbers(self, key: str, default: float = 0.0) -> Array:
        """A parameter as a flat array, or the default if the result does not list it."""
        try:
            return np.array(self.parameters.get(key) or default, dtype=float).ravel()
        except (TypeError, ValueError):
            return np.array([default])


class Path(NamedTuple):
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
        self.parts = [_part(name, facts) for name, facts in blocks.items()]
        self.makers = {signal: part for part in self.parts for signal in part.outputs.values()}
        paths = [self._path(part) for part in self.parts if part.role == "actuator"]
        self.paths = [path for path in paths if path.probe or path.integrator] or paths

    def upstream(self, signals: Iterable[str | None], *stops: str) -> list[Part]:
        """The blocks before these signals, nearest first, and none before one of these roles."""
        found: dict[str, Part] = {}
        waiting = deque(signals)
        while waiting:
            part = self.makers.get(waiting.popleft() or "")
            if part and part.name not in found:
                found[part.name] = part
                waiting += () if part.role in stops else part.inputs.values()
        return list(found.values())

    def _nearest(self, signal: str | None, *roles: str) -> Part | None:
        return next((p for p in self.upstream([signal], *LANDMARKS) if p.role in roles), None)

    def _path(self, actuator: Part) -> Path:
        probe, x = self._nearest(actuator.inputs.get("dither"), "probe"), actuator.inputs["x"]
        if probe and probe.clocked:
            demodulator, dual = self._nearest(x, "demodulator"), self._nearest(x, "multiplier")
            return Path(actuator, probe, None, None, demodulator, None, dual)
        integrator = self._nearest(x, "integrator", "set_point")
        direction = integrator.inputs.get("u") if integrator else x
        smooth, mixer = (self._nearest(direction, role) for role in ("filter", "demodulator"))
        washout = mixer and self._nearest(mixer.inputs.get("f"), "washout")
        dual = mixer and self._nearest(mixer.inputs.get("lam"), "integrator", "multiplier")
        return Path(actuator, probe, integrator, smooth, mixer, washout, dual)


def _part(name: str, facts: Mapping[str, Any]) -> Part:
    kind, listed = facts.get("base", facts["kind"]), ("parameters", "inputs", "outputs")
    words = zip(("has", "in", "out"), listed, strict=True)
    marks = {f"{word} {key}" for word, part in words for key in facts[part]}
    guess = BY_KIND.get(kind) or next((role for role in BY_PORTS if BY_PORTS[role] <= marks), "")
    return Part(name, kind, facts.get("role") or guess, *(facts[part] for part in listed))


def rebuilt(kind: str, parameters: Mapping[str, Any]) -> Any:
    """A set or a probe of the library from its description, or None for anything else."""
    made = getattr(library, kind, None) if kind in library.__all__ else None
    base = Block if getattr(made, "role", "") == "probe" else HardSet
    if not (inspect.isclass(made) and issubclass(made, base)):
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
