"""Least squares of measurements on the dither, over short stretches of a run."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ppdzd_blocks.support.checks import Array

FIRST_STRETCHES, LATER_STRETCHES = 6, 10


def choose_stretches(t: Array, usable: np.ndarray, span: float, length: int) -> np.ndarray:
    """Rows to fit, a line for each stretch: several at the start, and more over the whole run."""
    if usable.size < length:
        return np.zeros((0, length), dtype=int)
    spacing = (t[usable[-1]] - t[usable[0]]) / usable.size
    reach = int(np.clip(span / spacing, length, usable.size))
    within = np.sort(np.random.default_rng(0).choice(reach, length, replace=False))
    last = usable.size - reach
    starts = [*(reach * np.arange(FIRST_STRETCHES)), *np.linspace(0, last, LATER_STRETCHES)]
    return usable[np.unique(np.minimum(starts, last).astype(int))[:, None] + within]


def with_products(inputs: Array) -> Array:
    """The inputs about their means, their squares, and the products of the first few."""
    dither = inputs - inputs.mean(axis=1, keepdims=True)
    width = min(dither.shape[2], 6)
    pairs = [dither[..., i] * dither[..., j] for i, j in combinations(range(width), 2)]
    return np.dstack([dither, dither**2, *pairs])


class Fit:
    """Least squares on many stretches at once, after a cubic in time has taken out the slow part.

    Arrays are (stretch, sample, channel).
    """

    def __init__(self, t: Array, values: Array) -> None:
        s = (t - t[:, :1]) / np.ptp(t, axis=1, keepdims=True)
        self._cubics = np.linalg.qr((2 * s[..., None] - 1) ** np.arange(4))[0]
        self._values, self._fast = values, self.fast(values)
        total = (self._fast**2).sum(axis=1)
        self.varies = total > 1e-24 * (values**2).sum(axis=1)
        self._total = np.where(self.varies, total, 1.0)

    def fast(self, values: Array) -> Array:
        values = values - values[:, :1]
        return values - self._cubics @ (self._cubics.transpose(0, 2, 1) @ values)

    def excited(self, inputs: Array) -> np.ndarray:
        """The stretches in which the samples do not all catch the dither at one phase."""
        size = self.fast(inputs).std(axis=1)
        rest = np.abs(np.diff(inputs, axis=1)).max(axis=1)
        return ((size > 0.15 * rest) & (size > 1e-12 * np.abs(inputs).max(axis=1))).any(axis=1)

    def explained(self, inputs: Array) -> Array:
        """For each stretch and measurement, the share explained, less what chance would give."""
        rows, width = inputs.shape[1:]
        fast = self.fast(inputs)
        left = ((self._fast - fast @ self._slopes(fast)) ** 2).sum(axis=1) / self._total
        return 1 - left * (rows - 4) / (rows - 4 - width)

    def backwards(self, inputs: Array, counted: np.ndarray) -> bool:
        """Whether slow moves of some input act against the slope that its dither shows."""
        slow, actual = (v - self.fast(v) for v in (inputs, self._values))
        slow, actual = (v - v.mean(axis=1, keepdims=True) for v in (slow, actual))
        fast = self.fast(inputs)
        weight = counted / np.sqrt(self._total)
        effects = np.einsum("sri,sim,sm->srmi", slow, self._slopes(fast), weight)
        effects, actual = effects.reshape(-1, slow.shape[2]), (actual * weight[:, None]).ravel()
        sizes = np.linalg.norm(effects, axis=0)
        if sizes.max() < 1:  # no input has moved by as much as its dither
            return False
        matters = sizes > 0.2 * sizes.max()
        # A ridge keeps inputs that move together from trading large factors of opposite sign.
        scaled = effects[:, matters] / sizes[matters]
        ridge = scaled.T @ scaled + 1e-3 * np.eye(matters.sum())
        factors = np.linalg.solve(ridge, scaled.T @ actual) / sizes[matters]
        signs = np.ones(sizes.size)
        signs[matters] = np.where(factors < 0, -1, 1)
        errors = [np.linalg.norm(actual - effects @ s) for s in (signs, np.abs(signs))]
        return bool(errors[0] < 0.4 * errors[1] and errors[0] < 0.8 * np.linalg.norm(actual))

    def _slopes(self, fast: Array) -> Array:
        sizes = np.maximum(np.linalg.norm(fast, axis=1, keepdims=True), 1e-150)
        across = (fast / sizes).transpose(0, 2, 1)
        gram = across @ across.transpose(0, 2, 1) + 1e-9 * np.eye(fast.shape[2])
        return np.linalg.solve(gram, across @ self._fast) / sizes.transpose(0, 2, 1)
