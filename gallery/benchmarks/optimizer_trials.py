"""Plants that drift under noise, each with its true moving optimum, and how to score a run.

Anything with `ask()`, `tell(f, g)` and `x` can be scored: `score(TRIALS["fast"](), controller)`.
"""

import csv
import functools
import importlib.resources
import warnings

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import NonlinearConstraint, fsolve, linprog, minimize

from ppdzd_blocks.blocks import Feeder
from ppdzd_blocks.blocks.plants.grid import power_flow

DEVICES, MONITORED = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
LOW, HIGH = 0.95, 1.05  # p.u.


class Grid:
    """The 69-node feeder's power flow, with injections at some buses and meters at others."""

    def __init__(self, devices, meters, feeder=None):
        feeder = feeder or Feeder.baran_wu_69()
        self.network, self.demand = feeder._network.copy(), feeder._demand()
        self.devices, self.meters = ([feeder._position[b] for b in at] for at in (devices, meters))
        self.v, self.work = np.zeros(69), np.zeros(69 * power_flow.WORK)

    def voltages(self, load, q, p=0.0):
        net = load * self.demand
        net[0, self.devices] -= p
        net[1, self.devices] -= q
        power_flow.solve(self.network, net[0], net[1], self.v, self.work)
        return np.sqrt(self.v[self.meters])


def switched_feeder():
    """The feeder with line 14-15 open, and nodes 15 to 27 fed from node 54 by their tie line."""
    path = importlib.resources.files("ppdzd_blocks.blocks.plants.grid") / "data" / "feeder69.csv"
    rows = np.genfromtxt(path, delimiter=",", skip_header=5, usecols=range(6))
    loads = {int(node): (p / 1e3, q / 1e3) for node, *_, p, q in rows}
    rows[rows[:, 0] == 15, :4] = 27, 54, 1.0, 0.5
    lines, (r, x) = rows[:, :2].astype(int).tolist(), rows[:, 2:4].T
    return Feeder(lines, r=r, x=x, base_kv=12.66, substations={1: 1.0}, loads=loads)


class Trial:
    """`at(x, w)` is the truth under the disturbance w = `load(k)`. With `rng` it has noise."""

    def tabulate(self, grid, start, unit=1.0):
        """The optimal cost at each w of `grid`, by SciPy's SLSQP."""
        self.grid, self.optima = grid, []
        for w in grid:
            limits = {"type": "ineq", "fun": lambda x, w=w: np.r_[-100 * self.at(x, w)[1], 1]}
            found = minimize(
                lambda x, w=w: self.at(x, w)[0] / unit,
                start,
                method="SLSQP",
                bounds=np.c_[self.lower, self.upper],
                constraints=limits,
                options={"ftol": 1e-11},
            )
            self.optima.append(found.fun * unit)

    def best(self, w):
        return np.interp(w, self.grid, self.optima)


class Voltage(Trial):
    """Seven devices hold six voltages. `sigma` multiplies each deviation, and `meter` is added."""

    lower, upper, x0, m = np.full(7, -2.0), np.full(7, 2.5), np.zeros(7), 12

    def __init__(self, load, sigma=0.0, meter=0.0, steps=8000, skip=4000):
        self.load, self.sigma, self.meter, self.steps, self.skip = load, sigma, meter, steps, skip
        self.feeder = Grid(DEVICES, MONITORED)
        self.tabulate(np.linspace(0.88, 1.12, 13), np.full(7, 0.5))

    def at(self, x, load, rng=None):
        v = self.feeder.voltages(load, x)
        if rng is not None:
            v = 1 + (v - 1) * rng.normal(1, self.sigma, v.size) + rng.normal(0, self.meter, v.size)
        return 0.1 * float(x @ x), np.concatenate([LOW - v, v - HIGH])


class Panel(Trial):
    """A solar panel's voltage, while the sun ramps between 30% and 100% every 600 samples."""

    lower, upper, x0, m = np.array([5.0]), np.array([44.0]), np.array([20.0]), 0
    steps, skip = 6000, 1000

    def __init__(self):
        self.tabulate(np.linspace(0.1, 1, 10), [33.0], unit=100)

    def load(self, k):
        return float(np.interp(k % 600, [50, 250, 350, 550], [1, 0.3, 0.3, 1]))

    def at(self, x, sun, rng=None):
        current = max(9 * sun - 2e-9 * np.expm1(x[0] / 2.05), 0.0)
        return -x[0] * current + (0.0 if rng is None else rng.normal(0, 0.5)), np.zeros(0)


class Reactor(Trial):
    """Williams and Otto's reactor (1960) at steady state, while the feed of A swings by 10%.

    The inputs are the feed of B and the temperature. The shares of A and G are limited.
    """

    lower, upper, x0, m = np.array([4.0, 70]), np.array([7.0, 100]), np.array([6.9, 83]), 2
    steps, skip = 1500, 100
    MASS, RATES = 2105, np.array([1.6599e6, 7.2117e8, 2.6745e12])
    ENERGIES = np.array([6666.7, 8333.3, 11111])
    # What each of the three reactions makes of A, B, C, E, G and P.
    YIELDS = np.array([[-1, -1, 2, 0, 0, 0], [0, -1, -2, 2, 0, 1], [0, 0, -1, 0, 1.5, -0.5]])

    def __init__(self):
        self.tabulate(np.linspace(1.6, 2.1, 11), [5.0, 80], unit=100)

    def load(self, k):
        return 1.8275 * (1 + 0.1 * np.sin(2 * np.pi * k / 1000))

    def at(self, x, feed, rng=None):
        fed, flow = np.array([feed, x[0], 0, 0, 0, 0]), feed + x[0]
        k = self.MASS * self.RATES * np.exp(-self.ENERGIES / (x[1] + 273.15))
        a, _, _, e, g, p = fsolve(
            lambda s: fed + (k * s[:3] * s[[1, 2, 5]]) @ self.YIELDS - flow * s,
            [0.1, 0.4, 0.02, 0.3, 0.1, 0.1],
            xtol=1e-12,
        )
        loss = 79.23 * feed + 118.34 * x[0] - flow * (1043.38 * p + 20.92 * e)
        y = np.array([loss, a - 0.12, g - 0.08])
        if rng is not None:
            y += rng.normal(0, [0.5, 5e-4, 5e-4])
        return y[0], y[1:]


def swing(period):
    return lambda k: 1 + 0.08 * np.sin(2 * np.pi * k / period)


TRIALS = {
    "static": lambda: Voltage(lambda k: 1.0, sigma=0.1),
    "slow": lambda: Voltage(swing(20_000), sigma=0.1, steps=24_000),
    "fast": lambda: Voltage(swing(2000), sigma=0.1),
    "meter": lambda: Voltage(swing(2000), meter=0.001),
    "steps": lambda: Voltage(lambda k: (0.95, 1.08)[k // 1000 % 2], meter=0.001),
    "panel": Panel,
    "reactor": Reactor,
}


def score(trial, controller, seed=0):
    """Four means, from the truth at every seventh sample after `trial.skip`.

    They are the cost's relative error at x, its relative excess as applied, the violation at x,
    and the share of applied inputs that break a constraint.
    """
    rng, rows = np.random.default_rng(seed), []
    for k in range(trial.steps):
        u, w = controller.ask(), trial.load(k)
        controller.tell(*trial.at(u, w, rng))
        if k >= trial.skip and k % 7 == 0:
            best, held, applied = trial.best(w), trial.at(np.array(controller.x), w), trial.at(u, w)
            error, excess = abs(held[0] / best - 1), (applied[0] - best) / abs(best)
            rows.append([error, excess, held[1].max(initial=0), np.any(applied[1] > 0)])
    return np.mean(rows, axis=0)


def until_optimal(trial, controller, steps=300):
    """Measurements without noise until x stays within 1% of the optimum, and 1e-4 of the limits."""
    w, last = trial.load(0), 0
    for k in range(1, steps + 1):
        controller.tell(*trial.at(controller.ask(), w))
        f, g = trial.at(np.array(controller.x), w)
        if abs(f / trial.best(w) - 1) > 0.01 or g.max(initial=0) > 1e-4:
            last = k
    return last + 1


class Inverters:
    """30 inverters on the feeder, each with 0.25 MW of panels, 0.1 Mvar and a meter of 0.2%.

    `sun` is the panels' share of their rating at each sample. Each entry of `jacobian` is up to
    30% wrong. The cost is the sum of squares of x.
    """

    def __init__(self, sun, seed=0, n=30, feeder=None):
        rng = np.random.default_rng(seed)
        buses = np.sort(rng.choice(np.arange(5, 69), n, replace=False)) + 1
        self.feeder, self.sun = Grid(buses, buses, feeder), sun
        self.lower, self.upper, self.x0, self.m = (
            np.full(n, -0.1),
            np.full(n, 0.1),
            np.zeros(n),
            2 * n,
        )
        rough = self.slopes(0.0) * rng.uniform(0.7, 1.3, (n, n))
        self.jacobian = np.concatenate([-rough, rough])

    def voltages(self, x, sun):
        return self.feeder.voltages(0.7, x, 0.25 * sun)

    def slopes(self, sun):
        moved = np.array([self.voltages(1e-3 * e, sun) for e in np.eye(self.x0.size)])
        return (moved - self.voltages(self.x0, sun)).T / 1e-3

    @functools.cached_property
    def feasible(self):
        """Whether some input meets the limits, at each sample."""
        suns, worst, n = np.linspace(0, self.sun.max(), 25), [], self.x0.size
        for sun in suns:
            J, v = self.slopes(sun), self.voltages(self.x0, sun)
            rows, room = np.c_[np.r_[J, -J], -np.ones(2 * n)], np.r_[HIGH - v, v - LOW]
            x = linprog(np.eye(n + 1)[n], rows, room, bounds=[(-0.1, 0.1)] * n + [(-1, 1)]).x[:n]
            worst.append(np.abs(self.voltages(x, sun) - 1).max() - (HIGH - 1))
        return np.interp(self.sun, suns, worst) <= 0

    def beyond(self, controller, seed=0):
        """At each sample, whether some true voltage is more than 0.002 p.u. beyond a limit."""
        rng, found = np.random.default_rng(seed), []
        for sun in self.sun:
            u = controller.ask()
            v = self.voltages(u, sun)
            found.append(v.min() < LOW - 0.002 or v.max() > HIGH + 0.002)
            v = v + rng.normal(0, 0.002, v.size)
            controller.tell(float(u @ u), np.concatenate([LOW - v, v - HIGH]))
        return np.array(found)


def measured_sun(path):
    """From 06:00 to 18:00, every 10 s, of a day's irradiance by the minute from NREL's MIDC."""
    watts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=2).clip(0)
    return np.interp(np.arange(360, 1080, 1 / 6), np.arange(watts.size), watts / 1000)


class Droop:
    """IEEE 1547's default volt-var curve for category B, each inverter on its own voltage."""

    def __init__(self, trial):
        self.x, self.rating = trial.x0, trial.upper

    def ask(self):
        return self.x

    def tell(self, f, g):
        share = np.interp(g[self.x.size :] + HIGH, [0.92, 0.98, 1.02, 1.08], [1, 0, 0, -1])
        self.x = 0.7 * self.x + 0.3 * share * self.rating


class DualAscent:
    """What a user with a model would do: it knows the cost, trusts `jacobian` and never learns."""

    def __init__(self, trial):
        self.trial, self.x, self.lam = trial, trial.x0, np.zeros(trial.m)
        self.rate = 0.5 / np.linalg.norm(trial.jacobian, 2) ** 2

    def ask(self):
        return self.x

    def tell(self, f, g):
        self.lam = (self.lam + self.rate * g).clip(0)
        self.x = np.clip(-self.lam @ self.trial.jacobian, self.trial.lower, self.trial.upper)


class Wind:
    """Two yaw angles in a row of three turbines, under a wandering wind whose direction is known.

    `path` is an .npz file with the power P over the angles Y by Y and the directions D.
    """

    lower, upper, x0, m, steps = np.full(2, -30.0), np.full(2, 30.0), np.zeros(2), 0, 20_000

    def __init__(self, path):
        with np.load(path) as table:
            self.directions, self.most = table["D"], table["P"].max(axis=(0, 1))
            self.power = RegularGridInterpolator((table["Y"], table["Y"], table["D"]), table["P"])

    def share(self, ask, tell, seed=0):
        """Of what the true optimum gains over no yaw, in the second half, with 2% noise."""
        rng, gust, rows = np.random.default_rng(seed), 0.0, []
        for _ in range(self.steps):
            gust = 0.995 * gust + rng.normal(0, 0.1)
            direction = min(max(270 + 6 * gust, 258), 282)
            got, idle = self.power([[*ask(direction), direction], [0, 0, direction]])
            tell(-got * rng.normal(1, 0.02))
            rows.append([got - idle, np.interp(direction, self.directions, self.most) - idle])
        got, most = np.sum(rows[self.steps // 2 :], axis=0)
        return got / most


class Cutest:
    """A CUTEst problem from the package optiprofiler, as a black box with limits on `measure`.

    Without `best`, it is what SLSQP finds from the same start, or NaN if that fails.
    """

    def __init__(self, name, best=None):
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

        self.p = s2mpj_load(name)
        self.lower, self.upper = self.p.xl, self.p.xu
        self.x0 = np.clip(self.p.x0, self.lower, self.upper)
        self.f0, y = self.measure(self.x0)
        equalities = self.p.m_linear_eq + self.p.m_nonlinear_eq
        self.m, self.floor = y.size, np.where(np.arange(y.size) < equalities, 0, -np.inf)
        self.slack, self.budget = 1e-3 * max(1.0, self.violation(y)), 150 * (self.x0.size + 1)
        if best is None:
            found, _ = self.minimise("SLSQP", ftol=1e-10, maxiter=300)
            best = found.fun if found.success else np.nan
        self.best = best

    def minimise(self, method, **options):
        """SciPy's result, and the measurements that it took. One gives f and all of g."""
        taken, free = {}, self.lower < self.upper  # SciPy's COBYQA fails on a fixed variable

        def at(x):
            if x.tobytes() not in taken:
                whole = self.x0.copy()
                whole[free] = x
                taken[x.tobytes()] = self.measure(whole)
            return taken[x.tobytes()]

        with warnings.catch_warnings(action="ignore"):
            found = minimize(
                lambda x: at(x)[0],
                self.x0[free],
                method=method,
                bounds=np.c_[self.lower, self.upper][free],
                constraints=NonlinearConstraint(lambda x: at(x)[1], self.floor, 0),
                options=options,
            )
        return found, list(taken.values())

    def measure(self, x):
        p = self.p
        with warnings.catch_warnings(action="ignore"):
            return p.fun(x), np.concatenate(
                [p.aeq @ x - p.beq, p.ceq(x), p.aub @ x - p.bub, p.cub(x)]
            )

    def violation(self, y):
        return np.maximum(y, self.floor - y).max(initial=0)

    def solved(self, f, y):
        """Whether a point is feasible, and has closed all but 1e-3 of the gap from the start."""
        gap = max(abs(self.f0 - self.best), 1e-3 * max(1.0, abs(self.best)))
        return f <= self.best + 1e-3 * gap and self.violation(y) <= self.slack

    def needed(self, controller):
        """Measurements, in n + 1, until its x has solved the problem."""
        for k in range(1, self.budget + 1):
            controller.tell(*self.measure(controller.ask()))
            if self.solved(*self.measure(np.array(controller.x))):
                return k / (self.x0.size + 1)
        return np.inf

    def needed_by_cobyqa(self):
        _, taken = self.minimise("COBYQA", maxfev=self.budget)
        first = next((k for k, y in enumerate(taken, 1) if self.solved(*y)), np.inf)
        return first / (self.x0.size + 1)


def with_equalities():
    """All that have a cost, up to 10 inputs and up to 12 constraints, and that SLSQP solves."""
    listing = importlib.resources.files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv"
    with listing.open() as table:
        rows = [row for row in csv.DictReader(table) if row["isfeasibility"] == "0"]
    small = [r for r in rows if int(r["dim"]) <= 10 and int(r["mcon"]) <= 12 and int(r["m_eq"])]
    problems = (Cutest(row["problem_name"]) for row in small)
    return [problem for problem in problems if np.isfinite(problem.best)]
