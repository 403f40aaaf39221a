"""The `Optimizer`'s set point and multipliers."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.layout import AdaptiveBlock, Layout, zeros
from ppdzd_blocks.blocks.adaptive.signals import SUSPECT, Bounds, Pace, Report, has_verdict
from ppdzd_blocks.blocks.adaptive.steering.projection import (
    projection,
    projection_data,
    projection_failed,
)
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.blocks.sets.hard_set import Box, HardSet
from ppdzd_blocks.linalg import copy
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import Kernel, compiled_if, kernel, status
from ppdzd_blocks.model.records import Record, Table, Vector
from ppdzd_blocks.model.timing import snap
from ppdzd_blocks.support.checks import Array


class Destinations(Record):
    """The places that x may be sent to."""

    target: Vector
    anchor: Vector
    haven: Vector
    refuge: Vector  # the fallback, with no entries if there is none


class Reasons(Record):
    """What may keep x from the target."""

    report: Table[Report]
    warming: bool
    rest: bool
    lost: float
    enable: bool
    due: bool
    probes: float
    rounds: float
    pace: Pace
    silence: float


@kernel
def _choose(why: Reasons, to: Destinations, is_whole: Vector, x: Vector) -> bool:
    """Write where x should be. Returns whether to probe there."""
    suspect, uses, trouble = has_verdict(why.report, SUSPECT), 0.0, max(why.lost, why.silence)
    for report in why.report:
        uses = max(uses, report.uses)
        trouble = max(trouble, report.streak if suspect else 0.0)
    uses = min(uses, why.rounds + 1)  # a slow sensor has to answer the first probes too
    resting = why.warming or why.rest or suspect
    fleeing = to.refuge.size > 0 and trouble >= th.FALLBACK_AFTER
    if fleeing:
        copy(to.refuge, x)
    elif why.rest:
        copy(to.haven, x)
    elif resting or why.lost > 0 or uses < why.probes or why.pace.waiting:
        copy(to.anchor, x)
    else:
        copy(to.target, x)
        share = 1 / max(1.0, why.pace.time)  # the whole step takes one lag
        for i in range(x.size if why.pace.lagging else 0):
            x[i] = to.anchor[i] + share * (x[i] - to.anchor[i])
    for i in range(0 if fleeing else x.size):
        x[i] = to.target[i] if is_whole[i] else x[i]
    return why.enable and not resting and not fleeing


class Movement(Record):
    """How far x may go from where it is held."""

    held: Vector
    box: Bounds
    max_move: Vector
    is_whole: Vector
    dwell: float  # the least samples between two changes of an input that takes whole numbers
    unchanged: Vector  # the samples since each input last changed


@kernel
def _limit_move(move: Movement, share: float, x: Vector) -> None:
    """Go at most this share of the way from `held` to x, and at most `max_move`, within the box.

    An input that takes whole numbers may always change by 1, once it has dwelt for long enough.
    """
    held, box, may_move = move.held, move.box, share > 0
    for i in range(x.size):
        x[i] = clip(x[i], box.lower[i], box.upper[i])
        if share * abs(x[i] - held[i]) > move.max_move[i] and not move.is_whole[i]:
            share = move.max_move[i] / abs(x[i] - held[i])
    for i in range(x.size):
        if move.is_whole[i]:
            free = may_move and move.unchanged[i] >= move.dwell
            most = max(move.max_move[i] // 1, 1.0) if free else 0.0
            x[i] = clip(x[i], held[i] - most, held[i] + most)
        elif share < 1:
            x[i] = held[i] + share * (x[i] - held[i])
        x[i] = clip(x[i], box.lower[i], box.upper[i])


@functools.cache
def _set_point(project: Kernel) -> Kernel:
    @compiled_if(project)
    def evaluate(
        why: Reasons,
        to: Destinations,
        move: Movement,
        limits: Vector,
        aim: Vector,
        x: Vector,
        probing: Vector,
    ) -> int:
        probing[0] = _choose(why, to, move.is_whole, x)
        copy(x, aim)
        # The anchor follows the actuator, which an operator may have moved out of the hard set.
        if limits.size and status(project(aim, limits, x)):
            return 1
        _limit_move(move, 1.0 if why.enable and why.due else 0.0, x)
        return 0

    return evaluate


class SetPoint(AdaptiveBlock):
    """Goes to the step's target, unless there is a reason to wait.

        x = target, or the anchor, or the fallback; at most `max_move` from the last x

    It rests, with no probe, at the start and after a suspect or a missing reading.

    Ports:
        target, box: From the step.
        anchor, report: From the model.
        warming: 1 while the noise is still unknown.
        rest, haven, lost, rounds: From the fence.
        enable: 0 holds x, with no probe.
        due: From the probe: 0 while an input is being held to settle.
        pace, silence: From the lag, and from the frames.
        x: The set point.
        probing: Whether to add a probe to it.
        dwelt: 1 for each input that has been unchanged for `dwell`.

    Args:
        layout: The sizes.
        x0: The start.
        max_move: The most by which each input changes in one step.
        fallback: Where to go while the readings cannot be trusted, or None to stay.
        probes: How many probes must be answered before the first step.
        hard_set: What x never leaves, even if an actuator has.
        dwell: The least seconds between two changes of an input that takes whole numbers.
    """

    reads = "target box anchor report warming rest haven lost rounds enable due pace silence"
    writes = "x probing dwelt"
    optional = ("pace", "silence")
    states = ("held", "unchanged")
    role = "set_point"

    def __init__(
        self,
        layout: Layout,
        x0: ArrayLike,
        max_move: ArrayLike,
        fallback: ArrayLike | None,
        probes: int,
        hard_set: HardSet | None = None,
        dwell: float = 0.0,
        **options: Any,
    ) -> None:
        self.x0, self.max_move, self.probes = x0, max_move, probes
        self.hard_set = Box(-np.inf, np.inf) if hard_set is None else hard_set
        self.dwell = math.ceil(snap(dwell) / snap(layout.period)) if dwell else 0
        self.evaluate = _set_point(projection(self.hard_set))
        self.refuge = np.zeros(0) if fallback is None else fallback
        super().__init__(layout, **options)

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        return {
            "held": self.x0,
            "unchanged": np.full(self.layout.n, self.dwell),
            "aim": self.x0,
            "limits": projection_data(self.hard_set, self.scale),
        }

    @staticmethod
    @kernel
    def evaluate_state(unchanged: Vector, dwell: Vector, dwelt: Vector) -> None:
        for i, samples in enumerate(unchanged):
            dwelt[i] = samples >= dwell[0]

    @staticmethod
    @kernel
    def update(x: Vector, held: Vector, unchanged: Vector) -> None:
        for i in range(x.size):
            unchanged[i] = unchanged[i] + 1 if x[i] == held[i] else 1.0
        copy(x, held)

    def explain(self, status: int, arrays: Mapping[str, Array]) -> str:
        return projection_failed(self.hard_set)

    def icon(self) -> str:
        return r"x\leftarrow x^*"


class Multipliers(AdaptiveBlock):
    """Follows the step's multipliers: quickly without noise, and slowly with it.

        lam += rate (p - lam)

    Ports:
        multipliers, binding: From the step.
        variance, report, fresh: The noise, the filter's report, and whether a measurement is in.
        lam: One for each finite lower limit, then one for each finite upper limit.
        weights: One for each measurement, negative at its lower limit.
        active: `binding`, as it last was.

    Args:
        layout: The sizes.
        low, high: The limits on the measurements.
    """

    reads, writes = "multipliers binding variance report fresh", "lam weights active"
    states = ("signed", "bound")
    role = "multiplier"

    def __init__(self, layout: Layout, low: Array, high: Array, **options: Any) -> None:
        side, self.source = np.nonzero(np.abs([low, high]) < th.MISSING)
        self.sign = 2.0 * side - 1
        super().__init__(layout, **options)

    def _width(self, port: str) -> int | str:
        return self.source.size if port == "lam" else super()._width(port)

    def arrays(self, run: Setup) -> Mapping[str, Any]:
        return zeros(signed=self.layout.m, bound=self.layout.m + self.layout.n)

    @staticmethod
    @kernel
    def evaluate(
        source: Vector,
        sign: Vector,
        signed: Vector,
        bound: Vector,
        lam: Vector,
        weights: Vector,
        active: Vector,
    ) -> None:
        for j in range(lam.size):
            lam[j] = max(0.0, sign[j] * signed[int(source[j])])
        copy(signed, weights)
        copy(bound, active)

    @staticmethod
    @kernel
    def update(
        multipliers: Vector,
        binding: Vector,
        variance: Vector,
        report: Table[Report],
        fresh: Vector,
        signed: Vector,
        bound: Vector,
    ) -> None:
        if not fresh[0]:
            return
        for j in range(signed.size):
            noisy = min(variance[j + 1] / (report[j + 1].S + th.TINY), 1.0)
            rate = th.QUIET_DUAL_RATE + (th.NOISY_DUAL_RATE - th.QUIET_DUAL_RATE) * noisy
            signed[j] += rate * (multipliers[j] - signed[j])
            if abs(signed[j]) < th.TINY:
                signed[j] = 0.0
        copy(binding, bound)

    def icon(self) -> str:
        return r"\lambda\leftarrow p"
