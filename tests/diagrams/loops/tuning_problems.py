"""Problems with known optima for the self-tuning loop. Run this file for the figures in its docs.

The numbered problems and their optimal costs are from W. Hock and K. Schittkowski, Test Examples
for Nonlinear Programming Codes, 1981.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Delay, Feeder, FeederPlant, MultiplicativeNoise, Plant
from ppdzd_blocks.diagrams import self_tuning

INF = math.inf


@dataclass
class Problem:
    fn: Callable
    lower: object
    upper: object
    x0: object
    best: float
    slack: float = 1e-3  # by which a constraint may be exceeded and still hold

    def __post_init__(self):
        self.x0 = np.array(self.x0, dtype=float)
        self.n, self.m = self.x0.size, len(self.fn(self.x0)[1])
        self.box = Box(self.lower, self.upper)

    def loop(self, fn=None, **options):
        return self_tuning(Plant(fn or self.fn, self.n, self.m), self.box, x0=self.x0, **options)

    def solved_by(self, x):
        f, g = self.fn(x)
        return abs(f - self.best) <= 0.01 * abs(self.best) and max(g, default=0) <= self.slack

    def settled_after(self, xs):
        """The number of measurements before x is solved for good."""
        moves = np.flatnonzero(np.diff(xs, axis=0).any(axis=1)) + 1
        spans = list(itertools.pairwise([0, *moves, INF]))
        return next((end for start, end in spans[::-1] if not self.solved_by(xs[start])), 0)


def set_points(loop, measurements, seed=0):
    return pz.simulate(loop, measurements, record=["x"], points="all", seed=seed)["x"]


def count(problem, measurements, *, units=None):
    """`settled_after`. With a seed as `units`, x, f and each g are rescaled, and f is offset."""
    if units is None:
        return problem.settled_after(set_points(problem.loop(), measurements))
    factors = 10 ** np.random.default_rng(units).uniform(-3, 3, problem.m + 1)

    def fn(x):
        f, g = problem.fn(x / 1000)
        return factors[0] * (f + 1000 * abs(problem.best)), factors[1:] * g

    box = Box(np.multiply(1000, problem.lower), np.multiply(1000, problem.upper))
    loop = self_tuning(Plant(fn, problem.n, problem.m), box, x0=1000 * problem.x0)
    return problem.settled_after(set_points(loop, measurements) / 1000)


def _hs35(x):
    a, b, c = x
    cost = 9 - 8 * a - 6 * b - 4 * c + 2 * a * a + 2 * b * b + c * c + 2 * a * b + 2 * a * c
    return cost, [a + b + 2 * c - 3]


def _hs43(x):
    table = np.array(
        [
            [1, 1, 2, 1, -5, -5, -21, 7, 0],
            [1, 1, 1, 1, 1, -1, 1, -1, -8],
            [1, 2, 1, 2, -1, 0, 0, -1, -10],
            [2, 1, 1, 0, 2, -1, 0, -1, -5],
        ]
    )
    values = table @ [*x**2, *x, 1]
    return values[0], values[1:]


def _hs76(x):
    a, b, c, d = x
    cost = a * a + b * b / 2 + c * c + d * d / 2 - a * c + c * d - a - 3 * b + c - d
    return cost, [a + 2 * b + c + d - 5, 3 * a + b + 2 * c - d - 4, 1.5 - b - 4 * c]


def _hs21(x):
    return 0.01 * x[0] ** 2 + x[1] ** 2 - 100, [10 - 10 * x[0] + x[1]]


def _hs64(x):
    return x @ [5, 20, 10] + (1 / x) @ [5e4, 72e3, 144e3], [(1 / x) @ [4, 32, 120] - 1]


def _hs66(x):
    return 0.2 * x[2] - 0.8 * x[0], np.exp(x[:2]) - x[1:]


def _hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2], [25 - x.prod(), x @ x - 40, 40 - x @ x]


def _rosenbrock(x):
    return 1 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, []


def _mixed_units(x):
    a, b = x * [1e-3, 1e2]
    return (a - 2) ** 2 + (b - 1) ** 2, [a + b - 1.5]


def _kinks(x):
    return 1 + np.abs(x - [0.3, -0.2, 0]) @ [1, 2, 1], [0.5 - x[0] - x[2]]


NAMED = {
    "HS21": Problem(_hs21, [2, -50], 50, [2, -1], -99.96),  # the published start, moved inside
    "HS35": Problem(_hs35, 0, INF, [0.5] * 3, 1 / 9),
    "HS43": Problem(_hs43, -INF, INF, [0] * 4, -44),
    "HS76": Problem(_hs76, 0, INF, [0.5] * 4, -103 / 22),
    "linear": Problem(lambda x: (x[0], [1 - x[0]]), 0, 3, [1.3], 1),
    "HS64": Problem(_hs64, 1e-5, INF, [1] * 3, 6299.842428),
    "HS66": Problem(_hs66, 0, [100, 100, 10], [0, 1.05, 2.9], 0.5181632741),
    "HS71": Problem(_hs71, 1, 5, [1, 5, 5, 1], 17.0140173),
    "Rosenbrock": Problem(_rosenbrock, -2, 2, [-1.2, 1], 1),
    "mixed units": Problem(_mixed_units, -INF, INF, [0, 0], 1.125),
    "kinks": Problem(_kinks, -1, 1, [-0.5, 0.5, 0.9], 1.2),
    "wide box": Problem(
        lambda x: (np.hypot(1, x - 2).sum(), [x @ x - 2]), -1e6, 1e6, [0, 0], 8**0.5
    ),
    "constant cost": Problem(lambda x: (1, [(x - 1) @ (x - 1) - 0.1]), -3, 3, [-2, 0, 2], 1),
}


def random_convex(seed):
    """A convex quadratic problem, built around a point that meets its optimality conditions.

    It has 1 to 10 inputs and up to 8 constraints. Every fourth cost is linear; the others have a
    condition number of up to 10,000.
    """
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 11), rng.integers(0, 9)

    def convex(condition):
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        return axes * condition ** rng.uniform(-0.5, 0.5, n) @ axes.T

    lower, upper = -rng.uniform(1, 4, n), rng.uniform(1, 4, n)
    side = rng.choice([-1, 0, 0, 0, 1], n)
    best = np.choose(side + 1, [lower, rng.uniform(lower, upper), upper])
    inward = (lower + upper) / 2 - best
    normals = rng.normal(size=(m, n))
    normals *= -np.sign(normals @ inward)[:, None]  # so that some point meets them all strictly
    active = rng.random(m) < 0.5
    gradient = -(active * rng.uniform(0.2, 2, m)) @ normals - side * rng.uniform(0.2, 2, n)
    hessians = [convex([10, 1e2, 1e4, 1][seed % 4]) * (seed % 4 != 3)]
    hessians = np.array(hessians + [convex(30) * rng.choice([0, 0.3, 1]) for _ in range(m)])
    slopes, levels = np.vstack([gradient, normals]), np.r_[1, ~active * -rng.uniform(0.1, 2, m)]

    def fn(x):
        values = levels + (slopes + hessians @ (x - best) / 2) @ (x - best)
        return values[0], values[1:]

    return Problem(fn, lower, upper, rng.uniform(lower, upper), 1)


DEVICES, MONITORED = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]


def voltage(load=1.0):
    """The 69-node problem, with its optimum from SLSQP."""
    feeder = Feeder.baran_wu_69().scaled(load)

    def fn(x):
        found = feeder.voltages(q=dict(zip(DEVICES, x, strict=True)))
        v = np.array([found[bus] for bus in MONITORED])
        return 0.1 * x @ x, np.r_[0.95 - v, v - 1.05]

    best = minimize(
        lambda x: 0.1 * x @ x,
        np.zeros(7),
        bounds=[(-2, 2.5)] * 7,
        constraints={"type": "ineq", "fun": lambda x: -100 * fn(x)[1]},
        method="SLSQP",
        tol=1e-10,
    )
    return Problem(fn, -2, 2.5, np.zeros(7), best.fun, slack=1e-4)


def voltage_loop(**options):
    plant = FeederPlant(Feeder.baran_wu_69(), DEVICES, MONITORED, limits=None)
    return self_tuning(plant, Box(-2, 2.5), x0=np.zeros(7), limits=(0.95, 1.05), **options)


def after_change(before, after, at, measurements):
    """`settled_after` for the problem `after`, counted from when it takes the place of `before`."""
    calls = itertools.count()
    loop = before.loop(lambda x: (before if next(calls) < at else after).fn(x))
    return after.settled_after(set_points(loop, at + measurements)[at:])


def with_delay(problem, samples, measurements):
    loop = voltage_loop(delay=samples)
    loop.insert("y", Delay(samples), "late y")
    loop.insert("f", Delay(samples), "late f")
    return problem.settled_after(set_points(loop, measurements))


def under_noise(problem, sigma, seed):
    """The RMS cost error at x, and its largest violation, over measurements 20,000 to 40,000."""
    loop = voltage_loop()
    loop.insert("y", MultiplicativeNoise(sigma, period=1, about=1), "measured")
    f, g = zip(*map(problem.fn, set_points(loop, 40_000, seed)[20_000::16]), strict=True)
    return np.sqrt(np.mean((np.array(f) / problem.best - 1) ** 2)), max(0, np.max(g))


def under_drift(sigma, seed):
    """The mean cost error at x while the load swings by 8% every 20,000 measurements."""
    loads, rng = np.linspace(0.92, 1.08, 81), np.random.default_rng(seed)
    feeders = [Feeder.baran_wu_69().scaled(load) for load in loads]
    swing = np.sin(2 * np.pi * np.arange(30_001) / 20_000)
    levels = iter(np.rint(40 + 40 * swing).astype(int))

    def fn(x):
        found = feeders[next(levels)].voltages(q=dict(zip(DEVICES, x, strict=True)))
        v = np.array([found[bus] for bus in MONITORED])
        return 0.1 * x @ x, v + (v - 1) * sigma * rng.normal(size=6)

    loop = self_tuning(Plant(fn, 7, 6), Box(-2, 2.5), x0=np.zeros(7), limits=(0.95, 1.05))
    costs = 0.1 * np.sum(set_points(loop, 30_000) ** 2, axis=1)
    best = np.interp(1 + 0.08 * swing, loads[::10], [voltage(load).best for load in loads[::10]])
    return np.abs(costs / best - 1)[10_000:].mean()


def main():
    for name, problem in NAMED.items():
        print(name, count(problem, 4000), max(count(problem, 4000, units=i) for i in range(5)))
    for other in (False, True):
        counts = [count(random_convex(i), 4000, units=i if other else None) for i in range(100)]
        print("random: median and worst", np.median(counts), max(counts), np.argmax(counts))
    usual, heavy, infeasible = voltage(), voltage(1.1), voltage(1.4)
    print("voltage", count(usual, 4000))
    print("step", max(after_change(usual, heavy, at, 1000) for at in range(800, 816)))
    print("recovery", max(after_change(infeasible, usual, at, 2000) for at in range(2000, 2016)))
    print("delays", *[with_delay(usual, samples, 4000) for samples in range(1, 6)])
    for sigma in (0.1, 0.5):
        results = np.array([under_noise(usual, sigma, seed) for seed in range(20)])
        print("noise", sigma, "mean", results.mean(axis=0), "worst", results.max(axis=0))
    print("drift", under_drift(0, 0), *[under_drift(0.1, seed) for seed in range(3)])


if __name__ == "__main__":
    main()
