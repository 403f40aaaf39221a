"""Hadamard matrices, whose columns are orthogonal codes of +1 and -1."""

from __future__ import annotations

import math

import numpy as np

from ppdzd_blocks.support.checks import Array

DOUBLING = np.array([[1.0, 1.0], [1.0, -1.0]])


def hadamard(n: int) -> Array:
    """A small Hadamard matrix of order above n, whose first column is all ones.

    Up to n = 47 it is the smallest there is. Sylvester's and Paley's constructions miss a few of
    the orders beyond.
    """
    order = n + 1
    while (matrix := _of_order(order)) is None:
        order += 1
    return matrix * matrix[:, :1]


def _of_order(order: int) -> Array | None:
    if order <= 2:
        return DOUBLING[:order, :order]
    if order % 4:
        return None
    if (half := _of_order(order // 2)) is not None:
        return np.kron(DOUBLING, half)
    if _is_prime(order - 1):
        return _conference(order - 1) + np.eye(order)
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        diagonal = np.kron(np.eye(order // 2), [[1, -1], [-1, -1]])
        return np.kron(_conference(order // 2 - 1), DOUBLING) + diagonal
    return None


def _is_prime(q: int) -> bool:
    return all(q % factor for factor in range(2, math.isqrt(q) + 1))


def _conference(q: int) -> Array:
    """Paley's matrix of order q + 1, for a prime q: orthogonal rows, and zeros on the diagonal."""
    places = np.arange(q)
    character = np.full(q, -1.0)
    character[places**2 % q] = 1
    character[0] = 0
    matrix = np.zeros((q + 1, q + 1))
    matrix[0, 1:], matrix[1:, 0] = 1, character[-1]
    matrix[1:, 1:] = character[places - places[:, None]]
    return matrix
