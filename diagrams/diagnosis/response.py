"""How the measurements answer the probe. Rows are exact samples, however many steps lie between."""

import math
from functools import cached_property

import numpy as np

from ppdzd_blocks.diagrams.diagnosis import past_dither as past
from ppdzd_blocks.diagrams.diagnosis.motion import HUGE, SIGNIFICANT, Motion
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import Fit
from ppdzd_blocks.diagrams.loops.wiring import Part
from ppdzd_blocks.results.result import Result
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
    """Fits over `short` stretches, for the timing, and over long ones that cover the run.

    Attributes:
        lags: The times by which the dither can be looked back, in seconds.
        t, x, y: Each long stretch's middle, and its mean input and measurements.
        slopes, errors: (stretch, input, measurement). What cannot be told has an infinite error.
    """

    def __init__(
        self,
        run: Result,
        probes: list[Part],
        inputs: list[str],
        x: Motion,
        y: Motion,
        valid: np.ndarray,
    ):
        probe, t = probes[0], run.t[:-1]
        self.period, self.declared = probe.numbers("period")[0], past.declared_lag(probe)
        waves = np.concatenate([part.numbers("frequencies") for part in probes])
        self._tick, span = self.period or run.metadata["dt"], MOST_SAMPLES_LATE * self.period
        count = MOST_SAMPLES_LATE + 1
        if waves.all():
            self._tick, span = 1 / (PHASES * waves.max()), CYCLES / waves.min()
            count = min(MOST_LAGS, math.ceil(span / 4 / self._tick))
        self.lags, self._run, self._x, usable = self._tick * np.arange(count), run, x, t >= 0
        self._known = list(filter(None, map(past.periodic, probes[past.SOME])))
        self._whole = run.t.size > run.steps
        if "judged_from" in run.metadata:  # a history, in which the probe's own clock may stand
            self._known, self._whole = [], True
        if len(self._known) < len(probes[past.SOME]):
            replay = None if self._whole else past.replayed(run, probe)
            self._known = [replay[0]] if replay else []
            usable = np.isin(np.arange(t.size), replay[1]) if replay else usable
        if not self._known and inputs and inputs != x.names:
            sent = np.hstack([run[name] for name in inputs]) - np.hstack([run[s] for s in x.names])
            if self._whole:  # the loop reads a measurement just before it changes the input
                usable = np.diff(sent, axis=0).any(axis=1)[past.place(run.t, t - self.declared[0])]
                usable &= np.diff(run.t) < 1.5 * run.metadata["dt"]
            if self._whole or not self.declared.any():
                self._known = [lambda t, lag: sent[past.place(run.t, t - lag[0]), past.SOME]]
            self.lags = self.lags if self._whole else self.lags[:1]
        usable &= (valid & ~y.wild.any(axis=1))[past.place(y.t, t)]
        rows = np.flatnonzero(usable & (t >= min(self.lags[-1], t[-1] / 4)))
        self.width = n = min(len(x.places), past.MOST_INPUTS)
        length = ROWS_EACH * n + SPARE_ROWS
        alike = len(probes) == 1 or np.ptp(np.hstack([*map(past.declared_lag, probes)])) == 0
        self.known = bool(self._known) and alike and rows.size >= length
        if not self.known:
            return
        reach = int(np.clip(span * rows.size / np.ptp(t[rows]), length, rows.size))
        within = np.sort(np.random.default_rng(0).choice(reach, length, replace=False))
        starts = [*(reach * np.arange(FIRST)), *np.linspace(0, rows.size - reach, LATER)]
        self.rows = rows[
            np.unique(np.minimum(starts, rows.size - reach).astype(int))[:, None] + within
        ]
        parts = min(PARTS, rows.size // length)
        self._long = rows[rows.size % parts :].reshape(parts, -1)
        self.short, self._fit = (
            Fit(t[r], np.dstack([run[name][r] for name in y.names]).clip(-HUGE, HUGE))
            for r in (self.rows, self._long)
        )
        self.aligned = self.dither(0.0).shape[2] == len(x.places) == n and inputs != x.names
        self.t = t[self._long].mean(axis=1)
        self.x, self.y = (of.trace.mean[past.place(of.t, t)[self._long]].mean(1) for of in (x, y))
        if self.aligned:
            self.x += self._whole * self.dither(self.declared, self._long).mean(axis=1)
            self.slopes, self.errors, self.left = self.fitted(long=True)

    def dither(self, lag: Array | float, rows: np.ndarray | None = None) -> Array:
        """The dither this long before each of the rows, by default the short stretches'."""
        t = self._run.t[self.rows if rows is None else rows] + past.JUST_AFTER * self._tick
        sent = np.hstack([known(t.ravel(), np.ravel(lag)) for known in self._known])
        return sent.reshape(*t.shape, -1)

    def applied(self, lag: Array | float, rows: np.ndarray | None = None) -> Array:
        """The same with the set point, where that is known."""
        rows, dither = self.rows if rows is None else rows, self.dither(lag, rows)
        if self._whole:
            t = self._run.t[rows] + past.JUST_AFTER * self._tick
            rows = past.place(self._run.t, t - np.max(lag))
        x = np.dstack([self._run[name][rows] for name in self._x.names]) if self.aligned else 0
        return (dither + x)[..., : past.MOST_INPUTS]

    def fitted(self, long: bool) -> tuple[Array, Array, Array]:
        """`Fit.solve` on each input's dither, then on its square, then on its set point."""
        fit, rows = (self._fit, self._long) if long else (self.short, self.rows)
        dither = self.dither(self.declared, rows)
        x = self.applied(self.declared, rows) - dither
        slopes, errors, left = fit.solve(np.dstack([dither, dither**2, x]))
        return slopes, np.where(np.tile(fit.excited(dither), 3)[..., None], errors, np.inf), left

    @cached_property
    def shares(self) -> Array:
        """What the input explains, (lag, stretch, measurement), at each of `lags`, then at the
        declared lag, then there with its squares and products. NaN where nothing varies."""
        now = self.applied(self.declared)
        d, (i, j) = (
            now - now.mean(axis=1, keepdims=True),
            np.triu_indices(min(now.shape[2], PAIRED), 1),
        )
        inputs = [*map(self.applied, self.lags), now, np.dstack([d, d**2, d[..., i] * d[..., j]])]
        useful = self.short.varies & self.short.excited(now).any(axis=1)[:, None]
        return np.where(useful, [*map(self.short.explained, inputs)], np.nan)

    @cached_property
    def shifts(self) -> Array:
        """Between each two long stretches, how much each measurement changed, x aside."""
        slopes, errors = self.slopes[:, : self.width], self.errors[:, : self.width]
        moves, change = np.diff(self.x, axis=0)[..., None], np.diff(self.y, axis=0)
        effects, bends = moves * (slopes[1:] + slopes[:-1]) / 2, moves * np.diff(slopes, axis=0)
        unsure = np.abs(moves) * np.nan_to_num(np.hypot(errors[1:], errors[:-1]) / 2, posinf=1e100)
        noise = (self.left[1:] + self.left[:-1]) / self._long.shape[1]
        slack = SIGNIFICANT * np.sqrt((unsure**2).sum(axis=1) + noise)
        slack += SLIGHT * np.sqrt(self._fit.total[1:] / self._long.shape[1])
        total = effects.sum(axis=1)
        slack += SKEW * ((np.abs(effects) + np.abs(bends)).sum(axis=1) - np.abs(total))
        low, high = np.sort([LEAST * total, MOST * total], axis=0)
        heard = (np.abs(slopes) > SIGNIFICANT * errors).any(axis=1)
        return (np.maximum(low - change, change - high) - slack).clip(0) * heard[1:] * heard[:-1]


def typical(shares: Array) -> Array:
    """The mean of `Response.shares` over the stretches that count."""
    return np.nansum(shares, axis=-2) / np.maximum(np.isfinite(shares).sum(axis=-2), 1)
