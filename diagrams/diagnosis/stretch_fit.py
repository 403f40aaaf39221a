"""Least squares of measurements on the dither, over stretches of a run."""

import numpy as np

from ppdzd_blocks.diagrams.diagnosis.motion import HUGE
from ppdzd_blocks.results.result import Result
from ppdzd_blocks.support.checks import Array

ROUNDING = 1e-12  # of a value: what varies by less does not vary
RIDGE = 1e-9  # keeps inputs that move alike from making the fit singular
ALIASED = 0.15  # of its steps: a dither that varies less was sampled at nearly one phase


class Fit:
    """Stretches of rows, (stretch, sample, channel), less a cubic in time for the slow part."""

    def __init__(self, run: Result, names: list[str], rows: np.ndarray) -> None:
        t, values = run.t[rows], np.dstack([run[name][rows] for name in names]).clip(-HUGE, HUGE)
        s = (t - t[:, :1]) / np.ptp(t, axis=1, keepdims=True)
        self._cubics = np.linalg.qr((2 * s[..., None] - 1) ** np.arange(4))[0]
        self.rows, self.values, self._fast = rows, values, self.fast(values)
        total, self._floor = (self._fast**2).sum(axis=1), (values**2).sum(axis=1)
        self.varies = total > ROUNDING**2 * self._floor
        self.total = np.where(self.varies, total, 1.0)

    def fast(self, values: Array) -> Array:
        values = values - values[:, :1]
        return values - self._cubics @ (self._cubics.swapaxes(1, 2) @ values)

    def excited(self, inputs: Array) -> np.ndarray:
        """For each stretch and input, whether the samples catch the dither at several phases."""
        size, step = self.fast(inputs).std(axis=1), np.abs(np.diff(inputs, axis=1)).max(axis=1)
        return (size > ALIASED * step) & (size > ROUNDING * np.abs(inputs).max(axis=1))

    def solve(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The slopes and their errors, (stretch, input, measurement), and the variance left."""
        fast = self.fast(inputs).swapaxes(1, 2)
        sizes = np.linalg.norm(fast, axis=2, keepdims=True)
        moves = sizes > ROUNDING * np.linalg.norm(inputs, axis=1)[..., None]
        unit = fast / (sizes := np.where(moves, sizes, np.inf))
        inverse = np.linalg.inv(unit @ unit.swapaxes(1, 2) + RIDGE * np.eye(inputs.shape[2]))
        slopes = inverse @ (unit @ self._fast)
        left = ((self._fast - unit.swapaxes(1, 2) @ slopes) ** 2).sum(axis=1)
        left += np.finfo(float).eps ** 2 * self._floor
        left /= inputs.shape[1] - self._cubics.shape[2] - inputs.shape[2]
        errors = np.sqrt(np.einsum("sii,sm->sim", inverse, left)) / sizes
        return slopes / sizes, np.where(moves, errors, np.inf), left

    def explained(self, inputs: Array) -> Array:
        """For each stretch and measurement, the share explained, less what chance would give."""
        return 1 - self.solve(inputs)[2] * (inputs.shape[1] - self._cubics.shape[2]) / self.total
