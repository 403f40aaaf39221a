import numpy as np
import pytest
from scipy.optimize import nnls

from ppdzd_blocks.blocks.numerics import half_spaces


@pytest.mark.parametrize("seed", range(30))
def test_the_projection_agrees_with_least_distance_programming(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 6), rng.integers(2, 12)
    normals = rng.normal(size=(m, n))
    normals[-1] = normals[0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    limits, point = rng.uniform(0.1, 1, m), 5 * rng.normal(size=n)

    most = n + 2
    table = np.zeros((most, n + half_spaces.EXTRAS))
    gram, z, e, size = np.zeros(most**2), np.zeros(most), point.copy(), 0
    while (excess := normals @ e - limits).max() > 1e-10:
        table[size] = [*normals[excess.argmax()], 0, 1e-13, 1, excess.argmax()]
        size = half_spaces.enforce(table.ravel(), size, gram, z, excess.max(), e)

    system = np.vstack([-normals.T, normals @ point - limits])
    residual = system @ nnls(system, np.eye(n + 1)[n])[0] - np.eye(n + 1)[n]
    assert e == pytest.approx(point - residual[:n] / residual[n], abs=1e-7)
    multipliers = table[:size, n + half_spaces.MULTIPLIER]
    assert multipliers @ table[:size, :n] == pytest.approx(point - e)


def test_cholesky_agrees_with_numpy():
    root = np.random.default_rng(0).normal(size=(5, 5))
    matrix = root @ root.T
    expected = np.linalg.cholesky(matrix)
    half_spaces.cholesky(matrix.ravel(), 5)
    assert np.tril(matrix) == pytest.approx(expected)
