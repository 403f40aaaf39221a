"""A function given as a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.numerics.vectors import clip
from ppdzd_blocks.model.block import Block, Setup
from ppdzd_blocks.model.kernels import kernel
from ppdzd_blocks.stock.form import broadcast, channel
from ppdzd_blocks.support.checks import Array, show, vector
from ppdzd_blocks.support.errors import DiagramError, choices

__all__ = ["Lookup"]

LINEAR, CLIPPED, HELD = range(3)


@kernel
def _locate(points: Array, u: float, mode: float) -> tuple[int, float]:
    """The interval that serves u, and the weight of its right end."""
    low, high = 0, points.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        if points[middle] <= u:
            low = middle
        else:
            high = middle
    if mode == HELD:
        return low, 1.0 if u >= points[high] else 0.0
    weight = (u - points[low]) / (points[high] - points[low])
    return low, clip(weight, 0.0, 1.0) if mode == CLIPPED else weight


@kernel
def _between(left: float, right: float, weight: float) -> float:
    """Exact at both ends, and where the two are equal."""
    return right if weight == 1 else left + weight * (right - left)


@kernel
def _curve(u: Array, rows: Array, values: Array, mode: Array, y: Array) -> None:
    for i in range(y.size):
        row, weight = _locate(rows, u[i], mode[0])
        y[i] = _between(values[row], values[row + 1], weight)


@kernel
def _surface(
    u0: Array, u1: Array, rows: Array, columns: Array, values: Array, mode: Array, y: Array
) -> None:
    for i in range(y.size):
        row, down = _locate(rows, channel(u0, i), mode[0])
        column, across = _locate(columns, channel(u1, i), mode[0])
        first = row * columns.size + column
        second = first + columns.size
        above = _between(values[first], values[first + 1], across)
        below = _between(values[second], values[second + 1], across)
        y[i] = _between(above, below, down)


class Lookup(Block):
    """Interpolates a table of one or two dimensions, on each channel.

        y = table(u),  or  y = table(u0, u1)

    Ports:
        u: Where a table of one dimension is read.
        u0, u1: The same for two: u0 picks the row. A scalar goes with a vector of any width.
        y: The table's value there.

    Args:
        breakpoints: At least two increasing inputs, or for two dimensions a pair of such lists.
        table: The value at each breakpoint: `table[i]`, or `table[i][j]`.
        interpolation: "linear", or "hold" to keep each value until the next breakpoint.
        extrapolation: Beyond the breakpoints, "linear" extends the last interval and "clip" keeps
            the last value. "hold" always keeps it.
    """

    pure = True
    outputs = {"y": "n"}

    def __init__(
        self,
        breakpoints: ArrayLike | tuple[ArrayLike, ArrayLike],
        table: ArrayLike,
        *,
        interpolation: str = "linear",
        extrapolation: str = "linear",
        **options: Any,
    ) -> None:
        for name, value, names in (
            ("interpolation", interpolation, ("linear", "hold")),
            ("extrapolation", extrapolation, ("linear", "clip")),
        ):
            if value not in names:
                raise DiagramError(f"{name} is {value!r}: {choices(value, names)}")
        mode = HELD if interpolation == "hold" else CLIPPED if extrapolation == "clip" else LINEAR
        axes, values = _grid(breakpoints, table)
        self._arrays: dict[str, Any] = {"rows": axes[0], "columns": axes[-1], "values": values}
        self._arrays["mode"] = mode
        self.inputs = {"u": "n"} if len(axes) == 1 else {"u0": "n0", "u1": "n1"}
        self.evaluate = _curve if len(axes) == 1 else _surface
        super().__init__(**options)

    def widths(self, known: Mapping[str, int]) -> Mapping[str, int]:
        return broadcast(known, list(self.inputs))

    def setup(self, run: Setup) -> Mapping[str, Any]:
        return self._arrays

    def icon(self) -> str | Array:
        if len(self.inputs) > 1:
            return "T(u_0,u_1)"
        points = np.column_stack([self._arrays["rows"], self._arrays["values"]])
        if self._arrays["mode"] == HELD:
            doubled = points.repeat(2, axis=0)
            points = np.column_stack([doubled[1:, 0], doubled[:-1, 1]])
        points = points[np.unique(np.linspace(0, len(points) - 1, 200).astype(int))]
        spans = np.ptp(points, axis=0)
        return (points - points.min(axis=0)) / np.where(spans, spans, 1) + 0.5 * (spans == 0)


def _grid(breakpoints: Any, table: Any) -> tuple[list[Array], Array]:
    """The breakpoints of each dimension, and the table row by row."""
    try:
        shape, values = np.shape(table), np.ravel(table)
        given = [breakpoints] if len(shape) == 1 else list(breakpoints)
    except (TypeError, ValueError):
        shape, given = (), []
    if len(shape) not in (1, 2) or len(given) != len(shape):
        raise DiagramError(
            "the table and the breakpoints do not match: give two flat lists, or a pair of lists "
            "(rows, columns) and a table of equally long rows"
        )
    axes = [vector("breakpoints", points) for points in given]
    for points in axes:
        if points.size < 2 or np.any(np.diff(points) <= 0):
            raise DiagramError(f"breakpoints is {show(points)}: give two or more that increase")
    if (wanted := tuple(points.size for points in axes)) != shape:
        raise DiagramError(f"table has shape {shape}: give {wanted}, a value for each breakpoint")
    return axes, vector("table", values)
