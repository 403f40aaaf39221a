"""How long after the probe the measurements answer it, from a run's samples.

Short stretches of each measurement are fitted with the dither as it was some time earlier. The time
that fits best is the lag. Rows are exact samples, so many steps may lie between them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ppdzd_blocks.diagrams.diagnosis import past_dither
from ppdzd_blocks.diagrams.diagnosis.past_dither import MOST_INPUTS, MOST_REPLAYED
from ppdzd_blocks.diagrams.diagnosis.stretch_fit import Fit, choose_stretches, with_products
from ppdzd_blocks.diagrams.loops.wiring import Part
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.support.checks import Array

MOST_MEASUREMENTS = 40
MOST_SAMPLES_LATE = 32  # that a clocked loop is searched for
MOST_LAGS = 128  # that are tried for a wave
CLEAR = 0.3  # the share of a measurement's variation that a lag must explain to be believed
SLOW = 4  # times for which an input is held: a plant with a longer time constant cannot follow


class Lag(NamedTuple):
    """What the samples say.

    Attributes:
        unexplained: The largest share of a measurement's variation that the dither leaves.
        seconds: The lag that fits best.
        kept: The share of the response that the declared lag catches, or -1 if it reverses it.
        curved: Whether products of the dithers, with no lag, explain as much.
        ever_right: Whether the declared lag fits in some stretch.
        time_constant: That of a plant that is too slow for a clocked probe, or 0.
    """

    unexplained: float
    seconds: float = 0.0
    kept: float = 1.0
    curved: bool = False
    ever_right: bool = False
    time_constant: float = 0.0


class _Samples:
    """Stretches of a run's rows, and the plant's input at any time before each."""

    def __init__(
        self, run: Result, probes: list[Part], inputs: list[str], set_points: list[str]
    ) -> None:
        probe, t = probes[0], run.t[:-1]
        self.period = period = past_dither.sample_period(probe)
        frequencies = np.concatenate([part.numbers("frequencies") for part in probes])
        if period:
            self._tick, span, count = period, 32 * period, MOST_SAMPLES_LATE + 1
        else:
            self._tick, span = 1 / (16 * frequencies.max()), 8 / frequencies.min()
            count = min(MOST_LAGS, math.ceil(span / 4 / self._tick))
        self.lags = self._tick * np.arange(count)

        clocked = probe.kind == "FrameProbe"
        dither, usable = past_dither.periodic(probes), np.arange(t.size)
        if clocked:
            dither, usable = past_dither.replayed(run, probe)
        self._whole = bool(inputs) and run.t.size > run.steps and (dither is None or clocked)
        if self._whole:
            dither = past_dither.recorded(run, inputs)
        self.rows = np.zeros((0, 0), dtype=int)
        if dither is None:
            return
        channels = dither(t[:1], np.zeros(1)).shape[1]
        usable = usable[t[usable] >= min(self.lags[-1], t[-1] / 4)]
        self.rows = choose_stretches(t, usable, span, 6 * min(channels, MOST_INPUTS) + 30)
        self.t, self._dither = t[self.rows], dither
        self._x = np.dstack([run[name][self.rows] for name in set_points])
        self._aligned = self._x.shape[2] == channels and set_points != inputs and not self._whole
        self.holds_x = (self._aligned or self._whole) and channels <= MOST_INPUTS

    def applied(self, lag: Array | float) -> Array:
        """The plant's input this long before each sample, or else just the dither."""
        past = self._dither(self.t.ravel() + 1e-6 * self._tick, np.ravel(lag))
        past = past.reshape(*self.t.shape, -1)
        return (past + self._x if self._aligned else past)[..., :MOST_INPUTS]


def measure_lag(
    run: Result, probes: list[Part], inputs: list[str], set_points: list[str], measured: list[str]
) -> Lag | None:
    """The lag from the plant's `inputs` to the `measured` signals. None if the run cannot tell."""
    if not (probes and measured):
        return None
    declared = past_dither.declared_lag(probes[0])
    timed = past_dither.sample_period(probes[0]) or all(
        p.numbers("frequencies").all() for p in probes
    )
    alike = all(set(past_dither.declared_lag(p)) == {declared[0]} for p in probes[1:] + probes[:1])
    if not (timed and (alike or len(probes) == 1)):
        return None
    samples = _Samples(run, probes, inputs, set_points)
    if not samples.rows.size:
        return None
    values = np.dstack([run[name][samples.rows] for name in measured])[..., :MOST_MEASUREMENTS]
    fit, now, lags = Fit(samples.t, values), samples.applied(declared), samples.lags
    useful = fit.varies & fit.excited(now)[:, None]
    if not useful.any():
        return None

    def typical(shares: Array) -> Array:
        return (shares * useful).sum(axis=-2) / np.maximum(useful.sum(axis=0), 1)

    pasts = [samples.applied(lag) for lag in lags]
    shares = np.array([fit.explained(past) for past in pasts])  # lag, stretch, measurement
    at_declared, curved = fit.explained(now), typical(fit.explained(with_products(now)))
    most = np.maximum(typical(shares).max(axis=0), typical(at_declared))
    unexplained = float((1 - np.maximum(most, curved))[useful.any(axis=0)].max())

    if probes[0].kind == "FrameProbe":
        held = samples.period + float(probes[0].numbers("settle")[0])
        constants = held * np.array([0.5, 1, 2, SLOW, 2 * SLOW, 4 * SLOW])
        filtered = (np.tensordot(np.exp(-lags / tau), pasts, 1) for tau in constants)
        gains = [(typical(fit.explained(past)) - most).max() for past in filtered]
        if max(gains) > CLEAR and (tau := constants[np.argmax(gains)]) >= SLOW * held:
            return Lag(unexplained, kept=0.0, time_constant=float(tau))
    if most.max() < CLEAR:
        return Lag(unexplained)

    chosen = most >= 0.7 * most.max()
    score, counted = typical(shares)[:, chosen].mean(axis=1), useful & chosen
    good = np.flatnonzero(score >= 0.97 * score.max()).tolist() or [int(score.argmax())]
    forwards = (i for i in good if not (samples.holds_x and fit.backwards(pasts[i], counted)))
    best = next(forwards, good[0])
    while not samples.period and best + 1 < lags.size and score[best + 1] >= score[best] - 1e-9:
        best += 1
    if samples.holds_x and fit.backwards(now, counted):
        return Lag(unexplained, float(lags[best]), kept=-1.0)
    # In some stretches the rows catch only a part of the probe's cycle, where a wrong lag fits too.
    telling = counted & (shares[best] > CLEAR)
    ratios = np.clip(at_declared[telling] / shares[best][telling], 0, 1) if telling.any() else 1
    return Lag(
        unexplained,
        float(lags[best]),
        kept=math.sqrt(np.quantile(ratios, 0.35)),
        curved=bool(curved[chosen].mean() >= 0.95 * score[best]),
        ever_right=bool(at_declared[counted].max() > 0.9),
    )


def audibility(run: Result, inputs: list[str], set_points: list[str], name: str, i: int) -> float:
    """By how many standard errors a measurement answers the dither, where it does so most."""
    if not inputs or inputs == set_points:
        return math.inf
    rows = slice(0, min(run.t.size - 1, MOST_REPLAYED))
    applied, x = (np.hstack([run[s][rows] for s in names]) for names in (inputs, set_points))
    # Differences between neighbouring rows take out the slow part, and leave pairs independent.
    pairs = applied.shape[0] // 2
    change, dither = (
        v[1 : 2 * pairs : 2] - v[: 2 * pairs : 2] for v in (run[name][rows, i], applied - x)
    )
    if not change.any():
        return math.inf
    products = change[:, None] * dither
    spread = np.sqrt(np.cumsum(products**2, axis=0))
    scores = np.abs(np.cumsum(products, axis=0)) / np.where(spread > 0, spread, np.inf)
    return float(scores[np.unique(pairs // 4 ** np.arange(4)) - 1].max())
