"""What a run shows of its loop: the signals that play each role, and how they move."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.lag import Lag, measure_lag
from ppdzd_blocks.diagrams.diagnosis.motion import LATE, Motion
from ppdzd_blocks.diagrams.loops.wiring import Part, Path, Wiring
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.results.selection import end_of
from ppdzd_blocks.support.checks import Array

AT_REST = 0.01  # of the distance that x has covered
LOW_GAIN, NOISY_AMPLITUDE = 0.1, 1e-3  # of the scale: what a self-tuning loop does in noise
ROUNDING = 1e-9
NOISE_KINDS = ("Noise", "MultiplicativeNoise", "Quantizer", "Dropout")


class Role(Motion):
    """The channels of the signals that play one role, such as every agent's x, end to end."""

    def __init__(self, run: Result, names: list[str]) -> None:
        super().__init__(run, names)
        self.names, self._run = names, run
        self.places = [(name, i) for name in names for i in range(run[name].shape[1])]

    def label(self, channel: int) -> str:
        """A channel as a message names it: "x[2] (bus 32)"."""
        name, i = self.places[channel]
        named = self._run.info[name].channels if name in self._run.info else ()
        return (
            name + f"[{i}]" * (self._run[name].shape[1] > 1) + (f" ({named[i]})" if named else "")
        )

    def blame(self, channels: Iterable[int]) -> tuple[str, tuple[int, ...]]:
        """The signal of the first of these channels, and those of them that belong to it."""
        places = [self.places[channel] for channel in channels]
        return places[0][0], tuple(i for name, i in places if name == places[0][0])


class Evidence:
    """Roles are found by the wiring, and by the usual names where those are missing.

    Attributes:
        x, g, lam, xi: The roles. All but x may be None.
        amplitude: The size of each input's dither late in the run, or 0 if it is not known.
        tolerance: For each input, the distance that counts as no motion.
        reach: The range that x has covered, in each input's own unit.
        progress: The same for the distance from its start to its end.
    """

    def __init__(self, run: Result) -> None:
        self.run, self.end = run, end_of(run)
        self.wiring = Wiring(run.metadata.get("blocks", {}))
        self.paths = paths = self.wiring.paths
        self.probes = list({p.probe.name: p.probe for p in paths if p.probe}.values())
        self.tunes_itself = any(probe.kind == "FrameProbe" for probe in self.probes)
        self.inputs = self._recorded("x_hat", [path.actuator.signal for path in paths])
        x = self._role("x", [path.actuator.inputs["x"] for path in paths])
        if x is None and not self.inputs:
            raise ValueError(
                "diagnose needs the loop's set point: record it, under the name x if the loop "
                "has no Actuator"
            )
        self.x = x or Role(run, self.inputs)
        duals = list({p.dual.name: p.dual for p in paths if p.dual}.values())
        self.lam = self._role("lambda", [dual.signal for dual in duals])
        self.g = self._role("g", [self._constraints(dual) for dual in duals])
        self.xi = self._role("xi", [path.filter.signal if path.filter else "" for path in paths])
        if self.xi and self.xi.final.size != self.x.final.size:
            self.xi = None

        self.amplitude = self._amplitude()
        # Inputs may have different units, so compare them as multiples of their own dither.
        unit = self.amplitude if self.amplitude.all() else np.ones(self.amplitude.size)
        if self.tunes_itself and "scale" in run and run["scale"][-1].all():
            unit = run["scale"][-1]
        self.unit = unit
        self.reach = (self.x.travel / unit).max() * unit
        self.progress = (np.abs(self.x.final - self.x.trace.values[0]) / unit).max() * unit
        self.tolerance = np.maximum(AT_REST * self.reach, ROUNDING * np.abs(self.x.final))

    @cached_property
    def lag(self) -> Lag | None:
        """The lag of the measurements that the demodulators read."""
        measured: list[str | None] = []
        for path in self.paths[:8]:
            ports = path.demodulator.inputs if path.demodulator else {}
            measured += [self._sampled(ports[port]) for port in ("f", "g") if port in ports]
        names = [name for name in dict.fromkeys(measured) if name]
        names = names or [name for name in ("f", "g") if name in self.run]
        return measure_lag(self.run, self.probes, self.inputs, self.x.names, names)

    @cached_property
    def noisy(self) -> bool:
        """Whether there is a block that adds noise, or the dither leaves much unexplained."""
        if self.averaging or any(part.kind in NOISE_KINDS for part in self.wiring.parts):
            return True
        return self.lag.unexplained > 0.2 if self.lag else not self.probes or self.run.t.size < 200

    @cached_property
    def averaging(self) -> bool:
        """Whether the loop tunes itself and has turned its gain down, as it does in noise."""
        recorded = self.tunes_itself and "gain" in self.run
        if not (recorded and (self.amplitude > NOISY_AMPLITUDE * self.unit).any()):
            return False
        return bool(self.run.mean("gain", last=LATE * self.end)[0] < LOW_GAIN)

    @cached_property
    def drivers(self) -> list[Part]:
        """The sources outside the loop that may still be changing the plant late in the run."""
        signals = [part.inputs.get("w") for part in self.wiring.parts]
        for path in self.paths:
            ports = path.demodulator.inputs if path.demodulator else {}
            signals += [ports.get("f"), ports.get("g")]
        before = self.wiring.upstream(signals, lambda part: part.kind == "Actuator")
        return [part for part in before if not part.inputs and self._changes_late(part)]

    def spans(self) -> list[tuple[Path, slice]]:
        """Each path with its channels of x, if those are known."""
        names = [path.actuator.inputs["x"] for path in self.paths]
        if len(names) == 1:
            return [(self.paths[0], slice(0, self.x.final.size))]
        if not all(name in self.run for name in names):
            return []
        edges = np.cumsum([0, *(self.run[name].shape[1] for name in names)])
        if edges[-1] != self.x.final.size:
            return []
        return [(path, slice(edges[i], edges[i + 1])) for i, path in enumerate(self.paths)]

    def _recorded(self, usual: str, wired: list[str]) -> list[str]:
        maker = self.wiring.makers.get(usual)
        gathered = maker and [*maker.inputs.values()] == wired
        if (
            wired
            and all(name in self.run for name in wired)
            and not (gathered and usual in self.run)
        ):
            return list(dict.fromkeys(wired))
        return [usual] if usual in self.run else []

    def _role(self, usual: str, wired: list[str]) -> Role | None:
        names = self._recorded(usual, wired)
        if usual == "g" and usual in self.run:
            names = [usual]
        return Role(self.run, names) if any(self.run[name].size for name in names) else None

    def _constraints(self, dual: Part) -> str:
        """What a multiplier integrates, from before its filter if that was recorded."""
        signal = dual.inputs["u"]
        maker = self.wiring.makers.get(signal)
        unfiltered = maker.inputs["u"] if maker and maker.kind == "LowPass" else signal
        return unfiltered if unfiltered in self.run else signal

    def _sampled(self, signal: str) -> str | None:
        """A recorded signal that moves in step with this one: itself, or one just before it."""
        maker = self.wiring.makers.get(signal)
        if signal in self.run and not (maker and maker.kind == "Washout"):
            return signal
        if (
            maker
            and len(maker.inputs) == 1
            and maker.kind in ("Washout", "Gain", "Select", "Limits")
        ):
            return self._sampled(*maker.inputs.values())
        return None

    def _amplitude(self) -> Array:
        run, width = self.run, self.x.final.size
        if self.inputs and self.inputs != self.x.names:
            rows = slice(max(int(np.searchsorted(run.t, (1 - LATE) * self.end)) - 1, 0), None)
            applied, x = (
                np.hstack([run.high(name)[rows] for name in names])
                for names in (self.inputs, self.x.names)
            )
            if applied.shape == x.shape:
                return np.maximum((applied - x).max(axis=0), 0)
        given = np.concatenate([[], *(probe.numbers("amplitude") for probe in self.probes)])
        return given if given.size == width else np.full(width, given.max(initial=0))

    def _changes_late(self, source: Part) -> bool:
        start = (1 - 1.5 * LATE) * self.end
        if source.is_probe or source.kind == "Constant":
            return False
        if source.signal in self.run:
            rows = slice(int(np.searchsorted(self.run.t, start)), None)
            low, high = self.run.low(source.signal)[rows], self.run.high(source.signal)[rows]
            return bool(low.size and (high.max(axis=0) > low.min(axis=0)).any())
        return source.kind != "Step" or start < source.numbers("T")[0] < self.end
