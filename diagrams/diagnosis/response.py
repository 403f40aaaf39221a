"""How the measurements answer the probe. Rows are exact samples, however many steps lie between."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ppdzd_blocks.diagrams.diagnosis import past_dither as past
from ppdzd_blocks.diagrams.diagnosis.motion import HUGE, SIGNIFICANT, Motion
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import Fit
from ppdzd_blocks.diagrams.loops.wiring import Part
from ppdzd_blocks.support.checks import Array

MOST_SAMPLES_LATE, MOST_LAGS = 32, 128  # tried for a clocked probe; and for a wave
PHASES, CYCLES = 16, 8  # lags in the fastest wave's period; the slowest's periods in a stretch
FIRST, LATER, PARTS = 6, 10, 40  # short stretches at the start and over the run; and long ones
ROWS_EACH, SPARE_ROWS = 6, 30  # in a stretch: for each input, and for the errors
PAIRED = 6  # inputs whose products are fitted
LEAST, MOST = 0.4, 3.0  # of what the slopes foretell: a slow plant weakens them, a bend adds
SLIGHT = 0.03  # of the response: what a part of a cycle at the end of a stretch may add
SKEW = 0.3  # of the sum of the inputs' effects: their slopes are not all weakened alike


class Response:
    """Fits over `short` stretches, for the timing, and over `long` ones that cover the run.

    Attributes:
        known, aligned: Whether there are fits; and slopes, with a probe's channel for each input.
        t, x, y: Each long stretch's middle, and its mean input and measurements.
        slopes, errors: (stretch, input, measurement). What cannot be told has an infinite error.
    """

    def __init__(self, probes: list[Part], u: Motion, x: Motion, y: Motion, valid: Any) -> None:
        run, t, self._x, self._steps = x.run, x.run.t[:-1], x, probes[0].clocked
        self.period, self.declared = probes[0].numbers("period")[0], past.declared_lag(probes[0])
        waves = np.concatenate([part.numbers("frequencies") for part in probes])
        self._tick, count = self.period or run.metadata["dt"], MOST_SAMPLES_LATE + 1
        span = MOST_SAMPLES_LATE * self._tick
        if waves.all():
            self._tick, span = 1 / (PHASES * waves.max()), CYCLES / waves.min()
            count = min(MOST_LAGS, math.ceil(2 / waves.min() / self._tick))
        self._sources, usable, looks_back = past.source(x, u, probes)
        self.lags, self.n = self._tick * np.arange(count if looks_back else 1), len(x.places)
        usable &= (valid * ~y.wild.any(axis=1) > 0)[past.place(y.t, t)]
        rows = np.flatnonzero(usable & (t >= min(self.lags[-1], t[-1] / 4)))
        length = ROWS_EACH * min(self.n, past.MOST_INPUTS) + SPARE_ROWS
        alike = len(probes) == 1 or not np.ptp(np.hstack([*map(past.declared_lag, probes)]))
        self.known, self.aligned = alike and rows.size >= length, False
        if not self.known:
            return
        reach = int(np.clip(span * rows.size / np.ptp(t[rows]), length, rows.size))
        within = np.sort(np.random.default_rng(0).choice(reach, length, replace=False))
        starts = np.append(reach * np.arange(FIRST), np.linspace(0, rows.size - reach, LATER))
        short = rows[np.unique(starts.clip(0, rows.size - reach).astype(int))[:, None] + within]
        long = rows[rows.size % (parts := min(PARTS, rows.size // length)) :].reshape(parts, -1)
        self.short, self.long = (Fit(run, y.names, each) for each in (short, long))
        dither = self.dither(self.declared, long)
        self.aligned = dither.shape[2] == self.n <= past.MOST_INPUTS and u is not x
        if self.aligned:
            at = past.place(x.t, t[long])
            self.t, self.y = t[long].mean(axis=1), y.trace.mean[at].mean(axis=1)
            self.x = (x.trace.mean[at] + past.whole(run) * dither).mean(axis=1)
            # A jump or aliasing spoils the fit of a stretch, and its neighbours then stand in.
            fits = *self.fitted(self.long), self.long.total
            slopes, errors, self.left, self._swing = (
                scipy.ndimage.median_filter(v, 3, axes=0) for v in fits
            )
            self.slopes, self.errors = slopes[:, : self.n], errors[:, : self.n]

    def dither(self, lag: Array | float, rows: np.ndarray) -> Array:
        """The dither this long before each of the rows."""
        t = self._x.run.t[rows] + past.JUST_AFTER * self._tick
        sent = np.hstack([source(t.ravel(), np.ravel(lag)) for source in self._sources])
        return sent.reshape(*t.shape, -1)

    def applied(self, lag: Array | float, fit: Fit | None = None) -> Array:
        """The same with the set point, where that is known, by default in the short stretches."""
        run, rows = self._x.run, (fit or self.short).rows
        t = run.t[rows] + past.JUST_AFTER * self._tick - np.max(lag) * past.whole(run)
        x = [run[name][past.place(run.t, t)] for name in self._x.names] if self.aligned else [0]
        return (self.dither(lag, rows) + np.dstack(x))[..., : past.MOST_INPUTS]

    def fitted(self, fit: Fit) -> tuple[Array, Array, Array]:
        """`Fit.solve` on each input's dither, then on its square, then on any steps of x."""
        dither = self.dither(self.declared, fit.rows)
        x = (self.applied(self.declared, fit) - dither) * self._steps  # a ripple would mislead
        slopes, errors, left = fit.solve(np.dstack([dither, dither**2, x]))
        return slopes, np.where(np.tile(fit.excited(dither), 3)[..., None], errors, np.inf), left

    @cached_property
    def shares(self) -> Array:
        """What the input explains, (lag, stretch, measurement), at each of `lags`, then at the
        declared lag, then there with its squares and products. NaN where nothing varies."""
        now = self.applied(self.declared)
        d = now - now.mean(axis=1, keepdims=True)
        i, j = np.triu_indices(min(d.shape[2], PAIRED), 1)
        inputs = [*map(self.applied, self.lags), now, np.dstack([d, d**2, d[..., i] * d[..., j]])]
        useful = self.short.varies & self.short.excited(now).any(axis=1, keepdims=True)
        return np.where(useful, [*map(self.short.explained, inputs)], np.nan)

    @cached_property
    def shifts(self) -> Array:
        """Between each two long stretches, how much each measurement changed, x aside."""
        fits = self.slopes, self.errors.clip(max=HUGE), self.left  # a jump can spoil two stretches
        slopes, errors, left = (scipy.ndimage.median_filter(v, 5, axes=0) for v in fits)
        count = self.long.rows.shape[1]
        moves, change = np.diff(self.x, axis=0)[..., None], np.diff(self.y, axis=0)
        effects, bends = moves * (slopes[1:] + slopes[:-1]) / 2, moves * np.diff(slopes, axis=0)
        total, unsure = effects.sum(axis=1), moves * np.hypot(errors[1:], errors[:-1]) / 2
        slack = SIGNIFICANT * np.sqrt((unsure**2).sum(axis=1) + (left[1:] + left[:-1]) / count)
        slack += SLIGHT * np.sqrt(self._swing[1:] / count)
        slack += SKEW * ((np.abs(effects) + np.abs(bends)).sum(axis=1) - np.abs(total))
        low, high = np.sort([LEAST * total, MOST * total], axis=0)
        heard = (np.abs(slopes) > SIGNIFICANT * errors).any(axis=1)
        return (np.maximum(low - change, change - high) - slack).clip(0) * heard[1:] * heard[:-1]


def typical(shares: Array) -> Array:
    """The mean of `Response.shares` over the stretches that count."""
    return np.nansum(shares, axis=-2) / np.maximum(np.isfinite(shares).sum(axis=-2), 1)
