"""How often `diagnose` and `health` are right about loops on plants that lag.

    python lag_verdicts.py [--first SEED] [--plants N] [--loops NAME ...] [--store FOLDER] [--show]

Each plant is run under each loop, and the true gap over the last fifth of the run says whether the
loop was led astray. The thresholds were fixed on the seeds below 210.
"""

import argparse
import collections
import itertools
from pathlib import Path

import numpy as np
from lag_trials import TRIALS, Trial

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant
from ppdzd_blocks.diagrams import Controller, Optimizer, adaptive, diagnose, self_tuning

ASTRAY, ARRIVED = 0.05, 0.02  # gaps. A run between the two is left out
SHORT, TAIL = 40, 30  # time constants: a run that is cut short; a second lag in the cost
LOOPS = {  # name: (whether it is an Optimizer, its hint and its settle in time constants)
    "learns": (True, None, 0),
    "learns, cut short": (True, None, 0),
    "learns, slow tail": (True, None, 0),
    "hint too short": (True, 1 / 5, 0),
    "hint too long": (True, 5, 0),
    "time_constant=0": (True, 0, 0),
    "settle 1": (True, None, 1),
    "settle 5": (True, None, 5),
    "self_tuning": (False, None, 0),
    "self_tuning, settle 1": (False, None, 1),
}


class Random(Trial):
    """A bowl under up to two limits. The inputs lag, or the readings do, or both.

    In most, a linear part of the cost is paid at once, and the rest comes back slowly.
    """

    def __init__(self, seed):
        r = np.random.default_rng(seed)
        n, self.tau = r.integers(1, 6), np.exp(r.uniform(np.log(3), np.log(40)))
        m = r.integers(0, min(n, 2) + 1)
        self.lower, self.upper, self.centre = np.zeros(n), np.ones(n), r.uniform(0.35, 0.65, n)
        self.x0 = self.centre + r.choice([-1, 1], n) * r.uniform(0.2, 0.3, n)
        self.shape = r.uniform(0.7, 1.5, (n, 1)) * np.linalg.qr(r.normal(size=(n, n)))[0]
        self.normals = np.linalg.qr(r.normal(size=(n, n)))[0][:m]
        self.bounds = self.normals @ self.centre + r.uniform(-0.1, 0.1, m)
        self.direct = r.normal(0, 0.3, n) * (r.random() < 0.7)
        before, after = r.permutation([1, r.choice([1e-9, 0.3])]) * self.tau
        self.kept = [np.exp(-1 / (before * r.uniform(0.6, 1, n))), np.exp(-1 / after)]
        self.dead = round(r.choice([0, 0, 0.4]) * self.tau)
        self.sigma, self.prices = np.full(1 + m, 10 ** r.uniform(-3.5, -2.3)), [1] * m
        self.swing, self.day = r.choice([0, 0, 0.05]), 300 * self.tau
        super().__init__(noise=r.random() < 0.75)

    def steady(self, x, load):
        z = self.shape @ (x - self.centre * load)
        return load + np.sum(z * z * np.exp(z / 2)), self.normals @ x - self.bounds

    def slow_part(self, x, load):
        f, g = self.steady(x, load)
        return np.append(f - self.direct @ x, g)

    def start(self):
        self.inputs, self.outputs = self.x0, self.slow_part(self.x0, 1.0)
        self.on_the_way = collections.deque([self.x0] * self.dead)

    def advance(self, u, load):
        self.on_the_way.append(u)
        arrived = self.on_the_way.popleft()
        self.inputs = arrived + self.kept[0] * (self.inputs - arrived)
        rest = self.slow_part(self.inputs, load)
        self.outputs = rest + self.kept[1] * (self.outputs - rest)
        return self.outputs[0] + self.direct @ u, self.outputs[1:]


def run_of(trial, loop, seed):
    """With an even seed a controller's history, and with an odd one a simulation's result."""
    learns, hint, wait = LOOPS[loop]
    box, rng, clock = Box(trial.lower, trial.upper), np.random.default_rng(seed), itertools.count()
    options = {"x0": trial.x0, "settle": round(wait * trial.tau)}
    options |= {"time_constant": hint and hint * trial.tau} if learns else {}
    holds = (30 if learns else 60) * (trial.x0.size + 1)
    samples = round(max(1500, 150 * trial.tau, holds * options["settle"]))
    samples = round(SHORT * trial.tau) if "cut short" in loop else samples
    behind, tail = trial.x0.copy(), 0 * trial.x0
    if "slow tail" in loop:  # a part of the cost that is paid at once, and comes back very slowly
        tail = rng.normal(0, trial.loss(trial.x0, 1.0), tail.size) / (trial.upper - trial.lower)

    def read(u):
        f, g = trial.read(np.array(u), trial.load(next(clock)), rng)
        behind[:] += (u - behind) / (TAIL * trial.tau)
        return f + tail @ (u - behind), g

    trial.start()
    if seed % 2:
        plant = Plant(read, trial.x0.size, trial.m)
        diagram = (adaptive if learns else self_tuning)(plant, box, **options)
        return pz.simulate(diagram, samples, seed=seed, progress=False)
    if learns:
        controller = Controller.of(Optimizer(box, trial.m, seed=seed, **options))
    else:
        controller = Controller(box, trial.m, **options)
    for _ in range(samples):
        controller.tell(*read(controller.ask()))
    return controller.history()


def labelled(seeds, store, loops=LOOPS):
    """Each loop on each plant: its name, the seed, the run and its gap.

    Of every 21 seeds, the first 7 take the plants of lag_trials.py.
    """
    for seed in seeds:
        named = list(TRIALS.values())[seed % 21 :]
        trial = named[0]() if named else Random(seed)
        for loop in loops:
            file = store and store / f"{seed} {loop}.npz"
            if file and file.exists():
                run = pz.Result.load(file)
            else:
                run = run_of(trial, loop, seed)
                if file:
                    run.save(file)
            late = np.searchsorted(run.t, np.linspace(0.8, 1, 20) * run.t[-1])
            gaps = [trial.gap(run["x"][row], trial.load(run.t[row])) for row in late]
            yield loop, seed, run, np.mean(gaps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=210)
    parser.add_argument("--plants", type=int, default=21)
    parser.add_argument("--loops", nargs="+", choices=LOOPS, default=list(LOOPS))
    parser.add_argument("--store", type=Path, help="a folder that keeps the runs for next time")
    parser.add_argument("--show", action="store_true", help="print each doubtful verdict")
    given, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    seeds = range(given.first, given.first + given.plants)
    for loop, seed, run, gap in labelled(seeds, given.store, given.loops):
        verdict = diagnose(run)
        truth = "astray" if gap > ASTRAY else "arrived" if gap < ARRIVED else None
        first = (*verdict.kinds, "settled" if verdict.settled else "tracking")[0]
        counts[loop, truth][first] += 1
        if given.show and truth and (truth == "arrived") == bool(verdict.findings):
            print(f"{loop}, seed {seed}, gap {gap:.1%}: {verdict}", flush=True)
    print("| Loop | Truth | Runs | Named first |\n|---|---|---|---|")
    for loop, truth in itertools.product(LOOPS, ("astray", "arrived")):
        if row := counts[loop, truth]:
            named = ", ".join(f"{first} {count}" for first, count in row.most_common())
            print(f"| {loop} | {truth} | {row.total()} | {named} |")
