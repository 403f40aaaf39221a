"""How the self-tuning loop gets over a burst of bad readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdzd_blocks.blocks.tuning import thresholds as th
from ppdzd_blocks.blocks.tuning.frames import START_OVER, FrameBlock, span, zeros
from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import compact, kernel
from ppdzd_blocks.support.checks import Array

UNKNOWN = -1.0  # the noise before a burst that was there from the start


@kernel
def _noise_has_gone(
    j: int, sigma: float, response: float, floor: float, peak: Array, before: Array
) -> bool:
    """Follow channel j's noise. True once, when noise that leapt and drowned the probe is over.

    `before` is its level before the leap, or 0 if there has been none. Noise below `floor` is none.
    """
    compact()
    low = max(th.BURST_OVER * peak[j], th.CALM * before[j])
    gone = before[j] != 0 and floor < sigma < low
    leapt = sigma > max(th.DROWNED * response, th.LEAP * peak[j]) and response > 0
    if gone:
        before[j], peak[j] = 0.0, 0.0
    elif leapt and before[j] <= 0:
        before[j] = peak[j] if peak[j] > floor else 0.0 if peak[j] else UNKNOWN
    peak[j] = max(th.PEAK_DECAY * peak[j], sigma, th.TINY)
    return gone


@kernel
def _mean_is_back(
    j: int, mean: float, reach: float, usual: Array, band: Array, away: Array
) -> bool:
    """Follow channel j's mean. True once, when it returns from further than x could take it."""
    compact()
    if band[j] and abs(mean - usual[j]) > band[j] and away[j] < th.LONGEST_BURST:
        away[j] += 1
        return False
    back = 0 < away[j] < th.LONGEST_BURST
    usual[j], away[j] = mean, 0
    if not back:
        band[j] = reach
    return back


class BurstDetector(FrameBlock):
    """Has the estimates start over when a burst of bad readings has inflated the curvature.

    A burst is noise that leaps and is then gone, or a mean that leaps and comes back. Under noise,
    a curvature that is far too large cuts the probe so short that it is never measured again.

    Ports:
        mean, sigma, gradients: The frame's means, the noise, and the filtered gradients.
        matrix, amplitude, scale: The curvature, and the sizes of the probe and of x.
        ready: The trigger.
        y: `ready`, or 2 to have the filter, the curvature and the gain start over from this frame.
    """

    inputs = {
        "mean": "k", "sigma": "k", "gradients": "k*n", "matrix": "n*n", "amplitude": "n",
        "scale": "n", "ready": 1,
    }  # fmt: skip
    outputs = {"y": 1}
    states = ("peak", "before", "usual", "band", "away", "watch", "trace", "sound_trace")

    def setup(self, run: Setup) -> Mapping[str, Any]:
        k = run.widths["sigma"]
        return zeros(peak=k, before=k, usual=k, band=k, away=k, watch=1, trace=1, sound_trace=1)

    @staticmethod
    @kernel
    def evaluate(ready: Array, watch: Array, trace: Array, sound_trace: Array, y: Array) -> None:
        inflated = watch[0] > 0 and trace[0] > th.INFLATED * sound_trace[0]
        y[0] = START_OVER if ready[0] and inflated else ready[0]

    @staticmethod
    @kernel
    def update(
        mean: Array, sigma: Array, gradients: Array, matrix: Array, amplitude: Array, scale: Array,
        y: Array, peak: Array, before: Array, usual: Array, band: Array, away: Array,
        watch: Array, trace: Array, sound_trace: Array,
    ) -> None:  # fmt: skip
        compact()
        if not y[0]:
            return
        calm = watch[0] == 0
        for j in range(sigma.size):
            calm &= before[j] <= 0 and away[j] == 0
        if calm:
            sound_trace[0] = trace[0]
        watch[0], trace[0] = 0.0 if y[0] == START_OVER else max(watch[0] - 1, 0.0), 0.0
        for i in range(scale.size):
            trace[0] += matrix[i * scale.size + i] * scale[i] ** 2
        for j in range(sigma.size):
            reach = span(gradients, j, scale) + th.OUTLIER * sigma[j] + (0.0 if j else trace[0])
            response, from_start = span(gradients, j, amplitude), before[j] == UNKNOWN
            back = _mean_is_back(j, mean[j], reach, usual, band, away)
            floor = th.REAL_NOISE * abs(usual[j])
            gone = _noise_has_gone(j, sigma[j], response, floor, peak, before)
            if gone or (back and sigma[j] > floor):
                watch[0] = th.WATCH_FRAMES
            if gone and from_start:
                sound_trace[0] = 0.0
            elif before[j] and not sound_trace[0]:  # the first estimates are too rough to return to
                before[j] = UNKNOWN

    def icon(self) -> Array:
        heights = [0.5, 0.5, 0.9, 0.2, 1.0, 0.0, 0.8, 0.5, 0.5]
        return np.column_stack([[0, *np.linspace(0.3, 0.7, 7), 1], heights])
