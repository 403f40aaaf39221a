"""The surface through the rows, against finite differences and against known plants."""

import numpy as np
import pytest

from ppdzd_blocks.diagrams.learning.surface import Derivatives, fit

ORDERS = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [0, 2], [1, 1]])
STENCILS = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])  # for the orders 0, 1 and 2
STEP = 0.007  # where the errors of truncation and of rounding add up to the least


def plant(x):
    return np.sin(3 * x[..., 0]) * np.exp(x[..., 1])


def through(count, rng, noise=0.02):
    points = rng.uniform(size=(count, 2))
    return fit(points, rng.normal(plant(points), noise), np.ones(count), {})


def values_at(points):
    return [Derivatives(point, ORDERS[:1]) for point in points]


def test_the_derivatives_and_their_covariance_are_those_of_the_values():
    surface, places = through(25, np.random.default_rng(0)), np.array([[0.3, 0.6], [0.35, 0.5]])
    grid = STEP * np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    mean, C = surface.posterior(*values_at(np.vstack([place + grid for place in places])))
    differences = [np.kron(*STENCILS[order]) / STEP ** order.sum() for order in ORDERS]
    D = np.kron(np.eye(2), differences)
    derivatives, covariance = surface.posterior(*(Derivatives(place, ORDERS) for place in places))
    sigmas = np.sqrt(covariance.diagonal())
    assert derivatives == pytest.approx(D @ mean, abs=0.01)
    assert np.abs((covariance - D @ C @ D.T) / np.outer(sigmas, sigmas)).max() < 0.05


@pytest.mark.parametrize("count", [3, 6, 40])
def test_few_rows_claim_as_little_as_they_show(count):
    rng, inside = np.random.default_rng(count), []
    for _ in range(30):
        surface, points = through(count, rng), rng.uniform(size=(4, 2))
        mean, C = surface.posterior(*values_at(points))
        inside.append((mean - plant(points)) ** 2 < 4 * surface.variance(0.0) * C.diagonal())
    assert np.mean(inside) > 0.8
