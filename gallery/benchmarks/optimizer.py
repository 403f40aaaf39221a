"""The figures of docs/optimizer.md. Name the parts to run, or none for all that need no data.

The parts `inverters`, `switch`, `wind` and `cutest` take a file: `wind=farm.npz`. See
optimizer_trials.py. `cutest` and `equalities` need the package optiprofiler.
"""

import csv
import sys
import time

import numpy as np
from optimizer_trials import (
    TRIALS,
    Cutest,
    Droop,
    DualAscent,
    Inverters,
    Voltage,
    Wind,
    measured_sun,
    score,
    switched_feeder,
    until_optimal,
    with_equalities,
)
from scipy.optimize import minimize

from ppdzd_blocks.blocks import Box
from ppdzd_blocks.diagrams import Controller, Optimizer

SEEDS = range(5)


def controller(trial, seed=0, **options):
    box = Box(trial.lower, trial.upper)
    return Controller.of(Optimizer(box, trial.m, x0=trial.x0, seed=seed, **options))


def drifting(names=TRIALS, **options):
    print("trial: cost error at x %, its worst seed, applied excess %, inputs beyond a limit %")
    for name in names:
        trial = TRIALS[name]()
        rows = 100 * np.array([score(trial, controller(trial, s, **options), s) for s in SEEDS])
        error, excess, _, broken = rows.mean(axis=0)
        print(f"{name:8} {error:6.2f} {rows[:, 0].max():6.2f} {excess:6.2f} {broken:6.2f}")


def safe():
    drifting(["meter", "reactor"], safe=True)


def ramps():
    """The panel under quicker ramps of sun and under a sawtooth, beside the self-tuning loop."""
    trial = TRIALS["panel"]()
    ramp, trial.steps = trial.load, 3000
    loads = {f"ramps every {600 // by}": lambda k, by=by: ramp(by * k) for by in (2, 4, 10)}
    loads |= {f"sawtooth of {n}": lambda k, n=n: 0.3 + 0.7 * (k % n) / n for n in (300, 60)}
    print("error at x and applied excess in %, of the Optimizer and of self_tuning: median, worst")
    for name, load in loads.items():
        trial.load = load
        plain = [Controller(Box(trial.lower, trial.upper), 0, x0=trial.x0) for _ in range(10)]
        for loops in [controller(trial, seed) for seed in range(10)], plain:
            rows = 100 * np.array([score(trial, one, seed)[:2] for seed, one in enumerate(loops)])
            print(f"{name:16}", np.median(rows, axis=0).round(2), rows.max(axis=0).round(2))


def quiet():
    trial = Voltage(lambda k: 1.0)
    print("measurements to 1%:", [until_optimal(trial, controller(trial, s)) for s in SEEDS])


class Halves:
    """Two optimisers with no link between them, each on its part of a trial's inputs."""

    def __init__(self, trial, seed):
        parts = np.array_split(np.arange(trial.x0.size), 2)
        boxes = [(Box(trial.lower[part], trial.upper[part]), trial.x0[part]) for part in parts]
        self.both = [
            Controller.of(Optimizer(box, trial.m, x0=x0, seed=2 * seed + i))
            for i, (box, x0) in enumerate(boxes)
        ]

    @property
    def x(self):
        return np.concatenate([one.x for one in self.both])

    def ask(self):
        return np.concatenate([one.ask() for one in self.both])

    def tell(self, f, g):
        for one in self.both:
            one.tell(f, g)


def two():
    for meter in (0.0, 0.001):
        trial = Voltage(lambda k: 1.0, meter=meter, steps=6000, skip=4000)
        errors = [100 * score(trial, Halves(trial, s), s)[0] for s in SEEDS]
        print(f"two optimisers, meter noise {meter}: cost error at x %", np.round(errors, 2))


def inverters(path):
    print("% of the feasible time beyond the limits: droop, dual ascent, then the Optimizer with")
    print("jacobian, jacobian and known_cost, neither, and a jacobian whose devices are shuffled")
    for seed in SEEDS:
        trial = Inverters(measured_sun(path), seed)
        wrong = np.random.default_rng(seed).permutation(trial.jacobian, axis=1)
        rivals = [
            Droop(trial),
            DualAscent(trial),
            controller(trial, seed, jacobian=trial.jacobian),
            controller(trial, seed, jacobian=trial.jacobian, known_cost=lambda x: x @ x),
            controller(trial, seed),
            controller(trial, seed, jacobian=wrong),
        ]
        shares = [100 * trial.beyond(one, seed)[trial.feasible].mean() for one in rivals]
        print(seed, np.round(shares, 1))


def switch(path):
    print("% of the feasible time after 11:00 beyond the limits, when a switch then changes the")
    print("feeder: droop, dual ascent, the Optimizer with jacobian, and with known_cost too")
    morning, rest = np.split(measured_sun(path), [1800])
    for seed in SEEDS:
        before, after = Inverters(morning, seed), Inverters(rest, seed, feeder=switched_feeder())
        rivals = [
            Droop(before),
            DualAscent(before),
            controller(before, seed, jacobian=before.jacobian),
            controller(before, seed, jacobian=before.jacobian, known_cost=lambda x: x @ x),
        ]
        for one in rivals:
            before.beyond(one, seed)
        shares = [100 * after.beyond(one, seed + 1)[after.feasible].mean() for one in rivals]
        print(seed, np.round(shares, 1), f"feasible {after.feasible.mean():.0%} of the time")


def wind(path):
    trial = Wind(path)
    for seed in SEEDS:
        one = controller(trial, seed, context=1)
        share = trial.share(lambda direction, one=one: one.ask(context=direction), one.tell, seed)
        print(f"wind, seed {seed}: {100 * share:.1f}% of the optimum's gain")


def _solve(problems):
    ours = [p.needed(controller(p, limits=(p.floor, 0))) for p in problems]
    for name, needed in (("Optimizer", ours), ("COBYQA", [p.needed_by_cobyqa() for p in problems])):
        solved = [k for k in needed if np.isfinite(k)]
        print(f"{name}: {len(solved)} of {len(needed)}, median {np.median(solved):.1f} (n + 1)")


def cutest(path):
    """`path` is a CSV file with each problem's `name` and `best` cost."""
    with open(path) as table:
        _solve([Cutest(row["name"], float(row["best"])) for row in csv.DictReader(table)])


def equalities():
    _solve(with_equalities())


def _seconds(n, m, measure, samples, **options):
    """The CPU time of an ask and a tell, by replaying a run's measurements."""
    optimizer = Optimizer(Box(-2, 2.5), m, x0=[0] * n, seed=0, **options)
    live, replay = Controller.of(optimizer), Controller.of(optimizer)
    readings = []
    for _ in range(samples):
        readings.append(measure(live.ask()))
        live.tell(*readings[-1])
    start = time.process_time()
    for reading in readings:
        replay.ask()
        replay.tell(*reading)
    return (time.process_time() - start) / samples


def speed():
    trial, rng = TRIALS["meter"](), np.random.default_rng(0)
    ours = _seconds(7, 12, lambda x: trial.at(x, 1.0, rng), 3000)
    limits = {"type": "ineq", "fun": lambda x: -100 * trial.at(x, 1.0)[1]}
    start, bounds = time.process_time(), np.c_[trial.lower, trial.upper]
    found = minimize(
        lambda x: trial.at(x, 1.0)[0], trial.x0, method="COBYQA", bounds=bounds, constraints=limits
    )
    theirs = (time.process_time() - start) / found.nit
    print(f"n = 7, m = 12: {1e6 * ours:.0f} us, {theirs / ours:.0f} times less than COBYQA")
    prompt = _seconds(7, 12, lambda x: trial.at(x, 1.0, rng), 3000, time_constant=0)
    devices, kept = np.zeros(7), np.exp(-1 / np.linspace(5, 10, 7))

    def lagging(x):
        devices[:] = x + kept * (devices - x)
        return trial.at(devices, 1.0, rng)

    slow = _seconds(7, 12, lagging, 3000)
    print(f"with time_constant=0: {1e6 * prompt:.0f} us; if the devices lag: {1e6 * slow:.0f} us")
    A = rng.normal(size=(200, 200)) / 200**0.5
    large = _seconds(200, 200, lambda x: ((x - 1) @ (x - 1), A @ x - 0.5), 800)
    print(f"n = 200, m = 200: {1e3 * large:.1f} ms")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (drifting, ramps, safe, quiet, two, speed, equalities)}
    with_data = {part.__name__: part for part in (inverters, switch, wind, cutest)}
    for argument in sys.argv[1:] or parts:
        name, *files = argument.split("=", 1)
        if name not in (with_data if files else parts):
            sys.exit(
                f"cannot run {argument}: name one of {[*parts]}, or one of {[*with_data]}=FILE"
            )
        (parts | with_data)[name](*files)
