"""The width of a wire that carries a matrix.

A matrix lies in memory row by row, so all that counts, stores or records channels takes it for a
vector. Its width has its shape attached, and whatever passes the width on passes the shape on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


class MatrixWidth(int):
    """The number of a matrix's entries, with its `shape`."""

    shape: tuple[int, int]

    def __new__(cls, rows: int, columns: int) -> MatrixWidth:
        width = super().__new__(cls, rows * columns)
        width.shape = int(rows), int(columns)
        return width

    def __reduce__(self) -> tuple[Any, ...]:
        return MatrixWidth, self.shape


def is_matrix(width: object) -> bool:
    return type(width) is MatrixWidth


def width_of(shape: Sequence[int]) -> int:
    """The width of a vector or a matrix."""
    return MatrixWidth(*shape) if len(shape) == 2 else int(shape[0])


def shape_of(width: int) -> tuple[int, ...]:
    return width.shape if type(width) is MatrixWidth else (width,)


def as_matrix(width: int) -> tuple[int, int]:
    """The rows and the columns. A vector is a column."""
    return width.shape if type(width) is MatrixWidth else (width, 1)


def fits(one: int, other: int) -> bool:
    """Whether they have the same shape. A vector also goes with a single row or column."""
    if type(one) is type(other) is int:
        return one == other
    if is_matrix(one) == is_matrix(other):
        return shape_of(one) == shape_of(other)
    return one == other and 1 in shape_of(one if is_matrix(one) else other)


def stored(width: int) -> int | list[int]:
    """A width as plain data, which `checks.as_width` reads."""
    return list(shape_of(width)) if is_matrix(width) else width


def dimensions(width: int) -> str:
    """As in "3" or "2x3"."""
    return "x".join(map(str, shape_of(width)))


def in_words(width: int) -> str:
    """As in "width 3" or "shape 2x3"."""
    return f"{'shape' if is_matrix(width) else 'width'} {dimensions(width)}"


def index_of(channel: int, shape: Sequence[int]) -> str:
    """What stands between the brackets in a channel's name: "4", or in a matrix "1,1"."""
    return "{},{}".format(*divmod(channel, shape[1])) if len(shape) == 2 else str(channel)
