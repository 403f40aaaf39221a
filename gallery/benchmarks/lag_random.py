"""Random plants that lag: `python lag_random.py [FIRST LAST] [--loaded]`.

Each has 1 to 5 inputs, up to 2 limits, a smooth map that is no quadratic, one of seven kinds of
answer, 4 to 30 samples in a time constant, and noise of 0 to 2% of what there is to gain.
With `--loaded` each has a daily load too, and runs for longer.
"""

import argparse

import numpy as np
from lag_trials import Trial, score
from scipy.signal import cont2discrete

from ppdzd_blocks.blocks import Box
from ppdzd_blocks.diagrams import Controller, Optimizer

ANSWERS = {  # the numerator and the denominator in s tau, and the dead time in tau
    "first order": ([1], [1, 1], 0),
    "dead time": ([1], [1, 1], 0.8),
    "third order": ([1], np.poly([-1, -2, -3]) / 6, 0),
    "inverse": ([-0.8, 1], [0.3, 1.3, 1], 0),
    "overshoot": ([2, 1], [0.2, 1.2, 1], 0),
    "ringing": ([1], [0.12, 0.24, 1], 0.1),
    "actuators": ([1], [1, 1], 0),  # each input lags before the map, and at its own speed
}


class Random(Trial):
    def __init__(self, number):
        rng = np.random.default_rng(number)
        n, m = rng.integers(1, 6), rng.integers(0, 3)
        self.kind = list(ANSWERS)[number % len(ANSWERS)]
        self.lower, self.upper, self.tau = np.zeros(n), np.ones(n), 4 * 7.5 ** rng.random()
        self.least, self.skew = rng.uniform(0.3, 0.9, n), rng.uniform(-1, 1, n)
        self.x0, root = self.least * rng.uniform(0.1, 0.5, n), rng.normal(size=(n, n))
        self.H = root @ root.T / n + 0.5 * np.eye(n)
        self.J = (self.least - self.x0) + rng.normal(0, 0.1, (m, n))
        self.bends = rng.uniform(0, 0.2, m)
        self.room = rng.uniform(0.6, 1.3, m) * np.abs(self.J @ (self.least - self.x0))
        self.prices, self.noise = np.full(m, 4.0), rng.choice([0, 0.002, 0.007, 0.02])
        self.sigma = self.noise * np.append(self.steady(self.x0, 1)[0] - 1, self.room)
        self.speeds = np.append(1, rng.uniform(1, 3, n - 1 if self.kind == "actuators" else m))
        super().__init__()

    def steady(self, x, load):
        d, e = x - self.least, x - self.x0
        d = d + 0.3 * self.skew * d * d
        return 1 + d @ self.H @ d, self.J @ e + self.bends * (e @ e) - self.room

    def start(self):
        top, bottom, dead = ANSWERS[self.kind]
        both = [cont2discrete((top, bottom), speed / self.tau)[:2] for speed in self.speeds]
        self.b, self.a = (
            np.array([np.ravel(p)[1:] for p in ps]).T for ps in zip(*both, strict=True)
        )
        self.rest = self.x0 if self.kind == "actuators" else np.append(*self.steady(self.x0, 1))
        self.sent = np.zeros((len(self.b) + round(dead * self.tau), self.rest.size))
        self.answers = np.zeros(self.a.shape)

    def lagged(self, value):
        self.sent[1:], self.sent[0] = self.sent[:-1], value - self.rest
        answer = (self.b * self.sent[-len(self.b) :] - self.a * self.answers).sum(axis=0)
        self.answers[1:], self.answers[0] = self.answers[:-1], answer
        return self.rest + answer

    def advance(self, u, load):
        if self.kind == "actuators":
            return self.steady(self.lagged(u), load)
        y = self.lagged(np.append(*self.steady(u, load)))
        return y[0], y[1:]


class Loaded(Random):
    """A day lasts 60 to 200 time constants, and moves f by 0.5 to 6 times what there is to gain.

    It moves the optimum and the limits a little too.
    """

    swing = 1.0

    def __init__(self, number):
        rng = np.random.default_rng([number, 1])
        self.push = rng.choice([-1, 1]) * 10 ** rng.uniform(-0.3, 0.8)
        self.shift, self.squeeze = rng.normal(0, 0.04, 5), rng.normal(0, 0.1, 2)
        super().__init__(number)
        self.day = self.tau * rng.uniform(60, 200)

    def steady(self, x, load):
        swing, gain = load - 1, super().steady(self.x0, 1)[0] - 1
        f, g = super().steady(x - swing * self.shift[: x.size], 1)[0], super().steady(x, 1)[1]
        return f + swing * self.push * gain, g + swing * self.squeeze[: g.size] * self.room


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("first", type=int, nargs="?", default=100)
    parser.add_argument("last", type=int, nargs="?", default=170)
    parser.add_argument("--loaded", action="store_true")
    given, rows = parser.parse_args(), []
    for number in range(given.first, given.last):
        plant = (Loaded if given.loaded else Random)(number)
        optimizer = Optimizer(Box(0, 1), plant.m, x0=plant.x0, seed=number)
        rows.append(score(plant, Controller.of(optimizer), number, 240 if given.loaded else 80))
    print("runs that end with a gap over 10%:", sum(gap > 0.1 for _, gap in rows))
    times, gaps = np.quantile(rows, [0.5, 0.9, 1], axis=0, method="higher").T
    print(
        "median, ninth decile and worst: time constants", times.round(), "final gap", gaps.round(3)
    )
