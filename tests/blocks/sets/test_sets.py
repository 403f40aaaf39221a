import itertools
import pickle
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, nnls

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, Box, InverterSet, Polytope, ProductSet

generators = st.integers(0, 2**32).map(np.random.default_rng)
TRIANGLE = Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])


def corners(reach):
    return np.array(list(itertools.product(*[(-r, r) for r in reach])))


def least_distance(A, b, v):
    """Lawson and Hanson's reduction of the projection to non-negative least squares."""
    E = np.vstack([-A.T, A @ v - b])
    target = np.eye(len(E))[-1]
    active = nnls(E, target, maxiter=10_000)[0] > 0
    return v - np.linalg.lstsq(A[active], A[active] @ v - b[active], rcond=None)[0]


def exact_projection(A, b, v):
    """Try every set of active rows in rational arithmetic, until one meets the KKT conditions."""
    A, b, v = (np.vectorize(Fraction, otypes=[object])(a) for a in (A, b, v))
    for size in range(len(v) + 1):
        for rows in map(list, itertools.combinations(range(len(b)), size)):
            system = np.c_[A[rows] @ A[rows].T, A[rows] @ v - b[rows]]
            for i in range(size):
                if not system[i, i]:
                    break
                pivot = system[i] / system[i, i]
                system -= np.outer(system[:, i], pivot)
                system[i] = pivot
            else:
                x = v - system[:, -1] @ A[rows]
                if all(system[:, -1] >= 0) and all(A @ x <= b):
                    return x.astype(float)


def random_polytope(rng, kind):
    n = rng.integers(1, 8)
    m = rng.integers(1, 4 * n + 2)
    A, b = rng.normal(size=(m, n)), rng.uniform(0.3, 2, m)
    if kind == "redundant":  # repeated, zero and dependent rows, and crowded corners
        A, b = rng.integers(-1, 2, (m, n)) * 1.0, rng.integers(1, 3, m) * 1.0
        return np.r_[A, 3 * A, A[:1] + A[-1:]], np.r_[b, 3 * b, b[0] + b[-1]]
    if kind == "cone":  # every face passes through one point
        A[:, 0] = np.abs(A[:, 0]) + 0.1
        return A, A @ rng.normal(size=n) * rng.integers(2)
    return A, b


@pytest.mark.parametrize("kind", ["general", "redundant", "cone"])
@given(generators)
def test_polytope_agrees_with_least_squares(kind, rng):
    A, b = random_polytope(rng, kind)
    n = A.shape[1]
    scale, reach = 10 ** rng.uniform(-100, 100, len(b)), rng.uniform(0, 0.02, n)
    whole = Polytope(A * scale[:, None], b * scale)
    inner = whole.shrink(reach)
    for v in 4 * rng.normal(size=(5, n)):
        x, y = whole.nearest(v), inner.nearest(v)
        np.testing.assert_allclose(x, least_distance(A, b, v), rtol=0, atol=1e-10)
        worst = (A @ corners(reach).T).max(axis=1)
        np.testing.assert_allclose(y, least_distance(A, b - worst, v), rtol=0, atol=1e-10)
        assert np.all(whole.A @ x <= whole.b) and np.array_equal(whole.nearest(x), x)
        assert np.all((y + corners(reach)) @ whole.A.T <= whole.b)


@given(generators)
def test_polytope_with_channels_in_very_different_units(rng):
    units = 10 ** rng.uniform(-4, 4, 3)
    A = np.r_[np.eye(3), -np.ones((1, 3)), rng.normal(size=(2, 3))] / units
    b, v = rng.uniform(0.3, 2, 6), 3 * units * rng.normal(size=3)
    x = Polytope(A, b).nearest(v)
    assert np.all(A @ x <= b)
    assert np.abs(x - exact_projection(A, b, v)).max() <= 1e-8 * units.max()


@pytest.mark.parametrize("far", [1e6, 1e15, 1e50, 1e300])
def test_a_far_point_lands_on_the_right_corner(far):
    rng = np.random.default_rng(0)
    A = np.r_[np.eye(3), -np.ones((1, 3)), rng.normal(size=(3, 3))]
    b = rng.uniform(0.3, 2, 7)
    for v in far * rng.normal(size=(5, 3)):
        x = Polytope(A, b).nearest(v)
        assert np.all(A @ x <= b)
        np.testing.assert_allclose(x, exact_projection(A, b, v), rtol=0, atol=1e-11)
    np.testing.assert_allclose(Ball([1, 1], 5).nearest([3 * far, -4 * far]), [4, -3], atol=1e-5)


def test_a_large_polytope():
    rng = np.random.default_rng(0)
    A, b, v = rng.normal(size=(300, 60)), np.ones(300), 5 * rng.normal(size=60)
    np.testing.assert_allclose(Polytope(A, b).nearest(v), least_distance(A, b, v), atol=1e-10)


def ball_by_root_finding(center, radius, reach, v):
    def at(multiplier):
        return np.maximum((np.abs(v - center) - multiplier * reach) / (1 + multiplier), 0)

    def excess(multiplier):
        return np.linalg.norm(at(multiplier) + reach) - radius

    root = 0 if excess(0) <= 0 else brentq(excess, 0, 1e9, xtol=1e-15, rtol=1e-15)
    return center + np.sign(v - center) * at(root)


def kkt_error(v, x, normals):
    """How far v - x is from the cone of the active normals. It bounds the error in x."""
    return nnls(np.transpose(normals), v - x)[1] if len(normals) else np.linalg.norm(v - x)


@given(generators)
def test_ball_shrinks_by_the_corners_of_the_dither(rng):
    n = rng.integers(1, 7)
    center, radius = rng.normal(size=n) * 10 ** rng.uniform(-2, 3), rng.uniform(0.1, 5)
    reach = rng.uniform(0, 0.99, n) * radius / np.sqrt(n) * rng.integers(2)
    inner = Ball(center, radius).shrink(reach)
    for v in center + 2 * radius * rng.normal(size=(8, n)) * (rng.random((8, n)) < 0.8):
        x = inner.nearest(v)
        expected = ball_by_root_finding(center, radius, reach, v)
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-10)
        assert np.array_equal(inner.nearest(x), x)
        offsets = x + corners(reach) - center
        distances = np.linalg.norm(offsets, axis=1)
        assert np.all(distances <= radius) and np.all((offsets**2).sum(axis=1) <= radius**2)
        assert kkt_error(v, x, offsets[distances > radius - 1e-10]) < 1e-9


@given(generators)
def test_inverter_set_meets_the_conditions_for_the_nearest_point(rng):
    rating = rng.uniform(0.5, 5)
    low = rating * rng.uniform(-1.2, 0.6)
    high = max(low, -0.9 * rating) + rating * rng.uniform(0.3, 1.5)
    reach = rating * rng.uniform(0, 0.1, 2) * rng.integers(2)
    inner = InverterSet(rating, low, high).shrink(reach)
    for v in 1.5 * rating * rng.normal(size=(20, 2)):
        x = inner.nearest(v)
        probed = x + corners(reach)
        sizes, p = np.hypot(*probed.T), probed[:, 0]
        assert np.all(sizes <= rating) and low - 1e-15 <= p.min() and p.max() <= high + 1e-15
        normals = [*probed[sizes > rating - 1e-11]]
        normals += [[-1, 0]] * int(p.min() < low + 1e-11) + [[1, 0]] * int(p.max() > high - 1e-11)
        assert kkt_error(v, x, normals) < 1e-10


@given(generators)
def test_product_projects_each_factor(rng):
    factors = [Ball([1, 0, 2], 1), Box(0, 1), TRIANGLE, InverterSet(1), Ball([0], 2)]
    product = ProductSet(factors[0], ProductSet(*factors[1:3]), *factors[3:])
    v, reach, cuts = 2 * rng.normal(size=9), rng.uniform(0, 0.1, 9), [3, 4, 6, 8]
    parts = zip(factors, np.split(reach, cuts), np.split(v, cuts), strict=True)
    expected = np.concatenate([factor.shrink(r).nearest(u) for factor, r, u in parts])
    assert np.array_equal(product.shrink(reach).nearest(v), expected)
    assert np.array_equal(pickle.loads(pickle.dumps(product)).nearest(v), product.nearest(v))


@pytest.mark.parametrize(
    ("hard_set", "lower", "upper"),
    [
        (Ball([1, 2], 3), [-2, -1], [4, 5]),
        (Ball(0, 5).shrink([0, 3]), [-4, -2], [4, 2]),
        (InverterSet(5, 3, 9), [3, -4], [5, 4]),
        (InverterSet(5, -9, -3), [-5, -4], [-3, 4]),
        (InverterSet(5, 0, 1), [0, -5], [1, 5]),
        (TRIANGLE, [0, 0], [1, 1]),
        (TRIANGLE.shrink([0.1, 0.1]), [0.1, 0.1], [0.7, 0.7]),
        (Polytope([[1, 1], [-1, 0]], [1, 0]), [0, -np.inf], [np.inf, 1]),
        (Polytope([[1e9, 1e-9], [-1, 0], [0, -1]], [1, 0, 0]), [0, 0], [1e-9, 1e9]),
        (Polytope([[0, 0], [1, 0]], [1, np.inf]), [-np.inf] * 2, [np.inf] * 2),
        (ProductSet(Box(0, 1), Ball([0], 2)), [0, -2], [1, 2]),
    ],
)
def test_bounds(hard_set, lower, upper):
    np.testing.assert_allclose(hard_set.bounds(2), [lower, upper], rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize(
    ("hard_set", "most"),
    [
        (Box([0, 0], [1, 2]), 0.5),
        (Ball([3, 3], 1), 0.5**0.5),
        (TRIANGLE, 0.25),
        (InverterSet(1), 0.2**0.5),
        (InverterSet(1, 0, 0.2), 0.1),
        (ProductSet(Box(0, 5), Ball([0], 0.3)), 0.3),
    ],
)
def test_no_room_to_probe_names_the_largest_amplitude(hard_set, most):
    hard_set.shrink(np.full(2, 0.999 * most))
    with pytest.raises(pz.DiagramError, match="no room to probe") as caught:
        hard_set.shrink(np.full(2, 1.001 * most))
    advised = float(re.search(r"below ([\d.]+),", str(caught.value))[1])
    assert 0.98 * most <= advised <= most


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box(1, 0), "is empty"),
        (lambda: Box([0, 0], [1, 1, 1]), "3 values for 2 channels"),
        (lambda: Box(np.nan, 1), "lower is nan"),
        (lambda: Ball(0, 0), "radius is 0"),
        (lambda: Ball([1e9, 0], 1e-9), "too thin"),
        (lambda: InverterSet(1, 0.5, 0.4), "is empty"),
        (lambda: InverterSet(1, 2), "is empty"),
        (lambda: InverterSet(1, 1), "too thin"),
        (lambda: InverterSet(1, [0, 0]), "give one number"),
        (lambda: Polytope([[1], [-1]], [0, -1]), "is empty"),
        (lambda: Polytope([[1, 1], [-1, 0], [0, -1]], [1, -1, -1e-6]), "is empty"),
        (lambda: Polytope([[0, 0]], -1), "no point meets row 0"),
        (lambda: Polytope([[1, 3], [-0.1, -0.3]], [1, -0.1]), "too thin"),
        (lambda: Polytope([[1, 1], [-1, -1]], 0), "too thin"),
        (lambda: Polytope([[1, 1], [-1, 0], [0, -1]], 0), "too thin"),
        (lambda: Polytope([[1, 1], [1, 0]], [1, 2, 3]), "2 rows and b has 3"),
        (lambda: Polytope([[1, 1], [1]], 1), "rows of equal length"),
        (lambda: Polytope([[1, 1], [1, np.nan]], 1), "row 1 of A is not finite"),
        (lambda: Polytope(np.broadcast_to(1.0, (10**5, 10**3)), 1), "the limit is"),
        (lambda: ProductSet(), "needs sets"),
        (lambda: ProductSet([Box(0, 1)]), "one by one"),
        (lambda: ProductSet(Box(0, 1), (0, 1)), "not a hard set"),
        (lambda: ProductSet(Ball(0, 1)), "give it a width"),
        (lambda: TRIANGLE.nearest([1, 2, 3]), "give 2"),
    ],
)
def test_bad_sets(build, message):
    with pytest.raises(pz.DiagramError, match=message):
        build()
