"""Compiled forms of bdsim's blocks with state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppdzd_blocks.model.block import Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.model.timing import Timing
from ppdzd_blocks.stock.form import StockForm
from ppdzd_blocks.support.checks import Array, fit, show, vector
from ppdzd_blocks.support.errors import DiagramError


class _Stateful(StockForm):
    """A block whose input, state and output are equally wide. A scalar x0 fits any width."""

    def __init__(self, original: Any) -> None:
        super().__init__(original)
        self._start = vector("x0", original.getstate0())
        self.inputs = {"u": self._start.size if self._start.size != 1 else "n"}
        self.outputs = {"y": self.inputs["u"]}

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return {"state": fit("x0", self._start, run.widths["y"])}


class Hold(_Stateful):
    role = "hold"
    _linear = True

    @staticmethod
    @kernel
    def update(u: Array, state: Array) -> None:
        for i in range(state.size):
            state[i] = u[i]


@kernel
def _within_limits(state: Array, low: Array, high: Array, y: Array) -> None:
    for i in range(y.size):
        y[i] = min(max(state[i], low[i]), high[i])


class Integrator(_Stateful):
    """A step that would cross a limit ends on it."""

    def setup(self, run: Setup) -> Mapping[str, Any]:
        block, width = self._original, run.widths["y"]
        values = {
            "state": self._start,
            "gain": vector("gain", block.gain),
            "low": vector("min", -math.inf if block.min is None else block.min, infinite=True),
            "high": vector("max", math.inf if block.max is None else block.max, infinite=True),
        }
        arrays = {name: fit(name, value, width) for name, value in values.items()}
        if np.any((arrays["state"] < arrays["low"]) | (arrays["state"] > arrays["high"])):
            raise DiagramError(f"x0 is {show(self._start)}: give a start between min and max")
        return arrays

    def _vary_steps(self) -> None:
        if self._original.min is not None or self._original.max is not None:
            self.evaluate = _within_limits  # the stages of those methods can pass a limit

    @staticmethod
    @kernel
    def derivative(
        dt: float, u: Array, state: Array, gain: Array, low: Array, high: Array, d_state: Array
    ) -> None:
        for i in range(state.size):
            rate = gain[i] * u[i]
            if state[i] + dt * rate > high[i]:
                rate = (high[i] - state[i]) / dt
            elif state[i] + dt * rate < low[i]:
                rate = (low[i] - state[i]) / dt
            d_state[i] = rate


@kernel
def _product(matrix: Array, v: Array, row: int) -> float:
    total = 0.0
    for j in range(v.size):
        total += matrix[row * v.size + j] * v[j]
    return total


@kernel
def _strictly_proper(state: Array, C: Array, y: Array) -> None:
    for i in range(y.size):
        y[i] = _product(C, state, i)


@kernel
def _proper(joined: Array, state: Array, C: Array, D: Array, y: Array) -> None:
    for i in range(y.size):
        y[i] = _product(C, state, i) + _product(D, joined, i)


class StateSpace(StockForm):
    """LTI_SS and LTI_SISO: one scalar input per column of B, and one vector output."""

    _linear = True

    def __init__(self, original: Any) -> None:
        super().__init__(original)
        self.inputs = dict.fromkeys(self.inputs, 1)
        self.outputs = {"y": original.C.shape[0]}
        self.evaluate = _strictly_proper if original.D is None else _proper

    def setup(self, run: Setup) -> Mapping[str, Any]:
        block = self._original
        names = "ABC" if block.D is None else "ABCD"
        matrices = {name: vector(name, np.ravel(getattr(block, name))) for name in names}
        start = vector("x0", block.getstate0()) if block.nstates else np.zeros(0)
        arrays = {**matrices, "state": fit("x0", start, block.A.shape[0])}
        arrays["units"] = units = np.ones(len(block.A))
        if hasattr(block, "den") and units.size:
            A, B, C, units[:] = balanced(block.A, block.B, block.C)
            arrays |= {"A": A, "B": B, "C": C, "state": arrays["state"] / units}
        return arrays

    def timing(self, run: Setup) -> Timing:
        return linear_timing(self._original.A)

    @staticmethod
    @kernel
    def derivative(joined: Array, state: Array, A: Array, B: Array, d_state: Array) -> None:
        for i in range(state.size):
            d_state[i] = _product(A, state, i) + _product(B, joined, i)


def balanced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """A, B and C for states that are each about as large as the input, and the states' units.

    The units are powers of two, so the outputs keep their bits.
    """
    even, units = A, np.ones(len(A))
    if len(A) > 1:
        from scipy.linalg import matrix_balance

        even, (units, _) = matrix_balance(A, permute=False, separate=True)
    poles = np.abs(_poles(even))
    shifted = (0.25 + 1j) * poles[poles > 0, None, None] * np.eye(len(A)) - even
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        peaks = np.abs(np.linalg.solve(shifted, (B / units[:, None])[None])).max((0, 2), initial=0)
        units = units * np.where((peaks > 0) & (peaks < np.inf), 2 ** np.round(np.log2(peaks)), 1)
    return A * units / units[:, None], B / units[:, None], C * units, units


def _poles(A: Array) -> NDArray[Any]:
    return np.linalg.eigvals(A) if A.size > 1 else np.ravel(A)


def linear_timing(A: Array) -> Timing:
    """Steps for x' = A x. Euler erodes damping, so a lightly damped pole needs shorter ones."""
    poles = _poles(A)
    poles = poles[np.abs(poles) > 0]
    if not poles.size:
        return Timing()
    speed = np.abs(poles)
    damping = np.maximum(np.abs(poles.real) / speed, 0.01)
    return Timing(
        step=float(np.min(0.02 * damping / speed)),
        limit=float(2 / speed.max()),
        reason="would make its fastest pole unstable",
    )
