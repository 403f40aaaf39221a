"""The `Optimizer` on random problems: `safe`, lost readings, a slow sensor, and mixed units.

Name the parts to run, or none for all.
"""

import sys

import numpy as np
from scipy.optimize import minimize

from ppdzd_blocks.blocks import Box, Polytope
from ppdzd_blocks.diagrams import Controller, Optimizer

SEEDS = range(12)


class Curved:
    """A bowl whose bottom is beyond one or two curved limits. Each g is -1 at the start."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n, self.m = n, m = 2 + 2 * (seed % 3), 1 + seed % 2
        self.x0, self.centre = rng.uniform(-0.2, 0.2, n), rng.choice([-0.8, 0.8], n)
        self.roots = rng.uniform(0.5, 3, (m, 1, 1)) * (np.eye(n) + 0.3 * rng.normal(size=(m, n, n)))
        self.slopes = rng.uniform(0, 2, (m, 1)) * rng.normal(size=(m, n))
        limits = {"type": "ineq", "fun": lambda x: -self.at(x)[1:]}
        box = [(-1, 1)] * n
        self.best = minimize(lambda x: self.at(x)[0], self.x0, bounds=box, constraints=limits).fun

    def at(self, x):
        d, f = x - self.x0, np.sum((x - self.centre) ** 2) / self.n
        squares = np.sum((self.roots @ d) ** 2, axis=1)
        return np.append(f, self.slopes @ d + 0.7 * squares + 0.3 * squares**2 - 1)

    def run(self, seed, spoil, steps, lag=0, **options):
        """The largest true g, how often it is above 0, the largest at x, and the last g and gap."""
        optimizer = Optimizer(Box(-1, 1), self.m, x0=self.x0, seed=seed, **options)
        controller, rng, worst = Controller.of(optimizer), np.random.default_rng(seed), []
        true, held = self.at(self.x0), -1.0
        for k in range(steps):
            steady = self.at(controller.ask())
            true = steady + (true - steady) * np.exp(-1 / lag) if lag else steady
            worst.append(true[1:].max())
            held = max(held, self.at(controller.x)[1:].max())
            y = spoil(true, k, rng)
            controller.tell(y[0], y[1:])
        y = self.at(controller.x)
        gap = (y[0] - self.best) / (self.at(self.x0)[0] - self.best)
        return max(worst), np.mean(np.array(worst) > 1e-6), held, y[1:].max(), gap


def _noisy(y, k, rng):
    return y + rng.normal(0, 0.01, y.size)


def _lose(y, lost):
    return np.where(lost, np.nan, y)


def _slow(y, k, rng):
    return _lose(y, (np.arange(y.size) > 0) & (k % 10 > 0))


SPOILERS = {
    "exact": lambda y, k, rng: y,
    "noise": _noisy,
    "lost": lambda y, k, rng: _lose(y, rng.random() < 0.3),
    "lost_each": lambda y, k, rng: _lose(y, rng.random(y.size) < 0.3),
    "lost_noise": lambda y, k, rng: _lose(_noisy(y, k, rng), rng.random() < 0.3),
    "slow": _slow,
    "slow_noise": lambda y, k, rng: _slow(_noisy(y, k, rng), k, rng),
}


def _limits(names, steps, **options):
    print("% of the first room: worst g applied, at x, at the end; % beyond; median, worst gap %")
    for name in names:
        rows = 100 * np.array([Curved(s).run(s, SPOILERS[name], steps, **options) for s in SEEDS])
        worst, _, held, end, gap = rows.max(axis=0)
        print(
            f"{name:10} {worst:8.3f} {held:8.3f} {end:8.3f}; {rows[:, 1].mean():6.2f}; "
            f"{np.median(rows[:, 4]):6.2f} {gap:6.2f}",
            flush=True,
        )


def safe():
    _limits(SPOILERS, 800, safe=True)


def lagging():
    _limits(["exact", "noise"], 800, lag=8, safe=True)


def overshoots():
    """The table of docs/optimizer.md, on seeds that no threshold was chosen on."""
    print("| Readings | Lag | Over 5% of the room | Worst | Median gap |\n|---|---|---|---|---|")
    cases = [("noise", 0, 800), ("lost_noise", 0, 800), ("slow_noise", 0, 800), ("noise", 8, 800)]
    for name, lag, steps in [*cases, ("noise", 25, 1500), ("noise", 60, 2500)]:
        seeds = range(2000, 2000 + (24 if lag else 40))
        rows = np.array([Curved(s).run(s, SPOILERS[name], steps, lag, safe=True) for s in seeds])
        worst, gap = rows[:, 0].clip(0), np.median(rows[:, 4])
        over = f"{np.sum(worst > 0.05)} of {worst.size}"
        print(f"| {name} | {lag} | {over} | {worst.max():.0%} | {gap:.0%} |", flush=True)


def slow():
    _limits(["lost_each", "slow", "slow_noise"], 1500)


def on_polytope(seed, decades):
    """The measurements until a thousandth of the gap is left, with units so many decades apart."""
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    rows = np.vstack([rng.normal(size=(n, n)), np.eye(n), -np.eye(n)])
    sides, centre = np.append(rng.uniform(0.2, 0.6, n), np.ones(2 * n)), 1.5 * rng.normal(size=n)
    unit = 10 ** (decades * rng.permutation(np.linspace(-0.5, 0.5, n)))

    def cost(z):
        return (z - centre) @ (z - centre)

    inside = {"type": "ineq", "fun": lambda z: sides - rows @ z}
    best = minimize(cost, np.zeros(n), constraints=inside, tol=1e-12).fun
    optimizer = Optimizer(Polytope(rows / unit, sides), 0, x0=np.zeros(n), seed=seed)
    controller = Controller.of(optimizer)
    for k in range(300):
        u = controller.ask()
        assert np.all(rows / unit @ u <= sides)
        controller.tell(cost(u / unit))
        if cost(controller.x / unit) - best < 1e-3 * (cost(0) - best):
            return k
    return np.inf


def units():
    for decades in (0, 3, 6, 9, 12):
        print(f"units 1e{decades} apart:", *(on_polytope(s, decades) for s in SEEDS), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (safe, lagging, overshoots, slow, units)}
    for name in sys.argv[1:] or parts:
        parts[name]()
