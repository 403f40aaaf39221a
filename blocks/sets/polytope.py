"""Hard sets with flat faces."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ppdzd_blocks.blocks.numerics import active_set
from ppdzd_blocks.blocks.numerics.vectors import EPS
from ppdzd_blocks.blocks.sets.hard_set import HardSet, no_room
from ppdzd_blocks.support.checks import Array, fit, positive, vector
from ppdzd_blocks.support.errors import DiagramError

__all__ = ["Polytope"]

THINNEST = 1e-11  # the least room inside each face, as a share of the terms of its row
MAX_ENTRIES = 10**7


class Polytope(HardSet):
    """The set A x <= b.

    It may be unbounded, and its rows may repeat, be redundant or differ in scale. It needs an
    interior, since the probe moves in every direction: two rows cannot state an equality.

    Args:
        A: A matrix with a row for each face and a column for each channel: at most 10**7 entries.
        b: One limit for each row, or one for all. A row whose limit is `inf` has no effect.
    """

    project = staticmethod(active_set.project)

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A = _matrix(A)
        rows, self.width = self.A.shape
        limits = vector("b", b, infinite=True)
        if limits.size not in (1, rows):
            raise DiagramError(f"A has {rows} rows and b has {limits.size} values: give one a row")
        self.b = vector("b", fit("b", limits, rows), infinite=True)
        largest = np.abs(self.A).max(axis=1)
        if np.any(never := (self.b == -math.inf) | ((largest == 0) & (self.b < 0))):
            raise DiagramError(
                f"{self!r} is empty: no point meets row {np.argmax(never)}. Correct or remove it"
            )
        self._rows = np.flatnonzero((largest > 0) & (self.b < math.inf))
        scaled = self.A[self._rows] / largest[self._rows, None]
        lengths = np.linalg.norm(scaled, axis=1)
        self._normals = scaled / lengths[:, None]
        self._offsets = self.b[self._rows] / largest[self._rows] / lengths
        self._margin = (self.A.shape[1] + 4) * EPS
        self._size = float(min(np.abs(self._offsets[self._offsets != 0]), default=1.0))
        if not self._has_room():
            raise self._refusal()

    def __repr__(self) -> str:
        return f"Polytope(A of shape {self.A.shape}, b)"

    def data(self, n: int) -> Array:
        if n != self.width:
            raise DiagramError(f"{self!r} cannot limit {n} channels: give A a column for each")
        return active_set.pack(self._normals, self._offsets, self._margin, self._size)

    def shrink(self, reach: Array) -> Polytope:
        reach = fit("reach", positive("reach", reach, zero=True), self.A.shape[1])
        inner = self._without(reach)
        if not inner._has_room():
            raise no_room(self, reach, lambda less: self._without(less)._has_room())
        return inner

    def bounds(self, n: int) -> tuple[Array, Array]:
        lower, upper = self._corners
        return lower.copy(), upper.copy()

    def _without(self, reach: Array) -> Polytope:
        # Three times the margin leaves room for the rounding of x + dither.
        margin, depth = 3 * self._margin, np.abs(self._normals) @ reach
        inner = self._with(
            b=vector("b", self.b - np.abs(self.A) @ reach, infinite=True),
            _margin=margin,
            _offsets=self._offsets - depth - margin * (depth + np.abs(self._offsets)),
        )
        vars(inner).pop("_corners", None)
        return inner

    def _point(self, offsets: Array) -> Array | None:
        """The point nearest the origin with the faces at these offsets, if there is one."""
        origin, point = np.zeros((2, self.A.shape[1]))
        data = active_set.pack(self._normals, offsets, self._margin, self._size)
        return None if active_set.project(origin, data, point) else point

    def _thickness(self, point: Array) -> Array:
        terms = np.abs(self._normals) @ np.abs(point) + np.abs(self._offsets)
        return THINNEST * (terms + self._size)

    def _has_room(self) -> bool:
        point = self._point(self._offsets)
        return point is not None and self._point(self._offsets - self._thickness(point)) is not None

    def _refusal(self) -> DiagramError:
        slack = THINNEST * (np.abs(self._offsets) + np.abs(self._offsets).max() + self._size)
        if self._point(self._offsets + slack) is None:
            return DiagramError(
                f"{self!r} is empty: no point meets all of its rows. Check their signs: a limit "
                "a . x >= c is the row -a with b = -c"
            )
        return DiagramError(
            f"{self!r} is too thin: it has no interior in which to probe. If two rows state an "
            "equality, use it to remove a variable, or make it a constraint of the plant"
        )

    @functools.cached_property
    def _corners(self) -> Array:
        """Two linear programs a channel, shifted and scaled since their tolerances are absolute."""
        from scipy.optimize import linprog

        n, point = self.A.shape[1], self._point(self._offsets)
        corners = np.array([[-math.inf] * n, [math.inf] * n])
        if point is None or not self._rows.size:
            return corners
        slack = self._offsets - self._normals @ point
        apart = slack > self._thickness(point)
        units = np.full(n, self._size)
        for i, column in enumerate(np.abs(self._normals.T)):
            if np.any(meets := apart & (column > 0)):
                units[i] = np.min(slack[meets] / column[meets])
        A = self._normals * units
        largest = np.abs(A).max(axis=1)
        A, slack = A / largest[:, None], slack / largest
        for side, sign in enumerate((1, -1)):
            for i in range(n):
                found = linprog(sign * np.eye(1, n, i)[0], A, slack, bounds=(None, None))
                if found.success:
                    corners[side, i] = point[i] + units[i] * found.x[i]
        return corners


def _matrix(A: ArrayLike) -> Array:
    shape = getattr(A, "shape", ())
    if math.prod(shape) > MAX_ENTRIES:
        raise DiagramError(
            f"A has shape {shape}, and the limit is {MAX_ENTRIES:.0e} entries: split the set into "
            "a ProductSet of smaller ones"
        )
    try:
        given = np.asarray(A.toarray() if hasattr(A, "toarray") else A)
        if given.dtype.kind not in "biufO":
            raise TypeError
        matrix = np.array(given, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise DiagramError("A must be a matrix of numbers, with rows of equal length") from None
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise DiagramError(f"A has shape {matrix.shape}: give a row a face and a column a channel")
    if not np.isfinite(matrix).all():
        row = np.argmin(np.isfinite(matrix).all(axis=1))
        raise DiagramError(f"row {row} of A is not finite: give finite numbers")
    matrix.flags.writeable = False
    return matrix
