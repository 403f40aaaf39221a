"""How often `diagnose` is right, on runs whose state is known.

    python verdicts.py tuning|held-out [--seeds N] [--only WORD ...] [--store FOLDER] [--show]

Each run has a random plant and one condition, healthy or a fault. It gets that label only if the
truth bears it out: the plant's optimum from SciPy, which the diagnosis never sees. The thresholds
were fixed on "tuning". "held-out" has other seeds, and other shapes of cost and constraint.
"""

import argparse
import collections
import warnings
import zlib
from pathlib import Path

import numpy as np
from numba import njit
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks import diagrams
from ppdzd_blocks.blocks import Box, CodeProbe, Profile, SineProbe, SquareProbe
from ppdzd_blocks.blocks.numerics.random_bits import normal, uniforms
from ppdzd_blocks.diagrams import Agent, Controller, Gains, diagnose
from ppdzd_blocks.diagrams.controller.history import RECENT

SHAPES = {"tuning": (0, 1, 2, 3, 4, 5, 7, 8, 9), "held-out": (10, 11, 12)}
FIRST_SEED = {"tuning": 0, "held-out": 9000}
FIXED, TUNED = ("sine", "square", "code", "agents"), ("self_tuning", "adaptive", "controller")
PROBED, EVERY = (*FIXED, *TUNED), (*FIXED, *TUNED, "model")
CONDITIONS = {  # name: (label, loops)
    "clean": ("healthy", EVERY), "noisy": ("healthy", PROBED), "step": ("healthy", EVERY),
    "drift": ("healthy", EVERY), "unwired drift": ("healthy", PROBED),
    "declared delay": ("healthy", ("sine", "code", *TUNED)),
    "cut short": ("moving", EVERY), "undamped": ("oscillating", (*FIXED, "model")),
    "impossible": ("infeasible", EVERY), "loud": ("noise", PROBED),
    "no washout": ("ripple", ("sine",)), "slow probe": ("time_scales", ("sine", "code")),
    "harmonics": ("cross_talk", ("sine", "square")), "late": ("delay", ("sine", "code", *TUNED)),
    "dead plant": ("no_response", PROBED), "dead input": ("no_response", PROBED),
    "dead in noise": ("no_response", PROBED),
    "frozen f": ("frozen_sensor", PROBED), "frozen g": ("frozen_sensor", PROBED),
    "swell": ("violated", EVERY), "fast drift": ("lagging", PROBED),
    "wild": ("bad_readings", PROBED), "gaps": ("bad_readings", ("adaptive", "controller")),
    "stuck": ("actuator", PROBED), "clipped": ("actuator", PROBED), "rounded": ("actuator", PROBED),
}  # fmt: skip
KNOBS = "shape tick noise late dead frozen onset wild gaps stuck top notch offset"
SHAPE, TICK, NOISE, LATE, DEAD, FROZEN, ONSET, WILD, GAPS, STUCK, TOP, NOTCH, OFFSET = range(13)
LINEAR, RING, SAMPLES = 6, 16, 400


@njit
def truth(u, shape, Q, A, centre, bound, costs, g):
    """Each term of the cost, and the constraints, at the input u in the unit box."""
    n = u.size
    for i in range(n):
        z = 0.0
        for j in range(n):
            z += Q[i * n + j] * (u[j] - centre[j])
        shapes = (
            z * z, z * z + 2 * z**4, np.log(np.cosh(2 * z)) / 2, 2 * (np.exp(z) - 1 - z),
            np.sqrt(1 + 4 * z * z) / 2, -2 * np.exp(-z * z / 2), -u[i],
            1.1 * z * np.tanh(z), 0.45 * np.cosh(2 * z) / (1 + z * z / 8), z * z * np.exp(z / 5),
            z * z + 0.5 * z**3 * np.tanh(z), 2.2 * (1 - np.cos(z)), 1.3 * z * np.arcsinh(z),
        )  # fmt: skip
        costs[i] = 1 + shapes[int(shape)]
    for j in range(g.size):
        z = 0.0
        for i in range(n):
            z += A[j * n + i] * (u[i] - 0.5)
        bent = (
            z, z + 0.2 * z * z, z, np.expm1(z / 2) * 2, z + 0.3 * z**3, z, z,
            2 * np.arctan(z / 2), z * np.exp(z / 8), z + 0.1 * np.sin(2 * z),
            np.sinh(z), z + 0.15 * np.log(np.cosh(2 * z)), 3 * np.tanh(z / 3),
        )  # fmt: skip
        g[j] = bent[int(shape)] - bound[j]


class Rig(pz.Block):
    """A plant in units of its own, whose optimum moves as `path` says, with faults to switch on."""

    role, optional, memory = "plant", ("w",), ("ring", "held")

    def __init__(self, case):
        self.case = case
        self.inputs = {"x": case.n, "w": 1}
        self.outputs = {"f": case.n if case.loop == "agents" else 1, "g": case.m}
        self.outputs |= {"applied": case.n, "valid": 1}
        super().__init__()

    def setup(self, run):
        c, n = self.case, self.case.n
        given = {key: getattr(c, key) for key in ("knobs", "Q", "A", "size", "gain", "path", "T")}
        room = {"u": n, "costs": n, "centre": n, "bound": c.m, "y": c.m + run.widths["f"]}
        room = {key: np.zeros(size) for key, size in room.items()}
        start = {"ring": np.tile(c.x0, RING), "held": room["y"], "ends": c.ends, "seed": c.seed}
        return given | room | start

    @staticmethod
    @pz.kernel
    def evaluate(
        t_mid, x, knobs, Q, A, size, gain, path, T, ends, seed, u, costs, centre, bound, y, ring,
        held, f, g, applied, valid,
    ):  # fmt: skip
        n, tick, begun = x.size, np.floor(t_mid / knobs[TICK]), t_mid > knobs[ONSET]
        place = min(t_mid / T[0], 1 - 1e-9) * (path.size - 1)
        w = path[int(place)] + (path[int(place) + 1] - path[int(place)]) * (place % 1)
        for i in range(n):
            got = x[i] / size[i]
            if i == 0:
                got = min(got, knobs[TOP])
                got = np.rint(got / knobs[NOTCH]) * knobs[NOTCH] if knobs[NOTCH] else got
                got = ring[int((tick - 1) % RING) * n] if knobs[STUCK] and begun else got
            ring[int(tick % RING) * n + i] = got
            applied[i] = x[i] if got == x[i] / size[i] else got * size[i]
            u[i] = 0.5 if i < knobs[DEAD] else ring[int((tick - knobs[LATE]) % RING) * n + i]
            centre[i] = ends[i] + w * ends[n + i]
        for j in range(g.size):
            bound[j] = ends[2 * n + j] + w * ends[2 * n + g.size + j]
        truth(u, knobs[SHAPE], Q, A, centre, bound, costs, y[f.size :])
        for j in range(f.size):
            y[j] = knobs[OFFSET] + (costs[j] if f.size > 1 else costs.sum())
        chance, other = uniforms(seed[0], tick, 99)
        valid[0] = chance >= knobs[GAPS]
        for j in range(y.size):
            if not (begun and j == (0, y.size - 1, -1)[int(knobs[FROZEN]) - 1]):
                held[j] = y[j] + knobs[NOISE] * normal(seed[0], tick, j)
            value = held[j] + (1e3 * (other - 0.5) if j == 0 and chance < knobs[WILD] else 0)
            if j < f.size:
                f[j] = gain[0] * value
            else:
                g[j - f.size] = gain[1] * value


class Case:
    """One run's plant, loop and condition."""

    def __init__(self, condition, loop, seed, shapes):
        self.condition, self.loop, self.label = condition, loop, CONDITIONS[condition][0]
        self.seed = zlib.crc32(f"{condition} {loop} {seed}".encode())
        self.rng = r = np.random.default_rng(self.seed)
        several = loop == "agents" or condition in ("harmonics", "dead input", "dead in noise")
        n = self.n = int(r.integers(1 + several, 5 if loop in FIXED else r.choice([7, 7, 13])))
        needs_g = condition in ("impossible", "frozen g", "swell", "undamped") or loop == "agents"
        m = self.m = int(r.integers(needs_g, min(n, 3) + 1))
        turn = np.eye(n) if loop == "agents" else np.linalg.qr(r.normal(size=(n, n)))[0]
        self.Q = r.uniform(0.8, 1.4, (n, 1)) * turn
        self.A = np.linalg.qr(r.normal(size=(n, n)))[0][:m]
        self.x0, self.size, self.gain = (
            r.uniform(0.1, 0.9, n),
            *(10 ** r.uniform(-2, 3, k) for k in (n, 2)),
        )
        self.centre, self.sway = (
            r.uniform(0.2, 0.8, n),
            r.choice([-1, 1], n) * r.uniform(0.1, 0.2, n),
        )
        self.centre[-1] = 1.3 if n > 1 and r.random() < 0.3 else self.centre[-1]
        self.bound = self.A @ (self.centre.clip(0, 1) - 0.5) + r.uniform(-0.15, 0.1, m)
        self.squeeze, self.path = r.uniform(-0.08, 0.08, m), np.zeros(SAMPLES)
        self.T = r.uniform(60, 120) if loop not in TUNED else int(r.choice([2000, 4000, 12_000]))
        self.knobs = np.zeros(len(KNOBS.split()))
        self.knobs[[SHAPE, TICK, TOP]] = r.choice(shapes), 1 if loop in TUNED else 0.002, np.inf
        self.knobs[NOISE] = (loop != "model" and r.random() < 0.5) * 10 ** r.uniform(-3.5, -2.3)
        self.options, self.gains = {}, {"k_x": 2, "k_lambda": 2, "rho": 1, "washout": 0.1}
        self.wired = loop != "controller" and (loop == "model" or r.random() < 0.5)
        self.knobs[OFFSET] = r.choice([0, -1, 10]) * (1 if loop == "agents" else n)
        if loop in TUNED and r.random() < 0.3:
            self.gain[0], self.options["maximize"] = -self.gain[0], True
        self.impose(r, self.knobs)
        self.ends = np.concatenate([self.centre, self.sway, self.bound, self.squeeze])

    def impose(self, r, knobs):
        time, tuned = np.linspace(0, 1, SAMPLES), self.loop in TUNED
        knobs[ONSET] = r.uniform(0.01, 0.7) * self.T
        match self.condition:
            case "clean" | "noisy" | "loud":
                level = {"clean": -np.inf, "noisy": r.uniform(-3, -1.7), "loud": r.uniform(0.3, 1)}
                knobs[NOISE] = 10 ** level[self.condition]
            case "step":
                self.path = 1.0 * (time > r.uniform(0.1, 0.3))
            case "drift" | "unwired drift":
                self.path = np.sin(2 * np.pi * time * r.uniform(0.7, 2) + r.uniform(0, 7))
                self.wired = self.condition == "drift" and self.loop != "controller"
            case "fast drift":
                self.path = np.sin(2 * np.pi * time * r.uniform(2, 5) + r.uniform(0, 7))
                self.gains |= {"k_x": r.uniform(0.1, 0.4), "k_lambda": 0.3}
                self.options["max_move"] = self.size * r.uniform(1, 3) / self.T
                self.options["max_move"] *= 1 if self.loop == "adaptive" else 2 * self.n + 2
            case "swell":
                if self.loop == "controller":  # its health speaks of the latest measurements only
                    time = 1 - (1 - time) * max(1, self.T / RECENT)
                self.path = np.clip(1 - np.abs(time - r.uniform(0.5, 0.65)) / 0.3, 0, None) ** 2
                self.sway, self.squeeze[0] = 0 * self.sway, -r.uniform(2, 3)
            case "declared delay" | "late":
                knobs[LATE] = r.integers(1, 6) if tuned else r.integers(3, 6)
                self.options["delay"] = int(knobs[LATE]) * (self.condition != "late")
            case "cut short":
                self.T, self.gains["k_x"] = 600 if tuned else r.uniform(2, 12), r.uniform(0.05, 0.4)
                self.options["max_move"] = self.size * r.uniform(0.5, 2) * 1e-4
            case "undamped":
                knobs[SHAPE], self.gains["rho"], self.T = LINEAR, 0, 2 * self.T
                self.A, self.bound = np.abs(self.A), 0 * self.bound
            case "impossible":
                self.bound[0] += self.at(0.5 - np.sign(self.A[0]) / 2, 0)[1][0] - r.uniform(0.3, 1)
            case "no washout":
                self.centre[-1], self.gains["washout"] = 1.5, None
            case "dead plant" | "dead input" | "dead in noise":
                if self.condition == "dead in noise":
                    knobs[NOISE] = 10 ** r.uniform(-2.3, -1.5)
                knobs[DEAD] = self.n if self.condition == "dead plant" else 1
                self.bound = np.abs(self.bound) + 0.05
            case "frozen f" | "frozen g":
                knobs[FROZEN] = 1 + (self.condition == "frozen g")
            case "wild" | "gaps":
                knobs[WILD if self.condition == "wild" else GAPS] = r.uniform(0.02, 0.08)
                knobs[GAPS] *= 10 if knobs[GAPS] > 0.03 else 15
            case "stuck":
                knobs[STUCK] = 1
            case "clipped":
                self.x0[0], self.centre[0], knobs[TOP] = 0.2, 0.8, r.uniform(0.3, 0.5)
            case "rounded":
                knobs[NOTCH] = r.choice([0.1, 0.125, 0.2])

    def at(self, u, w):
        costs, g = np.zeros(self.n), np.zeros(self.m)
        moved = self.centre + w * self.sway, self.bound + w * self.squeeze
        truth(u, self.knobs[SHAPE], self.Q.ravel(), self.A.ravel(), *moved, costs, g)
        return costs.sum(), g

    def optimum(self, w, room):
        limits = [{"type": "ineq", "fun": lambda u: -self.at(u, w)[1]}] * (self.m > 0)
        box, start = [(room, 1 - room)] * self.n, np.full(self.n, 0.5)
        found = minimize(lambda u: self.at(u, w)[0], start, bounds=box, constraints=limits)
        return found.x if found.success else np.full(self.n, np.nan)

    def probe(self):
        size, delay = 0.04 * self.size, 0.002 * self.options.get("delay", 0)
        slower = 40 if self.condition == "slow probe" else 1
        if self.loop == "code":
            return CodeProbe(self.n, 0.002 * slower, size, delay=delay)
        if self.condition == "harmonics":
            steps = [1, 2, 3.4, 4.6] if self.loop == "sine" else [1, 3, 2, 4]
            return (SineProbe if self.loop == "sine" else SquareProbe)(
                31.25 * np.array(steps[: self.n]), size
            )
        if self.loop == "sine":
            return SineProbe(np.array([40, 50, 70, 60.0])[: self.n] / slower, size, delay=delay)
        return SquareProbe(15.625 * 2.0 ** np.arange(4)[-self.n :], size)

    def run(self):
        plant, box, x0 = Rig(self), Box(0, self.size), self.x0 * self.size
        f, g = np.abs(self.gain)
        alphas = {"alpha_x": 0.2 * self.size**2 / f, "alpha_lambda": 0.5 * f / g**2}
        gains = Gains(**self.gains | {"rho": self.gains["rho"] * f / g**2}, **alphas, eps_g=0.2)
        if self.loop == "controller":
            return self.by_hand(plant, box, x0)
        if self.loop in TUNED:
            loop = getattr(diagrams, self.loop)(plant, box, x0=x0, **self.options)
        elif self.loop == "agents":
            sides = zip(self.size, x0, strict=True)
            agents = [
                Agent(f"a{i}", Box(0, s), [x], range(self.m)) for i, (s, x) in enumerate(sides)
            ]
            loop = diagrams.decentralized(plant, agents, probe=self.probe(), gains=gains)
        elif self.loop == "model":
            loop = diagrams.model_based(plant, box, gradient=self.slopes, gains=gains, x0=x0)
        else:
            loop = diagrams.centralized(plant, box, probe=self.probe(), gains=gains, x0=x0)
        w = (
            loop.add(Profile(np.linspace(0, self.T, SAMPLES), self.path), "w")
            if self.wired
            else None
        )
        for name in ("plant", "gradient")[: self.wired * (1 + (self.loop == "model"))]:
            loop.wire(loop[name], w=w)
        if self.loop == "model" and not self.wired:
            loop.wire(loop["gradient"], w=loop.CONSTANT(0.0))
        dt = {"model": 0.04, **dict.fromkeys(FIXED, 0.002)}.get(self.loop)
        return pz.simulate(loop, self.T, dt=dt, progress=False)

    def slopes(self, x, w):
        u, steps = x / self.size, 1e-6 * np.eye(self.n)
        values = np.array([np.append(*self.at(u + step, w[0])) for step in (0 * u, *steps)])
        slopes = (values[1:] - values[0]).T / 1e-6 / self.size
        return self.gain[0] * slopes[0], self.gain[1] * slopes[1:]

    def by_hand(self, plant, box, x0):
        """A `Controller`, of an `Optimizer` or not, and what it remembers."""
        controller = Controller(box, self.m, x0=x0, **self.options)
        if self.rng.random() < 0.5 or self.label == "actuator":
            optimizer = diagrams.Optimizer(box, self.m, x0=x0, **self.options)
            controller = Controller.of(optimizer, seed=self.seed)
        setup = pz.Setup(name="plant", widths=plant.outputs)
        arrays = [np.array(value, dtype=float).ravel() for value in plant.setup(setup).values()]
        named = dict(zip(plant.setup(setup), arrays, strict=True))
        f, g, applied, valid = out = [np.zeros(width) for width in plant.outputs.values()]
        named |= dict(zip(plant.outputs, out, strict=True))
        told = {"applied": applied} if self.label == "actuator" else {}
        for k in range(self.T):
            EVALUATE(k + 0.5, controller.ask(), **named)
            controller.tell(f[0] if valid[0] else None, g, **told)
        return controller.history()

    def borne_out(self, run):
        """Whether the truth agrees with the condition's label, and clearly."""
        times = np.linspace(0.5, 0.999, 25) * self.T
        rows, w = (
            np.searchsorted(run.t, times),
            np.interp(times, np.linspace(0, self.T, SAMPLES), self.path),
        )
        x = run.means("x")[rows.clip(max=run.t.size - 1)] / self.size
        if self.condition == "undamped":
            return np.ptp(x[-12:], axis=0).max() > max(0.05, np.ptp(x[:13], axis=0).max() / 2)
        if self.label == "frozen_sensor":  # f may be the same on both sides of its least value
            before = run["f" if self.condition == "frozen f" else "g"][run.t < self.knobs[ONSET]]
            return np.ptp(before[-20:, -1]) > 1e-9 * abs(before[-1, -1])
        if self.label not in (
            "healthy",
            "moving",
            "noise",
            "ripple",
            "lagging",
            "delay",
            "actuator",
        ):
            return True
        best = {each: self.optimum(each, 0.04 * (self.loop in FIXED)) for each in set(w)}
        best = np.array([best[each] for each in w])
        error, swing = np.linalg.norm(x - best, axis=1), np.sqrt(best.var(axis=0).sum())
        miss = np.sqrt(np.mean(error[-10 * (swing < 1e-3) :] ** 2))
        least = {"moving": error[-1] > 0.1, "noise": miss > 0.1, "ripple": miss > 0.03}
        least |= {"lagging": miss > max(0.6 * swing, 0.04), "delay": miss > 0.03}
        least["actuator"] = self.condition != "clipped" or best[-1, 0] > self.knobs[TOP]
        excess = max(self.at(*point)[1].max(initial=0) for point in zip(x, w, strict=True))
        return least.get(self.label, miss < max(0.02, 0.3 * swing) and excess < 0.02)


EVALUATE = njit(getattr(Rig.evaluate, "py_func", Rig.evaluate))


def simulated(case, store):
    """The case's run. With a folder to store it in, it is simulated only once."""
    file = store and store / f"{case.seed}.npz"
    if file and file.exists():
        return pz.Result.load(file)
    with warnings.catch_warnings(action="ignore"):
        run = case.run()
    if file:
        store.mkdir(exist_ok=True)
        run.save(file)
    return run


def labelled(which, seeds, only, store):
    """Each case with its run, or with None if the truth does not bear its label out."""
    for condition, (label, loops) in CONDITIONS.items():
        for loop in loops:
            for seed in range(seeds * (2 if label == "healthy" else 1)):
                if all(
                    any(w in (condition, loop, label) for w in word.split(",")) for word in only
                ):
                    case = Case(condition, loop, FIRST_SEED[which] + seed, SHAPES[which])
                    run = simulated(case, store)
                    yield case, run if case.borne_out(run) else None


def report(counts, dropped):
    found = sorted({first for _, first in counts})
    print("| Truth | Runs | Named first |\n|---|---|---|")
    for label in dict.fromkeys(label for label, _ in CONDITIONS.values()):
        row = sorted(((counts[label, first], first) for first in found), reverse=True)
        named = ", ".join(f"{first} {count}" for count, first in row if count)
        print(f"| {label} | {sum(count for count, _ in row)} | {named} |")
    calm = ("settled", "tracking")
    healthy = [first in calm for label, first in counts.elements() if label == "healthy"]
    faulty = [
        (first in calm, first == label) for label, first in counts.elements() if label != "healthy"
    ]
    missed, right = np.sum([(0, 0), *faulty], axis=0)
    print(f"{dropped} more runs did not bear out their label")
    print(f"false alarms: {healthy.count(False)} of {len(healthy)} healthy runs")
    print(f"of {len(faulty)} faulty runs: {missed} settled or tracking, {right} right cause first")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=SHAPES)
    parser.add_argument("--seeds", type=int, default=4, help="runs of each fault on each loop")
    parser.add_argument("--only", nargs="*", default=[], help="conditions, labels or loops")
    parser.add_argument("--store", type=Path, help="a folder that keeps the runs for next time")
    parser.add_argument("--show", action="store_true", help="print each wrong verdict")
    given, counts, dropped = parser.parse_args(), collections.Counter(), 0
    for case, run in labelled(given.which, given.seeds, given.only, given.store):
        if run is None:
            dropped += 1
            continue
        verdict = diagnose(run)
        first = (*verdict.kinds, "settled" if verdict.settled else "tracking")[0]
        counts[case.label, first] += 1
        if given.show and case.label != (first if verdict.findings else "healthy"):
            print(f"{case.condition}, {case.loop}, {case.seed}: {verdict}")
    report(counts, dropped)
