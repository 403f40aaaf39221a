"""The table of docs/comparison.md. Name the methods to run, or none for all that are installed.

Xopt needs `pip install xopt`, and cernml `pip install cernml-extremum-seeking`.
"""

import functools
import importlib.util
import itertools
import queue
import sys
import threading
from collections import deque

import numpy as np
from optimizer_trials import TRIALS, Voltage, score, until_optimal
from scipy.optimize import minimize, nnls

from ppdzd_blocks.blocks import Box
from ppdzd_blocks.diagrams import Controller, Optimizer

SEEDS, TUNING_SEED = range(3), 99
WAVE = 10  # samples in one period of extremum seeking's fastest wave


@functools.cache
def prices(trial):
    """What the unconstrained methods are told for free: the cost's size, and the multipliers."""
    w, bounds = trial.load(0), np.c_[trial.lower, trial.upper]
    best = abs(trial.best(w))
    limits = {"type": "ineq", "fun": lambda x: np.r_[-100 * trial.at(x, w)[1], 1]}
    start = (trial.lower + 3 * trial.upper) / 4
    x = minimize(lambda x: trial.at(x, w)[0] / best, start, bounds=bounds, constraints=limits).x
    here = np.r_[trial.at(x, w)]
    slopes = np.array([np.r_[trial.at(x + e, w)] - here for e in 1e-5 * np.eye(x.size)]).T
    active = here[1:] > -1e-4
    largest = nnls(-slopes[1:][active].T, slopes[0])[0].max() if active.any() else 0.0
    return best, 2 * largest


class Penalised:
    """A method with no constraints, on inputs from -1 to 1 and a cost with an exact penalty."""

    def __init__(self, trial, size, setting):
        self.size, self.setting, (self.unit, self.penalty) = size, setting, prices(trial)
        self.middle, self.half = (trial.upper + trial.lower) / 2, (trial.upper - trial.lower) / 2
        self.u = (trial.x0 - self.middle) / self.half
        self.recent = deque([self.u], 2 * WAVE)

    @property
    def x(self):
        """The mean of its last inputs, which takes its own ripple out."""
        return self.middle + self.half * np.mean(self.recent, axis=0)

    def ask(self):
        return self.middle + self.half * self.u

    def tell(self, f, g):
        self.u = np.clip(self.move((f + self.penalty * g.clip(0).sum()) / self.unit), -1, 1)
        self.recent.append(self.u)


class PerturbAndObserve(Penalised):
    """Step one input, and turn it round if the cost got worse. `setting` steps on each in turn."""

    sizes, settings = (0.003, 0.01, 0.03, 0.1), (1, 4)
    last, count, way = np.inf, 0, None

    def move(self, cost):
        n = self.u.size
        self.way = np.ones(n) if self.way is None else self.way
        if cost > self.last:
            self.way[(self.count - 1) // self.setting % n] *= -1
        step = self.size * self.way * (np.arange(n) == self.count // self.setting % n)
        self.last, self.count = cost, self.count + 1
        return self.u + step


class Cernml(Penalised):
    sizes, settings = (0.003, 0.01, 0.03, 0.1), (0.3, 1, 3, 10, 30)
    steps = None

    def move(self, cost):
        if self.steps is None:
            from cernml.extremum_seeking import ExtremumSeeker

            seeker = ExtremumSeeker(gain=self.setting, oscillation_size=self.size)
            corner = np.ones(self.u.size)
            self.steps = seeker.make_generator(self.u, bounds=(-corner, corner))
            next(self.steps)
        return self.steps.send(cost).params


class Xopt(Penalised):
    """The same algorithm as cernml's, and far slower, so it takes the settings tuned for that."""

    generator = None

    def move(self, cost):
        import pandas as pd
        from xopt import VOCS
        from xopt.generators.sequential.extremumseeking import ExtremumSeekingGenerator

        names = [f"x{i}" for i in range(self.u.size)]
        if self.generator is None:
            vocs = VOCS(variables={n: [-1, 1] for n in names}, objectives={"f": "MINIMIZE"})
            options = {"k": self.setting, "oscillation_size": self.size}
            self.generator = ExtremumSeekingGenerator(vocs=vocs, **options)
        self.generator.add_data(pd.DataFrame([[*self.u, cost]], columns=[*names, "f"]))
        (point,) = self.generator.generate(1)
        return np.array([point[name] for name in names])


class Cobyqa:
    """SciPy's solver, started again from its last answer every 500 measurements."""

    def __init__(self, trial, seed):
        self.trial, self.x = trial, trial.x0
        self.inputs, self.readings = queue.SimpleQueue(), queue.SimpleQueue()
        threading.Thread(target=self.solve, daemon=True).start()
        self.u = self.inputs.get()

    def solve(self):
        trial, taken = self.trial, {}
        unit, penalty = prices(trial)

        middle, half = (trial.upper + trial.lower) / 2, (trial.upper - trial.lower) / 2

        def at(u):  # on inputs from -1 to 1. One measurement gives f and all of g
            if u.tobytes() not in taken:
                self.inputs.put(middle + half * u)
                taken[u.tobytes()] = self.readings.get()
            return taken[u.tobytes()]

        limits = {"type": "ineq", "fun": lambda u: np.r_[-at(u)[1] * penalty / unit, 1]}
        for radius in [0.5] + [0.1] * (trial.steps // 500 - 1):
            taken.clear()
            options, start = {"maxfev": 100, "initial_tr_radius": radius}, (self.x - middle) / half
            problem = {"bounds": [(-1, 1)] * half.size, "constraints": limits, "options": options}
            found = minimize(lambda u: at(u)[0] / unit, start, method="COBYQA", **problem)
            self.x = middle + half * found.x
            for _ in range(500 - len(taken)):
                self.inputs.put(self.x)
                self.readings.get()
        self.inputs.put(self.x)  # and end: SciPy lets only one COBYQA run at a time

    def ask(self):
        return self.u

    def tell(self, f, g):
        self.readings.put((f, g))
        self.u = self.inputs.get()


@functools.cache
def tuned(kind, trial):
    """The best of a grid of settings, on a seed that is not scored."""

    def merit(setting):
        error, _, violation, _ = score(trial, kind(trial, *setting), TUNING_SEED)
        return error + violation * prices(trial)[1] / prices(trial)[0]

    return min(itertools.product(kind.sizes, kind.settings), key=merit)


def box(trial):
    return Box(trial.lower, trial.upper)


METHODS = {
    "Optimizer": lambda t, seed: Controller.of(Optimizer(box(t), t.m, x0=t.x0, seed=seed)),
    "self_tuning": lambda t, seed: Controller(box(t), t.m, x0=t.x0),
    "COBYQA": Cobyqa,
    "perturb": lambda t, seed: PerturbAndObserve(t, *tuned(PerturbAndObserve, t)),
    "cernml": lambda t, seed: Cernml(t, *tuned(Cernml, t)),
    "xopt": lambda t, seed: Xopt(t, *tuned(Cernml, t)),
}

if __name__ == "__main__":
    trials = [make() for make in TRIALS.values()]
    print("| | " + " | ".join(TRIALS) + " |")
    installed = [n for n in METHODS if n not in ("cernml", "xopt") or importlib.util.find_spec(n)]
    for name in sys.argv[1:] or installed:
        seeds = SEEDS[:1] if name == "xopt" else SEEDS
        scores = [
            np.mean([score(t, METHODS[name](t, s), s) for s in seeds], axis=0) for t in trials
        ]
        cells = [f"{100 * error:.2g} ({1e3 * over:.1f})" for error, _, over, _ in scores]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
        if name in ("Optimizer", "self_tuning"):
            quiet = Voltage(lambda k: 1.0)
            print(
                "  without noise:", [until_optimal(quiet, METHODS[name](quiet, s)) for s in seeds]
            )
