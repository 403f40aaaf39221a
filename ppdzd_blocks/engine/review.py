"""Notice fixed steps that are too long for the loop, from the states alone.

No block is called for it, so it changes no bit and works through black boxes. Now and then it looks
at a few equal steps with no jump among them. Where the loop is linear, their moves obey a
recurrence (Prony's method), whose roots are what a step does to each mode. The method's formula
gives the true pole behind each root, and so the error.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ppdzd_blocks.engine.grid import Grid
from ppdzd_blocks.support.checks import Array

WINDOW, SHORTEST_WINDOW = 12, 4  # steps
SPACING = (
    4.0  # each look is so many times later than the last, or comes after one of the first jumps
)
FIRST_JUMPS = 6
MOST_STATES = 2000  # that are looked at
FIT = 1e-7  # a recurrence that leaves more than this share of the moves is not the loop's
FAR_OFF = 0.1  # of a state's range
BRIEF = 3  # an error that is gone within so many steps is that of a negligible pole
SLOW = 0.3  # a root this near to 1 could be any smooth curve's, so two looks must agree on it
AGREE = 0.05  # of the growth that a step's error gives such a mode


class Review:
    """Looks at a run with fixed steps. `order` is 1 for Euler's method, and 3 for ssprk3."""

    def __init__(self, states: Array, grid: Grid, order: int) -> None:
        self._states, self._grid, self._order = states, grid, order
        self._due, self._length, self._jumps_left = 0.0, 0, FIRST_JUMPS
        self._window: list[tuple[float, Array]] = []
        self._low, self._high = np.full(states.size, math.inf), np.full(states.size, -math.inf)
        self._roots: NDArray[np.complex128] = np.zeros(0, dtype=complex)
        self._modes: list[tuple[complex, float, float, Array]] = []  # root, step, span, sizes

    def allowed(self, times: Array) -> int:
        """Look at the states at times[0]. Return how many of the steps may be taken unseen."""
        now = float(times[0])
        if self._window and now > self._window[-1][0]:
            self._window.append((now, self._states.copy()))
            if len(self._window) > self._length:
                self._examine()
        if not self._window and now >= self._due and self._states.size:
            jump = self._grid.next_jump(now)
            self._length = int(min((jump - now) / self._grid.dt + 1e-6, WINDOW))
            self._window = [(now, self._states.copy())] * (self._length >= SHORTEST_WINDOW)
            self._due = max(SPACING * now, now + 2 * WINDOW * self._grid.dt)
            if self._jumps_left and jump < self._due:
                self._due, self._jumps_left = jump * (1 - 1e-12), self._jumps_left - 1
        if self._window:
            return 1
        return int(np.searchsorted(times, self._due)) if self._states.size else times.size

    def doubt(self, now: float, promised: float | None) -> tuple[int, str] | None:
        """The state that is furthest off, if by more than FAR_OFF or what was promised, and how."""
        if len(self._window) > SHORTEST_WINDOW:
            self._examine()
        if not self._modes:
            return None
        spans = np.maximum(self._high, self._states) - np.minimum(self._low, self._states) + 1e-300
        for root, h, span, sizes in self._modes:
            z = self._pole(root)
            last = min(min(span, now) / h, 5 / z.real if z.real > 0 else math.inf)
            k = np.unique(np.geomspace(1, max(last, 1), 100).round())
            k = k if promised else k[k >= BRIEF]
            true = np.exp(k * z)
            taken = np.exp(np.minimum(k * math.log(abs(root)), 50) + 1j * k * np.angle(root))
            error = np.max(np.abs(taken - true) / np.maximum(np.abs(true), 1), initial=0)
            unstable = abs(root) > 1 - FIT and z.real <= AGREE * abs(z) ** 2
            shares = np.minimum(sizes / spans, 1)
            if error * (1 if unstable else shares.max()) > (promised or FAR_OFF):
                how = "unstable" if unstable else f"off by about {min(error, 1):.1%}"
                return int(np.argmax(shares)), (
                    f"{how} at steps of {h:.3g} s, which are too long for a pole of size "
                    f"{abs(z) / h:.3g} rad/s in its loop"
                )
        return None

    def _pole(self, root: complex) -> complex:
        """The pole times the step, of a mode that each step multiplies by `root`."""
        series = [1 / math.factorial(k) for k in range(self._order, 0, -1)]
        return complex(min(np.roots([*series, 1 - root]), key=lambda z: (z.real > 0.1, abs(z))))

    def _examine(self) -> None:
        times, states = (np.array(part) for part in zip(*self._window, strict=True))
        self._window, steps, moves = [], np.diff(times), np.diff(states, axis=0)
        self._low = np.minimum(self._low, states.min(axis=0))
        self._high = np.maximum(self._high, states.max(axis=0))
        sizes = np.abs(moves).max(axis=0)
        clear = np.flatnonzero(FIT * sizes > 1e-15 * np.abs(states).max(axis=0))[:MOST_STATES]
        if not clear.size or np.ptp(steps) > FIT * steps[0] or not np.isfinite(sizes).all():
            return
        roots, earlier = _roots(moves[:, clear] / sizes[clear]), self._roots
        self._roots = roots if roots.size else earlier
        powers = roots ** np.arange(len(moves))[:, None]
        shares = np.linalg.lstsq(powers, moves[:, clear], rcond=None)[0] if roots.size else ()
        for root, share in zip(roots.tolist(), shares, strict=True):
            margin = AGREE * abs(root - 1) ** (self._order + 1) / math.factorial(self._order + 1)
            zigzag = root.real < -1 + FIT
            forced = abs(abs(root) - 1) <= max(margin, FIT * 1e-5) and not zigzag  # by a sine
            agreed = abs(root - 1) > SLOW or np.any(np.abs(earlier - root) < margin)
            if agreed and not forced:
                amplitudes = np.zeros(self._states.size)
                amplitudes[clear] = np.abs(share / (root - 1)) * (2 if root.imag else 1)
                self._modes.append(
                    (root or 1e-300, steps[0], self._grid.shortest_period, amplitudes)
                )


def _roots(moves: Array) -> NDArray[np.complex128]:
    """Those of the shortest recurrence that every column obeys, or none."""
    for order in range(1, len(moves) // 2):
        past = np.array([moves[lag : lag - order].ravel() for lag in range(order)]).T
        present = moves[order:].ravel()
        weights = np.linalg.lstsq(past, present, rcond=None)[0]
        if np.abs(past @ weights - present).max() < FIT:
            return np.roots([1, *-weights[::-1]]).astype(complex)
    return np.zeros(0, dtype=complex)
