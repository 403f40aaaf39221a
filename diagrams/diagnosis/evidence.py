"""What a run shows of its loop: the signals that play each role, and what they say together."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.diagrams.diagnosis.motion import BINS, COLOURED, LATE, SIGNIFICANT, TENTH, Motion
from ppdzd_blocks.diagrams.diagnosis.past_dither import PastDither
from ppdzd_blocks.diagrams.diagnosis.response import Response
from ppdzd_blocks.diagrams.loops.cautions import Finding
from ppdzd_blocks.diagrams.loops.wiring import Part, Wiring
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.support.checks import Array

AT_REST, ROUNDING = 0.01, 1e-9  # of the distance that x has covered, and of x itself: no motion
FADING, FADED = 3, 0.02  # a drift with so few changes to go is none, if this share of the dither
LOST = 0.15  # of the distance covered: noise may move x so far, and no further
NOISY, MARGIN = 0.05, 2  # of a swing, if left unexplained; the factor by which rough sizes differ
OFTEN, LATELY = 0.2, 3  # of the stretches: so many shifts are no chance; tenths since a wire moved
OPENING, SETBACKS = 2, 2  # tenths left to the start; later ones in which a descent would not lose
TRAVELS = 1.5  # wanders in a typical tenth: a random walk makes about half of one
LAGS_IN_FRAME = 2  # learnt time constants: a probe that is slowed for them goes up and down in that
OUTSIDE = ("w", "context", "lower", "upper")  # ports by which the problem itself is changed

Found = Finding | None


class Evidence:
    """Roles are found by the wiring, and by the usual names where those are missing.

    Attributes:
        start, span: The time judged. A controller's history has earlier rows too, for scale.
        x, inputs, readings, g, lam, xi: The roles, or None. `readings` begins with `costs` of f.
        amplitude, unit: Each input's late dither, or 0; and the size by which inputs compare.
        reach, tolerance: By input, the range that x has covered, and what counts as no motion.
        response, slopes: How the readings answer the probe, or None; the same if it has slopes.
        frame: The seconds in which the probe tries every input, or 0 if that is not known.
        lags: For each `Optimizer` that learns them, the time constants of f and of each g. None if
            some were not recorded. `lag` is a typical one, or 0.
        members: The blocks by which a team's agents and coordinator report, if it is a team.
    """

    def __init__(self, run: Result) -> None:
        self.run, self.start = run, float(run.metadata.get("judged_from", 0))
        self.wiring = Wiring(run.metadata.get("blocks", {}))
        self.paths, parts = self.wiring.paths, self.wiring.parts
        self.probes = list({p.probe.name: p.probe for p in self.paths if p.probe}.values())
        self.members = [part for part in parts if part.kind in ("PriceLink", "Prices")]
        self.tunes_itself = any(probe.clocked for probe in self.probes) or bool(self.members)
        set_points = [path.actuator.inputs["x"] for path in self.paths]
        usual = ("", "lambda") if self.members and not self.paths else ("x_hat", "x")  # coordinator
        self.inputs = u = self.role([path.actuator.signal for path in self.paths], usual[0])
        if not (x := self.role(set_points, usual[1]) or u):
            raise ValueError("diagnose needs the loop's set point: record it, under the name x")
        self.x, self.span, n = x, x.end - self.start, x.final.size
        self._ports = [path.demodulator.inputs for path in self.paths if path.demodulator]
        f, g = (self._names([self._sampled(p.get(s, "")) for p in self._ports], s) for s in "fg")
        f = [] if any(part.role == "known_cost" for part in parts) else f
        limits = {part.inputs["y"]: part.signal for part in parts if part.role == "limits"}
        g = [limits[name] if limits.get(name) in run else name for name in g]
        self.readings, self.costs = self.role([*f, *g], "", True), sum(run._width(s) for s in f)
        self.g = self.role(["g"] if "g" in run and "g" not in limits else g, "", True)
        self.lam = self.role([path.dual.signal for path in self.paths if path.dual], "lambda")
        xi = None if self.tunes_itself else self.role([path.xi for path in self.paths], "xi")
        self.xi, y = xi if xi and xi.final.size == n else None, self.readings
        if y and (flags := self.port("valid")):
            y.valid &= flags.trace.low.all(axis=1)

        given = np.concatenate([[], *(probe.numbers("amplitude") for probe in self.probes)])
        self.dither = 0 * x.trace.low + (given if given.size == n else given.max(initial=0))
        if u and u is not x and u.final.size == n:
            self.dither = np.maximum(u.trace.high - x.trace.high, x.trace.low - u.trace.low)
        self.amplitude = self.dither[x.rows(LATE)].max(axis=0)
        widths = [n] if len(set_points) == 1 else [run._width(s) for s in set_points if s in run]
        spans = np.split(np.arange(n), np.cumsum(widths, dtype=int)) if sum(widths) == n else []
        self.spans = [*zip(self.paths, spans, strict=False)]  # each path's channels of x
        self.box = np.outer([-1, 1], np.full(n, np.inf))
        for path, own in self.spans:
            if hard_set := path.actuator.rebuilt("hard_set"):
                self.box[:, own] = hard_set.bounds(own.size)
        self.unit, self.frame = self.amplitude, max((p.frame(n) for p in self.probes), default=0)
        self.lags = self._learnt_lags()
        self.lag = usual_lag(self.lags or ())
        self.frame += LAGS_IN_FRAME * self.lag
        if self.lag or any(probe.number("settle") for probe in self.probes):
            for measured in filter(None, (y, self.g)):
                measured.allow_for(self.frame)
        if self.tunes_itself or not self.amplitude.all():  # a changing amplitude is no measure
            width = run["scale"][-1] if "scale" in run else np.ptp(self.box, axis=0)
            self.unit = np.where(np.isfinite(width) & (width > 0), width, max(1, *abs(x.final)))
        self.reach = (x.travel / self.unit).max() * self.unit
        self.tolerance = np.maximum(AT_REST * self.reach, ROUNDING * np.abs(x.final))
        fits = y and self.probes and not self.members
        past = PastDither(self.probes, u or x, x, self.lag) if fits else None
        fit = Response(self.probes, past, u or x, x, y, self.unit) if y and past else None
        self.response = fit if fit and fit.known else None
        self.slopes = fit if fit and fit.aligned else None
        self.unheard: dict[int, float] = {}  # inputs of no proven effect: `no_response` fills it

    def role(self, wired: list[str], usual: str = "", measured: bool = False) -> Motion | None:
        """These signals if all were recorded, or else the one with the usual name."""
        names = [name for name in self._names(wired, usual) if self.run[name].size]
        return Motion(self.run, names, self.start, measured) if names else None

    def port(self, name: str) -> Motion | None:
        """What is recorded at any block's port of this name, such as valid."""
        at = (ports.get(name, "") for p in self.wiring.parts for ports in (p.outputs, p.inputs))
        live = (s for s in at if s in self.run and self.wiring.makers[s].role != "constant")
        return self.role([next(live, "")])

    @cached_property
    def noisy(self) -> bool:
        """Whether there is a block that adds noise, or the dither leaves much unexplained."""
        if any(part.role in ("noise", "quantizer") for part in self.wiring.parts):
            return True
        if not ((fit := self.response) and (y := self.readings)):
            return self.tunes_itself or bool((self.x.roughest < COLOURED * self.x.rough).all())
        least = np.maximum(NOISY * y.scatter**2, (ROUNDING * y.final) ** 2)
        return bool((np.minimum(fit.surface[1][-1], fit.left[-1]) > least).any())

    @cached_property
    def deciding(self) -> dict[int, float]:
        """The readings that decide where x rests, f and each g near 0, with their learnt lags."""
        if not (y := self.readings):
            return {}
        is_cost, learnt = np.arange(y.final.size) < self.costs, np.zeros(y.final.size)
        for lags in self.lags or ():
            learnt = np.maximum(learnt, np.where(is_cost, lags[0], lags[1:].max(initial=0)))
        near = y.recent.max(axis=0) + MARGIN * y.ripple > 0
        return {j: float(learnt[j]) for j in np.flatnonzero(is_cost | near).tolist()}

    def straddles_limits(self) -> bool:
        """Whether a probe that is slowed for a lag accounts for all that g is lately above 0."""
        if not (self.lag and (g := self.g)):
            return False
        lately = np.array([max(g.end - MARGIN * self.frame, 0), g.end])
        return bool((g.between(lately) - self.raised_by_probe(lately) <= MARGIN * g.ripple).all())

    def raised_by_probe(self, edges: Array) -> Array | float:
        """How far a probe that is slowed for a lag lifts each g, on average between these times.

        It is random, so it may keep to one side of x for several frames.
        """
        fit, u, g = self.slopes, self.inputs, self.g
        if not (self.lag and fit and u and g and fit.y.shape[1] == self.costs + g.final.size):
            return 0.0
        earlier = (edges - self.lag).clip(0, u.end)
        dither = (u.between(earlier) - self.x.between(earlier))[0]
        return (dither @ np.median(fit.slopes[..., self.costs :], axis=0)).clip(0)

    @cached_property
    def drifting(self) -> np.ndarray:
        """The inputs that are not at rest late in the run, by more than noise accounts for."""
        x, steady = self.x, abs(self.x.ahead) > FADING * abs(self.x.change)
        distance = np.maximum(x.late_range, abs(x.ahead))
        slow = np.minimum(MARGIN * x.roughest * np.sqrt(TENTH), x.jitter)  # noise, if there is any
        chance = np.maximum(x.wander, slow * self.noisy)
        moves = (distance > self.tolerance) & (x.late_range > SIGNIFICANT * chance)
        if holds := [probe.hold for probe in self.probes if probe.clocked]:
            # It takes the amplitude to be heard, so n readings place x to 1 / sqrt(n) of that.
            blur = self.amplitude / np.sqrt(LATE * self.span / max(holds))
            moves &= x.late_range > np.minimum(blur, MARGIN * self.tolerance)
        if self.tunes_itself and self.noisy:
            near, far = np.sort([MARGIN * self.amplitude, LOST * self.reach], axis=0)
            return x.late_range > np.where(moves, near, np.maximum(far, self.tolerance))
        return moves & (steady | (distance >= FADED * self.amplitude))

    @cached_property
    def sources(self) -> dict[str, np.ndarray]:
        """Each source outside the loop, and the bins in which it changes or may do so."""
        signals = [part.inputs.get(port) for part in self.wiring.parts for port in OUTSIDE]
        signals += [ports.get(port) for ports in self._ports for port in "fg"]
        before = self.wiring.upstream(signals, "actuator")
        return {p.name: self._changes(p) for p in before if not p.inputs and p.role != "probe"}

    def changes(self, limits_only: bool = False) -> np.ndarray:
        """The bins in which the problem, or a limit, changed as the wires or the readings show."""
        changed = np.any([np.zeros(BINS), *self.sources.values()], axis=0)
        if (fit := self.slopes) and (y := self.readings) and len(fit.t) > 1:
            shifts, edges = fit.shifts() * (fit.t[1:, None] > self.start), self.x.bin(fit.t)
            if limits_only:
                shifts = (shifts * (shifts.sum(axis=0) > y.scatter))[:, self.costs :]
            for k in np.flatnonzero(shifts.any(axis=1)):
                changed[edges[k] : edges[k + 1] + 1] = True
        return changed

    @cached_property
    def drivers(self) -> list[str]:
        """What may still be changing the problem late in the run."""
        wired = [name for name, bins in self.sources.items() if bins[-LATELY * TENTH :].any()]
        if wired or not (y := self.readings):
            return wired
        # On a fixed problem x travels only to better the cost, or to meet a constraint.
        x, costs = self.x, np.diff(y.tenths[OPENING:, : self.costs].sum(axis=1))
        pace = np.median(np.abs(np.diff(x.tenths[OPENING:], axis=0)), axis=0)
        travels = pace > np.max([self.amplitude / MARGIN, self.tolerance, TRAVELS * x.wander], 0)
        over = (y.local[OPENING * TENTH :] > y.scatter / MARGIN)[:, self.costs :].any()
        follows = travels.any() and min((costs >= 0).sum(), (costs <= 0).sum()) >= SETBACKS
        follows &= self.costs > 0 and (self.tunes_itself or not over)
        return ["the plant"] * bool(follows or self.changes()[BINS // 2 :].mean() > OFTEN)

    def _learnt_lags(self) -> list[Array] | None:
        if not self.tunes_itself or any(probe.number("settle") for probe in self.probes):
            return []
        told = self.run.metadata.get("time_constants", {})  # a controller keeps only the latest
        signals = filter(None, (part.outputs.get("time_constant") for part in self.wiring.parts))
        found = [self.run[s][-1] if s in self.run else told.get(s) for s in signals]
        return None if any(lags is None for lags in found) else [*map(np.array, found)]

    def _names(self, wired: list[str], usual: str) -> list[str]:
        maker = self.wiring.makers.get(usual)
        gathered = maker and [*maker.inputs.values()] == wired and usual in self.run
        if wired and all(name in self.run for name in wired) and not gathered:
            return list(dict.fromkeys(wired))
        return [usual] if usual in self.run else []

    def _sampled(self, signal: str) -> str:
        """The measurement as it was last recorded on its way to this signal."""
        maker = self.wiring.makers.get(signal)
        hidden = maker and (signal not in self.run or maker.role == "washout")
        if maker and hidden and len(maker.inputs) == 1 and maker.role != "plant":
            return self._sampled(*maker.inputs.values())
        return signal

    def _changes(self, source: Part) -> np.ndarray:
        if source.signal not in self.run and source.role not in ("constant", "step"):
            return np.ones(BINS, dtype=bool)
        times = source.numbers("T")
        if source.signal in self.run:
            low, high = self.run.low(source.signal), self.run.high(source.signal)
            times = self.run.t[1:][((high[1:] > low[:-1]) | (low[1:] < high[:-1])).any(axis=1)]
        return np.isin(range(BINS), self.x.bin(times[(self.start < times) & (times < self.x.end)]))


def usual_lag(lags: Iterable[ArrayLike]) -> float:
    """The median of the time constants that are not 0, since a faint channel's may be far off."""
    every = np.concatenate([[], *lags])
    return float(np.median(every[every > 0])) if every.any() else 0.0


def worst_first(faulty: np.ndarray, size: Array) -> list[int]:
    return sorted(np.flatnonzero(faulty).tolist(), key=lambda channel: -size[channel])


def seconds(time: float) -> str:
    """A time in words, to three digits."""
    return f"{time:,.0f} s" if time >= 100 else f"{time:.3g} s"
