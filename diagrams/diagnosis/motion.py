"""How a recorded signal moves late in a run: its drift, swing and jitter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ppdzd_blocks.results.envelope import binned, resampled
from ppdzd_blocks.results.result import Result, Trace
from ppdzd_blocks.results.selection import end_of
from ppdzd_blocks.support.checks import Array

BINS = 240  # equal stretches of the run, each averaged
TENTH = BINS // 10
LATE = 0.2  # the share of the run over which a settled loop is at rest
MOST_ROWS = 20_000
FURTHEST = 10  # tenths of the run over which a drift is carried forward
MAD = 0.6745  # the median size of a standard normal variable


class Swing(NamedTuple):
    """A regular oscillation. `kept` is the share of it that lasts a quarter of the run."""

    amplitude: float
    period: float
    kept: float


class Motion:
    """Each attribute has one value for each channel.

    Attributes:
        local: The mean over each of `BINS` equal stretches, a row for each.
        final: The mean over the last tenth of the run.
        change: That, less the mean over the tenth before.
        ahead: How far it will still go, if its changes keep shrinking at their present rate.
        travel: The range of its first value and its local means.
        late_range: The same over the last fifth.
        wander: How far noise alone carries it in a tenth of the run.
        wander_if_noisy: The same if noise is known to be there, which the long lags may then show.
        rough: How far noise carries it from one local mean to the next.
        jitter: Its RMS distance from a straight line over the second half.
        error: The standard error of `final`.
        ripple: Half the range of its steps about the local mean, late in the run.
    """

    def __init__(self, run: Result, names: list[str]) -> None:
        self.end = end_of(run)
        cut = [binned(run.t, run._durations, run._trace(name), MOST_ROWS) for name in names]
        self._t, self._durations = cut[0][:2]
        self.trace = Trace(*map(np.hstack, zip(*(part[2] for part in cut), strict=True)))
        self.local = local = self._even(0, BINS)

        tenths = local[-5 * TENTH :].reshape(5, TENTH, -1).mean(axis=1)
        changes = np.diff(tenths, axis=0)
        self.final, self.change, previous = tenths[-1], changes[-1], changes[-2]
        ratio = np.divide(self.change, previous, out=np.ones(previous.size), where=previous != 0)
        one_way = (changes * self.change >= 0).all(axis=0)  # or else it may be a fading swing
        ratio = np.clip(ratio, 0, np.where(one_way, FURTHEST / (FURTHEST + 1), 0.5))
        self.ahead = self.change * ratio / (1 - ratio)
        self.travel = np.ptp(np.vstack([local, self.trace.values[:1]]), axis=0)
        self.late_range = np.ptp(
            local[-2 * TENTH :].reshape(8, TENTH // 4, -1).mean(axis=1), axis=0
        )

        half = local[BINS // 2 :]
        self.jitter = _detrended(half).std(axis=0)
        # Third differences ignore a smooth curve. Filtered noise needs longer lags to show its
        # size, but those are believed only as far as the shortest lag shows any roughness.
        rough = [_roughness(half, lag) for lag in (1, 2, 4, 8)]
        self.rough = rough[0]
        walk = np.minimum(np.max(rough, axis=0), 6 * self.rough) * np.sqrt(TENTH)
        # Ripple and small steps look rough too, but unlike noise they vanish from longer means.
        coarse = half.reshape(10, TENTH // 2, -1).mean(axis=1)
        bends = np.sqrt((np.diff(coarse, 2, axis=0) ** 2).mean(axis=0))
        self.wander = np.minimum(walk, 2.5 * bends)
        slow = np.minimum(2 * np.max(rough, axis=0) * np.sqrt(TENTH), self.jitter)
        self.wander_if_noisy = np.maximum(self.wander, slow)
        self.error = np.minimum(np.minimum(walk, self.jitter) / np.sqrt(TENTH / 4), 0.6 * bends)

        late = slice(max(int(np.searchsorted(self._t, (1 - LATE / 2) * self.end)) - 1, 0), None)
        centre = local[np.minimum(self._t[late] / self.end * BINS, BINS - 1).astype(int)]
        above = np.quantile(self.trace.high[late] - centre, 0.9, axis=0)
        below = np.quantile(self.trace.low[late] - centre, 0.1, axis=0)
        self.ripple = np.maximum(above - below, 0) / 2

    def swing(self, channel: int, rate: float = 0.0) -> Swing | None:
        """A channel's regular oscillation over the last 60% of the run, if it has one.

        It is sought in `rate` means a second, or in as many as there are rows.
        """
        from scipy.signal import find_peaks

        points = int(np.clip(0.6 * min(self._t.size, rate * self.end or np.inf), 32, 4096))
        values = _detrended(self._even(0.4 * self.end, points, [channel]))[:, 0]
        overlap = np.arange(points, 0, -1)
        products = np.correlate(values, values, "full")[points - 1 :]
        squares = np.cumsum(values**2)
        energy = np.sqrt(squares[overlap - 1] * np.cumsum(values[::-1] ** 2)[overlap - 1])
        likeness = np.divide(products, energy, out=np.zeros(points), where=energy > 0)
        likeness = likeness[: int(0.7 * points)]
        opposite = np.flatnonzero(likeness < -0.3)
        if not opposite.size:
            return None
        peaks = find_peaks(likeness, height=0.8, prominence=0.3)[0]
        if not (peaks := peaks[peaks > opposite[0]]).size:
            return None
        lag = int(peaks[0])
        length = lag * max(1, points // (3 * lag))
        first, last = np.ptp(values[:length]), np.ptp(values[-length:])
        kept = (last / first) ** (0.25 / (0.6 * (points - length) / points))
        return Swing(float(last / 2), 0.6 * self.end * lag / points, float(kept))

    def _even(self, start: float, count: int, channels: list[int] | None = None) -> Array:
        edges, means = np.linspace(start, self.end, count + 1), self.trace.mean
        chosen = range(means.shape[1]) if channels is None else channels
        if self._t.size < 2 * BINS:  # the steps between so few rows would look like noise
            from scipy.interpolate import CubicSpline

            timed = self._durations > 0
            parts = (means - means[-1])[timed][:, chosen] * self._durations[timed, None]
            totals = np.cumsum(np.vstack([0 * parts[:1], parts]), axis=0)
            smooth = CubicSpline(np.append(self._t[timed], self.end), totals)(edges)
            return means[-1, chosen] + np.diff(smooth, axis=0) / np.diff(edges)[:, None]
        even = [resampled(self._t, self._durations, means[:, i], edges) for i in chosen]
        return np.array(even).reshape(-1, count).T


def seconds(time: float) -> str:
    """A time in words, to three digits."""
    return f"{time:,.0f} s" if time >= 100 else f"{time:.3g} s"


def _detrended(values: Array) -> Array:
    ramp = np.linspace(-1, 1, len(values))
    return values - values.mean(axis=0) - np.outer(ramp, ramp @ values / (ramp @ ramp))


def _roughness(values: Array, lag: int) -> Array:
    """The step per bin of the random walk that would have these third differences."""
    for _ in range(3):
        values = values[lag:] - values[:-lag]
    return np.median(np.abs(values), axis=0) / MAD / np.sqrt(6 * lag)
