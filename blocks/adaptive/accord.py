"""Multipliers on which several optimisers agree without talking."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.adaptive import thresholds as th
from ppdzd_blocks.blocks.adaptive.layout import (
    ERROR,
    FIELDS,
    USED,
    VARIANCE,
    VERDICT,
    AdaptiveBlock,
    Layout,
)
from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.blocks.tuning.frames import zeros
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.support.checks import Array


@kernel
def _unit(common: float, jitter: Array, c: int) -> float:
    """The size of channel c's multiplier, from the readings alone."""
    return abs(common) + th.ACCORD_SEED * jitter[0] / (jitter[c] + th.TINY) + th.TINY


class Accord(AdaptiveBlock):
    """Shares the burden of a limit with other optimisers on the same plant.

        common += rate g,  bias = lift - jitter (lam - common) / common

    Any split of the burden meets the limit, but only that with equal multipliers is optimal. All
    see the same readings, so an integral of those is common to them, as in the paper's dual
    dynamics. Whoever is above it yields a little. This acts only while another optimiser's probe
    is heard: errors in f that oppose those in an active g.

    One that bears none of the burden is not heard in f. But what it hears is a lower bound on the
    others' multipliers. That replaces a smaller `common`, while others use the room it leaves.

    Ports:
        lift: The drift's correction to each level.
        y, fresh: A measurement, from the readings.
        report, weights: From the model and the dual update.
        bias: What the step adds to each level.

    Args:
        layout: The sizes.
        low, high: The limits on the measurements.
    """

    reads, writes = "lift y fresh report weights", "bias"
    states = ("common", "jitter", "before", "echo", "company", "owed", "credit")

    def __init__(self, layout: Layout, low: ArrayLike, high: ArrayLike, **options: Any) -> None:
        self.low, self.high = low, high
        super().__init__(layout, **options)

    def setup(self, run: Setup) -> Mapping[str, Any]:
        m = self.layout.m
        return {
            **zeros(common=m, jitter=m + 1, echo=m, company=1, owed=1, credit=m),
            "before": np.full(m + 1, th.MISSING),
        }

    @staticmethod
    @kernel
    def evaluate(
        lift: Array, weights: Array, common: Array, jitter: Array, company: Array, echo: Array,
        owed: Array, credit: Array, bias: Array,
    ) -> None:  # fmt: skip
        bias[0] = lift[0]
        for j in range(weights.size):
            fair = weights[j] * owed[0] * credit[j] if echo[j] > th.ALONE else 0.0
            fair = fair if abs(fair) > abs(common[j]) else common[j]
            above = clip((weights[j] - fair) / _unit(fair, jitter, j + 1), -1.0, 1.0)
            bias[j + 1] = lift[j + 1] - company[0] * th.YIELDING * jitter[j + 1] * above

    @staticmethod
    @kernel
    def update(
        y: Array, fresh: Array, report: Array, weights: Array, low: Array, high: Array,
        common: Array, jitter: Array, before: Array, echo: Array, company: Array, owed: Array,
        credit: Array,
    ) -> None:  # fmt: skip
        if not fresh[0]:
            return
        for c in range(y.size):
            if abs(y[c]) < th.MISSING and before[c] < th.MISSING:
                change = abs(y[c] - before[c])
                change = min(change, th.SURPRISE * jitter[c]) if jitter[c] > th.TINY else change
                jitter[c] += th.JITTER_RATE * (change - jitter[c])
            before[c] = y[c]
        loudest, borne = 0.0, 0.0
        for j in range(weights.size):
            note, now, reading = report[(j + 1) * FIELDS :], common[j], y[j + 1]
            echo[j] *= 1 - th.ECHO_RATE
            if weights[j] and note[VERDICT] == USED and report[VERDICT] == USED:
                both = note[ERROR] / math.sqrt(note[VARIANCE]) * report[ERROR]
                both = clip(both / math.sqrt(report[VARIANCE]), -th.SURPRISE, th.SURPRISE)
                echo[j] -= th.ECHO_RATE * (both if weights[j] > 0 else -both)
                spare = high[j] - reading if weights[j] > 0 else reading - low[j]
                spare = clip(spare / (jitter[j + 1] + th.TINY), -th.LARGEST_PUSH, th.LARGEST_PUSH)
                credit[j] = clip(credit[j] + th.ACCORD_RATE * (th.UNCLAIMED - spare), 0.0, 1.0)
            loudest = max(loudest, echo[j])
            borne += abs(weights[j]) * math.sqrt(note[VARIANCE])
            if abs(reading) < th.MISSING:
                limit = (
                    high[j] if now > 0 else low[j] if now < 0 else clip(reading, low[j], high[j])
                )
                push = (reading - limit) / (jitter[j + 1] + th.TINY)
                push = clip(push, -th.LARGEST_PUSH, th.LARGEST_PUSH)
                unit = _unit(now, jitter, j + 1)
                most = th.LARGEST_MULTIPLIER * _unit(0.0, jitter, j + 1)
                moved = clip(now * (1 - th.ACCORD_LEAK) + th.ACCORD_RATE * unit * push, -most, most)
                common[j] = moved if moved * now >= 0 else 0.0
        owed[0] = th.FAIR_SHARE * loudest * math.sqrt(report[VARIANCE]) / (borne + th.TINY)
        if loudest > th.COMPANY:
            company[0] = 1.0
        elif loudest < th.ALONE:
            company[0] = company[0] * (1 - th.ECHO_RATE) if company[0] > th.ALONE else 0.0

    def icon(self) -> str:
        return r"\lambda\approx\int g"
